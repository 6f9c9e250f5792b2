"""`WAIT` with a real replica, `MONITOR`, and tools that read the replication stream."""

import subprocess
from itertools import product

import pytest

from support.larder import Larder
from support.ports import HOST
from support.redis_server import Redis, system_binary
from support.relay import Relay
from support.waiting import wait_until

USERS = {"everything": "~* &*", "channels": "~app:* &*", "neither": "~app:* resetchannels"}


@pytest.fixture(scope="module", params=["system", "valkey"])
def replicated(request):
    users = [f"user {name} on >pw {rights} +@all" for name, rights in USERS.items()]
    with (
        Redis(*users, flavour=request.param) as primary,
        Relay(primary.port) as relay,
        Redis(f"replicaof {HOST} {relay.port}", flavour=request.param) as replica,
        Larder(backend=primary) as proxy,
    ):
        replica.wait_until_replicating()
        yield proxy, relay, replica


@pytest.mark.parametrize(
    ("user", "in_transaction"), [*product(USERS, [False]), ("everything", True), ("channels", True)]
)
def test_wait_counts_a_replica_only_once_it_has_the_write(replicated, start, user, in_transaction):
    proxy, relay, replica = replicated
    client, key = start(proxy.client()), f"app:{user}:{in_transaction}"
    assert client("AUTH", user, "pw") == "OK"
    wait_until(lambda: client("WAIT", 1, 1000) == 1, "the replica has caught up")
    relay.hold(requests=False)
    try:
        assert (client.transaction(["INCR", key])[0] if in_transaction else client("INCR", key)) == 1
        assert client("WAIT", 1, 100) == 0
        client.send("WAIT", 1, 0)
        assert proxy("PING") == "PONG"
        assert user == "neither" or client.is_silent()
    finally:
        relay.release()
    # A user that can write no marker may be told of too few, but never of too many.
    if client.read() != 1:
        assert user == "neither"
        wait_until(lambda: client("WAIT", 1, 0) == 1, "the replica is counted")
    assert replica("GET", key) == "1"
    assert proxy("KEYS", "larder:*") == []


@pytest.mark.parametrize("protocol", [2, 3])
def test_monitor_shows_other_clients_commands_in_order(twins, connect, protocol):
    monitor, other = connect(protocol), connect()
    assert monitor("MONITOR") == "OK"
    other.pipeline(["AUTH", "limited", "secret"], ["SET", "a", "two words"], ["SELECT", 1], ["GET", "a"], ["ECHO", "."])
    lines = list(iter(lambda: None if (line := monitor.read()).endswith('"ECHO" "."') else line, None))
    shown = [(line.split("[")[1].split()[0], line.split("] ", 1)[1]) for line in lines if '"a"' in line]
    assert shown == [("0", '"SET" "a" "two words"'), ("1", '"GET" "a"')]
    assert "secret" not in "".join(lines)
    monitor.send("RESET")
    wait_until(lambda: monitor.read() == "RESET", "the lines have ended")
    twins.wait_for_pins(0)
    assert monitor.pipeline(["GET", "a"], ["PING"]) == ["two words", "PONG"]


def test_redis_cli_downloads_a_snapshot(start, tmp_path):
    proxy = start(Larder(backend=start(Redis())))
    assert proxy("SET", "k", "precious") == "OK"
    command = [system_binary("redis-cli"), "-p", str(proxy.port), "--rdb", tmp_path / "dump.rdb"]
    subprocess.run(command, check=True, capture_output=True, timeout=60)
    snapshot = (tmp_path / "dump.rdb").read_bytes()
    assert snapshot.startswith(b"REDIS")
    assert b"precious" in snapshot


def test_a_replica_can_follow_the_proxy(start):
    proxy = start(Larder(backend=start(Redis())))
    replica = start(Redis(f"replicaof {HOST} {proxy.port}"))
    replica.wait_until_replicating()
    assert start(proxy.client()).pipeline(["SET", "k", "v"], ["WAIT", 1, 0]) == ["OK", 1]
    assert replica("GET", "k") == "v"
