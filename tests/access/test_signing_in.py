"""Who a client is: the URL's user, a back-end user, or nobody yet."""

import pytest

from support.larder import Larder
from support.redis_server import FLAVOURS, Redis
from support.resp import as_dict, encode, error
from support.waiting import wait_until

USERS = [
    "user sidecar on >sidecar-pw ~* &* +@all",
    "user app on >app-pw ~app:* +@all",
    "user guest on nopass ~* +@all",
    "user former off >former-pw ~* +@all",
]
WHO = ["ACL", "WHOAMI"]
EVERY_KIND = [
    ["PING"], ["GET", "k"], ["DEL", "k"], ["MTGET", "k", 0], ["MEMOGET", "k"], ["INVALIDATE", "t"], ["INFO"],
    ["INFO", "larder"], ["LARDER", "EXPLAIN", "k"], ["COMMAND", "COUNT"], ["CLIENT", "LIST"], ["SELECT", 1], ["MULTI"],
    ["WATCH", "k"], ["SUBSCRIBE", "c"], ["MONITOR"], ["BLPOP", "q", 0], ["WAIT", 0, 0], ["SYNC"], ["HELLO", 3],
    ["HELLO"], ["COMMAND", "DOCS", "MTGET"], ["CLIENT", "SETNAME", "n"], ["UNWATCH"],
]  # fmt: skip


@pytest.fixture(scope="module", params=FLAVOURS)
def locked(request):
    with Redis(*USERS, password="default-pw", flavour=request.param) as redis:
        yield redis


@pytest.fixture(scope="module")
def unlocked():
    with Redis(*USERS) as redis:
        yield redis


def as_sidecar(redis, path=""):
    return f"redis://sidecar:sidecar-pw@{redis.address}{path}"


def test_a_client_is_the_urls_user_until_it_signs_in_and_again_after_reset(locked, start):
    proxy = start(Larder("--threads", 1, backend=as_sidecar(locked, "/3")))
    client, other = start(proxy.client()), start(proxy.client())
    assert client.pipeline(WHO, ["SET", "k", "three"]) == ["sidecar", "OK"]
    assert client.pipeline(["AUTH", "app", "app-pw"], WHO, ["GET", "k"]) == ["OK", "app", error("NOPERM")]
    assert other(*WHO) == "sidecar"
    assert client.pipeline(["AUTH", "sidecar", "wrong"], WHO) == [error("WRONGPASS"), "app"]
    assert client.pipeline(["AUTH", "default-pw"], WHO, ["SELECT", 0]) == ["OK", "default", "OK"]
    assert client.pipeline(["RESET"], WHO, ["GET", "k"]) == ["RESET", "sidecar", "three"]


def test_without_credentials_in_the_url_the_back_end_demands_them(locked, start):
    proxy = start(Larder("--threads", 1, "--cache-prefix", "k", backend=locked))
    insider, outsider = start(proxy.client()), start(proxy.client())
    assert insider.pipeline(["AUTH", "default-pw"], ["MTSET", "k", "v", 1], ["MTGET", "k", 0]) == ["OK", "OK", "v"]
    assert [(command, outsider(*command)) for command in EVERY_KIND] == [(c, error("NOAUTH")) for c in EVERY_KIND]
    for words in (["wrong"], ["app", "wrong"], ["former", "former-pw"], ["nobody", "x"], ["app", ""]):
        assert outsider.pipeline(["AUTH", *words], ["GET", "k"]) == [error("WRONGPASS"), error("NOAUTH")]
    assert as_dict(outsider("HELLO", 3, "AUTH", "app", "app-pw", "SETNAME", "n"))["proto"] == 3
    assert outsider.pipeline(WHO, ["CLIENT", "GETNAME"], ["RESET"], WHO) == ["app", "n", "RESET", error("NOAUTH")]


@pytest.mark.parametrize("embedded", [False, True], ids=["redis", "embedded"])
def test_with_a_password_nothing_runs_until_it_is_given(unlocked, start, embedded):
    client = start(start(Larder(backend=None if embedded else unlocked, password="front")).client())
    assert [(command, client(*command)) for command in EVERY_KIND] == [(c, error("NOAUTH")) for c in EVERY_KIND]
    for attempt in (["AUTH", "front"], ["AUTH", "default", "front"], ["HELLO", 2, "AUTH", "default", "front"]):
        assert client.pipeline(attempt, WHO, ["RESET"], WHO)[1:] == ["default", "RESET", error("NOAUTH")]
    assert client("QUIT") == "OK"


@pytest.mark.parametrize("embedded", [False, True], ids=["redis", "embedded"])
def test_a_user_that_takes_any_password_does_not_count_as_signing_in(unlocked, start, embedded):
    client = start(start(Larder(backend=None if embedded else unlocked, password="front")).client())
    for user in ("default", "guest", "DEFAULT", "default\0", ""):
        for password in ("anything", "", "fron", "front!"):
            for attempt in (["AUTH", user, password], ["HELLO", 3, "AUTH", user, password], ["AUTH", password]):
                assert client.pipeline(attempt, ["PING"]) == [error("WRONGPASS"), error("NOAUTH")]


