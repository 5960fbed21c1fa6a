"""The matrices with orthogonal columns of one length."""

import math
from functools import partial
from typing import ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import deliver, inverse_power
from crmfast._util.types import Array, Projection, Vector
from crmfast.sets._batched import Batchable, Batched, RowData, column, define, nonnegative
from crmfast.sets._eigen import multiply, sum_rows
from crmfast.sets._spectral import lapack_kernel

MOST_SHORT, MOST_LONG = 64, 256  # sides, of which a complex short one counts twice; larger matrices go to LAPACK
ROUND, ROUNDS = 56, 5


def _gram(y: Array, parts: int) -> Array:
    gram = multiply(y.T, y)
    if parts == 2:
        re, im = gram[::2, ::2] + gram[1::2, 1::2], gram[::2, 1::2] - gram[1::2, ::2]
        gram[::2, ::2], gram[::2, 1::2], gram[1::2, ::2], gram[1::2, 1::2] = re, im, -im, re
    return gram


def _rescaled(gram: Array, factor: float, shift: float) -> Array:
    scaled: Array = factor * gram
    scaled.flat[:: len(gram) + 1] += shift
    return scaled


def _roughened(y: Array, first: int) -> Array:
    golden, half = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
    mixed = np.arange(first, first + y.size, dtype=np.uint64).reshape(y.shape) * golden
    mixed = (mixed ^ (mixed >> half)) * golden
    rough: Array = y + 2.0**-84 * ((mixed >> half).astype(float) - 2.0**31)
    return rough


def _polar(y: Array, parts: int) -> Array:
    low = 1.0
    for step in range(ROUND * ROUNDS):
        if step and step % ROUND == 0:
            y = _roughened(y, step)
        gram = _gram(y, parts)
        shrink = 1.0 if step else 1 / sum_rows(abs(gram)).max()
        lack = _rescaled(gram, -shrink, 1.0)
        miss = math.sqrt(sum_rows(sum_rows(lack * lack)) / parts)
        low = max(low if low < 0.99 else 0.03125, math.sqrt(max(1 - miss, 0.0)))
        stretch = min(math.sqrt(3 / (1 + low + low * low)), 1.5)
        slope, cubic = 1.5 * stretch, 0.5 * stretch * stretch * stretch
        low *= slope - cubic * low * low
        y = multiply(y, _rescaled(lack, math.sqrt(shrink) * cubic, math.sqrt(shrink) * (slope - cubic)))
        if miss <= 2.0**-27:
            return y
    return y * np.nan


def project_orthogonal(x: Vector, rows: int, columns: int, parts: int, scale: float) -> Projection:
    if not np.isfinite(x).all():
        return deliver(x, x * np.nan)
    axes = (0, 1, 2) if rows >= columns else (1, 0, 2)
    tall = (inverse_power(abs(x).max()) * x).reshape(rows, columns, parts).transpose(axes)
    if not x.any():
        np.fill_diagonal(tall[..., 0], 1.0)
    polar = _polar(tall.reshape(len(tall), -1), parts).reshape(tall.shape)
    return deliver(x, scale * polar.transpose(axes).ravel())


def _by_lapack(scale: float, x: Array, size: float, power: int) -> Array:
    left, _, right = np.linalg.svd(x if size else np.eye(*x.shape, dtype=x.dtype), full_matrices=False)
    nearest: Array = scale * (left @ right)
    return nearest


@public
class Orthogonal(Set, Batchable):
    """The matrices with orthogonal columns of length ``scale``, or such rows if they are wide; unitary if complex.

    The projection is the polar factor, times ``scale``. A square one may have either sign of the determinant.
    """

    scale: float
    _batchable: ClassVar = {"scale": nonnegative}

    def __init__(self, scale: float | Batched = 1.0) -> None:
        if checks.any_batched(scale):
            return define(self, scale=scale)
        scale = checks.number("scale", scale, nonnegative=True)
        self.is_convex = self.is_affine = scale == 0
        self._define(scale=scale)

    @staticmethod
    def _flat_rows(scale: Array) -> Array:
        return np.asarray(scale == 0)

    def _row_data(self, kernel: Kernel, _: object, scale: Array) -> RowData | None:
        return RowData({3: column(scale)}) if kernel.kind == Kind.ORTHOGONAL else None

    def _make_kernel(self, layout: Layout) -> Kernel:
        if len(layout.shape) != 2:
            raise Misfit("its points are matrices, with two axes")
        parts = 1 + layout.is_complex
        height, width = max(layout.shape), parts * min(layout.shape)
        if width > MOST_SHORT or height > MOST_LONG:
            return lapack_kernel(layout, partial(_by_lapack, self.scale))
        return Kernel(
            Kind.ORTHOGONAL, project_orthogonal, layout, *layout.shape, parts, self.scale,
            work=(2 * height + width + 1) * (width + 7), cost=40.0 * height * width * (width + 7) + 2e3,
            condition=2 + height / 64,
        )  # fmt: skip
