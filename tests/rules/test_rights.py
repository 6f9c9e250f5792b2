"""A load acts as its caller."""

import pytest

from contract.steps import hit
from support.larder import Larder
from support.redis_server import Redis
from support.resp import error

USERS = [
    "user default off",
    "user sidecar on >pw +@all ~other:*",
    "user fan on >pw +@all &* ~likes:* ~plain:* ~limit:* ~larder:*",
    "user stranger on >pw +@all &* ~other:* ~larder:*",
]


@pytest.fixture
def connect(start, origin, options):
    """Signs in to a proxy whose own user may touch none of the rules' keys."""
    redis = start(Redis(*USERS))
    larder = start(Larder(backend=f"redis://sidecar:pw@{redis.address}", **options))

    def signed_in(user):
        client = start(larder.client())
        assert client("AUTH", user, "pw") == "OK"
        return client

    return signed_in


def test_a_load_is_stored_with_the_callers_rights_in_the_callers_database(origin, connect):
    fan = connect("fan")
    assert fan.pipeline(["SELECT", 3], ["MEMOGET", "likes:1"]) == ["OK", hit("value")]
    assert [fan("EXISTS", "likes:1"), connect("fan")("EXISTS", "likes:1")] == [1, 0]


def test_a_user_that_may_not_read_a_key_starts_no_load_and_runs_no_script_on_it(origin, connect):
    assert connect("fan")("MEMOGET", "likes:cached") == hit("value")
    commands = [["MEMOGET", "likes:cached"], ["MEMOGET", "likes:1"], ["MTGET", "likes:1", 0]]
    commands += [["BUCKETGET", "tx:w", 0, 10, "10s"], ["RATELIMIT", "limit:1", 1, 1]]
    assert connect("stranger").pipeline(*commands) == [error("NOPERM")] * 5
    assert origin.targets == ["/likes/cached"]
