"""What the near cache spares Redis, in each mode, and within what bounds."""

import pytest

from near.reads import every_reader, fills, heat, is_near_hit, lookups, near_hits
from support.larder import Larder
from support.redis_server import Redis
from support.relay import Relay
from support.waiting import wait_until


@every_reader
def test_a_hot_read_costs_redis_one_small_command(near, read):
    a = near.connect()
    a("SET", "k", "v")
    heat(a, lambda: read(a))
    near.direct("CONFIG", "RESETSTAT")
    assert [read(a) for _ in range(100)] == ["v"] * 100
    assert 100 <= sum(near.backend.command_counts().values()) < 150
    assert lookups(near.backend) < 50


def test_one_round_trip_serves_a_whole_pipeline(near):
    a = near.connect()
    a("SET", "k", "v")
    heat(a, lambda: a("MTGET", "k", 0))
    near.direct("CONFIG", "RESETSTAT")
    assert a.pipeline(*[["MTGET", "k", 0], ["MEMOGET", "k"]] * 8) == ["v", ["hit", "v", None]] * 8
    assert near.backend.command_counts()["setrange"] == 1


@pytest.mark.parametrize("options", [[], ["TAG", "t"]], ids=["string", "entry"])
def test_a_key_that_was_just_found_is_copied_without_a_look_at_its_type(near, options):
    a = near.connect()
    a("MEMOSET", "k-found", "*", "v", *options)
    assert a("MEMOGET", "k-found") == ["hit", "v", None]
    near.direct("CONFIG", "RESETSTAT")
    assert heat(a, lambda: a("MEMOGET", "k-found")) == ["hit", "v", None]
    assert "type" not in near.backend.command_counts()


def test_keys_outside_the_prefix_are_forwarded(near):
    a = near.connect()
    a("MSET", "k", "v", "other", "w")
    heat(a, lambda: a("GET", "k"))
    for command in [["GET", "other"], ["MGET", "k", "other"]] * 2:
        assert not is_near_hit(a, lambda command=command: a(*command))


def test_concurrent_misses_make_one_fill(start):
    redis = start(Redis())
    relay = start(Relay(redis.port))
    larder = start(Larder("--threads", 1, backend=relay))
    clients = [start(larder.client()) for _ in range(20)]
    heat(clients[0], lambda: clients[0]("MTGET", "connected", 0))
    redis("SET", "k", "v")
    before = fills(clients[0])
    commands = int(larder.info()["commands"])
    relay.hold()
    for client in clients:
        client.send("MTGET", "k", 0)
    wait_until(lambda: int(larder.info()["commands"]) > commands + len(clients), "all the reads have arrived")
    relay.release()
    assert [client.read() for client in clients] == ["v"] * 20
    heat(clients[0], lambda: clients[0]("MTGET", "k", 0))
    assert fills(clients[0]) == before + 1


