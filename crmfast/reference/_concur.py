"""Divide and concur: Douglas-Rachford on copies of only those entries that each tuple concerns."""

from typing import Any

import numpy as np

from crmfast._tuples.groups import LANES
from crmfast._util.sums import in_turn, norm, scale_for, total
from crmfast._util.types import Array, Vector
from crmfast.reference._evaluate import Evaluation, Sets, Steps

LEAST_WEIGHT, NUDGE = 1e-6, 2.0**-12


def _noise(n: int, shakes: int) -> Vector:
    bits = np.arange(1, n + 1, dtype=np.uint32) * np.uint32(2654435761) + np.uint32(shakes * 3266489917 % 2**32)
    bits = (bits ^ bits >> np.uint32(15)) * np.uint32(2246822519)
    return np.asarray((bits ^ bits >> np.uint32(13)) / 2**32 - 0.5)


def _squares(group: Any, rows: Array) -> Vector:
    return np.asarray(total(rows * rows) if group.width == 1 else in_turn((rows * rows).T))


def _total(groups: list[Any], gaps: list[Vector]) -> float:
    """Tuples that run alone are added first, and then the sum of each lane."""
    alone, lanes = [np.zeros(1)], [np.zeros(LANES)]
    for group, own in zip(groups, gaps, strict=True):
        (alone if group.width == 1 else lanes).append(np.append(own, np.zeros(-len(own) % group.width)))
    return float(in_turn(np.concatenate([*alone, in_turn(np.concatenate(lanes).reshape(-1, LANES))])))


def concur(sets: Sets, x: Vector, relax: float, adapt: float, patience: float, absorbed: int, *others: Any) -> Steps:
    leaders, n = others[-1].places, len(x)
    used, count = leaders >= 0, sets.members - (absorbed >= 0)
    families = [(i, twin.args) for i, twin in enumerate(sets.twins) if i != absorbed]
    listed = [(i, group, twins) for i, args in families for group, twins in args[3].with_twins(args[0])]
    groups = [group for _, group, _ in listed]
    places = [group.rows(group.places) for group in groups]
    least, waited, shakes, is_new = 0.0, 0, 0, True
    while True:
        if is_new:
            copies, weights = [x[at] for at in places], [np.ones(len(at)) for at in places]
        sums, totals, shadows, longest = np.zeros(n), np.zeros(n), list[Array](), 0.0
        for (_, group, twins), rows, weight in zip(listed, copies, weights, strict=True):
            p, d, lengths = group.project(twins, rows)
            group.add(weight[:, None] * (p + d), sums)
            group.add(np.broadcast_to(weight[:, None], p.shape), totals)
            shadows, longest = [*shadows, p], max(longest, np.fmax.reduce(lengths))
        sets.projections += count
        packed = np.concatenate([*(group.packed(p).ravel() for group, p in zip(groups, shadows, strict=True)), [0.0]])
        answer, q = np.where(used, packed[leaders], x), np.where(used, sums / totals, x)
        if absorbed >= 0:
            answer, q = sets.project(absorbed, answer)[0], sets.project(absorbed, q)[0]
        shown = np.tile(np.append(answer, 0), (len(sets.kernels), 1))
        for (i, group, _), p in zip(listed, shadows, strict=True):
            shown[i, group.places] = group.packed(p)
        scale = scale_for(norm(answer) + norm(q) + longest)
        steps = [q[at] - p for at, p in zip(places, shadows, strict=True)]
        gaps = [_squares(group, scale * step) for group, step in zip(groups, steps, strict=True)]
        misses = [_squares(g, scale * (answer[at] - p)).max() for g, at, p in zip(groups, places, shadows, strict=True)]
        gap = np.sqrt(max([0.0, *misses])) / scale + 0.0 * (square := _total(groups, gaps))
        norm_bound = norm(answer) + gap + 3 * longest
        gap += longest if any(kernel.witness for kernel in sets.kernels) else 0.0
        yield Evaluation(x, list(shown[:, :n]), gap, norm_bound, answer=answer)

        x, size, waited = x + 0.5 * relax * (q - x), np.sqrt(square) / scale, waited + 1
        if least == 0 or size < 0.5 * least:
            least, waited = size, 0
        if is_new := bool(patience) and (not shakes or waited > patience * (0.75 + 0.25 * shakes)):
            reach = NUDGE * gap
            if shakes and used.any():
                reach += 1.25 * (in_turn(abs(x[used] - in_turn(x[used]) / used.sum())) / used.sum())
            x, least, shakes = np.where(used, x + reach * _noise(n, shakes), x), 0.0, shakes + 1
            continue
        copies = [rows + relax * step for rows, step in zip(copies, steps, strict=True)]
        if adapt and (share := count / np.float64(square)) < 1e300:
            for weight, own in zip(weights, gaps, strict=True):
                weight[:] = np.maximum(weight + adapt * (share * own - weight), LEAST_WEIGHT)
