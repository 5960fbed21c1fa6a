"""The methods that decide a convex problem with curved sets, at the sizes and on the sets that each part is for."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.linalg import norm

import crmfast as cf
from crmfast._convex import decide
from crmfast._convex.certificate import is_nearest
from crmfast._convex.curvature import Curvature
from crmfast._convex.problem import Problem
from crmfast._convex.stack import SWEEPS, Stack
from crmfast._util.layout import Layout
from tests import convex_shapes as shapes
from tests.convex_families import fault_of_nearest, fault_of_proof
from tests.families import direction

calls = pytest.mark.parametrize("call", [cf.solve, cf.nearest])


def fault(call, check, found, start):
    return check(found, start, call([shape.set for shape in found], start))


def test_three_wide_discs_have_a_nearest_point_from_far_away():
    discs = [cf.Ball([-2, -3], 5), cf.Ball([0, -5], 6), cf.Ball([-3, -2], 5)]
    result = cf.nearest(discs, [-700, -400])
    assert result.converged and np.allclose(result.x, [-5.90374599, -6.07041266], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("entry", "shape", "is_diagonal"),
    [
        (cf.Ball(1, 2), (9,), True),
        (cf.Ellipsoid(0, np.arange(1, 10) / 4), (9,), True),
        (cf.L1Ball(0, 6), (9,), True),
        (cf.SecondOrderCone(), (9,), False),
        (cf.PSDCone(), (3, 3), False),
        (cf.Diagonal(3), (9,), False),
    ],
)
def test_curvature_is_that_of_the_projection(entry, shape, is_diagonal):
    stack = Stack(Problem([entry], Layout(shape)))
    p = stack.project_on(0, far := 3 * np.random.default_rng(0).standard_normal(9))
    near = p + 1e-3 * (far - p)
    moves = [stack.project_on(0, near + step) - stack.project_on(0, near - step) for step in 1e-7 * np.eye(9)]
    for full in (False, True):
        found = Curvature(stack, 0, p, near - p, full=full)
        assert found.is_exact == (full or is_diagonal)
        assert np.allclose([found.times(axis) for axis in np.eye(9)], np.eye(9) - np.array(moves) / 2e-7, atol=1e-4)


def test_a_feasible_problem_whose_points_are_all_far_from_a_tiny_start_is_solved():
    # The first rough proof reaches 1e8 times the start's norm, which is not as far as the sets.
    sets = [cf.Polyhedron([[-1e-9, 1], [0, -1]], upper=[-1e-6, 0]), cf.Ball([1500, 0], 1600)]
    assert isinstance(found := decide.common_point(Problem(sets, Layout((2,))), np.array([0, -5e-7])), np.ndarray)
    assert all(entry.distance(found) <= 1e-9 for entry in sets[1:]) and found[0] >= 999


@calls
@pytest.mark.parametrize(
    "found",
    [
        [shapes.cone(), shapes.subspace(np.array([[0.5, 1, 0], [0, 0, 1]]), np.array([-1.0, 0, 0]))],
        [shapes.subspace(np.array([[1, 2, 3 + tilt]]), np.array([10 * tilt, 0, 0])) for tilt in (0, 0.1)],
    ],
    ids=["a cone and a plane", "skew lines"],
)
def test_sets_without_bounds_are_proven_apart(call, found):
    assert fault(call, fault_of_proof, found, np.array([3.0, -2, 5])) is None


def correlations(side, size):
    """Random entries up to this size, of which a tenth are fixed."""
    rng = np.random.default_rng(0)
    upper, kept = np.triu(rng.uniform(-size, size, (side, side)), 1), np.triu(rng.random((side, side)) < 0.1)
    given = upper + upper.T + np.eye(side)
    return [shapes.semidefinite(side), shapes.fixed(kept | kept.T | np.eye(side, dtype=bool), given)], given


@calls
def test_many_correlations_that_conflict_take_few_projections(call):
    found, given = correlations(40, 1.0)
    result = call([shape.set for shape in found], given)
    assert fault_of_proof(found, given, result) is None and result.projections < 2000


def test_the_nearest_correlations_are_found_from_far_away():
    found, given = correlations(26, 0.3)
    problem, x0 = Problem([shape.set for shape in found], Layout(given.shape)), 100 * given.ravel()
    assert is_nearest(problem, x0, *decide.nearest_point(problem, x0, given.ravel()))


@pytest.mark.parametrize(("radius", "check"), [(1.0, fault_of_nearest), (0.5, fault_of_proof)])
def test_ten_thousand_unknowns_take_no_square_memory(radius, check):
    rng, n = np.random.default_rng(0), 10_000
    inner, matrix = rng.random(n), rng.random((5, n))
    rows = shapes.polyhedron(matrix, np.full(5, -np.inf), matrix @ inner, False)
    found = [shapes.ball(inner + 1, radius * n**0.5), shapes.box(np.zeros(n), np.ones(n)), rows]
    tracemalloc.start()
    try:
        assert fault(cf.nearest, check, found, 30 * rng.standard_normal(n)) is None
        assert tracemalloc.get_traced_memory()[1] < 2000 * n * 8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.slow
def test_a_ball_with_too_many_active_rows_to_decompose(is_sparse):
    sparse = pytest.importorskip("scipy.sparse")
    rng, n = np.random.default_rng(0), 700
    inner, matrix = rng.random(n), rng.standard_normal((900, n)) * (rng.random((900, n)) < 0.02)
    rows = cf.Polyhedron(sparse.csr_array(matrix) if is_sparse else matrix, upper=matrix @ inner + 0.1)
    problem, x0 = Problem([cf.Ball(inner + 1, n**0.5), rows], Layout((n,))), 30 * rng.standard_normal(n)
    assert is_nearest(problem, x0, *decide.nearest_point(problem, x0, inner))


def test_sublevel_sets_that_barely_overlap_are_solved_and_those_that_do_not_are_proven_apart():
    def bowl(weights, center):
        return cf.Sublevel(lambda x: weights @ (x - center) ** 2 - 1, lambda x: 2 * weights * (x - center))

    def bowls(apart):
        weights = np.array([1.0, 30, 0.1, 5])
        centers = np.zeros(4), apart * direction(np.random.default_rng(0), 4) / weights**0.5
        return [bowl(weights, center) for center in centers]

    start = np.array([5.0, -3, 8, 1])
    found = decide.common_point(Problem(bowls(2 - 1e-6), Layout((4,))), start)
    assert all(entry.f(found) <= 1e-9 for entry in bowls(2 - 1e-6))
    assert cf.solve(bowls(2.01), start).infeasible


@calls
def test_a_set_that_the_conflict_can_do_without_is_not_blamed(call):
    # The last disc meets both others, but does not hold the point between them.
    result = call([cf.Ball([-2, 0], 1), cf.Ball([2, 0], 1), cf.Ball([0, 9], 8.5)], [1, 3])
    assert result.infeasible and [bool(y.any()) for y in result.normals] == [True, True, False]


@calls
def test_rows_that_conflict_by_themselves_are_blamed_alone(call):
    result = call([cf.Ball([0, 9], 1), cf.Halfspace([1, 1], 0), cf.Halfspace([-1, -1], -1)], [1, 3])
    assert result.infeasible and [bool(y.any()) for y in result.normals] == [False, True, True]


@calls
@pytest.mark.parametrize("others", [[], [cf.SecondOrderCone()]], ids=["linear", "curved"])
@pytest.mark.slow
def test_a_gap_too_narrow_to_prove_from_a_far_start_is_not_hidden_by_a_point_farther_still(call, others):
    for rng in map(np.random.default_rng, range(5)):
        rows = rng.standard_normal((3, 6))
        sets = [cf.Polyhedron(rows, upper=0), cf.Polyhedron([rows.sum(axis=0)], lower=1e-3), *others]
        assert not call(sets, 1e7 * rng.standard_normal(6), max_iter=300).converged


def test_discs_that_only_touch_are_not_proven_apart_and_give_no_wrong_point():
    result = cf.nearest([cf.Ball([-1, 0], 1), cf.Ball([1, 0], 1)], [0, 5])
    assert not result.infeasible and (not result.converged or norm(result.x) <= 1e-8)


@pytest.mark.parametrize("error", [KeyError("mine"), np.linalg.LinAlgError("mine"), StopIteration("mine")])
@pytest.mark.parametrize("after", range(0, 60, 10))
def test_an_error_in_a_projection_reaches_the_caller(error, after):
    count = iter(range(10**6))

    def project(x):
        if next(count) == after:
            raise error
        return x / max(norm(x), 1)

    problem = Problem([cf.Custom(project, convex=True), cf.Halfspace([-1, 0], -2)], Layout((2,)))
    try:
        decide.common_point(problem, np.array([3.0, 4]))
    except Exception as caught:
        assert caught is error
    else:
        assert 0 < next(count) <= after


@pytest.mark.parametrize("project", [lambda x: x * np.nan, lambda x: x + 1, np.sin, lambda x: -x])
def test_what_is_no_projection_takes_bounded_work(project):
    problem = Problem([cf.Custom(project, convex=True), cf.Ball([5, 5], 1)], Layout((2,)))
    assert not isinstance(decide.nearest_point(problem, np.zeros(2), np.array([3.0, 4])), np.ndarray)
    assert problem.projections <= 8 * SWEEPS


def test_a_dense_problem_is_decided_without_scipy():
    code = """if True:
        import sys, crmfast as cf
        rows = cf.Polyhedron([[1, 0], [1, 1]], [2, 0], 9)
        assert cf.nearest([cf.Ball([0, 0], 1), rows], [3, 4]).infeasible and "scipy" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
