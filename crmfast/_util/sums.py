"""The twins' arithmetic: sums in the compiled core's order, and norms at any scale."""

from typing import Any

import numpy as np

from crmfast._util.types import Projection, Real, Vector

EPSILON = 2.0**-53
COLINEAR = 2e-15  # the squared sine up to which two directions count as one
CHUNK = 4096
RUN = 128  # terms of a sparse row that are summed in turn


def allowance(n: int, condition: float = 0.0, size: float = 0.0) -> tuple[float, float]:
    """A residual's relative and absolute error, as `describe` in _steps/run.pxd has them."""
    summing = min(n, CHUNK) / 32 + min(n // (4 * CHUNK), 512)  # what long sums add to the rounding
    return (16 * (1 + condition) + summing) * EPSILON, (8 + summing) * EPSILON * size


def total(terms: Vector) -> Real:
    """Sum along the last axis: term i goes to strand i mod 8, strands fold by halves, chunks add left to right."""
    result = 0.0
    for start in range(0, terms.shape[-1], CHUNK):
        chunk = terms[..., start : start + CHUNK]
        padded = np.zeros((*chunk.shape[:-1], -(-chunk.shape[-1] // 8) * 8))
        padded[..., : chunk.shape[-1]] = chunk
        strands = padded.reshape(*chunk.shape[:-1], padded.shape[-1] // 8, 8).cumsum(axis=-2)[..., -1, :]
        four = strands[..., :4] + strands[..., 4:]
        two = four[..., :2] + four[..., 2:]
        result = result + (two[..., 0] + two[..., 1])
    return result


def in_turn(terms: Any) -> Any:
    """Sum along the first axis, left to right."""
    return np.cumsum(terms, axis=0)[-1]


def dot(x: Vector, y: Vector, scale: Real = 1.0) -> Real:
    """(scale x) · (scale y). The rows of a point of the product space are added in turn."""
    sums = total((scale * x) * (scale * y))
    return in_turn(sums) if x.ndim > 1 else sums


def norm(x: Vector) -> Real:
    square = total(x * x)
    scale = 2.0**600 if square <= 2.0**-800 else 2.0**-600 if square >= 2.0**800 else 1.0
    return np.sqrt(square if scale == 1 else dot(x, x, scale)) / scale


def norms(rows: Vector) -> Vector:
    """The norm of each row, whose bits do not depend on the other rows."""
    scale = inverse_power(abs(rows).max(axis=-1, keepdims=True, initial=0))
    lengths: Vector = np.sqrt(total(np.square(scale * rows))) / scale[..., 0]
    return lengths


def moderate(length: Real) -> bool:
    return bool(2.0**-200 < length < 2.0**200)


def inverse_power(value: Real) -> Real:
    """The power of two that takes a positive number into [1, 2), or as near as the normal powers allow."""
    return np.ldexp(1.0, 1 - np.frexp(np.fmin(np.maximum(value, 2.0**-1022), 2.0**1022))[1])


def scale_for(length: Real) -> Real:
    """A power of two that makes products of such lengths safe."""
    return 1.0 if moderate(length) else inverse_power(length)


def deliver(x: Vector, p: Vector) -> Projection:
    return p, p - x, norm(p - x)


def _sums(groups: Any, terms: Vector, count: int) -> Vector:
    """The sum of each group, taken in turn."""
    return np.bincount(groups, terms, count).astype(np.float64)


def row_products(values: Vector, columns: Any, starts: Any, x: Vector) -> Vector:
    """A sparse matrix times x. A row's terms are summed in turn in runs of 128, then those in runs, then all."""
    rows, terms = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), values * x[columns]
    places = np.arange(len(values)) - starts[rows]
    for _ in range(2):
        opens = places % RUN == 0
        rows, terms, places = rows[opens], _sums(np.cumsum(opens) - 1, terms, 0), places[opens] // RUN
    return _sums(rows, terms, len(starts) - 1)


def add_rows(values: Vector, columns: Any, starts: Any, weights: Vector, out: Vector) -> Vector:
    """Add the weighted rows of a sparse matrix to ``out``, in turn."""
    np.add.at(out, columns, np.repeat(weights, np.diff(starts)) * values)
    return out
