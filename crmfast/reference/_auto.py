"""Auto: a Douglas-Rachford orbit, and beside it probes of CRM or Newton steps that earn their turns by progress."""

from dataclasses import replace

import numpy as np

from crmfast._util.sums import COLINEAR, EPSILON, dot, in_turn
from crmfast._util.types import Real, Vector
from crmfast.reference._evaluate import Evaluation, Sets, Steps, find_step, project_all, project_pair
from crmfast.reference._newton import misfit_of, nudge, onto_tangents


def leap(square: Real, t: Vector, tt: Real, last: Vector, scale: Real) -> tuple[Vector, Real] | None:
    """CRM's step along t, turned so as not to undo the last one, and the factor by which it stretches t."""
    if not tt > COLINEAR * square:
        return None
    tl, ll = dot(t, last, scale), dot(last, last, scale)
    turn = tl / ll if tl < 0 and tl * tl < 0.998 * tt * ll else 0.0
    factor = square / (tt - turn * tl)
    return factor * (t - turn * last), factor


class Probe:
    """CRM in the product space. `move` returns whether the probe can go on."""

    def __init__(self, sets: Sets, orbit: Evaluation) -> None:
        self.sets = sets
        self.restart(orbit)

    def restart(self, seen: Evaluation) -> bool:
        self.y = self.home(seen)
        self.last, self.drift, self.misfit = np.zeros_like(self.y), 0.0, np.inf
        return True

    def nudge(self, gap: Real) -> None:
        self.y = self.y + nudge(self.y.size, gap)

    def home(self, seen: Evaluation) -> Vector:
        mean: Vector = in_turn(seen.shadows) / len(seen.shadows)
        return mean

    def evaluate(self) -> Evaluation:
        return project_all(self.sets, self.y)

    def move(self, seen: Evaluation) -> bool:
        if found := leap(seen.uu, seen.u, dot(seen.u, seen.u, seen.scale), self.last, seen.scale):
            self.y, self.last = self.y + found[0], found[0]
        return found is not None


class NewtonProbe(Probe):
    """Steps onto the tangent planes of all sets at once. One that raises the misfit is mostly taken back."""

    def move(self, seen: Evaluation) -> bool:
        if misfit_of(seen) > self.misfit:
            self.last = 0.25 * self.last
            self.y = self.y - 3 * self.last
            return True
        if not dot(seen.u, seen.u, seen.scale) > COLINEAR * seen.uu:
            return False
        self.misfit, self.last = misfit_of(seen), onto_tangents(self.sets, seen, self.last)
        self.y = self.y + self.last
        return True


class AffineProbe(Probe):
    """CRM within an affine set L, which is B if both are affine."""

    @property
    def flipped(self) -> bool:
        return not self.sets.kernels[1].affine

    def home(self, seen: Evaluation) -> Vector:
        return seen.shadows[0 if self.flipped else 1]

    def evaluate(self) -> Evaluation:
        return project_pair(self.sets, self.y, self.flipped)

    def nudge(self, gap: Real) -> None:
        super().nudge(gap)
        self.return_to_l()

    def return_to_l(self) -> None:
        self.y, self.drift = self.sets.project(0 if self.flipped else 1, self.y)[0], 0.0

    def move(self, seen: Evaluation) -> bool:
        square = seen.vv if self.flipped else seen.uu
        if seen.step_square > square:  # y has left L
            return self.restart(seen)
        if not (found := leap(square, seen.u + seen.v, seen.step_square, self.last, seen.scale)):
            return False
        self.y, self.last = self.y + found[0], found[0]
        self.drift = found[1] * (self.drift + 16 * EPSILON * seen.norm_bound)  # a leap magnifies the distance from L
        if np.square(100 * seen.scale * self.drift) > seen.step_square:
            self.return_to_l()
        return True


class TangentProbe(Probe):
    """CRM within the tangent plane of A."""

    def home(self, seen: Evaluation) -> Vector:
        return seen.shadows[1]

    def evaluate(self) -> Evaluation:
        return project_pair(self.sets, self.y)

    def move(self, seen: Evaluation) -> bool:
        t = seen.v - seen.uv / seen.uu * seen.u
        last = self.last - dot(self.last, seen.u, seen.scale) / seen.uu * seen.u
        found = leap(seen.vv, t, dot(t, t, seen.scale), last, seen.scale)
        if not found or seen.u_norm <= self.sets.noise(seen.norm_bound) or (self.sets.convex and seen.uv >= 0):
            return self.restart(seen)
        self.y, self.last = seen.shadows[0] + found[0], seen.u + found[0]
        return True


def auto(sets: Sets, x: Vector) -> Steps:
    kind = Probe if sets.convex else NewtonProbe
    if sets.pair:
        kind = AffineProbe if any(kernel.affine for kernel in sets.kernels) else TangentProbe
    yield (orbit := find_step(sets, sets.lift(x)))
    credit, share, mark, probe = 4.0, 1.0, orbit.gap, None
    while True:
        if probe is None and credit >= 4:
            probe, low, misses = kind(sets, orbit), np.inf, 0
            if share < 1 and not sets.convex:  # the last probe may have been held on an axis of symmetry
                probe.nudge(orbit.gap)
        if probe is None or credit < 1:
            yield (orbit := find_step(sets, orbit.x + orbit.step))
            credit, mark = credit + share, min(mark, orbit.gap)
            continue
        seen = probe.evaluate()
        yield replace(seen, x=orbit.x, step=orbit.step, probe=probe.y)
        credit, mark = (credit + 1, seen.gap) if (halved := seen.gap <= mark / 2) else (credit - 1, mark)
        low, misses = (seen.gap, 0) if seen.gap < 0.9 * low else (low, misses + 1)
        before, is_free = sets.projections, kind is NewtonProbe and (halved or probe.misfit == np.inf)
        if misses < (6 if sets.pair else 12) and seen.gap + seen.norm_bound < np.inf and probe.move(seen):
            credit -= 0 if is_free else (sets.projections - before) / sets.members
        else:
            probe, credit, share = None, min(credit, 0), max(share / 2, 0.25)
