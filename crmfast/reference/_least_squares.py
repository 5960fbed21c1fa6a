"""Damped Newton steps towards a least sum of squared distances."""

from dataclasses import replace

import numpy as np

from crmfast._kinds import Kind
from crmfast._util.sums import in_turn, norm, scale_for
from crmfast._util.types import Real, Vector
from crmfast.reference._evaluate import Evaluation, Sets, Steps
from crmfast.reference._newton import NUDGE, misfit_of, newton_step, nudge


def find_pull(sets: Sets, y: Vector, keep_first: bool) -> Evaluation:
    """The candidate, as ``x``, and u = the number of sets times its mean displacement, projected with keep_first."""
    p, _, lead = sets.project(0, y) if keep_first else (y, None, 0.0)
    gap = lead if keep_first and sets.kernels[0].inexact else 0.0
    shadows, displacements, lengths, farthest = [p] * keep_first, [np.zeros_like(y)], [], 0.0
    unit = 1 / max(k.args[2] if k.kind == Kind.MAPPED else 1.0 for k in sets.kernels[keep_first:])  # see `unit_of`
    for i in range(keep_first, len(sets.kernels)):
        shadow, d, length = sets.project(i, p)
        length, largest = length if sets.kernels[i].members else (length, length)
        farthest = np.maximum(farthest, largest)
        shadows.append(shadow)
        displacements.append(unit * unit * d)
        lengths.append(unit * length)
    u = in_turn(displacements)
    if keep_first:
        u = u + sets.members * sets.project(0, p + 1 / sets.members * u)[1]
    norm_bound = norm(y) + 2 * (lead + unit * farthest)
    scale = scale_for(norm_bound)
    uu = in_turn(np.square(scale * np.array(lengths)))
    return Evaluation(p, shadows, gap + farthest, norm_bound, u=u, scale=scale, uu=uu, answer=p)


def least_squares(sets: Sets, x: Vector, keep_first: float) -> Steps:
    keep_first, origin, last, misfit = bool(keep_first), x, np.zeros_like(x), 0.0

    def times(d: Vector, h: Real, scale: Real) -> Vector:
        there = find_pull(sets, y := seen.x + h * d, keep_first)
        image: Vector = 1 / h * (seen.u - (there.u + sets.members * (there.x - y) if keep_first else there.u))
        return image

    while True:
        seen = find_pull(sets, x, keep_first)
        is_worse = misfit > 0 and misfit_of(seen) > misfit + sets.noise(seen.norm_bound)
        is_level = misfit > 0 and not is_worse and misfit_of(seen) >= 0.999 * misfit
        yield replace(seen, x=x, slope=norm(seen.u) / sets.members if is_level else np.inf)
        if is_worse:
            last = 0.25 * last
        else:
            is_new, origin, misfit = not misfit > 0, seen.x, misfit_of(seen)
            last = newton_step(sets, seen, last, times, sets.kernels, x.size, 0.0)
            if is_new and not sets.convex:  # the start may lie on an axis of symmetry, which leads to a saddle
                last, misfit = last + nudge(x.size, seen.gap), misfit + NUDGE * np.sqrt(sets.members) * seen.gap
        x = sets.project(0, origin + last)[0] if keep_first else origin + last
