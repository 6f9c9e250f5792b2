"""Whatever one client does, the connections that others share stay as they were."""

import random
import re
import socket
import struct
import threading
from contextlib import suppress

import pytest

from support.larder import Larder
from support.redis_server import Redis
from support.resp import Error, as_dict, encode, error
from support.waiting import wait_until

BIG = "x" * 300_000


def shared_connections(redis):
    """Each back-end connection's id, with all that a client could have changed about it."""
    lines = [dict(field.split("=", 1) for field in line.split()) for line in redis("CLIENT", "LIST").splitlines()]
    kept = ("name", "flags", "db", "sub", "psub", "multi", "user", "resp", "lib-name", "watch")
    return {line["id"]: [line.get(name) for name in kept] for line in lines if line["cmd"] != "client|list"}


@pytest.fixture(scope="module", params=["system", "valkey"])
def one_thread(request):
    """With one thread, all clients share the same connections."""
    config = ["enable-debug-command yes", "proto-max-bulk-len 1mb", "user other on >pw ~* &* +@all"]
    with Redis(*config, flavour=request.param) as redis, Larder("--threads", 1, backend=redis) as proxy:
        proxy.wait_for_backend()
        yield redis, proxy


MEDDLING = [
    ["SELECT", 5], ["HELLO", 3], ["AUTH", "other", "pw"], ["HELLO", 3, "AUTH", "other", "pw", "SETNAME", "x"],
    ["MULTI"], ["WATCH", "k"], ["RESET"], ["QUIT"], ["SUBSCRIBE", "c"], ["PSUBSCRIBE", "*"], ["SSUBSCRIBE", "c"],
    ["MONITOR"], ["BLPOP", "q", 0], ["XREAD", "BLOCK", 0, "STREAMS", "s", "$"], ["WAIT", 1, 0], ["WAITAOF", 0, 1, 0],
    ["XREAD", "BLOCK\0", 0, "STREAMS", "s", "$"],
    ["CLIENT", "SETNAME", "x"], ["CLIENT", "SETINFO", "LIB-NAME", "x"], ["CLIENT", "REPLY", "OFF"],
    ["CLIENT", "REPLY", "SKIP"], ["CLIENT", "TRACKING", "ON"], ["CLIENT", "NO-EVICT", "ON"], ["READONLY"], ["ASKING"],
    ["CLIENT", "NO-TOUCH", "ON"], ["CLIENT", "CAPA", "redirect"], ["CLIENT", "KILL", "TYPE", "pubsub"], ["SYNC"],
    ["CLIENT", "KILL", "USER", "other"], ["CLIENT", "KILL\0", "TYPE", "normal"], ["REPLCONF", "ACK", 0],
    ["PSYNC", "?", -1], ["POST"], ["Host:", "x"], ["DEBUG", "PROTOCOL", "push"], ["SET", "huge", "x" * 2_000_000],
    ["SELECT\0", 5], ["MTSET", "huge", "x" * 2_000_000, 1],
]  # fmt: skip


@pytest.mark.parametrize("command", MEDDLING, ids=lambda command: ascii(command[:3])[:40])
def test_no_command_changes_or_closes_a_shared_connection(one_thread, start, command):
    redis, proxy = one_thread
    bystander = start(proxy.client())
    assert bystander.pipeline(["SET", "k", "mine"], ["STRLEN", "k"]) == ["OK", 4]
    [shared] = re.findall(r"^id=(\d+) .* cmd=strlen ", redis("CLIENT", "LIST"), re.MULTILINE)
    before = shared_connections(redis)[shared]

    with proxy.client() as meddler:
        meddler.send(*command)
        wait_until(lambda: proxy("CLIENT", "LIST").count("cmd=NULL") == 0, "the command has been taken")
        with suppress(ConnectionError):
            meddler.is_silent(0.03)
        assert bystander.pipeline(["GET", "k"], ["GET", "none"], ["ACL", "WHOAMI"]) == ["mine", None, "default"]
        assert shared_connections(redis).get(shared) == before
    assert bystander.transaction(["GET", "k"]) == ["mine"]


def test_kill_cannot_name_a_shared_connection(start):
    redis = start(Redis())
    proxy = start(Larder("--threads", 1, backend=redis))
    client = start(proxy.client())
    assert client("SET", "k", "v") == "OK"
    [shared] = re.findall(r"^id=(\d+) .* cmd=set ", redis("CLIENT", "LIST"), re.MULTILINE)
    assert client("CLIENT", "KILL", "ID", shared) in (0, 1)
    for line in redis("CLIENT", "LIST").splitlines():
        assert client("CLIENT", "KILL", "ADDR", line.split()[1].removeprefix("addr=")) == 0
    assert client("CLIENT", "KILL", "LADDR", redis.address) == 0
    assert isinstance(client("CLIENT", "KILL", "TYPE", "normal"), int)
    assert shared in shared_connections(redis)


