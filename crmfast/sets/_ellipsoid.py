"""Ellipsoids: the surface and the solid.

In the ellipsoid's own frame, with semi-axes a and the least one m, the nearest point to y is a g, where

    g = y / (offset + t ratio),    offset = (a² - m²) / a,    ratio = m / a,

for the t > 0 at which |g| = 1, and the displacement is (m - t) ratio g. Every term is a length, so one power of two
scales them all. The root exists unless y has no part along a shortest axis. So y is nudged along the first of those,
by far less than rounding, which also breaks the ties.
"""

import math
from collections.abc import Collection
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._runtime.replacing import kept
from crmfast._util import checks, doubled, linear
from crmfast._util.layout import Layout, Misfit
from crmfast._util.measures import raised, squares_beyond, upper_sum
from crmfast._util.sums import EPSILON, allowance, in_turn, inverse_power, norm, norms, total
from crmfast._util.types import Array, ArrayLike, Projection, Real, Vector
from crmfast.sets._batched import (
    Batchable,
    Batched,
    RowData,
    by_row,
    column,
    define,
    finite,
    flat_rows,
    padded_rows,
    positive,
    row_or_error,
)

_Self = TypeVar("_Self", bound="_Quadric")

_FLATTEST = 1e150  # the ratio of semi-axes whose square is still in range
_SKEWEST = 1e-6  # how far from orthonormal the axes may be: float32 passes


def _root(y: Vector, offset: Vector, ratio: Vector, low: Real, t: Real) -> Real:
    """Newton's method on 1 / |g|, which is concave: a step from anywhere lands below the root, and the rest climb.

    A short step gets Chebyshev's second-order term. A long one is lengthened a little, so that one down to a tiny
    root ends below it in spite of cancellation. A long step down after the first can only be rounding.
    """
    for step in range(500):
        inverse = 1 / (offset + t * ratio)
        squares, shares = np.square(y * inverse), t * ratio * inverse
        square, slope, bend = total(np.array([squares, squares * shares, squares * shares * shares]))
        excess = np.sqrt(square) - 1
        growth = excess * (square * (1 / slope))
        more = growth * (bend * (1 / slope)) - excess if abs(growth) < 0.25 else 2.0**-40
        ahead = np.fmax((t + t * growth) + 1.5 * t * growth * more, low)
        if not (abs(excess) > 2 * EPSILON and growth >= (-0.5 if step else -np.inf)) or ahead == t:
            break
        t = ahead
        if not growth * growth * abs(excess) > EPSILON / 16:  # the next excess would be a few times this
            break
    return t


def project_ellipsoid(
    is_solid: bool, x: Vector, center: Vector, semi_axes: Vector, offset: Vector, ratio: Vector, stretch: Vector,
    shortest: float, longest: float, rotated: int, axes: Vector, transposed: Vector,
) -> Projection:  # fmt: skip
    y, axis = in_turn((x - center)[:, None] * transposed) if rotated else x - center, int(shortest)
    scale = inverse_power(total(abs(y)) + longest)
    y, least, offset = scale * y, scale * semi_axes[axis], scale * offset[: x.size]
    nudged, nudge = y.copy(), 2.0**-300 * least
    if abs(y[axis]) < nudge:
        nudged[axis] = -nudge if y[axis] < 0 else nudge
    low = np.fmax.reduce((abs(nudged) - offset) * stretch, initial=least if is_solid else 0.0)
    t = _root(nudged, offset, ratio, low, max(low, least))
    g = (y if t > 2.0**-200 * least else nudged) / (offset + t * ratio)
    p, d = semi_axes * g, (least - t) * ratio * g / scale
    if is_solid and t == least:
        return x, d, norm(d)
    if rotated:
        p, d = in_turn(p[:, None] * axes), in_turn(d[:, None] * axes)
    return center + p, d, norm(d)


def _square(name: str, matrix: Array, size: int | None) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} has shape {matrix.shape}, but must be a square matrix")
    if size not in (None, len(matrix)):
        raise ValueError(f"{name} has shape {matrix.shape}, but a point has {size} entries, so it must be {size, size}")


