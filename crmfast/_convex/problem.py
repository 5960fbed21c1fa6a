"""A convex problem as the deciding methods see it: one linear system, and the other sets by their projections."""

from collections.abc import Sequence
from typing import NamedTuple

from crmfast._polyhedra.system import LINEAR, System
from crmfast._runtime.objects import Set
from crmfast._util.layout import Layout
from crmfast._util.types import Vector


class Duals(NamedTuple):
    """An outward normal of each set. Points and normals are flat."""

    weights: Vector  # one for each row of the system
    bounds: Vector  # the normal of its bounds: positive at a high one, negative at a low one
    cuts: Sequence[tuple[Vector, Vector]] = ()  # for each curved set, a point of it and a normal there, or zeros


class Problem:
    """``sets`` holds no `Intersection`. All that are not linear count as ``curved``, and come as kernels."""

    def __init__(self, sets: Sequence[Set], layout: Layout) -> None:
        self.sets, self.layout = sets, layout
        self.system = System([entry for entry in sets if isinstance(entry, LINEAR)], layout)
        self.curved_sets = [entry for entry in sets if not isinstance(entry, LINEAR)]
        self.curved = [entry._kernel(layout) for entry in self.curved_sets]
        self.projections = 0

    def project(self, i: int, x: Vector) -> Vector:
        """The projection on curved set i, which is counted."""
        self.projections += 1
        return self.curved[i].project(x)
