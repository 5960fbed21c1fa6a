"""The tables and the chart of docs/performance.md, and the README's table."""

from __future__ import annotations

import os
import platform
import re
import statistics
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import crmfast as cf
from benchmarks import resources
from benchmarks.races import Race, polyhedra

DOCS = Path(__file__).parent.parent / "docs"
Outcome = tuple[Race, dict[str, float]]  # with the seconds that each entrant took
# The entrants that are not crmfast in some other form.
RIVAL = re.compile("(?!limit).*(NumPy|Numba|JAX|SciPy|scipy|_bvp|DAQP|HiGHS|Clarabel|pyproximal|SupPy|Python loop)")
HEADLINE = {  # the README's races, and what it calls them if not by their titles
    "200,000 starts, n = 2": "a sphere and a hyperplane from 200,000 starts, n = 2 (the best case)",
    "one solve, n = 2": "a sphere and a hyperplane, n = 2",
    "a box and 5 equations from 2,000 starts, n = 10": "",
    "2,000 different polytopes at once, 20 rows, n = 8": "make and project on 2,000 different polytopes, n = 8",
    "projection on 200 inequalities, n = 50": "",
    "30 RRR steps on 100 × 100, with making the sets": "make the sets, and take 30 phase retrieval steps on 100 × 100",
    "nearest correlation matrix, n = 100": "",
    "Root of Kepler's equation, with no derivative": "the root of Kepler's equation",
    "pack 30 disks, with the making of the sets": "make the sets, and pack 30 disks",
    "make a box and 100 dense equations, and solve once, n = 1000": "",
    "make a ball and a box, and solve once, n = 3": "",
    "make 200 halfspaces, and solve once, n = 20": "",
    "100,000 places, each from its own 3 ranges": "make the sets, and find 100,000 places from 3 ranges each",
    "two spheres, n = 1,000": "",
    "ten balls, n = 10": "",
    "Inkala's Sudoku": "a hard Sudoku",
}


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


def standings(outcomes: list[Outcome]) -> dict[str, tuple[float, str, float]]:
    """By title, for each race that has a rival: crmfast's time, the fastest rival, and its time over crmfast's."""
    found = {}
    for race, times in outcomes:
        if rivals := [name for name in times if RIVAL.match(name)]:
            best = min(rivals, key=times.__getitem__)
            found[race.title] = times["crmfast"] / race.units, best, times[best] / times["crmfast"]
    return found


def draw(outcomes: list[Outcome], path: Path) -> None:
    import matplotlib.pyplot as plt

    shown = sorted(standings(outcomes).items(), key=lambda item: -item[1][2])
    figure, ax = plt.subplots(figsize=(10, 0.19 * len(shown) + 0.8), layout="constrained")
    for place, (_, (_, rival, speedup)) in enumerate(shown):
        ax.barh(place, speedup - 1, 0.7, left=1, color="#3b6ea5" if speedup >= 1 else "#d9822b")
        ax.text(1.05 * max(speedup, 1), place, f"{ratio(speedup)}× {rival}", va="center", fontsize=8)
    ax.set_yticks(range(len(shown)), [title for title, _ in shown], fontsize=8)
    ax.set(xscale="log", ylim=(len(shown) - 0.4, -0.6), xlabel="times as fast as the fastest rival")
    ax.set_xlim(right=4 * shown[0][1][2])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def headline(outcomes: list[Outcome]) -> list[str]:
    found = standings(outcomes)
    lines = ["| call | time | the fastest rival | its time over ours |", "|---|---|---|---|"]
    for title in sorted(HEADLINE, key=lambda title: -found[title][2]):
        seconds, rival, speedup = found[title]
        lines.append(f"| {HEADLINE[title] or title} | {duration(seconds)} | {rival} | {ratio(speedup)}× |")
    speedups = [speedup for _, _, speedup in found.values()]
    ahead, mean = sum(speedup >= 1 for speedup in speedups), statistics.geometric_mean(speedups)
    return [*lines, "", f"crmfast is ahead in {ahead} of all {len(found)} races, whose geometric mean is {mean:.1f}×."]


def replace_measured(page: Path, lines: list[str]) -> None:
    """Replace what lies between the two markers of the page."""
    begin, end = "<!-- measured -->\n", "\n<!-- /measured -->"
    before, rest = page.read_text("utf-8").split(begin)
    page.write_text(before + begin + "\n".join(lines) + end + rest.split(end)[1], "utf-8")


def write(outcomes: list[Outcome]) -> None:
    draw(outcomes, DOCS / "figures" / "performance.png")
    replace_measured(DOCS.parent / "README.md", headline(outcomes))
    lines = [
        machine(),
        "",
        "| workload | crmfast | the others' time over crmfast's | lower bound |",
        "|---|---|---|---|",
    ]
    lines += [row(*outcome, aims=False) for outcome in outcomes]
    replace_measured(DOCS / "performance.md", [*lines, "", "| resource | measured |", "|---|---|", *resource_rows()])
