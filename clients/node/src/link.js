// The cache's own connections, which open when first needed.
import { driverFor } from "./drivers.js";
import { classify, Unavailable, Unreachable } from "./errors.js";

/** @import { Driver } from "./drivers.js" */
/** @import { Command } from "./options.js" */

const MS_BETWEEN_WARNINGS = 10_000;
/** After the event loop was blocked, a timer fires before the replies that came meanwhile are read. */
const SECOND_LOOK_MS = 100;
/** Unlike PING, larder's own commands do not wait for a Redis that is down. */
const PROBE = ["TAGSTAMP", "probe"];

export class Link {
  /** @type {Connection[]} */
  #connections = [];
  #probes;
  #nextWarning = 0;
  #isProbing = false;
  isSilent = false;

  /**
   * @param {any} client
   * @param {{isBinary: boolean, replyTimeoutMs: number, onError: (error: unknown) => void}} settings
   */
  constructor(client, { isBinary, replyTimeoutMs, onError }) {
    this.open = driverFor(client, isBinary);
    this.replyTimeoutMs = replyTimeoutMs;
    this.onError = onError;
    /** @type {string} Neither client knows where the keys are in larder's commands. */
    this.keyPrefix = String(client.options?.keyPrefix ?? client._keyPrefix ?? "");
    // Replies come in order, so whatever can be slow stays away from hits.
    this.reads = this.connection();
    this.writes = this.connection();
    this.#probes = this.connection();
  }

  connection(longestWaitMs = 0) {
    const connection = new Connection(this, this.replyTimeoutMs + longestWaitMs);
    this.#connections.push(connection);
    return connection;
  }

  close() {
    for (const connection of this.#connections) connection.close();
  }

  /** After one timeout no caller waits for another, until larder has answered a probe. */
  async probe() {
    if (this.#isProbing) return;
    this.#isProbing = true;
    const timeouts = this.#probes.timeouts;
    await this.#probes.exchange(PROBE, false);
    this.isSilent = this.#probes.timeouts > timeouts;
    this.#isProbing = false;
  }

  /** @param {Error} error */
  report(error) {
    if (error instanceof Unavailable && performance.now() >= this.#nextWarning) {
      this.#nextWarning = performance.now() + MS_BETWEEN_WARNINGS;
      this.onError(error);
    }
    return error;
  }
}

export class Connection {
  #link;
  #timeoutMs;
  /** @type {{driver: Driver, opening: Promise<unknown> | null, abandon: () => void} | null} */
  #current = null;
  /** @type {NodeJS.Timeout | undefined} It keeps the process alive while replies are due. */
  #watchdog;
  #due = 0;
  #answered = 0;
  timeouts = 0;

  /**
   * @param {Link} link
   * @param {number} timeoutMs
   */
  constructor(link, timeoutMs) {
    this.#link = link;
    this.#timeoutMs = timeoutMs;
  }

  /**
   * The reply, or an Error. It never rejects.
   * @param {Command} command
   * @returns {Promise<any>}
   */
  send(command) {
    if (!this.#link.isSilent) return this.exchange(command, true);
    this.#link.probe();
    return Promise.resolve(this.#link.report(new Unreachable("larder is not answering")));
  }

  /**
   * @param {Command} command
   * @param {boolean} mayRepeat
   * @returns {Promise<any>}
   */
  async exchange(command, mayRepeat) {
    if (this.#current?.driver.isClosed()) this.close();
    const current = (this.#current ??= this.#open());
    const wasOpen = !current.opening;
    if (this.#due++ === 0) this.#watch();
    try {
      if (current.opening) await current.opening;
      return await current.driver.send(command);
    } catch (cause) {
      const error = classify(cause);
      if (error instanceof Unreachable || current.opening) {
        if (current === this.#current) this.close();
        // larder may have restarted a moment ago.
        if (wasOpen && mayRepeat && !this.#link.isSilent) return this.exchange(command, false);
      }
      return this.#link.report(error);
    } finally {
      this.#answered++;
      if (--this.#due === 0) this.#watchdog?.unref();
      else this.#watchdog?.refresh();
    }
  }

  close() {
    this.#current?.abandon();
    this.#current?.driver.destroy();
    this.#current = null;
  }

  #open() {
    const driver = this.#link.open();
    const current = { driver, opening: /** @type {Promise<unknown> | null} */ (null), abandon() {} };
    current.opening = new Promise((resolve, reject) => {
      current.abandon = () => reject(new Error("no reply in time"));
      driver.ready.then(resolve, reject);
    }).then(() => (current.opening = null));
    return current;
  }

  #watch() {
    this.#watchdog ??= setTimeout(() => {
      const answered = this.#answered;
      if (this.#due > 0) setTimeout(() => this.#answered === answered && this.#giveUp(), SECOND_LOOK_MS);
    }, this.#timeoutMs);
    this.#watchdog.ref().refresh();
  }

  #giveUp() {
    this.timeouts++;
    this.#link.isSilent = true;
    this.close();
  }
}
