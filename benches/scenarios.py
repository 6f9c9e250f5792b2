"""Measurements with a set-up of their own: memory, waiters, start-up, and what INVALIDATE, rules and metrics cost."""

import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from itertools import permutations

from load import KEYS, measure, redis_benchmark
from servers import Server, Servers
from wire import Connection

CROWD = 10_000
Figures = dict[str, float]


def wait_for_waiters(proxies: list[Server], count: int) -> None:
    deadline = time.monotonic() + 60
    with ExitStack() as stack:
        connections = [stack.enter_context(proxy.connect()) for proxy in proxies]
        while sum(int(connection.info("larder")["waiters"]) for connection in connections) != count:
            assert time.monotonic() < deadline, f"{count} callers never waited"
            time.sleep(0.01)


def footprint(servers: Servers) -> Figures:
    redis = servers.redis()
    started = [servers.larder(backend, "--max-clients", "20000") for backend in (None, redis) * 3]
    figures = {
        "binary": servers.larder_binary.stat().st_size / 2**20,
        "start": max(statistics.median(each.seconds_to_start for each in started[kind::2]) for kind in (0, 1)) * 1000,
        "idle": max(each.resident_mib() for each in started),
    }
    with ExitStack() as stack:
        for _ in range(CROWD):
            stack.enter_context(started[1].connect())("GET", "nothing")
        return figures | {"idle clients": started[1].resident_mib()}


def scan(servers: Servers) -> Figures:
    """Growth while ten times the near cache's size is read, as a multiple of that size."""
    redis, size_mib, growth = servers.redis(), 16, []
    for value_size in (256, 16 * 1024):
        larder = servers.larder(redis, "--near-cache-size", f"{size_mib}mb")
        keys = range(10 * size_mib * 2**20 // value_size)
        with redis.connect() as direct, larder.connect() as proxy:
            direct("FLUSHALL")
            direct.run_all(["SET", f"key:{number}", b"x" * value_size] for number in keys)
            before = larder.resident_mib()
            proxy.run_all(["MTGET", f"key:{number}", 0] for number in keys)
        growth.append((larder.resident_mib() - before) / size_mib)
    return {"scan": max(growth)}


def crowd(servers: Servers) -> Figures:
    redis, watched = servers.redis(), 3
    proxies = [servers.larder(redis), servers.larder(redis)]
    with ExitStack() as stack:
        holder, direct = stack.enter_context(proxies[0].connect()), stack.enter_context(redis.connect())
        token = holder("MEMOGET", "key", "LEASE", "5m")[2]
        waiters = [stack.enter_context(proxies[number % 2].connect()) for number in range(CROWD)]
        for waiter in waiters:
            waiter.send(["MEMOGET", "key", "WAIT", "5m"])
        wait_for_waiters(proxies, CROWD)
        before = int(direct.info("stats")["total_commands_processed"])
        time.sleep(watched)
        commands = int(direct.info("stats")["total_commands_processed"]) - before
        holder("MEMOSET", "key", token, "value")
        loads = 1 + sum(waiter.read() != [b"hit", b"value", None] for waiter in waiters)
    return {"crowd loads": loads, "crowd commands": commands / watched}


def _time_to_wake(sender: Connection, receiver: Connection, *command: str | bytes) -> float:
    # Lets every process fall asleep, as it would be after a real load.
    time.sleep(0.003)
    began = time.perf_counter()
    sender.send(command)
    receiver.read()
    elapsed = time.perf_counter() - began
    sender.read()
    return elapsed


def wake_up(servers: Servers) -> Figures:
    """From sending MEMOSET until a waiter on another proxy has the value, beside PUBLISH until its message."""
    redis = servers.redis()
    first, second = servers.larder(redis), servers.larder(redis)
    bare, woken = [], []
    with ExitStack() as stack:
        publisher, subscriber, holder, waiter = (
            stack.enter_context(s.connect()) for s in (redis, redis, first, second)
        )
        subscriber("SUBSCRIBE", "channel")
        for number in range(300):
            bare.append(_time_to_wake(publisher, subscriber, "PUBLISH", "channel", "value"))
            token = holder("MEMOGET", f"key:{number}")[2]
            waiter.send(["MEMOGET", f"key:{number}"])
            woken.append(_time_to_wake(holder, waiter, "MEMOSET", f"key:{number}", token, "value"))
    return {"wake-up": statistics.median(woken) / statistics.median(bare)}


def invalidation(servers: Servers) -> Figures:
    """Redis's CPU for INVALIDATE with 100,000 entries under the tag, over that with 10."""
    redis = servers.redis()
    larder, sizes = servers.larder(redis), (10, 100_000)
    with larder.connect() as proxy:
        proxy.run_all(["MEMOSET", f"{size}:{n}", "*", "v", "TAG", size] for size in sizes for n in range(size))
    loads = [redis_benchmark(["INVALIDATE", size], 1) for size in sizes]
    rounds = [[measure(load, 10_000, larder, redis).redis_cpu_us for load in loads] for _ in range(5)]
    return {"invalidation": statistics.median(many / few for few, many in rounds)}


def overheads(servers: Servers) -> Figures:
    """Hot reads with and without rules and metrics. Such small differences need many short, paired runs."""
    redis = servers.redis()
    # The keys match only the last rule.
    prefixes = [*(f"service{number}" for number in range(99)), "key"]
    rules = "".join(f'[[keys]]\nmatch = "{prefix}:{{id}}"\nttl = "1h"\ntags = ["t:{{id}}"]\n' for prefix in prefixes)
    with Servers(servers.larder_binary) as setup, setup.larder(redis).connect() as proxy:
        proxy.run_all(["MTSET", f"key:{number:012}", b"x" * 256, 1] for number in range(KEYS))
    load, rounds = redis_benchmark(["MTGET", "key:__rand_int__", 0], 16), []
    # Two processes of one kind can differ by more than is being measured, and so can two places in the order.
    for _ in range(15):
        with Servers(servers.larder_binary) as fresh:
            bare = fresh.larder(redis, "--metrics", "no", "--hot-keys", "0")
            ports = [bare.port, fresh.larder(redis).port, fresh.larder(redis, config=rules).port]
            for port in ports:
                load(port, 10 * KEYS)
            for order in permutations(ports):
                speeds = {port: load(port, 6 * KEYS)[1].per_second for port in order}
                rounds.append([speeds[port] for port in ports])
    return {
        "metrics": statistics.median(usual / bare for bare, usual, _ in rounds),
        "rules": statistics.median(ruled / usual for _, usual, ruled in rounds),
    }


ALL: list[Callable[[Servers], Figures]] = [footprint, scan, crowd, wake_up, invalidation, overheads]
