"""Proxies with the rules of rules.toml, and their origin.

A test that takes `fleet`, `a` or `b` runs on the embedded store and with two proxies on Redis, or where its mark
`only_on` says.
"""

import functools
from contextlib import ExitStack
from pathlib import Path

import pytest

from support.deployment import PLANS, Deployment, Site
from support.http_origin import Origin
from support.larder import ROOT, Larder

RULES = Path(__file__).with_name("rules.toml").read_text()
SCRIPTS = {
    "ratelimit.lua": (ROOT / "config/ratelimit.lua").read_text(),
    "echo.lua": "return { KEYS, ARGV }",
    "fail.lua": "return redis.error_reply('SORRY not today')",
}


def pytest_generate_tests(metafunc):
    if "fleet" in metafunc.fixturenames:
        only = metafunc.definition.get_closest_marker("only_on")
        metafunc.parametrize("fleet", only.args if only else ["embedded", "redis"], indirect=True)


class Fleet(Deployment):
    """New proxies on a back end that is already running, so that no background load outlives its test."""

    def __init__(self, plan, backend, proxies):
        super().__init__(plan)
        self.backend, self.proxies = backend, proxies


@pytest.fixture
def origin(start):
    return start(Origin())


@pytest.fixture
def options(origin):
    """For a `Larder` with the rules."""
    return {"config": RULES.replace("ORIGIN", origin.url), "files": SCRIPTS, "env": {"API_TOKEN": "s3cret"}}


@pytest.fixture(scope="session")
def backends():
    with ExitStack() as started:
        yield functools.cache(lambda name: (backend := PLANS[name].backend()) and started.enter_context(backend))


@pytest.fixture
def fleet(request, start, backends, options):
    name = request.param
    backend = backends(name)
    proxies = [start(Larder("--threads", 2, backend=backend, **options)) for _ in range(2 if backend else 1)]
    for proxy in proxies:
        proxy.wait_for_backend()
    fleet = Fleet(PLANS[name], backend, proxies)
    fleet.reset()
    return start(Site(fleet, protocol=3 if name == "redis" else 2))


@pytest.fixture
def a(fleet):
    return fleet.connect(0)


@pytest.fixture
def b(fleet):
    return fleet.connect(1)
