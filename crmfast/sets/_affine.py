"""Affine sets, given by equations or by directions."""

from collections.abc import Callable, Collection
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Borrowed, Kernel
from crmfast._runtime.objects import Set, public
from crmfast._runtime.replacing import kept
from crmfast._util import checks, echelon, linear, matrices, set_ups
from crmfast._util.layout import Layout, Misfit, safe_norm
from crmfast._util.sums import EPSILON, deliver, in_turn, norm, norms, total
from crmfast._util.types import Array, ArrayLike, Projection, Vector
from crmfast.sets._batched import SCREENED, Batchable, Batched, RowData, by_row, define, finite, flat_rows
from crmfast.sets._cholesky import orthonormalise
from crmfast.sets._constructors import safe_norms
from crmfast.sets._custom import flat_python_kernel

if TYPE_CHECKING:
    from crmfast.sets._sparse_equations import OnlyPoint


def _combine(weights: Vector, rows: Vector) -> Vector:
    return in_turn(weights[:, None] * rows) if len(rows) else np.zeros(rows.shape[1])


def project_subspace(x: Vector, rows: Vector, count: int, anchor: Vector) -> Projection:
    """The rows are orthonormal and lie along the set."""
    return deliver(x, anchor + _combine(total(x * rows), rows))


def project_affine(x: Vector, rows: Vector, count: int, levels: Vector) -> Projection:
    """The rows are orthonormal and lie across the set. They may be padded."""
    rows = rows[:, : len(x)]
    d = _combine(levels - total(x * rows), rows)
    return x + d, d, norm(d)


def _unknown(holds_zero: bool, x: Vector) -> Vector:
    """The witness of a set that rounding leaves undetermined."""
    return x if holds_zero and not x.any() else np.full_like(x, np.inf)


def _kernel_of(layout: Layout, rows: Array, along: bool, point: Array, condition: float, far: float = 0.0) -> Kernel:
    """The set through ``point`` with these orthonormal rows along it, or else across it.

    ``far`` is how far along the set the point lies from 0. That is a lever for the errors of the rows.
    """
    products = rows @ point
    anchor = point - products @ rows if along else products
    return _rows_kernel(layout, rows, len(rows), along, anchor, condition, safe_norm(point) + 2 * condition * far)


def _rows_kernel(
    layout: Layout, rows: Array | Borrowed, count: int, along: bool, anchor: Array, condition: float, size: float
) -> Kernel:
    kind, twin = (Kind.SUBSPACE, project_subspace) if along else (Kind.AFFINE, project_affine)
    cost = (4.0 * count + 20) * layout.n + 200
    witness = None if condition * EPSILON < 1 / 16 else flat_python_kernel(layout, partial(_unknown, not size))
    return Kernel(
        kind, twin, layout, rows, count, anchor,
        cost=cost, condition=condition, size=size, witness=witness, thread_splittable=True,
    )  # fmt: skip


def _is_plain(matrix: Array, factors: linear.Factors) -> bool:
    """Whether the singular value decomposition is accurate, and has the rank that any units would give."""
    if factors.condition > linear.WELL_CONDITIONED:
        return False
    rank = len(factors.values)
    return rank in (0, min(matrix.shape)) or not echelon.hides_rank(matrix, rank)


def _by_singular_values(matrix: Array, unit: Array) -> tuple[linear.Factors, float | None]:
    """The factors of the unit rows, and a kernel's ``condition`` if they will do."""
    factors = linear.factor(unit)
    return factors, factors.blur(unit) if _is_plain(matrix, factors) else None


def _span(rows: Array) -> tuple[Array, bool, float]:
    """Orthonormal rows, whether they lie along the span of these or else across it, and a kernel's ``condition``."""
    if (basis := orthonormalise(rows)) is not None:
        return basis.rows if basis.complement is None else basis.complement, basis.complement is None, basis.condition
    factors, blur = _by_singular_values(rows, linear.unit_rows(rows)[0])
    if blur is not None:
        return factors.fewer_rows, factors.complement is None, blur
    form = echelon.reduce(rows, np.zeros(len(rows)), "basis", factors)
    return form.rows, form.across, form.condition()


