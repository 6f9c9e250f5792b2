// What the Node package promises beyond test_helpers.py:
// node node_cases.mjs CASE LIBRARY PORT LARDER-PID REDIS-PORT REDIS-PID
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { Cache, Loaded } from "../../clients/node/src/index.js";
import { connect } from "./callers/node_clients.mjs";

const [name, library, port, pid, redisPort, redisPid] = process.argv.slice(2);
const { client, send } = await connect(library, port);
// A loaded machine is no outage.
const cache = new Cache(client, { replyTimeout: 20, timeout: 100, onError() {} });
const never = () => assert.fail("the loader ran");
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const waiters = async () => Number(/waiters:(\d+)/.exec(await send("INFO", "larder"))[1]);

async function until(condition) {
  while (!(await condition())) await sleep(10);
}

async function killLarder() {
  process.kill(pid, "SIGKILL");
  const probe = new Cache(client, { onError() {} });
  await until(async () => (await probe.getOrLoad("gone", () => 1)) && (await probe.getOrLoad("gone", () => 2)) === 2);
}

/** A loader that ends when the case lets it. */
function gate(value) {
  const load = () => (load.calls++, opened);
  const opened = new Promise((resolve) => (load.open = () => resolve(value)));
  return Object.assign(load, { calls: 0 });
}

async function shareTheNextLoad(change) {
  const [old, fresh] = [gate(["old"]), gate(["new"])];
  const first = cache.getOrLoad("k", old, { tags: ["t"] });
  await until(() => old.calls);
  await change();
  const later = times(50, () => cache.getOrLoad("k", fresh, { tags: ["t"] }));
  old.open();
  fresh.open();
  const values = await Promise.all(later);
  assert.deepEqual([await first, values, fresh.calls], [["old"], times(50, () => ["new"]), 1]);
  assert.equal(new Set(values).size, 50, "a caller could change another's value");
}

