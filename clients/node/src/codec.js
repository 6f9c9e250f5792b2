// Values as text or bytes.

/** @typedef {string | Buffer} Data */
/** @typedef {{encode(value: any): Data, decode(data: any): any}} Codec */

/**
 * JSON.stringify would turn these into `{}` or `null`, and say nothing.
 * @param {string} _
 * @param {unknown} value
 */
function refuseLosses(_, value) {
  const isOpaque = [Map, Set, Promise, Error].some((kind) => value instanceof kind);
  if (isOpaque || (typeof value === "number" && !Number.isFinite(value))) {
    throw new TypeError(`cannot cache ${isOpaque ? `a ${value?.constructor.name}` : value} as JSON`);
  }
  return value;
}

/** @type {Codec} */
export const json = {
  encode(value) {
    const text = JSON.stringify(value, refuseLosses);
    if (text === undefined) throw new TypeError(`cannot cache ${typeof value}: return null for no value`);
    return text;
  },
  decode: (text) => JSON.parse(text),
};

/**
 * @param {Codec} codec
 * @param {unknown} value
 */
export function encode(codec, value) {
  const data = codec.encode(value);
  if (typeof data === "string") return codec === json ? data : Buffer.from(data);
  if (!Buffer.isBuffer(data)) throw new TypeError("a codec's encode must return a string or a Buffer");
  return data;
}

/**
 * @param {Codec} codec
 * @param {string} key
 * @param {Data | null} data
 */
export function decode(codec, key, data) {
  try {
    return data === null ? null : codec.decode(data);
  } catch (cause) {
    throw new Error(`cannot decode what is cached for ${key}`, { cause });
  }
}
