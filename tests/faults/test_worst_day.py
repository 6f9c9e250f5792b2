"""Loads while Redis is down or full, the grace, and the repeat of invalidations that failed."""

import pytest
from redis import Redis as RedisPy

from contract.steps import BUSY, LONG, MISS, TOKEN, hit, take_gap, take_lease
from faults.steps import UNAVAILABLE, once_served, proxy_for
from support.larder import Larder
from support.redis_server import Redis
from support.relay import Relay
from support.waiting import wait_until

SOON = ("--outage-after", "1s")
GRACE = ("--outage-grace", "10m")


@pytest.fixture
def redis(start):
    return start(Redis())


@pytest.fixture
def relay(start, redis):
    """Stopping it is an outage after which Redis still has everything."""
    return start(Relay(redis.port))


def wait_for_load(start, proxy, key):
    client, before = start(proxy.client()), proxy.waiters
    client.send("MEMOGET", key, "WAIT", LONG, "LEASE", LONG)
    proxy.wait_for_waiters(before + 1)
    return client


@pytest.mark.parametrize("fault", ["kill", "pause"])
def test_a_proxy_grants_one_lease_at_a_time_and_nobody_gets_an_older_value(start, redis, fault):
    # The timeout is longer than the client's own, so no command here waits for it.
    proxy = proxy_for(start, redis, "--backend-timeout", "5m", *SOON)
    first, second = start(proxy.client()), start(proxy.client())
    getattr(redis, fault)()
    token = take_lease(first, "k")
    assert second("MEMOMGET", 2, "k", "other", "WAIT", 0) == [BUSY, MISS]
    take_gap(second, "s", 0, 10)
    heir, follower = [wait_for_load(start, proxy, "k") for _ in range(2)]
    assert first("MEMOSET", "k", token, "older than they are") == 0
    token = heir.read()[2]
    assert heir("MEMOSET", "k", token, "newer") == 0
    assert follower.read() == hit("newer")
    assert first("MEMOGET", "k") == MISS
    assert first("MTGET", "k", 0) == UNAVAILABLE


@pytest.mark.parametrize("fault", ["kill", "pause"])
def test_a_default_client_that_connects_during_an_outage_gets_its_lease(start, fault):
    redis = start(Redis("user ann on >hers ~* &* +@all", password="secret"))
    proxy = start(Larder(*SOON, backend=f"redis://:secret@{redis.address}"))

    def ask(key, **options):
        with RedisPy(port=proxy.port, db=2, client_name="web", decode_responses=True, **options) as client:
            return client.execute_command("MEMOGET", key)

    assert [ask("before", password="secret"), proxy("AUTH", "ann", "hers")] == [MISS, "OK"]
    getattr(redis, fault)()
    assert ask("during", password="secret") == MISS
    redis.kill()
    assert [proxy("AUTH", "wrong"), proxy("AUTH", "ann", "hers"), proxy("SELECT", 3)] == [UNAVAILABLE] * 3


@pytest.mark.parametrize("mode", ["strict", "coherent"])
def test_a_key_in_the_near_cache_does_not_wait_for_a_frozen_redis(start, redis, mode):
    proxy = proxy_for(
        start, redis, "--backend-timeout", "5m", "--near-cache", mode, "--cache-prefix", "k", *SOON, *GRACE
    )
    client = start(proxy.client())
    client("MEMOSET", "k", "*", "v", "TAG", "t")
    wait_until(lambda: client("MEMOGET", "k") and int(proxy.info()["near_cache_hits"]), "the key is held")
    redis.pause()
    wait_until(lambda: client("MEMOGET", "k") == ["stale", "v", None], "the grace has begun")


def test_a_token_from_an_outage_stores_nothing_after_it(start, redis, relay):
    client = start(proxy_for(start, relay).client())
    relay.stop()
    token = take_lease(client, "k")
    relay.start()
    once_served(client, "PING")
    assert [client("MEMOSET", "k", token, "v"), redis("EXISTS", "k")] == [0, 0]


def test_a_lease_that_a_frozen_redis_grants_late_is_given_up(start, redis):
    client, other = [start(proxy_for(start, redis, *SOON).client()) for _ in range(2)]
    assert client.pipeline(["INVALIDATE", "t"], ["MEMOGET", "loads the script"])[1] == MISS
    redis.pause()
    assert client.pipeline(["INVALIDATE", "t"], ["MEMOGET", "k", "LEASE", LONG]) == [UNAVAILABLE, MISS]
    redis.resume()
    once_served(client, "MTGET", "k", 0)
    assert other("MEMOGET", "k", "WAIT", LONG) == MISS


def test_when_told_to_fail_it_grants_nothing(start, redis):
    proxy = proxy_for(
        start, redis, "--when-backend-is-down", "fail", config='[[keys]]\nmatch = "a*"\nwhen-backend-is-down = "load"'
    )
    redis.kill()
    assert [proxy("MEMOGET", "k"), proxy("MEMOGET", "anyway")] == [UNAVAILABLE, MISS]


