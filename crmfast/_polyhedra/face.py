"""The projection to rounding, from a point of the central path that shows which sides are active."""

import numpy as np

from crmfast._polyhedra.central_path import Path
from crmfast._polyhedra.reduced import Reduced
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array, Vector

RIGID = 1e60  # on the diagonal, this takes a row or an entry out of the equations
GUESSES = 6


def _onto_face(system: Reduced, sides: Array, u: Vector, y: Vector) -> tuple[Vector, Vector, Vector] | None:
    """The projection on the face where each value with a side of 1 or -1 is at its upper or its lower bound.

    It returns the values, their multipliers and their rounding. The proximal method of multipliers keeps those of
    dependent rows near y, whose signs are right.
    """
    m, equations, is_held = system.m, system.equations, sides != 0
    levels = np.where(sides > 0, system.upper, system.lower)
    u, y = np.where(is_held[m:], levels[m:], u), y[:m] * is_held[:m]
    give, last, is_factored = 1e-8, np.inf, False
    for _ in range(24):
        products, normal = system.products(y, u)
        terms = equations.terms(np.concatenate([y, u]))
        terms[m:] += np.abs(u) + np.abs(system.start)
        rounding, pushes = 4 * EPSILON * (terms + np.abs(u).max(initial=0) / 16), system.start - u - normal
        misses = np.concatenate([np.where(is_held[:m], levels[:m] - products, 0), pushes * ~is_held[m:]])
        size = (np.abs(misses) / (rounding + 1e-100)).max()
        is_stuck = not size < last / 8
        if size <= (64 if is_stuck else 1):  # rounding leaves dependent rows a little inconsistent
            return np.concatenate([products, u]), np.concatenate([y, pushes * is_held[m:]]), max(size, 4) * rounding
        if is_stuck:
            if (give := give * 1e-4) < 1e-25:
                return None
            is_factored = False
        if not is_factored:
            equations.factor(np.concatenate([np.where(is_held[:m], -give, -RIGID), np.where(is_held[m:], RIGID, 1)]))
        step, last, is_factored = equations.solve(misses, 1e-3), size, True
        y, u = y + step[:m] * is_held[:m], u + step[m:] * ~is_held[m:]
    return None


def polish(path: Path) -> tuple[Vector, Vector] | None:
    """The projection and the multipliers of all values, if a few corrections of the path's active sides find it."""
    system, u, y = path.system, path.u, path.y
    is_equation, wrong = system.lower == system.upper, np.inf
    sides = np.where(is_equation, 1, np.sign(system.gather(system.signs * path.z * path.is_active)))
    for _ in range(GUESSES):
        if (found := _onto_face(system, sides, u, y)) is None:
            return None
        values, y, rounding = found
        u, above, below = values[system.m :], values > system.upper + rounding, values < system.lower - rounding
        pulls = (sides * y < 0) & ~is_equation
        effect = np.abs(y * pulls)
        if not (above | below).any() and effect.max() <= 16 * EPSILON * np.abs(np.r_[u, system.start]).max(initial=0):
            return u, y * ~pulls
        if (count := int(np.count_nonzero(above | below | pulls))) > 2 * wrong:
            return None
        sides, wrong = np.where(above, 1, np.where(below, -1, sides * ~pulls)), count
    return None
