"""A linear set's *gain*: a point within its bounds is at most so many times as far from it as from its farthest row.

So the rows of a `System` alone bound the distances to all its sets, and a batch needs no factors for each problem.
"""

import math

import numpy as np

from crmfast._runtime.objects import Set
from crmfast._runtime.replacing import kept
from crmfast._util import echelon, linear, matrices
from crmfast._util.layout import Layout
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array, Vector
from crmfast.sets._affine import Affine
from crmfast.sets._sorted import Simplex

FAINTEST = 1e-3  # singular value of unit rows. A gain from a smaller one would hardly ever meet a tolerance.
LARGEST = 2**18  # entries of a matrix whose singular values are worth finding


def _least_nonzero(matrix: Array, rows: Array) -> float:
    """The least singular value of dependent unit rows that is not 0, or 0 if other units would give another rank."""
    values = np.linalg.svd(rows, compute_uv=False)
    rank = linear.rank_of(values, rows.shape)
    return float(values[rank - 1]) if rank and not echelon.hides_rank(matrix, rank) else 0.0


def gains_of_equations(stack: Array) -> Vector:
    """For each real matrix: √m over the least singular value of its m unit rows, rounded up to a power of two."""
    count, m, n = stack.shape
    if m * n > LARGEST:
        return np.full(count, np.inf)
    rows, least = linear.unit_rows(stack)[0], np.zeros(count)
    if m <= n:
        squares = np.linalg.eigvalsh(rows @ rows.swapaxes(1, 2))[:, 0]
        least = np.sqrt(np.maximum(squares - 8 * m * n * EPSILON, 0))
    for i in np.flatnonzero(least < FAINTEST):
        least[i] = _least_nonzero(stack[i], rows[i])
    exponents = np.frexp(1.001 * math.sqrt(m) / np.maximum(least, FAINTEST))[1]
    return np.where(least < FAINTEST, np.inf, np.ldexp(1.0, exponents))


def gain_of(entry: Set, layout: Layout) -> float:
    """For a set among `LINEAR`. It is infinite if it is not known. The rows of a polyhedron count as sets."""
    if not isinstance(entry, Affine):
        return math.sqrt(layout.n) if isinstance(entry, Simplex) else 1.0
    if math.prod(entry.matrix.shape) > LARGEST:
        return math.inf

    def find() -> float:
        matrix = entry._flat_data(layout)[0]
        return float(gains_of_equations((matrix.toarray() if matrices.is_sparse(matrix) else matrix)[None])[0])

    return kept(entry, ("gain", layout.is_complex), find)
