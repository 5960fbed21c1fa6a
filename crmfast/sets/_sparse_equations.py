"""Sparse equations: which factors solve them, how well, and whether they contradict each other."""

import math
from collections.abc import Callable

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Borrowed, Kernel
from crmfast._util import echelon, linear, matrices, units
from crmfast._util.doubled import defects, two_sum
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.matrices import Matrix
from crmfast._util.sums import EPSILON, norms
from crmfast._util.types import Array, Vector
from crmfast.sets._sparse_affine import Triangles, identity

MOST_ROUNDS = 6  # of refinement
DOUBLED_FROM = 1000  # beyond this condition number, refinement is in doubled precision
SMALL, LARGE = 10**5, 4 * 10**6  # rows times columns up to which a dense matrix is cheap, and is a last resort


class _Unsound(Exception):
    """These factors cannot tell what the set is."""


class _Inverse:
    """Mᵀ (M Mᵀ + shift² I)⁻¹. The shift admits dependent rows, and refinement undoes its effect on the others.

    The augmented system [[shift I, Mᵀ], [M, -shift I]] has about the condition of M, and M Mᵀ its square.
    """

    def __init__(self, rows: Matrix, shift: float, augmented: bool) -> None:
        from scipy import sparse

        (m, n), self.rows, self.shift, self.augmented = rows.shape, rows, shift, augmented
        if augmented:
            square = sparse.bmat([[shift * identity(n), rows.T], [rows, -shift * identity(m)]], "csr")
            # A pivot in a nearly full row would fill the factors, so such rows are the last choice.
            self.triangles = Triangles(square, np.where(np.diff(square.indptr) > 10 * math.sqrt(m + n), 2.0**-80, 1))
        else:
            self.triangles = Triangles(rows @ rows.T + shift**2 * identity(m))

    def times(self, right: Array) -> Array:
        n = self.rows.shape[1]
        if self.triangles.packed:  # one round of the projection of 0
            kernel = self.triangles.kernel(Kind.SPARSE_AFFINE, Layout((n,)), self.rows, 1, right)
            return kernel.project(np.zeros(n))
        if self.augmented:
            return self.triangles.solve(np.r_[np.zeros(n), right])[:n]
        product: Array = self.rows.T @ self.triangles.solve(right)
        return product

    def transposed_times(self, x: Array) -> Array:
        if self.augmented:
            return self.triangles.solve(np.r_[x, np.zeros(self.rows.shape[0])])[x.size :]
        return self.triangles.solve(self.rows @ x)

    def refine(self, x: Array, levels: Array | float) -> tuple[Array, list[float]]:
        """The projection of x, and what it missed the equations by after each round."""
        misses, missed = [], levels - matrices.times(self.rows, x)
        rounding = np.maximum(np.sqrt(np.diff(self.rows.indptr)) / 8, 1)  # of x itself, which adds up along a row
        for _ in range(MOST_ROUNDS):
            x = x + self.times(missed)
            missed = levels - matrices.times(self.rows, x)
            misses.append(float(np.abs(missed / rounding).max()))
        return x, misses

    def reach(self, right: Array) -> tuple[Array, Array, Array]:
        """The least x that comes nearest to ``M x == right``, the last correction to it, and what is left unreached."""
        x = np.zeros(self.rows.shape[1])
        for _ in range(4 * MOST_ROUNDS):
            step = self.times(right)
            x, reached = x + step, self.rows @ step
            right = right - reached
            if safe_norm(step) <= 2.0**-30 * safe_norm(x) or safe_norm(reached) <= EPSILON * safe_norm(right):
                break
        return x, step, right


def _largest_gain(forth: Callable[[Array], Array], back: Callable[[Array], Array], x: Array) -> float:
    """An estimate from below of an operator's norm, by the power method."""
    for _ in range(12):
        x = back(forth(x / (safe_norm(x) or 1)))
    return math.sqrt(safe_norm(x))


def _random(count: int) -> Vector:
    return np.random.default_rng(0).standard_normal(count)


def _entries(matrix: Matrix) -> units.Entries:
    return units.Entries(matrices.spread(matrix, np.arange(matrix.shape[0])), matrix.indices, matrix.data, matrix.shape)


def _misses(matrix: Matrix, x: Array, rhs: Array | float) -> Array:
    misses: Array = -defects(matrix, x[None], rhs)[0][0]
    return misses


