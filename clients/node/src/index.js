export { Cache } from "./cache.js";
export { LoadFailed, Unavailable } from "./errors.js";
export { Loaded } from "./options.js";
