"""INVALIDATE and TAGSTAMP."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from contract.steps import (
    MISS,
    MISSING,
    cached,
    gaps,
    hit,
    lose_bookkeeping,
    outlast,
    park,
    store_stale,
    tag_options,
    take_gap,
    take_lease,
)

STAMP = re.compile(r"\d{10}\.\d{6}")


def store_one_of_each(client, *tags):
    options = tag_options(*tags)
    assert client("MTSET", "mt", "old", 5, *options) == "OK"
    assert client("MEMOSET", "memo", take_lease(client, "memo"), "old", *options) == 1
    assert client("BUCKETSET", "s", 0, 10, "10s", "*", *options, "RECORDS", 1, "old") == 1
    store_stale(client, "stale", "old", *options)


def assert_none_is_served(client):
    assert [client("MTGET", "mt", since, "WITHMTIME") for since in (0, 5)] == [MISSING, MISSING]
    assert client("MTGET", "memo", 0) is None
    take_lease(client, "memo")
    take_lease(client, "stale")
    take_gap(client, "s", 0, 10)


@pytest.mark.parametrize("tag", ["first", "second"])
def test_any_one_tag_ends_values_buckets_and_stale_copies_on_every_proxy(a, b, tag):
    store_one_of_each(a, "first", "second")
    reads = [["MTGET", "mt", 0], ["MEMOGET", "memo"], ["BUCKETGET", "s", 0, 10, "10s"]]
    for _ in range(3):
        assert b.pipeline(*reads) == ["old", hit("old"), cached((1, "old"))]
    a("INVALIDATE", tag)
    assert_none_is_served(b)


def test_entries_without_the_tag_are_untouched(a, b):
    tags = {"untagged": [], "prefix": ["user:"], "longer": ["user:10"], "capital": ["User:1"], "pattern": ["user:*"]}
    for key, carried in tags.items():
        a("MEMOSET", key, "*", "v", *tag_options(*carried))
    a("MEMOSET", "user:1", "*", "v")
    a("INVALIDATE", "user:1")
    assert [b("MEMOGET", key) for key in (*tags, "user:1")] == [hit("v")] * 6


def test_one_command_invalidates_many_tags_with_one_stamp(a, b):
    for tag in (0, 9_999, 10_000):
        a("MEMOSET", f"k{tag}", "*", "v", "TAG", tag)
    stamp = a("INVALIDATE", *range(10_000), 0)
    assert [b("MEMOGET", f"k{tag}") for tag in (0, 9_999, 10_000)] == [MISS, MISS, hit("v")]
    assert [b("TAGSTAMP", 0), b("TAGSTAMP", 9_999)] == [stamp, stamp]


def test_an_entry_has_only_the_tags_of_its_latest_store(a, b):
    a("MEMOSET", "k", "*", "one", "TAG", "dropped")
    a("MEMOSET", "k", "*", "two", "TAG", "kept", "TAG", "kept")
    a("INVALIDATE", "dropped")
    assert b("MEMOGET", "k") == hit("two")
    a("INVALIDATE", "kept")
    assert b("MEMOGET", "k") == MISS


def test_a_load_that_begins_after_the_invalidation_is_served(a, b):
    for n in range(20):
        a("INVALIDATE", "t")
        assert [b("MEMOSET", "k", take_lease(b, "k"), n, "TAG", "t"), a("MEMOGET", "k")] == [1, hit(str(n))]
        assert [b("MTSET", "mt", n, n, "TAG", "t"), a("MTGET", "mt", 0)] == ["OK", str(n)]
        assert b("BUCKETSET", "s", 0, 10, "10s", take_gap(b, "s", 0, 10), "TAG", "t", "RECORDS", 1, n) == 1
        assert a("BUCKETGET", "s", 0, 10, "10s") == cached((1, str(n)))


def test_storing_the_same_value_again_makes_it_valid_again(a, b):
    for _ in range(2):
        assert [a("MTSET", "k", "v", 5, "TAG", "t"), b("MTGET", "k", 0)] == ["OK", "v"]
        a("INVALIDATE", "t")


def test_a_load_that_began_before_the_invalidation_is_refused_and_a_waiter_loads_again(site, a, b):
    token = take_lease(a, "k")
    waiter = park(site, "MEMOGET", "k")
    b("INVALIDATE", "t")
    assert [a("MEMOSET", "k", token, "old", "TAG", "other", "TAG", "t"), a("EXISTS", "k")] == [0, 0]
    reply = waiter.read()
    assert reply == MISS
    assert [waiter("MEMOSET", "k", reply[2], "new", "TAG", "t"), a("MEMOGET", "k")] == [1, hit("new")]


def test_a_bucket_load_that_began_before_the_invalidation_is_refused(a, b):
    token = take_gap(a, "s", 0, 20)
    b("INVALIDATE", "t")
    assert a("BUCKETSET", "s", 0, 20, "10s", token, "TAG", "t", "RECORDS", 1, "old") == 0
    take_gap(b, "s", 0, 20)


def test_renewing_a_lease_does_not_move_the_beginning_of_its_load(a, b):
    token = take_lease(a, "k")
    b("INVALIDATE", "t")
    assert [a("LEASERENEW", "k", token), a("MEMOSET", "k", token, "old", "TAG", "t")] == [1, 0]


def test_a_slow_loader_is_judged_by_its_own_lease_and_not_by_a_later_one(a, b):
    slow = take_lease(a, "k", lease="1ms")
    b("INVALIDATE", "t")
    outlast(1)
    later = take_lease(b, "k")
    assert [a("MEMOSET", "k", slow, "old", "TAG", "t"), b("MEMOSET", "k", later, "new", "TAG", "t")] == [0, 1]


def test_another_tags_invalidation_does_not_disturb_a_load(a, b):
    token = take_lease(a, "k")
    b("INVALIDATE", "unrelated")
    assert [a("MEMOSET", "k", token, "v", "TAG", "t"), b("MEMOGET", "k")] == [1, hit("v")]


def test_each_bucket_has_its_own_tags(a, b):
    for start, tag in ((0, "kept"), (10, "ended"), (20, "kept")):
        a("BUCKETSET", "s", start, start + 10, "10s", "*", "TAG", tag)
    a("INVALIDATE", "ended")
    assert gaps(b, "s", 0, 30) == [[10, 20]]


def test_a_stamp_is_the_servers_time_and_a_serial(a):
    before = int(time.time())
    stamp = a("INVALIDATE", "t")
    assert STAMP.fullmatch(stamp)
    assert before <= float(stamp) <= time.time() + 1


def test_stamps_never_repeat_or_go_back_across_proxies(a, b):
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda client: client.pipeline(*[["INVALIDATE", "t"]] * 1000), (a, b))
    assert [first, second] == [sorted(first), sorted(second)]
    assert len(set(first + second)) == 2000
    assert a("TAGSTAMP", "t") == max(first + second)


def test_a_tags_stamp_is_never_null_and_moves_only_with_that_tag(a, b):
    initial = b("TAGSTAMP", "t")
    assert re.fullmatch(r"\d+\.\d{6}", initial)
    assert b("TAGSTAMP", "t") == initial
    stamp = a("INVALIDATE", "t")
    assert float(initial) <= float(stamp) and initial != stamp
    assert a("INVALIDATE", "other") > stamp
    assert b("TAGSTAMP", "t") == stamp


def test_stamps_do_not_go_back_when_their_record_is_lost(site, a, b):
    stamp = a("INVALIDATE", "t")
    lose_bookkeeping(site)
    recovered = b("TAGSTAMP", "t")
    assert stamp <= recovered < a("INVALIDATE", "t")


def test_losing_all_bookkeeping_revives_nothing(site, a, b):
    store_one_of_each(a, "t")
    a("INVALIDATE", "t")
    lose_bookkeeping(site)
    a("MEMOSET", "makes a new record", "*", "v", "TAG", "t")
    assert_none_is_served(b)


def test_losing_any_one_key_revives_nothing(site, a, b):
    def prepare():
        site.reset()
        store_one_of_each(a, "t")
        token = take_lease(a, "loading")
        a("INVALIDATE", "t")
        return token

    prepare()
    names = site.stored_keys("larder:*")
    assert names
    for name in names:
        token = prepare()
        site.direct("DEL", name)
        a("MEMOSET", "loading", token, "old", "TAG", "t")
        assert b("MTGET", "loading", 0) is None, name
        assert_none_is_served(b)


def test_renaming_an_invalidated_entry_does_not_revive_it(a, b):
    a("MEMOSET", "{s}old", "*", "v", "TAG", "t")
    a("INVALIDATE", "t")
    assert [a("RENAME", "{s}old", "{s}new"), b("MEMOGET", "{s}new")] == ["OK", MISS]
