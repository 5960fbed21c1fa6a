"""Boxes."""

from __future__ import annotations

import numpy as np

from crmfast._core import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.sums import deliver
from crmfast._util.types import Array, ArrayLike, Projection, Vector


def project_box(x: Vector, lower: Vector, upper: Vector) -> Projection:
    return deliver(x, np.where(x < lower, lower, np.where(x > upper, upper, x)))


@public
class Box(Set):
    """The points with ``lower <= x <= upper``. Bounds broadcast and may be infinite. Projections are exact members."""

    lower: Array
    upper: Array
    is_convex = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        lower, upper, self.is_affine = checks.bounds(lower, upper)
        self._define(lower=lower, upper=upper)

    def _make_kernel(self, layout: Layout) -> Kernel:
        layout.require_real()
        lower, upper = layout.fit("lower", self.lower, broadcast=True), layout.fit("upper", self.upper, broadcast=True)
        return Kernel(Kind.BOX, project_box, layout, lower, upper, thread_splittable=True)
