"""Sets of matrices that are defined by eigenvalues or singular values."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import moderate
from crmfast._util.types import Array, ArrayLike, Projection, Vector
from crmfast.sets._batched import Batchable, Batched, RowData, column, define, finite, nonnegative
from crmfast.sets._custom import flat_python_kernel
from crmfast.sets._eigen import project_low_rank_semidefinite, project_semidefinite, project_spectrum
from crmfast.sets._low_rank import truncate
from crmfast.sets._values import are_all_equal, read_values

MOST_REAL_ROWS, MOST_COMPLEX_ROWS = 128, 40  # beyond these, LAPACK overtakes the compiled eigensolver
MOST_ORDERED_ROWS = 96  # the same for the one that keeps a complex matrix complex


def lapack_kernel(layout: Layout, project: Callable[[Array, float, int], Array], least: float = 0.0) -> Kernel:
    """The kernel of a projection of matrices. ``project`` gets a finite one, its norm, and a power.

    The point is 2**power times that matrix. Its norm is moderate, unless it is 0 or the point is lost beside ``least``.
    """

    def on_flat(flat: Array) -> Array:
        with np.errstate(all="ignore"):
            power = 0
            if not moderate(max(size := math.sqrt(flat @ flat), least)):
                if not (largest := np.abs(flat).max()) < np.inf:  # LAPACK may never return from NaN or infinity
                    return np.full_like(flat, np.nan)
                power = math.frexp(max(largest, least))[1]
                flat = np.ldexp(flat, -power)
                size = math.sqrt(flat @ flat)
            try:
                return layout.flat(project(layout.points(flat), size, power))
            except np.linalg.LinAlgError:
                return np.full_like(flat, np.nan)

    cost = 5e4 + 30.0 * layout.n * min(layout.shape)
    return flat_python_kernel(layout, on_flat, cost=cost, condition=2.0, nearest_twin=lambda flat, _: on_flat(flat))


def _unscaled(matrix: Array, power: int) -> Array:
    return np.ldexp(np.ascontiguousarray(matrix).view(np.float64), power).view(matrix.dtype) if power else matrix


def _gram(vectors: Array, weights: Array) -> Array:
    """V diag(weights) Vᴴ, exactly Hermitian. NumPy computes only one triangle of a real B Bᵀ."""
    factor = vectors * np.sqrt(weights)
    is_real = factor.dtype.kind == "f"
    product: Array = factor @ (factor.T if is_real else factor.conj().T)
    return product if is_real else 0.5 * (product + product.conj().T)


def _hermitian(x: Array) -> Array:
    hermitian: Array = x + x.conj().T
    hermitian *= 0.5
    return hermitian


def _above_floor(floor: float, x: Array, _: float, power: int) -> Array:
    values, vectors = np.linalg.eigh(p := _hermitian(x))
    values -= (floor := math.ldexp(floor, -power))
    negative = int(values.searchsorted(0.0))
    # Taking away the negative part is cheaper if it has the lower rank, and as accurate unless it is the larger.
    if 2 * negative < len(values) and -values[0] <= values[-1]:
        p += _gram(vectors[:, :negative], -values[:negative])
    else:
        p = _gram(vectors[:, negative:], values[negative:])
        p.flat[:: len(p) + 1] += floor
    return _unscaled(p, power)


def _leading_part(rank: int, x: Array, _: float, power: int) -> Array:
    values, vectors = np.linalg.eigh(_hermitian(x))
    first = max(int(values.searchsorted(0.0)), len(values) - rank)
    return _unscaled(_gram(vectors[:, first:], values[first:]), power)


def _with_spectrum(spectrum: Vector, x: Array, *_: float) -> Array:
    weights = spectrum[::-1] - (base := spectrum[len(x) // 2])
    vectors = np.linalg.eigh(_hermitian(x))[1][:, weights != 0]
    p = _hermitian(vectors * weights[weights != 0] @ vectors.conj().T)
    p.flat[:: len(p) + 1] += base
    return p


def _truncated(rank: int, x: Array, size: float, power: int) -> Array:
    return _unscaled(truncate(rank, x, size), power) if size else np.zeros_like(x)


def _ordered_kernel(
    kind: Kind, twin: Callable[..., Projection], by_lapack: Callable[..., Array], layout: Layout, argument: Any
) -> Kernel:
    """For a projection that gives the eigenvalues new values by their order."""
    n, parts = layout.shape[0], 1 + layout.is_complex
    if n > (MOST_ORDERED_ROWS if layout.is_complex else MOST_REAL_ROWS):
        return lapack_kernel(layout, partial(by_lapack, argument))
    stride, cost = parts * (n + 7), parts**2 * (10.0 * n**3 + 300.0 * n**2)
    work = (2 * n + 5 + stride) * stride
    return Kernel(kind, twin, layout, n, parts, argument, work=work, cost=cost, condition=2 + n / 32)


@public
class PSDCone(Set, Batchable):
    """The positive semidefinite matrices: symmetric, or Hermitian if complex, with no negative eigenvalue.

    With ``floor``, no eigenvalue is below that. With ``rank``, at most so many are positive, and the set is not convex.
    Points are square matrices and need not be symmetric. Projections are exactly symmetric.
    """

    floor: float = 0.0
    rank: int | None = None
    is_convex = True
    _batchable: ClassVar = {"floor": nonnegative}
    _omitted = "floor", "rank"

    def __init__(self, floor: float | Batched = 0.0, rank: int | None = None) -> None:
        ranked = {} if rank is None else {"rank": checks.integer("rank", rank)}
        if ranked:
            self.is_convex = self.is_affine = ranked["rank"] == 0
        if checks.any_batched(floor):
            return define(self, floor=floor, **ranked)
        floor = checks.number("floor", floor, nonnegative=True)
        if floor and ranked:
            raise ValueError(f"floor is {floor} and rank is {rank}, but a floor leaves no eigenvalue 0; give only one")
        self._define(**({"floor": floor} if floor else ranked))

    @staticmethod
    def _suspects(floor: Array, rank: int | None = None) -> Array | bool:
        return rank is not None and floor != 0

    @staticmethod
    def _flat_rows(floor: Array, rank: int | None = None) -> bool:
        return rank == 0

    def _row_data(self, kernel: Kernel, _: object, floor: Array, rank: int | None = None) -> RowData | None:
        return RowData({2: column(floor) + 0.0}) if kernel.kind == Kind.SEMIDEFINITE else None

    def _make_kernel(self, layout: Layout) -> Kernel:
        if len(layout.shape) != 2 or layout.shape[0] != layout.shape[1]:
            raise Misfit("its points are square matrices")
        n, parts, floor = layout.shape[0], 1 + layout.is_complex, self.floor
        if self.rank is not None and self.rank < n:
            kind, twin = Kind.LOW_RANK_SEMIDEFINITE, project_low_rank_semidefinite
            return _ordered_kernel(kind, twin, _leading_part, layout, self.rank)
        if n > (MOST_COMPLEX_ROWS if layout.is_complex else MOST_REAL_ROWS):
            return lapack_kernel(layout, partial(_above_floor, floor), floor)
        rows = n * parts
        work, cost = (2 * rows + 5) * (rows + 7), 10.0 * rows**3 + 300.0 * rows**2
        return Kernel(
            Kind.SEMIDEFINITE, project_semidefinite, layout, n, parts, floor, work=work, cost=cost, condition=2.0
        )


def _descending(stack: Array) -> Array:
    return np.asarray(np.sort(stack.reshape(len(stack), -1), axis=1)[:, ::-1] + 0.0)


@public
class Spectrum(Set, Batchable):
    """The symmetric or Hermitian matrices with the eigenvalues ``values``: in any order, each as often as it occurs.

    Points are square matrices and need not be symmetric. Projections are exactly symmetric.
    """

    values: Array
    _batchable: ClassVar = {"values": finite}
    _not_shapes = ("values",)

    def __init__(self, values: ArrayLike | Batched) -> None:
        if checks.any_batched(values):
            return define(self, values=values)
        values = read_values(values, real=True)
        self.is_convex = self.is_affine = bool(are_all_equal(values[None])[0])
        self._define(values=values)

    @staticmethod
    def _flat_rows(values: Array) -> Array:
        return are_all_equal(values)

    def _row_data(self, kernel: Kernel, _: object, values: Array) -> RowData | None:
        return RowData({2: _descending(values)}) if kernel.kind == Kind.SPECTRUM else None

    def _make_kernel(self, layout: Layout) -> Kernel:
        if layout.shape != (n := self.values.size, n):
            raise Misfit(f"it has {n} values, so its points are square matrices of shape {n, n}")
        spectrum = _descending(self.values[None])[0]
        return _ordered_kernel(Kind.SPECTRUM, project_spectrum, _with_spectrum, layout, spectrum)


@public
class Rank(Set):
    """The matrices, real or complex, of rank at most ``r``. Among equal singular values LAPACK's first are kept."""

    r: int

    def __init__(self, r: int) -> None:
        r = checks.integer("r", r)
        self.is_convex = self.is_affine = r == 0
        self._define(r=r)

    def _make_kernel(self, layout: Layout) -> Kernel:
        if len(layout.shape) != 2:
            raise Misfit("its points are matrices, with two axes")
        return lapack_kernel(layout, partial(_truncated, self.r))
