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
from crmfast._util.types import Array, Vector
from crmfast.sets._constructors import invert_cholesky

BLOCK = 64  # rows that are eliminated one by one
ONCE = 8.0  # the condition number up to which one pass may do
SLACK = 1.2  # the factor by which a close bound may exceed it
DEFECT = 48.0  # the roundings by which one pass may miss orthonormality


class Basis(NamedTuple):
    """``padded`` is the memory of ``rows``, and ``condition`` a kernel's. The ``passes`` in turn lead to those rows.

    ``complement`` is the orthonormal rows that complete these, if they are fewer.
    """

    rows: Array
    padded: Array
    passes: list[Array]
    condition: float
    complement: Array | None

    def levels(self, matrix: Array, rhs: Vector) -> Vector | None:
        """The right sides of ``rows``. None unless they are of moderate size, and the least solution meets each row."""
        levels = rhs
        with np.errstate(all="ignore"):
            for inverse in self.passes:
                levels = inverse @ levels
            is_sound = np.abs(levels).max() < 2.0**900 and not linear.unmet(matrix, rhs, levels @ self.rows).size
        return levels if is_sound else None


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


def _padded(m: int, n: int) -> Array:
    """Room for rows as a kernel reads them: aligned, and padded with zeros to a multiple of 8."""
    size = m * (width := -(-n // 8) * 8)
    # glibc gives free memory back once it is twice the largest block, and the next set then faults it in again. The
    # rows and the set's copy of the matrix would reach that, so a margin that is never touched keeps it.
    store = np.empty(size + 7 + (size if size < 1 << 18 else 0))
    rows = store[-store.__array_interface__["data"][0] % 64 // 8 :][:size].reshape(m, width)
    rows[:, n:] = 0
    return rows


def _multiply(lower: Array, rows: Array, out: Array) -> None:
    """``lower @ rows``, without most of the products with the zeros of a triangular matrix. ``out`` may be ``rows``."""
    step = max(len(rows) // 32 * 8, 16)
    for first in reversed(range(0, len(rows), step)):
        end = first + step
        np.matmul(lower[first:end, :end], rows[:end], out=out[first:end])


def _ceiling(matrix: Array) -> float:
    """A close upper bound on the eigenvalues of a definite matrix: a guess, which a Cholesky factor proves."""
    image = linear.scattered(len(matrix))
    for _ in range(16):
        image = matrix @ (image / math.sqrt(image @ image))
    guess = SLACK * math.sqrt(image @ image)
    room = -matrix
    room.flat[:: len(room) + 1] += guess
    try:
        np.linalg.cholesky(room)
    except np.linalg.LinAlgError:
        return float(np.linalg.eigvalsh(matrix)[-1])
    return guess


def _condition(gram: Array, inverse: Array) -> float:
    """An upper bound on the condition number of the rows, which is close unless it is small or large. It may be NaN."""
    whole = inverse.T @ inverse
    bound = math.sqrt(np.abs(gram).sum(axis=1).max() * np.abs(whole).sum(axis=1).max())  # by Gershgorin's discs
    if bound <= ONCE or not whole.diagonal().max() <= linear.WELL_CONDITIONED**2:
        return bound
    return min(bound, math.sqrt(_ceiling(gram) * _ceiling(whole)))


def orthonormalise(matrix: Array) -> Basis | None:
    """None unless the real rows are of moderate size, and at unit length are independent and well conditioned."""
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
        if not (condition := _condition(gram, inverse)) <= SLACK * linear.WELL_CONDITIONED:
            return None
        inverse *= scales
        (m, n), padded, passes = matrix.shape, _padded(*matrix.shape), [inverse]
        _multiply(inverse, matrix, rows := padded[:, :n])
        if condition > ONCE or (defect := linear.defect(rows)) > DEFECT:
            passes.append(_inverse_factor(rows @ rows.T))
            _multiply(passes[1], rows, rows)
            defect = linear.defect(rows)
    if not defect < np.inf:
        return None
    complement = None if m <= n // 2 else np.ascontiguousarray(np.linalg.qr(rows.T, "complete")[0][:, m:].T)
    return Basis(rows, padded, passes, condition + 2 + defect / 8, complement)
