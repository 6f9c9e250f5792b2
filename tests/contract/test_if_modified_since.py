"""MTSET and MTGET."""

import random
import time
from decimal import Decimal, localcontext

import pytest

from contract.steps import MISSING, outlast, store_stale
from support.waiting import wait_until

TICK = Decimal("0.000001")


@pytest.fixture(params=[[], ["TAG", "t"]], ids=["plain", "tagged"])
def store(request, a):
    """MTSET of `k`, giving the mtime that it then has. The two kinds of entry keep their mtimes in different places."""
    return lambda value, mtime, *options: a("MTSET", "k", value, mtime, *options, *request.param, "WITHMTIME")


def read(client, since, key="k"):
    return client("MTGET", key, since, "WITHMTIME")


def test_the_value_is_sent_only_if_it_is_newer(store, b):
    assert [b("MTGET", "k", 5), read(b, 5), read(b, 0)] == [None, MISSING, MISSING]
    assert store("v", 100) == "100"
    assert [b("MTGET", "k", since) for since in (99, 100, 101)] == ["v", None, None]
    assert [read(b, since) for since in (99, 100, 101)] == [["modified", "v", "100"], *[["unchanged", None, "100"]] * 2]


def test_an_empty_value_is_a_value(store, b):
    store("", 100)
    assert [b("MTGET", "k", 99), read(b, 99), read(b, 100)] == ["", ["modified", "", "100"], ["unchanged", None, "100"]]


def test_since_zero_always_gets_the_value(store, b):
    for mtime in (-5, 0):
        store(f"at {mtime}", mtime)
        assert [b("MTGET", "k", zero) for zero in ("0", "0.0", "0e5")] == [f"at {mtime}"] * 3
    assert [b("MTGET", "k", "-0.1"), b("MTGET", "k", "0.1")] == ["at 0", None]


def test_replies_spell_an_mtime_without_exponent_or_trailing_zeros(a, store):
    largest = "9" * 20 + "." + "9" * 18
    spellings = {"1.7E9": "1700000000", "25e-3": "0.025", "1.2500": "1.25", "100.0": "100", "-1": "-1", "-0.0": "0"}
    for given, spelled in {**spellings, largest: largest, f"-{largest}": f"-{largest}"}.items():
        a("DEL", "k")
        assert [store("v", given), read(a, 0)] == [spelled, ["modified", "v", spelled]]


def test_comparison_is_exact(a, b, store):
    for earlier, later in [
        ("1700000000123456788", "1700000000123456789"),
        ("99999999999999999999.999999999999999998", "99999999999999999999.999999999999999999"),
        ("0.000000000000000001", "0.000000000000000002"),
        ("9.9", "10"),
        ("1699999999.999999999", "1.7E9"),
        ("-10", "-9.5"),
        ("-1", "1"),
    ]:
        a("DEL", "k")
        store("v", later)
        assert [b("MTGET", "k", earlier), b("MTGET", "k", later), store("late", earlier)] == ["v", None, None], later


def test_a_slow_writer_changes_nothing(a, b, store):
    store("new", 100)
    assert [store("old", 99, "EX", 5), store("new", 99), b("MTSET", "k", "old", 99)] == [None] * 3
    assert [read(b, 0), a("TTL", "k")] == [["modified", "new", "100"], -1]


def test_writes_in_one_tick_get_rising_mtimes(store, b):
    assert [store(value, 100) for value in ("one", "two", "one")] == ["100", "100.000001", "100.000002"]
    assert read(b, 100) == ["modified", "one", "100.000002"]
    assert store("four", 101) == "101"


def test_a_nudged_mtime_does_not_refuse_a_write_that_was_given_a_later_one(store):
    assert [store(value, 100) for value in "abc"] == ["100", "100.000001", "100.000002"]
    assert store("d", "100.0000015") == "100.000003"


def test_a_nudge_carries_and_crosses_zero(a, store):
    for mtime, nudged in {"9.999999": "10", "-0.000001": "0", "-1": "-0.999999", "1e18": f"{10**18}.000001"}.items():
        a("DEL", "k")
        store("one", mtime)
        assert store("two", mtime) == nudged


def test_the_same_value_with_the_same_mtime_keeps_it(store):
    assert [store(value, 100) for value in ("one", "one", "two", "two")] == ["100", "100", "100.000001", "100.000001"]


def test_the_rules_hold_between_plain_and_tagged_values(a):
    for n, options in enumerate([[], ["TAG", "t"], [], ["TAG", "t"]]):
        assert Decimal(a("MTSET", "k", n, 100, *options, "WITHMTIME")) == 100 + n * TICK
        assert [a("MTSET", "k", "late", 99), a("MTSET", "k", "late", 99, "TAG", "t")] == [None, None]


def test_a_star_is_the_servers_clock(store):
    before = int(time.time())
    assert before <= Decimal(store("v", "*")) <= time.time() + 1


def test_a_star_is_just_after_an_mtime_in_the_future(store):
    store("one", 9_000_000_000)
    assert [store("two", "*"), store("three", "*")] == ["9000000000.000001", "9000000000.000002"]