const cases = {
  async a_miss_returns_what_a_hit_does_and_null_is_a_value() {
    const pairs = [[{ at: new Date(0), text: "é" }, { at: "1970-01-01T00:00:00.000Z", text: "é" }], [null, null]];
    for (const [key, [value, expected]] of Object.entries(pairs)) {
      assert.deepEqual(await cache.getOrLoad(key, () => value, { ttl: 60, jitter: 0.5 }), expected);
      assert.deepEqual(await cache.getOrLoad(key, never), expected);
    }
    const found = await cache.getOrLoadMany(["1", "x", "y", "1"], () => ({ x: undefined, y: 2 }));
    assert.deepEqual([...found], [["1", null], ["y", 2]]);
  },

  async a_mistake_rejects_and_leaves_the_key_free() {
    for (const [value, options, words] of [
      [undefined, {}, /return null/],
      [{ rows: new Map() }, {}, /a Map/],
      [NaN, {}, /NaN/],
      [1n, {}, /BigInt/],
      [1, { tll: 5 }, /unknown option tll/],
      [1, 300, /must be an object/],
      [1, { ttl: "5m" }, /must be seconds/],
      [1, { stale: 60 }, /needs EX, PX or a rule's ttl/],
      [1, { ttl: 1, jitter: 10 }, /a share/],
      [1, { tags: "product" }, /array of strings/],
    ]) {
      await assert.rejects(cache.getOrLoad("k", () => value, options), words);
    }
    await assert.rejects(cache.getOrLoadMany(["k"], () => [1]), /a Map or an object/);
    await assert.rejects(cache.invalidate(["t"]), /must be a string/);
    assert.equal(await cache.getOrLoad("k", () => 2), 2);
    const direct = await connect(library, redisPort);
    await assert.rejects(new Cache(direct.client).getOrLoad("k", never), /unknown command/);
    const stranger = await connect(library, port, { username: "nobody", password: "wrong" });
    await assert.rejects(new Cache(stranger.client).getOrLoad("k", never), /WRONGPASS/);
  },

  async the_clients_key_prefix_and_database_are_used() {
    const own = await connect(library, port, { keyPrefix: "app:", db: 3, database: 3 });
    const prefixed = new Cache(own.client);
    await prefixed.getOrLoad("k", () => 1);
    assert.deepEqual([await own.client.get("k"), await send("DBSIZE")], ["1", 0]);
    await prefixed.delete("k");
    assert.equal(await own.client.get("k"), null);
  },

  async those_who_ask_after_an_invalidation_share_the_next_load() {
    await shareTheNextLoad(() => cache.invalidate("t"));
  },

  async without_the_proxy_loads_are_still_shared() {
    await killLarder();
    await shareTheNextLoad(() => {});
  },

  async a_herd_is_one_waiter_for_larder_and_times_out() {
    const [, , token] = await send("MEMOGET", "k", "LEASE", "1m");
    const hasty = new Cache(client, { timeout: 2, replyTimeout: 20 });
    const calls = times(100, () => assert.rejects(hasty.getOrLoad("k", never), { name: "TimeoutError" }));
    await until(async () => (await waiters()) === 1);
    await Promise.all(calls);
    // The lease goes to a wait that nobody wants any more, and must come back.
    await send("LEASEABORT", "k", token);
    assert.equal((await send("MEMOGET", "k", "WAIT", "4s"))[0], "miss");
  },

  async a_follower_takes_over_from_a_cancelled_loader() {
    const [cancelling, load] = [new AbortController(), gate(1)];
    const first = cache.getOrLoad("k", load, { signal: cancelling.signal });
    const second = cache.getOrLoad("k", () => 2);
    await until(() => load.calls);
    cancelling.abort();
    await assert.rejects(first, { name: "AbortError" });
    assert.equal(await second, 2);
  },

  async thousands_of_waiting_keys_take_few_connections_and_hold_up_nothing() {
    const keys = times(2000, (number) => `k${number}`);
    const tokens = (await send("MEMOMGET", keys.length, ...keys, "LEASE", "2m")).map(([, , token]) => token);
    let ended = 0;
    const calls = keys.map((key) => cache.getOrLoad(key, () => "mine").finally(() => ended++));
    assert.deepEqual([await cache.getOrLoad("other", () => 1), await cache.getOrLoad("other", never)], [1, 1]);
    await send("MEMOSET", keys.at(-1), tokens.at(-1), 7);
    await send("LEASEABORT", keys.at(-2), tokens.at(-2));
    assert.deepEqual([await calls.at(-1), await calls.at(-2), ended], [7, "mine", 2]);
    assert.ok(String(await send("CLIENT", "LIST")).split("\n").length < 25);
  },

  async max_loads_holds_for_a_crowd_of_different_keys() {
    const keys = times(80, (number) => `limited:${number}`);
    const peaks = [];
    let running = 0;
    const load = (key) => async () => {
      peaks.push(++running);
      await sleep(20);
      running--;
      return key;
    };
    assert.deepEqual(await Promise.all(keys.map((key) => cache.getOrLoad(key, load(key)))), keys);
    assert.deepEqual([peaks.length, Math.max(...peaks) <= 3], [80, true]);
  },

  async an_outdated_value_returns_at_once_and_is_refreshed_once() {
    const [options, refresh] = [{ ttl: 60, stale: 60 }, gate("new")];
    await cache.getOrLoad("k", () => new Loaded("old", { tags: ["t"] }), options);
    await cache.outdate("t");
    for (let call = 0; call < 3; call++) assert.equal(await cache.getOrLoad("k", refresh, options), "old");
    refresh.open();
    await until(async () => (await cache.getOrLoad("k", refresh, options)) === "new");
    assert.equal(refresh.calls, 1);
  },

  async a_frozen_proxy_costs_one_timeout_and_is_used_again_when_it_thaws() {
    const hasty = new Cache(client, { replyTimeout: 1, onError() {} });
    await until(async () => (await hasty.getOrLoad("k", () => "cached")) && (await send("EXISTS", "k")));
    process.kill(pid, "SIGSTOP");
    const began = performance.now();
    await until(async () => (await hasty.getOrLoad("k", () => "loaded")) === "loaded");
    for (let call = 0; call < 30; call++) assert.equal(await hasty.getOrLoad("k", () => "loaded"), "loaded");
    assert.ok(performance.now() - began < 15_000);
    process.kill(pid, "SIGCONT");
    await until(async () => (await hasty.getOrLoad("k", () => "loaded")) === "cached");
  },

  async with_redis_frozen_new_processes_still_share_loads_and_an_invalidation_rejects() {
    await send("PING");
    process.kill(redisPid, "SIGSTOP");
    const another = () => new Cache(client, { replyTimeout: 5, onError() {} });
    const [first, second] = [gate(1), gate(2)];
    const calls = [another().getOrLoad("k", first)];
    await until(() => first.calls);
    calls.push(...times(3, () => another().getOrLoad("k", second)));
    await until(async () => second.calls || (await waiters()) === 3);
    first.open();
    second.open();
    assert.deepEqual([await Promise.all(calls), second.calls], [[1, 2, 2, 2], 1]);
    await assert.rejects(another().invalidate("t"), { name: "Unavailable" });
  },

  async a_conditional_read_says_unchanged_only_of_the_version_that_is_cached() {
    const first = await cache.getIfModified("k", undefined, () => "one", { tags: ["t"] });
    const [, , version] = await send("MTGET", "k", 0, "WITHMTIME");
    assert.deepEqual(first, { modified: true, value: "one", version });
    for (const held of [version, `W/"${version}"`]) {
      assert.deepEqual(await cache.getIfModified("k", held, never), { modified: false, version });
    }
    for (const held of ["99999999999", "1", "nonsense\r\n", null]) {
      assert.deepEqual(await cache.getIfModified("k", held, never), first);
    }
    await cache.invalidate("t");
    assert.equal((await cache.getIfModified("k", version, () => "two")).value, "two");
    await killLarder();
    const uncached = await cache.getIfModified("k", version, () => "three");
    assert.equal((await cache.getIfModified("k", uncached.version, () => "three")).modified, false);
    assert.equal((await cache.getIfModified("k", uncached.version, () => "four")).modified, true);
  },

  async a_range_is_loaded_by_the_same_bounds_with_and_without_the_proxy() {
    async function bounds() {
      const given = [];
      const load = (start, end) => (given.push([start, end]), []);
      for (const zone of [undefined, "Europe/Berlin", "America/Santiago", "America/Havana", "Asia/Kolkata"]) {
        for (const width of ["1d", "1w", "1mo"]) {
          for (const day of ["2024-03-10", "2024-03-31", "2024-04-07", "2024-09-08", "2024-11-03"]) {
            await cache.getOrLoadRange(day, day, `${day}T22:00:00Z`, width, load, { zone });
          }
        }
      }
      return given;
    }
    const fromLarder = await bounds();
    await killLarder();
    assert.deepEqual([fromLarder.length, await bounds()], [75, fromLarder]);
  },

  async a_ranges_records_are_the_same_on_a_miss_and_a_hit_and_take_tags() {
    const noon = new Date("2024-03-01T12:00:00.251Z");
    const get = (load) => cache.getOrLoadRange("s", "2024-03-01", "2024-03-02", 86_400, load);
    for (const load of [() => new Loaded([[noon, [1]], ["2024-03-01", null]], { tags: ["t"] }), never]) {
      assert.deepEqual(await get(load), [[new Date("2024-03-01"), null], [noon, [1]]]);
    }
    await cache.invalidate("t");
    await assert.rejects(get(() => [[0, 1]]), /outside its range/);
    await assert.rejects(cache.getOrLoadRange("s", 0, Date.now(), "1d", never), /Unix seconds/);
  },
};

await cases[name]();
process.exit();
