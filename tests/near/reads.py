"""The ways to read a key through the near cache, and to know that a read came from there."""

import pytest

from support.larder import Larder
from support.waiting import wait_until

READERS = {
    "MTGET": lambda client, key="k": client("MTGET", key, 0),
    "MEMOGET": lambda client, key="k": client("MEMOGET", key, "WAIT", 0, "LEASE", "1ms")[1],
    "GET": lambda client, key="k": client("GET", key),
    "MGET": lambda client, key="k": client("MGET", key, "k-absent")[0],
}
every_reader = pytest.mark.parametrize("read", READERS.values(), ids=READERS)


def near_hits(client):
    return int(client.info("larder")["near_cache_hits"])


def is_near_hit(client, read):
    before = near_hits(client)
    read()
    return near_hits(client) > before


def heat(client, read, hits=1):
    """Reads until the near cache answers, and gives what it says. A key that has changed often takes many reads."""

    def is_answered():
        for _ in range(20):
            read()
        before = near_hits(client)
        read()
        return near_hits(client) >= before + hits

    wait_until(is_answered, "the near cache answers")
    return read()


def fills(client):
    return int(client.info("larder")["near_cache_fills"])


def lookups(redis):
    """How many keys Redis has looked up for reading."""
    stats = redis.info("stats")
    return int(stats["keyspace_hits"]) + int(stats["keyspace_misses"])


def tracked(redis):
    """How many single names, and how many prefixes, Redis tracks."""
    stats = redis.info("stats")
    return int(stats["tracking_total_keys"]), int(stats["tracking_total_prefixes"])


def proxy_for(start, backend, *flags):
    """A client of a new proxy, with one thread, that caches plain reads of all keys."""
    return start(start(Larder("--threads", 1, "--cache-prefix", "*", *flags, backend=backend)).client())
