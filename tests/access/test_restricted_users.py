"""A user has its own rights and no more, and loses nothing of Redis by lacking larder's."""

import re

import pytest

from support.larder import ROOT, Larder
from support.redis_server import FLAVOURS, Redis
from support.resp import Error, as_dict, error
from support.rights import DOCUMENTED, PAGE
from support.waiting import wait_until

WEEK = ["2020-01-02", "2020-01-09", "1d"]


class Refused:
    """Redis words a refusal inside a script differently from version to version."""

    def __eq__(self, reply):
        return isinstance(reply, Error) and bool(re.search("NOPERM|can't (run|access)|no permissions", reply.message))


@pytest.fixture(scope="module", params=FLAVOURS)
def servers(request):
    with (
        Redis(flavour=request.param) as redis,
        Larder("--threads", 1, "--cache-prefix", "app:", "--cache-prefix", "other:", backend=redis) as proxy,
    ):
        yield redis, proxy


@pytest.fixture
def redis(servers):
    assert servers[0]("FLUSHALL") == servers[0]("ACL", "LOG", "RESET") == "OK"
    return servers[0]


@pytest.fixture
def admin(servers, redis, start):
    return start(servers[1].client())


@pytest.fixture
def user(servers, redis, start, request):
    """Connects as a user with these rights, which is new to each test."""
    name = re.sub(r"\W", "_", request.node.name)

    def connect(*rights, protocol=2):
        assert redis("ACL", "SETUSER", name, "reset", "on", ">pw", "resetchannels", *rights) == "OK"
        client = start(servers[1].client(protocol))
        assert client("AUTH", name, "pw") == "OK"
        return client

    connect.name = name
    return connect


def assert_cached(servers, client, reads):
    redis, proxy = servers

    def are_all_hits():
        before = int(proxy.info()["near_cache_hits"])
        for _ in range(20):
            client.pipeline(*reads)
        return int(proxy.info()["near_cache_hits"]) == before + 20 * len(reads)

    # Redis 6.2.6 cannot track keys safely.
    if redis.info()["redis_version"] == "6.2.6":
        assert not are_all_hits()
    else:
        wait_until(are_all_hits, "the near cache answers")


def test_the_documented_rights_are_enough_for_every_command(servers, redis, user):
    app, waiter = user(*DOCUMENTED), user(*DOCUMENTED, protocol=3)
    assert app.pipeline(["MTSET", "app:m", "v", 5], ["MTGET", "app:m", 1], ["MTGET", "app:m", 5]) == ["OK", "v", None]
    assert app.transaction(["MTSET", "app:t", "v", "*", "TAG", "t", "EX", 60], ["MTGET", "app:t", 0]) == ["OK", "v"]

    token = app("MEMOGET", "app:k", "LEASE", "1m")[2]
    waiter.send("MEMOGET", "app:k", "WAIT", "1m")
    wait_until(lambda: redis("PUBSUB", "CHANNELS", "larder:*app:k"), "the waiter has subscribed")
    assert app("LEASERENEW", "app:k", token) == 1
    assert app("MEMOSET", "app:k", token, "v", "EX", 60, "STALE", "1m", "TAG", "t") == 1
    assert waiter.read() == ["hit", "v", None]
    assert [app("MEMOGET", "app:k")[0], app("GET", "app:m")] == ["hit", "v"]
    assert_cached(servers, app, [["MEMOGET", "app:k"], ["GET", "app:m"], ["MTGET", "app:m", 1]])
    assert app("INVALIDATE", "t") == app("TAGSTAMP", "t")
    assert app("LEASEABORT", "app:k", app("MEMOGET", "app:k")[2], "ERROR", "down") == 1

    [[begin, end, token]] = app("BUCKETGET", "app:s", *WEEK)[2]
    assert app("LEASERENEW", "app:s", token) == 1
    assert app("BUCKETSET", "app:s", begin, end, "1d", token, "TAG", "t", "RECORDS", begin, "r") == 7
    assert app("BUCKETGET", "app:s", *WEEK) == ["hit", [[str(begin), "r"]], []]
    assert app("BUCKETDEL", "app:s", *WEEK) == 7
    assert app("LEASEABORT", "app:s", app("BUCKETGET", "app:s", *WEEK)[2][0][2]) == 1
    assert not isinstance(app("LARDER", "EXPLAIN", "app:m"), Error)

    for delete in (lambda: app("DEL", "app:d"), lambda: app.transaction(["UNLINK", "app:d"])):
        token = app("MEMOGET", "app:d")[2]
        delete()
        assert app("MEMOSET", "app:d", token, "old") == 0
    # All that it is refused are the random names by which larder asks whether it may use every key.
    refused = [as_dict(entry)["object"] for entry in redis("ACL", "LOG")]
    assert [name for name in refused if not re.search("[0-9a-f]{16}", name) or "app:" in name] == []


