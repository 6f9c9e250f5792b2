"""Throughput, latency and CPU of each path, in interleaved rounds."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass

from load import KEYS, Load, Sample, measure, median, redis_benchmark, skewed_mix
from servers import Server, Servers
from wire import Command

SECONDS_PER_RUN = 0.6
MTIME = 1_700_000_000
WEEK = 7 * 86400
SMALL, LARGE = 256, 64 * 1024
LATENCY_SIZES = {"256 B": SMALL, "4 KiB": 4096, "64 KiB": LARGE, "1 MiB": 1 << 20}

MINIMAL_SCRIPT = """
local mtime = redis.call('HGET', KEYS[2], KEYS[1])
if mtime and tonumber(mtime) <= tonumber(ARGV[1]) then return false end
return redis.call('GET', KEYS[1])
"""

PIPELINED = "256 B, pipeline 16"
UNPIPELINED = "256 B, no pipelining"
LARGE_PIPELINED = "64 KiB, pipeline 16"
LARGE_UNPIPELINED = "64 KiB, no pipelining"
MIX = "256 B, pipeline 16, skewed, 5% writes"
BUCKETS = "52 buckets of 20 records, pipeline 16"
ONE_CLIENT = "One client, "

Results = dict[tuple[str, str], Sample]


@dataclass
class Case:
    work: str
    path: str
    server: Server
    load: Load
    # Copies live for about ten seconds, so a near cache has gone cold since the last round.
    warm_up: Load | None = None


def key(prefix: str, number: int) -> str:
    return f"{prefix}:{number:012}"


def fill(redis: Server, larder: Server) -> tuple[bytes, list[bytes]]:
    """Gives the minimal script's digest, and the names of the series' buckets."""
    with larder.connect() as proxy, redis.connect() as direct:
        for prefix, size in (("small", SMALL), ("large", LARGE), ("mix", SMALL)):
            proxy.run_all(["MTSET", key(prefix, number), b"x" * size, MTIME] for number in range(KEYS))
        proxy.run_all(["MEMOSET", key("tagged", n), "*", b"x" * SMALL, "TAG", f"user:{n}"] for n in range(KEYS))
        proxy.run_all(["MTSET", f"one:{size}", b"x" * size, MTIME] for size in LATENCY_SIZES.values())
        direct.run_all(["HSET", "mtimes", key(prefix, n), MTIME] for n in range(KEYS) for prefix in ("small", "large"))
        records: Command = [word for n in range(52 * 20) for word in (n * WEEK // 20, "p" * 64)]
        proxy("BUCKETSET", "series", 0, 52 * WEEK, "1w", "*", "RECORDS", *records)
        return direct("SCRIPT", "LOAD", MINIMAL_SCRIPT), direct("KEYS", "larder:*b:series:*")


def cases(servers: Servers, redis: Server) -> Iterator[Case]:
    twemproxy, envoy = servers.twemproxy(redis), servers.envoy(redis)
    modes = {mode: servers.larder(redis, "--near-cache", mode) for mode in ("off", "strict", "relaxed")}
    strict, prefixed = modes["strict"], servers.larder(redis, "--cache-prefix", "small:")
    digest, buckets = fill(redis, strict)
    getters = {"Redis": redis, "twemproxy": twemproxy, "Envoy": envoy, "larder": strict}

    for work, prefix, pipeline in (
        (PIPELINED, "small", 16),
        (UNPIPELINED, "small", 1),
        (LARGE_PIPELINED, "large", 16),
        (LARGE_UNPIPELINED, "large", 1),
    ):
        name = f"{prefix}:__rand_int__"
        get: Command = ["GET", name]
        mtget: Command = ["MTGET", name, 0]
        paths = [(f"GET, {through}", server, get) for through, server in getters.items()]
        paths.append(("Minimal script, Redis", redis, ["EVALSHA", digest, 2, name, "mtimes", 0]))
        paths.append(("MTGET, off", modes["off"], mtget))
        hot: list[tuple[str, Server, Command]] = []
        if prefix == "large":
            # These values are ten times the near cache's size.
            paths.append(("MTGET, strict, mostly misses", strict, mtget))
            hot.append(("Unchanged MTGET, strict", servers.larder(redis), ["MTGET", name, MTIME]))
        else:
            hot += [(f"MTGET, {mode}", modes[mode], mtget) for mode in ("strict", "relaxed")]
        if work == PIPELINED:
            hot.append(("MEMOGET, strict", strict, ["MEMOGET", name]))
            hot.append(("Tagged MEMOGET, strict", strict, ["MEMOGET", "tagged:__rand_int__"]))
            hot.append(("GET, under --cache-prefix", prefixed, get))
            paths.append(("SET, Redis", redis, ["SET", "written:__rand_int__", "x" * SMALL]))
            paths.append(("MTSET, strict", strict, ["MTSET", "written:__rand_int__", "x" * SMALL, "*"]))
        yield from (Case(work, path, server, redis_benchmark(command, pipeline)) for path, server, command in paths)
        for path, server, command in hot:
            yield Case(work, path, server, redis_benchmark(command, pipeline), redis_benchmark(command, 16))

    new = b"y" * SMALL
    plain = skewed_mix(lambda n: ["GET", key("mix", n)], lambda n: ["SET", key("mix", n), new], SMALL, 16)
    timed = skewed_mix(lambda n: ["MTGET", key("mix", n), 0], lambda n: ["MTSET", key("mix", n), new, "*"], SMALL, 16)
    yield from (Case(MIX, f"GET and SET, {through}", server, plain) for through, server in getters.items())
    yield from (Case(MIX, f"MTGET and MTSET, {mode}", server, timed, timed) for mode, server in modes.items())

    yield Case(BUCKETS, "MGET, Redis", redis, redis_benchmark(["MGET", *buckets], 16))
    yield Case(BUCKETS, "BUCKETGET, strict", strict, redis_benchmark(["BUCKETGET", "series", 0, 52 * WEEK, "1w"], 16))

    for label, size in LATENCY_SIZES.items():
        name = f"one:{size}"
        paths = [
            ("GET, Redis", redis, ["GET", name]),
            ("GET, larder", strict, ["GET", name]),
            ("Modified MTGET, strict", strict, ["MTGET", name, 0]),
            ("Unchanged MTGET, strict", strict, ["MTGET", name, MTIME]),
        ]
        yield from (Case(ONE_CLIENT + label, path, to, redis_benchmark(command, 1, 1)) for path, to, command in paths)


def run(servers: Servers, rounds: int, only: str) -> Results:
    redis = servers.redis()
    chosen = [case for case in cases(servers, redis) if only in f"{case.work}: {case.path}"]
    rates = [case.load(case.server.port, 800)[1].per_second for case in chosen]
    samples: list[list[Sample]] = [[] for _ in chosen]
    # Round 0 only finds how long a run must be.
    for number in range(rounds + 1):
        print(f"round {number} of {rounds}", file=sys.stderr)
        for index, case in enumerate(chosen):
            if case.warm_up:
                case.warm_up(case.server.port, (2 if case.work == MIX else 10) * KEYS)
            seconds = SECONDS_PER_RUN / (3 if case.work.startswith(ONE_CLIENT) else 1)
            samples[index].append(measure(case.load, max(800, int(rates[index] * seconds)), case.server, redis))
            rates[index] = samples[index][-1].per_second
    return {(case.work, case.path): median(taken[1:]) for case, taken in zip(chosen, samples, strict=True)}
