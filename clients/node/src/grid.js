// Times, and the buckets that they fall in.
import { inspect } from "node:util";

/** @import { Time } from "../index.js" */

const DAY = 86_400;
/** @type {Record<string, number>} */
const UNITS = { s: 1, m: 60, h: 3600, d: DAY, w: 7 * DAY };
/** @type {Record<string, number>} */
const DAYS_AT_MOST = { "1d": 1, "1w": 7, "1mo": 31 };
/** @type {Map<string, Intl.DateTimeFormat>} They are slow to make. */
const formats = new Map();

/** A local day is written as the Unix seconds of that date's midnight in UTC. */
export class Grid {
  #format;

  /**
   * @param {string | number} width
   * @param {string | undefined} zone
   */
  constructor(width, zone) {
    this.width = typeof width === "number" ? `${width}s` : width;
    if (zone && !DAYS_AT_MOST[this.width]) {
      throw new RangeError(`with a zone, width must be '1d', '1w' or '1mo', not ${inspect(width)}`);
    }
    if (!/^(1mo|([1-9]\d*[smhdw])+)$/.test(this.width)) {
      throw new RangeError(`width must be whole seconds such as '90s', '1h' or '1d', or '1mo', not ${inspect(width)}`);
    }
    this.words = zone ? ["ZONE", zone] : [];
    const timeZone = zone || "UTC";
    this.#format = formats.get(timeZone) ?? new Intl.DateTimeFormat("en", { timeZone, timeZoneName: "longOffset" });
    formats.set(timeZone, this.#format);
  }

  /**
   * Unix seconds, to the microsecond. A date means its midnight.
   * @param {Time} time
   */
  timestamp(time) {
    const isDate = typeof time === "string" && /^\d{4}-\d\d-\d\d$/.test(time);
    if (typeof time === "string" && !isDate && !/(Z|[+-]\d\d:?\d\d)$/i.test(time)) {
      throw new RangeError(`the time ${time} needs an offset, such as Z`);
    }
    const seconds = typeof time === "number" ? time : new Date(time ?? NaN).getTime() / 1000;
    if (!(seconds < Date.UTC(10_000) / 1000)) throw new RangeError(`${inspect(time)} is not a time in Unix seconds`);
    return isDate ? this.#midnight(seconds) : Number(seconds.toFixed(6));
  }

  /**
   * The bounds of the buckets that the range touches, as larder would give them.
   * @param {number} start
   * @param {number} end
   */
  cover(start, end) {
    if (this.words.length === 0 && this.width !== "1mo") {
      const parts = [...this.width.matchAll(/(\d+)(\w)/g)];
      const width = parts.reduce((sum, [, count, unit]) => sum + Number(count) * UNITS[unit], 0);
      return [Math.floor(start / width) * width, Math.ceil(end / width) * width];
    }
    let last = this.#firstDay(this.#day(end));
    if (this.#midnight(last) < end) last = this.#firstDay(last + DAYS_AT_MOST[this.width] * DAY);
    return [this.#midnight(this.#firstDay(this.#day(start))), this.#midnight(last)];
  }

  /** @param {number} time */
  #offset(time) {
    const text = this.#format.format(time * 1000);
    const [, sign, hours, minutes, seconds] = /GMT([+-])(\d+):(\d+):?(\d*)/.exec(text) ?? [];
    return sign ? (sign === "-" ? -1 : 1) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds)) : 0;
  }

  /** @param {number} time */
  #day(time) {
    return Math.floor((time + this.#offset(time)) / DAY) * DAY;
  }

  /**
   * The day's first moment, also where the clocks skip midnight or repeat it.
   * @param {number} day
   */
  #midnight(day) {
    const [early, late] = [day - DAY, day + DAY].map((near) => day - this.#offset(near)).sort((a, b) => a - b);
    return this.#day(early) === day ? early : late;
  }

  /** @param {number} day */
  #firstDay(day) {
    const date = new Date(day * 1000);
    return day - DAY * ({ "1w": (date.getUTCDay() + 6) % 7, "1mo": date.getUTCDate() - 1 }[this.width] ?? 0);
  }
}
