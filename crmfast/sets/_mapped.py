"""The points whose image under a linear map lies in a set, as far as products with the map and its adjoint tell.

Let r be the displacement of the image of x from the set. The kernel has three uses:

- `STEP` projects x on the halfspace that the adjoint makes of r. If the set is convex, that holds all of its preimage.
- `PULL` goes down the gradient of |r|² / 2, and has the length |r|. It is for least squares.
- `MEASURE` stays at x, and has the length |r|. It is the witness of the others. A `Product` takes the length from
  the displacement, so that is |r| along the first axis.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Borrowed, Kernel
from crmfast._runtime.objects import Set
from crmfast._runtime.replacing import kept
from crmfast._util import doubled
from crmfast._util.layout import Layout, Misfit
from crmfast._util.operators import Map, Operator
from crmfast._util.sums import EPSILON, allowance, norm, norms
from crmfast._util.types import Array, Projection, Vector
from crmfast.sets._box import Box
from crmfast.sets._composite import union_kernel
from crmfast.sets._custom import UNKNOWN_COST
from crmfast.sets._nesting import Composite

STEP, PULL, MEASURE = range(3)


def project_mapped(x: Vector, parts: Sequence[Callable[[Vector], Projection]], use: int, *data: Any) -> Projection:
    linear: Map = data[-1]
    _, gap, apart = parts[0](linear.forth_closely(x) if use == MEASURE else linear.forth_in_order(x))
    if use == MEASURE or apart == 0:
        return x, np.r_[apart, np.zeros(len(x) - 1)], apart
    pull = linear.back_in_order(gap / apart)
    slope = np.maximum(norm(pull), 2.0**-26 * linear.norm) if use == STEP else 1.0  # below that, it is all rounding
    d = apart / slope * (pull / slope)
    return x + d, d, norm(d) if use == STEP else apart


class Mapped(Composite):
    """A `Preimage` without its projection."""

    operator: Any
    set: Set
    _factored = "operator"

    @property
    def sets(self) -> tuple[Set, ...]:  # type: ignore[override]
        return (self.set,)

    @property
    def _operator(self) -> Operator:
        return kept(self, "operator", lambda: Operator(self.operator))

    def _forget(self) -> None:
        """Not the checks of its operator, which would call that again."""
        known = self._derived_data.get("factors", {})
        super()._forget()
        if "operator" in known:
            self._derived_data["factors"] = {"operator": known["operator"]}

    def _map(self, layout: Layout) -> Map:
        if layout.size != self._operator.n:
            raise Misfit(f"its operator has {self._operator.n} columns")
        return kept(self, layout.is_complex, lambda: Map(self._operator, layout.is_complex))

    def _inner(self, layout: Layout) -> Kernel:
        """The kernel of its set, for the images of points of this layout."""
        image = self._map(layout).image
        try:
            return self.set._kernel(image)
        except Misfit as misfit:
            kind = type(self.set).__name__
            raise Misfit(f"its set, the {kind}, gets the shape {image.shape} from its operator, but {misfit}") from None

    def _kernel_to(self, use: int, layout: Layout, **options: Any) -> Kernel:
        linear, inner = self._map(layout), self._inner(layout)
        if use != MEASURE:
            options.update(inexact=True, witness=options.get("witness") or self._kernel_to(MEASURE, layout))
        elif inner.witness is not None:
            both = inner, inner.witness  # a polyhedron's witness has only its farthest row
            inner = inner.witness if inner.inexact else union_kernel(linear.image, both, farthest=True)
        return self._on(inner, use, layout, **options)

    def _on(self, inner: Kernel, use: int, layout: Layout, **options: Any) -> Kernel:
        """Its rounding is that of the products, and the set's own at the length of an image."""
        linear, m, n = self._map(layout), inner.layout.n, layout.n
        rel_error, abs_error = allowance(m, inner.condition, inner.size)
        condition = (max(linear.norm, 1) * rel_error / EPSILON + linear.bound) / 16
        size = abs_error / allowance(n, size=1.0)[1] / min(linear.norm, 1)
        arrays = [*map(Borrowed, linear.arrays), 0, 0, 0][:3]
        cost = 20.0 * (m + n) + (4.0 * linear.arrays[0].size if linear.arrays else UNKNOWN_COST + 100.0 * (m + n))
        return Kernel(
            Kind.MAPPED, project_mapped, layout, (inner,), use, linear.norm, linear.bound, *arrays, linear,
            work=2 * (m + 7) + inner.work, cost=cost, condition=condition, size=size, calls_python=not linear.arrays,
            **options,
        )  # fmt: skip

    def _make_kernel(self, layout: Layout) -> Kernel:
        """What the steps of `nearest` take apart."""
        return self._on(self._inner(layout), MEASURE, layout, witness=self._kernel_to(MEASURE, layout))

    def _measure(self, layout: Layout, points: Array) -> Array:
        """In the image. A depth holds for the image and for the point."""
        linear = self._map(layout)
        if linear.matrix is None:
            images, errors = np.array([linear.forth(x) for x in points]), np.zeros(len(points))
        else:
            images, bounds = doubled.defects(linear.matrix, points, 0.0)
            errors = (1 + 2.0**-20) * norms(bounds)
        found = self.set._measure(linear.image, images) + errors
        return np.where(found < 0, found / max(2 * linear.bound, 1), found)


def whole_space(layout: Layout) -> Kernel:
    """The kernel that leaves each point where it is, for a plan that needs one more."""
    return Box(-np.inf, np.inf)._kernel(Layout((layout.n,)))


def bare_kernel(entry: Set, layout: Layout) -> Kernel:
    """The kernel that `nearest` runs for a set."""
    if not isinstance(entry, Mapped):
        return entry._kernel(layout)
    known: dict[str, Kernel] = entry._derived_data
    if "bare" not in known or known["bare"].layout != layout:
        known["bare"] = Mapped._make_kernel(entry, layout)
    return known["bare"]
