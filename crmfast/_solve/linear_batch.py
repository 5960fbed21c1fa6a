"""The nearest points of many linear problems, each by one projection on all its sets, as in direct.py."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crmfast._polyhedra.gains import gain_of
from crmfast._polyhedra.system import System
from crmfast._runtime.objects import Set
from crmfast._runtime.result import CODES
from crmfast._solve.batch_result import BatchResult
from crmfast._solve.direct import budget_of
from crmfast._solve.single import onto_polyhedra
from crmfast._util.layout import Layout
from crmfast._util.types import Array

TURN = 1e8  # operations between looks at the signals


class LinearRows:
    """What the problems of a batch share. ``members`` are the sets of its first row."""

    def __init__(self, members: Sequence[Set], layout: Layout, max_iter: int) -> None:
        self.layout, self.count, self.system = layout, len(members), System(members, layout)
        self.gain = max(gain_of(entry, layout) for entry in members)
        self.budget = budget_of(members, layout.n, max_iter)
        self.cost = 100.0 * (self.system.entries + layout.n) + 2000

    def data(self, rows: slice) -> tuple[Array | None, tuple[Any, ...]]:
        """The matrices of some problems, unless they share one, and their other data, as `onto_polyhedra` has them."""
        system, count = self.system, rows.stop - rows.start
        shared = system.stacked.lower, system.stacked.upper, system.low, system.high, np.array([self.gain])
        return None, tuple(np.broadcast_to(array, (count, len(array))) for array in shared)


class LinearWorker:
    """One thread's share, with the methods of a `Worker`. A row that it cannot settle is left as it was."""

    calls_python = multiplies = False

    def __init__(self, problems: LinearRows, limits: Sequence[float], points: Array, batch: BatchResult) -> None:
        self.problems, self.limits, self.points, self.batch = problems, limits, points, batch
        self.unit, self.cost = problems.system.rows.memory, problems.cost
        self.first = self.end = 0

    def take(self, first: int, end: int) -> None:
        self.first, self.end = first, end

    def work(self) -> bool:
        """Work for a short while, and return whether the rows are done."""
        rows = slice(self.first, min(self.first + int(TURN / self.cost) + 1, self.end))
        x, residuals, codes, iterations, projections, iterate = (field[rows] for field in self.batch._fields)
        starts, ends = (array.reshape(len(x), -1).view(np.float64) for array in (self.points[rows], x))
        limits = self.problems.budget, self.limits[0], self.limits[1]
        onto_polyhedra(self.unit, *self.problems.data(rows), starts, ends, residuals[:, None], *limits)
        iterate[:], iterations[:], projections[:] = x, 0, self.problems.count
        codes[residuals >= 0] = CODES["converged"]
        self.first = rows.stop
        return self.first == self.end
