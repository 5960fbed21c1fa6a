"""The nearest point of a polyhedron, found through the dual of that quadratic program."""

import math

import numpy as np

from crmfast._polyhedra.rows import Rows
from crmfast._util.layout import safe_norm
from crmfast._util.matrices import times
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array

ROOM = 3_000_000  # entries of the dense basis, beyond which a sparse polyhedron is projected on by gradients
PATIENCE = 2e11  # the products of entries that gradients may take, a step counting as at least 10⁶
EMPTY = "the polyhedron is empty: no x has lower <= matrix @ x <= upper, so nothing can be projected on it"


def nearest_point(rows: Rows, point: Array) -> Array:
    """The projection, to rounding. It is computed at unit scale, and is NaN if the point is not finite."""
    x = point.reshape(-1)
    with np.errstate(all="ignore"):
        products = rows.times(x)
        size = np.max([safe_norm(x), (rows.lower - products).max(), (products - rows.upper).max()])
        if not size < np.inf:
            return np.full(point.shape, np.nan)
        exponent = math.frexp(size)[1]
        x, lower, upper = (np.ldexp(array, -exponent) for array in (x, rows.lower, rows.upper))
        nearest = _by_active_set(rows, lower, upper, x)
        nearest = _by_gradients(rows, lower, upper, x) if nearest is None else nearest
        return np.ldexp(nearest, exponent).reshape(point.shape)


class _Active:
    """Independent rows that hold with equality: ``basis`` is orthonormal, and equals ``mix @ normals``."""

    def __init__(self, n: int) -> None:
        self.basis, self.mix = np.empty((0, n)), np.empty((0, 0))
        self.rows, self.signs, self.weights = np.empty(0, np.intp), np.empty(0), np.empty(0)

    def split(self, normal: Array) -> tuple[Array, Array]:
        """The part of ``normal`` outside the span, and the rest as a combination of the normals."""
        along = self.basis @ normal
        rest = normal - along @ self.basis
        again = self.basis @ rest
        return rest - again @ self.basis, (along + again) @ self.mix

    def add(self, row: int, sign: float, weight: float, rest: Array, shares: Array) -> None:
        length, count = math.sqrt(rest @ rest), len(self.rows)
        mix = np.zeros((count + 1, count + 1))
        mix[:count, :count], mix[count, :count], mix[count, count] = self.mix, shares / -length, 1 / length
        self.basis, self.mix = np.concatenate([self.basis, [rest / length]]), mix
        self.rows, self.signs = np.append(self.rows, row), np.append(self.signs, sign)
        self.weights = np.append(self.weights, weight)

    def drop(self, k: int) -> None:
        """Reflect the basis so that only its last vector needs normal k, and leave both out."""
        mirror = self.mix[:, k] / safe_norm(self.mix[:, k])
        mirror[-1] += math.copysign(1, mirror[-1])
        doubled, kept = mirror[:-1, None] / abs(mirror[-1]), np.arange(len(self.rows)) != k
        self.basis = self.basis[:-1] - doubled * (mirror @ self.basis)
        self.mix = (self.mix[:-1] - doubled * (mirror @ self.mix))[:, kept]
        self.rows, self.signs, self.weights = self.rows[kept], self.signs[kept], self.weights[kept]


