// What callers may pass. It is checked on every call, so that a mistake shows on a hit and in an outage too.
import { inspect } from "node:util";

/** @import { Options } from "../index.js" */
/** @typedef {(string | Buffer)[]} Command */

const OPTIONS = ["ttl", "stale", "jitter", "tags", "signal"];

/** @template T */
export class Loaded {
  /**
   * @param {T} value
   * @param {{tags?: readonly string[]}} [options]
   */
  constructor(value, options = {}) {
    checkNames(options, ["tags"]);
    this.value = value;
    this.tags = strings("tags", options.tags ?? []);
  }
}

/**
 * @param {unknown} given
 * @param {string[]} known
 */
export function checkNames(given, known) {
  if (typeof given !== "object") throw new TypeError(`options must be an object, not ${inspect(given)}`);
  for (const name in given) {
    if (!known.includes(name)) throw new TypeError(`unknown option ${name}: expected ${known.join(", ")}`);
  }
}

/**
 * @param {unknown} key
 * @param {unknown} load
 */
export function checkCall(key, load) {
  if (typeof key !== "string") throw new TypeError(`a key must be a string, not ${inspect(key)}`);
  if (typeof load !== "function") throw new TypeError("the loader must be a function");
}

/**
 * @param {string} name
 * @param {unknown} seconds
 */
export function milliseconds(name, seconds, mayBeZero = false) {
  if (typeof seconds !== "number") throw new TypeError(`${name} must be seconds, not ${inspect(seconds)}`);
  if (!Number.isFinite(seconds) || seconds < 0 || (seconds === 0 && !mayBeZero)) {
    throw new RangeError(`${name} must be positive and finite, not ${seconds}`);
  }
  return Math.ceil(seconds * 1000);
}

/**
 * @param {string} name
 * @param {unknown} seconds
 */
export const durationWords = (name, seconds) =>
  seconds == null ? [] : [name, `${milliseconds(name, seconds, true)}ms`];

/**
 * @param {string} name
 * @param {unknown} given
 * @returns {readonly string[]}
 */
export function strings(name, given) {
  if (!Array.isArray(given) || !given.every((each) => typeof each === "string")) {
    throw new TypeError(`${name} must be an array of strings, not ${inspect(given)}`);
  }
  return given;
}

/** @param {unknown} tags */
export const tagWords = (tags) => strings("tags", tags).flatMap((tag) => ["TAG", tag]);

/**
 * A loader's value, and the words for its own tags.
 * @param {unknown} result
 * @returns {[any, string[]]}
 */
export const unwrap = (result) => (result instanceof Loaded ? [result.value, tagWords(result.tags)] : [result, []]);

/** @param {Options} options */
export function checkOptions(options) {
  checkNames(options, OPTIONS);
  const { ttl, stale, jitter, tags } = options;
  if (ttl != null) milliseconds("ttl", ttl);
  if (stale != null) milliseconds("stale", stale, true);
  if (jitter != null && !(typeof jitter === "number" && jitter >= 0 && jitter <= 0.99)) {
    throw new RangeError(`jitter must be a share from 0 to 0.99, not ${inspect(jitter)}`);
  }
  if (tags != null && typeof tags !== "function") strings("tags", tags);
}

/**
 * The options as MEMOSET takes them.
 * @param {string} key
 * @param {Options} options
 */
export const storeWords = (key, { ttl, stale, jitter, tags }) => [
  ...(ttl == null ? [] : ["PX", String(milliseconds("ttl", ttl))]),
  ...durationWords("stale", stale),
  ...(jitter == null ? [] : ["JITTER", `${Math.round(jitter * 100)}%`]),
  ...tagWords(typeof tags === "function" ? tags(key) : (tags ?? [])),
];
