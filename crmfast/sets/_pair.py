"""Two points whose distance lies in a range."""

import math
from typing import Any, ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import inverse_power, moderate, norm
from crmfast._util.types import Array, Projection, Vector
from crmfast.sets._batched import Batchable, Batched, RowData, column, define, nonnegative


def project_pair_distance(x: Vector, lower: float, upper: float) -> Projection:
    first, second = x.reshape(2, -1)
    apart = norm(e := first - second)
    wanted, together = lower if apart < lower else upper if apart > upper else apart, float(apart == 0)
    scale = 1.0 if (moderate(apart) and moderate(wanted)) or together else inverse_power(apart)
    if together:
        e[0] = 1
    push = 0.5 * (wanted - apart) / (scale * apart + together) * (scale * e)
    return np.append(first + push, second - push), np.append(push, -push), math.sqrt(0.5) * abs(wanted - apart)


def read_range(lower: Any, upper: Any) -> tuple[float, float]:
    """Two numbers from 0, of which the second may be infinite."""
    least = checks.number("lower", lower, nonnegative=True)
    most = math.inf if np.ndim(upper) == 0 and upper == math.inf else checks.number("upper", upper, nonnegative=True)
    if least > most:
        raise ValueError(f"lower is {least:g} and upper is {most:g}, so the set is empty; lower must not exceed upper")
    return least, most


@public
class PairDistance(Set, Batchable):
    """The points with two rows and ``lower <= norm(x[0] - x[1]) <= upper``. Equal rows part along the first axis."""

    lower: float
    upper: float
    _batchable: ClassVar = {"lower": nonnegative, "upper": None}

    def __init__(self, lower: float | Batched = 0.0, upper: float | Batched = math.inf) -> None:
        if checks.any_batched(lower, upper):
            return define(self, lower=lower, upper=upper)
        lower, upper = read_range(lower, upper)
        self.is_convex, self.is_affine = lower == 0, lower == 0 and upper in (0, math.inf)
        self._define(lower=lower, upper=upper)

    @staticmethod
    def _suspects(lower: Array, upper: Array) -> Array:
        return ~(lower <= upper)

    @staticmethod
    def _convex_rows(lower: Array, upper: Array) -> Array:
        return np.equal(lower, 0)

    @staticmethod
    def _flat_rows(lower: Array, upper: Array) -> Array:
        return np.asarray((lower == 0) & ((upper == 0) | (upper == np.inf)))

    def _row_data(self, kernel: Kernel, _: object, lower: Array, upper: Array) -> RowData:
        return RowData({0: column(lower), 1: column(upper)}, fits=(lower == 0) == self.is_convex)

    def _make_kernel(self, layout: Layout) -> Kernel:
        if layout.shape[:1] != (2,):
            raise Misfit("it takes two rows, one for each point of the pair")
        return Kernel(Kind.PAIR_DISTANCE, project_pair_distance, layout, self.lower, self.upper, work=layout.n // 2)
