"""`CLIENT` describes and acts on the proxy's clients, whichever thread serves them."""

import pytest

from support.larder import Larder
from support.resp import as_dict, error
from support.waiting import wait_until


def parse(text):
    return [dict(field.split("=", 1) for field in line.split(" ")) for line in text.splitlines()]


def listed(client, *filters):
    return [int(line["id"]) for line in parse(client("CLIENT", "LIST", *filters))]


def address(client):
    return "{}:{}".format(*client.socket.getsockname())


def test_each_client_has_one_id_of_its_own(connect):
    clients = [connect() for _ in range(4)]
    ids = [client("CLIENT", "ID") for client in clients]
    assert ids == sorted(set(ids))
    for client, number in zip(clients, ids, strict=True):
        assert as_dict(client("HELLO", 3))["id"] == number
        assert client.transaction(["CLIENT", "ID"]) == [number]
    assert listed(clients[0], "ID", *ids[1:3], 10**9) == ids[1:3]


@pytest.mark.parametrize("protocol", [2, 3])
def test_client_info_has_every_field_that_redis_has(twins, connect, start, protocol):
    client, bare = connect(protocol), start(twins.reference.client(protocol))
    setup = [["SELECT", 4], ["CLIENT", "SETNAME", "web"], ["AUTH", "limited", "secret"], ["CLIENT", "INFO"]]
    [ours], [theirs] = (parse(each.pipeline(*setup)[-1]) for each in (client, bare))
    assert list(ours)[: len(theirs)] == list(theirs)
    for name in ("name", "db", "user", "resp", "flags", "sub", "multi", "cmd", "redir"):
        assert ours[name] == theirs[name]
    assert (ours["addr"], ours["laddr"]) == (address(client), f"127.0.0.1:{twins.proxy.port}")


@pytest.mark.parametrize(
    ("command", "shown"),
    [
        ("SUBSCRIBE c", {"flags": "P", "sub": "1", "cmd": "subscribe"}),
        ("BLPOP q 0", {"flags": "b", "cmd": "blpop"}),
        ("MULTI", {"flags": "x", "multi": "0"}),
        ("MONITOR", {"flags": "O"}),
        ("CLIENT TRACKING ON", {"flags": "t", "redir": "0"}),
    ],
)
def test_client_list_shows_what_another_client_is_doing(connect, command, shown):
    subject, observer = connect(), connect()
    number = subject("CLIENT", "ID")
    subject.send(*command.split())
    wait_until(lambda: shown.items() <= parse(observer("CLIENT", "LIST", "ID", number))[0].items(), f"it shows {shown}")
    assert (number in listed(observer, "TYPE", "pubsub")) == ("sub" in shown)
    assert (number in listed(observer, "TYPE", "normal")) == ("sub" not in shown)


@pytest.mark.parametrize("flavour", ["valkey"])
def test_setinfo_and_valkeys_filters_describe_the_proxys_clients(connect):
    first, second, third = connect(), connect(), connect()
    ids = [client("CLIENT", "ID") for client in (first, second, third)]
    assert first.pipeline(["CLIENT", "SETINFO", "LIB-NAME", "py"], ["CLIENT", "SETINFO", "lib-ver", 8]) == ["OK"] * 2
    assert second.pipeline(["CLIENT", "SETNAME", "worker"], ["SELECT", 2]) == ["OK"] * 2
    assert listed(third, "LIB-NAME", "py", "LIB-VER", 8) == ids[:1]
    assert listed(third, "NAME", "worker") == listed(third, "DB", 2) == ids[1:2]
    assert listed(third, "ID", *ids, "NOT-NAME", "worker", "SKIPME", "yes") == ids[:1]
    assert third("CLIENT", "KILL", "NAME", "worker") == 1
    assert second.is_closed()
    assert first("PING") == "PONG"


def test_a_filter_that_the_back_end_lacks_is_refused(connect):
    first, second = connect(), connect()
    assert first("CLIENT", "SETNAME", "worker") == "OK"
    assert second("CLIENT", "KILL", "NAME", "worker") == second("CLIENT", "LIST", "NAME", "x") == error("ERR", "syntax")
    assert first("PING") == "PONG"


