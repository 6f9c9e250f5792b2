"""A back end that is missing, dies, freezes, or turns into a replica."""

import os
import socket
import sysconfig
import time
from pathlib import Path

import pytest

from contract.steps import BUSY, LONG, MISS, TOKEN, hit, take_lease
from faults.steps import UNAVAILABLE, once_reached, once_served, proxy_for
from support.larder import Larder
from support.ports import HOST, free_port
from support.redis_server import Redis
from support.relay import Relay
from support.resp import error
from support.waiting import wait_until

EVERY_KIND = [
    ["PING"],
    ["GET", "k"],
    ["DEL", "k"],
    ["BLPOP", "list", 0],
    ["SUBSCRIBE", "news"],
    ["MTGET", "k", 0],
    ["MTSET", "k", "v", 1],
    ["MEMOGET", "k"],
    ["INVALIDATE", "t"],
    ["BUCKETGET", "s", 0, 10, "10s"],
]


@pytest.fixture
def redis(start):
    return start(Redis())


@pytest.fixture
def relay(start, redis):
    return start(Relay(redis.port))


def test_larder_starts_without_its_back_end_and_serves_once_that_is_there(start):
    port = free_port()
    client = start(start(Larder(backend=f"redis://{HOST}:{port}")).client())
    refused = error("ERR", "back end unavailable", f"{HOST}:{port}", "refused")
    assert [client(*command) for command in EVERY_KIND] == [refused] * len(EVERY_KIND)
    start(Redis(port=port))
    assert once_served(client, "MTSET", "k", "v", 1) == "OK"
    assert once_served(client, "MEMOGET", "k") == hit("v")


def test_a_missing_socket_is_named_in_the_error(start, tmp_path):
    client = start(start(Larder(backend=f"unix://{tmp_path}/gone")).client())
    assert client("GET", "k") == error("ERR", "back end unavailable", "gone", "no such file")


def test_a_client_keeps_its_user_database_and_protocol_through_a_restart(start):
    redis = start(Redis("user ann on >secret ~* &* +@all"))
    client = start(proxy_for(start, redis).client(3))
    assert client.pipeline(["AUTH", "ann", "secret"], ["SELECT", 2], ["MEMOSET", "k", "*", "v"]) == ["OK", "OK", 1]
    assert [client("MEMOGET", "k"), client("MEMOGET", "k")] == [hit("v")] * 2
    redis.kill()
    leased = {"MEMOGET": MISS, "BUCKETGET": ["miss", [], [[0, 10, TOKEN]]]}
    assert client.pipeline(*EVERY_KIND) == [leased.get(name, UNAVAILABLE) for name, *_ in EVERY_KIND]
    redis.start()
    assert once_served(client, "HSET", "h", "f", "v") == 1
    assert client.pipeline(["ACL", "WHOAMI"], ["HGETALL", "h"]) == ["ann", {"f": "v"}]
    assert once_served(client, "MTGET", "k", 0) is None
    assert list(redis.info("keyspace")) == ["db2"]


def test_reconnects_back_off_however_many_commands_fail(start, redis, relay):
    proxy = proxy_for(start, relay)
    client = start(proxy.client())
    relay.stop()
    began, commands = time.monotonic(), 500
    assert [client("GET", "k") for _ in range(commands)] == [UNAVAILABLE] * commands
    # After the first few, attempts are at least a quarter of a second apart.
    assert 1 <= int(proxy.info()["backend_errors"]) <= 10 + 4 * (time.monotonic() - began)


def test_a_name_is_resolved_again_at_each_reconnect(start, tmp_path):
    wrapper = Path("/usr/lib", sysconfig.get_config_var("MULTIARCH"), "libnss_wrapper.so")
    assert wrapper.exists(), "libnss-wrapper is not installed: run tests/install"
    redis, hosts = start(Redis(f"bind {HOST} 127.0.0.2")), tmp_path / "hosts"
    hosts.write_text("127.0.0.3 cache.test\n")
    env = {"LD_PRELOAD": str(wrapper), "NSS_WRAPPER_HOSTS": str(hosts)}
    client = start(start(Larder(backend=f"redis://cache.test:{redis.port}", env=env)).client())
    # A lookup can fail while another thread's has the wrapper read its file.
    wait_until(lambda: client("SET", "k", "v") == error("ERR", "cache.test", "refused"), "the first address refuses")
    moved = tmp_path / "moved"
    moved.write_text("127.0.0.2 cache.test\n")
    # The wrapper reads the file again when its time has changed.
    os.utime(moved, (1, 1))
    moved.replace(hosts)
    assert once_served(client, "SET", "k", "v") == "OK"


@pytest.mark.parametrize("command", [["INCR", "n"], ["COUNT", "n"]], ids=["forwarded", "script"])
def test_a_command_whose_reply_is_lost_is_not_sent_again(start, redis, relay, command):
    config = '[[commands]]\nname = "COUNT"\nscript = "count.lua"\nkeys = 1\n'
    proxy = proxy_for(start, relay, config=config, files={"count.lua": "return redis.call('INCR', KEYS[1])"})
    client = start(proxy.client())
    assert client(*command) == 1
    relay.hold(requests=False)
    client.send(*command)
    wait_until(lambda: redis("GET", "n") == "2", "the command has run")
    relay.cut()
    relay.release()
    assert client.read() == UNAVAILABLE
    assert once_served(client, "GET", "n") == "2"


