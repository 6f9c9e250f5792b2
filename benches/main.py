"""Benchmarks larder beside Redis, twemproxy and Envoy, and prints ratios within the one run."""

import argparse
import resource
import sys
from pathlib import Path

import plots
import report
import scenarios
import throughput
from servers import Servers

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--larder", type=Path, required=True, help="the binary")
    parser.add_argument("--rounds", type=int, default=5, help="interleaved runs, of which the median counts")
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument("--only", default="", help="run only the cases whose 'work: path' or name holds this text")
    scope.add_argument("--write-docs", action="store_true", help="rewrite the figures in docs/performance.md")
    options = parser.parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    figures: scenarios.Figures = {}
    for scenario in (each for each in scenarios.ALL if options.only in each.__name__):
        print(scenario.__name__, file=sys.stderr)
        with Servers(options.larder) as servers:
            figures |= scenario(servers)
    results: throughput.Results = {}
    if not (options.only and figures):
        with Servers(options.larder) as servers:
            results = throughput.run(servers, options.rounds, options.only)

    tables = {"details": "\n".join(report.details(results)), "targets": "\n".join(report.targets(results, figures))}
    print(*tables.values(), sep="\n")
    if options.write_docs:
        for name, table in tables.items():
            report.replace_section(DOCS / "performance.md", name, table)
        plots.throughput(results, DOCS / "images/throughput.png")
        plots.latency(results, DOCS / "images/latency.png")


if __name__ == "__main__":
    main()
