"""What is done for a run outside the loop: a second measurement, the decision of a convex problem, a plan's advice.

The compiled loop, its batches and the reference all come here, and only if a run is slow or has failed.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from crmfast._runtime.history import History, State
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Plan, Set
from crmfast._runtime.result import STATE_VERSION, Result
from crmfast._solve.plan import Posed, plan
from crmfast._solve.second_look import measure_again, review, review_nearest
from crmfast._solve.sweeps import DYKSTRA
from crmfast._util.budget import Budget
from crmfast._util.layout import safe_norm
from crmfast._util.sums import allowance, norms
from crmfast._util.types import Array
from crmfast.sets._custom import Custom
from crmfast.sets._nesting import Composite, opened

if TYPE_CHECKING:
    from crmfast._convex.problem import Problem
    from crmfast._convex.proof import Proof

ATTEMPTS = 2  # at deciding while a run is slow; there is one more when it has stalled
ASCENT = 10_000  # steps towards a nearest point, where Newton's have found no common one
POLISH = 32  # steps from a point that was decided on


def is_rounding(kernels: Sequence[Kernel], points: Array, residuals: Any) -> Array:
    """For each flat point, whether its residual is what these sets' rounding leaves. There is nothing to decide."""
    condition, size = (max([0.0, *values]) for values in ([k.condition for k in kernels], [k.size for k in kernels]))
    rel_error, abs_error = allowance(points.shape[-1], condition, size)
    with np.errstate(all="ignore"):
        found: Array = residuals <= 2 * (2 * rel_error * norms(points) + abs_error)
    return found


def open_statuses(plan: Plan) -> tuple[str, ...]:
    """The failures that are not the last word. Advice can also help a run that has left a function's domain."""
    if plan.advise is not None:
        return "stalled", "diverged", "nonfinite"
    return ("stalled", "diverged") if plan.patience else ()


def shares_proofs(sets: Sequence[Set]) -> bool:
    """Whether one proof may serve a whole batch. Its projections then go uncounted, so none may be the caller's own."""
    return not any(isinstance(entry, Custom) for entry in opened(sets, Composite))


