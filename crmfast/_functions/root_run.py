"""What every method of `find_root` shares: the test for a root, the best point, the history and the callback."""

from collections.abc import Callable
from math import inf, isfinite, sqrt
from typing import Any

import numpy as np

from crmfast._functions.explorer import Explorer
from crmfast._runtime.history import Recorder, State
from crmfast._util.layout import Layout
from crmfast._util.types import Array

EPSILON = 2.0**-53
UNDERFLOW = 2.0**-960
PATIENCE = 32  # steps without a better point, once rounding may be the reason


def length(t: Any) -> float:
    """The norm of a point, which is a float if it has one entry and else a flat array."""
    if type(t) is float:
        return abs(t)
    largest = float(np.abs(t).max())
    return largest * sqrt((t / largest) @ (t / largest)) if 0 < largest < inf else largest


def crosses(value: float, other: float) -> bool:
    """Whether ``other`` is zero or has the other sign."""
    return other <= 0 if value > 0 else other >= 0


class Tangent:
    """The tangent at t, with the slope or gradient g. Its nearest zero is t - step, at the distance ``reach``."""

    __slots__ = ("g", "reach", "residual", "slope", "step", "t", "value")

    def __init__(self, t: Any, value: float, g: Any) -> None:
        self.t, self.value, self.g, self.slope = t, value, g, (slope := length(g))
        self.reach = reach = abs(value) / slope if slope > 0 else inf if value else 0.0
        self.step = value / slope * (g / slope) if 0 < reach < inf else 0.0 * t
        if reach > 1:
            reach = min(reach, max(1.0, length(t)))  # a level tangent should not make the residual infinite
        self.residual = max(abs(value), reach) if isfinite(value) else inf


