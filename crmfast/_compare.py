"""Run several methods over several problems, and tabulate."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from crmfast._runtime.objects import Set
from crmfast._solve.single import solve
from crmfast._util import checks
from crmfast._util.types import Array
from crmfast.methods import COMPARED, read_methods
from crmfast.sets._reading import is_polyhedron, is_set, read_sets

COLUMNS = "problem", "start", "method", "steps", "projections", "seconds", "success", "status", "residual"


def compare(
    problems: Any, starts: Any = None, methods: Any = COMPARED, *, repeats: int = 1, **options: Any
) -> dict[str, list[Any]]:
    """Solve each problem from each start by each method, and return a table that ``pandas.DataFrame`` takes as it is.

    ``problems`` is a list, or a dict by name. Each is a list of sets, a pair ``(sets, starts)``, or an object with
    ``sets``, such as a boundary value problem. ``starts`` serves those without their own: one vector, an array with a
    start in each row, or a dict of these by problem. ``methods`` is a list, or a dict by label.
    ``options`` go to `solve`.

    The table is a dict of lists: problem, start (its row), method, steps, projections, seconds, success, status and
    residual. ``seconds`` is the least of ``repeats`` runs, after an untimed look at the first start.
    """
    repeats = checks.integer("repeats", repeats, least=1)
    if "method" in options:
        raise TypeError("compare takes methods, a list, and not method")
    chosen = read_methods(methods)
    posed = {name: _read_problem(name, problem, starts) for name, problem in _name_problems(problems).items()}
    table: dict[str, list[Any]] = {column: [] for column in COLUMNS}
    for name, (sets, rows) in posed.items():
        for method in chosen.values():
            solve(sets, rows[0], method=method, max_iter=0)  # loads and factorises, which no one method should pay for
        for index, start in enumerate(rows):
            for label, method in chosen.items():
                seconds = np.inf
                for _ in range(repeats):
                    began = time.perf_counter()
                    run = solve(sets, start, method=method, **options)
                    seconds = min(seconds, time.perf_counter() - began)
                outcome = run.iterations, run.projections, seconds, run.converged, run.status, run.residual
                for column, value in zip(table.values(), (name, index, label, *outcome), strict=True):
                    column.append(value)
    return table


def _is_pair(problem: object) -> bool:
    """Whether it is ``(sets, starts)``, where one polyhedron may stand for the sets."""
    if not isinstance(problem, (tuple, list)) or len(problem) != 2:
        return False
    return not is_set(problem[1] if is_polyhedron(problem[0]) else problem[0])


def _name_problems(problems: Any) -> Mapping[Any, Any]:
    if is_polyhedron(problems) or (hasattr(problems, "sets") and not isinstance(problems, Set)):
        return {0: problems}
    if not isinstance(problems, Iterable) or isinstance(problems, str):
        raise TypeError(f"problems must be a list or a dict of problems, not a {type(problems).__name__}")
    named = problems if isinstance(problems, Mapping) else dict(enumerate(problems))
    if not named:
        raise ValueError("problems is empty; give at least one")
    return {0: list(named.values())} if named is not problems and all(map(is_set, named.values())) else named


def _read_problem(name: Any, problem: Any, starts: Any) -> tuple[list[Set], Array]:
    if _is_pair(problem):
        problem, starts = problem
    elif isinstance(starts, Mapping):
        starts = starts.get(name)
    if hasattr(problem, "sets") and not isinstance(problem, Set):
        starts = problem.start() if starts is None and hasattr(problem, "start") else starts
        problem = problem.sets
    if starts is None:
        raise ValueError(f"problems[{name!r}] has no starts; give starts, or the problem as a pair (sets, starts)")
    rows = checks.array(f"the starts of problems[{name!r}]", starts)
    return read_sets(problem), rows if rows.ndim > 1 else rows[None]