def test_commands_keep_their_order_when_the_scripts_are_gone(start, redis):
    client = start(proxy_for(start, redis).client())
    for n in range(10):
        assert redis("SCRIPT", "FLUSH") == "OK"
        replies = client.pipeline(["MTSET", "k", n, "*"], ["APPEND", "k", "!"], ["MEMOGET", "k"], ["DEL", "k"])
        assert replies == ["OK", 2, hit(f"{n}!"), 1]
        replies = client.pipeline(["SCRIPT", "FLUSH"], ["MEMOSET", "k", "*", n], ["GET", "k"])
        assert replies == ["OK", 1, str(n)]
        assert client.transaction(["SCRIPT", "FLUSH"], ["MEMOSET", "k", "*", "v"], ["GET", "k"]) == ["OK", 1, "v"]


def test_after_a_timeout_no_reply_goes_to_a_later_request(start, redis):
    proxy = proxy_for(start, redis, "--backend-timeout", "500ms")
    early, late = start(proxy.client()), start(proxy.client())
    assert redis("MSET", "early", "e", "late", "l") == "OK"
    assert [once_served(early, "MTGET", "early", 0) for _ in range(2)] == ["e", "e"]
    redis.pause()
    timed_out = error("ERR", "back end unavailable", "backend-timeout")
    assert early.pipeline(["GET", "early"], ["GET", "early"]) == [timed_out] * 2
    assert early("MTGET", "early", 0) == timed_out
    late.send("GET", "late")
    redis.resume()
    assert late.read() in ("l", timed_out)
    assert [once_served(client, "GET", "late") for client in (late, early)] == ["l", "l"]


def test_a_command_that_blocks_is_not_timed_out(start, redis):
    client = start(proxy_for(start, redis, "--backend-timeout", "300ms").client())
    assert once_served(client, "BLPOP", "list", 0.7) is None
    assert redis.command_counts()["blpop"] == 1


@pytest.mark.parametrize(
    "state",
    [["WATCH", "k"], ["MULTI"], ["SUBSCRIBE", "a"], ["PSUBSCRIBE", "a*"], ["CLIENT", "TRACKING", "ON"], ["MONITOR"]],
    ids=lambda command: command[0],
)
def test_a_client_whose_state_is_lost_is_disconnected(start, relay, state):
    proxy = proxy_for(start, relay)
    client, bystander = start(proxy.client(3)), start(proxy.client())
    assert client(*state) != UNAVAILABLE
    relay.cut()
    assert client.is_closed()
    assert once_served(bystander, "PING") == "PONG"


def test_when_the_back_end_dies_a_blocked_client_is_told_and_a_waiter_loads(start, redis):
    proxy = proxy_for(start, redis)
    holder, blocked, waiter = (start(proxy.client()) for _ in range(3))
    take_lease(holder, "k")
    waiter.send("MEMOGET", "k", "WAIT", LONG)
    blocked.send("BLPOP", "list", 0)
    wait_until(lambda: proxy.waiters == 1 and redis.info("clients")["blocked_clients"] == "1", "both wait")
    redis.kill()
    assert [blocked.read(), waiter.read()] == [UNAVAILABLE, MISS]
    assert [blocked("PING"), waiter("PING")] == [UNAVAILABLE] * 2


def test_a_wait_ends_on_time_while_the_back_end_is_frozen(start, redis):
    proxy = proxy_for(start, redis, "--backend-timeout", LONG)
    holder, waiter = start(proxy.client()), start(proxy.client())
    take_lease(holder, "k")
    waiter.send("MEMOGET", "k", "WAIT", "1s")
    wait_until(lambda: proxy.waiters == 1 or not waiter.is_silent(0), "it waits")
    redis.pause()
    assert waiter.read() == BUSY


def test_a_waiter_outlives_the_loss_of_its_notifications(start, redis):
    proxy = proxy_for(start, redis)
    holder, waiter = start(proxy.client()), start(proxy.client())
    token = take_lease(holder, "k")
    waiter.send("MEMOGET", "k", "WAIT", LONG)
    wait_until(lambda: redis("CLIENT", "KILL", "TYPE", "pubsub") == 1, "the proxy has subscribed")
    assert holder("MEMOSET", "k", token, "v") == 1
    assert waiter.read() == hit("v")


@pytest.mark.parametrize("flavour", ["system", "redis6"])
@pytest.mark.parametrize("write", [["SET", "k", "new"], ["MTSET", "k", "new", 1]], ids=["forwarded", "script"])
def test_a_demoted_server_is_left_for_the_one_that_has_its_address_now(start, flavour, write):
    old, new = start(Redis(flavour=flavour)), start(Redis(flavour=flavour))
    address = start(Relay(old.port))
    client = start(proxy_for(start, address).client())
    assert [client("SET", "k", "old"), client("MEMOGET", "k"), client("MEMOGET", "k")] == ["OK", *[hit("old")] * 2]
    with socket.create_server((HOST, 0)) as mute_primary:
        assert old("REPLICAOF", *mute_primary.getsockname()) == "OK"
        assert once_reached(client, *write) in (error("READONLY"), error("ERR", "-READONLY"))
        assert once_reached(client, "MEMOGET", "k") == hit("old")
        address.target_port = new.port
        assert once_served(client, *write) == "OK"
        assert [new("GET", "k"), client("MEMOGET", "k")] == ["new", hit("new")]


def test_a_replica_can_be_the_back_end_for_reads(start, redis):
    replica = start(Redis(f"replicaof {HOST} {redis.port}"))
    writer, reader = (start(proxy_for(start, server).client()) for server in (redis, replica))
    assert [writer("MTSET", "tagged", "v", 1, "TAG", "t"), writer("MTSET", "plain", "v", 1)] == ["OK"] * 2
    wait_until(lambda: reader("MTGET", "plain", 0) == "v", "the replica has caught up")
    assert reader.pipeline(*[["SET", "plain", "w"], ["GET", "plain"]] * 200) == [error("READONLY"), "v"] * 200
    # A replica may have missed an invalidation.
    assert reader("MTGET", "tagged", 0) is None
