"""Newton's equations for a matrix A with m rows: ``K = [[0, A], [Aᵀ, 0]] + diag(d)``, where d changes at every step.

d is negative for the rows and positive for the columns. So K has factors without pivoting, in any order. One side is
eliminated first, which leaves the normal equations of the other. Once those lose too many digits, they are factored
in doubled precision.
"""

import math
from functools import cached_property

import numpy as np

from crmfast._polyhedra import ldl
from crmfast._util import matrices, memory
from crmfast._util.matrices import Matrix
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array, Vector

MOST_WORK = 2e9  # multiplications of one sparse factorisation: about a second's worth
BLAS_GAIN = 20  # so many multiplications of a dense factorisation take the time of a sparse one
DOUBLING_COST = 8
MOST_FACTORISATIONS = 100  # of the dearest kind
MOST_ENTRIES = 30_000_000


class TooDear(Exception):
    """The factors would take too much time or memory."""


def _reserve(doubles: int) -> None:
    try:
        memory.require(2 * doubles, "the factors", "they are not made")  # half is left to everyone else
    except memory.TooLarge:
        raise TooDear from None


def _is_long(counts: Array, size: int) -> Array:
    """Which rows or columns would fill the normal equations of this size. They are eliminated last."""
    return counts > max(100, 5 * math.sqrt(size))


