"""Auto for problems with polyhedra: CRM by rows while that is fast, and then Auto on the slack form."""

from dataclasses import replace

import numpy as np

from crmfast._polyhedra.rows import worst_share
from crmfast._polyhedra.slack_form import SlackForm
from crmfast._util.sums import dot
from crmfast._util.types import Real, Vector
from crmfast.reference import _auto
from crmfast.reference._evaluate import Evaluation, Sets, Steps, project_all
from crmfast.reference._stall import StallTest

RUNAWAY = 100_000


class Window:
    """The least gap, and what it was when the window of 32 steps began."""

    def __init__(self, sets: Sets) -> None:
        self.sets, self.steps, self.low, self.earlier = sets, 0, np.inf, np.inf

    def is_slow(self, seen: Evaluation, factor: Real) -> bool:
        """Note an evaluation. At the end of a window, whether the gap has failed to fall by this factor."""
        if not self.steps or seen.gap < self.low:
            self.low, self.best = seen.gap, seen.x
        self.earlier, self.steps = self.earlier if self.steps else self.low, self.steps + 1
        if self.steps % 32:
            return False
        earlier, self.earlier = self.earlier, self.low
        return bool(self.low > factor * earlier and self.low > self.sets.noise(seen.norm_bound))


def discount_length(sets: Sets, seen: Evaluation, extent: Real) -> Evaluation:
    """Raise the gap of a point that has run far beyond ``extent``, the start's norm bound.

    An unknown with tiny coefficients can grow until ``rtol * norm(x)`` covers a gross violation. So a row's violation
    is magnified by the factor by which the point's length exceeds `RUNAWAY` times the row's own terms and the extent.
    """
    if seen.norm_bound > RUNAWAY * extent > 0:
        for family in (kernel for kernel in sets.kernels if kernel.members):
            seen.gap = max(seen.gap, worst_share(family, seen.shadows[0], extent) * (seen.norm_bound / RUNAWAY))
    return seen


def auto(sets: Sets, x: Vector, size: int, work: int, slack: SlackForm, relax: float) -> Steps:
    window, last, extent = Window(sets), np.zeros_like(x), 0.0
    most = np.inf if all(kernel.convex for kernel in sets.kernels) else 16  # else leaps can grow without end
    while True:
        yield (seen := discount_length(sets, project_all(sets, x), extent))
        extent = extent if window.steps else seen.norm_bound
        if window.is_slow(seen, 0.25) and size and (kernels := slack.kernels()):
            break
        found = _auto.leap(seen.uu, seen.u, dot(seen.u, seen.u, seen.scale), last, seen.scale)
        last = found[0] if found and not seen.gap > most * window.low else 1 / sets.members * seen.u
        x = x + last

    lifted, at_rest = Sets(kernels, sets.solve), False
    for inner in _auto.auto(lifted, slack.lift(window.best), relax):
        point = slack.columns * inner.shadows[0][: x.size]
        digest = np.bincount(np.arange(size) % x.size, inner.x).astype(np.float64)  # moves when the orbit does
        sound = inner.probe is not None or inner.gap + inner.norm_bound < np.inf
        while True:
            sets.projections += sets.members
            seen = discount_length(sets, project_all(sets, point), extent)
            yield (seen := replace(seen, x=digest, probe=point if sound else None))
            if not at_rest and window.is_slow(seen, 0.999):
                at_rest = 0.5 <= StallTest(lifted).test_separation(inner, inner.norm_bound) <= 2  # the sets lie apart
            if not at_rest:
                break
