"""`LARDER EXPLAIN` names every cause of a miss, changes nothing, and has only its caller's rights."""

import re

import pytest

from contract.steps import MISS, outlast, store_stale, take_lease
from support.larder import ROOT, Larder
from support.redis_server import Redis
from support.resp import as_dict, error


def explain(client, key):
    """The fields that have a value."""
    reply = client("LARDER", "EXPLAIN", key)
    assert isinstance(reply, list), reply
    return {name: value for name, value in as_dict(reply).items() if value}


def facts(client, key, *names):
    explained = explain(client, key)
    return [explained.get(name) for name in names]


def test_a_key_that_does_not_exist_is_missing(a):
    explained = explain(a, "k")
    assert "never stored" in explained.pop("reason")
    assert explained == {"status": "missing", "holds": "nothing"}


def test_a_fresh_entry_shows_its_size_mtime_life_and_tags(a, b):
    assert a("MTSET", "k{\xff}", "value", "1700000000.25", "EX", 3600, "TAG", "x", "TAG", b"\xff y") == "OK"
    explained = explain(b, "k{\xff}")
    assert all(re.match("59m|1h", explained.pop(name)) for name in ("fresh-for", "expires-in"))
    assert sorted(explained.pop("tags")) == ["x", "\udcff y"]
    assert explained == {
        "status": "fresh",
        "reason": "it is valid and has not expired",
        "holds": "entry",
        "bytes": "5",
        "mtime": "1700000000.25",
    }


def test_an_mtime_is_shown_only_while_mtget_would_trust_it(a):
    a("MTSET", "k", "one", 100)
    assert facts(a, "k", "status", "holds", "mtime") == ["fresh", "string", "100"]
    a.pipeline(["SET", "k", "two"], ["SET", "plain", "two"])
    for key, words in (("k", "changed since MTSET"), ("plain", "no mtime")):
        status, reason, mtime = facts(a, key, "status", "reason", "mtime")
        assert (status, mtime) == ("fresh", None)
        assert words in reason


def test_an_entry_past_its_expiry_is_stale_or_gone(a):
    store_stale(a, "kept", "v")
    a("MEMOSET", "gone", "*", "v", "PX", 1)
    outlast(1)
    status, fresh_for, expires_in = facts(a, "kept", "status", "fresh-for", "expires-in")
    assert (status, fresh_for) == ("stale", None)
    assert re.match("9m|10m", expires_in)
    assert facts(a, "gone", "status") == ["missing"]


def test_the_tag_that_invalidated_an_entry_is_named_with_its_stamp(a, b):
    a("INVALIDATE", "early")
    a("MEMOSET", "k", "*", "v", "EX", 100, "TAG", "early", "TAG", "late", "TAG", "never")
    stamp = b("INVALIDATE", "late")
    wanted = ("status", "invalidated-by", "invalidated-at", "fresh-for")
    assert facts(a, "k", *wanted) == ["invalidated", "late", stamp, None]
    assert as_dict(a.transaction(["LARDER", "EXPLAIN", "k"])[0])["invalidated-by"] == "late"


def test_a_lost_ledger_is_named_as_the_cause(site, a):
    a("MEMOSET", "k", "*", "v", "TAG", "t")
    assert site.direct("DEL", "larder:tags") == 1
    status, reason, tag = facts(a, "k", "status", "reason", "invalidated-by")
    assert (status, tag) == ("invalidated", None)
    assert "ledger of tags was lost" in reason
    # On a Cluster, reading the ledger from its own slot starts it again.
    assert set(site.stored_keys()) - {"larder:tags"} == {"k"}


def test_a_key_of_another_type_is_named_for_what_it_is(a):
    a("HSET", "k", "field", "v")
    assert facts(a, "k", "status", "holds", "bytes") == ["wrongtype", "hash", None]


def test_a_lease_is_followed_from_its_grant_to_its_back_off(a, b):
    token = take_lease(a, "k")
    status, lease, ends_in = facts(b, "k", "status", "lease", "lease-ends-in")
    assert (status, lease) == ("missing", "held")
    assert re.fullmatch(r"1m|[345]\d.*s", ends_in)
    assert token not in str(explain(b, "k"))
    assert a("LEASEABORT", "k", token, "ERROR", "origin is down", "BACKOFF", "1m") == 1
    assert facts(b, "k", "lease", "load-error") == ["backing off", "origin is down"]


