"""Instructions that Redis and larder run for one operation, counted by callgrind. A busy machine hardly moves them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from servers import CountedServer, Server, Servers
from wire import Command, Connection

KEYS = range(1024)
HOT_KEYS = [number % 16 for number in KEYS]
VALUE = b"v" * 256
HIT = [b"hit", VALUE, None]
PIPELINE = 16
MOST_WARM_UPS = 10

GET = "`GET`"
SET = "`SET`"


@dataclass(frozen=True)
class Cost:
    operation: str
    instructions: float
    is_write: bool


def tagged_store(number: int, token: bytes = b"*") -> Command:
    return ["MEMOSET", f"tagged:{number}", token, VALUE, "EX", 3600, "TAG", f"row:{number}", "TAG", "table"]


def timed_store(number: int, mtime: int) -> Command:
    return ["MTSET", f"timed:{number}", VALUE, mtime, "EX", 3600]


def plain_store(number: int) -> Command:
    return ["SET", f"plain:{number}", VALUE, "EX", 3600]


class Meter:
    """Sends commands, `depth` at a time, and notes what one server spent on each."""

    def __init__(self, counted: CountedServer, connection: Connection, depth: int) -> None:
        self.costs: list[Cost] = []
        self._counted, self._connection, self._depth = counted, connection, depth

    def reads(self, name: str, commands: list[Command], reply: object) -> None:
        self._measure(name, commands, lambda actual: actual == reply, is_write=False)

    def near_hits(self, name: str, commands: list[Command], reply: object) -> None:
        def hits() -> int:
            return int(self._connection.info("larder")["near_cache_hits"])

        for _ in range(MOST_WARM_UPS):
            before = hits()
            self._connection.run_all(commands[:256], self._depth)
            if hits() - before == 256:
                break
        before = hits()
        self.reads(name, commands, reply)
        if hits() - before < 0.9 * len(commands):
            raise RuntimeError(f"{name}: only {hits() - before} of {len(commands)} reads were near-cache hits")

    def writes(self, name: str, commands: list[Command], is_right: Callable[[Any], object]) -> list[Any]:
        return self._measure(name, commands, is_right, is_write=True)

    def _measure(
        self, name: str, commands: list[Command], is_right: Callable[[Any], object], *, is_write: bool
    ) -> list[Any]:
        self._counted.take_instructions()
        replies = self._connection.run_all(commands, self._depth)
        self.costs.append(Cost(name, self._counted.take_instructions() / len(commands), is_write))
        if wrong := [reply for reply in replies if not is_right(reply)]:
            raise RuntimeError(f"{name}: the reply was {wrong[0]!r}")
        return replies


def preload(servers: Servers, redis: Server) -> None:
    """Through another proxy, so that the measured one has seen none of the keys."""
    with Servers(servers.programs) as briefly, briefly.larder(redis).connect() as proxy:
        for number in KEYS:
            others: Command = ["INVALIDATE", f"other:{number}"]
            proxy.run_all([plain_store(number), timed_store(number, 1), tagged_store(number), others])


def count_plain(counted: CountedServer, depth: int) -> list[Cost]:
    with counted.connect() as connection:
        reads: list[Command] = [["GET", f"plain:{n}"] for n in KEYS]
        connection.run_all(reads, depth)
        meter = Meter(counted, connection, depth)
        meter.reads(GET, reads, VALUE)
        meter.writes(SET, [plain_store(n) for n in KEYS], lambda reply: reply == b"OK")
    return meter.costs


def count_patterns(counted: CountedServer, larder: Server, depth: int) -> list[Cost]:
    with larder.connect() as proxy:
        # Connections, scripts and the record of tags are set up once, and are not an operation's cost.
        proxy.run_all([["MEMOGET", "tagged:0"]] * 100, depth)
        meter = Meter(counted, proxy, depth)
        meter.reads("Tagged `MEMOGET`, read from Redis", [["MEMOGET", f"tagged:{n}"] for n in KEYS], HIT)
        meter.near_hits("Tagged `MEMOGET`, near-cache hit", [["MEMOGET", f"tagged:{n}"] for n in HOT_KEYS], HIT)
        meter.near_hits("`MTGET`, near-cache hit", [["MTGET", f"timed:{n}", 0] for n in HOT_KEYS], VALUE)
        meter.writes("`MTSET`", [timed_store(n, 2) for n in KEYS], lambda reply: reply == b"OK")
        meter.writes("`INVALIDATE`", [["INVALIDATE", f"row:{n}"] for n in KEYS], bool)
        asks: list[Command] = [["MEMOGET", f"tagged:{n}", "LEASE", "10m"] for n in KEYS]
        misses = meter.writes("`MEMOGET` that misses", asks, lambda reply: reply[0] == b"miss")
        meter.writes("Its `MEMOSET`", [tagged_store(n, misses[n][2]) for n in KEYS], lambda reply: reply == 1)
    reload = sum(cost.instructions for cost in meter.costs[-3:])
    return [*meter.costs, Cost("A reload: the last three", reload, is_write=True)]


def of_redis(servers: Servers) -> list[Cost]:
    """For a lone client, as behind a sidecar, where no work can be shared."""
    redis = servers.counted_redis()
    preload(servers, redis)
    # Before a proxy is there, whose questions about Redis's health would be charged to them.
    plain = count_plain(redis, depth=1)
    return plain + count_patterns(redis, servers.larder(redis), depth=1)


def of_larder(servers: Servers) -> list[Cost]:
    """Pipelined, since the event loop would otherwise hide a command's own cost."""
    redis = servers.redis()
    preload(servers, redis)
    larder = servers.counted_larder(redis)
    return count_plain(larder, PIPELINE) + count_patterns(larder, larder, PIPELINE)
