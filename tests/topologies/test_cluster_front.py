"""A healthy Cluster looks like one server."""

import pytest

from contract.steps import BUSY, hit, take_lease
from support.resp import as_dict, error
from support.waiting import wait_until
from topologies.slots import key_on

pytestmark = pytest.mark.only_on("cluster")

KEYS = [f"key{number}" for number in range(60)]
CROSSSLOT = error("CROSSSLOT")


def fill(client):
    assert client("MSET", *[word for key in KEYS for word in (key, key.upper())]) == "OK"


def one_key_each(site, stem="key"):
    return [key_on(node, stem) for node in site.stores]


def test_commands_on_many_keys_are_split_by_slot(site, a):
    fill(a)
    assert all(node("DBSIZE") > 0 for node in site.stores)
    assert a("MGET", "none", *KEYS, KEYS[0]) == [None, *map(str.upper, KEYS), "KEY0"]
    assert [a("EXISTS", *KEYS, KEYS[0], "none"), a("TOUCH", *KEYS, "none")] == [61, 60]
    assert [a("DEL", *KEYS[:20], KEYS[0]), a("UNLINK", *KEYS), a("DBSIZE")] == [20, 40, 0]
    assert a.pipeline(["MSET", "x", 1, "y", 2, "x", 3], ["MGET", "x", "y"]) == ["OK", ["3", "2"]]
    assert a("MSET", "x", 1, "y", 2, "z") == error("ERR", "wrong number of arguments")


def test_large_values_are_split_too(a):
    large = "x" * (2 << 20)
    replies = a.pipeline(["MSET", "x", large, "y", "small"], ["APPEND", "x", "!"], ["MGET", "y", "x"])
    assert replies == ["OK", len(large) + 1, ["small", large + "!"]]


def test_a_split_del_voids_the_tokens_of_every_key(site, a, b):
    tokens = {key: take_lease(a, key) for key in one_key_each(site)}
    assert b("DEL", *tokens) == 0
    assert [a("MEMOSET", key, token, "v") for key, token in tokens.items()] == [0, 0, 0]


def test_what_must_be_atomic_keeps_to_one_slot(a):
    for command in (["MSETNX", "x", 1, "y", 2], ["RENAME", "x", "y"], ["BLPOP", "x", "y", 1], ["WATCH", "x", "y"]):
        assert a(*command) == CROSSSLOT
    assert a.pipeline(["MSETNX", "{s}x", 1, "{s}y", 2], ["RENAME", "{s}x", "{s}z"], ["GET", "{s}z"]) == [1, "OK", "1"]


def test_the_key_space_is_that_of_all_primaries(a, b):
    fill(a)
    assert sorted(a("KEYS", "*")) == sorted(KEYS)
    assert [a("DBSIZE"), a.info("keyspace")["db0"].split(",")[0]] == [60, "keys=60"]
    cursor, found = None, []
    while cursor != "0":
        # A cursor is good on any proxy.
        a, b = b, a
        cursor, keys = a("SCAN", cursor or 0, "MATCH", "key?", "COUNT", 7)
        found += keys
    assert sorted(found) == KEYS[:10]
    assert a("SCAN", "what") == error("ERR", "invalid cursor")
    assert a.pipeline(["FLUSHDB"], ["RANDOMKEY"], ["SET", "x", 1], ["RANDOMKEY"]) == ["OK", None, "OK", "x"]
    assert a.pipeline(["FLUSHALL"], ["DBSIZE"]) == ["OK", 0]


def test_scripts_and_functions_are_loaded_on_all_primaries(site, a):
    keys, digest = one_key_each(site), a("SCRIPT", "LOAD", "return KEYS[1]")
    assert [a("EVALSHA", digest, 1, key) for key in keys] == keys
    assert a("SCRIPT", "EXISTS", digest, "0" * 40) == [1, 0]
    assert a.pipeline(["SCRIPT", "FLUSH"], ["SCRIPT", "KILL"]) == ["OK", error("NOTBUSY")]
    assert [a("EVALSHA", digest, 1, key) for key in keys] == [error("NOSCRIPT")] * 3
    library = "#!lua name=library\nredis.register_function('first', function(keys) return keys[1] end)"
    assert a("FUNCTION", "LOAD", library) == "library"
    assert [a("FCALL", "first", 1, key) for key in keys] == keys
    assert a("FUNCTION", "FLUSH") == "OK"


def test_a_client_is_not_led_into_cluster_mode(a):
    assert as_dict(a("HELLO"))["mode"] == "standalone"
    assert [a.info()["redis_mode"], a.info("cluster")["cluster_enabled"]] == ["standalone", "0"]
    assert [a("CLUSTER", "SLOTS"), a("READONLY")] == [error("ERR", "cluster support disabled")] * 2
    assert [a("SELECT", 0), a("SELECT", 1)] == ["OK", error("ERR", "cluster mode")]
    assert a("CLIENT", "TRACKING", "ON") == error("ERR", "not supported", "Cluster")


