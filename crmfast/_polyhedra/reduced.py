"""A linear system as the interior-point methods take it, without its fixed entries and its rows that have no bound."""

import numpy as np

from crmfast._polyhedra.equations import Equations, count_entries
from crmfast._polyhedra.rows import Rows, shortfall
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array, Vector

OUT_OF_REACH = 1e60  # a bound so many units away is ignored, as its square could overflow


class Reduced:
    """``lower <= (A u, u) <= upper``. Such vectors of *values* have the m rows first, and then the n entries.

    A *side* is a finite bound. Side k is ``signs[k] * values[places[k]] <= levels[k]``. Lengths are in a
    ``unit``, which is a power of two near the largest violation at the start.
    """

    def __init__(self, rows: Rows, low: Vector, high: Vector, x: Vector) -> None:
        entries = count_entries(rows.matrix)
        self.low, self.high, self.base = low, high, x.clip(low, high)
        violation = np.abs(shortfall(rows.times(self.base), rows.lower, rows.upper)).max()
        size = max(violation, EPSILON * np.abs(self.base).max(), np.abs(x - self.base).max())
        self.unit = float(np.ldexp(0.5, np.frexp(size)[1]))
        lower, upper = np.concatenate([rows.lower, low]) / self.unit, np.concatenate([rows.upper, high]) / self.unit
        lower[lower < -OUT_OF_REACH], upper[upper > OUT_OF_REACH] = -np.inf, np.inf
        self.kept, self.moving = (lower[: rows.m] > -np.inf) | (upper[: rows.m] < np.inf), low < high
        self.m, self.n = int(self.kept.sum()), int(self.moving.sum())
        self.equations = Equations(rows.unit(), entries, self.kept, self.moving)
        if self.n < rows.n:
            fixed = np.concatenate([rows.times(np.where(self.moving, 0, low / self.unit)), np.zeros(rows.n)])
            lower, upper = lower - fixed, upper - fixed
        chosen = np.concatenate([self.kept, self.moving])
        self.lower, self.upper = lower[chosen], upper[chosen]
        above, below = np.flatnonzero(self.upper < np.inf), np.flatnonzero(self.lower > -np.inf)
        self.places, self.signs = np.concatenate([above, below]), np.repeat([1.0, -1.0], [len(above), len(below)])
        self.levels = np.concatenate([self.upper[above], -self.lower[below]])
        self.start = x[self.moving] / self.unit

    def gather(self, of_sides: Vector) -> Array:
        """For each value, the sum over its sides."""
        return np.bincount(self.places, of_sides, self.m + self.n)

    def clip(self, u: Vector) -> Vector:
        clipped: Vector = np.minimum(np.maximum(u, self.lower[self.m :]), self.upper[self.m :])
        return clipped

    def products(self, y: Vector, u: Vector) -> tuple[Vector, Vector]:
        """A u and Aᵀ y."""
        both = self.equations.times(np.concatenate([y, u]))
        return both[: self.m], both[self.m :]

    def violations(self, u: Vector) -> Vector:
        """Of each row, and negative where it has room."""
        products = self.products(np.zeros(self.m), u)[0]
        violations: Vector = np.maximum(self.lower[: self.m] - products, products - self.upper[: self.m])
        return violations

    def clearance(self, y: Vector, normal: Vector, scales: Vector | float = 1.0) -> float:
        """About how far from the start the weights y rule out a point. ``normal`` is Aᵀ y."""
        weights = np.concatenate([y, -normal])
        sides = np.where(weights > 0, self.upper, self.lower)
        is_bounded = np.isfinite(sides)
        rest, terms = np.where(is_bounded[self.m :], 0, normal), weights * np.where(is_bounded, sides, 0)
        gap = rest @ self.start - terms.sum() - 1e-13 * np.abs(terms).sum()
        return float(gap / (np.linalg.norm(rest * scales) + 1e-30 * np.sqrt(y @ y)))

    def point(self, u: Vector) -> Vector:
        """In the caller's terms, as are the `weights`."""
        point = self.base.copy()
        point[self.moving] = u * self.unit
        return point.clip(self.low, self.high)

    def weights(self, y: Vector) -> Vector:
        weights = np.zeros(len(self.kept))
        weights[self.kept] = y
        return weights
