"""Searches for matrices with a prescribed structure, against the NumPy loop that suits each problem.

The orbits are chaotic, so a row is the time for several starts.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

import crmfast as cf
from benchmarks.races import Entrants, Race

STARTS, TOLERANCE, MOST_STEPS = 16, 1e-9, 100_000


def is_hadamard(matrix: np.ndarray) -> bool:
    return bool((abs(matrix) == 1).all()) and np.array_equal(matrix @ matrix.T, len(matrix) * np.eye(len(matrix)))


def hadamard_by_crmfast(start: np.ndarray) -> np.ndarray:
    sets = [cf.Values([-1, 1]), cf.Orthogonal(np.sqrt(len(start)))]
    return cf.solve(sets, start, atol=TOLERANCE, max_iter=MOST_STEPS).x


def hadamard_by_numpy(point: np.ndarray) -> np.ndarray:
    """Douglas-Rachford, relaxed to suit these orders. It tests the signs, so it need not wait for a small gap."""
    target = len(point) * np.eye(len(point))
    for _ in range(MOST_STEPS):
        rounded = np.copysign(1.0, point)
        if (rounded @ rounded.T == target).all():
            break
        u, _, vt = np.linalg.svd(2 * rounded - point)
        point = point + 0.3 * (len(point) ** 0.5 * (u @ vt) - rounded)
    return rounded


def coherence(count: int, dimension: int) -> float:
    """Welch's bound on the largest cosine between so many lines, which only an equiangular tight frame attains."""
    return float(np.sqrt((count / dimension - 1) / (count - 1)))


def is_frame(dimension: int, gram: np.ndarray) -> bool:
    """A tight frame's Gram matrix is a multiple of a projector."""
    count = len(gram)
    cosines = np.where(np.eye(count), 1, coherence(count, dimension))
    errors = gram - gram.T, gram @ gram - count / dimension * gram, abs(gram) - cosines
    return all(abs(error).max() < 1e-7 for error in errors)


def frame_by_crmfast(dimension: int, start: np.ndarray) -> np.ndarray:
    count, cosine = len(start), coherence(len(start), dimension)
    tight, eye = cf.Spectrum(count / dimension * (np.arange(count) < dimension)), np.eye(count)
    entries = cf.Box(np.where(eye, 1, -cosine), np.where(eye, 1, cosine))
    return cf.solve([tight, entries], start, atol=TOLERANCE, max_iter=MOST_STEPS).x


def frame_by_numpy(dimension: int, start: np.ndarray) -> np.ndarray:
    """Alternating projections."""
    count, cosine, bounded = len(start), coherence(len(start), dimension), (start + start.T) / 2
    for _ in range(MOST_STEPS):
        leading = np.linalg.eigh(bounded)[1][:, -dimension:]
        tight = count / dimension * (leading @ leading.T)
        bounded = np.minimum(np.maximum(tight, -cosine), cosine)
        bounded.flat[:: count + 1] = 1
        if np.vdot(gap := tight - bounded, gap) <= TOLERANCE**2:
            break
    return tight


def race(
    title: str, side: int, spread: float, ours: Callable[..., np.ndarray], rival: Callable[..., np.ndarray],
    is_right: Callable[[np.ndarray], bool], goal: float,
) -> Race:  # fmt: skip
    def entrants() -> Entrants:
        starts = np.random.default_rng(0).normal(0, spread, (STARTS, side, side))
        return {"crmfast": lambda: list(map(ours, starts)), "NumPy": lambda: list(map(rival, starts))}

    title = f"{title}, with the making of the sets"
    return Race(title, entrants, lambda found: all(map(is_right, found)), goals={"NumPy": goal}, units=STARTS)


def hadamard(order: int) -> Race:
    title = f"find a Hadamard matrix of order {order}"
    return race(title, order, 1.0, hadamard_by_crmfast, hadamard_by_numpy, is_hadamard, 0.7)


def frame(count: int, dimension: int) -> Race:
    functions = (partial(function, dimension) for function in (frame_by_crmfast, frame_by_numpy, is_frame))
    title = f"find {count} equiangular lines in {dimension} dimensions"
    return race(title, count, coherence(count, dimension), *functions, 1.0)


RACES = [hadamard(12), hadamard(16), frame(16, 6)]
