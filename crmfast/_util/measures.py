"""Tight upper bounds on signed distances, for the sets' method ``_measure``. Each takes a flat point in each row."""

import math

import numpy as np

from crmfast._util import doubled, matrices
from crmfast._util.sums import CHUNK, EPSILON, inverse_power, norms
from crmfast._util.types import Array, Real


def raised(lengths: Real, n: int) -> Array:
    """Signed lengths that come from a few operations and a sum of n terms, raised by what those may have lost."""
    bounds: Array = lengths + (16 + min(n, CHUNK) / 4 + n / CHUNK) * EPSILON * np.abs(lengths)
    return bounds


def upper_sum(terms: Array) -> float:
    """An upper bound on a sum of terms that come from a few operations each."""
    return float(terms.sum() + (32 + math.log2(terms.size + 1)) * EPSILON * np.abs(terms).sum())


def squares_beyond(high: Array, low: Array, level: Real) -> tuple[Array, Array]:
    """|high + low|² - level² for each row, and a bound on its error. ``level`` is a column."""
    parts = ((high, high), (2 * high, low), (low, low), (-level, level))
    return doubled.sums(np.concatenate([term for a, b in parts for term in doubled.two_product(a, b)], axis=1))


def to_sphere(points: Array, center: Array, radius: float, solid: bool) -> Array:
    high, low = doubled.two_sum(points, -center)
    scale = inverse_power(np.maximum(np.abs(high).max(axis=1, keepdims=True), radius))
    excess, error = squares_beyond(scale * high, scale * low, scale * radius)
    excess = (excess if solid else np.abs(excess)) + error
    lengths = np.where(excess == 0, 0, excess / (norms(scale * high) + scale[:, 0] * radius) / scale[:, 0])
    return raised(lengths, points.shape[1])


def to_rows(points: Array, matrix: matrices.Matrix, lower: Array | float, upper: Array | float) -> Array:
    """For the farthest of the sets ``lower[i] <= matrix[i] @ x <= upper[i]``."""
    m, n = matrix.shape
    if matrices.is_sparse(matrix):
        sizes, exponents = matrices.row_sizes(matrix)
    else:
        sizes, exponents = np.frexp(norms(matrix))
        sizes[sizes == 0] = 1
    farthest, height = np.full(len(points), -np.inf), max(matrices.STRETCH // m, 1)
    for sign, bounds in ((-1, lower), (1, upper)):
        finite = np.isfinite(bounds)
        for some in (slice(first, first + height) for first in range(0, len(points) * finite.any(), height)):
            defects, errors = doubled.defects(matrix, points[some], np.where(finite, bounds, 0))
            lengths = raised(np.ldexp((sign * defects + errors) / sizes, -exponents), n)
            farthest[some] = np.maximum(farthest[some], np.where(finite, lengths, -np.inf).max(axis=1))
    return farthest
