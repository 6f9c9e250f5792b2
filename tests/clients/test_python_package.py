"""What the Python package promises beyond test_helpers.py, with threads and asyncio, on redis-py's default settings."""

import asyncio
import os
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
import redis.asyncio
from larder import AsyncCache, Cache, Loaded, Unavailable

from support.larder import Larder
from support.redis_server import Redis
from support.waiting import wait_until


class OnALoop:
    """An `AsyncCache` that is called as a `Cache` is."""

    def __init__(self, cache):
        self._cache, self._loop = cache, asyncio.new_event_loop()
        self._loop.set_default_executor(ThreadPoolExecutor(50))
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.aclose()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def __getattr__(self, name):
        def adapt(given):
            return (lambda *arguments: asyncio.to_thread(given, *arguments)) if callable(given) else given

        def call(*arguments, **options):
            work = getattr(self._cache, name)(*map(adapt, arguments), **options)
            return asyncio.run_coroutine_threadsafe(work, self._loop).result(40)

        return call


class Gate:
    """A loader that ends when the test lets it."""

    def __init__(self, value):
        self.value, self.calls, self.open = value, 0, threading.Event()

    def __call__(self, *_):
        self.calls += 1
        assert self.open.wait(30)
        return self.value


def never(*_):
    raise AssertionError("the loader ran")


@pytest.fixture
def backend(start):
    return start(Redis())


@pytest.fixture
def larder(start, backend):
    proxy = start(
        Larder("--outage-after", "2s", backend=backend, config='[[keys]]\nmatch = "limited:*"\nmax-loads = 3\n')
    )
    proxy.wait_for_backend()
    return proxy


@pytest.fixture(params=["threads", "asyncio"])
def connect(request, start, larder):
    def connect(client=None, **settings):
        address = {"host": "127.0.0.1", "port": larder.port} | (client or {})
        if request.param == "threads":
            return start(Cache(redis.Redis(**address), **settings))
        return start(OnALoop(AsyncCache(redis.asyncio.Redis(**address), **settings)))

    return connect


@pytest.fixture
def cache(connect):
    # A loaded machine is no outage.
    return connect(reply_timeout=20)


@pytest.fixture
def threads(start):
    return start(ThreadPoolExecutor(300))


@pytest.mark.quick
def test_a_miss_returns_what_a_hit_does_and_none_is_a_value(cache, larder):
    for key, value, expected in [("a", {1: (2, "é\ud800")}, {"1": [2, "é\ud800"]}), ("b", None, None), ("c", "", "")]:
        assert cache.get_or_load(key, lambda value=value: value, ttl=timedelta(minutes=1), jitter=0.5) == expected
        assert cache.get_or_load(key, never) == expected
        assert 20 < larder("TTL", key) <= 60
    assert cache.get_or_load_many(["b", "x", "a", "b"], lambda keys: {}) == {"b": None, "a": {"1": [2, "é\ud800"]}}


def test_a_codec_gets_bytes_whatever_the_client_decodes_and_the_clients_database_is_used(connect, larder):
    cache = connect({"decode_responses": True, "db": 3}, codec=pickle)
    assert [cache.get_or_load("k", lambda: {b"\xff"}), cache.get_or_load("k", never)] == [{b"\xff"}] * 2
    assert larder("EXISTS", "k") == 0


