"""Affine sets, given by equations or by directions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks, linear, matrices
from crmfast._util.layout import Layout, Misfit, safe_norm
from crmfast._util.sums import deliver, in_turn, norm, total
from crmfast._util.types import Array, ArrayLike, Projection, Vector


def _combine(weights: Vector, rows: Vector) -> Vector:
    return in_turn(weights[:, None] * rows) if len(rows) else np.zeros(rows.shape[1])


def project_subspace(x: Vector, rows: Vector, count: int, anchor: Vector) -> Projection:
    """The rows are orthonormal and lie along the set."""
    return deliver(x, anchor + _combine(total(x * rows), rows))


def project_affine(x: Vector, rows: Vector, count: int, levels: Vector) -> Projection:
    """The rows are orthonormal and lie across the set."""
    d = _combine(levels - total(x * rows), rows)
    return x + d, d, norm(d)


def _dense_kernel(layout: Layout, factors: linear.Factors, rows_span: bool, point: Array) -> Kernel:
    """Project through the rows along the set or those across it, whichever are fewer."""
    rows = factors.basis if factors.complement is None else factors.complement
    products = rows @ point
    twin: Callable[..., Projection]
    if rows_span == (factors.complement is None):
        kind, twin, anchor = Kind.SUBSPACE, project_subspace, point - products @ rows
    else:
        kind, twin, anchor = Kind.AFFINE, project_affine, products
    cost = (4.0 * len(rows) + 20) * layout.n + 200
    size = safe_norm(point)
    return Kernel(
        kind, twin, layout, rows, len(rows), anchor,
        cost=cost, condition=factors.condition, size=size, thread_splittable=True,
    )  # fmt: skip


def transposed(fits: bool, name: str) -> str:
    return f"; the transpose of {name} would fit" if fits else ""


@public
class Subspace(Set):
    """``point`` plus the span of the rows of ``basis``, which need not be orthonormal or independent."""

    basis: Array
    point: Array | None
    is_convex = is_affine = True

    def __init__(self, basis: ArrayLike, point: ArrayLike | None = None) -> None:
        basis = checks.frozen("basis", basis)
        if basis.ndim < 2:
            raise ValueError(f"basis has shape {basis.shape}, but needs one row for each direction; write [direction]")
        point = None if point is None else checks.frozen("point", point)
        if point is not None and point.ndim and point.shape != basis.shape[1:]:
            hint = transposed(point.shape == basis.T.shape[1:], "basis")
            raise ValueError(f"point has shape {point.shape}, but the rows of basis have shape {basis.shape[1:]}{hint}")
        self._define(basis=basis, point=point)
        self._kernel(Layout(basis.shape[1:], np.iscomplexobj(basis) or (point is not None and np.iscomplexobj(point))))

    def _make_kernel(self, layout: Layout) -> Kernel:
        if self.basis.shape[1:] != layout.shape:
            hint = transposed(self.basis.T.shape[1:] == layout.shape, "basis")
            raise Misfit(f"the rows of its basis have shape {self.basis.shape[1:]}{hint}")
        layout.fit("basis", self.basis[0])
        rows = self.basis.reshape(len(self.basis), -1)
        rows = linear.realify(rows.conj()) if layout.is_complex else rows
        point = layout.fit("point", np.zeros(()) if self.point is None else self.point)
        return _dense_kernel(layout, linear.factor(linear.unit_rows(rows)[0]), True, point)


@public
class Affine(Set):
    """The points with ``matrix @ x.ravel() == rhs``. Rows may depend on each other, but not contradict.

    The matrix is dense, or a SciPy sparse one, which is factored and never made dense.
    """

    matrix: Any
    rhs: Array
    is_convex = is_affine = True

    def __init__(self, matrix: Any, rhs: ArrayLike) -> None:
        matrix, rhs = matrices.read_matrix(matrix, "equation"), checks.frozen("rhs", rhs)
        if rhs.ndim and rhs.shape != matrix.shape[:1]:
            hint = transposed(rhs.shape == matrix.shape[1:], "matrix")
            raise ValueError(f"rhs has shape {rhs.shape}, but matrix has {matrix.shape[0]} rows{hint}")
        self._define(matrix=matrix, rhs=rhs)
        self._kernel(Layout(matrix.shape[1:], np.iscomplexobj(matrix) or np.iscomplexobj(rhs)))

    def _make_kernel(self, layout: Layout) -> Kernel:
        m, n = self.matrix.shape
        if n != layout.size:
            raise Misfit(f"its matrix has {n} columns{transposed(m == layout.size, 'matrix')}")
        if np.iscomplexobj(self.matrix) and not layout.is_complex:
            raise Misfit("its matrix is complex, so the point must be complex too")
        if not layout.is_vector:  # every shape shares one factorisation
            return self._kernel(Layout((n,), layout.is_complex))
        rhs = Layout((m,), layout.is_complex).fit("rhs", self.rhs)
        if matrices.is_sparse(self.matrix):
            from crmfast.sets._sparse_affine import equations_kernel

            return equations_kernel(layout, self.matrix, rhs)
        rows, levels = linear.unit_rows(linear.realify(self.matrix) if layout.is_complex else self.matrix, rhs)
        linear.check_levels(levels)
        factors = linear.factor(rows)
        reached = levels @ factors.left
        point = reached / factors.values @ factors.basis
        linear.check_missed(safe_norm(levels - factors.left @ reached), levels, point, ~rows.any(axis=1))
        return _dense_kernel(layout, factors, False, point)
