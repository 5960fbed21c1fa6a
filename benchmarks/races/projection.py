"""The nearest point of one set, and of linear sets, whose making is timed. Every answer must be optimal to 1e-8."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import crmfast as cf
from benchmarks.races import Entrants, Race
from benchmarks.races.backend import peer

COUNT = 8  # problems in a race
ACCURACY = 1e-8
RANK = 10
Projection = Callable[[np.ndarray], np.ndarray]


@cache
def problems(m: int, n: int, filled: int = 0) -> list[tuple[Any, np.ndarray, np.ndarray]]:
    """Unit rows, with so many entries each if they are sparse; their upper bounds; a start."""
    from scipy.sparse import csr_array

    rng, found = np.random.default_rng(0), []
    for _ in range(COUNT):
        matrix = rng.standard_normal((m, n)) * (rng.random((m, n)).argsort() < (filled or n))
        matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
        found.append((csr_array(matrix) if filled else matrix, rng.uniform(0.1, 1, m), rng.normal(0, 3, n)))
    return found


def is_optimal(size: tuple[int, ...], points: list[np.ndarray]) -> bool:
    from scipy.optimize import nnls

    for (matrix, upper, x0), x in zip(problems(*size), points, strict=True):
        excess = matrix @ x - upper
        active = matrix[excess > -ACCURACY] @ np.eye(len(x))
        if excess.max() > ACCURACY or nnls(active.T, x0 - x, maxiter=50 * len(upper))[1] > ACCURACY:
            return False
    return True


def ours(matrix: Any, upper: np.ndarray, x0: np.ndarray) -> np.ndarray:
    return cf.nearest([cf.Polyhedron(matrix, upper=upper)], x0).x


def on_each(size: tuple[int, ...], project: Callable[..., np.ndarray]) -> Callable[[], list[np.ndarray]]:
    cases = problems(*size)
    return lambda: [project(*case) for case in cases]


def against_daqp(size: tuple[int, ...]) -> Entrants:
    daqp, identity = peer("daqp"), np.eye(size[1])
    theirs = on_each(size, lambda matrix, upper, x0: daqp.solve(identity, -x0, matrix, upper, primal_tol=1e-10)[0])
    return {"crmfast": on_each(size, ours), "DAQP": theirs}


def hildreth(values: np.ndarray, columns: np.ndarray, upper: np.ndarray, x0: np.ndarray) -> np.ndarray:
    """For unit rows of five entries each."""
    x, weights, longest = x0.copy(), np.zeros(len(upper)), 1.0
    while longest > 1e-11:
        longest = 0.0
        for i in range(len(upper)):
            product = 0.0
            for e in range(5 * i, 5 * i + 5):
                product += values[e] * x[columns[e]]
            step = max(product - upper[i], -weights[i])
            if step:
                weights[i], longest = weights[i] + step, max(longest, abs(step))
                for e in range(5 * i, 5 * i + 5):
                    x[columns[e]] -= step * values[e]
    return x


def against_numba(size: tuple[int, ...]) -> Entrants:
    compiled = peer("numba").njit(fastmath=True)(hildreth)
    theirs = on_each(size, lambda matrix, *rest: compiled(matrix.data, matrix.indices.view(np.uint32), *rest))
    return {"crmfast": on_each(size, ours), "Numba": theirs}


def cubes() -> Entrants:
    from scipy.sparse import identity

    def error(cube: cf.Polyhedron, x: np.ndarray) -> float:
        return float(np.abs(cube.project(x) - x.clip(0, 1)).max())

    x = np.random.default_rng(0).normal(0, 3, 15_000)
    sizes = {"crmfast": 1200, "n = 15,000": 15_000}
    return {name: partial(error, cf.Polyhedron(identity(n), 0, 1), x[:n]) for name, n in sizes.items()}


def redundant() -> Entrants:
    sets, x0 = [cf.Box(0, 1), cf.Hyperplane(np.ones(900), 10)], np.random.default_rng(0).standard_normal(900)
    more = [*sets, cf.Halfspace(np.ones(900), 20)]
    others = [cf.Box(0, 1), sets[1]]  # a first set keeps what it has made for its last problem
    return {"crmfast": partial(cf.nearest, more, x0), "without it": partial(cf.nearest, others, x0)}


def polytope_race(entrants: Callable[..., Entrants], rival: str, goal: float, *size: int) -> Race:
    title = f"projection on {size[0]} {'sparse ' * (len(size) > 2)}inequalities, n = {size[1]}"
    return Race(title, partial(entrants, size), partial(is_optimal, size), {rival: 1.0}, {rival: goal}, COUNT)


def michelot(x: np.ndarray) -> np.ndarray:
    level, before = -1e300, -1
    while True:
        excess, count = -1.0, 0
        for i in range(len(x)):
            excess += x[i] if x[i] > level else 0.0
            count += x[i] > level
        if 0 <= before <= count:
            return np.maximum(x - level, 0.0)
        level, before = excess / count, count


def by_sorting(x: np.ndarray) -> np.ndarray:
    return np.maximum(x - np.max((np.sort(x)[::-1].cumsum() - 1) / np.arange(1, len(x) + 1)), 0)


def positive_part(x: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(x)
    factor = vectors * np.sqrt(np.maximum(values, 0.0))
    return factor @ factor.T


def by_svd(x: np.ndarray) -> np.ndarray:
    left, values, right = np.linalg.svd(x)
    return left[:, :RANK] @ (values[:RANK, None] * right[:RANK])


def arpack() -> Projection:
    svds = peer("scipy.sparse.linalg").svds

    def project(x: np.ndarray) -> np.ndarray:
        left, values, right = svds(x, RANK)
        return left @ (values[:, None] * right)

    return project


def jitted(function: Projection) -> Projection:
    peer("scipy")  # for its LAPACK
    return peer("numba").njit(fastmath=True, error_model="numpy")(function)


def vectors(rng: np.random.Generator) -> np.ndarray:
    """From a few of their entries to a fifth stay positive."""
    return rng.standard_normal((4, 10_000)) * 0.1 ** np.arange(4)[:, None]


def symmetric(n: int, rng: np.random.Generator) -> np.ndarray:
    halves = rng.standard_normal((COUNT, n, n))
    return halves + halves.transpose(0, 2, 1)


def noisy(signal: float, rng: np.random.Generator) -> np.ndarray:
    left, right = rng.standard_normal((2, 500, RANK))
    return signal * left @ right.T + rng.standard_normal((1, 500, 500))


def set_race(
    title: str,
    make: Callable[[], cf.Set],
    draw: Callable[[np.random.Generator], np.ndarray],
    exact: Projection,
    rival: str,
    make_rival: Callable[[], Projection],
    goal: float,
    units: int = 1,
) -> Race:
    points = cache(lambda: list(draw(np.random.default_rng(0))))

    def entrants() -> Entrants:
        projections = {"crmfast": make().project, rival: make_rival()}
        return {name: lambda project=project: [*map(project, points())] for name, project in projections.items()}

    def is_right(answers: list[np.ndarray]) -> bool:
        return all(np.abs(p - exact(x)).max() < ACCURACY for p, x in zip(answers, points(), strict=True))

    return Race(f"projection on {title}", entrants, is_right, {rival: goal / 2}, {rival: goal}, units)


RACES = [
    set_race("the simplex, n = 10,000", cf.Simplex, vectors, by_sorting, "Numba", partial(jitted, michelot), 1.2, 4),
    *(
        set_race(
            f"the semidefinite cone, {n} × {n}", cf.PSDCone, partial(symmetric, n), positive_part,
            "Numba with LAPACK", partial(jitted, positive_part), 1.5, COUNT,
        )
        for n in (3, 30)
    ),
    set_race(
        f"rank {RANK}, 500 × 500 with a little noise", partial(cf.Rank, RANK), partial(noisy, 10), by_svd,
        "SciPy's svds", arpack, 0.8,
    ),
    set_race(
        f"rank {RANK}, 500 × 500 of pure noise", partial(cf.Rank, RANK), partial(noisy, 0), by_svd,
        "NumPy's svd", lambda: by_svd, 1.0,
    ),
    polytope_race(against_daqp, "DAQP", 1.5, 20, 5),
    polytope_race(against_daqp, "DAQP", 1.3, 200, 50),
    polytope_race(against_numba, "Numba", 1.2, 1000, 500, 5),
    Race("projection on a sparse cube, n = 1200", cubes, lambda error: error < ACCURACY, floors={"n = 15,000": 1.0}),
    Race("projection with a redundant halfspace", redundant, lambda r: r.converged, floors={"without it": 0.5}),
]  # fmt: skip
