// Calls the Node package as ../helpers.py directs. The first argument names the client.
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { Cache, Loaded, LoadFailed } from "../../../clients/node/src/index.js";
import { connect } from "./node_clients.mjs";

const [library, port, protocol, callers, ...keys] = process.argv.slice(2);
const input = createInterface(process.stdin).on("close", () => process.exit())[Symbol.asyncIterator]();
const cancelling = new AbortController();
process.on("SIGTERM", () => cancelling.abort());

async function load(wanted) {
  console.log("load", ...wanted);
  const [verb, ...words] = (await input.next()).value.split(" ");
  if (verb === "fail") throw new Error(words[0]);
  const loaded = (word) => new Loaded(Buffer.from(word.slice(1), "hex"), { tags: ["row"] });
  return new Map(words.flatMap((word, index) => (word === "-" ? [] : [[wanted[index], loaded(word)]])));
}

function* loadRange(start, end) {
  console.log(`load ${start} ${end}`);
  for (let time = end; time >= start; time -= 30) yield [time, `at${time}`];
}

async function values(signal) {
  const options = { ttl: Number(process.env.TTL), tags: (key) => [`tag:${key}`], signal };
  if (keys.length === 1) return [await cache.getOrLoad(keys[0], async () => (await load(keys)).get(keys[0]), options)];
  const found = await cache.getOrLoadMany(keys, load, options);
  return keys.map((key) => found.get(key) ?? null);
}

function describe(error) {
  if (error.name === "AbortError") return "cancelled";
  return `error ${error instanceof LoadFailed ? "LOADFAILED " : ""}${error.message}`;
}

const { client } = await connect(library, port, { protocol: Number(protocol) });
// A loaded machine is no outage.
const cache = new Cache(client, { codec: { encode: (data) => data, decode: (data) => data }, replyTimeout: 20 });
console.log("connected");
const [verb, ...words] = (await input.next()).value.split(" ");
if (verb === "invalidate") {
  await cache.invalidate(...words);
  console.log("invalidated");
} else if (verb === "range") {
  const records = await cache.getOrLoadRange(keys[0], ...words.map(Number), "1m", loadRange);
  console.log("records", ...records.map((record) => record.join("=")));
} else {
  for (let caller = 0; caller < Number(callers); caller++, await sleep(1)) {
    values(caller === 0 ? cancelling.signal : undefined).then(
      (found) => console.log("got", ...found.map((value) => (value === null ? "-" : `x${value.toString("hex")}`))),
      (error) => console.log(describe(error)),
    );
  }
}
