"""A back end that forgets invalidations, or whose clock goes back, revives nothing."""

import pytest

from contract.steps import hit, take_gap, take_lease
from faults.steps import assert_tagged_are_served, assert_tagged_reload, once_served, proxy_for, store_tagged
from support.ports import HOST
from support.redis_server import Redis
from support.waiting import wait_until

LEDGER = "larder:tags"
YEAR_IN_MICROSECONDS = 365 * 86_400 * 10**6


@pytest.fixture
def redis(start):
    return start(Redis())


@pytest.mark.parametrize("flavour", ["system", "valkey", "redis6"])
def test_a_restart_from_an_older_snapshot_revives_nothing(start, flavour):
    redis = start(Redis(flavour=flavour))
    proxy = proxy_for(start, redis)
    clients = [start(proxy.client()) for _ in range(2)]
    for database, client in enumerate(clients):
        assert client("SELECT", database) == "OK"
        store_tagged(client, "t")
        assert client("MTSET", "untagged", "kept", 7) == "OK"
    assert redis("SAVE") == "OK"
    stamps = [client("INVALIDATE", "t") for client in clients]
    redis.restart()
    assert redis("EXISTS", "value:t") == 1
    for client, stamp in zip(clients, stamps, strict=True):
        assert_tagged_reload(client, "t")
        assert client("MTGET", "untagged", 0, "WITHMTIME") == ["modified", "kept", "7"]
        assert client("TAGSTAMP", "t") >= stamp
        store_tagged(client, "later")


def test_a_proxy_that_never_saw_the_old_server_revives_nothing_either(start, redis):
    first = proxy_for(start, redis)
    client = start(first.client())
    store_tagged(client, "t")
    token, gap = take_lease(client, "slow"), take_gap(client, "slow", 0, 10)
    assert redis("SAVE") == "OK"
    client("INVALIDATE", "t")
    first.kill()
    redis.restart()
    client = start(proxy_for(start, redis).client())
    assert client("MEMOSET", "slow", token, "old", "TAG", "t") == 0
    assert client("BUCKETSET", "slow", 0, 10, "10s", gap, "TAG", "t") == 0
    assert_tagged_reload(client, "t")


@pytest.mark.parametrize("near_cache", ["strict", "off"])
def test_another_servers_keys_revive_nothing_when_restored_under_a_running_proxy(start, redis, near_cache):
    other = start(Redis())
    store_tagged(start(proxy_for(start, other).client()), "t")
    client = start(proxy_for(start, redis, "--near-cache", near_cache).client())
    store_tagged(client, "own")
    for key in other("KEYS", "*"):
        assert redis("RESTORE", key, 0, other("DUMP", key), "REPLACE") == "OK"
    assert_tagged_reload(client, "t")
    assert_tagged_reload(client, "own")
    store_tagged(client, "later")


def test_a_server_that_was_a_replica_for_a_while_revives_nothing(start, redis):
    """It keeps its run id, and gets back its own ledger without the last invalidation."""
    other = start(Redis(f"replicaof {HOST} {redis.port}"))
    proxy = proxy_for(start, redis)
    client = start(proxy.client())
    store_tagged(client, "t")
    wait_until(lambda: other("DBSIZE") == redis("DBSIZE"), "the replica has everything")
    assert other("REPLICAOF", "NO", "ONE") == "OK"
    client("INVALIDATE", "t")
    assert redis("REPLICAOF", HOST, other.port) == "OK"
    redis.wait_until_replicating()
    assert redis("ZSCORE", LEDGER, "#t") is None
    assert redis("REPLICAOF", "NO", "ONE") == "OK"
    # As Sentinel does whenever it changes a server's role.
    redis("CLIENT", "KILL", "TYPE", "normal")
    once_served(client, "PING")
    assert_tagged_reload(client, "t")


def test_a_reconnect_or_a_new_replica_reloads_nothing(start, redis):
    client = start(proxy_for(start, redis).client())
    store_tagged(client, "t")
    start(Redis(f"replicaof {HOST} {redis.port}")).wait_until_replicating()
    assert redis("CLIENT", "KILL", "TYPE", "normal") >= 2
    assert once_served(client, "MTGET", "value:t", 0) == "old"
    assert_tagged_are_served(client, "t")


def issue_stamps_from_next_year(redis, client):
    """Leaves the ledger as a clock that ran a year ahead would have. The real clock is then a year behind it."""
    future = int(client("INVALIDATE", "first").replace(".", "")) + YEAR_IN_MICROSECONDS
    assert redis("ZADD", LEDGER, -future, "last") == 0
    stamp = client("INVALIDATE", "second")
    assert int(stamp.replace(".", "")) == future + 1
    return stamp


def test_stamps_keep_rising_and_invalidating_after_the_clock_is_set_back(start, redis):
    client = start(proxy_for(start, redis).client())
    before = issue_stamps_from_next_year(redis, client)
    store_tagged(client, "t")
    stamps = [before, *client.pipeline(*[["INVALIDATE", "t"]] * 100)]
    assert stamps == sorted(set(stamps))
    assert_tagged_reload(client, "t")
    assert client("MEMOSET", "value:t", "*", "new", "TAG", "t") == 1
    assert client("MEMOGET", "value:t") == hit("new")
    assert redis("SAVE") == "OK"
    redis.restart()
    assert once_served(client, "INVALIDATE", "t") > stamps[-1]


def test_losing_the_ledger_after_the_clock_is_set_back_revives_nothing(start, redis):
    client = start(proxy_for(start, redis).client())
    issue_stamps_from_next_year(redis, client)
    store_tagged(client, "t")
    future = client("INVALIDATE", "t")
    assert redis("DEL", LEDGER) == 1
    assert client("INVALIDATE", "other") < future
    assert_tagged_reload(client, "t")
