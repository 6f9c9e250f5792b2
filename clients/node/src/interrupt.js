import { addAbortListener } from "node:events";
import { stillLoading } from "./errors.js";

/** @typedef {{key: string, ms: number}} Limit */

/**
 * Settles as `work` does, unless the signal is aborted or the limit passes first. The work itself goes on.
 * @template T
 * @param {Promise<T>} work
 * @param {AbortSignal | undefined} signal
 * @param {Limit} [limit]
 * @returns {Promise<T>}
 */
export function interruptible(work, signal, limit) {
  if (!signal && !limit) return work;
  /** @type {NodeJS.Timeout | undefined} */
  let timer;
  /** @type {Disposable | undefined} */
  let listener;
  return new Promise((resolve, reject) => {
    listener = signal && addAbortListener(signal, () => reject(signal.reason));
    timer = limit && setTimeout(() => reject(stillLoading(limit.key)), Math.min(limit.ms, 2 ** 31 - 1));
    work.then(resolve, reject);
  }).finally(() => {
    clearTimeout(timer);
    listener?.[Symbol.dispose]();
  });
}
