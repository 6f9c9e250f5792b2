"""However many tags are invalidated, the ledger keeps its bound. TEST_LEDGER_TAGS=1000000 tests the default one."""

import os

import pytest

from faults.steps import assert_tagged_are_served, assert_tagged_reload, once_served, proxy_for, store_tagged
from support.redis_server import Redis

TAGS = int(os.environ.get("TEST_LEDGER_TAGS", 20_000))
BOUND = TAGS // 10
FACTS = 7


def invalidate(client, numbers):
    return client.pipeline(*[["INVALIDATE", *numbers[at : at + 100]] for at in range(0, len(numbers), 100)])[-1]


@pytest.mark.parametrize("near_cache", ["strict", "off"])
def test_the_ledger_keeps_its_bound_and_entries_that_are_read_stay_hits(start, near_cache):
    redis = start(Redis())
    client = start(proxy_for(start, redis, "--max-ledger-tags", BOUND, "--near-cache", near_cache).client())
    for tag in ("read", "unread", "invalid"):
        store_tagged(client, tag)
    stamp = client("INVALIDATE", "invalid")
    for first in range(0, TAGS, BOUND // 4):
        invalidate(client, range(first, first + BOUND // 4))
        assert redis("ZCARD", "larder:tags") <= BOUND + FACTS
        assert_tagged_are_served(client, "read")
        stamp, before = client("TAGSTAMP", "invalid"), stamp
        assert stamp >= before
    assert redis("ZCARD", "larder:tags") == BOUND + FACTS
    assert redis("MEMORY", "USAGE", "larder:tags", "SAMPLES", 0) < 200 * BOUND
    assert_tagged_reload(client, "invalid")
    assert_tagged_reload(client, "unread")


def test_trimming_tags_from_before_a_restart_lowers_no_stamp(start):
    redis = start(Redis())
    client = start(proxy_for(start, redis, "--max-ledger-tags", 100).client())
    invalidate(client, range(100))
    assert redis("SAVE") == "OK"
    redis.restart()
    floor = once_served(client, "TAGSTAMP", "never invalidated")
    invalidate(client, range(100, 110))
    assert client("TAGSTAMP", "never invalidated") == floor
