"""The runs of one problem of `compare`, which may take place on an executor's worker."""

import gc
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from crmfast._runtime.objects import Method, Set
from crmfast._solve.batch_job import Report, hand_over
from crmfast._solve.plan import plan
from crmfast._solve.single import solve
from crmfast._util import checks, set_ups
from crmfast._util.layout import Layout
from crmfast._util.types import Array
from crmfast.problems import BoundaryValueProblem
from crmfast.sets._reading import is_polyhedron, is_set, read_sets

Outcome = tuple[int, int, float, bool, str, float]  # a `Row` from steps to residual
SET_UPS = 4  # runs that may be thrown away because they set something up


class Row(NamedTuple):
    """A row of the table, but for its problem. The defaults are those of a run that raised."""

    start: int
    method: int
    steps: int = 0
    projections: int = 0
    seconds: float = math.nan
    success: bool = False
    status: str = "error"
    residual: float = math.inf
    setup_seconds: float = 0.0
    error: str | None = None


class Rows(list[Row]):
    """Those of one problem."""


class Problem(NamedTuple):
    """What the caller's functions give is left until the problem's turn. Until then ``starts`` may be None."""

    place: str
    sets: list[Set]
    starts: Any
    make: Callable[[], Any] | None = None  # it gives the problem, which gets ``starts`` if it has none
    start: Callable[[], Any] | None = None  # it gives the starts, of which ``starts`` has at most the shape

    @property
    def is_known(self) -> bool:
        """Whether it can be checked, and its runs counted."""
        return self.make is None and self.starts is not None


@contextmanager
def naming(place: str, is_ours: bool = True) -> Iterator[None]:
    """Let an exception say where it came from: in its message if the check has raised it, and else in a note."""
    try:
        yield
    except Exception as error:
        has_message = len(error.args) == 1 and isinstance(error.args[0], str)
        if has_message and (is_ours or sys.version_info < (3, 11)):  # before which notes are not shown
            error.args = (f"{place}: {error.args[0]}",)
        else:
            vars(error).setdefault("__notes__", []).append(f"raised in compare, by {place}")
        raise


def _is_pair(problem: object) -> bool:
    """Whether it is ``(sets, starts)``, where one polyhedron may stand for the sets."""
    if not isinstance(problem, (tuple, list)) or len(problem) != 2:
        return False
    return not is_set(problem[1] if is_polyhedron(problem[0]) else problem[0])


def holds_sets(problem: object) -> bool:
    return hasattr(problem, "sets") and not isinstance(problem, Set)


def read_starts(starts: Any) -> Array:
    rows = checks.array("starts", starts)
    return rows if rows.ndim > 1 else rows[None]


def read_problem(place: str, problem: Any, starts: Any) -> Problem:
    with naming(place):
        if _is_pair(problem):
            problem, starts = problem
        if holds_sets(problem) and starts is None and hasattr(problem, "start"):
            blank = np.broadcast_to(0.0, (1, problem._form.size)) if isinstance(problem, BoundaryValueProblem) else None
            return Problem(place, read_sets(problem.sets), blank, start=problem.start)
        problem = problem.sets if holds_sets(problem) else problem
        if starts is None:
            raise ValueError("it has no starts; give starts, or the problem as a pair (sets, starts)")
        return Problem(place, read_sets(problem), read_starts(starts))


def all_parts(sets: Sequence[Set]) -> dict[int, Set]:
    """The sets and all that they are made of, by identity."""
    found, waiting = {}, list(sets)
    while waiting:
        if id(entry := waiting.pop()) not in found:
            found[id(entry)] = entry
            for value in (entry._arguments or {}).values():
                waiting += [part for part in (value if type(value) is tuple else [value]) if isinstance(part, Set)]
    return found


class Study(NamedTuple):
    """What all problems share."""

    methods: list[Method]
    labels: list[str]
    options: dict[str, Any]
    repeats: int
    records_errors: bool

    def check(self, problem: Problem) -> None:
        """Raise if a method cannot run on it. No projection is made."""
        for method, label in zip(self.methods, self.labels, strict=True):
            with naming(f"{problem.place}, method {label}"):
                plan(problem.sets, Layout.of(problem.starts[0]), method, "each start")

    def run(self, problem: Problem, report: Report) -> Rows:
        """An exception carries the rows so far."""
        rows, began = Rows(), time.perf_counter()
        try:
            for row in self._rows(problem):
                rows.append(row)
                report(len(rows))
        except BaseException as error:
            hand_over(error, rows)
            raise
        if problem.make is not None:  # what it made may refer to itself; a full collection takes tens of milliseconds
            gc.collect(2 if time.perf_counter() - began > 0.5 else 1)
        return rows

    def _completed(self, problem: Problem) -> Problem:
        if problem.make is not None:
            with self._blaming(problem.place):
                made = problem.make()
            problem = read_problem(problem.place, made, problem.starts)
        if problem.start is not None:
            with self._blaming(problem.place):
                problem = problem._replace(starts=read_starts(problem.start()))
        return problem

    def _rows(self, problem: Problem) -> Iterator[Row]:
        began, given, failure = time.perf_counter(), problem, None
        try:
            problem = self._completed(problem)
        except Exception as error:
            failure = self._recorded(error)
        setup = 0.0 if given.make is None else time.perf_counter() - began
        if failure is not None:
            runs = product(range(1 if given.starts is None else len(given.starts)), range(len(self.methods)))
            yield from (Row(*run, setup_seconds=setup, error=failure) for run in runs)
            return
        if not given.is_known and not self.records_errors:
            self.check(problem)
        for k, method in enumerate(self.methods):  # this loads code, and lets the caller's projections compile
            with suppress(Exception) if self.records_errors else self._blaming(problem.place, 0, k):
                solve(problem.sets, problem.starts[0], method=method, max_iter=0, threads=self.options.get("threads"))
        for (index, start), (k, method) in product(enumerate(problem.starts), enumerate(self.methods)):
            try:
                row = Row(index, k, *self._timed(problem.sets, start, method), setup)
            except Exception as error:
                with self._blaming(problem.place, index, k):
                    row = Row(index, k, setup_seconds=setup, error=self._recorded(error))
            yield row

    def _blaming(self, place: str, start: int | None = None, method: int = 0) -> Any:
        if self.records_errors:  # the row says where
            return nullcontext()
        return naming(place if start is None else f"{place}, start {start}, method {self.labels[method]}", False)

    def _recorded(self, error: Exception) -> str:
        if not self.records_errors:
            raise error
        return f"{type(error).__name__}: {error}"

    def _timed(self, sets: list[Set], start: Array, method: Method) -> Outcome:
        """The fastest of the repeats. A run that has set up what later ones will use does not count."""
        plan(sets, Layout.of(start), method)  # a set keeps only its last plan
        outcomes: list[Outcome] = []
        spare, count = SET_UPS, set_ups.count()
        while len(outcomes) < self.repeats:
            began = time.perf_counter()
            run = solve(sets, start, method=method, **self.options)
            seconds = time.perf_counter() - began
            outcome = run.iterations, run.projections, seconds, run.converged, run.status, run.residual
            del run
            before, count = count, set_ups.count()
            if count != before and spare:
                spare -= 1
            else:
                outcomes.append(outcome)
        return min(outcomes, key=lambda outcome: outcome[2])
