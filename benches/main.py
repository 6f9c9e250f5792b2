"""Benchmarks larder beside Redis alone and twemproxy, and prints ratios within the one run."""

import argparse
import resource
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import comparisons
import instructions
import report
import scenarios
import throughput
from servers import Programs, Servers

ROOT = Path(__file__).resolve().parents[1]
PERFORMANCE = ROOT / "docs/performance.md"
LONGEST_MEASUREMENT_SECONDS = 180

Measured = TypeVar("Measured")
# The text for each marked section of a page.
Sections = dict[tuple[Path, str], str]


class Run:
    """A measurement that fails is noted, and the rest go on."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.programs = Programs(options.larder, options.client)
        self.options = options
        self.problems: list[str] = []
        self._began = time.monotonic()

    def speed(self) -> Sections:
        results = []
        for comparison in comparisons.ALL:
            if self._begins(comparison.title):
                results.append(result := throughput.run(self.programs, comparison, self.options.rounds))
                self.problems += (f"{comparison.title}: {name}: {why}" for name, why in result.failures.items())
                print(report.details(result), flush=True)
        return {
            (ROOT / "README.md", "headlines"): report.headlines(results),
            (PERFORMANCE, "summary"): report.summary(results),
            (PERFORMANCE, "machine"): report.machine(self.options.rounds),
        }

    def instructions(self) -> Sections:
        of_redis, of_larder = self._measure(instructions.of_redis), self._measure(instructions.of_larder)
        return {(PERFORMANCE, "instructions"): report.costs(of_redis or [], of_larder or [])}

    def scenarios(self) -> Sections:
        figures = {name: value for each in scenarios.ALL for name, value in (self._measure(each) or {}).items()}
        return {(PERFORMANCE, "figures"): report.figures(figures)}

    def _begins(self, name: str) -> bool:
        if is_chosen := self.options.only.lower() in name.lower():
            print(f"{time.monotonic() - self._began:3.0f} s: {name}", file=sys.stderr)
        return bool(is_chosen)

    def _measure(self, measurement: Callable[[Servers], Measured]) -> Measured | None:
        if not self._begins(measurement.__name__):
            return None
        with Servers(self.programs) as servers:
            signal.alarm(LONGEST_MEASUREMENT_SECONDS)
            try:
                return measurement(servers)
            except Exception as error:
                self.problems.append(f"{measurement.__name__}: {error!r}")
                return None
            finally:
                signal.alarm(0)


PARTS = {part.__name__: part for part in (Run.speed, Run.instructions, Run.scenarios)}


def parse_options() -> argparse.Namespace:
    def program(path: str) -> Path:
        if not Path(path).is_file():
            raise argparse.ArgumentTypeError(f"{path} is not a file")
        return Path(path).resolve()

    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    parser.add_argument("--larder", type=program, required=True, help="the binary to measure")
    parser.add_argument("--client", type=program, required=True, help="the bench-client example's binary")
    parser.add_argument("--part", choices=PARTS, action="append", help="run only this part; may repeat")
    parser.add_argument("--rounds", type=int, default=5, help="interleaved runs, of which the median counts")
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument("--only", default="", help="run only the measurements whose title or name holds this text")
    scope.add_argument("--write-docs", action="store_true", help="rewrite the figures of each part that succeeds")
    return parser.parse_args()


def give_up(*_: object) -> None:
    raise RuntimeError(f"it took over {LONGEST_MEASUREMENT_SECONDS} s")


def main() -> None:
    options = parse_options()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    signal.signal(signal.SIGALRM, give_up)
    # A run that is told to stop still ends its servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    run = Run(options)
    for name in options.part or PARTS:
        earlier_problems = len(run.problems)
        for (page, section), text in PARTS[name](run).items():
            print(text, end="\n\n", flush=True)
            if options.write_docs and len(run.problems) == earlier_problems:
                report.replace_section(page, section, text)
    if run.problems:
        sys.exit("\n".join(["These measurements failed:", *run.problems]))


if __name__ == "__main__":
    main()
