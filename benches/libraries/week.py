"""The days of a bad week. Each has a new Redis and new processes, and the same visits for every library."""

import random
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from fleet import PRODUCTS, Fleet, Setup

APPS = 2
VISITS_A_SECOND = 600
CHANGES_A_SECOND = 10
QUERY_SECONDS = 0.05
SLOW_SECONDS = 0.1
# An answer is wrong if its price had been replaced for this long when the visit began.
LAG_SECONDS = 0.1
HERD = 200
TROUBLE_AT = 0.5
OUTAGE_SECONDS = 3
LONG_DAY = TROUBLE_AT + OUTAGE_SECONDS + 3
PATIENCE_SECONDS = 8
POPULAR = list(range(1, 11))
CATALOG = 0

Event = tuple[float, str, int]
Change = tuple[int, float, int]
"""A product, when it was changed, and its new price."""


def popular_prices(fleet: Fleet) -> list[Change]:
    rows = fleet.database(f"SELECT id, price FROM products WHERE id <= {len(POPULAR)}").splitlines()
    return [(int(id), time.time(), int(price)) for id, price in (row.split("|") for row in rows)]


def change_by_psql(fleet: Fleet) -> list[Change]:
    fleet.database(f"SELECT change(id) FROM unnest(ARRAY{POPULAR}) id")
    return popular_prices(fleet)


def crash(fleet: Fleet) -> list[Change]:
    fleet.apps[APPS].send("crash", POPULAR)
    fleet.apps[APPS].process.wait()
    return popular_prices(fleet)


def outage(begin: str, end: str, seconds: float = OUTAGE_SECONDS) -> Callable[[Fleet], list[Change]]:
    def happen(fleet: Fleet) -> list[Change]:
        getattr(fleet.redis, begin)()
        time.sleep(seconds)
        getattr(fleet.redis, end)()
        return []

    return happen


@dataclass(frozen=True)
class Day:
    title: str
    seconds: float = 3
    trouble: Callable[[Fleet], list[Change]] = lambda _: []
    events: tuple[Event, ...] = ()
    """More for the first process. Its visits go to the others too."""


CALM = Day("Calm", LONG_DAY)
WIDE = Day("Wide invalidation", events=((TROUBLE_AT, "change", CATALOG),))
COLD = Day("Cold start")
OUTAGES = [
    Day("Redis killed", LONG_DAY, outage("kill", "start")),
    Day("Redis frozen", LONG_DAY, outage("pause", "resume")),
    Day("Redis restarted", LONG_DAY, outage("stop", "start", 0)),
]
DAYS = [
    CALM,
    Day("Herd", events=((TROUBLE_AT, "change", 1), *((TROUBLE_AT + n / 2000, "visit", 1) for n in range(HERD)))),
    Day("Change by psql", trouble=change_by_psql),
    Day("Crash before invalidating", trouble=crash),
    WIDE,
    COLD,
    *OUTAGES,
]


@dataclass
class Outcome:
    queries: int = 0
    peak: int = 0
    slow: int = 0
    """Visits that failed or never ended count too."""
    wrong: list[float] = field(default_factory=list)
    """When each such visit began, in seconds after the trouble was over."""
    waited: int = 0
    """Visits that took as long as a query, to a product that had not itself been changed."""


def plan(day: Day, app: int) -> list[Event]:
    chance = random.Random(app)
    events = [event for event in day.events if app == 0 or event[1] == "visit"]
    for kind, rate in ("visit", VISITS_A_SECOND), ("change", CHANGES_A_SECOND):
        at = 0.0
        while (at := at + chance.expovariate(rate / APPS)) < day.seconds:
            # Half of them go to the first eighth of the products.
            events.append((at, kind, 1 + int(PRODUCTS * chance.random() ** 3)))
    return sorted(events)


def live(day: Day, setup: Setup, database: Any) -> Outcome:
    plans = [plan(day, app) for app in range(APPS)]
    with ExitStack() as started:
        fleet = Fleet(started, setup, database, APPS + (day.trouble is crash))
        apps = fleet.apps[:APPS]
        if day is not COLD:
            fleet.warm(apps)
        dawn = time.time() + 0.1
        for app, events in zip(apps, plans, strict=True):
            app.send("day", [(dawn + at, kind, id) for at, kind, id in events], QUERY_SECONDS, PATIENCE_SECONDS)
        time.sleep(max(0, dawn + TROUBLE_AT - time.time()))
        changes = day.trouble(fleet)
        over = time.time()
        logs = [app.read() for app in apps]
    queries, visits, logged = ([row for log in logs for row in log[name]] for name in ("queries", "visits", "changes"))
    planned = sum(kind == "visit" for events in plans for _, kind, _ in events)
    return judge(queries, visits, changes + logged, planned, over)


def judge(queries: list[Any], visits: list[Any], changes: list[Change], planned: int, over: float) -> Outcome:
    steps = sorted(step for began, ended in queries for step in ((began, 1), (ended, -1)))
    outcome = Outcome(len(queries), max(accumulate(step for _, step in steps), default=0), planned - len(visits))
    for id, began, ended, price, edition in visits:
        seen = {id: price, CATALOG: edition}
        if any(seen.get(changed, new) < new and at < began - LAG_SECONDS for changed, at, new in changes):
            outcome.wrong.append(began - over)
        outcome.slow += ended - began > SLOW_SECONDS
        outcome.waited += ended - began >= QUERY_SECONDS and all(changed != id for changed, _, _ in changes)
    return outcome
