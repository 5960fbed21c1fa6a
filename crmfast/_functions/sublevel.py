"""Sublevel sets, approached by subgradient projections."""

from typing import Any

import numpy as np

from crmfast._functions.function import Function, check
from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.sums import norm
from crmfast._util.types import Projection, Vector
from crmfast.sets._custom import UNKNOWN_COST


def project_sublevel(x: Vector, f_table: object, grad_table: object, f: Function, grad: Function) -> Projection:
    excess = f.value(x)
    if excess <= 0:
        return x, np.zeros_like(x), np.float64(0)
    g = grad.gradient(x)
    slope = norm(g)
    length = excess / slope if slope < np.inf and excess / slope < np.inf else np.float64(np.nan)
    d = -length * (g / slope)
    return x + d, d, length


@public
class Sublevel(Set):
    """The points with ``f(x) <= 0``, approached by the subgradient projection ``x - max(f(x), 0) g / norm(g)**2``.

    ``g = grad(x)`` is a subgradient with the shape of x. The step is not a nearest point: ``project`` may stop short of
    the set, and ``distance`` and a result's residual take the step's length for the distance. Outside the set, a zero
    or infinite g gives NaN. f is taken to be convex unless ``convex=False``.

    Both functions may be compiled, with the signatures that `Graph` takes, and then run without the GIL.
    """

    f: Any
    grad: Any

    def __init__(self, f: Any, grad: Any, *, convex: bool = True) -> None:
        check("f", f)
        check("grad", grad, gradient=True)
        self.is_convex = checks.flag("convex", convex)
        self._define(f=f, grad=grad, convex=self.is_convex)

    def _make_kernel(self, layout: Layout) -> Kernel:
        f, grad = Function("f", self.f, layout), Function("grad", self.grad, layout, gradient=True)
        return Kernel(
            Kind.SUBLEVEL, project_sublevel, layout, f.table, grad.table, f, grad,
            cost=UNKNOWN_COST + 100.0 * layout.n, inexact=True, calls_python=f.is_python or grad.is_python,
        )  # fmt: skip
