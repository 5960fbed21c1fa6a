"""Normals and multipliers as a `Result` holds them: one for each of the caller's sets, in the caller's units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crmfast._convex import decide
from crmfast._convex.problem import Duals, Problem
from crmfast._convex.proof import Proof, clearance_at
from crmfast._kinds import Kind
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._polyhedra.projection import project_with_duals
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set
from crmfast._runtime.result import Result
from crmfast._util.layout import Layout
from crmfast._util.types import Array, Vector
from crmfast.sets._affine import Affine

Evidence = tuple[Any, Any, str]  # the normals, the multipliers, and the message of a proof
SHOWN = 8  # sets, and rows of one set, that a message lists


def _for_caller(problem: Problem, normals: Sequence[Vector], multipliers: Sequence[Any]) -> tuple[Any, Any]:
    layout, found, weights = problem.layout, [], []
    for entry, span in zip(problem.entries, problem.spans, strict=True):
        found.append(layout.points(0.0 + np.sum(normals[span], axis=0)))
        own = 0.0 + multipliers[span.start] if isinstance(entry, (Polyhedron, Affine)) else None
        weights.append(None if own is None else own.view(layout.dtype))
    return tuple(found), tuple(weights)


def _listed(items: Sequence[object]) -> str:
    shown = [*map(str, items[:SHOWN]), *([f"{len(items) - SHOWN} more"] if len(items) > SHOWN else [])]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _named(i: int, entry: Set, multipliers: Array | None) -> str:
    if multipliers is None:
        return f"sets[{i}] ({type(entry).__name__})"
    rows = np.flatnonzero(multipliers).tolist()
    return f"sets[{i}] ({type(entry).__name__}, row{'s' * (len(rows) > 1)} {_listed(rows)})"


def of_proof(problem: Problem, proof: Proof) -> Evidence:
    normals, multipliers = _for_caller(problem, proof.normals, proof.multipliers)
    blamed = [
        _named(i, entry, multipliers[i])
        for i, (entry, span) in enumerate(zip(problem.entries, problem.spans, strict=True))
        if any(y is not None and y.any() for y in (*proof.normals[span], *proof.multipliers[span]))
    ]
    return normals, multipliers, f"The sets do not meet. The conflict is in {_listed(blamed)}; normals holds the proof."


def of_nearest(problem: Problem, duals: Duals) -> Evidence:
    system = problem.system
    multipliers, linear = system.by_part(system.multipliers(duals.weights))
    linear = system.with_bounds(linear, np.maximum(duals.bounds, 0), np.minimum(duals.bounds, 0))
    normals = problem.in_order(linear, [problem.back(i, y) for i, (_, y) in enumerate(duals.cuts)])
    return *_for_caller(problem, normals, problem.in_order(multipliers, [None] * len(duals.cuts))), ""


def _of_linear(problem: Problem, x: Vector) -> Evidence | None:
    """For linear sets, from projecting x on them all."""
    found = project_with_duals(problem.system.rows, problem.system.low, problem.system.high, x)
    if found is None or found.point is None or found.weights is None:
        return None
    return of_nearest(problem, Duals(found.weights, found.bounds))


def nearest_of_linear(sets: Sequence[Set], x0: Array, x: Array) -> Evidence | None:
    layout = Layout.of(x0)
    return _of_linear(Problem(sets, layout), layout.flat(x0))


def of_sweep(
    sets: Sequence[Set], groups: list[list[int]], kernels: list[Kernel], x0: Array, moves: Array
) -> Evidence | None:
    """Repeat Dykstra's last sweep, whose displacements are the normals. Each kernel serves a group of the sets."""
    problem = Problem(sets, layout := Layout.of(x0))
    moves = layout.flat(moves).reshape(-1, layout.n)
    y, shadows = layout.flat(x0) + moves.sum(axis=0), []
    for kernel, move in zip(kernels, [0.0, *moves], strict=True):
        if kernel.kind == Kind.MAPPED:
            shadows.append((y, -move))
            continue
        y = kernel.project(before := y - move)
        shadows.append((y, before - y))
    if len(groups) == 1:  # its kernel stands twice
        shadows = [(y, layout.flat(x0) - y)]
    normals: list[Any] = [None] * len(problem.sets)
    multipliers = list(normals)
    for group, (p, normal) in zip(groups, shadows, strict=True):
        if not group:
            continue
        own: Any = [normal], [None]
        if len(group) > 1 or isinstance(problem.sets[group[0]], (Polyhedron, Affine)):
            own = _of_linear(Problem([problem.sets[i] for i in group], layout), p + normal)
        if own is None:
            return None
        for i, y, weights in zip(group, own[0], own[1], strict=True):
            normals[i] = y.reshape(-1).view(np.float64)
            multipliers[i] = None if weights is None else weights.view(np.float64)
    return *_for_caller(problem, normals, multipliers), ""


def empty_error(polyhedron: Polyhedron, x: Array, sets: Sequence[Set] | None = None) -> ValueError:
    """The error for a polyhedron on which x could not be projected. Its ``result`` is for any ``sets``."""
    layout, point = Layout.of(x), x.copy()
    problem = Problem(sets or [polyhedron], layout, 0.0, 0.0)
    with np.errstate(all="ignore"):
        problem.residual = max(0.0, *(entry._measure(layout, layout.flat(x)[None])[0] for entry in problem.sets))
        found = decide.common_point(problem, layout.flat(x))
    result = Result(point, problem.residual, "stalled", 0, 0, point.copy())
    if isinstance(found, Proof):
        result._convict(clearance_at(problem, found, layout.flat(x)), of_proof(problem, found))
    error: Any = ValueError(
        "the polyhedron is empty: no x has lower <= matrix @ x <= upper, so nothing can be projected on it"
        + (f". {result.message}".replace("normals", "error.result.normals") if result.infeasible else "")
    )
    error.result = result
    refusal: ValueError = error
    return refusal
