"""What was stored under one rule is not served under another that it does not meet."""

import pytest

from contract.steps import MISS, cached, gaps, hit
from support.http_origin import Response
from support.larder import Larder
from support.redis_server import Redis


@pytest.fixture
def under(start):
    """Gives a client of a new proxy with these rules, on the test's one Redis."""
    redis = start(Redis())
    return lambda rules: start(start(Larder(backend=redis, config=rules)).client())


def test_an_entry_that_lacks_a_tag_of_its_rule_is_a_miss(under):
    before = under("")
    before.pipeline(["SET", "k:plain", "v"], ["MEMOSET", "k:other", "*", "v", "TAG", "other"])
    before.pipeline(["MEMOSET", "k:tagged", "*", "v", "TAG", "t"], ["BUCKETSET", "k:series", 0, 10, "10s", "*"])
    after = under('[[keys]]\nmatch = "k:*"\ntags = ["t"]\n[[series]]\nmatch = "k:*"\ntags = ["t"]')
    for _ in range(10):
        assert [after("MTGET", f"k:{name}", 0) for name in ("plain", "other", "tagged")] == [None, None, "v"]
    assert after("MEMOMGET", 3, "k:plain", "k:other", "k:tagged") == [MISS, MISS, hit("v")]
    assert gaps(after, "k:series", 0, 10) == [[0, 10]]


@pytest.mark.parametrize("extra", ["", 'stale = "1h"'], ids=["string", "entry"])
def test_a_value_from_another_url_is_loaded_again(under, origin, extra):
    origin.answer = lambda request: Response(request.target)
    for path in ("wrong", "right", "right"):
        client = under(f'[[keys]]\nmatch = "k:{{id}}"\nttl = "1h"\n{extra}\nurl = "{origin.url}/{path}/{{id}}"')
        assert [client("MEMOGET", "k:1") for _ in range(10)] == [hit(f"/{path}/1")] * 10
        assert client("MTGET", "k:1", 0) == f"/{path}/1"
    assert origin.targets == ["/wrong/1", "/right/1"]
    assert client("SET", "k:1", "set by hand") == "OK"
    assert client("MEMOGET", "k:1") == hit("set by hand")


def test_buckets_from_another_url_are_loaded_again(under, origin):
    origin.answer = Response([])
    for path in ("wrong", "right", "right"):
        client = under(f'[[series]]\nmatch = "s"\ntime = "/at"\nurl = "{origin.url}/{path}?from={{start}}&to={{end}}"')
        assert client("BUCKETGET", "s", 0, 10, "10s") == cached()
    assert [target.partition("?")[0] for target in origin.targets] == ["/wrong", "/right"]
