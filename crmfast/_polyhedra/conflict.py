"""Farkas's weights for a linear system: few of them, and cancelling to rounding."""

from collections.abc import Iterator

import numpy as np

from crmfast._polyhedra.central_path import Path
from crmfast._polyhedra.reduced import Reduced
from crmfast._util.sums import EPSILON
from crmfast._util.types import Vector


def lone_row(system: Reduced) -> Vector:
    """The weights of the row that the bounds on the entries keep farthest from being met, or else zeros."""
    m, equations, zeros = system.m, system.equations, np.zeros(system.m)

    def extremes(low: Vector, high: Vector) -> tuple[Vector, Vector]:
        middle = equations.times(np.concatenate([zeros, low + high]))[:m] / 2
        half = equations.terms(np.concatenate([zeros, high - low]))[:m] / 2
        return middle - half, middle + half

    low, high, start = system.lower[m:], system.upper[m:], system.clip(system.start)
    least, most = extremes(np.where(low > -np.inf, low, start), np.where(high < np.inf, high, start))
    falls, rises = extremes(-1.0 * (low == -np.inf), 1.0 * (high == np.inf))
    above, below = (least - system.upper[:m]).clip(0) * (falls == 0), (system.lower[:m] - most).clip(0) * (rises == 0)
    worst = np.argmax(above + below)
    zeros[worst] = np.sign(above[worst] - below[worst])
    return zeros


def sharpened(path: Path) -> Iterator[tuple[Vector, Vector, bool]]:
    """Weights y on the active rows alone, Aᵀ y, and whether that is 0 to rounding for each entry at no bound.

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
            size = (np.abs(misses) / (terms + 1e-100)).max(initial=0)
            if size <= EPSILON / 2 or (least < 0.02 and size > least / 2):  # done, or stuck near the end
                break
            moved = y + system.equations.solve(np.concatenate([np.zeros(m), misses]), 0.1)[:m]
            y, least = np.where((moved * y > 0) & (np.abs(moved) > 1e-15 * np.abs(y).max()), moved, 0), size
            normal = system.products(y, zeros)[1]
        yield y, normal, bool((np.abs(is_loose * normal) <= 1e-12 * terms).all())
