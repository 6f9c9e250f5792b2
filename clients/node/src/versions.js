// Conditional reads. The version is the value's mtime, with which an unchanged value need not even leave larder.
import { createHash } from "node:crypto";
import { Unavailable } from "./errors.js";
import { interruptible } from "./interrupt.js";

/** @import { Data } from "./codec.js" */
/** @import { Link } from "./link.js" */

const MTIME = /^\d{1,20}(\.\d{1,18})?$/;

export class Versions {
  #connection;
  #prefix;

  /** @param {Link} link */
  constructor(link) {
    // Under a rule's `url`, MTGET waits for the origin.
    this.#connection = link.connection();
    this.#prefix = link.keyPrefix;
  }

  /**
   * @param {string} key
   * @param {string} header
   * @param {AbortSignal | undefined} signal
   * @param {() => Promise<Data | null>} getOrLoad
   */
  async readIfModified(key, header, signal, getOrLoad) {
    const held = header.replace(/^(W\/)?"(.*)"$/, "$2");
    let { data, mtime } = await this.#read(key, MTIME.test(held) ? held : "0", signal);
    if (mtime !== held && data === null) {
      const loaded = await getOrLoad();
      ({ data, mtime } = await this.#read(key, "0", signal));
      data ??= loaded;
    }
    // A value that is stale, was not stored, or was stored by another call has no mtime.
    const version = mtime ?? `h${createHash("sha256").update(data ?? "").digest("hex").slice(0, 32)}`;
    return { modified: version !== held, data, version };
  }

  /**
   * @param {string} key
   * @param {string} since
   * @param {AbortSignal | undefined} signal
   * @returns {Promise<{data: Data | null, mtime: string | null}>}
   */
  async #read(key, since, signal) {
    const reply = await interruptible(this.#connection.send(["MTGET", this.#prefix + key, since, "WITHMTIME"]), signal);
    if (reply instanceof Unavailable) return { data: null, mtime: null };
    if (reply instanceof Error) throw reply;
    return { data: reply[1], mtime: reply[2] && String(reply[2]) };
  }
}
