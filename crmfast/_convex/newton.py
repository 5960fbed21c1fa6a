"""Newton steps for ``damping * |x - centre|² + d²``, where d is the distance of ``lift(x) + shift`` from the stack."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from crmfast._convex.curvature import Curvature
from crmfast._convex.stack import MEDIUM, SMALL, Exhausted, Stack
from crmfast._util import matrices
from crmfast._util.layout import safe_norm
from crmfast._util.types import Array, Vector

# Rows times columns times the lesser of them, up to which a matrix is decomposed, and up to which it is multiplied out
DECOMPOSED, MULTIPLIED = 3e7, 1e10
ITERATIONS = 500  # of conjugate gradients


def _inverse(diagonal: Vector, factor: Array) -> Callable[[Vector], Vector]:
    """Of ``diag(diagonal) + factor.T @ factor``, which is never formed: that would square its condition."""
    root = np.sqrt(diagonal)
    _, values, basis = np.linalg.svd(factor / root, full_matrices=False)
    shares = 1 / (1 + values * values)

    def solve(r: Vector) -> Vector:
        along = basis @ (r := r / root)
        rest = r - along @ basis
        found: Vector = (rest + (shares * along - basis @ rest) @ basis) / root
        return found

    return solve


def _rough_inverse(diagonal: Vector, factor: Array) -> Callable[[Vector], Vector]:
    """The same from the smaller of the two products, which is far faster, and good enough for a preconditioner."""
    root = np.sqrt(diagonal + 1e-9 * np.square(factor).sum(axis=0).max())
    factor, is_wide = factor / root, len(factor) < len(root)
    inverse = np.linalg.inv(np.eye(min(factor.shape)) + (factor @ factor.T if is_wide else factor.T @ factor))

    def solve(r: Vector) -> Vector:
        r = r / root
        found: Vector = (r - inverse @ (factor @ r) @ factor if is_wide else inverse @ r) / root
        return found

    return solve


def _is_measured(stack: Stack, i: int) -> bool:
    """Whether the Jacobian of curved set i is measured in full. An image may be far longer than the point."""
    return stack.is_direct and stack.problem.curved[i].layout.n <= max(min(4 * stack.n, MEDIUM), 2 * SMALL)


def _pulled_back(stack: Stack, part: Curvature) -> tuple[Any, Array, bool]:
    """The level and the factor of a curvature in the space of the points, and whether they are exact.

    An operator that is no matrix never becomes one, so it gets only a rough level.
    """
    if (linear := stack.problem.maps[part.i]) is None:
        return part.level, part.factor, part.is_exact
    rows = part.factor if linear.matrix is not None or len(part.factor) == 1 else part.factor[:0]
    factor = np.reshape([stack.back(part.i, row) for row in rows], (-1, stack.n))
    roots = np.broadcast_to(stack.units[part.i] * np.sqrt(part.level), linear.image.n)
    used = np.flatnonzero(roots)
    if linear.matrix is None or len(used) * stack.n * min(len(used), stack.n) > DECOMPOSED:
        level = np.mean(part.level) + np.square(part.factor[len(rows) :]).sum() / linear.image.n
        return level / 4, factor, part.is_exact and not level
    rows = linear.matrix[used].toarray() if matrices.is_sparse(linear.matrix) else linear.matrix[used]
    return 0.0, np.concatenate([roots[used, None] * rows, factor]), part.is_exact


class Hessian:
    """At the stacked point ``p + v``, whose projection is p. Without ``curved``, that of the rows and bounds alone."""

    def __init__(self, stack: Stack, p: Vector, v: Vector, damping: float, *, curved: bool = True) -> None:
        self.stack = stack
        self.active = (v[stack.linear] != 0) | (stack.lower == stack.upper)
        self.curved = [
            (block, Curvature(stack, i, p[block], v[block], full=_is_measured(stack, i)))
            for i, block in stack.blocks.items()
            if curved and (v[block].any() or stack.problem.curved[i].affine)
        ]
        self.damping = max([damping, *(part.noise for _, part in self.curved)])
        if self.damping > damping:
            stack.go_direct()
        self.v = v.copy()  # Rounding turns a short displacement, and little damping would make a long step of that.
        for block, part in self.curved:
            self.v[block] = (v[block] @ part.normal) * part.normal
        rows = stack.stiffness * stack.matrix[np.flatnonzero(self.active[: stack.m])]
        terms = [_pulled_back(stack, part) for _, part in self.curved]
        levels = sum(level for level, _, _ in terms)
        diagonal = self.damping + stack.stiffness**2 * self.active[stack.m :] + levels
        factor = np.concatenate([np.zeros((0, stack.n)), *(own for _, own, _ in terms)])
        self.is_exact = all(is_exact for *_, is_exact in terms)
        height = rows.shape[0] + len(factor)
        work, most = height * stack.n * min(height, stack.n), DECOMPOSED * (10 if stack.is_direct else 1)
        self.has_rows = work <= (most if matrices.is_sparse(rows) else MULTIPLIED)  # whole, in the preconditioner
        if self.has_rows:
            factor = np.concatenate([rows.toarray() if matrices.is_sparse(rows) else rows, factor])
        else:
            diagonal = diagonal + (rows * rows).sum(axis=0)
        if not np.isfinite(factor / np.sqrt(diagonal)).all():
            raise Exhausted
        self.is_exact &= work <= most
        self.approximate = (_rough_inverse if self.has_rows and work > most else _inverse)(diagonal, factor)

    def times(self, z: Vector) -> Vector:
        """The change of the stacked displacement from the sets, when the stacked point moves by z."""
        product = np.zeros_like(z)
        product[self.stack.linear] = self.active * z[self.stack.linear]
        for block, part in self.curved:
            product[block] = part.times(z[block])
        return product

    def solve(self, r: Vector, accuracy: float) -> Vector:
        """The step whose product with the Hessian is r. Where that is not at hand, by conjugate gradients."""
        stack, direction = self.stack, self.approximate(r)
        if self.is_exact:
            return direction
        step, first = np.zeros_like(r), r @ direction
        square = first
        for _ in range(min(ITERATIONS, (8 if any(stack.problem.maps) else 2) * stack.n)):
            stack.spend(1)
            product = self.damping * direction + stack.gather(self.times(stack.lift(direction)))
            if not (bend := direction @ product) > 0:
                break
            step, r = step + square / bend * direction, r - square / bend * product
            ahead = self.approximate(r)
            square, before = r @ ahead, square
            if square <= (accuracy if self.has_rows else 0.1 * accuracy) ** 2 * first:
                return step
            direction = ahead + square / before * direction
        stack.go_direct()
        return step if step.any() else direction


class Point(NamedTuple):
    """x, the projection p of ``lift(x) + shift``, and the displacement v from p to there."""

    x: Vector
    p: Vector
    v: Vector


def evaluate(stack: Stack, x: Vector, shift: Vector | float) -> Point:
    p = stack.project(z := stack.lift(x) + shift)
    return Point(x, p, z - p)


def search(stack: Stack, at: Point, step: Vector, first: float, pull: Vector, damping: float) -> tuple[float, Point]:
    """The share of the step at which the slope, ``first`` at the start, nearly vanishes, and the point there.

    The slope tends to be level up to where a set is left, and steep from there. Each trial fits such a hinge.
    ``pull`` is x - centre.
    """
    z, along = at.p + at.v, stack.lift(step)
    rise, bend = damping * float(pull @ step), damping * float(step @ step)
    push = stack.stiffness * safe_norm(at.v[stack.linear]) + safe_norm(at.v[stack.linear.stop :])
    passable = 0.8 * first + 8 * stack.noise(at.x) * push  # twice the change in the sum
    low, low_slope, low_point = 0.0, first, at
    high, high_slope, high_point, share = 1.0, 0.0, at, 1.0
    for trial in range(40 if first < 0 else 0):
        p = stack.project(moved := z + share * along)
        point = Point(at.x + share * step, p, moved - p)
        slope = rise + share * bend + float(point.v @ along)
        if abs(slope) <= -0.02 * first:
            return share, point
        if not trial and (slope < 0 or (point.v - at.v) @ (point.v + at.v) + 2 * rise + bend <= passable):
            return share, point
        if slope < 0:
            low, low_slope, low_point = share, slope, point
        else:
            high, high_slope, high_point = share, slope, point
        width, steeper = high - low, high_slope - low_slope
        gain = float((high_point.v - low_point.v) @ (high_point.v + low_point.v)) / 2
        excess = gain + width * (rise + bend * (low + high) / 2 - low_slope)
        share = high - 2 * excess * (high_slope / steeper) / steeper
        if not low < share < high:
            share = low - width * low_slope / steeper
        if trial % 3 == 2 or not low < share < high:
            share = (low + high) / 2
        if width * np.sqrt(along @ along) <= stack.noise(at.x):
            return high, high_point
    return low, low_point
