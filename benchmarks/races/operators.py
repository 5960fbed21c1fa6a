"""Tomography through operators that can only be applied, as in examples/tomography.py. Making the sets is timed too.

Each entrant gets the loosest of a row of tolerances at which its answer passes the check.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.linalg import norm

from benchmarks.races import Entrants, Race, Unavailable

SIDE, VIEWS = 64, 30
TOLERANCES = 10 ** -np.arange(1, 6, 0.25)


@cache
def scan() -> Any:
    from examples.tomography import simulate

    return simulate(SIDE, VIEWS)


def excess(fit: np.ndarray, jumps: np.ndarray) -> float:
    """By what share an image with these products breaks its two bounds."""
    return max(norm(fit - scan().data) / scan().noise, abs(jumps).sum() / scan().variation) - 1


def clipped(values: np.ndarray, total: float) -> np.ndarray:
    """What the projection on an l1 ball takes away, by Michelot's passes."""
    sizes, level = abs(values), 0.0
    while (higher := (sizes.sum() - total) / len(sizes)) > level:
        level, sizes = higher, sizes[sizes > higher]
    return values.clip(-level, level)


def by_numpy(tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """FISTA with restarts on the dual problem. It returns the image and the two multipliers."""
    given = scan()
    rays, edges, start = given.rays, given.edges, given.rough.ravel()
    vector = np.ones(start.size)
    for _ in range(3):
        vector = rays.rmatvec(rays.matvec(vector / norm(vector)))
    long, short = 1 / norm(vector), 1 / 8  # both may be whole, as one map is large where the other is small
    a = last_a = np.zeros(rays.shape[0])
    b = last_b = np.zeros(edges.shape[0])
    age = 0
    while True:
        x = (start - rays.rmatvec(a) - edges.rmatvec(b)).clip(0, 1)
        fit, jumps = rays.matvec(x), edges.matvec(x)
        if excess(fit, jumps) <= tolerance:
            return x, a, b
        new_a = a + long * (fit - given.data)
        new_a *= max(1 - long * given.noise / norm(new_a), 0)
        new_b = clipped(b + short * jumps, short * given.variation)
        move_a, move_b = new_a - last_a, new_b - last_b
        age = 0 if (a - new_a) @ move_a / long + (b - new_b) @ move_b / short > 0 else age + 1
        a, b, last_a, last_b = new_a + age / (age + 3) * move_a, new_b + age / (age + 3) * move_b, new_a, new_b


@cache
def least_distance() -> float:
    """A lower bound, as the Lagrangian's least value is for any multipliers."""
    given, (x, a, b) = scan(), by_numpy(1e-6)
    value = norm(x - given.rough.ravel()) ** 2 / 2 + a @ (given.rays @ x - given.data) + b @ (given.edges @ x)
    return float(np.sqrt(2 * (value - given.noise * norm(a) - given.variation * abs(b).max())))


def is_nearest(image: np.ndarray) -> bool:
    """Within 0.1% of the bounds, and 0.5% of the least distance."""
    given, x = scan(), image.ravel()
    is_feasible = 0 <= x.min() <= x.max() <= 1 and excess(given.rays @ x, given.edges @ x) <= 1e-3
    return bool(is_feasible and norm(x - given.rough.ravel()) <= 1.005 * least_distance())


def loosest(run: Callable[[float], np.ndarray]) -> Callable[[], np.ndarray]:
    return partial(run, next(tolerance for tolerance in TOLERANCES if is_nearest(run(tolerance))))


def entrants() -> Entrants:
    if find_spec("scipy") is None:
        raise Unavailable("needs SciPy")
    from examples.tomography import reconstruct

    return {"crmfast": loosest(lambda atol: reconstruct(scan(), atol).x), "NumPy": loosest(lambda t: by_numpy(t)[0])}


RACES = [Race(f"tomography by operators, {SIDE} × {SIDE} pixels", entrants, is_nearest, goals={"NumPy": 0.7})]
