"""Sums and products to about twice the precision of float64, for defects in which nearly all digits cancel.

An overflow gives NaN or infinity, and the caller silences NumPy's warnings of it.
"""

import numpy as np

from crmfast._util import matrices
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array, Real

TINIEST = 2.0**-1074


def two_sum(a: Real, b: Real) -> tuple[Real, Real]:
    """a + b, and the exact error of its rounding (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _halves(a: Real) -> tuple[Real, Real]:
    spread = 134217729.0 * a
    high = spread - (spread - a)
    return high, a - high


def two_product(a: Real, b: Real) -> tuple[Real, Real]:
    """a b, and the error of its rounding (Dekker). Their sum is exact at any scale, to within `TINIEST`."""
    (a, a_power), (b, b_power) = np.frexp(a), np.frexp(b)
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    error = a_low * b_low - (((product - a_high * b_high) - a_low * b_high) - a_high * b_low)
    return np.ldexp(product, a_power + b_power), np.ldexp(error, a_power + b_power)


def sums(terms: Array, starts: Array | None = None) -> tuple[Array, Array]:
    """The sums along the last axis, and bounds on their errors. With ``starts``, of each run that begins there.

    The terms are cut into parts on a common grid, whose sums are exact in any order (Rump, Ogita and Oishi, 2008).
    """
    heads = np.zeros(1, np.intp) if starts is None else starts
    counts = np.diff(heads, append=terms.shape[-1])
    room, high, low = np.frexp(counts + 1.0)[1], 0.0, 0.0
    largest = np.maximum.reduceat(np.abs(terms), heads, axis=-1)
    for _ in range(3):
        grid = np.repeat(np.ldexp(1.0, np.frexp(largest)[1] + room), counts, axis=-1)
        parts = (grid + terms) - grid
        terms = terms - parts
        high, error = two_sum(high, np.add.reduceat(parts, heads, axis=-1))
        low, largest = low + error, np.maximum.reduceat(np.abs(terms), heads, axis=-1)
        if not largest.any():
            break
    value: Array = np.asarray(high + low)
    bound = 2 * EPSILON * (np.abs(value) + np.abs(low)) + counts * largest
    return (value[..., 0], bound[..., 0]) if starts is None else (value, bound)


def defects(matrix: matrices.Matrix, points: Array, levels: Array | float) -> tuple[Array, Array]:
    """``points @ matrix.T - levels`` for a real dense or CSR matrix and 2-D points, and bounds on the errors."""
    (m, n), is_sparse = matrix.shape, matrices.is_sparse(matrix)
    value, bound = np.empty((2, len(points), m))
    starts, levels = matrix.indptr if is_sparse else n * np.arange(m + 1), np.broadcast_to(levels, m)
    for first, end in matrices.stretches(starts):
        span, heads = slice(starts[first], starts[end]), starts[first:end] - starts[first]
        entries = matrix.data[span] if is_sparse else matrix[first:end].ravel()
        columns = matrix.indices[span] if is_sparse else np.tile(np.arange(n), end - first)
        height, counts = max(matrices.STRETCH // (len(entries) + 1), 1), np.diff(starts[first : end + 1])
        for some in (slice(top, top + height) for top in range(0, len(points), height)):
            products = np.stack(two_product(factors := points[some][:, columns], entries), axis=-1)
            underflows = ((np.abs(products[..., 0]) < 2.0**-968) & (factors != 0) & (entries != 0)).any(axis=1)
            terms = np.insert(products.reshape(len(products), -1), 2 * heads, -levels[first:end], axis=1)
            value[some, first:end], errors = sums(terms, 2 * heads + np.arange(end - first))
            bound[some, first:end] = errors + TINIEST * underflows[:, None] * counts
    return value, bound
