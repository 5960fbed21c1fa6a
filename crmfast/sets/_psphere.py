"""Spheres of the p-norms.

A nearest point u has the signs and the order of z = x - center, so take z >= 0, sorted. Its entries satisfy

    u = z ± δ (u / t)^(p - 1),    + inside and - outside,

where t is one of them, the pivot, and δ is the pivot's displacement. One number s fixes t and δ: inside it is log δ,
outside log(t z / δ), with lengths over the radius. So the stationary points form a path, and the local minima of the
distance lie where its level, the log of its p-norm, rises through 0. Logs keep extreme p in range.

In the variables u^p the constraint is linear. The squared distance is convex in them, and the root unique, except in
two cases. There each equation has a second solution, on a concave stretch, and a minimum has at most one entry on it.

- Inside, for p > 2, that entry is the largest, so it is the pivot.
- Outside, for p < 1, it is the least that is not zero, so that is the pivot. Let k be the least number of entries that
  reach the sphere at the multiplier for which the k-th is as well kept as dropped. By weak duality, no point with more
  than k entries, or with fewer than k - 1, is nearer than the best with k or k - 1.

On the pivot's second branch it rises while the others fall, so the ends of an interval bound the level and its slope
within. Bisection with those bounds isolates every root.
"""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.sums import EPSILON, norm, total
from crmfast._util.types import Array, ArrayLike, Projection, Real, Vector
from crmfast.sets._batched import Batched, RowData, column, define, flat_rows
from crmfast.sets._round import Radial, Sphere, measure_round

FAR = 1e6  # stands for infinite s


def _log_ratio(a: Real, b: Real) -> Real:
    return np.where((a / b > 1e-300) & (a / b < 1e300), np.log(a / b), np.log(a) - np.log(b))


def _log_norm(p: float, logs: Real) -> Real:
    """The log of a p-norm, from the logs of its entries."""
    logs = np.sort(logs)
    return logs[-1] + np.log1p(math.fsum(np.exp(p * (logs[:-1] - logs[-1])))) / p if logs.size else -np.inf


def _log_mean(alpha: Real, beta: Real, x: Vector, y: Vector) -> tuple[Vector, Vector, Vector]:
    """log(exp(alpha + x) + exp(beta + y)), where exp(alpha) + exp(beta) = 1, and the shares of the two terms."""
    near_zero = np.log1p(np.exp(alpha) * np.expm1(x) + np.exp(beta) * np.expm1(y))
    value = np.where((abs(x) < 1) & (abs(y) < 1), near_zero, np.logaddexp(alpha + x, beta + y))
    odds = np.exp((beta + y) - (alpha + x))
    return value, 1 / (1 + odds), 1 / (1 + 1 / odds)


def _middle(low: Real, high: Real) -> Real:
    return (low + high) / 2 if high - low < 4 else np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)


class _Point(NamedTuple):
    s: Real
    logs: Vector  # of u over the radius
    d: Vector  # over the radius inside, and over z outside
    own: Real  # the logs of the pivot, of the norm of the others, and of the whole norm
    rest: Real
    level: Real
    slope: Real  # of the level
    lever: Real  # the others fall lever * load times as fast as the pivot rises
    load: Real


