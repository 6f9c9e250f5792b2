// The four patterns with the Node package: npm install, and then node tour.js [PORT]
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "ioredis";
import { Cache, Loaded } from "larder-cache";

const client = new Redis(Number(process.argv[2] ?? 6380), "127.0.0.1");
const cache = new Cache(client);
const options = { ttl: 60, tags: ["tour"] };
await cache.invalidate("tour"); // Forgets an earlier run.

// If-modified-since: the value travels only when it is newer than the client's copy.
const page = await cache.getIfModified("tour:greeting", undefined, () => "hello", options);
console.log(`page: modified ${page.value}`);
const again = await cache.getIfModified("tour:greeting", page.version, () => "hello", options);
console.log(`page: ${again.modified ? "modified" : "unchanged"}`);

// One load per miss, and again after its group is invalidated.
async function countLikes() {
  console.log("counting likes");
  return new Loaded(7, { tags: ["user:42"] });
}
const likes = () => cache.getOrLoad("tour:likes", countLikes, options);
console.log(`likes: ${await likes()}`);
console.log(`likes: ${await likes()}`);
await cache.invalidate("user:42");
console.log(`likes: ${await likes()}`);

// When a loader fails, a stale value stands in. Without one, the caller gets the error.
const fail = () => Promise.reject(new Error("the database is down"));
await cache.getOrLoad("tour:headline", () => "old news", { ttl: 0.001, stale: 60, tags: ["tour"] });
await sleep(10);
console.log(`news: ${await cache.getOrLoad("tour:headline", fail)}`);
await cache.getOrLoad("tour:weather", fail).catch((error) => console.log(`weather: ${error.message}`));

// Time ranges: only the days that are not cached are loaded.
function* loadSales(start, end) {
  console.log(`loading sales from ${start / 1000} to ${end / 1000}`);
  for (let day = start.getTime(); day < end; day += 86_400_000) yield [new Date(day), "a sale"];
}
for (const until of ["2024-01-03", "2024-01-05"]) {
  const sales = await cache.getOrLoadRange("tour:sales", "2024-01-01", until, "1d", loadSales, { tags: ["tour"] });
  console.log(`sales: ${sales.length}`);
}
await client.quit();
