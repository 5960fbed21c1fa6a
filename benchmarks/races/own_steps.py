"""Methods that are written as a `Step`, on the unit sphere and a hyperplane."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import crmfast as cf
from benchmarks.baselines import TOLERANCE
from benchmarks.races import Entrants, Race
from benchmarks.races.projection import jitted
from benchmarks.races.spheres import geometry, on_both, sets_of, start_of, starts_of

STARTS = 20_000


def douglas_rachford(x: Any, sets: Any, k: Any) -> Any:
    return (x + sets[1].reflect(sets[0].reflect(x))) / 2


def raar(x: Any, sets: Any, k: Any) -> Any:
    """Its relaxation rises from 0.5 to 0.95."""
    beta, p = 0.95 - 0.45 / (1 + k * k / 49), sets[0].project(x)
    return beta * (x + sets[1].project(2 * p - x) - p) + (1 - beta) * p


def raar_in_loops(starts: np.ndarray, center: np.ndarray, normal: np.ndarray) -> np.ndarray:
    shadows, x = np.empty_like(starts), starts[0].copy()
    for t in range(len(starts)):
        x[:] = starts[t]
        for k in range(10_000):
            square = height = level = 0.0
            for i in range(len(x)):
                square += (x[i] - center[i]) ** 2
            ratio = 1 / np.sqrt(square)
            for i in range(len(x)):
                shadows[t, i] = center[i] + ratio * (x[i] - center[i])
                height, level = height + normal[i] * shadows[t, i], level + normal[i] * x[i]
            if abs(height) <= TOLERANCE:
                break
            beta = 0.95 - 0.45 / (1 + k * k / 49)
            for i in range(len(x)):
                x[i] = shadows[t, i] - beta * (2 * height - level) * normal[i]
    return shadows


def entrant(solve: Callable[..., Any], start: np.ndarray, method: cf.Method) -> Callable[[], np.ndarray]:
    """A set keeps the plan of its last call, so each entrant has sets of its own."""
    sets = sets_of(start.shape[-1])
    return lambda: solve(sets, start, method=method, threads=1).x


def alone(n: int) -> Entrants:
    methods = {"crmfast": cf.Step(douglas_rachford, compiled=True), "DR()": cf.DR(), "plain": cf.Step(douglas_rachford)}
    return {name: entrant(cf.solve, start_of(n), method) for name, method in methods.items()}


def together(n: int) -> Entrants:
    methods = {"crmfast": cf.Step(douglas_rachford, compiled=True), "DR()": cf.DR()}
    return {name: entrant(cf.solve_batch, starts_of(n)[:STARTS], method) for name, method in methods.items()}


def against_numba(n: int) -> Entrants:
    starts = starts_of(n)[:STARTS]
    return {
        "crmfast": entrant(cf.solve_batch, starts, cf.Step(raar, compiled=True)),
        "Numba": partial(jitted(raar_in_loops), starts, *geometry(n)),
    }


GOAL, BATCH = {"DR()": 1 / 1.5}, f"as a compiled `Step`, {STARTS:,} starts, n = 10"
RACES = [
    *(Race(f"DR as a compiled `Step`, n = {n:,}", partial(alone, n), on_both, goals=GOAL) for n in (2, 1000)),
    Race(f"DR {BATCH}", partial(together, 10), on_both, goals=GOAL),
    Race(f"RAAR {BATCH}", partial(against_numba, 10), on_both, goals={"Numba": 1.0}),
]
