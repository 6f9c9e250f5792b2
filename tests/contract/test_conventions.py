"""What holds for all of larder's commands: spelling, reply shapes, and what is kept in Redis."""

from itertools import permutations

import pytest

from contract.steps import (
    BUSY,
    MISS,
    MISSING,
    TOKEN,
    cached,
    gaps,
    hit,
    lifetimes,
    lose_bookkeeping,
    store_stale,
    take_gap,
    take_lease,
)
from support.resp import error, to_text
from support.waiting import wait_until

ODD_NAMES = [b"", b"{", b"}", b"{}", b"}{", b"a{}b", b"a}b{c", b"{{a}}", b"x{slot}y", b"\xff\x00\r\n", b"a b", b"*"]


def orders(*options):
    return [[word for option in order for word in option] for order in permutations(options)]


@pytest.mark.parametrize("spell", [str.lower, str.title])
def test_command_and_option_names_ignore_case(a, spell):
    def run(template, *values):
        return a(*spell(template).format(*values).split())

    assert run("MTSET {} {} 5 EX 60 TAG {} WITHMTIME", "k", "v", "t") == "5"
    assert run("MTGET {} 4 WITHMTIME", "k") == ["modified", "v", "5"]
    token = run("MEMOGET {} WAIT 0 LEASE {}", "m", "1m")[2]
    assert run("LEASERENEW {} {}", "m", token) == 1
    assert run("LEASEABORT {} {} ERROR {} BACKOFF 0", "m", token, "down") == 1
    assert run("MEMOSET {} * {} PX 60000 STALE {} TAG {}", "m", "v", "1m", "t") == 1
    assert run("BUCKETSET {} 0 10 {} * OPEN 0 CLOSED NEVER SETTLE 0 TAG {} RECORDS 1 {}", "s", "10s", "t", "x") == 1
    assert run("BUCKETGET {} 0 10 {} WAIT 0", "s", "10s") == cached((1, "x"))
    assert run("BUCKETDEL {} 0 10 {}", "s", "10s") == 1
    assert run("INVALIDATE {}", "t") == run("TAGSTAMP {}", "t")


def test_options_come_in_any_order(a):
    for n, options in enumerate(orders(["EX", 60], ["TAG", "t"], ["WITHMTIME"])):
        assert [a("MTSET", f"mt{n}", "v", 5, *options), a("TTL", f"mt{n}")] == ["5", pytest.approx(55, abs=5)]
    for n, options in enumerate(orders(["EX", 60], ["TAG", "t"], ["STALE", "1m"])):
        assert [a("MEMOSET", f"m{n}", "*", "v", *options), a("TTL", f"m{n}")] == [1, pytest.approx(115, abs=5)]
    for n, options in enumerate(orders(["OPEN", "1m"], ["CLOSED", "1h"], ["SETTLE", "1s"], ["TAG", "t"])):
        assert a("BUCKETSET", f"s{n}", 0, 10, "10s", "*", *options, "RECORDS", 1, "x") == 1
    for n, options in enumerate(orders(["WAIT", 0], ["LEASE", "1m"])):
        assert a.pipeline(*[["MEMOGET", f"k{n}", *options]] * 2) == [MISS, BUSY]
        assert [a("BUCKETGET", f"g{n}", 0, 10, "10s", *options)[0] for _ in range(2)] == ["miss", "busy"]
    for n, options in enumerate(orders(["ERROR", "down"], ["BACKOFF", "1m"])):
        assert a("LEASEABORT", f"f{n}", take_lease(a, f"f{n}"), *options) == 1
        assert a("MEMOGET", f"f{n}") == error("LOADFAILED", "down")


def test_a_key_value_or_tag_may_be_spelled_like_an_option(a):
    assert a("MTSET", "EX", "WITHMTIME", 5, "TAG", "WITHMTIME") == "OK"
    assert a("MEMOSET", "WAIT", "*", "TAG", "TAG", "TAG") == 1
    assert a("BUCKETSET", "RECORDS", 0, 10, "10s", "*", "TAG", "RECORDS", "RECORDS", 1, "TAG") == 1
    reads = [["MTGET", "EX", 0], ["MEMOGET", "WAIT"], ["BUCKETGET", "RECORDS", 0, 10, "10s"]]
    assert a.pipeline(*reads) == ["WITHMTIME", hit("TAG"), cached((1, "TAG"))]


