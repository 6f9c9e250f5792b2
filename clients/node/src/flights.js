// One call in flight for each key, which the process's other callers follow.
//
// A follower may take a result only if its read or load began after the follower asked. Otherwise this could happen: a
// load reads a row, the row is changed and invalidated, and then a caller asks and is given the old row.
import { interruptible } from "./interrupt.js";

const MOST_KEYS_PER_COMMAND = 10_000;

/** An outcome that is thrown. */
export class Failure {
  /** @param {unknown} error */
  constructor(error) {
    this.error = error;
  }
}

class Flight {
  /** Until there is an outcome, nobody asked before this. */
  began = 0;
  /** @type {unknown} */
  outcome = null;
  isOneOfMany = false;
  /** @type {Promise<void> | null} */
  landed = null;
  /** @type {(() => void) | null} */
  wake = null;
}

export class Flights {
  /** @type {Map<string, Flight>} */
  #flights = new Map();
  #clock = 0;

  /** @param {number} timeoutMs */
  constructor(timeoutMs) {
    this.timeoutMs = timeoutMs;
  }

  now() {
    return ++this.#clock;
  }

  /**
   * Each key's outcome. `lead` is given the keys that nobody else is asking about, until all have one.
   * @param {readonly string[]} keys
   * @param {AbortSignal | undefined} signal
   * @param {(call: Call) => Promise<void>} lead
   */
  async share(keys, signal, lead) {
    const call = new Call(this, signal);
    const asked = this.now();
    while (call.outcomes.size < keys.length) {
      signal?.throwIfAborted();
      const pending = call.outcomes.size > 0 ? keys.filter((key) => !call.outcomes.has(key)) : keys;
      const followed = this.#join(call, pending.slice(0, MOST_KEYS_PER_COMMAND));
      try {
        if (call.led.size > 0) await lead(call);
      } finally {
        for (const key of call.led.keys()) call.release(key);
      }
      // Only now that it leads nothing may a call wait for another, which could be waiting for it.
      for (const { key, flight, landed } of followed) {
        await interruptible(landed, signal, call.limit(key));
        if (flight.began > asked) call.land(key, flight.began, flight.outcome);
      }
      if (call.failure) throw call.failure.error;
    }
    return call.outcomes;
  }

  /**
   * @param {string} key
   * @param {Flight} flight
   */
  end(key, flight) {
    if (this.#flights.get(key) === flight) this.#flights.delete(key);
    flight.wake?.();
  }

  /**
   * @param {Call} call
   * @param {string[]} keys
   */
  #join(call, keys) {
    const followed = [];
    for (const key of keys) {
      const flight = this.#flights.get(key);
      // A wait for many keys ends with the slowest, which must not hold up a caller of just one.
      if (!flight || (flight.isOneOfMany && keys.length === 1)) {
        const own = new Flight();
        this.#flights.set(key, own);
        call.led.set(key, own);
      } else {
        flight.landed ??= new Promise((wake) => (flight.wake = wake));
        followed.push({ key, flight, landed: flight.landed });
      }
    }
    return followed;
  }
}

/** One caller's progress. */
export class Call {
  #flights;
  #deadline = 0;
  /** @type {Map<string, Flight>} */
  led = new Map();
  /** @type {Map<string, any>} */
  outcomes = new Map();
  /** @type {Set<string> | null} */
  busy = null;
  /** @type {Failure | null} */
  failure = null;

  /**
   * @param {Flights} flights
   * @param {AbortSignal | undefined} signal
   */
  constructor(flights, signal) {
    this.#flights = flights;
    this.signal = signal;
  }

  /** The time that its own loader takes does not count. */
  restartTimeout() {
    this.#deadline = 0;
  }

  /** @param {string} key */
  limit(key) {
    this.#deadline ||= performance.now() + this.#flights.timeoutMs;
    return { key, ms: Math.max(1, Math.ceil(this.#deadline - performance.now())) };
  }

  /**
   * @param {string} key
   * @param {number} began
   * @param {unknown} outcome
   */
  land(key, began, outcome) {
    this.outcomes.set(key, outcome);
    if (outcome instanceof Failure) this.failure ??= outcome;
    const flight = this.led.get(key);
    if (!flight) return;
    flight.began = began;
    flight.outcome = outcome;
    this.release(key);
  }

  /**
   * Gives the error to all that it leads, unless that is only this caller's own cancellation.
   * @param {number} began
   * @param {unknown} error
   */
  fail(began, error) {
    this.signal?.throwIfAborted();
    for (const key of this.led.keys()) this.land(key, began, new Failure(error));
  }

  /**
   * Without an outcome, its followers ask again.
   * @param {string} key
   */
  release(key) {
    this.#flights.end(key, /** @type {Flight} */ (this.led.get(key)));
    this.led.delete(key);
  }
}
