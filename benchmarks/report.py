"""The tables and the chart of docs/performance.md."""

from __future__ import annotations

import os
import platform
import re
import textwrap
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import crmfast as cf
from benchmarks import resources
from benchmarks.races import Race, polyhedra

DOCS = Path(__file__).parent.parent / "docs"
Outcome = tuple[Race, dict[str, float]]  # with the seconds that each entrant took


def duration(seconds: float) -> str:
    unit, size = next((unit for unit in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if seconds >= unit[1]), ("ns", 1e-9))
    return f"{ratio(seconds / size)} {unit}"


def ratio(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def row(race: Race, times: dict[str, float], aims: bool) -> str:
    ours, others, limits = times["crmfast"], [], []
    for name, seconds in times.items():
        if name.startswith("limit"):
            limits.append(f"{duration(seconds / race.units)}: {name.removeprefix('limit: ')}")
        elif name != "crmfast":
            notes = [
                f"{kind} {aim[name]:.3g}" + ("" if seconds / ours >= aim[name] else " missed")
                for kind, aim in (("floor", race.floors), ("goal", race.goals))
                if aims and name in aim
            ]
            others.append(f"{name} {ratio(seconds / ours)}×" + (f" ({', '.join(notes)})" if notes else ""))
    return f"| {race.title} | {duration(ours / race.units)} | {'<br>'.join(others)} | {'<br>'.join(limits)} |"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "jax") if find_spec(name))
    return (
        f"Measured on {found[1] if found else platform.processor()}, {os.cpu_count()} cores, instruction set "
        f"{cf.build_info()['isa']}, {platform.system()}, Python {platform.python_version()}, {packages}."
    )


def resource_rows() -> list[str]:
    alone, used = resources.import_milliseconds()
    rows = [
        ("`import crmfast` after NumPy", f"{alone:.1f} ms"),
        ("the same, with a first solve", f"{used:.1f} ms"),
        ("longest wait after Ctrl-C", duration(resources.interrupt_seconds())),
    ]
    for method in ("crm", "auto"):
        figures = f"{resources.vectors(method, True):.1f} fused, {resources.vectors(method, False):.1f} general"
        rows.append((f"peak memory of a solve by {method}, in points", figures))
    rows += [(f"making {title}", duration(seconds)) for title, seconds in resources.making_seconds().items()]
    rows += [(f"peak memory for {title}", f"{figure:.2f}") for title, figure in polyhedra.memory()]
    rows += [(title, f"time {time:.1f}×, memory {memory:.1f}×") for title, time, memory in resources.growth()]
    return [f"| {' | '.join(cells)} |" for cells in rows]


def draw(outcomes: list[Outcome], path: Path) -> None:
    import matplotlib.pyplot as plt

    colours = {"NumPy": "#3b6ea5", "Numba": "#d9822b"}
    shown = [(race, times) for race, times in outcomes if colours.keys() & race.floors.keys()]
    figure, ax = plt.subplots(figsize=(9, 0.45 * len(shown) + 1.2), layout="constrained")
    for place, (_, times) in enumerate(shown):
        for shift, (name, colour) in zip((-0.2, 0.2), colours.items(), strict=True):
            if name in times:
                speedup, y = times[name] / times["crmfast"], place + shift
                ax.barh(y, speedup - 1, 0.36, left=1, color=colour, label=f"against {name}")
                ax.text(1.06 * max(speedup, 1), y, f"{ratio(speedup)}×", va="center", fontsize=8)
    ax.set_yticks(range(len(shown)), [textwrap.fill(race.title, 42) for race, _ in shown], fontsize=9)
    ax.set(xscale="log", xlim=(1, 400), ylim=(len(shown) - 0.5, -0.5), xlabel="times as fast, on one thread")
    ax.xaxis.set_major_formatter("{x:g}")
    legend = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    ax.legend(legend.values(), legend, loc="lower right", frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def write(outcomes: list[Outcome]) -> None:
    """Replace what lies between the two markers of the page."""
    draw(outcomes, DOCS / "figures" / "performance.png")
    lines = [
        machine(),
        "",
        "| workload | crmfast | the others' time over crmfast's | lower bound |",
        "|---|---|---|---|",
    ]
    lines += [row(*outcome, aims=False) for outcome in outcomes]
    lines += ["", "| resource | measured |", "|---|---|", *resource_rows()]
    page, begin, end = DOCS / "performance.md", "<!-- measured -->\n", "\n<!-- /measured -->"
    before, rest = page.read_text("utf-8").split(begin)
    page.write_text(before + begin + "\n".join(lines) + end + rest.split(end)[1], "utf-8")
