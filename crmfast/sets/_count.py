"""Zeros and ones with a bounded number of true entries."""

import math
from typing import ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import deliver
from crmfast._util.types import Array, ArrayLike, Projection, Vector
from crmfast.sets._batched import Batchable, Batched, RowData, column, define, flags, flat_rows, nonnegative
from crmfast.sets._entrywise import read_mask
from crmfast.sets._pair import read_range


def project_count(x: Vector, lower: float, upper: float, signs: Vector) -> Projection:
    margins, is_true = signs * (x - 0.5), np.zeros(len(x), bool)
    wanted = int(min(max(int((margins > 0).sum()), lower), upper))
    is_true[np.argsort(-margins, kind="stable")[:wanted]] = True
    return deliver(x, (is_true == (signs > 0)).astype(float))


@public
class Count(Set, Batchable):
    """The points of zeros and ones of which from ``lower`` to ``upper`` entries are true.

    An entry is true if it is 1, or 0 where ``negated`` says so: that is one flag, or one for each entry. Projections
    are exact members. An entry of 1/2 counts as false, and of equally near entries the first become true.
    """

    lower: float
    upper: float
    negated: Array
    _batchable: ClassVar = {"lower": nonnegative, "upper": None, "negated": flags}

    def __init__(
        self, lower: float | Batched = 0, upper: float | Batched = math.inf, negated: ArrayLike | Batched = False
    ) -> None:
        if checks.any_batched(lower, upper, negated):
            return define(self, lower=lower, upper=upper, negated=negated)
        lower, upper = read_range(lower, upper)
        for name, bound in (("lower", lower), ("upper", upper)):
            if bound != np.floor(bound):
                raise ValueError(f"{name} is {bound}, but counts entries, so it must be a whole number")
        self._define(lower=lower, upper=upper, negated=read_mask("negated", negated))

    @staticmethod
    def _suspects(lower: Array, upper: Array, negated: Array) -> Array:
        return np.asarray(~(lower <= upper) | (lower != np.floor(lower)) | (upper != np.floor(upper)))

    def _row_data(self, kernel: Kernel, _: object, lower: Array, upper: Array, negated: Array) -> RowData:
        signs = flat_rows(kernel.layout, 1.0 - 2.0 * negated)
        return RowData({0: column(lower), 1: column(upper), 2: signs}, fits=lower <= kernel.layout.n)

    def _make_kernel(self, layout: Layout) -> Kernel:
        layout.require_real()
        if self.lower > layout.n:
            raise Misfit(f"its lower bound, {self.lower:g}, exceeds the number of entries")
        signs, work = layout.fit("array negated", 1.0 - 2.0 * self.negated), 2 * (layout.n + 8)
        return Kernel(Kind.COUNT, project_count, layout, self.lower, self.upper, signs, work=work, exact=True)
