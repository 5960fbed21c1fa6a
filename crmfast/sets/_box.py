"""Boxes."""

from typing import ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import public
from crmfast._util.sums import deliver
from crmfast._util.types import Array, Projection, Vector
from crmfast.sets._batched import Batchable, RowData, aligned, by_row, flat_rows
from crmfast.sets._constructors import Bounded


def project_box(x: Vector, lower: Vector, upper: Vector) -> Projection:
    return deliver(x, np.where(x < lower, lower, np.where(x > upper, upper, x)))


def crossed_bounds(lower: Array, upper: Array) -> Array:
    """For stacks, the rows whose bounds leave no number between them."""
    lower, upper = aligned(lower, upper)
    return by_row(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))


def flat_bounds(lower: Array, upper: Array) -> Array:
    """For stacks, the rows whose pairs of bounds are all equal or both infinite."""
    lower, upper = aligned(lower, upper)
    is_flat = (lower == upper) | ((lower == -np.inf) & (upper == np.inf))
    return ~by_row(~is_flat) if is_flat.any() else np.zeros(len(is_flat), bool)


@public
class Box(Bounded, Batchable):
    """The points with ``lower <= x <= upper``. Bounds broadcast and may be infinite. Projections are exact members."""

    is_convex = True
    _kernel_kind, _twin = Kind.BOX, project_box
    _batchable: ClassVar = {"lower": None, "upper": None}

    @staticmethod
    def _suspects(lower: Array, upper: Array) -> Array:
        return crossed_bounds(lower, upper)

    @staticmethod
    def _flat_rows(lower: Array, upper: Array) -> Array:
        return flat_bounds(lower, upper)

    def _row_data(self, kernel: Kernel, _: object, lower: Array, upper: Array) -> RowData:
        return RowData({0: flat_rows(kernel.layout, lower), 1: flat_rows(kernel.layout, upper)})
