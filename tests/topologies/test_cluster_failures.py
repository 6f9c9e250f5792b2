"""Shards that die, freeze, fail over or leave, and a Cluster with passwords."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from contract.steps import MISS, hit, take_lease
from faults.steps import (
    UNAVAILABLE,
    assert_tagged_are_served,
    assert_tagged_reload,
    once_served,
    proxy_for,
    store_tagged,
)
from support.cluster import PRIMARIES, SLOTS, Cluster
from support.larder import Larder
from support.resp import as_dict, error
from support.waiting import wait_until
from topologies.slots import LEDGER, key_on, slot_of

NEVER_DOWN_MS = 600_000


@pytest.fixture(scope="module")
def shared_cluster():
    """Its nodes never judge each other failed, so the shards that are left go on serving."""
    with Cluster(node_timeout_ms=NEVER_DOWN_MS) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    for node in shared_cluster.nodes:
        node.resume() if node.is_running else node.start()
    shared_cluster.wait_until_settled()
    for node in shared_cluster.nodes:
        assert node("FLUSHALL") == "OK"
    return shared_cluster


def assert_all_else_works(start, proxy, key):
    client, subscriber = start(proxy.client()), start(proxy.client())
    assert as_dict(client("HELLO", 3))["proto"] == 3
    assert client.pipeline(["PING"], ["SELECT", 0], ["EVAL", "return 1", 0]) == ["PONG", "OK", 1]
    assert "redis_version" in client.info()
    assert client.transaction(["PING"]) == ["PONG"]
    assert client.transaction(["SET", key, 1], ["INCR", key], ["DEL", key]) == ["OK", 2, 1]
    assert client("MEMOSET", key, take_lease(client, key), "v") == 1
    assert client.pipeline(["MEMOGET", key], ["MTSET", key, "w", 1], ["MTGET", key, 0]) == [hit("v"), "OK", "w"]
    assert subscriber("SUBSCRIBE", "news") == ["subscribe", "news", 1]
    assert client.pipeline(["PUBLISH", "news", "m"], ["PUBSUB", "NUMSUB", "news"]) == [1, ["news", 1]]
    assert subscriber.read() == ["message", "news", "m"]


def test_the_first_shard_being_down_fails_only_what_needs_it(start, cluster):
    down, up = cluster.owner(0), cluster.owner(slot_of(LEDGER))
    assert down is not up
    proxy, lost, kept = proxy_for(start, cluster), key_on(down), key_on(up)
    client, watcher, queuer = (start(proxy.client()) for _ in range(3))
    assert [watcher("WATCH", lost), queuer("MULTI")] == ["OK", "OK"]
    down.kill()
    assert watcher.is_closed()
    assert queuer.is_closed()
    assert_all_else_works(start, proxy, kept)
    named = error("ERR", "back end unavailable", down.address)
    needing = [["GET", lost], ["MTGET", lost, 0], ["MGET", kept, lost], ["DBSIZE"], ["BLPOP", lost, 0]]
    assert client.pipeline(*needing, ["GET", kept]) == [*[named] * len(needing), "w"]
    assert client.transaction(["SET", lost, 1]) == named
    assert client.pipeline(["MTSET", kept, "x", 2, "TAG", "t"], ["MTGET", kept, 0]) == ["OK", "x"]
    down.start()
    assert once_served(client, "SET", lost, 1) == "OK"


@pytest.mark.parametrize("slot", [0, slot_of(LEDGER)], ids=["first", "ledger"])
def test_a_frozen_shard_holds_up_only_what_needs_it(start, cluster, slot):
    frozen = cluster.owner(slot)
    proxy, kept = proxy_for(start, cluster, "--backend-timeout", "5m"), key_on(cluster.nodes[2])
    assert frozen is not cluster.nodes[2]
    patient, lost = start(proxy.client()), key_on(frozen)
    frozen.pause()
    patient.send("INCR", lost)
    proxy.wait_for_log(f"does not answer node={frozen.address}")
    assert_all_else_works(start, proxy, kept)
    frozen.resume()
    assert patient.read() == 1


def test_without_the_ledgers_shard_nothing_tagged_is_served_or_stored(start, cluster):
    proxy, kept, tagged = proxy_for(start, cluster), key_on(cluster.nodes[2]), key_on(cluster.nodes[2], "tagged")
    client, down = start(proxy.client()), cluster.owner(slot_of(LEDGER))
    assert client("MEMOSET", tagged, "*", "v", "TAG", "t") == 1
    assert [client("MEMOGET", tagged) for _ in range(3)] == [hit("v")] * 3
    down.kill()
    assert client("MEMOGET", tagged) == MISS
    needing = [["MTGET", tagged, 0], ["INVALIDATE", "t"], ["MTSET", tagged, "w", 1, "TAG", "t"]]
    assert client.pipeline(*needing) == [UNAVAILABLE] * 3
    assert_all_else_works(start, proxy, kept)
    down.start()
    assert once_served(client, "MEMOGET", tagged) == MISS


def count_until(stop, client, key):
    count = 0
    while not stop.is_set():
        assert client.pipeline(["INCR", key], ["MTSET", f"{{{key}}}copy", "v", "*"]) == [count := count + 1, "OK"]
    return count


def test_a_planned_failover_causes_no_error_and_a_crash_revives_nothing(start):
    cluster = start(Cluster("cluster-replica-no-failover yes", replicas=True, node_timeout_ms=5000))
    proxy, stop = proxy_for(start, cluster), threading.Event()
    client, seed, ledger = start(proxy.client()), cluster.nodes[0], cluster.owner(slot_of(LEDGER))
    store_tagged(client, "t")
    with ThreadPoolExecutor() as pool:
        counter = pool.submit(count_until, stop, start(proxy.client()), key_on(seed))
        try:
            cluster.fail_over(cluster.nodes[3])
            wait_until(lambda: client("CONFIG", "GET", "port")[1] == str(cluster.nodes[3].port), "the proxy follows")
        finally:
            stop.set()
    assert counter.result() > 0
    assert_tagged_are_served(client, "t")

    # The node in the URL is needed no longer.
    seed.kill()
    replica = cluster.nodes[3 + cluster.nodes.index(ledger)]
    wait_until(lambda: replica("DBSIZE") == ledger("DBSIZE"), "the replica has everything")
    assert replica("CONFIG", "SET", "masterauth", "wrong", "masteruser", "nobody") == "OK"
    assert ledger("CLIENT", "KILL", "TYPE", "replica") == 1
    client("INVALIDATE", "t")
    ledger.kill()
    assert replica("CLUSTER", "FAILOVER", "TAKEOVER") == "OK"
    cluster.wait_until_settled()
    assert replica("ZSCORE", LEDGER, "#t") is None
    once_served(client, "DBSIZE")
    assert_tagged_reload(client, "t")


def test_a_primary_that_gives_away_its_last_slot_causes_no_error(start):
    cluster = start(Cluster("cluster-allow-replica-migration no", node_timeout_ms=NEVER_DOWN_MS))
    leaving, heir, _ = cluster.nodes
    key, heir_id = key_on(leaving), heir("CLUSTER", "MYID")
    others = [slot for slot in range(SLOTS // PRIMARIES) if slot != slot_of(key)]
    for node in (heir, *cluster.nodes):
        with node.client() as direct:
            direct.pipeline(*[["CLUSTER", "SETSLOT", slot, "NODE", heir_id] for slot in others])
        assert heir("CLUSTER", "BUMPEPOCH").split()[0] in ("BUMPED", "STILL")
    cluster.wait_until_settled()
    proxy, stop = proxy_for(start, cluster), threading.Event()
    client, blocked = start(proxy.client()), start(proxy.client())
    blocked.send("BLPOP", f"{{{key}}}list", 0)
    wait_until(lambda: leaving.info("clients")["blocked_clients"] == "1", "it blocks")
    with ThreadPoolExecutor() as pool:
        counter = pool.submit(count_until, stop, start(proxy.client()), key)
        try:
            cluster.begin_migration(slot_of(key), heir).finish()
            assert client("RPUSH", f"{{{key}}}list", "x") == 1
            assert blocked.read() == [f"{{{key}}}list", "x"]
        finally:
            stop.set()
    assert int(client("GET", key) or 0) == counter.result()
    leaving.kill()
    assert once_served(client, "EXISTS", "x", "y", "z") == 0
    assert once_served(client, "FLUSHALL") == "OK"


def test_a_cluster_with_passwords_is_used_with_the_urls_or_the_clients(start):
    cluster = start(Cluster(password="secret", node_timeout_ms=NEVER_DOWN_MS))
    keys = [key_on(node, "ann:") for node in cluster.nodes]
    sidecar = start(proxy_for(start, cluster.url.replace("//", "//:secret@")).client())
    assert sidecar("ACL", "SETUSER", "ann", "on", ">hers", "~ann:*", "~larder:*", "&*", "+@all", "-@dangerous") == "OK"
    bare = start(Larder(backend=cluster))
    ann, stranger = start(bare.client()), start(bare.client())
    assert [stranger("GET", "k"), stranger("AUTH", "wrong")] == [error("NOAUTH"), error("WRONGPASS")]
    assert ann("AUTH", "ann", "hers") == "OK"
    for writer, reader in ((sidecar, ann), (ann, sidecar)):
        assert [writer("MTSET", key, key, "*", "TAG", "t") for key in keys] == ["OK"] * 3
        cluster.begin_migration(slot_of(keys[0])).finish()
        assert [reader("MEMOGET", key) for key in keys] == [hit(key) for key in keys]
    assert [ann("MGET", *keys, "other"), ann("FLUSHALL")] == [error("NOPERM")] * 2
    assert stranger("MEMOGET", keys[0]) == error("NOAUTH")