def test_a_transaction_runs_on_the_owner_of_its_slot(site, a):
    for key in one_key_each(site):
        other = f"{{{key}}}other"
        replies = a.transaction(["INCR", key], ["PING"], ["MTSET", other, "v", 1], ["MGET", key, other], ["DEL", key])
        assert replies == [1, "PONG", "OK", ["1", "v"], 1]


@pytest.mark.parametrize("command", [["SET", "y", 1], ["MGET", "x", "y"], ["FLUSHALL"], ["DBSIZE"], ["KEYS", "*"]])
def test_a_transaction_that_needs_other_slots_runs_nothing(a, command):
    assert a.pipeline(["MULTI"], ["SET", "x", 1], command, ["EXEC"]) == ["OK", "QUEUED", CROSSSLOT, error("EXECABORT")]
    assert a("GET", "x") is None


def test_a_transaction_judges_the_tags_of_each_of_its_keys(a, b):
    keys = [f"{{s}}{number}" for number in range(200)]
    assert a.transaction(*[["MEMOSET", key, "*", key, "TAG", key] for key in keys]) == [1] * 200
    b("INVALIDATE", *keys[1::2])
    replies = a.transaction(*[["MEMOGET", key] for key in keys])
    assert [replies[0::2], replies[1::2]] == [[hit(key) for key in keys[0::2]], [BUSY] * 100]


def test_watch_guards_a_transaction_on_any_primary(site, a, b):
    for key in one_key_each(site):
        assert a.pipeline(["WATCH", key], ["WATCH", f"{{{key}}}other"], ["GET", key]) == ["OK", "OK", None]
        assert b("SET", key, 5) == "OK"
        assert a.transaction(["INCR", key]) is None
        assert [a("WATCH", key), a.transaction(["INCR", key])] == ["OK", [6]]
        assert [a("WATCH", key), b("INCR", key), a("UNWATCH"), a.transaction(["INCR", key])] == ["OK", 7, "OK", [8]]
    assert [a("WATCH", "x"), a("WATCH", "y"), a.transaction(["INCR", "y"])] == ["OK", CROSSSLOT, CROSSSLOT]


def test_a_command_blocks_on_the_owner_of_its_key(site, a, b):
    for node, key in zip(site.stores, one_key_each(site), strict=True):
        for blocking, waking in [
            (["BLPOP", key, 0], ["RPUSH", key, "woken"]),
            (["BLMPOP", 0, 1, key, "LEFT"], ["RPUSH", key, "woken"]),
            (["XREAD", "BLOCK", 0, "STREAMS", key, "$"], ["XADD", key, "*", "field", "woken"]),
        ]:
            a.send(*blocking)
            wait_until(lambda node=node: node.info("clients")["blocked_clients"] == "1", "it blocks")
            b(*waking)
            assert "woken" in str(a.read())


def test_a_message_reaches_subscribers_wherever_it_is_published(site, a, b):
    assert [a("SUBSCRIBE", "news"), a("PSUBSCRIBE", "n*")] == [["subscribe", "news", 1], ["psubscribe", "n*", 2]]
    assert [b("PUBSUB", "CHANNELS", "n*"), b("PUBSUB", "NUMSUB", "news", "none")] == [["news"], ["news", 1, "none", 0]]
    assert b("PUBSUB", "NUMPAT") == 1
    for publisher in (b, *site.stores):
        publisher("PUBLISH", "news", "hello")
        assert [a.read(), a.read()] == [["message", "news", "hello"], ["pmessage", "n*", "news", "hello"]]
    assert [a("UNSUBSCRIBE"), a("PUNSUBSCRIBE")] == [["unsubscribe", "news", 1], ["punsubscribe", "n*", 0]]


def test_one_connection_subscribes_to_shard_channels_of_all_primaries(site, a, b):
    channels = one_key_each(site, f"channel-{site.protocol}-")
    a.send("SSUBSCRIBE", *channels)
    assert [a.read() for _ in channels] == [["ssubscribe", name, n + 1] for n, name in enumerate(channels)]
    assert sorted(b("PUBSUB", "SHARDCHANNELS")) == sorted(channels)
    assert b("PUBSUB", "SHARDNUMSUB", *channels) == [word for name in channels for word in (name, 1)]
    for name in channels:
        assert b("SPUBLISH", name, "hello") == 1
        assert a.read() == ["smessage", name, "hello"]
    assert a("PING") in (["pong", ""], "PONG")
    a.send("SUNSUBSCRIBE")
    assert [a.read()[2] for _ in channels] == [2, 1, 0]
    assert a("GET", "k") is None
