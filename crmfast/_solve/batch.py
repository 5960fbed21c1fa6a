"""Solve one problem from many starts, or many problems."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from crmfast._runtime import isa
from crmfast._runtime.objects import Method, Set
from crmfast._solve.batch_job import Job, Piece, Report, hand_over, layout_of
from crmfast._solve.batch_result import NAMES, UNFINISHED, BatchResult, blank_batch
from crmfast._util import checks, memory
from crmfast._util.extras import progress_bar
from crmfast._util.types import Array, ArrayLike
from crmfast.methods import read_method
from crmfast.sets._batched import rows_of, width_of
from crmfast.sets._reading import read_sets

if TYPE_CHECKING:
    from concurrent.futures import Executor

Index = Any  # of some rows: a slice, or an array of their numbers
PIECE = 2**19  # the numbers that are checked, converted or sent to an executor at a time
PIECES = 8  # for each worker at least: enough to even out their loads, few enough that rebuilding the sets is cheap
UNSET = "".join(["au", "to"])  # equal to "auto", but told from it: a batch continues by its own method


class Collector:
    """A batch that is solved piece by piece, in any order: all its rows, or those of an earlier batch that go on."""

    def __init__(self, method: Method, starts: Array, earlier: BatchResult | None) -> None:
        self.starts, self.earlier, self.done = starts, earlier, 0
        self.batch = blank_batch(len(starts), layout_of(starts), {"method": method, "starts": starts})
        self.going: Array | None = None
        if earlier is not None:
            self.batch._put(slice(None), earlier)
            self.going = np.flatnonzero(goes_on(earlier))
        self.batch._codes[slice(None) if self.going is None else self.going] = UNFINISHED
        self.count = len(starts if self.going is None else self.going)

    def pieces(self, most: int, by_projections: bool) -> Iterator[tuple[Index, Piece]]:
        """The rows of a piece share their limits. So those that go on are sorted by the counts that they have."""
        if self.earlier is None or self.going is None:
            for first in range(0, self.count, most):
                yield (rows := slice(first, first + most)), Piece(np.ascontiguousarray(self.starts[rows]))
            return
        steps, spent = (field[self.going] for field in self.earlier._fields[3:5])
        spent = spent if by_projections else spent > 0
        order = np.lexsort((spent, steps))
        cuts = np.flatnonzero((np.diff(steps[order]) != 0) | (np.diff(spent[order]) != 0)) + 1
        for group in np.split(self.going[order], cuts):
            for first in range(0, len(group), most):
                some: Any = self.earlier[index := group[first : first + most]]
                yield index, Piece(some._state["starts"], some if some.projections[0] else None)

    def report(self, more: int) -> None:
        self.show(self.done + more)

    def add(self, index: Index, piece: BatchResult) -> None:
        self.batch._put(index, piece)
        self.done += len(piece)
        self.report(0)

    def salvage(self, index: Index, error: BaseException) -> None:
        """Keep what a piece had finished when it failed."""
        if isinstance(piece := vars(error).get("partial"), BatchResult) and piece._state is None:
            self.batch._put(index, piece)
            del vars(error)["partial"]

    def solve(self, job: Job, executor: Any, show: Report) -> BatchResult:
        self.show = show
        most, is_limited = rows_in_piece(self.starts, width_of(job.sets)), job.limits[3] < math.inf
        try:
            if executor is None:
                for index, piece in self.pieces(max(most, job.threads or isa.cores()), is_limited):
                    try:
                        self.add(index, job.narrowed(index).run_piece(piece, self.report))
                    except BaseException as error:
                        self.salvage(index, error)
                        raise
            else:
                from crmfast._solve.executor import Pool, Task

                pool = Pool(executor)
                most = max(1, min(most, -(-self.count // (PIECES * pool.workers))))
                packed = pool.pack(job.run_piece, job.sets) if job.problems is None else None

                def task(index: Index, piece: Piece) -> Task:
                    own = job.narrowed(index)
                    return Task(index, packed or pool.pack(own.run_piece, own.sets), own.sets, (piece,))

                pool.run((task(*pair) for pair in self.pieces(most, is_limited)), self.add, self.salvage)
        except BaseException as error:
            self.batch._abandon(self.batch._codes == UNFINISHED, self.starts, self.earlier)
            hand_over(error, self.batch)
            raise
        return self.batch


def goes_on(batch: BatchResult) -> Array:
    """The rows that continuing works on. A batch that was cut short is only finished, as if it had not been."""
    rows: Array = batch._codes == UNFINISHED
    return rows if rows.any() else (NAMES == "max_iter")[batch._codes]


def begun_anew(batch: BatchResult, method: Method) -> BatchResult:
    """The batch with which another method goes on: from the iterates, and with counts of 0."""
    fresh, starts = batch[np.arange(len(batch))], np.array(batch.iterate)
    fresh._abandon(goes_on(batch), starts)
    fresh._state = {"method": method, "starts": starts}
    return fresh


def rows_in_piece(starts: Array, data: int = 0) -> int:
    """``data`` counts the numbers that a row has beside its start."""
    return max(1, PIECE // (layout_of(starts).n + data))


def check_rows(sets: Sequence[Set], starts: Array, name: str = "starts") -> None:
    if (problems := rows_of(sets)) not in (None, len(starts)):
        i = next(i for i, entry in enumerate(sets) if entry._problems is not None)
        raise ValueError(
            f"{name} has {len(starts)} rows, but sets[{i}], the {type(sets[i]).__name__}, is Batched with {problems}; "
            "each needs one row for each problem"
        )


def read_starts(starts: ArrayLike, name: str = "starts") -> Array:
    """Finite starts, one in each row. A large array keeps its type and order, as it may be mapped from a file."""
    shape = getattr(starts, "shape", None)
    if shape and math.prod(shape) > PIECE:
        reals = math.prod(shape) * (2 if getattr(getattr(starts, "dtype", None), "kind", "") == "c" else 1)
        what = f"the results for {name} of shape {shape}"
        memory.require(2 * reals + 3 * shape[0], what, "solve them in several batches")
    if type(starts) in (np.ndarray, np.memmap) and (raw := np.asarray(starts)).size > PIECE:
        points = raw if raw.dtype.kind in "biufc" else checks.numbers(name, raw)
    else:
        points = checks.numbers(name, starts)
    if 0 in (points.shape[1:] or points.shape):
        raise ValueError(f"{name} is empty (shape {points.shape}); each of its rows needs at least one number")
    if points.ndim < 2:
        one, single = ("start", "solve") if name == "starts" else ("point", "nearest")
        advice = f"needs one row for each {one}; for one {one} use {single}"
        raise ValueError(f"{name} has shape {points.shape}, but {advice}")
    if points.size > PIECE or not np.isfinite(points).all():
        step = rows_in_piece(points)
        for first in range(0, len(points), step):
            piece = checks.numbers(name, points[first : first + step])
            if not np.isfinite(piece).all():
                row, *rest = index = tuple(np.argwhere(~np.isfinite(piece))[0])
                found = "NaN" if np.isnan(piece[index]) else f"infinite ({piece[index]})"
                place = ", ".join(map(str, (first + row, *rest)))
                raise ValueError(f"{name}[{place}] is {found}; {name} must be finite")
    return points


def solve_batch(
    sets: Sequence[Any],
    starts: ArrayLike | BatchResult,
    *,
    method: str | Method = UNSET,
    atol: float = 1e-10,
    rtol: float = 1e-13,
    max_iter: int = 10_000,
    max_projections: int | None = None,
    threads: int | None = None,
    progress: bool = False,
    executor: Executor | None = None,
) -> BatchResult:
    """Run `solve` from each row of ``starts``, and return a `BatchResult` with the same bits.

    If sets have `Batched` arguments, row i is solved on ``set[i]``. A row whose sets do not meet ends alone.

    Short points share the processor's vector lanes. ``threads=None`` uses the cores that the process may run on, once
    the batch is worth it; sets that call Python stay on the calling thread unless ``threads`` asks for more.
    ``starts`` may be memory-mapped, and may have no rows. ``progress=True`` shows a progress bar.

    ``starts`` may be an earlier batch. Its rows that ended at "max_iter" then go on, by its own method unless another
    is given. Ctrl-C or any exception carries the work so far as ``error.partial``, a batch that this finishes.

    ``executor``, a `concurrent.futures.Executor` or a Dask client, gets the starts in pieces, and solves each on
    ``threads`` threads, or one by default. Workers in other processes need sets that pickle.
    """
    listed, chosen, earlier = read_sets(sets), read_method(method), None
    if isinstance(starts, BatchResult):
        state = starts._state or {}
        chosen = state.get("method", chosen) if method is UNSET else chosen
        earlier = starts if chosen == state.get("method") else begun_anew(starts, chosen)
        starts = (earlier._state or {})["starts"]
    points, limits = read_starts(starts), (*checks.limits(atol, rtol, max_iter), checks.budget(max_projections)[0])
    if threads is not None:
        threads = checks.integer("threads", threads, least=1)
    elif executor is not None:
        threads = 1
    check_rows(listed, points)
    job = Job(listed, chosen, limits, threads)
    is_clean = points.size <= PIECE or (points.dtype in (np.float64, np.complex128) and points.flags.c_contiguous)
    at_once = executor is None and earlier is None and is_clean and len(points) > 0
    progress = progress is not False and checks.flag("progress", progress)
    if at_once and not progress:
        return job.run(Piece(points))
    if job.problems != 0:
        job.plan_of(0, layout_of(points), len(points))  # here, so that an error speaks of the whole batch
    collector = None if at_once else Collector(chosen, points, earlier)
    count = len(points) if collector is None else collector.count
    with progress_bar(count, "start") if progress else contextlib.nullcontext() as bar:

        def show(done: int) -> None:
            if bar is not None:
                bar.update(max(done - bar.n, 0))

        batch = job.run(Piece(points), show) if collector is None else collector.solve(job, executor, show)
        show(count)
    return batch
