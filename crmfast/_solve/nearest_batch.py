"""Find the nearest points of many problems.

Compiled loops do the rows that they can see through, and `nearest` itself does any that they leave. The batch's state
holds ``starts``, ``limits``, ``sets``, and in ``rows`` the number that each row has in those sets.
"""

from __future__ import annotations

import contextlib
import math
import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from crmfast._runtime import isa
from crmfast._runtime.objects import Set, kernels_of
from crmfast._runtime.result import CODES, Result
from crmfast._solve.batch import PIECE, Collector, check_rows, read_starts
from crmfast._solve.batch_job import THREAD_WORK, Job, Piece, Report, hand_over, layout_of, share
from crmfast._solve.batch_result import BatchResult, Proofs, blank_batch, blank_proofs
from crmfast._solve.direct import is_direct, is_for_newton, nearest_by
from crmfast._solve.empty_parts import left_to_single_runs, result_of
from crmfast._solve.linear_batch import LinearRows, LinearWorker, shared_rows
from crmfast._solve.plan import plan
from crmfast._solve.single import solve
from crmfast._solve.sweeps import DYKSTRA, _convex, require_exact
from crmfast._util import checks
from crmfast._util.extras import progress_bar
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.types import Array, ArrayLike
from crmfast.sets._batched import rows_of, take
from crmfast.sets._custom import Custom
from crmfast.sets._nesting import members_of, with_data
from crmfast.sets._reading import read_parts

if TYPE_CHECKING:
    from concurrent.futures import Executor


def _needs_no_rerun(codes: Array) -> Array:
    """The endings of a compiled loop to which `nearest` would add nothing."""
    return np.asarray((codes == CODES["converged"]) | (codes == CODES["max_iter"]))


def _of_row(sets: Sequence[Set], index: Any) -> list[Set]:
    taken: dict[int, Any] = {}
    return [take(entry, index, taken) for entry in sets]


def _alone(sets: Sequence[Set], point: Array, limits: Sequence[Any]) -> Result:
    """`nearest`, for which an empty polyhedron is a result and no error."""
    options = dict(zip(("atol", "rtol", "max_iter"), limits, strict=False), threads=1)
    if limits[3] < math.inf:
        options["max_projections"] = int(limits[3])
    try:
        return nearest_by(solve, sets, point, options)
    except ValueError as error:
        return result_of(error, sets, point)


def explain_row(sets: Sequence[Set], i: int, point: Array, limits: Sequence[Any], x: Array, steps: int) -> Any:
    """The evidence of a row that has converged, from solving it again."""
    again = _alone(_of_row(sets, i), point, (*limits[:2], max(limits[2], steps), math.inf))
    apart, moved, size = (safe_norm(Layout.of(x).flat(vector)) for vector in (again.x - x, point - x, x))
    if again.converged and not apart <= 1e-6 * (moved + size) + 2 * again.residual:
        raise ValueError("points has been written to since nearest_batch read it, so the normals cannot be worked out")
    return again._evidence if again.converged else None


def _may_not_pickle(entry: Set) -> bool:
    has_object = hasattr(getattr(entry, "operator", None), "matvec")
    return has_object or isinstance(entry, Custom) or type(entry).__module__ != "crmfast"


def fit_to_pickle(batch: BatchResult, state: dict[str, Any]) -> tuple[dict[str, Any], Proofs | None]:
    """Its state and proofs. It has only its own rows of the sets, or if those do not pickle, the rows' evidence."""
    sets, rows = state["sets"], state["rows"]
    try:
        pickle.dumps([*filter(_may_not_pickle, with_data(sets))])
    except Exception:
        evidence = np.fromiter((row._evidence for row in batch), object, len(batch))
        return {"starts": state["starts"], "limits": state["limits"]}, (batch.clearance, evidence)
    if not (isinstance(rows, range) and rows == range(rows_of(sets) or 0)):
        sets = tuple(_of_row(sets, np.asarray(rows, np.intp)))
    return {**state, "sets": sets, "rows": range(len(rows))}, batch._proofs


