"""A layer of a network that projects on linear constraints: its answers, and the gradients of a loss."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

import crmfast as cf
from benchmarks.races import Entrants, Race, Unavailable

ROWS, N, CUTS, EQUATIONS = 256, 50, 40, 10


@cache
def problem() -> tuple[np.ndarray, ...]:
    """Points, the loss's gradient in the answers, then cuts @ x <= limits[i] and equations @ x == levels[i]."""
    rng = np.random.default_rng(0)
    cuts, equations = np.split(rng.standard_normal((CUTS + EQUATIONS, N)) / np.sqrt(N), [CUTS])
    members, room = rng.random((ROWS, N)) - 0.5, rng.uniform(0.02, 0.3, (ROWS, CUTS))
    return *rng.standard_normal((2, ROWS, N)), cuts, members @ cuts.T + room, equations, members @ equations.T


def by_daqp() -> tuple[np.ndarray, ...]:
    """One quadratic program for each row, then the normal equations of the constraints that have a multiplier."""
    import daqp

    points, slopes, cuts, limits, equations, levels = problem()
    hessian, matrix = np.eye(N), np.r_[cuts, equations]
    normals, kinds = np.r_[hessian, matrix], np.repeat(np.intc([0, 5]), [N + CUTS, EQUATIONS])
    high = np.hstack([np.ones((ROWS, N)), limits, levels])
    low = np.hstack([-np.ones((ROWS, N)), np.full((ROWS, CUTS), -1e30), levels])
    x, pushes, pulls = np.empty((ROWS, N)), *np.zeros((2, ROWS, len(normals)))
    for i in range(ROWS):
        x[i], _, _, found = daqp.solve(hessian, -points[i], matrix, high[i], low[i], kinds, primal_tol=1e-10)
        pushes[i] = found["lam"]
        tight = normals[held := pushes[i].nonzero()[0]]
        pulls[i, held] = np.linalg.solve(tight @ tight.T, tight @ slopes[i])
    in_points, own = slopes - pulls @ normals, slice(N, N + CUTS)
    return x, in_points, -pushes[:, own].T @ in_points - pulls[:, own].T @ x, pulls[:, own]


def entrants() -> Entrants:
    try:
        import daqp  # noqa: F401
        import torch
    except ImportError:
        raise Unavailable("needs torch and daqp") from None
    torch.set_num_threads(1)
    points, slopes, cuts, limits, equations, levels = problem()

    def make_sets(cuts: Any, limits: Any) -> list[cf.Set]:
        return [cf.Polyhedron(cuts, upper=cf.Batched(limits)), cf.Affine(equations, cf.Batched(levels)), cf.Box(-1, 1)]

    layer = cf.interop.torch_layer(make_sets, threads=1)

    def by_layer() -> tuple[np.ndarray, ...]:
        inputs = [torch.from_numpy(array).requires_grad_() for array in (points, cuts, limits)]
        (x := layer(*inputs)).backward(torch.from_numpy(slopes))
        return x.detach().numpy(), *(tensor.grad.numpy() for tensor in inputs)

    return {"crmfast": by_layer, "DAQP and NumPy": by_daqp}


def check(answer: tuple[np.ndarray, ...]) -> bool:
    """The answers are those of `nearest`, and each gradient has the slope of the loss along a random direction."""
    points, slopes, cuts, limits, equations, levels = problem()

    def solve(points: np.ndarray, cuts: np.ndarray, limits: np.ndarray) -> np.ndarray:
        sets = [cf.Polyhedron(cuts, upper=cf.Batched(limits)), cf.Affine(equations, cf.Batched(levels)), cf.Box(-1, 1)]
        return cf.nearest_batch(sets, points).x

    given, rng = {"points": points, "cuts": cuts, "limits": limits}, np.random.default_rng(1)
    for (name, value), gradient in zip(given.items(), answer[1:], strict=True):
        move = 1e-8 * rng.standard_normal(value.shape)
        change = solve(**{**given, name: value + move}) - solve(**{**given, name: value - move})
        if not np.isclose(np.vdot(slopes, change) / 2, np.vdot(gradient, move), rtol=1e-4, atol=0):
            return False
    return bool(abs(answer[0] - solve(**given)).max() < 1e-8)


TITLE = f"a layer, forward and backward: {ROWS} points, n = {N}, a box and {CUTS + EQUATIONS} rows"
RACES = [Race(TITLE, entrants, check, goals={"DAQP and NumPy": 0.8})]
