"""The nearest points of many linear problems, each by one projection on all its sets, as in direct.py."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from crmfast._polyhedra.gains import gain_of, gains_of_equations
from crmfast._polyhedra.merge import ROWS, groups_of
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._polyhedra.stacks import parts_of
from crmfast._polyhedra.system import Part, System
from crmfast._runtime.objects import Set
from crmfast._runtime.result import CODES
from crmfast._solve.batch_result import BatchResult
from crmfast._solve.direct import budget_of
from crmfast._solve.single import onto_polyhedra
from crmfast._util import matrices
from crmfast._util.layout import Layout
from crmfast._util.types import Array
from crmfast.sets._affine import Affine
from crmfast.sets._batched import Batched, rows_of
from crmfast.sets._constructors import UnitRows

TURN = 2e7  # operations for which the data are gathered at a time


def _joined(pieces: Sequence[Any], heights: Sequence[int], count: int, *width: int) -> Array:
    """The sets' rows, or their bounds, one after another for each problem. What no problem changes is not repeated."""
    if len(pieces) == 1:
        return np.broadcast_to(pieces[0], (count, *heights, *width))
    length = count if any(np.ndim(piece) == 2 + len(width) for piece in pieces) else 1
    spread = [np.broadcast_to(piece, (length, m, *width)) for piece, m in zip(pieces, heights, strict=True)]
    return np.broadcast_to(np.concatenate(spread, axis=1), (count, sum(heights), *width))


class LinearRows:
    """The problems of a batch. ``members`` are its sets, and ``first`` those of its first row."""

    def __init__(self, members: Sequence[Set], first: Sequence[Set], layout: Layout, max_iter: int) -> None:
        self.members, self.layout, self.system = members, layout, System(first, layout)
        self.budget = budget_of(first, layout.n, max_iter)
        self.cost = 100.0 * (self.system.entries + layout.n) + 2000
        self.own_matrix = [np.ndim(part.matrix) == 3 for part in self._parts(slice(0, 1))]
        self.gain = max([1.0, *(gain_of(e, layout) for e, own in zip(first, self.own_matrix, strict=True) if not own)])

    def is_compiled(self) -> bool:
        """Whether the loop can vouch for any row. It cannot put dense rows of a problem's own among sparse ones."""
        is_sparse = any(matrices.is_sparse(part.matrix) for part in self.system.parts)
        return self.gain < np.inf and not (is_sparse and any(self.own_matrix))

    def unit_rows(self) -> UnitRows:
        """For one thread."""
        return UnitRows(*self.system.stacked[:3]) if any(self.own_matrix) else self.system.rows.memory

    def _parts(self, rows: slice) -> list[Part]:
        pairs = zip(self.members, self.system.parts, strict=True)
        return [part if entry._problems is None else parts_of(entry, part, self.layout, rows) for entry, part in pairs]

    def data(self, rows: slice) -> tuple[Array | None, tuple[Array, ...]]:
        """The matrices of some problems, unless they share one, and their other data, as `onto_polyhedra` has them."""
        parts, count, n = self._parts(rows), rows.stop - rows.start, self.layout.n
        heights = [part.height for part in self.system.parts if part.height] or [1]
        tall = [part for part in parts if part.matrix is not None] or [self.system.stacked]
        lower, upper = (_joined([part[side] for part in tall], heights, count) for side in (1, 2))
        boxes = [Part(low=-np.inf, high=np.inf), *(part for part in parts if part.low is not None)]
        low, high = reduce(np.maximum, [box.low for box in boxes]), reduce(np.minimum, [box.high for box in boxes])
        gain: Any = self.gain
        for entry, part, is_own in zip(self.members, parts, self.own_matrix, strict=True):
            if is_own and isinstance(entry, Affine):
                gain = np.maximum(gain, gains_of_equations(part.matrix)[:, None])
        stack = _joined([part.matrix for part in tall], heights, count, n) if any(self.own_matrix) else None
        rest = (np.broadcast_to(array, (count, width)) for array, width in ((low, n), (high, n), (gain, 1)))
        return None if stack is None else np.ascontiguousarray(stack).reshape(count, -1), (lower, upper, *rest)

    def as_polyhedron(self, rows: slice) -> Polyhedron:
        """Some problems of sets that are only rows, as one set. Its unit rows are those of their `System`."""
        stack, (lower, upper, *_) = self.data(rows)
        matrix = self.system.stacked.matrix if stack is None else Batched(stack.reshape(*lower.shape, -1))
        return Polyhedron(matrix, Batched(lower), Batched(upper))


def shared_rows(members: Sequence[Set], first: Sequence[Set], layout: Layout) -> tuple[list[int], LinearRows] | None:
    """The sets that share one projection in a sweep, if they are rows that differ from one problem to the next."""
    group = max(groups_of(first), key=len)
    own, plain = [members[i] for i in group], [first[i] for i in group]
    if len(group) == 1 or layout.is_complex or rows_of(own) is None or not all(isinstance(e, ROWS) for e in plain):
        return None
    return (group, problems) if (problems := LinearRows(own, plain, layout, 0)).is_compiled() else None


class LinearWorker:
    """One thread's share, with the methods of a `Worker`. A row that it cannot settle keeps the code that it had."""

    multiplies = False

    def __init__(self, problems: LinearRows, limits: Sequence[float], points: Array, batch: BatchResult) -> None:
        self.problems, self.limits, self.points, self.batch = problems, limits, points, batch
        self.unit, self.first, self.end = problems.unit_rows(), 0, 0

    def take(self, first: int, end: int) -> None:
        self.first, self.end = first, end

    def work(self) -> bool:
        """Work for a short while, and return whether the rows are done."""
        problems, (atol, rtol) = self.problems, self.limits[:2]
        rows = slice(self.first, min(self.first + int(TURN / problems.cost) + 1, self.end))
        x, residuals, codes, iterations, projections, iterate = (field[rows] for field in self.batch._fields)
        starts, ends = (array.reshape(len(x), -1).view(np.float64) for array in (self.points[rows], x))
        onto_polyhedra(self.unit, *problems.data(rows), starts, ends, residuals[:, None], problems.budget, atol, rtol)
        iterate[:], iterations[:], projections[:] = x, 0, len(problems.members)
        codes[residuals >= 0] = CODES["converged"]
        self.first = rows.stop
        return self.first == self.end
