"""The second-order cone."""

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util.layout import Layout
from crmfast._util.sums import norm
from crmfast._util.types import Projection, Vector


def project_second_order_cone(x: Vector, head: int) -> Projection:
    tail = np.concatenate([np.zeros(head), x[head:]])
    height, width = x[0], norm(tail)
    if width <= height:
        top, rise, ratio, stretch = height, 0.0, 1.0, 0.0
    elif width <= -height:
        top, rise, ratio, stretch = 0.0, -height, 0.0, -1.0
    else:
        top, rise = 0.5 * width + 0.5 * height, 0.5 * width - 0.5 * height
        ratio, stretch = top / width, -rise / width
    p, d = ratio * tail + 0.0, stretch * tail + 0.0  # adding 0 turns -0 into 0
    p[0], d[0] = top, rise + 0.0 * top
    d[1:head] = -x[1:head]
    return p, d, norm(d)


@public
class SecondOrderCone(Set):
    """The points with ``norm(x[1:]) <= x[0]``. Other shapes count as flattened; a complex member has a real x[0]."""

    is_convex = True

    def __init__(self) -> None:
        self._define()

    def _make_kernel(self, layout: Layout) -> Kernel:
        return Kernel(Kind.SECOND_ORDER_CONE, project_second_order_cone, layout, 1 + layout.is_complex)
