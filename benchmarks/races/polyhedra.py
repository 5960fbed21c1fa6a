"""Polyhedra: dense halfspaces against NumPy, large sparse ones against SciPy, and Netlib beside HiGHS."""

from __future__ import annotations

import os
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import crmfast as cf
from benchmarks.netlib import highs_on
from benchmarks.races import Entrants, Race, Unavailable
from examples import linear_program

TOLERANCE = 1e-10
STEPS = 10


def reduced_crm(matrix: Any, upper: Any, x: Any, steps: int = 10_000) -> Any:
    """Product-space CRM on unit rows, as one would write it in NumPy."""
    for _ in range(steps):
        excess = np.maximum(matrix @ x - upper, 0)
        if excess.max() <= TOLERANCE:
            break
        pull = excess @ matrix
        x = x - (excess @ excess) / (pull @ pull) * pull
    return x


def dense_problem(m: int = 1000, n: int = 200) -> tuple[Any, Any, Any]:
    rng = np.random.default_rng(4)
    matrix = rng.standard_normal((m, n))
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix, matrix @ rng.standard_normal(n) + rng.uniform(0, 1, m), 5 * rng.standard_normal(n)


def halfspaces() -> Entrants:
    matrix, upper, x0 = dense_problem()
    sets = [cf.Polyhedron(matrix, upper=upper)]
    return {
        "crmfast": lambda: cf.solve(sets, x0, method="crm", threads=1).x,
        "NumPy": lambda: reduced_crm(matrix, upper, x0),
        "crmfast, default method": lambda: cf.solve(sets, x0, threads=1).x,
    }


def within_halfspaces(x: Any) -> bool:
    matrix, upper, _ = dense_problem()
    return bool((matrix @ x - upper).max() <= 2 * TOLERANCE)


def sparse_problem(m: int) -> tuple[Any, Any, Any]:
    """m unit rows of ten entries, in m / 10 unknowns."""
    try:
        from scipy.sparse import csr_array
    except ImportError as error:
        raise Unavailable("needs scipy") from error
    rng, n = np.random.default_rng(0), m // 10
    entries = rng.standard_normal((m, 10))
    entries /= np.linalg.norm(entries, axis=1, keepdims=True)
    columns = rng.integers(0, n // 10, (m, 10), np.int32) + n // 10 * np.arange(10, dtype=np.int32)
    matrix = csr_array((entries.ravel(), columns.ravel(), np.arange(0, 10 * m + 1, 10, np.int32)), shape=(m, n))
    return matrix, matrix @ rng.standard_normal(n) + rng.uniform(0, 1, m), np.zeros(n)


def sparse_steps(m: int) -> Entrants:
    """The first steps, in which few rows can be skipped. Each entrant returns how far it ends from SciPy's point."""
    matrix, upper, x0 = sparse_problem(m)
    sets, expected = [cf.Polyhedron(matrix, upper=upper)], reduced_crm(matrix, upper, x0, STEPS)
    run = partial(cf.solve, sets, x0, method="crm", max_iter=STEPS)
    return {
        "crmfast": lambda: run(threads=1).iterate - expected,
        "SciPy": lambda: reduced_crm(matrix, upper, x0, STEPS) - expected,
        "crmfast, all threads": lambda: run().iterate - expected,
    }


def netlib(name: str) -> Entrants:
    """From the constraints in memory to a point, set-up included. Each entrant returns its largest violation."""
    path = Path(os.environ.get("CRMFAST_DATA", "data"), "netlib", f"{name}.mps")
    try:
        lp, by_highs = linear_program.read(path, sparse=True), highs_on(path)
    except (ImportError, OSError) as error:
        raise Unavailable(f"needs highspy and {path}") from error
    return {
        "crmfast": lambda: lp.violation(linear_program.by_polyhedron(lp, 10_000)[0]),
        "HiGHS": lambda: lp.violation(by_highs()),
    }


def memory() -> list[tuple[str, float]]:
    """The peak of building and solving the largest polyhedron, with the caller's matrix, over that matrix's memory."""
    matrix, upper, x0 = sparse_problem(10**6)
    own, found = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes, []
    for method in ("auto", "crm"):
        tracemalloc.start()
        try:
            result = cf.solve([cf.Polyhedron(matrix, upper=upper)], x0, method=method)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        if not (result.converged and (matrix @ result.x - upper).max() <= result.residual):
            raise AssertionError(f"{method} did not solve the large polyhedron: {result}")
        found.append((f"10⁶ rows and 10⁷ nonzeros by {method}, in units of the matrix, which counts", 1 + peak / own))
    return found


RACES = [
    Race("1000 halfspaces in R²⁰⁰", halfspaces, within_halfspaces, {"NumPy": 1.5}, {"NumPy": 5}),
    *(
        Race(
            f"a step on a sparse polyhedron, {nonzeros} nonzeros",
            partial(sparse_steps, m),
            lambda apart: bool(np.abs(apart).max() < 1e-9),
            units=STEPS,
        )
        for nonzeros, m in (("10⁶", 10**5), ("10⁷", 10**6))
    ),
    *(
        Race(f"a feasible point of Netlib's {name}", partial(netlib, name), lambda violation: bool(violation <= 1e-6))
        for name in ("afiro", "adlittle", "israel", "e226", "stair")
    ),
]
