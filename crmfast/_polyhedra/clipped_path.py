"""The path clip(x + push - t * rate) within bounds, and the best t on it: the twin of _kernels/clipped_path.pxd."""

import numpy as np

from crmfast._util.sums import total
from crmfast._util.types import Real, Vector


class Path:
    """``push`` is what the bounds have clipped off, and so their normal. An entry is ``free`` if no bound holds it."""

    def __init__(self, low: Vector, high: Vector, z: Vector) -> None:
        self.low, self.high, self.x = low, high, z.clip(low, high)
        self.push = z - self.x
        self.free = (low < high) & (self.push == 0)

    def aim(self, rate: Vector) -> None:
        """Each entry moves from t = ``enter`` to t = ``leave``."""
        self.rate, self.far_bound, enter = rate, np.where(rate > 0, self.low, self.high), self.push / rate
        self.enter = np.where((rate != 0) & (enter >= 0) & (self.low < self.high), enter, np.inf)
        self.leave = np.where(self.enter < np.inf, self.enter + (self.x - self.far_bound) / rate, np.inf)

    def search(self, slope: Real, cap: Real) -> Real:
        """Where, up to the cap, the dual function stops rising from this slope: Newton's method within a bracket.

        It leaves the ``slope`` at the last t that it tried, and the kink ``below`` that.
        """
        enter, leave, squares = self.enter, self.leave, self.rate * self.rate
        lo, hi, t, kinks = 0.0, cap, cap if cap < np.inf else 0.0, np.concatenate([enter, leave])
        for count in range(200):
            self.slope = slope - total(squares * np.where(enter < t, np.minimum(t, leave) - enter, 0))
            if t == cap and self.slope >= -1e-9 * slope:
                return cap
            curvature = total(np.where((enter <= t) & (t < leave), squares, 0))
            self.below, above = kinks[kinks <= t].max(initial=0), kinks[kinks > t].min(initial=np.inf)
            guess = t + self.slope / curvature if curvature > 0 else -1.0
            if self.below <= guess <= above:
                return min(guess, cap)
            rises = self.slope >= 0
            if above >= hi if rises else self.below <= lo:
                return hi if rises else lo
            lo, hi = (above, hi) if rises else (lo, self.below)
            if not lo <= guess < hi or (count > 4 and count % 2):
                guess = 4 * lo if hi == np.inf else np.sqrt(lo) * np.sqrt(hi)
            t = guess if lo <= guess < hi else lo
        return lo

    def follow(self, t: Real, noise: Real) -> bool:
        """Take the step, and return whether a bound had a part in it.

        A free entry that passes its bound only by the noise stays free.
        """
        moves, beyond = self.enter <= t, np.where(self.leave < t, (self.leave - t) * self.rate, 0)
        free = abs(beyond) <= noise * self.free
        x = np.where(t < self.leave, (self.x - (t - self.enter) * self.rate).clip(self.low, self.high), self.far_bound)
        is_bent = (moves & ~(free & self.free)).any()
        self.x, self.free = np.where(moves, x, self.x), np.where(moves, free, self.free)
        self.push = np.where(moves, np.where(free, 0, beyond), self.push - t * self.rate)
        return bool(is_bent)
