"""SciPy's sparse matrices as arguments. SciPy is imported by whoever made the matrix, never by this module."""

import sys
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from crmfast._util import checks
from crmfast._util.types import Array

Matrix: TypeAlias = Any  # a NumPy array or a scipy.sparse.csr_array
STRETCH = 1 << 16  # entries that are worked on at a time, which keeps temporaries small
LONG = 256  # entries of a row
LARGEST = 2**31 - 1


def is_sparse(value: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def read_matrix(value: Any, what: str, *, real: bool = False) -> Matrix:
    """A read-only copy of the argument ``matrix``, which has a row for each ``what``.

    A sparse one becomes a CSR array with sorted indices and neither duplicates nor stored zeros.
    """
    matrix: Matrix = value if is_sparse(value) else checks.frozen("matrix", value, real=real)
    if matrix.ndim != 2:
        raise ValueError(f"matrix has shape {matrix.shape}, but must be 2-D, with one row for each {what}")
    if not is_sparse(matrix):
        return matrix
    if 0 in matrix.shape:
        raise ValueError(f"matrix is empty (shape {matrix.shape}); it needs at least one row and one column")
    if max(matrix.shape) > LARGEST:
        raise ValueError(f"matrix has shape {matrix.shape}, but can have at most {LARGEST} rows and columns")
    if real and matrix.dtype.kind == "c":
        raise TypeError("matrix must be real, not complex")
    clean = matrix.format == "csr" and checks.clean_rows(matrix.data, matrix.indices, matrix.indptr, *matrix.shape)
    matrix = sys.modules["scipy.sparse"].csr_array(clean, shape=matrix.shape) if clean else _cleaned(matrix)
    matrix.has_canonical_format = True  # or SciPy would try to sort it in place
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    return matrix


def _cleaned(value: Any) -> Matrix:
    matrix = _compress(value)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if value.dtype.kind == "b":
        matrix.data[:] = 1  # True + True is True
    if not (finite := np.isfinite(matrix.data)).all():
        at = int(np.argmin(finite))
        place = f"matrix[{np.searchsorted(matrix.indptr, at, 'right') - 1}, {matrix.indices[at]}]"
        raise ValueError(f"{place} is {'NaN' if np.isnan(matrix.data[at]) else 'infinite'}; matrix must be finite")
    return matrix


def _demand(condition: object, cause: str) -> None:
    if not condition:
        raise ValueError(f"matrix is a malformed sparse matrix: {cause}")


def _indices(name: str, value: object, length: int, end: int) -> Array:
    """The first ``length`` of some indices, which must lie below ``end``."""
    indices = np.asarray(value)
    _demand(indices.ndim == 1 and (indices.dtype.kind in "iu" or not indices.size), f"{name} is no integer vector")
    _demand(len(indices) >= length, f"{name} has {len(indices)} entries, but needs {length}")
    indices = indices[:length]
    _demand(not length or 0 <= indices.min() <= indices.max() < end, f"{name} is out of the range 0 to {end - 1}")
    return indices


def _compress(matrix: Any) -> Any:
    """A CSR array with memory of its own. SciPy's routines trust index arrays, so they get only checked ones."""
    from scipy import sparse

    (m, n), kind = matrix.shape, matrix.format
    if kind == "lil":
        _demand(len(matrix.rows) == len(matrix.data) == m, "rows or data has the wrong length")
        _demand(list(map(len, matrix.rows)) == list(map(len, matrix.data)), "rows and data differ in length")
        return _compress(matrix.tocsr())
    if kind == "dia":
        return _compress(sparse.dia_array((matrix.data, matrix.offsets), shape=(m, n)).tocoo())
    if kind not in ("coo", "csr", "csc", "bsr"):
        return _compress(matrix.tocoo())
    data = checks.numbers("matrix", matrix.data)
    _demand(data.ndim == (3 if kind == "bsr" else 1), f"data has shape {data.shape}")
    index = np.int32 if data.size <= LARGEST else np.int64
    if kind == "coo":
        rows, columns = _indices("row", matrix.row, len(data), m), _indices("col", matrix.col, len(data), n)
        places = rows.astype(index, copy=False), columns.astype(index, copy=False)
        return sparse.coo_array((data, places), shape=(m, n)).tocsr()
    height, width = data.shape[1:] or (1, 1)
    _demand(height and width and m % height == n % width == 0, "its blocks do not tile it")
    outer, inner = (n, m) if kind == "csc" else (m // height, n // width)
    starts = _indices("indptr", matrix.indptr, outer + 1, len(data) + 1)
    _demand(starts[0] == 0 and (starts[:-1] <= starts[1:]).all(), "indptr must rise from 0")
    count, kept = int(starts[-1]), kind == "csr"  # the other formats are copied as they are converted
    indices = _indices("indices", matrix.indices, count, inner).astype(index, copy=kept)
    data = data[:count].copy() if kept and np.may_share_memory(data, matrix.data) else data[:count]
    return getattr(sparse, f"{kind}_array")((data, indices, starts.astype(index)), shape=(m, n)).tocsr()


def stretches(starts: Array) -> Iterator[tuple[int, int]]:
    """Ranges of rows with about `STRETCH` entries each, from where each row starts."""
    cuts = np.unique(np.r_[0, np.searchsorted(starts, np.arange(STRETCH, starts[-1], STRETCH)), len(starts) - 1])
    return zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True)


def row_sizes(matrix: Matrix) -> tuple[Array, Array]:
    """Each row's norm as a factor and an exponent of 2, so that it cannot overflow. The factor of a zero row is 1."""
    norms, exponents = np.ones(matrix.shape[0]), np.zeros(matrix.shape[0], np.int16)
    for first, end in stretches(matrix.indptr):
        starts = matrix.indptr[first : end + 1]
        entries, counts = np.abs(matrix.data[starts[0] : starts[-1]]), np.diff(starts)
        filled = np.flatnonzero(counts)
        heads = starts[filled] - starts[0]
        exponents[first + filled] = powers = np.frexp(np.maximum.reduceat(entries, heads))[1]
        entries = np.ldexp(entries, -np.repeat(powers, counts[filled]))
        norms[first + filled] = np.sqrt(np.add.reduceat(entries * entries, heads))
    return norms, exponents


def times(matrix: Matrix, x: Array) -> Array:
    """``matrix @ x``. SciPy sums a row in turn, which loses digits in a long one; NumPy sums it pairwise."""
    products: Array = matrix @ x
    if is_sparse(matrix):
        for i in np.flatnonzero(np.diff(matrix.indptr) > LONG):
            span = slice(matrix.indptr[i], matrix.indptr[i + 1])
            products[i] = (matrix.data[span] * x[matrix.indices[span]]).sum()
    return products


def summing_error(matrix: Matrix) -> float:
    """What a kernel's products with unit rows add to its ``condition``: they sum up to 128 numbers in turn."""
    return summing_error_of(int(np.diff(matrix.indptr).max()))


def summing_error_of(longest: int) -> float:
    return (min(longest, 128) + min(longest // 128, 128) + longest // 128**2) / 32


def with_data(matrix: Matrix, data: Array) -> Matrix:
    """The same pattern with other entries."""
    return type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def spread(matrix: Matrix, values: Array) -> Array:
    """One value for each row, as one for each entry."""
    return np.repeat(values, np.diff(matrix.indptr))
