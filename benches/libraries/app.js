// One process of a shop in Node, which app.py describes: node app.js LIBRARY CACHE-PORT POSTGRES-URL
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { BentoCache, bentostore } from "bentocache";
import { memoryDriver } from "bentocache/drivers/memory";
import { redisBusDriver, redisDriver } from "bentocache/drivers/redis";
import { Redis } from "ioredis";
import { Cache } from "larder-cache";
import pg from "pg";

const [library, port, url] = process.argv.slice(2);
const [name, ...features] = library.split("+");
const connection = { host: "127.0.0.1", port: Number(port) };
const database = new pg.Pool({ connectionString: url, max: 50 });
const now = () => Date.now() / 1000;
const tagsOf = (id) => [`product:${id}`, "catalog"];
let [querySeconds, log] = [0, { queries: [] }];

async function load(id) {
  const { rows } = await database.query("SELECT product($1, $2)", [id, querySeconds]);
  const [row, ...times] = JSON.parse(rows[0].product);
  log.queries.push(times);
  return row;
}

function withLarder() {
  const cache = new Cache(new Redis(connection));
  const stale = features.includes("protected") ? 60 : undefined;
  return {
    product: (id) => cache.getOrLoad(`product:${id}`, () => load(id), { ttl: 300, stale, tags: tagsOf(id) }),
    invalidate: (tag) => (stale && tag === "catalog" ? cache.outdate(tag) : cache.invalidate(tag)),
  };
}

function withBentocache() {
  const store = bentostore().useL2Layer(redisDriver({ connection }));
  if (features.includes("memory")) {
    store.useL1Layer(memoryDriver({ maxSize: "64mb", maxItems: 100_000 })).useBus(redisBusDriver({ connection }));
  }
  const grace = features.includes("grace") ? "60s" : false;
  const cache = new BentoCache({ default: "shop", grace, stores: { shop: store } });
  return {
    product: (id) => cache.getOrSet({ key: `product:${id}`, factory: () => load(id), ttl: "5m", tags: tagsOf(id) }),
    invalidate: (tag) => cache.deleteByTag({ tags: [tag] }),
  };
}

const { product, invalidate } = name === "larder" ? withLarder() : withBentocache();
const together = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

const events = {
  async visit(id) {
    const began = now();
    const row = await product(id).catch(() => null);
    if (row) log.visits.push([id, began, now(), row.price, row.edition]);
  },
  async change(id) {
    const { rows } = await database.query("SELECT change($1)", [id]);
    log.changes.push([id, now(), rows[0].change]);
    await invalidate(id ? `product:${id}` : "catalog").catch(() => {});
  },
};

const requests = {
  async warm(ids) {
    await together(8, async (first) => {
      for (let index = first; index < ids.length; index += 8) await product(ids[index]);
    });
  },
  async hits(products, callers, seconds) {
    const began = performance.now();
    const end = began + seconds * 1000;
    let count = 0;
    log = { queries: [] };
    await together(callers, async () => {
      for (; performance.now() < end; count++) await product(1 + Math.floor(Math.random() * products));
    });
    return [(count * 1000) / (performance.now() - began), log.queries.length];
  },
  async day(plan, seconds, patience) {
    [querySeconds, log] = [seconds, { queries: [], visits: [], changes: [] }];
    const running = [];
    for (const [at, kind, id] of plan) {
      if (at > now()) await sleep((at - now()) * 1000);
      running.push(events[kind](id));
    }
    await Promise.race([Promise.all(running), sleep(patience * 1000)]);
    return log;
  },
  async crash(ids) {
    await database.query("SELECT change(id) FROM unnest($1::int[]) id", [ids]);
    process.exit(1);
  },
};

await database.query("SELECT 1");
console.log("null");
for await (const line of createInterface(process.stdin)) {
  const [request, ...parameters] = JSON.parse(line);
  console.log(JSON.stringify((await requests[request](...parameters)) ?? null));
}
