"""A client that reads, loads, writes and invalidates a few hot keys, and records what it sees."""

import itertools
import math
import random
import time
from dataclasses import replace

from history.records import Count, Harm, Invalidation, Lease, Mishap, Read, Sighting, Span, Value
from support.resp import Error

KEYS = ["k0", "k1", "k2", "k3", "{k0}", "a{}b"]
COUNTERS = ["k{n}version", "k{n}data"]
COUNT = "local n = redis.call('INCR', KEYS[1]) redis.call('SET', KEYS[2], n) return n"
SERIES = ["s0", "s1"]
TAGS = ["t0", "t1", "t2", "t3"]
LEASE_MS = 200
RANGE = [0, 10, "10s"]
# Longer than the connection's own timeout, so a waiter that nobody wakes is noticed.
WAIT = ["WAIT", "1m", "LEASE", f"{LEASE_MS}ms"]
# A token has more if Redis granted it.
OUTAGE_HOLDER_DIGITS = 14
OUTAGES = ("ERR back end unavailable", "LOADING", "CLUSTERDOWN", "READONLY")


class _NoReply(Exception):
    pass


class User:
    def __init__(self, name, proxy, history, seed):
        self.name, self.proxy, self.history = name, proxy, history
        self.chance, self.serials = random.Random(f"{seed} {name}"), itertools.count()
        self.client = None

    def actions(self):
        """What it does, and how often."""
        reads = {self.load: 7, self.load_many: 1, self.read: 5, self.load_range: 3, self.read_counters: 5}
        return reads | {self.write: 1, self.invalidate: 1.5, self.delete: 0.3, self.count: 0.5}

    def run(self, stop):
        actions = self.actions()
        while not stop.is_set():
            try:
                self.chance.choices(list(actions), actions.values())[0]()
            except _NoReply:
                stop.wait(0.01)
        self.hang_up()

    def load(self):
        key = self.chance.choice(KEYS)
        self.take(key, *self.ask("MEMOGET", key, *WAIT, shape=list))

    def load_many(self):
        keys = self.chance.sample(KEYS, 3)
        triples, span = self.ask("MEMOMGET", len(keys), *keys, *WAIT, shape=list)
        for key, triple in zip(keys, triples, strict=True):
            self.take(key, triple, span)

    def take(self, key, triple, span):
        status, text, token = triple
        if status in ("hit", "stale"):
            self.history.reads.append(Read(key, text, span, is_stale=status == "stale"))
        if token and self.hold_lease(key, token, span):
            text, tags = self.new_value(key, span)
            life = self.chance.choice([[], ["PX", 30, "STALE", "1m"], ["EX", 60, "JITTER", "10%", "STALE", "1m"]])
            self.ask("MEMOSET", key, token, text, *life, *tags, shape=int)

    def load_range(self):
        series = self.chance.choice(SERIES)
        (_, records, gaps), span = self.ask("BUCKETGET", series, *RANGE, *WAIT, shape=list)
        self.history.reads.extend([Read(series, text, span) for _, text in records])
        for _, _, token in gaps:
            if token and self.hold_lease(series, token, span):
                text, tags = self.new_value(series, span)
                self.ask("BUCKETSET", series, *RANGE, token, *tags, "RECORDS", 1, text, shape=int)

    def read(self):
        key = self.chance.choice(KEYS)
        text, span = self.ask("MTGET", key, 0, shape=str | None)
        if text is not None:
            self.history.reads.append(Read(key, text, span))

    def write(self):
        key = self.chance.choice(KEYS)
        text, tags = self.new_value(key, Span(time.monotonic()))
        _, span = self.ask("MTSET", key, text, "*", *tags, shape=str)
        self.history.values[text] = replace(self.history.values[text], began=span)

    def count(self):
        self.history.counts.append(Count(*self.ask("EVAL", COUNT, 2, *COUNTERS, shape=int)))

    def read_counters(self):
        reads = [self.chance.choice([["GET", key], ["MTGET", key, 0]]) for key in self.chance.choices(COUNTERS, k=4)]
        texts, span = self.ask_all(reads, shape=str | None)
        self.history.sightings.append(Sighting(tuple(int(text or 0) for text in texts), span))

    def invalidate(self):
        tag, command = self.chance.choice(TAGS), self.chance.choice(["INVALIDATE", "INVALIDATE", "OUTDATE"])
        self.history.invalidations.append(Invalidation(tag, self.ask(command, tag, shape=str)[1], command == "OUTDATE"))

    def delete(self):
        self.ask("DEL", *self.chance.sample(KEYS, 2), shape=int)

    def hold_lease(self, key, token, granted):
        """Takes a while to load. True if the holder then has a value to store, rather than failing or dying."""
        scope = key
        if len(token.split(".")[1]) == OUTAGE_HOLDER_DIGITS:
            scope = f"{key} on {self.proxy.pid}"
            self.history.mishaps.append(Mishap(f"a lease of the proxy's own for {key}", granted, Harm.ERRORS))
        lease, fate = (
            Lease(scope, granted, LEASE_MS / 1000),
            self.chance.choices(["stores", "fails", "dies"], [40, 3, 1]),
        )
        time.sleep(self.chance.expovariate(300))
        self.history.leases.append(replace(lease, released=math.inf if fate == ["dies"] else time.monotonic()))
        if fate == ["dies"]:
            self.hang_up()
        elif fate == ["fails"]:
            self.ask("LEASEABORT", key, token, *self.chance.choice([[], ["ABSENT"]]), shape=int)
        return fate == ["stores"]

    def new_value(self, key, began):
        text, tags = self.unique(), self.chance.sample(TAGS, self.chance.choice([0, 1, 1, 2, 2, 2]))
        self.history.values[text] = Value(key, frozenset(tags), began)
        return text, [word for tag in tags for word in ("TAG", tag)]

    def unique(self):
        return f"{self.name}-{next(self.serials)}"

    def ask(self, *command, shape):
        [reply], span = self.ask_all([command], shape)
        return reply, span

    def ask_all(self, commands, shape):
        """The replies and when they took effect.

        An `ECHO` often goes ahead, to show up replies that are out of step. Reads behind it use no copies.
        """
        start = time.monotonic()
        nonces = [self.unique()] * self.chance.choice([0, 1])

        def mishap(what, harm=Harm.NONE):
            self.history.mishaps.append(Mishap(f"{what} for {commands}", Span(start, time.monotonic()), harm))
            return _NoReply()

        try:
            self.client = self.client or self.proxy.client()
            all_replies = self.client.pipeline(*[["ECHO", nonce] for nonce in nonces], *commands)
        except OSError as failure:
            self.hang_up()
            harm = Harm.NONE if isinstance(failure, TimeoutError) else Harm.DISCONNECTS
            raise mishap(f"no answer ({failure})", harm) from None
        for part in reversed(all_replies):
            if isinstance(part, Error):
                raise mishap(part, Harm.ERRORS if part.message.startswith(OUTAGES) else Harm.NONE)
        replies = all_replies[len(nonces) :]
        if all_replies[: len(nonces)] != nonces or not all(isinstance(reply, shape) for reply in replies):
            raise mishap(f"another request's reply, {all_replies}")
        return replies, Span(start, time.monotonic())

    def hang_up(self):
        if self.client:
            self.client.close()
            self.client = None


class Loader(User):
    """Leaves the counters alone."""

    def actions(self):
        return super().actions() | {self.count: 0}


class Reader(User):
    """Only reads, so that keys are read often enough between their changes to be kept in the near cache."""

    def actions(self):
        return {self.read: 2, self.read_counters: 1}
