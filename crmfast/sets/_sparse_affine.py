"""Sparse affine sets: SciPy's SuperLU finds triangular factors, and _kernels/sparse_affine.pxd solves with them."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Borrowed, Kernel
from crmfast._util import extras, matrices
from crmfast._util.doubled import two_sum
from crmfast._util.layout import Layout
from crmfast._util.matrices import Matrix
from crmfast._util.sums import add_rows, norm, row_products
from crmfast._util.types import Array, Projection, Vector

T = TypeVar("T")


def _solve(right: Vector, values: Vector, rows: Any, starts: Any, pivots: Vector, orders: Any) -> Vector:
    size, z = len(right), np.empty_like(right)
    z[orders[0]] = right
    for column in [*range(size), *range(2 * size - 1, size - 1, -1)]:
        j, span = column % size, slice(starts[column], starts[column + 1])
        if column >= size:
            z[j] *= pivots[j]
        z[rows[span]] += z[j] * values[span]
    solution: Vector = z[orders[1]]
    return solution


def _halves(a: Vector) -> tuple[Vector, Vector]:
    small = a * 2.0**-28  # so that nothing overflows
    spread = 134217729.0 * small
    high = (spread - (spread - small)) * 2.0**28
    return high, a - high


def _doubled_misses(x: Vector, columns: Any, starts: Any, levels: Vector, values: Vector, table: Array) -> Vector:
    """What x misses the unrounded equations by, in the units of the rounded ones."""
    (a_high, a_low), (x_high, x_low), products = _halves(values), _halves(x[columns]), values * x[columns]
    errors = a_low * x_low - (((products - a_high * x_high) - a_low * x_high) - a_high * x_low)
    high, low, counts = levels.copy(), np.zeros_like(levels), np.diff(starts)
    for place in range(counts.max()):
        rows = np.flatnonzero(counts > place)
        high[rows], lost = two_sum(high[rows], -products[starts[rows] + place])
        low[rows] += lost - errors[starts[rows] + place]
    misses: Vector = (high + low) / table[0] - table[1]
    return misses


def project_sparse_affine(x: Vector, *system: Any) -> Projection:
    """``system`` is what `Triangles.pack` describes; the numbers of rows, unknowns and rounds of refinement, and
    whether that is in doubled precision; and the right sides.

    For doubled precision there follow the unrounded entries, and a table of their rows' norms and unreachable parts.
    """
    (values, columns, starts), factors, (m, size, rounds, doubled) = system[:3], system[3:8], system[8]
    d = np.zeros_like(x)
    for _ in range(rounds):
        if doubled:
            misses = _doubled_misses(x + d, columns, starts, *system[9:])
        else:
            misses = system[9] - row_products(values, columns, starts, x + d)
        solution = _solve(np.r_[np.zeros(size - m), misses], *factors)
        d = d + solution[: x.size] if size > m else add_rows(values, columns, starts, solution, d)
    return x + d, d, norm(d)


def project_sparse_graph(x: Vector, *system: Any) -> Projection:
    (values, columns, starts), factors, size = system[:3], system[3:8], system[8][1]
    misses = x[size:] - row_products(values, columns, starts, x[:size])
    dy = _solve(add_rows(values, columns, starts, misses, np.zeros(size)), *factors)
    d = np.r_[dy, row_products(values, columns, starts, dy) - misses]
    return x + d, d, norm(d)


def interruptibly(entries: int, job: Callable[[], T]) -> T:
    """SuperLU and LAPACK ignore Ctrl-C, so a large job runs on a thread of its own, which is then left to end alone."""
    if entries < 5000:
        return job()
    outcome: list[T | BaseException] = []

    def run() -> None:
        try:
            outcome.append(job())
        except BaseException as error:
            outcome.append(error)

    thread = threading.Thread(target=run, name="crmfast", daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)
    if isinstance(found := outcome.pop(), BaseException):
        raise found
    return found


def identity(size: int) -> Matrix:
    from scipy import sparse

    return sparse.csr_array(sparse.identity(size))


def envelope_work(gram: Matrix) -> float:
    """The work to factor within the envelope of a banded order. The order that is used does better, as a rule."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    places = np.argsort(reverse_cuthill_mckee(gram, symmetric_mode=True))
    return float(np.square(places - np.minimum.reduceat(places[gram.indices], gram.indptr[:-1]), dtype=float).sum())


class Triangles:
    """The LU factors of a square matrix. Each row is multiplied by its weight, which steers the pivoting.

    SciPy frees ``lu`` only on the thread that has made it. So factors that are to be kept must be packed there.
    """

    def __init__(self, square: Matrix, weights: Array | None = None) -> None:
        splu = extras.need("scipy.sparse.linalg", "sparse", "a sparse matrix").splu
        square, self.size = square.tocsc(), square.shape[0]
        square.indices, square.indptr = square.indices.astype(np.int32), square.indptr.astype(np.int32)
        if weights is None:  # it is positive definite
            self.weights = np.ones(self.size)
            # The minimum degree order fills less, but holds the GIL for seconds on full rows or where much will fill.
            quick = np.diff(square.indptr).max() < 10_000 and envelope_work(square) < 5e9
            order = "MMD_AT_PLUS_A" if quick else "COLAMD"
            self.lu = splu(square, order, diag_pivot_thresh=0, options={"SymmetricMode": True})
        else:
            self.weights = weights
            self.lu = splu(matrices.with_data(square, square.data * weights[square.indices]))
        self.entries = self.lu.nnz
        self.packed: tuple[Borrowed, ...] = ()

    def solve(self, right: Array) -> Array:
        solution: Array = self.lu.solve(self.weights * right)
        return solution

    def pack(self, matrix: Matrix) -> None:
        """Give up ``lu`` for what a kernel's arguments begin with: the entries, columns and starts of the matrix, and
        of the factors' columns without their diagonals, negated; the inverted pivots; and both permutations."""
        from scipy import sparse

        weights = np.empty(self.size)
        weights[self.lu.perm_r] = self.weights
        lower, upper = sparse.tril(self.lu.L, -1, "csc"), sparse.triu(self.lu.U, 1, "csc")
        lower.data *= matrices.spread(lower, weights)
        both = sparse.hstack([lower, upper], "csc")
        both.data /= -weights[both.indices]
        parts = [(part.data, part.indices.astype(np.int32), part.indptr.astype(np.intp)) for part in (matrix, both)]
        arrays = *parts[0], *parts[1], weights / self.lu.U.diagonal()
        self.packed = tuple(map(Borrowed, (*arrays, np.array([self.lu.perm_r, self.lu.perm_c], np.intp))))
        del self.lu

    def kernel(
        self, kind: Kind, layout: Layout, matrix: Matrix, rounds: int, *more: object, doubled: bool = False,
        **options: Any,
    ) -> Kernel:  # fmt: skip
        twin = project_sparse_graph if kind == Kind.SPARSE_GRAPH else project_sparse_affine
        cost = rounds * (12.0 * (self.entries + 2 * matrix.nnz) + 40.0 * (self.size + layout.n)) + 200
        if not self.packed:
            self.pack(matrix)
        work, sizes = layout.n + 8 + self.size, np.array([matrix.shape[0], self.size, rounds, doubled])
        return Kernel(kind, twin, layout, *self.packed, sizes, *more, work=work, cost=cost, **options)
