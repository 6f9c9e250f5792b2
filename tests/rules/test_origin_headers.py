"""What an origin says of its responses: how long they may be kept, their tags, their dates, and 429."""

import json
import time

import pytest

from contract.steps import cached, hit, outlast
from support.http_origin import Response
from support.resp import error
from support.waiting import wait_until

RULES = """
[[keys]]
match = "obey:{name}"
ttl = "1h"
tags = ["all"]
url = "ORIGIN/obey/{name}"
cache-control = "obey"
tags-header = "Surrogate-Key"

[[keys]]
match = "unset:{name}"
ttl = "1h"
url = "ORIGIN/unset/{name}"

[[keys]]
match = "ignore:{name}"
ttl = "1ms"
stale = "1h"
url = "ORIGIN/ignore/{name}"
cache-control = "ignore"

[[keys]]
match = "dated:{name}"
ttl = "1ms"
stale = "1h"
url = "ORIGIN/dated/{name}"

[[series]]
match = "obey"
tags = ["all"]
url = "ORIGIN/obey?from={start}&to={end}"
time = "/t"
cache-control = "obey"
buckets-per-request = 2

[[series]]
match = "live"
open = "0"
tags = ["all"]
url = "ORIGIN/live?from={start}&to={end}"
time = "/t"
"""
NO_STORE = {"Cache-Control": "no-store"}
MONDAY = "Mon, 06 Jan 2020 00:00:00 GMT"
SUNDAY = "Sun, 05 Jan 2020 00:00:00 GMT"
NOT_KEPT = {
    "key": (["MEMOGET", "obey:k"], hit("[]"), 1),
    "series": (["BUCKETGET", "obey", 0, 50, "10s"], cached(), 3),
    "open": (["BUCKETGET", "live", "now-3w", "now", "1w"], cached(), 1),
}


@pytest.fixture
def options(origin):
    return {"config": RULES.replace("ORIGIN", origin.url), "admin": True}


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("public", 3600), ("max-age=9000", 9000), ("max-age=9, s-maxage=500, stale-while-revalidate=300", 800)],
)
def test_the_origins_lifetime_replaces_the_rules(origin, a, header, seconds):
    origin.answer = Response("v", headers={"Cache-Control": header})
    assert a("MEMOGET", "obey:k") == hit("v")
    assert seconds - 60 < a("TTL", "obey:k") <= seconds


def test_max_age_sets_the_life_of_buckets(fleet, origin, a):
    origin.answer = Response([], headers={"Cache-Control": "max-age=500"})
    assert a("BUCKETGET", "obey", 0, 10, "10s") == cached()
    [bucket] = fleet.stored_keys("larder:*b:obey:*")
    assert 440 < a("TTL", bucket) <= 500


@pytest.mark.parametrize("word", ["no-store", "private"])
@pytest.mark.only_on("embedded", "redis")
def test_by_default_what_is_no_store_or_private_is_not_kept(fleet, origin, a, word):
    origin.answer = Response([], headers={"Cache-Control": word})
    assert [a("MEMOGET", "unset:k"), a("BUCKETGET", "live", 0, 10, "10s")] == [hit("[]"), cached()]
    assert [a("EXISTS", "unset:k"), fleet.stored_keys("larder:*b:live:*")] == [0, []]


@pytest.mark.only_on("embedded", "redis")
def test_an_answer_from_a_cache_closes_only_the_buckets_that_had_settled_when_it_was_made(fleet, origin, a):
    end = int(time.time()) // 3600 * 3600 - 3600
    origin.answer = Response([], headers={"Age": int(time.time()) - end + 1800})
    assert a("BUCKETGET", "obey", end - 7200, end, "1h") == cached()
    unsettled, settled = sorted(a("TTL", bucket) for bucket in fleet.stored_keys("larder:*b:obey:*"))
    assert 0 < unsettled <= 600 and settled > 29 * 86400


@pytest.mark.only_on("embedded")
def test_the_log_and_a_metric_show_a_rule_that_keeps_nothing(fleet, origin, a):
    origin.answer = Response("v", headers=NO_STORE)
    for client in a, fleet.connect(0):
        assert [client("MEMOGET", key)[1] for key in ("unset:1", "ignore:1")] == ["v"] * 2
    [line] = [line for line in fleet.proxies[0].log.splitlines() if "not kept" in line]
    assert "unset:{name}" in line and "no-store" in line
    metrics = fleet.proxies[0].http_get("/metrics")[1]
    assert 'larder_origin_requests_total{rule="unset:{name}",result="not_kept"} 2' in metrics
    assert 'larder_origin_requests_total{rule="ignore:{name}",result="not_kept"} 0' in metrics


