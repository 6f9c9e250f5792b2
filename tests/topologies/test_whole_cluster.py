"""What speaks of the whole server covers every shard, or is refused with the reason."""

import hashlib

import pytest

from faults.steps import proxy_for
from support.cluster import Cluster
from support.resp import error
from support.waiting import wait_until
from topologies.slots import key_on

SET = "__keyevent@0__:set"
SWEEP = "for _, key in ipairs(redis.call('KEYS', KEYS[1] or ARGV[1])) do redis.call('DEL', key) end return 1"
ONE_SHARD = error("ERR", "KEYS", "only one shard")


@pytest.fixture(scope="module")
def cluster():
    with Cluster("notify-keyspace-events EA", "cluster-require-full-coverage no") as cluster:
        yield cluster


@pytest.fixture
def proxy(start, cluster):
    proxy = proxy_for(start, cluster)
    assert proxy("FLUSHALL") == "OK"
    return proxy


@pytest.fixture
def keys(cluster):
    return [key_on(node, "key") for node in cluster.nodes]


def assert_hears_every_shard(proxy, listener, keys):
    assert [proxy("SET", key, 1) for key in keys] == ["OK"] * 3
    assert sorted(list(listener.read())[-1] for _ in keys) == sorted(keys)


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize(("prefix", "name"), [("", SET), ("P", "__key*__:set"), ("P", "*:set")])
def test_keyspace_events_come_from_every_shard_and_messages_once(start, cluster, proxy, keys, protocol, prefix, name):
    listener = start(proxy.client(protocol))
    assert list(listener(f"{prefix}SUBSCRIBE", name))[1:] == [name, 1]
    assert list(listener("SUBSCRIBE", "news"))[2] == 2
    if name == "*:set":
        proxy("PUBLISH", "news:set", "once")
        assert list(listener.read())[-1] == "once"
    assert_hears_every_shard(proxy, listener, keys)
    assert listener.is_silent(0.2)
    assert list(listener(f"{prefix}UNSUBSCRIBE", name))[2] == 1
    wait_until(lambda: proxy("PUBSUB", "NUMPAT") + proxy("PUBSUB", "NUMSUB", SET)[1] == 0, "no shard has it")


def test_a_subscriber_to_events_can_change_its_protocol_and_reset(start, proxy, keys):
    listener = start(proxy.client(3))
    listener("SUBSCRIBE", SET)
    listener("HELLO", 2)
    assert_hears_every_shard(proxy, listener, keys)
    assert listener("RESET") == "RESET"
    wait_until(lambda: proxy("PUBSUB", "NUMSUB", SET) == [SET, 0], "no shard has it")


def test_a_subscriber_that_could_miss_events_is_disconnected(start, cluster, proxy, keys):
    before, during, after = (start(proxy.client()) for _ in range(3))
    before("SUBSCRIBE", SET)
    cluster.nodes[2].kill()
    assert before.is_closed()
    assert during("SUBSCRIBE", SET) == ["subscribe", SET, 1]
    cluster.nodes[2].restart()
    assert during.is_closed()
    cluster.wait_until_settled()
    after("SUBSCRIBE", SET)
    assert_hears_every_shard(proxy, after, keys)


def test_a_script_that_sweeps_is_refused_unless_it_keeps_to_a_hash_tag(start, proxy):
    client, digest = start(proxy.client()), hashlib.sha1(SWEEP.encode()).hexdigest()
    assert [client("MSET", "{t}a", 1, "site:a", 1), client("SCRIPT", "LOAD", SWEEP)] == ["OK", digest]
    for script in (["EVAL", SWEEP], ["EVALSHA", digest.upper()]):
        for count in (0, 1):
            assert client(*script, count, "site:*") == ONE_SHARD
            assert client.pipeline(["MULTI"], [*script, count, "site:*"], ["EXEC"])[1:] == [
                ONE_SHARD,
                error("EXECABORT"),
            ]
    assert client("SCRIPT", "LOAD", "return redis.call('keys', '*')") == ONE_SHARD
    assert [client("EVALSHA", digest, 1, "{t}*"), client("KEYS", "*")] == [1, ["site:a"]]


def test_lastsave_is_that_of_the_shard_that_saved_longest_ago(cluster, proxy):
    first, *others = cluster.nodes
    oldest = min(node("LASTSAVE") for node in others)
    wait_until(lambda: first("SAVE") and first("LASTSAVE") > oldest, "a second has passed")
    assert proxy("LASTSAVE") == int(proxy.info("persistence")["rdb_last_save_time"]) == oldest


def test_figures_and_logs_are_those_of_all_shards(start, proxy, keys):
    client = start(proxy.client())
    settings = ["maxmemory", "1gb", "slowlog-log-slower-than", 0]
    assert client.pipeline(["CONFIG", "SET", *settings], ["CONFIG", "RESETSTAT"], ["SLOWLOG", "RESET"]) == ["OK"] * 3
    assert [client("STRLEN", key) for key in keys] == [0] * 3
    info = client.info()
    assert [info["keyspace_misses"], info["maxmemory_human"]] == ["3", "3.00G"]
    assert {entry[3][1] for entry in client("SLOWLOG", "GET", -1) if entry[3][0] == "STRLEN"} == set(keys)
    assert len(client("SLOWLOG", "GET", 2)) == 2
    for command in (["MEMORY", "STATS"], ["LATENCY", "LATEST"], ["SHUTDOWN"]):
        assert client(*command) == error("ERR", "only one node")
    assert client.pipeline(["MULTI"], ["LASTSAVE"], ["DISCARD"]) == ["OK", error("CROSSSLOT"), "OK"]
