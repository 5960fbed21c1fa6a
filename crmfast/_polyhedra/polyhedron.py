"""Polyhedra."""

from collections.abc import Collection
from typing import Any, ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._polyhedra.projection import last_resort, projection_kernel
from crmfast._polyhedra.rows import Rows
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Method, Plan, Set, public
from crmfast._util import linear, matrices, measures
from crmfast._util.layout import Layout, Misfit
from crmfast._util.types import Array, Vector
from crmfast.methods import LeastSquares
from crmfast.sets._affine import transposed
from crmfast.sets._batched import Batchable, RowData, aligned, by_row, finite, squares
from crmfast.sets._box import crossed_bounds, flat_bounds
from crmfast.sets._constructors import Inequalities, UnitRows

UNSETTLED = (
    "the projection on the polyhedron did not settle: it is empty, or too large for how nearly dependent its rows are; "
    "solve finds a point of it without projecting"
)


def _settle_or_raise(x: Vector, is_empty: bool, rows: Rows, layout: Layout, *arguments: Any) -> None:
    """The kernel's rescue. It holds the polyhedron's arguments, since the polyhedron holds the kernel."""
    found = None if is_empty else last_resort(rows, None, None, x)
    if found is None and not is_empty:
        raise ValueError(UNSETTLED)
    if found is None or found.point is None:
        from crmfast._convex.explain import empty_error

        raise empty_error(Polyhedron(*arguments), layout.points(x))
    x[:] = found.point


def _unit_bounds(matrix: Any, bounds: list[Array]) -> tuple[Array, Array, Array]:
    """Stacks of bounds as `UnitRows` divides them, and the rows where no quotient is too extreme for the same bits."""
    if matrices.is_sparse(matrix):
        (sizes, exponents), is_filled = matrices.row_sizes(matrix), np.diff(matrix.indptr) > 0
        quotients = np.ldexp(bounds / sizes, -exponents)
    else:
        quotients, is_filled = linear.unit_rows(matrix, np.array(bounds))[1], matrix.any(axis=1)
    lower, upper = (np.where(is_filled, quotients[k], end).copy("C") for k, end in enumerate((-np.inf, np.inf)))
    moduli = np.abs(np.hstack([*bounds, lower, upper]))
    return lower, upper, ~by_row(((moduli > 0) & (moduli < 1e-250)) | ((moduli > 1e250) & (moduli < np.inf)))


@public
class Polyhedron(Inequalities, Batchable):
    """The points with ``lower <= matrix @ x.ravel() <= upper``, for a dense or a SciPy sparse matrix.

    Bounds are numbers or have one entry for each row, and may be infinite. In `solve` each row counts as a set, so a
    polyhedron may be the only entry of ``sets``. ``project``, ``distance`` and ``contains`` concern the polyhedron as a
    whole: they solve a quadratic program, and raise a ``ValueError`` if it is empty. A matrix with no rows stands
    for one row of zeros with no bounds, and so for the whole space.
    """

    is_convex = True
    _batchable: ClassVar = {"matrix": finite, "lower": None, "upper": None}

    @staticmethod
    def _suspects(matrix: Any, lower: Array, upper: Array) -> Array:
        """A bound that excludes 0 cannot be met by a row of zeros, and may overflow when its row is scaled."""
        if not isinstance(matrix, np.ndarray):
            sizes = matrix.power(2).sum(axis=1).reshape(1, -1)
        elif not (sizes := np.square(matrix[..., 0])).min() > 1e-200:  # as a rule one entry of each row will do
            sizes = squares(matrix, 2)
        elif max(highest := lower.max(), -(lowest := upper.min())) < 1e200 and highest <= lowest:
            return np.zeros(1, bool)
        sizes, reach = aligned(sizes, np.maximum(*aligned(lower, -upper)))
        return np.logical_or(crossed_bounds(lower, upper), by_row((reach > 0) & ((sizes < 1e-200) | (reach > 1e200))))

    @staticmethod
    def _flat_rows(matrix: Any, lower: Array, upper: Array) -> Array:
        return flat_bounds(lower, upper)

    def _kernels_in(self, plan: Plan) -> list[Kernel]:
        return [kernel for kernel in plan.kernels if any(argument is self._rows.lower for argument in kernel.args)]

    def _row_data(
        self, kernel: Kernel, marked: Collection[str], matrix: Any, lower: Array, upper: Array
    ) -> RowData | None:
        """The kernels on its rows borrow their memory, so their witnesses and rescues see the new data too."""
        if kernel is self._kernel(kernel.layout):  # its rescue words an error from this set's own arguments
            return None
        m, n = self.matrix.shape
        count = max(len(lower), len(upper), len(matrix) if "matrix" in marked else 1)
        rows = slice(i := kernel.args[4], i + 1) if kernel.kind == Kind.SLAB else slice(None)
        bounds = [np.broadcast_to(bound.reshape(len(bound), -1), (count, m))[:, rows] for bound in (lower, upper)]
        fits: Any = True
        if "matrix" in marked:
            unit = UnitRows(matrix[:, rows].reshape(-1, n), *(bound.ravel() for bound in bounds))
            values, lower, upper = (array.reshape(count, -1) for array in unit.arrays())
        else:
            lower, upper, fits = _unit_bounds(self.matrix[rows], bounds)
        if kernel.kind == Kind.SLAB:
            normals = values[:, :n] if "matrix" in marked else self._rows.row(rows.start)[None]
            return RowData({0: normals, 1: lower, 2: upper}, fits=fits & ((lower == upper)[:, 0] == kernel.affine))
        if "matrix" in marked:
            return RowData({0: values, 1: lower, 2: upper}, one_point=True)
        return RowData({1: lower, 2: upper}, fits=fits)

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, Any] | None]) -> None:
        """For a subclass. Release 0.1.0 stored its rows too, which are now made again from the arguments."""
        attributes, arguments = state
        super().__setstate__(({k: v for k, v in attributes.items() if k not in ("_rows", "_latest")}, arguments))

    @property
    def _rows(self) -> Rows:
        rows: Rows | None = self._derived_data.get("rows")
        if rows is None:
            rows = self._derived_data["rows"] = Rows(self.matrix, self.lower, self.upper, self._unit_rows)
        return rows

    def _rewrite(self, sets: list[Set], layout: Layout, method: Method) -> Plan:
        """Each row counts as a set. The forms of the last problem are kept, so that one factorisation serves many."""
        from crmfast._polyhedra.forms import Forms

        entries: list[Rows | Kernel | Set] = [entry._rows if isinstance(entry, Polyhedron) else entry for entry in sets]
        if isinstance(method, LeastSquares) and method.keep_first and sets[0] is self:  # x stays in it as a whole
            entries = [self._kernel(layout), *(entries[1:] or entries)]
        forms: Forms | None = self._derived_data.get("forms")
        if forms is None or forms.layout != layout or list(map(id, forms.entries)) != list(map(id, entries)):
            forms = self._derived_data["forms"] = Forms(entries, layout)
        return forms.plan(method)

    def _make_kernel(self, layout: Layout) -> Kernel:
        m, n = self.matrix.shape
        if n != layout.size:
            raise Misfit(f"its matrix has {n} columns{transposed(m == layout.size, 'matrix')}")
        layout.require_real()
        rescue = [_settle_or_raise, self._rows, layout, self.matrix, self.lower, self.upper]
        return projection_kernel(layout, self._rows, rescue=rescue)

    def _measure(self, layout: Layout, points: Array) -> Array:
        return measures.to_rows(points, self.matrix, self.lower, self.upper)
