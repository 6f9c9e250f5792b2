"""What it costs Redis to keep a proxy's record of invalidated tags up to date."""

import json
import time

import pytest

from near.reads import heat, near_hits, proxy_for
from support.larder import Larder
from support.prometheus import samples
from support.redis_server import Redis
from support.relay import Relay
from support.waiting import wait_until

HIT = ["hit", "v", None]
ROW_BYTES = 90


def sent_by(redis):
    return int(redis.info("stats")["total_net_output_bytes"])


@pytest.mark.parametrize("batches", [[1500], [12_000], [500] * 7], ids=["a page", "one long list", "many lists"])
def test_overlapping_reads_fetch_each_invalidation_about_once(start, batches):
    redis = start(Redis())
    relay = start(Relay(redis.port))
    writer = proxy_for(start, redis)
    larder = start(Larder("--threads", 3, "--near-cache", "off", backend=relay))
    readers = [start(larder.client()) for _ in range(12)]
    writer("MEMOSET", "k", "*", "v", "TAG", "own")
    assert [reader("MEMOGET", "k") for reader in readers] == [HIT] * 12
    for batch, count in enumerate(batches):
        writer("INVALIDATE", *[f"{batch}:{n:058}" for n in range(count)])
    before = sent_by(redis)
    relay.hold(requests=False)
    for reader in readers:
        reader.send("MEMOGET", "k")
        assert reader.is_silent(0.005)
    relay.release()
    assert [reader.read() for reader in readers] == [HIT] * 12
    assert sent_by(redis) - before < 1.5 * ROW_BYTES * sum(batches)


def test_a_new_proxy_reads_a_ledger_of_two_pages_within_its_first_read(start):
    redis = start(Redis())
    writer = proxy_for(start, redis)
    writer("MEMOSET", "k", "*", "v", "TAG", "own")
    writer.pipeline(*[["INVALIDATE", *range(first, first + 100)] for first in range(0, 2500, 100)])
    a = proxy_for(start, redis)
    assert a("PING") == "PONG"
    redis("CONFIG", "RESETSTAT")
    assert a("MEMOGET", "k") == HIT
    assert redis.command_counts()["zrangebyscore"] == 3


def test_a_quiet_ledger_is_not_read_for_hits_and_its_next_change_is_seen(start):
    redis = start(Redis())
    a, b = proxy_for(start, redis), proxy_for(start, redis)
    for _ in range(3):
        b("MEMOSET", "k", "*", "v", "TAG", "t")
        heat(a, lambda: a("MEMOGET", "k"))
        assert [a("MEMOGET", "k") for _ in range(30)] == [HIT] * 30
        redis("CONFIG", "RESETSTAT")
        hits = near_hits(a)
        assert [a("MEMOGET", "k") for _ in range(100)] == [HIT] * 100
        assert near_hits(a) == hits + 100
        assert sum(count for name, count in redis.command_counts().items() if name.startswith("z")) < 20
        b("INVALIDATE", "t")
        assert a("MTGET", "k", 0) is None


@pytest.mark.parametrize("change", [["INVALIDATE", "t"], ["DEL", "larder:tags"], ["SWAPDB", 0, 1]], ids=str)
def test_a_quiet_ledger_has_only_its_last_stamp_read_and_its_next_change_is_seen(start, change):
    redis = start(Redis())
    a, b = proxy_for(start, redis, "--near-cache", "off"), proxy_for(start, redis)
    b.pipeline(["SELECT", 1], ["MEMOSET", "k", "*", "v", "TAG", "t"], ["INVALIDATE", "t"], ["SELECT", 0])
    b("MEMOSET", "k", "*", "v", "TAG", "t")

    def reads_one_score():
        redis("CONFIG", "RESETSTAT")
        assert [a("MEMOGET", "k") for _ in range(10)] == [HIT] * 10
        return "zmscore" not in redis.command_counts()

    wait_until(reads_one_score, "the ledger counts as quiet")
    b(*change)
    assert a("MTGET", "k", 0) is None


@pytest.mark.parametrize("mode", ["strict", "off"])
def test_frequent_invalidations_cost_no_second_look_at_the_ledger(start, mode):
    redis = start(Redis())
    a, b = proxy_for(start, redis, "--near-cache", mode), proxy_for(start, redis)
    b("MEMOSET", "k", "*", "v", "TAG", "t")
    assert [a("MEMOGET", "k") for _ in range(100)] == [HIT] * 100
    redis("CONFIG", "RESETSTAT")
    for number in range(50):
        b("INVALIDATE", number)
        assert [a("MEMOGET", "k"), a("MEMOGET", "k")] == [HIT] * 2
    assert sum(redis.command_counts().get(name, 0) for name in ("zrangebyscore", "zscore")) <= 102


def test_the_metrics_and_the_status_say_how_far_back_the_ledger_reaches(start):
    larder = start(Larder("--max-ledger-tags", 16, backend=start(Redis()), admin=True))

    def reach():
        return samples(larder).get("larder_ledger_reach_seconds")

    assert reach() is None
    larder("INVALIDATE", "first")
    wait_until(lambda: reach() > 0.5, "the ledger has aged")
    assert json.loads(larder.http_get("/status.json")[1])["ledger_reach_seconds"] > 0.5
    larder("INVALIDATE", "second")
    began = time.monotonic()
    for number in range(40):
        larder("INVALIDATE", number)
    assert reach() < time.monotonic() - began + 0.01
