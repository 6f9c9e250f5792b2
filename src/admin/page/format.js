// Numbers, spelled for people.

export const NONE = "–";

const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = (value) => compact.format(value < 1 ? Math.round(value * 100) / 100 : value);

export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** The share of hits, or null when there were no reads. */
export const hitRate = (hits, misses) => (hits + misses > 0 ? hits / (hits + misses) : null);

/** Rounds down, so that 100% means no misses at all. */
export const percent = (share) => (share === null ? NONE : `${Math.floor(share * 1000 + 1e-9) / 10}%`);

const SIZES = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"].map((name, power) => [name, 1024 ** power]);
const LONG_TIMES = [["s", 1], ["min", 60], ["h", 3600], ["d", 86400]];
const TIMES = [["µs", 1e-6], ["ms", 1e-3], ...LONG_TIMES];

/** Uses the largest of the ascending `units` that the value fills. */
function scaled(value, units, round = threeDigits.format) {
  const [name, size] = units.findLast(([, size]) => value >= size) ?? units[0];
  return `${round(value / size)} ${name}`;
}

export const bytes = (value) => scaled(value, SIZES);

export const duration = (seconds) => scaled(seconds, TIMES);

export const age = (seconds) => scaled(seconds, LONG_TIMES, Math.floor);
