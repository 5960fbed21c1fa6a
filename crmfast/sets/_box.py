"""Boxes."""

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.objects import public
from crmfast._util.sums import deliver
from crmfast._util.types import Projection, Vector
from crmfast.sets._constructors import Bounded


def project_box(x: Vector, lower: Vector, upper: Vector) -> Projection:
    return deliver(x, np.where(x < lower, lower, np.where(x > upper, upper, x)))


@public
class Box(Bounded):
    """The points with ``lower <= x <= upper``. Bounds broadcast and may be infinite. Projections are exact members."""

    is_convex = True
    _kernel_kind, _twin = Kind.BOX, project_box
