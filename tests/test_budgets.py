"""``max_projections`` and ``time_limit`` end a run on every path, and the result says which did."""

import pickle
import time

import numpy as np
import pytest

import crmfast as cf
from crmfast._util import budget
from tests.families import draw
from tests.helpers import CORE_METHODS, assert_same_result

SLOW = [cf.Hyperplane([0, 1], 0), cf.Hyperplane([0.1, 1], 0)]
TANGENT = [cf.Ball([0, 1], 1), cf.Hyperplane([0, 1], 0)]
CUT = [cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)]
OVAL = [cf.EllipsoidSurface([0, 0], [2, 1]), cf.Hyperplane([0.3, 1], 0.5)]
APART = [cf.Ball([0, 0], 1), cf.Ball([2.5, 0], 1), cf.Ball([1.2, 2.2], 1)]
solvers = pytest.mark.parametrize("solve", [cf.solve, cf.reference.solve], ids=["compiled", "reference"])


def stored(result):
    return pickle.loads(pickle.dumps(result))


def counting(entry, calls):
    def project(x):
        calls.append(None)
        return entry.project(x)

    return cf.Custom(project, convex=True)


@solvers
@pytest.mark.parametrize("method", ["map", "dr", "simultaneous"])
def test_the_first_step_that_reaches_the_limit_is_the_last(solve, method):
    spent = solve(SLOW, [5, 1], method=method, max_iter=60, history=True).history.projections
    for most in (0, 1, 2, 3, 40, 41):
        result = solve(SLOW, [5, 1], method=method, max_projections=most)
        assert (result.status, result.iterations) == ("max_iter", np.argmax(spent >= most))
        assert "max_projections" in result.message and stored(result).message == result.message
    assert "steps ran out" in solve(SLOW, [5, 1], method=method, max_iter=3, max_projections=40).message


@pytest.mark.parametrize("method", ["auto", "crm"])
@pytest.mark.parametrize("sets", [CUT, OVAL], ids=["circle", "ellipse"])
def test_shortcuts_and_lanes_keep_to_the_limit(sets, method):
    starts, endings = np.random.default_rng(0).normal(size=(40, 2)), set()
    for most in range(16):
        batch = stored(cf.solve_batch(sets, starts, method=method, max_projections=most))
        endings |= set(batch.status)
        for start, row in zip(starts, batch, strict=True):
            general = cf.solve(sets, start, method=method, max_projections=most, history=True)
            for got in (row, cf.solve(sets, start, method=method, max_projections=most)):
                assert_same_result(got, general)
                assert got.message == general.message
    assert endings == {"converged", "max_iter"}


@pytest.mark.parametrize("method", CORE_METHODS, ids=repr)
def test_a_continued_run_gets_the_budget_anew(method):
    sets, start = draw("three_spheres", 1)
    part = cf.solve(sets, start, method=method, max_projections=7)
    whole = cf.solve(sets, start, method=method, max_projections=part.projections + 10)
    for earlier in (part, stored(part), cf.solve_batch(sets, [start], method=method, max_projections=7)[0]):
        assert_same_result(cf.solve(sets, earlier, max_projections=10), whole)
    assert whole.iterations > part.iterations


def test_the_stall_test_may_spend_the_last_projections():
    sets = [cf.Sphere([0, 0], 1), cf.Sphere([0.1, 0], 0.5)]
    run = cf.solve(sets, [3, 1], method="dr", max_iter=200, history=True)
    spent = run.history.projections
    assert (tested := np.flatnonzero(np.diff(spent) > 2) + 1).size and tested[0] < run.iterations
    for solve in (cf.solve, cf.reference.solve):
        result = solve(sets, [3, 1], method="dr", max_projections=spent[tested[0]] - 1)
        assert result.iterations == tested[0] and "max_projections" in result.message


