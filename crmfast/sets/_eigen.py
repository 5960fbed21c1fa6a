"""The twins of eigen.pxd, semidefinite.pxd and spectrum.pxd in _kernels/."""

import math
from collections.abc import Callable

import numpy as np

from crmfast._util.sums import EPSILON, deliver, in_turn, inverse_power
from crmfast._util.types import Array, Projection, Vector

NEGLIGIBLE = 2.0**-100
LEAST_SQUARE = 2.0**-900
STEPS = 30


def sum_rows(terms: Array) -> Array:
    """Along the first axis, in turn, from zero."""
    return 0.0 + in_turn(terms) if len(terms) else np.zeros(terms.shape[1:])


def multiply(left: Array, rows: Array) -> Array:
    return sum_rows(left.T[:, :, None] * rows[:, None])


def _make_tridiagonal(a: Array) -> tuple[list[float], list[float], Array]:
    """The diagonal, the entries beside it, and rows that are the basis in which the matrix has this form."""
    n, reflections = len(a), []
    beside = [0.0] * (n - 1)
    for k in range(n - 1, 0, -1):
        v = a[k, :k]
        square, near = float(sum_rows(v[:-1] * v[:-1])), float(v[-1])
        beside[k - 1] = near
        if square < LEAST_SQUARE:
            continue
        length = math.copysign(math.sqrt(square + near * near), near)
        beside[k - 1], v[-1] = -length, near + length
        weight, image = 1 / (length * v[-1]), sum_rows(v[:, None] * a[:k, :k])
        change = np.outer(v, weight * (image - 0.5 * weight * sum_rows(v * image) * v))
        a[:k, :k] -= change + change.T
        reflections.append((k, weight, v))
    basis = np.eye(n)
    for k, weight, v in reversed(reflections):
        basis[:k, :k] -= np.outer(weight * v, sum_rows(v[:, None] * basis[:k, :k]))
    return a.diagonal().tolist(), beside, basis.T.copy()


def _combine_complex(rows: Array, weights: Array, sign: float) -> Array:
    """A complex vector is a pair of real ones, along the last axis but one."""
    plain, turned = (sum_rows(part[:, None, None] * rows) for part in weights)
    return np.array([plain[0] - sign * turned[1], plain[1] + sign * turned[0]])


def _multiples(a: Array, b: Array, v: Array) -> Array:
    """A row (a + ib) v for each entry of a and b."""
    return np.stack([np.outer(a, v[0]) - np.outer(b, v[1]), np.outer(a, v[1]) + np.outer(b, v[0])], axis=1)


def _take_phase(re: float, im: float) -> tuple[float, float, float]:
    scale = float(inverse_power(abs(re) + abs(im)))
    a, b = scale * re, scale * im
    size = math.sqrt(a * a + b * b)
    return (a / size, b / size, size / scale) if size else (1.0, 0.0, 0.0)


def _make_complex_tridiagonal(a: Array) -> tuple[list[float], list[float], Array]:
    n, reflections, basis = len(a), [], np.zeros_like(a)
    beside, basis[-1, 0, -1] = [0.0] * (n - 1), 1.0
    for k in range(n - 1, 0, -1):
        v, (c, s) = a[k, :, :k], basis[k, :, k]
        square, (re, im, near) = float(sum_rows((v * v).T[:-1]).sum()), _take_phase(*v[:, -1])
        beside[k - 1], basis[k - 1, :, k - 1] = near, _take_phase(c * re - s * im, c * im + s * re)[:2]
        if square < LEAST_SQUARE:
            continue
        length = math.sqrt(square + near * near)
        beside[k - 1], v[:, -1] = -length, ((near + length) * re, (near + length) * im)
        weight, image = 1 / (length * (near + length)), _combine_complex(a[:k, :, :k], v, 1.0)
        w = weight * (image - 0.5 * weight * sum_rows((v * image).T).sum() * v)
        a[:k, :, :k] = a[:k, :, :k] - _multiples(w[0], -w[1], v) - _multiples(v[0], -v[1], w)
        reflections.append((k, weight, v))
    for k, weight, v in reversed(reflections):
        basis[:k, :, :k] -= _multiples(weight * v[0], weight * v[1], _combine_complex(basis[:k, :, :k], v, -1.0))
    return a[:, 0].diagonal().tolist(), beside, basis.T.reshape(n, 2 * n).copy()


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


