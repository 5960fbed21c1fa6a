"""The slack form of polyhedra beside sets that are not convex, which Auto turns to when steps by rows are slow.

The rows are equilibrated to S = RAC, and x = Cy. A point is y, the slacks Sy, and a copy of x for each set that is
neither a polyhedron nor the first box. One set bounds these parts, each by itself; the other is the graph that ties
them to y. That is two sets whatever the number of rows, at the price of a factorisation.
"""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._polyhedra.rows import Rows
from crmfast._runtime.kernel import Kernel
from crmfast._util import matrices, set_ups
from crmfast._util.layout import Layout
from crmfast._util.matrices import Matrix
from crmfast._util.types import Array
from crmfast.sets import _sparse_affine
from crmfast.sets._affine import project_affine, project_subspace
from crmfast.sets._box import project_box
from crmfast.sets._composite import product_kernel

# What is affordable. Each limit is about a second's work.
MOST_UNKNOWNS = 300_000
MOST_DENSE_ENTRIES = 10_000_000
MOST_DENSE_WORK = 1e10
MOST_SPARSE_ENTRIES = 2_000_000
MOST_GRAM_ENTRIES = 5_000_000
MOST_SPARSE_WORK = 4e9

FLAT: dict[str, Any] = {"convex": True, "affine": True}


def _largest(matrix: Matrix, axis: int) -> Array:
    largest = abs(matrix).max(axis=axis)
    sizes: Array = largest.toarray().ravel() if matrices.is_sparse(largest) else largest
    return np.where(sizes > 0, sizes, 1)


def _scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    if matrices.is_sparse(matrix):
        return matrices.with_data(matrix, matrices.spread(matrix, rows) * matrix.data * columns[matrix.indices])
    return rows[:, None] * matrix * columns


def equilibrate(matrix: Matrix) -> tuple[Matrix, Array, Array]:
    """S, R and C by Ruiz's method.

    C holds powers of two, so that a point of the scaled box is in the box. They are at most 1, so that the rows for the
    copies of x do not outweigh those of S.
    """
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(10):
        scaled = _scaled(matrix, rows, columns)
        rows, columns = rows / np.sqrt(_largest(scaled, 1)), columns / np.sqrt(_largest(scaled, 0))
    columns = np.ldexp(1.0, np.rint(np.log2(columns / columns.max())).clip(-60, 0).astype(np.int32))
    rows = 1 / _largest(_scaled(matrix, np.ones_like(rows), columns), 1)
    return _scaled(matrix, rows, columns), rows, columns


def _gram_work(counts: Array, size: int) -> float:
    """The work to form a Gram matrix of this size from vectors with so many entries each, or inf if it is too full."""
    work = float(np.square(counts, dtype=float).sum())
    return work if min(work, size * size) <= MOST_GRAM_ENTRIES and work <= MOST_SPARSE_WORK / 10 else np.inf


