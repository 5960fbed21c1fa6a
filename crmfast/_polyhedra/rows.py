"""The rows of a polyhedron at unit length, in the form that the kernels read, and the twins of those kernels."""

from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Borrowed, Kernel
from crmfast._util import linear, matrices
from crmfast._util.layout import Layout
from crmfast._util.sums import add_rows, dot, in_turn, row_products, scale_for, total
from crmfast._util.types import Array, Projection, Real, Vector

HEADER = 72  # doubles of a family's work beside its vectors: see _kernels/polyhedron.pxd


def shortfall(products: Real, lower: Real, upper: Real) -> Real:
    below, above = products - lower, upper - products
    slack = np.where(below < above, below, above)
    return np.where(slack >= 0, 0.0, np.copysign(slack, -below))


def _lengths(t: Vector) -> tuple[Real, Real]:
    largest = np.abs(t).max()
    scale = scale_for(largest)
    return np.sqrt(in_turn(np.square(scale * t))) / scale, largest


def _products(x: Vector, values: Vector, columns: Any, starts: Any, scales: Any) -> Vector:
    is_dense = values.ndim == 2
    products: Vector = total(x * values[:, : x.size]) if is_dense else row_products(values, columns, starts, x) * scales
    return products


def _add(weights: Vector, out: Vector, values: Vector, columns: Any, starts: Any, scales: Any) -> Vector:
    if values.ndim == 2:
        summed: Vector = in_turn([out, *(weights[:, None] * values[:, : out.size])])
        return summed
    return add_rows(values, columns, starts, weights * scales, out)


def project_rows(x: Vector, values: Vector, lower: Vector, upper: Vector, offset: int, *pattern: Any) -> Projection:
    """As a family, whose length is the norm of its rows' lengths, and the largest of them."""
    t = shortfall(_products(x, values, *pattern), lower, upper)
    return x, _add(t, np.zeros(x.size), values, *pattern), _lengths(t)


def project_each_row(family: Kernel, c: Vector, t: Vector, summed: Vector) -> tuple[Vector, Vector]:
    """Project c + t_i a_i on each row i. Return the t of those projections, and ``summed`` with their t_i a_i added."""
    values, lower, upper, _, *pattern = family.args
    reached = t + shortfall(_products(c, values, *pattern) + t, lower, upper)
    return reached, _add(reached, summed, values, *pattern)


def worst_share(family: Kernel, x: Vector, floor: float) -> Real:
    """The largest violation of a row, over ``floor`` plus the moduli of its terms."""
    values, lower, upper, _, columns, starts, scales = family.args
    if values.ndim == 2:
        terms = (values[:, : x.size] * x).T
        products, sizes = in_turn(terms), in_turn(abs(terms))
    else:
        rows, terms = np.repeat(np.arange(len(lower)), np.diff(starts)), values * x[columns]
        products, sizes = (scales * np.bincount(rows, part, len(lower)) for part in (terms, abs(terms)))
    return np.fmax.reduce(np.maximum(lower - products, products - upper) / (floor + sizes), initial=0.0)


def project_slab(x: Vector, normal: Vector, lower: float, upper: float) -> Projection:
    t = shortfall(dot(x, normal), lower, upper)[()]
    return x + t * normal, t * normal, abs(t)


