"""Linear operators as arguments: matrices, and objects that can only be applied."""

import math
from typing import Any

import numpy as np

from crmfast._util import checks, linear, matrices
from crmfast._util.layout import Layout, Misfit, safe_norm
from crmfast._util.sums import EPSILON, add_rows, in_turn, inverse_power, norm, row_products, total
from crmfast._util.types import Array, Vector

ROUNDS = 8  # of the power method


def _length(vector: Array) -> float:
    return safe_norm(np.ascontiguousarray(vector).view(np.float64))


def _is_moderate(vector: Array) -> bool:
    """On a longer one, an operator may overflow through no fault of its own."""
    return bool(np.vdot(vector, vector).real < 1e200)


class Operator:
    """The argument ``operator``, checked. ``given`` is the object, or a read-only copy of the matrix.

    ``norm`` estimates its largest singular value, and ``bound`` is at least that of the moduli of its entries, if they
    are known. The product of the adjoint with a unit vector errs by at most ``error``. ``noise`` is the relative
    rounding of an object that works in single precision, and else 0.
    """

    def __init__(self, given: Any) -> None:
        self.is_matrix = matrices.is_sparse(given) or not (hasattr(given, "matvec") or hasattr(given, "rmatvec"))
        self.given = _read_matrix(given) if self.is_matrix else given
        shape: tuple[int, int] = self.given.shape if self.is_matrix else _read_object(given)
        self.m, self.n = shape
        self.is_complex = self.takes_complex = self.is_matrix and self.given.dtype.kind == "c"
        mismatch = 0.0 if self.is_matrix else self._probe()
        with np.errstate(all="ignore"):
            self.norm = self._estimate()
            self.bound = self._bound() if self.is_matrix else self.norm
        if not 1e-140 < self.norm <= self.bound < 1e140:
            raise ValueError(f"operator has a norm of about {self.norm:.3g}, which is too extreme; rescale it")
        self.noise = max(mismatch, 2.0**-24) if mismatch > 1e-12 else 0.0
        self.error = ((16 + self._longest_column()) * EPSILON + 16 * max(mismatch, self.noise)) * self.bound

    def _call(self, name: str, vector: Array) -> Array:
        """The caller's function gets an array of its own, and only a finite one."""
        size = self.m if name == "matvec" else self.n
        if not (is_moderate := _is_moderate(vector)) and not np.isfinite(vector).all():
            return np.full(size, np.nan)
        product = checks.numbers(f"the result of operator.{name}", getattr(self.given, name)(vector.copy()))
        if product.size != size:
            raise ValueError(
                f"operator.{name} returned shape {product.shape}, but operator.shape is {(self.m, self.n)}, so it must "
                f"return {size} numbers"
            )
        if is_moderate and not _is_moderate(product) and not np.isfinite(product).all():
            raise ValueError(f"operator.{name} returned NaN or an infinity for a finite vector; it must be linear")
        return product.flatten()  # it may use its array again

    def times(self, x: Array, *, adjoint: bool = False) -> Array:
        """For a real or complex vector. A real object gets the two parts in turn, as it may drop an imaginary one."""
        if self.is_matrix:
            return np.asarray((self.given.T @ x.conj()).conj() if adjoint else self.given @ x)
        name = "rmatvec" if adjoint else "matvec"
        if self.is_complex if adjoint else self.takes_complex:
            return self._call(name, x.astype(complex, copy=False))
        if x.dtype.kind == "c":
            return self.times(x.real, adjoint=adjoint) + 1j * self.times(x.imag, adjoint=adjoint)
        product = self._call(name, np.ascontiguousarray(x))
        if product.dtype.kind == "c" and not self.is_complex:
            raise TypeError(f"operator.{name} returned complex numbers, but matvec had returned real ones before")
        return product

    def _probe(self) -> float:
        """Find out whether the object is complex, and by how much its adjoint misses."""
        rng, worst = np.random.default_rng(0), 0.0

        def draw(size: int, is_complex: bool) -> Array:
            return rng.standard_normal(2 * size).view(complex) if is_complex else rng.standard_normal(size)

        self.is_complex = self._call("matvec", draw(self.n, False)).dtype.kind == "c"
        for _ in range(2):
            x, y = draw(self.n, self.takes_complex), draw(self.m, self.is_complex)
            forth = self.times(x)
            try:
                back = self.times(y, adjoint=True)
            except NotImplementedError as error:
                if str(error) != "rmatvec is not defined":  # SciPy's words; any other error is the caller's own
                    raise
                raise TypeError("operator has no rmatvec, which must multiply by its adjoint; give it one") from error
            self.takes_complex = self.is_complex and back.dtype.kind == "c"
            left, right = float(np.vdot(y, forth).real), float(np.vdot(back, x).real)
            usual = _length(forth) + _length(back)  # of those two numbers, as the entries of x and y are about 1
            if not abs(left - right) <= 1e-5 * usual:  # which allows for single precision
                raise ValueError(
                    f"operator.rmatvec is not the adjoint of operator.matvec: for random x and y, y · matvec(x) is "
                    f"{left:.6g} and rmatvec(y) · x is {right:.6g}; it must multiply by the conjugate transpose, and "
                    "both must be linear"
                )
            worst = max(worst, abs(left - right) / (usual or 1.0))
        return worst

    def _estimate(self) -> float:
        """Rounded up to four bits, so that it does not depend on the order of the sums. It is 1 for zeros."""
        vector, size = linear.scattered(self.n), 0.0
        for turn in range(2 * ROUNDS):
            vector = self.times(vector / _length(vector), adjoint=turn % 2 == 1)
            if not 0 < (size := _length(vector)) < math.inf:
                return size or 1.0
        fraction, power = math.frexp(size)
        return math.ldexp(math.ceil(16 * fraction - 2.0**-20) / 16, power)

    def _bound(self) -> float:
        moduli = abs(self.given) * (1 / self.norm)
        by_sums = math.sqrt(moduli.sum(axis=0).max() * moduli.sum(axis=1).max())
        by_squares = _length((moduli.data if matrices.is_sparse(moduli) else moduli).ravel())
        return self.norm * max(float(np.ceil(min(by_sums, by_squares) - 2.0**-20)), 1.0)

    def _longest_column(self) -> float:
        if matrices.is_sparse(self.given):
            return float(np.bincount(self.given.indices, minlength=1).max())
        return self.m if self.is_matrix else math.sqrt(self.m)


