"""A client has a back-end connection to itself only while it has state there."""

import pytest

from support.larder import Larder
from support.redis_server import Redis
from support.resp import Error
from support.waiting import wait_until

STATES = [
    ("WATCH k", "UNWATCH"),
    ("WATCH k", "MULTI | EXEC"),
    ("MULTI | DEL k", "EXEC"),
    ("MULTI | SELECT 1", "DISCARD"),
    ("SUBSCRIBE c", "UNSUBSCRIBE"),
    ("PSUBSCRIBE c* | SUBSCRIBE c | UNSUBSCRIBE", "PUNSUBSCRIBE c*"),
    ("SSUBSCRIBE c", "SUNSUBSCRIBE"),
    ("CLIENT TRACKING ON", "CLIENT TRACKING OFF"),
    ("CLIENT NO-EVICT ON", "CLIENT NO-EVICT OFF"),
    ("CLIENT NO-EVICT ON | CLIENT NO-TOUCH ON | CLIENT NO-EVICT OFF", "client no-touch off"),
    ("READONLY", "READWRITE"),
    ("WATCH k | CLIENT TRACKING ON | CLIENT NO-TOUCH ON | SUBSCRIBE c", "RESET"),
]


def run(client, line):
    replies = client.pipeline(*(command.split() for command in line.split(" | ")))
    assert not any(isinstance(reply, Error) for reply in replies), replies


@pytest.mark.parametrize("flavour", ["valkey"])
@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize(("beginning", "end"), STATES)
def test_a_pin_lasts_as_long_as_its_state(twins, connect, beginning, end, protocol):
    client = connect(protocol)
    run(client, beginning)
    run(client, "PING")
    assert twins.proxy.info()["pinned_clients"] == "1"
    run(client, end)
    twins.wait_for_pins(0)
    assert client("GET", "k") is None


@pytest.mark.parametrize("command", ["WATCH k", "MULTI", "SUBSCRIBE c", "MONITOR", "BLPOP q 0", "WAIT 1 0"])
def test_a_pin_ends_with_its_client(twins, connect, command):
    client = connect()
    client.send(*command.split())
    twins.wait_for_pins(1)
    client.close()
    twins.wait_for_pins(0)
    twins.wait_for_blocked(0)


@pytest.mark.parametrize("command", ["BLPOP q 0.01", "NOSUCH x", "CLIENT NO-EVICT maybe", "UNSUBSCRIBE", "WAIT 0 0"])
def test_a_command_that_leaves_no_state_leaves_no_pin(twins, connect, command):
    connect()(*command.split())
    twins.wait_for_pins(0)


def test_released_connections_are_reused_and_then_closed(start):
    redis = start(Redis())
    proxy = start(Larder("--threads", 1, backend=redis))
    clients = [start(proxy.client()) for _ in range(40)]
    assert [client("WATCH", "k") for client in clients] == ["OK"] * 40
    opened = int(redis.info()["total_connections_received"])
    for client in clients * 5:
        assert client.transaction(["INCR", "n"]) != [None]
    assert int(redis.info()["total_connections_received"]) - opened < 20
    wait_until(lambda: int(redis.info()["connected_clients"]) < 8, "the spare connections are closed")


def test_a_prepared_hash_import_keeps_its_connection(start):
    """The command is newer than the servers here, so `ECHO` plays its part."""
    proxy = start(Larder(backend=start(Redis("rename-command ECHO HIMPORT"))))
    client = start(proxy.client())
    assert client.pipeline(["HIMPORT", "PREPARE"], ["PING"]) == ["PREPARE", "PONG"]
    assert proxy.info()["pinned_clients"] == "1"


def test_a_blocking_command_that_larder_has_never_heard_of_holds_nobody_up(start):
    redis = start(Redis("rename-command BLPOP QUEUE.TAKE"))
    proxy = start(Larder("--threads", 1, "--backend-timeout", "5s", backend=redis))
    taker, leaver, giver = (start(proxy.client()) for _ in range(3))
    for count, client in enumerate((leaver, taker), 1):
        client.send("QUEUE.TAKE", "q", 0)
        wait_until(lambda count=count: redis.info()["blocked_clients"] == str(count), "it is blocked")
    leaver.close()
    wait_until(lambda: redis.info()["blocked_clients"] == "1", "the one that left is not")
    assert giver("RPUSH", "q", "job") == 1
    assert taker.read() == ["q", "job"]