@pytest.mark.parametrize("flavour", ["system", "valkey", "redis6"])
@pytest.mark.parametrize("by", ["id", "address", "old form", "user", "type"])
def test_kill_closes_the_clients_named_and_no_other(connect, by):
    victim, killer, bystander = connect(), connect(), connect()
    number = victim("CLIENT", "ID")
    assert victim.pipeline(["AUTH", "limited", "secret"], ["SUBSCRIBE", "news"])[1] == ["subscribe", "news", 1]
    filters = {
        "id": ["ID", number],
        "address": ["ADDR", address(victim)],
        "old form": [address(victim)],
        "user": ["USER", "limited"],
        "type": ["TYPE", "pubsub"],
    }[by]
    assert killer.pipeline(["CLIENT", "KILL", *filters], ["PUBLISH", "news", 1]) == ["OK" if len(filters) < 2 else 1, 0]
    assert victim.is_closed()
    assert number not in listed(bystander)


def test_a_blocked_client_that_is_killed_consumes_nothing(twins, connect):
    for length in range(1, 21):
        victim, killer = connect(), connect()
        number = victim("CLIENT", "ID")
        victim.send("BLPOP", f"q{length}", 0)
        twins.wait_for_blocked(1)
        replies = killer.pipeline(["CLIENT", "KILL", "ID", number], ["RPUSH", f"q{length}", "job"], ["DBSIZE"])
        assert replies == [1, 1, length]
        assert victim.is_closed()


def test_a_client_kills_itself_only_when_it_says_so(connect):
    client = connect()
    number = client("CLIENT", "ID")
    assert client("CLIENT", "KILL", "ID", number) == 0
    assert client("CLIENT", "KILL", "ID", number, "SKIPME", "no") == 1
    assert client.is_closed()


def test_a_user_without_the_right_cannot_list_kill_or_unblock(connect):
    victim, limited = connect(), connect()
    number = victim("CLIENT", "ID")
    assert limited("AUTH", "limited", "secret") == "OK"
    for words in (["LIST"], ["KILL", "ID", number], ["KILL", address(victim)], ["UNBLOCK", number], ["PAUSE", 1]):
        assert limited("CLIENT", *words) == error("NOPERM")
    assert victim("PING") == "PONG"


@pytest.mark.parametrize(
    ("command", "mode", "reply"),
    [
        ("BLPOP q 0", [], None),
        ("XREAD BLOCK 0 STREAMS s $", ["ERROR"], error("UNBLOCKED")),
        ("WAIT 1 0", ["TIMEOUT"], 0),
    ],
)
def test_unblock_ends_another_clients_wait(twins, connect, command, mode, reply):
    blocked, other = connect(), connect()
    number = blocked("CLIENT", "ID")
    assert other("CLIENT", "UNBLOCK", number) == 0
    blocked.send_all(command.split(), ["PING"])
    twins.wait_for_blocked(1)
    assert other("CLIENT", "UNBLOCK", number, *mode) == 1
    assert [blocked.read(), blocked.read()] == [reply, "PONG"]


def test_unblock_ends_a_wait_for_a_load(twins, connect):
    waiter, holder = connect(), connect()
    number = waiter("CLIENT", "ID")
    assert holder("MEMOGET", "k", "LEASE", "1m")[0] == "miss"
    waiter.send("MEMOGET", "k", "WAIT", "1m")
    wait_until(lambda: holder("CLIENT", "UNBLOCK", number) == 1, "the waiter is unblocked")
    assert waiter.read() == ["busy", None, None]


def test_silenced_replies_include_those_of_larders_commands(connect):
    client = connect()
    client.send_all(["CLIENT", "REPLY", "OFF"], ["MTSET", "k", "v", 1], ["MTGET", "k", 0], ["MTGET"])
    client.send_all(["CLIENT", "REPLY", "ON"], ["CLIENT", "REPLY", "SKIP"], ["MTGET", "k", 1], ["MTGET", "k", 0])
    assert [client.read(), client.read(), client("PING")] == ["OK", "v", "PONG"]


def test_list_and_kill_work_on_the_embedded_store(start):
    proxy = start(Larder("--threads", 2))
    victim, killer = start(proxy.client()), start(proxy.client())
    number = victim("CLIENT", "ID")
    assert victim("SUBSCRIBE", "c") == ["subscribe", "c", 1]
    assert listed(killer, "TYPE", "pubsub") == [number]
    assert killer.transaction(["CLIENT", "SETNAME", "n"], ["CLIENT", "GETNAME"]) == ["OK", "n"]
    assert killer("CLIENT", "KILL", "USER", "default", "TYPE", "pubsub") == 1
    assert victim.is_closed()