class SlackForm:
    """``size`` is the length of a point, or 0 if the form is too dear. The rest is made when it is first needed."""

    def __init__(self, polyhedra: Sequence[Rows], kernels: Sequence[Kernel], layout: Layout) -> None:
        self.polyhedra, self.n = polyhedra, layout.n
        self.box = next((kernel for kernel in kernels if kernel.kind == Kind.BOX), None)
        self.copies = [kernel for kernel in kernels if kernel is not self.box]
        self.is_sparse = any(rows.is_sparse for rows in polyhedra)
        self.m = sum(rows.m for rows in polyhedra) + len(self.copies) * self.n
        self.size = self.m + self.n if self._is_wanted() else 0
        self.work = max((kernel.work for kernel in self.copies), default=0) + 3 * self.size + 64 if self.size else 0
        self.table = np.array([id(self), 0, 0, 0, 0], np.uintp)  # the `Table` of _steps/auto_by_rows.pxd
        self.address = self.table.ctypes.data
        self._lock = threading.Lock()
        self._made: list[tuple[Kernel, Kernel] | None] = []

    def _is_wanted(self) -> bool:
        """Whether it looks affordable. A convex problem has no need of it, as _convex/ decides that."""
        size, least = self.m + self.n, min(self.m, self.n)
        if size > MOST_UNKNOWNS or all(kernel.convex for kernel in self.copies):
            return False
        if not self.is_sparse:
            return least * size <= MOST_DENSE_ENTRIES and least * least * size <= MOST_DENSE_WORK
        if sum(rows.entries for rows in self.polyhedra) > MOST_SPARSE_ENTRIES:
            return False
        from scipy import sparse

        parts = [sparse.csr_array(rows.matrix) for rows in self.polyhedra]
        in_rows = np.concatenate([np.diff(part.indptr) for part in parts])
        in_columns = np.full(self.n, len(self.copies))
        for part in parts:
            np.add.at(in_columns, part.indices, 1)
        tall, wide = _gram_work(in_rows, self.n), _gram_work(in_columns, self.m)
        self.is_tall = (tall == np.inf, min(tall, self.n**2)) < (wide == np.inf, min(wide, self.m**2))
        return min(tall, wide) < np.inf

    def kernels(self) -> tuple[Kernel, Kernel] | None:
        """The two sets, or None if the factorisation turns out too dear."""
        with self._lock, np.errstate(over="ignore", under="ignore"):
            if not self._made:
                set_ups.note()
                if made := self._make():
                    self.table[1:4] = made[0].address, made[1].address, self.columns.ctypes.data
                self._made.append(made)
        return self._made[0]

    def lift(self, x: Array) -> Array:
        """The point of the graph that stands for x."""
        y = x / self.columns
        with np.errstate(all="ignore"):
            return np.concatenate([y, self.matrix @ y])

    def _stack(self, parts: Sequence[Matrix]) -> Matrix:
        if not self.is_sparse:
            return np.concatenate(parts)
        from scipy import sparse

        return sparse.csr_array(sparse.vstack([sparse.csr_array(part) for part in parts], "csr"))

    def _make(self) -> tuple[Kernel, Kernel] | None:
        scaled, rows, self.columns = equilibrate(self._stack([part.unit() for part in self.polyhedra]))
        self.matrix = scaled
        if self.copies:
            unit = _sparse_affine.identity(self.n) if self.is_sparse else np.eye(self.n)
            self.matrix = self._stack([scaled, *[_scaled(unit, np.ones(self.n), self.columns)] * len(self.copies)])
        layout = Layout((self.size,))
        if self.is_sparse:
            graph = self._sparse_graph(layout)
        else:
            graph = _sparse_affine.interruptibly(self.matrix.size // 100, lambda: self._dense_graph(layout))
        if graph is None:
            return None
        low, high = (-np.inf, np.inf) if self.box is None else self.box.args
        low = np.concatenate([low / self.columns, rows * np.concatenate([part.lower for part in self.polyhedra])])
        high = np.concatenate([high / self.columns, rows * np.concatenate([part.upper for part in self.polyhedra])])
        bounded = Kernel(Kind.BOX, project_box, Layout(low.shape), low, high, convex=True)
        if self.copies:
            bounded = product_kernel(layout, (bounded, *self.copies), convex=all(part.convex for part in self.copies))
        return (bounded, graph) if max(bounded.work, graph.work) <= self.work else None

    def _dense_graph(self, layout: Layout) -> Kernel:
        if self.n <= self.m:
            along = np.linalg.qr(np.concatenate([np.eye(self.n), self.matrix]))[0].T
            return Kernel(Kind.SUBSPACE, project_subspace, layout, along, self.n, np.zeros(self.size), **FLAT)
        across = np.linalg.qr(np.concatenate([self.matrix.T, -np.eye(self.m)]))[0].T
        return Kernel(Kind.AFFINE, project_affine, layout, across, self.m, np.zeros(self.m), **FLAT)

    def _sparse_graph(self, layout: Layout) -> Kernel | None:
        from scipy import sparse

        if self.is_tall:
            kind, matrix, more = Kind.SPARSE_GRAPH, self.matrix, []
            gram = sparse.csr_array(matrix.T @ matrix + _sparse_affine.identity(self.n))
        else:
            kind, more = Kind.SPARSE_AFFINE, [np.zeros(self.m)]
            matrix = sparse.csr_array(sparse.hstack([self.matrix, -_sparse_affine.identity(self.m)], "csr"))
            gram = matrix @ matrix.T
        if _sparse_affine.envelope_work(gram) > MOST_SPARSE_WORK:
            return None
        return _sparse_affine.interruptibly(
            gram.nnz, lambda: _sparse_affine.Triangles(gram).kernel(kind, layout, matrix, 1, *more, **FLAT)
        )
