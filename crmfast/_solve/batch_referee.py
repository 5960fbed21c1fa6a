"""The rows of a batch that the loop has left open."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from crmfast._runtime import isa
from crmfast._runtime.objects import Plan, Set
from crmfast._runtime.result import CODES, SLOW_ROW, Result
from crmfast._solve import single
from crmfast._solve.batch_job import PATIENCE, THREAD_WORK, share
from crmfast._solve.batch_result import BatchResult, blank_proofs
from crmfast._solve.plan import Posed
from crmfast._solve.referee import Referee, is_rounding, open_statuses, shares_proofs
from crmfast._solve.second_look import review_rows
from crmfast._util.matrices import STRETCH
from crmfast._util.types import Array


def _is_final(codes: Array) -> Array:
    return (codes > 0) & (codes < SLOW_ROW)


def is_open(plan: Plan, codes: Array) -> Array:
    """For each code that the loop has given, whether the row may yet change."""
    return ~_is_final(codes) | np.isin(codes, [CODES[status] for status in open_statuses(plan)])


def _write(batch: BatchResult, i: int, result: Result) -> None:
    """All but its code, which leaves the row open."""
    values: tuple[Any, ...] = result.x, result.residual, SLOW_ROW, result.iterations, result.projections, result.iterate
    for field, value in zip(batch._fields, values, strict=True):
        field[i] = value


class BatchReferee:
    """Gives each row the result of ``solve_row(referee, i)``, and notes in ``settled`` the rows that have it."""

    def __init__(self, sets: Sequence[Set], plan: Plan, atol: float, rtol: float, batch: BatchResult) -> None:
        self.sets, self.plan, self.atol, self.rtol, self.batch = sets, plan, atol, rtol, batch
        self.settled = np.zeros(len(batch), bool)

    def _in_pieces(self, function: Callable[[Array, Array], Array], rows: Array) -> Array:
        (x, residuals, *_), layout = self.batch._fields, self.plan.layout
        points, height = layout.flat(x).reshape(-1, layout.n), max(STRETCH // layout.n, 1)
        pieces = (rows[first : first + height] for first in range(0, len(rows) or 1, height))
        return np.concatenate([function(points[some], residuals[some]) for some in pieces])

    def settle(self, solve_row: Callable[[Referee, int], Result], may_share: Array, report: Callable[[], None]) -> None:
        """The first proof that is found also serves the rows of the mask ``may_share`` that it holds for."""
        batch, codes, atol, rtol = self.batch, self.batch._codes, self.atol, self.rtol
        review_rows(self.sets, batch._fields[0], batch._fields[1], codes, atol, rtol)
        rows = np.flatnonzero(is_open(self.plan, codes))
        rows = rows[(codes[rows] == SLOW_ROW) | ~self._in_pieces(partial(is_rounding, self.plan.kernels), rows)]
        for done, i in enumerate(rows.tolist(), 1):
            if self.settled[i]:
                continue
            codes[i] = SLOW_ROW
            result = solve_row(referee := Referee(single.solve, Posed(self.plan, self.sets), atol, rtol), i)
            _write(batch, i, result)
            if referee.proof is not None and result.infeasible:
                others = rows[done:] if batch._proofs is None and shares_proofs(self.sets) else rows[:0]
                others = others[may_share[others]]
                found = self._in_pieces(partial(referee.proof.clearances, atol=atol, rtol=rtol), others)
                proven, evidence = np.r_[i, others[found > 0]], np.empty(1, object)
                batch._proofs, evidence[0] = batch._proofs or blank_proofs(len(batch)), result._evidence
                batch._proofs[0][proven], batch._proofs[1][proven] = np.r_[result.clearance, found[found > 0]], evidence
                codes[proven], self.settled[proven] = CODES["stalled"], True
            codes[i], self.settled[i] = CODES[result._ending], True
            report()


class SingleRuns:
    """For rows with sets of their own, which share no proof: it gives each open one the result of ``solve_row(i)``.

    The loop has left none of those with a status that a result can have.
    """

    def __init__(self, plan: Plan, batch: BatchResult, solve_row: Callable[[int], Result]) -> None:
        self.plan, self.batch, self.solve_row, self.lock = plan, batch, solve_row, threading.Lock()

    @property
    def settled(self) -> Array:
        return _is_final(self.batch._codes)

    def settle(self, threads: int | None, report: Callable[[], None]) -> None:
        """By default, only problems that are worth a thread each get more than one: the rest is Python's work."""
        if threads is None:
            kernels = self.plan.kernels
            is_large = sum(k.cost for k in kernels) > THREAD_WORK / 10 and not any(k.calls_python for k in kernels)
            threads = isa.cores() if is_large else 1
        share(_Share(self), lambda: _Share(self), len(self.batch), threads, report)

    def run(self, first: int, end: int) -> Iterator[None]:
        """Settle these rows, and yield after each run."""
        batch, codes = self.batch, self.batch._codes
        for head in range(first, end, STRETCH):
            for i in (head + np.flatnonzero(~_is_final(codes[head : min(head + STRETCH, end)]))).tolist():
                _write(batch, i, result := self.solve_row(i))
                if result.infeasible:
                    with self.lock:
                        batch._proofs = batch._proofs or blank_proofs(len(batch))
                    batch._proofs[0][i], batch._proofs[1][i] = result.clearance, result._evidence
                codes[i] = CODES[result._ending]
                yield


class _Share:
    """One thread's share of those runs, with the methods of a `Worker`."""

    multiplies = False

    def __init__(self, runs: SingleRuns) -> None:
        self.runs = runs

    def take(self, first: int, end: int) -> None:
        self.left = self.runs.run(first, end)

    def work(self) -> bool:
        deadline = time.monotonic() + PATIENCE
        return all(time.monotonic() < deadline for _ in self.left)
