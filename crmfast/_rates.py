"""Tell from a sequence of errors how fast it converges."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from crmfast._runtime.objects import public
from crmfast._util import checks
from crmfast._util.types import Array, ArrayLike

ROUNDING = 2.0**-47  # of 1 or of the largest error
NAMED_ORDERS = {"quadratic": (2, 1.8, 2.5), "cubic": (3, 2.5, 3.5)}


@public
@dataclass(frozen=True)
class Rate:
    """How a sequence of errors ends: ``e[k + 1]`` is about ``factor * e[k] ** order``.

    ``kind`` is "finite", "cubic", "quadratic", "superlinear", "linear", "sublinear", "stalled", "divergent" or, for too
    few errors, "unknown". A quadratic or cubic rate has its measured order, and the factor for the order 2 or 3.
    """

    order: float
    factor: float
    kind: str


def _fall(logs: Array) -> float:
    """The mean fall in a step, by least squares."""
    steps = np.arange(logs.size) - (logs.size - 1) / 2
    return float(-(steps @ (logs - logs[0])) / (steps @ steps))


def _exp(power: float) -> float:
    return math.exp(power) if power < 709 else math.inf


def _envelope(values: Array) -> Array:
    """The largest value from each place on."""
    return np.maximum.accumulate(values[::-1])[::-1]


def _above_floor(errors: Array) -> tuple[Array, float | None]:
    """The logarithms of the errors before rounding takes over, and that of the floor if they reach one."""
    top, envelope = errors.max(), _envelope(errors)
    floor = max(ROUNDING * (max(top, 1.0) if top > 2.0**-24 else top), 5e-324)
    count = np.count_nonzero(envelope > floor)
    logs, highs = np.log(np.where(errors > floor, errors, envelope)[:count]), np.log(envelope[:count])
    if count > 3:  # a higher floor shows as a knee, with a level stretch after it
        knee = int(np.argmax(np.linspace(highs[0], highs[-1], count) - highs))
        if 0 < knee < count - 1 and highs[knee] < highs[0] + math.log(1e-4):
            lead, tail = (knee + 1) // 2, logs[knee:]
            before = (highs[knee - lead] - highs[knee]) / lead
            if _fall(tail) < before / 8 and _fall(tail) * (tail.size - 1) < max(1.0, before / 2):
                level = highs[knee] + 1
                return logs[highs > level], level
    return logs, math.log(floor) if count < errors.size else None


def _faster_than_linear(logs: Array) -> Rate | None:
    """The rate, if the last falls grow, and by more than a dip of an oscillating error would explain."""
    falls, run = -np.diff(logs), 1
    while run < falls.size and 0 < falls[-run - 1] < falls[-run] / 1.005:
        run += 1
    if run < 2:
        return None
    order, gained = float(falls[-1] / falls[-2]), falls[-run:].sum()
    grows = falls[-1] - falls[-run // 2 - 1] > 0.35 or (falls[1:] > 1.25 * falls[:-1])[-2:].all()
    rises = np.count_nonzero(falls < 0)
    if not grows or gained < min(12.0, (0.8 if rises > 1 else 0.5) * (logs.max() - logs[-1])):
        return None
    kind, nominal = "superlinear", order
    for name, (whole, least, most) in NAMED_ORDERS.items():
        if least <= order < most:
            kind, nominal = name, whole
    return Rate(order, _exp(logs[-1] - nominal * logs[-2]), kind)


def _at_most_linear(logs: Array) -> Rate:
    last, falls = logs.size - 1, -np.diff(logs)
    is_steady = bool((falls[last // 4 :] > 0).all())
    window = logs[min(last // 2 if is_steady else last // 4, last - 1) :]
    fall = _fall(window)
    scatter = float(np.std(window + fall * np.arange(window.size)))
    if abs(fall) * (window.size - 1) <= scatter + 1e-14:
        return Rate(1.0, 1.0, "stalled")
    if fall < 0:
        return Rate(1.0, _exp(-fall), "divergent")
    if last >= 4:  # the falls of k**-p slow down for ever: their reciprocals grow evenly
        highs, quarter = _envelope(logs), last // 4
        a, b, c = (_fall(highs[last - k * quarter : last - (k - 1) * quarter + 1]) for k in (3, 2, 1))
        is_smooth = is_steady and bool((np.diff(falls[last // 4 :]) < 0).all())
        if c * quarter < 1e-3 and c < b / 4:
            return Rate(1.0, 1.0, "stalled")
        slowing = 0.98 if is_smooth else 0.85 if last >= 40 else 0.0
        if 0 < c < min(slowing * b, 0.5) and b < slowing * a and 0.6 < (1 / c - 1 / b) / (1 / b - 1 / a) < 2:
            return Rate(1.0, 1.0, "sublinear")
    return Rate(1.0, _exp(-fall), "linear")


def convergence_rate(errors: ArrayLike) -> Rate:
    """Estimate the order and the factor with which ``errors`` fall at their end, and name the kind of convergence.

    ``errors`` has one distance from the solution, or one residual, for each step. A floor of rounding at the end is
    left out; if the errors reach it long before their rate would, convergence is "finite". For errors that oscillate,
    as Douglas-Rachford's do, the factor is the mean one. A rate needs three errors above the floor.
    """
    values = checks.array("errors", errors, real=True)
    if values.ndim != 1:
        raise ValueError(f"errors has shape {values.shape}; it must hold one number for each step, such as a norm")
    if (values < 0).any():
        raise ValueError(f"errors[{np.argmax(values < 0)}] is negative; errors are distances, so take absolute values")
    logs, floor = _above_floor(values)
    finite = Rate(math.inf, 0.0, "finite")
    if logs.size < 3:
        return Rate(math.nan, math.nan, "unknown") if floor is None else finite
    rate = _faster_than_linear(logs) or _at_most_linear(logs)
    if logs.size > 3 and logs[-1] < logs.max() + math.log(1e-9) and logs[-1] < logs[-2]:
        earlier = _faster_than_linear(logs[:-1])
        if earlier and earlier.order > 1.4 and rate.order < 0.8 * earlier.order and logs[-2] - logs[-1] > 2:
            return earlier  # the last error has met a floor that no later one shows
    if floor is not None and logs[-1] - floor > 1.5 * max(rate.order, 2) * max(-np.diff(logs[-4:]).min(), 0) + 7:
        return finite
    return rate
