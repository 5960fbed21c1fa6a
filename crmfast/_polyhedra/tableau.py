"""A first attempt at the projection on a small dense polyhedron: the twin of _kernels/tableau.pxd.

It is Goldfarb and Idnani's method, as in active_set.py, in a form that needs no triangular solve.
A *constraint* is a row, or the bounds of one entry. Each listed one has a *slot*. The *line* of a vector is its
products with the normals of all constraints, among which are its own entries, and then its share of each slot's normal.
Lines add as their vectors do. ``basis`` has those of orthonormal vectors that span the listed normals, and ``now`` has
the products of x and minus the weights.

It has no safeguards. Instead its answer must meet the conditions of optimality, from the rows themselves and to
rounding. If it does not, or if the set seems empty, active_set.py starts anew.
"""

from typing import Any

import numpy as np

from crmfast._polyhedra.rows import Table
from crmfast._util.sums import EPSILON, in_turn, norm
from crmfast._util.types import Real, Vector

WIDEST, TALLEST = 64, 128


def _gathered(first: Vector, factors: Vector, lines: Vector) -> Vector:
    summed: Vector = in_turn([first, *(factors[:, None] * lines)])
    return summed


class _Tableau:
    def __init__(self, rows: Table, x0: Vector, low: Vector, high: Vector) -> None:
        self.rows, self.m, self.n, self.slots = rows, rows.m, rows.n, rows.m + rows.n
        self.matrix, self.low, self.high = rows.values[:, : rows.n], low, high
        self.lower, self.upper = np.concatenate([rows.lower, low]), np.concatenate([rows.upper, high])
        self.now = np.concatenate([rows.products(slice(None), x0), x0, np.zeros(self.n + 1)])
        self.basis = np.zeros((0, len(self.now)))
        self.listed, (self.sides, self.levels) = np.full(self.n + 1, -1), np.zeros((2, self.n + 1))

    def worst(self) -> tuple[Real, int]:
        values = self.now[: self.slots]
        excess = np.fmax(np.maximum(values - self.upper, self.lower - values), 0)
        excess[self.listed[self.listed >= 0]] = 0
        return excess.max(), int(excess.argmax())

    def direction(self, p: int, slot: int) -> Vector:
        """The line of what is left of constraint p's normal when its part in the span of the basis is taken out."""
        normal = self.matrix[p] if p < self.m else np.eye(1, self.n, p - self.m)[0]
        products = self.rows.products(slice(None), normal)
        line = np.concatenate([products, normal, np.eye(1, self.n + 1, slot)[0]])
        return _gathered(line, -self.basis[:, p], self.basis)

    def let_go(self, slot: int) -> None:
        """Reflect the basis so that only its last line has a share of this slot's normal, and drop that line."""
        factors = self.basis[:, self.slots + slot].copy()
        length = np.copysign(np.sqrt(in_turn(factors * factors)), factors[-1])
        factors[-1] += length
        mirror = in_turn(factors[:, None] * self.basis)
        self.basis = (self.basis - (1 / (length * factors[-1]) * factors)[:, None] * mirror)[:-1]
        self.basis[:, self.slots + slot] = self.now[self.slots + slot] = self.sides[slot] = 0
        self.listed[slot] = -1

    def climb(self, start: Real) -> bool:
        """Take in each most violated constraint, and return whether none is left."""
        steps = 20 + 6 * self.n
        while (found := self.worst())[0] > 4 * EPSILON * start:
            p, slot = found[1], int(np.argmax(self.listed < 0))
            sign, level = (1, self.upper[p]) if self.now[p] > self.upper[p] else (-1, self.lower[p])
            while True:
                square, steps = (direction := self.direction(p, slot))[p], steps - 1
                cap = abs(self.now[p] - level) / square if square > 1e-9 and len(self.basis) < self.n else np.inf
                rates = direction[self.slots :]
                limits = np.where(sign * self.sides * rates < 0, np.fmin(abs(self.now[self.slots :] / rates), cap), cap)
                if not ((step := limits.min()) < np.inf and steps):
                    return False
                self.now -= sign * step * direction
                if step == cap:
                    break
                self.let_go(int(limits.argmin()))
            self.basis = np.vstack([self.basis, (inverse := 1 / np.sqrt(square)) * direction])
            self.listed[slot], self.sides[slot], self.levels[slot] = p, sign * (self.lower[p] != self.upper[p]), level
            start += step * square * inverse
        return True

    def refined(self, start: Real) -> Vector | None:
        """x, within its bounds and corrected by fresh products, if all rows then hold as they must."""
        is_bound, is_row = self.listed >= self.m, (self.listed >= 0) & (self.listed < self.m)
        for rounds in range(3):
            x = self.now[self.m : self.slots].clip(self.low, self.high)
            x[self.listed[is_bound] - self.m] = self.levels[is_bound]
            found, noise = self.rows.products(slice(None), x), 8 * EPSILON * (norm(x) + 1e-9 * start) + 1e-322
            misses = np.where(is_row, found[self.listed * is_row] - self.levels, 0)
            if abs(misses).max() <= noise / 2 or rounds == 2:
                break
            self.now[self.m : self.slots] = x
            self.now = _gathered(self.now, -in_turn(misses[:, None] * self.basis[:, self.slots :].T), self.basis)
        most = max(abs(misses).max(), np.maximum(found - self.rows.upper, self.rows.lower - found).max())
        return x if most <= noise < np.inf else None

    def is_nearest(self, x0: Vector, x: Vector, start: Real) -> bool:
        """Whether the listed normals, with weights of the right signs, add up to x0 - x."""
        is_bound, is_row = self.listed >= self.m, (self.listed >= 0) & (self.listed < self.m)
        rest, weights = x0 - x, np.where(self.sides * self.now[self.slots :] > 0, 0, -self.now[self.slots :])
        rest[self.listed[is_bound] - self.m] -= weights[is_bound]
        rest = _gathered(rest, -weights[is_row], self.matrix[self.listed[is_row]])
        return bool(norm(rest) <= 64 * EPSILON * (start + norm(x)))


def by_tableau(rows: Table, x0: Vector, low: Any, high: Any, budget: float) -> Vector | None:
    """The projection, or None. With few rows it is quicker to pass many bounds at a time, as active_set.py does."""
    m, n, start = rows.m, rows.n, norm(x0)
    if rows.is_sparse or n > min(WIDEST, 4 + 2 * m) or m > TALLEST or budget < 1e3 * n * (m + n) or not start < 1e300:
        return None
    if not isinstance(low, np.ndarray):
        low, high = np.full(n, -np.inf), np.full(n, np.inf)
    tableau = _Tableau(rows, x0, low, high)
    if tableau.worst()[0] == 0:
        return x0.copy()
    x = tableau.refined(start) if tableau.climb(start) else None
    return x if x is not None and tableau.is_nearest(x0, x, start) else None
