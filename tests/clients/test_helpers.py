"""One table of behaviours for the packages and helpers of every language, with their real clients."""

import time

import pytest

from clients.helpers import HELPERS, Caller, build_go_caller, got
from support.http_origin import Origin, Response
from support.larder import Larder
from support.redis_server import Redis
from support.relay import Relay
from support.resp import to_text
from support.waiting import wait_until

LEASE_SECONDS = 5
# A lease that is being renewed has longer left than this.
SHORT_WAIT = f"{LEASE_SECONDS * 0.6}s"
SECRET = "password=hunter2"
BINARY = b"\x00\xff\r\n\xc3"


@pytest.fixture(scope="module", autouse=True)
def _go_caller():
    build_go_caller()


@pytest.fixture(params=HELPERS)
def helper(request):
    return HELPERS[request.param]


@pytest.fixture
def redis(start):
    return start(Redis("maxmemory-policy noeviction"))


@pytest.fixture
def larder(start, redis):
    proxy = start(Larder(backend=redis))
    proxy.wait_for_backend()
    return proxy


@pytest.fixture
def caller(start, helper, larder):
    return lambda *keys, **options: start(Caller(helper, larder.port, *keys, **options))


def loading(caller, *keys):
    """A call whose loader is running."""
    program = caller(*keys).call()
    assert program.hear() == " ".join(["load", *keys])
    return program


def waiting(start, larder, key):
    client = start(larder.client())
    before = larder.waiters
    client.send("MEMOGET", key, "WAIT", SHORT_WAIT)
    wait_until(lambda: larder.waiters > before, "the client is waiting")
    return client


def store_stale(larder, key, value):
    assert larder("MEMOSET", key, "*", value, "PX", 1, "STALE", "10m") == 1
    wait_until(lambda: larder("MTGET", key, 0) is None, f"{key} has expired")


@pytest.mark.parametrize("value", [BINARY, b""], ids=["binary", "empty"])
def test_a_value_is_loaded_once_and_keeps_its_bytes(helper, caller, larder, value):
    for protocol in helper.protocols:
        key = str(protocol)
        first = caller(key, protocol=protocol).call()
        assert [first.hear(), first.load(value).hear()] == [f"load {key}", got(value)]
        assert caller(key, protocol=protocol).call().hear() == got(value)
        assert larder("MEMOGET", key) == ["hit", to_text(value), None]
        assert 0 < larder("TTL", key) <= 600
        for tag in f"tag:{key}", "row":
            larder("INVALIDATE", tag)
            assert loading(caller, key).load(value).hear() == got(value)


def test_a_wrong_option_is_an_error_and_leaves_no_lease(caller, larder):
    program = caller("k", ttl=-1).call()
    # The packages see it before they load.
    if (outcome := program.hear()) == "load k":
        outcome = program.load(b"v").hear()
    assert outcome.startswith("error") and "positive" in outcome
    assert larder("MEMOGET", "k", "WAIT", 0)[0] == "miss"


def test_larder_is_told_that_a_key_which_the_loader_leaves_out_is_absent(start, helper, larder):
    relay, requests = start(Relay(larder.port)), bytearray()
    relay.on_request = requests.extend
    program = start(Caller(helper, relay.port, "none", "none")).call()
    assert [program.hear(), program.load(None).hear()] == ["load none", got(None, None)]
    assert b"\r\nABSENT\r\n" in requests


@pytest.mark.parametrize("name", [name for name in HELPERS if name not in ("php", "rust")])
def test_a_herd_on_one_default_client_loads_once(start, larder, name):
    # More than any default pool has. redis-rb has none.
    size = 30 if name == "ruby" else 200
    herd = start(Caller(HELPERS[name], larder.port, "k", callers=size)).call()
    assert herd.hear() == "load k"
    # Long enough for all to arrive.
    time.sleep(1)
    herd.load(b"v")
    assert [herd.hear() for _ in range(size)] == [got(b"v")] * size


def test_an_invalidation_outlasts_a_restart_of_the_proxy(caller, larder):
    assert larder("MEMOSET", "k", "*", "v", "TAG", "t") == 1
    program = caller("k")
    larder.kill()
    program.say("invalidate t")
    # Long enough for the first try to fail.
    time.sleep(0.5)
    larder.start()
    assert [program.hear(), larder("MEMOGET", "k")[0]] == ["invalidated", "miss"]


def records(start, end):
    return " ".join(["records", *(f"{at}=at{at}" for at in range(start, end, 30))])


