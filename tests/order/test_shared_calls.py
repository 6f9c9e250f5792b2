"""Clients whose requests arrive together share a script's call, and each still gets what it would alone."""

import selectors

import pytest

from order.together import arrive_together, clients_of, replies_to, run_together
from support.redis_server import Redis
from support.relay import Relay
from support.resp import error
from support.waiting import wait_until


@pytest.mark.parametrize(("count", "most_calls"), [(10, 2), (300, 12)])
def test_each_client_sees_its_own_writes_in_a_few_calls(start, count, most_calls):
    redis = start(Redis())
    larder, clients = clients_of(start, redis, count)
    redis("SET", "common", "c")
    pipelines = [
        [["MTGET", "common", 0], ["MTSET", n, "a", 1], ["MTGET", n, 0], ["MTSET", n, n, 2], ["GET", n]]
        for n in range(count)
    ]
    before = redis.script_calls()
    assert run_together(larder, clients, pipelines) == [["c", "OK", "a", "OK", str(n)] for n in range(count)]
    assert redis.script_calls() - before <= most_calls


def test_reads_and_stores_that_alternate_see_each_other_within_one_call(start):
    redis = start(Redis())
    larder, clients = clients_of(start, redis, 1)
    clients[0]("MTSET", "k", "v0", 0.5)
    pairs = [[["MTGET", "k", 0], ["MTSET", "k", f"v{n}", n]] for n in range(1, 9)]
    before = redis.script_calls()
    [replies] = run_together(larder, clients, [[command for pair in pairs for command in pair]])
    assert replies == [reply for n in range(8) for reply in (f"v{n}", "OK")]
    assert redis.script_calls() - before == 1


@pytest.mark.parametrize("options", [[], ["TAG", "t"]], ids=["plain", "tagged"])
def test_a_read_shows_the_last_store_before_it_that_was_not_refused(start, options):
    _, [a] = clients_of(start, start(Redis()), 1)
    reads = [["MTGET", "k", 0], ["MTGET", "k", 6, "WITHMTIME"]]
    stores = [["MTSET", "k", value, mtime, *options] for value, mtime in [("a", 5), ("b", 4), ("c", 7), ("d", 7)]]
    assert a.pipeline(*[command for store in stores for command in (*reads, store)], *reads, stores[0]) == [
        *[None, ["missing", None, None], "OK"],
        *["a", ["unchanged", None, "5"], None],
        *["a", ["unchanged", None, "5"], "OK"],
        *["c", ["modified", "c", "7"], "OK"],
        *["d", ["modified", "d", "7.000001"], None],
    ]


def test_a_read_does_not_show_a_store_that_failed(start):
    redis = start(Redis())
    _, [a] = clients_of(start, redis, 1)
    a("MTSET", "k", "old", 1)
    assert redis("CONFIG", "SET", "maxmemory", 1) == "OK"
    store = ["MTSET", "k", "new", 2]
    assert a.pipeline(store, ["MTGET", "k", 0], store) == [error("OOM"), "old", error("OOM")]


def test_a_call_does_not_pass_its_clients_earlier_write(start):
    larder, clients = clients_of(start, start(Redis()), 10)
    pipelines = [[["SET", n, "old"]] * (n % 2) + [["MTSET", n, "new", 1], ["GET", n]] for n in range(10)]
    assert [replies[-1] for replies in run_together(larder, clients, pipelines)] == ["new"] * 10


def test_one_of_many_who_miss_together_gets_the_lease(start):
    larder, clients = clients_of(start, start(Redis()), 10)
    replies = run_together(larder, clients, [[["MEMOGET", "k", "WAIT", 0], ["INVALIDATE", "t"]]] * 10)
    assert sorted(look[0] for look, _ in replies) == ["busy"] * 9 + ["miss"]
    assert len({stamp for _, stamp in replies}) == 10


def test_a_pipeline_gets_one_token_for_a_stale_key(start):
    redis = start(Redis())
    _, [client] = clients_of(start, redis, 1)
    client("MEMOSET", "k", "*", "old", "PX", 1, "STALE", "1h")
    wait_until(lambda: "stale" in str(client("LARDER", "EXPLAIN", "k")), "it is stale")
    redis("CONFIG", "RESETSTAT")
    first, *others, _ = client.pipeline(*[["MEMOGET", "k"]] * 10, ["INVALIDATE", "t"])
    assert others == [["stale", "old", None]] * 9
    assert redis.script_calls() == 1
    assert first[:2] == ["stale", "old"]
    assert client("MEMOSET", "k", first[2], "new") == 1


@pytest.mark.parametrize("ending", ["stores", "gives up"])
def test_those_who_miss_just_behind_another_get_its_value_or_its_lease(start, ending):
    larder, clients = clients_of(start, start(Redis()), 5)
    arrive_together(larder, clients, [[["MEMOGET", "k", "LEASE", "1m"]]] * len(clients))
    if ending == "gives up":
        holder, token = take_lease_holder(clients)
        assert holder("LEASEABORT", "k", token) == 1
    holder, token = take_lease_holder(clients)
    assert holder("MEMOSET", "k", token, "v") == 1
    assert [client.read() for client in clients] == [["hit", "v", None]] * len(clients)
    assert int(larder.info()["loads_avoided"]) == len(clients)


def take_lease_holder(clients):
    """Removes the one client that has been answered, and gives it with its token."""
    with selectors.DefaultSelector() as selector:
        for client in clients:
            selector.register(client.socket, selectors.EVENT_READ, client)
        [holder] = [key.data for key, _ in selector.select(10)]
    clients.remove(holder)
    status, _, token = holder.read()
    assert status == "miss"
    return holder, token


def test_writers_of_one_key_each_get_an_mtime_and_the_latest_stays(start):
    larder, clients = clients_of(start, start(Redis()), 10)
    replies = run_together(larder, clients, [[["MTSET", "k", n, "*", "WITHMTIME"]] for n in range(10)])
    values = {mtime: str(n) for n, [mtime] in enumerate(replies)}
    latest = max(values, key=float)
    assert (len(values), clients[0]("MTGET", "k", 0, "WITHMTIME")) == (10, ["modified", values[latest], latest])


@pytest.mark.parametrize(
    ("command", "reply"),
    [(["MTSET", "other", "v", 1], error("NOPERM")), (["MEMOGET", "app:list"], error("WRONGTYPE"))],
    ids=["forbidden", "wrong type"],
)
def test_one_clients_error_reaches_no_other(start, command, reply):
    redis = start(Redis("user app on >pw ~app:* ~larder:* &* +@all"))
    redis("RPUSH", "app:list", 1)
    larder, clients = clients_of(start, redis, 3, "app", "pw")
    pipelines = [[["MTSET", "app:0", "v", 1]], [command, ["MTSET", "app:1", "v", 1]], [["MTSET", "app:2", "v", 1]]]
    assert run_together(larder, clients, pipelines) == [["OK"], [reply, "OK"], ["OK"]]


def test_a_call_that_is_lost_with_its_connection_fails_every_client(start):
    redis = start(Redis())
    relay = start(Relay(redis.port))
    larder, clients = clients_of(start, relay, 5)
    pipelines = [[["MTSET", n, "v", 1]] for n in range(5)]
    relay.hold(requests=False)
    arrive_together(larder, clients, pipelines)
    wait_until(lambda: redis("EXISTS", *range(5)) == 5, "the call has run")
    relay.cut()
    assert replies_to(clients, pipelines) == [[error("ERR", "unavailable")]] * 5
