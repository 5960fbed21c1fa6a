"""Dykstra's algorithm with a safeguarded Anderson acceleration.

The state is `moves`: the displacement that each set but the first made last. A sweep projects x0 plus all of them on
the first set; then, for each other set, it takes that set's move back and projects. Whatever the moves were, x0 plus
the new displacements is then the last projection, and each is normal to its set. So a point within `gap` of all of the
sweep's projections is exactly the nearest point of sets that are shifted by at most `gap`. That is why the residual
vouches for nearness, on plateaus too, and why the moves may be extrapolated freely. The dual objective, which a plain
sweep lowers, decides whether an extrapolation is kept.
"""

import numpy as np

from crmfast._util.sums import dot, in_turn, norm, scale_for
from crmfast._util.types import Real, Vector
from crmfast.reference._evaluate import Evaluation, Sets, Steps
from crmfast.reference._sequential import Sweep

DEPTH, RETREATS, POLISHES = 5, 3, 16
Pairs = list[tuple[Vector, Vector]]


def _sweep(sets: Sets, x: Vector, x0: Vector, moves: Vector) -> tuple[Evaluation, Vector, Real, Real]:
    """The evaluation; the sweep's displacements, its norm bound, and the distance from x0 to its first projection."""
    sweep = Sweep(sets)
    visits = [sweep.visit(in_turn([x0, *moves]))]
    for move in moves:
        visits.append(sweep.visit(visits[-1][0] - move))
    _, displacements, lengths = map(np.array, zip(*visits, strict=True))
    seen, scale = sweep.evaluation(x), scale_for(sweep.norm_bound)
    pull, away = np.sqrt(in_turn(np.square(scale * lengths))) / scale, norm(seen.shadows[0] - x0)
    seen.norm_bound = norm_bound = seen.norm_bound + pull  # so that moves which change on a plateau keep off a stall
    bearable = 16 * (away + seen.gap)
    if pull > bearable > 0:  # the moves nearly cancel: the sets barely meet, and a shift moves the answer far
        seen.gap *= pull / bearable
    elif seen.gap <= sets.noise(norm_bound) and pull > norm(seen.shadows[0]):
        seen = _polish(sets, x, seen.shadows[0])
        seen.gap = np.maximum(seen.gap, sets.noise(norm_bound) / 128)  # polishing restores feasibility, not nearness
    return seen, displacements[1:], norm_bound, away


def _polish(sets: Sets, x: Vector, y: Vector) -> Evaluation:
    """y is the answer but for the rounding of a distant x0. Plain projections from nearby round less."""
    for _ in range(POLISHES):
        sweep = Sweep(sets)
        for _ in sets.kernels:
            y = sweep.visit(y)[0]
        if sweep.gap <= sets.noise(sweep.norm_bound):
            break
    return sweep.evaluation(x)


def _length(x: Vector, scale: Real) -> Real:
    return np.sqrt(dot(x, x, scale)) / scale


def _learn(pairs: Pairs, difference: Vector, image: Vector, least: Real, noise: Real, scale: Real) -> Pairs:
    """Anderson's pairs: orthonormal differences of the change, each with that of the moves. Full, they start over."""
    pairs = pairs if len(pairs) < DEPTH else []
    rest, rest_image = difference, image
    for direction, its_image in pairs:
        part = dot(direction, rest)
        rest, rest_image = rest - part * direction, rest_image - part * its_image
    whole, size = _length(difference, scale), _length(rest, scale)
    if size <= 1e-4 * whole + noise:
        pairs, size, rest, rest_image = [], whole, difference, image
    if not size > least:
        return pairs
    inverse = 1 / (scale * size)
    return [*pairs, (inverse * (scale * rest), inverse * (scale * rest_image))]


def dykstra(sets: Sets, x0: Vector) -> Steps:
    x, moves = x0, np.zeros((sets.members - 1, x0.size))
    last_moves = last_change = moves
    pairs: Pairs = []
    first_norm_bound, last_dual, last_pace, stride, misses, leapt = None, 0.0, 0.0, 0.0, 0, False
    while True:
        seen, found, norm_bound, away = _sweep(sets, x, x0, moves)
        seen.kept = np.array([x, x0, *moves])
        yield seen
        new = first_norm_bound is None
        first_norm_bound = norm_bound if first_norm_bound is None else first_norm_bound
        x, change, scale, noise = seen.shadows[-1], found - moves, scale_for(first_norm_bound), sets.noise(norm_bound)
        pace, walk = _length(change, scale), np.cumsum(change, axis=0)
        dual = 0.5 * (dot(walk[-1], walk[-1], scale) - np.square(scale * away)) - dot(found, walk, scale)
        gain, blur = last_dual - dual, (scale * noise) * (scale * norm_bound)
        clearly_better = gain >= 0.125 * (scale * pace) * (scale * pace) + blur
        if leapt and not (clearly_better or (gain >= -blur and pace <= last_pace + 0.5 * noise)):
            misses, stride = misses + 1, 0.25 * stride
            if misses <= RETREATS:
                moves = last_moves + 0.25 * (moves - last_moves)
            else:
                moves, pairs, leapt = last_moves, [], False
            continue
        if norm_bound > 2.0**30 * first_norm_bound:  # the sets lie apart: stand still, so that the run stalls
            continue
        if not new:
            pairs = _learn(pairs, change - last_change, found - last_moves, noise + 1e-6 * pace, noise, scale)
            stride = 4 * stride + 1 if pace > 0.99 * last_pace and pace > 4 * noise else 0.0  # cross a plateau
        moves, last_moves, last_change, last_dual, last_pace = found, found, change, dual, pace
        for direction, image in pairs:
            part = dot(direction, change)
            moves, change = moves - part * image, change - part * direction
        moves, misses, leapt = moves + stride * change if stride or not pairs else moves, 0, bool(pairs or stride)
