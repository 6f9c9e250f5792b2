"""Slots that move while clients use them."""

import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from contract.steps import LONG, MISS, cached, hit, take_lease
from faults.steps import assert_tagged_reload, proxy_for, store_tagged
from support.cluster import SAFE_TO_RESHARD_REPEATEDLY, Cluster
from support.larder import Larder
from support.resp import error
from support.waiting import wait_until
from topologies.slots import LEDGER, key_on, slot_of


@pytest.fixture(scope="module")
def shared_cluster():
    with Cluster(node_timeout_ms=60_000) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    for node in shared_cluster.nodes:
        assert node("FLUSHALL") == "OK"
    return shared_cluster


@pytest.fixture
def proxy(start, cluster):
    return proxy_for(start, cluster)


@pytest.fixture
def client(start, proxy):
    return start(proxy.client())


def move(cluster, key):
    cluster.begin_migration(slot_of(key)).finish()


def refusals(node, code):
    return int(node.info("errorstats").get(f"errorstat_{code}", "count=0").removeprefix("count="))


@pytest.mark.parametrize("endpoint", ["hostname", "unknown-endpoint", "ip"])
def test_moved_is_followed_however_it_spells_the_host(start, cluster, endpoint):
    for node in cluster.nodes:
        assert node("CONFIG", "SET", "cluster-announce-hostname", "localhost") == "OK"
        assert node("CONFIG", "SET", "cluster-preferred-endpoint-type", endpoint) == "OK"
    wait_until(lambda: all(node("CLUSTER", "NODES").count("localhost") == 3 for node in cluster.nodes), "names spread")
    proxy = proxy_for(start, cluster)
    client, count = start(proxy.client()), itertools.count(1)

    def is_redirected():
        move(cluster, "k")
        assert client("INCR", "k") == next(count)
        return int(proxy.info()["backend_redirects"]) > 0

    wait_until(is_redirected, "a command beats the proxy's own look at the slots")
    assert client.pipeline(["MTSET", "k", "v", 1, "TAG", "t"], ["MEMOGET", "k"], ["DBSIZE"]) == ["OK", hit("v"), 2]


def test_a_pipeline_keeps_its_order_if_the_slots_change_while_it_waits_to_connect(start, cluster, proxy, client):
    other = start(proxy.client())
    for count in range(0, 10, 2):
        migration = cluster.begin_migration(slot_of("n"))
        slow = next(node for node in cluster.nodes if node not in (migration.source, migration.target))
        elsewhere = key_on(slow)
        slow("CLIENT", "KILL", "TYPE", "normal")
        migration.finish()
        slow.pause()
        try:
            client.send_all(["INCR", "n"], ["GET", elsewhere], ["INCR", "n"])
            # Its redirection tells the proxy of the new owner.
            assert other("EXISTS", "n") in (0, 1)
        finally:
            slow.resume()
        assert [client.read() for _ in range(3)] == [count + 1, None, count + 2]


def test_ask_is_followed_for_the_keys_that_have_moved_and_in_order(cluster, client):
    gone, here, new = (f"{{asked}}{name}" for name in ("gone", "here", "new"))
    assert client("MSET", gone, 0, here, 0) == "OK"
    migration = cluster.begin_migration(slot_of("asked"))
    migration.move(gone)
    replies = client.pipeline(*[["INCR", key] for _ in range(200) for key in (gone, here, new)])
    assert replies == [count for count in range(1, 201) for _ in range(3)]
    assert client.transaction(["INCR", gone], ["GET", gone]) == [201, "201"]
    assert [client("WATCH", gone), client.transaction(["INCR", gone])] == ["OK", [202]]
    assert client.pipeline(["DEL", here], ["RPUSH", here, "x"], ["BLPOP", here, 0]) == [1, 1, [here, "x"]]
    migration.finish()
    assert client("MGET", gone, here, new) == ["202", None, "200"]


@pytest.mark.parametrize(
    ("commands", "replies"),
    [
        ([["MGET", "{s}a", "{s}b"]], [["1", "2"]]),
        ([["MTSET", "{s}b", "3", 5, "TAG", "t"], ["MTGET", "{s}b", 0], ["DEL", "{s}b"]], ["OK", "3", 1]),
        ([["MULTI"], ["INCR", "{s}a"], ["INCR", "{s}b"], ["EXEC"]], ["OK", "QUEUED", "QUEUED", [2, 3]]),
    ],
    ids=["MGET", "MTSET", "MULTI"],
)
def test_a_command_on_moved_and_unmoved_keys_waits_for_the_slot(start, cluster, proxy, client, commands, replies):
    assert client("MSET", "{s}a", 1, "{s}b", 2) == "OK"
    migration = cluster.begin_migration(slot_of("s"))
    migration.move("{s}a")
    before = refusals(migration.source, "TRYAGAIN") + refusals(migration.target, "TRYAGAIN")
    client.send_all(*commands, ["SET", "{s}a", "later"])
    wait_until(lambda: sum(refusals(n, "TRYAGAIN") for n in (migration.source, migration.target)) > before + 2, "held")
    assert start(proxy.client()).pipeline(["GET", "{s}a"], ["MTSET", "elsewhere", "v", 1]) == ["1", "OK"]
    migration.finish()
    assert [client.read() for _ in range(len(replies) + 1)] == [*replies, "OK"]