def test_a_lease_shows_when_its_token_is_void_and_goes_when_it_is_used(a, b):
    voided, used = take_lease(a, "voided"), take_lease(a, "used")
    b("DEL", "voided")
    assert facts(a, "voided", "lease") == ["held, with a void token"]
    assert [a("MEMOSET", "voided", voided, "v"), a("MEMOSET", "used", used, "v")] == [0, 1]
    assert facts(a, "voided", "lease") == facts(a, "used", "lease") == [None]


def test_explaining_writes_nothing_grants_nothing_and_counts_as_no_read(site, a):
    explain(a, "absent")
    assert site.stored_keys() == []
    store_stale(a, "stale", "v")
    a.pipeline(["MTSET", "plain", "v", 1], ["MTSET", "void", "v", 1, "TAG", "t"], ["INVALIDATE", "t"])

    def state():
        stores = [] if site.kind == "embedded" else site.stores
        writes = [store.info("persistence")["rdb_changes_since_last_save"] for store in stores]
        return site.stored_keys(), writes, [a.info("larder")[name] for name in ("hits", "misses")]

    before = state()
    statuses = [explain(a, key)["status"] for key in ("absent", "stale", "plain", "void")]
    assert statuses == ["missing", "stale", "fresh", "invalidated"]
    assert state() == before
    assert a("MEMOGET", "absent", "WAIT", 0) == MISS


@pytest.mark.except_on("embedded")
def test_a_caller_learns_nothing_of_a_key_that_it_may_not_read(site, a, b):
    a.pipeline(["MTSET", "own:k", "v", 1, "TAG", "t"], ["MTSET", "other:k", "v", 1, "TAG", "t"])
    for store in site.stores:
        rights = ["~own:*", "~larder:{????}?:own:*", "~larder:tags", "+@all"]
        assert store("ACL", "SETUSER", "explainer", "reset", "on", ">secret", *rights) == "OK"
    assert b("AUTH", "explainer", "secret") == "OK"
    assert facts(b, "own:k", "status") == ["fresh"]
    assert b("LARDER", "EXPLAIN", "other:k") == b("LARDER", "EXPLAIN", "other:absent") == error("NOPERM")


def test_a_bad_call_is_an_error_that_points_to_the_help(a):
    assert a("LARDER", "EXPLAIN") == a("LARDER", "EXPLAIN", "k", "l") == error("ERR", "wrong number of arguments")
    assert a("LARDER", "WHY", "k") == error("ERR", "WHY", "LARDER HELP")
    assert "EXPLAIN <key>" in a("larder", "help")


def test_a_trimmed_ledger_is_named_as_the_cause(start):
    larder = start(Larder("--max-ledger-tags", 16))
    larder("MEMOSET", "k", "*", "v", "TAG", "t")
    larder("INVALIDATE", *range(40))
    assert "trimmed" in explain(larder, "k")["reason"]
    assert larder("MEMOGET", "k") == MISS


def test_a_restart_from_a_snapshot_is_named_as_the_cause(start):
    redis = start(Redis())
    larder = start(Larder(backend=redis))
    assert [larder("MEMOSET", "k", "*", "v", "TAG", "t"), redis("SAVE")] == [1, "OK"]
    redis.restart()
    larder.wait_for_backend()
    assert "restarted" in explain(larder, "k")["reason"]


def test_the_rule_is_shown_and_its_origin_is_not_asked(start, origin):
    larder = start(Larder(config=origin.rule + '[[series]]\nmatch = "tx:{wallet}"'))
    assert facts(larder, "page:404", "status", "rule") == ["missing", "page:{name}"]
    assert facts(larder, "tx:1", "status", "rule") == ["series", "tx:{wallet}"]
    assert larder("MEMOGET", "page:404")[0] == "absent"
    assert facts(larder, "page:404", "status", "holds", "tags") == ["absent", "absence", ["pages"]]
    larder("INVALIDATE", "pages")
    assert facts(larder, "page:404", "status", "invalidated-by") == ["invalidated", "pages"]
    assert larder("MEMOGET", "page:503") == error("LOADFAILED")
    assert origin.asked == ["404", "503"]


def test_the_manual_lists_every_field(start):
    manual = (ROOT / "docs/monitoring.md").read_text()
    assert [name for name in start(Larder())("LARDER", "EXPLAIN", "k")[::2] if f"`{name}`" not in manual] == []