@pytest.mark.parametrize(
    ("value", "options", "words"),
    [
        (object(), {}, "not JSON serializable"),
        (float("nan"), {}, "not JSON compliant"),
        (1, {"tll": 5}, "unknown option 'tll'"),
        (1, {"ttl": "5m"}, "seconds or a timedelta"),
        (1, {"ttl": 0}, "positive"),
        (1, {"stale": 60}, "needs EX, PX or a rule's ttl"),
        (1, {"ttl": 1, "jitter": 10}, "a share"),
        (1, {"tags": "product"}, "not the one string"),
        (Loaded(1, tags=[7]), {}, "must be strings"),
    ],
)
def test_a_mistake_raises_and_leaves_the_key_free(cache, value, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cache.get_or_load("k", lambda: value, **options)
    assert cache.get_or_load("k", lambda: 2) == 2


def test_a_client_that_points_at_redis_itself_or_has_a_wrong_password_raises(start, connect, backend):
    with pytest.raises(ValueError, match="unknown command"):
        connect({"port": backend.port}).get_or_load("k", never)
    with pytest.raises(redis.AuthenticationError):
        connect({"port": start(Larder(password="right")).port, "password": "wrong"}).get_or_load("k", never)


@pytest.mark.parametrize("is_reachable", [True, False], ids=["up", "down"])
def test_those_who_ask_during_a_load_share_the_next_one(cache, larder, threads, is_reachable):
    if not is_reachable:
        larder.kill()
    old, new = Gate(["old"]), Gate(["new"])
    first = threads.submit(cache.get_or_load, "k", old, tags=["t"])
    wait_until(lambda: old.calls, "the first load runs")
    if is_reachable:
        cache.invalidate("t")
    later = [threads.submit(cache.get_or_load, "k", new, tags=["t"]) for _ in range(50)]
    # They wait in memory, where nothing shows them.
    time.sleep(1)
    old.open.set(), new.open.set()
    values = [call.result() for call in later]
    assert [first.result(), values, new.calls] == [["old"], [["new"]] * 50, 1]
    assert len(set(map(id, values))) == 50, "a caller could change another's value"


def test_a_herd_is_one_waiter_for_larder_and_times_out(connect, larder, threads):
    cache = connect(timeout=2, reply_timeout=20)
    token = larder("MEMOGET", "k", "LEASE", "1m")[2]
    calls = [threads.submit(cache.get_or_load, "k", never) for _ in range(100)]
    larder.wait_for_waiters(1)
    assert {type(call.exception()) for call in calls} == {TimeoutError}
    # The lease goes to a wait that nobody wants any more, and must come back.
    assert larder("LEASEABORT", "k", token) == 1
    assert larder("MEMOGET", "k", "WAIT", "4s")[0] == "miss"


def test_a_batch_that_waits_for_a_slow_key_holds_up_no_caller_of_another(cache, larder, threads):
    quick, slow = (larder("MEMOGET", key, "LEASE", "1m")[2] for key in ("quick", "slow"))
    batch = threads.submit(cache.get_or_load_many, ["quick", "slow"], never)
    wait_until(lambda: larder.waiters, "the batch waits")
    assert larder("MEMOSET", "quick", quick, 1) == 1
    assert threads.submit(cache.get_or_load, "quick", never).result(3) == 1
    assert larder("MEMOSET", "slow", slow, 2) == 1
    assert batch.result() == {"quick": 1, "slow": 2}


def test_thousands_of_waiting_keys_take_few_connections_and_hold_up_nothing(larder):
    keys = [f"k{number}" for number in range(2000)]
    tokens = [token for *_, token in larder("MEMOMGET", len(keys), *keys, "LEASE", "2m")]

    async def main():
        pool = redis.asyncio.BlockingConnectionPool(host="127.0.0.1", port=larder.port, max_connections=1)
        async with redis.asyncio.Redis.from_pool(pool) as client, AsyncCache(client, timeout=100) as cache:
            calls = [asyncio.create_task(cache.get_or_load(key, lambda: "mine")) for key in keys]
            assert [await cache.get_or_load("other", load) for load in (lambda: 1, never)] == [1, 1]
            assert await client.execute_command("MEMOSET", keys[-1], tokens[-1], 7) == 1
            assert await client.execute_command("LEASEABORT", keys[-2], tokens[-2]) == 1
            assert [await calls[-1], await calls[-2], sum(call.done() for call in calls)] == [7, "mine", 2]
            assert len(await client.client_list()) < 40
            for call in calls:
                call.cancel()

    asyncio.run(main())


def test_max_loads_holds_for_a_crowd_of_different_keys(cache, threads):
    running, peaks = set(), []

    def get(key):
        def load():
            running.add(key)
            peaks.append(len(running))
            time.sleep(0.02)
            running.remove(key)
            return key

        return cache.get_or_load(key, load)

    keys = [f"limited:{number}" for number in range(80)]
    assert [list(threads.map(get, keys)), len(peaks)] == [keys, 80]
    assert max(peaks) <= 3


def test_an_outdated_value_returns_at_once_and_is_refreshed_once(cache):
    options, refresh = {"ttl": 60, "stale": 60, "tags": ["t"]}, Gate("new")
    cache.get_or_load("k", lambda: "old", **options)
    cache.outdate("t")
    assert [cache.get_or_load("k", refresh, **options) for _ in range(3)] == ["old"] * 3
    refresh.open.set()
    wait_until(lambda: cache.get_or_load("k", refresh, **options) == "new", "the refresh is stored")
    assert refresh.calls == 1
    cache.delete("k")
    assert cache.get_or_load("k", lambda: "third") == "third"


def test_a_frozen_proxy_costs_one_timeout_and_is_used_again_when_it_thaws(connect, larder):
    cache = connect(reply_timeout=1)
    assert larder("SET", "k", '"cached"') == "OK"
    larder.pause()
    began = time.monotonic()
    assert [cache.get_or_load("k", lambda: "loaded") for _ in range(30)] == ["loaded"] * 30
    assert time.monotonic() - began < 15
    larder.resume()
    wait_until(lambda: cache.get_or_load("k", lambda: "loaded") == "cached", "the cache is used again")


def test_a_blocked_event_loop_is_no_outage(larder):
    assert larder("SET", "k", 1) == "OK"

    async def main():
        async with AsyncCache(redis.asyncio.Redis(host="127.0.0.1", port=larder.port)) as cache:
            await cache.get_or_load("k", never)
            larder.pause()
            read = asyncio.create_task(cache.get_or_load("k", never))
            await asyncio.sleep(0.01)
            larder.resume()
            time.sleep(2.5)
            assert await read == 1

    asyncio.run(main())


def test_a_restart_while_the_connections_were_idle_costs_no_load(cache, larder):
    cache.get_or_load("k", lambda: 1)
    larder.restart()
    assert cache.get_or_load("k", never) == 1


@pytest.mark.parametrize("trouble", ["kill", "pause"])
def test_without_redis_new_processes_still_share_loads_and_an_invalidation_raises(
    connect, larder, backend, threads, trouble
):
    getattr(backend, trouble)()
    first, second = Gate(1), Gate(2)
    calls = [threads.submit(connect(reply_timeout=5).get_or_load, "k", first)]
    wait_until(lambda: first.calls, "the first load runs")
    calls += [threads.submit(connect(reply_timeout=5).get_or_load, "k", second) for _ in range(3)]
    larder.wait_for_waiters(3)
    first.open.set(), second.open.set()
    assert [[call.result() for call in calls], second.calls] == [[1, 2, 2, 2], 1]
    with pytest.raises(Unavailable):
        connect().invalidate("t")


def test_a_conditional_read_says_unchanged_only_of_the_version_that_is_cached(cache, larder):
    first = cache.get_if_modified("k", None, lambda: "one", tags=["t"])
    assert [first.modified, first.value, first.version] == [True, "one", larder("MTGET", "k", 0, "WITHMTIME")[2]]
    for held in first.version, f'W/"{first.version}"':
        assert not cache.get_if_modified("k", held, never).modified
    for held in "99999999999", "1", "nonsense\r\n", "":
        assert cache.get_if_modified("k", held, never) == first
    cache.invalidate("t")
    second = cache.get_if_modified("k", first.version, lambda: "two")
    assert [second.modified, second.value] == [True, "two"]


def test_a_value_without_an_mtime_has_a_version_too(cache, larder):
    cache.get_or_load("k", lambda: "one")
    version = cache.get_if_modified("k", None, never).version
    assert not cache.get_if_modified("k", version, never).modified
    larder.kill()
    assert [cache.get_if_modified("k", version, lambda it=it: it).modified for it in ("one", "two")] == [False, True]


CALENDAR = [
    ("Europe/Berlin", "1d", "2024-03-30T12:00Z", "2024-04-01", "2024-03-30", "2024-04-01"),
    ("America/Santiago", "1d", "2024-09-08T12:00Z", "2024-09-09T12:00Z", "2024-09-08", "2024-09-10"),
    ("Asia/Kolkata", "1w", "2024-02-29", "2024-03-05", "2024-02-26", "2024-03-11"),
    ("Pacific/Auckland", "1mo", "2023-12-31T12:00Z", "2024-02-02", "2024-01-01", "2024-03-01"),
    (None, "1mo", "2024-01-31", "2024-02-01", "2024-01-01", "2024-02-01"),
    (None, "1w", "2024-03-01", "2024-03-02", "2024-02-29", "2024-03-07"),
]


def test_a_range_is_loaded_by_the_same_bounds_with_and_without_the_proxy(cache, larder):
    def bounds(zone, width, start, end):
        given = []
        cache.get_or_load_range("s", start, end, width, lambda *bounds: given.extend(bounds) or [], zone=zone)
        return [moment.timestamp() for moment in given]

    for _ in "up", "down":
        for zone, width, start, end, *days in CALENDAR:
            midnights = [datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone or "UTC")) for day in days]
            assert bounds(zone, width, start, end) == [midnight.timestamp() for midnight in midnights]
        larder.kill()


