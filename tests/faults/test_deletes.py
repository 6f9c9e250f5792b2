"""What goes with a delete or a change of expiry: when it fails, what it costs, and on servers with newer commands."""

import pytest

from contract.steps import LONG, store_stale, take_lease
from faults.steps import proxy_for
from support.cluster import Cluster
from support.habits import Habit, Hosted
from support.ports import HOST, free_port
from support.redis_server import Redis
from support.resp import Error, error
from support.waiting import wait_until


class FailsVoidings(Habit):
    def request(self, words):
        is_voiding = words[0] == "DEL" and words[1].startswith("larder:")
        return b"-LOADING Redis is loading the dataset in memory\r\n" if is_voiding else words


@pytest.mark.parametrize("is_cluster", [False, True], ids=["one server", "cluster"])
def test_a_delete_is_not_acknowledged_if_its_tokens_were_not_voided(start, is_cluster):
    port = free_port(cluster_bus=True)
    relay = start(Hosted(port))
    as_cluster = ["cluster-enabled yes", f"cluster-announce-ip {HOST}", f"cluster-announce-port {relay.port}"]
    redis = start(Redis(*as_cluster * is_cluster, port=port))
    if is_cluster:
        assert redis("CLUSTER", "ADDSLOTSRANGE", 0, 16383) == "OK"
        wait_until(lambda: "cluster_state:ok" in redis("CLUSTER", "INFO"), "the Cluster is up")
    client = start(proxy_for(start, f"redis://{HOST}:{relay.port}").client())
    token = take_lease(client, "k")
    relay.habits.append(FailsVoidings())
    assert client.pipeline(["SET", "j", 1], ["DEL", "k"], ["GET", "j"]) == ["OK", error("LOADING"), "1"]
    assert client.pipeline(["MTSET", "j", 2, 1], ["DEL", "k"], ["MTGET", "j", 0]) == ["OK", error("LOADING"), "2"]
    assert client.pipeline(["MULTI"], ["DEL", "k"], ["EXEC"])[2] == error("EXECABORT")
    relay.habits.clear()
    assert client.pipeline(["DEL", "k"], ["MEMOSET", "k", token, "old"]) == [0, 0]


@pytest.mark.parametrize("delete", [["DEL", "k"], ["DELIFEQ", "k", "v"]], ids=lambda words: words[0])
def test_a_delete_counts_without_waiting_for_its_slot_to_move(start, delete):
    cluster = start(Cluster(node_timeout_ms=60_000, flavour="valkey"))
    client = start(proxy_for(start, cluster).client())
    token = take_lease(client, "k")
    migration = cluster.begin_migration(cluster.slot("k"))
    assert client(*delete) == 0
    migration.finish()
    assert client("MEMOSET", "k", token, "old") == 0


def test_keys_that_larder_never_stored_cost_redis_nothing_more(start):
    redis = start(Redis())
    client = start(proxy_for(start, redis).client())
    changes = [["SET", "k", 1], ["EXPIRE", "k", 9], ["PERSIST", "k"], ["GETEX", "k", "EX", 9], ["RENAME", "k", "j"]]
    for _ in range(2):
        assert redis("CONFIG", "RESETSTAT") == "OK"
        assert client.pipeline(*changes) == client.transaction(*changes) == ["OK", 1, 1, "1", "OK"]
        counts = redis.command_counts()
        assert [counts[words[0].lower()] for words in changes] + [counts["multi"]] == [2] * len(changes) + [1]
        assert not {"eval", "evalsha", "pexpire", "del"} & set(counts)
        assert client("MTSET", "another", "v", 1) == "OK"


def test_a_delete_of_many_keys_stays_a_few_commands(start):
    redis = start(Redis())
    client = start(proxy_for(start, redis).client())
    assert client("DEL", *range(1000)) == 0
    assert redis.command_counts()["del"] <= 5


@pytest.mark.parametrize("way", ["pipeline", "transaction"])
@pytest.mark.parametrize("flavour", ["valkey", "redis8"])
def test_a_conditional_delete_counts_unless_it_leaves_the_value(start, flavour, way):
    redis = start(Redis(flavour=flavour))
    client = start(proxy_for(start, redis).client())
    run = getattr(client, way)
    pairs = [(["DELIFEQ", "k", "v"], ["DELIFEQ", "k", "w"])]
    if flavour == "redis8":
        client("SET", "sample", "v")
        digest = client("DIGEST", "sample")
        tests = [("IFEQ", "v", "w"), ("ifne", "w", "v"), ("IFDEQ", digest, "0" * 16), ("IFDNE", "0" * 16, digest)]
        pairs = [(["DELEX", "k", test, holds], ["DELEX", "k", test, fails]) for test, holds, fails in tests]
    for deleting, leaving in pairs:
        token = take_lease(client, "k")
        assert run(deleting, ["MEMOSET", "k", token, "old"]) == [0, 0]
        token = take_lease(client, "k")
        assert run(["SET", "k", "v"], deleting, ["MEMOSET", "k", token, "old"]) == ["OK", 1, 0]

        assert run(["MTSET", "k", "v", 5], leaving, ["MTGET", "k", 5]) == ["OK", 0, None]
        assert isinstance(client(*deleting, "NONSENSE"), Error)
        assert client("MTGET", "k", 5, "WITHMTIME") == ["unchanged", None, "5"]
        assert [run(deleting), redis("KEYS", "larder:*n:k")] == [[1], []]

        store_stale(client, "k", "v")
        token = client("MEMOGET", "k", "LEASE", LONG)[2]
        refusal, stored = run(deleting, ["MEMOSET", "k", token, "new"])
        assert [isinstance(refusal, Error), stored, client("DEL", "k")] == [True, 1, 1]