class Run:
    """One search for a root. ``x`` is the best point, ``miss`` is |f| there and ``tolerance`` what it must meet."""

    recorder: Recorder | None = None
    callback: Callable[[State], object] | None = None
    bar: Any = None  # of progress
    last: Tangent | None = None
    aim: Any = None  # the direction of a gradient near x
    residual = miss = least = inf  # `least` follows the least |f| by halves
    tried = inf  # a change of sign is looked for only within a shorter reach than this
    iterations, projections, improved, status = -1, 0, 0, ""
    patience: float = PATIENCE
    first = 0  # the steps of the run that this one continues

    def __init__(self, search: Explorer, layout: Layout, start: Any, limits: tuple[float, float, int]) -> None:
        self.search, self.layout, (self.atol, self.rtol, self.max_iter) = search, layout, limits
        self.x = self.iterate = start
        self.tolerance = self.atol
        self.lower: Any = search.lower if layout.n > 1 else search.lower.item()
        self.upper: Any = search.upper if layout.n > 1 else search.upper.item()
        self.memory: dict[str, Any] = {}  # what continuing needs

    def shaped(self, t: Any) -> Array:
        return np.array(t).reshape(self.layout.shape)

    def inside(self, t: Any) -> Any:
        if type(t) is float:
            return self.lower if t < self.lower else self.upper if t > self.upper else t
        return np.clip(t, self.lower, self.upper)

    def span(self, t: Any) -> float:
        """A length over which f is known to change, for differences to start from."""
        return 0.0 if self.last is None else min(length(t - self.last.t), length(t)) / 8

    def tangent(self, t: Any) -> Tangent:
        search = self.search
        value = search.value(t)
        if not 0 < abs(value) < inf:
            return Tangent(t, value, 0.0 * t)
        if search.df.source is not None:
            return Tangent(t, value, search.slope(t, value, 0.0))
        found = Tangent(t, value, search.slope(t, value, self.span(t)))
        if found.slope == 0 and 0 < length(t) < 2.0**-20:  # so small a t may say nothing of the scale of f
            return Tangent(t, value, search.slope(t, value, 2.0**-8))
        return found

    def offer(self, t: Any, miss: float, residual: float) -> None:
        if residual < self.residual or (residual == self.residual and miss < self.miss):
            if residual < 0.999 * self.residual:
                self.improved = self.iterations
            self.x, self.residual, self.miss, self.tolerance = t, residual, miss, self.atol + self.rtol * length(t)

    def bisect(self, s: Any, fs: float, t: Any, ft: float) -> None:
        """Close in on a change of sign. It is a root, unless f is as large there as nearby: at a pole or a jump."""
        value = self.search.value
        for _ in range(128):
            middle = s + (t - s) / 2
            if not (fs and ft and length(middle - s) and length(middle - t)):
                break
            if not isfinite(found := value(middle)):  # the root itself may be a hole, as in t / sqrt(|t|)
                middle = s + (t - s) / 3
                if not (length(middle - s) and isfinite(found := value(middle))):
                    break
            s, fs, t, ft = (middle, found, t, ft) if (found > 0) == (fs > 0) else (s, fs, middle, found)
        best, miss = (s, abs(fs)) if abs(fs) <= abs(ft) else (t, abs(ft))
        if miss <= self.tolerance:
            return self.offer(best, miss, miss and max(miss, length(t - s)))
        wider = value(self.inside(t + 1024 * (t - s))) - value(self.inside(s - 1024 * (t - s)))
        if 2 * abs(fs - ft) < abs(wider) < inf:
            self.offer(best, miss, length(t - s))

    def judge(self, now: Tangent) -> None:
        """Offer a point as the answer. If f is too steep for |f| to meet the tolerance, look for a change of sign."""
        miss, last = abs(now.value), self.last
        if miss == 0 and last is not None and abs(last.value) < UNDERFLOW and last.reach > 2.0**-40:
            return self.offer(now.t, 0.0, last.residual)  # f has only underflowed, as exp(-t) does
        if not miss < inf:
            return None
        self.offer(now.t, miss, now.residual)
        if miss < self.least / 2:
            self.least, self.improved = miss, self.iterations
        if miss <= self.tolerance and 0 < now.slope < inf:
            self.aim = now.g / now.slope
        if 0 < now.reach <= self.tolerance < self.residual and now.reach < self.tried:
            self.tried, far = now.reach / 2, max(4 * now.reach, 8 * EPSILON * length(now.t))
            beyond = self.inside(now.t - far * (now.step / now.reach))
            if crosses(now.value, value := self.search.value(beyond)):
                self.bisect(now.t, now.value, beyond, value)
        return None

    def give_up(self) -> str:
        """The status of a run that has stalled.

        Rounding in f can hide the way to a multiple root. So if |f| is small, follow it down to a zero or past one.
        """
        if self.aim is not None and UNDERFLOW < self.miss <= self.tolerance:
            t, value, h = self.x, self.search.value(self.x), max(length(self.x), 1.0) / 1024
            for attempt in range(160):
                found = self.search.value(trial := self.inside(t + h * self.aim))
                if crosses(value, found):
                    self.bisect(t, value, trial, found)
                    break
                if UNDERFLOW < abs(found) < abs(value):
                    t, value = trial, found
                h = -h / 2 if attempt % 2 else -h
        return "converged" if self.residual <= self.tolerance else "stalled"

    def look(self, iterate: Any, now: Tangent, shadow: Any, trouble: str = "") -> bool:
        """Count the step that led to this iterate, with ``now`` at its point of the graph. True if the run goes on."""
        self.iterations += 1
        self.iterate, best = iterate, self.residual
        self.judge(now)
        self.last, status = now, trouble
        if self.residual <= self.tolerance:
            status = "converged"
        elif trouble == "stalled" or now.value == 0 or self.is_at_rounding:
            status = self.give_up()
        elif not trouble and self.iterations >= self.first + self.max_iter:
            status = "max_iter"
        if self.recorder is not None:
            self.recorder.add(self.residual if self.residual < best else now.residual, self.projections)[:] = iterate
        if self.bar is not None:
            self.bar.set_postfix_str(f"residual {self.residual:.2e}", refresh=False)
            self.bar.update(self.iterations - self.first - self.bar.n)
        if self.callback is not None and self.iterations > self.first:
            shadows = np.array([self.shaped(now.t), self.shaped(shadow)])
            state = State(self.shaped(self.x), self.shaped(iterate), shadows, self.residual, self.iterations)
            if self.callback(state) and status not in ("converged", "nonfinite"):
                status = "stopped"
        self.status = status
        return not status

    @property
    def is_at_rounding(self) -> bool:
        if self.iterations - self.improved < self.patience:
            return False
        return self.miss <= max(self.tolerance, 128 * EPSILON) or self.residual <= 1e-7 * length(self.x)
