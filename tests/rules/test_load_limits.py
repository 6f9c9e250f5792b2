"""max-loads: a rule's loads at a time, across proxies."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from contract.steps import BUSY, LONG, MISS, TOKEN, hit, park, store_stale, take_gap, take_lease

pytestmark = pytest.mark.only_on("embedded", "redis", "cluster")

RULES = """
[[keys]]
match = "one:*"
max-loads = 1
[[keys]]
match = "three:*"
max-loads = 3
[[keys]]
match = "fetched:{id}"
url = "ORIGIN/{id}"
ttl = "1m"
max-loads = 2
[[series]]
match = "one:*"
max-loads = 1
"""


@pytest.fixture
def options(origin):
    return {"config": RULES.replace("ORIGIN", origin.url)}


ENDINGS = {
    "stored": lambda token: ["MEMOSET", "one:a", token, "v"],
    "aborted": lambda token: ["LEASEABORT", "one:a", token],
    "failed": lambda token: ["LEASEABORT", "one:a", token, "ERROR", "down"],
    "run out": lambda token: ["LEASERENEW", "one:a", token, "1ms"],
}


@pytest.mark.parametrize("ending", ENDINGS.values(), ids=ENDINGS)
def test_a_miss_past_the_limit_waits_until_a_load_ends(fleet, a, b, ending):
    token = take_lease(a, "one:a")
    assert [b("MEMOGET", "one:b", "WAIT", 0), b("MEMOGET", "one:b", "WAIT", "20ms")] == [BUSY, BUSY]
    assert b("MEMOGET", "another rule") == MISS
    waiter = park(fleet, "MEMOGET", "one:b")
    assert b(*ending(token)) == 1
    assert waiter.read() == MISS


def test_the_leases_of_one_reply_count_as_one_load(a, b):
    first, second = a("MEMOMGET", 2, "one:a", "one:b", "LEASE", LONG)
    assert [first, second] == [MISS, MISS]
    assert a("MEMOSET", "one:a", first[2], "v") == 1
    assert b("MEMOMGET", 2, "one:a", "one:c", "WAIT", 0) == [hit("v"), BUSY]
    assert a("MEMOSET", "one:b", second[2], "v") == 1
    assert b("MEMOGET", "one:c", "WAIT", 0) == MISS


def test_a_stale_value_is_served_without_a_token_while_no_place_is_free(a, b):
    store_stale(a, "one:old", "v")
    token = take_lease(a, "one:a")
    assert b("MEMOGET", "one:old") == ["stale", "v", None]
    a("LEASEABORT", "one:a", token)
    assert b("MEMOGET", "one:old") == ["stale", "v", TOKEN]


def test_a_range_waits_for_a_place_too(fleet, a):
    token = take_gap(a, "one:a", 0, 20)
    waiter = park(fleet, "BUCKETGET", "one:b", 0, 10, "10s")
    assert a("BUCKETSET", "one:a", 0, 10, "10s", token) == 1
    assert waiter.is_silent()
    assert a("BUCKETSET", "one:a", 10, 20, "10s", token) == 1
    assert waiter.read() == ["miss", [], [[0, 10, TOKEN]]]


def test_a_cold_start_never_runs_more_loads_than_the_limit_and_starves_nobody(fleet):
    running, peaks, lock = set(), [], threading.Lock()

    def load(number, client):
        status, _, token = client("MEMOGET", f"three:{number}", "WAIT", LONG, "LEASE", LONG)
        with lock:
            running.add(number)
            peaks.append(len(running))
        time.sleep(0.02)
        with lock:
            running.remove(number)
        return status, client("MEMOSET", f"three:{number}", token, "v")

    with ThreadPoolExecutor(40) as pool:
        assert list(pool.map(load, range(40), [fleet.connect(n) for n in range(40)])) == [("miss", 1)] * 40
    assert max(peaks) <= 3


def test_larders_own_loads_keep_the_limit(fleet, origin, a, b):
    origin.hold()
    a.send("MEMOMGET", 3, "fetched:1", "fetched:2", "fetched:3", "WAIT", LONG)
    b.send("MEMOGET", "fetched:4", "WAIT", LONG)
    fleet.wait_for_waiters(2)
    origin.wait_for_requests(2)
    assert a.is_silent(0.2) and len(origin.requests) == 2
    origin.release()
    assert [a.read(), b.read(), len(origin.requests)] == [[hit("value")] * 3, hit("value"), 4]
