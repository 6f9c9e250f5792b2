"""Tagged hits a second in one process, through each library's own get-or-load call."""

from contextlib import ExitStack
from statistics import median
from typing import Any

from fleet import PRODUCTS, Fleet, Setup
from tables import table

CALLERS = 1, 32
ROUNDS = 3
SECONDS = 0.7
# Each language's first is compared with its others.
SETUPS = [
    Setup("larder, Python", "python", "larder"),
    Setup("cashews, with `lock=True` for one load per miss", "python", "cashews+lock"),
    Setup("cashews, without it", "python", "cashews"),
    Setup("cashews, without it and with its in-process memory", "python", "cashews+memory"),
    Setup("larder, Node", "node", "larder"),
    Setup("bentocache", "node", "bentocache"),
    Setup("bentocache, with its in-process memory", "node", "bentocache+memory"),
]


def report(database: Any) -> str:
    rates: dict[tuple[Setup, int], list[float]] = {(setup, callers): [] for setup in SETUPS for callers in CALLERS}
    with ExitStack() as started:
        fleets = {setup: Fleet(started, setup, database, 1) for setup in SETUPS}
        for fleet in fleets.values():
            fleet.warm(fleet.apps)
        # In turns, so that a noisy moment does not fall on one library. The first round lets compilers settle.
        for seconds in [SECONDS / 2] + [SECONDS] * ROUNDS:
            for (setup, callers), found in rates.items():
                [app] = fleets[setup].apps
                app.send("hits", PRODUCTS, callers, seconds)
                rate, queries = app.read()
                assert not queries, f"{setup.title} missed {queries} times"
                found.append(rate)
    rows = []
    for setup in SETUPS:
        ours = next(each for each in SETUPS if each.language == setup.language)
        row = [setup.title]
        for callers in CALLERS:
            rate, our_rate = (median(rates[each, callers][1:]) for each in (setup, ours))
            row += f"{rate:,.0f}", "" if setup is ours else f"{our_rate / rate:.2f}"
        rows.append(row)
    head = [name for callers in CALLERS for name in (f"{callers} caller{'s' * (callers > 1)}", "larder ÷ this")]
    return table(["Tagged hits a second", *head], rows)
