"""The rows of a polyhedron at unit length, in the form that the kernels read, and the twins of those kernels."""

from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Borrowed, Kernel
from crmfast._util import matrices
from crmfast._util.layout import Layout
from crmfast._util.sums import add_rows, dot, in_turn, row_products, scale_for, total
from crmfast._util.types import Array, Projection, Real, Vector
from crmfast.sets._constructors import UnitRows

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
    """The largest violation of a row, over ``floor`` plus the moduli of its terms, up to 10⁴ ``floor``."""
    values, lower, upper, _, columns, starts, scales = family.args
    if values.ndim == 2:
        terms = (values[:, : x.size] * x).T
        products, sizes = in_turn(terms), in_turn(abs(terms))
    else:
        rows, terms = np.repeat(np.arange(len(lower)), np.diff(starts)), values * x[columns]
        products, sizes = (scales * np.bincount(rows, part, len(lower)) for part in (terms, abs(terms)))
    shares = np.maximum(lower - products, products - upper) / np.minimum(floor + sizes, 1e4 * floor)
    return np.fmax.reduce(shares, initial=0.0)


def project_slab(x: Vector, normal: Vector, lower: float, upper: float, *origin: Any) -> Projection:
    t = shortfall(dot(x, normal), lower, upper)[()]
    return x + t * normal, t * normal, abs(t)


class Table:
    """The twins' view of the rows, from a kernel's first seven arguments."""

    def __init__(self, n: int, values: Vector, lower: Vector, upper: Vector, m: int, *pattern: Any) -> None:
        self.m, self.n, self.values, self.lower, self.upper, self.pattern = m, n, values, lower, upper, pattern
        self.is_sparse = values.ndim == 1
        self.entries = len(values) if self.is_sparse else m * n

    def _chosen(self, rows: Any) -> tuple[Any, ...]:
        if not self.is_sparse:
            return self.values[rows], *self.pattern
        columns, starts, scales = self.pattern
        rows = np.asarray(rows, np.intp)
        counts = starts[rows + 1] - starts[rows]
        heads = np.concatenate([[0], np.cumsum(counts)])
        places = np.repeat(starts[rows] - heads[:-1], counts) + np.arange(heads[-1])
        return self.values[places], columns[places], heads, scales[rows]

    def products(self, rows: Any, x: Vector) -> Vector:
        return _products(x, *self._chosen(rows))

    def combine(self, rows: Any, weights: Any) -> Vector:
        return _add(np.asarray(weights), np.zeros(self.n), *self._chosen(rows))


def project_farthest_row(x: Vector, *arguments: Any) -> Projection:
    rows = Table(x.size, *arguments)
    t = shortfall(rows.products(np.arange(rows.m), x), rows.lower, rows.upper)
    i = np.abs(t).argmax()
    d = rows.combine([i], [t[i]])
    return x + d, d, abs(t[i])


class Rows:
    """``lower <= scales * (matrix @ x) <= upper``, where each row times its scale has length 1 or 0.

    A dense matrix is divided through, and ``scales`` is 1. A sparse one shares its memory with the set's ``matrix``.
    """

    def __init__(self, matrix: matrices.Matrix, lower: Array, upper: Array, unit: UnitRows | None = None) -> None:
        self.memory = unit = unit or UnitRows(matrix, lower, upper)
        self.m, self.n, self.entries, self.is_sparse = unit.m, unit.n, unit.entries, unit.is_sparse
        numbers, self.lower, self.upper = unit.arrays()
        if self.is_sparse:
            self.values, self.columns, self.starts, self.scales = unit.values, unit.columns, unit.starts, numbers
            self.matrix: matrices.Matrix = matrices.with_data(matrix, unit.values)
        else:
            self.values, self.scales = numbers.reshape(self.m, -1), np.broadcast_to(1.0, self.m)
            self.matrix = self.values[:, : self.n]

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

    def unit(self) -> matrices.Matrix:
        """All rows, of length 1 or 0. A sparse matrix stays sparse."""
        if not self.is_sparse:
            return self.matrix
        return matrices.with_data(self.matrix, self.values * matrices.spread(self.matrix, self.scales))

    def slab(self, layout: Layout, i: int) -> Kernel:
        """Row i as a set. Its last arguments only tell where it is from."""
        return self._slab(layout, i, self.row(i))

    def short_slab(self, i: int) -> tuple[Array, Kernel]:
        """The entries for which row i is not 0, or else the first, and the row as a set of those."""
        if self.is_sparse and (span := slice(self.starts[i], self.starts[i + 1])).start < span.stop:
            places, values = self.columns[span], self.scales[i] * self.values[span]
        else:
            places = np.flatnonzero(row := self.row(i))
            values = row[places := places if len(places) else np.zeros(1, int)]
        return places, self._slab(Layout(values.shape), i, values)

    def _slab(self, layout: Layout, i: int, normal: Array) -> Kernel:
        low, high = float(self.lower[i]), float(self.upper[i])
        return Kernel(
            Kind.SLAB, project_slab, layout, normal, low, high, Borrowed(self.lower), i,
            convex=True, affine=low == high, thread_splittable=True,
        )  # fmt: skip

    def arguments(self, count: int) -> tuple[object, ...]:
        """What the kernels on rows begin with."""
        pattern = map(Borrowed, (self.columns, self.starts, self.scales)) if self.is_sparse else (0, 0, 0)
        return *map(Borrowed, (self.values, self.lower, self.upper)), count, *pattern

    def family(self, layout: Layout, offset: int) -> Kernel:
        """All rows as a family, whose work begins at ``offset``."""
        cost = 12.0 * self.entries if self.is_sparse else 4.0 * self.values.size
        return Kernel(
            Kind.ROWS, project_rows, layout, *self.arguments(offset),
            work=offset + self.n + 8 + HEADER + 3 * self.m, cost=cost + 20.0 * (self.m + self.n) + 200,
            condition=self.memory.condition, members=self.m, convex=True, thread_splittable=True,
        )  # fmt: skip

    def farthest(self, layout: Layout) -> Kernel:
        """The projection on whichever row is farthest."""
        return Kernel(
            Kind.FARTHEST_ROW, project_farthest_row, layout, *self.arguments(self.m),
            work=self.m + 4, cost=4.0 * self.entries + 20.0 * (self.m + self.n), condition=self.memory.condition,
        )  # fmt: skip
