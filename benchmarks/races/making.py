"""Small problems whose sets are made inside the timed call."""

from __future__ import annotations

import numpy as np

import crmfast as cf
from benchmarks.baselines import TOLERANCE
from benchmarks.races import Entrants, Race
from benchmarks.races.projection import jitted

CENTER, START = np.array([2.0, 1.0, 2.0]), np.array([1.0, -3.0, 2.0])
RADIUS = 1.6


def is_common(x: np.ndarray) -> bool:
    return bool(max(np.linalg.norm(x - CENTER) - RADIUS, np.abs(x).max() - 1) < 2e-10)


def reflect_in_ball(start: np.ndarray, center: np.ndarray, radius: float) -> np.ndarray:
    """Douglas-Rachford on a ball and the cube from -1 to 1."""
    x, shadow, moved = start.copy(), np.empty_like(start), 1.0
    while moved > TOLERANCE**2:
        square = moved = 0.0
        for i in range(len(x)):
            square += (x[i] - center[i]) ** 2
        ratio = radius / np.sqrt(square) if square > radius * radius else 1.0
        for i in range(len(x)):
            shadow[i] = center[i] + ratio * (x[i] - center[i])
            step = max(-1.0, min(2 * shadow[i] - x[i], 1.0)) - shadow[i]
            x[i], moved = x[i] + step, moved + step * step
    return shadow


def overshoot(start: np.ndarray, matrix: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Relaxed projections on the rows in turn, until each has been met since the last move."""
    x, met, k = start.copy(), 0, 0
    while met < len(upper):
        height, square, met = -upper[k], 0.0, met + 1
        for i in range(len(x)):
            height += matrix[k, i] * x[i]
        if height > TOLERANCE:
            for i in range(len(x)):
                square += matrix[k, i] * matrix[k, i]
            share, met = 1.5 * height / square, 1
            for i in range(len(x)):
                x[i] -= share * matrix[k, i]
        k = k + 1 if k + 1 < len(upper) else 0
    return x


def ball_and_box() -> Entrants:
    made, rival = [cf.Ball(CENTER, RADIUS), cf.Box(-1, 1)], jitted(reflect_in_ball)
    return {
        "crmfast": lambda: cf.solve([cf.Ball(CENTER, RADIUS), cf.Box(-1, 1)], START).x,
        "Numba's DR": lambda: rival(START, CENTER, RADIUS),
        "with the sets made before": lambda: cf.solve(made, START).x,
    }


def nearest() -> Entrants:
    made = [cf.Ball(CENTER, RADIUS), cf.Box(-1, 1)]
    return {"crmfast": lambda: cf.nearest(made, START).x, "solve, for any point": lambda: cf.solve(made, START).x}


def halfspaces_race(m: int, n: int) -> Race:
    rng = np.random.default_rng(m)
    matrix, inside, start = rng.standard_normal((m, n)), rng.standard_normal(n), 3 * rng.standard_normal(n)
    upper = matrix @ inside + rng.uniform(0.05, 2, m)
    pairs = list(zip(matrix, upper.tolist(), strict=True))

    def entrants() -> Entrants:
        made, rival = [cf.Halfspace(*pair) for pair in pairs], jitted(overshoot)
        return {
            "crmfast": lambda: cf.solve([cf.Halfspace(*pair) for pair in pairs], start).x,
            "stacking, then Numba": lambda: rival(start, *map(np.array, zip(*pairs, strict=True))),
            "with the sets made before": lambda: cf.solve(made, start).x,
            "as one Polyhedron": lambda: cf.solve([cf.Polyhedron(matrix, upper=upper)], start).x,
        }

    title = f"make {m} halfspaces, and solve once, n = {n}"
    return Race(title, entrants, lambda x: bool((matrix @ x - upper).max() < 1e-9))


RACES = [
    Race("make a ball and a box, and solve once, n = 3", ball_and_box, is_common),
    halfspaces_race(200, 20),
    Race("nearest point of a ball and a box, n = 3", nearest, is_common),
]
