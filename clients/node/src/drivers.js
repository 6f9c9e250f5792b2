// All that differs between ioredis and node-redis. A driver is one connection with the client's address and
// credentials. It never reconnects, queues or keeps the process alive.

/** @import { Command } from "./options.js" */
/**
 * @typedef {object} Driver
 * @property {Promise<unknown>} ready
 * @property {() => boolean} isClosed
 * @property {(command: Command) => Promise<any>} send
 * @property {() => void} destroy Rejects what is in flight.
 */

/** node-redis's number for RESP's bulk strings. */
const BULK_STRING = "$".charCodeAt(0);
/** No HELLO or CLIENT command on connecting: those need Redis, and larder still shares loads while that is down. */
const NO_GREETING = {
  disableClientInfo: true,
  // ioredis's names, and then node-redis's.
  ...{ protocol: 2, connectionName: null },
  ...{ RESP: 2, name: undefined },
  maintNotifications: "disabled",
};

/**
 * @param {any} client
 * @param {boolean} isBinary Whether replies hold Buffers, rather than strings.
 * @returns {() => Driver}
 */
export function driverFor(client, isBinary) {
  if (typeof client?.callBuffer === "function" && !client.isCluster) return () => ioredis(client, isBinary);
  if (typeof client?.duplicate === "function" && typeof client.unref === "function") {
    return () => nodeRedis(Promise.resolve(client), isBinary);
  }
  if (typeof client?.execute === "function" && "idleClients" in client) {
    // A pool shows its settings only through a member.
    /** @type {any} */
    let member;
    const borrow = async () => (member ??= await client.execute((/** @type {any} */ lent) => lent));
    return () => nodeRedis(borrow(), isBinary);
  }
  throw new TypeError("Cache needs an ioredis Redis, or a node-redis client or pool");
}

/**
 * @param {any} client
 * @param {boolean} isBinary
 * @returns {Driver}
 */
function ioredis(client, isBinary) {
  const own = client.duplicate({
    lazyConnect: true,
    retryStrategy: null,
    reconnectOnError: null,
    enableReadyCheck: false,
    enableAutoPipelining: false,
    commandTimeout: undefined,
    socketTimeout: undefined,
    keyPrefix: "",
    ...NO_GREETING,
  });
  // `connect` itself only ever says that the connection is closed.
  const failure = new Promise((_, reject) => own.on("error", reject));
  const uncork = () => own.stream.uncork();
  return {
    ready: Promise.race([failure, own.connect()]).then(() => own.stream.unref()),
    isClosed: () => own.status === "end",
    send(command) {
      // One write for all the commands of this turn of the event loop.
      if (!own.stream.writableCorked) {
        own.stream.cork();
        process.nextTick(uncork);
      }
      return isBinary ? own.callBuffer(command[0], command.slice(1)) : own.call(command[0], command.slice(1));
    },
    destroy() {
      own.stream?.destroy();
      if (!own.stream) own.disconnect();
    },
  };
}

/**
 * @param {Promise<any>} model
 * @param {boolean} isBinary
 * @returns {Driver}
 */
function nodeRedis(model, isBinary) {
  const options = { timeout: undefined, typeMapping: isBinary ? { [BULK_STRING]: Buffer } : {} };
  /** @type {any} */
  let own;
  const ready = model.then((client) => {
    const socket = { ...client.options?.socket, reconnectStrategy: false, socketTimeout: undefined };
    const unwanted = { commandOptions: undefined, clientSideCache: undefined, pingInterval: undefined };
    own = client.duplicate({ socket, ...unwanted, ...NO_GREETING });
    own.on("error", () => {}).unref();
    return own.connect();
  });
  return {
    ready,
    isClosed: () => own?.isOpen === false,
    send: (command) => own.sendCommand(command, options),
    destroy: () => model.then(() => own.isOpen && own.destroy()).catch(() => {}),
  };
}
