"""The results as Markdown tables."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from scenarios import Figures
from throughput import LARGE_PIPELINED, LARGE_UNPIPELINED, ONE_CLIENT, PIPELINED, UNPIPELINED, Results

AT_LEAST, AT_MOST = "at least", "at most"
Target = tuple[str, Callable[[], float], str, float, str]


def _targets(results: Results, figures: Figures) -> list[Target]:
    def speed(work: str, path: str, other: str) -> Callable[[], float]:
        return lambda: results[work, path].per_second / results[work, other].per_second

    def cpu(work: str, path: str, other: str, field: str) -> Callable[[], float]:
        return lambda: float(getattr(results[work, path], field) / getattr(results[work, other], field))

    def figure(name: str) -> Callable[[], float]:
        return lambda: figures[name]

    get, hot, script, redis, twemproxy = (
        "GET, larder", "MTGET, strict", "Minimal script, Redis", "GET, Redis", "GET, twemproxy"
    )  # fmt: skip
    return [
        ("Forwarded `GET`, over twemproxy", speed(PIPELINED, get, twemproxy), AT_LEAST, 2.7, "×"),
        ("Forwarded `GET`, over Envoy", speed(PIPELINED, get, "GET, Envoy"), AT_LEAST, 1.8, "×"),
        (
            "Forwarded `GET`, no pipelining: CPU, over twemproxy's",
            cpu(UNPIPELINED, get, twemproxy, "proxy_cpu_us"), AT_MOST, 0.9, "×",
        ),
        (
            "Forwarded `GET`, 64 KiB, no pipelining, over twemproxy",
            speed(LARGE_UNPIPELINED, get, twemproxy), AT_LEAST, 1.3, "×",
        ),
        ("`MTGET` with no near cache, over the script", speed(PIPELINED, "MTGET, off", script), AT_LEAST, 0.6, "×"),
        ("Hot `MTGET`, over `GET` straight to Redis", speed(PIPELINED, hot, redis), AT_LEAST, 1, "×"),
        ("Hot `MTGET`: Redis's CPU, over the script's", cpu(PIPELINED, hot, script, "redis_cpu_us"), AT_MOST, 0.1, "×"),
        ("Hot `MEMOGET`, over the script", speed(PIPELINED, "MEMOGET, strict", script), AT_LEAST, 2, "×"),
        ("Hot tagged `MEMOGET`, over the script", speed(PIPELINED, "Tagged MEMOGET, strict", script), AT_LEAST, 2, "×"),
        (
            "Unchanged `MTGET`, 64 KiB, over `GET` straight to Redis",
            speed(LARGE_PIPELINED, "Unchanged MTGET, strict", redis), AT_LEAST, 15, "×",
        ),
        ("Hot `MTGET` with 100 rules, over none", figure("rules"), AT_LEAST, 0.95, "×"),
        ("Hot `MTGET` with metrics, over none", figure("metrics"), AT_LEAST, 0.97, "×"),
        ("10,000 waiters on two proxies: loads", figure("crowd loads"), AT_MOST, 1, ""),
        ("The same: Redis commands a second while they wait", figure("crowd commands"), AT_MOST, 99, ""),
        ("One waiter's wake-up, over a bare pub/sub trip", figure("wake-up"), AT_MOST, 3, "×"),
        ("`INVALIDATE` of 100,000 entries: Redis's CPU, over 10's", figure("invalidation"), AT_MOST, 1.1, "×"),
        ("Memory when idle", figure("idle"), AT_MOST, 15, " MiB"),
        ("Memory with 10,000 idle clients", figure("idle clients"), AT_MOST, 100, " MiB"),
        ("Growth on reading ten times `--near-cache-size`, over that size", figure("scan"), AT_MOST, 1.5, "×"),
        ("The binary", figure("binary"), AT_MOST, 15, " MiB"),
        ("From starting to the first `PING`'s reply", figure("start"), AT_MOST, 100, " ms"),
    ]  # fmt: skip


def targets(results: Results, figures: Figures) -> Iterator[str]:
    yield "| Work | Measured | Target | |"
    yield "|---|--:|---|---|"
    for name, measured, bound, limit, unit in _targets(results, figures):
        # A partial run lacks some results.
        with suppress(KeyError):
            value = measured()
            met = value >= limit if bound == AT_LEAST else value <= limit
            yield f"| {name} | {value:.3g}{unit} | {bound} {limit}{unit} | {'met' if met else '**missed**'} |"


def details(results: Results) -> Iterator[str]:
    for work in dict.fromkeys(work for work, _ in results if not work.startswith(ONE_CLIENT)):
        yield f"### {work}\n"
        yield "| Path | 1,000 ops/s | p50 ms | p99 ms | Proxy µs/op | Redis µs/op |"
        yield "|---|--:|--:|--:|--:|--:|"
        for (_, path), sample in (item for item in results.items() if item[0][0] == work):
            proxy = f"{sample.proxy_cpu_us:.2f}" if sample.proxy_cpu_us else ""
            timing = f"{sample.per_second / 1000:.1f} | {sample.p50_ms:.2f} | {sample.p99_ms:.2f}"
            yield f"| {path} | {timing} | {proxy} | {sample.redis_cpu_us:.2f} |"
        yield ""


def replace_section(page: Path, name: str, text: str) -> None:
    """Rewrites what stands between `<!-- name -->` and `<!-- end -->`."""
    section = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    page.write_text(section.sub(lambda _: f"\n{text.strip()}\n\n", page.read_text(), count=1))
