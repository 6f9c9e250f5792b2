"""What Redis's own commands do to tokens and mtimes when they end a key, or change its life or name."""

import time

import pytest

from contract.steps import DAY, LONG, MISSING, TOKEN, hit, lifetimes, outlast, store_stale, take_lease
from support.resp import Error

ENDINGS = {
    "EXPIRE": ["EXPIRE", "k", 0],
    "PEXPIREAT": ["PEXPIREAT", "k", 1],
    "script": ["EVAL", "return redis.call('DEL', KEYS[1])", 1, "k"],
    "RENAME": ["RENAME", "k", "{k}elsewhere"],
}


@pytest.fixture(params=["alone", "pipeline", "transaction"])
def run(request, a):
    """Gives the replies to some commands, each way in which larder can be sent them."""
    if request.param == "alone":
        return lambda *commands: [a(*command) for command in commands]
    return getattr(a, request.param)


def read(client, since):
    return client("MTGET", "k", since, "WITHMTIME")


def note_lives(site):
    return [site.direct("TTL", key) for key in site.stored_keys("larder:{????}n:*")]


@pytest.mark.parametrize("ending", ENDINGS.values(), ids=ENDINGS)
def test_a_value_that_was_there_at_the_grant_counts_as_deleted_however_it_went(site, a, b, ending):
    for sender in (b, site.direct):
        store_stale(a, "k", "old")
        status, _, token = a("MEMOGET", "k", "LEASE", LONG)
        assert [status, token] == ["stale", TOKEN]
        assert sender(*ending) in (1, "OK")
        assert [a("MEMOSET", "k", token, "read before the delete"), a("EXISTS", "k")] == [0, 0]


@pytest.mark.parametrize("count", [1, 3, 2500])
def test_a_delete_of_any_number_of_keys_voids_every_token(a, run, count):
    keys = [f"{{s}}{n}" for n in range(count)]
    stores = [["MEMOSET", key, take_lease(a, key), "old"] for key in {keys[0], keys[count // 2], keys[-1]}]
    assert run(["SET", keys[0], "v"], ["DEL", *keys], *stores) == ["OK", 1] + [0] * len(stores)


def test_a_conditional_delete_counts_only_where_the_server_has_it(site, a, run):
    is_known = site.direct("DELIFEQ", "k", "v") == 0
    token = take_lease(a, "k")
    if is_known:
        assert run(["DELIFEQ", "k", "v"], ["MEMOSET", "k", token, "old"]) == [0, 0]
    else:
        assert isinstance(a("DELIFEQ", "k", "v"), Error)
        assert run(["MEMOSET", "k", token, "v"]) == [1]


def test_memoset_does_not_let_an_mtime_be_used_again(a, b):
    kinds = [[], ["TAG", "t"]]
    for first, second, third in [(x, y, z) for x in kinds for y in kinds for z in kinds]:
        a.pipeline(["DEL", "k"], ["MTSET", "k", "one", 100, *first], ["MEMOSET", "k", "*", "two", *second])
        assert b("MTSET", "k", "three", 100, *third) == "OK"
        assert read(b, 100) == ["modified", "three", "100.000001"]


@pytest.mark.parametrize("options", [[], ["TAG", "t"]], ids=["plain", "tagged"])
def test_a_longer_life_keeps_the_value_and_its_mtime(a, b, options):
    changes = {"{k}expire": ["EXPIRE", 3600], "{k}persist": ["PERSIST"]}
    stores = [["MTSET", key, "v", 100, "PX", 600, *options] for key in changes]
    a.transaction(*stores, *[[verb, key, *rest] for key, (verb, *rest) in changes.items()])
    outlast(600)
    for key in changes:
        assert [b("MTGET", key, 100, "WITHMTIME"), b("MEMOGET", key)] == [["unchanged", None, "100"], hit("v")]


def test_expire_moves_only_the_end_of_the_stale_time(a):
    store_stale(a, "k", "old")
    assert [a("EXPIRE", "k", 3600), a("MEMOGET", "k")] == [1, ["stale", "old", TOKEN]]


def test_an_mtime_lives_as_long_as_its_key(site, run):
    now = int(time.time())
    for change, seconds in [
        (["EXPIRE", "k", 1000], 1000),
        (["PEXPIRE", "k", 2_000_000], 2000),
        (["EXPIREAT", "k", now + 3000], 3000),
        (["PEXPIREAT", "k", (now + 4000) * 1000], 4000),
        (["GETEX", "k", "EX", 5000], 5000),
        (["GETEX", "k", "PERSIST"], 30 * DAY),
        (["PERSIST", "k"], 30 * DAY),
    ]:
        replies = run(["MTSET", "k", "v", 100, "EX", 500], change, ["MEMOSET", "{k}2", "*", "w"], ["GET", "k"])
        assert replies == ["OK", "v" if change[0] == "GETEX" else 1, 1, "v"]
        assert note_lives(site) == [pytest.approx(seconds, abs=60)], change


def test_an_mtime_ends_with_its_key(site, a, run):
    for ending in (["EXPIRE", "k", 0], ["PEXPIRE", "k", 1], ["RENAME", "k", "{k}2"], ["GETDEL", "k"]):
        run(["MTSET", "k", "v", 100], ending)
        outlast(2)
        assert [note_lives(site), read(a, 100)] == [[], MISSING], ending


def test_a_refused_change_of_expiry_leaves_the_mtime(site, a):
    a("MTSET", "k", "v", 100, "EX", 1000)
    assert all(isinstance(a("EXPIRE", "k", *rest), Error) for rest in ([], ["soon"], [0, "NEVER"]))
    assert [lifetimes(site), read(a, 100)] == [[pytest.approx(1000, abs=60)], ["unchanged", None, "100"]]


@pytest.mark.parametrize("verb", ["RENAME", "COPY"])
def test_an_entry_that_comes_back_to_its_name_has_no_mtime(run, verb):
    *_, reply = run(
        ["MTSET", "k", "old", 100, "TAG", "t"],
        [verb, "k", "{k}saved"],
        ["MTSET", "k", "new", 200, "TAG", "t"],
        ["RENAME", "{k}saved", "k"],
        ["MTGET", "k", 200, "WITHMTIME"],
    )
    assert reply == ["modified", "old", None]
