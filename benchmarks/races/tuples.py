"""Searches among many small constraints, against divide and concur in Numba with each problem's projection written in.

The orbits are chaotic, so a row is the mean time for several problems. Both sides get the same steps for each, which
the rival spreads over several starts. The time of a failure counts.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import crmfast as cf
from benchmarks.races import Entrants, Race
from benchmarks.races.projection import jitted

TOLERANCE = 1e-8
STARTS = 10


class Search(NamedTuple):
    make_sets: Callable[[], list[cf.Set]]
    start: np.ndarray
    tuples: list[np.ndarray]  # for the rival: the entries of the flat point in each constraint,
    ranges: np.ndarray  # its lower and upper bound,
    signs: np.ndarray  # and for counts, -1 at each negated copy. Distances have none, but bounds for each entry.
    box: np.ndarray


def concur(
    x: np.ndarray, places: np.ndarray, heads: np.ndarray, ranges: np.ndarray, signs: np.ndarray, box: np.ndarray,
    steps: int,
) -> bool:  # fmt: skip
    """Relaxation 1/2, and weights that adapt by 1/500. It overwrites x."""
    copies, shadows, count = x[places], np.empty(len(places)), len(ranges)
    weights, gaps, sums = np.ones(count), np.empty(count), np.empty((len(x), 3))
    for _ in range(steps):
        sums[:] = 0.0
        for c in range(count):
            a, b = heads[c], heads[c + 1]
            if len(signs):
                top, winner = -1e300, a
                for j in range(a, b):
                    margin = signs[j] * (copies[j] - 0.5)
                    shadows[j] = 0.5 + (0.5 if margin > 0 and ranges[c, 1] > 1 else -0.5) * signs[j]
                    if margin > top:
                        top, winner = margin, j
                if top > 0 or ranges[c, 0]:
                    shadows[winner] = 0.5 + 0.5 * signs[winner]
            else:
                across, up = copies[a] - copies[a + 2], copies[a + 1] - copies[a + 3]
                apart = np.sqrt(across * across + up * up) + 1e-300
                share = 0.5 * (max(ranges[c, 0], min(apart, ranges[c, 1])) / apart - 1)
                shadows[a], shadows[a + 2] = copies[a] + share * across, copies[a + 2] - share * across
                shadows[a + 1], shadows[a + 3] = copies[a + 1] + share * up, copies[a + 3] - share * up
            for j in range(a, b):
                sums[places[j], 0] += weights[c] * (2 * shadows[j] - copies[j])
                sums[places[j], 1] += weights[c]
                sums[places[j], 2] = shadows[j]
        for i in range(len(x)):
            if sums[i, 1]:
                sums[i, 0] = max(box[0, i], min(sums[i, 0] / sums[i, 1], box[1, i]))
                x[i] = max(box[0, i], min(sums[i, 2], box[1, i]))
        worst = 0.0
        for c in range(count):
            gap = miss = 0.0
            for j in range(heads[c], heads[c + 1]):
                step = sums[places[j], 0] - shadows[j]
                copies[j] += 0.5 * step
                gap, miss = gap + step * step, miss + (x[places[j]] - shadows[j]) ** 2
            gaps[c], worst = gap, max(worst, miss)
        if worst <= TOLERANCE**2:
            return True
        share = count / gaps.sum()
        for c in range(count):
            weights[c] = max(1e-6, 0.998 * weights[c] + 0.002 * share * gaps[c])
    return False


def _distances(start: np.ndarray, pairs: np.ndarray, ranges: np.ndarray, box: np.ndarray) -> Search:
    def make_sets() -> list[cf.Set]:
        return [cf.Box(*box), cf.Each(cf.PairDistance(*map(cf.Batched, ranges.T)), pairs)]

    tuples = list((2 * pairs[:, :, None] + [0, 1]).reshape(-1, 4))
    return Search(make_sets, start, tuples, ranges, np.zeros(0), box.reshape(2, -1))


def disks(rng: np.random.Generator) -> Search:
    radius, pairs = 0.09158, np.transpose(np.triu_indices(30, 1))
    box = np.array([radius, 1 - radius])[:, None, None] * np.ones((30, 2))
    return _distances(rng.random((30, 2)), pairs, np.tile([2 * radius, np.inf], (len(pairs), 1)), box)


def sensors(rng: np.random.Generator) -> Search:
    """Twenty of them are anchors. The distances below 0.18 are known to 5%."""
    places, box = rng.random((200, 2)), np.array([0.0, 1.0])[:, None, None] * np.ones((200, 2))
    box[:, :20], apart = places[:20], np.linalg.norm(places[:, None] - places, axis=2)
    pairs = np.argwhere(np.triu(apart < 0.18, 1))
    return _distances(rng.random((200, 2)).clip(*box), pairs, np.outer(apart[tuple(pairs.T)], [0.95, 1.05]), box)


def clauses(rng: np.random.Generator) -> Search:
    """A hidden assignment meets one or two of the three literals in each."""
    hidden, variables = rng.random(60) < 0.5, rng.random((250, 60)).argsort()[:, :3]
    negated = hidden[variables] ^ (rng.random((250, 3)).argsort() < rng.integers(1, 3, (250, 1)))
    return Search(
        lambda: [cf.Each(cf.Count(1, negated=cf.Batched(negated)), variables)], rng.random(60), list(variables),
        np.tile([1.0, 3.0], (250, 1)), 1.0 - 2 * negated.ravel(), np.outer([-np.inf, np.inf], np.ones(60)),
    )  # fmt: skip


def queens(rng: np.random.Generator) -> Search:
    cells = np.arange(2500).reshape(50, 50)
    lines, slants = np.r_[cells, cells.T], [side.diagonal(k) for side in (cells, cells[::-1]) for k in range(-48, 49)]
    tuples, ranges = [*lines, *slants], np.c_[np.arange(294) < 100, np.ones(294)]
    return Search(
        lambda: [cf.Each(cf.Count(1, 1), lines), cf.Each(cf.Count(0, 1), slants)], rng.random(2500), tuples, ranges,
        np.ones(sum(map(len, tuples))), np.outer([-np.inf, np.inf], np.ones(2500)),
    )  # fmt: skip


def by_numba(compiled: Callable[..., bool], search: Search, steps: int) -> Callable[[], np.ndarray]:
    places, heads = np.concatenate(search.tuples), np.cumsum([0, *map(len, search.tuples)])
    arguments = places.astype(np.uint32), heads.astype(np.uint32), search.ranges, search.signs, search.box, steps

    def run() -> np.ndarray:
        x, rng = search.start.flatten(), np.random.default_rng(0)
        for _ in range(STARTS):
            if compiled(x, *arguments):
                break
            x = rng.random(len(x))
        return x.reshape(search.start.shape)

    return run


def race(title: str, draw: Callable[[np.random.Generator], Search], count: int, steps: int, misses: int = 0) -> Race:
    """The rival gives a start so many steps. Each side may leave ``misses`` problems unsolved."""
    searches = cache(lambda: [draw(np.random.default_rng(seed)) for seed in range(count)])

    def entrants() -> Entrants:
        compiled = jitted(concur)
        rivals = [by_numba(compiled, search, steps) for search in searches()]
        options: dict[str, Any] = {"atol": TOLERANCE, "max_iter": STARTS * steps}
        return {
            "crmfast": lambda: [cf.solve(s.make_sets(), s.start, **options).x for s in searches()],
            "Numba's divide and concur": lambda: [run() for run in rivals],
        }

    def is_right(points: Any) -> bool:
        pairs = zip(points, searches(), strict=True)
        solved = sum(all(entry.contains(x, 2 * TOLERANCE) for entry in search.make_sets()) for x, search in pairs)
        return solved >= count - misses

    return Race(f"{title}, with the making of the sets", entrants, is_right, units=count)


RACES = [
    race("pack 30 disks", disks, 16, 4000),
    race("place 200 sensors", sensors, 8, 4000, misses=2),  # either side gets caught on some
    race("meet 250 clauses on 60 variables", clauses, 16, 50_000),
    race("place 50 queens", queens, 12, 10_000),
]
