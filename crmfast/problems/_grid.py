"""What the forms of a boundary value problem share: the grid, the calls of f, and the kind of set."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from crmfast._kinds import StepKind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Method, Plan, Set, kernels_of
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.types import Array


class Grid:
    """The interior points ``t``, ``h`` apart, of an interval at whose ends y is ``first`` and ``last``."""

    def __init__(
        self, f: Callable[..., Any], interval: tuple[float, float], boundary: tuple[float, float], n: int
    ) -> None:
        self.function, (self.first, self.last), self.length = f, boundary, interval[1] - interval[0]
        self.h = self.length / (n + 1)
        self.t = interval[0] + self.h * np.arange(1, n + 1)
        self.t.flags.writeable = False
        self.chord = np.linspace(*boundary, n + 2)[1:-1]

    def f(self, y: Array, slope: Array) -> Array:
        """f at every point. It gets arrays of its own."""
        result = self.function(self.t.copy(), y.copy(), slope.copy())
        if type(result) is np.ndarray and result.dtype == np.float64 and result.shape == y.shape:
            return result.copy()
        values = checks.numbers("the result of f", result)
        if values.dtype.kind == "c":
            raise TypeError("f returned complex numbers; it must be real")
        if values.shape not in ((), y.shape):
            raise ValueError(f"f returned shape {values.shape} for arrays of shape {y.shape}; they must match")
        return np.full(y.shape, values)

    def gradient(self, y: Array, slope: Array, value: Array) -> Array:
        """df/dy and df/dy' where f is ``value``: the gentler of the one-sided differences, which ignores a jump."""
        dy = 1e-8 * (max(np.abs(y).max(), abs(self.first), abs(self.last)) or 1.0)
        ds = 1e-8 * np.abs(slope).max() + dy / abs(self.length)
        ahead, behind = (
            np.array([(self.f(y + sign * dy, slope) - value) / dy, (self.f(y, slope + sign * ds) - value) / ds]) * sign
            for sign in (1, -1)
        )
        gentler: Array = np.where((np.abs(behind) < np.abs(ahead)) | np.isnan(ahead), behind, ahead)
        return gentler

    def defects(self, left: Array, y: Array, right: Array) -> Array:
        """The left sides of the difference equations."""
        defects: Array = 2 * y - (left + right) + self.h * self.h * self.f(y, (right - left) / (2 * self.h))
        return defects


class GridSet(Set):
    """``problem.sets[index]``, which is also how it pickles."""

    def __init__(
        self, problem: Any, index: int, size: int, kernel: Callable[[Layout], Kernel], affine: bool = False
    ) -> None:
        self._problem, self._index, self._size, self._make = problem, index, size, kernel
        self.is_convex = self.is_affine = affine
        self._define()

    def _make_kernel(self, layout: Layout) -> Kernel:
        layout.require_real()
        if layout.shape != (self._size,):
            raise Misfit(f"its points have shape ({self._size},); make one with the problem's start method")
        return self._make(layout)

    def _rewrite(self, sets: list[Set], layout: Layout, method: Method) -> Plan:
        """`Auto` gets the problem's advice, if all of its sets are there. The sets themselves stay as they are."""
        for entry in sets:
            if entry._rewrite is not None and not isinstance(entry, GridSet):
                plan: Plan = entry._rewrite(sets, layout, method)
                return plan
        is_advised = method._step_kind == StepKind.AUTO and set(map(id, self._problem.sets)) <= set(map(id, sets))
        return Plan(layout, kernels_of(sets, layout), method, advise=self._problem._advise if is_advised else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, (_SetsOf(self._problem), self._index)

    def __repr__(self) -> str:
        return f"{self._problem!r}.sets[{self._index}]"


class _SetsOf:
    """Unpickles as ``problem.sets``."""

    def __init__(self, problem: object) -> None:
        self.problem = problem

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.problem, "sets")