def _read_matrix(given: Any) -> matrices.Matrix:
    if matrices.is_sparse(given):
        try:
            return matrices.read_matrix(given, "entry of the image")
        except ValueError as error:
            raise ValueError(f"operator cannot be read: {error}") from None
    if callable(given):
        raise TypeError(f"operator is a {type(given).__name__}; it must be a matrix, or have shape, matvec and rmatvec")
    if (matrix := checks.frozen("operator", given)).ndim != 2:
        raise ValueError(f"operator has shape {matrix.shape}, but must be 2-D, with a column for each entry of x")
    return matrix


def _read_object(given: Any) -> tuple[int, int]:
    for name in ("matvec", "rmatvec"):
        if not callable(getattr(given, name, None)):
            raise TypeError(f"operator has no method {name}; it must be a matrix, or have shape, matvec and rmatvec")
    if not isinstance(shape := getattr(given, "shape", None), (tuple, list)) or len(shape) != 2:
        raise TypeError(f"operator.shape is {shape!r}, but must be the numbers of its rows and of its columns")
    m, n = (checks.integer(f"operator.shape[{i}]", side, least=1) for i, side in enumerate(shape))
    return m, n


def _aligned(matrix: Array) -> Array:
    """A copy whose rows are aligned and padded, as the compiled sums need."""
    m, width = len(matrix), -(-matrix.shape[1] // 8) * 8
    memory = np.zeros(m * width + 7)
    first = -memory.ctypes.data % 64 // 8
    rows = memory[first : first + m * width].reshape(m, width)
    rows[:, : matrix.shape[1]] = matrix
    return rows


class Map:
    """An operator on the flat real form of points. The products ``in_order`` have the bits of the compiled ones.

    ``arrays`` are those of a real matrix: its padded rows, or its entries, their columns and the starts of its rows.
    """

    def __init__(self, operator: Operator, is_complex: bool) -> None:
        if is_complex and operator.is_complex and not operator.takes_complex:
            raise Misfit("its operator's rmatvec returns real numbers, so the point must be real")
        self.operator, self.norm, self.bound, self.error = operator, operator.norm, operator.bound, operator.error
        self.domain = Layout((operator.n,), is_complex)
        self.image = Layout((operator.m,), is_complex or operator.is_complex)
        self.matrix: Any = None
        self.arrays: tuple[Array, ...] = ()
        if not operator.is_matrix:
            return
        matrix = linear.realify(operator.given) if self.image.is_complex else operator.given
        self.matrix = matrix = matrix if is_complex == self.image.is_complex else matrix[:, ::2]
        if matrices.is_sparse(matrix):
            columns, starts = matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.intp)
            self.arrays = np.ascontiguousarray(matrix.data), columns, starts
        else:
            self.arrays = (_aligned(matrix),)

    def forth(self, x: Vector) -> Vector:
        if self.matrix is not None:
            return np.asarray(self.matrix @ x)
        return self.image.flat(self.operator.times(self.domain.points(x)).astype(self.image.dtype, copy=False))

    def back(self, y: Vector) -> Vector:
        if self.matrix is not None:
            return np.asarray(y @ self.matrix)
        x = self.operator.times(self.image.points(y), adjoint=True)
        return self.domain.flat(np.ascontiguousarray(x if self.domain.is_complex else x.real, self.domain.dtype))

    def forth_in_order(self, x: Vector) -> Vector:
        if len(self.arrays) == 3:
            return row_products(self.arrays[0], self.arrays[1], self.arrays[2], x)
        return np.asarray(total(self.matrix * x)) if self.arrays else self.forth(x)

    def back_in_order(self, y: Vector) -> Vector:
        if len(self.arrays) == 3:
            return add_rows(self.arrays[0], self.arrays[1], self.arrays[2], y, np.zeros(self.domain.n))
        return np.asarray(0.0 + in_turn(y[:, None] * self.matrix)) if self.arrays else self.back(y)

    def forth_closely(self, x: Vector) -> Vector:
        """In order, and with sums that hardly round: the parts of their terms that lie on a grid add up exactly."""
        if not self.arrays:
            return self.forth(x)
        is_sparse, grid = len(self.arrays) == 3, 8 / inverse_power(self.bound * norm(x))
        terms = self.arrays[0] * x[self.arrays[1]] if is_sparse else self.matrix * x
        high = (terms + grid) - grid
        if not is_sparse:
            return np.asarray(total(high) + total(terms - high))
        rows = matrices.spread(self.matrix, np.arange(self.image.n))
        return np.add(np.bincount(rows, high, self.image.n), np.bincount(rows, terms - high, self.image.n), dtype=float)
