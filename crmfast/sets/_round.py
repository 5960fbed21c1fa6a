"""Spheres and balls."""

from typing import ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util.layout import Layout
from crmfast._util.sums import inverse_power, moderate, norm
from crmfast._util.types import Array, Projection, Real, Vector
from crmfast.sets._batched import Batchable, RowData, column, finite, flat_rows, nonnegative
from crmfast.sets._constructors import Round, center_lengths


def radial_scale(apart: Real, radius: float) -> Real:
    """A power of two for x - center that keeps radius / apart in range."""
    return 1.0 if moderate(apart) and moderate(radius) else inverse_power(apart)


def project_sphere(x: Vector, center: Vector, radius: float) -> Projection:
    apart = norm(x - center)
    if apart == 0:
        d = np.zeros_like(x)
        d[0] = radius
        return center + d, d, np.float64(radius)
    scale = radial_scale(apart, radius)
    e = scale * (x - center)
    return center + radius / (scale * apart) * e, (radius - apart) / (scale * apart) * e, abs(radius - apart)


def project_ball(x: Vector, center: Vector, radius: float) -> Projection:
    return (x, 0 * x, np.float64(0)) if norm(x - center) <= radius else project_sphere(x, center, radius)


def measure_round(self: Set, layout: Layout, points: Array) -> Array:
    from crmfast._util.measures import to_sphere

    kernel = self._kernel(layout)
    center, radius = kernel.args
    return to_sphere(points, center, radius, kernel.kind == Kind.BALL)


class Radial(Batchable):
    """A set with a center and a radius."""

    __slots__ = ()
    _batchable: ClassVar = {"center": finite, "radius": nonnegative}

    @staticmethod
    def _flat_rows(radius: Array, **_: Array) -> Array:
        return np.equal(radius, 0)

    def _row_data(self, kernel: Kernel, _: object, center: Array, radius: Array, **others: Array) -> RowData:
        center = flat_rows(kernel.layout, center)
        return RowData({0: center, 1: column(radius)}, np.minimum(radius, center_lengths(center)))


@public
class Sphere(Round, Radial):
    """The points with ``norm(x - center) == radius``. The center is projected along the first axis."""

    _kernel_kind, _twin = Kind.SPHERE, project_sphere
    _measure = measure_round


@public
class Ball(Round, Radial):
    """The points with ``norm(x - center) <= radius``."""

    is_convex = True
    _kernel_kind, _twin = Kind.BALL, project_ball
    _measure = measure_round

    def _support(self, layout: Layout, y: Vector) -> float:
        from crmfast._util.measures import raised, upper_sum

        center, radius = self._kernel(layout).args
        return upper_sum(np.append(y * center, raised(radius * norm(y), layout.n)))
