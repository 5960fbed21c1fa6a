"""CRM's step from a point of the axis, for a smooth function of one variable: descend to the foot of a normal."""

from math import inf, isfinite, nan

import numpy as np

from crmfast._functions.explorer import Explorer
from crmfast._functions.graph_search import hypotenuse
from crmfast._functions.sign_change import UNDERFLOW
from crmfast._util.sums import EPSILON
from crmfast._util.types import Real

SPACING, SETTLED, ROUGH, FAR, MOVES = 2.0**-10, 2.0**-26, 1e-5, 1024.0, 24
Foot = tuple[Real, Real, Real]  # t, and the value and slope there


def value_at(graph: Explorer, t: Real) -> Real:
    return graph.f.value(t) if isfinite(t) and graph.lower[0] <= t <= graph.upper[0] else np.float64(nan)


def settle(graph: Explorer, s: Real, h: Real, t: Real, left: Real, value: Real, right: Real) -> Foot | None:
    """The foot on the quartic through five values of f, h apart, if the quartic can stand for f."""
    far_left, far_right = value_at(graph, t - 2 * h), value_at(graph, t + 2 * h)
    odd, even = (right - left) / 2, ((right - value) + (left - value)) / 2
    a3, a4 = ((far_right - far_left) / 4 - odd) / 3, (((far_right - value) + (far_left - value)) / 8 - even) / 3
    a1, a2 = odd - a3, even - a4
    u: Real = 0.0
    g = a1
    for _ in range(4):
        p = value + u * (a1 + u * (a2 + u * (a3 + u * a4)))
        u -= (h * ((t - s) + u * h) + p * g) / (h * h + g * g + p * (2 * a2 + u * (6 * a3)))
        g = a1 + u * (2 * a2 + u * (3 * a3 + u * (4 * a4)))
    if not (abs(u) <= 2 and abs(a3) + abs(a4) + EPSILON / ROUGH * abs(value) < ROUGH * abs(g)):
        return None
    value = value_at(graph, t + u * h)
    return (t + u * h, value, g / h) if abs(value - p) <= ROUGH * abs(g) else None


def descend(graph: Explorer, s: Real, value: Real, is_relative: bool) -> Foot | None:
    """A local minimum of the distance. Differences take their scale from |t| if ``is_relative``, else from 1."""
    has_df, t, distance = graph.df.source is not None, s, abs(value)
    last_t = last_slope = s
    for attempt in range(MOVES):
        if has_df:
            h, slope = SETTLED * max(abs(t), distance), graph.df.gradient(t)[0]
            bend = (slope - last_slope) / (t - last_t) if attempt else 0.0
        elif h := (t + SPACING * (abs(t) if is_relative else 1.0)) - t:
            left, right = value_at(graph, t - h), value_at(graph, t + h)
            slope, bend = (right - left) / (2 * h), ((right - value) + (left - value)) / h / h
        else:
            return None
        straight = 1 + slope * slope
        curved = straight + value * bend
        if not (isfinite(curved) and slope):
            return None
        is_far = curved < straight / 4 or (straight > 5 and abs(value * slope) > 4 * abs(t - s))
        move = -((t - s) + value * slope) / (straight if is_far else curved)
        if abs(move) <= h:
            if curved <= 0:
                return None
            if not has_df:
                return settle(graph, s, h, t, left, value, right)
            value = value_at(graph, t + move)
            return (t + move, value, graph.df.gradient(t + move)[0]) if isfinite(value) else None
        last_t, last_slope = t, slope
        for _ in range(4):
            value = value_at(graph, t := last_t + move)
            if isfinite(value) and hypotenuse(t - s, value) <= (1 + SETTLED) * distance:
                break
            move /= 2
        else:
            return None
        distance = hypotenuse(t - s, value)
    return None


def step_locally(graph: Explorer, s: Real, atol: float, rtol: float) -> Foot | None:
    """The foot for the step from s, if that step is to be taken. The twin of `Explorer.step`."""
    value = value_at(graph, s)
    if not UNDERFLOW < abs(value) < inf:
        return (s, value, 0.0) if value == 0 else None
    foot = descend(graph, s, value, True) or (descend(graph, s, value, False) if graph.df.source is None else None)
    if foot is None:
        return None
    t, value, slope = foot
    if not (0 < abs(slope) < inf and (value == 0 or abs(value) > UNDERFLOW)):
        return None
    reach, scale = abs(value / slope), max(1.0, abs(t))
    if max(abs(value), min(reach, scale)) <= atol + rtol * abs(t):
        return foot
    if reach > FAR * scale:
        return None
    least = -4 if reach > SPACING * abs(t) else -0.5
    return foot if least <= value_at(graph, t - value / slope) / value <= 0.5 else None