def test_max_loads_holds_for_each_proxy(start, redis):
    proxy = proxy_for(start, redis, config='[[keys]]\nmatch = "*"\nmax-loads = 1')
    redis.kill()
    token, waiter = take_lease(proxy, "a"), wait_for_load(start, proxy, "b")
    assert proxy("MEMOSET", "a", token, "v") == 0
    assert waiter.read() == MISS


ENDERS = [["INVALIDATE", "t"], ["OUTDATE", "t"], ["DEL", "k"], ["SET", "k", "w"], ["MTSET", "k", "w", 1], ["FLUSHALL"]]


@pytest.mark.parametrize("ender", ENDERS, ids=lambda command: command[0])
@pytest.mark.parametrize("held", ["near cache", "loaded"])
def test_the_grace_serves_a_value_as_stale_until_a_write_ends_it(start, redis, held, ender):
    proxy = proxy_for(start, redis, *GRACE)
    client = start(proxy.client())
    if held == "near cache":
        client("MEMOSET", "k", "*", "v", "TAG", "t")
        wait_until(lambda: client("MEMOGET", "k") and int(proxy.info()["near_cache_hits"]), "the key is held")
    redis.kill()
    wait_until(lambda: "refused" in client("GET", "other").message, "the outage is noticed")
    if held == "loaded":
        assert client("MEMOSET", "k", take_lease(client, "k"), "v", "TAG", "t") == 0
    assert [client("MEMOGET", "k") for _ in range(3)] == [["stale", "v", None]] * 3
    assert client.pipeline(ender, ["MEMOGET", "k"]) == [UNAVAILABLE, MISS]


def test_the_grace_keeps_tagged_values_through_a_restart_unless_they_were_invalidated(start, redis):
    client = start(proxy_for(start, redis, *GRACE, "--near-cache", "off").client())
    client.pipeline(*[["MEMOSET", key, "*", "v", "TAG", key] for key in ("kept", "before", "after")])
    client.pipeline(["INVALIDATE", "before"], ["SAVE"])
    redis.restart()
    once_served(client, "INVALIDATE", "after")
    assert client("MEMOMGET", 3, "kept", "before", "after") == [["stale", "v", TOKEN], MISS, MISS]
    assert client("MEMOGET", "kept") == ["stale", "v", None]


FAILURES = {
    "alone": [["INVALIDATE", "t"]],
    "outdate": [["OUTDATE", "t"]],
    "in a transaction": [["MULTI"], ["INVALIDATE", "t"], ["EXEC"]],
    "past the bound": [["INVALIDATE", *range(10_001)], ["INVALIDATE", "t"]],
}


@pytest.mark.parametrize("commands", FAILURES.values(), ids=FAILURES)
def test_an_invalidation_that_failed_is_repeated_before_its_proxy_serves_the_entry(start, redis, relay, commands):
    client, other = start(proxy_for(start, relay).client()), start(proxy_for(start, redis).client())
    client("MEMOSET", "k", "*", "old", "TAG", "t")
    assert [client("MTGET", "k", 0) for _ in range(10)] == ["old"] * 10
    relay.stop()
    wait_until(lambda: "refused" in str(client("GET", "other")), "the outage is noticed")
    assert client.pipeline(*commands) == [UNAVAILABLE] * len(commands)
    assert other("MTGET", "k", 0) == "old"
    relay.start()
    assert [once_served(client, "MTGET", "k", 0), other("MTGET", "k", 0)] == [None, None]


def test_it_is_repeated_though_no_client_asks(start, redis, relay):
    proxy, other = proxy_for(start, relay), proxy_for(start, redis)
    other("MEMOSET", "k", "*", "old", "TAG", "t")
    relay.stop()
    assert proxy("INVALIDATE", "t") == UNAVAILABLE
    relay.start()
    wait_until(lambda: other("MTGET", "k", 0) is None, "the invalidation has been repeated")


def test_a_full_redis_serves_the_hits_beside_a_miss(start, redis):
    client = start(proxy_for(start, redis).client())
    client.pipeline(["SET", "there", "v"], ["CONFIG", "SET", "maxmemory", 1])
    there, missing = client("MEMOMGET", 2, "there", "missing", "LEASE", LONG)
    assert [there, missing, client("MEMOGET", "missing", "WAIT", 0)] == [hit("v"), MISS, BUSY]
    assert client("MEMOSET", "missing", missing[2], "v") == 0


def test_clients_that_have_left_a_frozen_redis_give_their_places_to_new_ones(start, redis):
    proxy = proxy_for(start, redis, "--max-clients", 4, "--backend-timeout", "5m")
    redis.pause()

    def is_admitted():
        with proxy.client() as client:
            client.send_all(["LARDER", "HELP"])
            is_in = isinstance(client.read(), list)
            client.send("GET", "k")
            return is_in

    for _ in range(12):
        wait_until(is_admitted, "a client is admitted")
