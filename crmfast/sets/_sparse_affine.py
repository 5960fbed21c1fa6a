"""Sparse affine sets: SciPy's SuperLU finds triangular factors, and _kernels/sparse_affine.pxd solves with them."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Borrowed, Kernel
from crmfast._util import extras, matrices
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.linear import check_levels, check_missed
from crmfast._util.matrices import Matrix
from crmfast._util.sums import EPSILON, add_rows, norm, row_products
from crmfast._util.types import Array, Projection, Vector

MOST_ROUNDS = 6  # of refinement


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


def project_sparse_affine(x: Vector, *system: Any) -> Projection:
    """``system`` is what `Triangles.arguments` describes, and then the right sides."""
    (values, columns, starts), factors, (m, size, rounds), levels = system[:3], system[3:8], system[8], system[9]
    d = np.zeros_like(x)
    for _ in range(rounds):
        solution = _solve(np.r_[np.zeros(size - m), levels - row_products(values, columns, starts, x + d)], *factors)
        d = d + solution[: x.size] if size > m else add_rows(values, columns, starts, solution, d)
    return x + d, d, norm(d)


def project_sparse_graph(x: Vector, *system: Any) -> Projection:
    (values, columns, starts), factors, size = system[:3], system[3:8], system[8][1]
    misses = x[size:] - row_products(values, columns, starts, x[:size])
    dy = _solve(add_rows(values, columns, starts, misses, np.zeros(size)), *factors)
    d = np.r_[dy, row_products(values, columns, starts, dy) - misses]
    return x + d, d, norm(d)


def interruptibly(entries: int, job: Callable[[], Kernel]) -> Kernel:
    """SuperLU and LAPACK ignore Ctrl-C, so a large job runs on a thread of its own, which is then left to end alone."""
    if entries < 5000:
        return job()
    outcome: list[Kernel | BaseException] = []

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
    """The LU factors of a square matrix. Each row is multiplied by its weight, which steers the pivoting."""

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

    def solve(self, right: Array) -> Array:
        solution: Array = self.lu.solve(self.weights * right)
        return solution

    def arguments(self, matrix: Matrix, rounds: int) -> tuple[object, ...]:
        """The entries, columns and starts of the matrix, and of the factors' columns without their diagonals, negated;
        the inverted pivots; both permutations; the numbers of rows, unknowns and rounds of refinement."""
        from scipy import sparse

        weights = np.empty(self.size)
        weights[self.lu.perm_r] = self.weights
        lower, upper = sparse.tril(self.lu.L, -1, "csc"), sparse.triu(self.lu.U, 1, "csc")
        lower.data *= matrices.spread(lower, weights)
        both = sparse.hstack([lower, upper], "csc")
        both.data /= -weights[both.indices]
        parts = [(part.data, part.indices.astype(np.int32), part.indptr.astype(np.intp)) for part in (matrix, both)]
        arrays = (Borrowed(array) for array in (*parts[0], *parts[1], weights / self.lu.U.diagonal()))
        return *arrays, np.array([self.lu.perm_r, self.lu.perm_c]), np.array([matrix.shape[0], self.size, rounds])

    def kernel(self, kind: Kind, layout: Layout, matrix: Matrix, rounds: int, *more: object, **options: Any) -> Kernel:
        twin = project_sparse_graph if kind == Kind.SPARSE_GRAPH else project_sparse_affine
        cost = rounds * (12.0 * (self.lu.nnz + 2 * matrix.nnz) + 40.0 * (self.size + layout.n)) + 200
        work = layout.n + 8 + self.size
        return Kernel(kind, twin, layout, *self.arguments(matrix, rounds), *more, work=work, cost=cost, **options)


class _Inverse:
    """Mᵀ (M Mᵀ + shift² I)⁻¹. The shift admits dependent rows, and refinement undoes its effect on the others.

    The augmented system [[shift I, Mᵀ], [M, -shift I]] has about the condition of M, and M Mᵀ its square.
    """

    def __init__(self, rows: Matrix, shift: float, augmented: bool) -> None:
        from scipy import sparse

        (m, n), self.rows, self.augmented = rows.shape, rows, augmented
        if augmented:
            square = sparse.bmat([[shift * identity(n), rows.T], [rows, -shift * identity(m)]], "csr")
            # A pivot in a nearly full row would fill the factors, so such rows are the last choice.
            self.triangles = Triangles(square, np.where(np.diff(square.indptr) > 10 * math.sqrt(m + n), 2.0**-80, 1))
        else:
            self.triangles = Triangles(rows @ rows.T + shift**2 * identity(m))

    def times(self, right: Array) -> Array:
        n = self.rows.shape[1]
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


def _largest_gain(forth: Callable[[Array], Array], back: Callable[[Array], Array], x: Array) -> float:
    """An estimate from below of an operator's norm, by the power method."""
    for _ in range(12):
        x = back(forth(x / (safe_norm(x) or 1)))
    return math.sqrt(safe_norm(x))


def _equations(layout: Layout, matrix: Matrix, rhs: Array) -> Kernel:
    norms, exponents = matrices.row_sizes(matrix)
    with np.errstate(over="ignore"):
        levels = check_levels(np.ldexp(rhs / norms, -exponents))
    entries = np.ldexp(matrix.data, matrices.spread(matrix, -exponents)) / matrices.spread(matrix, norms)
    rows, trial = matrices.with_data(matrix, entries), np.random.default_rng(0).standard_normal(layout.n)
    largest = max(_largest_gain(rows.dot, rows.T.dot, trial), 1)
    candidates = [(2.0**-22 * largest, False), *((2.0**-power * largest, True) for power in (27, 37, 46))]
    if np.square(np.bincount(rows.indices), dtype=float).sum() > 200 * rows.nnz + 1e6:  # M Mᵀ would fill up
        del candidates[0]
    for shift, augmented in candidates:  # the first that projects a random point to rounding
        inverse = _Inverse(rows, shift, augmented)
        misses = inverse.refine(trial, 0.0)[1]
        if (floor := min(misses)) <= 32 * EPSILON:
            break
    rounds = 1 + next(i for i, missed in enumerate(misses) if missed <= max(4 * floor, 8 * EPSILON))
    condition = largest * _largest_gain(inverse.transposed_times, inverse.times, trial)
    condition *= max(floor / (32 * EPSILON), 1)
    point = inverse.refine(np.zeros(layout.n), levels)[0]
    reached = matrices.times(rows, point)
    check_missed(safe_norm(levels - reached), levels, point, np.diff(rows.indptr) == 0)
    options = {"condition": condition + matrices.summing_error(rows), "size": safe_norm(point)}
    return inverse.triangles.kernel(Kind.SPARSE_AFFINE, layout, rows, rounds, reached, **options)


def equations_kernel(layout: Layout, matrix: Matrix, rhs: Array) -> Kernel:
    """The kernel for ``matrix @ x == rhs``, where ``rhs`` is flat and real."""
    from scipy import sparse

    if layout.is_complex:
        real, imag = (matrices.with_data(matrix, part.copy()) for part in (matrix.data.real, matrix.data.imag))
        matrix = sparse.csr_array(sparse.kron(real, np.eye(2), "csr") + sparse.kron(imag, [[0, -1], [1, 0]], "csr"))
        matrix.eliminate_zeros()
    return interruptibly(matrix.nnz, lambda: _equations(layout, matrix, rhs))
