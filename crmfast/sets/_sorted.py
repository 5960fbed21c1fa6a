"""Sets whose projections single out the largest entries."""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks, doubled
from crmfast._util.layout import Layout, Misfit, safe_norm
from crmfast._util.measures import raised, upper_sum
from crmfast._util.sums import CHUNK, EPSILON, deliver, in_turn, norms, scale_for, total
from crmfast._util.types import Array, ArrayLike, Projection, Vector
from crmfast.sets._batched import Batchable, Batched, RowData, column, define, flat_rows, nonnegative
from crmfast.sets._constructors import safe_norms
from crmfast.sets._entrywise import modulus
from crmfast.sets._round import Radial

LONG = 512  # entries, from which `project` starts from the maxima of blocks


def _climb(values: Vector, wanted: float, high: float, low: float) -> tuple[float, float, float]:
    """The level as high + low, a sum that is kept without error, and the last step, which is not taken."""
    count, scale = np.inf, scale_for(wanted)
    for _ in range(128):
        excess = (values - high) - low
        above = np.float64(np.count_nonzero(excess > 0))
        step = (total(np.where(excess > 0, scale * excess, 0)) - scale * wanted) / above / scale
        if not (step > 0 and above < count):
            break
        count, low = above, low + step
        part = (high + low) - high
        high, low = high + low, (high - ((high + low) - part)) + (low - part)
    return high, low, step


