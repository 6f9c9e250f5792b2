// One load per miss. `send(...words)` runs a command: with-ioredis.js and with-node-redis.js each make one.

/**
 * The cached value, or else what `load` gives, stored with MEMOSET's `options`. Null if a rule's origin has none.
 * While another caller's failure is fresh, rejects with "LOADFAILED ..." instead of loading.
 */
export async function getOrLoad(send, key, load, options = [], patienceMs = 30_000) {
  const deadline = performance.now() + patienceMs;
  while (performance.now() < deadline) {
    // Short waits stay below the client's own timeout.
    const [status, value, token] = await send("MEMOGET", key, "WAIT", "1s");
    if (status === "busy") continue;
    if (token === null) return value;
    const loading = loadAndStore(send, key, token, load, options);
    if (status === "miss") return loading;
    // The stale value serves now, whatever becomes of its refresh.
    loading.catch((error) => console.warn(`cannot refresh ${key}: ${error}`));
    return value;
  }
  throw new Error(`another caller is still loading ${key}`);
}

async function loadAndStore(send, key, token, load, options) {
  try {
    const fresh = await load();
    await send("MEMOSET", key, token, fresh, ...options);
    return fresh;
  } catch (error) {
    await send("LEASEABORT", key, token, "ERROR", String(error?.message ?? error));
    throw error;
  }
}