@pytest.mark.parametrize("status", [200, 404])
def test_a_refresh_that_may_not_be_kept_drops_the_older_value(origin, a, status):
    origin.answer = Response("old", headers={"Cache-Control": "max-age=0, stale-while-revalidate=600"})
    assert a("MEMOGET", "obey:k") == hit("old")
    origin.answer = Response("new", status, {"Cache-Control": "private"})
    wait_until(lambda: a("MEMOGET", "obey:k")[1] != "old", "the older value is gone")
    requests = len(origin.requests)
    assert a("MTGET", "obey:k", 5, "WITHMTIME") == (
        ["modified", "new", None] if status == 200 else ["missing", None, None]
    )
    assert [a("EXISTS", "obey:k"), len(origin.requests)] == [0, requests + 1]


@pytest.mark.parametrize(("read", "reply", "parts"), NOT_KEPT.values(), ids=NOT_KEPT)
@pytest.mark.only_on("embedded", "redis", "cluster")
def test_readers_of_what_may_not_be_kept_share_their_proxys_request(fleet, origin, read, reply, parts):
    origin.answer = Response([], headers=NO_STORE)
    origin.hold()
    first_gate = origin.gate
    readers = [fleet.connect(0) for _ in range(20)]
    readers[0].send(*read)
    origin.wait_for_requests(parts)
    elsewhere = [fleet.connect(1) for _ in range(20)] if len(fleet.proxies) > 1 else []
    for reader in readers[1:] + elsewhere:
        reader.send(*read)
    fleet.wait_for_waiters(len(readers + elsewhere))
    origin.hold()
    first_gate.set()
    assert [reader.read() for reader in readers] == [reply] * 20
    if elsewhere:
        origin.wait_for_requests(2 * parts)
        fleet.wait_for_waiters(20)
    origin.release()
    assert [reader.read() for reader in elsewhere] == [reply] * len(elsewhere)
    assert len(origin.requests) == parts * len(fleet.proxies)
    requests = len(origin.requests)
    assert readers[0](*read) == reply
    assert len(origin.requests) > requests


@pytest.mark.only_on("redis", "cluster")
def test_parts_that_another_proxy_gives_up_one_by_one_are_each_loaded_once(fleet, origin, a):
    origin.answer = Response([], headers=NO_STORE)
    gates = []
    for start in 0, 20, 40:
        origin.hold()
        gates.append(origin.gate)
        assert a("BUCKETGET", "obey", start, start + 20, "10s", "WAIT", 0)[0] == "busy"
        origin.wait_for_requests(len(gates))
    origin.hold()
    readers = [fleet.connect(1) for _ in range(10)]
    for reader in readers:
        reader.send("BUCKETGET", "obey", 0, 60, "10s")
    for taken_over, gate in enumerate(gates, 1):
        fleet.wait_for_waiters(len(readers))
        gate.set()
        origin.wait_for_requests(len(gates) + taken_over)
    fleet.wait_for_waiters(len(readers))
    origin.release()
    assert [reader.read() for reader in readers] == [cached()] * len(readers)
    assert origin.ranges == sorted([(0, 20), (20, 40), (40, 60)] * 2)


@pytest.mark.only_on("redis")
def test_a_failed_load_is_reported_without_waiting_for_another_proxys_part(origin, a, b):
    origin.answer = Response([])
    origin.hold()
    assert b("BUCKETGET", "obey", 20, 40, "10s", "WAIT", 0)[0] == "busy"
    origin.wait_for_requests(1)
    held = origin.hold_only_earlier()
    origin.answer = Response(status=503)
    assert a("BUCKETGET", "obey", 0, 40, "10s", "WAIT", "1h") == error("LOADFAILED", "503")
    held.set()


@pytest.mark.parametrize("read", [["MEMOGET", "obey:k"], ["BUCKETGET", "obey", 0, 10, "10s"]], ids=["key", "series"])
def test_what_may_not_be_kept_reaches_no_waiter_if_it_was_invalidated(fleet, origin, b, read):
    origin.answer = Response([{"t": 1, "v": "old"}], headers=NO_STORE)
    origin.hold()
    readers = [fleet.connect(0) for _ in range(6)]
    for reader in readers:
        reader.send(*read)
    fleet.wait_for_waiters(6)
    origin.wait_for_requests(1)
    b("INVALIDATE", "all")
    origin.answer = Response([{"t": 1, "v": "new"}], headers=NO_STORE)
    origin.release()
    # The caller that began the first load may have its result.
    assert sum("new" in str(reader.read()) for reader in readers) >= 5


