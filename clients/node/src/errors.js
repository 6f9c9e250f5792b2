// Which errors a caller sees, and which only mean that it must do without the cache.

export class LoadFailed extends Error {
  name = "LoadFailed";
}

export class Unavailable extends Error {
  name = "Unavailable";
}

/** larder itself did not answer. */
export class Unreachable extends Unavailable {}

const MISTAKE = /^(ERR (invalid |syntax error|unknown command|wrong number)|NOAUTH|WRONGPASS|NOPERM|DENIED)/;
const REPLY = /^[A-Z]{3,} /;

/**
 * `Unavailable` for trouble with the cache. Anything else is a mistake in the program or its settings.
 * @param {any} error
 * @returns {Error}
 */
export function classify(error) {
  const text = String(error.message || error.code);
  if (text.startsWith("LOADFAILED ")) return new LoadFailed(text.slice("LOADFAILED ".length));
  // A client's own error may carry the command, and so a value or a password.
  if (MISTAKE.test(text)) return new Error(text);
  return REPLY.test(text) ? new Unavailable(text) : new Unreachable(`cannot reach larder: ${text}`);
}

/** @param {string} key */
export const stillLoading = (key) => new DOMException(`another caller is still loading ${key}`, "TimeoutError");
