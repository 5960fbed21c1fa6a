"""Sublevel sets, approached by subgradient projections."""

from typing import Any

import numpy as np

from crmfast._functions.function import Function, check
from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.sums import EPSILON, deliver, in_turn, norm
from crmfast._util.types import Projection, Vector
from crmfast.sets._custom import UNKNOWN_COST

ROUNDS = 200  # of the search for a member


def project_sublevel(x: Vector, f_table: object, grad_table: object, f: Function, grad: Function) -> Projection:
    excess = f.value(x)
    if excess <= 0:
        return x, np.zeros_like(x), np.float64(0)
    g = grad.gradient(x)
    slope = norm(g)
    length = excess / slope if slope < np.inf and excess / slope < np.inf else np.float64(np.nan)
    d = -length * (g / slope)
    return x + d, d, length


def seek_member(x: Vector, f_table: object, grad_table: object, rounds: int, f: Function, grad: Function) -> Projection:
    """A point near x with f <= 0, by subgradient steps that overshoot. If none is found, the length is infinite."""
    y, heading, factor, stride = x, np.zeros_like(x), 0.0, 0.0
    for _ in range(rounds):
        if (excess := f.value(y)) <= 0:
            return deliver(x, y)
        slope = norm(g := grad.gradient(y))
        if not (slope < np.inf and excess / slope < np.inf):  # f is undefined here, so take back half of the step
            if not stride:
                break
            factor, stride = 0.5, 0.5 * stride
            y = y + stride * heading
            continue
        g = g / slope
        turn, grain = in_turn(g * heading), in_turn(abs(g * y))  # a step below ε grain would be lost in rounding
        if turn < -1 + 1e-14:  # it has crossed a thin set, so it aims at the boundary itself
            factor, turn, grain = 1.0, 0.0, 0.0
        else:
            factor = 2 * factor if turn > 0.9 else 1.5 if factor else 1.0625
        heading = g - min(turn, 0.0) * heading  # in a corner, so as not to undo the last step
        size = np.sqrt(in_turn(heading * heading))
        heading, stride = heading / size, factor * max(excess / slope, 2 * EPSILON * grain) / size
        y = y - stride * heading
    return x, np.r_[np.inf, np.zeros(x.size - 1)], np.float64(np.inf)


@public
class Sublevel(Set):
    """The points with ``f(x) <= 0``, approached by the subgradient projection ``x - max(f(x), 0) g / norm(g)**2``.

    ``g = grad(x)`` is a subgradient with the shape of x. The step is not a nearest point: ``project`` may stop short of
    the set, and ``distance`` is the step's length. A result's residual and ``contains`` rest on a point with f <= 0
    that a search finds nearby. Outside the set, a zero or infinite g gives NaN. f is taken to be convex unless
    ``convex=False``.

    Both functions may be compiled, with the signatures that `Graph` takes, and then run without the GIL.
    """

    f: Any
    grad: Any

    def __init__(self, f: Any, grad: Any, *, convex: bool = True) -> None:
        check("f", f)
        check("grad", grad, gradient=True)
        self.is_convex = checks.flag("convex", convex)
        self._define(f=f, grad=grad, convex=self.is_convex)

    def _functions(self, layout: Layout, partial: bool) -> tuple[Function, Function]:
        f = Function("f", self.f, layout, partial=partial)
        return f, Function("grad", self.grad, layout, gradient=True, partial=partial)

    def _make_kernel(self, layout: Layout) -> Kernel:
        f, grad = self._functions(layout, partial=True)
        options: dict[str, Any] = {
            "work": 2 * (layout.n + 7), "cost": UNKNOWN_COST + 100.0 * layout.n,
            "calls_python": f.is_python or grad.is_python,
        }  # fmt: skip
        witness = Kernel(
            Kind.SUBLEVEL_MEMBER, seek_member, layout, f.table, grad.table, ROUNDS, f, grad, exact=True, **options
        )
        f, grad = self._functions(layout, partial=False)
        arguments = f.table, grad.table, f, grad
        return Kernel(Kind.SUBLEVEL, project_sublevel, layout, *arguments, inexact=True, witness=witness, **options)
