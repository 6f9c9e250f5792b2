"""A generated pipeline gets the replies that its commands get one at a time, while scripts are lost and slots move."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from support.cluster import Cluster
from support.larder import Larder
from support.redis_server import Redis
from support.resp import Error

ROUNDS = 40


def generate(chance, prefix):
    key, other = (prefix + name for name in chance.sample(["{a}1", "{a}2", "{b}1", "{c}1"], 2))
    tag = ["TAG", prefix + chance.choice("tu")]
    value = f"v{chance.randrange(1000)}"
    start = chance.randrange(3) * 10
    reads = [
        ["MTGET", key, 0],
        ["MTGET", key, 5, "WITHMTIME"],
        ["MEMOGET", key, "WAIT", 0, "LEASE", "1m"],
        ["GET", key],
        ["MGET", key, other],
        ["STRLEN", key],
        ["BUCKETGET", key, start, start + 20, "10s", "WAIT", 0, "LEASE", "1m"],
    ]
    writes = [
        ["MTSET", key, value, chance.randrange(10)],
        ["MTSET", key, value, chance.randrange(10), *tag],
        ["MEMOSET", key, "*", value],
        ["MEMOSET", key, "*", value, *tag],
        ["MEMOSET", key, "*", value, "EX", 99, "STALE", "1m"],
        ["INVALIDATE", tag[1]],
        ["SET", key, value],
        ["APPEND", key, "+"],
        ["DEL", key, other],
        ["SET", key],
        ["MTGET", key, "?"],
        ["BUCKETSET", key, start, start + 30, "10s", "*", *tag, "RECORDS", start, value],
        ["PING"],
        ["HSET", key, "f", 1],
    ]
    return chance.choice(reads), chance.choice(writes)


def pipeline_of(seed, prefix, lengths=(2, 5, 20, 200), write_shares=(0, 0, 0.1, 0.5)):
    chance = random.Random(seed)
    share = chance.choice(write_shares)
    return [generate(chance, prefix)[chance.random() < share] for _ in range(chance.choice(lengths))]


def comparable(command, reply):
    """Without what is random or depends on the time."""
    if isinstance(reply, Error):
        return reply.message.split()[0]
    match command[0]:
        case "INVALIDATE":
            return "a stamp"
        case "MEMOGET":
            return [*reply[:2], bool(reply[2])]
        case "BUCKETGET":
            return [*reply[:2], [[*gap[:2], bool(gap[2])] for gap in reply[2]]]
    return reply


@contextmanager
def meanwhile(disturb):
    stop = threading.Event()

    def repeat():
        while not stop.wait(0.002):
            disturb()

    with ThreadPoolExecutor(1) as pool:
        disturbing = pool.submit(repeat)
        try:
            yield
        finally:
            stop.set()
        disturbing.result()


def compare(start, backend, disturb, user=()):
    larder = start(Larder("--threads", 2, "--cache-prefix", "piped:", backend=backend))
    piped, single = start(larder.client()), start(larder.client())
    if user:
        assert piped("AUTH", *user) == "OK"
    with meanwhile(disturb):
        for seed in range(ROUNDS):
            commands = pipeline_of(seed, "piped:")
            half = len(commands) // 2
            # In two writes, so that the second half may arrive while the first is in flight.
            piped.send_all(*commands[:half])
            piped.send_all(*commands[half:])
            got = [comparable(command, piped.read()) for command in commands]
            assert got == [comparable(command, single(*command)) for command in pipeline_of(seed, "single:")], seed


@pytest.mark.parametrize("rights", ["+@all", "+@all -multi", "+@all -exec"])
def test_on_one_server_that_keeps_losing_its_scripts(start, rights):
    redis = start(Redis(f"user app on >pw ~* &* {rights}"))
    direct = start(redis.client())
    compare(start, redis, lambda: direct("SCRIPT", "FLUSH"), user=["app", "pw"])


def test_for_clients_whose_pipelines_arrive_together(start):
    redis = start(Redis())
    larder = start(Larder("--threads", 1, "--cache-prefix", "piped", backend=redis))
    single, *clients = (start(larder.client()) for _ in range(7))
    # A pipeline shares its call only if none of Redis's own commands comes before or within that.
    short = {"lengths": [1, 2, 4], "write_shares": [0.5]}
    for turn in range(2 * ROUNDS):
        seeds = range(turn * len(clients), (turn + 1) * len(clients))
        pipelines = [pipeline_of(seed, f"piped{n}:", **short) for n, seed in enumerate(seeds)]
        if turn % 4 == 0:
            redis("SCRIPT", "FLUSH")
        larder.pause()
        for client, commands in zip(clients, pipelines, strict=True):
            client.send_all(*commands)
        larder.resume()
        for n, (seed, client, commands) in enumerate(zip(seeds, clients, pipelines, strict=True)):
            got = [comparable(command, client.read()) for command in commands]
            alone = pipeline_of(seed, f"single{n}:", **short)
            assert got == [comparable(command, single(*command)) for command in alone], seed


def test_for_values_that_are_read_and_stored_in_one_call(start):
    larder = start(Larder("--threads", 1, backend=start(Redis())))
    piped, single = start(larder.client()), start(larder.client())

    def pipeline(seed, prefix):
        chance = random.Random(seed)
        drawn = (generate(chance, f"{prefix}{seed // 4}:")[chance.random() < 0.3] for _ in range(100))
        return [command for command in drawn if command[0] in {"MTGET", "MTSET", "MEMOSET", "INVALIDATE"}]

    for seed in range(ROUNDS):
        commands = pipeline(seed, "piped")
        got = [comparable(*pair) for pair in zip(commands, piped.pipeline(*commands), strict=True)]
        assert got == [comparable(command, single(*command)) for command in pipeline(seed, "single")], seed


def test_on_a_cluster_whose_slots_keep_moving(start):
    cluster = start(Cluster(node_timeout_ms=600_000, flavour="valkey"))
    chance = random.Random(1)

    def disturb():
        cluster.begin_migration(cluster.slot(chance.choice("abc"))).finish()
        cluster.wait_until_settled()
        chance.choice(cluster.nodes)("SCRIPT", "FLUSH")

    compare(start, cluster, disturb)


def cache_aside(seed, prefix):
    """Long runs of MEMOGET, on keys of every kind, with a write now and then."""
    chance = random.Random(seed)

    def command():
        key, tag = f"{prefix}{seed}:{chance.randrange(10)}", f"{prefix}{seed}:{chance.randrange(3)}"
        store = ["MEMOSET", key, "*", chance.randrange(1000)]
        writes = [
            store,
            [*store, "TAG", tag],
            [*store, "TAG", key, "TAG", tag],
            [*store, "EX", 99, "STALE", "1m"],
            ["INVALIDATE", tag],
            ["HSET", key, "f", 1],
        ]
        look = ["MEMOGET", key, "WAIT", 0, "LEASE", chance.choice(["1m", "1m", "2m"])]
        return chance.choice(writes[: 5 + seed % 2]), look

    return [command()[position > 12 and chance.random() > 0.06] for position in range(120)]


def test_for_long_runs_of_looks(start):
    larder = start(Larder(backend=start(Redis())))
    piped, single = start(larder.client()), start(larder.client())
    for seed in range(ROUNDS):
        commands = cache_aside(seed, "piped")
        got = [comparable(*pair) for pair in zip(commands, piped.pipeline(*commands), strict=True)]
        assert got == [comparable(command, single(*command)) for command in cache_aside(seed, "single")], seed