def _hermitian_part(x: Vector, n: int, parts: int) -> Array:
    point = x.reshape(n, n, parts)
    hermitian: Array = 0.5 * point + np.array([0.5, -0.5])[:parts] * point.transpose(1, 0, 2)
    return hermitian


def project_semidefinite(x: Vector, n: int, parts: int, floor: float) -> Projection:
    hermitian = _hermitian_part(x, n, parts)
    if not np.isfinite(hermitian).all():
        return deliver(x, x * np.nan)
    scale = inverse_power(max(abs(hermitian).max(), floor))
    re, im = scale * hermitian[..., 0], scale * hermitian[..., -1]
    diagonal, beside, rows = _make_tridiagonal(re if parts == 1 else np.block([[re, im.T], [im, re]]))
    if not _diagonalise(diagonal, beside, rows):
        return deliver(x, x * np.nan)
    values = np.array(diagonal) - scale * floor
    is_negative = 2 * np.count_nonzero(values < 0) < len(values) and -values.min() <= values.max()
    side = np.zeros_like(rows)
    for value, row in zip(-values if is_negative else values, rows, strict=True):
        if value > 0:
            side += np.outer(math.sqrt(value) * row, math.sqrt(value) * row)
    if parts == 2:
        side = 0.5 * np.stack([side[:n, :n] + side[n:, n:], side[n:, :n] - side[:n, n:]], axis=-1)
    p = float(is_negative) * hermitian.ravel() + side.ravel() / scale
    if floor and not is_negative:
        p[:: (n + 1) * parts] += floor
    return deliver(x, p)


def _project_by_order(x: Vector, n: int, parts: int, base: float, weigh: Callable[..., Array]) -> Projection:
    """``weigh`` gets the eigenvalues' places in descending order, the scaled eigenvalues, and the scale."""
    hermitian = _hermitian_part(x, n, parts)
    if not np.isfinite(hermitian).all():
        return deliver(x, x * np.nan)
    scale = inverse_power(abs(hermitian).max())
    a = scale * hermitian.transpose(0, 2, 1)
    diagonal, beside, rows = _make_tridiagonal(a[:, 0]) if parts == 1 else _make_complex_tridiagonal(a)
    if not _diagonalise(diagonal, beside, rows):
        return deliver(x, x * np.nan)
    values = np.array(diagonal)
    weights = weigh(np.argsort(-values, kind="stable").argsort(), values, scale)
    table = multiply((weights[:, None] * rows)[weights != 0].T, rows[weights != 0])
    re, is_below = table if parts == 1 else table[:n, :n] + table[n:, n:], np.tri(n, k=-1, dtype=bool)
    re.flat[:: n + 1] += base
    planes = [np.where(is_below, re, re.T)]
    if parts == 2:
        im = np.tril(table[:n, n:] - table[n:, :n], -1)
        planes.append(np.where(is_below, im, 0.0 - im.T))
    return deliver(x, np.stack(planes, axis=-1).ravel())


def project_spectrum(x: Vector, n: int, parts: int, spectrum: Vector) -> Projection:
    return _project_by_order(x, n, parts, spectrum[n // 2], lambda places, *_: spectrum[places] - spectrum[n // 2])


def project_low_rank_semidefinite(x: Vector, n: int, parts: int, rank: int) -> Projection:
    def weigh(places: Array, values: Vector, scale: float) -> Array:
        return np.where((places < rank) & (values > 0), values / scale, 0.0)

    return _project_by_order(x, n, parts, 0.0, weigh)
