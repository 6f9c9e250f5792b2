"""What is compared with what. Each comparison is one shape of work, sent along several paths."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from load import Commands, Shape

KEY = "k:{key}"
MTIME = 1_700_000_000
WEEK = 7 * 86_400
PAGE = 100

_SET = f"SET {KEY} {{value}}"
_TAGS = "EX 300 TAG t:{key} TAG g:{group}"
_TAGGED_STORE = f"MEMOSET {KEY} * {{value}} {_TAGS}"
_PAGE_OF_KEYS = " ".join(["k:{another}"] * PAGE)
_RECORDS = " ".join(f"{number * WEEK // 20}.0 {'p' * 64}" for number in range(52 * 20))

GET_SET = Commands(f"GET {KEY}", _SET, write=_SET)
MTGET_MTSET = Commands(f"MTGET {KEY} 0", f"MTSET {KEY} {{value}} {MTIME}", write=f"MTSET {KEY} {{value}} *")
UNCHANGED = replace(MTGET_MTSET, read=f"MTGET {KEY} {MTIME} WITHMTIME")
TAGGED = Commands(f"MEMOGET {KEY}", _TAGGED_STORE, write=_TAGGED_STORE)
ASIDE = Commands(f"GET {KEY}", _SET, write=f"DEL {KEY}", fill=f"{_SET} EX 300")
TAGGED_ASIDE = replace(TAGGED, write="INVALIDATE t:{key}", fill=f"MEMOSET {KEY} {{token}} {{value}} {_TAGS}")
# Two pipelines could each wait for a lease that the other holds. A busy key counts as a miss, and is not filled.
TAGGED_ASIDE_NO_WAIT = replace(TAGGED_ASIDE, read=f"MEMOGET {KEY} WAIT 0")
MGET = replace(GET_SET, read=f"MGET {_PAGE_OF_KEYS}")
MEMOMGET = replace(TAGGED, read=f"MEMOMGET {PAGE} {_PAGE_OF_KEYS}")
WEEKS_BY_MGET = replace(GET_SET, read="MGET " + " ".join(["k:{another}"] * 52))
WEEKS_BY_BUCKETGET = Commands(f"BUCKETGET s 0 {52 * WEEK} 1w", f"BUCKETSET s 0 {52 * WEEK} 1w * RECORDS {_RECORDS}")


class Through(Enum):
    NOTHING = auto()
    LARDER = auto()
    LARDERS_SOCKET = auto()
    TWEMPROXY = auto()


@dataclass(frozen=True)
class Route:
    name: str
    commands: Commands
    through: Through = Through.LARDER
    flags: tuple[str, ...] = ()
    # A command that reads a page of keys counts as that many operations, and is not pipelined.
    keys_per_read: int = 1
    # How the README describes it, if it shows it.
    headline: str = ""


@dataclass(frozen=True)
class Comparison:
    """Every route is compared with the first."""

    title: str
    shape: Shape
    routes: list[Route]
    delay_us: int = 0


REDIS = Route("Redis alone", GET_SET, Through.NOTHING)
REDIS_ASIDE = replace(REDIS, commands=ASIDE)
FORWARDED = Route("Forwarded", GET_SET)
WITH_TAGS = Route("Leases and tags", TAGGED_ASIDE)
TIMED = Route("`MTGET` and `MTSET`", MTGET_MTSET)
MTGET = Route("`MTGET`", MTGET_MTSET)

CACHE_ASIDE = Shape(writes=2, skew=0.99)
# The value size, write share and skew that Twitter published for its cache cluster 52 (twitter/cache-trace, CC BY 4.0).
MIX = Shape(pipeline=16, writes=6, skew=1.21, size=273)

ALL = [
    Comparison(
        "Cache-aside",
        CACHE_ASIDE,
        [
            REDIS_ASIDE,
            replace(WITH_TAGS, headline="Cache-aside with leases and tags, 2% writes, no pipelining"),
            Route("The same, by Unix socket", TAGGED_ASIDE, Through.LARDERS_SOCKET),
            replace(FORWARDED, commands=ASIDE),
        ],
    ),
    Comparison(
        "Cache-aside, pipelined",
        replace(CACHE_ASIDE, pipeline=16),
        [REDIS_ASIDE, replace(WITH_TAGS, commands=TAGGED_ASIDE_NO_WAIT)],
    ),
    Comparison(
        "Cache-aside, Redis 1 ms away",
        replace(CACHE_ASIDE, clients=4),
        [
            REDIS_ASIDE,
            WITH_TAGS,
            Route(
                "The same, `coherent`",
                TAGGED_ASIDE,
                flags=("--near-cache", "coherent", "--cache-prefix", "k:"),
                headline="The same with Redis 1 ms away, and `--near-cache coherent`",
            ),
        ],
        delay_us=1000,
    ),
    Comparison(
        "6% writes, pipelined",
        MIX,
        [
            REDIS,
            replace(TIMED, headline="`MTGET` with 6% `MTSET`, pipelined"),
            FORWARDED,
            Route("twemproxy, not larder", GET_SET, Through.TWEMPROXY),
        ],
    ),
    Comparison("Half writes, pipelined", Shape(pipeline=16, writes=50, skew=0.99), [REDIS, TIMED]),
    Comparison(
        "Only writes, pipelined",
        Shape(pipeline=16, writes=100),
        [REDIS, Route("`MTSET`", MTGET_MTSET, headline="`MTSET` alone, pipelined")],
    ),
    Comparison(
        "Hot reads", Shape(), [REDIS, MTGET, Route("The same, by Unix socket", MTGET_MTSET, Through.LARDERS_SOCKET)]
    ),
    Comparison(
        "Hot reads, pipelined",
        Shape(pipeline=16),
        [
            REDIS,
            replace(MTGET, headline="`MTGET` of popular keys, pipelined"),
            Route("Tagged `MEMOGET`", TAGGED),
            Route("The same, no near cache", TAGGED, flags=("--near-cache", "off")),
        ],
    ),
    Comparison(
        "64 KiB values, pipelined",
        Shape(pipeline=16, size=64 * 1024, keys=500),
        [REDIS, Route("`MTGET`, unchanged", UNCHANGED, headline="`MTGET` of unchanged 64 KiB values")],
    ),
    Comparison(
        f"Pages of {PAGE} keys",
        Shape(pipeline=PAGE),
        [replace(REDIS, commands=MGET, keys_per_read=PAGE), Route("Tagged `MEMOMGET`", MEMOMGET, keys_per_read=PAGE)],
    ),
    Comparison(
        "52 buckets of 20 records",
        Shape(size=20 * 80, keys=52),
        [replace(REDIS, commands=WEEKS_BY_MGET), Route("`BUCKETGET`", WEEKS_BY_BUCKETGET)],
    ),
]
