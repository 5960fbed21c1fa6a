"""Linear algebra for constructors, safe at any scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from crmfast._util import matrices
from crmfast._util.matrices import Matrix
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array

WELL_CONDITIONED = 100  # up to this condition number, factors in working precision meet the default tolerance
LEVELS = 1e-12  # the relative error that a right side may have
ROUNDING = 2.0**-44  # of a sum, relative to its terms, with room for that of the unknowns


def unit_rows(rows: Array, levels: Array | float = 0.0) -> tuple[Array, Array]:
    """Divide each real row, and its level, by the row's norm. Zero rows stay; a level may overflow to infinity."""
    exponent = np.frexp(np.abs(rows).max(axis=-1, keepdims=True))[1]
    scaled = np.ldexp(rows, -exponent)
    norms = np.sqrt((scaled * scaled).sum(axis=-1, keepdims=True))
    norms[norms == 0] = 1
    with np.errstate(over="ignore"):
        return scaled / norms, np.ldexp(levels / norms[..., 0], -exponent[..., 0])


def check_levels(levels: Array) -> Array:
    """The right sides of equations with unit rows, which must not have overflowed."""
    if not np.isfinite(levels).all():
        raise ValueError("rhs is too large for this matrix: the set lies beyond the range of float64")
    return levels


def tolerances(levels: Array, terms: Array) -> Array:
    """What each equation may be missed by, given the sum of the moduli of its terms. No units can change a verdict."""
    allowed: Array = LEVELS * np.abs(levels) + ROUNDING * terms
    return allowed


def unmet(rows: Matrix, levels: Array, point: Array) -> Array:
    """The numbers of the equations, dense or sparse, that a point misses by more than that."""
    misses = np.abs(rows @ point - levels)
    met = misses <= LEVELS * np.abs(levels)
    if np.count_nonzero(met) < len(met):
        met = misses <= tolerances(levels, abs(rows) @ np.abs(point))
    missed: Array = (~met).nonzero()[0]
    return missed


def contradiction(is_exact: bool = True) -> ValueError:
    """``is_exact`` is false if the rows depend on each other only to within their rounding."""
    doubt = "; if its rows differ on purpose in their last digits, matrix is too ill-conditioned for float64"
    return ValueError(
        "matrix and rhs contradict each other: the equations are inconsistent, and no x has matrix @ x == rhs"
        + ("" if is_exact else doubt)
    )


def ill_conditioned(name: str) -> ValueError:
    return ValueError(
        f"{name} is too ill-conditioned: its rows are so nearly dependent that float64 cannot find the set; leave out "
        "rows that nearly follow from others, or choose unknowns of similar size that are less alike in effect"
    )


def realify(matrix: Matrix) -> Matrix:
    """The real matrix that acts on interleaved real and imaginary parts as ``matrix`` does on complex vectors."""
    if matrices.is_sparse(matrix):
        from scipy import sparse

        real, imag = (matrices.with_data(matrix, part.copy()) for part in (matrix.data.real, matrix.data.imag))
        matrix = sparse.csr_array(sparse.kron(real, np.eye(2), "csr") + sparse.kron(imag, [[0, -1], [1, 0]], "csr"))
        matrix.eliminate_zeros()
        return matrix
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0.0, -1.0], [1.0, 0.0]])


def rank_of(values: Array, shape: tuple[int, ...], margin: float = 1.0) -> int:
    """The number of singular values that rounding does not explain."""
    return int(np.count_nonzero(values > margin * 4 * EPSILON * max(shape) * values[0]))


def scattered(count: int) -> Array:
    """A start for the power method, with a good part along the ones and some along any other direction."""
    weights: Array = 1 + np.sin(np.arange(count) ** 2)
    return weights


def _largest(times: Callable[[Array], Array], count: int) -> float:
    """The norm of a symmetric error, by a few steps of the power method.

    Those find an error of low rank, as alike roundings make it, and any other shows in every direction.
    """
    weights, largest = scattered(count), 0.0
    for _ in range(4):
        weights = times(weights / math.sqrt(weights @ weights))
        before, largest = largest, max(math.sqrt(weights @ weights), largest)
        if not largest > 2 * before:
            break
    return largest


def defect(rows: Array) -> float:
    """The norm of ``rows @ rows.T`` minus the identity, in roundings."""
    return _largest(lambda weights: rows @ (weights @ rows) - weights, len(rows)) / EPSILON


class Factors(NamedTuple):
    """``rows = left * values @ basis``. ``complement`` completes the basis, if it is the shorter of the two."""

    left: Array
    values: Array
    basis: Array
    complement: Array | None

    @property
    def fewer_rows(self) -> Array:
        return self.basis if self.complement is None else self.complement

    @property
    def condition(self) -> float:
        return float(self.values[0] / self.values[-1]) if self.values.size else 0.0

    def blur(self, rows: Array) -> float:
        """A kernel's ``condition``. LAPACK's iteration stops up to a hundred roundings short of the true vectors.

        Where its long sums round alike it loses more, so what the factors miss is measured too.
        """
        if not self.values.size:
            return 0.0
        missed = (rows - self.left * self.values @ self.basis) / EPSILON
        tilt = math.sqrt(_largest(lambda weights: missed @ (weights @ missed), len(rows))) / self.values[-1]
        skew = defect(self.basis if self.complement is None else np.vstack([self.basis, self.complement]))
        return float(max(self.condition + 7 * (self.values.size > 1), (tilt + skew) / 8))


def factor(rows: Array) -> Factors:
    """The singular value decomposition of unit rows, without the values that rounding explains."""
    m, n = rows.shape
    left, values, right = np.linalg.svd(rows, full_matrices=n // 2 < m < n)
    rank = rank_of(values, rows.shape)
    return Factors(left[:, :rank], values[:rank], right[:rank], right[rank:] if rank > n // 2 else None)