class NearestJob(Job):
    def run(self, piece: Piece, report: Report | None = None) -> BatchResult:
        """A row that goes on is run again from its point."""
        points, earlier, limits = checks.numbers("points", piece.starts), piece.earlier, self.limits
        if earlier is not None:
            limits = *limits[:2], limits[2] + int(earlier.iterations[0]), limits[3] + int(earlier.projections[0])
        batch = blank_batch(len(points), layout_of(points), {})
        codes, is_done = batch._codes, None

        def find_done() -> Array:
            return _needs_no_rerun(codes) if is_done is None else is_done

        def look_up() -> None:
            if report is not None:
                report(int(np.count_nonzero(find_done())))

        try:
            with left_to_single_runs(self.sets):
                self._run_compiled(limits, batch, points, look_up)
            is_done = find_done()
            done = int(np.count_nonzero(is_done))
            for count, i in enumerate(np.flatnonzero(~is_done).tolist(), done + 1):
                _put_row(batch, i, _alone(_of_row(self.sets, i), points[i], limits))
                is_done[i] = True
                if report is not None:
                    report(count)
        except BaseException as error:
            batch._abandon(~find_done(), points, earlier)
            hand_over(error, batch)
            raise
        finally:
            if limits[3] < math.inf:
                codes[(codes == CODES["max_iter"]) & (batch._fields[4] >= limits[3])] = CODES["max_projections"]
        return batch

    def _run_compiled(self, limits: Any, batch: BatchResult, points: Array, look_up: Callable[[], None]) -> None:
        rows, layout, sets = len(points), layout_of(points), _of_row(self.sets, 0)
        members, first = members_of(self.sets), members_of(sets)
        if is_direct(first):
            if (problems := LinearRows(members, first, layout, limits[2])).is_compiled():
                threads = self.threads or max(min(isa.cores(), int(rows * problems.cost / THREAD_WORK)), 1)
                make = partial(LinearWorker, problems, limits, points, batch)
                share(make(), make, rows, threads, look_up)
        elif self.problems is not None and (found := shared_rows(members, first, layout)) is not None:
            group, problems = found  # the loop takes a row's data for a kernel from one set, so they become one
            height = max(PIECE // (problems.system.entries + 1), 1)
            for some in (slice(head, min(head + height, rows)) for head in range(0, rows, height)):
                merged = _of_row([entry for i, entry in enumerate(members) if i not in group], some)
                merged.insert(group[0], problems.as_polyhedron(some))
                job, part = NearestJob(merged, DYKSTRA, limits, self.threads), batch[some]
                job._run_loop(plan(_of_row(merged, 0), layout, DYKSTRA), limits, part, points[some], look_up)
        elif not is_for_newton(sets, layout.shape):
            self._run_loop(plan(sets, layout, DYKSTRA), limits, batch, points, look_up)


def _put_row(batch: BatchResult, i: int, result: Result) -> None:
    counts = result.iterations, result.projections
    values: tuple[Any, ...] = result.x, result.residual, CODES[result._ending], *counts, result.iterate
    for field, value in zip(batch._fields, values, strict=True):
        field[i] = value
    if result.infeasible:
        batch._proofs = batch._proofs or blank_proofs(len(batch))
        batch._proofs[0][i], batch._proofs[1][i] = result.clearance, result._evidence


def nearest_batch(
    sets: Sequence[Any],
    points: ArrayLike | BatchResult,
    *,
    atol: float = 1e-10,
    rtol: float = 1e-13,
    max_iter: int = 10_000,
    max_projections: int | None = None,
    threads: int | None = None,
    progress: bool = False,
    executor: Executor | None = None,
) -> BatchResult:
    """Run `nearest` from each row of ``points``, and return a `BatchResult` with the same bits.

    The options are those of `solve_batch`. A row whose sets are empty or do not meet ends alone, with its proof.
    ``batch[i]`` works out its normals and multipliers when they are read, by solving its row again.
    ``points`` may be an earlier batch of this function, whose rows that ended at "max_iter" then go on.
    """
    listed, earlier = list(read_parts(sets)), None
    if isinstance(points, BatchResult):
        if "limits" not in (state := points._state or {}):
            raise ValueError("points is a batch of solve_batch, which nearest_batch cannot continue; give its x")
        fields: list[Any] = [*points._fields, {"starts": state["starts"]}, points._proofs]  # a worker gets parts of it
        earlier, points = BatchResult(*fields), state["starts"]
    starts, limits = read_starts(points, "points"), checks.limits(atol, rtol, max_iter)
    if threads is not None:
        threads = checks.integer("threads", threads, least=1)
    elif executor is not None:
        threads = 1
    check_rows(listed, starts, "points")
    _convex(listed)
    if rows_of(listed) != 0:
        require_exact(kernels_of(_of_row(listed, 0), layout_of(starts), "points", len(starts)))
    job = NearestJob(listed, DYKSTRA, (*limits, checks.budget(max_projections)[0]), threads)
    starts = starts.copy() if starts.size <= PIECE else starts  # a caller may use a small array again
    collector = Collector(DYKSTRA, starts, earlier)
    collector.batch._state = {"starts": starts, "limits": limits, "sets": tuple(listed), "rows": range(len(starts))}
    has_bar = checks.flag("progress", progress)
    with progress_bar(collector.count, "point") if has_bar else contextlib.nullcontext() as bar:
        return collector.solve(job, executor, lambda done: None if bar is None else bar.update(max(done - bar.n, 0)))
