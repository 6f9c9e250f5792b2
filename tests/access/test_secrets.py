"""No password reaches a log, `INFO`, a metric, the status page or an error."""

import pytest

from support.larder import Larder, run_larder
from support.ports import free_port
from support.redis_server import Redis
from support.resp import error

SECRET = "hunter2"
IN_URL, AT_FRONT, OF_CLIENT = (f"{SECRET}-{place}" for place in ("url", "front", "client"))
BACKENDS = {
    "healthy": [f"requirepass {IN_URL}", f"user app on >{OF_CLIENT} ~* +@all"],
    "another password": ["requirepass other"],
    "no password": [],
    "without AUTH": ['rename-command AUTH ""'],
    "down": None,
}


@pytest.mark.parametrize("log_format", ["text", "json"])
@pytest.mark.parametrize("config", BACKENDS.values(), ids=BACKENDS)
def test_no_output_holds_a_password(start, config, log_format):
    port = free_port() if config is None else start(Redis(*config)).port
    flags = ["--log-level", "trace", "--log-format", log_format]
    proxy = start(Larder(*flags, backend=f"redis://:{IN_URL}@127.0.0.1:{port}", password=AT_FRONT, admin=True))
    client = start(proxy.client())
    commands = [
        ["AUTH", AT_FRONT], ["GET", "k"], ["MTGET", "k", 0], ["INFO", "larder"], ["INFO", "everything"],
        ["CLIENT", "LIST"], ["ACL", "LOG"], ["SLOWLOG", "GET"], ["AUTH", f"{SECRET}-wrong"],
        ["AUTH", "app", f"{SECRET}-wrong"], ["HELLO", 3, "AUTH", "app", OF_CLIENT], ["AUTH", "a", "b", OF_CLIENT],
    ]  # fmt: skip
    replies = [client(*command) for command in commands]
    assert "larder_version" in replies[3]
    pages = [proxy.http_get(path) for path in ("/", "/status.json", "/metrics", "/healthz", "/readyz")]
    assert [status for status, _ in pages[:4]] == [200] * 4
    assert proxy.stop() == 0
    assert "listening" in proxy.log
    for output in (*replies, *pages, proxy.log):
        assert SECRET not in str(output)


def test_refused_credentials_are_named_as_the_cause(start):
    proxy = start(Larder(backend=f"redis://:{IN_URL}@{start(Redis(password='other')).address}"))
    assert proxy("GET", "k") == error("ERR", "credentials in --backend", "WRONGPASS")


@pytest.mark.parametrize(
    "url",
    [
        f"redis://user:{SECRET}@host/1",
        f"redis://host?password={SECRET}",
        f"redis://:{SECRET}@host:port",
        f"redis://:{SECRET}/#?@host/db",
        f"reddis://:{SECRET}@host",
        f"unix://:{SECRET}@/run/redis.sock",
        f"redis+sentinel://:{SECRET}@host",
    ],
)
def test_checking_the_settings_shows_no_password(url):
    result = run_larder("--check", "--backend", url, "--password", AT_FRONT)
    assert "backend" in result.stdout + result.stderr
    assert SECRET not in result.stdout + result.stderr
