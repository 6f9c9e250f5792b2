// The right to load: asking for it, keeping it, and giving it back.
import { Unavailable } from "./errors.js";
import { interruptible } from "./interrupt.js";
import { WaitingRoom } from "./waiting.js";

/** @import { Limit } from "./interrupt.js" */
/** @import { Link } from "./link.js" */
/** @import { Command } from "./options.js" */
/** @import { Waiter } from "./waiting.js" */
/** @typedef {[name: string, token: string | Buffer]} Lease */
/**
 * A read that can grant leases.
 * @typedef {object} Question
 * @property {() => Command} command
 * @property {(reply: any) => Lease[]} leases
 * @property {(reply: any) => boolean} isBusy
 */
/** @typedef {(loader: () => unknown) => Promise<any>} RunLoader */

export class Leases {
  #room;
  #lengthMs;
  #length;

  /**
   * @param {Link} link
   * @param {number} lengthMs
   */
  constructor(link, lengthMs) {
    this.link = link;
    this.#room = new WaitingRoom(link);
    this.#lengthMs = lengthMs;
    this.#length = `${lengthMs}ms`;
  }

  /**
   * The reply, or an Error. With a limit it waits, and the reply is never busy.
   * @param {Question} question
   * @param {AbortSignal | undefined} signal
   * @param {Limit} [limit]
   * @returns {Promise<any>}
   */
  ask(question, signal, limit) {
    const command = question.command();
    command.push("LEASE", this.#length);
    /** @type {Waiter | undefined} */
    let waiter;
    const reply = limit
      ? new Promise((answer) => this.#room.enter((waiter = { command, answer, isBusy: (it) => question.isBusy(it) })))
      : this.link.reads.send(command.concat("WAIT", "0"));
    if (!signal && !limit) return reply;
    return interruptible(reply, signal, limit).catch((error) => {
      if (waiter) this.#room.leave(waiter);
      reply.then((late) => this.#sendFor(late instanceof Error ? [] : question.leases(late), "LEASEABORT"));
      throw error;
    });
  }

  /**
   * Renews the leases while `work` runs, and then sends the stores that it gives. If that fails, gives them back.
   * @param {Lease[]} leases
   * @param {AbortSignal | undefined} signal
   * @param {(run: RunLoader) => Promise<Command[]>} work
   */
  async hold(leases, signal, work) {
    const renewing = setInterval(() => this.#sendFor(leases, "LEASERENEW"), this.#lengthMs / 3).unref();
    /** @type {string[]} */
    let reason = [];
    let isStored = false;
    /** @type {RunLoader} */
    const run = (loader) =>
      interruptible(new Promise((resolve) => resolve(loader())), signal).catch((error) => {
        // Every waiter sees this text, and an error's own may hold a secret. Cancellation is not a failure.
        if (!signal?.aborted) reason = ["ERROR", "the loader failed"];
        throw error;
      });
    try {
      const replies = await Promise.all((await work(run)).map((store) => this.link.writes.send(store)));
      const errors = replies.filter((reply) => reply instanceof Error);
      isStored = errors.length === 0;
      for (const error of errors) if (!(error instanceof Unavailable)) throw error;
    } finally {
      clearInterval(renewing);
      if (!isStored) await this.#sendFor(leases, "LEASEABORT", ...reason);
    }
  }

  /**
   * @param {Lease[]} leases
   * @param {string} name
   * @param {string[]} words
   */
  #sendFor(leases, name, ...words) {
    return Promise.all(leases.map((lease) => this.link.writes.send([name, ...lease, ...words])));
  }
}
