"""`when-backend-is-down`."""

import pytest

from contract.steps import cached, hit
from support.deployment import PLANS, Deployment
from support.http_origin import Response
from support.larder import Larder
from support.redis_server import Redis
from support.resp import error
from support.waiting import wait_until

RULES = """
[[keys]]
match = "load:{name}"
url = "ORIGIN/{name}"
when-backend-is-down = "load"

[[keys]]
match = "fail:{name}"
url = "ORIGIN/{name}"

[[series]]
match = "load"
url = "ORIGIN/?from={start}&to={end}"
time = "/t"
when-backend-is-down = "load"
"""
BODY = '[{"t": 12}, {"t": 99}]'
READS = {
    "key": (["MEMOGET", "load:k"], hit(BODY)),
    "mtime": (["MTGET", "load:k", 5, "WITHMTIME"], ["modified", BODY, None]),
    "series": (["BUCKETGET", "load", 0, 30, "10s"], cached((12, '{"t": 12}'))),
}
UNAVAILABLE = error("ERR", "back end unavailable")


@pytest.fixture
def redis(start):
    return start(Redis("user other on >pw +@all &* ~*"))


@pytest.fixture
def larder(start, origin, redis):
    origin.answer = Response(BODY)
    larder = start(Larder("--threads", 2, backend=redis, config=RULES.replace("ORIGIN", origin.url)))
    larder.wait_for_backend()
    return larder


@pytest.mark.parametrize(("read", "reply"), READS.values(), ids=READS)
def test_concurrent_readers_share_two_requests_and_nothing_is_kept(start, origin, redis, larder, read, reply):
    redis.kill()
    origin.hold()
    readers = [start(larder.client()) for _ in range(30)]
    for reader in readers:
        reader.send(*read)
        # The others come after the first load has begun, and may know of a newer change.
        origin.wait_for_requests(1)
    wait_until(lambda: larder.waiters == 30, "all are waiting")
    origin.release()
    assert [[reader.read() for reader in readers], len(origin.requests)] == [[reply] * 30, 2]
    assert [larder(*read), len(origin.requests)] == [reply, 3]
    redis.start()
    larder.wait_for_backend()
    assert redis("DBSIZE") == 0
    wait_until(lambda: larder(*read) and redis("KEYS", "*load*"), "loads are kept again")


@pytest.mark.parametrize(("read", "reply"), READS.values(), ids=READS)
def test_a_read_whose_load_is_in_flight_when_redis_dies_is_answered(start, origin, redis, larder, read, reply):
    origin.hold()
    reader = start(larder.client())
    reader.send(*read)
    origin.wait_for_requests(1)
    redis.kill()
    origin.release()
    assert reader.read() == reply


def test_absence_is_passed_on_and_a_failure_backs_off(origin, redis, larder):
    redis.kill()
    origin.answer = Response(status=404)
    assert larder("MEMOGET", "load:k") == ["absent", None, None]
    origin.answer = Response(status=503, headers={"Retry-After": 600})
    assert [larder("MEMOGET", "load:k") for _ in range(5)] == [error("LOADFAILED", "503")] * 5
    assert len(origin.requests) == 2


def test_other_rules_and_other_users_get_the_error(start, origin, redis, larder):
    other = start(larder.client())
    assert other("AUTH", "other", "pw") == "OK"
    redis.kill()
    replies = [larder("MEMOGET", "fail:k")]
    assert replies + [other(*read) for read, _ in READS.values()] == [UNAVAILABLE] * 4
    assert origin.requests == []


@pytest.mark.parametrize("kind", ["redis", "cluster"])
def test_a_pipeline_of_keys_that_were_hot_is_answered_in_order(start, origin, kind):
    origin.answer = Response(BODY)
    fleet = start(Deployment(PLANS[kind], config=RULES.replace("ORIGIN", origin.url)))
    client = start(fleet.proxies[0].client())
    reads = [read for read, _ in READS.values()]
    for _ in range(20):
        client.pipeline(*reads)
    for store in fleet.stores:
        store.kill()
    replies = [reply for _, reply in READS.values()]
    assert client.pipeline(*reads, ["GET", "k"], *reads) == [*replies, UNAVAILABLE, *replies]
