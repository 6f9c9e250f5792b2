"""The plots of docs/performance.md."""

from pathlib import Path

from matplotlib.figure import Figure  # type: ignore[import-not-found,unused-ignore]
from throughput import LATENCY_SIZES, MIX, ONE_CLIENT, PIPELINED, UNPIPELINED, Results

LARDER, OTHERS = "#c2571a", "#8a94a0"


def throughput(results: Results, path: Path) -> None:
    works = (PIPELINED, UNPIPELINED, MIX)
    shown = [
        {name: s for (work, name), s in results.items() if work == each and name.count(",") == 1} for each in works
    ]
    figure = Figure(figsize=(8, 9), layout="constrained")
    panels = figure.subplots(len(works), height_ratios=[len(bars) for bars in shown])
    for axes, work, bars in zip(panels, works, shown, strict=True):
        colours = [OTHERS if name.endswith(("Redis", "twemproxy", "Envoy")) else LARDER for name in bars]
        drawn = axes.barh(list(bars), [sample.per_second / 1000 for sample in bars.values()], color=colours)
        axes.bar_label(drawn, fmt="%.0f", padding=3)
        axes.set_title(f"{work}: thousands of operations a second", loc="left", fontsize=11)
        axes.margins(x=0.08)
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=90)


def latency(results: Results, path: Path) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    names = dict.fromkeys(name for work, name in results if work.startswith(ONE_CLIENT))
    for place, (name, colour) in enumerate(zip(names, (OTHERS, "#4a6fa5", "#e0a070", LARDER), strict=True)):
        micros = [1e6 / results[ONE_CLIENT + size, name].per_second for size in LATENCY_SIZES]
        positions = [group + (place - 1.5) * 0.21 for group in range(len(micros))]
        axes.bar_label(axes.bar(positions, micros, 0.2, label=name, color=colour), fmt="%.0f", fontsize=9)
    axes.set_xticks(range(len(LATENCY_SIZES)), list(LATENCY_SIZES))
    axes.set_title("One client, no pipelining: mean microseconds for a read", loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=90)
