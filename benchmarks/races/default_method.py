"""The default method on sets that are already made, beside Numba that is written for the one problem."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.linalg import norm

import crmfast as cf
from benchmarks.races import Entrants, Race
from benchmarks.races.projection import jitted
from examples import sudoku

TOLERANCE = 1e-10
Case = tuple[list[cf.Set], np.ndarray, tuple[Any, ...]]  # the sets, the start, and the rival's other arguments


def directions(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    rows = rng.standard_normal((count, n))
    return rows / norm(rows, axis=1)[:, None]


def two_spheres(rng: np.random.Generator) -> Case:
    here, apart, start = directions(rng, 3, 1000)
    centers, radii = np.array([here, here + 1.5 * apart]), np.ones(2)
    return list(map(cf.Sphere, centers, radii)), 2 * start, (centers, radii, False, 1.0)


def ten_balls(rng: np.random.Generator) -> Case:
    inside, distances = rng.standard_normal(10), rng.uniform(1, 3, 10)
    centers, radii = inside + distances[:, None] * directions(rng, 10, 10), distances + rng.uniform(0.01, 0.1, 10)
    return list(map(cf.Ball, centers, radii)), inside + 10 * directions(rng, 1, 10)[0], (centers, radii, True, 1.5)


def cyclic(start: np.ndarray, centers: np.ndarray, radii: np.ndarray, solid: bool, relax: float) -> np.ndarray:
    """Relaxed projections on spheres or balls in turn, until each has been met since the last move."""
    x, met, k = start.copy(), 0, 0
    while met < len(radii):
        center, square = centers[k], 0.0
        for i in range(len(x)):
            square += (center[i] - x[i]) * (center[i] - x[i])
        miss, met = np.sqrt(square) - radii[k], met + 1
        if miss > TOLERANCE or (miss < -TOLERANCE and not solid):
            share, met = relax * miss / (miss + radii[k]), 1
            for i in range(len(x)):
                x[i] += share * (center[i] - x[i])
        k = k + 1 if k + 1 < len(radii) else 0
    return x


def simplex_and_ball(rng: np.random.Generator) -> Case:
    center = 0.02 * rng.standard_normal(100)
    radius = 1.05 * cf.Simplex().distance(center)
    return [cf.Simplex(), cf.Ball(center, radius)], 0.03 * rng.standard_normal(100), (center, radius)


def reflect_in_simplex(start: np.ndarray, center: np.ndarray, radius: float) -> np.ndarray:
    """Douglas-Rachford, with Michelot's projection."""
    x, p, gap = start.copy(), np.empty_like(start), 1.0
    while gap > TOLERANCE**2:
        level, before, count = -1e300, len(x) + 2, len(x) + 1
        while count < before:
            excess, before, count = -1.0, count, 0
            for i in range(len(x)):
                excess += x[i] if x[i] > level else 0.0
                count += x[i] > level
            level = excess / count
        square, gap = 0.0, 0.0
        for i in range(len(x)):
            p[i] = max(x[i] - level, 0.0)
            square += (2 * p[i] - x[i] - center[i]) ** 2
        ratio = min(radius / np.sqrt(square), 1.0)
        for i in range(len(x)):
            step = center[i] + ratio * (2 * p[i] - x[i] - center[i]) - p[i]
            x[i], gap = x[i] + step, gap + step * step
    return p


def puzzle(rng: np.random.Generator) -> Case:
    sets = sudoku.make_sets(sudoku.INKALA)
    places = np.arange(729, dtype=np.uint32).reshape(sudoku.SHAPE)
    axes = (4,), (2, 3), (0, 1), (1, 3)
    groups = np.array([places.transpose([a for a in range(5) if a not in on] + [*on]).reshape(81, 9) for on in axes])
    known = sets[-1].project(np.full(sudoku.SHAPE, -1.0)).ravel()
    return sets, rng.random(sudoku.SHAPE), (groups, known)


def concur(start: np.ndarray, groups: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Douglas-Rachford on five copies. ``known`` is negative where there is no clue."""
    x, p, mean, apart = np.empty((5, 729)), np.empty((5, 729)), np.empty(729), 1.0
    x[:] = start.ravel()
    while apart > TOLERANCE:
        p[:4] = 0.0
        for k in range(4):
            for g in range(81):
                chosen, top = groups[k, g, 0], -1e300
                for j in range(9):
                    place = groups[k, g, j]
                    chosen, top = place if x[k, place] > top else chosen, max(top, x[k, place])
                p[k, chosen] = 1.0
        apart = 0.0
        for i in range(729):
            p[4, i] = x[4, i] if known[i] < 0 else known[i]
            four = p[0, i] + p[1, i] + p[2, i] + p[3, i]
            apart += abs(four - 4 * (p[0, i] if known[i] < 0 else known[i]))
            mean[i] = 0.4 * (four + p[4, i]) - 0.2 * (x[0, i] + x[1, i] + x[2, i] + x[3, i] + x[4, i])
        for k in range(5):
            for i in range(729):
                x[k, i] += mean[i] - p[k, i]
    return p[0].copy().reshape(start.shape)


def race(title: str, draw: Callable[..., Case], count: int, name: str, rival: Callable[..., Any], goal: float) -> Race:
    cases = cache(lambda: [draw(rng) for rng in map(np.random.default_rng, range(count))])

    def entrants() -> Entrants:
        compiled, drawn = jitted(rival), cases()
        return {
            "crmfast": lambda: [cf.solve(sets, start, max_iter=100_000).x for sets, start, _ in drawn],
            name: lambda: [compiled(start, *rest) for _, start, rest in drawn],
        }

    def is_right(points: list[np.ndarray]) -> bool:
        pairs = zip(points, cases(), strict=True)
        return all(entry.distance(x) < 2 * TOLERANCE for x, (sets, _, _) in pairs for entry in sets)

    return Race(title, entrants, is_right, {name: goal / 2}, {name: goal}, count)


RACES = [
    race("two spheres, n = 1,000", two_spheres, 8, "Numba's alternating projections", cyclic, 0.8),
    race("the simplex and a ball, n = 100", simplex_and_ball, 32, "Numba's DR", reflect_in_simplex, 0.7),
    race("ten balls, n = 10", ten_balls, 32, "Numba's relaxed projections", cyclic, 0.5),
    race("Inkala's Sudoku", puzzle, 64, "Numba's DR", concur, 0.7),
]