def _equations_kernel(shape: Set, layout: Layout, matrix: Array, rhs: Array) -> Kernel:
    basis = kept(shape, ("basis", layout.is_complex), lambda: orthonormalise(matrix))
    if basis is not None and (levels := basis.levels(matrix, rhs)) is not None:
        if basis.complement is not None:
            return _kernel_of(layout, basis.complement, True, levels @ basis.rows, basis.condition)
        size = safe_norm(levels)
        return _rows_kernel(layout, Borrowed(basis.padded), len(matrix), False, levels, basis.condition, size)
    rows, levels = linear.unit_rows(matrix, rhs)
    linear.check_levels(levels)
    factors, blur = kept(shape, ("singular values", layout.is_complex), lambda: _by_singular_values(matrix, rows))
    is_redundant = len(factors.values) < len(rows)
    if is_redundant and rhs[~matrix.any(axis=1)].any():
        raise linear.contradiction()
    if blur is not None:
        point = levels @ factors.left / factors.values @ factors.basis
        missed = linear.unmet(rows, levels, point)
        # With 0 on its right, all terms of an equation may be 0 but for rounding. Then only the norm can judge it.
        if not missed.size or not (
            levels[missed].any()
            or safe_norm(rows[missed] @ point) > linear.ROUNDING * safe_norm(point)
            or (is_redundant and echelon.has_mixed_units(matrix))
        ):
            return _kernel_of(layout, factors.fewer_rows, factors.complement is not None, point, blur)
    return _form_kernel(layout, echelon.reduce(matrix, rhs, "matrix", factors))


def _form_kernel(layout: Layout, form: "echelon.Echelon | OnlyPoint") -> Kernel:
    return _kernel_of(layout, form.rows, not form.across, form.point, form.condition())


