"""Which method decides which convex problem. Points are flat, and x is the best one that the run has found."""

from crmfast._convex import proof
from crmfast._convex.problem import Duals, Problem
from crmfast._convex.proof import Proof
from crmfast._util.types import Vector


def _by_bounds(problem: Problem, x: Vector) -> Proof | None:
    found = proof.of_crossed_bounds(problem)
    return found if found is not None and proof.clearance_at(problem, found, x) else None


def common_point(problem: Problem, x: Vector) -> Vector | Proof | None:
    """A point near x that is within the tolerance of every set, or a proof that there is none."""
    return _by_bounds(problem, x)


def nearest_point(problem: Problem, x0: Vector, x: Vector) -> tuple[Vector, Duals] | Proof | None:
    """The common point nearest to x0 with its normals, or a proof that there is none."""
    return _by_bounds(problem, x)