def test_a_ranges_records_are_the_same_on_a_miss_and_a_hit_and_take_tags(cache):
    noon = datetime(2024, 3, 1, 12, 0, 0, 250_001, UTC)
    expected = [(datetime(2024, 3, 1, tzinfo=UTC), None), (noon, [1])]
    for load in lambda *_: Loaded([(noon, (1,)), (date(2024, 3, 1), None)], tags=["t"]), never:
        assert cache.get_or_load_range("s", date(2024, 3, 1), "2024-03-02", timedelta(days=1), load) == expected
    cache.invalidate("t")
    with pytest.raises(ValueError, match="outside its range"):
        cache.get_or_load_range("s", "2024-03-01", "2024-03-02", "1d", lambda *_: [(0, 1)])
    with pytest.raises(ValueError, match="needs a time zone"):
        cache.get_or_load_range("s", datetime(2024, 3, 1), noon, "1d", never)
    # Nothing is kept, and the call must still end.
    assert cache.get_or_load_range("s", time.time(), time.time() + 60, "1m", lambda *_: [], open=0) == []


def test_the_decorators_fill_templates_from_arguments_and_defaults(larder):
    cache = Cache(redis.Redis(port=larder.port))
    async_cache = AsyncCache(redis.asyncio.Redis(port=larder.port))

    @cache.cached("price:{id}:{currency}", tags=["product:{id}"])
    def price(id, currency="eur"):
        return Loaded(id * 2, tags=["prices"])

    @async_cache.cached("price:{id}:{currency}")
    async def async_price(id, currency="eur"):
        return "reloaded"

    async def read():
        async with async_cache:
            return await async_price(id=4)

    for tag in "product:4", "prices":
        assert [price(4), asyncio.run(read()), price.__name__] == [8, 8, "price"]
        cache.invalidate(tag)
        assert asyncio.run(read()) == "reloaded"
        cache.delete("price:4:eur")
    with pytest.raises(ValueError, match="not a parameter"):
        cache.cached("price:{sku}")(price)
    with pytest.raises(TypeError, match="needs larder.AsyncCache"):
        cache.cached("price:{id}")(async_price)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_does_not_follow_its_parents_load(larder, threads):
    cache, load = Cache(redis.Redis(port=larder.port), timeout=10), Gate(1)
    parents = threads.submit(cache.get_or_load, "k", load)
    wait_until(lambda: load.calls, "the parent loads")
    if (child := os.fork()) == 0:
        try:
            os._exit(cache.get_or_load("k", never))
        finally:
            os._exit(99)
    larder.wait_for_waiters(1)
    load.open.set()
    assert [parents.result(), os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])] == [1, 1]
