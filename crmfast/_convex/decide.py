"""Which method decides which convex problem. Points are flat, and x is the best one that the run has found."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from crmfast._convex import lagrangian, proof
from crmfast._convex.least_squares import Descent
from crmfast._convex.linear import Linear
from crmfast._convex.problem import Duals, Problem
from crmfast._convex.proof import Proof
from crmfast._convex.stack import Exhausted, Stack
from crmfast._util.types import Vector

SWEEPS = 10_000  # for each of Newton's methods
RETRIED = 1 << 16  # rows times unknowns, up to which those get a linear problem that its own methods have failed on

_Found = TypeVar("_Found")


def _by_bounds(problem: Problem, x: Vector) -> Proof | None:
    found = proof.of_crossed_bounds(problem)
    return found if found is not None and proof.clearance_at(problem, found, x) else None


def _is_settled(problem: Problem, found: object) -> bool:
    """Whether this is the last word on a linear problem."""
    if problem.system.rows.m * problem.system.n > RETRIED:
        return True
    return found.is_firm() if isinstance(found, Proof) else found is not None


def _bounded(stack: Stack, method: Callable[[], _Found]) -> _Found | None:
    stack.sweeps, stack.is_hard = SWEEPS, False
    try:
        return method()
    except Exhausted:
        return None


def common_point(problem: Problem, x: Vector) -> Vector | Proof | None:
    """A point near x that is within the tolerance of every set, or a proof that there is none."""
    if (problem.system.low > problem.system.high).any():
        return _by_bounds(problem, x)
    with np.errstate(all="ignore"):
        linear = Linear(problem, x)
        if not problem.curved and _is_settled(problem, found := linear.common_point()):
            return found
        descent = Descent(stack := Stack(problem), x)
        found = _bounded(stack, descent.run)
        return descent.proof or linear.proof if found is None else found


def nearest_point(problem: Problem, x0: Vector, x: Vector) -> tuple[Vector, Duals] | Proof | None:
    """The common point nearest to x0 with its normals, or a proof that there is none."""
    if (problem.system.low > problem.system.high).any():
        return _by_bounds(problem, x)
    with np.errstate(all="ignore"):
        linear = Linear(problem, x)
        if not problem.curved and _is_settled(problem, answer := linear.nearest_point(x0)):
            return answer
        descent = Descent(stack := Stack(problem), x)
        if isinstance(found := _bounded(stack, lambda: descent.run(1e-3)), Proof):
            return found
        if answer := _bounded(stack, lambda: lagrangian.nearest_point(stack, x0, x)):
            return answer
        found = _bounded(stack, descent.run)
        return None if isinstance(found, np.ndarray) else found or descent.proof or linear.proof
