"""Accelerated ascent on the dual of the nearest-point problem, which only applies the maps of its sets.

Each set but the first has a *dual* in the image of its map, in the units of x. The adjoint takes it to a *move*. The
candidate is the projection of x0 plus all moves on the first set. Each set then projects the candidate's image, less
its dual, and the displacement is its new dual. Whatever the duals were, the new ones are normal to their sets. So the
candidate is the nearest point once each set is shifted by its distance from the image, and x0 by the *imbalance*, which
is the change in the sum of the moves. The gap is the largest of these.

The duals are extrapolated as in Beck and Teboulle's FISTA, which starts anew when a step turns back (O'Donoghue and
Candès). A step whose imbalance shows its `rate` to be too high is taken again, so the maps' norms may be rough.
"""

import numpy as np

from crmfast._kinds import Kind
from crmfast._util.sums import EPSILON, dot, norm, scale_for
from crmfast._util.types import Real, Vector
from crmfast.reference._evaluate import Evaluation, Sets, Steps


def _joined(a: Real, b: Real) -> Real:
    scale = scale_for(a + b)
    return np.sqrt(np.square(scale * a) + np.square(scale * b)) / scale


def _end_to_end(duals: list[Vector]) -> Vector:
    return np.concatenate([np.append(dual, np.zeros(-len(dual) % 8)) for dual in duals])


def _visit(sets: Sets, i: int, p: Vector, tried: Vector, rate: Real) -> tuple[Vector, Vector, Vector, Vector]:
    """The new dual, its move and the set's shadow. Then the distance, the step and the dual's length."""
    project, linear, y, size = sets.twins[i], None, p, 1.0
    if sets.kernels[i].kind == Kind.MAPPED:
        (project,), linear = project.args[0], project.args[-1]
        y, size = linear.forth_in_order(p), linear.norm
    sets.projections += 1
    q, d, length = project(y + -(size / rate) * tried)
    found, apart = rate / size * d, norm(q - y)
    move, shadow = (found, q) if linear is None else (linear.back_in_order(found) / size, p)
    return found, move, shadow, np.array([apart, rate / size * apart, rate / size * length])


def ascent(sets: Sets, x0: Vector) -> Steps:
    targets = [kernel.args[0][0] if kernel.kind == Kind.MAPPED else kernel for kernel in sets.kernels[1:]]
    tried = before = [np.zeros(kernel.layout.n) for kernel in targets]
    x, rate, age = x0, 1.0, 0.0
    tried_sum = last_sum = np.zeros_like(x0)
    while True:
        p, _, push = sets.project(0, x)
        visits = [_visit(sets, i, p, dual, rate) for i, dual in enumerate(tried, 1)]
        found, moves, shadows, lengths = zip(*visits, strict=True)
        summed, gap, pace, pull = np.zeros_like(x0), 0.0, 0.0, push
        for move, (apart, step, length) in zip(moves, lengths, strict=True):
            summed, gap = summed + move, np.maximum(gap, apart)
            pace, pull, push = _joined(pace, step), _joined(pull, length), _joined(push, norm(move))
        imbalance, away = norm(summed - tried_sum), norm(p - x0)
        gap, bearable = np.maximum(gap, imbalance), 16 * (away + pace + imbalance)
        if push > bearable > 0:  # the moves nearly cancel: the sets barely meet, and a shift moves the answer far
            gap *= push / bearable
        yield Evaluation(x, [p, *shadows], gap, norm(p) + 0.125 * (away + pull), kept=np.array([x, x0, *moves]))
        swing = np.sqrt(rate) * (imbalance - 16 * EPSILON * pull)
        if swing > 1.001 * pace and 16 * len(sets.kernels) * rate > 1:
            rate *= min(max(np.square(pace / swing), 0.25), 0.8)
            continue
        if 2 * np.sqrt(rate) * imbalance < pace:
            rate = min(1.02 * rate, 16.0)  # a higher one would magnify the rounding of the displacements
        new = _end_to_end(list(found))
        age = 0.0 if dot(_end_to_end(tried) - new, new - _end_to_end(before), scale_for(pull)) > 0 else age + 1
        share = age / (age + 3)
        tried, before = [w + share * (w - old) for w, old in zip(found, before, strict=True)], list(found)
        tried_sum, last_sum = summed + share * (summed - last_sum), summed
        x = x0 + tried_sum