def test_a_deleted_or_expired_value_leaves_no_mtime_to_compare_with(site, b, store):
    for delete in (b, site.direct):
        store("new", 100)
        assert delete("DEL", "k") == 1
        assert [read(b, 100), store("old", 50)] == [MISSING, "50"]
    store("new", 100, "PX", 1)
    outlast(1)
    assert [read(b, 100), store("old", 50)] == [MISSING, "50"]


def test_a_value_that_is_being_read_still_expires(store, b):
    store("v", 100, "PX", 100)
    wait_until(lambda: read(b, 100) == MISSING, "the value has expired", timeout=5)


def test_an_invalidated_value_refuses_no_write_but_its_holders_see_the_change(a, b):
    a("MTSET", "k", "old", 100, "TAG", "t")
    a("INVALIDATE", "t")
    assert read(b, 100) == MISSING
    assert a("MTSET", "k", "new", 50, "TAG", "t") == "OK"
    assert b("MTGET", "k", 100) == "new"


def test_a_stale_value_is_missing(a, b):
    store_stale(a, "k", "old")
    assert [read(b, 0), b("EXISTS", "k")] == [MISSING, 1]


@pytest.mark.parametrize(
    ("write", "value"),
    [(["SET", "k", 21], "21"), (["APPEND", "k", 0], "120"), (["INCR", "k"], "13"), (["MSET", "k", ""], "")],
    ids=["SET", "APPEND", "INCR", "MSET"],
)
def test_any_other_write_makes_the_mtime_unknown(site, a, b, write, value):
    for writer in (a, site.direct):
        a("DEL", "k")
        a("MTSET", "k", 12, 100)
        assert read(b, 100) == ["unchanged", None, "100"]
        writer(*write)
        assert [read(b, 100), b("MTGET", "k", 10**19)] == [["modified", value, None], value]


def test_memoset_makes_the_mtime_unknown(store, a, b):
    for options in ([], ["TAG", "t"]):
        a("DEL", "k")
        store("one", 100)
        a("MEMOSET", "k", "*", "two", *options)
        assert read(b, 100) == ["modified", "two", None]


def test_one_changed_byte_of_a_large_value_is_noticed(site, a, b):
    half = "x" * 500_000
    a("MTSET", "k", f"{half}a{half}", 100)
    assert b("MTGET", "k", 100) is None
    site.direct("SET", "k", f"{half}b{half}")
    assert b("MTGET", "k", 100) == f"{half}b{half}"


def test_rename_makes_the_mtime_unknown(a, b, store):
    store("moved", 50)
    a("MTSET", "{k}target", "replaced", 100)
    assert a("RENAME", "k", "{k}target") == "OK"
    assert [read(b, 100, "{k}target"), read(b, 50)] == [["modified", "moved", None], MISSING]


def test_a_write_over_an_unknown_mtime_is_never_refused_and_comes_after_the_last_known_one(site, a, b):
    a("MTSET", "k", "one", 100)
    site.direct("SET", "k", "two")
    assert Decimal(a("MTSET", "k", "three", 50, "WITHMTIME")) > 100
    assert b("MTGET", "k", 100) == "three"


def test_a_change_of_expiry_keeps_the_mtime(a, b, store):
    store("v", 100)
    assert [a("EXPIRE", "k", 100), read(b, 100)] == [1, ["unchanged", None, "100"]]


class Model:
    """One key's value and mtimes, by the rules of the contract."""

    def __init__(self):
        self.value = self.given = self.mtime = None

    def store(self, value, given):
        if self.value is None:
            self.mtime = given
        elif given < self.given:
            return None
        elif value == self.value:
            self.mtime = max(given, self.mtime)
        else:
            self.mtime = given if given > self.mtime else self.mtime + TICK
        self.value, self.given = value, given
        return spell(self.mtime)

    def read(self, since):
        if self.value is None:
            return MISSING
        modified = since == 0 or self.mtime > since
        return ["modified", self.value, spell(self.mtime)] if modified else ["unchanged", None, spell(self.mtime)]


def spell(number):
    return f"{number.normalize():f}" if number else "0"


@pytest.mark.parametrize("base", ["0", "-1700000000.5", "1700000000123456789"])
def test_generated_writes_and_reads_match_a_model(a, b, base):
    chance, model = random.Random(base), Model()
    with localcontext(prec=60):
        mtimes = [Decimal(base) + steps * step for steps in range(-2, 3) for step in (1, TICK, Decimal("1e-18"))]
        for step in range(200):
            client, mtime, roll = chance.choice([a, b]), chance.choice(mtimes), chance.random()
            text = format(mtime, chance.choice("fE"))
            if roll < 0.15:
                assert client("DEL", "k") == (model.value is not None), step
                model = Model()
            elif roll < 0.6:
                value, options = chance.choice("xyz"), chance.choice([[], ["TAG", "t"]])
                assert client("MTSET", "k", value, text, *options, "WITHMTIME") == model.store(value, mtime), step
            else:
                assert read(client, text) == model.read(mtime), step
