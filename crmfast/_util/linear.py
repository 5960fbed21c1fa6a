"""Dense linear algebra for constructors, safe at any scale."""

from typing import NamedTuple

import numpy as np

from crmfast._util.layout import safe_norm
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array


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


def check_missed(missed: float, levels: Array, point: Array, zero_rows: Array | np.bool_) -> None:
    """Refuse equations with unit rows that their least-squares ``point`` misses by more than rounding explains."""
    if not missed <= 1e-12 * (safe_norm(levels) + safe_norm(point)) or levels[zero_rows].any():
        raise ValueError(
            "matrix and rhs contradict each other: the equations are inconsistent, and no x has matrix @ x == rhs"
        )


def realify(matrix: Array) -> Array:
    """The real matrix that acts on interleaved real and imaginary parts as ``matrix`` does on complex vectors."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0.0, -1.0], [1.0, 0.0]])


class Factors(NamedTuple):
    """``rows = left * values @ basis``. ``complement`` completes the basis, if it is the shorter of the two."""

    left: Array
    values: Array
    basis: Array
    complement: Array | None

    @property
    def condition(self) -> float:
        return float(self.values[0] / self.values[-1]) if self.values.size else 0.0


def factor(rows: Array) -> Factors:
    """The singular value decomposition of unit rows, without the values that rounding explains."""
    m, n = rows.shape
    left, values, right = np.linalg.svd(rows, full_matrices=n // 2 < m < n)
    rank = int((values > 4 * EPSILON * max(m, n) * values[0]).sum())
    return Factors(left[:, :rank], values[:rank], right[:rank], right[rank:] if rank > n // 2 else None)
