// 500 calls of getOrLoad over 20 cold keys, on one ioredis connection. Each loader needs that connection too.
import { createRequire } from "node:module";
import { getOrLoad } from "../../examples/node/get-or-load.js";

const { Redis } = createRequire(new URL("../../examples/node/", import.meta.url))("ioredis");
const client = new Redis(Number(process.argv[2]), "127.0.0.1");
const send = (...words) => client.call(...words);

const call = (_, number) => {
  const key = `key:${number % 20}`;
  return getOrLoad(send, key, async () => `${key} load ${await client.incr(`loads:${key}`)}`, ["EX", 600]);
};
console.log(JSON.stringify(await Promise.all(Array.from({ length: 500 }, call))));
await client.quit();
