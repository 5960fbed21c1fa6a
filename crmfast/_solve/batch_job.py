"""Solve some rows of a batch in this process."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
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
from crmfast._util.matrices import STRETCH
from crmfast._util.types import Array
from crmfast.sets._batched import rows_of, take

Limits = tuple[float, float, int, float]  # atol, rtol, max_iter and max_projections
Report = Callable[[int], None]  # now and then it gets the number of rows that are done, and it may raise
THREAD_WORK = 5e5  # the operations in one step from all starts that pay for starting a thread
PATIENCE = 0.05  # seconds for which a worker goes on before it reports
MODELS = 16  # forms of a plan that the rows of `Batched` sets may take, before the rest are run one by one
SAMPLES = 4  # rows that must retrace their steps, before all are trusted to


def layout_of(starts: Array) -> Layout:
    return Layout(starts.shape[1:], starts.dtype.kind == "c")


def hand_over(error: BaseException, work: object) -> None:
    """Let the exception carry the work so far, even if its class forbids new attributes."""
    vars(error)["partial"] = work


def share(first: Any, make: Callable[[], Any], rows: int, threads: int, look_up: Callable[[], None]) -> None:
    """Have so many rows done by a worker, and by others like it if there are more threads."""
    if threads == 1:
        first.take(0, rows)
        while not first.work():
            look_up()
    else:
        from crmfast._solve.batch_threads import BatchThreads

        workers = [first] + [make() for _ in range(min(threads, rows, 256) - 1)]
        BatchThreads(rows, len(workers)).run(workers, look_up)


class Piece(NamedTuple):
    """All that belongs to some rows. Rows that go on have ``earlier`` results, which agree in their counts."""

    starts: Array
    earlier: BatchResult | None = None


class Job:
    """All of a batch that its rows share, and the `Batched` data of those that it is to run."""

    def __init__(self, sets: list[Set], method: Method, limits: Limits, threads: int | None) -> None:
        self.sets, self.method, self.limits, self.threads = sets, method, limits, threads
        self.problems = rows_of(sets)
        self.numbers: range | Array = range(self.problems or 0)  # that its rows have in the caller's sets

    def narrowed(self, index: slice | Array) -> Job:
        """The job of some of its rows."""
        if self.problems is None:
            return self
        job = copy.copy(self)
        job.sets = [take(entry, index) for entry in self.sets]
        job.problems, job.numbers = rows_of(job.sets), self.numbers[index] if isinstance(index, slice) else index
        return job

    def plan_of(self, i: int, layout: Layout, rows: int) -> Posed:
        """The sets and the plan of one of so many rows."""
        if self.problems is None:
            return Posed(plan(self.sets, layout, self.method, "starts", rows), self.sets)
        try:
            sets = [take(entry, i) for entry in self.sets]
            return Posed(plan(sets, layout, self.method, "starts", rows), sets)
        except ValueError as error:
            if not self.numbers[i]:  # the first row stands for all
                raise
            raise ValueError(f"in row {self.numbers[i]} of the Batched sets, {error}") from None

    def run(self, piece: Piece, report: Report | None = None) -> BatchResult:
        """A row that goes on is run again from its start, as a single run would be, but on the lanes."""
        points, earlier, limits = checks.numbers("starts", piece.starts), piece.earlier, self.limits
        rows, layout = len(points), layout_of(points)
        referee: Any = None
        origins: Any = earlier or points
        is_plain, plan_of = self.problems is None, partial(self.plan_of, layout=layout, rows=rows)
        chosen = plan(self.sets, layout, self.method, "starts", rows) if is_plain else plan_of(0).plan
        batch = blank_batch(rows, layout, {"method": self.method, "starts": points})
        codes, iterations, projections = batch._fields[2:5]

        def look_up() -> None:
            if report is not None:
                report(int(np.count_nonzero((codes > 0) & (codes != SLOW_ROW))))

        before = 0 if earlier is None else int(earlier.iterations[0])
        if earlier is not None:
            limits = *limits[:2], limits[2] + before, limits[3] + int(earlier.projections[0])
        try:
            if earlier is None or _retraces(plan_of, points, earlier):
                is_open = self._run_loop(chosen, limits, batch, points, look_up)
            else:
                batch.x[:], iterations[:] = points, -1
            if earlier is not None:  # a row that has not come so far again is left to a single run
                codes[iterations < before], is_open = SLOW_ROW, True
            if is_open and not is_plain:
                from crmfast._solve.batch_referee import SingleRuns

                referee = SingleRuns(chosen, batch, lambda i: self._solve_own(plan_of(i), origins[i]))
                referee.settle(self.threads, look_up)
            elif is_open:
                from crmfast._solve.batch_referee import BatchReferee

                referee = BatchReferee(self.sets, chosen, *limits[:2], batch)
                may_share = (iterations >= before) & (limits[3] == math.inf)  # else it must afford its own proof
                referee.settle(lambda sets, i: self._solve_alone(sets, origins[i]), may_share, look_up)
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
        arguments, rows, threads = (limits, points, tuple(batch._fields)), len(points), self.threads
        first = Worker(chosen, *arguments)
        if threads is None:
            worthwhile = 1 if first.calls_python else int(rows * first.cost / THREAD_WORK)
            threads = min(isa.cores(), worthwhile) if worthwhile > 1 else 1
        if self.problems is not None:
            from crmfast._solve.empty_parts import left_to_single_runs

            with left_to_single_runs(self.sets):
                self._run_models(chosen.layout, arguments, threads, look_up)
        elif first.is_vectorised:
            from crmfast._solve.batch_data import StackWorker

            share(StackWorker(chosen, arguments), lambda: StackWorker(chosen, arguments), rows, threads, look_up)
        else:
            share(first, lambda: Worker(chosen, *arguments), rows, threads, look_up)
            return first.leaves_rows_open()
        return first.leaves_rows_open() or bool(batch._codes.min() <= 0)

    def _run_models(self, layout: Layout, arguments: tuple[Any, Array, Any], threads: int, look_up: Any) -> None:
        """Each pass runs the rows that have the form of the first that is left."""
        from crmfast._solve.batch_data import ALONE, WAITING, DataWorker, Model, Unfed
        from crmfast._solve.referee import open_statuses

        codes, row = arguments[2][2], 0
        for _ in range(MODELS):
            make = partial(DataWorker, partial(Model, self.sets, row, layout, self.method), row, arguments)
            try:
                first = make()
            except Unfed:
                return
            try:
                if first.fits_itself:
                    share(first, make, len(codes), threads, look_up)
                else:
                    _recode(codes, 0, WAITING)
                    codes[row] = ALONE
            finally:
                for status in open_statuses(first.model.plan):
                    _recode(codes, CODES[status], ALONE)
            if codes[row := int(codes.argmin())] != WAITING:
                return
            _recode(codes, WAITING, 0)

    def _solve_own(self, posed: Posed, x0: Array | Result) -> Result:
        """For a row with sets of its own, an empty polyhedron is a result and no error."""
        from crmfast._solve.empty_parts import result_of

        try:
            return self._solve_alone(posed, x0)
        except ValueError as error:
            return result_of(error, posed.sets, x0.iterate if isinstance(x0, Result) else x0)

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


def _recode(codes: Array, old: int, new: int) -> None:
    for first in range(0, len(codes), STRETCH):
        some = codes[first : first + STRETCH]
        some[some == old] = new


def _retraces(plan_of: Callable[[int], Posed], starts: Array, earlier: BatchResult) -> bool:
    """Whether the starts lead to the earlier iterates again. With other sets, or in a later release, they may not."""
    from crmfast._solve.single import solve

    for i in {(len(starts) - 1) * k // (SAMPLES - 1) for k in range(SAMPLES)}:
        posed = Posed(plan_of(i).plan, None)
        again = solve(posed, starts[i], atol=0, rtol=0, max_iter=earlier.iterations[i], threads=1)
        if not np.array_equal(again.iterate, earlier.iterate[i]):
            return False
    return True