def test_keys_values_and_tags_are_any_bytes(a, b):
    value = to_text(bytes(range(256)))
    for name in ODD_NAMES:
        assert a("MTSET", name, value, 5) == "OK"
        assert b("MTGET", name, 4, "WITHMTIME") == ["modified", value, "5"], name
        assert a("DEL", name) == 1
        assert a("MEMOSET", name, take_lease(a, name), value, "TAG", name) == 1
        assert a("BUCKETSET", name, 0, 10, "10s", take_gap(a, name, 0, 10), "TAG", name, "RECORDS", 1, value) == 1
    for name in ODD_NAMES:
        assert [b("MEMOGET", name), b("BUCKETGET", name, 0, 10, "10s")] == [hit(value), cached((1, value))], name
        a("INVALIDATE", name)
        assert [b("MEMOGET", name), gaps(b, name, 0, 10)] == [MISS, [[0, 10]]], name


def test_replies_use_bulk_strings_and_differ_between_protocols_only_in_the_null(site, a):
    null = {2: b"$-1\r\n", 3: b"_\r\n"}[site.protocol]
    assert a.raw("MTGET", "k", 0) == null
    assert a.raw("MTGET", "k", 0, "WITHMTIME") == b"*3\r\n$7\r\nmissing\r\n" + null * 2
    assert a.raw("MTSET", "k", "v", 5) == b"+OK\r\n"
    assert a.raw("MTSET", "k", "v", 4) == null
    assert a.raw("MTSET", "k", "v", "5.5", "WITHMTIME") == b"$3\r\n5.5\r\n"
    assert a.raw("MTGET", "k", 0, "WITHMTIME") == b"*3\r\n$8\r\nmodified\r\n$1\r\nv\r\n$3\r\n5.5\r\n"
    assert a.raw("MTGET", "k", 6, "WITHMTIME") == b"*3\r\n$9\r\nunchanged\r\n" + null + b"$3\r\n5.5\r\n"
    assert a.raw("MEMOGET", "k") == b"*3\r\n$3\r\nhit\r\n$1\r\nv\r\n" + null
    assert a.raw("MEMOGET", "cold", "LEASE", "1m").startswith(b"*3\r\n$4\r\nmiss\r\n" + null + b"$")
    assert a.raw("MEMOGET", "cold", "WAIT", 0) == b"*3\r\n$4\r\nbusy\r\n" + null * 2
    assert a.raw("MEMOSET", "k", "*", "w") == b":1\r\n"
    assert a.raw("INVALIDATE", "t").startswith(b"$17\r\n")
    assert a.raw("TAGSTAMP", "t").startswith(b"$17\r\n")
    assert a.raw("BUCKETSET", "s", 0, 10, "10s", "*", "RECORDS", 1, "x") == b":1\r\n"
    records = b"*1\r\n*2\r\n$1\r\n1\r\n$1\r\nx\r\n"
    assert a.raw("BUCKETGET", "s", 0, 10, "10s") == b"*3\r\n$3\r\nhit\r\n" + records + b"*0\r\n"
    take_gap(a, "s", 10, 20)
    busy = b"*3\r\n$4\r\nbusy\r\n" + records + b"*1\r\n*3\r\n:10\r\n:20\r\n" + null
    assert a.raw("BUCKETGET", "s", 0, 20, "10s", "WAIT", 0) == busy


def test_commands_work_inline(a):
    a.send_bytes(b'MTSET k "two words" 5\r\nmtget k 4\n')
    assert [a.read(), a.read()] == ["OK", "two words"]


def test_durations_carry_their_unit(a):
    durations = {"90000ms": 90, "100.5s": 100.5, "1m30s": 90, "2h": 7200, "30d": 2_592_000, "1w": 604_800, "0": 0}
    for duration, seconds in durations.items():
        assert a("MEMOSET", "k", "*", "v", "EX", 100, "STALE", duration) == 1
        assert 95 + seconds < a("PTTL", "k") / 1000 <= 100.001 + seconds, duration


@pytest.mark.parametrize("options", [[], ["TAG", "t"]], ids=["plain", "tagged"])
def test_ex_and_px_set_the_expiry_and_a_store_without_them_clears_it(a, options):
    for store in (["MTSET", "mt", "v", 1], ["MEMOSET", "memo", "*", "v"]):
        for expiry, seconds in ((["EX", 100], 100), (["PX", 200_000], 200)):
            a(*store, *expiry, *options)
            assert seconds - 5 <= a("TTL", store[1]) <= seconds
        a(*store, *options)
        assert a("TTL", store[1]) == -1


def test_a_value_without_tag_or_stale_is_an_ordinary_string(site, a, b):
    a("MTSET", "mt", "one", 5)
    a("MEMOSET", "memo", take_lease(a, "memo"), "two")
    for reader in (b, site.direct):
        assert [reader("GET", "mt"), reader("GET", "memo"), reader("TYPE", "memo")] == ["one", "two", "string"]


