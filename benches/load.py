"""Putting load on a server, and measuring what it costs."""

import csv
import itertools
import random
import select
import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import astuple, dataclass

from servers import Server
from wire import HOST, Command, encode

KEYS = 10_000
CLIENTS = 50


@dataclass(frozen=True)
class Sample:
    per_second: float
    p50_ms: float
    p99_ms: float
    proxy_cpu_us: float = 0
    redis_cpu_us: float = 0


# Runs about this many operations against a port.
Load = Callable[[int, int], tuple[int, Sample]]


def median(samples: Sequence[Sample]) -> Sample:
    return Sample(*map(statistics.median, zip(*map(astuple, samples), strict=True)))


def measure(load: Load, count: int, server: Server, redis: Server) -> Sample:
    before = server.cpu_seconds(), redis.cpu_seconds()
    done, sample = load(server.port, count)
    proxy_cpu, redis_cpu = (
        (process.cpu_seconds() - then) / done * 1e6 for process, then in zip((server, redis), before, strict=True)
    )
    return Sample(sample.per_second, sample.p50_ms, sample.p99_ms, 0 if server is redis else proxy_cpu, redis_cpu)


def redis_benchmark(command: Command, pipeline: int, clients: int = CLIENTS) -> Load:
    """`__rand_int__` in the command stands for one of the keys' numbers. An error reply fails the run."""

    def run(port: int, count: int) -> tuple[int, Sample]:
        options: Command = ["-h", HOST, "-p", port, "-c", clients, "-P", pipeline, "-n", count, "-r", KEYS, "--csv"]
        words = [word.decode() if isinstance(word, bytes) else str(word) for word in [*options, *command]]
        output = subprocess.run(["redis-benchmark", *words], capture_output=True, text=True, check=True).stdout
        row = next(csv.DictReader(output.splitlines()))
        return count, Sample(float(row["rps"]), float(row["p50_latency_ms"]), float(row["p99_latency_ms"]))

    return run


def skewed_mix(read: Callable[[int], Command], write: Callable[[int], Command], size: int, pipeline: int) -> Load:
    """95% reads and 5% writes, of keys drawn by Zipf's law. redis-benchmark can do neither."""
    chance = random.Random(6380)
    weights = list(itertools.accumulate(1 / rank**0.99 for rank in range(1, KEYS + 1)))
    batches = []
    for _ in range(100_000 // pipeline):
        numbers = chance.choices(range(KEYS), cum_weights=weights, k=pipeline)
        writes = [chance.random() < 0.05 for _ in numbers]
        commands = [write(number) if writes else read(number) for number, writes in zip(numbers, writes, strict=True)]
        # Replies are counted by their length, since parsing them in Python would be the bottleneck.
        length = sum(len("+OK\r\n") if each else len(f"${size}\r\n\r\n") + size for each in writes)
        batches.append((b"".join(map(encode, commands)), length))

    def run(port: int, count: int) -> tuple[int, Sample]:
        upcoming = itertools.cycle(batches)
        times: list[float] = []
        with ExitStack() as stack, select.epoll() as poller:
            connections = [stack.enter_context(Server(port, 0, 0).connect()).socket for _ in range(CLIENTS)]
            sockets, owed, sent = {each.fileno(): each for each in connections}, {}, {}

            def send(number: int) -> None:
                request, owed[number] = next(upcoming)
                sent[number] = time.perf_counter()
                sockets[number].send(request)

            began = time.perf_counter()
            for number, each in sockets.items():
                each.settimeout(None)
                poller.register(number, select.EPOLLIN)
                send(number)
            while len(times) * pipeline < count:
                events = poller.poll(10)
                assert events, "the replies were not as long as expected"
                for number, _ in events:
                    owed[number] -= len(sockets[number].recv(1 << 16))
                    if owed[number] == 0:
                        times.append(time.perf_counter() - sent[number])
                        send(number)
            elapsed = time.perf_counter() - began
        done, percentiles = len(times) * pipeline, statistics.quantiles(times, n=100)
        return done, Sample(done / elapsed, percentiles[49] * 1000, percentiles[98] * 1000)

    return run