class _Factors:
    """All of `Equations` that follows from the matrix alone, or an `_Unsound`."""

    def __init__(self, matrix: Matrix) -> None:
        self.norms, self.exponents = matrices.row_sizes(matrix)
        self.matrix = matrices.with_data(matrix, np.ldexp(matrix.data, matrices.spread(matrix, -self.exponents)))
        self.rows = matrices.with_data(matrix, self.matrix.data / matrices.spread(matrix, self.norms))
        self._factor()
        if not self.is_independent and self._hides_rank(matrix):
            raise _Unsound
        self.inverse.triangles.pack(self.rows)

    def _factor(self) -> None:
        """Keep the first factors that project a random point to rounding, with no singular value near their shift."""
        rows, trial = self.rows, _random(self.rows.shape[1])
        largest = max(_largest_gain(rows.dot, rows.T.dot, trial), 1)
        candidates = [(22, False), (27, True), (37, True), (46, True)]
        if np.square(np.bincount(rows.indices), dtype=float).sum() > 200 * rows.nnz + 1e6:  # M Mᵀ would fill up
            del candidates[0]
        for power, augmented in candidates:
            self.inverse = inverse = _Inverse(rows, 2.0**-power * largest, augmented)
            misses, is_last = inverse.refine(trial, 0.0)[1], power == candidates[-1][0]
            if not (floor := min(misses)) <= (1024 if is_last else 32) * EPSILON:
                continue
            self.rounds = 1 + next(i for i, missed in enumerate(misses) if missed <= max(4 * floor, 8 * EPSILON))
            self.gain = _largest_gain(inverse.transposed_times, inverse.times, trial)
            self.condition = largest * self.gain * max(floor / (32 * EPSILON), 1)
            self.contraction = 2 * (inverse.shift * self.gain) ** 2  # what a round leaves of the error, at worst
            self.is_independent = safe_norm(inverse.reach(_random(rows.shape[0]))[2]) < 1e-6
            # Only a wide gap below the other singular values shows that those under the shift are 0.
            if self.contraction <= (1 / 8 if self.is_independent else 1 / 256):
                return
        raise _Unsound

    def _hides_rank(self, matrix: Matrix) -> bool:
        """Whether the factors take rows for dependent that other units of the columns tell apart."""
        if not self.rows.nnz or np.ptp(columns := _entries(matrix).geometric()) <= 4:
            return False
        x = np.ldexp(_random(len(columns)), columns)
        missed = self.inverse.reach(self.inverse.reach(self.rows @ x)[2])[2]
        return not (np.abs(missed) <= 1e-8 * (abs(self.rows) @ np.abs(x))).all()


class Equations(_Factors):
    """Equations with factors that project on their solutions.

    ``rows`` and ``levels`` are rounded, to give rows of length 1. ``matrix`` and ``rhs`` are scaled by powers of two.
    """

    def __init__(self, factors: _Factors, rhs: Array) -> None:
        vars(self).update(vars(factors))
        self.rhs = np.ldexp(rhs, -self.exponents)
        self.levels = linear.check_levels(np.ldexp(rhs / self.norms, -self.exponents))
        self.point = linear.check_levels(self.inverse.refine(np.zeros(self.rows.shape[1]), self.levels)[0])
        self.unreachable = np.zeros(len(rhs))
        if not self.is_independent:
            self.unreachable = self.inverse.reach(_misses(self.matrix, self.point, self.rhs) / self.norms)[2]

    def is_consistent(self) -> bool:
        """Whether no combination of rows that gives 0 has more on its right than their tolerances add up to.

        Least squares spreads the rounding of large equations over small ones, so a missed row alone proves nothing.
        """
        if self.is_independent:
            return True
        allowed = linear.tolerances(self.levels, abs(self.rows) @ np.abs(self.point))
        missed = self.unreachable
        suspects = np.where(np.abs(missed) > allowed + 2.0**-100 * safe_norm(self.point), missed, 0)
        while largest := np.abs(suspects).max():  # from the largest down, so that none hides behind a larger one
            weights = self.inverse.reach(suspects / largest)[2]
            if abs(weights @ missed) > np.abs(weights) @ allowed + 2.0**-40 * safe_norm(missed):
                return False
            suspects[np.abs(suspects) >= largest / 1024] = 0
        return True

    def is_accurate(self) -> bool:
        """Whether working precision will do, and the projection of 0 meets even the equations with small terms."""
        x = np.zeros_like(self.point)
        for _ in range(self.rounds):
            x += self.inverse.times(self.levels - self.rows @ x)
        missed = linear.unmet(self.rows, self.levels, x)
        return self.condition <= linear.WELL_CONDITIONED and not self.levels[missed].any()

    def kernel(self, layout: Layout) -> Kernel:
        rounds, size = self.rounds, safe_norm(self.point)
        more: tuple[object, ...]
        if doubled := self.condition > DOUBLED_FROM:
            rounds = self._doubled_rounds()
            more = self.rhs, Borrowed(self.matrix.data), Borrowed(np.array([self.norms, self.unreachable]))
        else:
            more = (reached := matrices.times(self.rows, self.point),)  # unlike the levels, these are consistent
            drift = safe_norm(self.inverse.times(self.levels - reached - self.unreachable))
            size += max(drift / EPSILON - 4 * self.condition * size, 0) / 4
        condition = self.condition + matrices.summing_error(self.rows) + self.contraction**rounds / (16 * EPSILON)
        return self.inverse.triangles.kernel(
            Kind.SPARSE_AFFINE, layout, self.rows, rounds, *more, doubled=doubled, condition=condition, size=size
        )

    def _doubled_rounds(self) -> int:
        """The rounds in doubled precision after which the projection of a random point has stopped moving."""
        x = _random(len(self.point))
        size = last = safe_norm(x)
        for rounds in range(3 * MOST_ROUNDS):
            step = self.inverse.times(_misses(self.matrix, x, 0.0) / self.norms)
            x, length = x + step, safe_norm(step)
            if rounds and (length <= 16 * EPSILON * size or (rounds > 1 and length > last / 2)):
                break
            last = length
        return max(rounds, self.rounds)

    def distances(self, points: Array) -> Vector:
        """Upper bounds on the distances to the solutions."""
        misses, errors = defects(self.matrix, points, self.rhs)
        found = [self.inverse.reach(missed)[:2] for missed in misses / self.norms + self.unreachable]
        lengths, corrections = (norms(np.array(part)) for part in zip(*found, strict=True))
        errors = norms(errors / self.norms + 4 * EPSILON * np.abs(self.unreachable))
        bounds: Vector = (1.001 + 16 * EPSILON * self.condition) * lengths + 2 * (corrections + self.gain * errors)
        return bounds


