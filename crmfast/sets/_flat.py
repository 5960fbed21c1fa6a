"""Hyperplanes and halfspaces."""

from typing import ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import public
from crmfast._util.layout import Layout
from crmfast._util.sums import dot
from crmfast._util.types import Array, Projection, Vector
from crmfast.sets._batched import Batchable, RowData, column, finite, flat_rows, squares
from crmfast.sets._constructors import Plane, UnitRows


def project_hyperplane(x: Vector, normal: Vector, offset: float) -> Projection:
    t = offset - dot(x, normal)
    return x + t * normal, t * normal, abs(t)


def project_halfspace(x: Vector, normal: Vector, offset: float) -> Projection:
    t = np.minimum(offset - dot(x, normal), 0)
    return x + t * normal, t * normal, -t


def as_row(plane: Plane, layout: Layout) -> tuple[Array, float, float]:
    """A matrix of one row for flat points, and its lower and upper bounds."""
    lower = plane.offset if isinstance(plane, Hyperplane) else -np.inf
    return layout.fit("normal", plane.normal)[None], lower, plane.offset


def measure_plane(self: Plane, layout: Layout, points: Array) -> Array:
    from crmfast._util.measures import to_rows

    return to_rows(points, *as_row(self, layout))


class _Planar(Batchable):
    __slots__ = ()
    _batchable: ClassVar = {"normal": finite, "offset": finite}

    @staticmethod
    def _suspects(normal: Array, offset: Array) -> Array:
        return np.logical_or(squares(normal) < 1e-200, abs(offset) > 1e200)

    def _row_data(self, kernel: Kernel, _: object, normal: Array, offset: Array) -> RowData:
        count, n = max(len(normal), len(offset)), kernel.layout.n
        normals = np.broadcast_to(flat_rows(kernel.layout, normal), (count, n))
        units, offsets, _ = UnitRows(normals, offset, offset).arrays()
        return RowData({0: units.reshape(count, -1)[:, :n], 1: column(offsets)})


@public
class Hyperplane(Plane, _Planar):
    """The points with ``normal · x == offset``. For complex points the product is ``vdot(normal, x).real``."""

    is_convex = is_affine = True
    _kernel_kind, _twin = Kind.HYPERPLANE, project_hyperplane
    _measure = measure_plane


@public
class Halfspace(Plane, _Planar):
    """The points with ``normal · x <= offset``. For complex points the product is ``vdot(normal, x).real``."""

    is_convex = True
    _kernel_kind, _twin = Kind.HALFSPACE, project_halfspace
    _measure = measure_plane
