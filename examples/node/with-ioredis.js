// node with-ioredis.js [PORT]
import { Redis } from "ioredis";
import { tour } from "./tour.js";

const client = new Redis(Number(process.argv[2] ?? 6380), "127.0.0.1");
await tour((...words) => client.call(...words));
await client.quit();
