"""The points whose entries come from a finite list."""

from collections.abc import Set as AbstractSet
from typing import ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import deliver, inverse_power
from crmfast._util.types import Array, ArrayLike, Projection, Vector
from crmfast.sets._batched import Batchable, Batched, RowData, by_row, define, finite


def project_values(x: Vector, count: int, values: Vector, cuts: Vector) -> Projection:
    return deliver(x, values[cuts[1:].searchsorted(x)])


def project_complex_values(x: Vector, count: int, values: Vector) -> Projection:
    pairs, listed = x.reshape(-1, 2), values.reshape(count, 2)
    best = np.broadcast_to(listed[0], pairs.shape)
    for value in listed[1:]:
        scale = inverse_power(abs(value - best).sum(axis=1, keepdims=True))
        side = (scale * (value - best) * ((pairs - value) + (pairs - best))).sum(axis=1, keepdims=True)
        best = np.where(side > 0, value, best)
    return deliver(x, best.flatten())


def read_values(value: object, *, real: bool = False) -> Array:
    values = checks.frozen("values", value, real=real)
    if values.ndim > 1:
        raise ValueError(f"values has shape {values.shape}, but must be a list of numbers, with one axis")
    return values


def are_all_equal(values: Array) -> Array:
    """For each row of a stack."""
    rows = values.reshape(len(values), -1)
    return ~by_row(rows != rows[:, :1])


def _arguments(layout: Layout, stack: Array) -> list[Array]:
    """For each row of a stack of lists, the arrays that its kernel takes."""
    values = np.sort(stack.reshape(len(stack), -1).astype(layout.dtype), axis=1) + 0.0  # which turns -0 into 0
    if layout.is_complex:
        return [np.ascontiguousarray(values).view(np.float64)]
    below = np.concatenate([values[:, :1], values[:, :-1]], axis=1)
    middle = 0.5 * below + 0.5 * values
    return [values, np.where((below <= middle) & (middle < values), middle, below)]


@public
class Values(Set, Batchable):
    """The points whose entries are all among ``values``, a list of real or complex numbers in any order.

    Projections are exact members. Of two values that are equally near, the lower is taken, by the real part first.
    """

    values: Array
    _batchable: ClassVar = {"values": finite}
    _not_shapes = ("values",)

    def __init__(self, values: ArrayLike | AbstractSet[complex] | Batched) -> None:
        if checks.any_batched(values):
            return define(self, values=values)
        values = read_values(list(values) if isinstance(values, AbstractSet) else values)
        self.is_convex = self.is_affine = bool(are_all_equal(values[None])[0])
        self._define(values=values)

    @staticmethod
    def _flat_rows(values: Array) -> Array:
        return are_all_equal(values)

    def _row_data(self, kernel: Kernel, _: object, values: Array) -> RowData:
        return RowData(dict(enumerate(_arguments(kernel.layout, values), 1)))

    def _make_kernel(self, layout: Layout) -> Kernel:
        if self.values.dtype.kind == "c" and not layout.is_complex:
            raise Misfit("its values are complex, so the point must be complex too")
        count, arrays = self.values.size, [rows[0] for rows in _arguments(layout, self.values[None])]
        if layout.is_complex:
            cost = 10.0 * count * layout.n + 200
            return Kernel(Kind.COMPLEX_VALUES, project_complex_values, layout, count, *arrays, cost=cost, exact=True)
        return Kernel(Kind.VALUES, project_values, layout, count, *arrays, exact=True, thread_splittable=True)
