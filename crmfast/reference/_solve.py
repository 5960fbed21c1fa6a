"""The loop, and the rule that ends it."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from crmfast._kinds import StepKind
from crmfast._runtime.history import Recorder, State
from crmfast._runtime.objects import Method, Plan, kernels_of
from crmfast._runtime.result import Result
from crmfast._solve.direct import nearest_by
from crmfast._solve.plan import Posed, plan
from crmfast._solve.referee import Referee
from crmfast._util import checks, memory
from crmfast._util.budget import Budget
from crmfast._util.extras import progress_bar
from crmfast._util.layout import Layout
from crmfast._util.sums import in_turn, norm
from crmfast._util.types import Array, ArrayLike, Vector
from crmfast.methods import read_method
from crmfast.reference import _auto, _auto_by_rows, _dr_by_rows, _dykstra, _lt, _paca, _sequential, _steps
from crmfast.reference._ascent import ascent
from crmfast.reference._concur import concur
from crmfast.reference._evaluate import Evaluation, Sets, Steps
from crmfast.reference._least_squares import least_squares
from crmfast.reference._program import run_program
from crmfast.reference._stall import StallTest
from crmfast.reference._witness import confirmed, vouched
from crmfast.sets._composite import Twin
from crmfast.sets._nesting import check_iterates
from crmfast.sets._reading import read_sets

STEPS: dict[StepKind | None, Callable[..., Steps]] = {
    StepKind.CRM: _steps.crm,
    StepKind.DR: _steps.dr,
    StepKind.MAP: _steps.alternating,
    StepKind.SIMULTANEOUS: _steps.simultaneous,
    StepKind.AUTO: _auto.auto,
    StepKind.LT: _lt.lt,
    StepKind.CYCLIC: _sequential.cyclic,
    StepKind.CENTRALIZED_CRM: _sequential.centralized,
    StepKind.BLOCK_CRM: _sequential.blockwise,
    StepKind.PACA: _paca.paca,
    StepKind.DYKSTRA: _dykstra.dykstra,
    StepKind.AUTO_BY_ROWS: _auto_by_rows.auto,
    StepKind.DR_BY_ROWS: _dr_by_rows.dr,
    StepKind.LEAST_SQUARES: least_squares,
    StepKind.CONCUR: concur,
    StepKind.ASCENT: ascent,
    StepKind.PROGRAM: run_program,
}


def _begin(chosen: Plan, start: Array) -> tuple[Sets, Steps]:
    counted, runner = Sets(chosen.kernels, solve), chosen.runner
    return counted, STEPS[runner._step_kind](counted, chosen.layout.flat(start).copy(), *runner._options())


def _next(steps: Steps) -> Evaluation:
    try:
        return next(steps)
    except RuntimeError as error:  # which is what a generator makes of a StopIteration from the caller's projection
        if isinstance(error.__cause__, StopIteration):
            raise error.__cause__ from None
        raise


def _point(seen: Evaluation) -> Vector:
    """The iterate as the caller sees it: the probe if that was evaluated, else the mean of the blocks."""
    if seen.probe is not None and seen.gap + seen.norm_bound < 1e308:
        return seen.probe.copy()
    x = seen.x
    point: Vector = x.copy() if x.ndim == 1 else x[0] + in_turn(x[1:] - x[0]) / len(x)
    return point


def solve(
    sets: Any,
    x0: ArrayLike | Result,
    *,
    method: str | Method = "auto",
    atol: float = 1e-10,
    rtol: float = 1e-13,
    max_iter: int = 10_000,
    max_projections: int | None = None,
    time_limit: float | None = None,
    history: bool = False,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> Result:
    """`crmfast.solve` in NumPy. A result as ``x0`` stands for its iterate, and it runs on one thread."""
    budget = Budget(*checks.budget(max_projections, time_limit))
    start = checks.array("x0", x0.iterate if isinstance(x0, Result) else x0)
    sets = sets if isinstance(sets, Posed) else read_sets(sets)
    chosen = plan(sets, Layout.of(start), read_method(method))
    atol, rtol, max_iter = checks.limits(atol, rtol, max_iter)
    if callback is not None:
        checks.function("callback", callback)
    layout, (counted, steps) = chosen.layout, _begin(chosen, start)
    recorder = Recorder(layout, max_iter, bool(budget.options())) if checks.flag("history", history) else None
    x, best, best_norm_bound, limit, stalled = layout.flat(start), np.inf, 0.0, 0.0, StallTest(counted)
    posed = sets if isinstance(sets, Posed) else Posed(chosen, sets)
    referee = None if posed.sets is None else Referee(solve, posed, atol, rtol)
    showing = progress_bar(max_iter, "step") if checks.flag("progress", progress) else nullcontext()

    def left() -> Budget:
        return Budget(budget.projections - budget.spent - counted.projections, budget.seconds())

    with np.errstate(all="ignore"), showing as bar:
        for iterations in range(max_iter + 1):
            seen = _next(steps)
            if bar is not None:
                bar.update(iterations - bar.n)
            residual = seen.gap + counted.rel_error * seen.norm_bound + counted.abs_error
            candidate = seen.shadows[0] if seen.answer is None else seen.answer
            has_settled = seen.slope < np.inf and seen.slope <= atol + rtol * norm(candidate)
            if residual < best or has_settled:
                x, best, best_norm_bound = candidate, residual, seen.norm_bound
            limit, on_orbit, status = limit or 2.0**100 * seen.norm_bound, seen.probe is None, ""
            tolerance = atol + rtol * norm(x)
            if (best := confirmed(counted, x, best, best_norm_bound, tolerance)) <= tolerance:
                status = "converged"
            elif has_settled:
                status = "settled"
            elif on_orbit and not residual < np.inf:
                status = "nonfinite"
            elif on_orbit and seen.norm_bound > limit:
                status = "diverged"
            elif budget.spent + counted.projections >= budget.projections:
                status = "max_projections"
            elif iterations >= max_iter:
                status = "max_iter"
            elif iterations and iterations % 32 == 0:
                is_behind = iterations.bit_count() == 1 and iterations >= chosen.patience > 0
                is_behind = is_behind and best > max(chosen.pace * stalled.best, 2 * counted.noise(best_norm_bound))
                status = "stalled" if stalled(seen, best, best_norm_bound) else "slow" if is_behind else ""
            if recorder:
                recorder.row[:] = _point(seen)
                recorder.add(residual, counted.projections)
            if callback is not None and iterations:
                answer, point, shadows = (layout.points(np.array(a)) for a in (x, _point(seen), seen.shadows))
                stop = callback(State(answer, point, shadows, float(best), iterations))
                status = "stopped" if stop and status not in ("converged", "nonfinite", "settled") else status
            if status == "slow":
                share = left()
                status = "stalled" if referee and referee.consult(layout.points(x.copy()), best, share) else ""
                budget.spent += share.spent
            if status := status or left().limit_reached():
                break
        answer, point = layout.points(x.copy()), layout.points(_point(seen))
        residual = best if status == "converged" or best == np.inf else vouched(counted, x, best, best_norm_bound)
    state = None if seen.kept is None else {"blocks": layout.points(seen.kept)}
    record = recorder.finish() if recorder else None
    result = Result(answer, residual, status, iterations, counted.projections, point, record, state)
    if result.status in ("stalled", "max_iter") and best <= 2 * counted.noise(best_norm_bound):
        result._doubt = best_norm_bound
    return result if referee is None else referee.settle(result, left(), callback)


def nearest(sets: Sequence[Any], x0: ArrayLike, **options: Any) -> Result:
    """`crmfast.nearest` in NumPy, from a point."""
    return nearest_by(solve, sets, x0, {"atol": 1e-10, "rtol": 1e-13, "max_iter": 10_000, **options})


def iterate(sets: Sequence[Any], x0: ArrayLike, steps: int, *, method: str | Method = "crm") -> Array:
    """`crmfast.iterate` in NumPy."""
    sets, method, start = read_sets(sets), read_method(method), checks.array("x0", x0)
    steps, layout = checks.integer("steps", steps), Layout.of(start)
    memory.require((steps + 1) * layout.n, f"steps={steps}", "take fewer steps at a time")
    evaluations = _begin(plan(sets, layout, method), start)[1]
    with np.errstate(all="ignore"):
        rows = layout.points(np.array([_point(_next(evaluations)) for _ in range(steps + 1)]))
    check_iterates(sets, rows)
    return rows


def project(set: Any, x: ArrayLike) -> Array:
    """``set.project(x)`` in NumPy."""
    point = checks.array("x", x)
    layout = Layout.of(point)
    (kernel,) = kernels_of(listed := read_sets([set]), layout, "x")
    with np.errstate(all="ignore"):
        if kernel.nearest_twin is not None:
            return layout.points(np.array(kernel.nearest_twin(layout.flat(point), *kernel.args)))
        p, _, length = Twin(kernel, solve)(layout.flat(point))
    if np.isnan(length):
        listed[0]._projection_failed()
    return layout.points(np.array(p))
