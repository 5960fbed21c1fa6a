"""What the searches on a graph share: heights, slopes, distances and the answer's form."""

from math import inf, isfinite, nan

import numpy as np

from crmfast._functions.explorer import Explorer
from crmfast._util.sums import EPSILON, scale_for
from crmfast._util.types import Real, Vector

STEEPEST, SHRINK, ORDERS, LEVELS = 2.0**500, 2.7, 6, 32


def clamp(value: Real, lower: Real, upper: Real) -> Real:
    return lower if value < lower else upper if value > upper else value


def hypotenuse(a: Real, b: Real) -> Real:
    scale = scale_for(max(abs(a), abs(b)))
    return np.sqrt((scale * a) * (scale * a) + (scale * b) * (scale * b)) / scale


def inner(a: Vector, b: Vector) -> Real:
    return (a * b).cumsum()[-1]


def length_of(a: Vector) -> Real:
    scale = scale_for(np.abs(a).max())
    return np.sqrt(inner(scale * a, scale * a)) / scale


def blur(length: Real) -> Real:
    """What cancellation among numbers near 1 may have added to a small length."""
    return min(16 * EPSILON, length / 256) if length > EPSILON / 16 else 0.0


class Search:
    """A graph as seen from the point (s, z)."""

    def __init__(self, graph: Explorer, x: Vector) -> None:
        self.graph, self.s, self.z, self.size = graph, x[:-1], x[-1], length_of(x)
        self.lower, self.upper, self.height = graph.lower, graph.upper, graph.f.value
        self.center = self.inside(self.s)
        self.has_df = graph.df.source is not None

    def inside(self, t: Vector) -> Vector:
        return np.where(t < self.lower, self.lower, np.where(t > self.upper, self.upper, t))

    def away(self, t: Real, value: Real) -> Real:
        if not isfinite(value):
            return inf
        return hypotenuse((t - self.s)[0] if self.s.size == 1 else length_of(t - self.s), value - self.z)

    def grain(self, distance: Real) -> Real:
        """What rounding the coordinates adds to a length."""
        return 4 * EPSILON * self.size + 4 * EPSILON * distance

    def difference(self, t: Vector, i: int, value: Real, h: Real) -> Real:
        """The derivative in t[i], by Richardson extrapolation of quotients whose step shrinks until they agree."""
        y, lower, upper, moved = t[i], self.lower[i], self.upper[i], t.copy()

        def at(entry: Real) -> Real:
            moved[i] = entry
            return self.height(moved)

        room, h = min(y - lower, upper - y), max(h, abs(y) / 256)
        h = min(h if h > 0 else 1 / 256, upper / 4 - lower / 4)
        side, h = (0, min(h, room / 2)) if room >= h / 64 else (1 if y - lower < upper - y else -1, h)
        answer, least, last_bend, failures = nan if lower < upper else 0.0, inf, inf, 0
        row: list[Real] = []
        for _ in range(LEVELS):
            a, b = y if side > 0 else y - h, y if side < 0 else y + h
            if not a < b:
                break
            fa, fb = value if side > 0 else at(a), value if side < 0 else at(b)
            quotient = (fb - fa) / (b - a)
            if not isfinite(quotient):
                failures += 1
                if side == 0 and failures >= 4 and isfinite(fa) != isfinite(fb):
                    side = -1 if isfinite(fa) else 1
                h, row = (min(h, abs(y)) if failures == 3 and y else h) / 4, []
                continue
            answer = answer if answer == answer else quotient
            if fa == fb and least < inf:
                return answer if 8 * least < abs(answer) else 0.0
            noise = 8 * EPSILON * (abs(fa) + abs(fb) + abs(y * quotient))
            bend, blurred = 0.0 if side else abs((fa - value) + (fb - value)), noise + blur(abs(fb - fa))
            older = [] if bend > last_bend / 4 and bend > blurred else row[: ORDERS - 1]
            last_bend, row, factor, error = bend, [quotient], 1.0, inf
            for old in older:
                factor *= SHRINK if side else SHRINK * SHRINK
                row.append(row[-1] + (row[-1] - old) / (factor - 1))
                error = min(error, gap := abs(row[-1] - old))
                if gap < least:
                    least, answer = gap, row[-1]
            if error * h <= noise or (error > 2 * least and error * h <= blurred):
                break
            h /= SHRINK
        return answer

    def slopes(self, t: Vector, value: Real, distance: Real) -> Vector | None:
        """The gradient at t, or None if it holds NaN."""
        g = self.graph.df.gradient(t) if self.has_df else np.full(t.size, nan)
        for i in np.flatnonzero(np.isnan(g)).tolist():
            g[i] = self.difference(t, i, value, distance / 16)
        return None if np.isnan(g).any() else np.clip(g, -STEEPEST, STEEPEST)

    def place(self, spot: int, radius: Real) -> Vector:
        """A spot of the pattern, spread over as much of the domain as is within this radius."""
        offset = self.graph.pattern[spot]
        extent = np.where(offset > 0, self.upper - self.center, self.center - self.lower)
        return self.inside(self.center + offset * np.minimum(radius, 1.5 * extent))

    def seek(self) -> tuple[Vector, Real]:
        """Look ever farther for a point where f is finite."""
        radius, spots = 2 * self.size if self.size > 0 else 1.0, len(self.graph.pattern)
        t = self.inside(np.full_like(self.s, radius * EPSILON))
        value = self.height(t)
        for attempt in range(40 * spots):
            if isfinite(value) or not radius < inf:
                break
            value = self.height(t := self.place(attempt % spots, radius))
            radius *= 1 if (attempt + 1) % spots else 4
        return t, value

    def to_tangent(self, t: Vector, value: Real, g: Vector) -> tuple[Vector, Real, Real]:
        """The displacement to the tangent plane at t, and how far from (t, value) it lands: sideways, and in all."""
        length = hypotenuse(1.0, length_of(g))
        along = np.append((value - self.z) / length, -(g / length * (t - self.s))).cumsum()[-1]
        d = np.append(-along * (g / length), along / length)
        sideways = length_of((t - self.s) - d[:-1])
        return d, sideways, hypotenuse(sideways, (value - self.z) - d[-1])

    def passes(self, t: Vector, value: Real, g: Vector, wanted: Real) -> bool:
        """Whether f passes this height within a few floats of t, and goes on rising as it would not after a jump."""
        sign = 1.0 if wanted > value else -1.0
        near, far = (self.height(self.inside(t + k * EPSILON * abs(t) * np.where(g > 0, sign, -sign))) for k in (4, 8))
        return bool(sign * (wanted - value) <= sign * (near - value) < 16 * sign * (far - near) < inf)

    def conclude(self, t: Vector, value: Real, g: Vector | None) -> tuple[Vector, Vector]:
        """The projection, and the displacement: along the normal, if that agrees with p - x to rounding."""
        p, allowed = np.append(t, value), self.grain(self.away(t, value))
        if g is not None:
            d, sideways, missed = self.to_tangent(t, value, g)
            if missed <= allowed:
                return p, d
            if sideways <= allowed and self.passes(t, value, g, self.z + d[-1]):
                return np.append(t, self.z + d[-1]), d
        return p, p - np.append(self.s, self.z)