def _orthonormal(axes: Array) -> Array:
    """The orthonormal rows nearest to ``axes``, which must be close to that already."""
    with np.errstate(all="ignore"):
        defect = axes @ axes.conj().T - np.eye(len(axes))
    if not (worst := np.abs(defect).max()) <= _SKEWEST:
        raise ValueError(
            f"axes is not orthonormal: axes @ axes.T is off the identity by {worst:.1e}. Its rows must be "
            "perpendicular and of length 1; for a quadratic form, use from_quadratic"
        )
    for _ in range(3):  # Newton-Schulz steps, each of which squares the defect
        if np.abs(defect).max() <= 2 * EPSILON:
            break
        axes = axes - defect @ axes / 2
        defect = axes @ axes.conj().T - np.eye(len(axes))
    return axes


def _all_orthonormal(axes: Array) -> Array:
    """`_orthonormal` for a stack of real matrices that have passed it."""
    for _ in range(3):
        defects = axes @ axes.transpose(0, 2, 1) - np.eye(axes.shape[1])
        if not (is_skew := by_row(np.abs(defects) > 2 * EPSILON)).any():
            break
        axes = np.where(is_skew[:, None, None], axes - defects @ axes / 2, axes)
    return axes


def _frames(cls: Any, matrix: Any, center: Array) -> tuple[Any, Any]:
    """The semi-axes and the axes that `from_quadratic` finds, for a matrix that may be `Batched`."""
    if not isinstance(matrix, Batched):
        plain = cls.from_quadratic(matrix, center)
        return plain.semi_axes, plain.axes
    stack = checks.numbers("matrix", matrix.array)
    check = partial(row_or_error, cls, {"matrix": Batched(stack), "center": center}, make=cls.from_quadratic)
    shape = len(stack), *(check(0).semi_axes.shape if len(stack) else center.shape or stack.shape[-1:])
    known = np.where(np.isfinite(stack), stack, 0)
    forms = known + (known.conj().transpose(0, 2, 1) / 2 - known / 2)
    values = np.linalg.eigvalsh(forms)
    for i in np.flatnonzero(by_row(known != stack) | ~(values[:, 0] > 1e-12 * values[:, -1])).tolist():
        check(i)
    if np.count_nonzero(forms) == values.size:
        return Batched(1 / np.sqrt(forms.diagonal(0, 1, 2).real).reshape(shape)), None
    directions, values, _ = np.linalg.svd(np.linalg.cholesky(forms))
    return Batched(1 / values.reshape(shape)), Batched(directions.transpose(0, 2, 1))