class Referee(Posed):
    """For one call of ``solve``, which is the compiled one or the reference, and may get this in place of its sets."""

    def __init__(self, solve: Callable[..., Result], posed: Posed, atol: float, rtol: float) -> None:
        super().__init__(posed.plan, posed.sets, posed.x0)
        self.solve, self.atol, self.rtol, self.attempts = solve, atol, rtol, 0
        self.projections = 0  # of the runs from points that were decided on
        self.has_ascended = False
        self.problem: Problem | None = None
        self.proof: Proof | None = None
        self.answer: Result | None = None

    def consult(self, x: Array, residual: float, budget: Budget) -> bool:
        """Try to decide the problem of a slow run, whose best point is x. Return whether that has ended the run."""
        self.attempts += 1
        return self.attempts <= ATTEMPTS and self._decide(x, residual, budget)

    def _decide(self, x: Array, residual: float, budget: Budget) -> bool:
        layout = self.plan.layout
        # The check of a nearest point takes an affine set by its equations, and so is spared that set's rounding.
        kernels = [kernel for kernel in self.plan.kernels if self.x0 is None or not kernel.affine]
        if is_rounding(kernels, layout.flat(x), residual):
            return False
        with budget.enforced():
            budget.spend()
            if self.plan.advise is None:
                self._decide_convex(x, residual, budget)
            else:
                runs = (self._run_from(point, budget) for point in self.plan.advise(layout.flat(x)))
                self.answer = next((result for result in runs if result.converged), None)
        return self.proof is not None or self.answer is not None

    def _decide_convex(self, x: Array, residual: float, budget: Budget) -> None:
        from crmfast._convex import certificate, decide, explain, problem, proof

        layout = self.plan.layout
        self.problem = self.problem or problem.Problem(self.sets, layout, self.atol, self.rtol)
        self.problem.residual = residual
        if self.x0 is None:
            self.problem.longest = problem.RUNAWAY * (safe_norm(layout.flat(x)) + residual)
            found: Any = decide.common_point(self.problem, layout.flat(x))
        else:
            found = decide.nearest_point(self.problem, x0 := layout.flat(self.x0), layout.flat(x))
        if isinstance(found, proof.Proof):
            self.proof = found
        elif found is not None and self.x0 is None:
            self.answer = self._polished(self.problem, found, budget)
        elif found is not None:
            point, residual = certificate.certify(self.problem, x0, *found)
            self.problem.projections += len(self.problem.sets)
            if residual <= self.problem.tolerance(point):
                self.answer = Result(layout.points(point), residual, "converged", 0, 0, x)
                self.answer._explain = explain.of_nearest, self.problem, found[1]
        if self.x0 is None and self.proof is None and self.answer is None:
            self.answer = self._by_ascent(self.problem, x, budget)

    def _by_ascent(self, problem: "Problem", x: Array, budget: Budget) -> Result | None:
        """Once, the common point nearest to x. On an ill-conditioned operator that is the quickest way to any."""
        if self.has_ascended or not any(problem.maps) or any(kernel.inexact for kernel in problem.curved):
            return None
        layout, self.has_ascended = self.plan.layout, True
        result = self._run_from(layout.flat(x), budget, plan(self.sets, layout, DYKSTRA))
        return result if result.converged and result.residual <= problem.tolerance(layout.flat(result.x)) else None

    def _run_from(self, point: Array, budget: Budget, other: Plan | None = None) -> Result:
        """A short run, or a long one by another plan. It has no referee."""
        budget.spend()
        limits = {"atol": self.atol, "rtol": self.rtol, "max_iter": ASCENT if other else POLISH, **budget.options()}
        self._review(result := self.solve(Posed(other or self.plan, None), self.plan.layout.points(point), **limits))
        self.projections += result.projections
        budget.spent += result.projections
        if not result.converged:
            budget.spend()  # it may have been cut short
        return result

    def _polished(self, problem: "Problem", point: Array, budget: Budget) -> Result | None:
        """The run from this point, if it converges."""
        layout, result = self.plan.layout, self._run_from(point, budget)
        tolerance = problem.tolerance(point := layout.flat(result.x))
        if result.converged and result.residual > tolerance:
            return result if measure_again(self.sets, layout, point[None], tolerance, 0.0)[0] >= 0 else None
        return result if result.converged else None

    def _review(self, result: Result) -> None:
        if result._doubt is not None:
            (review if self.x0 is None else review_nearest)(self.sets, result, self.atol, self.rtol)

    def settle(self, result: Result, budget: Budget, callback: Callable[[State], object] | None = None) -> Result:
        """The result that the caller gets. A decision on a point counts as one more step."""
        if self.proof is None and self.answer is None:
            self._review(result)
            if result.status in open_statuses(self.plan):
                is_decided = self._decide(result.x, result.residual, budget)
                if budget.reached and not is_decided and result.status == "stalled":
                    result._cut_short(budget.reached)
        if self.proof is None or not shares_proofs(self.sets):
            result._charge(self.projections + (self.problem.projections if self.problem else 0))
        if self.problem is not None and self.proof is not None:
            from crmfast._convex import explain, proof

            self.problem.residual = result.residual  # a witness may have raised it
            if clearance := proof.clearance_at(self.problem, self.proof, self.plan.layout.flat(result.x)):
                result._convict(clearance, explain.of_proof(self.problem, self.proof))
        if self.answer is None:
            return result
        x, residual, history = self.answer.x, self.answer.residual, result.history
        steps, projections = result.iterations + 1, result.projections
        if history is not None:
            columns = (history.iterates, x), (history.residuals, residual), (history.projections, projections)
            history = History(*(np.concatenate([column, [last]]) for column, last in columns))
        if callback is not None:
            callback(State(x.copy(), x.copy(), np.array([x] * len(self.plan.kernels)), residual, steps))
        state = {"version": STATE_VERSION, "method": self.plan.method}
        settled = Result(x, residual, "converged", steps, projections, x.copy(), history, state)
        settled._explain = self.answer._explain
        return settled