@pytest.mark.parametrize("option", [["TAG", "t"], ["STALE", "1s"]], ids=["tag", "stale"])
def test_a_value_with_tag_or_stale_is_one_key_that_get_refuses(site, a, b, option):
    a("MEMOSET", "k", "*", "v", "EX", 100, *option)
    assert [b("GET", "k"), site.direct("GET", "k")] == [error("WRONGTYPE")] * 2
    assert [b("MTGET", "k", 0), b("MEMOGET", "k"), b("EXISTS", "k")] == ["v", hit("v"), 1]
    assert 95 <= b("TTL", "k") <= 101
    assert [b("DEL", "k"), a("EXISTS", "k"), a("MTGET", "k", 0)] == [1, 0, None]


def test_a_store_replaces_either_kind_of_value(a, b):
    for n, options in enumerate([[], ["TAG", "t"], [], ["EX", 60, "STALE", "1m"], ["TAG", "t"], []]):
        assert [a("MEMOSET", "k", "*", f"memo{n}", *options), b("MTGET", "k", 0)] == [1, f"memo{n}"]
    for n, options in enumerate([["TAG", "t"], [], ["TAG", "t"]]):
        assert [a("MTSET", "k", f"mt{n}", n, *options), b("MEMOGET", "k")] == ["OK", hit(f"mt{n}")]


def test_both_reads_take_a_string_written_by_set(site, a):
    site.direct("SET", "k", "v")
    assert [a("MTGET", "k", 5), a("MEMOGET", "k")] == ["v", hit("v")]


@pytest.mark.parametrize("read", [["MTGET", "k", 0], ["MEMOGET", "k"]], ids=["MTGET", "MEMOGET"])
def test_a_hash_that_larder_did_not_write_is_the_wrong_type(a, read):
    a("HSET", "k", "value", "v", "v", "1")
    assert a.pipeline(read, ["HLEN", "k"]) == [error("WRONGTYPE"), 2]


@pytest.mark.except_on("embedded")
def test_a_list_is_the_wrong_type(a):
    a("RPUSH", "k", "item")
    assert a.pipeline(["MTGET", "k", 0], ["MEMOGET", "k"], ["LLEN", "k"]) == [error("WRONGTYPE")] * 2 + [1]


def test_bookkeeping_is_named_larder(site, a):
    a("MTSET", "mt", "v", 5)
    store_stale(a, "stale", "v", "TAG", "t")
    a("LEASEABORT", "failed", take_lease(a, "failed"), "ERROR", "down")
    a("BUCKETSET", "s", 0, 10, "10s", take_gap(a, "s", 0, 20))
    a("INVALIDATE", "t")
    assert [key for key in site.stored_keys() if not key.startswith("larder:")] == ["mt", "stale"]


def test_bookkeeping_that_never_expires_does_not_grow_with_use(site, a):
    def use(name):
        a("MTSET", f"mt:{name}", "v", 5)
        a("MEMOSET", f"memo:{name}", take_lease(a, f"memo:{name}"), "v", "TAG", name)
        a("LEASEABORT", f"failed:{name}", take_lease(a, f"failed:{name}"), "ERROR", "down")
        take_lease(a, f"abandoned:{name}")
        a("BUCKETSET", name, 0, 10, "10s", take_gap(a, name, 0, 20), "TAG", name)
        a("INVALIDATE", name)
        return lifetimes(site).count(-1)

    assert use("first") == use("second")


def test_an_mtime_goes_with_its_value(site, a):
    a("MTSET", "first", "v", 5)
    a("DEL", "first")
    before = site.stored_keys()
    a.pipeline(["MTSET", "expires", "v", 5, "PX", 20], ["MTSET", "deleted", "v", 5], ["DEL", "deleted"])
    wait_until(lambda: site.stored_keys() == before, "the values and their mtimes are gone")


def test_losing_bookkeeping_costs_only_a_reload_or_an_mtime(site, a, b):
    a("MTSET", "plain", "v", 5)
    a("MEMOSET", "tagged", "*", "v", "TAG", "t")
    a("BUCKETSET", "s", 0, 10, "10s", "*", "RECORDS", 1, "x")
    token = take_lease(a, "loading")
    lose_bookkeeping(site)
    assert b("MTGET", "plain", 5, "WITHMTIME") == ["modified", "v", None]
    assert b("MTGET", "tagged", 0, "WITHMTIME") == MISSING
    assert b("BUCKETGET", "s", 0, 10, "10s") == ["miss", [], [[0, 10, TOKEN]]]
    assert a("MEMOSET", "loading", token, "perhaps deleted since") == 0
    for key in ("tagged", "loading"):
        assert [b("MEMOSET", key, take_lease(b, key), "new", "TAG", "t"), a("MEMOGET", key)] == [1, hit("new")]
