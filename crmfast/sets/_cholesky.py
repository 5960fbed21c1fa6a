"""Orthonormal rows from the Cholesky factor of a Gram matrix, for independent rows that are well conditioned.

It takes two products of matrices, a tenth of the time of a singular value decomposition. The new rows span the old ones
to within about κ roundings, for a condition number κ. But they are orthonormal only to within κ² times the error of the
Gram matrix, which is large where long sums round the same way again and again. So that defect is measured, and unless
it and κ are small, the new rows are orthonormalised once more.
"""

import math
from typing import NamedTuple

import numpy as np

from crmfast._util import linear
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array, Vector
from crmfast.sets._constructors import invert_cholesky

BLOCK = 32  # rows that are eliminated one by one
ONCE = 8.0  # the condition number up to which one pass may do
DEFECT = 48.0  # the roundings by which it may then miss


class Basis(NamedTuple):
    """``rows @ x == levels``. ``condition`` is a kernel's."""

    rows: Array
    levels: Vector
    condition: float

    def complement(self) -> Array | None:
        """The orthonormal rows that complete these, if they are fewer."""
        m, n = self.rows.shape
        return None if m <= n // 2 else np.ascontiguousarray(np.linalg.qr(self.rows.T, "complete")[0][:, m:].T)


def _inverse_factor(gram: Array) -> Array:
    """L⁻¹ for ``gram = L Lᵀ``, by halves. It has NaN unless ``gram`` is definite."""
    if len(gram) <= BLOCK:
        return invert_cholesky(gram)
    half, inverse = len(gram) // 2, np.zeros_like(gram)
    inverse[:half, :half] = top = _inverse_factor(gram[:half, :half])
    below = gram[half:, :half] @ top.T
    inverse[half:, half:] = bottom = _inverse_factor(gram[half:, half:] - below @ below.T)
    inverse[half:, :half] = -(bottom @ (below @ top))
    return inverse


def _lower_times(lower: Array, rows: Array) -> Array:
    """``lower @ rows``, without most of the products with the zeros of a triangular matrix."""
    product, step = np.empty(rows.shape), max(len(rows) // 32 * 8, 16)
    for first in range(0, len(rows), step):
        end = first + step
        np.matmul(lower[first:end, :end], rows[:end], out=product[first:end])
    return product


def _condition(gram: Array, inverse: Array) -> float:
    """An upper bound on the condition number of the rows, which is exact unless it is small. It may be NaN."""
    whole = inverse.T @ inverse
    bound = math.sqrt(np.abs(gram).sum(axis=1).max() * np.abs(whole).sum(axis=1).max())  # by Gershgorin's discs
    if bound <= ONCE or not whole.diagonal().max() <= linear.WELL_CONDITIONED**2:
        return bound
    values = np.linalg.eigvalsh(gram)
    return math.sqrt(values[-1] / values[0]) if values[0] > 0 else math.inf


def _defect(rows: Array) -> float:
    """The norm of ``rows @ rows.T`` minus the identity, in roundings, by three steps of the power method.

    Those find an error of low rank, as alike roundings make it, and any other shows in every direction.
    """
    weights, largest = 1 + np.sin(np.arange(len(rows)) ** 2), 0.0
    for _ in range(3):
        weights /= math.sqrt(weights @ weights)
        weights = rows @ (weights @ rows) - weights
        if not (size := math.sqrt(weights @ weights)):
            break
        largest = max(size, largest)
    return largest / EPSILON


def orthonormalise(matrix: Array, rhs: Vector) -> Basis | None:
    """The same real equations with orthonormal rows. None unless their unit rows are independent and well conditioned,
    the data are of moderate size, and the point of least norm meets each equation."""
    if len(matrix) > matrix.shape[1]:
        return None
    with np.errstate(all="ignore"):
        gram = matrix @ matrix.T
        squares = gram.diagonal()
        if not 2.0**-400 < squares.min() <= squares.max() < 2.0**400:
            return None
        scales = 1 / np.sqrt(squares)
        gram *= scales
        gram *= scales[:, None]
        inverse = _inverse_factor(gram)
        if not (condition := _condition(gram, inverse)) <= linear.WELL_CONDITIONED:
            return None
        inverse *= scales
        rows, levels = _lower_times(inverse, matrix), inverse @ rhs
        if condition > ONCE or (defect := _defect(rows)) > DEFECT:
            inverse = _inverse_factor(rows @ rows.T)
            rows, levels = _lower_times(inverse, rows), inverse @ levels
            defect = _defect(rows)
        if not np.abs(levels).max() < 2.0**500 or linear.unmet(matrix, rhs, levels @ rows).size:
            return None
    return Basis(rows, levels, condition + 2 + defect / 8)
