"""A boundary value problem as Lamichhane, Lindstrom and Sims (arXiv:1705.01032) pose it: a set for each equation.

Equation k touches y[k - 1], y[k] and y[k + 1], so in the compact form its block of the product space keeps only those.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._util.layout import Layout
from crmfast._util.sums import EPSILON, deliver
from crmfast._util.types import Array, Projection, Vector
from crmfast.problems._grid import Grid, GridSet
from crmfast.sets._custom import python_kernel

# Following a branch can end off the set, on the far side of a jump, and could then rest there as if it had converged.
# So where every equation's step is below this share of the defect that is left, the step keeps to its own branch.
GUARD = 1e-3


def project_copies(x: Vector) -> Projection:
    left, own, right = np.r_[0.0, x, 0.0].reshape(-1, 3).T
    k = np.arange(own.size)
    mean = (np.r_[0.0, right[:-1]] + own + np.r_[left[1:], 0.0]) / (1 + (k > 0) + (k < k[-1]))
    return deliver(x, np.stack([np.roll(mean, 1), mean, np.roll(mean, -1)], axis=1).ravel()[1:-1])


def project_jump_equations(
    x: Vector, first: float, last: float, below: float, above: float, nearest: int, resting: float
) -> Projection:
    left, y, right = np.r_[first, x, last].reshape(-1, 3).T
    k = np.arange(y.size)
    sides, movable = left + right, 1.0 * (k > 0) + (k < k[-1])
    level = 2 * y - sides
    if nearest:
        terms = np.array([[below], [above]])
        shifts = (level + terms) / (4 + movable)
        wrong = (y - 2 * shifts < 0) == np.array([[False], [True]])
        moves, shifts = np.where(wrong, -y, -2 * shifts), np.where(wrong, (terms - sides) / movable, shifts)
        squares = moves * moves + movable * (shifts * shifts)
        move, shift = np.where(squares[0] < squares[1], [moves[0], shifts[0]], [moves[1], shifts[1]])
    else:
        negative = y < 0
        own, other = (level + np.where([negative, ~negative], below, above)) / (4 + movable)
        crosses, lands = ((y - 2 * shift < 0) != negative for shift in (own, other))
        shift = np.where(crosses, other, own)
        if (abs(shift) < resting).all():
            shift = np.where(lands, shift, own)
        move = -2 * shift
    return deliver(x, np.stack([left + shift, y + move, right + shift], axis=1).ravel()[1:-1])


def project_jump_equation(y: Vector, *arguments: Any) -> Projection:
    return deliver(y, settle_one(y, arguments[-1], lambda x: project_jump_equations(x, *arguments[:-1])[0]))


def settle_one(y: Vector, k: int, settle_all: Callable[[Vector], Vector]) -> Vector:
    """The projection of the N values on equation k, from that of a compact point on all equations."""
    blocks = np.r_[0.0, settle_all(np.stack([np.roll(y, 1), y, np.roll(y, -1)], axis=1).ravel()[1:-1]), 0.0]
    p: Vector = np.r_[0.0, y, 0.0]
    p[k : k + 3] = blocks[3 * k : 3 * k + 3]
    return p[1:-1]


class Compact:
    """The product of the equations' sets, and the diagonal. ``levels`` are those of an f that is a `Jump`."""

    def __init__(self, grid: Grid, levels: tuple[float, float] | None, nearest: bool) -> None:
        self.grid, self.levels, self.nearest, self.size = grid, levels, nearest, 3 * grid.t.size - 2
        self.movable = np.r_[0.0, np.ones(self.size), 0.0].reshape(-1, 3).T
        self.owner: Array = np.add.outer(range(grid.t.size), [-1, 0, 1]).ravel()[1:-1]  # the y that each entry copies

    def sets(self, problem: object) -> list[GridSet]:
        return [
            GridSet(problem, 0, self.size, self.equations),
            GridSet(problem, 1, self.size, self.copies, affine=True),
        ]

    def start(self, y: Array) -> Array:
        return y[self.owner]

    def point(self, y: Array, slope: Array) -> Array:
        return self.start(y)

    def solution(self, x: Array) -> Array:
        own = x[..., ::3]
        offsets = np.zeros(own.shape)
        offsets[..., 1:] += x[..., 1::3] - own[..., 1:]
        offsets[..., :-1] += x[..., 2::3] - own[..., :-1]
        mean: Array = own + offsets / self.movable.sum(axis=0)
        return mean

    def copies(self, layout: Layout) -> Kernel:
        return Kernel(Kind.COPIES, project_copies, layout)

    def equations(self, layout: Layout) -> Kernel:
        if self.levels is None:
            return python_kernel(layout, self.follow, inexact=True, witness=python_kernel(layout, self.cross))
        return self.compiled(Kind.JUMP_EQUATIONS, project_jump_equations, layout, self.levels)

    def compiled(
        self, kind: Kind, twin: Callable[..., Projection], layout: Layout, levels: tuple[float, float], *more: float
    ) -> Kernel:
        grid = self.grid
        below, above = (grid.h * grid.h * level for level in levels)
        ends_and_levels, more = (grid.first, grid.last, below, above), (GUARD * abs(above - below), *more)
        exact = Kernel(kind, twin, layout, *ends_and_levels, 1, *more)
        if self.nearest:
            return exact
        return Kernel(kind, twin, layout, *ends_and_levels, 0, *more, inexact=True, witness=exact)

    def cross(self, flat: Array) -> Array:
        """A point just beyond each equation, or NaN. It moves the neighbours, where it can, so as to cross no jump."""
        z = np.r_[self.grid.first, flat, self.grid.last].reshape(-1, 3).T
        direction = self.movable * [[1], [0], [1]] if self.size > 1 else -self.movable
        with np.errstate(all="ignore"):
            defects = self.grid.defects(*z)
            shifts, factor = np.where(defects == 0, 0.0, np.nan), 0.53
            for _ in range(12):
                tried = factor * np.copysign(np.maximum(abs(defects), 8 * EPSILON * abs(z).max(axis=0)), defects)
                crossed = np.sign(defects) * self.grid.defects(*(z + tried * direction)) <= 0
                shifts, factor = np.where(np.isnan(shifts) & crossed, tried, shifts), -2 * factor
                if not np.isnan(shifts).any():
                    break
        beyond: Array = (z + shifts * direction).T.ravel()[1:-1]
        return beyond

    def follow(self, flat: Array) -> Array:
        """Project on each equation, linearised first at the point and then at that projection."""
        z = np.r_[self.grid.first, flat, self.grid.last].reshape(-1, 3).T
        with np.errstate(all="ignore"):
            once = self.linearised(z, z)
            twice = self.linearised(z, once)
            rests = np.abs(twice - z).max() < GUARD * np.abs(self.grid.defects(*twice))
        return np.where(rests, once, twice).T.ravel()[1:-1]

    def linearised(self, z: Array, at: Array) -> Array:
        h, (left, y, right) = self.grid.h, at
        slope = (right - left) / (2 * h)
        value = self.grid.f(y, slope)
        by_y, by_slope = self.grid.gradient(y, slope, value)
        normal = self.movable * [-1 - 0.5 * h * by_slope, 2 + h * h * by_y, -1 + 0.5 * h * by_slope]
        defect = 2 * y - (left + right) + h * h * value + (normal * (z - at)).sum(axis=0)
        nearest: Array = z - defect / (normal * normal).sum(axis=0) * normal
        return nearest


class Literal:
    """The equations as N sets of the N values. The solver makes the product space, with its N² unknowns."""

    def __init__(self, compact: Compact) -> None:
        self.compact, self.size = compact, compact.grid.t.size

    def sets(self, problem: object) -> list[GridSet]:
        return [GridSet(problem, k, self.size, partial(self.equation, k)) for k in range(self.size)]

    def start(self, y: Array) -> Array:
        return y

    def point(self, y: Array, slope: Array) -> Array:
        return y

    def solution(self, x: Array) -> Array:
        return x.copy()

    def equation(self, k: int, layout: Layout) -> Kernel:
        if self.compact.levels is None:
            witness = python_kernel(layout, lambda y: settle_one(y, k, self.compact.cross))
            return python_kernel(layout, lambda y: settle_one(y, k, self.compact.follow), inexact=True, witness=witness)
        return self.compact.compiled(Kind.JUMP_EQUATION, project_jump_equation, layout, self.compact.levels, k)
