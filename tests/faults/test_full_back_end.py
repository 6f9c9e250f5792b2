"""A Redis that is out of memory and may evict nothing."""

import pytest

from contract.steps import hit, store_stale, take_gap, take_lease
from faults.steps import assert_tagged_are_served, proxy_for, store_tagged
from support.redis_server import Redis
from support.resp import error


class _OutOfMemory:
    """Redis 6 wraps a script's error in one of its own."""

    def __eq__(self, reply):
        return reply in (error("OOM"), error("ERR", "-OOM"))


@pytest.fixture(params=["system", "valkey", "redis6"])
def redis(start, request):
    return start(Redis("maxmemory-policy noeviction", flavour=request.param))


@pytest.fixture
def client(start, redis):
    return start(proxy_for(start, redis).client())


def fill(redis):
    assert redis("CONFIG", "SET", "maxmemory", 1) == "OK"
    assert redis("SET", "more", "v") == error("OOM")


def contents(redis):
    with redis.client() as direct:
        return {key: direct("DUMP", key) for key in direct("KEYS", "*")}


def test_a_full_back_end_still_serves_what_it_has(start, redis, client):
    store_tagged(client, "t")
    assert client("MTSET", "plain", "v", 7) == "OK"
    store_stale(client, "stale", "old")
    fill(redis)
    for reader in (client, start(proxy_for(start, redis, "--near-cache", "off").client())):
        assert_tagged_are_served(reader, "t")
        assert reader("MTGET", "plain", 0, "WITHMTIME") == ["modified", "v", "7"]
        assert reader.pipeline(["MEMOGET", "plain"], ["GET", "plain"]) == [hit("v"), "v"]
        assert reader("MEMOGET", "stale") == ["stale", "old", None]


def test_a_write_that_a_full_back_end_refuses_changes_nothing(redis, client):
    store_tagged(client, "t")
    assert client("MTSET", "plain", "v", 7) == "OK"
    token, gap = take_lease(client, "loading"), take_gap(client, "loading", 0, 20)
    fill(redis)
    before = contents(redis)
    for write in [
        ["MTSET", "plain", "w", 8],
        ["MTSET", "value:t", "w", 8],
        ["MTSET", "value:t", "w", 8, "TAG", "u"],
        ["MTSET", "new", "w", 8, "TAG", "u", "EX", 100],
        ["MTSET", "plain", "w", 8, "TAG", "t"],
        ["MEMOSET", "loading", "*", "w"],
        ["MEMOSET", "loading", "*", "w", "TAG", "u"],
        ["LEASERENEW", "loading", token],
        ["BUCKETSET", "loading", 0, 20, "10s", "*", "RECORDS", 1, "w"],
        ["BUCKETSET", "series:t", 0, 20, "10s", "*", "TAG", "u"],
        ["LEASERENEW", "loading", gap],
    ]:
        assert client(*write) == _OutOfMemory(), write
        assert contents(redis) == before, write
    assert redis("CONFIG", "SET", "maxmemory", 0) == "OK"
    assert client("MEMOSET", "loading", token, "w") == 1


def test_a_load_that_a_full_back_end_refuses_holds_up_nobody(redis, client):
    token, gap = take_lease(client, "k"), take_gap(client, "s", 0, 20)
    fill(redis)
    assert client("MEMOSET", "k", token, "w") == _OutOfMemory()
    assert client("BUCKETSET", "s", 0, 20, "10s", gap, "RECORDS", 1, "w") == _OutOfMemory()
    assert redis("CONFIG", "SET", "maxmemory", 0) == "OK"
    take_lease(client, "k")
    take_gap(client, "s", 0, 20)


def test_a_full_back_end_can_still_be_told_to_forget(redis, client):
    for tag in ("t", "u"):
        store_tagged(client, tag)
    token = take_lease(client, "loading")
    fill(redis)
    stamp = client("INVALIDATE", "t")
    assert client("TAGSTAMP", "t") == stamp
    assert client("MTGET", "value:t", 0) is None
    assert_tagged_are_served(client, "u")
    assert client("LEASEABORT", "loading", token) == 1
    assert client.pipeline(["BUCKETDEL", "series:u", 0, 10, "10s"], ["DEL", "value:u"]) == [1, 1]
