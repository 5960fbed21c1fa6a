"""Solve one problem from many starts."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from crmfast._runtime import isa
from crmfast._runtime.objects import Method, Set
from crmfast._runtime.result import CODES
from crmfast._runtime.solver import Worker
from crmfast._solve.batch_result import BatchResult, Fields, Proofs, blank_fields, blank_proofs
from crmfast._solve.plan import plan
from crmfast._util import checks, memory
from crmfast._util.extras import progress_bar
from crmfast._util.layout import Layout
from crmfast._util.types import Array, ArrayLike
from crmfast.methods import read_method
from crmfast.sets._reading import read_sets

if TYPE_CHECKING:
    from concurrent.futures import Executor


Limits = tuple[float, float, int, float]  # atol, rtol, max_iter and max_projections
THREAD_WORK = 5e5  # the operations in one step from all starts that pay for starting a thread
PIECE = 2**19  # the numbers that are checked, converted or sent to an executor at a time


class Job:
    """All of a batch but its starts."""

    def __init__(self, sets: list[Set], method: Method, limits: Limits, threads: int | None) -> None:
        self.sets, self.method, self.limits, self.threads = sets, method, limits, threads

    def run(self, starts: Array, report: Callable[[int], None] | None = None) -> BatchResult:
        """Solve in this process. Now and then ``report`` gets the number of rows that are done, and may raise."""
        points = checks.numbers("starts", starts)
        rows, layout, threads = len(points), layout_of(points), self.threads
        chosen, fields = plan(self.sets, layout, self.method, "starts", rows), blank_fields(rows, layout)
        arguments = chosen, self.limits, points, fields
        first = Worker(*arguments)
        if threads is None:
            worthwhile = 1 if first.calls_python else int(rows * first.cost / THREAD_WORK)
            threads = min(isa.cores(), worthwhile) if worthwhile > 1 else 1

        def look_up() -> None:
            if report is not None:
                report(int(np.count_nonzero(fields[2] > 0)))

        if threads == 1:
            first.take(0, rows)
            while not first.work():
                look_up()
        else:
            from crmfast._solve.batch_threads import BatchThreads

            workers = [first] + [Worker(*arguments) for _ in range(min(threads, rows, 256) - 1)]
            BatchThreads(rows, len(workers)).run(workers, look_up)
        proofs = None
        if first.leaves_rows_open():
            from crmfast._solve.batch_referee import settle_rows

            proofs = settle_rows(self.sets, chosen, self.limits, points, fields)
        if self.limits[3] < math.inf:
            fields[2][(fields[2] == CODES["max_iter"]) & (fields[4] >= self.limits[3])] = CODES["max_projections"]
        return BatchResult(*fields, {"method": self.method, "starts": points}, proofs)

    def run_piece(self, starts: Array, report: Callable[[int], None]) -> BatchResult:
        """`run`, on an executor's worker. The starts are not sent back, as the caller has them."""
        piece = self.run(starts, report)
        piece._state = piece._state and {**piece._state, "starts": None}
        return piece


class Collector:
    """The result of a batch that is solved piece by piece, in any order."""

    def __init__(self, starts: Array, show: Callable[[int], None] | None) -> None:
        self.starts, self.show, self.done = starts, show, 0
        self.fields: Fields = blank_fields(len(starts), layout_of(starts))
        self.state: dict[str, Any] | None = None
        self.proofs: Proofs | None = None

    def report(self, more: int) -> None:
        if self.show is not None:
            self.show(self.done + more)

    def add(self, first: int, piece: BatchResult) -> None:
        for whole, part in zip(self.fields, piece._fields(), strict=True):
            whole[first : first + len(piece)] = part
        if piece._proofs is not None:
            self.proofs = self.proofs or blank_proofs(len(self.starts))
            for whole, part in zip(self.proofs, piece._proofs, strict=True):
                whole[first : first + len(piece)] = part
        self.state = piece._state and {**piece._state, "starts": self.starts}
        self.done += len(piece)
        self.report(0)


def layout_of(starts: Array) -> Layout:
    return Layout(starts.shape[1:], starts.dtype.kind == "c")


