/** An ioredis `Redis`, or a node-redis client or pool, that points at larder. */
export type Client = { duplicate(...overrides: never[]): unknown } | { readonly idleClients: number };

export interface Codec {
  encode(value: any): string | Buffer;
  decode(data: Buffer): any;
}

/** Every duration is in seconds. */
export interface Settings {
  /** JSON by default. */
  codec?: Codec;
  /** How long a call waits for other callers' loads before it rejects with a `TimeoutError`. 30 by default. */
  timeout?: number;
  /** How long larder may be silent before it counts as unreachable. 2 by default. */
  replyTimeout?: number;
  /** How long other callers wait for a process that died, or blocked its event loop, while it loaded. 5 by default. */
  lease?: number;
  /** Is told of what no caller sees: an outage, or a failed refresh. `console.warn` by default. */
  onError?: (error: unknown) => void;
}

export interface Options {
  /** Seconds for which the value is fresh. Without it, that is its rule's `ttl`, or else for ever. */
  ttl?: number;
  /** Seconds after that for which it is still returned while one caller refreshes it. */
  stale?: number;
  /** Up to this share of `ttl`, such as 0.1, is taken off at random. */
  jitter?: number;
  /** What `invalidate` and `outdate` know the value by, or a function that gives them for a key. */
  tags?: readonly string[] | ((key: string) => readonly string[]);
  /** Rejects the call at once. If it was loading, another caller takes over. */
  signal?: AbortSignal;
}

export interface RangeOptions {
  /** Such as "Europe/Berlin", for local days, weeks and months. */
  zone?: string;
  /** Seconds for which a bucket is kept if it can still change. */
  open?: number;
  /** Seconds for which the others are kept. */
  closed?: number;
  /** Seconds after its end for which a bucket can still change. */
  settle?: number;
  tags?: readonly string[];
  signal?: AbortSignal;
}

/** Unix seconds, a `Date`, a time with its offset, or a date such as "2024-03-01", which means its midnight. */
export type Time = number | Date | string;
/** Times come as Unix seconds if the range starts at a number, and otherwise as `Date`s. */
export type TimeLike<Start> = Start extends number ? number : Date;
export type Result<T> = Loaded<T> | T;
export type Eventually<T> = PromiseLike<T> | T;
/** `version` is fit for an ETag, between quotes. */
export type Versioned<T> = { modified: true; value: T; version: string } | { modified: false; version: string };

/** A loader's result, with tags that only the loader knows. */
export class Loaded<T> {
  constructor(value: T, options?: { tags?: readonly string[] });
  readonly value: T;
  readonly tags: readonly string[];
}

/** Another caller's load of this key has just failed. Nobody loads it again for a second. */
export class LoadFailed extends Error {}

/** larder, or the Redis behind it, did not run a command. */
export class Unavailable extends Error {}

/**
 * Make one for each process. If the cache is down, loaders run without it. Reads reject with what the loader throws,
 * with `LoadFailed`, or with a `TimeoutError`.
 */
export class Cache {
  constructor(client: Client, settings?: Settings);

  /** The cached value, or else what `load` gives, which is then cached. */
  getOrLoad<T>(key: string, load: () => Eventually<Result<T>>, options?: Options): Promise<T>;

  /** `load` is given the keys that are missing. One that it leaves out is not cached, and not in the result. */
  getOrLoadMany<T>(
    keys: Iterable<string>,
    load: (keys: string[]) => Eventually<Map<string, Result<T>> | Record<string, Result<T>>>,
    options?: Options,
  ): Promise<Map<string, T>>;

  /** The [time, record] pairs from `start` up to `end`. `load` is given the bounds of each uncached part. */
  getOrLoadRange<T, Start extends Time>(
    series: string,
    start: Start,
    end: Time,
    width: string | number,
    load: (start: TimeLike<Start>, end: TimeLike<Start>) => Eventually<Result<Iterable<readonly [Time, T]>>>,
    options?: RangeOptions,
  ): Promise<[TimeLike<Start>, T][]>;

  /** As `getOrLoad`, but without the value if `version`, such as an If-None-Match header, is still its own. */
  getIfModified<T>(
    key: string,
    version: string | null | undefined,
    load: () => Eventually<Result<T>>,
    options?: Options,
  ): Promise<Versioned<T>>;

  /** Ends every value with one of the tags. Rejects with `Unavailable` if that cannot be confirmed. */
  invalidate(...tags: string[]): Promise<void>;

  /** As `invalidate`, but a value with a `stale` time is still returned while one caller refreshes it. */
  outdate(...tags: string[]): Promise<void>;

  /** As `invalidate`, by key. */
  delete(...keys: string[]): Promise<void>;

  /** Closes the cache's own connections, and not the client's. Idle ones never keep a process alive. */
  close(): void;
}
