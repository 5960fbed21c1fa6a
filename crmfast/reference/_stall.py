"""The test for a run that has stopped improving."""

import numpy as np

from crmfast._util.sums import dot, in_turn, norm, scale_for, total
from crmfast._util.types import Real
from crmfast.reference._evaluate import Evaluation, Sets, find_step

FAR, NEARER = 2.0**30, 2.0**22  # steps ahead


class StallTest:
    """Every 32 steps: has the residual stopped falling, because rounding holds it, x stands or the sets lie apart?"""

    def __init__(self, sets: Sets) -> None:
        self.sets, self.best, self.norm_bound, self.checksum = sets, np.inf, 0.0, 0.0
        self.steps = 0

    def __call__(self, seen: Evaluation, best: Real, best_norm_bound: Real) -> bool:
        slow, self.best, self.steps = best > 0.999 * self.best, best, self.steps + 32
        if not slow:
            return False
        blocks, noise = [*np.atleast_2d(seen.x), *seen.watched], self.sets.noise(best_norm_bound)
        found = in_turn([total(x / (np.arange(x.size) + (3.14159 + b))) for b, x in enumerate(blocks)])
        moved = abs(seen.norm_bound - self.norm_bound) + abs(found - self.checksum)
        self.norm_bound, self.checksum = seen.norm_bound, found
        if best <= 2 * noise or moved <= noise:
            return True
        reaches = [FAR] if self.sets.convex else [FAR, NEARER]
        if seen.step is None or (not self.sets.convex and self.steps > 512 and self.steps % 128):
            return False
        return all(0.5 <= self.test_separation(seen, best_norm_bound, reach) <= 2 for reach in reaches)

    def test_separation(self, seen: Evaluation, norm_bound: Real, reach: float = FAR) -> Real:
        """The part along the step, as a multiple of it, of the step at a point far along it."""
        sets, far, scale, stayed = self.sets, seen.x + reach * seen.step, scale_for(norm_bound), True
        if sets.pair:
            p, u, _ = sets.project(0, far)
            q, v, _ = sets.project(1, p + u)
            step = u + v
            # A set that is not convex may come back anywhere: its far shadow says nothing unless it has stayed near.
            stayed = all(a.convex or norm(y) <= 1024 * norm_bound for a, y in zip(sets.kernels, (p, q), strict=True))
        else:
            step = find_step(sets, far).step
        sets.projections += seen.cost or sets.members  # the compiled loop evaluates x again: this took its buffers
        return stayed * dot(seen.step, step, scale) / dot(seen.step, seen.step, scale)
