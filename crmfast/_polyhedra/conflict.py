"""Farkas's weights from the multipliers on the central path: few of them, and cancelling to rounding."""

from collections.abc import Iterator

import numpy as np

from crmfast._polyhedra.central_path import Path
from crmfast._polyhedra.reduced import Reduced
from crmfast._util.sums import EPSILON
from crmfast._util.types import Real, Vector


def clearance(system: Reduced, y: Vector, normal: Vector) -> Real:
    """About how far from the start the weights y rule out a point. ``normal`` is Aᵀ y."""
    weights = np.concatenate([y, -normal])
    sides = np.where(weights > 0, system.upper, system.lower)
    is_bounded = np.isfinite(sides)
    rest = np.where(is_bounded[system.m :], 0, normal)
    return (rest @ system.start - weights @ np.where(is_bounded, sides, 0)) / (np.sqrt(rest @ rest) + 1e-100)


def sharpened(path: Path) -> Iterator[tuple[Vector, Vector]]:
    """Weights y on the active rows alone, and Aᵀ y, which is 0 for each entry that is at no bound.

    The path's own factors serve for the corrections, as they are stiff on just the active sides. The second offer leans
    a little on each entry's bound, so that the bound can cancel what rounding leaves.
    """
    system, m, zeros = path.system, path.system.m, np.zeros(path.system.n)
    active = system.gather(system.signs * path.z * path.is_active)
    y, is_loose = active[:m], active[m:] == 0
    leaning = np.isfinite(system.lower[m:]) * 1.0 - np.isfinite(system.upper[m:])
    normal = system.products(y, zeros)[1]
    for lean in (0, 64 * EPSILON):
        least = np.inf
        for _ in range(8):
            terms = system.equations.terms(np.concatenate([y, zeros]))[m:]
            misses = is_loose * (lean * leaning * terms - normal)
            if not EPSILON / 4 * terms.max(initial=0) < (size := np.abs(misses).max(initial=0)) < least / 2:
                break
            moved = y + system.equations.solve(np.concatenate([np.zeros(m), misses]), 0.1)[:m]
            y, least = np.where((moved * y > 0) & (np.abs(moved) > 1e-15 * np.abs(y).max()), moved, 0), size
            normal = system.products(y, zeros)[1]
        yield y, normal