def test_leases_waiters_and_blocked_clients_move_with_their_slot(start, cluster, proxy, client):
    waiter, blocked, watcher = (start(proxy.client()) for _ in range(3))
    token, source = take_lease(client, "{w}key"), cluster.owner(slot_of("w"))
    assert watcher("WATCH", "{w}watched") == "OK"
    waiter.send("MEMOGET", "{w}key", "WAIT", LONG)
    blocked.send("BLPOP", "{w}list", 0)
    wait_until(lambda: proxy.waiters == 1 and source.info("clients")["blocked_clients"] == "1", "both wait")
    move(cluster, "w")
    assert client.pipeline(["MEMOSET", "{w}key", token, "v"], ["RPUSH", "{w}list", "x"]) == [1, 1]
    assert [waiter.read(), blocked.read()] == [hit("v"), ["{w}list", "x"]]
    # A watch cannot follow, so it fails safe.
    assert watcher.transaction(["SET", "{w}watched", 1]) is None


def test_a_subscriber_to_a_shard_channel_that_moves_is_disconnected(start, cluster, proxy, client):
    subscriber = start(proxy.client())
    assert subscriber("SSUBSCRIBE", "shard") == ["ssubscribe", "shard", 1]
    move(cluster, "shard")
    assert subscriber.is_closed()
    again = start(proxy.client())
    assert [again("SSUBSCRIBE", "shard"), client("SPUBLISH", "shard", "m")] == [["ssubscribe", "shard", 1], 1]


def test_the_near_cache_hears_of_a_write_on_the_new_owner(cluster, client):
    assert [client("SET", "hot", "old"), client("MEMOGET", "hot"), client("MTGET", "cold", 0)] == [
        "OK",
        hit("old"),
        None,
    ]
    for key in ("hot", "cold"):
        move(cluster, key)
        assert cluster("SET", key, "new") == "OK"
        assert client("MTGET", key, 0) == "new"


def test_moving_the_ledger_reloads_tagged_entries_and_no_others(cluster, client):
    store_tagged(client, "t")
    assert client("MTSET", "untagged", "v", 1) == "OK"
    stamps = [client("INVALIDATE", "other")]
    migration = cluster.begin_migration(slot_of(LEDGER))
    stamps.append(client("INVALIDATE", "other"))
    migration.move(LEDGER)
    stamps.append(client("INVALIDATE", "other"))
    migration.finish()
    # The ledger is now another server's, and its slot is on the move before any proxy has seen that.
    move(cluster, LEDGER)
    migration = cluster.begin_migration(slot_of(LEDGER))
    stamps.append(client("INVALIDATE", "other"))
    migration.finish()
    assert stamps == sorted(set(stamps))
    assert_tagged_reload(client, "t")
    assert client("MTGET", "untagged", 0) == "v"


def use_slot(writer, reader, name, stop):
    """Each reply is known, since nobody else uses these keys. Gives the number of rounds."""
    count, mtime, memo, series, queue = (f"{{{name}}}{kind}" for kind in ("count", "mtime", "memo", "series", "queue"))
    for n in itertools.count(1):
        assert writer.pipeline(*[["INCR", count], ["GET", "other"]] * 3)[::2] == [4 * n - 3, 4 * n - 2, 4 * n - 1]
        assert writer.transaction(["INCR", count], ["MTSET", mtime, n, n]) == [4 * n, "OK"]
        assert [reader("MTGET", mtime, n - 1), reader("MTGET", mtime, n)] == [str(n), None]
        miss = reader("MEMOGET", memo)
        assert miss == MISS
        assert writer("MEMOSET", memo, miss[2], n, "TAG", name) == 1
        assert writer("BUCKETSET", series, 0, 20, "10s", "*", "RECORDS", 15, n) == 2
        assert reader.pipeline(*[["MEMOGET", memo]] * 2) == [hit(str(n))] * 2
        assert reader("BUCKETGET", series, 0, 20, "10s") == cached((15, str(n)))
        assert reader("MGET", count, "other", mtime) == [str(4 * n), None, str(n)]
        assert [writer("RPUSH", queue, n), reader("BLPOP", queue, 0)] == [1, [queue, str(n)]]
        assert isinstance(writer(*(["INVALIDATE", name] if n % 2 else ["DEL", memo, "other"])), str | int)
        if stop.is_set():
            return n
    return None


@pytest.mark.parametrize("flavour", SAFE_TO_RESHARD_REPEATEDLY)
def test_resharding_under_load_causes_no_error_and_no_wrong_reply(start, flavour):
    cluster = start(Cluster(node_timeout_ms=60_000, flavour=flavour))
    proxies, names, stop = [proxy_for(start, cluster) for _ in range(2)], ["a", "b", "c", "d"], threading.Event()
    chance = random.Random(1)
    with ThreadPoolExecutor(len(names)) as pool:
        users = [pool.submit(use_slot, *(start(proxy.client()) for proxy in proxies), name, stop) for name in names]
        try:
            for name in chance.choices(names, k=40):
                migration = cluster.begin_migration(slot_of(name))
                for key in migration.remaining_keys():
                    migration.move(key)
                migration.finish()
        finally:
            stop.set()
    assert min(user.result() for user in users) >= 1
    assert sum(int(proxy.info()["backend_redirects"]) for proxy in proxies) > 0


def test_a_cluster_that_is_formed_after_larder_has_started_is_found(start):
    cluster = Cluster()
    client = start(start(Larder(backend=cluster)).client())
    assert client("SET", "x", 1) == error("ERR", "back end unavailable")
    start(cluster)
    wait_until(lambda: client("MSET", "x", 1, "y", 2, "z", 3) == "OK", "larder has found the slots")
    assert client("DBSIZE") == 3
