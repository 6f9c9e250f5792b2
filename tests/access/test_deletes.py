"""Whoever may delete a key stops its load, with or without the right to larder's keys."""

import pytest

from contract.steps import take_lease
from faults.steps import proxy_for
from support.cluster import Cluster
from support.larder import Larder
from support.redis_server import Redis
from support.resp import error

USERS = [
    "user writer on >pw ~app:* +@all",
    "user minimal on >pw ~app:* +del +unlink +getdel",
    "user exact on >pw ~app:k ~app:other +@all",
    "user taker on >pw ~* +getdel",
    "user reader on >pw ~app:* +@read +multi +exec +discard",
    "user loader on >pw ~app:* ~larder:{????}?:app:* ~larder:tags &* +@all",
]


@pytest.fixture(scope="module", params=["one server", "cluster"])
def proxy(request):
    with (Cluster if request.param == "cluster" else Redis)(*USERS) as backend, Larder(backend=backend) as proxy:
        proxy.wait_for_backend()
        yield proxy


@pytest.fixture
def loader(start, proxy):
    assert proxy("FLUSHALL") == "OK"
    return start(proxy.client())


def signed_in(start, proxy, user):
    client = start(proxy.client())
    assert client("AUTH", user, "pw") == "OK"
    return client


@pytest.mark.parametrize(
    ("user", "deletion"),
    [
        *[
            (user, [verb, "app:other", "app:k"])
            for user in ("writer", "minimal", "exact")
            for verb in ("DEL", "UNLINK")
        ],
        ("writer", ["DEL", *[f"app:{n}:x" for n in range(300)], "app:k"]),
        ("minimal", ["GETDEL", "app:k"]),
        ("taker", ["GETDEL", "app:k"]),
    ],
)
def test_a_delete_voids_the_token(start, proxy, loader, user, deletion):
    client = signed_in(start, proxy, user)
    for _ in range(2):
        token = take_lease(loader, "app:k")
        assert client(*deletion) in (0, None)
        assert loader("MEMOSET", "app:k", token, "old") == 0


def test_a_transaction_voids_tokens_when_it_runs(start, proxy, loader):
    writer = signed_in(start, proxy, "writer")
    token = take_lease(loader, "app:k")
    assert writer.pipeline(["MULTI"], ["DEL", "app:k"], ["DISCARD"], ["MULTI"], ["EXEC"])[-1] == []
    assert loader("MEMOSET", "app:k", token, "v") == 1
    assert writer.pipeline(["DEL", "app:k"], ["MULTI"], ["DEL", "app:k"]) == [1, "OK", "QUEUED"]
    token = take_lease(loader, "app:k")
    assert [writer("EXEC"), loader("MEMOSET", "app:k", token, "old")] == [[0], 0]


def test_a_delete_that_is_refused_voids_nothing(start, proxy, loader):
    for user, key in [("reader", "app:k"), ("minimal", "other:k"), ("exact", "app:third")]:
        token = take_lease(loader, key)
        assert signed_in(start, proxy, user)("DEL", key) == error("NOPERM")
        assert loader("MEMOSET", key, token, "v") == 1


def test_a_pipeline_keeps_its_order(start, proxy, loader):
    commands = [["SET", "app:k", 1], ["DEL", "app:k"], ["SET", "app:k", 2], ["GETDEL", "app:k"], ["SET", "app:k", 3]]
    assert signed_in(start, proxy, "writer").pipeline(*commands) == ["OK", 1, "OK", "2", "OK"]
    assert loader("GET", "app:k") == "3"


def test_without_a_user_in_the_url_another_clients_rights_serve(start):
    proxy = start(Larder(backend=start(Redis(*USERS, password="secret"))))
    writer = signed_in(start, proxy, "writer")
    assert writer.pipeline(["SELECT", 2], ["DEL", "app:k"]) == ["OK", 0]
    loader = signed_in(start, proxy, "loader")
    assert loader("SELECT", 2) == "OK"
    token = take_lease(loader, "app:k")
    assert [writer("DEL", "app:k"), loader("MEMOSET", "app:k", token, "old")] == [0, 0]


@pytest.mark.parametrize(("flavour", "words"), [("redis8", ["DELEX", "IFEQ"]), ("valkey", ["DELIFEQ"])])
def test_a_conditional_delete_counts_unless_it_leaves_the_value(start, flavour, words):
    proxy = proxy_for(start, start(Redis(*USERS, flavour=flavour)))
    loader, writer = start(proxy.client()), signed_in(start, proxy, "writer")
    deletion = [words[0], "app:k", *words[1:], "expected"]
    token = take_lease(loader, "app:k")
    assert [writer(*deletion), loader("MEMOSET", "app:k", token, "old")] == [0, 0]
    assert [loader("MTSET", "app:k", "v", 7), writer(*deletion)] == ["OK", 0]
    assert loader("MTGET", "app:k", 0, "WITHMTIME") == ["modified", "v", "7"]