class Rows:
    """``lower <= scales * (matrix @ x) <= upper``, where each row times its scale has length 1 or 0.

    A dense matrix is divided through, and ``scales`` is 1. A sparse one shares its memory with the set's ``matrix``.
    """

    def __init__(self, matrix: matrices.Matrix, lower: Array, upper: Array) -> None:
        self.m, self.n = matrix.shape
        self.is_sparse = matrices.is_sparse(matrix)
        self.lower, self.upper = np.full(self.m, lower), np.full(self.m, upper)
        zero = np.diff(matrix.indptr) == 0 if self.is_sparse else ~matrix.any(axis=1)
        if (excluded := zero & ((self.lower > 0) | (self.upper < 0))).any():
            i = int(np.argmax(excluded))
            raise ValueError(
                f"row {i} of matrix is all zeros, and its bounds ({self.lower[i]} to {self.upper[i]}) exclude 0, "
                "so the polyhedron is empty"
            )
        self.lower[zero], self.upper[zero] = -np.inf, np.inf
        with np.errstate(over="ignore", under="ignore"):
            self._take_sparse(matrix) if self.is_sparse else self._take_dense(matrix)
        if (self.lower == np.inf).any() or (self.upper == -np.inf).any():
            raise ValueError("lower or upper is too large for its row of matrix: it lies beyond the range of float64")

    def _take_dense(self, matrix: Array) -> None:
        width = -(-self.n // 8) * 8
        memory = np.zeros(self.m * width + 7)
        self.values = memory[-memory.ctypes.data % 64 // 8 :][: self.m * width].reshape(self.m, width)
        self.matrix: matrices.Matrix = self.values[:, : self.n]
        self.scales, self.entries = np.broadcast_to(1.0, self.m), matrix.size
        height = max(matrices.STRETCH // self.n, 1)
        for some in (slice(first, first + height) for first in range(0, self.m, height)):
            levels = np.array([self.lower[some], self.upper[some]])
            self.matrix[some], (self.lower[some], self.upper[some]) = linear.unit_rows(matrix[some], levels)

    def _take_sparse(self, matrix: matrices.Matrix) -> None:
        self.scales, exponents = matrices.row_sizes(matrix)
        for bound in (self.lower, self.upper):
            bound /= self.scales
            np.ldexp(bound, -exponents, out=bound)
        np.reciprocal(self.scales, out=self.scales)
        if np.abs(exponents).max() > 100:  # products with such rows could leave the range
            self.values = np.ldexp(matrix.data, matrices.spread(matrix, -exponents))
        else:
            self.values = matrix.data
            np.ldexp(self.scales, -exponents, out=self.scales)
        self.matrix, self.entries = matrices.with_data(matrix, self.values), matrix.nnz
        self.columns, self.starts = matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.intp)

    def times(self, x: Array) -> Array:
        products: Array = self.scales * matrices.times(self.matrix, x)
        return products

    def row(self, i: int) -> Array:
        """Row i, dense and of length 1 or 0."""
        if not self.is_sparse:
            return np.array(self.matrix[i])
        row, span = np.zeros(self.n), slice(self.starts[i], self.starts[i + 1])
        row[self.columns[span]] = self.scales[i] * self.values[span]
        return row

    def onto_farthest(self, x: Vector) -> Vector:
        """The projection of x on the row that is farthest from it."""
        with np.errstate(all="ignore"):
            t = shortfall(self.times(x), self.lower, self.upper)
            i = int(np.abs(t).argmax())
            nearest: Vector = x + t[i] * self.row(i)
        return nearest

    def unit(self) -> matrices.Matrix:
        """All rows, of length 1 or 0. A sparse matrix stays sparse."""
        if not self.is_sparse:
            return self.matrix
        return matrices.with_data(self.matrix, self.values * matrices.spread(self.matrix, self.scales))

    def slab(self, layout: Layout, i: int) -> Kernel:
        """Row i as a set."""
        low, high = float(self.lower[i]), float(self.upper[i])
        return Kernel(
            Kind.SLAB, project_slab, layout, self.row(i), low, high,
            convex=True, affine=low == high, thread_splittable=True,
        )  # fmt: skip

    def family(self, layout: Layout, offset: int) -> Kernel:
        """All rows as a family, whose work begins at ``offset``."""
        pattern: tuple[object, ...] = 0, 0, 0
        cost, condition = 4.0 * self.values.size, 0.0
        if self.is_sparse:
            pattern = Borrowed(self.columns), Borrowed(self.starts), Borrowed(self.scales)
            cost, condition = 12.0 * self.entries, matrices.summing_error(self.matrix)
        return Kernel(
            Kind.ROWS, project_rows, layout, *map(Borrowed, (self.values, self.lower, self.upper)), offset, *pattern,
            work=offset + self.n + 8 + HEADER + 3 * self.m, cost=cost + 20.0 * (self.m + self.n) + 200,
            condition=condition, members=self.m, convex=True, thread_splittable=True,
        )  # fmt: skip
