"""Compares larder's packages with cashews and bentocache. `run` installs what this needs."""

import argparse
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import hits
import week
from fleet import GRACE_SECONDS, MAX_LOADS, PRODUCTS, Setup, start_database
from tables import table
from week import CALM, COLD, DAYS, OUTAGES, WIDE, Day, Outcome

Week = dict[Day, Outcome]

LEGEND = f"""\
Each cell is queries / most queries at once / slow visits / wrong answers.

{week.APPS} processes serve {week.VISITS_A_SECOND} visits and {week.CHANGES_A_SECOND} price changes a second, for \
{PRODUCTS:,} products. A query takes {week.QUERY_SECONDS * 1000:.0f} ms.
A visit is slow if it fails or takes over {week.SLOW_SECONDS * 1000:.0f} ms. An answer is wrong if it had been \
replaced for {week.LAG_SECONDS * 1000:.0f} ms, even if
it was served as stale on purpose. Redis keeps its data, and is killed or frozen for {week.OUTAGE_SECONDS} s.
cashews has its in-process memory and `lock=True`. bentocache has its in-process memory, its bus and a grace.
Protected larder has `[[follow]]`, `max-loads = {MAX_LOADS}`, `--outage-grace {GRACE_SECONDS}s`, a stale time, and \
`OUTDATE` for the wide tag.
"""


def week_table(weeks: dict[Setup, Week], days: list[Day]) -> str:
    def cell(it: Outcome) -> str:
        return f"{it.queries:,} / {it.peak} / {it.slow:,} / {len(it.wrong):,}"

    rows = [[f"{day.title} ({day.seconds:g} s)", *(cell(each[day]) for each in weeks.values())] for day in days]
    return table(["A bad week", *(setup.title for setup in weeks)], rows)


def targets_table(default: Week, protected: Week, *libraries: Week) -> str:
    def late(outcomes: Week) -> int:
        return sum(after >= 2 for day in OUTAGES for after in outcomes[day].wrong)

    ordinary = [day for day in DAYS if day not in (WIDE, *OUTAGES)]
    targets: list[tuple[str, float, float]] = [
        ("Defaults: wrong answers from 2 s after Redis's return", late(default), 0),
        ("Protected: the same", late(protected), 0),
        ("Protected: wrong answers without an outage or `OUTDATE`", sum(len(protected[d].wrong) for d in ordinary), 0),
        ("Protected: visits that waited on the day of the `OUTDATE`", protected[WIDE].waited, 0),
    ]
    for day in WIDE, COLD:
        name, peak = f"Protected, {day.title.lower()}: most queries at once", protected[day].peak
        targets.append((f"{name}, against `max-loads`", peak, MAX_LOADS))
        targets.append((f"{name}, against half the best library's", peak, min(it[day].peak for it in libraries) / 2))
    for day in OUTAGES:
        name = f"Protected, {day.title}: queries, against twice a calm day's"
        targets.append((name, protected[day].queries, 2 * protected[CALM].queries))
    rows = [[name, found, f"{most:g}", "yes" if found <= most else "**no**"] for name, found, most in targets]
    return table(["Target", "Measured", "At most", "Met"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--larder", type=Path, required=True, help="the binary")
    parser.add_argument("--only", choices=["hits", "week"])
    parser.add_argument("--day", default="", help="only the days with this in their title")
    parser.add_argument("--setup", default="", help="only the week's columns with this in their title")
    parser.add_argument("--language", choices=["python", "node"], default="python", help="of larder's shop in the week")
    options = parser.parse_args()
    os.environ["TEST_LARDER_BINARY"] = str(options.larder.resolve())
    setups = [
        Setup("larder, defaults", options.language, "larder"),
        Setup("larder, protected", options.language, "larder+protected"),
        Setup("cashews", "python", "cashews+memory+lock"),
        Setup("bentocache", "node", "bentocache+memory+grace"),
    ]
    with ExitStack() as started:
        database = start_database(started)
        if options.only != "week":
            print(hits.report(database), flush=True)
        if options.only == "hits":
            return
        days = [day for day in DAYS if options.day.lower() in day.title.lower()]
        weeks: dict[Setup, Week] = {setup: {} for setup in setups if options.setup in setup.title}
        for day in days:
            print(day.title, file=sys.stderr)
            for setup, outcomes in weeks.items():
                outcomes[day] = week.live(day, setup, database)
        print(week_table(weeks, days), LEGEND, sep="\n")
        if days == DAYS and len(weeks) == len(setups):
            print(targets_table(*weeks.values()))


main()
