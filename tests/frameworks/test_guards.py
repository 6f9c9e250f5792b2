"""Guards: one load per miss for plain GET and MGET."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from redis import Redis as RedisPy

from support.cluster import Cluster
from support.larder import Larder
from support.redis_server import Redis
from support.resp import encode, error
from support.waiting import wait_until

# A test that outlasts a `long:` guard has failed by its client's timeout.
RULES = """
[[keys]]
match = "long:exempt:*"
[[keys]]
match = "long:*"
guard = "60s"
[[keys]]
match = "short:*"
guard = "1s"
"""
on_redis = pytest.mark.parametrize("backend", ["redis"], indirect=True)


class Fleet:
    """Two proxies, or one with its embedded store."""

    def __init__(self, start, backend, *flags):
        self.start = start
        self.proxies = [start(Larder(*flags, backend=backend, config=RULES)) for _ in range(2 if backend else 1)]

    def connect(self, number=0, protocol=2):
        return self.start(self.proxies[number % len(self.proxies)].client(protocol))

    def total(self, field):
        return sum(int(proxy.info()[field]) for proxy in self.proxies)

    def waiting(self, *command, count=1):
        """Clients that have sent the command and are waiting, starting with one on the second proxy."""
        expected = self.total("waiters") + count
        clients = [self.connect(1 + number, protocol=2 + number % 3 // 2) for number in range(count)]
        for client in clients:
            client.send(*command)
        wait_until(lambda: self.total("waiters") == expected, "they wait")
        return clients


@pytest.fixture
def fleet(start, backend):
    return Fleet(start, backend)


@pytest.mark.parametrize("flags", [(), ("--cache-prefix", "long:")], ids=["forwarded", "cached"])
def test_later_readers_wait_for_whatever_writes_the_key(start, backend, flags):
    fleet = Fleet(start, backend, *flags)
    first = fleet.connect()
    fills = [
        lambda key: first("SET", key, "v", "NX", "EX", 60),
        lambda key: first("MSET", "other", 1, key, "v"),
        lambda key: first.transaction(["SETEX", key, 60, "v"]),
        lambda key: first("EVAL", "redis.call('SET', KEYS[1], 'v')", 1, key),
        lambda key: fleet.connect(1)("MTSET", key, "v", 1),
        lambda key: (backend or first)("APPEND", key, "v"),
    ]
    for number, fill in enumerate(fills):
        key = f"long:{number}"
        assert [first("GET", key), first("MGET", key)] == [None, [None]]
        getters, batchers = fleet.waiting("GET", key, count=4), fleet.waiting("MGET", "absent", key, count=2)
        fill(key)
        assert [client.read() for client in getters + batchers] == ["v"] * 4 + [[None, "v"]] * 2
    assert [fleet.total(f) for f in ("guards_started", "guard_loads_saved", "guards_ran_out")] == [6, 36, 0]


def test_a_fill_through_any_proxy_ends_the_guard_so_the_next_miss_is_first_again(fleet):
    for number in range(4):
        client = fleet.connect()
        assert client("GET", "long:k") is None
        fleet.connect(number)("SET", "long:k", "v")
        wait_until(lambda client=client: client("KEYS", "larder:*g:*") == [], "the mark is gone")
        assert client("DEL", "long:k") == 1


def test_a_value_that_is_gone_again_still_ends_the_wait(fleet):
    loader = fleet.connect()
    assert loader("GET", "long:k") is None
    [waiter] = fleet.waiting("GET", "long:k")
    assert loader.pipeline(["SET", "long:k", "v"], ["DEL", "long:k"]) == ["OK", 1]
    assert waiter.read() in (None, "v")


def test_a_command_that_writes_nothing_ends_no_wait(fleet):
    loader = fleet.connect()
    assert loader("GET", "long:k") is None
    [waiter] = fleet.waiting("GET", "long:k")
    for command in [["SET", "long:k", "v", "XX"], ["EXPIRE", "long:k", 1], ["DEL", "long:k"]]:
        assert not loader(*command)
    assert loader.pipeline(["MULTI"], ["SET", "long:k", "v"], ["DISCARD"])[-1] == "OK"
    assert waiter.is_silent()
    loader("HSET", "long:k", "f", 1)
    assert waiter.read() == error("WRONGTYPE")


def test_a_key_that_was_filled_and_deleted_is_not_taken_for_one_that_nobody_fills(fleet):
    first, second = fleet.connect(), fleet.connect(1)
    assert first("GET", "short:k") is None
    assert second.pipeline(["SET", "short:k", "v"], ["DEL", "short:k"]) == ["OK", 1]
    assert first("GET", "short:404") is None
    wait_until(lambda: fleet.total("guards_ran_out") > 0, "the later guard runs out")
    assert first("GET", "short:k") is None
    assert [fleet.total("guards_started"), fleet.total("guards_ran_out")] == [3, 1]


def test_a_large_mget_waits_for_keys_that_are_filled_in_any_order(fleet):
    keys = [f"long:{number}" for number in range(200)]
    loader = fleet.connect()
    assert loader("MGET", *keys) == [None] * 200
    waiters = fleet.waiting("MGET", *keys, count=2)
    for key in random.Random(1).sample(keys, len(keys)):
        loader("SET", key, key)
    assert [waiter.read() for waiter in waiters] == [keys] * 2


@pytest.mark.parametrize("flags", [(), ("--cache-prefix", "long:")], ids=["forwarded", "cached"])
def test_a_miss_is_found_behind_a_long_pipeline_of_hits(start, backend, flags):
    fleet = Fleet(start, backend, *flags)
    loader, reader = fleet.connect(), fleet.connect(1)
    values = {"long:empty": "", "long:mimic": "$-1\r\n_\r\n", "long:large": "x" * 200_000, "plain": "v"}
    loader("MSET", *(word for pair in values.items() for word in pair))
    assert loader("GET", "long:k") is None
    keys = [*values] * 60
    reader.send_all(*(["GET", key] for key in keys), ["MGET", *values], ["GET", "long:k"])
    assert [reader.read() for _ in keys] == [values[key] for key in keys]
    assert reader.read() == [*values.values()]
    wait_until(lambda: fleet.total("waiters") == 1, "the last read waits")
    loader("SET", "long:k", "loaded")
    assert reader.read() == "loaded"


def test_an_mget_waits_for_all_its_keys_unless_it_is_first_for_one(fleet):
    first, second = fleet.connect(), fleet.connect(1)
    assert first("MGET", "long:a", "long:b") == [None, None]
    assert second("MGET", "long:a", "long:c") == second("MGET", "long:b", "long:c") == [None, None]
    [waiter] = fleet.waiting("MGET", "long:c", "long:a", "long:c")
    second("SET", "long:c", 3)
    assert waiter.is_silent()
    first("SET", "long:a", 1)
    assert waiter.read() == ["3", "1", "3"]


def test_a_further_command_ends_the_wait_and_is_not_seen_by_it(fleet):
    assert fleet.connect()("GET", "long:k") is None
    assert fleet.connect(1).pipeline(["GET", "long:k"], ["PING"]) == [None, "PONG"]
    [waiter] = fleet.waiting("GET", "long:k")
    waiter.send("SET", "long:k", "own")
    assert [waiter.read(), waiter.read()] == [None, "OK"]


def test_every_read_of_a_pipeline_can_be_first(fleet):
    loader = fleet.connect()
    loader("SET", "long:present", 1)
    reads = [["GET", "long:a"], ["GET", "long:present"], ["MTGET", "long:m", 0], ["GET", "long:b"], ["GET", "long:a"]]
    assert loader.pipeline(*reads) == [None, "1", None, None, None]
    waiters = fleet.waiting("GET", "long:a") + fleet.waiting("GET", "long:b")
    loader("MSET", "long:a", 1, "long:b", 2)
    assert [waiter.read() for waiter in waiters] == ["1", "2"]


def test_who_does_not_wait(fleet):
    first, second = fleet.connect(), fleet.connect(1)
    for key in ("long:exempt:k", "unmatched"):
        assert first("GET", key) is second("GET", key) is None
    assert first("GET", "long:k") is None
    assert second.transaction(["GET", "long:k"]) == [None]
    assert [second("WATCH", "long:k"), second("GET", "long:k")] == ["OK", None]


@on_redis
def test_each_database_has_its_own_guards(fleet):
    assert fleet.connect()("GET", "long:k") is None
    assert fleet.connect().pipeline(["SELECT", 1], ["GET", "long:k"]) == ["OK", None]
    assert fleet.total("guards_started") == 2


def test_a_miss_is_answered_while_its_slot_is_migrating(start):
    cluster = start(Cluster(node_timeout_ms=60_000))
    fleet = Fleet(start, cluster)
    migration = cluster.begin_migration(cluster.slot("long:k"))
    assert fleet.connect()("GET", "long:k") is None
    migration.finish()


def test_a_guard_that_runs_out_frees_everyone_and_is_not_repeated(fleet):
    assert fleet.connect()("GET", "short:404") is None
    began = time.monotonic()
    herd = [fleet.connect(number) for number in range(6)]
    for client in herd:
        client.send("GET", "short:404")
    assert [client.read() for client in herd] == [None] * 6
    assert time.monotonic() - began > 0.5
    wait_until(lambda: fleet.total("guards_ran_out") == 1, "the guard is counted")
    started = fleet.total("guards_started")
    assert fleet.connect()("GET", "short:404") is None
    assert fleet.total("guards_started") == started
    wait_until(lambda: herd[0]("KEYS", "*") == [], "the mark has expired")


@on_redis
def test_a_waiter_is_answered_when_its_proxy_stops(fleet):
    assert fleet.connect()("GET", "long:k") is None
    [waiter] = fleet.waiting("GET", "long:k")
    assert fleet.proxies[1].stop() == 0
    assert waiter.read() is None


@pytest.mark.parametrize(
    "obstacle",
    [
        ["ACL", "SETUSER", "default", "resetkeys", "~long:*"],
        ["ACL", "SETUSER", "default", "-@scripting"],
        ["CONFIG", "SET", "maxmemory", 1],
        "replica",
    ],
    ids=["no key rights", "no scripts", "full", "replica"],
)
def test_a_read_whose_mark_cannot_be_written_is_not_guarded(start, obstacle):
    server = start(Redis())
    assert server(*(["REPLICAOF", "127.0.0.1", start(Redis()).port] if obstacle == "replica" else obstacle)) == "OK"
    fleet = Fleet(start, server)
    assert [fleet.connect(number)("GET", "long:k") for number in range(4)] == [None] * 4
    assert fleet.total("guards_started") == 0


def test_hits_and_unguarded_misses_cost_redis_only_themselves(start):
    server = start(Redis())
    client = Fleet(start, server).connect()
    assert server("SET", "long:k", "v") == "OK"
    server("CONFIG", "RESETSTAT")
    for _ in range(20):
        assert client("SET", "plain", "v") == "OK"
        assert client.pipeline(["GET", "long:k"], ["GET", "absent"], ["MGET", "long:k", "absent"])[2] == ["v", None]
    calls = {name.removeprefix("cmdstat_"): line.split(",")[0] for name, line in server.info("commandstats").items()}
    assert [calls["get"], calls["mget"], calls["set"]] == ["calls=40", "calls=20", "calls=20"]
    assert not calls.keys() & {"evalsha", "exists", "getdel"}


def test_a_scan_of_a_million_absent_keys_evicts_nothing_and_leaves_others_their_guards(start):
    server = start(Redis("maxmemory 64mb", "maxmemory-policy allkeys-lru"))
    server("EVAL", "for i = 1, 40000 do redis.call('SET', i, string.rep('x', 1000)) end", 0)
    fleet = Fleet(start, server)
    scanner = fleet.connect()
    absent = b"*1000\r\n" + b"$-1\r\n" * 1000
    for batch in range(1000):
        scanner.send_bytes(encode("MGET", *(f"long:{batch}:{number}" for number in range(1000))))
        assert scanner.take(len(absent)) == absent
    assert server.info("stats")["evicted_keys"] == "0"
    assert fleet.connect()("GET", "long:k") is None
    fleet.waiting("GET", "long:k")


def test_generated_pipelines_get_the_replies_of_redis(start, backend):
    proxy = start(Larder("--cache-prefix", "a", backend=backend, config='[[keys]]\nmatch = "*"\nguard = "20ms"'))
    servers = [proxy, start(Redis())]
    pairs = [[start(server.client(protocol)) for server in servers] for protocol in (2, 3)]
    chance = random.Random(1)
    for round_number in range(300):
        keys = [f"{name}{round_number // 5}" for name in ("a", "ab", "c")]
        commands = [
            *(["GET", key] for key in keys * 2),
            ["MGET", *chance.choices(keys, k=3)],
            ["GET", *keys],
            ["SET", chance.choice(keys), round_number],
            ["HSET", chance.choice(keys), "f", 1],
            ["DEL", chance.choice(keys)],
            ["PING"],
        ]
        pipeline = chance.choices(commands, k=chance.randint(1, 6))
        ours, theirs = chance.choice(pairs)
        assert ours.pipeline(*pipeline) == theirs.pipeline(*pipeline), pipeline


def test_a_herd_behind_one_default_pool_costs_two_loads_at_most(start, fleet):
    shared, loads = start(RedisPy(port=fleet.proxies[0].port)), []

    def request(number):
        time.sleep(0.004 * number)
        if (page := shared.get("long:page")) is None:
            loads.append(number)
            wait_until(lambda: fleet.total("waiters") + len(loads) == 20, "every request waits or loads")
            time.sleep(0.1)
            shared.set("long:page", page := b"page")
        return page

    with ThreadPoolExecutor(20) as threads:
        assert list(threads.map(request, range(20))) == [b"page"] * 20
    assert len(loads) <= 2
    assert fleet.total("guard_nulls_let_through") == len(loads) - 1


@on_redis
@pytest.mark.parametrize("is_filled_here", [True, False], ids=["through this proxy", "behind it"])
def test_a_guard_that_ran_out_is_back_once_its_key_is_filled(backend, fleet, is_filled_here):
    first = fleet.connect()
    assert first("GET", "short:k") is None
    wait_until(lambda: fleet.total("guards_ran_out") == 1, "the guard runs out")
    assert (first if is_filled_here else backend)("SET", "short:k", "v") == "OK"
    assert is_filled_here or first("GET", "short:k") == "v"
    backend("DEL", "short:k")
    assert first("GET", "short:k") is None
    wait_until(lambda: fleet.total("guards_started") == 2, "the key is guarded again")
