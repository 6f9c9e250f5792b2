import functools

import pytest

from follow.shop import Shop
from support.postgres import Postgres
from support.redis_server import Redis


@pytest.fixture(scope="package")
def postgres():
    """Shared, so a test that stops or reconfigures a server starts its own."""
    with Postgres() as postgres:
        yield postgres


@pytest.fixture
def open_shop(start, postgres):
    return functools.partial(Shop, start, postgres)


@pytest.fixture
def shop(open_shop):
    return open_shop()


@pytest.fixture
def redis(start):
    return start(Redis())
