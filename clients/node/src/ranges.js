// Get or load, for a range of time.
import { decode, encode } from "./codec.js";
import { Unavailable } from "./errors.js";
import { Flights } from "./flights.js";
import { Grid } from "./grid.js";
import { checkCall, checkNames, durationWords, tagWords, unwrap } from "./options.js";

/** @import { RangeOptions, Time } from "../index.js" */
/** @import { Codec, Data } from "./codec.js" */
/** @import { Call } from "./flights.js" */
/** @import { Lease, Leases, Question } from "./leases.js" */
/** @import { Command } from "./options.js" */
/** @typedef {[time: number, payload: Data]} Row */
/** @typedef {[start: number, end: number, token: Data | null]} Gap */
/**
 * @typedef {object} Range
 * @property {string} name The series as larder knows it.
 * @property {number} start
 * @property {number} end
 * @property {Grid} grid
 * @property {(start: number, end: number) => unknown} load
 * @property {string[]} words For BUCKETSET.
 */

const LIFETIMES = /** @type {const} */ (["open", "closed", "settle"]);

/**
 * The point keeps eight digits from being taken for a date.
 * @param {number} timestamp
 */
const spell = (timestamp) => timestamp.toFixed(6);

/**
 * @param {string} name
 * @param {Gap[]} gaps
 * @returns {Lease[]}
 */
const leasesOf = (name, gaps) => gaps.flatMap(([, , token]) => (token ? [[name, token]] : []));

/**
 * @param {Range} range
 * @returns {Question}
 */
const questionFor = ({ name, start, end, grid }) => ({
  command: () => ["BUCKETGET", name, spell(start), spell(end), grid.width, ...grid.words],
  leases: (reply) => leasesOf(name, reply[2]),
  isBusy: (reply) => String(reply[0]) === "busy",
});

export class Ranges {
  #leases;
  #codec;
  #flights;

  /**
   * @param {Leases} leases
   * @param {Codec} codec
   * @param {number} timeoutMs
   */
  constructor(leases, codec, timeoutMs) {
    this.#flights = new Flights(timeoutMs);
    this.#leases = leases;
    this.#codec = codec;
  }

  /**
   * @param {string} series
   * @param {Time} start
   * @param {Time} end
   * @param {string | number} width
   * @param {(start: any, end: any) => unknown} load
   * @param {RangeOptions} options
   * @returns {Promise<[any, any][]>}
   */
  async get(series, start, end, width, load, options) {
    checkCall(series, load);
    checkNames(options, ["zone", ...LIFETIMES, "tags", "signal"]);
    const grid = new Grid(width, options.zone);
    const show = (/** @type {number} */ time) => (typeof start === "number" ? time : new Date(Math.round(time * 1000)));
    const lifetimes = LIFETIMES.flatMap((name) => durationWords(name, options[name]));
    /** @type {Range} */
    const range = {
      name: this.#leases.link.keyPrefix + series,
      start: grid.timestamp(start),
      end: grid.timestamp(end),
      grid,
      load: (from, to) => load(show(from), show(to)),
      words: [...grid.words, ...lifetimes, ...tagWords(options.tags ?? [])],
    };
    if (range.start > range.end) throw new RangeError(`the range starts at ${start}, after its end at ${end}`);
    const key = JSON.stringify(questionFor(range).command().slice(1));
    const outcomes = await this.#flights.share([key], options.signal, async (call) => {
      const began = this.#flights.now();
      await this.#gather(range, call).then(
        (rows) => call.land(key, began, rows),
        (error) => call.fail(began, error),
      );
    });
    return outcomes.get(key).map((/** @type {Row} */ [time, data]) => [show(time), decode(this.#codec, series, data)]);
  }

  /**
   * What was loaded is merged, not read again, since larder may not keep it.
   * @param {Range} whole
   * @param {Call} call
   */
  async #gather(whole, call) {
    /** @type {Row[][]} */
    const parts = [];
    const pending = whole.start < whole.end ? [whole] : [];
    for (let range; (range = pending.pop()); ) {
      const limit = range === whole ? undefined : call.limit(whole.name);
      let reply = await this.#leases.ask(questionFor(range), call.signal, limit);
      const isUncached = reply instanceof Unavailable;
      if (isUncached) reply = ["miss", [], [[...whole.grid.cover(range.start, range.end), null]]];
      if (reply instanceof Error) throw reply;
      parts.push(reply[1].map((/** @type {Data[]} */ [time, data]) => [Number(time), data]));
      /** @type {Gap[]} */
      const mine = [];
      for (const [from, to, token] of reply[2]) {
        const [start, end] = [Number(from), Number(to)];
        if (token || isUncached) mine.push([start, end, token]);
        else pending.push({ ...whole, start: Math.max(start, whole.start), end: Math.min(end, whole.end) });
      }
      if (mine.length > 0) {
        parts.push(await this.#load(whole, mine, call.signal));
        call.restartTimeout();
      }
    }
    const rows = parts.flat().filter(([time]) => time >= whole.start && time < whole.end);
    return rows.sort(([a], [b]) => a - b);
  }

  /**
   * @param {Range} range
   * @param {Gap[]} gaps
   * @param {AbortSignal | undefined} signal
   */
  async #load({ name, grid, load, words }, gaps, signal) {
    /** @type {Row[]} */
    const rows = [];
    await this.#leases.hold(leasesOf(name, gaps), signal, async (run) => {
      /** @type {Command[]} */
      const stores = [];
      for (const [start, end, token] of gaps) {
        const [records, tags] = unwrap(await run(() => load(start, end)));
        /** @type {Command} */
        const listed = [];
        for (const [given, value] of records) {
          const [time, data] = [grid.timestamp(given), encode(this.#codec, value)];
          if (time < start || time > end) {
            throw new RangeError(`the loader gave a record at ${time}, outside its range [${start}, ${end})`);
          }
          if (time < end) rows.push([time, data]);
          listed.push(spell(time), data);
        }
        if (!token) continue;
        const target = [name, spell(start), spell(end), grid.width, token, ...words, ...tags];
        stores.push(["BUCKETSET", ...target, ...(listed.length > 0 ? ["RECORDS"] : []), ...listed]);
      }
      return stores;
    });
    return rows;
  }
}
