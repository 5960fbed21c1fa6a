"""Auto: a Douglas-Rachford orbit, and beside it probes of CRM or Newton steps that earn their turns by progress."""

from collections.abc import Generator
from dataclasses import replace
from itertools import count

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._util.sums import COLINEAR, EPSILON, dot, in_turn, norm
from crmfast._util.types import Real, Vector
from crmfast.reference._evaluate import Evaluation, Sets, Steps, find_step, project_all, project_pair
from crmfast.reference._newton import SURFACES, misfit_of, nudge, onto_tangents


def leap(
    square: Real, t: Vector, tt: Real, last: Vector | None, scale: Real, within: Evaluation | None = None
) -> tuple[Vector, Real] | None:
    """CRM's step along t, turned so as not to undo any last one, and the factor by which it stretches t.

    Of the last step, only the part normal to ``within.u`` counts. t must be normal to that too.
    """
    if not tt > COLINEAR * square:
        return None
    if last is None:
        return square / tt * t, square / tt
    tl, ll = dot(t, last, scale), dot(last, last, scale)
    if within is not None:
        lu = dot(within.u, last, scale)
        last, ll = last - lu / within.uu * within.u, ll - lu / within.uu * lu
    if tl < 0 and tl * tl < 0.998 * tt * ll:
        t, tt = t - tl / ll * last, tt - tl / ll * tl
    return square / tt * t, square / tt


def second_shadow(seen: Evaluation) -> Vector:
    """For a probe, the compiled step keeps only the displacement to it."""
    shadow: Vector = seen.shadows[0] + seen.v if seen.step is None else seen.shadows[1]
    return shadow


class Probe:
    """CRM in the product space. `move` returns whether the probe can go on; on two sets, a fast one is not turned."""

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

    def move(self, seen: Evaluation, is_fast: bool, steps: int) -> bool:
        if found := leap(seen.uu, seen.u, dot(seen.u, seen.u, seen.scale), self.last, seen.scale):
            self.y, self.last = self.y + found[0], found[0]
        return found is not None


class NewtonProbe(Probe):
    """Steps onto the tangent planes of all sets at once. One that raises the misfit is mostly taken back."""

    def move(self, seen: Evaluation, is_fast: bool, steps: int) -> bool:
        if misfit_of(seen) > self.misfit:
            self.last = 0.25 * self.last
            self.y = self.y - 3 * self.last
            return True
        if not dot(seen.u, seen.u, seen.scale) > COLINEAR * seen.uu:
            return False
        progress = misfit_of(seen) / self.misfit if self.misfit < np.inf else 1.0
        self.misfit, self.last = misfit_of(seen), onto_tangents(self.sets, seen, self.last, progress)
        self.y = self.y + self.last
        return True


class AffineProbe(Probe):
    """CRM within an affine set L, which is B if both are affine."""

    @property
    def flipped(self) -> bool:
        return not self.sets.kernels[1].affine

    def home(self, seen: Evaluation) -> Vector:
        return seen.shadows[0] if self.flipped else second_shadow(seen)

    def evaluate(self) -> Evaluation:
        return project_pair(self.sets, self.y, self.flipped)

    def nudge(self, gap: Real) -> None:
        super().nudge(gap)
        self.return_to_l()

    def return_to_l(self) -> None:
        self.y, self.drift = self.sets.project(0 if self.flipped else 1, self.y)[0], 0.0

    def move(self, seen: Evaluation, is_fast: bool, steps: int) -> bool:
        square = seen.vv if self.flipped else seen.uu
        if seen.step_square > square:  # y has left L
            return self.restart(seen)
        t, tt = seen.u + seen.v, seen.step_square
        if not (found := leap(square, t, tt, None if is_fast else self.last, seen.scale)):
            return False
        if steps < 16 and self.sets.kernels[1 if self.flipped else 0].kind == Kind.BOX:  # to reach its inside
            found = 1.5 * square / tt * t, 1.5 * square / tt
        self.y, self.last = self.y + found[0], found[0]
        self.drift = found[1] * (self.drift + 16 * EPSILON * seen.norm_bound)  # a leap magnifies the distance from L
        if np.square(100 * seen.scale * self.drift) > seen.step_square:
            self.return_to_l()
        return True


class TangentProbe(Probe):
    """CRM within the tangent plane of A."""

    def home(self, seen: Evaluation) -> Vector:
        return second_shadow(seen)

    def evaluate(self) -> Evaluation:
        return project_pair(self.sets, self.y)

    def move(self, seen: Evaluation, is_fast: bool, steps: int) -> bool:
        t = seen.v - seen.uv / seen.uu * seen.u
        tt = seen.vv - seen.uv / seen.uu * seen.uv
        if 64 * tt < seen.vv:  # that cancelled
            tt = dot(t, t, seen.scale)
        found = leap(seen.vv, t, tt, None if is_fast else self.last, seen.scale, seen)
        if not found or seen.u_norm <= self.sets.noise(seen.norm_bound) or (self.sets.convex and seen.uv >= 0):
            return self.restart(seen)
        self.y, self.last = seen.shadows[0] + found[0], seen.u + found[0]
        return True


