"""The results as Markdown."""

import os
import platform
import re
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from comparisons import Route
from instructions import GET, SET, Cost
from load import Shape
from scenarios import Figures
from throughput import RUN_SECONDS, Result


def times(ratio: float | None) -> str:
    if ratio is None:
        return "failed"
    return f"{ratio:.0f}×" if ratio >= 10 else f"{ratio:.2f}×" if ratio >= 0.1 else f"{ratio:.3f}×"


def describe(shape: Shape) -> str:
    return (
        f"{shape.clients} clients, pipeline {shape.pipeline}, {shape.writes}% writes, "
        f"{shape.keys:,} keys of {shape.size:,} bytes, skew {shape.skew}."
    )


def table(labels: Sequence[str], numbers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    heading, *lines = (f"| {' | '.join(cells)} |" for cells in ([*labels, *numbers], *rows))
    return "\n".join([heading, "|" + "---|" * len(labels) + "--:|" * len(numbers), *lines])


RATIOS = {"Throughput": "per_second", "Median latency": "p50_ms", "Redis's CPU": "redis_cpu_us"}


def _ratios(result: Result, route: Route) -> list[str]:
    return [times(result.ratio(route, figure)) for figure in RATIOS.values()]


def summary(results: list[Result]) -> str:
    def rows() -> Iterator[list[str]]:
        for result in results:
            for place, route in enumerate(result.comparison.routes[1:]):
                proxy_cpu = f"{sample.proxy_cpu_us:.1f}" if (sample := result.median(route)) else "failed"
                yield ["" if place else result.comparison.title, route.name, *_ratios(result, route), proxy_cpu]

    return table(["Work", "How"], [*RATIOS, "Proxy's µs"], rows())


def headlines(results: list[Result]) -> str:
    shown = [(result, route) for result in results for route in result.comparison.routes if route.headline]
    return table(["Work"], list(RATIOS), ([route.headline, *_ratios(result, route)] for result, route in shown))


def details(result: Result) -> str:
    rows = (
        [
            route.name,
            f"{sample.per_second / 1000:.1f}",
            *(f"{micros:.2f}" for micros in (sample.redis_cpu_us, sample.proxy_cpu_us, sample.client_cpu_us)),
            f"{sample.p50_ms:.3f}",
            f"{sample.p99_ms:.2f}",
            f"{sample.miss_share:.1%}",
        ]
        for route in result.comparison.routes
        if (sample := result.median(route))
    )
    numbers = ["1,000 ops/s", "Redis µs", "Proxy µs", "Client µs", "p50 ms", "p99 ms", "Misses"]
    return f"{result.comparison.title}: {describe(result.comparison.shape)}\n\n{table(['How'], numbers, rows)}\n"


def costs(of_redis: list[Cost], of_larder: list[Cost]) -> str:
    """Redis's writes are set against `SET`, and all else against `GET`."""

    def cells(measured: list[Cost], for_writes: str) -> dict[str, str]:
        plain = {cost.operation: cost.instructions for cost in measured}
        return {
            cost.operation: f"{cost.instructions / 1000:.1f} "
            f"({cost.instructions / plain[for_writes if cost.is_write else GET]:.1f}×)"
            for cost in sorted(measured, key=lambda cost: cost.is_write)
        }

    redis, larder = cells(of_redis, for_writes=SET), cells(of_larder, for_writes=GET)
    rows = ([name, redis.get(name, ""), larder.get(name, "")] for name in redis | larder)
    return table(["Operation"], ["Redis", "larder"], rows)


def figures(measured: Figures) -> str:
    return table(["What"], ["Measured"], measured.items())


def machine(rounds: int) -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    redis = subprocess.run(["redis-server", "--version"], capture_output=True, text=True, check=True).stdout
    return (
        f"Measured on {len(os.sched_getaffinity(0))} cores ({processor[1] if processor else platform.machine()}), "
        f"with Linux {'.'.join(platform.release().split('.')[:2])} and Redis {redis.split('v=')[1].split()[0]}. "
        f"Each speed is the median of {rounds} runs of {RUN_SECONDS} s."
    )


def replace_section(page: Path, name: str, text: str) -> None:
    """Rewrites what stands between `<!-- name -->` and `<!-- end -->`."""
    section = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    rewritten, count = section.subn(lambda _: f"\n{text.strip()}\n\n", page.read_text(), count=1)
    if not count:
        raise ValueError(f"{page} has no section named {name}")
    page.write_text(rewritten)
