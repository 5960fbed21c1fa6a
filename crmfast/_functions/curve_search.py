"""The nearest point on the graph of a function of one variable: split cells until none can be nearer, then polish."""

from math import copysign, inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from crmfast._functions.graph_search import Search, blur, clamp, hypotenuse
from crmfast._util.sums import EPSILON
from crmfast._util.types import Real, Vector

RESOLVED, NARROW, HAIR, CUSP, EDGE, CUT = 2.0**-24, 2.0**-20, 2.0**-200, 5.0, 1.0007, 0.4871
RUNGS, SPLITS, RIVALS, ROUNDS = 80, 600, 4, 4


class Foot(NamedTuple):
    t: Real
    value: Real
    distance: Real
    slope: Vector | None = None  # known where the displacement is normal to the curve


def foot_at(q: Search, t: Real) -> Foot:
    value = q.height(t)
    return Foot(np.float64(t), value, q.away(t, value))


def slope_between(a: Foot, b: Foot) -> Real:
    return (b.value - a.value) / (b.t - a.t)


def cut(a: Real, b: Real, share: float, steep: bool, hair: Real) -> Real:
    """A point between a and b, at this share of the way. A steep piece that reaches to 0 is cut by magnitude."""
    small, large = min(abs(a), abs(b)), a if abs(a) > abs(b) else b
    if steep and (a < 0) != (b < 0) and small > 16 * hair:
        return hair
    if steep and abs(large) > 256 * max(small, hair):
        return copysign(sqrt(max(small, hair)) * sqrt(abs(large)), large)
    return a + share * (b - a)


