import pytest

from support.larder import Larder
from support.redis_server import Redis


@pytest.fixture(params=["embedded", "redis"])
def larder(request, start):
    """A new proxy, on each back end in turn."""
    return start(Larder(backend=start(Redis()) if request.param == "redis" else None))
