"""The circumcenter of any number of points."""

import numpy as np

from crmfast._util import checks
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.linear import unit_rows
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array, ArrayLike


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

    # Each edge of the tree gives the equation of its bisector. Tiny edges survive, as they would not as differences
    # of two long ones, and no Gram matrix squares the condition number.
    tails, heads = _spanning_tree(flat)
    offset = np.zeros(layout.n)
    if len(tails) == 1:
        offset = (flat[heads[0]] - flat[0]) / 2
    elif tails:
        edges = flat[heads] - flat[tails]
        rows = unit_rows(edges)[0]
        levels = (rows * (flat[tails] - flat[0] + edges / 2)).sum(axis=1)
        with np.errstate(over="ignore"):
            blur = (np.maximum(_lengths(flat[tails]), _lengths(flat[heads])) / _lengths(edges)).max()
        noise = min(16 * EPSILON * max(blur, 1), 2.0**-26)
        while len(rows) and (sizes := np.linalg.norm(rows, axis=1)).max() > noise:
            pivot = int(np.argmax(sizes))
            direction, level = rows[pivot] / sizes[pivot], levels[pivot] / sizes[pivot]
            offset += level * direction
            rows, levels = np.delete(rows, pivot, axis=0), np.delete(levels, pivot)
            for _ in range(2):
                parts = rows @ direction
                rows, levels = rows - np.outer(parts, direction), levels - parts * level
        if np.abs(levels).max(initial=0) > 4 * noise * safe_norm(offset):
            raise ValueError(
                "points have no circumcenter: no sphere passes through them all, as when they are colinear"
            )
    with np.errstate(over="ignore"):
        center = np.ldexp(flat[0] + offset, exponent)
    if not np.isfinite(center).all():
        raise ValueError("points have their circumcenter beyond the range of float64")
    return layout.points(center)
