"""The nearest point on the graph of a function of several variables: BFGS descents from the best of some samples."""

from math import inf, isfinite, sqrt
from typing import Any, NamedTuple

import numpy as np

from crmfast._functions.graph_search import Search, inner, length_of
from crmfast._util.sums import EPSILON, inverse_power
from crmfast._util.types import Real, Vector

STEPS, TRIALS, DESCENTS, CONTENDERS, ROUNDS = 300, 60, 8, 48, 12


class Spot(NamedTuple):
    t: Vector
    value: Real
    distance: Real
    g: Any = None


def spot_at(q: Search, t: Vector) -> Spot:
    value = q.height(t)
    return Spot(t, value, q.away(t, value))


def with_gradient(q: Search, spot: Spot) -> Spot:
    return spot._replace(g=q.slopes(spot.t, spot.value, spot.distance))


def pull_at(q: Search, spot: Spot, unit: Real) -> Vector:
    """The gradient of half the squared distance, times ``unit``."""
    pull: Vector = unit * (spot.t - q.s) + unit * (spot.value - q.z) * spot.g
    return pull


def aim(pull: Vector, g: Vector, pairs: list[tuple[Vector, Vector]]) -> Vector:
    """-H pull, by the two loops of L-BFGS around (I + g gᵀ)⁻¹. A pair's inner product is 1."""
    direction, weights = -pull, []
    for move, change in reversed(pairs):
        weights.append(inner(move, direction))
        direction = direction - weights[-1] * change
    if (slope := length_of(g)) > 0:
        along = inner(g / slope, direction)
        direction = direction - along * (g / slope)
        direction = direction + (along / (1 + slope * slope) - inner(g / slope, direction)) * (g / slope)
    for move, change in pairs:
        direction = direction + (weights.pop() - inner(change, direction)) * move
    return direction


def advance(q: Search, now: Spot, pull: Vector, direction: Vector, unit: Real) -> Spot | None:
    """A spot along the direction that is lower and less steep."""
    length, start = length_of(direction), inner(pull, direction)
    if not (start < 0 and length < inf):
        return None
    longest = 2 * unit * now.distance / length
    step, least, most, settle = min(1.0, longest), 0.0, inf, False
    for attempt in range(TRIALS + 1):
        free = now.t + step * direction / unit
        if np.array_equal(t := q.inside(free), now.t):
            return None
        trial = spot_at(q, t)
        if trial.distance <= now.distance + q.grain(now.distance) and (trial := with_gradient(q, trial)).g is not None:
            is_flatter = inner(pull_at(q, trial, unit), direction) >= 0.9 * start
            if settle or (t != free).any() or is_flatter or step >= longest:
                return trial
            least = step
        else:
            most = step
        if settle := least > 0 and (attempt >= TRIALS - 1 or most - least < least / 4096):
            step = least
        else:
            step = min(2 * step, longest) if most == inf else (least + most) / 2 if least > 0 else step / 3
    return None


def descend(q: Search, now: Spot, best: Spot) -> Spot:
    """Go downhill, and return the end if it is better than ``best``."""
    low = now = with_gradient(q, now) if now.distance > 0 else now
    unit, exact, least, misses = inverse_power(now.distance), (2 if q.has_df else 512) * EPSILON, inf, 0
    pairs: list[tuple[Vector, Vector]] = []
    free = np.ones(now.t.size, bool)
    for _ in range(0 if now.g is None else STEPS):
        if now.distance >= best.distance and length_of(now.t - best.t) < best.distance / 256:
            return best
        pull, was_free = pull_at(q, now, unit), free
        free = ~(((now.t <= q.lower) & (pull >= 0)) | ((now.t >= q.upper) & (pull <= 0)))
        pairs, pull = pairs if np.array_equal(free, was_free) else [], free * pull
        lean, noise = min(q.to_tangent(now.t, now.value, now.g)[2], length_of(pull) / unit), q.grain(now.distance)
        is_lower = now.distance < low.distance - noise
        misses = 0 if is_lower or lean < 0.75 * least else misses + 1
        if is_lower or (now.distance <= low.distance + noise and lean < least):
            low, least = now, lean
        if lean <= exact * now.distance + noise / 8 or misses >= (2 if least <= 4096 * noise else 8):
            break
        if (trial := advance(q, now, pull, aim(pull, free * now.g, pairs), unit)) is None:
            if not pairs:
                break
            pairs = []
            continue
        move, change = unit * (trial.t - now.t), free * pull_at(q, trial, unit) - pull
        if 0 < (curvature := inner(move, change)) < inf:
            pairs = [*pairs, (move / sqrt(curvature), change / sqrt(curvature))][-q.graph.memory :]
        now = trial
    return low if low.distance < (1 - 8 * EPSILON) * best.distance else best


def explore(q: Search, best: Spot) -> Spot:
    """Sample the ball, and descend from the best spots that have no better one within their share of it."""
    pattern, radius, nearest, spots, descents = q.graph.pattern, best.distance, best.distance, {}, 0
    beside = min(2.5 / sqrt(len(pattern)), 0.5) if q.s.size == 2 else 0.5
    for k in range(len(pattern)):
        if length_of((t := q.place(k, radius)) - q.s) <= nearest and (spot := spot_at(q, t)).distance < inf:
            spots[k], nearest = spot, min(nearest, spot.distance)
    ranked = sorted(spots, key=lambda k: spots[k].distance)[:CONTENDERS]
    for rank, k in enumerate(ranked):
        if descents < DESCENTS and all(length_of(pattern[j] - pattern[k]) > beside for j in ranked[:rank]):
            best, descents = descend(q, spots[k], best), descents + 1
    return best


def nearest_on_surface(q: Search) -> tuple[Vector, Real, Vector | None]:
    best, radius, start = Spot(q.center, inf, inf), inf, spot_at(q, q.center)
    t, value = start[:2] if isfinite(start.value) else q.seek()
    if isfinite(value):
        best = descend(q, Spot(t, value, q.away(t, value)), best)
    for _ in range(ROUNDS):
        if not q.grain(0.0) < best.distance < radius / 2:
            break
        radius, best = best.distance, explore(q, best)
    return best.t, best.value, best.g
