"""Sets that constrain each entry by itself."""

from typing import ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import deliver, inverse_power
from crmfast._util.types import Array, ArrayLike, Projection, Vector
from crmfast.sets._batched import Batchable, Batched, RowData, by_row, define, flags, flat_rows, nonnegative


def _scaled(x: Vector) -> tuple[Vector, Vector]:
    """The rows (re, im) of a complex point, each times a power of two after which it can be squared; those powers."""
    pairs = x.reshape(-1, 2)
    scale = inverse_power(abs(pairs).sum(axis=1))
    return scale[:, None] * pairs, scale


def modulus(x: Vector) -> Vector:
    """The moduli of a complex point's entries."""
    pairs, scale = _scaled(x)
    moduli: Vector = np.sqrt((pairs * pairs).sum(axis=1)) / scale
    return moduli


def project_fixed(x: Vector, fixed: Vector, values: Vector) -> Projection:
    return deliver(x, np.where(fixed, values, x))


def project_signs(x: Vector, moduli: Vector) -> Projection:
    return deliver(x, np.where(x < 0, 0 - moduli, moduli))


def project_phases(x: Vector, moduli: Vector) -> Projection:
    pairs = _scaled(x)[0]
    pairs[~pairs.any(axis=1), 0] = 1
    return deliver(x, (moduli[:, None] * (pairs / np.sqrt((pairs * pairs).sum(axis=1, keepdims=True)))).ravel())


def read_mask(name: str, value: object) -> Array:
    """A read-only boolean array. Zeros and ones will do."""
    numbers = checks.array(name, value, real=True)
    mask = np.array(numbers == 1)
    if (numbers != mask).any():
        stray = numbers[numbers != mask][0]
        raise ValueError(f"{name} must hold True and False, not indices or weights such as {stray:g}")
    mask.flags.writeable = False
    return mask


def read_moduli(value: object) -> Array:
    moduli = checks.frozen("moduli", value, real=True)
    if (moduli < 0).any():
        raise ValueError(f"moduli has a negative entry ({moduli.min()}); they must be 0 or more")
    return moduli


@public
class Fixed(Set, Batchable):
    """The points with ``x[mask] == values``. Projections are exact members.

    ``mask`` is a boolean array of the points' shape. ``values`` is one number, or one for each true entry in C order,
    or an array of the mask's shape, whose other entries are ignored and may be NaN.
    """

    mask: Array
    values: Array
    is_convex = is_affine = True
    _masked = "mask", "values"
    _batchable: ClassVar = {"mask": flags, "values": None}

    def __init__(self, mask: ArrayLike | Batched, values: ArrayLike | Batched) -> None:
        if checks.any_batched(mask, values):
            return define(self, ["values"], mask=mask, values=values)
        mask, values = read_mask("mask", mask), checks.numbers("values", values)
        count = int(np.count_nonzero(mask))
        if values.shape not in ((), mask.shape, (count,)):
            hint = "; its transpose would fit" if values.shape == mask.shape[::-1] else ""
            raise ValueError(
                f"values has shape {values.shape}; it must be a number, have the shape of mask, {mask.shape}, "
                f"or hold one number for each of its {count} true entries{hint}"
            )
        values = np.where(mask, values, 0) if values.shape == mask.shape else values
        values = checks.array("values", values, empty=True).copy()
        values.flags.writeable = False
        self._define(mask=mask, values=values)

    @staticmethod
    def _suspects(mask: Array, values: Array) -> Array:
        if values.shape[1:] == mask.shape[1:]:
            return by_row((mask != 0) & ~np.isfinite(values))
        misfits = values.ndim > 1 and np.count_nonzero(mask.reshape(len(mask), -1), axis=1) != values.shape[1]
        return np.logical_or(by_row(~np.isfinite(values)), misfits)

    def _row_data(self, kernel: Kernel, _: object, mask: Array, values: Array) -> RowData:
        layout, count = kernel.layout, max(len(mask), len(values))
        fixed = mask.reshape(len(mask), -1)
        if values.shape[1:] not in ((), layout.shape):
            listed = np.broadcast_to(values, (count, values.shape[1]))
            values = np.zeros((count, *layout.shape), values.dtype)
            values.reshape(count, -1)[np.broadcast_to(fixed, (count, layout.size))] = listed.ravel()
        return RowData({0: fixed.repeat(1 + layout.is_complex, axis=1).astype(float), 1: flat_rows(layout, values)})

    def _make_kernel(self, layout: Layout) -> Kernel:
        if self.mask.shape != layout.shape:
            raise Misfit(f"its mask has shape {self.mask.shape}")
        values = np.zeros(layout.shape, self.values.dtype)
        values[self.mask] = self.values[self.mask] if self.values.shape == layout.shape else self.values
        fixed = np.repeat(self.mask, 1 + layout.is_complex).astype(float)
        values = layout.fit("array of values", values)
        return Kernel(Kind.FIXED, project_fixed, layout, fixed, values, exact=True, thread_splittable=True)


@public
class Magnitudes(Set, Batchable):
    """The points with ``abs(x) == moduli``: each entry keeps its sign or phase, and a zero becomes positive.

    ``moduli`` is one number or an array of the points' shape.
    """

    moduli: Array
    _batchable: ClassVar = {"moduli": nonnegative}

    def __init__(self, moduli: ArrayLike | Batched) -> None:
        if checks.any_batched(moduli):
            return define(self, moduli=moduli)
        moduli = read_moduli(moduli)
        self.is_convex = self.is_affine = not moduli.any()
        self._define(moduli=moduli)

    @staticmethod
    def _flat_rows(moduli: Array) -> Array:
        return ~by_row(moduli != 0)

    def _row_data(self, kernel: Kernel, _: object, moduli: Array) -> RowData:
        return RowData({0: flat_rows(Layout(kernel.layout.shape), moduli)})

    def _make_kernel(self, layout: Layout) -> Kernel:
        moduli = Layout(layout.shape).fit("array of moduli", self.moduli)
        if layout.is_complex:
            return Kernel(Kind.PHASES, project_phases, layout, moduli)
        return Kernel(Kind.SIGNS, project_signs, layout, moduli, exact=True, thread_splittable=True)