def _shrink(values: Vector, wanted: float, by_maxima: bool = False) -> Vector:
    high, low = np.fmax.reduce(values), -wanted
    if by_maxima:
        blocks, rest = np.split(values, [len(values) // 64 * 64])
        high, low, _ = _climb(np.append(blocks.reshape(-1, 8, 8).max(axis=1), rest), wanted, high, low)
    high, low, step = _climb(values, wanted, high, low)
    excess = (values - high) - low
    return np.where((excess > 0) & (excess > step), excess - step, 0)


def _shrinking(layout: Layout, nearest_twin: Callable[..., Vector]) -> dict[str, Any]:
    """The options of a kernel of _kernels/shrink.pxd. Its work holds a copy of a point, and a count for each chunk."""
    n = layout.n
    serves = n >= LONG and not layout.is_complex
    return {"cost": 50.0 * n + 200.0, "work": n + n // CHUNK + 1, "nearest_twin": nearest_twin if serves else None}


def project_simplex(x: Vector, wanted: float) -> Projection:
    return deliver(x, _shrink(x, wanted))


def nearest_in_simplex(x: Vector, wanted: float) -> Vector:
    return _shrink(x, wanted, by_maxima=True)


def nearest_in_l1_ball(x: Vector, center: Vector, radius: float, is_complex: bool) -> Vector:
    groups, rest = np.split(abs(x - center), [len(x) // 8 * 8])
    if in_turn(np.append(total(groups), rest)) <= radius:
        return x
    nearest: Vector = center + np.sign(x - center) * _shrink(abs(x - center), radius, by_maxima=True)
    return nearest


def project_l1_ball(x: Vector, center: Vector, radius: float, is_complex: bool) -> Projection:
    e = x - center
    sizes = abs(e)
    if is_complex:
        sizes[::2], sizes[1::2] = modulus(e), 0
    if not total(sizes) > radius:
        return deliver(x, x)
    if not is_complex:
        return deliver(x, center + np.sign(e) * _shrink(sizes, radius))
    sizes[1::2] = -np.inf
    shrunk = _shrink(sizes, radius)[::2].repeat(2) * (e / sizes[::2].repeat(2))
    return deliver(x, center + np.where(e != 0, shrunk, 0))


def project_sparse(x: Vector, kept: int, nonnegative: bool, is_complex: bool) -> Projection:
    keys = modulus(x).repeat(2) if is_complex else x if nonnegative else abs(x)
    largest = np.argsort(-keys, kind="stable")[:kept]
    p = np.zeros_like(x)
    p[largest] = np.where(keys[largest] > 0, x[largest], 0)
    return deliver(x, p)


def project_one_hot(x: Vector, starts: Array, count: int, offsets: Array, *_: Any) -> Projection:
    p = np.zeros_like(x)
    p[starts + offsets[x[starts[:, None] + offsets].argmax(axis=1)]] = 1
    return deliver(x, p)


@public
class Simplex(Set, Batchable):
    """The real points with ``x >= 0`` and ``x.sum() == total``."""

    total: float
    is_convex = True
    _batchable: ClassVar = {"total": nonnegative}

    def __init__(self, total: float | Batched = 1) -> None:
        if checks.any_batched(total):
            return define(self, total=total)
        total = checks.number("total", total, nonnegative=True)
        self.is_affine = total == 0
        self._define(total=total)

    @staticmethod
    def _flat_rows(total: Array) -> Array:
        return np.equal(total, 0)

    def _row_data(self, kernel: Kernel, _: object, total: Array) -> RowData:
        return RowData({0: column(total)}, total)

    def _make_kernel(self, layout: Layout) -> Kernel:
        layout.require_real()
        options = _shrinking(layout, nearest_in_simplex)
        return Kernel(Kind.SIMPLEX, project_simplex, layout, self.total, size=self.total, **options)

    def _measure(self, layout: Layout, points: Array) -> Array:
        """Clip the point at 0, and scale it."""
        positive = np.maximum(points, 0)
        excess, error = doubled.sums(np.c_[positive, np.full(len(points), -self.total)])
        share = np.where(positive.any(axis=1), norms(positive) / total(positive), 1)
        return raised(norms(points - positive) + (abs(excess) + error) * share, layout.n)


@public
class L1Ball(Set, Radial):
    """The points with ``abs(x - center).sum() <= radius``, real or complex."""

    center: Array
    radius: float
    is_convex = True

    def __init__(self, center: ArrayLike | Batched, radius: float | Batched) -> None:
        if checks.any_batched(center, radius):
            return define(self, center=center, radius=radius)
        center, radius = checks.frozen("center", center), checks.number("radius", radius, nonnegative=True)
        self.is_affine = radius == 0
        self._define(center=center, radius=radius)

    def _make_kernel(self, layout: Layout) -> Kernel:
        center = layout.fit("center", self.center)
        return Kernel(
            Kind.L1_BALL, project_l1_ball, layout, center, self.radius, layout.is_complex,
            size=min(self.radius, safe_norm(center)), **_shrinking(layout, nearest_in_l1_ball),
        )  # fmt: skip

    def _row_data(self, kernel: Kernel, _: object, center: Array, radius: Array, **others: Array) -> RowData:
        center = flat_rows(kernel.layout, center)
        return RowData({0: center, 1: column(radius)}, np.minimum(radius, safe_norms(center)))

    def _support(self, layout: Layout, y: Vector) -> float:
        largest = (modulus(y) if layout.is_complex else abs(y)).max()
        return upper_sum(np.append(y * layout.fit("center", self.center), self.radius * largest))

    def _measure(self, layout: Layout, points: Array) -> Array:
        """From outside, move the point straight towards the center."""
        high, low = doubled.two_sum(points, -layout.fit("center", self.center))
        if layout.is_complex:
            sizes = modulus(high).reshape(len(points), -1)
            low = 6 * EPSILON * sizes
        else:
            sizes, low = abs(high), np.sign(high) * low
        excess = sum(doubled.sums(np.c_[sizes, low, np.full(len(points), -self.radius)]))
        return raised(excess * np.where(excess > 0, norms(sizes) / total(sizes), layout.size**-0.5), layout.n)


@public
class Sparse(Set):
    """The points with at most ``k`` nonzero entries; with ``nonnegative``, real ones with no negative entry either.

    The projection keeps the ``k`` entries of largest modulus, or the ``k`` largest where they are positive. Among equal
    entries it keeps those of lowest index, in C order.
    """

    k: int
    nonnegative: bool

    def __init__(self, k: int, nonnegative: bool = False) -> None:
        k, nonnegative = checks.integer("k", k), checks.flag("nonnegative", nonnegative)
        self.is_convex = self.is_affine = k == 0
        self._define(k=k, nonnegative=nonnegative)

    def _make_kernel(self, layout: Layout) -> Kernel:
        if self.nonnegative:
            layout.require_real()
        kept = min(self.k, layout.size) * (1 + layout.is_complex)
        arguments = kept, self.nonnegative, layout.is_complex
        return Kernel(Kind.SPARSE, project_sparse, layout, *arguments, work=layout.n, exact=True)


@public
class OneHot(Set):
    """The points with exactly one 1 over ``axis``, a number or a tuple, and 0 elsewhere. Projections are exact members.

    The 1 goes to the largest entry, or real part, and among equal ones to that of lowest index, in C order.
    """

    axis: int | tuple[int, ...]

    def __init__(self, axis: int | Sequence[int]) -> None:
        several = isinstance(axis, Iterable) and not isinstance(axis, (str, bytes)) and getattr(axis, "ndim", 1) > 0
        listed: Any = axis if several else [axis]
        self._axes = tuple(checks.integer("axis", entry, least=-sys.maxsize) for entry in listed)
        if not self._axes:
            raise ValueError("axis is empty; name at least one axis")
        if len(set(self._axes)) < len(self._axes):
            raise ValueError(f"axis {self._axes} repeats an axis")
        self._define(axis=self._axes if several else self._axes[0])

    def _make_kernel(self, layout: Layout) -> Kernel:
        ndim = len(layout.shape)
        if not all(-ndim <= axis < ndim for axis in self._axes):
            raise Misfit(f"its axis {self.axis} is out of range")
        axes = sorted({axis % ndim for axis in self._axes})
        if len(axes) < len(self._axes):
            raise Misfit(f"its axis {self.axis} repeats an axis")
        places = np.arange(0, layout.n, 1 + layout.is_complex).reshape(layout.shape)
        starts = places[tuple([0 if axis in axes else slice(None) for axis in range(ndim)])].ravel()
        offsets = places[tuple([slice(None) if axis in axes else 0 for axis in range(ndim)])].ravel()
        run = 1 if layout.is_complex else math.prod(layout.shape[axes[-1] + 1 :])
        arguments = starts, len(starts), offsets, len(offsets), offsets.astype(float), run
        return Kernel(Kind.ONE_HOT, project_one_hot, layout, *arguments, exact=True)