def rows_in_piece(starts: Array) -> int:
    return max(1, PIECE // layout_of(starts).n)


def read_starts(starts: ArrayLike) -> Array:
    """Finite starts, one in each row. A large array keeps its type and order, as it may be mapped from a file."""
    shape = getattr(starts, "shape", None)
    if shape and math.prod(shape) > PIECE:
        reals = math.prod(shape) * (2 if getattr(getattr(starts, "dtype", None), "kind", "") == "c" else 1)
        what = f"the results for starts of shape {shape}"
        memory.require(2 * reals + 3 * shape[0], what, "solve them in several batches")
    if type(starts) in (np.ndarray, np.memmap) and (raw := np.asarray(starts)).size > PIECE:
        points = raw if raw.dtype.kind in "biufc" else checks.numbers("starts", raw)
    else:
        points = checks.numbers("starts", starts)
    if 0 in (points.shape[1:] or points.shape):
        raise ValueError(f"starts is empty (shape {points.shape}); each of its rows needs at least one number")
    if points.ndim < 2:
        raise ValueError(f"starts has shape {points.shape}, but needs one row for each start; for one start use solve")
    if points.size > PIECE or not np.isfinite(points).all():
        step = rows_in_piece(points)
        for first in range(0, len(points), step):
            piece = checks.numbers("starts", points[first : first + step])
            if not np.isfinite(piece).all():
                row, *rest = index = tuple(np.argwhere(~np.isfinite(piece))[0])
                found = "NaN" if np.isnan(piece[index]) else f"infinite ({piece[index]})"
                place = ", ".join(map(str, (first + row, *rest)))
                raise ValueError(f"starts[{place}] is {found}; starts must be finite")
    return points


def solve_in_pieces(job: Job, starts: Array, executor: Any, show: Callable[[int], None] | None) -> BatchResult:
    rows, layout, step = len(starts), layout_of(starts), rows_in_piece(starts)
    plan(job.sets, layout, job.method, "starts", rows)  # here, so that an error speaks of the whole batch
    collector = Collector(starts, show)
    if executor is not None:
        from crmfast._solve.executor import spread

        spread(executor, job.run_piece, job.sets, starts, step, collector.add)
    else:
        step = max(step, job.threads or isa.cores())
        for first in range(0, rows, step):
            collector.add(first, job.run(starts[first : first + step], collector.report))
    return BatchResult(*collector.fields, collector.state, collector.proofs)


def solve_batch(
    sets: Sequence[Any],
    starts: ArrayLike,
    *,
    method: str | Method = "auto",
    atol: float = 1e-10,
    rtol: float = 1e-13,
    max_iter: int = 10_000,
    max_projections: int | None = None,
    threads: int | None = None,
    progress: bool = False,
    executor: Executor | None = None,
) -> BatchResult:
    """Run `solve` from each row of ``starts``, and return a `BatchResult` with the same bits.

    Short points share the processor's vector lanes. ``threads=None`` uses the cores that the process may run on, once
    the batch is worth it; sets that call Python stay on the calling thread unless ``threads`` asks for more.
    ``starts`` may be memory-mapped, and may have no rows. ``progress=True`` shows a progress bar.

    ``executor``, a `concurrent.futures.Executor` or a Dask client, gets the starts in pieces, and solves each on
    ``threads`` threads, or one by default. Workers in other processes need sets that pickle.
    """
    listed = read_sets(sets)
    chosen = read_method(method)
    points, limits = read_starts(starts), (*checks.limits(atol, rtol, max_iter), checks.budget(max_projections)[0])
    if threads is not None:
        threads = checks.integer("threads", threads, least=1)
    elif executor is not None:
        threads = 1
    job = Job(listed, chosen, limits, threads)
    is_clean = points.size <= PIECE or (points.dtype in (np.float64, np.complex128) and points.flags.c_contiguous)
    at_once = executor is None and is_clean and len(points) > 0
    progress = progress is not False and checks.flag("progress", progress)
    if at_once and not progress:
        return job.run(points)
    with progress_bar(len(points), "start") if progress else contextlib.nullcontext() as bar:
        show = None if bar is None else lambda done: bar.update(max(done - bar.n, 0))
        batch = job.run(points, show) if at_once else solve_in_pieces(job, points, executor, show)
        if show is not None:
            show(len(points))
    return batch
