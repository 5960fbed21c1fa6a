"""Spheres and balls."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from crmfast._core import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.norms import safe_norm
from crmfast._util.sums import inverse_power, moderate, norm
from crmfast._util.types import Array, ArrayLike, Projection, Real, Vector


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


class _Round(Set):
    center: Array
    radius: float
    _kind: Kind
    _twin: Callable[..., Projection]

    def __init__(self, center: ArrayLike, radius: float) -> None:
        center, radius = checks.frozen("center", center), checks.number("radius", radius, nonnegative=True)
        if radius == 0:
            self.is_convex = self.is_affine = True
        self._define(center=center, radius=radius)

    def _make_kernel(self, layout: Layout) -> Kernel:
        center = layout.fit("center", self.center)
        size = min(self.radius, safe_norm(center))  # what the radius has beyond this, a projection has in its norm
        return Kernel(self._kind, self._twin, layout, center, self.radius, size=size, thread_splittable=True)


@public
class Sphere(_Round):
    """The points with ``norm(x - center) == radius``. The center is projected along the first axis."""

    _kind, _twin = Kind.SPHERE, staticmethod(project_sphere)


@public
class Ball(_Round):
    """The points with ``norm(x - center) <= radius``."""

    is_convex = True
    _kind, _twin = Kind.BALL, staticmethod(project_ball)