class _Quadric(Set, Batchable):
    center: Array
    semi_axes: Array
    axes: Array | None
    _kernel_kind: Kind
    _factored = "axes"
    _batchable: ClassVar = {"center": finite, "semi_axes": positive, "axes": finite}

    def __init__(
        self, center: ArrayLike | Batched, semi_axes: ArrayLike | Batched, axes: ArrayLike | Batched | None = None
    ) -> None:
        if checks.any_batched(center, semi_axes, axes):
            return define(self, center=center, semi_axes=semi_axes, axes=axes)
        center, semi_axes = checks.frozen("center", center), checks.frozen("semi_axes", semi_axes, real=True)
        least, largest = float(semi_axes.min()), float(semi_axes.max())
        if least <= 0:
            raise ValueError(f"semi_axes has a {'negative' if least else 'zero'} entry ({least}); all must be positive")
        if largest > _FLATTEST * least:
            raise ValueError(f"semi_axes range from {least} to {largest}; their ratio must be at most {_FLATTEST}")
        if center.ndim and semi_axes.ndim and center.shape != semi_axes.shape:
            raise ValueError(f"semi_axes has shape {semi_axes.shape}, but center has shape {center.shape}")
        shape = center.shape or semi_axes.shape
        if axes is not None:
            axes = checks.frozen("axes", axes)
            _square("axes", axes, math.prod(shape) if shape else None)
            shape = shape or (len(axes),)
        self._define(center=center, semi_axes=semi_axes, axes=axes)
        self._kernel(Layout(shape, np.iscomplexobj(center) or (axes is not None and np.iscomplexobj(axes))))

    @staticmethod
    def _suspects(center: Array, semi_axes: Array, axes: Array | None) -> Array:
        lengths = semi_axes.reshape(len(semi_axes), -1)
        is_thin = not lengths.max() <= _FLATTEST * lengths.min() and lengths.max(1) > _FLATTEST * lengths.min(1)
        if axes is None:
            return np.asarray(is_thin)
        defects = axes @ axes.conj().transpose(0, 2, 1) - np.eye(axes.shape[1])
        return np.logical_or(is_thin, by_row(~(abs(defects) <= 0.99 * _SKEWEST)))

    @classmethod
    def from_quadratic(cls: type[_Self], matrix: ArrayLike | Batched, center: ArrayLike | Batched = 0.0) -> _Self:
        """The ellipsoid whose surface is ``(x - center) @ matrix @ (x - center) == 1``.

        Only the symmetric (or Hermitian) part of ``matrix`` counts, and it must be positive definite.
        """
        if checks.any_batched(matrix, center):
            centers = checks.numbers("center", center.array if isinstance(center, Batched) else [center])
            return cls(center, *_frames(cls, matrix, np.zeros(centers.shape[1:])))
        matrix, center = checks.array("matrix", matrix), checks.array("center", center)
        _square("matrix", matrix, center.size if center.ndim else None)
        matrix, shape = matrix + (matrix.conj().T / 2 - matrix / 2), center.shape or (len(matrix),)
        diagonal = matrix.diagonal().real
        try:
            factor = np.linalg.cholesky(matrix)  # its singular values are more accurate than the small eigenvalues
            definite = (factor.diagonal().real > np.sqrt(4 * len(matrix) * EPSILON) * np.sqrt(diagonal)).all()
        except np.linalg.LinAlgError:
            definite = False
        if definite and np.count_nonzero(matrix) == len(matrix):
            return cls(center, 1 / np.sqrt(diagonal).reshape(shape))
        if definite:
            directions, values, _ = np.linalg.svd(factor)
            if values[-1] > 0:
                return cls(center, 1 / values.reshape(shape), directions.T)
        raise ValueError("matrix is not positive definite, so it defines no ellipsoid")

    def _make_kernel(self, layout: Layout) -> Kernel:
        center, n = layout.fit("center", self.center), layout.n
        semi_axes = Layout(layout.shape).fit("semi_axes", self.semi_axes).repeat(1 + layout.is_complex)
        shortest, longest = int(semi_axes.argmin()), float(semi_axes.max())
        least = semi_axes[shortest]
        offset = np.ones(n + -n % 8)  # ones in the padding, where the kernel divides by it too
        offset[:n] = (semi_axes - least) * (1 + least / semi_axes)
        twin = partial(project_ellipsoid, self._kernel_kind == Kind.ELLIPSOID)
        own_frame = (center, semi_axes, offset, least / semi_axes, semi_axes / least, float(shortest), longest)
        if (given := self.axes) is None:
            cost = 150.0 * n + 1000
            return Kernel(
                self._kernel_kind, twin, layout, *own_frame, 0, None, None, work=n, cost=cost, size=2 * longest
            )
        if len(given) != layout.size:
            raise Misfit(f"its axes have {len(given)} entries each")
        layout.fit("axes", given[0].reshape(layout.shape))
        axes = kept(self, "axes", lambda: _orthonormal(given))
        axes = linear.realify(axes.conj()) if layout.is_complex else axes
        blur = math.sqrt(n) / 4  # the rounding of the rotations
        return Kernel(
            self._kernel_kind, twin, layout, *own_frame, 1, axes, axes.T,
            work=2 * offset.size, cost=(6.0 * n + 150) * n + 1000, condition=blur, size=(2 + blur) * longest,
        )  # fmt: skip

    def _row_data(
        self, kernel: Kernel, marked: Collection[str], center: Array, semi_axes: Array, axes: Array | None
    ) -> RowData | None:
        layout = kernel.layout
        lengths = flat_rows(Layout(layout.shape), semi_axes).repeat(1 + layout.is_complex, axis=1)
        least, longest = lengths.min(axis=1, keepdims=True), lengths.max(axis=1)
        offset, shortest = (lengths - least) * (1 + least / lengths), column(lengths.argmin(axis=1))
        own_frame = flat_rows(layout, center), lengths, offset, least / lengths, lengths / least, shortest
        data = RowData(dict(enumerate([*own_frame, column(longest)])), (2 + kernel.condition) * longest)
        if axes is None or "axes" not in marked:
            return data
        if layout.is_complex:
            return None
        axes = _all_orthonormal(axes)
        turns = {8: padded_rows(axes), 9: padded_rows(axes.transpose(0, 2, 1))}
        return data._replace(arguments={**data.arguments, **turns}, one_point=True)

    def _measure(self, layout: Layout, points: Array) -> Array:
        """Follow the normal to the surface. In the ellipsoid's own frame g = y / a, and the normal is g / a."""
        center, semi_axes, *_, rotated, axes, _ = self._kernel(layout).args
        (y, y_low), least, blur = doubled.two_sum(points, -center), semi_axes.min(), np.zeros(len(points))
        if rotated:  # the axes are themselves rounded
            y, y_low = doubled.defects(axes, y, 0.0)[0], 0.0
            blur = (4 + math.sqrt(layout.n)) * EPSILON * norms(y)
        g = y / semi_axes
        product, lost = doubled.two_product(g, semi_axes)
        excess, error = squares_beyond(g, (((y - product) - lost) + y_low) / semi_axes, np.ones((len(g), 1)))
        error += 16 * EPSILON**2 * (1 + excess) * (((y != product) | (lost != 0) | (y_low != 0)).any(axis=1))
        normal = g * (least / semi_axes)
        slope = norms(normal)
        bend = np.square(norms(normal * (least / semi_axes)) / slope)
        # Only near the surface, where the root of the quadratic is well conditioned
        along = (abs(excess) + error) / (slope + np.sqrt(slope * slope - (excess + error) * bend))
        along = np.where(2 * (excess + error) * bend < slope * slope, along, np.inf)
        depth = (excess + error) / (1 + norms(g))
        is_inside = (self._kernel_kind == Kind.ELLIPSOID) & (depth <= 0)
        bounds: Array = raised(least * np.where(is_inside, depth, along), 4 * layout.n) + blur
        return bounds


@public
class EllipsoidSurface(_Quadric):
    """The points with ``norm(axes @ (x - center) / semi_axes) == 1``. The *rows* of ``axes`` are the principal
    directions, which must be orthonormal; by default they are the coordinate axes.

    Of several nearest points, it takes the one farthest along the first of its shortest axes.
    """

    _kernel_kind = Kind.ELLIPSOID_SURFACE


@public
class Ellipsoid(_Quadric):
    """The points with ``norm(axes @ (x - center) / semi_axes) <= 1``. The *rows* of ``axes`` are the principal
    directions, which must be orthonormal; by default they are the coordinate axes.
    """

    is_convex = True
    _kernel_kind = Kind.ELLIPSOID

    def _support(self, layout: Layout, y: Vector) -> float:
        center, semi_axes, *_, rotated, axes, _ = (kernel := self._kernel(layout)).args
        reach = raised(norm(semi_axes * (axes @ y if rotated else y)), layout.n)
        rounding = allowance(layout.n, kernel.condition)[0] + layout.n**1.5 * EPSILON  # of sums in any order
        blur = rounding * semi_axes.max() * norm(y) if rotated else 0.0
        return upper_sum(np.append(y * center, reach + blur))
