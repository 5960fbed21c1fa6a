"""The unit sphere and a hyperplane at distance 1/2 from its center, or a subspace."""

from __future__ import annotations

import os
from functools import partial
from importlib.util import find_spec

import numpy as np

import crmfast as cf
from benchmarks import baselines
from benchmarks.races import Entrants, Race, Unavailable

STARTS = 200_000


def geometry(n: int) -> tuple[np.ndarray, np.ndarray]:
    normal = np.random.default_rng(n).standard_normal(n)
    normal /= np.linalg.norm(normal)
    return -0.5 * normal, normal


def sets_of(n: int, fused: bool = True) -> list[cf.Set]:
    """The hyperplane, written as an `Affine`, keeps a run on the general loop that serves all other sets."""
    center, normal = geometry(n)
    return [cf.Sphere(center, 1), cf.Hyperplane(normal, 0) if fused else cf.Affine([normal], 0)]


def start_of(n: int) -> np.ndarray:
    return 3 * np.random.default_rng(1).standard_normal(n) / np.sqrt(n)


def starts_of(n: int) -> np.ndarray:
    return np.random.default_rng(2).uniform(-2, 2, (STARTS, n))


def on_both(points: np.ndarray) -> bool:
    points = np.asarray(points)
    center, normal = geometry(points.shape[-1])
    return bool(max(np.abs(np.linalg.norm(points - center, axis=-1) - 1).max(), np.abs(points @ normal).max()) < 2e-10)


def single(n: int) -> Entrants:
    (center, normal), sets, general, x0 = geometry(n), sets_of(n), sets_of(n, fused=False), start_of(n)
    sphere = baselines.onto_sphere(center)
    entrants: Entrants = {
        "crmfast": (
            (lambda: cf.solve(sets, x0, method="crm").x)
            if n <= 10_000  # the default is one thread
            else (lambda: cf.solve(sets, x0, method="crm", threads=1).x)
        ),
        "NumPy": lambda: baselines.numpy_solve(sphere, lambda x: x - (normal @ x) * normal, x0),
    }
    if find_spec("numba"):
        solve = baselines.numba_solvers()[0]
        entrants["Numba"] = lambda: solve(center, normal, x0)
    entrants["general loop"] = lambda: cf.solve(general, x0, method="crm", threads=1).x
    entrants["reference"] = lambda: cf.reference.solve(sets, x0, method="crm").x
    if n <= 1000:
        entrants["limit: a call that returns a copy of x0"] = lambda: np.array(x0, copy=True)
    else:
        passes, out = cf.solve(sets, x0, method="crm").iterations + 2, np.empty(n)
        entrants["limit: a pass over memory for each step"] = lambda: [
            np.add(center, normal, out) for _ in range(passes)
        ]
    return entrants


def batch(n: int) -> Entrants:
    (center, normal), sets, general, starts = geometry(n), sets_of(n), sets_of(n, fused=False), starts_of(n)
    entrants: Entrants = {
        "crmfast": lambda: cf.solve_batch(sets, starts, method="crm", threads=1).x,
        "NumPy": lambda: baselines.numpy_batch(center, normal, starts),
    }
    if find_spec("numba"):
        entrants["Numba"] = partial(baselines.numba_solvers()[1], center, normal, starts)
    if find_spec("jax"):
        entrants["JAX"] = baselines.jax_batch(center, normal, starts)
    entrants["general loop"] = lambda: cf.solve_batch(general, starts, method="crm", threads=1).x
    entrants["limit: writing the results"] = lambda: (starts.copy(), starts.copy(), np.ones((3, STARTS)))
    return entrants


def subspace_problem() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(3)
    basis = np.linalg.qr(rng.standard_normal((1000, 100)))[0].T.copy()
    return basis, 0.5 * rng.standard_normal(1000) / np.sqrt(1000), 0.3 * rng.standard_normal(100) @ basis


def subspace() -> Entrants:
    basis, center, x0 = subspace_problem()
    sets, sphere = [cf.Sphere(center, 1), cf.Subspace(basis)], baselines.onto_sphere(center)
    looks = cf.solve(sets, x0, method="crm").iterations + 1
    return {
        "crmfast": lambda: cf.solve(sets, x0, method="crm").x,
        "NumPy": lambda: baselines.numpy_solve(sphere, lambda x: (basis @ x) @ basis, x0),
        "reference": lambda: cf.reference.solve(sets, x0, method="crm").x,
        "limit: one BLAS product for each step": lambda: [basis @ x0 for _ in range(looks)],
    }


def in_subspace(x: np.ndarray) -> bool:
    basis, center, _ = subspace_problem()
    return bool(max(abs(np.linalg.norm(x - center) - 1), np.linalg.norm(x - (basis @ x) @ basis)) < 2e-10)


def default_method(n: int, fused: bool, many: bool) -> Entrants:
    sets = sets_of(n, fused)
    solve, start = (cf.solve_batch, starts_of(n)) if many else (cf.solve, start_of(n))
    return {
        "crmfast": lambda: solve(sets, start, method="auto", threads=1).x,
        'method="crm"': lambda: solve(sets, start, method="crm", threads=1).x,
    }


def two_threads(n: int, many: bool) -> Entrants:
    if (os.cpu_count() or 1) < 2:
        raise Unavailable("needs two cores")
    sets = sets_of(n)
    solve, start = (cf.solve_batch, np.tile(starts_of(n), (5, 1))) if many else (cf.solve, start_of(n))
    return {"crmfast": lambda: solve(sets, start, threads=2).x, "one thread": lambda: solve(sets, start, threads=1).x}


def targets(numpy: float, numba: float) -> dict[str, float]:
    return {"NumPy": numpy, "Numba": numba}


SINGLES = {
    2: (targets(80, 1.5), targets(200, 3)),
    10: (targets(80, 1.5), targets(200, 3)),
    100: (targets(80, 1.5), targets(200, 3)),
    1000: (targets(20, 0.9), targets(35, 1.5)),
    10**4: (targets(4, 0.7), targets(8, 1.1)),
    10**6: (targets(3, 1.5), targets(6, 3)),
}
BATCHES = {2: (targets(12, 4), targets(30, 10)), 10: (targets(6, 2), targets(14, 4.5))}
RACES = [
    *(Race(f"one solve, n = {n:,}", partial(single, n), on_both, *aims) for n, aims in SINGLES.items()),
    *(Race(f"{STARTS:,} starts, n = {n}", partial(batch, n), on_both, *aims) for n, aims in BATCHES.items()),
    Race("sphere and subspace, n = 1,000, k = 100", subspace, in_subspace, {"NumPy": 1.5}, {"NumPy": 3}),
    *(
        Race(
            f"Auto, {f'{STARTS:,} starts' if many else 'one solve'}, n = {n:,}{'' if fused else ', general loop'}",
            partial(default_method, n, fused, many),
            on_both,
            {'method="crm"': 1 / 2},
            {'method="crm"': 1 / 1.3},
        )
        for fused in (True, False)
        for n, many in ((2, False), (1000, False), (10**6, False), (2, True))
    ),
    Race("a million starts on two threads, n = 2", partial(two_threads, 2, True), on_both, goals={"one thread": 1.7}),
    Race("one solve on two threads, n = 1,000,000", partial(two_threads, 10**6, False), on_both),
]
