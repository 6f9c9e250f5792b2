import functools
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("transparency.twins")

from transparency.twins import Twins  # noqa: E402


@pytest.fixture(scope="package")
def twins_of():
    with ExitStack() as started:
        yield functools.cache(lambda flavour: started.enter_context(Twins(flavour)))


@pytest.fixture
def flavour():
    """A test overrides this by parametrising it."""
    return "system"


@pytest.fixture
def twins(twins_of, flavour):
    twins = twins_of(flavour)
    twins.reset()
    return twins


@pytest.fixture
def connect(twins, start):
    """Gives a new client of the proxy. Consecutive ones belong to different worker threads."""
    return lambda protocol=2: start(twins.proxy.client(protocol))
