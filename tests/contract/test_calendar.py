"""Buckets that follow a zone's calendar."""

from datetime import datetime

import pytest

from contract.steps import TOKEN, cached
from support.resp import error

BERLIN = ["ZONE", "Europe/Berlin"]


def seconds(text):
    return int(datetime.fromisoformat(text).timestamp())


@pytest.mark.parametrize(
    ("width", "zone", "start", "end"),
    [
        ("1d", BERLIN, "2024-03-31T00:00+01:00", "2024-04-01T00:00+02:00"),
        ("1w", BERLIN, "2024-03-25T00:00+01:00", "2024-04-01T00:00+02:00"),
        ("1mo", BERLIN, "2024-03-01T00:00+01:00", "2024-04-01T00:00+02:00"),
        ("1mo", [], "2024-03-01T00:00+00:00", "2024-04-01T00:00+00:00"),
    ],
)
def test_a_bucket_runs_from_one_local_midnight_to_another(a, b, width, zone, start, end):
    noon, start, end = seconds("2024-03-31T12:00+00:00"), seconds(start), seconds(end)
    read = ["BUCKETGET", "s", noon, noon + 1, width, *zone]
    reply = a(*read)
    assert reply == ["miss", [], [[start, end, TOKEN]]]
    assert a("BUCKETSET", "s", start, end, width, reply[2][0][2], *zone, "RECORDS", noon, "v") == 1
    assert b(*read) == cached((noon, "v"))
    assert b("BUCKETDEL", *read[1:]) == 1
    assert a(*read)[0] == "miss"


def test_a_date_is_local_and_each_zone_is_cached_apart(a):
    assert a("BUCKETSET", "s", "2024-01-01", "2024-01-03", "1d", "*", *BERLIN, "RECORDS", "2024-01-02", "v") == 2
    assert a("BUCKETGET", "s", "2024-01-02", "2024-01-03", "1d", *BERLIN) == cached(
        (seconds("2024-01-02T00:00+01:00"), "v")
    )
    assert a("BUCKETGET", "s", "2024-01-02", "2024-01-03", "1d", "ZONE", "Europe/Paris")[0] == "miss"


def test_a_zone_must_exist_and_takes_only_calendar_widths(a):
    assert a("BUCKETGET", "s", 0, 1, "1d", "ZONE", "Mars/Olympus") == error("ERR", "ZONE", "Mars/Olympus")
    assert a("BUCKETGET", "s", 0, 1, "1h", *BERLIN) == error("ERR", "1d, 1w or 1mo")
    assert a("BUCKETGET", "s", 0, 1, "3mo") == error("ERR", "1mo")
