"""Least squares on the normals that the faces list, with the pinned coordinates left out.

Dependent normals get the weights of least norm.
"""

import importlib.util
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from crmfast._gradients.face import Face, times, times_transposed
from crmfast._util import matrices
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array

WORST = 1e6  # the trace of an inverse Gram matrix up to which Cholesky's factor gives eight digits
DENSE_WORK = 2**24  # the products of a Gram matrix, beyond which sparse normals are factored as they are
DAMPING = 1e-8  # the singular value below which sparse normals count as dependent


def _invert_lower(lower: Array) -> None:
    """In place, by halves, as NumPy has no triangular solve for stacks. The diagonal comes inverted."""
    if (half := lower.shape[1] // 2) == 0:
        return
    first, corner, last = lower[:, :half, :half], lower[:, half:, :half], lower[:, half:, half:]
    _invert_lower(first)
    _invert_lower(last)
    scaled = corner * first if half == 1 else corner @ first
    np.negative(last * scaled if last.shape[1] == 1 else last @ scaled, out=corner)


def _inverse_factor(rows: Array, blur: Array) -> tuple[Array, Array]:
    """The inverse of the Cholesky factor of each Gram matrix, and whether it is accurate. Zero rows get zeros."""
    gram, k = rows @ rows.swapaxes(1, 2), rows.shape[1]
    diagonal = gram.reshape(len(gram), -1)[:, :: k + 1]
    is_zero = diagonal <= blur * blur
    diagonal += np.where(is_zero, 1.0, 4 * k * EPSILON)
    try:
        gram[:] = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        gram[:] = np.nan
    diagonal[:] = ~is_zero / diagonal
    _invert_lower(gram)
    return gram, np.einsum("rij,rij->r", gram, gram) <= WORST


def _gather(faces: Sequence[Face], numbers: Array, n: int) -> Array:
    """The normals with these numbers, counted through the faces. A number beyond them gives zeros."""
    is_in_order = all(isinstance(face.part.columns, slice) for face in faces)
    if is_in_order and all(face.normals.ndim == 3 and face.normals.shape[::2] == (1, n) for face in faces):
        return np.vstack([*(face.normals[0] for face in faces), np.zeros(n)]).take(numbers, axis=0)
    rows, first = np.zeros((*numbers.shape, n)), 0
    for face in faces:
        normals, count = face.normals, face.active.shape[1]
        i, slot = np.nonzero((first <= numbers) & (numbers < first + count))
        j, first = numbers[i, slot] - first, first + count
        where = (i, slot) if isinstance(face.part.columns, slice) else (i[:, None], slot[:, None])
        rows[(*where, face.part.columns)] = normals[j].toarray() if normals.ndim == 2 else normals[i % len(normals), j]
    return rows


class DenseFactors:
    """Each row's active normals, packed at the front of a stack. Where they are nearly dependent, an SVD serves."""

    def __init__(self, faces: Sequence[Face], active: Array, free: Array, blur: Array) -> None:
        counts, n, self.count = active.sum(axis=1), free.shape[1], active.shape[1]
        self.numbers = np.full((len(active), counts.max()), self.count)  # of the constraint in each slot
        self.numbers[np.arange(counts.max()) < counts[:, None]] = np.nonzero(active)[1]
        self.rows = rows = _gather(faces, self.numbers, n)
        if not free.all():
            rows *= free[:, None].astype(float)
        self.inverse, is_accurate = _inverse_factor(rows[:, :n], blur)
        self.hard: Any = np.flatnonzero(~is_accurate | (counts > n))
        if len(self.hard):
            self.inverse[self.hard] = 0
            left, values, right = np.linalg.svd(rows[self.hard], full_matrices=False)
            is_kept = values > blur[self.hard]
            self.left, self.right = left / np.where(is_kept, values, np.inf)[:, None], right * is_kept[:, :, None]

    def split(self, z: Array) -> tuple[Array, Array]:
        """What the normals leave of vectors that are 0 where they are pinned, and a weight for each constraint."""
        rows, packed = self.rows[:, : z.shape[1]], np.zeros((len(z), self.rows.shape[1]))
        packed[:, : z.shape[1]] = found = times_transposed(self.inverse, times(self.inverse, times(rows, z)))
        rest = z - times_transposed(rows, found)
        if len(self.hard):
            hard = self.hard if len(rows) > 1 else slice(None)
            parts = times(self.right, z[hard])
            packed[hard], rest[hard] = times(self.left, parts), z[hard] - times_transposed(self.right, parts)
        weights = np.zeros((len(z), self.count + 1))
        weights[np.arange(len(z))[:, None], self.numbers] = packed
        return rest, weights[:, :-1]


class SparseFactors:
    """SuperLU's factors of [[δI, Nᵀ], [N, -δI]], for one row at a time."""

    def __init__(self, faces: Sequence[Face], active: Array, free: Array) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.active, self.factors, n = active, [], free.shape[1]
        entries, columns, widths = [], [], []
        for face in faces:
            normals, own = face.normals, face.part.places
            if normals.ndim == 2:
                values, places, counts = normals.data[None], normals.indices, np.diff(normals.indptr)
            else:
                values, (_, m, width) = normals.reshape(len(normals), -1), normals.shape
                places, counts = np.tile(np.arange(width), m), np.full(m, width)
            entries.append(np.broadcast_to(values, (len(active), len(places))))
            columns.append(own[places])
            widths.append(counts)
        pattern = np.concatenate(columns), np.append(0, np.concatenate(widths).cumsum())
        for data, is_active, is_free in zip(np.hstack(entries), active, cycle(free), strict=False):
            rows = sparse.csr_array((data, *pattern), shape=(len(is_active), n))[np.flatnonzero(is_active)]
            rows.data *= is_free[rows.indices]
            rows.eliminate_zeros()
            corners = DAMPING * sparse.eye_array(n), -DAMPING * sparse.eye_array(rows.shape[0])
            self.factors.append(splu(sparse.block_array([[corners[0], rows.T], [rows, corners[1]]], format="csc")))

    def split(self, z: Array) -> tuple[Array, Array]:
        rest, weights, n = z.copy(), np.zeros((len(z), self.active.shape[1])), z.shape[1]
        for i, (factor, is_active) in enumerate(zip(self.factors, self.active, strict=True)):
            rows = slice(i, i + 1) if len(self.factors) > 1 else slice(None)
            side = np.zeros((factor.shape[0], len(z[rows])))
            for _ in range(3):  # each pass takes away all but δ² / (δ² + σ²) of what lies along a singular vector
                side[:n] = rest[rows].T
                rest[rows] = DAMPING * factor.solve(side)[:n].T
            side[:n] = (z[rows] - rest[rows]).T  # with a residual, rounding would swamp the weights of dependent rows
            weights[rows, is_active] = factor.solve(side)[n:].T
        return rest, weights


def factorise(faces: Sequence[Face], free: Array, blur: Array) -> DenseFactors | SparseFactors | None:
    """For faces that have normals, or None if none is active. If all rows share them, they are factored once."""
    heights = [len(stack) for face in faces for stack in (face.active, face.normals) if not matrices.is_sparse(stack)]
    height, n = max([len(free), *heights]), free.shape[1]
    if not any(face.active.any() for face in faces):
        return None
    active = np.hstack([np.broadcast_to(face.active, (height, face.active.shape[1])) for face in faces])
    k = int(active.sum(axis=1).max())
    if k * n * min(k, n) > DENSE_WORK:
        entries = sum(face.normals.nnz if face.normals.ndim == 2 else face.normals[0].size for face in faces)
        if 16 * entries < active.shape[1] * n and importlib.util.find_spec("scipy"):
            return SparseFactors(faces, active, free)
    return DenseFactors(faces, active, free, blur if height > 1 else blur.max(axis=0, keepdims=True))
