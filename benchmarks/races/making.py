"""Small problems whose sets are made inside the timed call."""

from __future__ import annotations

import numpy as np

import crmfast as cf
from benchmarks.races import Entrants, Race

CENTER, START = np.array([2.0, 1.0, 2.0]), np.array([1.0, -3.0, 2.0])
RADIUS = 1.6


def is_common(x: np.ndarray) -> bool:
    return bool(max(np.linalg.norm(x - CENTER) - RADIUS, np.abs(x).max() - 1) < 2e-10)


def ball_and_box() -> Entrants:
    made = [cf.Ball(CENTER, RADIUS), cf.Box(-1, 1)]
    return {
        "crmfast": lambda: cf.solve([cf.Ball(CENTER, RADIUS), cf.Box(-1, 1)], START).x,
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
        made = [cf.Halfspace(*pair) for pair in pairs]
        return {
            "crmfast": lambda: cf.solve([cf.Halfspace(*pair) for pair in pairs], start).x,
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
