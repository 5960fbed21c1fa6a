"""The intersection of convex sets as one set."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._solve import single
from crmfast._solve.plan import Posed
from crmfast._solve.sweeps import Solve, _convex, _norm, _Sweep, require_exact
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.sums import allowance, deliver
from crmfast._util.types import Array, Projection, Vector
from crmfast.sets._composite import part_kernels, union_kernel
from crmfast.sets._custom import UNKNOWN_COST
from crmfast.sets._mapped import Mapped
from crmfast.sets._nesting import DEEPEST, Composite, NotFound, check_depth, depth, members_of, opened
from crmfast.sets._reading import read_parts


class _Projection:
    """Projects on an intersection, as accurately as rounding allows at any scale. A failure gives NaN."""

    def __init__(self, sets: Sequence[Set], layout: Layout, max_iter: int) -> None:
        self.sets, self.max_iter = sets, max_iter
        self.sweep = sweep = _Sweep(sets, layout)
        condition = max(kernel.condition for kernel in sweep.kernels)
        self.size = max(kernel.size for kernel in sweep.kernels)
        # The loop allows rel_error * norm_bound + 8 ε size for rounding, and the bound is about 3 (|x| + |P x|).
        self.rtol = 6 * allowance(sweep.layout.n, condition)[0]
        for operator in (entry._operator for entry in members_of(sets) if isinstance(entry, Mapped)):
            gain = max(operator.norm, 1) if len(sweep.kernels) == 2 else 1  # a third set would get this slack as well
            self.rtol = max(self.rtol, operator.noise * gain)
        self.floor = 32 * 2.0**-53 * self.size

    def __call__(self, solve: Solve, x: Array) -> Array:
        if (size := _norm(x)) < math.inf:
            limits = {"atol": self.rtol * size + self.floor, "rtol": self.rtol, "max_iter": self.max_iter}
            found = solve(Posed(self.sweep, self.sets, x), x, **limits)
            # Sets that meet at a narrow angle magnify the rounding, and the run stalls a little short.
            if found.residual <= (1e-10 + self.rtol) * (size + _norm(found.x)) + self.floor:
                return found.x
        return np.full_like(x, np.nan)

    def of_flat(self, solve: Solve, x: Vector) -> Vector:
        return self.sweep.layout.flat(self(solve, self.sweep.layout.points(x)))


def project_intersection(x: Vector, compiled: object, projection: _Projection, solve: Solve) -> Projection:
    return deliver(x, projection.of_flat(solve, x.copy()))


def nearest_kernel(sets: Sequence[Set], layout: Layout, max_iter: int, witness: Kernel | None = None) -> Kernel:
    """The projection on the common points of convex sets. By default its witness measures each of them."""
    projection = _Projection(sets, layout, max_iter)
    compiled = partial(projection.of_flat, single.solve)
    condition = projection.rtol * 2.0**50  # makes a run's allowance for rounding 2 rtol * norm_bound
    witness = witness or union_kernel(layout, tuple(k.witness or k for k in projection.sweep.kernels), farthest=True)
    return Kernel(
        Kind.INTERSECTION, project_intersection, layout, compiled, projection, witness=witness,
        cost=UNKNOWN_COST + 120.0 * layout.n, condition=condition, size=4 * projection.size, calls_python=True,
    )  # fmt: skip


@public
class Intersection(Composite):
    """The points that lie in all of the convex ``sets``. Its projection is `nearest`, run until rounding stops it.

    If ``max_iter`` steps leave a relative residual above 1e-10, as they do when the sets do not meet, ``project`` and
    the methods that rest on it raise an error that is both a RuntimeError and a ValueError. So do those of a `Union`
    or a `Product` that holds it. A run of `solve` ends as "nonfinite".
    """

    max_iter: int
    is_convex = True

    def __init__(self, sets: Sequence[Any], *, max_iter: int = 10_000) -> None:
        parts = tuple(_convex(read_parts(sets)))
        if max(map(depth, parts)) >= DEEPEST:  # intersections of intersections are run as one in any case
            check_depth(parts := tuple(opened(parts, Intersection)))
        self.is_affine = all(part.is_affine for part in parts)
        self._define(sets=parts, max_iter=checks.integer("max_iter", max_iter))

    def _make_kernel(self, layout: Layout) -> Kernel:
        require_exact(part_kernels(self.sets, [layout] * len(self.sets)))
        return nearest_kernel(self.sets, layout, self.max_iter)

    def _members(self) -> list[Set]:
        return members_of(list(opened(self.sets, Intersection)))

    def _measure(self, layout: Layout, points: Array) -> Array:
        return reduce(np.maximum, (part._measure(layout, points) for part in opened(self.sets, Intersection)))

    def _projection_failed(self) -> None:
        raise NotFound(
            f"the point of the Intersection nearest to x was not found in max_iter={self.max_iter} steps; its sets "
            "may not meet, or barely touch; nearest(sets, x) tells more"
        )
