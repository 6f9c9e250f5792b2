"""The replies and steps that the cases share."""

import re
import time

from support.waiting import wait_until

BUSY = ["busy", None, None]
MISSING = ["missing", None, None]
DAY = 86_400

# Longer than the client's own timeout, so a case cannot pass because a wait or a lease happened to run out.
LONG = "1m"


class _Token:
    def __eq__(self, reply):
        return type(reply) is str and re.fullmatch(r"[A-Za-z0-9_.:+/=@-]+", reply) is not None

    def __repr__(self):
        return "<token>"


TOKEN = _Token()
MISS = ["miss", None, TOKEN]


def hit(value):
    return ["hit", value, None]


def cached(*records):
    """The reply to a `BUCKETGET` without gaps."""
    return ["hit", [[str(when), payload] for when, payload in records], []]


def tag_options(*tags):
    return [word for tag in tags for word in ("TAG", tag)]


def take_lease(client, key, lease=LONG):
    reply = client("MEMOGET", key, "WAIT", 0, "LEASE", lease)
    assert reply == MISS
    return reply[2]


def take_gap(client, series, start, end, width="10s", lease=LONG):
    """The token for an aligned range of which nothing is cached."""
    reply = client("BUCKETGET", series, start, end, width, "WAIT", 0, "LEASE", lease)
    assert reply == ["miss", [], [[start, end, TOKEN]]]
    return reply[2][0][2]


def gaps(client, series, start, end, width="10s"):
    """The bounds of what is not cached. It takes the leases that are free."""
    return [gap[:2] for gap in client("BUCKETGET", series, start, end, width, "WAIT", 0)[2]]


def park(site, *command, client=None):
    """Sends a command that has to wait, by default on a new connection, and returns that once it is waiting."""
    client, before = client or site.connect(1), site.waiters
    client.send(*command, "WAIT", LONG, "LEASE", LONG)
    site.wait_for_waiters(before + 1)
    return client


def first_answered(clients):
    """Takes the first client that has a reply out of the list."""
    client = wait_until(lambda: next((c for c in clients if not c.is_silent(0)), None), "a client is answered")
    clients.remove(client)
    return client


def outlast(milliseconds):
    """For a lifetime whose end cannot be watched without disturbing it. Sleeping for too long does no harm."""
    time.sleep(milliseconds / 1000 + 0.01)


def store_stale(client, key, value, *options):
    assert client("MEMOSET", key, "*", value, "PX", 1, "STALE", "10m", *options) == 1
    outlast(1)


def lifetimes(site):
    """The TTL of each of larder's own keys."""
    return [site.direct("TTL", key) for key in site.stored_keys("larder:*")]


def lose_bookkeeping(site):
    keys = site.stored_keys("larder:*")
    assert keys
    for key in keys:
        site.direct("DEL", key)
