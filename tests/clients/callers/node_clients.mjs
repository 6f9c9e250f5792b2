// ioredis, node-redis or its pool, with its default settings, but for `options`.
import { createRequire } from "node:module";

const require = createRequire(new URL("../../../examples/node/", import.meta.url));

export async function connect(library, port, { protocol, ...options } = {}) {
  if (library === "ioredis") {
    const client = new (require("ioredis").Redis)(Number(port), "127.0.0.1", { protocol, ...options });
    return { client: client.on("error", () => {}), send: (...words) => client.call(...words) };
  }
  const create = require("redis")[library === "pool" ? "createClientPool" : "createClient"];
  const client = create({ url: `redis://127.0.0.1:${port}`, RESP: protocol, ...options });
  client.on("error", () => {}).connect().catch(() => {});
  return { client, send: (...words) => client.sendCommand(words.map(String)) };
}
