"""Unix sockets, IPv6, and back-end URLs as people paste them."""

from urllib.parse import quote

import pytest

from support.client import Client
from support.larder import Larder, run_larder
from support.network import private_network
from support.ports import free_port
from support.redis_server import Redis

PASSWORD = "p@ss:w/rd#?&=+ %é"


def on_socket(start, **options):
    """A proxy that also listens on a Unix socket, and the socket's path."""
    proxy = Larder(**options)
    path = proxy.directory / "larder.sock"
    proxy.command += ["--listen", f"unix://{path}"]
    start(proxy).wait_for_log(str(path))
    return proxy, path


def test_unix_sockets_work_on_both_sides(start, exercise):
    redis = start(Redis("unixsocket redis.sock"))
    _, path = on_socket(start, backend=f"unix://{redis.directory}/redis.sock")
    first, second = start(Client(path)), start(Client(path))
    assert f"addr={path}:0 " in first("CLIENT", "INFO")
    assert " flags=U " in first("CLIENT", "INFO")
    exercise(first, second)


def test_a_socket_is_taken_over_after_a_crash_but_not_from_a_live_proxy(start):
    proxy, path = on_socket(start)
    rival = run_larder("--listen", f"unix://{path}")
    assert rival.returncode != 0
    assert "in use" in rival.stderr
    proxy.restart()
    assert proxy("PING") == start(Client(path))("PING") == "PONG"
    assert proxy.stop() == 0
    assert not path.exists()


def test_ipv6_works_on_both_sides(start, exercise):
    start(private_network())
    redis, port = start(Redis("bind 127.0.0.1 ::1")), free_port()
    start(Larder("--listen", f"[::1]:{port}", backend=f"redis://[::1]:{redis.port}")).wait_for_log(f"[::1]:{port}")
    first, second = start(Client(("::1", port))), start(Client(("::1", port)))
    assert f"laddr=[::1]:{port} " in first("CLIENT", "INFO")
    exercise(first, second)
    assert f"laddr=[::1]:{redis.port} " in redis("CLIENT", "LIST")
    assert first("CLIENT", "KILL", f"[::1]:{second.socket.getsockname()[1]}") == "OK"


@pytest.fixture(scope="module")
def redis():
    with Redis("unixsocket redis.sock", password=PASSWORD) as redis:
        assert redis("ACL", "SETUSER", "me@shop", "on", f">{PASSWORD}", "~*", "+@all") == "OK"
        yield redis


@pytest.mark.parametrize(
    ("url", "user", "database"),
    [
        ("redis://:{encoded}@{address}", "default", 0),
        ("redis://:{raw}@{address}/2", "default", 2),
        ("redis://{encoded}@{address}/", "default", 0),
        ("redis://default:{encoded}@localhost:{port}/15", "default", 15),
        ("valkey://me%40shop:{encoded}@{address}/1", "me@shop", 1),
        ("REDIS://me@shop:{raw}@{address}?db=3", "me@shop", 3),
        (":{encoded}@{address}", "default", 0),
        ("{address}/4?password={encoded}", "default", 4),
        (' "redis://:{encoded}@{address}/5"\n', "default", 5),
        ("unix://me%40shop:{encoded}@{socket}?db=6", "me@shop", 6),
    ],
)
def test_a_pasted_url_reaches_its_user_and_database(start, redis, url, user, database):
    parts = {"address": redis.address, "port": redis.port, "socket": redis.directory / "redis.sock"}
    proxy = start(Larder(backend=url.format(raw=PASSWORD, encoded=quote(PASSWORD, safe=""), **parts)))
    assert [proxy("ACL", "WHOAMI"), proxy("SET", "k", url)] == [user, "OK"]
    assert start(redis.client()).pipeline(["AUTH", PASSWORD], ["SELECT", database], ["GET", "k"])[2] == url
