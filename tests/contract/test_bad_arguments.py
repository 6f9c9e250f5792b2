"""A bad argument gets an error that names it, writes nothing, and leaves the connection open."""

import shlex

import pytest

from contract.steps import MISSING, cached, hit, tag_options, take_gap, take_lease
from support.resp import Error, error

# For each command: its arguments, and the words that the error must hold.
MISTAKES = {
    "MTSET": {
        "k v yesterday": "mtime",
        "k v ''": "mtime",
        "k v nan": "mtime",
        "k v inf": "mtime",
        "k v 0x10": "mtime",
        "k v 1.2.3": "mtime",
        "k v 1e": "mtime",
        "k v 100000000000000000000": "mtime",
        "k v 0.0000000000000000001": "mtime",
        "k v 1e999999999": "mtime",
        "k v 1 EX 0": "expire",
        "k v 1 PX -1": "expire",
        "k v 1 EX 9223372036854775807": "expire",
        "k v 1 EX 10s": "EX",
        "k v 1 EX": "EX",
        "k v 1 EX 10 PX 10": "EX PX",
        "k v 1 TAG": "TAG",
        "k v 1 EX 10 STALE 1m": "STALE",
        "k v 1 SOON": "SOON",
    },
    "MTGET": {"k never": "since", "k ''": "since", "k *": "since", "k 1 WITHVALUE": "WITHVALUE"},
    "MEMOGET": {
        "k WAIT 5000": "WAIT 5000ms",
        "k WAIT -1s": "WAIT",
        "k WAIT ''": "WAIT",
        "k WAIT 1parsec": "WAIT",
        "k WAIT 99999999999999999999w": "WAIT",
        "k WAIT": "WAIT",
        "k LEASE 5": "LEASE 5s",
        "k LEASE 0": "LEASE",
        "k LEASE": "LEASE",
        "k TAG t": "TAG",
    },
    "MEMOSET": {
        "k 'not a token' v": "token",
        "k '' v": "token",
        "k * v STALE 1m": "STALE",
        "k * v EX 10 STALE 60": "STALE 60s",
        "k * v EX 10 STALE": "STALE",
        "k * v EX 0": "expire",
        "k * v PX 1.5": "PX",
        "k * v EX 10 PX 10": "EX PX",
        "k * v TAG": "TAG",
        "k * v NX": "NX",
    },
    "BUCKETGET": {
        "s someday 10 10s": "someday",
        "s 0 2020-02-30 1d": "2020-02-30",
        "s 2020-01-01T00:00:00 2020-01-02 1d": "offset",
        "s 2020-01-01 '2020-01-02 12:00:00' 1d": "offset",
        "s 1577836800000 1577836801000 1d": "milliseconds",
        "s 0 253402300800 1w": "milliseconds",
        "s now-30 now 1d": "now-30",
        "s 20 10 10s": "from",
        "s 0 10 10": "width 10s",
        "s 0 10 0": "width",
        "s 0 10 1.5s": "width",
        "s 0 10 500ms": "width",
        "s 0 10001 1s": "bucket",
        "s 0.5 10000.5 1s": "bucket",
        "s 0 10 10s WAIT 3": "WAIT",
        "s 0 10 10s LEASE": "LEASE",
        "s 0 10 10s LIMIT 1": "LIMIT",
    },
    "BUCKETSET": {
        "s 5 20 10s *": "align",
        "s 0 15 10s *": "align",
        "s 0.5 10 10s *": "align",
        "s 20 10 10s *": "start",
        "s 0 10001 1s *": "bucket",
        "s 0 10 0 *": "width",
        "s 0 10 10s 'not a token'": "token",
        "s 0 10 10s * OPEN 5": "OPEN",
        "s 0 10 10s * OPEN NEVER": "OPEN",
        "s 0 10 10s * CLOSED forever": "CLOSED",
        "s 0 10 10s * SETTLE 60": "SETTLE",
        "s 0 10 10s * TAG": "TAG",
        "s 0 10 10s * EX 10": "EX",
        "s 0 10 10s * RECORDS 1 x 2": "record",
        "s 0 10 10s * RECORDS 1 x noon y": "noon",
        "s 0 10 10s * RECORDS 1 x 10.000000001 y": "10.000000001",
        "s 0 10 10s * RECORDS 1 x -0.25 y": "-0.25",
        "s 0 10 10s * RECORDS 1 x TAG t": "TAG",
    },
    "BUCKETDEL": {"s 20 10 10s": "from", "s 0 10 10": "width", "s 0 later 10s": "later", "s 0 10001 1s": "bucket"},
}

