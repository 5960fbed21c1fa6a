"""The paper's boundary value problem, a stiff one, and how the cost grows with the grid."""

from __future__ import annotations

from functools import partial

import numpy as np

import crmfast as cf
from benchmarks.races import Entrants, Race, Unavailable

N, H, Y1, STEPS = 20, 2 / 21, -0.861570024835331, 2000
BRATU_PEAK = 2 * np.log(np.cosh(1.517164599050754 / 4))
PAPER = cf.problems.Jump(), (-1, 1), (-1, 1), N
NORMALS = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
ENDS, SQUARES = np.r_[1.0, np.zeros(N - 2), -1.0], (NORMALS * NORMALS).sum(axis=1)


def numpy_crm(steps: int) -> np.ndarray:
    """CRM in the reduced product space, following branches, with all equations at once."""
    y = np.full(N, 0.5)
    for _ in range(steps):
        level, negative = NORMALS @ y + ENDS, y < 0
        term = np.where(negative, -H * H, H * H)
        own = (level + term) / SQUARES
        shift = np.where((y < 2 * own) == negative, own, (level - term) / SQUARES)
        total = NORMALS @ shift
        y = y - (SQUARES @ (shift * shift)) / (total @ total) * total
    return y


def solved() -> Entrants:
    def run(**form: str) -> float:
        problem = cf.problems.boundary_value(*PAPER, **form)
        return problem.solution(cf.solve(problem.sets, problem.start(0.5), max_iter=10**6).x)[0]

    return {
        "crmfast": run,
        "the compact form": partial(run, form="compact"),
        "the product form": partial(run, form="product"),
    }


def stepped() -> Entrants:
    problem = cf.problems.boundary_value(*PAPER, form="product")
    return {
        "crmfast": lambda: cf.solve(problem.sets, problem.start(0.5), method="crm", max_iter=STEPS).iterate,
        "NumPy": partial(numpy_crm, STEPS),
    }


def bratu(points: int) -> Entrants:
    problem = cf.problems.boundary_value(lambda t, y, slope: -np.exp(y), (0, 1), (0, 0), points)
    sets, start = problem.sets, problem.start()
    return {"crmfast": lambda: cf.solve(sets, start, max_iter=20, atol=0, rtol=0)}


def potential(t: np.ndarray) -> np.ndarray:
    """Beside a charged wall: a solution of y'' = sinh y."""
    return 4 * np.arctanh(np.tanh(2) * np.exp(-t))


def charged_wall(points: int) -> Entrants:
    """Each entrant starts from the chord on the same grid, and returns its largest error over h²."""
    try:
        from scipy.integrate import solve_bvp
    except ImportError as error:
        raise Unavailable("needs scipy") from error
    t = np.linspace(0, 10, points + 2)
    exact = potential(t)
    ends = exact[[0, -1]]

    def ours() -> float:
        problem = cf.problems.boundary_value(lambda t, y, slope: np.sinh(y), (0, 10), ends, points)
        return abs(problem.solution(cf.solve(problem.sets, problem.start())) - exact[1:-1]).max() / t[1] ** 2

    def collocation() -> float:
        chord = np.array([np.linspace(*ends, t.size), np.full(t.size, (ends[1] - ends[0]) / 10)])
        found = solve_bvp(
            lambda t, u: np.array([u[1], np.sinh(u[0])]), lambda a, b: [a[0], b[0]] - ends, t, chord, max_nodes=10**5
        )
        return abs(found.sol(t)[0] - exact).max() / t[1] ** 2

    return {"crmfast": ours, "solve_bvp": collocation}


RACES = [
    Race("the paper's boundary value problem, posed and solved by Auto", solved, lambda y1: abs(y1 - Y1) < 1e-6),
    Race(
        "a CRM step on the paper's boundary value problem",
        stepped,
        lambda y: np.allclose(y, numpy_crm(STEPS), rtol=0, atol=1e-6),
        units=STEPS,
    ),
    *(
        Race(
            f"a stiff boundary value problem, posed and solved, {points:,} points",
            partial(charged_wall, points),
            lambda error: error < 60,
        )
        for points in (400, 10_000)
    ),
    *(
        Race(
            f"an Auto step on Bratu's problem, {points:,} points",
            partial(bratu, points),
            lambda run: run.iterations == 20 and abs(run.x[: run.x.size // 3].max() - BRATU_PEAK) < 1e-6,
            units=20,
        )
        for points in (10_000, 100_000)
    ),
]
