"""MEMOSET's JITTER and MTIME."""

from contract.steps import take_lease
from support.resp import error


def test_jitter_spreads_expiries_and_never_adds(a):
    keys = [f"k{number}" for number in range(100)]
    a.pipeline(*[["MEMOSET", key, "*", "v", "EX", 10_000, "JITTER", "50%"] for key in keys])
    lives = sorted(a.pipeline(*[["TTL", key] for key in keys]))
    assert 4900 <= lives[0] < 6500 and 8500 < lives[-1] <= 10_000


def test_jitter_needs_an_expiry_and_a_percent_sign(a):
    assert a("MEMOSET", "k", "*", "v", "JITTER", "10%") == error("ERR", "JITTER", "EX")
    assert a("MEMOSET", "k", "*", "v", "EX", 60, "JITTER", 10) == error("ERR", "10%")
    assert a("MEMOSET", "k", "*", "v", "EX", 60, "JITTER", "100%") == error("ERR", "JITTER")
    assert a("EXISTS", "k") == 0


def test_a_loaded_value_can_have_an_mtime(a, b):
    for key, tags in [("plain", []), ("tagged", ["TAG", "t"])]:
        assert a("MEMOSET", key, take_lease(a, key), "v", "MTIME", 7, *tags) == 1
        assert b("MTGET", key, 7, "WITHMTIME") == ["unchanged", None, "7"]
        assert a("MEMOSET", key, "*", "other", "MTIME", 7, *tags) == 1
        assert b("MTGET", key, 7, "WITHMTIME") == ["modified", "other", "7.000001"]
        assert a("MEMOSET", key, "*", "untimed", *tags) == 1
        assert b("MTGET", key, 8, "WITHMTIME") == ["modified", "untimed", None]
