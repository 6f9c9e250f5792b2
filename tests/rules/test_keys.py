"""Under a url, larder loads keys itself."""

import time
from contextlib import suppress

import pytest

from contract.steps import BUSY, MISSING, hit, outlast
from support.http_origin import Response
from support.resp import error
from support.waiting import wait_until

ABSENT = ["absent", None, None]
MONDAY, MONDAY_SECONDS = "Mon, 06 Jan 2020 00:00:00 GMT", "1578268800"


def stale(value):
    return ["stale", value, None]


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_a_miss_is_loaded_with_the_rules_headers_and_then_cached_for_every_proxy(origin, a, b):
    assert [a("MEMOGET", "likes:42"), b("MEMOGET", "likes:42")] == [hit("value")] * 2
    assert origin.targets == ["/likes/42"]
    assert origin.requests[0].headers["Authorization"] == "Bearer s3cret"
    assert 200 < a("TTL", "likes:42") <= 300


@pytest.mark.parametrize("body", [b"", bytes(range(256)) * 1000], ids=["empty", "binary"])
def test_any_body_is_a_value_that_get_can_read(origin, a, body):
    origin.answer, value = Response(body), body.decode(errors="surrogateescape")
    assert [a("MEMOGET", "plain:k"), a("GET", "plain:k")] == [hit(value), value]


def test_loads_reuse_a_connection(origin, a):
    for user in range(20):
        assert a("MEMOGET", f"likes:{user}") == hit("value")
    assert len({request.client_port for request in origin.requests[-5:]}) < 5


def test_a_thousand_callers_of_a_cold_key_cause_one_request(fleet, origin):
    origin.hold()
    callers = [fleet.connect(number) for number in range(1000)]
    for caller in callers:
        caller.send("MEMOGET", "likes:42", "WAIT", "1m", "LEASE", "1m")
    fleet.wait_for_waiters(1000)
    origin.release()
    assert [caller.read() for caller in callers] == [hit("value")] * 1000
    assert len(origin.requests) == 1


@pytest.mark.only_on("redis")
def test_the_lease_is_renewed_while_a_load_outlasts_it(origin, a, b):
    origin.hold()
    assert a("MEMOGET", "likes:42", "WAIT", 0, "LEASE", "1500ms") == BUSY
    assert b("MEMOGET", "likes:42", "WAIT", "1700ms") == BUSY
    origin.release()
    assert b("MEMOGET", "likes:42") == hit("value")
    assert len(origin.requests) == 1


@pytest.mark.parametrize("wait", [0, "20ms"])
def test_a_load_finishes_after_its_caller_has_had_busy_and_left(fleet, origin, b, wait):
    origin.hold()
    with fleet.proxies[0].client() as caller:
        assert caller("MEMOGET", "plain:k", "WAIT", wait) == BUSY
    origin.release()
    wait_until(lambda: b("GET", "plain:k") == "value", "the value is stored")


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_inside_multi_the_load_starts_and_the_reply_is_busy(origin, a):
    assert a.transaction(["MEMOGET", "plain:k"], ["EXISTS", "plain:k"]) == [BUSY, 0]
    wait_until(lambda: a("GET", "plain:k") == "value", "the value is stored")
    assert a.transaction(["MEMOGET", "plain:k"]) == [hit("value")]


def test_a_discarded_transaction_loads_nothing(origin, a):
    assert a.pipeline(["MULTI"], ["MEMOGET", "plain:k"], ["DISCARD"]) == ["OK", "QUEUED", "OK"]
    assert a("MEMOGET", "plain:other") == hit("value")
    assert origin.targets == ["/plain?name=other&v=1"]


def test_a_pipeline_loads_its_keys_together_and_replies_in_order(origin, a):
    origin.answer = lambda request: Response(request.target)
    origin.hold()
    a.send_all(*(["MEMOGET", f"likes:{user}"] for user in range(10)), ["PING"])
    origin.wait_for_requests(10)
    origin.release()
    assert [a.read() for _ in range(11)] == [*(hit(f"/likes/{user}") for user in range(10)), "PONG"]


@pytest.mark.parametrize("change", [["INVALIDATE", "user:42"], ["DEL", "likes:42"]], ids=lambda change: change[0])
@pytest.mark.parametrize("old", [Response("old"), Response(status=404)], ids=["value", "absence"])
@pytest.mark.only_on("embedded", "redis", "cluster")
def test_what_was_invalidated_while_it_loaded_is_loaded_again(origin, a, b, change, old):
    origin.answer = old
    origin.hold()
    a.send("MEMOGET", "likes:42")
    origin.wait_for_requests(1)
    b(*change)
    origin.answer = Response("new")
    origin.release()
    assert [a.read(), b("MEMOGET", "likes:42")] == [hit("new")] * 2


def test_a_value_set_during_a_load_is_not_overwritten(origin, a, b):
    origin.hold()
    a.send("MEMOGET", "plain:k")
    origin.wait_for_requests(1)
    b("SET", "plain:k", "newer")
    origin.release()
    assert a.read() == hit("newer")


@pytest.mark.parametrize("read", [["MEMOGET", "likes:42"], ["BUCKETGET", "tx:42", 0, 10, "10s"]], ids=["key", "series"])
def test_loads_that_are_always_invalidated_answer_their_caller_after_two_requests(fleet, origin, a, read):
    def answer(_):
        # The last request may come while the test is ending.
        with suppress(ConnectionError):
            fleet.proxies[0]("INVALIDATE", "user:42", "wallet:42")
        return Response({"data": []})

    origin.answer = answer
    assert [a(*read)[0], len(origin.requests)] == ["hit", 2]


