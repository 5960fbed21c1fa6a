"""Many small projections on a polytope within a cube, against DAQP. Making the sets is timed."""

from __future__ import annotations

from functools import cache

import numpy as np

import crmfast as cf
from benchmarks.races import Entrants, Race
from benchmarks.races.backend import peer

COUNT, M, N = 2000, 20, 8
ACCURACY = 1e-8
Problems = tuple[np.ndarray, np.ndarray, np.ndarray]  # for each: a matrix, its upper bounds, and a point


@cache
def unrelated() -> Problems:
    rng = np.random.default_rng(0)
    matrices, members = rng.standard_normal((COUNT, M, N)), rng.uniform(-0.5, 0.5, (COUNT, N, 1))
    return matrices, (matrices @ members)[..., 0] + rng.uniform(0.05, 1, (COUNT, M)), rng.normal(0, 1.5, (COUNT, N))


@cache
def drifting() -> Problems:
    """One matrix, with bounds and a point that move a little at each tick."""
    rng = np.random.default_rng(0)
    waves = np.cos(np.outer(np.arange(COUNT), rng.uniform(0.005, 0.02, M + N)) + rng.uniform(0, 2 * np.pi, M + N))
    return np.broadcast_to(rng.standard_normal((M, N)), (COUNT, M, N)), 0.6 + 0.4 * waves[:, :M], 1.5 * waves[:, M:]


def is_optimal(problems: Problems, answers: np.ndarray) -> bool:
    from scipy.optimize import nnls

    for matrix, upper, point, x in zip(*problems, answers, strict=True):
        normals = np.vstack([matrix, np.eye(N), -np.eye(N)])
        excess = normals @ x - np.r_[upper, np.ones(2 * N)]
        if excess.max() > ACCURACY or nnls(normals.T * (excess > -ACCURACY), point - x)[1] > ACCURACY:
            return False
    return True


def daqp_bounds(uppers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the cube come first."""
    return np.hstack([np.ones((COUNT, N)), uppers]), np.repeat([-1, -1e30], [N, M])


def at_once() -> Entrants:
    daqp, (matrices, uppers, points) = peer("daqp"), unrelated()

    def ours() -> np.ndarray:
        polytopes = cf.Polyhedron(cf.Batched(matrices), upper=cf.Batched(uppers))
        return cf.nearest_batch([polytopes, cf.Box(-1, 1)], points, threads=1).x

    def theirs() -> np.ndarray:
        (tops, bottom), identity, found = daqp_bounds(uppers), np.eye(N), np.empty_like(points)
        for i, slope in enumerate(-points):
            found[i] = daqp.solve(identity, slope, matrices[i], tops[i], bottom, primal_tol=1e-10)[0]
        return found

    return {"crmfast": ours, "DAQP": theirs}


def in_turn() -> Entrants:
    daqp, (matrices, uppers, points) = peer("daqp"), drifting()
    matrix = matrices[0].copy()

    def ours() -> np.ndarray:
        polytope, cube, found = cf.Polyhedron(matrix), cf.Box(-1, 1), np.empty_like(points)
        for i, point in enumerate(points):
            found[i] = cf.nearest([polytope.replace(upper=uppers[i]), cube], point).x
        return found

    def theirs() -> np.ndarray:
        (tops, bottom), solver, found = daqp_bounds(uppers), daqp.Model(), np.empty_like(points)
        solver.setup(np.eye(N), np.zeros(N), matrix, tops[0], bottom)
        solver.settings = {"primal_tol": 1e-10}
        for i, slope in enumerate(-points):
            solver.update(f=slope, bupper=tops[i])
            found[i] = solver.solve()[0]
        return found

    return {"crmfast": ours, "DAQP, warm-started": theirs}


RACES = [
    Race(
        f"{COUNT:,} different polytopes at once, {M} rows, n = {N}", at_once, lambda x: is_optimal(unrelated(), x),
        {"DAQP": 2.0}, {"DAQP": 3.0},
    ),
    Race(
        f"a polytope whose bounds move at each tick, {M} rows, n = {N}", in_turn, lambda x: is_optimal(drifting(), x),
        {"DAQP, warm-started": 0.5}, {"DAQP, warm-started": 0.8}, COUNT,
    ),
]  # fmt: skip
