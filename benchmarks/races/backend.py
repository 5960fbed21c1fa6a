"""What a compiled projection costs, and pyproximal and SupPy on a problem that all three can solve."""

from __future__ import annotations

import math
from importlib import import_module
from typing import Any

import numpy as np
from numpy.linalg import norm

import crmfast as cf
from benchmarks.races import Entrants, Race, Unavailable

STEPS = 2000
TOLERANCE = 1e-8


def peer(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise Unavailable(f"needs {name}") from error


def onto_disc(x: Any, p: Any, n: int, data: Any) -> int:
    scale = 1 / max(np.sqrt(x[0] * x[0] + (x[1] - 1) * (x[1] - 1)), 1.0)
    p[0], p[1] = scale * x[0], 1 + scale * (x[1] - 1)
    return 0


def onto_axis(x: Any, p: Any, n: int, data: Any) -> int:
    p[0], p[1] = x[0], 0.0
    return 0


def in_python(project: Any) -> Any:
    def nearest(x: Any) -> Any:
        project(x, x, 2, None)
        return x

    return nearest


def tangent_disc() -> Entrants:
    """A disc touches a line, so alternating projections take all their steps. Both sets are cfuncs."""
    cfunc = peer("numba").cfunc("intc(CPointer(float64), CPointer(float64), intp, voidptr)")
    choices = {
        "crmfast": [cf.Custom(cfunc(onto_disc)), cf.Custom(cfunc(onto_axis))],
        "Python functions": [cf.Custom(in_python(onto_disc)), cf.Custom(in_python(onto_axis))],
        "built-in sets": [cf.Ball([0, 1], 1), cf.Hyperplane([0, 1], 0)],
    }
    return {
        name: lambda sets=sets: cf.solve(sets, [1.0, 0.0], method="map", max_iter=STEPS - 1)
        for name, sets in choices.items()
    }


def crawled(result: cf.Result) -> bool:
    """After k steps from (1, 0), the first entry is 1 / sqrt(k + 1)."""
    return result.projections == 2 * STEPS and abs(result.iterate[0] * STEPS**0.5 - 1) < 1e-9


CENTERS = np.array([[0.0, 0.0], [1.2, 0.9]])


def two_circles() -> Entrants:
    """The same two Python functions serve a batch, and alternating projections in a Python loop."""
    starts = 3 * np.random.default_rng(0).standard_normal((300, 2))
    onto_a, onto_b = (lambda x, center=center: center + (x - center) / math.dist(x, center) for center in CENTERS)

    def alternate(x: Any) -> Any:
        while math.dist(p := onto_a(x), x := onto_b(p)) > 1e-10:
            pass
        return p

    return {
        "crmfast": lambda: cf.solve_batch([onto_a, onto_b], starts).x,
        "Python loop": lambda: np.array(list(map(alternate, starts))),
    }


def on_both_circles(points: Any) -> bool:
    return all(np.abs(norm(points - center, axis=1) - 1).max() < 2e-10 for center in CENTERS)


def convex_race(n: int) -> Race:
    """A ball, a box and a halfspace. Each peer runs its projection method until all three are within the tolerance.

    The peers' steps are counted beforehand, so their times hold no stopping test, while crmfast's do.
    """
    rng = np.random.default_rng(n)
    inside = rng.uniform(-1, 1, n)
    center, normal, start = rng.standard_normal(n), rng.standard_normal(n), 5 * rng.standard_normal(n)
    radius, offset = 1.01 * norm(inside - center), normal @ inside - 0.5 * norm(normal)
    lower, upper = np.full(n, -1.0), np.full(n, 1.0)

    def is_feasible(x: Any) -> bool:
        gaps = norm(x - center) - radius, norm(x - x.clip(-1, 1)), (normal @ x - offset) / norm(normal)
        return bool(max(gaps) <= TOLERANCE)

    def fewest(run: Any) -> Any:
        steps = 1
        while not is_feasible(run(steps)):
            steps += 1 + steps // 16
            if steps > 100_000:
                raise AssertionError("a peer does not reach the tolerance")
        return lambda: run(steps)

    def entrants() -> Entrants:
        px, sp = peer("pyproximal"), peer("suppy.projections")
        sets = [cf.Ball(center, radius), cf.Box(lower, upper), cf.Halfspace(normal, offset)]
        operators = [px.EuclideanBall(center, radius), px.Box(lower, upper), px.HalfSpace(normal, offset)]
        sweep = sp.SequentialProjection(
            [sp.BallProjection(center, radius), sp.BoxProjection(lower, upper), sp.HalfspaceProjection(normal, offset)]
        )

        def sweeps(steps: int) -> Any:
            x = start.copy()
            for _ in range(steps):
                x = sweep.project(x)
            return x

        return {
            "crmfast": lambda: cf.solve(sets, start, atol=TOLERANCE).x,
            "pyproximal PPXA": fewest(lambda steps: px.optimization.primal.PPXA(operators, start, 1.0, niter=steps)),
            "SupPy sequential": fewest(sweeps),
        }

    return Race(f"a ball, a box and a halfspace to 1e-8, n = {n}", entrants, is_feasible)


RACES = [
    Race("a projection by a Numba cfunc, loop included, n = 2", tangent_disc, crawled, units=2 * STEPS),
    Race("two circles as Python functions, from 300 starts", two_circles, on_both_circles),
    convex_race(10),
    convex_race(1000),
]