def test_a_decision_keeps_to_the_limit():
    calls = []
    sets = [counting(entry, calls) for entry in APART]
    whole = cf.solve(sets, [3, 2], history=True)
    in_loop = whole.history.projections[-1]
    assert whole.infeasible and whole.projections > in_loop + 20
    for most in (in_loop, in_loop + 1, in_loop + 20):
        calls.clear()
        result = cf.solve(sets, [3, 2], max_projections=most)
        assert (result.status, result.projections) == ("max_iter", most) and "max_projections" in result.message
        assert len(calls) <= most + 9  # the stall test's repeated evaluations are not counted
        assert_same_result(cf.reference.solve(sets, [3, 2], max_projections=most), result)
        assert_same_result(cf.solve_batch(sets, [[3, 2]], max_projections=most)[0], result)
        rest = cf.solve(sets, result)
        assert rest.infeasible and rest.projections > most
    assert_same_result(cf.solve(sets, [3, 2], max_projections=10 * whole.projections), whole)


def test_each_row_must_afford_its_own_proof():
    starts = np.random.default_rng(0).normal(size=(13, 2))
    most = int(np.median([cf.solve(APART, start).projections for start in starts])) + 5
    for start, row in zip(starts, cf.solve_batch(APART, starts, max_projections=most), strict=True):
        assert_same_result(row, cf.solve(APART, start, max_projections=most))


@solvers
@pytest.mark.parametrize("history", [False, True])
def test_time_runs_out(solve, history):
    result = solve(TANGENT, [3, 1], method="map", atol=0, max_iter=10**6, time_limit=0.002, history=history)
    assert result.status == "max_iter" and result.iterations < 10**6 and "time_limit" in stored(result).message
    assert_same_result(result, cf.solve(TANGENT, [3, 1], method="map", atol=0, max_iter=result.iterations))


@solvers
def test_no_time_allows_no_step_and_ample_time_changes_nothing(solve):
    result = solve(CUT, [3, 1], time_limit=0)
    assert (result.status, result.iterations) == ("max_iter", 0) and "time_limit" in result.message
    assert_same_result(cf.solve(CUT, result, time_limit=1e6), cf.solve(CUT, [3, 1]))
    assert_same_result(solve(CUT, [3, 1], time_limit=1e6), cf.solve(CUT, [3, 1]))


def test_threads_that_share_a_point_keep_to_both_limits():
    sets, start = [cf.Ball(0, 1), cf.Box(1, 2)], np.linspace(-3, 3, 10**6)
    assert cf.solve(sets, start, method="dr", time_limit=0).iterations == 0
    assert cf.solve(sets, start, method="dr", max_projections=5).iterations == 2


@solvers
def test_the_step_that_overruns_is_the_last(solve):
    calls = []

    def dawdle(x):
        calls.append(time.sleep(0.1 if len(calls) == 4 else 0))
        return SLOW[0].project(x)

    assert solve([dawdle, SLOW[1]], [5, 1], method="map", time_limit=0.1).iterations <= 4


@solvers
def test_a_decision_keeps_to_the_clock(solve, monkeypatch):
    calls = []
    sets = [counting(entry, calls) for entry in APART]
    whole = solve(sets, [3, 2], history=True)
    late = len(calls) - (whole.projections - whole.history.projections[-1]) + 10
    calls.clear()
    monkeypatch.setattr(budget.Budget, "seconds", lambda _: 1.0 if len(calls) < late else -1.0)
    result = solve(sets, [3, 2], time_limit=1e6)
    assert not result.infeasible and result.status == "max_iter" and "time_limit" in result.message


@pytest.mark.parametrize("solve", [cf.solve, cf.reference.solve, cf.solve_batch])
@pytest.mark.parametrize("value", [-1, np.nan, "9", [1, 2]])
def test_bad_limits_are_refused_by_name(solve, value):
    for name in ("max_projections", "time_limit"):
        with pytest.raises((TypeError, ValueError), match=name):
            solve(CUT, [[3, 1]], **{name: value})
