"""A user that may not run INFO gets nothing invalidated back, and keeps its cache while nothing was lost."""

import pytest

from faults.steps import assert_tagged_are_served, assert_tagged_reload, once_served, proxy_for, store_tagged
from support.cluster import Cluster
from support.ports import HOST
from support.redis_server import FLAVOURS, Redis
from support.relay import Relay
from support.waiting import wait_until

USER = "user app on >pw ~* &* +@all -@dangerous"


def client_as_app(start, server):
    return start(proxy_for(start, f"redis://app:pw@{HOST}:{server.port}").client())


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_a_restart_ends_tagged_entries_for_old_and_new_proxies_in_every_database(start, flavour):
    redis = start(Redis(USER, flavour=flavour))
    old = client_as_app(start, redis)
    for database in (1, 0):
        assert old("SELECT", database) == "OK"
        store_tagged(old, "t")
    assert redis("SAVE") == "OK"
    old("INVALIDATE", "t")
    redis.restart()
    assert redis("EXISTS", "value:t") == 1
    assert_tagged_reload(old, "t")
    new = client_as_app(start, redis)
    assert new("SELECT", 1) == "OK"
    assert_tagged_reload(new, "t")
    store_tagged(old, "later")


def test_new_proxies_and_connections_keep_the_cache_beside_a_proxy_that_has_info(start):
    redis = start(Redis(USER))
    informed = start(proxy_for(start, redis).client())
    store_tagged(informed, "a")
    first = client_as_app(start, redis)
    store_tagged(first, "b")
    assert redis("CLIENT", "KILL", "TYPE", "normal") > 0
    for client in (first, informed, client_as_app(start, redis)):
        assert once_served(client, "MTGET", "value:a", 0) == "old"
        assert_tagged_are_served(client, "b")


def test_a_failover_and_back_ends_tagged_entries_though_no_proxy_saw_it(start):
    first = start(Redis(USER))
    second = start(Redis(USER, f"replicaof {HOST} {first.port}"))
    proxy = proxy_for(start, f"redis://app:pw@{first.address}")
    store_tagged(start(proxy.client()), "t")
    proxy.kill()
    wait_until(lambda: second("DBSIZE") == first("DBSIZE"), "the replica has everything")
    assert second("REPLICAOF", "NO", "ONE") == first("REPLICAOF", HOST, second.port) == "OK"
    proxy = proxy_for(start, f"redis://app:pw@{second.address}")
    client = start(proxy.client())
    assert_tagged_reload(client, "t")
    store_tagged(client, "u")
    wait_until(lambda: first("EXISTS", "series:u", "value:u") == 1, "the replica has the entry")
    assert first("REPLICAOF", "NO", "ONE") == "OK"
    client("INVALIDATE", "u")
    assert_tagged_reload(client_as_app(start, first), "u")


def test_a_script_flush_drops_no_subscriber(start):
    redis = start(Redis(USER, flavour="valkey"))
    name = start(Relay(redis.port))
    listener = client_as_app(start, name)
    assert listener("SUBSCRIBE", "news") == ["subscribe", "news", 1]
    for flushes in (True, False):
        seen = redis.script_calls()
        wait_until(lambda seen=seen: redis.script_calls() >= seen + 4, "both watchers have asked twice")
        assert not flushes or redis("SCRIPT", "FLUSH") == "OK"
    assert [redis("PUBLISH", "news", "hi"), listener.read()] == [1, ["message", "news", "hi"]]


def test_a_restart_of_the_ledgers_shard_ends_tagged_entries(start):
    cluster = start(Cluster(USER))
    client = client_as_app(start, cluster.nodes[0])
    store_tagged(client, "t")
    assert_tagged_are_served(client_as_app(start, cluster.nodes[1]), "t")
    owner = cluster.owner(cluster.slot("larder:tags"))
    assert owner("SAVE") == "OK"
    client("INVALIDATE", "t")
    owner.restart()
    cluster.wait_until_settled()
    assert_tagged_reload(client, "t")
    store_tagged(client, "later")
