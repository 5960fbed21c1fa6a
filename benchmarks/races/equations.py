"""The unit cube and dense equations, against Douglas-Rachford in NumPy and in Numba."""

from __future__ import annotations

import numpy as np

import crmfast as cf
from benchmarks.baselines import TOLERANCE
from benchmarks.races import Entrants, Race
from benchmarks.races.projection import jitted


def by_cholesky(matrix: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows and their levels, with no check of the condition number."""
    inverse = np.linalg.inv(np.linalg.cholesky(matrix @ matrix.T))
    return inverse @ matrix, inverse @ rhs


def by_numpy(rows: np.ndarray, levels: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """All starts at once. Those that have converged drop out."""
    answers, x, going = starts.copy(), starts, np.arange(len(starts))
    while len(going):
        answers[going] = p = np.clip(x, 0, 1)
        u = p - x
        step = u - ((p + u) @ rows.T - levels) @ rows
        x = x + step
        if not (keep := (step * step).sum(axis=1) > TOLERANCE**2).all():
            x, going = x[keep], going[keep]
    return answers


def in_loops(rows: np.ndarray, levels: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The same, start by start."""
    answers, x, reflection, step = np.empty_like(starts), starts[0].copy(), starts[0].copy(), starts[0].copy()
    for t in range(len(starts)):
        x[:], moved = starts[t], 1.0
        while moved > TOLERANCE**2:
            for i in range(len(x)):
                answers[t, i] = p = max(0.0, min(x[i], 1.0))
                step[i], reflection[i] = p - x[i], 2 * p - x[i]
            for k in range(len(rows)):
                lack = levels[k]
                for i in range(len(x)):
                    lack -= rows[k, i] * reflection[i]
                for i in range(len(x)):
                    step[i] += lack * rows[k, i]
            moved = 0.0
            for i in range(len(x)):
                x[i], moved = x[i] + step[i], moved + step[i] * step[i]
    return answers


class Cube:
    def __init__(self, m: int, n: int, starts: int) -> None:
        rng = np.random.default_rng(n)
        self.matrix, self.starts = rng.standard_normal((m, n)) / np.sqrt(n), 3 * rng.standard_normal((starts, n))
        self.rhs = self.matrix @ rng.random(n)

    def sets(self) -> list[cf.Set]:
        return [cf.Box(0, 1), cf.Affine(self.matrix, self.rhs)]

    def holds(self, x: np.ndarray) -> bool:
        return bool(x.min() >= 0 and x.max() <= 1 and np.abs(x @ self.matrix.T - self.rhs).max() < 10 * TOLERANCE)

    def once(self) -> Entrants:
        compiled = jitted(in_loops)
        return {
            "crmfast": lambda: cf.solve(self.sets(), self.starts[0], threads=1).x,
            "NumPy": lambda: by_numpy(*by_cholesky(self.matrix, self.rhs), self.starts),
            "Numba": lambda: compiled(*by_cholesky(self.matrix, self.rhs), self.starts),
        }

    def batch(self) -> Entrants:
        sets, flat, compiled = self.sets(), by_cholesky(self.matrix, self.rhs), jitted(in_loops)
        return {
            "crmfast": lambda: cf.solve_batch(sets, self.starts, threads=1).x,
            "NumPy": lambda: by_numpy(*flat, self.starts),
            "Numba": lambda: compiled(*flat, self.starts),
            "solve, start by start": lambda: np.array([cf.solve(sets, start, threads=1).x for start in self.starts]),
        }


WIDE, SHORT, MANY = Cube(100, 1000, 1), Cube(5, 10, 2000), Cube(400, 800, 128)
RACES = [
    Race("make a box and 100 dense equations, and solve once, n = 1000", WIDE.once, WIDE.holds),
    Race("a box and 5 equations from 2,000 starts, n = 10", SHORT.batch, SHORT.holds),
    Race("a box and 400 dense equations from 128 starts, n = 800", MANY.batch, MANY.holds),
]
