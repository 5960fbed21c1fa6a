"""Linear constraints that came as separate sets, merged into one exact projection.

Dykstra's algorithm can take any number of steps to find out which of many constraints hold with equality. An active
set method takes a few for each.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._polyhedra.projection import project_with_duals
from crmfast._polyhedra.rows import Rows
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set
from crmfast._util import matrices
from crmfast._util.layout import Layout
from crmfast._util.types import Array, Vector
from crmfast.sets._affine import Affine
from crmfast.sets._box import Box
from crmfast.sets._custom import UNKNOWN_COST, flat_python_kernel
from crmfast.sets._flat import Halfspace, Hyperplane, as_row

MOST = 1_000_000  # rows times columns that are merged at most


def nearest_point(rows: Rows, x: Vector) -> Vector:
    if (found := project_with_duals(rows, None, None, x)) is None or found.point is None:
        raise ValueError
    return found.point


def _constraints(entry: Set, layout: Layout) -> tuple[Any, Any, Any] | None:
    """The matrix and the bounds of a set, for the flat form of a point. None if it is not linear, or too large."""
    if isinstance(entry, (Halfspace, Hyperplane)):
        return as_row(entry, layout)
    if isinstance(entry, Polyhedron):
        return entry.matrix, entry.lower, entry.upper
    if isinstance(entry, Affine) and not layout.is_complex:
        return entry.matrix, entry.rhs, entry.rhs
    if isinstance(entry, Box) and layout.n**2 <= MOST:
        lower, upper = (np.broadcast_to(bound, layout.shape).ravel() for bound in (entry.lower, entry.upper))
        return np.eye(layout.n), lower, upper
    return None


class Merged:
    """The rows of all linear sets. A projection on them takes the place of ``own``, the first one's, at ``index``."""

    def __init__(self, rows: Rows, index: int, own: Kernel, layout: Layout) -> None:
        self.rows, self.index, self.own, self.layout = rows, index, own, layout

    def kernel(self, point: Array) -> Kernel | None:
        """The projection for a run that projects ``point`` first, or None if the sets do not meet."""
        rows, own, start = self.rows, self.own, self.layout.flat(point)
        try:
            first = nearest_point(rows, start)
        except ValueError:
            return None

        def project(x: Vector) -> Vector:
            try:
                nearest = first if np.array_equal(x, start) else nearest_point(rows, x)
            except ValueError:  # they met within the rounding of the start, but do not within that of x
                return own.project(x)
            return own.project(nearest) if own.kind == Kind.BOX else nearest

        cost = UNKNOWN_COST + 100.0 * self.layout.n
        options: dict[str, Any] = {"condition": own.condition, "size": own.size, "witness": own.witness or own}
        return flat_python_kernel(self.layout, project, cost=cost, **options)


def merge(sets: Sequence[Set], layout: Layout) -> Merged | None:
    """None if there is little to gain, or if the linear sets are too large or plainly empty."""
    linear = {i: found for i, entry in enumerate(sets) if (found := _constraints(entry, layout))}
    enough = 2 if any(isinstance(entry, Polyhedron) for entry in sets) else 3
    if len(linear) < enough or sum(matrix.shape[0] for matrix, _, _ in linear.values()) * layout.n > MOST:
        return None
    parts, *bounds = zip(*linear.values(), strict=True)
    lower, upper = (
        np.concatenate([np.broadcast_to(bound, matrix.shape[0]) for matrix, bound in zip(parts, side, strict=True)])
        for side in bounds
    )
    if any(map(matrices.is_sparse, parts)):
        import scipy.sparse

        stacked = scipy.sparse.vstack([scipy.sparse.csr_array(matrix) for matrix in parts])
    else:
        stacked = np.concatenate(parts)
    try:
        rows = Polyhedron(stacked, lower, upper)._rows
    except ValueError:
        return None
    return Merged(rows, min(linear), sets[min(linear)]._kernel(layout), layout)