class Cells:
    """Samples in order. ``bounds[i]`` is the distance to the band around the chord from sample i to the next."""

    def __init__(self, q: Search) -> None:
        self.q, self.s, self.best, self.lowest, self.highest = q, q.s[0], inf, inf, -inf
        self.feet: list[Foot] = []
        self.bounds: list[Real] = []

    @property
    def relief(self) -> Real:
        """The length that details are measured by: the distance, or from afar the range of f."""
        return min(self.best, self.highest - self.lowest)

    def to_chord(self, a: Foot, b: Foot, z: Real) -> tuple[Real, Real]:
        """The distance from (s, z) to a chord, and the t of the nearest point of its line."""
        length, s = hypotenuse(b.t - a.t, b.value - a.value), self.s
        across, up, end = (b.t - a.t) / length, (b.value - a.value) / length, a if a.distance <= b.distance else b
        foot = end.t + ((s - end.t) * across + (z - end.value) * up) * across
        if (s - a.t) * across + (z - a.value) * up <= 0:
            return hypotenuse(s - a.t, z - a.value), foot
        if (s - b.t) * across + (z - b.value) * up >= 0:
            return hypotenuse(s - b.t, z - b.value), foot
        return abs((s - end.t) * up - (z - end.value) * across), foot

    def band_distance(self, i: int) -> Real:
        feet, z = self.feet, self.q.z
        a, b = feet[i : i + 2]
        near = a if a.t >= self.s else b
        gap = abs(near.t - self.s)
        if not (isfinite(a.value) and isfinite(b.value)):
            return gap if isfinite(a.value) or isfinite(b.value) else inf
        slope, turn, before, after = slope_between(a, b), -1.0, 0.0, 0.0
        if i > 0 and isfinite(feet[i - 1].value):
            turn = abs(slope - (before := slope_between(feet[i - 1], a)))
        if i + 2 < len(feet) and isfinite(feet[i + 2].value):
            turn = max(turn, abs(slope - (after := slope_between(b, feet[i + 2]))))
        margin = turn * (b.t - a.t) * (CUSP if before < 0 < after or after < 0 < before else 1.0)
        if gap >= self.best or not (0 <= margin < inf and isfinite(slope)):
            return gap
        above = (z - near.value) - slope * (self.s - near.t)
        to_side = hypotenuse(gap, max(abs(z - near.value) - margin, 0.0))
        return min(to_side, self.to_chord(a, b, z - copysign(margin, above))[0])

    def insert(self, i: int, foot: Foot) -> None:
        self.feet.insert(i, foot)
        self.bounds.insert(i, inf)
        self.best = min(self.best, foot.distance)
        if isfinite(foot.value):
            self.lowest, self.highest = min(self.lowest, foot.value), max(self.highest, foot.value)
        for k in range(max(i - 2, 0), min(i + 2, len(self.feet) - 1)):
            self.bounds[k] = self.band_distance(k)

    def climb(self) -> None:
        """Sample outwards to the edges of the window, which narrows on the way."""
        q, step = self.q, max(0.11, NARROW * self.q.size)
        for rung in range(RUNGS):
            if -inf < (t := max(q.center[0] - step, self.s - EDGE * self.best, q.lower[0])) < self.feet[0].t:
                self.insert(0, foot_at(q, t))
            if self.feet[-1].t < (t := min(q.center[0] + step, self.s + EDGE * self.best, q.upper[0])) < inf:
                self.insert(len(self.feet), foot_at(q, t))
            if step >= EDGE * self.best:
                break
            step *= 3.9 if rung < 12 else 65536

    def split(self, i: int, by_chord: bool) -> None:
        """Sample inside a cell, or give it up."""
        (a, b), s, best = self.feet[i : i + 2], self.s, self.best
        width, rise = b.t - a.t, abs(b.value - a.value)
        chord, foot = self.to_chord(a, b, self.q.z) if isfinite(rise) else (0.0, a.t)
        if by_chord and chord < best / 2 and a.t < foot < b.t and foot != 0:
            t = foot
        elif b.t > s + 2 * best or a.t < s - 2 * best:
            t = s + EDGE * best if b.t > s + 2 * best else s - EDGE * best
        else:
            t = cut(a.t, b.t, CUT, not rise <= 64 * width, HAIR * best)
        if not a.t < t < b.t or width < max(NARROW * self.relief * (chord >= (1 - RESOLVED) * best), 32 * HAIR * best):
            self.bounds[i] = best
        else:
            self.insert(i + 1, foot_at(self.q, t))

    def fill(self, most: int) -> bool:
        """Sample the cells of which too much lies in the window, and return whether there were any."""
        q, s, feet, i, before = self.q, self.s, self.feet, 0, len(self.feet)
        samples = q.graph.samples if self.best > NARROW * abs(s) else min(q.graph.samples, 4)
        width = min(self.best, q.upper[0] / 2 - q.lower[0] / 2) / (samples / 2)
        width = max(width, 16 * EPSILON * (abs(s) + self.best))
        while i < len(feet) - 1 and len(feet) < most:
            left = max(feet[i].t, s - self.best)
            if (overlap := min(feet[i + 1].t, s + self.best) - left) > width > 0:
                uneven = width * (1 - 0.019 * (len(feet) * 5 % 13))
                t = left + min(uneven, CUT * overlap if overlap < 1.9 * width else width)
                if feet[i].t < t < feet[i + 1].t:
                    self.insert(i + 1, foot_at(q, t))
            i += 1
        return len(feet) > before

    def survey(self) -> None:
        """Split the most promising cell, the widest and the nearest in turn."""
        feet, splits, most = self.feet, 0, 2 * RUNGS + 2 + SPLITS + 4 * self.q.graph.samples
        while len(feet) < most:
            goal = self.best - RESOLVED * self.relief - self.q.grain(self.best)
            if splits < SPLITS and (cells := [i for i, bound in enumerate(self.bounds) if bound < goal]):
                widest = max(cells, key=lambda i: feet[i + 1].t - feet[i].t)
                nearest = min(cells, key=lambda i: abs(feet[i].t - self.s))
                self.split((min(cells, key=self.bounds.__getitem__), widest, nearest)[splits % 3], splits % 3 == 0)
                splits += 1
            elif not self.fill(most):
                break