class _Path:
    """The stationary points on which every entry of z is kept, and all but the pivot are on their first branch."""

    def __init__(self, z: Vector, radius: float, p: float, inside: bool) -> None:
        self.p, self.inside, self.side, self.bend = p, inside, 1 if inside else -1, 2 - p if inside else p - 1
        self.pivot = 0 if inside or p > 1 else z.size - 1
        self.others = np.arange(z.size) != self.pivot
        self.log_z, self.r = _log_ratio(z, radius), _log_ratio(z, z[self.pivot])
        self.level, self.splits = _log_norm(p, self.log_z), 0

    def follow(self, alpha: Real, beta: Real) -> tuple[Vector, Vector, Vector]:
        """log(u / t), by Newton's method on convex equations, and the shares of their two terms."""
        a, r = self.p - 1, self.r
        if self.inside:
            ell = np.maximum(r + alpha, beta / self.bend) if a < 1 else r + alpha
        else:
            ell = np.minimum(np.minimum(r - alpha, (r - beta) / a), 0) if a > 0 else r - alpha
        live = self.others & ((r != 0) | (np.exp(alpha) + self.bend * np.exp(beta) < 0))
        ell, previous = np.where(live, ell, 0), np.full(r.size, np.inf)
        for _ in range(200):
            value, first, second = _log_mean(alpha, beta, r if self.inside else ell, a * ell)
            residual, slope = value - (ell if self.inside else r), first + self.bend * second
            step = self.side * residual / slope
            live &= (slope > 0) & (abs(residual) < previous) & (abs(step) > 2 * EPSILON * abs(ell))
            if not live.any():
                break
            ell, previous = np.where(live, ell + step, ell), abs(residual)
        return ell, first, second

    def evaluate(self, s: Real) -> _Point:
        p, side, log_z = self.p, self.side, self.log_z[self.pivot]
        tilt = side * (s - log_z)
        alpha, beta = -np.logaddexp(0, tilt), -np.logaddexp(0, -tilt)  # the logs of z / t and δ / t, or t / z and δ / z
        own = s - side * beta if tilt > 0 else log_z - side * alpha
        ell, first, second = self.follow(alpha, beta)
        logs = own + ell
        if p < 1 and not self.inside:  # the pivot may be tiny, and then that sum cancels
            logs = np.where(self.others & (second < 0.5), self.log_z + np.log1p(-second), logs)
        rest, level = _log_norm(p, logs[self.others]), _log_norm(p, logs)
        slopes, unit = first + self.bend * second, np.ones_like(first) if self.inside else first
        lever, slopes = -(slopes / unit)[self.pivot], np.maximum(slopes, 1e-300)
        load = (np.exp(2 * (p - 1) * ell) * unit / slopes)[self.others].sum()
        drifts = (second * first[self.pivot] - first * second[self.pivot]) / slopes
        slope = second[self.pivot] + np.average(drifts, weights=np.exp(p * (logs - logs.max())))
        return _Point(s, logs, second * (np.exp(logs) if self.inside else -1), own, rest, level, slope, lever, load)

    def find_root(self, low: Real, high: Real) -> _Point:
        """Guarded Newton steps on the log of the level's change, which near the sphere is linear in s."""
        s = self.log_z[self.pivot] - self.level + self.side * np.log(-np.expm1(-abs(self.level)))
        step = earlier = np.inf
        for _ in range(200):
            at = self.evaluate(s if low < s < high else _middle(low, high))
            low, high = (at.s, high) if at.level < 0 else (low, at.s)
            if abs(at.level) <= 2 * EPSILON or high - low <= 4 * EPSILON * max(abs(at.s), 1):
                break
            share = -at.level / self.level
            s = at.s - (np.log1p(share) * (at.level - self.level) if share > -1 else at.level) / at.slope
            if abs(at.level) <= 16 * EPSILON and not abs(s - at.s) < step / 2:
                break
            if not (low < s < high and abs(s - at.s) < earlier / 2):
                s = _middle(low, high)
            earlier, step = step, abs(s - at.s)
        return at

    def search(self, a: _Point, b: _Point) -> Iterator[_Point]:
        """The local minima between two points at which the pivot is on its second branch."""
        crosses = a.level < 0 <= b.level
        least, most = _log_norm(self.p, [a.own, b.rest]), _log_norm(self.p, [b.own, a.rest])
        if not crosses and (least > 0 or most < 0 or min(a.lever, b.lever) * min(a.load, b.load) > 1):
            return
        rises = max(a.lever, b.lever) * max(a.load, b.load) < 1
        if rises or most - least < 8 * EPSILON or b.s - a.s < 2.0**-16 or self.splits == 2000:
            if crosses:
                yield self.find_root(a.s, b.s)
            return
        self.splits += 1
        between = self.evaluate(_middle(a.s, b.s))
        yield from self.search(a, between)
        yield from self.search(between, b)

    def minima(self) -> Iterator[_Point]:
        if self.bend > 0:
            yield self.find_root(-FAR, 1.0 if self.inside else FAR)
            return
        turn = self.evaluate(self.log_z[self.pivot] - self.side * np.log(-self.bend))
        if self.inside == (turn.level >= 0):
            yield self.find_root(-FAR, turn.s) if self.inside else self.find_root(turn.s, FAR)
        if not self.inside:
            yield from self.search(self.evaluate(-FAR), turn)
        elif turn.own < 0:
            yield from self.search(turn, self.evaluate(1.0))

    def threshold(self) -> Real:
        """The s at which the Lagrangian is the same with the pivot as without it, for p < 1."""
        return self.log_z[-1] + np.log(2 * (1 - self.p) / self.p)


def _minima_among_cusps(z: Vector, radius: float, p: float) -> list[_Point]:
    fewer, more = 0, z.size + 1
    while more - fewer > 1:
        count = (fewer + more) // 2
        path = _Path(z[:count], radius, p, False)
        fewer, more = (count, more) if path.evaluate(path.threshold()).level < 0 else (fewer, count)
    found = list(_Path(z[:more], radius, p, False).minima()) if more <= z.size else []
    if fewer and ((path := _Path(z[:fewer], radius, p, False)).level >= -2 * EPSILON or not found):
        found.insert(0, path.find_root(path.threshold(), FAR))
    return found


def _onto_curved(z: Vector, radius: float, p: float) -> tuple[Vector, Vector]:
    if z[0] == 0:
        u = np.full(z.size, radius * np.exp(-np.log(z.size) / p)) if p < 2 else radius * (np.arange(z.size) == 0)
        return u, u
    level = _log_norm(p, _log_ratio(z[z > 0], radius))
    if abs(level) <= 2 * EPSILON:
        return z, 0 * z
    inside = bool(level < 0)
    kept = z if inside and p < 2 else z[z > 0]
    found = list(_Path(kept, radius, p, inside).minima()) if inside or p > 1 else _minima_among_cusps(kept, radius, p)
    most = max(at.logs.size for at in found)  # all of them drop the entries from here on

    def finish(at: _Point) -> tuple[Vector, Vector]:
        u, count = np.zeros_like(z), at.logs.size
        u[:count] = radius * np.exp(at.logs - at.level)
        d = u - z
        if abs(at.level) <= 16 * EPSILON:
            d[:count] = at.d * (radius if inside else z[:count])
        return u, d

    return min(map(finish, found), key=lambda pair: norm(pair[1][:most]))