def test_a_scan_stays_within_the_size_and_leaves_hot_keys_hot(start):
    larder = start(Larder("--threads", 1, "--near-cache-size", "256kb", backend=start(Redis())))
    a, hot, cold = start(larder.client()), range(20), range(20, 1500)
    a.pipeline(*[["SET", key, "x" * 1000] for key in [*hot, *cold]])
    heat(a, lambda: a.pipeline(*[["MTGET", key, 0] for key in hot]), hits=len(hot))
    a.pipeline(*[["MTGET", key, 0] for key in cold for _ in range(2)])
    wait_until(lambda: fills(a) > len(cold) // 2, "the scan has been read into the cache")
    assert 128 * 1024 < int(larder.info()["near_cache_bytes"]) <= 256 * 1024
    before = near_hits(a)
    a.pipeline(*[["MTGET", key, 0] for key in hot])
    assert near_hits(a) - before == len(hot)


def test_unchanged_reads_of_large_values_are_hits_without_room_for_the_values(start):
    larder = start(Larder("--threads", 1, "--near-cache-size", "1mb", backend=start(Redis())))
    a, value, keys = start(larder.client()), "x" * 65536, range(64)
    a.pipeline(*[["MTSET", key, value, 5] for key in keys])
    assert heat(a, lambda: a.pipeline(*[["MTGET", key, 5] for key in keys]), hits=len(keys)) == [None] * len(keys)
    before = near_hits(a)
    assert a.pipeline(*[["MTGET", key, 5] for key in keys]) == [None] * len(keys)
    assert near_hits(a) - before == len(keys)
    assert [a("MTGET", 0, 4), a("MEMOGET", 1)] == [value, ["hit", value, None]]


def test_relaxed_hits_need_no_round_trip_until_the_heartbeat_is_a_second_late(start):
    redis = start(Redis())
    relay = start(Relay(redis.port))
    a = start(start(Larder("--threads", 1, "--near-cache", "relaxed", backend=relay)).client())
    redis("SET", "k", "old")
    heat(a, lambda: a("MTGET", "k", 0))
    redis("CONFIG", "RESETSTAT")
    assert [a("MTGET", "k", 0) for _ in range(200)] == ["old"] * 200
    assert redis.command_counts().get("setrange", 0) < 100

    relay.hold()
    redis("SET", "k", "new")

    def stops_serving():
        a.send("MTGET", "k", 0)
        return a.is_silent(1.2) or a.read() != "old"

    wait_until(stops_serving, "the copy is no longer served", timeout=5)
    relay.release()
    assert a.read() == "new"


def test_a_relaxed_client_sees_its_own_writes(start):
    a = start(start(Larder("--near-cache", "relaxed", backend=start(Redis()))).client())
    for number in range(30):
        a("MEMOSET", "k", "*", number, "TAG", "t")
        assert [a("MTGET", "k", 0), heat(a, lambda: a("MTGET", "k", 0))] == [str(number)] * 2
        a(*(["INVALIDATE", "t"] if number % 2 else ["DEL", "k"]))
        assert a("MTGET", "k", 0) is None


def test_off_keeps_nothing_and_asks_for_no_tracking(start):
    redis = start(Redis())
    a = start(start(Larder("--near-cache", "off", "--cache-prefix", "k", backend=redis)).client())
    a("SET", "k", "v")
    assert a.pipeline(*[["MTGET", "k", 0], ["GET", "k"]] * 3) == ["v"] * 6
    assert [near_hits(a), redis.info("clients")["tracking_clients"]] == [0, "0"]


@every_reader
def test_without_tracking_reads_still_work_and_the_log_says_so_once(start, read):
    redis = start(Redis("user default on nopass ~* &* +@all -client|tracking"))
    larder = start(Larder("--threads", 2, "--cache-prefix", "k", backend=redis))
    for number in range(4):
        redis("SET", "k", number)
        client = start(larder.client())
        assert [read(client) for _ in range(100)] == [str(number)] * 100
        larder.wait_for_log("without the near cache")
    assert larder.log.count("without the near cache") == 1


def test_one_changed_key_of_an_mget_costs_that_key(start):
    redis = start(Redis())
    a = start(start(Larder("--threads", 1, "--cache-prefix", "k", backend=redis)).client())
    keys = [f"k{n}" for n in range(100)]
    a("MSET", *[word for key in keys for word in (key, "v")])
    heat(a, lambda: a("MGET", *keys))

    def costs_few_lookups():
        a("SET", "k7", "changed")
        before = lookups(redis)
        assert a("MGET", *keys, "k-absent") == [*["v"] * 7, "changed", *["v"] * 92, None]
        return lookups(redis) - before < 10

    wait_until(costs_few_lookups, "only the changed and the absent key are read")


def test_all_threads_share_one_copy(start):
    redis = start(Redis())
    larder = start(Larder("--threads", 4, backend=redis))
    first, *others = [start(larder.client()) for _ in range(8)]
    first("MEMOSET", "k", "*", "v", "TAG", "t")
    heat(first, lambda: first("MEMOGET", "k"))
    assert all(is_near_hit(other, lambda other=other: other("MEMOGET", "k")) for other in others)
    assert [fills(first), redis.info("clients")["tracking_clients"]] == [1, "1"]


def test_a_final_star_in_a_prefix_is_ignored(start):
    a = start(start(Larder("--cache-prefix", "*", backend=start(Redis()))).client())
    a("SET", "any", "v")
    assert heat(a, lambda: a("GET", "any")) == "v"


def test_a_client_whose_pipelines_stop_writing_gets_its_hits_back(near):
    a = near.connect()
    a("SET", "k", "v")
    for number in range(100):
        assert a.pipeline(["GET", "k"], ["SET", "k-other", number], ["GET", "k-other"]) == ["v", "OK", str(number)]
    assert heat(a, lambda: a.pipeline(*[["GET", "k"]] * 4), hits=4) == ["v"] * 4
