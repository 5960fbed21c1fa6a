"""Time crmfast's entrants of every race in this checkout and in another, taking turns.

``python -m benchmarks --against FOLDER``, where the folder holds a built ``crmfast``, such as the last release's.
"""

from __future__ import annotations

import multiprocessing
import os
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from benchmarks import timing
from benchmarks.races import Entrants, Unavailable, all_races

ROUNDS = 25
entrants: Entrants = {}  # in a worker, of the race that is on


def load(folder: str) -> None:
    sys.path.insert(0, folder)
    import crmfast

    del sys.path[0]
    if Path(crmfast.__file__).parent.parent != Path(folder):
        raise SystemExit(f"{folder} holds no crmfast")


def enter(index: int) -> list[str]:
    entrants.clear()
    race = all_races()[index]
    entrants.update({name: run for name, run in race.entrants().items() if name.startswith(("crmfast", "general"))})
    if not all(race.check(run()) for run in entrants.values()):
        raise AssertionError(f"a wrong answer in {race.title!r}")
    return list(entrants)


def take_turn(name: str, one_core: bool) -> float:
    """The cores of a shared machine differ in speed from moment to moment, so both sides get the same one."""
    with ExitStack() as stack:
        if one_core and sys.platform == "linux":
            stack.callback(os.sched_setaffinity, 0, cores := os.sched_getaffinity(0))
            os.sched_setaffinity(0, {max(cores)})
        return timing.best_times({name: entrants[name]}, rounds=2, slot=0.004)[name]


def compare(folder: str, only: str) -> None:
    from benchmarks.report import duration

    spawn, folders = multiprocessing.get_context("spawn"), (Path(__file__).parent.parent, Path(folder))
    ours, theirs = (ProcessPoolExecutor(1, spawn, load, (str(path.resolve()),)) for path in folders)
    print("| workload | best here | best there | median of there / here |\n|---|---|---|---|")
    with ours, theirs:
        for index, race in enumerate(all_races()):
            try:
                names = [pool.submit(enter, index).result() for pool in (ours, theirs)][0] if only in race.title else []
            except Unavailable:
                continue
            for name in names:
                title = race.title if name == "crmfast" else f"{race.title}: {name}"
                turn = take_turn, name, "threads" not in title
                times = [[pool.submit(*turn).result() for pool in (ours, theirs)] for _ in range(ROUNDS)]
                here, there = (duration(min(side) / race.units) for side in zip(*times, strict=True))
                print(f"| {title} | {here} | {there} | {statistics.median(b / a for a, b in times):.2f} |", flush=True)
