// Get or load, for one key or many.
import { encode } from "./codec.js";
import { LoadFailed, Unavailable } from "./errors.js";
import { Failure, Flights } from "./flights.js";
import { storeWords, unwrap } from "./options.js";

/** @import { Options } from "../index.js" */
/** @import { Codec, Data } from "./codec.js" */
/** @import { Call } from "./flights.js" */
/** @import { Lease, Leases, RunLoader } from "./leases.js" */
/** @import { Command } from "./options.js" */
/** @typedef {Map<string, Data | null>} Tokens */
/**
 * @typedef {object} Source
 * @property {(run: RunLoader, keys: string[]) => Promise<Map<string, unknown>>} load
 * @property {Options} options
 * @property {string[]} [words] More for MEMOSET.
 */

class KeysQuestion {
  /** @param {string[]} names The keys as larder knows them. */
  constructor(names) {
    this.names = names;
  }

  command() {
    const { names } = this;
    return names.length === 1 ? ["MEMOGET", names[0]] : ["MEMOMGET", String(names.length), ...names];
  }

  /**
   * A status, value and token for each key. A cache that cannot answer counts as a miss with no token.
   * @param {any} reply
   * @returns {any[][]}
   */
  triples(reply) {
    if (Array.isArray(reply)) return this.names.length === 1 ? [reply] : reply;
    if (reply instanceof Unavailable) return this.names.map(() => ["miss", null, null]);
    throw reply;
  }

  /**
   * @param {any} reply
   * @returns {Lease[]}
   */
  leases(reply) {
    return this.triples(reply).flatMap(([, , token], index) => (token ? [[this.names[index], token]] : []));
  }

  /** @param {any} reply */
  isBusy(reply) {
    return this.triples(reply).every(([status]) => String(status) === "busy");
  }
}

export class Values {
  #leases;
  #codec;
  #flights;
  #prefix;

  /**
   * @param {Leases} leases
   * @param {Codec} codec
   * @param {number} timeoutMs
   */
  constructor(leases, codec, timeoutMs) {
    this.#leases = leases;
    this.#codec = codec;
    this.#flights = new Flights(timeoutMs);
    this.#prefix = leases.link.keyPrefix;
  }

  /**
   * Each key's data, or null if there is no such thing.
   * @param {readonly string[]} keys
   * @param {Source} source
   * @returns {Promise<Map<string, any>>}
   */
  get(keys, source) {
    return this.#flights.share(keys, source.options.signal, (call) => this.#lead(call, source));
  }

  /**
   * @param {Call} call
   * @param {Source} source
   */
  async #lead(call, source) {
    const keys = [...call.led.keys()];
    const mustWait = keys.every((key) => call.busy?.has(key));
    if (mustWait && keys.length > 1) for (const flight of call.led.values()) flight.isOneOfMany = true;
    const question = new KeysQuestion(keys.map((key) => this.#prefix + key));
    const began = this.#flights.now();
    const reply = await this.#leases.ask(question, call.signal, mustWait ? call.limit(keys[0]) : undefined);
    /** @type {Tokens | undefined} */
    let tokens;
    question.triples(reply).forEach(([word, value, token], index) => {
      const [key, status] = [keys[index], String(word)];
      const isMiss = status === "miss" || (status === "failed" && String(value).startsWith("WRONGTYPE"));
      if (token || isMiss) (tokens ??= new Map()).set(key, token);
      if (status === "busy") {
        (call.busy ??= new Set()).add(key);
        call.release(key);
      } else if (!isMiss) {
        call.land(key, began, status === "failed" ? new Failure(new LoadFailed(String(value))) : value);
      }
    });
    if (!tokens) return;
    if (call.led.size > 0) await this.#loadFor(call, tokens, source);
    else this.#load(tokens, source, undefined).catch(this.#leases.link.onError);
  }

  /**
   * @param {Call} call
   * @param {Tokens} tokens
   * @param {Source} source
   */
  async #loadFor(call, tokens, source) {
    for (const flight of call.led.values()) flight.isOneOfMany = false;
    const began = this.#flights.now();
    try {
      for (const [key, data] of await this.#load(tokens, source, call.signal)) call.land(key, began, data);
    } catch (error) {
      call.fail(began, error);
    }
    call.restartTimeout();
  }

  /**
   * @param {Tokens} tokens
   * @param {Source} source
   * @param {AbortSignal | undefined} signal
   */
  async #load(tokens, { load, options, words = [] }, signal) {
    /** @type {Lease[]} */
    const leases = [...tokens].flatMap(([key, token]) => (token ? [[this.#prefix + key, token]] : []));
    /** @type {Map<string, Data | null>} */
    const loaded = new Map();
    await this.#leases.hold(leases, signal, async (run) => {
      const results = await load(run, [...tokens.keys()]);
      /** @type {Command[]} */
      const stores = [];
      for (const [key, token] of tokens) {
        const [value, tags] = unwrap(results.get(key));
        const data = results.has(key) ? encode(this.#codec, value) : null;
        loaded.set(key, data);
        const ending = data === null ? ["ABSENT"] : [data, ...storeWords(key, options), ...words, ...tags];
        if (token) stores.push([data === null ? "LEASEABORT" : "MEMOSET", this.#prefix + key, token, ...ending]);
      }
      return stores;
    });
    return loaded;
  }
}