@pytest.mark.parametrize("status", [404, 410])
@pytest.mark.only_on("embedded", "redis", "cluster")
def test_absence_is_remembered_until_the_key_is_invalidated_or_deleted(origin, a, b, status):
    origin.answer = Response("no such user", status)
    assert [a("MEMOGET", "likes:42"), b("MEMOGET", "likes:42")] == [ABSENT] * 2
    assert [b("MTGET", "likes:42", 0, "WITHMTIME"), b("EXISTS", "likes:42"), len(origin.requests)] == [MISSING, 0, 1]
    b("INVALIDATE", "user:42")
    assert [a("MEMOGET", "likes:42"), len(origin.requests)] == [ABSENT, 2]
    origin.answer = Response("found")
    b("DEL", "likes:42")
    assert a("MEMOGET", "likes:42") == hit("found")


def test_absence_expires(origin, a):
    origin.answer = Response(status=404)
    wait_until(lambda: a("MEMOGET", "brief:k") == ABSENT, "the key is absent")
    origin.answer = Response("found")
    wait_until(lambda: a("MEMOGET", "brief:k") == hit("found"), "the key is loaded again")


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_a_stale_value_is_returned_at_once_while_one_refresh_runs(origin, a, b):
    assert a("MEMOGET", "news:k") == hit("value")
    outlast(1)
    origin.answer = Response("fresh")
    origin.hold()
    assert [client("MEMOGET", "news:k") for client in (a, b, a, b)] == [stale("value")] * 4
    assert b("MTGET", "news:k", 0) == "value"
    origin.wait_for_requests(2)
    assert len(origin.requests) == 2
    origin.release()
    wait_until(lambda: b("HGET", "news:k", "value") == "fresh", "the refresh is stored")


def test_a_refresh_is_conditional_and_304_keeps_value_and_mtime(origin, a, b):
    def answer(request):
        return Response(status=304) if request.headers["If-None-Match"] else Response("first", headers={"ETag": '"1"'})

    origin.answer = answer
    first = a("MTGET", "news:k", 0, "WITHMTIME")
    assert first[:2] == ["modified", "first"]

    def refreshed_twice():
        assert b("MTGET", "news:k", 0, "WITHMTIME") == first
        return len(origin.requests) > 3

    wait_until(refreshed_twice, "two refreshes have finished")
    assert [request.headers["If-None-Match"] for request in origin.requests[:4]] == [None] + ['"1"'] * 3


def test_a_refresh_that_finds_nothing_drops_the_stale_value(origin, a):
    a("MEMOGET", "news:k")
    origin.answer = Response(status=404)
    wait_until(lambda: a("MEMOGET", "news:k") == ABSENT, "the key is absent")


def test_mtget_loads_and_the_mtime_is_the_time_of_the_change(origin, a):
    origin.answer = Response("first", headers={"Last-Modified": MONDAY})
    first = a("MTGET", "likes:1", 0, "WITHMTIME")[2]
    assert float(first) == pytest.approx(time.time(), abs=60)
    a("INVALIDATE", "user:1")
    assert a("MTGET", "likes:1", first, "WITHMTIME") == ["unchanged", None, first]
    origin.answer = Response("changed")
    a("INVALIDATE", "user:1")
    assert a("MTGET", "likes:1", first) == "changed"


def test_a_new_body_with_the_same_last_modified_still_reaches_a_client_that_holds_the_old(origin, a):
    for body, since in ("old", 0), ("new", MONDAY_SECONDS):
        origin.answer = Response(body, headers={"Last-Modified": MONDAY})
        a("INVALIDATE", "user:1")
        assert a("MTGET", "likes:1", since) == body


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_inside_multi_mtget_starts_the_load_and_does_not_see_the_commands_behind_it(origin, a):
    assert a.transaction(["MTGET", "plain:k", 0], ["SET", "plain:k", "later"]) == [None, "OK"]
    assert a.transaction(["MTGET", "plain:cold", 0, "WITHMTIME"]) == [MISSING]
    wait_until(lambda: a("GET", "plain:cold") == "value", "the value is stored")


def test_a_key_of_the_wrong_type_is_not_loaded_over(origin, a):
    a("HSET", "likes:42", "field", 1)
    assert [a("MEMOGET", "likes:42"), a("MTGET", "likes:42", 0), origin.requests] == [error("WRONGTYPE")] * 2 + [[]]


def test_an_awkward_name_reaches_only_the_place_that_the_rule_meant(origin, a):
    names = {
        "a/..b": "a%2F..b",
        "a?b=c&d": "a%3Fb%3Dc%26d",
        "a#b": "a%23b",
        "@b:c": "%40b%3Ac",
        "%2e%2e": "%252e%252e",
        "a\r\nX: y": "a%0D%0AX%3A%20y",
        "\udcff\0\\+": "%FF%00%5C%2B",
    }
    for name, encoded in names.items():
        assert [a("MEMOGET", f"likes:{name}"), a("MEMOGET", f"plain:{name}")] == [hit("value")] * 2
        assert origin.targets[-2:] == [f"/likes/{encoded}", f"/plain?name={encoded}&v=1"]


def test_dots_are_harmless_in_a_parameter(origin, a):
    assert [a("MEMOGET", "plain:../admin"), origin.targets] == [hit("value"), ["/plain?name=..%2Fadmin&v=1"]]


def test_a_name_that_cannot_be_a_segment_makes_no_request(origin, a):
    assert [a("MEMOGET", f"likes:{name}") for name in (".", "..", "../admin")] == [error("LOADFAILED", "segment")] * 3
    assert a("MEMOGET", "likes:" + "x" * 100_000) == error("LOADFAILED", "too long")
    assert origin.requests == []