# The fewest arguments that each command takes, and the most where that is fixed.
ARITIES = {
    "MTSET": (3, None),
    "MTGET": (2, None),
    "MEMOGET": (1, None),
    "MEMOSET": (3, None),
    "LEASERENEW": (2, None),
    "LEASEABORT": (2, None),
    "INVALIDATE": (1, None),
    "TAGSTAMP": (1, 1),
    "BUCKETGET": (4, None),
    "BUCKETSET": (5, None),
    "BUCKETDEL": (4, None),
    "OUTDATE": (1, None),
}


@pytest.mark.parametrize("command", MISTAKES)
def test_a_bad_argument_is_named_and_nothing_is_written(site, a, command):
    before = site.stored_keys()
    replies = {arguments: a(command, *shlex.split(arguments)) for arguments in MISTAKES[command]}
    assert replies == {arguments: error("ERR", *words.split()) for arguments, words in MISTAKES[command].items()}
    assert site.stored_keys() == before


def test_a_bad_argument_does_not_end_the_lease(a):
    token, gap_token = take_lease(a, "k"), take_gap(a, "s", 0, 10)
    assert a("LEASERENEW", "k", token, 30) == error("ERR", "30s")
    assert a("LEASERENEW", "k", token, "1m", "surplus") == error("ERR")
    assert a("LEASEABORT", "k", token, "ERROR") == error("ERR", "ERROR")
    assert a("LEASEABORT", "k", token, "ERROR", "down", "BACKOFF", 5) == error("ERR", "BACKOFF")
    assert a("LEASEABORT", "k", token, "QUIETLY") == error("ERR", "QUIETLY")
    assert a("MEMOSET", "k", token, "v", "EX", 0) == error("ERR", "expire")
    assert a("BUCKETSET", "s", 0, 10, "10s", gap_token, "RECORDS", 99, "x") == error("ERR", "99")
    assert [a("LEASERENEW", "k", token), a("LEASERENEW", "s", gap_token)] == [1, 1]
    assert [a("MEMOSET", "k", token, "v"), a("BUCKETSET", "s", 0, 10, "10s", gap_token)] == [1, 1]


def test_a_malformed_token_renews_and_aborts_nothing(a):
    token = take_lease(a, "k")
    for malformed in ("", "*", "not a token", b"\xff", token[:3]):
        assert [a("LEASERENEW", "k", malformed), a("LEASEABORT", "k", malformed)] == [0, 0], malformed
    assert a("LEASERENEW", "k", token) == 1


def test_an_argument_quoted_in_an_error_cannot_forge_a_reply(a):
    assert a.pipeline(["MEMOGET", "k", "X\r\n+OK\r\n"], ["MTGET", "k", "\r\n:1"], ["PING"]) == [
        error("ERR"),
        error("ERR"),
        "PONG",
    ]


def test_wrong_arity_reads_as_in_redis_and_aborts_a_transaction(a):
    for command, (fewest, most) in ARITIES.items():
        refusal = Error(f"ERR wrong number of arguments for '{command.lower()}' command")
        for count in (fewest - 1, most + 1) if most else (fewest - 1,):
            wrong = [command, *["k"] * count]
            assert a(*wrong) == refusal
            replies = a.pipeline(["MULTI"], ["SET", "k", "v"], wrong, ["EXEC"], ["EXISTS", "k"])
            assert replies == ["OK", "QUEUED", refusal, error("EXECABORT"), 0]


def test_a_bad_argument_in_a_transaction_fails_alone(a):
    replies = a.transaction(["SET", "k", "v"], ["MTSET", "k", "w", "never"], ["GET", "k"])
    assert replies == ["OK", error("ERR", "mtime"), "v"]


def test_an_entry_takes_a_thousand_tags_and_not_one_more(a, b):
    tags = tag_options(*(f"tag{n}" for n in range(1000)))
    stores = [["MTSET", "mt", "v", 5], ["MEMOSET", "memo", "*", "v"], ["BUCKETSET", "s", 0, 10, "10s", "*"]]
    reads = [["MTGET", "mt", 0], ["MEMOGET", "memo"], ["BUCKETGET", "s", 0, 10, "10s"]]
    assert [a(*store, *tags, "TAG", "one more") for store in stores] == [error("ERR", "tags")] * 3
    assert [a("EXISTS", "mt"), a("EXISTS", "memo")] == [0, 0]
    assert [a(*store, *tags) for store in stores] == ["OK", 1, 1]
    assert b.pipeline(*reads) == ["v", hit("v"), cached()]
    a("INVALIDATE", "tag999")
    assert b("MTGET", "mt", 0, "WITHMTIME") == MISSING
    take_lease(b, "memo")
    take_gap(b, "s", 0, 10)
