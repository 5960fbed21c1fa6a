"""Nearest points of sets that are not all linear. Every entrant must come within 1e-9 of the answer in each entry."""

from __future__ import annotations

from functools import cache

import numpy as np

import crmfast as cf
from benchmarks.races import Entrants, Race, Unavailable

N = 100
ACCURACY = 1e-9


@cache
def given() -> np.ndarray:
    upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (N, N)), 1)
    return upper + upper.T + np.eye(N)


def semidefinite(x: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(x)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def unit_diagonal(x: np.ndarray) -> np.ndarray:
    x = x.copy()
    np.fill_diagonal(x, 1)
    return x


def by_numpy(tolerance: float) -> np.ndarray:
    """Dykstra's algorithm as Higham gives it: the affine set needs no correction."""
    x, correction = given(), np.zeros((N, N))
    while True:
        y = semidefinite(x - correction)
        correction += y - x
        x = unit_diagonal(y)
        if np.abs(x - y).max() < tolerance:
            return x


def by_newton() -> np.ndarray:
    """Qi and Sun's Newton method on the diagonal shift, with conjugate gradients and without safeguards."""
    shift = np.zeros(N)
    while True:
        values, vectors = np.linalg.eigh(given() + np.diag(shift))
        above, below = values[values > 0], values[values <= 0]
        up, down = vectors[:, len(below) :], vectors[:, : len(below)]
        direction = left = 1 - (up * up) @ above
        if (square := left @ left) < 1e-20:
            return (up * above) @ up.T
        inner, slopes = np.square(up @ up.T), 2 * above[:, None] / np.subtract.outer(above, below)
        enough = max(min(square, 1e-4) * square, 1e-21)
        while square > enough:
            image = inner @ direction + (up @ (slopes * ((up.T * direction) @ down)) * down).sum(axis=1)
            length = square / (direction @ image)
            shift, left, before = shift + length * direction, left - length * image, square
            direction = left + (square := left @ left) / before * direction


@cache
def answer() -> np.ndarray:
    return by_numpy(1e-13)


def is_right(x: np.ndarray) -> bool:
    return bool(np.abs(x - answer()).max() < ACCURACY)


def entrants() -> Entrants:
    try:
        from pyproximal.projection import GenericIntersectionProj
    except ImportError:
        raise Unavailable("needs pyproximal") from None
    sets = [cf.PSDCone(), cf.Fixed(np.eye(N, dtype=bool), 1)]
    # The peers get the loosest tolerance, among the powers of ten, that passes the check.
    theirs = GenericIntersectionProj([semidefinite, unit_diagonal], niter=10_000, tol=1e-9)
    return {
        "crmfast": lambda: cf.nearest(sets, given()).x,
        "pyproximal": lambda: theirs(given()),
        "NumPy": lambda: by_numpy(1e-9),
        "NumPy, Newton": by_newton,
    }


def cut_ball_race(n: int) -> Race:
    """Against plain Dykstra on the same sets' ``project``."""
    rng = np.random.default_rng(n)
    normals = rng.standard_normal((5, n)) / np.sqrt(n)
    start = 2 * (rng.standard_normal(n) + normals.sum(axis=0))
    sets = [cf.Ball(0, 0.7 * np.sqrt(n)), cf.Box(-1, 1), *(cf.Halfspace(normal, 0.3) for normal in normals)]

    def dykstra(tolerance: float) -> np.ndarray:
        x, corrections = start, np.zeros((len(sets), n))
        while True:
            before = corrections.copy()
            for entry, correction in zip(sets, corrections, strict=True):
                correction += x
                correction -= (x := entry.project(correction))
            if np.abs(corrections - before).max() < tolerance:
                return x

    def contestants() -> Entrants:
        return {"crmfast": lambda: cf.nearest(sets, start).x, "Dykstra's loop in Python": lambda: dykstra(1e-10)}

    title = f"nearest point of a ball, a box and five halfspaces, n = {n}"
    return Race(title, contestants, lambda x: bool(np.abs(x - dykstra(1e-13)).max() < ACCURACY))


RACES = [
    Race(f"nearest correlation matrix, n = {N}", entrants, is_right, floors={"pyproximal": 1.0, "NumPy": 1.0}),
    cut_ball_race(200),
]
