"""The reduced echelon form of dense equations, beyond working precision and with a bound on its error.

``matrix @ x == rhs`` becomes ``x[basic] + slopes @ x[free] == levels``. The basic columns are chosen to keep the slopes
moderate, so the new equations are well conditioned whatever the old ones were.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from crmfast._util import linear, units
from crmfast._util.doubled import TINIEST, sums, two_product, two_sum
from crmfast._util.layout import safe_norm
from crmfast._util.matrices import STRETCH
from crmfast._util.sliced import Sliced, Sum
from crmfast._util.sums import EPSILON, norms, total
from crmfast._util.types import Array, Vector

STEEPEST = 2.0**22  # slopes whose Gram matrix still has a Cholesky factor


class Scaled:
    """A matrix with its rows and columns multiplied by 2 to some exponents, and the singular values of its unit rows.

    ``known`` are the factors of those, if the caller has them in full.
    """

    def __init__(self, matrix: Array, columns: Array, known: linear.Factors | None = None) -> None:
        tops = (units.exponents(matrix) + columns).max(axis=1)
        self.rows, self.columns, self.known = np.where(matrix.any(axis=1), -tops, 0), columns, known
        self.matrix = np.ldexp(matrix, self.rows[:, None] + columns)
        self.unit = linear.unit_rows(self.matrix)[0]
        self.values = known.values if known else np.linalg.svd(self.unit, compute_uv=False)

    def svd(self) -> tuple[Array, Array, Array]:
        return self.known[:3] if self.known else np.linalg.svd(self.unit, full_matrices=False)

    def rank(self, margin: float = 1.0) -> int:
        return linear.rank_of(self.values, self.matrix.shape, margin)

    def condition(self, rank: int) -> float:
        return float(self.values[0] / self.values[rank - 1])


def _entries(matrix: Array) -> units.Entries:
    rows, columns = np.nonzero(matrix)
    return units.Entries(rows, columns, matrix[rows, columns], matrix.shape)


def has_mixed_units(matrix: Array) -> bool:
    return bool(np.ptp(_entries(matrix).geometric()) > 12)


def hides_rank(matrix: Array, rank: int) -> bool:
    """Whether other units for the columns show more independent rows than these."""
    columns = _entries(matrix).geometric()
    return bool(np.ptp(columns) > 4) and Scaled(matrix, columns).rank(4) > rank


def _best_units(matrix: Array, known: linear.Factors | None) -> tuple[Scaled, int]:
    """The units that show the highest rank, and then the least condition number; and that rank."""
    is_full = known is not None and len(known.values) == min(matrix.shape)
    best = Scaled(matrix, np.zeros(matrix.shape[1], np.int32), known if is_full else None)
    rank = best.rank()
    if rank < min(matrix.shape) or best.condition(rank) > 1e6:
        entries = _entries(matrix)
        geometric = entries.geometric()
        for columns in (geometric, entries.balanced(geometric), entries.balanced(best.columns)):
            other = Scaled(matrix, columns)
            if other.rank(4) > rank or (other.rank() >= rank and other.condition(rank) < best.condition(rank)):
                best, rank = other, max(other.rank(4), rank)
    return best, rank


def _pivots(rows: Array, logs: Array, noise: float) -> Array:
    """As many independent columns as there are orthonormal rows, by Gram-Schmidt.

    Each has the longest remainder, weighted by 2 to its entry of ``logs``, among those that ``noise`` cannot explain.
    """
    count, n = rows.shape
    if count == n:
        return np.arange(n)
    squares, found, chosen = (rows * rows).sum(axis=0), np.zeros((count, count)), np.empty(count, np.intp)
    for i in range(count):
        eligible = squares >= min(noise, squares.max() / 4)
        chosen[i] = j = np.where(eligible, np.log2(np.maximum(squares, 1e-300)) / 2 + logs, -np.inf).argmax()
        column = rows[:, j]
        for _ in range(2):
            column = column - (found[:i] @ column) @ found[:i]
        found[i] = column / np.linalg.norm(column)
        squares -= (found[i] @ rows) ** 2
        squares[j] = -1
    return np.sort(chosen)


def _others(chosen: Array, count: int) -> Array:
    return np.flatnonzero(np.bincount(chosen, minlength=count) == 0)


def _exchange(slopes: Array, basic: Array, free: Array) -> Array:
    """Basic columns with gentler slopes, by pivoting on the steepest until rounding may have made the rest."""
    slopes, basic, free, least = slopes.copy(), basic.copy(), free.copy(), max(2.0**-30 * np.abs(slopes).max(), 2)
    for _ in range(len(basic)):
        i, j = divmod(int(np.abs(slopes).argmax()), len(free))
        if not abs(pivot := slopes[i, j]) > least:
            break
        row, column = slopes[i] / pivot, slopes[:, j].copy()
        slopes -= np.outer(column, row)
        slopes[i], slopes[:, j], slopes[i, j] = row, -column / pivot, 1 / pivot
        basic[i], free[j] = free[j], basic[i]
    return np.sort(basic)


def _solve(square: Array, right: Array, spread: int) -> tuple[Sum, Array]:
    """The solution of a square system by refinement, and a rough inverse; or a LinAlgError if that is no inverse.

    Entries down to 2 to the ``-spread`` times the largest of their column get about 70 correct bits.
    """
    inverse = np.linalg.inv(square.T).T
    moduli = np.abs(inverse)
    lost = math.log2(len(square) * (moduli @ np.abs(square).sum(axis=1)).max())  # bits
    if not lost < 80:
        raise np.linalg.LinAlgError
    off = Sliced(inverse, lost - 45).subtracted(Sum.of(np.eye(len(square))), square)
    leaks = (np.abs(off.high) + off.error).sum(axis=1)
    if not leaks.max() < 0.5:
        raise np.linalg.LinAlgError
    sliced, solution, missed = Sliced(square, lost + 10 + spread), Sum.of(np.zeros_like(right)), Sum.of(right)
    for _ in range(100):
        step = inverse @ missed.high
        solution, missed = solution.plus(step), sliced.subtracted(missed, step)
        pending, floor, sizes = moduli @ np.abs(missed.high), moduli @ missed.error, np.abs(solution.high)
        if (pending <= floor + 2.0**-70 * (sizes + 2.0 ** -max(spread, 40) * sizes.max(axis=0))).all():
            break
    error = 1.001 * (pending + floor)  # and then the Neumann series of the true inverse
    return solution._replace(error=solution.error + error + 2 * leaks[:, None] * error.max(axis=0)), inverse


def _bands(points: Array, matrix: Array) -> Iterator[slice]:
    """Ranges of the matrix's rows whose products with all the points take little memory."""
    step = max(STRETCH // max(points.size, 1), 1)
    return (slice(first, first + step) for first in range(0, len(matrix), step))


def _times(points: Array, matrix: Array) -> Array:
    """``points @ matrix.T``, with the bits of each row independent of the others."""
    products = np.zeros((len(points), len(matrix)))
    for band in _bands(points, matrix):
        products[:, band] = total(points[:, None] * matrix[band])
    return products


def _misses(points: Array, matrix: Sum, *terms: Array) -> tuple[Array, Array]:
    """``points @ matrix.T`` plus some terms in doubled precision, and bounds on the errors."""
    more = np.stack(np.broadcast_arrays(_times(points, matrix.low), *terms), axis=-1)
    misses, errors = np.empty((2, *more.shape[:2]))
    for band in _bands(points, matrix.high):
        products = two_product(points[:, None], matrix.high[band])
        misses[:, band], errors[:, band] = sums(np.concatenate([*products, more[:, band]], axis=-1))
    count = points.shape[1] + 1
    blur = _times(np.abs(points), matrix.error + count * EPSILON * np.abs(matrix.low))
    return misses, errors + blur + 4 * count * TINIEST


class Echelon:
    """The form that these rows of scaled equations give, from a first choice of basic columns; or a LinAlgError.

    ``rows`` are orthonormal, and span the equations' rows if ``across``, and otherwise their null space, whichever
    takes fewer. ``point`` is the solution of least norm.
    """

    def __init__(self, scaled: Scaled, rhs: Array, kept: Array, basic: Array) -> None:
        (m, n), rank = scaled.matrix.shape, len(kept)
        top = int((units.exponents(rhs) + scaled.rows).max()) if rhs.any() else 0
        for _ in range(12):
            self.basic, self.free = basic, free = basic, _others(basic, n)
            left, right = scaled.matrix[:, basic], np.c_[scaled.matrix[:, free], np.ldexp(rhs, scaled.rows - top)]
            solution, inverse = _solve(left[kept], right[kept], min(int(np.ptp(scaled.columns)), 100))
            powers = scaled.columns[basic, None] - np.r_[scaled.columns[free], -top]
            both = [np.ldexp(part, powers) for part in solution]
            self.slopes, self.levels = Sum(*(part[:, :-1] for part in both)), Sum(*(part[:, -1] for part in both))
            slopes = np.where(np.abs(self.slopes.high) > 4 * self.slopes.error, self.slopes.high, 0)
            if not np.abs(slopes).max(initial=0) > 32:
                break
            basic = _exchange(slopes, basic, free)
        self._orthonormalise()
        self.consistent = self.is_dependent = self.is_nearly_dependent = True  # of the rows that were left out
        if rank < m:
            sizes = np.abs(np.ldexp(self.point, -scaled.columns - top))
            self._check(left, right, kept, solution, inverse, np.abs(scaled.matrix) @ sizes)
        self.is_certain = self.is_dependent or scaled.condition(rank) < 1e10

    def _orthonormalise(self) -> None:
        slopes, levels, basic, free = self.slopes.high, self.levels.high, self.basic, self.free
        if not safe_norm(slopes) < STEEPEST:
            raise np.linalg.LinAlgError
        self.across = len(basic) <= len(free)
        pivots, others, part = (basic, free, slopes) if self.across else (free, basic, -slopes.T)
        rows = np.zeros((len(pivots), len(basic) + len(free)))
        rows[np.arange(len(pivots)), pivots], rows[:, others] = 1, part
        self.steepness = math.sqrt(np.linalg.eigvalsh(rows @ rows.T).max(initial=1))
        for _ in range(2):  # unlike reflections, this keeps the digits of a column whose entries are all small
            rows = np.linalg.inv(np.linalg.cholesky(rows @ rows.T).T).T @ rows
        normal = rows[:, basic] @ linear.check_levels(levels) @ rows
        self.rows, self.point = rows, normal if self.across else -normal
        self.point[basic] = levels - slopes @ self.point[free]

    def _check(self, left: Array, right: Array, kept: Array, solution: Sum, inverse: Array, sizes: Array) -> None:
        """Whether the other rows follow from the kept ones, each judged by the size of its own terms."""
        dropped = _others(kept, len(left))
        part, weights = left[dropped], np.abs(left[dropped] @ inverse)
        missed = Sliced(part, 40).subtracted(Sum.of(right[dropped]), solution.high).plus(-part @ solution.low)
        terms = np.abs(left) @ np.abs(solution.high)
        excess = np.abs(missed.high) - missed.error - np.abs(part) @ solution.error - 2.0**-80 * terms[dropped]
        allowed = 2 * EPSILON * (terms + np.abs(right))
        allowed[:, -1] = linear.tolerances(right[:, -1], np.maximum(sizes, terms[:, -1]))
        within = excess <= allowed[dropped] + weights @ allowed[kept]
        self.consistent, self.is_nearly_dependent = bool(within[:, -1].all()), bool(within[:, :-1].all())
        self.is_dependent = bool((excess[:, :-1] <= 0).all())

    def condition(self) -> float:
        """What the errors of ``rows`` and ``point`` amount to, in roundings of a point's norm."""
        if not self.is_certain:
            return 1 / EPSILON
        error = safe_norm(self.slopes.error) + safe_norm(self.levels.error) / (safe_norm(self.point) or 1)
        return self.steepness + error / EPSILON

    def _bound(self, where: Array, misses: Array, errors: Array, across: bool) -> Vector:
        """A bound on the part of these displacements that lies in the span of ``rows``, or else normal to it."""
        if not self.is_certain:
            return np.full(len(misses), np.inf)
        part = _times(misses, self.rows[:, where])
        if not across:
            part = _times(part, self.rows.T)
            part[:, where] -= misses
        blur = (16 * self.condition() + len(self.point)) * EPSILON
        return 1.001 * (norms(part) + blur * norms(misses) + norms(errors))

    def distances(self, points: Array) -> Vector:
        """Upper bounds on the distances to the solutions."""
        high, low, error = self.levels
        misses, errors = _misses(points[:, self.free], self.slopes, points[:, self.basic], -high, -low)
        return self._bound(self.basic, misses, errors + error, self.across)

    def distances_to_span(self, points: Array, origin: Vector) -> Vector:
        """Upper bounds on the distances to ``origin`` plus the span of the equations' rows."""
        slopes, (high, low) = Sum(*(part.T for part in self.slopes)), two_sum(points, -origin)
        small = _misses(low[:, self.basic], slopes, -low[:, self.free])
        misses, errors = _misses(high[:, self.basic], slopes, -high[:, self.free], small[0])
        return self._bound(self.free, misses, errors + small[1], not self.across)


def _forms(scaled: Scaled, rhs: Array, ranks: range) -> Iterator[Echelon]:
    """The form for each of these ranks that has one."""
    left, values, right = scaled.svd()
    levels = linear.unit_rows(scaled.matrix, np.ldexp(rhs, scaled.rows - (units.exponents(rhs) + scaled.rows).max()))[1]
    for rank in ranks:
        noise = max(64 * EPSILON * scaled.condition(rank), 1e-10)
        point = levels @ left[:, :rank] / values[:rank] @ right[:rank]
        sizes = np.abs(scaled.unit) @ np.abs(point) + np.abs(levels)
        weights = -np.log2(np.maximum(sizes, 1e-300))  # an equation with small terms must not hang on large ones
        for weighted in (1, 0):
            kept = _pivots(left[:, :rank].T, weighted * weights, noise)
            with contextlib.suppress(np.linalg.LinAlgError):
                yield Echelon(scaled, rhs, kept, _pivots(right[:rank], -weighted * scaled.columns, noise))
                break


def reduce(matrix: Array, rhs: Array, name: str, known: linear.Factors | None = None) -> Echelon:
    """The form of real equations whose matrix is not zero, or a ValueError. ``known`` factor its unit rows."""
    with np.errstate(all="ignore"):
        scaled, rank = _best_units(matrix, known)
        form = next(_forms(scaled, rhs, range(rank, max(rank - 4, 0), -1)), None)
        if form is None:
            raise linear.ill_conditioned(name)
        rank, visible = len(form.basic), scaled.values / (EPSILON * scaled.values[0])
        is_singular = form.is_dependent or (form.is_certain and form.is_nearly_dependent and visible[rank:].max() < 8)
        if not (is_singular or (form.consistent and form.is_certain)):  # the rows left out may be independent after all
            higher = next(_forms(scaled, rhs, range(int((visible > 1 / 16).sum()), rank, -1)[:2]), None)
            form = higher if higher is not None and higher.consistent else form
    if not form.consistent:
        raise linear.contradiction(form.is_dependent) if is_singular else linear.ill_conditioned(name)
    linear.check_levels(form.point)
    return form
