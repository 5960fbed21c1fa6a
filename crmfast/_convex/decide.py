"""Which method decides which convex problem. Points are flat, and x is the best one that the run has found."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from crmfast._convex import lagrangian, proof
from crmfast._convex.least_squares import Descent
from crmfast._convex.linear import Linear
from crmfast._convex.problem import Duals, Problem
from crmfast._convex.proof import Proof
from crmfast._convex.stack import SMALL, Exhausted, Stack
from crmfast._util.budget import Spent
from crmfast._util.layout import safe_norm
from crmfast._util.types import Vector

RETRIED = 1 << 16  # rows times unknowns, up to which Newton's steps get a linear problem that is still open
STIFFNESSES = 2.0**4, 2.0**10, 2.0**14, 2.0**18, 1.0
TRIALS = 12  # at leaving a set out of a conflict

_Found = TypeVar("_Found")


def _by_bounds(problem: Problem, x: Vector) -> Proof | None:
    found = proof.of_crossed_bounds(problem)
    return found if found is not None and proof.clearance_at(problem, found, x) else None


def _is_settled(problem: Problem, found: object) -> bool:
    """Whether what was found for the linear sets is the last word."""
    if not problem.curved and problem.system.rows.m * problem.system.n > RETRIED:
        return True
    return found.is_firm() if isinstance(found, Proof) else found is not None


def _bounded(stack: Stack, method: Callable[..., _Found], *arguments: object) -> _Found | None:
    stack.begin()
    try:
        return method(*arguments)
    except Exhausted:
        return None


def _stacks(problem: Problem) -> Iterator[Stack]:
    """Rows that nearly cancel pull too weakly to move a point along a curved set, until they are made stiffer."""
    system = problem.system
    is_mixed = problem.curved and (system.entries or np.isfinite([system.low, system.high]).any())
    return (Stack(problem, stiffness) for stiffness in (STIFFNESSES if is_mixed and system.n <= 4 * SMALL else (1,)))


def _common_point(problem: Problem, x: Vector, enough: float = 0.0) -> Vector | Proof | None:
    if (problem.system.low > problem.system.high).any():
        return _by_bounds(problem, x)
    linear = Linear(problem, x)
    if _is_settled(problem, found := linear.conflict() if problem.curved else linear.common_point()):
        return found
    rough = linear.proof
    for stack in _stacks(problem):
        descent = Descent(stack, x)
        found = _bounded(stack, descent.run, enough)
        if isinstance(found, Proof) or (found is not None and (enough or not problem.is_blurred(found, x))):
            return found
        rough = descent.proof or rough
    return rough


def _nearest_point(problem: Problem, x0: Vector, x: Vector) -> tuple[Vector, Duals] | Proof | None:
    if (problem.system.low > problem.system.high).any():
        return _by_bounds(problem, x)
    linear = Linear(problem, x)
    if _is_settled(problem, answer := linear.conflict() if problem.curved else linear.nearest_point(x0)):
        return answer
    rough, meet = linear.proof, False
    for stack in () if problem.is_spent else _stacks(problem):
        descent = Descent(stack, x)
        if not meet and isinstance(found := _bounded(stack, descent.run, 1e-3), Proof):
            return found
        answer = _bounded(stack, lagrangian.nearest_point, stack, x0, x)
        if answer and not problem.is_blurred(answer[0], x0, x):
            return answer
        if not meet and isinstance(found := _bounded(stack, descent.run), Proof):
            return found
        rough, meet = descent.proof or rough, found is not None
    problem.is_spent = problem.layout.n > SMALL  # a later x would lead along the same dear path
    return None if meet else rough


def _narrowed(problem: Problem, found: Proof, x: Vector) -> Proof:
    """A proof that blames fewer sets, if one can be left out. Only for a small problem with curved sets."""
    lengths = [safe_norm(y) for y in found.normals]
    suspects = sorted(np.flatnonzero(lengths).tolist(), key=lengths.__getitem__)
    for suspect in suspects[:TRIALS] if problem.curved and problem.layout.n <= SMALL else ():
        kept = [i for i, y in enumerate(found.normals) if y.any() and i != suspect]
        if len(kept) < 2 or not found.normals[suspect].any():
            continue
        part = Problem([problem.sets[i] for i in kept], problem.layout, problem.atol, problem.rtol)
        part.residual = problem.residual
        try:
            other = _common_point(part, x, 1e-4)
        except Spent:
            break
        finally:
            problem.projections += part.projections
        if isinstance(other, Proof) and other.is_firm():
            normals = [np.zeros_like(y) for y in found.normals]
            multipliers = [None if weights is None else np.zeros_like(weights) for weights in found.multipliers]
            for i, y, weights in zip(kept, other.normals, other.multipliers, strict=True):
                normals[i], multipliers[i] = y, weights
            found = other._replace(normals=normals, multipliers=multipliers)
    return found


def common_point(problem: Problem, x: Vector) -> Vector | Proof | None:
    """A point near x that is within the tolerance of every set, or a proof that there is none."""
    with np.errstate(all="ignore"):
        found = _common_point(problem, x)
        return _narrowed(problem, found, x) if isinstance(found, Proof) else found


def nearest_point(problem: Problem, x0: Vector, x: Vector) -> tuple[Vector, Duals] | Proof | None:
    """The common point nearest to x0 with its normals, or a proof that there is none."""
    with np.errstate(all="ignore"):
        found = _nearest_point(problem, x0, x)
        return _narrowed(problem, found, x) if isinstance(found, Proof) else found