def test_the_documented_rights_cover_every_command_that_the_scripts_call():
    scripts = "".join(path.read_text() for path in ROOT.glob("lua/**/*.lua"))
    called = set(re.findall(r"(?:call|in_batches)\('([A-Z]+)'", scripts))
    assert len(called) > 15
    # An older server refuses a rule that names DIGEST, so the page lists it apart.
    assert sorted(name for name in called if f"+{name.lower()}" not in DOCUMENTED) == ["DIGEST"]
    assert "`+digest`" in PAGE


@pytest.mark.parametrize("rights", [DOCUMENTED, [*DOCUMENTED, "+@all"]], ids=["documented", "every command"])
def test_another_prefix_cannot_be_read_written_waited_on_or_voided(admin, user, rights):
    assert admin("MTSET", "other:m", "secret", 1) == "OK"
    assert admin("BUCKETSET", "other:s", *WEEK, "*", "RECORDS", WEEK[0], "secret") == 7
    token = admin("MEMOGET", "other:k", "LEASE", "1m")[2]
    gap = admin("BUCKETGET", "other:cold", *WEEK, "LEASE", "1m")[2][0][2]
    for _ in range(2):
        assert admin("GET", "other:m") == admin("MTGET", "other:m", 0) == admin("MEMOGET", "other:m")[1] == "secret"
        assert admin("BUCKETGET", "other:s", *WEEK)[0] == "hit"
    app = user(*rights)
    for command in [
        ["GET", "other:m"], ["MGET", "app:k", "other:m"], ["MTGET", "other:m", 0], ["MEMOGET", "other:m"],
        ["MEMOGET", "other:k", "WAIT", "1m"], ["MTSET", "other:m", "x", 2], ["MEMOSET", "other:k", token, "x"],
        ["MEMOSET", "other:k", "*", "x"], ["LEASERENEW", "other:k", token], ["LEASEABORT", "other:k", token],
        ["DEL", "other:k"], ["UNLINK", "app:k", "other:k"], ["BUCKETGET", "other:s", *WEEK],
        ["BUCKETGET", "other:cold", *WEEK], ["BUCKETSET", "other:s", *WEEK, "*"], ["BUCKETDEL", "other:s", *WEEK],
        ["LEASEABORT", "other:cold", gap], ["LARDER", "EXPLAIN", "other:m"], ["MTGET", "other:{x}:app:k", 0],
    ]:  # fmt: skip
        assert app(*command) == error("NOPERM"), command
        assert app.pipeline(["MULTI"], command, ["EXEC"]) == ["OK", error("NOPERM"), error("EXECABORT")], command
    assert admin("MEMOSET", "other:k", token, "v") == 1
    assert admin("BUCKETSET", "other:cold", *WEEK, gap) == 7
    assert admin("MTGET", "other:m", 0, "WITHMTIME") == ["modified", "secret", "1"]


USED = ["+get", "+mget", "+set", "+del", "+rpush", "+blpop", "+watch", "+multi", "+exec", "+subscribe", "+publish"]
LACKS = {
    "keys and channels": ["+@all"],
    "CLIENT": ["+@all", "-client"],
    "INFO": ["+@all", "-info"],
    "scripts": ["+@all", "-@scripting"],
    "all that it does not use": USED,
}


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("rights", LACKS.values(), ids=LACKS)
def test_a_user_without_larders_rights_still_gets_ordinary_redis(redis, admin, user, rights, protocol):
    app, listener = (user("~app:*", "&news", *rights, protocol=protocol) for _ in range(2))
    assert app.pipeline(["SET", "app:k", 1], *[["GET", "app:k"]] * 2, ["MGET", "app:k"]) == ["OK", "1", "1", ["1"]]
    assert redis("SET", "app:k", 2) == "OK"
    assert app.pipeline(["GET", "app:k"], ["DEL", "app:k"], ["GET", "app:k"]) == ["2", 1, None]
    assert app("WATCH", "app:k") == "OK"
    assert app.transaction(["SET", "app:k", 3], ["DEL", "app:k"], ["RPUSH", "app:q", "job"]) == ["OK", 1, 1]
    assert app("BLPOP", "app:q", 0) == ["app:q", "job"]
    assert [listener("SUBSCRIBE", "news"), app("PUBLISH", "news", "hi")] == [["subscribe", "news", 1], 1]
    assert listener.read() == ["message", "news", "hi"]

    assert app.pipeline(["MTSET", "app:k", "v", 1], ["MEMOGET", "app:k"], ["GET", "app:k"]) == [
        Refused(),
        Refused(),
        None,
    ]
    assert app.pipeline(["MULTI"], ["SET", "app:k", 4], ["MTGET"], ["EXEC"], ["GET", "app:k"])[3:] == [
        error("EXECABORT"),
        None,
    ]
    token = admin("MEMOGET", "app:loading")[2]
    assert [app("DEL", "app:loading"), admin("MEMOSET", "app:loading", token, "v")] == [0, 0]