@pytest.mark.only_on("redis", "cluster")
def test_a_part_that_was_not_kept_outlasts_a_wait_for_another_proxy(origin, a, b):
    def records(text):
        return lambda request: Response([{"t": t, "v": text} for t in range(*request.range, 10)], headers=NO_STORE)

    origin.answer = records("old")
    origin.hold()
    assert b("BUCKETGET", "obey", 10, 20, "10s", "WAIT", 0)[0] == "busy"
    origin.wait_for_requests(1)
    held = origin.hold_only_earlier()
    a.send("BUCKETGET", "obey", 0, 20, "10s")
    origin.wait_for_requests(2)
    assert a.is_silent()
    origin.answer = records("new")
    held.set()
    assert [json.loads(payload)["v"] for _, payload in a.read()[1]] == ["old", "new"]


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_the_origins_tags_invalidate_its_value_even_during_the_load(origin, a, b):
    def version(text):
        return Response(text, headers={"Surrogate-Key": "post:1  author:7,front"})

    origin.answer = version("first")
    origin.hold()
    a.send("MEMOGET", "obey:k")
    origin.wait_for_requests(1)
    b("INVALIDATE", "front")
    origin.answer = version("second")
    origin.release()
    assert a.read() == hit("second")
    for tag in "post:1", "author:7", "all":
        origin.answer = version(tag)
        b("INVALIDATE", tag)
        assert a("MEMOGET", "obey:k") == hit(tag)


@pytest.mark.parametrize(("repeated", "tags"), [({}, ["all", "old"]), ({"Surrogate-Key": "new"}, ["all", "new"])])
def test_a_304_keeps_the_tags_and_lifetimes_that_it_does_not_replace(origin, a, repeated, tags):
    headers = {"ETag": '"1"', "Surrogate-Key": "old", "Cache-Control": "max-age=0, stale-while-revalidate=600"}
    origin.answer = lambda r: Response("", 304, repeated) if r.headers["If-None-Match"] else Response("v", 200, headers)
    wait_until(lambda: a("MEMOGET", "obey:k")[1] == "v" and len(origin.requests) > 3, "two refreshes have finished")
    assert a("LARDER", "EXPLAIN", "obey:k")[-1] == tags
    assert 500 < a("TTL", "obey:k") <= 601


@pytest.mark.parametrize("date", [MONDAY, SUNDAY], ids=["same", "older"])
@pytest.mark.parametrize("between", [["PING"], ["DEL", "dated:k"]], ids=["refreshed", "deleted"])
@pytest.mark.only_on("embedded", "redis")
def test_a_new_body_reaches_a_client_that_holds_the_old_whatever_its_date(origin, a, date, between):
    origin.answer = Response("first", headers={"Last-Modified": MONDAY})
    held = a("MTGET", "dated:k", 0, "WITHMTIME")[2]
    assert float(held) == pytest.approx(time.time(), abs=60)
    origin.answer = Response("second", headers={"Last-Modified": date})
    a(*between)
    wait_until(lambda: a("MTGET", "dated:k", held) == "second", "the change is sent")
    assert {request.headers["If-Modified-Since"] for request in origin.requests} == {None}


def test_mtget_never_says_missing_of_a_key_whose_loads_are_overtaken(fleet, origin, a):
    origin.answer = lambda _: fleet.proxies[0]("INVALIDATE", "all") and Response("v")
    assert a("MTGET", "obey:k", 0, "WITHMTIME") == ["modified", "v", None]


@pytest.mark.only_on("redis")
def test_a_429_pauses_its_rule_on_that_proxy_and_nothing_else(fleet, origin, a, b):
    assert a("MEMOGET", "dated:old") == hit("value")
    origin.answer = Response(status=429, headers={"Retry-After": 600})
    assert a("MEMOGET", "dated:first") == error("LOADFAILED", "429")
    origin.answer = Response("value")
    outlast(1)
    for client in a, fleet.connect(0), fleet.connect(0):
        assert client("MEMOGET", "dated:other") == error("LOADFAILED", "429", "paused")
        assert client("MEMOGET", "dated:old") == ["stale", "value", None]
    assert len(origin.requests) == 2
    assert [a("MEMOGET", "unset:k"), b("MEMOGET", "dated:other")] == [hit("value")] * 2


@pytest.mark.only_on("embedded")
def test_a_pause_ends_while_the_key_that_caused_it_still_backs_off(origin, a):
    origin.answer = Response(status=429, headers={"Retry-After": 600})
    a("MEMOGET", "unset:first")
    origin.answer = Response("value")
    wait_until(lambda: time.sleep(0.1) or a("MEMOGET", "unset:other") == hit("value"), "the pause is over", timeout=30)
    assert a("MEMOGET", "unset:first") == error("LOADFAILED", "429")