def _spreads_fast(matrix: Matrix) -> bool:
    """Whether a search from one row soon has a front too wide to factor, as in a large random matrix.

    Unlike an ordering, this needs no copy of the matrix.
    """
    (m, n), widest = matrix.shape, (6 * MOST_WORK) ** (1 / 3)
    counts = np.zeros(n, np.intp)
    for first in range(0, matrix.nnz, stretch := max(matrices.STRETCH, n)):
        counts += np.bincount(matrix.indices[first : first + stretch], minlength=n)
    new_rows, new_columns = ~_is_long(np.diff(matrix.indptr), n), ~_is_long(counts, m)
    rows = np.zeros(m, bool)
    rows[m // 2] = True
    for _ in range(12):
        columns = new_columns & (rows @ matrix != 0)
        rows = new_rows & (matrix @ columns != 0)
        if min(rows.sum(), columns.sum()) > 2 * widest:
            return True
        new_rows, new_columns = new_rows & ~rows, new_columns & ~columns
    return False


def _is_dense(m: int, n: int, entries: int) -> bool:
    return entries * entries * BLAS_GAIN > (m * n) ** 2 and entries * min(m, n) > 200_000


def count_entries(matrix: Matrix) -> int:
    """The nonzeros. This raises `TooDear` if that is plain before anything is copied."""
    (m, n), is_sparse = matrix.shape, matrices.is_sparse(matrix)
    entries = int(matrix.nnz if is_sparse else np.count_nonzero(matrix))
    if _is_dense(m, n, entries):
        if m * n * min(m, n) / 2 > BLAS_GAIN * MOST_WORK:
            raise TooDear
        _reserve(4 * m * n)
    elif entries + m + n > MOST_ENTRIES or (is_sparse and entries > 300_000 and _spreads_fast(matrix)):
        raise TooDear
    else:
        _reserve(10 * entries + 60 * (m + n))
    return entries


class _Sparse:
    """K as a graph, with a node for each row and then one for each column."""

    def __init__(self, shape: tuple[int, int], rows: Array, columns: Array, values: Vector) -> None:
        (self.m, self.n), by_columns = shape, np.argsort(columns.astype(np.min_scalar_type(shape[1])), kind="stable")
        counts = np.concatenate([[0], np.bincount(rows, minlength=self.m), np.bincount(columns, minlength=self.n)])
        self.starts = np.cumsum(counts, dtype=np.intc)
        self.neighbours = np.concatenate([columns + self.m, rows[by_columns]], dtype=np.intc)
        self.values = np.concatenate([values, values[by_columns]])
        self.factors = self._analyse(counts[1:])
        _reserve(3 * self.factors.fill)
        self.work, self.solve, self.factor = self.factors.work, self.factors.solve, self.factors.factor

    def _analyse(self, counts: Array) -> ldl.Factors:
        rows, columns = np.split(np.arange(len(counts), dtype=np.intc), [self.m])
        is_long = np.concatenate([_is_long(counts[rows], self.n), _is_long(counts[columns], self.m)])
        choices = []
        for first, later in ((columns, rows), (rows, columns)):
            last = is_long.copy()
            if last[first].sum() >= len(later):
                last[first] = False
            work = np.square(counts[first[~last[first]]], dtype=float).sum() + float(last[first].sum()) ** 3 / 3
            choices.append((work, first[~last[first]], later[~last[later]], [later[last[later]], first[last[first]]]))
        if choices[0][0] > 2 * choices[1][0]:  # equations lose fewer digits if the columns go first
            choices.reverse()
        for work, first, later, last_ones in choices:
            if work > 2 * MOST_WORK:
                continue
            if (middle := ldl.minimum_degree(self.starts, self.neighbours, first, later, MOST_WORK)) is not None:
                order = np.concatenate([first, middle, *last_ones])
                factors = ldl.Factors(self.starts, self.neighbours, self.values, order, MOST_WORK)
                if factors.work <= MOST_WORK:
                    return factors
        raise TooDear

    @cached_property
    def moduli(self) -> Vector:
        moduli: Vector = np.abs(self.values)
        return moduli

    def times(self, vector: Vector, moduli: bool = False) -> Vector:
        return ldl.product(self.starts, self.neighbours, self.moduli if moduli else self.values, vector)


class _Dense:
    """The normal equations of the shorter side, by BLAS and LAPACK."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, (self.m, n) = matrix, matrix.shape
        rows, columns = slice(self.m), slice(self.m, None)
        self.wide, self.kept, self.gone = (matrix, rows, columns) if self.m <= n else (matrix.T, columns, rows)
        self.work = matrix.size * min(self.m, n) / 2 / BLAS_GAIN

    @cached_property
    def moduli(self) -> Array:
        return np.abs(self.matrix)

    def times(self, vector: Vector, moduli: bool = False) -> Vector:
        matrix = self.moduli if moduli else self.matrix
        return np.concatenate([matrix @ vector[self.m :], vector[: self.m] @ matrix])

    def factor(self, diagonal: Vector, doubled: bool) -> None:
        self.pivots, half = diagonal[self.gone], self.wide / np.sqrt(np.abs(diagonal[self.gone]))
        gram = half @ half.T
        own = gram.diagonal() + np.abs(diagonal[self.kept])
        for shift in (0, 1e-14, 1e-11, 1e-8):
            np.fill_diagonal(gram, own * (1 + shift))
            try:
                self.lower = np.ascontiguousarray(np.linalg.cholesky(gram))
                return
            except np.linalg.LinAlgError:
                self.lower = np.full_like(gram, np.nan)

    def solve(self, right: Vector) -> Vector:
        solution, reduced = np.empty_like(right), self.wide @ (right[self.gone] / self.pivots) - right[self.kept]
        solution[self.kept] = np.sign(self.pivots[0]) * ldl.solve_dense(self.lower, reduced)
        solution[self.gone] = (right[self.gone] - solution[self.kept] @ self.wide) / self.pivots
        return solution


def _as_sparse(matrix: Matrix, kept: Array, moving: Array) -> _Sparse:
    if matrices.is_sparse(matrix):
        rows = matrices.spread(matrix, np.arange(len(kept), dtype=np.intc))
        columns, values = matrix.indices, matrix.data
    else:
        rows, columns = np.divmod(np.flatnonzero(matrix != 0), len(moving))
        values = matrix[rows, columns]
    if not (kept.all() and moving.all()):
        chosen = kept[rows] & moving[columns]
        rows, columns = np.cumsum(kept)[rows[chosen]] - 1, np.cumsum(moving)[columns[chosen]] - 1
        values = values[chosen]
    return _Sparse((int(kept.sum()), int(moving.sum())), rows, columns, values)


class Equations:
    """For the rows and columns that two masks choose, of a matrix with so many nonzero entries.

    How the matrix is stored does not matter: its share of zeros decides whether the factors are sparse.
    """

    def __init__(self, matrix: Matrix, entries: int, kept: Array, moving: Array) -> None:
        self.form: _Dense | _Sparse
        if _is_dense(len(kept), len(moving), entries):
            self.form = _Dense((matrix.toarray() if matrices.is_sparse(matrix) else matrix)[np.ix_(kept, moving)])
        else:
            self.form = _as_sparse(matrix, kept, moving)
        self.is_doubled, self.spent = False, 0.0

    def times(self, vector: Vector) -> Vector:
        """``(A u, Aᵀ y)`` for the vector ``(y, u)``."""
        return self.form.times(vector)

    def terms(self, vector: Vector) -> Vector:
        """The sums of the moduli of the terms in `times`."""
        return self.form.times(np.abs(vector), moduli=True)

    def factor(self, diagonal: Vector) -> None:
        self.spent += self.form.work * (DOUBLING_COST if self.is_doubled else 1)
        if self.spent > MOST_FACTORISATIONS * MOST_WORK:
            raise TooDear
        self.diagonal, self.sizes = diagonal, np.abs(diagonal)
        self.form.factor(diagonal, self.is_doubled)

    def _double(self) -> bool:
        """Turn to doubled precision, if that is new and affordable. Only the sparse factors have it."""
        form = self.form
        work = DOUBLING_COST * form.work * (BLAS_GAIN if isinstance(form, _Dense) else 1)
        if self.is_doubled or work > 2 * MOST_WORK:
            return False
        if isinstance(form, _Dense):
            _reserve(10 * form.matrix.size)
            self.form = _as_sparse(form.matrix, *(np.ones(size, bool) for size in form.matrix.shape))
        self.is_doubled = True
        return True

    def solve(self, right: Vector, accuracy: float) -> Vector:
        """The solution x, refined until its relative error is within ``accuracy``, if it can be.

        The error is measured in the norm with the weights |d|. In that norm it is at most the residual's dual norm.
        """
        x, best, least = self.form.solve(right), None, math.inf
        for _ in range(1 if self.is_doubled else 4):
            misses = right - self.times(x) - self.diagonal * x
            allowed = accuracy * accuracy * (x @ (self.sizes * x))
            if (error := float(misses @ (misses / self.sizes))) > allowed:
                beyond = np.maximum(np.abs(misses) - 8 * EPSILON * (self.terms(x) + np.abs(right)), 0)
                error = float(beyond @ (beyond / self.sizes))
            if error <= allowed:
                return x
            if not error < least / 4:
                break
            best, least, x = x, error, x + self.form.solve(misses)
        if self._double():
            self.factor(self.diagonal)
            return self.solve(right, accuracy)
        return x if best is None or error == least else best
