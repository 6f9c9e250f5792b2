// Compiled and never run: the types take both clients, and follow a loader's.
import { Redis } from "ioredis";
import { Cache, Loaded } from "larder-cache";
import { createClient, createClientPool } from "redis";

new Cache(createClient());
new Cache(createClientPool());
const cache = new Cache(new Redis(), { codec: { encode: String, decode: (data) => data.toString() } });

export const price: number = await cache.getOrLoad("k", async () => new Loaded(7, { tags: ["t"] }), { ttl: 60 });
export const names: Map<string, string> = await cache.getOrLoadMany(["k"], () => ({ k: "tea" }));
const now = new Date();
export const sales: [Date, number][] = await cache.getOrLoadRange("s", now, now, "1d", (day) => [[day, 1]]);
const page = await cache.getIfModified("k", undefined, () => "text");
export const text: string = page.modified ? page.value : page.version;
// @ts-expect-error: a duration is seconds
await cache.getOrLoad("k", () => 1, { ttl: "5m" });
