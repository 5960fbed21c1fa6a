"""The twin of _kernels/semidefinite.pxd."""

import math

import numpy as np

from crmfast._util.sums import EPSILON, deliver, in_turn, inverse_power
from crmfast._util.types import Array, Projection, Vector

NEGLIGIBLE = 2.0**-100
LEAST_SQUARE = 2.0**-900
STEPS = 30


def _sum(terms: Array) -> Array:
    """Along the first axis, in turn, from zero."""
    return 0.0 + in_turn(terms) if len(terms) else np.zeros(terms.shape[1:])


def _make_tridiagonal(a: Array) -> tuple[list[float], list[float], Array]:
    """The diagonal, the entries beside it, and rows that are the basis in which the matrix has this form."""
    n, reflections = len(a), []
    beside = [0.0] * (n - 1)
    for k in range(n - 1, 0, -1):
        v = a[k, :k]
        square, near = float(_sum(v[:-1] * v[:-1])), float(v[-1])
        beside[k - 1] = near
        if square < LEAST_SQUARE:
            continue
        length = math.copysign(math.sqrt(square + near * near), near)
        beside[k - 1], v[-1] = -length, near + length
        weight, image = 1 / (length * v[-1]), _sum(v[:, None] * a[:k, :k])
        change = np.outer(v, weight * (image - 0.5 * weight * _sum(v * image) * v))
        a[:k, :k] -= change + change.T
        reflections.append((k, weight, v))
    basis = np.eye(n)
    for k, weight, v in reversed(reflections):
        basis[:k, :k] -= np.outer(weight * v, _sum(v[:, None] * basis[:k, :k]))
    return a.diagonal().tolist(), beside, basis.T.copy()


def _take_qr_step(d: list[float], beside: list[float], rows: Array, low: int, high: int) -> None:
    half, square = 0.5 * (d[high - 1] - d[high]), beside[high - 1] * beside[high - 1]
    x = d[low] - (d[high] - square / (half + math.copysign(math.sqrt(half * half + square), half)))
    link = bulge = beside[low]
    for k in range(low, high):
        square = x * x + bulge * bulge
        r, c, s = x, 1.0, 0.0
        if square >= LEAST_SQUARE:
            r = math.sqrt(square)
            c, s = x / r, bulge / r
        if k > low:
            beside[k - 1] = r
        t = s * (d[k + 1] - d[k]) + c * (2 * link)
        d[k], d[k + 1], x = d[k] + s * t, d[k + 1] - s * t, c * t - link
        if k + 1 < high:
            bulge, link = s * beside[k + 1], c * beside[k + 1]
        upper, lower = rows[k], rows[k + 1]
        rows[k], rows[k + 1] = c * upper + s * lower, c * lower - s * upper
    beside[high - 1] = x


def _diagonalise(d: list[float], beside: list[float], rows: Array) -> bool:
    def is_joined(k: int) -> bool:
        return abs(beside[k]) > EPSILON * (abs(d[k]) + abs(d[k + 1])) + NEGLIGIBLE

    high = len(d) - 1
    for _ in range(STEPS * len(d)):
        while high and not is_joined(high - 1):
            high -= 1
        if not high:
            return True
        low = high - 1
        while low and is_joined(low - 1):
            low -= 1
        _take_qr_step(d, beside, rows, low, high)
    return False


def project_semidefinite(x: Vector, n: int, parts: int) -> Projection:
    point = x.reshape(n, n, parts)
    hermitian = 0.5 * point + np.array([0.5, -0.5])[:parts] * point.transpose(1, 0, 2)
    if not np.isfinite(hermitian).all():
        return deliver(x, x * np.nan)
    scale = inverse_power(abs(hermitian).max())
    re, im = scale * hermitian[..., 0], scale * hermitian[..., -1]
    diagonal, beside, rows = _make_tridiagonal(re if parts == 1 else np.block([[re, im.T], [im, re]]))
    if not _diagonalise(diagonal, beside, rows):
        return deliver(x, x * np.nan)
    values = np.array(diagonal)
    is_negative = 2 * np.count_nonzero(values < 0) < len(values) and -values.min() <= values.max()
    side = np.zeros_like(rows)
    for value, row in zip(-values if is_negative else values, rows, strict=True):
        if value > 0:
            side += np.outer(math.sqrt(value) * row, math.sqrt(value) * row)
    if parts == 2:
        side = 0.5 * np.stack([side[:n, :n] + side[n:, n:], side[n:, :n] - side[:n, n:]], axis=-1)
    return deliver(x, float(is_negative) * hermitian.ravel() + side.ravel() / scale)
