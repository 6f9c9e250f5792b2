// index.d.ts documents these methods.
import { setTimeout as sleep } from "node:timers/promises";
import { decode, json } from "./codec.js";
import { Unavailable, Unreachable } from "./errors.js";
import { Leases } from "./leases.js";
import { Link } from "./link.js";
import { checkCall, checkNames, checkOptions, milliseconds, strings } from "./options.js";
import { Ranges } from "./ranges.js";
import { Values } from "./values.js";
import { Versions } from "./versions.js";

/** @import * as api from "../index.js" */
/** @import { Source } from "./values.js" */

/** A sidecar may take this long to restart. */
const MS_TO_REACH_LARDER = 10_000;
/** An application's writes must not each wait long for a Redis that is down. larder repeats failed invalidations. */
const MS_TO_REACH_REDIS = 2000;
const MS_BETWEEN_TRIES = 100;

/** @param {unknown} error */
const warn = (error) => console.warn(`larder-cache: ${error}`);

/**
 * @param {() => unknown} load
 * @returns {Source["load"]}
 */
const loadOne = (load) => async (run, keys) => new Map([[keys[0], await run(load)]]);

/**
 * @param {(keys: string[]) => unknown} load
 * @returns {Source["load"]}
 */
const loadMany = (load) => async (run, keys) => {
  const results = await run(() => load(keys));
  const isObject = typeof results === "object" && results !== null && !(Symbol.iterator in results);
  const entries = results instanceof Map ? [...results] : isObject && Object.entries(results);
  if (!entries || entries.some(([key]) => typeof key !== "string")) {
    throw new TypeError("the loader must return a Map or an object, with the cache keys that it was given");
  }
  return new Map(entries.filter(([, result]) => result !== undefined));
};

/** @implements {api.Cache} */
export class Cache {
  #codec;
  #link;
  #values;
  #ranges;
  #versions;

  /**
   * @param {api.Client} client
   * @param {api.Settings} [settings]
   */
  constructor(client, settings = {}) {
    checkNames(settings, ["codec", "timeout", "replyTimeout", "lease", "onError"]);
    const { codec = json, timeout = 30, replyTimeout = 2, lease = 5, onError = warn } = settings;
    const [timeoutMs, replyTimeoutMs] = [milliseconds("timeout", timeout), milliseconds("replyTimeout", replyTimeout)];
    this.#codec = codec;
    this.#link = new Link(client, { isBinary: codec !== json, replyTimeoutMs, onError });
    const leases = new Leases(this.#link, milliseconds("lease", lease));
    this.#values = new Values(leases, codec, timeoutMs);
    this.#ranges = new Ranges(leases, codec, timeoutMs);
    this.#versions = new Versions(this.#link);
  }

  /** @type {api.Cache["getOrLoad"]} */
  async getOrLoad(key, load, options = {}) {
    checkCall(key, load);
    checkOptions(options);
    const found = await this.#values.get([key], { load: loadOne(load), options });
    return decode(this.#codec, key, found.get(key));
  }

  /** @type {api.Cache["getOrLoadMany"]} */
  async getOrLoadMany(keys, load, options = {}) {
    checkCall("", load);
    checkOptions(options);
    const wanted = strings("keys", typeof keys === "string" ? keys : [...new Set(keys)]);
    const found = await this.#values.get(wanted, { load: loadMany(load), options });
    const present = wanted.filter((key) => found.get(key) !== null);
    return new Map(present.map((key) => [key, decode(this.#codec, key, found.get(key))]));
  }

  /** @type {api.Cache["getOrLoadRange"]} */
  getOrLoadRange(series, start, end, width, load, options = {}) {
    return this.#ranges.get(series, start, end, width, load, options);
  }

  /** @type {api.Cache["getIfModified"]} */
  async getIfModified(key, held, load, options = {}) {
    checkCall(key, load);
    checkOptions(options);
    const source = { load: loadOne(load), options, words: ["MTIME", "*"] };
    const getOrLoad = async () => (await this.#values.get([key], source)).get(key);
    const { modified, data, version } = await this.#versions.readIfModified(key, held ?? "", options.signal, getOrLoad);
    return modified ? { modified, value: decode(this.#codec, key, data), version } : { modified, version };
  }

  /** @param {string[]} tags */
  async invalidate(...tags) {
    await this.#insist("INVALIDATE", tags);
  }

  /** @param {string[]} tags */
  async outdate(...tags) {
    await this.#insist("OUTDATE", tags);
  }

  /** @param {string[]} keys */
  async delete(...keys) {
    await this.#insist("DEL", keys, this.#link.keyPrefix);
  }

  close() {
    this.#link.close();
  }

  /**
   * For a command that must not be lost, and does no harm twice.
   * @param {string} name
   * @param {string[]} words
   */
  async #insist(name, words, prefix = "") {
    if (words.length === 0) return;
    const wrong = words.findIndex((word) => typeof word !== "string");
    if (wrong >= 0) throw new TypeError(`argument ${wrong + 1} must be a string: pass each by itself`);
    const [command, began] = [[name, ...words.map((word) => prefix + word)], performance.now()];
    for (let reply; (reply = await this.#link.writes.send(command)) instanceof Error; await sleep(MS_BETWEEN_TRIES)) {
      const limit = reply instanceof Unreachable ? MS_TO_REACH_LARDER : MS_TO_REACH_REDIS;
      if (!(reply instanceof Unavailable) || performance.now() - began > limit) throw reply;
    }
  }
}
