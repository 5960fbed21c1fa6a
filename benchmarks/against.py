"""Time crmfast's entrants of every race in this checkout and in another, taking turns.

``python -m benchmarks --against FOLDER``, where the folder holds a built ``crmfast``, such as the last release's.
"""

from __future__ import annotations

import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks import timing
from benchmarks.races import Entrants, Unavailable, all_races

ROUNDS = 9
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


def take_turn(name: str) -> float:
    return timing.best_times({name: entrants[name]}, rounds=3, slot=0.01)[name]


def compare(folder: str, only: str) -> None:
    from benchmarks.report import duration

    spawn, folders = multiprocessing.get_context("spawn"), (Path(__file__).parent.parent, Path(folder))
    ours, theirs = (ProcessPoolExecutor(1, spawn, load, (str(path.resolve()),)) for path in folders)
    print("| workload | here | there | there / here |\n|---|---|---|---|")
    with ours, theirs:
        for index, race in enumerate(all_races()):
            try:
                names = [pool.submit(enter, index).result() for pool in (ours, theirs)][0] if only in race.title else []
            except Unavailable:
                continue
            for name in names:
                best = [math.inf, math.inf]
                for side in [0, 1] * ROUNDS:
                    best[side] = min(best[side], (ours, theirs)[side].submit(take_turn, name).result())
                here, there = (duration(seconds / race.units) for seconds in best)
                title = race.title if name == "crmfast" else f"{race.title}: {name}"
                print(f"| {title} | {here} | {there} | {best[1] / best[0]:.2f} |", flush=True)