def make_normal(q: Search, foot: Foot, reach: Real) -> Foot | None:
    """Where the displacement is normal to the curve, if the secant method finds that near this foot."""
    now, best, least, misses, left, right, last = foot, foot, inf, 0, -inf, inf, None
    allowed = q.grain(foot.distance) + blur(foot.distance)
    enough, exact = RESOLVED / 4 * foot.distance + allowed, (2 if q.has_df else 512) * EPSILON * foot.distance
    for _ in range(60):
        if (g := q.slopes(np.array([now.t]), now.value, now.distance)) is None:
            break
        now, length = now._replace(slope=g), hypotenuse(1.0, g[0])
        lean = (now.t - q.s[0]) / length + (now.value - q.z) * (g[0] / length)
        misses = 0 if abs(lean) < 0.75 * least else misses + 1
        if abs(lean) < least:
            best, least = now, abs(lean)
        if least <= exact or misses >= (2 if least <= enough else 5):
            break
        left, right = (left, now.t) if lean > 0 else (now.t, right)
        secant = (lean - last[1]) / (now.t - last[0]) if last else 0.0
        t = now.t + clamp(-lean / (secant if secant > 0 else length), -reach, reach)
        if t == now.t:
            best, least = now, 0.0
            break
        t = clamp(t if left < t < right else left + CUT * (right - left), q.lower[0], q.upper[0])
        if not left < t < right:
            break
        last, now, reach = (now.t, lean), foot_at(q, t), 2 * reach
        if not now.distance <= 1.01 * foot.distance + allowed:
            break
    return best if least <= enough and best.distance <= foot.distance + allowed else None


def find_corner(q: Search, a: Foot, foot: Foot, b: Foot) -> Foot:
    """Golden section search between a and b, for a kink, a cusp or an end."""
    for _ in range(200):
        arcs = [abs(end.t - foot.t) + (abs(end.value - foot.value) if isfinite(end.value) else inf) for end in (a, b)]
        end, hair = a if foot.t - a.t > b.t - foot.t else b, HAIR * foot.distance
        steep = not abs(end.value - foot.value) <= 64 * abs(end.t - foot.t)
        choices = cut(foot.t, end.t, 0.382, steep, hair), foot.t + (end.t - foot.t) / 2
        inside = [t for t in choices if a.t < t < b.t and t != foot.t]
        if max(arcs) <= EPSILON / 4 * foot.distance or b.t - a.t < 32 * hair or not inside:
            break
        other = foot_at(q, inside[0])
        if other.distance < foot.distance:
            foot, other = other, foot
        a, b = (other, b) if other.t < foot.t else (a, other)
    return foot


def polish_rivals(q: Search, cells: Cells, best: Foot) -> Foot:
    """The nearest of ``best`` and the polished local minima of the samples."""
    feet, bounds = [cells.feet[0], *cells.feet, cells.feet[-1]], [inf, *cells.bounds]
    rivals = [
        (a, foot, b)
        for i, (a, foot, b) in enumerate(zip(feet, feet[1:], feet[2:], strict=False))
        if min(foot.distance, *bounds[i : i + 2]) <= (1 + RESOLVED) * cells.best
        and inf > foot.distance <= min(a.distance, b.distance)
    ]
    tie = 8 * EPSILON * cells.best
    for a, foot, b in sorted(rivals, key=lambda rival: rival[1].distance)[:RIVALS]:
        if best.slope is not None and hypotenuse(foot.t - best.t, foot.value - best.value) < cells.best / 1024:
            continue
        if foot.distance > 0:
            foot = make_normal(q, foot, max(b.t - foot.t, foot.t - a.t) / 2) or find_corner(q, a, foot, b)
        if foot.distance < best.distance - tie or (foot.distance <= best.distance + tie and foot.t < best.t):
            best = foot
    return best


def nearest_on_curve(q: Search) -> tuple[Vector, Real, Vector | None]:
    best = Foot(center := q.center[0], inf, inf)
    for attempt in range(ROUNDS):
        cells = Cells(q)
        cells.insert(0, foot_at(q, center))
        if attempt:
            cells.insert(int(best.t > center), best._replace(slope=None))
        elif not isfinite(cells.feet[0].value):
            t, value = q.seek()
            if isfinite(value):
                cells.insert(int(t[0] > center), Foot(t[0], value, q.away(t, value)))
        if 0 < cells.best < inf:
            cells.climb()
            cells.survey()
        best = polish_rivals(q, cells, best)
        if not q.grain(0.0) < best.distance < cells.best / 2 or best.t == center:
            break
    return np.array([best.t]), best.value, best.slope
