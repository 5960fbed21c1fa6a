"""Polyhedra."""

from functools import partial
from typing import Any

import numpy as np

from crmfast._polyhedra.active_set import nearest_point
from crmfast._polyhedra.rows import Rows
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Method, Plan, Set, public
from crmfast._util import checks, matrices, measures
from crmfast._util.layout import Layout, Misfit
from crmfast._util.types import Array, ArrayLike
from crmfast.sets._affine import transposed
from crmfast.sets._custom import flat_python_kernel, python_kernel


@public
class Polyhedron(Set):
    """The points with ``lower <= matrix @ x.ravel() <= upper``, for a dense or a SciPy sparse matrix.

    Bounds are numbers or have one entry for each row, and may be infinite. In `solve` each row counts as a set, so a
    polyhedron may be the only entry of ``sets``. ``project``, ``distance`` and ``contains`` concern the polyhedron as a
    whole: they solve a quadratic program, and raise a ``ValueError`` if it is empty. A matrix with no rows stands
    for one row of zeros with no bounds, and so for the whole space.
    """

    matrix: Any
    lower: Array
    upper: Array
    is_convex = True

    def __init__(self, matrix: Any, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        shape: tuple[int, ...] = getattr(matrix, "shape", ())
        if len(shape) == 2 and shape[0] == 0 < shape[1] and {np.shape(lower), np.shape(upper)} <= {(), (0,)}:
            matrix, lower, upper = np.zeros((1, shape[1])), -np.inf, np.inf
        matrix = matrices.read_matrix(matrix, "inequality", real=True)
        low, high, _ = checks.bounds(lower, upper)
        for name, bound in (("lower", low), ("upper", high)):
            if bound.ndim and bound.shape != matrix.shape[:1]:
                hint = transposed(bound.shape == matrix.shape[1:], "matrix")
                raise ValueError(f"{name} has shape {bound.shape}, but matrix has {matrix.shape[0]} rows{hint}")
        self._derived_data["rows"] = rows = Rows(matrix, low, high)
        self.is_affine = bool(((rows.lower == rows.upper) | (np.isinf(rows.lower) & np.isinf(rows.upper))).all())
        self._define(matrix=matrix, lower=low, upper=high)

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, Any] | None]) -> None:
        """For a subclass. Release 0.1.0 stored its rows too, which are now made again from the arguments."""
        attributes, arguments = state
        super().__setstate__(({k: v for k, v in attributes.items() if k not in ("_rows", "_latest")}, arguments))

    @property
    def _rows(self) -> Rows:
        if "rows" not in self._derived_data:
            self._derived_data["rows"] = Rows(self.matrix, self.lower, self.upper)
        rows: Rows = self._derived_data["rows"]
        return rows

    def _rewrite(self, sets: list[Set], layout: Layout, method: Method) -> Plan:
        """Each row counts as a set. The forms of the last problem are kept, so that one factorisation serves many."""
        from crmfast._polyhedra.forms import Forms

        entries = [entry._rows if isinstance(entry, Polyhedron) else entry for entry in sets]
        forms: Forms | None = self._derived_data.get("forms")
        if forms is None or forms.layout != layout or list(map(id, forms.entries)) != list(map(id, entries)):
            forms = self._derived_data["forms"] = Forms(entries, layout)
        return forms.plan(method)

    def _make_kernel(self, layout: Layout) -> Kernel:
        m, n = self.matrix.shape
        if n != layout.size:
            raise Misfit(f"its matrix has {n} columns{transposed(m == layout.size, 'matrix')}")
        layout.require_real()
        witness = flat_python_kernel(layout, self._rows.onto_farthest)
        return python_kernel(layout, partial(nearest_point, self._rows), witness=witness)

    def _measure(self, layout: Layout, points: Array) -> Array:
        return measures.to_rows(points, self.matrix, self.lower, self.upper)
