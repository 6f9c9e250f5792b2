"""What Redis sends no notice of ends hits all the same: a swapped database, a withdrawn right, pretended tracking."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from near.reads import every_reader, heat, is_near_hit, near_hits, proxy_for
from support.habits import Habit, Hosted
from support.larder import Larder, run_larder
from support.redis_server import Redis
from support.resp import Error, Push, error
from support.waiting import wait_until

SWAPS = {"plain": ["SWAPDB", 0, 1], "script": ["EVAL", "return redis.call('SWAPDB', 1, 0)", 0]}
APP = ["on", ">pw", "resetchannels", "~app:*", "~larder:{????}?:app:*", "~larder:tags", "+@all"]
READS = {
    "GET": ["GET", "app:user:1"],
    "MTGET": ["MTGET", "app:user:1", 1],
    "tagged": ["MEMOGET", "app:user:2"],
    "BUCKETGET": ["BUCKETGET", "app:user:3", 0, 60, "1m"],
}


@every_reader
@pytest.mark.parametrize("swap", SWAPS.values(), ids=SWAPS)
def test_a_swap_made_straight_on_redis_is_seen_by_the_next_read(near, read, swap):
    a = near.connect()
    with near.backend.client() as direct:
        direct.pipeline(["SET", "k", "zero"], ["SELECT", 1], ["SET", "k", "one"])
        for before, after in [("zero", "one"), ("one", "zero")]:
            assert heat(a, lambda: read(a)) == before
            assert direct(*swap) == "OK"
            assert read(a) == after


def test_what_is_read_in_during_a_swap_is_not_served_after_the_swap_back(near):
    a = near.connect()
    with near.backend.client() as direct:
        direct.pipeline(["MSET", "k", "v", "k2", "zero"], ["SELECT", 1], ["SET", "k2", "one"])
        heat(a, lambda: a("GET", "k"))
        direct("SWAPDB", 0, 1)
        assert [a("GET", "k2") for _ in range(3)] == ["one"] * 3
        direct("SWAPDB", 0, 1)
        assert a("GET", "k2") == "zero"


@pytest.mark.parametrize(
    ("mode", "read", "withdrawal"),
    [
        *[("strict", name, ["resetkeys", "~app:public:*", "~larder:*"]) for name in READS],
        ("strict", "GET", ["-get"]),
        ("strict", "MTGET", ["resetkeys", "~app:*"]),
        ("strict", "tagged", ["resetkeys", "~app:*", "~larder:{*"]),
        ("coherent", "GET", ["-get"]),
        ("relaxed", "GET", ["-get"]),
    ],
    ids=str,
)
def test_a_withdrawn_right_ends_hits_within_a_second(start, mode, read, withdrawal):
    redis = start(Redis())
    redis("ACL", "SETUSER", "app", *APP)
    a = proxy_for(start, redis, "--near-cache", mode)
    assert a("AUTH", "app", "pw") == "OK"
    a("MTSET", "app:user:1", "v", 1)
    a("MEMOSET", "app:user:2", "*", "v", "TAG", "t")
    a("BUCKETSET", "app:user:3", 0, 60, "1m", "*", "RECORDS", 1, "p")
    assert not isinstance(heat(a, lambda: a(*READS[read])), Error)
    redis("ACL", "SETUSER", "app", *withdrawal)
    deadline = time.monotonic() + 1.05
    while time.monotonic() < deadline and not isinstance(a(*READS[read]), Error):
        time.sleep(0.02)
    assert a(*READS[read]) == error("NOPERM")


def test_a_user_with_a_right_to_single_keys_gets_hits_until_that_is_withdrawn(start):
    redis = start(Redis())
    redis("ACL", "SETUSER", "app", "on", ">pw", "~flags", "~larder:{????}?:flags*", "+@all")
    redis("SET", "flags", "v")
    a = proxy_for(start, redis)
    a("AUTH", "app", "pw")
    assert heat(a, lambda: a("GET", "flags")) == "v"
    redis("ACL", "SETUSER", "app", "resetkeys", "~larder:*")
    wait_until(lambda: a("GET", "flags") == error("NOPERM"), "the read is refused", timeout=5)


class PretendsToTrack(Habit):
    def request(self, words):
        return b"+OK\r\n" if words[:2] == ["CLIENT", "TRACKING"] else words


def test_a_server_that_only_pretends_to_track_gets_no_near_cache(start):
    redis = start(Redis())
    relay = start(Hosted(redis.port, PretendsToTrack()))
    assert "sends no notice" in run_larder("--probe", "--backend", relay.url).stdout
    larder = start(Larder(backend=relay))
    a = start(larder.client())
    redis("SET", "k", "v")
    wait_until(lambda: a("MTGET", "k", 0) == "v" and "sends no notice" in larder.log, "larder says why")
    assert near_hits(a) == 0
    wait_until(lambda: redis("KEYS", "*") == ["k"], "nothing is left behind")


def test_hits_come_back_after_larders_own_keys_were_evicted(near):
    a = near.connect()
    a("SET", "k", "v")
    heat(a, lambda: a("GET", "k"))
    assert near.direct("DEL", *near.direct("KEYS", "larder:{????}m:*")) > 0
    assert not is_near_hit(a, lambda: a("GET", "k"))
    assert heat(a, lambda: a("GET", "k")) == "v"


class LateNotices(Hosted):
    def _reply(self, owed, value, reply):
        time.sleep(0.01 * isinstance(value, Push))
        return super()._reply(owed, value, reply)


def test_a_write_that_io_threads_acknowledge_before_its_notice_leaves_is_seen(start):
    redis = start(Redis("io-threads 3", flavour="redis8"))
    a, writer = proxy_for(start, start(LateNotices(redis.port))), start(redis.client())
    others = [start(redis.client()) for _ in range(3)]
    keys = [f"k{n}" for n in range(40)]
    writer.pipeline(*[["SET", key, "old"] for key in keys])
    heat(a, lambda: a("MGET", *keys))
    stop = threading.Event()

    def lengthen_the_servers_turns(client):
        while not stop.is_set():
            client("EVAL", "for _ = 1, 500000 do end", 0)

    with ThreadPoolExecutor() as pool:
        pool.map(lengthen_the_servers_turns, others)
        try:
            assert [(writer("SET", key, "new"), a("MGET", key)) for key in keys] == [("OK", ["new"])] * len(keys)
        finally:
            stop.set()


@pytest.mark.parametrize("threads", [1, 2])
def test_only_io_threads_cost_a_hit_a_second_round_trip(start, flavour, threads):
    redis = start(Redis(f"io-threads {threads}", flavour=flavour))
    a = proxy_for(start, redis)
    heat(a, lambda: a("GET", "k"))
    redis("CONFIG", "RESETSTAT")
    assert is_near_hit(a, lambda: a("GET", "k"))
    assert ("ping" in redis.command_counts()) == (threads > 1 and flavour != "system")