def _measured(shape: Set, layout: Layout, points: Array, prepare: Callable[[], Callable[[Array], Vector]]) -> Vector:
    """Bounds on the distances, from a function that is prepared once and takes a few points at a time."""
    key = "complex distances" if layout.is_complex else "distances"
    bounds, step = np.empty(len(points)), max(matrices.STRETCH // layout.n, 1)
    if (distances := shape._derived_data.get(key)) is None:
        try:
            distances = shape._derived_data[key] = prepare()
            set_ups.note()
        except ValueError:
            return np.full(len(points), np.inf)
    with np.errstate(all="ignore"):
        for first in range(0, len(points), step):
            bounds[first : first + step] = distances(points[first : first + step])
    return np.where(np.isnan(bounds), np.inf, bounds)


def transposed(fits: bool, name: str) -> str:
    return f"; the transpose of {name} would fit" if fits else ""


def _each_times(stack: Array, matrix: Array) -> Array:
    """``row @ matrix`` for each row, with its bits: a product of matrices would sum in another order."""
    return np.asarray((stack[:, None] @ matrix)[:, 0])


def _times_each(matrix: Array, stack: Array) -> Array:
    return np.asarray((matrix @ stack[..., None])[..., 0])


def _are_met(rows: Array, levels: Array, points: Array) -> Array:
    """For stacks of levels and points, where `linear.unmet` finds nothing."""
    allowed = linear.tolerances(levels, _times_each(abs(rows), abs(points)))
    return ~by_row(~(abs(_times_each(rows, points) - levels) <= allowed))


def _through(kernel: Kernel, rows: Array, points: Array, fits: Array | bool = True, is_far: bool = False) -> RowData:
    """`_kernel_of` for a stack of points. If the set is given by directions, the point may be far along it."""
    products = _times_each(rows, points)
    rest, along = points - _each_times(products, rows), kernel.kind == Kind.SUBSPACE
    far = safe_norms(products if along else rest) if is_far else 0.0
    return RowData({2: rest if along else products}, safe_norms(points) + 2 * kernel.condition * far, fits)


def _equations_data(shape: Set, kernel: Kernel, matrix: Array, rhs: Array) -> RowData | None:
    """`_equations_kernel` for a stack of right sides, as far as the factors of the matrix serve."""
    if (basis := kept(shape, ("basis", kernel.layout.is_complex), lambda: orthonormalise(matrix))) is not None:
        levels = reduce(lambda levels, inverse: _times_each(inverse, levels), basis.passes, rhs)
        points = _each_times(levels, basis.rows)
        fits = ~by_row(~(abs(levels) < 2.0**900)) & _are_met(matrix, rhs, points)
        if basis.complement is None:
            return RowData({2: levels}, safe_norms(levels), fits)
        return _through(kernel, basis.complement, points, fits)
    rows, levels = linear.unit_rows(matrix, rhs)
    key = "singular values", kernel.layout.is_complex
    factors, blur = kept(shape, key, lambda: _by_singular_values(matrix, rows))
    if blur is None:
        return None
    points = _each_times(_each_times(levels, factors.left) / factors.values, factors.basis)
    return _through(kernel, factors.fewer_rows, points, _are_met(rows, levels, points))


def _doubtful(stack: Array, rhs: Array) -> Array:
    """For stacks of equations, the rows that are not clearly solvable: neither independent, nor plainly repeated."""
    (m, n), rhs = stack.shape[1:], np.broadcast_to(rhs.reshape(len(rhs), -1), (len(rhs), stack.shape[1]))
    stack = np.where(np.isfinite(stack), stack, 0)  # LAPACK may never return from NaN
    scales = np.abs(stack).max(axis=2)
    rows, levels = stack / np.where(scales > 0, scales, 1)[..., None], rhs / np.where(scales > 0, scales, 1)
    doubtful = by_row(~(abs(levels) < 1e280) | ((scales == 0) & (rhs != 0)))
    values = np.linalg.svd(rows, compute_uv=False)
    if (is_independent := (values[:, -1] > 1e-7 * values[:, 0]) & (m <= n)).all():
        return doubtful
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    kept = values > 1e-4 * values[:, :1]
    is_blurred = by_row(~kept & (values > 2 * EPSILON * max(m, n) * values[:, :1]))
    weights = (levels[:, None] @ left.conj()) * np.where(kept, 1 / values, 0)[:, None]
    points = (weights @ right.conj()).transpose(0, 2, 1)
    allowed = linear.tolerances(levels, (abs(rows) @ abs(points))[..., 0]) / 4
    is_missed = by_row(~(abs((rows @ points)[..., 0] - levels) <= allowed))
    return np.asarray(doubtful | (~is_independent & (is_blurred | is_missed)))


class _Factorised(Set, Batchable):
    def _forget(self) -> None:
        """Its kernel was made by its constructor, and stays."""
        self._derived_data.clear()


@public
class Subspace(_Factorised):
    """``point`` plus the span of the rows of ``basis``, which need not be orthonormal or independent."""

    basis: Array
    point: Array | None
    is_convex = is_affine = True
    _factored = "basis"
    _batchable: ClassVar = {"basis": finite, "point": finite}

    def __init__(self, basis: ArrayLike | Batched, point: ArrayLike | Batched | None = None) -> None:
        if checks.any_batched(basis, point):
            return define(self, basis=basis, point=point)
        basis = checks.frozen("basis", basis)
        if basis.ndim < 2:
            raise ValueError(f"basis has shape {basis.shape}, but needs one row for each direction; write [direction]")
        point = None if point is None else checks.frozen("point", point)
        if point is not None and point.ndim and point.shape != basis.shape[1:]:
            hint = transposed(point.shape == basis.T.shape[1:], "basis")
            raise ValueError(f"point has shape {point.shape}, but the rows of basis have shape {basis.shape[1:]}{hint}")
        self._define(basis=basis, point=point)
        self._kernel(Layout(basis.shape[1:], np.iscomplexobj(basis) or (point is not None and np.iscomplexobj(point))))

    @staticmethod
    def _suspects(basis: Array, point: Array | None) -> Array:
        return _doubtful(basis.reshape(*basis.shape[:2], -1), np.zeros(1))

    def _make_kernel(self, layout: Layout) -> Kernel:
        if self.basis.shape[1:] != layout.shape:
            hint = transposed(self.basis.T.shape[1:] == layout.shape, "basis")
            raise Misfit(f"the rows of its basis have shape {self.basis.shape[1:]}{hint}")
        layout.fit("basis", self.basis[0])
        rows, point = self._flat_data(layout)
        rows, along, condition = kept(self, ("span", layout.is_complex), partial(_span, rows))
        products = rows @ point
        far = safe_norm(products if along else point - products @ rows)
        return _kernel_of(layout, rows, along, point, condition, far)

    def _row_data(self, kernel: Kernel, marked: Collection[str], basis: Array, point: Array) -> RowData | None:
        if "basis" in marked or kernel.witness is not None:
            return None
        layout = kernel.layout
        rows = kept(self, ("span", layout.is_complex), lambda: _span(self._flat_data(layout)[0]))[0]
        return _through(kernel, rows, flat_rows(layout, point), is_far=True)

    def _flat_data(self, layout: Layout) -> tuple[Array, Vector]:
        rows = self.basis.reshape(len(self.basis), -1)
        point = layout.fit("point", np.zeros(()) if self.point is None else self.point)
        return linear.realify(rows.conj()) if layout.is_complex else rows, point

    def _measure(self, layout: Layout, points: Array) -> Vector:
        """Tight upper bounds on the distances from flat points to the exact set."""

        def prepare() -> Callable[[Array], Vector]:
            rows, point = self._flat_data(layout)
            if not rows.any():
                return lambda points: 1.001 * norms(points - point)
            return partial(echelon.reduce(rows, np.zeros(len(rows)), "basis").distances_to_span, origin=point)

        return _measured(self, layout, points, prepare)


@public
class Affine(_Factorised):
    """The points with ``matrix @ x.ravel() == rhs``. Rows may depend on each other, but not contradict.

    The matrix is dense, or a SciPy sparse one, which is factored as it is unless it is small and ill-conditioned.
    """

    matrix: Any
    rhs: Array
    is_convex = is_affine = True
    _factored = "matrix"
    _batchable: ClassVar = {"matrix": finite, "rhs": finite}

    def __init__(self, matrix: Any, rhs: ArrayLike | Batched) -> None:
        if checks.any_batched(matrix, rhs):
            return define(self, matrix=matrix, rhs=rhs)
        matrix, rhs = matrices.read_matrix(matrix, "equation"), checks.frozen("rhs", rhs)
        if rhs.ndim and rhs.shape != matrix.shape[:1]:
            hint = transposed(rhs.shape == matrix.shape[1:], "matrix")
            raise ValueError(f"rhs has shape {rhs.shape}, but matrix has {matrix.shape[0]} rows{hint}")
        self._define(matrix=matrix, rhs=rhs)
        self._kernel(Layout(matrix.shape[1:], np.iscomplexobj(matrix) or np.iscomplexobj(rhs)))

    @staticmethod
    def _suspects(matrix: Any, rhs: Array) -> Array:
        if not matrices.is_sparse(matrix):
            return _doubtful(matrix, rhs)
        if matrix.shape[0] * matrix.shape[1] <= SCREENED:
            return _doubtful(matrix.toarray()[None], rhs)
        sizes = abs(matrix).sum(axis=1)
        try:  # only independent equations can meet an arbitrary right side
            Affine(matrix, np.where(sizes > 0, sizes, 1) * np.sin(np.arange(1, len(sizes) + 1) ** 2.0))
        except ValueError:
            return np.ones(len(rhs), bool)
        return by_row(~(abs(rhs.reshape(len(rhs), -1)) < 1e200 * sizes))

    def _make_kernel(self, layout: Layout) -> Kernel:
        m, n = self.matrix.shape
        if n != layout.size:
            raise Misfit(f"its matrix has {n} columns{transposed(m == layout.size, 'matrix')}")
        if np.iscomplexobj(self.matrix) and not layout.is_complex:
            raise Misfit("its matrix is complex, so the point must be complex too")
        if not layout.is_vector:  # every shape shares one factorisation
            return self._kernel(Layout((n,), layout.is_complex))
        matrix, rhs = self._flat_data(layout)
        if not matrices.is_sparse(matrix):
            return _equations_kernel(self, layout, matrix, rhs)
        from crmfast.sets._sparse_affine import interruptibly
        from crmfast.sets._sparse_equations import Equations, analyse

        def job() -> Kernel:
            found = analyse(matrix, rhs, partial(kept, self, ("sparse", layout.is_complex)))
            return found.kernel(layout) if isinstance(found, Equations) else _form_kernel(layout, found)

        return interruptibly(matrix.nnz, job)

    def _row_data(self, kernel: Kernel, marked: Collection[str], matrix: Any, rhs: Array) -> RowData | None:
        if "matrix" in marked or matrices.is_sparse(matrix):
            return None
        sides = flat_rows(Layout(self.matrix.shape[:1], kernel.layout.is_complex), rhs)
        return _equations_data(self, kernel, self._flat_data(kernel.layout)[0], sides)

    def _flat_data(self, layout: Layout) -> tuple[matrices.Matrix, Vector]:
        rhs = Layout(self.matrix.shape[:1], layout.is_complex).fit("rhs", self.rhs)
        return linear.realify(self.matrix) if layout.is_complex else self.matrix, rhs

    def _measure(self, layout: Layout, points: Array) -> Vector:
        """Tight upper bounds on the distances from flat points to the exact set."""

        def prepare() -> Callable[[Array], Vector]:
            matrix, rhs = self._flat_data(layout)
            if not abs(matrix).max():
                return lambda points: np.zeros(len(points))
            if not matrices.is_sparse(matrix):
                return echelon.reduce(matrix, rhs, "matrix").distances
            from crmfast.sets._sparse_affine import interruptibly
            from crmfast.sets._sparse_equations import analyse

            keep = partial(kept, self, ("sparse", layout.is_complex))
            return interruptibly(matrix.nnz, lambda: analyse(matrix, rhs, keep)).distances

        return _measured(self, layout, points, prepare)