@pytest.mark.parametrize("lacking", ["resetchannels", "-client", "-info", "-ping", "-subscribe"])
def test_larders_commands_work_without_the_optional_rights(servers, admin, user, lacking):
    app = user("~app:*", "~larder:{????}?:app:*", "~larder:tags", "&*", "+@all", lacking)
    token = admin("MEMOGET", "app:k", "LEASE", "1m")[2]
    app.send("MEMOGET", "app:k", "WAIT", "1m")
    wait_until(lambda: servers[1].waiters == 1, "it waits")
    assert admin("MEMOSET", "app:k", token, "v", "TAG", "t") == 1
    assert [app.read(), app("MEMOGET", "app:k"), app("MEMOGET", "app:k")] == [["hit", "v", None]] * 3
    admin("INVALIDATE", "t")
    assert app("MEMOSET", "app:k", app("MEMOGET", "app:k")[2], "new", "TAG", "t") == 1
    assert admin("MTGET", "app:k", 0) == "new"


def test_a_user_that_may_not_select_stays_in_the_database_that_it_signed_in_on(redis, admin, user):
    user("~app:*", "+@all", "-select")
    assert admin.pipeline(["SELECT", 2], ["SET", "app:k", "two"], ["AUTH", user.name, "pw"]) == ["OK"] * 3
    assert admin.pipeline(["GET", "app:k"], ["SELECT", 0], ["STRLEN", "app:k"]) == ["two", error("NOPERM"), 3]


def test_a_right_withdrawn_through_the_proxy_ends_near_cache_hits_at_once(servers, admin, user):
    app = user(*DOCUMENTED)
    assert app("MTSET", "app:k", "v", 1) == "OK"
    reads = [["GET", "app:k"], ["MTGET", "app:k", 0]]
    assert app.pipeline(*reads) + app.pipeline(*reads) == ["v"] * 4
    assert_cached(servers, app, reads)
    assert admin("ACL", "SETUSER", user.name, "resetkeys") == "OK"
    assert app.pipeline(*reads) == [error("NOPERM")] * 2


def test_a_user_that_may_not_write_cannot_through_larders_commands(admin, user):
    assert admin("MTSET", "app:k", "v", 1, "TAG", "t") == "OK"
    reader = user("~*", "+@all", "-@write", "+@scripting")
    assert reader("MTGET", "app:k", 0) == "v"
    for command in (["MTSET", "app:k", "x", 2], ["MEMOSET", "app:k", "*", "x"], ["INVALIDATE", "t"], ["DEL", "app:k"]):
        assert reader(*command) == Refused(), command
    assert admin("MTGET", "app:k", 0) == "v"


def test_the_urls_user_can_be_a_restricted_one(start):
    redis = start(Redis(f"user app on >pw {' '.join(DOCUMENTED)}", "user default off"))
    proxy = start(Larder(backend=f"redis://app:pw@{redis.address}", admin=True))
    client = start(proxy.client(3))
    assert client("MEMOSET", "app:k", client("MEMOGET", "app:k")[2], "v", "TAG", "t") == 1
    assert client.pipeline(["MTGET", "app:k", 0], ["MTGET", "other:k", 0]) == ["v", error("NOPERM")]
    wait_until(lambda: proxy.http_get("/readyz")[0] == 200, "it is ready")


@pytest.mark.parametrize("count", [1, 50])
@pytest.mark.parametrize("way", ["pipeline", "transaction"])
def test_a_delete_that_spans_prefixes_voids_the_tokens_that_the_user_may_void(admin, user, way, count):
    app = user("~*", "+@all")
    others = [f"session:{n}" for n in range(count)]
    assert app("DEL", "app:k", *others) == 0
    assert admin("ACL", "SETUSER", user.name, "resetkeys", "-@all", *DOCUMENTED, "~session:*") == "OK"
    for before in ([], [["MTSET", "app:m", "v", 1]]):
        token = app("MEMOGET", "app:k")[2]
        replies = getattr(app, way)(*before, ["DEL", *others, "app:k"], ["MEMOSET", "app:k", token, "old"])
        assert replies[-2:] == [0, 0]
