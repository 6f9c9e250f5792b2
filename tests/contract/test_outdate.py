"""OUTDATE turns values stale, and never weakens an INVALIDATE."""

import itertools

import pytest

from contract.steps import MISS, TOKEN, gaps, hit, outlast, take_lease
from support.resp import as_dict

WITH_STALE = ["EX", 600, "STALE", "10m", "TAG", "t"]


def test_a_value_turns_stale_and_one_caller_refreshes_it(a, b):
    a("MEMOSET", "k", "*", "old", *WITH_STALE)
    assert [b("MEMOGET", "k") for _ in range(5)] == [hit("old")] * 5
    assert a("OUTDATE", "t") == b("TAGSTAMP", "t")
    assert as_dict(b("LARDER", "EXPLAIN", "k"))["status"] == "stale"
    reply = b("MEMOGET", "k")
    assert reply == ["stale", "old", TOKEN]
    assert [a("MEMOGET", "k"), a("MTGET", "k", 0)] == [["stale", "old", None], None]
    assert b("MEMOSET", "k", reply[2], "new", *WITH_STALE) == 1
    assert a("MEMOGET", "k") == hit("new")


def test_a_value_without_stale_and_a_bucket_end(a, b):
    a("MEMOSET", "k", "*", "old", "TAG", "t")
    a("BUCKETSET", "s", 0, 10, "10s", "*", "TAG", "t")
    a("OUTDATE", "t")
    assert [b("MEMOGET", "k"), gaps(b, "s", 0, 10)] == [MISS, [[0, 10]]]


def test_the_stale_time_counts_from_the_outdate(a):
    a("MEMOSET", "k", "*", "old", "EX", 600, "STALE", "20ms", "TAG", "t")
    a("OUTDATE", "t")
    outlast(20)
    assert a("MEMOGET", "k") == MISS


def test_a_load_that_it_overtakes_is_stored_as_stale(a, b):
    token = take_lease(a, "k")
    b("OUTDATE", "t")
    assert a("MEMOSET", "k", token, "v", *WITH_STALE) == 1
    assert b("MEMOGET", "k") == ["stale", "v", TOKEN]


@pytest.mark.parametrize("other_tag", ["t", "u"])
def test_it_weakens_no_invalidation_in_any_order(a, b, other_tag):
    for changes in sorted(set(itertools.permutations([("OUTDATE", "t"), ("OUTDATE", "t"), ("INVALIDATE", other_tag)]))):
        a("MEMOSET", "k", "*", "old", *WITH_STALE, "TAG", "u")
        a.pipeline(*changes)
        assert b("MEMOGET", "k") == MISS, changes
