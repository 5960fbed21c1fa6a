"""Batches whose rows have sets of their own, or a vectorised projection. Making the sets is timed."""

from __future__ import annotations

import numpy as np

import crmfast as cf
from benchmarks.baselines import TOLERANCE
from benchmarks.races import Entrants, Race
from benchmarks.races.projection import jitted

COUNT = 100_000
RIVAL = "Numba's Gauss–Newton"


def locate(beacons: np.ndarray, ranges: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """Gauss-Newton in space, by an LDLᵀ factorisation. A step that makes the fit worse is halved."""
    found = np.empty_like(guesses)
    for row in range(len(guesses)):
        x0, x1, x2 = guesses[row]
        least, d0, d1, d2 = np.inf, 0.0, 0.0, 0.0
        for _ in range(200):
            h00, h11, h22, h10, h20, h21, r0, r1, r2, misfit = 1e-10, 1e-10, 1e-10, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
            for k in range(beacons.shape[0]):
                n0, n1, n2 = beacons[k, row, 0] - x0, beacons[k, row, 1] - x1, beacons[k, row, 2] - x2
                apart = np.sqrt(n0 * n0 + n1 * n1 + n2 * n2)
                excess, n0, n1, n2 = apart - ranges[k, row], n0 / apart, n1 / apart, n2 / apart
                h00, h11, h22 = h00 + n0 * n0, h11 + n1 * n1, h22 + n2 * n2
                h10, h20, h21 = h10 + n1 * n0, h20 + n2 * n0, h21 + n2 * n1
                r0, r1, r2, misfit = r0 + excess * n0, r1 + excess * n1, r2 + excess * n2, misfit + excess * excess
            if misfit > 1.000000001 * least:
                d0, d1, d2 = 0.5 * d0, 0.5 * d1, 0.5 * d2
                x0, x1, x2 = x0 - d0, x1 - d1, x2 - d2
                continue
            least = misfit
            if misfit < TOLERANCE**2:
                break
            if misfit > 1e-12 and r0 * r0 + r1 * r1 + r2 * r2 < (len(beacons) * TOLERANCE) ** 2:
                break
            l10, l20 = h10 / h00, h20 / h00
            p1 = h11 - l10 * h10
            l21, r1 = (h21 - l20 * h10) / p1, r1 - l10 * r0
            d2 = (r2 - l20 * r0 - l21 * r1) / (h22 - l20 * h20 - l21 * l21 * p1)
            d1 = r1 / p1 - l21 * d2
            d0 = r0 / h00 - l10 * d1 - l20 * d2
            x0, x1, x2 = x0 + d0, x1 + d1, x2 + d2
        found[row, 0], found[row, 1], found[row, 2] = x0, x1, x2
    return found


def ranging(title: str, count: int, noise: float, method: str, goal: float) -> Race:
    def problem() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rng = np.random.default_rng(count)
        places, beacons = 3 * rng.standard_normal((COUNT, 3)), 6 * rng.standard_normal((count, COUNT, 3))
        ranges = abs(np.linalg.norm(beacons - places, axis=2) + noise * rng.standard_normal((count, COUNT)))
        return beacons, ranges, places + rng.standard_normal((COUNT, 3))

    def entrants() -> Entrants:
        (beacons, ranges, guesses), rival = problem(), jitted(locate)

        def ours() -> np.ndarray:
            spheres = [cf.Sphere(cf.Batched(b), cf.Batched(r)) for b, r in zip(beacons, ranges, strict=True)]
            return cf.solve_batch(spheres, guesses, method=method, threads=1).x

        return {"crmfast": ours, RIVAL: lambda: rival(beacons, ranges, guesses)}

    def is_stationary(x: np.ndarray) -> bool:
        beacons, ranges, _ = problem()
        apart = np.linalg.norm(beacons - x, axis=2)
        pull = ((beacons - x) * (1 - ranges / apart)[..., None]).sum(axis=0)
        fits = abs(apart - ranges).max(axis=0) < 1e-8 + 8 * noise
        return bool(np.mean(fits & (abs(pull).max(axis=1) < 1e-8)) > 0.99)

    return Race(title, entrants, is_stationary, {RIVAL: 0.6 * goal}, {RIVAL: goal})


def onto_circle(points: np.ndarray) -> np.ndarray:
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def stacks() -> Entrants:
    starts, line = np.random.default_rng(0).standard_normal((2000, 2)), cf.Hyperplane([0, 1], 0.6)
    return {
        "crmfast": lambda: cf.solve_batch([cf.Custom(onto_circle, vectorized=True), line], starts).x,
        "one point at a time": lambda: cf.solve_batch([cf.Custom(onto_circle), line], starts).x,
    }


RACES = [
    ranging("100,000 places, each from its own 3 ranges", 3, 0.0, "auto", 1.0),
    ranging("100,000 places, each fitted to its own 4 noisy ranges", 4, 0.05, "least_squares", 0.8),
    Race("2,000 starts on a vectorised projection", stacks, lambda x: bool(np.allclose(abs(x), [0.8, 0.6]))),
]
