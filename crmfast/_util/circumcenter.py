"""The circumcenter of any number of points."""

from typing import Any

import numpy as np

from crmfast._util import checks
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.linear import unit_rows
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array, ArrayLike

FEW = 16  # points, up to which it is worth taking them one by one
TINY = 2.0**-20  # of the distance from the first point: an edge below this is worth keeping


def _lengths(rows: Array) -> Array:
    lengths: Array = (unit_rows(rows)[0] * rows).sum(axis=-1)
    return lengths


def _spanning_tree(points: Array) -> tuple[list[int], list[int]]:
    """The two ends of each edge of the shortest spanning tree, by Prim's method, leaving out repeated points."""
    left = np.arange(1, len(points))
    nearest, apart = np.zeros_like(left), _lengths(points[1:] - points[0])
    tails, heads = [], []
    while left.size:
        i = int(np.argmin(apart))
        head = int(left[i])
        if apart[i] > 0:
            tails.append(int(nearest[i]))
            heads.append(head)
        left, nearest, apart = (np.delete(array, i) for array in (left, nearest, apart))
        if left.size:
            lengths = _lengths(points[left] - points[head])
            nearest, apart = np.where(lengths < apart, head, nearest), np.minimum(lengths, apart)
    return tails, heads


def _noise(blur: Any) -> Any:
    """The rounding in the direction of an edge, whose ends are so many times longer than it."""
    return np.clip(16 * EPSILON * blur, 16 * EPSILON, 2.0**-26)


def _check(misses: Array, noise: float, offset: Array) -> None:
    if np.abs(misses).max(initial=0) > 4 * noise * safe_norm(offset):
        raise ValueError("points have no circumcenter: no sphere passes through them all, as when they are colinear")


def _offset_of_few(flat: Array) -> Array:
    """The circumcenter less the first point.

    Each edge of a tree gives the equation of its bisector. Tiny edges survive, as they would not as differences of two
    long ones, and no Gram matrix squares the condition number.
    """
    tails, heads = _spanning_tree(flat)
    offset = np.zeros(flat.shape[1])
    if len(tails) == 1:
        offset = (flat[heads[0]] - flat[0]) / 2
    elif tails:
        edges = flat[heads] - flat[tails]
        rows = unit_rows(edges)[0]
        levels = (rows * (flat[tails] - flat[0] + edges / 2)).sum(axis=1)
        with np.errstate(over="ignore"):
            noise = _noise((np.maximum(_lengths(flat[tails]), _lengths(flat[heads])) / _lengths(edges)).max())
        while len(rows) and (sizes := np.linalg.norm(rows, axis=1)).max() > noise:
            pivot = int(np.argmax(sizes))
            direction, level = rows[pivot] / sizes[pivot], levels[pivot] / sizes[pivot]
            offset += level * direction
            rows, levels = np.delete(rows, pivot, axis=0), np.delete(levels, pivot)
            for _ in range(2):
                parts = rows @ direction
                rows, levels = rows - np.outer(parts, direction), levels - parts * level
        _check(levels, noise, offset)
    return offset


def _quick_lengths(rows: Array) -> Array:
    """`_lengths`, which only those rows need whose squares leave the range."""
    with np.errstate(all="ignore"):
        lengths: Array = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    extreme = ~((lengths > 1e-140) & (lengths < 1e140))
    lengths[extreme] = _lengths(rows[extreme])
    return lengths


def _offset_of_many(flat: Array) -> Array:
    """The same by least squares, for a tree that costs only a sort.

    Each point hangs from the first, or from its neighbour along an arbitrary direction if that edge is tiny.
    """
    order = np.argsort(flat @ np.sin(np.square(np.arange(1.0, flat.shape[1] + 1))))
    points = flat.take(order, axis=0)
    edges, steps = points - flat[0], np.diff(points, axis=0)
    lengths, short = _quick_lengths(edges), _quick_lengths(steps)
    close = np.flatnonzero(short < TINY * lengths[1:])
    middles = edges[close] + steps[close] / 2
    edges[close + 1], lengths[close + 1] = steps[close], short[close]
    divisors = np.where(lengths > 0, lengths, np.inf)  # a repeated point gives a row of zeros
    with np.errstate(over="ignore"):
        noises = _noise((_quick_lengths(points) + lengths) / divisors)
    weights = _noise(1) / noises  # so that all rows have the same rounding
    rows, levels = edges / divisors[:, None] * weights[:, None], lengths / 2 * weights
    levels[close + 1] = (rows[close + 1] * middles).sum(axis=1)
    noise = _noise(1) / np.sqrt(np.square(weights[lengths > 0]).mean() if lengths.any() else 1)
    offset, _, _, values = np.linalg.lstsq(rows, levels, rcond=noise)
    _check(levels - rows @ offset, noise * values[0], offset)
    return np.asarray(offset)


def circumcenter(points: ArrayLike) -> Array:
    """The point of the affine hull of the rows of ``points`` that is equally far from all of them.

    Raises ValueError where there is none, as for three distinct points on a line.
    """
    given = checks.array("points", points)
    if given.ndim < 2:
        raise ValueError(f"points has shape {given.shape}, but needs one row for each point")
    layout = Layout.of(given[0])
    flat = given.reshape(len(given), -1).view(np.float64)
    exponent = max(0, int(np.frexp(np.abs(flat).max())[1]) - 1000)  # so that differences cannot overflow
    flat = np.ldexp(flat, -exponent)

    offset = (_offset_of_many if len(flat) > FEW else _offset_of_few)(flat)
    with np.errstate(over="ignore"):
        center = np.ldexp(flat[0] + offset, exponent)
    if not np.isfinite(center).all():
        raise ValueError("points have their circumcenter beyond the range of float64")
    return layout.points(center)