def test_the_password_grants_the_urls_user_and_other_users_keep_their_own_rights(locked, start):
    client = start(start(Larder(backend=as_sidecar(locked), password="front")).client())
    assert client.pipeline(["AUTH", "default-pw"], ["AUTH", "app", "front"], WHO)[2] == error("NOAUTH")
    assert client.pipeline(["AUTH", "app", "app-pw"], WHO, ["GET", "k"]) == ["OK", "app", error("NOPERM")]
    assert client.pipeline(["WATCH", "app:k"], ["AUTH", "front"], WHO) == ["OK", "OK", "sidecar"]


def test_signing_in_again_and_again_does_not_fill_the_acl_log(start):
    redis = start(Redis(*USERS))
    proxy = start(Larder(backend=redis, password="front"))
    assert [start(proxy.client())("AUTH", "app", "app-pw") for _ in range(10)] == ["OK"] * 10
    assert [as_dict(entry)["count"] for entry in redis("ACL", "LOG")] == [1]


def test_a_password_that_was_withdrawn_signs_nobody_in(start):
    redis = start(Redis(*USERS))
    proxy = start(Larder("--threads", 1, backend=redis, password="front"))
    early, late = start(proxy.client()), start(proxy.client())
    assert early.pipeline(["AUTH", "app", "app-pw"], WHO) == ["OK", "app"]
    assert redis("ACL", "SETUSER", "app", "resetpass", ">new-pw") == "OK"
    assert late.pipeline(["AUTH", "app", "app-pw"], WHO) == [error("WRONGPASS"), error("NOAUTH")]
    assert late.pipeline(["AUTH", "app", "new-pw"], WHO) == ["OK", "app"]
    assert early(*WHO) == "app"


def test_once_redis_has_a_password_only_earlier_clients_are_served_without_it(start):
    redis = start(Redis())
    proxy = start(Larder("--threads", 1, backend=redis))
    early, direct = start(proxy.client()), start(redis.client())
    assert early("SET", "k", "v") == direct("CONFIG", "SET", "requirepass", "pw") == "OK"
    wait_until(lambda: start(proxy.client())("GET", "k") == error("NOAUTH"), "new clients are refused")
    late = start(proxy.client())
    assert [(command, late(*command)) for command in EVERY_KIND] == [(c, error("NOAUTH")) for c in EVERY_KIND]
    assert late.pipeline(["AUTH", "pw"], ["GET", "k"]) == ["OK", "v"]
    assert early.pipeline(["GET", "k"], ["RESET"], ["GET", "k"]) == ["v", "RESET", error("NOAUTH")]
    assert direct("CONFIG", "SET", "requirepass", "") == "OK"
    wait_until(lambda: early("GET", "k") == "v", "it is served again")


@pytest.mark.parametrize("rights", [[], ["-info"]], ids=["every right", "no INFO"])
def test_once_the_urls_user_is_disabled_the_password_admits_nobody(start, rights):
    redis = start(Redis(*USERS))
    assert redis("ACL", "SETUSER", "sidecar", *rights) == "OK"
    proxy = start(Larder("--threads", 1, backend=as_sidecar(redis), password="front"))
    early, guest = start(proxy.client()), start(proxy.client())
    assert early.pipeline(["AUTH", "front"], WHO) == ["OK", "sidecar"]
    assert guest.pipeline(["AUTH", "app", "app-pw"], WHO) == ["OK", "app"]
    assert redis("ACL", "SETUSER", "sidecar", "off") == "OK"
    refused = ["OK", error("ERR", "refused the credentials in --backend")]
    wait_until(lambda: start(proxy.client()).pipeline(["AUTH", "front"], WHO) == refused, "new clients are refused")
    assert [early(*WHO), start(proxy.client())("AUTH", "app", "app-pw")] == ["sidecar", "OK"]


def test_a_user_deleted_on_the_back_end_can_do_nothing_more(start):
    redis = start(Redis(*USERS))
    client = start(start(Larder("--cache-prefix", "app:", backend=redis)).client())
    assert client.pipeline(["AUTH", "app", "app-pw"], ["SET", "app:k", "v"], ["GET", "app:k"]) == ["OK", "OK", "v"]
    assert redis("ACL", "DELUSER", "app") == 1
    with pytest.raises(ConnectionError):
        for _ in range(10):
            assert client("GET", "app:k") in (error("WRONGPASS"), error("ERR", "unavailable"))


@pytest.mark.parametrize("command", [["MSET", *range(10)], ["AUTH", "x" * 16385]], ids=["arguments", "size"])
def test_a_request_before_signing_in_is_small(unlocked, start, command):
    proxy = start(Larder(backend=unlocked, password="front"))
    outsider, insider = start(proxy.client()), start(proxy.client())
    assert outsider(*command) == error("ERR", "Protocol error", "unauthenticated")
    assert outsider.is_closed()
    insider.send_bytes(encode("AUTH", "front") + encode("EXISTS", *["x" * 16385] * 11))
    assert [insider.read(), insider.read()] == ["OK", 0]
