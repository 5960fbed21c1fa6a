"""Solve some rows of a batch in this process."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from crmfast._runtime import isa
from crmfast._runtime.objects import Method, Plan, Set
from crmfast._runtime.result import CODES, SLOW_ROW, Result
from crmfast._runtime.solver import Worker
from crmfast._solve.batch_result import BatchResult, blank_batch
from crmfast._solve.plan import Posed, plan
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.types import Array

Limits = tuple[float, float, int, float]  # atol, rtol, max_iter and max_projections
Report = Callable[[int], None]  # now and then it gets the number of rows that are done, and it may raise
THREAD_WORK = 5e5  # the operations in one step from all starts that pay for starting a thread
SAMPLES = 4  # rows that must retrace their steps, before all are trusted to


def layout_of(starts: Array) -> Layout:
    return Layout(starts.shape[1:], starts.dtype.kind == "c")


def hand_over(error: BaseException, work: object) -> None:
    """Let the exception carry the work so far, even if its class forbids new attributes."""
    vars(error)["partial"] = work


class Piece(NamedTuple):
    """All that belongs to some rows. Rows that go on have ``earlier`` results, which agree in their counts."""

    starts: Array
    earlier: BatchResult | None = None


class Job:
    """All of a batch that its rows share."""

    def __init__(self, sets: list[Set], method: Method, limits: Limits, threads: int | None) -> None:
        self.sets, self.method, self.limits, self.threads = sets, method, limits, threads

    def run(self, piece: Piece, report: Report | None = None) -> BatchResult:
        """A row that goes on is run again from its start, as a single run would be, but on the lanes."""
        points, earlier, limits = checks.numbers("starts", piece.starts), piece.earlier, self.limits
        rows, layout, referee = len(points), layout_of(points), None
        chosen = plan(self.sets, layout, self.method, "starts", rows)
        batch = blank_batch(rows, layout, {"method": self.method, "starts": points})
        codes, iterations, projections = batch._fields[2:5]

        def look_up() -> None:
            if report is not None:
                report(int(np.count_nonzero((codes > 0) & (codes != SLOW_ROW))))

        before = 0 if earlier is None else int(earlier.iterations[0])
        if earlier is not None:
            limits = *limits[:2], limits[2] + before, limits[3] + int(earlier.projections[0])
        try:
            if earlier is None or _retraces(chosen, points, earlier):
                is_open = self._run_loop(chosen, limits, batch, points, look_up)
            else:
                batch.x[:], iterations[:] = points, -1
            if earlier is not None:  # a row that has not come so far again is left to a single run
                codes[iterations < before], is_open = SLOW_ROW, True
            if is_open:
                from crmfast._solve.batch_referee import BatchReferee

                referee = BatchReferee(self.sets, chosen, *limits[:2], batch)
                may_share = (iterations >= before) & (limits[3] == math.inf)  # else it must afford its own proof
                referee.settle(lambda sets, i: self._solve_alone(sets, (earlier or points)[i]), may_share, look_up)
        except BaseException as error:
            from crmfast._solve import batch_referee

            unfinished = batch_referee.is_open(chosen, codes) | (iterations < before)
            batch._abandon(unfinished if referee is None else unfinished & ~referee.settled, points, earlier)
            hand_over(error, batch)
            raise
        finally:
            if limits[3] < math.inf:
                codes[(codes == CODES["max_iter"]) & (projections >= limits[3])] = CODES["max_projections"]
        return batch

    def _run_loop(self, chosen: Plan, limits: Limits, batch: BatchResult, points: Array, look_up: Any) -> bool:
        """Return whether any row is left for the referee."""
        arguments, rows, threads = (chosen, limits, points, tuple(batch._fields)), len(points), self.threads
        first = Worker(*arguments)
        if threads is None:
            worthwhile = 1 if first.calls_python else int(rows * first.cost / THREAD_WORK)
            threads = min(isa.cores(), worthwhile) if worthwhile > 1 else 1
        if threads == 1:
            first.take(0, rows)
            while not first.work():
                look_up()
        else:
            from crmfast._solve.batch_threads import BatchThreads

            workers = [first] + [Worker(*arguments) for _ in range(min(threads, rows, 256) - 1)]
            BatchThreads(rows, len(workers)).run(workers, look_up)
        return first.leaves_rows_open()

    def _solve_alone(self, sets: Posed, x0: Array | Result) -> Result:
        from crmfast._solve.single import solve

        atol, rtol, max_iter, most = self.limits
        limit = None if most == math.inf else int(most)
        return solve(
            sets, x0, method=self.method, atol=atol, rtol=rtol, max_iter=max_iter, max_projections=limit, threads=1
        )

    def run_piece(self, piece: Piece, report: Report) -> BatchResult:
        """`run`, for a part of a batch, perhaps on a worker. The starts are not sent back, as the caller has them."""
        try:
            batch = self.run(piece, report)
        except BaseException as error:
            if isinstance(work := vars(error).get("partial"), BatchResult):
                work._state = None
            raise
        batch._state = None
        return batch


def _retraces(chosen: Plan, starts: Array, earlier: BatchResult) -> bool:
    """Whether the starts lead to the earlier iterates again. With other sets, or in a later release, they may not."""
    from crmfast._solve.single import solve

    for i in {(len(starts) - 1) * k // (SAMPLES - 1) for k in range(SAMPLES)}:
        again = solve(Posed(chosen, None), starts[i], atol=0, rtol=0, max_iter=earlier.iterations[i], threads=1)
        if not np.array_equal(again.iterate, earlier.iterate[i]):
            return False
    return True
