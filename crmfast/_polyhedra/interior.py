"""Deciding a linear system by interior-point methods: a point, the nearest point, or a proof that there is none."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from crmfast._polyhedra import conflict, face
from crmfast._polyhedra.central_path import Path
from crmfast._polyhedra.equations import TooDear
from crmfast._polyhedra.found import Found
from crmfast._polyhedra.reduced import Reduced
from crmfast._polyhedra.rows import Rows
from crmfast._util import budget
from crmfast._util.sums import EPSILON
from crmfast._util.types import Vector

Check = Callable[[Vector], bool]

MOST_STEPS = 150
PASSABLE = 1e3  # times a row's rounding
PATIENCE = 5  # steps that may pass without a better answer, once there is a passable one
FAR = 5e7  # half of what a proof's clearance must be, in units of the start's norm and violation


def _excess(system: Reduced, u: Vector, violations: Vector) -> float:
    """The largest violation, in units of its row's own rounding, as far as that is not due to u having run off."""
    terms = system.equations.terms(np.concatenate([np.zeros(system.m), u]))[: system.m]
    terms = np.minimum(terms, 1e10 + 1e3 * np.linalg.norm(system.start))
    return float((violations / (2 * EPSILON * terms + min(1e-12 / system.unit, 1e-6))).max())


def _drawn_back(system: Reduced, u: Vector, violations: Vector) -> Vector:
    """A point that has room in every row goes most of the way towards the start that this room allows."""
    if not violations.max() < 0:
        return u
    at_start = system.violations(start := system.clip(system.start))
    shares = np.where(at_start > 0, violations / (violations - at_start), 1)
    drawn: Vector = u + 0.999 * shares.min() * (start - u)
    return drawn if system.violations(drawn).max() <= 0 else u


def _balanced(system: Reduced) -> tuple[Vector, Vector]:
    """Scales for the entries that even out the matrix (Ruiz), and the sizes of the rows in those."""
    m, scales = system.m, np.ones(system.m + system.n)
    for _ in range(12):
        sums = system.equations.terms(scales) * scales
        scales /= np.sqrt(np.where(sums > 0, sums, 1))
    sizes = system.equations.terms(scales)[:m]
    sizes[sizes == 0] = sizes.max()
    share = (system.violations(system.clip(system.start)) / sizes).max()
    return share * scales[m:], share * sizes


class _Search:
    """Candidates for an answer. Those that are only passable are kept until all else has been tried."""

    def __init__(self, system: Reduced) -> None:
        self.system, self.far = system, FAR * (np.linalg.norm(system.start) + 1)
        self.best, self.least = system.clip(system.start), np.inf
        self.rough: Vector | None = None
        self.farthest = self.far

    def __iter__(self) -> Iterator[Found]:
        system = self.system
        y = conflict.lone_row(system)
        if y.any() and system.clearance(y, system.products(y, system.start)[1]) > self.far:
            yield Found(None, system.weights(y), None)
        yield from self._follow(1.0, np.ones(system.m))
        if self.least > PASSABLE:
            yield from self._follow(*_balanced(system))
        # The tolerance grows with the norm, so a point that is long must not be left to that alone.
        is_near = np.linalg.norm(self.best) < 1e3 * (np.linalg.norm(system.start) + 1)
        if is_near or self.least < 10 * PASSABLE:
            yield Found(system.point(self.best), None, None)
        if self.rough is not None:
            yield Found(None, system.weights(self.rough), None)

    def _follow(self, scales: Vector | float, sizes: Vector) -> Iterator[Found]:
        system, m, waited = self.system, self.system.m, 0
        # Unequal widths break ties between conflicts, so that the multipliers single out one.
        widths = np.concatenate([sizes * (1 + np.arange(m) * 0.6180339887498949 % 1 / 4), np.zeros(system.n)])
        path = Path(system, scales, widths[system.places])
        for _ in range(MOST_STEPS):
            budget.spend()
            predicted = path.predict()
            if not np.isfinite(predicted.t):
                return
            for u in (path.u + path.enough(predicted) * predicted.u, path.u)[: 1 + (path.t < 0 or waited > 0)]:
                violations = system.violations(u := system.clip(u))
                if (excess := _excess(system, u, violations)) <= 1:
                    yield Found(system.point(_drawn_back(system, u, violations)), None, None)
                if excess < self.least:
                    self.best, self.least, waited = u, excess, 0 if excess < self.least / 4 else waited
            if path.gap < path.t:
                yield from self._conflicts(path)
            waited += bool(self.least <= PASSABLE or path.gap < max(1e-10 * abs(path.t), 1e-20 / max(1, system.unit)))
            if waited > PATIENCE:
                return
            path.advance(predicted)

    def _conflicts(self, path: Path) -> Iterator[Found]:
        system, y = self.system, path.y[: self.system.m]
        if (clearance := system.clearance(y, path.normal)) > self.farthest:
            self.rough, self.farthest = y, clearance
        if path.gap < 1e-3 * path.t:
            for y, normal, cancels in conflict.sharpened(path):
                if cancels and system.clearance(y, normal) > self.far:
                    yield Found(None, system.weights(y), None)


def _projection(system: Reduced, distance: float) -> tuple[Vector, Vector] | None:
    """What `face.polish` returns, for a system that has a point within this distance in each entry."""
    path, due, tries = Path(system, distance), 1e-8, 0
    for _ in range(MOST_STEPS):
        budget.spend()
        path.advance(path.predict())
        away = path.u - system.start
        if not np.isfinite(share := path.gap / (away @ away)):
            break
        tries += bool(share < 1e-13 or tries)
        if share < due or tries:
            if (found := face.polish(path)) is not None or tries > 2 * PATIENCE:
                return found
            due = share / 3
    return None


def _is_inside(rows: Rows, point: Vector) -> bool:
    products = rows.times(point)
    return bool(((rows.lower <= products) & (products <= rows.upper)).all())


def find_point(rows: Rows, low: Vector, high: Vector, x: Vector, accept: Check, proves: Check) -> Found | None:
    """A point near x that passes ``accept``, or weights that pass ``proves``.

    It is None if neither is found, or if the factors would be too dear.
    """
    with np.errstate(all="ignore"), suppress(TooDear, MemoryError):
        if _is_inside(rows, point := x.clip(low, high)):
            return Found(point, None, None) if accept(point) else None
        for found in _Search(Reduced(rows, low, high, x)):
            if accept(found.point) if found.point is not None else found.weights is not None and proves(found.weights):
                return found
    return None


def nearest_point(rows: Rows, low: Vector, high: Vector, x: Vector) -> Found | None:
    """The projection of x with its multipliers, or weights that seem to prove that there is none, or else None."""
    with np.errstate(all="ignore"), suppress(TooDear, MemoryError):
        if _is_inside(rows, point := x.clip(low, high)):
            return Found(point, np.zeros(rows.m), x - point)
        found = next(iter(_Search(system := Reduced(rows, low, high, x))), None)
        if found is None or found.point is None:
            return found
        distance = max(np.abs(found.point - x).max() / system.unit, 1.0)
        # A wider start copes with larger multipliers, but inflates those that are not unique.
        if projection := _projection(system, distance) or _projection(system, 100 * distance):
            point, y = system.point(projection[0]), system.unit * projection[1]
            weights = system.weights(y[: system.m])
            bounds = x - point - (weights * rows.scales) @ rows.matrix
            bounds[system.moving] = y[system.m :]
            return Found(point, weights, bounds)
    return None
