"""Under a url, larder loads the gaps of a series itself."""

import gzip
import json
import time

import pytest

from contract.steps import DAY, cached
from support.http_origin import Response
from support.resp import error
from support.waiting import wait_until


def every(step, version=1):
    """A record at each multiple of `step`, newest first, and one beyond each end of the range."""

    def answer(request):
        start, end = request.range
        return Response({"data": [{"t": t, "v": version} for t in range(end, start - step - 1, -step)]})

    return answer


def records(start, end, step=5, version=1):
    return [[str(t), json.dumps({"t": t, "v": version})] for t in range(start, end, step)]


def complete(*arguments, **options):
    return cached(*records(*arguments, **options))


@pytest.fixture(autouse=True)
def _records(origin):
    origin.answer = every(5)


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_widening_a_cached_range_fetches_only_the_new_buckets(origin, a, b):
    assert a("BUCKETGET", "tx:w", 103, 126, "10s") == complete(105, 130)
    assert origin.targets == ["/tx?wallet=w&from=100&to=130"]
    assert b("BUCKETGET", "tx:w", 80, 160, "10s") == complete(80, 160)
    assert a("BUCKETGET", "tx:w", 90, 150, "10s") == complete(90, 150)
    assert origin.ranges == [(80, 100), (100, 130), (130, 160)]


def test_eight_gaps_are_in_flight_together(origin, a):
    for start in range(10, 160, 20):
        a("BUCKETGET", "tx:w", start, start + 10, "10s")
    origin.hold()
    a.send("BUCKETGET", "tx:w", 0, 160, "10s")
    origin.wait_for_requests(16)
    origin.release()
    assert [a.read(), len(origin.requests)] == [complete(0, 160), 16]


def test_a_long_gap_is_split_and_loaded_eight_at_a_time(origin, a):
    origin.hold()
    a.send("BUCKETGET", "split:w", 0, 250, "10s")
    origin.wait_for_requests(8)
    assert a.is_silent()
    assert len(origin.requests) == 8
    origin.release()
    assert a.read() == complete(0, 250)
    assert origin.ranges == [(start, min(start + 20, 250)) for start in range(0, 250, 20)]


def test_the_longest_range_loads(origin, a):
    assert a("BUCKETGET", "tx:w", 0, 100_000, "10s", "WAIT", "1m", "LEASE", "1m") == complete(0, 100_000)
    assert len(origin.requests) == 1


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_overlapping_callers_each_get_their_whole_range_and_no_bucket_is_fetched_twice(fleet, origin):
    origin.hold()
    callers = {start: fleet.connect(number) for number, start in enumerate(range(0, 400, 10))}
    for start, caller in callers.items():
        caller.send("BUCKETGET", "tx:w", start, start + 50, "10s")
    fleet.wait_for_waiters(len(callers))
    origin.release()
    assert [caller.read() for caller in callers.values()] == [complete(start, start + 50) for start in callers]
    assert [bucket for start, end in origin.ranges for bucket in range(start, end, 10)] == list(range(0, 440, 10))


def test_an_empty_range_is_cached_and_no_range_costs_nothing(origin, a):
    origin.answer = Response({"data": []})
    assert [a("BUCKETGET", "tx:w", *bounds, "10s") for bounds in [(0, 50), (0, 50), (77, 77)]] == [cached()] * 3
    assert len(origin.requests) == 1


@pytest.mark.parametrize("wait", [0, "20ms", "MULTI"])
@pytest.mark.only_on("embedded", "redis", "cluster")
def test_a_caller_that_does_not_wait_gets_what_is_cached_and_no_token(origin, a, wait):
    read = ["BUCKETGET", "tx:w", 0, 30, "10s"]
    a("BUCKETGET", "tx:w", 10, 20, "10s")
    origin.hold()
    reply = a.transaction(read)[0] if wait == "MULTI" else a(*read, "WAIT", wait)
    assert reply == ["busy", records(10, 20), [[0, 10, None], [20, 30, None]]]
    origin.wait_for_requests(3)
    origin.release()
    assert [a(*read), len(origin.requests)] == [complete(0, 30), 3]


@pytest.mark.only_on("redis")
def test_the_lease_is_renewed_while_a_load_outlasts_it(origin, a, b):
    origin.hold()
    assert a("BUCKETGET", "tx:w", 0, 20, "10s", "WAIT", 0, "LEASE", "1500ms")[0] == "busy"
    assert b("BUCKETGET", "tx:w", 0, 20, "10s", "WAIT", "1700ms")[0] == "busy"
    origin.release()
    assert [b("BUCKETGET", "tx:w", 0, 20, "10s"), len(origin.requests)] == [complete(0, 20), 1]