def test_a_range_loads_its_own_gaps_and_waits_for_the_others(caller, larder):
    assert larder("BUCKETSET", "s", 60, 120, "1m", "*", "RECORDS", 60, "at60", 90, "at90") == 1
    [[_, _, token]] = larder("BUCKETGET", "s", 180, 240, "1m", "LEASE", "1m")[2]
    program = caller("s")
    program.say("range 30 270")
    assert [program.hear() for _ in range(3)] == ["load 0 60", "load 120 180", "load 240 300"]
    wait_until(lambda: larder.waiters == 1, "it waits for the rest")
    assert larder("BUCKETSET", "s", 180, 240, "1m", token, "RECORDS", 180, "at180", 210, "at210") == 1
    assert program.hear() == records(30, 270)
    again = caller("s")
    again.say("range 0 300")
    assert again.hear() == records(0, 300)


def test_a_range_is_loaded_without_the_proxy(caller, larder):
    program = caller("s")
    larder.kill()
    program.say("range 60 180")
    assert [program.hear(), program.hear()] == ["load 60 180", records(60, 180)]


def test_a_loader_that_takes_three_leases_runs_once_for_20_callers(start, larder):
    """All the helpers run at once, with one key and with two, since this takes 15 seconds."""
    crowds = {
        keys: start(Caller(helper, larder.port, *keys, callers=20))
        for name, helper in HELPERS.items()
        for keys in [(name,), (f"{name}:a", f"{name}:b")]
        if helper.renews
    }
    for keys, crowd in crowds.items():
        assert crowd.call().hear() == " ".join(["load", *keys])
    time.sleep(3 * LEASE_SECONDS)
    for keys, crowd in crowds.items():
        values = [b"slow"] * len(keys)
        crowd.load(*values)
        assert [crowd.hear() for _ in range(20)] == [got(*values)] * 20, keys


def test_php_holds_the_longer_lease_that_it_is_given(start, redis, larder):
    program = start(Caller(HELPERS["php"], larder.port, "k")).call()
    assert program.hear() == "load k"
    [lease] = redis("KEYS", "larder:*l:k")
    assert redis("GET", lease).split()[3] == "60000"


def test_a_cancelled_loader_hands_its_lease_to_a_waiter(start, caller, larder):
    program = loading(caller, "k")
    waiter = waiting(start, larder, "k")
    assert program.cancel().hear() == "cancelled"
    assert waiter.read()[0] == "miss"


@pytest.mark.parametrize("name", [name for name, each in HELPERS.items() if each.can_be_cancelled_while_asking])
def test_a_lease_that_arrives_after_its_caller_was_cancelled_is_given_back(start, redis, larder, name):
    relay = start(Relay(larder.port))
    relay.on_reply = lambda data: b"\nmiss\r" in data and relay.hold(requests=False)
    program = start(Caller(HELPERS[name], relay.port, "k"))
    program.call()
    wait_until(lambda: larder.info()["misses"] == "1", "the lease has been granted")
    assert program.cancel().hear() == "cancelled"
    waiter = waiting(start, larder, "k")
    relay.release()
    assert waiter.read()[0] == "miss"


def test_a_failure_reaches_the_other_callers_without_its_text(start, caller, redis, larder):
    monitor = start(redis.client())
    assert monitor("MONITOR") == "OK"
    program = loading(caller, "k")
    waiter = waiting(start, larder, "k")
    assert program.fail(SECRET).hear() == f"error {SECRET}"
    assert waiter.read().message == "LOADFAILED the loader failed"
    redis("ECHO", "the end")
    while "the end" not in (command := monitor.read()):
        assert SECRET not in command


def test_another_callers_failure_is_passed_on_and_nothing_is_loaded(caller, larder):
    assert larder("LEASEABORT", "k", larder("MEMOGET", "k")[2], "ERROR", "no luck", "BACKOFF", "1m") == 1
    outcome = caller("k").call().hear()
    assert outcome.startswith("error") and "LOADFAILED" in outcome and "no luck" in outcome


def test_a_stale_value_stands_in_for_a_failed_refresh(caller, larder):
    store_stale(larder, "k", "old")
    program = caller("k").call()
    # The packages and Go return it before the refresh ends.
    assert {program.hear(), program.fail(SECRET).hear()} == {"load k", got(b"old")}


def test_what_a_rules_origin_lacks_is_none(start, helper):
    origin = start(Origin())
    origin.answer = Response(status=404)
    larder = start(Larder(config=f'[[keys]]\nmatch = "{{name}}"\nttl = "1m"\nurl = "{origin.url}/{{name}}"\n'))
    assert start(Caller(helper, larder.port, "k")).call().hear() == got(None)


