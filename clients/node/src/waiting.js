// Waiting for other processes' loads, on a bounded number of connections that nothing else uses.
//
// The first questions wait in larder, one on each connection, and are answered as soon as their load ends. The rest
// are asked again together now and then, until a connection is free. Questions are never merged into one MEMOMGET,
// since `max-loads` would count all their leases as one load.
import { setTimeout as sleep } from "node:timers/promises";

/** @import { Connection, Link } from "./link.js" */
/** @import { Command } from "./options.js" */
/**
 * @typedef {object} Waiter
 * @property {Command} command
 * @property {(reply: any) => boolean} isBusy
 * @property {(reply: any) => void} answer Is given the first reply that is not busy.
 * @property {boolean} [isBeingAsked]
 */

const CONNECTIONS = 16;
const WAIT_MS = 5000;
const SHORTEST_REST_MS = 50;
/** Sweeps take a fifth of the time at most, however many questions wait. */
const REST_PER_SWEEP = 4;
const QUESTIONS_PER_WRITE = 64;

export class WaitingRoom {
  /** @type {Set<Waiter>} */
  #waiters = new Set();
  #idle;
  #sweeps;
  #isSweeping = false;

  /** @param {Link} link */
  constructor(link) {
    this.#idle = Array.from({ length: CONNECTIONS }, () => link.connection(WAIT_MS));
    this.#sweeps = link.connection();
  }

  /** @param {Waiter} waiter */
  enter(waiter) {
    this.#waiters.add(waiter);
    const connection = this.#idle.pop();
    if (connection) this.#work(connection);
    else if (!this.#isSweeping) this.#sweep();
  }

  /**
   * A question that is on its way is still answered.
   * @param {Waiter} waiter
   */
  leave(waiter) {
    this.#waiters.delete(waiter);
  }

  /** @param {Connection} connection */
  async #work(connection) {
    for (let waiter; (waiter = this.#next()); ) await this.#ask(waiter, `${WAIT_MS}ms`, connection);
    this.#idle.push(connection);
  }

  #next() {
    for (const waiter of this.#waiters) if (!waiter.isBeingAsked) return waiter;
    return undefined;
  }

  async #sweep() {
    this.#isSweeping = true;
    for (let rest = SHORTEST_REST_MS; this.#waiters.size > 0; ) {
      await sleep(rest);
      const [waiters, began] = [[...this.#waiters], performance.now()];
      for (let first = 0; first < waiters.length; first += QUESTIONS_PER_WRITE) {
        const part = waiters.slice(first, first + QUESTIONS_PER_WRITE);
        const taken = part.filter((waiter) => this.#waiters.has(waiter) && !waiter.isBeingAsked);
        await Promise.all(taken.map((waiter) => this.#ask(waiter, "0", this.#sweeps)));
      }
      rest = Math.max(SHORTEST_REST_MS, REST_PER_SWEEP * (performance.now() - began));
    }
    this.#isSweeping = false;
  }

  /**
   * @param {Waiter} waiter
   * @param {string} wait
   * @param {Connection} connection
   */
  async #ask(waiter, wait, connection) {
    waiter.isBeingAsked = true;
    const reply = await connection.send([...waiter.command, "WAIT", wait]);
    waiter.isBeingAsked = false;
    if (reply instanceof Error || !waiter.isBusy(reply)) {
      this.leave(waiter);
      waiter.answer(reply);
    }
  }
}
