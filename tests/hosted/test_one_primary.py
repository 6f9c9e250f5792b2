"""A name that moves, and a server that is demoted or replaced: the whole proxy follows, and nothing else moves it."""

import itertools
import time

import pytest

from contract.steps import hit
from faults.steps import assert_tagged_reload, once_served, proxy_for, store_tagged
from hosted.services import NO_RUN_ID, Pair, one_shard, port_of, wait_for_new_connections
from support.habits import Hosted, Refuses
from support.larder import Larder
from support.ports import HOST
from support.redis_server import Redis
from support.relay import Relay
from support.resp import error
from support.waiting import wait_until


def subscriber(start, proxy):
    client = start(proxy.client())
    assert client("SUBSCRIBE", "news") == ["subscribe", "news", 1]
    return client


class Rotating(Relay):
    """A name that leads each new connection to the next of some servers."""

    def __init__(self, *servers):
        self._ports = itertools.cycle([server.port for server in servers])
        super().__init__(None)

    target_port = property(lambda self: next(self._ports), lambda self, _: None)


@pytest.mark.parametrize(
    ("habits", "old_server"),
    [
        *[([], state) for state in ("writable", "demoted", "frozen")],
        ([NO_RUN_ID], "writable"),
        *[([Refuses("INFO")], state) for state in ("writable", "demoted")],
    ],
    ids=["writable", "demoted", "frozen", "no run_id", "no INFO, writable", "no INFO, demoted"],
)
def test_every_kind_of_connection_follows_a_name_though_no_client_writes(start, habits, old_server):
    pair = Pair(start, *habits)
    proxy = proxy_for(start, pair.name, "--backend-timeout", "1m")
    reader, watcher, blocked = (start(proxy.client()) for _ in range(3))
    listener = subscriber(start, proxy)
    assert pair.old("SET", "k", "old") == watcher("WATCH", "k") == "OK"
    assert [reader("MEMOGET", "k") for _ in range(20)] == [hit("old")] * 20
    blocked.send("BLPOP", "queue", 0)
    wait_until(lambda: pair.old.info("clients")["blocked_clients"] == "1", "it is blocked")

    pair.promote()
    assert pair.new("SET", "k", "new") == "OK"
    if old_server == "demoted":
        pair.demote()
    elif old_server == "frozen":
        pair.old.pause()
    pair.move_name()

    assert listener.is_closed()
    assert watcher.is_closed()
    assert blocked.read() in (error("ERR", "unavailable"), error("UNBLOCKED"))
    wait_until(lambda: port_of(reader) == pair.new.port, "the reader has followed")
    assert reader("MEMOGET", "k") == hit("new")


def test_a_client_is_not_split_between_two_primaries(start):
    name = start(Relay(start(Redis()).port))
    client = start(proxy_for(start, name).client())
    store_tagged(client, "t")
    name.target_port = start(Redis()).port
    # WATCH takes a new connection.
    assert isinstance(client.pipeline(["WATCH", "w"], ["MULTI"], ["INVALIDATE", "t"], ["EXEC"])[3], list)
    assert_tagged_reload(client, "t")
    assert port_of(client) == name.target_port


def test_a_name_that_leads_only_to_replicas_drops_no_client_until_it_yields_a_primary(start):
    primary = start(Redis())
    replicas = [start(Redis(f"replicaof {HOST} {primary.port}")) for _ in range(2)]
    assert primary("SET", "k", "v") == "OK"
    wait_until(lambda: all(replica("GET", "k") for replica in replicas), "the replicas have caught up")
    proxy = proxy_for(start, start(Rotating(*replicas)))
    client = start(proxy.client())
    listener = subscriber(start, proxy)
    assert client.pipeline(["SET", "k", "w"], ["GET", "k"]) == [error("READONLY"), "v"]
    wait_for_new_connections(replicas[0], 2)
    primary("PUBLISH", "news", "still here")
    assert listener.read() == ["message", "news", "still here"]

    assert replicas[1]("REPLICAOF", "NO", "ONE") == "OK"
    assert listener.is_closed()
    assert once_served(client, "SET", "k", "w") == "OK"


