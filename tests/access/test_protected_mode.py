"""Clients on other hosts."""

import pytest

from support.client import Client
from support.larder import Larder
from support.network import ELSEWHERE, ELSEWHERE_V6, private_network
from support.ports import free_port
from support.redis_server import Redis
from support.resp import error

DENIED = error("DENIED", "protected mode", "AUTH", "--password", "--protected-mode no")


@pytest.fixture(autouse=True)
def _network(start):
    start(private_network())


@pytest.fixture
def exposed(start):
    """Starts a proxy on every interface, and gives a function that connects to it from an address."""

    def launch(*flags, **options):
        port = free_port()
        proxy = start(Larder("--listen", f"0.0.0.0:{port}", "--listen", f"[::]:{port}", *flags, **options))
        proxy.wait_for_log(f"[::]:{port}")
        return lambda host=ELSEWHERE: start(Client((host, port)))

    return launch


@pytest.mark.parametrize("host", [ELSEWHERE, ELSEWHERE_V6])
def test_a_client_on_another_host_is_denied_and_told_the_remedy(exposed, host):
    connect = exposed()
    commands = [["SET", "k", 1], ["PING"], ["HELLO", 3], ["INFO", "larder"], ["MTSET", "k", 1, 1], ["SUBSCRIBE", "c"]]
    assert connect(host).pipeline(*commands) == [DENIED] * len(commands)
    assert [connect(near)("GET", "k") for near in ("127.0.0.1", "127.0.0.9", "::1")] == [None] * 3


def test_the_urls_credentials_do_not_sign_a_client_in(exposed, start):
    redis = start(Redis(password="pw"))
    client = exposed(backend=f"redis://:pw@{redis.address}")()
    assert client.pipeline(["PING"], ["AUTH", "wrong"], ["PING"]) == [DENIED, error("WRONGPASS"), DENIED]
    assert client.pipeline(["AUTH", "pw"], ["PING"], ["RESET"], ["PING"]) == ["OK", "PONG", "RESET", DENIED]


@pytest.mark.parametrize("embedded", [False, True], ids=["redis", "embedded"])
def test_any_password_is_not_a_password(exposed, start, embedded):
    connect = exposed(backend=None if embedded else start(Redis("user guest on nopass ~* +@all")))
    assert connect("127.0.0.1")("AUTH", "default", "x") == "OK"
    client = connect()
    for attempt in (
        ["AUTH", "x"],
        ["AUTH", "default", "x"],
        ["AUTH", "guest", "x"],
        ["HELLO", 3, "AUTH", "default", ""],
    ):
        refusal, after = client.pipeline(attempt, ["PING"])
        assert refusal in (error("WRONGPASS"), error("ERR", "without any password"))
        assert after == DENIED


def test_a_back_end_user_with_a_password_is_let_in(exposed, start):
    client = exposed(backend=start(Redis("user app on >pw ~app:* +@all")))()
    assert client("HELLO", 3, "AUTH", "app", "pw")["proto"] == 3
    assert client.pipeline(["AUTH", "default", "x"], ["ACL", "WHOAMI"]) == [error("WRONGPASS"), "app"]


def test_with_a_password_it_is_asked_for_that(exposed):
    assert exposed(password="pw")().pipeline(["PING"], ["AUTH", "pw"], ["PING"]) == [error("NOAUTH"), "OK", "PONG"]


def test_protected_mode_can_be_turned_off_and_a_password_still_holds(exposed):
    assert exposed("--protected-mode", "no")()("PING") == "PONG"
    assert exposed("--protected-mode", "no", password="pw")()("PING") == error("NOAUTH")


def test_nobody_is_let_in_while_the_back_end_cannot_check_passwords(exposed):
    connect = exposed(backend=f"redis://127.0.0.1:{free_port()}")
    client = connect()
    assert client("AUTH", "app", "pw") == error("ERR", "unavailable")
    assert client("INFO", "larder") in (DENIED, error("ERR", "unavailable"))