TROUBLE = {
    "the proxy stops": lambda redis, larder: larder.kill(),
    "Redis stops": lambda redis, larder: redis.kill(),
    "Redis is full": lambda redis, larder: redis("CONFIG", "SET", "maxmemory", 1),
}


@pytest.mark.parametrize("trouble", TROUBLE.values(), ids=TROUBLE)
def test_the_loaded_value_is_returned_when_the_cache_fails_before_or_during_the_load(caller, redis, larder, trouble):
    during = loading(caller, "during")
    before = caller("before")
    batch = caller("a", "b")
    trouble(redis, larder)
    during.load(b"1")
    batch.call().load(b"3", b"4")
    assert [before.call().hear(), before.load(b"2").hear()] == ["load before", got(b"2")]
    assert [during.hear(), batch.hear(), batch.hear()] == [got(b"1"), "load a b", got(b"3", b"4")]


def test_a_value_that_the_cache_refuses_is_returned_and_its_lease_ends(caller, larder):
    program = loading(caller, "k")
    larder("INVALIDATE", "tag:k")
    assert program.load(b"v").hear() == got(b"v")
    assert larder("MEMOGET", "k", "WAIT", 0)[0] == "miss"


def test_a_batch_loads_only_its_misses_in_one_call_and_stores_each_with_its_own_options(helper, caller, larder):
    for protocol in helper.protocols:
        assert larder("FLUSHALL") == larder("SET", "cached", "c") == "OK"
        # PHP turns the key 42 into a number.
        keys = ["binary", "cached", "42", "none", "binary"]
        outcome = got(BINARY, b"c", b"", None, BINARY)
        first = caller(*keys, protocol=protocol).call()
        assert [first.hear(), first.load(BINARY, b"", None).hear()] == ["load binary 42 none", outcome]
        larder("INVALIDATE", "tag:42")
        second = caller(*keys, protocol=protocol).call()
        assert [second.hear(), second.load(b"", None).hear()] == ["load 42 none", outcome]
        assert 0 < larder("TTL", "binary") <= 600
        assert larder("MEMOGET", "none", "WAIT", 0)[0] == "miss"


def test_a_batch_waits_for_other_callers_keys_and_loads_those_that_they_give_up(caller, larder):
    stored, abandoned = (larder("MEMOGET", key, "LEASE", "1m")[2] for key in ("stored", "abandoned"))
    program = caller("stored", "mine", "abandoned").call()
    assert program.hear() == "load mine"
    program.load(b"m")
    assert larder("MEMOSET", "stored", stored, "s") == larder("LEASEABORT", "abandoned", abandoned) == 1
    assert [program.hear(), program.load(b"a").hear()] == ["load abandoned", got(b"s", b"m", b"a")]


def test_a_cancelled_batch_gives_back_every_lease(caller, larder):
    assert loading(caller, "a", "b").cancel().hear() == "cancelled"
    assert [larder("MEMOGET", key, "WAIT", SHORT_WAIT)[0] for key in "ab"] == ["miss", "miss"]


def test_a_failed_batch_fails_every_key_without_its_text(start, caller, larder):
    program = loading(caller, "a", "b")
    waiters = [waiting(start, larder, key) for key in "ab"]
    assert program.fail(SECRET).hear() == f"error {SECRET}"
    assert [waiter.read().message for waiter in waiters] == ["LOADFAILED the loader failed"] * 2


def test_a_batch_stores_its_own_keys_before_it_passes_on_anothers_failure(caller, larder):
    assert larder("LEASEABORT", "bad", larder("MEMOGET", "bad")[2], "ERROR", "no luck", "BACKOFF", "1m") == 1
    program = caller("bad", "good").call()
    assert program.hear() == "load good"
    outcome = program.load(b"v").hear()
    assert outcome.startswith("error") and "LOADFAILED" in outcome and "no luck" in outcome
    assert larder("MTGET", "good", 0) == "v"


def test_a_key_of_another_type_is_loaded_and_left_alone(caller, larder):
    assert larder("RPUSH", "list", "x") == 1
    assert loading(caller, "list").load(b"1").hear() == got(b"1")
    assert loading(caller, "list", "k").load(b"1", b"2").hear() == got(b"1", b"2")
    assert [larder("TYPE", "list"), larder("MTGET", "k", 0)] == ["list", "2"]


def test_a_batch_may_have_more_keys_than_one_command_takes(caller, larder):
    keys = [f"k{number}" for number in range(10_001)]
    assert larder("MSET", *(word for key in keys[:-1] for word in (key, "v"))) == "OK"
    program = caller(*keys).call()
    assert [program.hear(), program.load(b"v").hear()] == [f"load {keys[-1]}", got(*[b"v"] * len(keys))]