def sweep(sets: Sets, y: Vector) -> tuple[Evaluation, Vector]:
    """Project on the first set, and go past each other in turn. The path that y takes bounds the distances."""
    y, _, lead = sets.project(0, y)
    shadows = [y]
    gap = path = lead if sets.kernels[0].inexact else 0.0
    for i, kernel in enumerate(sets.kernels[1:], 1):
        shadow, d, length = sets.project(i, y)
        shadows.append(shadow)
        if length != 0:
            relax = 1.0 if kernel.affine else 1.9 if sets.pair else 1.7
            y, gap, path = y + relax * d, np.maximum(gap, path + length), path + 2 * relax * length
    return Evaluation(y, shadows, gap, norm(shadows[0]) + 2 * (lead + gap)), y


def sweeps(sets: Sets, x: Vector) -> Generator[Evaluation, None, Vector]:
    """Over-relaxed cyclic projections, for as long as they are fast. Return where the orbit starts."""
    y, limit = x, np.inf
    while True:
        seen, after = sweep(sets, y)
        yield replace(seen, x=sets.lift(x), probe=y)
        if not seen.gap + seen.norm_bound < np.inf:
            return x
        y, limit = after, min(0.4 * limit, 8 * seen.gap)
        if not 0 < seen.gap <= limit:
            return y


def is_discrete(kernel: Kernel) -> bool:
    if kernel.kind in (Kind.PRODUCT, Kind.UNION):
        return all(map(is_discrete, kernel.args[0]))
    return kernel.kind in (Kind.VALUES, Kind.COMPLEX_VALUES, Kind.SIGNS, Kind.ONE_HOT, Kind.COUNT)


def relaxations(sets: Sets, given: float) -> tuple[float, ...]:
    """Those of the orbit, which take turns of 512 iterations."""
    is_search = sets.pair and not any(kernel.convex for kernel in sets.kernels) and any(map(is_discrete, sets.kernels))
    return (0.25, 1.0, 0.125, 0.5) if is_search and not given else (given or 1.0,)


def auto(sets: Sets, x: Vector, relax: float) -> Steps:
    are_few_surfaces = sets.members <= 32 and all(kernel.kind in SURFACES for kernel in sets.kernels)
    kind = NewtonProbe if are_few_surfaces or not sets.convex else Probe
    if sets.pair:
        kind = AffineProbe if any(kernel.affine for kernel in sets.kernels) else TangentProbe
    if sets.convex and (not sets.pair or (kind is TangentProbe and sets.kernels[1].kind in SURFACES)):
        x = yield from sweeps(sets, x)
    probe, credit, share, low, misses = None, 4.0, 1.0, np.inf, 0
    if kind is TangentProbe and not sets.convex:  # such a probe can begin anywhere, so the orbit waits for its turn
        orbit = Evaluation(x, (x, x), np.inf, np.inf, step=np.zeros_like(x))
        probe, credit = kind(sets, orbit), 3.0
    else:
        yield (orbit := find_step(sets, sets.lift(x)))
    mark, turns = orbit.gap, relaxations(sets, relax)
    for steps in count(1):  # where the orbit has the first
        if probe is None and credit >= 4:
            probe, low, misses = kind(sets, orbit), np.inf, 0
            if share < 1 and not sets.convex:  # the last probe may have been held on an axis of symmetry
                probe.nudge(orbit.gap)
        if probe is None or credit < 1:
            relax = turns[(steps - 2) // 512 % len(turns)]  # there are several only where the probe had the first
            yield (orbit := find_step(sets, orbit.x + relax * orbit.step))
            has_found = kind is NewtonProbe and orbit.gap <= mark / 2  # a basin, so it need not wait
            credit, mark = max(credit + share, 4.0 if has_found else -np.inf), min(mark, orbit.gap)
            continue
        seen = probe.evaluate()
        yield replace(seen, x=orbit.x, step=orbit.step, probe=probe.y)
        credit, mark = (credit + 1, seen.gap) if (halved := seen.gap <= mark / 2) else (credit - 1, mark)
        is_fast = not 8 * seen.gap > low
        low, misses = (seen.gap, 0) if seen.gap < 0.9 * low else (low, misses + 1)
        before, is_free = sets.projections, kind is NewtonProbe and (halved or probe.misfit == np.inf)
        is_sound = misses < (6 if sets.pair else 12) and seen.gap + seen.norm_bound < np.inf
        if is_sound and probe.move(seen, is_fast, steps):
            credit -= 0 if is_free else (sets.projections - before) / sets.members
        else:
            probe, credit, share = None, min(credit, 0), max(share / 2, 1 / 128 if kind is NewtonProbe else 0.25)