def test_clients_that_leave_in_mid_pipeline_or_mid_frame_change_nothing_for_another(one_thread, start):
    redis, proxy = one_thread
    redis("SET", "big", BIG)
    commands = [
        ["GET", "big"], ["GET", "big"], ["SET", "theirs", BIG], ["DEL", "theirs"], ["MULTI"], ["EXEC"], ["SELECT", 1],
        ["SELECT", 0], ["MTGET", "big", 0], ["MTSET", "noted", "v", "*"], ["MEMOGET", "cold"], ["BLPOP", "q", 0],
        ["WATCH", "mine"], ["HELLO", 3], ["SUBSCRIBE", "c"], ["CLIENT", "REPLY", "OFF"], ["ECHO", "theirs"],
    ]  # fmt: skip
    departures = []

    def come_and_go():
        dice = random.Random(7)
        for _ in range(200):
            data = b"".join(encode(*dice.choice(commands)) for _ in range(dice.randrange(1, 12)))
            with proxy.client() as client:
                if dice.random() < 0.5:
                    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                client.send_bytes(data[: dice.randrange(1, len(data) + 1)])
            departures.append(client)

    others = threading.Thread(target=come_and_go)
    others.start()
    client, number = start(proxy.client()), 0
    while others.is_alive():
        number += 1
        batch = [["SET", "mine", number], ["ECHO", number], ["MTGET", "mine", 0], ["GET", "none"], ["DEL", "mine"]]
        assert client.pipeline(*batch) == ["OK", str(number), str(number), None, 1]
        assert client.transaction(["ECHO", number], ["EXISTS", "big"]) == [str(number), 1]
    others.join()
    assert len(departures) == 200
    wait_until(lambda: proxy.info()["pinned_clients"] == "0", "their connections are released")


def test_half_a_request_never_runs_and_whole_ones_do(connect):
    leaver, other = connect(), connect()
    leaver.send_bytes(encode("SET", "whole", 1) + encode("SET", "half", "value")[:-4])
    leaver.socket.shutdown(socket.SHUT_WR)
    assert leaver.read() == "OK"
    assert leaver.is_closed()
    assert other("MGET", "whole", "half") == ["1", None]


def test_a_transaction_that_is_left_open_never_runs(twins, connect):
    with twins.proxy.client() as leaver:
        assert leaver.pipeline(["MULTI"], ["SET", "k", 1]) == ["OK", "QUEUED"]
    twins.wait_for_pins(0)
    for other in (connect(), connect()):
        assert isinstance(other("EXEC"), Error)
        assert other.transaction(["GET", "k"]) == [None]


@pytest.mark.parametrize("change", [["SELECT", 3], ["HELLO", 3], ["AUTH", "limited", "secret"]], ids=lambda c: c[0])
def test_a_connection_that_was_changed_while_pinned_is_not_lent_again(twins, connect, change):
    first = connect()
    assert not any(isinstance(reply, Error) for reply in first.pipeline(["WATCH", "a"], change, ["UNWATCH"]))
    twins.backend("SET", "b", "zero")
    for other in (connect(), connect()):
        other.send_all(["MULTI"], ["GET", "b"], ["GET", "none"], ["EXEC"])
        assert [other.read_raw() for _ in range(4)][-1] == b"*2\r\n$4\r\nzero\r\n$-1\r\n"
        assert as_dict(other("HELLO"))["proto"] == 2


@pytest.mark.parametrize("database", [0, 1])
@pytest.mark.parametrize("protocol", [2, 3])
def test_a_new_client_can_kill_a_script_that_holds_everyone_up(start, database, protocol):
    redis = start(Redis("lua-time-limit 10"))
    proxy = start(Larder("--threads", 1, backend=f"{redis.url}/{database}"))
    runner = start(proxy.client())
    runner.send("EVAL", "while true do end", 0)
    wait_until(lambda: redis("PING") == error("BUSY"), "the script is running")
    killer = start(proxy.client(protocol))
    assert killer("BLPOP", "q", 0) == error("BUSY")
    assert killer("SCRIPT", "KILL") == "OK"
    assert runner.read() == error("ERR", "killed")
    wait_until(lambda: killer("SET", "k", "v") == "OK", "service resumes")
    assert f"db{database}" in redis.info("keyspace")


def test_deleting_a_user_does_not_disturb_another_users_signing_in(one_thread, start):
    _, proxy = one_thread
    admin = start(proxy.client())
    for _ in range(20):
        brief = start(proxy.client())
        assert [admin("ACL", "SETUSER", "brief", "on", ">pw"), brief("AUTH", "brief", "pw")] == ["OK", "OK"]
        assert admin.pipeline(["ACL", "DELUSER", "brief"], ["AUTH", "other", "pw"]) == [1, "OK"]
        assert brief.is_closed()


@pytest.mark.parametrize("word", ["YES", "yes\0"], ids=ascii)
def test_the_lua_debugger_stops_only_its_own_clients_scripts(start, word):
    """Not on Valkey, which crashes on the next script once a debugging client has left."""
    proxy = start(Larder("--threads", 1, backend=start(Redis())))
    debugger, bystander = start(proxy.client()), start(proxy.client())
    assert debugger("SCRIPT", "DEBUG", word) == "OK"
    assert bystander("EVAL", "return 1", 0) == 1
    assert "Stopped at 1" in debugger("EVAL", "return 1", 0)[0]