@pytest.mark.only_on("embedded", "redis", "cluster")
def test_an_invalidation_during_a_load_also_drops_the_part_that_was_cached(origin, a, b):
    a("BUCKETGET", "tx:w", 0, 10, "10s")
    origin.hold()
    a.send("BUCKETGET", "tx:w", 0, 20, "10s")
    origin.wait_for_requests(2)
    b("INVALIDATE", "wallet:w")
    origin.answer = every(5, version=2)
    origin.release()
    assert a.read() == complete(0, 20, version=2)


def test_an_invalidation_while_waiting_for_anothers_gap_has_that_gap_loaded_again(origin, a, b):
    origin.hold()
    assert b("BUCKETGET", "tx:w", 10, 20, "10s", "WAIT", 0)[0] == "busy"
    origin.wait_for_requests(1)
    held = origin.hold_only_earlier()
    a.send("BUCKETGET", "tx:w", 0, 20, "10s")
    origin.wait_for_requests(2)
    assert b("BUCKETGET", "tx:w", 0, 10, "10s") == complete(0, 10)
    b("INVALIDATE", "wallet:w")
    origin.answer = every(5, version=2)
    held.set()
    assert a.read()[1][2:] == complete(10, 20, version=2)[1]
    assert a("BUCKETGET", "tx:w", 0, 20, "10s") == complete(0, 20, version=2)


def test_a_bucket_deleted_during_its_load_is_loaded_again(origin, a, b):
    origin.hold()
    a.send("BUCKETGET", "tx:w", 0, 30, "10s")
    origin.wait_for_requests(1)
    b("BUCKETDEL", "tx:w", 10, 20, "10s")
    origin.answer = every(5, version=2)
    origin.release()
    assert a.read() == cached(*records(0, 10), *records(10, 20, version=2), *records(20, 30))


def test_open_buckets_that_are_never_cached_are_still_in_the_reply(origin, a):
    origin.answer = every(DAY)
    future = (int(time.time()) // DAY + 2) * DAY
    for _ in range(2):
        assert a("BUCKETGET", "live:w", future - 6 * DAY, future, "1d") == complete(future - 6 * DAY, future, DAY)
    whole, still_open = origin.ranges
    assert whole[0] < still_open[0]


def test_the_parts_that_loaded_are_kept_when_another_fails(origin, a):
    origin.answer = lambda request: Response(status=503) if request.range == (20, 40) else every(5)(request)
    origin.hold()
    a.send("BUCKETGET", "split:w", 0, 60, "10s")
    origin.wait_for_requests(3)
    origin.release()
    assert a.read() == error("LOADFAILED", "503")
    origin.answer = every(5)
    wait_until(lambda: a("BUCKETGET", "split:w", 0, 60, "10s") == complete(0, 60), "the back-off is over")
    assert origin.ranges == [(0, 20), (20, 40), (20, 40), (40, 60)]


def test_every_page_is_fetched(origin, a):
    def answer(request):
        page = int(request.query.get("page", 0))
        link = {"Link": f'</tx?page={page + 1}>; rel="next"'} if page < 3 else {}
        return Response({"data": [{"t": page * 5, "v": 1}]}, headers=link)

    origin.answer = answer
    assert a("BUCKETGET", "tx:w", 0, 20, "10s") == complete(0, 20)


def test_json_lines_arrive_gzipped_and_chunked_with_times_of_every_kind(origin, a):
    lines = ['{"at": "1970-01-01T01:00:03+01:00"}', '{"at":1500, "n": 1.10}', '{"at": "2000"}']
    body = gzip.compress("\r\n".join(lines).encode("utf-8-sig"))
    origin.answer = Response(body, headers={"Content-Encoding": "gzip", "Transfer-Encoding": "chunked"})
    assert a("BUCKETGET", "events:e", 0, 10, "10s") == cached((1.5, lines[1]), (2, lines[2]), (3, lines[0]))
    assert origin.requests[0].query == {"since": "1970-01-01T00:00:00Z", "until": "1970-01-01T00:00:10Z"}


@pytest.mark.parametrize(
    ("response", "cause"),
    [
        (Response(status=404), "404"),
        (Response({"data": [{"t": 1}, {"time": 2}]}), "record 2 has no usable time"),
        (Response('{"data": [{"t": 1}, {"t'), "cut off"),
        (Response({"error": "quota"}), "reports an error"),
        (Response({"data": []}, headers={"Link": "</tx?page=2>; rel=next"}), "loop"),
    ],
    ids=["404", "timeless", "cut", "error", "loop"],
)
def test_a_failed_or_partial_load_caches_nothing(origin, a, b, response, cause):
    origin.answer = response
    assert a("BUCKETGET", "tx:w", 0, 20, "10s") == error("LOADFAILED", cause)
    assert b("BUCKETDEL", "tx:w", 0, 20, "10s") == 0
