"""Normals and multipliers as a `Result` holds them: one for each of the caller's sets, in the caller's units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crmfast._convex.problem import Duals, Problem
from crmfast._convex.proof import Proof
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._runtime.objects import Set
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
    normals = problem.in_order(linear, [y for _, y in duals.cuts])
    return *_for_caller(problem, normals, problem.in_order(multipliers, [None] * len(duals.cuts))), ""
