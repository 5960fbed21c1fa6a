"""Deciding a linear system by interior-point methods: a point, the nearest point, or a proof that there is none."""

from collections.abc import Callable, Iterator

import numpy as np

from crmfast._polyhedra import conflict, face
from crmfast._polyhedra.central_path import Path
from crmfast._polyhedra.equations import TooDear
from crmfast._polyhedra.found import Found
from crmfast._polyhedra.reduced import Reduced
from crmfast._polyhedra.rows import Rows
from crmfast._util.sums import EPSILON
from crmfast._util.types import Vector

Check = Callable[[Vector], bool]

MOST_STEPS = 200
PATIENCE = 5  # steps that may pass without a better answer, once there is a passable one
FAR = 5e7  # half of what a proof's clearance must be, in units of the start's norm and violation


def _excess(system: Reduced, u: Vector, violations: Vector) -> float:
    """The largest violation, in units of its row's own rounding. Unlike norm(u), that cannot hide one."""
    terms = system.equations.terms(np.concatenate([np.zeros(system.m), u]))[: system.m]
    return float((violations / (2 * EPSILON * terms + min(1e-12 / system.unit, 1e-6))).max())


def _drawn_back(system: Reduced, u: Vector, violations: Vector) -> Vector:
    """A point that has room in every row goes most of the way towards the start that this room allows."""
    if not violations.max() < 0:
        return u
    at_start = system.violations(start := system.clip(system.start))
    shares = np.where(at_start > 0, violations / (violations - at_start), 1)
    drawn: Vector = u + 0.999 * shares.min() * (start - u)
    return drawn if system.violations(drawn).max() <= 0 else u


def _answers(system: Reduced) -> Iterator[Found]:
    """Candidates, as the least widening of the rows that leaves a point is approached. The passable ones come last."""
    m, start = system.m, system.clip(system.start)
    # Unequal widths break ties between conflicts, so that the multipliers single out one.
    path = Path(system, (system.places < m) * (1 + system.places * 0.6180339887498949 % 1 / 4))
    far = FAR * (np.linalg.norm(system.start) + 1)
    best, least, rough, farthest, waited = start, np.inf, None, far, 0
    for _ in range(MOST_STEPS):
        predicted = path.predict()
        if not np.isfinite(predicted.t):
            break
        for u in (path.u + predicted.u, path.u)[: 1 + (path.t < 0 or waited > 0)]:
            violations = system.violations(u := system.clip(u))
            if (excess := _excess(system, u, violations)) <= 1:
                yield Found(system.point(_drawn_back(system, u, violations)), None, None)
            if excess < least:
                best, least, waited = u, excess, 0 if excess < least / 4 and rough is None else waited
        if path.gap < path.t:
            if (reach := conflict.clearance(system, path.y[:m], path.normal)) > farthest:
                rough, farthest = path.y[:m], reach
            if path.gap < 1e-3 * path.t:
                for y, normal in conflict.sharpened(path):
                    if conflict.clearance(system, y, normal) > far:
                        yield Found(None, system.weights(y), None)
        is_spent = path.gap < 1e-12 * abs(path.t) or path.gap < 1e-20 * min(1, 1 / system.unit)
        waited += bool(least < 1e3 or is_spent or (rough is not None and path.gap < 1e-3 * path.t))
        if waited > PATIENCE:
            break
        path.advance(predicted)
    if rough is not None:
        yield Found(None, system.weights(rough), None)
    if least < 1e6 or np.linalg.norm(best) < 1e3 * (np.linalg.norm(start) + 1):
        yield Found(system.point(best), None, None)


def find_point(rows: Rows, low: Vector, high: Vector, x: Vector, accept: Check, proves: Check) -> Found | None:
    """A point near x that passes ``accept``, or weights that pass ``proves``. None if neither is found, or if the
    factors would be too dear."""
    with np.errstate(all="ignore"):
        try:
            system = Reduced(rows, low, high, x)
        except TooDear:
            return None
        if not system.m or system.violations(system.clip(system.start)).max() <= 0:
            return Found(system.base, None, None) if accept(system.base) else None
        for found in _answers(system):
            if accept(found.point) if found.point is not None else found.weights is not None and proves(found.weights):
                return found
    return None


def _projection(system: Reduced) -> tuple[Vector, Vector] | None:
    path, due = Path(system), 1e-8
    for _ in range(MOST_STEPS):
        predicted = path.predict()
        if not np.isfinite(path.gap):
            break
        away = path.u - system.start
        if conflict.clearance(system, path.y[: system.m], path.normal) > 1e6 * (np.linalg.norm(away) + 1):
            break
        if (share := path.gap / (away @ away)) < due:
            path.advance(predicted)
            if (found := face.polish(path)) is not None or share < 1e-26:
                return found
            due = share / 100
        else:
            path.advance(predicted)
    return None


def nearest_point(rows: Rows, low: Vector, high: Vector, x: Vector) -> Found | None:
    """The projection of x with its multipliers, or weights that seem to prove that there is none."""
    with np.errstate(all="ignore"):
        try:
            system = Reduced(rows, low, high, x)
        except TooDear:
            return None
        if not system.m or system.violations(system.clip(system.start)).max() <= 0:
            return Found(system.base, np.zeros(rows.m), x - system.base)
        if (projection := _projection(system)) is None:
            found = next(_answers(system), None)
            return found if found is not None and found.point is None else None
        point, y = system.point(projection[0]), system.unit * projection[1]
        weights = system.weights(y[: system.m])
        bounds = x - point - (weights * rows.scales) @ rows.matrix
        bounds[system.moving] = y[system.m :]
        return Found(point, weights, bounds)
