"""A common point of convex sets, or a proof that there is none, from the least sum of squared distances.

The sum is lowered by damped semismooth Newton steps. Where it is least but not 0, the displacements from the sets
are normals that cancel.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from crmfast._convex import proof
from crmfast._convex.newton import Hessian, Point, evaluate, search
from crmfast._convex.proof import Proof
from crmfast._convex.stack import Stack
from crmfast._util.layout import safe_norm
from crmfast._util.sums import EPSILON
from crmfast._util.types import Vector

STEPS = 300
REFLECTIONS = 40
LEAST_DAMPING = 1e-26


def _step(stack: Stack, at: Point, damping: float) -> tuple[Point, float, float]:
    """The next point, the next damping, and the share of the sum that the step promised to take off."""
    hessian = Hessian(stack, at.p, at.v, damping)
    step = hessian.solve(-(gradient := stack.gather(hessian.v)), 0.1)
    promise = float(-(slope := float(gradient @ step)) / (at.v @ at.v))
    share, ahead = search(stack, at, step, slope, np.zeros_like(step), damping)
    if hessian.is_exact:
        factor = 0.01 if promise < 1e-8 else 0.1 if share > 0.5 else 1.0 if share > 0.01 else 2.0
    else:  # a step that overshoots is dear
        factor = 0.2 if share == 1 else 1 / max(share, 0.1)
    return ahead, min(max(factor * damping, LEAST_DAMPING), 1.0), promise


def _reflected(stack: Stack, at: Point, proves: Callable[[Point], bool]) -> bool:
    """Seek normals close to the displacements that cancel, by a few of Douglas and Rachford's steps.

    One of its two sets is that of all vectors that cancel, and the other that of all normals. A cone's normals have an
    interior, which these steps soon enter, whereas the displacements approach its boundary, and slowly.
    """
    blocks = {i: block for i, block in stack.blocks.items() if at.v[block].any()}
    if all(stack.problem.supports[i] is not None for i in blocks):
        return False
    rows, reach = Hessian(stack, at.p, at.v, len(blocks), curved=False), stack.noise(at.x) / EPSILON / safe_norm(at.v)
    least, most = np.where(stack.lower > -np.inf, -np.inf, 0), np.where(stack.upper < np.inf, np.inf, 0)
    used, u = np.zeros(len(at.v)), at.v
    for block in blocks.values():
        used[block] = 1
    used[stack.linear] = rows.active
    for _ in range(REFLECTIONS):
        stack.spend(1)
        y = u.copy()
        y[stack.linear] = u[stack.linear].clip(least, most)
        for i, block in blocks.items():
            y[block] -= stack.project_on(i, 1e8 * reach * u[block]) / (1e8 * reach)
        even = 2 * y - u
        even -= used * stack.lift(rows.solve(stack.gather(even), 1e-14))
        if safe_norm(even - y) <= 1e-7 * safe_norm(at.v):
            p = at.p.copy()
            for stretch, (i, block) in product((1e8, 1e4, 1e2), blocks.items()):
                p[block] = stack.project_on(i, p[block] + stretch * reach * even[block])
            return proves(Point(at.x, p, even))
        u = u + even - y
    return False


def _balanced(stack: Stack, at: Point, damping: float, proves: Callable[[Point], bool]) -> bool:
    """Seek the same by Newton's steps, for as long as the normals cancel ever better and still separate the sets.

    They are the displacements once each set has been moved far back along its own. Long ones are less turned by
    rounding, and their sum is far easier to cancel.
    """
    lifted, shift = at.p + at.v, 16 * stack.noise(at.x) / EPSILON / stack.farthest(at.v) * at.v
    at, least, waited = evaluate(stack, at.x, shift), np.inf, 0
    while waited < (4 if stack.is_direct else 2) and at.v @ (lifted - at.p) > 0:
        if (rest := safe_norm(stack.gather(at.v))) < 0.5 * least:
            least, waited = rest, 0
            if proves(at):
                return True
        (at, damping, _), waited = _step(stack, at, damping), waited + 1
    return False


class Descent:
    """It starts from ``origin``, where proofs are checked, and can be taken up again."""

    def __init__(self, stack: Stack, origin: Vector) -> None:
        self.stack, self.origin, self.x = stack, origin, origin
        self.damping, self.steps = 1e-2, STEPS
        self.proof: Proof | None = None  # the latest, which may only show that the common points are very far

    def _proves(self, at: Point) -> bool:
        found = proof.check(self.stack.problem, self.stack.duals(at.p, at.v), self.origin)
        self.proof = found or self.proof
        return found is not None and found.is_firm()

    def run(self, enough: float = 0.0) -> Vector | Proof | None:
        """A common point, or a firm proof. A point counts once its distance is the share ``enough`` of the first."""
        stack, problem = self.stack, self.stack.problem
        stack.cut_off(self.x)
        at, checked, balanced, idle, promise = evaluate(stack, self.x, 0.0), 0.0, 0.0, 0, 1.0
        goal = enough * stack.farthest(at.v)
        while self.steps and idle < 8:
            self.steps, self.x, distance = self.steps - 1, at.x, stack.farthest(at.v)
            if distance <= max(goal, min([1, *stack.units]) * problem.tolerance(at.x) / 16, stack.noise(at.x)):
                return at.x
            square = float(at.v @ at.v)
            clearance = float(np.divide(square, safe_norm(stack.gather(at.v))))  # no common point is closer
            if clearance > max(10 * distance, 2 * checked):
                checked = clearance
                if self._proves(at):
                    return self.proof
            if promise < 1e-2 and clearance > max(30 * distance, 4 * balanced):
                balanced = clearance
                if _reflected(stack, at, self._proves) or _balanced(stack, at, self.damping, self._proves):
                    return self.proof
            at, self.damping, promise = _step(stack, at, self.damping)
            if stack.cut_off(at.x) or self.damping < 1e-8:
                at = evaluate(stack, at.x, 0.0)
            idle = idle + 1 if self.damping == LEAST_DAMPING and at.v @ at.v > 0.8 * square else 0
        return at.x if stack.farthest(at.v) <= problem.tolerance(at.x) + 16 * stack.noise(at.x) else None