class OnlyPoint:
    """The one solution of equations with independent columns, found in better units; or an `_Unsound`.

    Like an `Echelon`, it has orthonormal ``rows`` along the set, of which there are none.
    """

    across = False

    def __init__(self, matrix: Matrix, rhs: Array) -> None:
        entries, (m, n) = _entries(matrix), matrix.shape
        columns = entries.balanced(entries.geometric())
        matrix = matrices.with_data(matrix, np.ldexp(matrix.data, columns[matrix.indices]))
        if not np.isfinite(matrix.data).all():
            raise _Unsound
        solve = self._square_solver(matrix) if m == n else None
        solve = solve or self._general_solver(matrix, rhs)
        trial = _random(n)
        for _ in range(24):  # refinement must find that only 0 solves the homogeneous equations
            trial = trial + solve(_misses(matrix, trial, 0.0))
        if not safe_norm(trial) < 1e-9:
            raise _Unsound
        high, low, last = np.zeros(n), np.zeros(n), np.inf
        for rounds in range(64):
            step = solve(_misses(matrix, high, rhs) + _misses(matrix, low, 0.0))
            high, low = two_sum(high, low + step)
            self.error = 4 * safe_norm(np.ldexp(step, columns))
            if rounds > 2 and not self.error < 0.75 * last:
                break
            last = self.error
        self.point, self.low = linear.check_levels(np.ldexp(high, columns)), np.ldexp(low, columns)
        self.error += 4 * EPSILON**2 * safe_norm(self.point)
        self.rows = np.zeros((0, n))

    @staticmethod
    def _square_solver(matrix: Matrix) -> Callable[[Array], Array] | None:
        """None if the matrix is singular to working precision."""
        from scipy.sparse.csgraph import structural_rank

        sizes, exponents = matrices.row_sizes(matrix)
        if structural_rank(matrix.copy()) < len(sizes):  # older SciPy refuses read-only arrays
            return None
        try:
            factors = Triangles(matrix, np.ldexp(1 / sizes, -exponents))
        except RuntimeError:
            return None
        gain = _largest_gain(factors.lu.solve, lambda x: factors.lu.solve(x, "T"), _random(len(sizes)))
        return factors.solve if gain < 0.25 / EPSILON else None

    @staticmethod
    def _general_solver(matrix: Matrix, rhs: Array) -> Callable[[Array], Array]:
        equations, (sizes, exponents) = Equations(_Factors(matrix), rhs), matrices.row_sizes(matrix)
        if not equations.is_consistent():
            raise linear.contradiction()
        if matrix.shape[0] < matrix.shape[1]:
            raise _Unsound
        return lambda right: equations.inverse.times(np.ldexp(right / sizes, -exponents))

    def condition(self) -> float:
        return 1 + self.error / (EPSILON * safe_norm(self.point) or 1)

    def distances(self, points: Array) -> Vector:
        bounds: Vector = 1.001 * (norms(points - self.point - self.low) + self.error)
        return bounds


def analyse(
    matrix: Matrix, rhs: Array, keep: Callable[[Callable[[], _Factors]], _Factors]
) -> Equations | OnlyPoint | echelon.Echelon:
    """The cheapest sound description of the solutions of real equations, or a ValueError. ``keep`` is a cache."""
    if rhs[np.diff(matrix.indptr) == 0].any():
        raise linear.contradiction()
    (m, n), is_small = matrix.shape, math.prod(matrix.shape) <= SMALL
    with np.errstate(all="ignore"):
        try:
            equations = Equations(keep(lambda: _Factors(matrix)), rhs)
            if equations.is_consistent() and (not is_small or equations.is_accurate()):
                return equations
        except _Unsound:
            pass
        if not is_small:
            try:
                return OnlyPoint(matrix, rhs)
            except _Unsound:
                if m * n > LARGE:
                    raise linear.ill_conditioned("matrix") from None
    return echelon.reduce(matrix.toarray(), rhs, "matrix")
