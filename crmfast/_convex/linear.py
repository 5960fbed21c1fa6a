"""The linear sets alone: the active-set method for a moment, and then the interior-point method."""

import numpy as np

from crmfast._convex import proof
from crmfast._convex.certificate import is_nearest
from crmfast._convex.problem import RUNAWAY, Duals, Problem
from crmfast._convex.proof import Proof
from crmfast._polyhedra import interior
from crmfast._polyhedra.found import Found
from crmfast._polyhedra.projection import project_with_duals
from crmfast._polyhedra.rows import shortfall
from crmfast._util.layout import safe_norm
from crmfast._util.types import Vector

BUDGET = 1e6  # operations of the active-set method


class Linear:
    """For a run whose best point is x. ``proof`` is the latest that holds, firm or not."""

    def __init__(self, problem: Problem, x: Vector) -> None:
        self.problem, self.x = problem, x
        self.rows, self.low, self.high = problem.system.rows, problem.system.low, problem.system.high
        self.proof: Proof | None = None

    def _projected(self, x: Vector) -> Found | None:
        if self.rows.entries > BUDGET / 10:
            return None
        return project_with_duals(self.rows, self.low, self.high, x, min(BUDGET, self.rows.memory.budget))

    def _accepts(self, point: Vector) -> bool:
        """Where the point has run far away, each row is also held to the size of its own terms."""
        problem, rows = self.problem, self.rows
        gaps = np.abs(shortfall(rows.times(point), rows.lower, rows.upper))
        if not gaps.max() <= problem.tolerance(point) or problem.is_blurred(point, self.x):
            return False
        if safe_norm(point) <= problem.longest:
            return True
        terms = problem.residual + rows.scales * (abs(rows.matrix) @ np.abs(point))
        return bool((gaps <= problem.atol + problem.rtol * RUNAWAY * terms).all())

    def _proves(self, weights: Vector) -> bool:
        idle = [(np.zeros(kernel.layout.n),) * 2 for kernel in self.problem.curved]
        found = proof.check(self.problem, Duals(weights, None, idle), self.x)
        self.proof = found or self.proof
        return found is not None and found.is_firm()

    def _firm(self, found: Found | None) -> Proof | None:
        if found is None or found.point is not None or found.weights is None:
            return None
        return self.proof if self._proves(found.weights) else None

    def conflict(self) -> Proof | None:
        """A proof that needs no curved set, if one is at hand."""
        return self._firm(self._projected(self.x)) if self.problem.system.entries else None

    def _by_interior(self) -> Vector | Proof | None:
        found = interior.find_point(self.rows, self.low, self.high, self.x, self._accepts, self._proves)
        return self.proof if found is None or found.point is None else found.point

    def common_point(self) -> Vector | Proof | None:
        found = self._projected(self.x)
        if found is not None and found.point is not None and self._accepts(found.point):
            return found.point
        return self._firm(found) or self._by_interior()

    def _judged(self, x0: Vector, found: Found | None) -> tuple[Vector, Duals] | Proof | None:
        if found is None or found.point is None or found.weights is None:
            return self._firm(found)
        if self.problem.is_blurred(found.point, x0, self.x):
            return None
        duals = Duals(found.weights, found.bounds)
        return (found.point, duals) if is_nearest(self.problem, x0, found.point, duals) else None

    def nearest_point(self, x0: Vector) -> tuple[Vector, Duals] | Proof | None:
        if answer := self._judged(x0, self._projected(x0)):
            return answer
        if answer := self._judged(x0, interior.nearest_point(self.rows, self.low, self.high, x0)):
            return answer
        return found if isinstance(found := self._by_interior(), Proof) else None
