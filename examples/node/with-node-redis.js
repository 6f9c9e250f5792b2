// node with-node-redis.js [PORT]
import { createClient } from "redis";
import { tour } from "./tour.js";

const client = await createClient({ url: `redis://127.0.0.1:${process.argv[2] ?? 6380}` }).connect();
// node-redis takes strings and buffers, but not numbers.
await tour((...words) => client.sendCommand(words.map((word) => (typeof word === "number" ? String(word) : word))));
await client.close();
