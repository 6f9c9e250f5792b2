"""Keys that gain nothing from a copy cost what forwarding does, and tracking costs Redis little, for good."""

import itertools

import pytest

from near.reads import fills, heat, is_near_hit, lookups, proxy_for, tracked
from support.larder import Larder
from support.redis_server import Redis
from support.waiting import wait_until


def heat_all(client, keys):
    return heat(client, lambda: client.pipeline(*[["GET", key] for key in keys]), hits=len(keys))


def store(redis, keys):
    assert redis("MSET", *[word for key in keys for word in (key, "v")]) == "OK"
    return keys


def test_keys_that_are_read_once_are_only_forwarded(start):
    redis = start(Redis())
    a = proxy_for(start, redis)
    keys = store(redis, [f"k{n}" for n in range(2000)])
    assert set(a.pipeline(*[["GET", key] for key in keys])) == {"v"}
    assert [lookups(redis), tracked(redis), redis("DBSIZE")] == [2000, (0, 0), 2000]


@pytest.mark.parametrize("writer", ["same proxy", "direct"])
def test_a_key_that_keeps_changing_is_seldom_copied_until_it_stops(start, writer):
    redis = start(Redis())
    a = proxy_for(start, redis)
    b = a if writer == "same proxy" else start(redis.client())
    for number in range(300):
        b("SET", "k", number)
        assert a("GET", "k") == str(number)
    assert fills(a) <= (0 if writer == "same proxy" else 8)
    assert heat(a, lambda: a("GET", "k")) == "299"


def test_popular_keys_get_copies_after_crawls_and_deploys_which_leave_nothing_tracked(start):
    redis = start(Redis("maxmemory 4000000"))
    popular = store(redis, [f"k:popular:{n}" for n in range(50)])
    for deploy in range(4):
        crawled = store(redis, [f"k:{deploy}:{n}" for n in range(500)])
        with Larder("--threads", 1, "--cache-prefix", "k", backend=redis) as larder, larder.client() as a:
            a.pipeline(*[["GET", name] for key in crawled for name in (key, f"{key}:absent") * 2])
            assert heat_all(a, popular) == ["v"] * 50
            assert [tracked(redis), larder.info()["near_cache_tracked_prefixes"]] == [(0, 1), "1"]
        wait_until(lambda: tracked(redis) == (0, 0), "tracking has ended with the proxy")


def test_any_number_of_namespaces_and_proxies_take_few_prefixes(start):
    redis = start(Redis())
    names = ("".join(letters) + ":1" for letters in itertools.product("abcdefghij", repeat=2))
    for count in (10, 10, 10, 10, 40):
        keys = store(redis, list(itertools.islice(names, count)))
        assert heat_all(proxy_for(start, redis), keys) == ["v"] * count
    assert tracked(redis)[1] <= 33


def test_writes_to_other_namespaces_are_not_reported(start):
    redis = start(Redis())
    a = proxy_for(start, redis)
    heat_all(a, store(redis, ["user:1"]))
    before = int(redis.info("stats")["total_net_output_bytes"])
    store(redis, [f"job:{n:0100}" for n in range(3000)])
    assert is_near_hit(a, lambda: a("GET", "user:1"))
    assert int(redis.info("stats")["total_net_output_bytes"]) - before < 30_000


def test_a_namespace_with_more_writes_than_hits_is_given_up_but_for_its_quiet_parts(start):
    redis = start(Redis())
    a = proxy_for(start, redis)
    heat_all(a, store(redis, ["app:user:1"]))

    def survives_many_writes():
        heat_all(a, ["app:user:1"])
        store(redis, [f"app:job:{n}" for n in range(3000)])
        return is_near_hit(a, lambda: a("GET", "app:user:1"))

    wait_until(survives_many_writes, "only the users are tracked")
    assert int(a.info("larder")["near_cache_prefixes_dropped"]) > 0
    redis("SET", "app:user:1", "new")
    assert a("GET", "app:user:1") == "new"


def test_a_namespace_gets_copies_again_after_a_bulk_load(start):
    redis = start(Redis())
    a = proxy_for(start, redis)
    heat_all(a, store(redis, ["k1"]))
    store(redis, [f"k{n}" for n in range(3000)])
    wait_until(lambda: a.info("larder")["near_cache_prefixes_dropped"] == "1", "the prefix is given up")
    assert heat_all(a, ["k1"]) == ["v"]


def test_redis_bounds_the_notices_that_wait_for_a_frozen_proxy(start):
    redis = start(Redis("client-output-buffer-limit pubsub 1mb 0 0"))
    larder = start(Larder("--cache-prefix", "k", backend=redis))
    a = start(larder.client())
    heat_all(a, store(redis, ["k1"]))
    larder.pause()

    def is_cut_off():
        store(redis, [f"k{n:01000}" for n in range(500)])
        return tracked(redis) == (0, 0)

    wait_until(is_cut_off, "Redis hangs up")
    redis("SET", "k1", "new")
    larder.resume()
    assert a("GET", "k1") == "new"


@pytest.mark.parametrize("rights", ["+@all", "+@all -touch"])
def test_eviction_sees_hits_as_reads(start, rights):
    # Without a logarithm, the counter is a plain count of reads, from 5.
    lfu = ["maxmemory-policy allkeys-lfu", "lfu-log-factor 0", "lfu-decay-time 0"]
    redis = start(Redis(*lfu, f"user default on nopass ~* &* {rights}"))
    a = proxy_for(start, redis)
    heat_all(a, store(redis, ["k1", "k2"]))
    before = redis("OBJECT", "FREQ", "k1")

    def has_risen():
        a.pipeline(*[["GET", "k1"]] * 100)
        return redis("OBJECT", "FREQ", "k1") > before + 40

    wait_until(has_risen, "the popular key's counter rises", timeout=6)
    assert redis("OBJECT", "FREQ", "k2") < before + 10


def test_a_server_that_puts_notices_inside_replies_is_not_asked_to_track(start):
    redis = start(Redis(flavour="redis6"))
    larder = start(Larder(backend=redis))
    a = start(larder.client())
    a("MTSET", "k", "v", 1)
    wait_until(lambda: a("MTGET", "k", 0) == "v" and "inside a reply" in larder.log, "larder says why")
    assert not is_near_hit(a, lambda: a("MTGET", "k", 0))
    assert tracked(redis) == (0, 0)
