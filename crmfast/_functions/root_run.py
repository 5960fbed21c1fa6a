"""What every method of `find_root` shares: the test for a root, the best point, the history and the callback."""

from collections.abc import Callable
from itertools import islice
from math import inf, isfinite
from typing import Any

import numpy as np

from crmfast._functions.explorer import Explorer
from crmfast._functions.sign_change import UNDERFLOW, Sample, brackets, crosses, is_root, length, narrow
from crmfast._runtime.history import Recorder, State
from crmfast._util.layout import Layout
from crmfast._util.types import Array

EPSILON = 2.0**-53
PATIENCE = 32  # steps without a better point, once rounding may be the reason
SLOW, HOPELESS = 8, 24  # steps in which the residual has not fallen by a tenth: seek a change of sign; give up
LONG = 256  # steps after which a change of sign is sought in any case
BRACKETS = 16  # the changes of sign that are tried, since each may be a pole or a jump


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
    rungs: float = 0  # how far to seek a change of sign when the steps fail. With 0, the steps are left to themselves.
    mark, marked = inf, 0  # the residual when it last fell by a tenth, and that step
    surveyed: Any = None  # the point around which a change of sign was last sought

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

    def value(self, t: Any) -> float:
        """f at the nearest point of the domain."""
        return self.search.value(self.inside(t))

    def bisect(self, near: Sample, far: Sample) -> None:
        """Close in on a change of sign, and offer it if it is a root."""
        pair = narrow(self.value, near, far)
        if pair is None and abs(far.value) > 0:  # f is undefined somewhere between them
            pair = narrow(self.value, far, near)
        if pair is not None:
            t, value = min(pair, key=lambda sample: abs(sample.value))
            miss, width, tolerance = abs(value), length(pair[1].t - pair[0].t), self.atol + self.rtol * length(t)
            if miss == 0 or is_root(self.value, *pair, tolerance):
                self.offer(t, miss, max(miss, width) if miss <= tolerance else width)

    def survey(self) -> None:
        """Seek a root at a change of sign, ever farther from x, and at last at the ends of the domain."""
        if self.surveyed is self.x:
            return
        self.surveyed = x = self.x
        units: list[Any] = [1.0]
        if self.layout.n > 1:
            now = self.tangent(self.inside(x))
            units = [np.ones_like(x), *([now.g / now.slope] if 0 < now.slope < inf else [])]
        best = self.residual
        for near, far in islice(brackets(self.value, self.inside, self.inside(x), units, self.rungs), BRACKETS):
            self.bisect(near, far)
            if self.residual < best:
                return
        for end, inward in ((self.lower, 2.0**-20), (self.upper, -(2.0**-20))):
            is_zero = isfinite(length(end)) and self.value(end) == 0
            if is_zero and abs(self.value(end + inward * max(length(end), 1.0))) > UNDERFLOW:
                self.offer(end, 0.0, 0.0)

    def confirm(self, now: Tangent, is_local: bool) -> float:
        """The residual of a point that seems to be a root, after a look along Newton's step."""
        if 0 < self.value(now.t - 1024 * now.step) / now.value < 0.125:  # f dies away, as it does beside a pole
            return max(1.0, length(now.t))
        if is_local or self.search.df.source is not None or not now.reach:
            return now.residual
        # Wide differences can overrate the slope at a multiple root, so take one as narrow as the tolerance.
        h = max(self.atol + self.rtol * length(now.t), 8 * EPSILON * length(now.t))
        rises = [abs(self.value(now.t + side * (now.step / now.reach)) - now.value) for side in (-h, h)]
        if any(rise >= abs(now.value) for rise in rises):
            return now.residual
        return Tangent(now.t, now.value, max((rise for rise in rises if rise > 0), default=0.0) / h).residual

    def judge(self, now: Tangent, is_local: bool = False) -> None:
        """Offer a point as the answer. If f is too steep for |f| to meet the tolerance, look for a change of sign.

        That can wait if the step ``is_local``, since it is then known to make progress.
        """
        miss, last = abs(now.value), self.last
        if miss == 0 and last is not None and abs(last.value) < UNDERFLOW and last.reach > 2.0**-40:
            return self.offer(now.t, 0.0, last.residual)  # f has only underflowed, as exp(-t) does
        if not miss < inf:
            return None
        is_met = miss > 0 and now.residual <= self.atol + self.rtol * length(now.t)
        self.offer(now.t, miss, self.confirm(now, is_local) if is_met else now.residual)
        if miss < self.least / 2:
            self.least, self.improved = miss, self.iterations
        if miss <= self.tolerance and 0 < now.slope < inf:
            self.aim = now.g / now.slope
        if 0 < now.reach <= self.tolerance < self.residual and now.reach < self.tried and not is_local:
            self.tried, far = now.reach / 2, max(4 * now.reach, 8 * EPSILON * length(now.t))
            beyond = self.inside(now.t - far * (now.step / now.reach))
            if crosses(now.value, value := self.search.value(beyond)):
                self.bisect(Sample(now.t, now.value), Sample(beyond, value))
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
                    self.bisect(Sample(t, value), Sample(trial, found))
                    break
                if UNDERFLOW < abs(found) < abs(value):
                    t, value = trial, found
                h = -h / 2 if attempt % 2 else -h
        return "converged" if self.residual <= self.tolerance else "stalled"

    def safeguard(self, status: str) -> str:
        """The status of a run that has not converged, after a survey if its steps have failed or are slow."""
        if self.residual < 0.9 * self.mark:
            self.mark, self.marked = self.residual, self.iterations
        idle = self.iterations - self.marked
        if status or idle in (SLOW, HOPELESS) or self.iterations % LONG == LONG - 1:
            self.survey()
        if self.residual <= self.tolerance:
            return "converged"
        # In several variables, steps that zigzag along a valley pause for long, so past progress earns patience.
        is_hopeless = idle >= HOPELESS + (3 * self.marked if self.layout.n > 1 else 0)
        return status or (self.give_up() if is_hopeless and self.residual >= 0.9 * self.mark else "")

    def look(self, iterate: Any, now: Tangent, shadow: Any, trouble: str = "", is_local: bool = False) -> bool:
        """Count the step that led to this iterate, with ``now`` at its point of the graph. True if the run goes on."""
        self.iterations += 1
        self.iterate, best = iterate, self.residual
        self.judge(now, is_local)
        self.last, status = now, trouble
        if self.residual <= self.tolerance:
            status = "converged"
        elif trouble == "stalled" or now.value == 0 or self.is_at_rounding:
            status = self.give_up()
        if self.rungs and status != "converged":
            status = self.safeguard(status)
        if not status and self.iterations >= self.first + self.max_iter:
            status = "max_iter"
        if self.recorder is not None:
            self.recorder.row[:] = iterate
            self.recorder.add(self.residual if self.residual < best else now.residual, self.projections)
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
