// Waits for the value that ../python/loader.py is loading: node waiter.js [PORT]
import { Redis } from "ioredis";

const client = new Redis(Number(process.argv[2] ?? 6380), "127.0.0.1");
const [status, value, token] = await client.call("MEMOGET", "greeting", "WAIT", "1m");
if (token !== null) await client.call("LEASEABORT", "greeting", token);
console.log(status === "hit" ? `Node got: ${value}` : "No greeting came. Start the loader first.");
await client.quit();
