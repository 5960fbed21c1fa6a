"""A convex problem as the deciding methods see it: one linear system, and the other sets by their projections."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from crmfast._polyhedra.rows import shortfall
from crmfast._polyhedra.system import LINEAR, System
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set
from crmfast._util import budget
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.operators import Map
from crmfast._util.sums import EPSILON
from crmfast._util.types import Vector
from crmfast.sets._mapped import Mapped
from crmfast.sets._nesting import members_of

RUNAWAY = 1e4  # a point that is so many times longer than the run's gains no more tolerance by its length


class Duals(NamedTuple):
    """An outward normal of each set. Points and normals are flat."""

    weights: Vector  # one for each row of the system
    bounds: Any  # the normal of its bounds: positive at a high one, negative at a low one; in a proof it may be None
    cuts: Sequence[tuple[Vector, Vector]] = ()  # for each curved set, a point of it and a normal there, or zeros


class Problem:
    """``sets`` are the caller's ``entries``, with those of an `Intersection` in its place.

    All that are not linear count as ``curved``, and come as kernels. That of a `Preimage` is its set's, and its
    entry of ``maps`` leads there. Its cut is in the image. ``residual`` is that of the run's best point.
    """

    def __init__(self, entries: Sequence[Set], layout: Layout, atol: float = 1e-10, rtol: float = 1e-13) -> None:
        self.entries, self.layout, self.atol, self.rtol = entries, layout, atol, rtol
        self.sets: list[Set] = []
        self.spans = []
        for entry in entries:
            members = members_of([entry])
            self.spans.append(slice(len(self.sets), len(self.sets) + len(members)))
            self.sets += members
        self.system = System([entry for entry in self.sets if isinstance(entry, LINEAR)], layout)
        self.curved_sets = [entry for entry in self.sets if not isinstance(entry, LINEAR)]
        self.maps: list[Map | None] = []
        self.curved: list[Kernel] = []
        self.supports: list[Any] = []
        for entry in self.curved_sets:
            linear, target, own = None, entry, layout
            if isinstance(entry, Mapped) and not entry._inner(layout).inexact:
                target, own = entry.set, (linear := entry._map(layout)).image
            self.maps.append(linear)
            self.curved.append(target._kernel(own))
            self.supports.append(target._support and partial(target._support, own))
        self.projections, self.residual = 0, 0.0
        self.is_spent = False  # whether Newton's steps have sought the nearest point in vain
        self.longest = math.inf  # the length beyond which a point's tolerance stops growing

    def in_order(self, linear: Iterable[Any], curved: Iterable[Any]) -> list[Any]:
        """One item for each of ``sets``, from those for its linear and its curved ones."""
        linear, curved = iter(linear), iter(curved)
        return [next(linear if isinstance(entry, LINEAR) else curved) for entry in self.sets]

    def tolerance(self, x: Vector) -> float:
        return self.atol + self.rtol * min(safe_norm(x), self.longest)

    def is_blurred(self, point: Vector, *others: Vector) -> bool:
        """Whether a point is so far beyond the others that its tolerance may hide a gap which the run has seen.

        That is so unless its distances, rounding included, are far below the run's residual.
        """
        size, usual, rows = safe_norm(point), 16 * max(map(safe_norm, others)), self.system.rows
        if size <= usual:
            return False
        images = [self.forth(i, point) for i in range(len(self.curved))]
        gaps = [safe_norm(self.project(i, image) - image) for i, image in enumerate(images)]
        gap = max([np.abs(shortfall(rows.times(point), rows.lower, rows.upper)).max(), *gaps])
        return bool(gap + EPSILON * size > max(self.atol + self.rtol * usual, 1e-3 * self.residual))

    def forth(self, i: int, x: Vector) -> Vector:
        """What curved set i gets of a point."""
        return x if (linear := self.maps[i]) is None else linear.forth(x)

    def back(self, i: int, y: Vector) -> Vector:
        """What a normal of that set is to the points."""
        return y if (linear := self.maps[i]) is None else linear.back(y)

    def project(self, i: int, x: Vector) -> Vector:
        """The projection on curved set i, which is counted."""
        budget.spend(1)
        self.projections += 1
        return self.curved[i].project(x)
