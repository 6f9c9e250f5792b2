"""In strict mode, a read that starts after a write finished sees it."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from near.reads import READERS, every_reader, heat, is_near_hit, lookups, near_hits
from support.habits import Habit, Hosted
from support.larder import Larder
from support.redis_server import Redis
from support.relay import Relay
from support.resp import error
from support.waiting import wait_until

CHANGES = {
    "SET": ([["SET", "k", "new"]], "new"),
    "APPEND": ([["APPEND", "k", "er"]], "older"),
    "DEL": ([["DEL", "k"]], None),
    "RENAME from": ([["RENAME", "k", "other"]], None),
    "RENAME onto": ([["SET", "other", "new"], ["RENAME", "other", "k"]], "new"),
    "MOVE": ([["MOVE", "k", 1]], None),
    "PEXPIREAT": ([["PEXPIREAT", "k", 1]], None),
    "FLUSHALL": ([["FLUSHALL"]], None),
    "FLUSHDB ASYNC": ([["FLUSHDB", "ASYNC"]], None),
    "EVAL": ([["EVAL", "redis.call('SET', 'k', 'new')", 0]], "new"),
    "MULTI": ([["MULTI"], ["SET", "k", "new"], ["EXEC"]], "new"),
}


@every_reader
@pytest.mark.parametrize("writer", ["direct", "other proxy", "same proxy"])
def test_every_kind_of_change_is_seen_by_the_next_read(near, read, writer):
    a = near.connect(0)
    b = near.enter_context(near.backend.client()) if writer == "direct" else near.connect(writer == "other proxy")
    for name, (commands, expected) in CHANGES.items():
        assert b.pipeline(["FLUSHALL"], ["SET", "k", "old"]) == ["OK", "OK"]
        assert heat(a, lambda: read(a)) == "old", name
        b.pipeline(*commands)
        assert read(a) == expected, name


@pytest.mark.parametrize("name", ["MTGET", "GET", "MGET"])
def test_a_remembered_absence_ends_with_the_first_write(near, name):
    a = near.connect()
    assert heat(a, lambda: READERS[name](a)) is None
    near.direct("SET", "k", "new")
    assert READERS[name](a) == "new"


def test_a_new_mtime_for_the_same_value_is_seen(near):
    a, b = near.connect(0), near.connect(1)
    b("MTSET", "k", "v", 1)
    assert heat(a, lambda: a("MTGET", "k", 1, "WITHMTIME")) == ["unchanged", None, "1"]
    b("MTSET", "k", "v", 2)
    assert a("MTGET", "k", 1, "WITHMTIME") == ["modified", "v", "2"]
    assert heat(a, lambda: a("MTGET", "k", 2, "WITHMTIME")) == ["unchanged", None, "2"]
    b("MEMOSET", "k", "*", "v")
    assert a("MTGET", "k", 2, "WITHMTIME") == ["modified", "v", None]


@every_reader
def test_a_copy_ends_with_its_key_though_nothing_expires_the_key(near, read):
    a = near.connect()
    near.direct("SET", "k", "old")
    heat(a, lambda: read(a))
    near.direct("PEXPIRE", "k", 1000)
    ends = time.time() + 1.002
    heat(a, lambda: read(a))
    # Only the clock is asked, since a look at the key would expire it and send a notice.
    wait_until(lambda: time.time() > ends, "the key has expired")
    assert read(a) is None


def test_a_value_that_turns_stale_is_no_longer_a_hit(near):
    a = near.connect()
    a("MEMOSET", "k", "*", "v", "PX", 1000, "STALE", "1m")
    heat(a, lambda: a("MTGET", "k", 0))
    wait_until(lambda: a("MEMOGET", "k")[0] == "stale", "the value is stale", timeout=5)
    assert a("MTGET", "k", 0) is None


@every_reader
def test_an_evicted_key_is_gone(near, read):
    a = near.connect()
    near.direct("SET", "k", "old")
    heat(a, lambda: read(a))
    try:
        near.direct("CONFIG", "SET", "maxmemory-policy", "allkeys-random")
        near.direct("CONFIG", "SET", "maxmemory", 1)
        wait_until(lambda: near.direct("DBSIZE") == 0, "all is evicted")
    finally:
        near.direct("CONFIG", "SET", "maxmemory", 0)
    assert read(a) is None


@every_reader
def test_a_write_while_the_tracking_connection_is_dead_is_seen(near, read):
    a = near.connect()
    near.direct("SET", "k", "old")
    heat(a, lambda: read(a))
    clients = [
        dict(field.split("=", 1) for field in line.split()) for line in near.direct("CLIENT", "LIST").splitlines()
    ]
    kills = [["CLIENT", "KILL", "ID", client["id"]] for client in clients if "t" in client["flags"]]
    assert kills
    with near.backend.client() as direct:
        direct.pipeline(*kills, ["SET", "k", "new"])
    assert read(a) == "new"
    assert heat(a, lambda: read(a)) == "new"


def test_invalidating_one_tag_leaves_the_other_entries_hot(near):
    a, b = near.connect(0), near.connect(1)
    for key in "xy":
        b("MEMOSET", key, "*", "v", "TAG", key, "TAG", "all")
        b("BUCKETSET", key, 0, 60, "1m", "*", "TAG", key, "RECORDS", 1, "p")
        heat(a, lambda key=key: a("MEMOGET", key))
        heat(a, lambda key=key: a("BUCKETGET", key, 0, 60, "1m"))
    b("INVALIDATE", "x")
    assert is_near_hit(a, lambda: a("MEMOGET", "y"))
    assert is_near_hit(a, lambda: a("BUCKETGET", "y", 0, 60, "1m"))
    assert [a("MEMOGET", "x")[0], a("BUCKETGET", "x", 0, 60, "1m")[0]] == ["miss", "miss"]
    b("INVALIDATE", "all")
    assert a("MTGET", "y", 0) is None


def test_losing_the_ledger_drops_tagged_copies(near):
    a = near.connect()
    a("MEMOSET", "x", "*", "v", "TAG", "t")
    heat(a, lambda: a("MTGET", "x", 0))
    near.direct("DEL", "larder:tags")
    assert a("MTGET", "x", 0) is None


@pytest.mark.parametrize("ledger", [["DEL", "larder:tags"], ["ZREM", "larder:tags", "epoch"]], ids=["lost", "damaged"])
def test_a_copy_that_cannot_be_checked_is_not_tried_again(near, ledger):
    a = near.connect()
    a("MEMOSET", "x", "*", "v", "TAG", "t")
    heat(a, lambda: a("MTGET", "x", 0))
    near.direct(*ledger)
    before = lookups(near.backend)
    assert a("MTGET", "x", 0) is None
    assert lookups(near.backend) - before < 30


def test_changed_and_dropped_buckets_are_seen(near):
    a, b = near.connect(0), near.connect(1)
    b("BUCKETSET", "s", 0, 120, "1m", "*", "RECORDS", 1, "p", 61, "q")
    assert heat(a, lambda: a("BUCKETGET", "s", 0, 120, "1m")) == ["hit", [["1", "p"], ["61", "q"]], []]
    b("BUCKETSET", "s", 60, 120, "1m", "*", "RECORDS", 62, "r")
    assert heat(a, lambda: a("BUCKETGET", "s", 0, 120, "1m"))[1] == [["1", "p"], ["62", "r"]]
    b("BUCKETDEL", "s", 0, 60, "1m")
    assert a("BUCKETGET", "s", 0, 120, "1m")[:2] == ["miss", [["62", "r"]]]


def test_a_pipeline_reads_its_own_writes(near):
    a = near.connect()
    a("SET", "k", "start")
    heat(a, lambda: a("MTGET", "k", 0))
    writes = [["SET", "k", n] if n % 2 else ["MTSET", "k", n, "*"] for n in range(100)]
    replies = a.pipeline(*[command for write in writes for command in (write, ["MTGET", "k", 0], ["GET", "k"])])
    assert replies == [reply for n in range(100) for reply in ("OK", str(n), str(n))]


@every_reader
def test_databases_and_users_have_their_own_copies(near, read):
    a, other_database, guest = near.connect(), near.connect(), near.connect()
    near.direct("ACL", "SETUSER", "guest", "reset", "on", ">pw", "~guest:*", "~larder:*", "+@all")
    assert [other_database("SELECT", 1), other_database("SET", "k", "one"), a("SET", "k", "zero")] == ["OK"] * 3
    assert [heat(a, lambda: read(a)), heat(other_database, lambda: read(other_database))] == ["zero", "one"]
    guest("AUTH", "guest", "pw")
    assert [guest("MTGET", "k", 0), guest("MEMOGET", "k"), guest("GET", "k")] == [error("NOPERM")] * 3
    a("SWAPDB", 0, 1)
    assert [read(a), read(other_database)] == ["one", "zero"]


@pytest.mark.parametrize("tagged", [False, True], ids=["SET", "INVALIDATE"])
def test_no_reader_falls_behind_a_busy_writer(near, tagged):
    finished, stop = [0], threading.Event()

    def keep_reading(client):
        while not stop.is_set():
            floor = finished[0]
            for value in client.pipeline(*[["MTGET", "k", 0]] * 4):
                assert int(value) >= floor if value else tagged or floor == 0

    writer = near.connect(1) if tagged else near.enter_context(near.backend.client())
    watcher, *readers = [near.connect(0) for _ in range(4)]
    with ThreadPoolExecutor() as pool:
        reading = [pool.submit(keep_reading, reader) for reader in readers]
        try:
            for number in range(1, 300):
                writer(*(["INVALIDATE", "t"] if tagged else ["SET", "k", number]))
                finished[0] = number
                if tagged:
                    writer("MEMOSET", "k", "*", number, "TAG", "t")
                if number % 10 == 0:
                    # A quick writer could otherwise spoil every fill, and leave no copy to go stale.
                    hits = near_hits(watcher)
                    wait_until(lambda hits=hits: near_hits(watcher) > hits, "a copy is being served")
        finally:
            stop.set()
        assert [each.result() for each in reading] == [None] * 3


@pytest.fixture
def slow_network(start, flavour):
    redis = start(Redis(flavour=flavour))
    relay = start(Relay(redis.port))
    larder = start(Larder("--threads", 1, backend=relay))
    a, b = start(larder.client()), start(larder.client())
    heat(a, lambda: a("MTGET", "connected", 0))
    redis("SET", "k", "old")
    return redis, relay, a, b


def test_a_hit_waits_for_a_notice_that_is_still_on_its_way(slow_network):
    redis, relay, a, _ = slow_network
    heat(a, lambda: a("MTGET", "k", 0))
    relay.hold(requests=False)
    redis("SET", "k", "new")
    a.send("MTGET", "k", 0)
    assert a.is_silent()
    relay.release()
    assert a.read() == "new"


def test_a_write_that_races_a_fill_is_seen(start, flavour):
    redis = start(Redis(flavour=flavour))
    writes = iter(range(1, 6))
    written = [0]

    class WritesBeforeTheFillHears(Habit):
        def reply(self, words, reply):
            if words == ["PTTL", "k"] and (number := next(writes, None)):
                redis("SET", "k", number)
                written[0] = number
            return reply

    relay = start(Hosted(redis.port, WritesBeforeTheFillHears()))
    a = start(start(Larder("--threads", 1, backend=relay)).client())
    redis("SET", "k", 0)

    def read():
        floor = written[0]
        value = int(a("MTGET", "k", 0))
        assert value >= floor
        return value

    wait_until(lambda: heat(a, read) == 5, "five fills have been raced")


def test_a_read_that_comes_during_an_earlier_one_sees_a_write_between_them(slow_network):
    redis, relay, a, b = slow_network
    before = lookups(redis)
    relay.hold(requests=False)
    a.send("MTGET", "k", 0)
    wait_until(lambda: lookups(redis) > before, "Redis has read the key")
    redis("SET", "k", "new")
    b.send("MTGET", "k", 0)
    assert b.is_silent()
    relay.release()
    assert [a.read(), b.read(), a("MTGET", "k", 0)] == ["old", "new", "new"]


@pytest.mark.parametrize("cached", ["k", "data"])
def test_a_pipeline_of_hits_and_misses_never_goes_back_in_time(slow_network, cached):
    redis, relay, a, _ = slow_network
    redis("MSET", "k", 1, "data", 1)
    heat(a, lambda: a("MTGET", cached, 0))
    relay.hold(requests=False)
    a.send_all(*[["MTGET", "k", 0]] * 4, *[["MTGET", "data", 0]] * 4)
    assert a.is_silent()
    redis("MSET", "k", 2, "data", 2)
    relay.release()
    replies = [a.read() for _ in range(8)]
    assert replies == sorted(replies)


def test_a_run_of_hits_is_answered_in_order_whatever_ends_it(near):
    a = near.connect()
    a.pipeline(["MTSET", "k1", "one", 1], ["MEMOSET", "k2", "*", "two", "TAG", "t"], ["SET", "k3", "three"])
    run = [["MTGET", "k1", 0], ["mtget", "k1", 1], ["MEMOGET", "k2"], ["MEMOGET", "k2"], ["GET", "k3"], ["GET", "k3"]]
    answers = ["one", None, ["hit", "two", None], ["hit", "two", None], "three", "three"]
    for last, answer in [
        (["GET", "k3", "more"], error("ERR", "wrong number")),
        (["MTGET", "k1", "soon"], error("ERR")),
        (["MTGET", "k-absent", 0], None),
        (["MGET", "k3", "k3"], ["three"] * 2),
        (["SET", "other", 1], "OK"),
    ]:
        assert heat(a, lambda: a.pipeline(*run), hits=len(run)) == answers
        assert a.pipeline(*run, last, *run) == [*answers, answer, *answers]
    heat(a, lambda: a.pipeline(*run), hits=len(run))
    near.direct("SET", "k3", "new")
    assert a.pipeline(*run) == [*answers[:4], "new", "new"]


def test_a_cached_value_is_not_served_once_its_rule_demands_another_tag(start):
    rule = '[[keys]]\nmatch = "k:{id}"\ntags = ["%s:{id}"]\n'
    larder = start(Larder("--threads", 1, backend=start(Redis()), config=rule % "old"))
    a = start(larder.client())
    a("MEMOSET", "k:1", "*", "v")
    assert heat(a, lambda: a("MTGET", "k:1", 0)) == "v"
    larder.config_path.write_text(rule % "new")
    larder.signal(signal.SIGHUP)
    wait_until(lambda: a("MTGET", "k:1", 0) is None, "the value no longer counts", timeout=3)