def _by_active_set(rows: Rows, lower: Array, upper: Array, x: Array) -> Array | None:
    """Goldfarb and Idnani's dual method (Math. Programming 27, 1983). None if a sparse polyhedron outgrows `ROOM`."""
    active, most = _Active(rows.n), ROOM // rows.n if rows.is_sparse else rows.n
    start, forgiven = math.sqrt(x @ x), np.zeros(rows.m)
    for _ in range(100 + 20 * (rows.m + rows.n)):
        products = rows.times(x)
        above, below = products - upper, lower - products
        excess = np.maximum(above, below) - forgiven
        excess[active.rows] = 0
        i, noise = int(excess.argmax()), 8 * EPSILON * (start + math.sqrt(x @ x))
        # What rounding has added to the active rows; it is taken out at the end.
        drift = np.where(active.signs > 0, above[active.rows], below[active.rows])
        if excess[i] <= noise:
            polished: Array = x - active.mix @ drift @ active.basis
            return polished
        if most < rows.n and len(active.rows) + min(np.count_nonzero(excess > noise), rows.n) // 2 > most:
            return None
        sign = 1.0 if above[i] > 0 else -1.0
        normal, missed, weight = sign * rows.row(i), max(above[i], below[i]), 0.0
        while True:
            rest, shares = active.split(normal)
            square, spread = rest @ rest, 1 + math.sqrt(shares @ shares)
            dependent = square <= (64 * EPSILON * spread) ** 2
            if dependent and weight == 0 and missed - shares @ drift <= 64 * noise * spread:
                forgiven[i] = missed + noise  # the active rows imply it, to rounding
                break
            blocking = (shares > 64 * EPSILON * spread) & (lower[active.rows] != upper[active.rows])
            limits = np.append(np.where(blocking, active.weights / shares, np.inf), np.inf)
            k, full = int(limits.argmin()), np.inf if dependent else missed / square
            if (step := min(full, limits[k])) == np.inf:
                raise ValueError(EMPTY)
            active.weights, weight = np.maximum(active.weights - step * shares, 0), weight + step
            if not dependent:
                x, missed = x - step * rest, missed - step * square
            if step == full:
                active.add(i, sign, weight, rest, shares)
                break
            active.drop(k)
            drift, forgiven[:] = np.delete(drift, k), 0
    raise ValueError("the projection on the polyhedron did not settle: its rows are too nearly dependent")


def _by_gradients(rows: Rows, lower: Array, upper: Array, x: Array) -> Array:
    """Accelerated proximal gradients on the dual, with restarts, among the rows that have been violated so far."""
    weights, used, spent, nearest = np.zeros(rows.m), np.zeros(rows.m, bool), 0.0, x
    leeway = 0.0  # while rows are still joining, there is no need to finish
    while True:
        products, noise = rows.times(nearest), 16 * EPSILON * (safe_norm(x) + safe_norm(nearest))
        excess = np.where(used, 0, np.maximum(products - upper, lower - products))
        if excess.max() <= noise and not leeway:
            return nearest
        leeway = excess.max() / 100 if excess.max() > noise else 0.0
        used |= excess > noise
        some, scales, low, high = rows.matrix[used], rows.scales[used], lower[used], upper[used]
        across = some.T
        # The sums of the rows of |A| |A|ᵀ majorise the dual's Hessian.
        curvature = scales * (abs(some) @ (abs(across) @ scales))
        ahead = last = weights[used]
        streak = 1.0
        while True:
            nearest = x - across @ (scales * ahead)
            reached = scales * times(some, nearest) + curvature * ahead
            current = (reached - np.clip(reached, low, high)) / curvature
            change, step = curvature * (current - ahead), current - last
            if np.abs(change).max() <= leeway + noise + 16 * EPSILON * np.abs(reached).max():
                break
            spent += some.nnz + rows.n + 1e6
            if streak % 64 == 0 and _separates(across @ (scales * step), step, low, high, nearest):
                raise ValueError(EMPTY)
            if spent > PATIENCE:
                raise ValueError(
                    "the projection on the polyhedron did not settle: it is empty, or too large for how nearly "
                    "dependent its rows are; solve finds a point of it without projecting"
                )
            streak = 1.0 if change @ step < 0 else streak + 1
            ahead, last = current + (streak - 1) / (streak + 2) * step, current
        weights[used] = current


def _separates(normal: Array, weights: Array, lower: Array, upper: Array, x: Array) -> bool:
    """Whether this combination of rows leaves no point within 10⁶ times the scale (Farkas's lemma).

    Weights that an infinite bound forbids count as rounding: they add to the length of the normal.
    """
    terms = weights * np.where(weights > 0, upper, lower)
    finite = np.isfinite(terms)
    return bool(-terms[finite].sum() > 1e6 * (1 + safe_norm(x)) * (safe_norm(normal) + np.abs(weights[~finite]).sum()))
