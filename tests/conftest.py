"""Fixtures for every test.

`start(Redis())` runs a server for one test. A test that takes `site`, `a` or `b` runs once for each shared deployment
and protocol, narrowed by the marks `only_on` and `except_on`.
"""

import functools
import resource
import signal
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("support", "contract.steps")

from support.deployment import PLANS, Deployment, Site  # noqa: E402
from support.process import Process  # noqa: E402

LOG_LINES_SHOWN = 30
QUICK_SITES = {("redis", 3), ("embedded", 2)}


def pytest_configure():
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # A run that is told to stop still ends its servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def pytest_generate_tests(metafunc):
    if "site" not in metafunc.fixturenames:
        return
    only, excepted = (metafunc.definition.get_closest_marker(name) for name in ("only_on", "except_on"))
    sites = [
        pytest.param((name, protocol), id=f"{name}-resp{protocol}", marks=_marks(name, protocol))
        for name, plan in PLANS.items()
        if (not only or plan.kind in only.args) and not (excepted and plan.kind in excepted.args)
        for protocol in plan.protocols
    ]
    assert sites, f"the marks on {metafunc.definition.name} leave no deployment"
    metafunc.parametrize("site", sites, indirect=True)


def _marks(name, protocol):
    return [pytest.mark.quick] if (name, protocol) in QUICK_SITES else []


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed:
        for process in Process.active:
            if lines := process.log[item.stash.get(_LOG_STARTS, {}).get(process, 0) :].splitlines():
                report.sections.append((f"log of {process.name}", "\n".join(lines[-LOG_LINES_SHOWN:])))
    return report


_LOG_STARTS = pytest.StashKey()


@pytest.fixture(autouse=True)
def _watch_logs(request):
    request.node.stash[_LOG_STARTS] = {process: len(process.log) for process in Process.active}
    yield
    for process in Process.active:
        process.check_log()


@pytest.fixture
def start():
    """Enters a server, relay or client, returns it, and ends it after the test."""
    with ExitStack() as started:
        yield started.enter_context


@pytest.fixture(scope="session")
def deployments():
    """Gives the shared deployment of a name, starting it on first use. A test must not break it."""
    with ExitStack() as started:
        yield functools.cache(lambda name: started.enter_context(Deployment(PLANS[name])))


@pytest.fixture
def site(request, deployments):
    name, protocol = request.param
    deployment = deployments(name)
    deployment.reset()
    with Site(deployment, protocol) as site:
        yield site


@pytest.fixture
def a(site):
    """A connection to the first proxy."""
    return site.connect(0)


@pytest.fixture
def b(site):
    """A connection to the second proxy, or another to the only one."""
    return site.connect(1)
