"""Run several methods over several problems, and tabulate."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

from crmfast._runtime.objects import Set
from crmfast._solve.batch_job import hand_over
from crmfast._solve.single import solve
from crmfast._study import Problem, Row, Rows, Study, all_parts, holds_sets, naming, read_problem, read_starts
from crmfast._util import checks
from crmfast._util.extras import progress_bar
from crmfast.methods import COMPARED, read_methods
from crmfast.sets._box import Box
from crmfast.sets._reading import is_polyhedron, is_set

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from crmfast._solve.executor import Pool, Task


def compare(
    problems: Any,
    starts: Any = None,
    methods: Any = COMPARED,
    *,
    repeats: int = 1,
    errors: str = "raise",
    executor: Executor | None = None,
    progress: bool = False,
    **options: Any,
) -> dict[str, list[Any]]:
    """Solve each problem from each start by each method, and return a table that ``pandas.DataFrame`` takes as it is.

    ``problems`` is a list, or a dict by name. Each is a list of sets, a pair ``(sets, starts)``, or an object with
    ``sets``, such as a boundary value problem; in a dict it may also be a function that makes one when its turn comes.
    ``starts`` serves those without their own: one vector, an array with a start in each row, or a dict of these by
    problem. ``methods`` is a list, or a dict by label. ``options`` go to `solve`.

    The table is a dict of lists: problem, start (its row), method, steps, projections, seconds, success, status and
    residual. ``seconds`` is the least of ``repeats`` runs, without set-up that the runs share. Functions among the
    problems add the column setup_seconds.

    With ``errors="record"`` a run that raises has the status "error", and its message in the column error. Otherwise
    the exception, like Ctrl-C, carries the table of the finished runs as ``error.partial``. ``executor`` spreads the
    problems over its workers, and ``progress=True`` shows one bar for the whole study.
    """
    repeats, progress = checks.integer("repeats", repeats, least=1), checks.flag("progress", progress)
    if errors not in ("raise", "record"):
        raise ValueError(f"errors is {errors!r}; choose 'raise' or 'record'")
    _check_options(options)
    pool = None
    if executor is not None:
        from crmfast._solve.executor import Pool

        pool, options = Pool(executor), {**options, "threads": options.get("threads") or 1}
    chosen, named = read_methods(methods), _read_problems(problems, starts)
    study = Study(list(chosen.values()), list(map(repr, chosen)), options, repeats, errors == "record")
    schedule = _Schedule(study, list(named.values()))
    schedule.check(pool)
    try:
        schedule.run(pool, progress)
    except BaseException as error:
        hand_over(error, schedule.table(list(named), list(chosen)))
        raise
    return schedule.table(list(named), list(chosen))


def _check_options(options: dict[str, Any]) -> None:
    """By a run of no steps, so that no problem is blamed for them."""
    if "method" in options:
        raise TypeError("compare takes methods, a list, and not method")
    checks.integer("max_iter", options.get("max_iter", 0))
    solve([Box(0, 1)] * 2, [0.0], **{**options, "max_iter": 0})


def _name_problems(problems: Any) -> Mapping[Any, Any]:
    if is_polyhedron(problems) or holds_sets(problems):
        return {0: problems}
    if not isinstance(problems, Iterable) or isinstance(problems, str):
        raise TypeError(f"problems must be a list or a dict of problems, not a {type(problems).__name__}")
    named = problems if isinstance(problems, Mapping) else dict(enumerate(problems))
    if not named:
        raise ValueError("problems is empty; give at least one")
    return {0: list(named.values())} if named is not problems and all(map(is_set, named.values())) else named


def _read_problems(problems: Any, starts: Any) -> dict[Any, Problem]:
    shared, read = None if starts is None or isinstance(starts, Mapping) else read_starts(starts), {}
    for name, problem in _name_problems(problems).items():
        place, given = f"problems[{name!r}]", starts.get(name) if isinstance(starts, Mapping) else shared
        is_function = callable(problem) and not isinstance(problem, Set) and not holds_sets(problem)
        if is_function and isinstance(problems, Mapping):
            with naming(place):
                read[name] = Problem(place, [], None if given is None else read_starts(given), problem)
        else:
            read[name] = read_problem(place, problem, given)
    return read


class _Tenancy:
    """Lets each set keep its working memory until the last problem that has it is done."""

    def __init__(self, problems: list[Problem]) -> None:
        self.uses = Counter(key for problem in problems for key in all_parts(problem.sets))
        self.is_alone = len(problems) == 1

    def leave(self, problem: Problem) -> None:
        for key, entry in all_parts(problem.sets).items():
            self.uses[key] -= 1
            if not self.uses[key] and not self.is_alone:
                entry._forget()


class _Schedule:
    """Takes a study through its problems, and keeps the rows that each has given."""

    def __init__(self, study: Study, problems: list[Problem]) -> None:
        self.study, self.problems, self.tenancy = study, problems, _Tenancy(problems)
        self.counts_runs = all(problem.is_known for problem in problems)  # else progress is in problems
        self.rows: list[list[Row]] = [[] for _ in problems]
        self.bar: Any = None
        self.done = 0

    def _task(self, pool: Pool, i: int) -> Task:
        from crmfast._solve.executor import Task

        problem = self.problems[i]
        with naming(problem.place):
            return Task(i, pool.pack(partial(self.study.run, problem), problem.sets), problem.sets)

    def check(self, pool: Pool | None) -> None:
        tenancy = _Tenancy(self.problems)
        for i, problem in enumerate(self.problems):
            if problem.is_known and not self.study.records_errors:
                self.study.check(problem)
                tenancy.leave(problem)
            if pool is not None:
                self._task(pool, i)

    def _show(self, runs: int) -> None:
        if self.bar is not None:
            self.bar.update(self.done + (runs if self.counts_runs else 0) - self.bar.n)

    def _deliver(self, i: int, rows: Rows) -> None:
        self.rows[i] = rows
        self.tenancy.leave(self.problems[i])
        self.done += len(rows) if self.counts_runs else 1
        self._show(0)

    def _salvage(self, i: int, error: BaseException) -> None:
        if isinstance(rows := vars(error).get("partial"), Rows):
            self.rows[i] = rows

    def run(self, pool: Pool | None, progress: bool) -> None:
        total, unit = len(self.problems), "problem"
        if self.counts_runs:
            total, unit = len(self.study.methods) * sum(len(problem.starts) for problem in self.problems), "run"
        with progress_bar(total, unit) if progress else nullcontext() as self.bar:
            if pool is not None:
                pool.run((self._task(pool, i) for i in range(len(self.problems))), self._deliver, self._salvage)
                return
            for i, problem in enumerate(self.problems):
                try:
                    self._deliver(i, self.study.run(problem, self._show))
                except BaseException as error:
                    self._salvage(i, error)
                    raise

    def table(self, names: list[Any], labels: list[Any]) -> dict[str, list[Any]]:
        has_functions = any(problem.make is not None for problem in self.problems)
        wanted = {"setup_seconds": has_functions, "error": self.study.records_errors}
        table = {"problem": [name for name, rows in zip(names, self.rows, strict=True) for _ in rows]}
        for k, column in enumerate(Row._fields):
            if wanted.get(column, True):
                table[column] = [row[k] for rows in self.rows for row in rows]
        table["method"] = [labels[k] for k in table["method"]]
        return table