def test_a_name_that_also_leads_to_a_replica_does_not_cost_the_primary(start):
    pair = Pair(start)
    proxy = proxy_for(start, start(Rotating(pair.old, pair.new)))
    client = start(proxy.client())
    wait_until(lambda: port_of(client) == pair.old.port, "the proxy has found the primary")
    listener = subscriber(start, proxy)
    for other in [start(proxy.client()) for _ in range(6)]:
        assert other.pipeline(["WATCH", "k"], ["SET", "k", "v"]) == ["OK", "OK"]
    wait_for_new_connections(pair.new, 1)
    assert client("PUBLISH", "news", "still here") == 1
    assert listener.read() == ["message", "news", "still here"]


def test_neither_a_silence_nor_a_scripts_words_drop_a_client(start):
    redis = start(Redis())
    proxy = proxy_for(start, redis, "--backend-timeout", "1m")
    listener = subscriber(start, proxy)
    assert proxy("EVAL", "return redis.error_reply('READONLY said a script')", 0) == error("READONLY")
    redis.pause()
    assert listener.is_silent(2.5)
    redis.resume()
    assert proxy("PUBLISH", "news", "still here") == 1


@pytest.mark.parametrize("make_server", [lambda start: start(Redis()), one_shard], ids=["standalone", "cluster"])
def test_a_silence_longer_than_the_timeout_ends_every_wait(start, make_server):
    server = make_server(start)
    proxy = proxy_for(start, server, "--backend-timeout", "1s")
    listener = subscriber(start, proxy)
    blocked = start(proxy.client())
    blocked.send("BLPOP", "queue", 0)
    wait_until(lambda: server.info("clients")["blocked_clients"] == "1", "it is blocked")
    wait_for_new_connections(server, 1)
    server.pause()
    assert listener.is_closed()
    assert blocked.read() == error("ERR", "unavailable", "backend-timeout")
    server.resume()
    assert once_served(blocked, "PING") == "PONG"


def test_a_server_without_a_run_id_revives_nothing_after_a_restart(start):
    redis = start(Redis())
    client = start(proxy_for(start, start(Hosted(redis.port, NO_RUN_ID))).client())
    store_tagged(client, "t")
    assert redis("SAVE") == "OK"
    client("INVALIDATE", "t")
    redis.restart()
    assert redis("EXISTS", "value:t") == 1
    assert_tagged_reload(client, "t")


def test_the_proxy_follows_a_name_to_a_cluster_to_another_and_back(start):
    single = start(Redis())
    name = start(Relay(single.port))
    proxy = proxy_for(start, name)
    client = start(proxy.client())
    for server, shape in [(one_shard(start), "cluster"), (one_shard(start), "cluster"), (single, "standalone")]:
        listener = subscriber(start, proxy)
        name.target_port = server.port
        assert listener.is_closed()
        wait_until(lambda server=server: port_of(client) == server.port, "the proxy has followed")
        assert proxy.info()["backend_topology"] == shape
        assert client("MSET", "a", shape, "b", shape) == client("MTSET", "c", shape, 1, "TAG", "t") == "OK"
        assert [server("GET", "a"), server("GET", "b"), client("MTGET", "c", 0)] == [shape] * 3


@pytest.mark.parametrize("make_server", [lambda start: start(Redis()), one_shard], ids=["standalone", "cluster"])
def test_watching_costs_a_few_commands_a_second_whatever_the_threads_and_users(start, make_server):
    server = make_server(start)
    proxy = start(Larder("--threads", 4, backend=server))
    for number in range(12):
        assert server("ACL", "SETUSER", f"u{number}", "on", ">secret", "~*", "+@all") == "OK"
        assert start(proxy.client()).pipeline(["AUTH", f"u{number}", "secret"], ["GET", "k"]) == ["OK", None]
    direct = start(server.client())
    began = time.monotonic()
    before = int(direct.info("stats")["total_commands_processed"])
    assert direct.is_silent(2)
    commands = int(direct.info("stats")["total_commands_processed"]) - before - 1
    assert commands <= 6 * (time.monotonic() - began) + 3
