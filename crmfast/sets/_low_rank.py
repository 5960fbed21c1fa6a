"""The nearest matrix of low rank, without a full singular value decomposition where the result can be verified.

Let orthonormal U and V satisfy X V = U S, and Uᴴ X = S Vᴴ up to rounding, for a diagonal S. Then these are singular
vectors of a matrix within rounding of X. They are its leading ones if the least of S exceeds the 2-norm of X - U Uᴴ X.
Each way below ends in both tests, so a poor start costs only time.
"""

import math

import numpy as np
from numpy.linalg import norm

from crmfast._util.sums import EPSILON
from crmfast._util.types import Array

SHORTEST = 32  # side, below which the whole decomposition is fastest
SPARE = 2  # vectors that are iterated beyond the rank
ROUNDING = 128 * EPSILON  # the miss allowed in those equations, as a share of the Frobenius norm; LAPACK's is as large
GAP = 1e-9  # the least between squares of singular values, as a share of the square of that norm


def truncate(rank: int, x: Array, size: float) -> Array:
    """``size`` is the Frobenius norm, which is moderate."""
    if rank >= min(x.shape):
        return x.copy()
    if rank and min(x.shape) >= max(SHORTEST, 2 * rank):
        wide = x if x.shape[0] <= x.shape[1] else x.T
        for way in (_by_iteration, _by_gram_matrix):
            if (factors := way(rank, wide, size)) is not None:
                left, right = factors
                return left.conj().T @ right if wide is x else right.T @ left.conj()
    left, values, right = np.linalg.svd(x, full_matrices=False)
    side = slice(rank, None) if 2 * rank > len(values) else slice(rank)  # the shorter one
    part: Array = (left[:, side] * values[side]) @ right[side]
    return np.subtract(x, part, out=part) if side.start else part


def _scatter(count: int, n: int) -> Array:
    """Rows that look random, and are the same in every call."""
    index = np.arange(1, count * n + 1, dtype=np.uint64)
    index *= index * index * np.uint64(0x9E3779B97F4A7C15)
    return index.view(np.int64).reshape(count, n) * 2.0**-63


def _by_iteration(rank: int, x: Array, size: float) -> tuple[Array, Array] | None:
    """Uᴴ and Uᴴ X, by subspace iteration. It gives up as soon as its rate promises more rounds than are worth it."""
    width = rank + SPARE
    rounds = min(len(x) // (2 * width), len(x) // 16)
    if rounds < 2:
        return None
    image, miss, allowed = _scatter(width, len(x)) @ x, math.inf, ROUNDING * size
    for left_over in reversed(range(rounds)):
        right = np.linalg.qr(image.T)[0].T
        left, values, _ = np.linalg.svd((right.conj() @ x.T).T, full_matrices=False)
        left, least = left.conj().T, float(values[rank - 1])
        image = left @ x
        stray = image[:rank] - image[:rank] @ right.conj().T @ right
        rest = math.sqrt(max((1 + GAP) * size**2 - values[:rank] @ values[:rank], 0))  # bounds |X - U Uᴴ X|
        # With V taken from the image, the miss would be (X - U Uᴴ X) strayᴴ / S.
        before, miss = miss, float(norm(stray)) * rest / max(rest, least)
        if miss <= allowed:
            factors = left[:rank], image[:rank]
            return factors if rest < least or _leads(x - left[:rank].conj().T @ image[:rank], least, allowed) else None
        rate = miss / before if before < math.inf else (values[-1] / least) ** 2
        if not miss * min(rate, 1.0) ** left_over <= allowed:
            break
    return None


def _leads(rest: Array, least: float, allowed: float) -> bool:
    """Whether the 2-norm of the rest is clearly below the least value that is kept, or is only rounding."""
    if norm(rest) <= max(0.999 * least, allowed):
        return True
    try:
        np.linalg.cholesky((1 - GAP * len(rest)) * least**2 * np.eye(len(rest)) - rest @ rest.conj().T)
    except np.linalg.LinAlgError:
        return False
    return True


def _by_gram_matrix(rank: int, x: Array, size: float) -> tuple[Array, Array] | None:
    """The same from the eigenvectors of X Xᴴ. Squaring loses accuracy if the values that are kept differ much."""
    squares, vectors = np.linalg.eigh(x @ x.conj().T)
    if squares[-rank] - squares[-rank - 1] <= GAP * size**2:
        return None
    left = vectors[:, -rank:].conj().T
    image = left @ x
    miss = (image @ x.conj().T) @ vectors[:, :-rank] / np.sqrt(squares[-rank:, None])
    return (left, image) if norm(miss) <= ROUNDING * size else None