def _onto_flat(z: Vector, radius: float, p: float) -> tuple[Vector, Vector]:
    """The sets with flat faces: p = 1, and the limits."""
    if p == 1:
        gaps = z[0] - z
        count = np.count_nonzero(np.logical_and.accumulate(gaps < (radius + gaps.cumsum()) / np.arange(1, z.size + 1)))
        top, kept = math.fsum([radius, *gaps[:count]]) / count, np.arange(z.size) < count
        return np.where(kept, np.maximum(top - gaps, 0), 0), np.where(kept, top - z[0], -z)
    u = np.minimum(z, radius) if p > 1 else np.zeros_like(z)
    u[0] = radius if p > 1 else min(z[0], radius)
    return u, u - z


def project_psphere(x: Vector, center: Vector, radius: float, p: float, parts: int) -> Projection:
    relative = (x - center).reshape(-1, parts)
    z = np.hypot.reduce(abs(relative), axis=1)
    if not np.isfinite(z).all():
        return np.nan * x, np.nan * x, np.float64(np.nan)
    directions = np.where(z[:, None] > 0, relative / z[:, None], np.eye(parts)[0])
    order, u, d = np.argsort(-z, kind="stable"), np.empty_like(z), np.empty_like(z)
    u[order], d[order] = (_onto_curved if p != 1 and 2.0**-11 < p < 2.0**60 else _onto_flat)(z[order], radius, p)
    displacement = (directions * d[:, None]).ravel()
    return center + (directions * u[:, None]).ravel(), displacement, norm(displacement)


def _size(center: Vector, radius: float, p: float) -> float:
    """The length in the set's data that the rounding of a projection grows with."""
    root = math.sqrt(center.size)
    if p == 1:  # the rounding of the common shift counts once for each entry
        return 4 * radius * max(1.0, root / 128)
    if p <= 2:
        return 4 * radius
    with np.errstate(all="ignore"):  # x - center is up to root * radius long, and the norm of x shows the rest of it
        return 4 * max(radius, min(root * radius, float(norm(center))))


@public
class PSphere(Set, Radial):
    """The points with ``sum(abs(x - center) ** p) == radius ** p``, for any ``p > 0``; ``inf`` gives a cube's surface.

    The projection is the nearest point of all, from inside and outside. Where entries of ``x - center`` are equally
    large, the one with the lowest index ends largest, and an entry that leaves zero becomes positive.
    """

    center: Array
    radius: float
    p: float
    _batchable: ClassVar = {**Radial._batchable, "p": lambda p: p > 0}

    def __init__(self, center: ArrayLike | Batched, radius: float | Batched, p: float | Batched) -> None:
        if checks.any_batched(center, radius, p):
            return define(self, center=center, radius=radius, p=p)
        center, radius = checks.frozen("center", center), checks.number("radius", radius, nonnegative=True)
        power = checks.array("p", p, real=True, infinite=True)
        p = math.inf if power.ndim == 0 and power == math.inf else checks.number("p", p, positive=True)
        if radius == 0:
            self.is_convex = self.is_affine = True
        self._define(center=center, radius=radius, p=p)

    def _is_round(self, layout: Layout) -> bool:
        return self.p == 2 or self.radius == 0 or layout.size == 1

    def _measure(self, layout: Layout, points: Array) -> Array:
        return measure_round(self, layout, points) if self._is_round(layout) else super()._measure(layout, points)

    def _make_kernel(self, layout: Layout) -> Kernel:
        if self._is_round(layout):
            return Sphere(self.center, self.radius)._kernel(layout)
        center = layout.fit("center", self.center)
        return Kernel(
            Kind.PSPHERE, project_psphere, layout, center, self.radius, self.p, 1 + layout.is_complex,
            work=4 * layout.size, cost=3e4 * layout.size, condition=2.0, size=_size(center, self.radius, self.p),
        )  # fmt: skip

    def _row_data(self, kernel: Kernel, _: object, center: Array, radius: Array, **others: Array) -> RowData:
        is_round = ((p := others["p"]) == 2) | (radius == 0) | (kernel.layout.size == 1)
        if kernel.kind == Kind.SPHERE:
            return super()._row_data(kernel, _, center, radius)._replace(fits=is_round)
        center = flat_rows(kernel.layout, center)
        root, lengths = math.sqrt(kernel.layout.n), np.sqrt(total(center * center))
        far = np.maximum(radius, np.minimum(root * radius, lengths))
        sizes = np.where(p == 1, 4 * radius * max(1.0, root / 128), 4 * np.where(p <= 2, radius, far))
        is_moderate = (lengths < 2.0**399) & ((lengths > 2.0**-399) | ~center.any(axis=1))  # as `norm` takes them
        return RowData({0: center, 1: column(radius), 2: column(p)}, sizes, ~is_round & is_moderate)
