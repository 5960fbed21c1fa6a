"""Normals, multipliers, and proofs that convex sets do not meet."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast._convex import certificate, decide, proof
from crmfast._convex.problem import Duals, Problem
from crmfast._util.layout import Layout
from tests.helpers import assert_all_paths_agree, assert_same_result

INF = np.inf
APART = [cf.Ball([0, 0], 1), cf.Halfspace([0, -1], -2)]
NARROW = [cf.Halfspace([-1e-6, 1], -1), cf.Halfspace([0, -1], 0), cf.Halfspace([-1, 0], 1)]  # they meet from 1e6 on
SKEWED = [[0.03, -3000], [-0.08, -6000], [0.08, 0], [-0.08, 9000]]
WEDGE = [cf.Polyhedron(SKEWED, [44, -INF, -INF, -117], [46, -175, 153, -115])]
EMPTY = cf.Polyhedron([[1, 1], [0, 1], [2, 2]], [1, -INF, -INF], [INF, 9, 1])
RUNS = pytest.mark.parametrize("run", [cf.solve, cf.nearest, cf.reference.solve, cf.reference.nearest])


def close(got, want, tolerance=1e-8):
    assert np.shape(got) == np.shape(want)
    assert_allclose(got, want, rtol=0, atol=tolerance)


@pytest.mark.parametrize("nearest", [cf.nearest, cf.reference.nearest])
@pytest.mark.parametrize("other", [cf.Ball(0, 9), cf.Box(-9, 9)], ids=["curved", "linear"])
def test_multipliers_are_in_the_units_of_the_callers_rows(nearest, other):
    matrix = np.array([[10.0, 0], [0, 0], [0, 2], [1, 1]])  # x <= 1; a zero row; y >= -1; a row with room to spare
    result = nearest([cf.Polyhedron(matrix, [-INF, -1, -2, -50], [10, 1, INF, 50]), other], [4, -3])
    close(result.x, [1, -1])
    close(result.normals, [[3, -2], [0, 0]])
    close(result.multipliers[0], [0.3, 0, -1, 0])
    assert (result.multipliers[1], result.infeasible, result.clearance) == (None, False, 0)


def test_normals_of_a_ball_and_a_plane_sum_to_the_move_and_are_pickled_without_the_sets():
    saved = pickle.dumps(cf.nearest([cf.Ball([0, 0], 5), cf.Affine([[0, 2]], 6)], [8, 0]))
    result = pickle.loads(saved)
    close(result.normals, [[4, 3], [0, -6]], 1e-6)
    close(result.multipliers[1], [-3], 1e-6)
    assert b"Ball" not in saved


@pytest.mark.parametrize("seed", range(12))
def test_each_normal_of_a_nearest_point_is_normal_to_its_set(seed):
    rng = np.random.default_rng(seed)
    matrix, x0 = rng.standard_normal((5, 6)), 10.0 ** rng.integers(0, 5) * rng.standard_normal((2, 3))
    planes = [cf.Halfspace(row.reshape(2, 3), 0.2) for row in matrix[:3]]
    pool = [cf.Polyhedron(matrix[3:], -0.1, 0.3), cf.Affine(matrix[:1] + 1, 0), cf.Box(-0.4, 1), *planes]
    pool += [cf.Intersection([cf.Ball(0.1, 1), cf.L1Ball(0, 2)]), cf.Ellipsoid(0, np.full((2, 3), 0.9))]
    sets = [pool[i] for i in rng.permutation(len(pool))[: rng.integers(1, 9)]]
    result = cf.nearest(sets, x0)
    close(sum(result.normals), x0 - result.x, 1e-9 * norm(x0))
    for entry, normal, weights in zip(sets, result.normals, result.multipliers, strict=True):
        close(entry.project(result.x + normal / norm(x0)), result.x, 1e-7)
        assert (weights is not None) == hasattr(entry, "matrix")
        assert weights is None or norm(entry.matrix.T @ weights - normal.ravel()) <= 1e-9 * norm(x0)


def test_complex_points_have_complex_normals_and_multipliers():
    result = cf.nearest([cf.Affine([[1j, 1]], 2), cf.Ball(0, 9)], [0j, 0])
    close(result.normals[0], -result.x)
    close(np.conj([[1j, 1]]).T @ result.multipliers[0], result.normals[0])


@RUNS
def test_two_discs_are_proven_apart_and_the_box_is_not_blamed(run):
    result = run([cf.Ball([0, 0], 1), cf.Box(-9, 9), cf.Ball([3, 4], 3.9)], [5, -2])
    assert result.infeasible and result.status == "stalled" and result.iterations < 1000
    one, box, other = result.normals
    gap = (one + other) @ result.x - (norm(one) + other @ [3, 4] + 3.9 * norm(other))
    assert not box.any() and gap > 1e8 * norm(one + other) * norm(result.x)
    assert "sets[0] (Ball) and sets[2] (Ball)" in result.message


def test_the_rows_in_conflict_are_named():
    matrix = pytest.importorskip("scipy.sparse").csr_array([[1.0, 1, 0], [0, 0, 1], [1, 0, 0], [0, 3, 0]])
    result = cf.solve([cf.Polyhedron(matrix, [3, 0, -INF, -INF], [INF, 5, 1, 3])], [0, 0, 1])
    assert result.infeasible and "rows 0, 2 and 3" in result.message
    close(result.multipliers[0] / result.multipliers[0][2], [-1, 0, 1, 1 / 3], 1e-6)


@RUNS
def test_bounds_that_cross_are_a_proof(run):
    result = run([cf.Box(0, 1), cf.Halfspace([1, 1], 9), cf.Fixed([False, True], 2)], [5, 5])
    assert result.clearance == INF
    assert_array_equal(result.normals, [[0, 1], [0, 0], [0, -1]])


def test_three_correlations_that_cannot_hold_together():
    given, fixed = np.eye(10), np.eye(10, dtype=bool)
    given[:3, :3], fixed[:3, :3] = [[1, 0.9, -0.5], [0.9, 1, 0.9], [-0.5, 0.9, 1]], True
    result = cf.nearest([cf.PSDCone(), cf.Fixed(fixed, given)], given)
    assert result.infeasible and result.iterations < 2000
    assert abs(result.normals[1][3:]).max() <= 1e-6 * abs(result.normals[1]).max()


def test_a_distant_solution_is_not_called_infeasible():
    for sets in (NARROW[:2], NARROW):
        result = cf.solve(sets, [0, 0])
        assert result.converged and not result.infeasible and result.clearance == 0


def test_equations_that_disagree_only_by_rounding_are_not_called_infeasible():
    sets = [cf.Box(0, 1), cf.Hyperplane([1, 1], 0.1 + 0.2), cf.Hyperplane([1, 1], 0.3)]
    assert cf.nearest(sets, [5, 0]).converged and not cf.solve(sets, [5, 0], atol=0, rtol=1e-15).infeasible


@pytest.mark.parametrize(("sets", "method"), [([cf.Sphere([0, 0], 1), cf.Sphere([0.1, 0], 3)], "auto"), (APART, "dr")])
def test_nothing_is_proven_about_sets_that_are_not_convex_or_by_a_plain_method(sets, method):
    result = cf.solve(sets, [2, 1], method=method)
    assert (result.converged, result.infeasible, result.clearance) == (False, False, 0)
    assert result.normals is None and result.multipliers is None


@pytest.mark.parametrize("call", [EMPTY.project, partial(cf.nearest, EMPTY), partial(cf.nearest, [APART[0], EMPTY])])
def test_an_empty_polyhedron_raises_an_error_that_holds_the_proof(call):
    with pytest.raises(ValueError, match="polyhedron is empty.*rows 0 and 2") as caught:
        call([3, 4])
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert result.infeasible
    close(result.multipliers[-1] / result.multipliers[-1][2], [-2, 0, 1])


def test_the_rows_of_a_batch_share_a_proof(monkeypatch):
    starts, calls = np.random.default_rng(0).normal(0, 3, (50, 2)), []
    assert_all_paths_agree(APART, starts[:13], "auto", max_iter=10_000)
    monkeypatch.setattr(decide, "common_point", lambda *a, real=decide.common_point: calls.append(1) or real(*a))
    batch = pickle.loads(pickle.dumps(cf.solve_batch(APART, starts, threads=2)))
    assert len(calls) == 1 and batch.infeasible.all() and batch[7].normals[0][1] > 0
    assert batch[3:5].clearance.tolist() == [batch[3].clearance, batch[4].clearance]
    with ThreadPoolExecutor(2) as pool:
        assert cf.solve_batch(APART, starts, executor=pool)[49].message.startswith("The sets do not meet")
    assert cf.solve_batch([EMPTY], starts).infeasible.all()
    solved = cf.solve_batch([APART[0], cf.Box(0, 1)], starts)
    assert not solved.infeasible.any() and not solved.clearance.any() and solved[0].normals is None


def test_a_decision_is_one_step_of_a_run_however_that_is_watched_or_split():
    sets, states = [*WEDGE, cf.Box(0, INF)], []
    plain = cf.solve(sets, [0, 0])
    watched = cf.solve(sets, [0, 0], history=True, callback=states.append)
    assert plain.converged and plain.iterations == 65 == len(states) == len(watched.history.residuals) - 1
    assert (states[-1].residual, watched.history.projections[-1]) == (plain.residual, plain.projections)
    assert_same_result(watched, plain)
    for steps in (40, 64):
        assert_same_result(cf.solve(sets, cf.solve(sets, [0, 0], max_iter=steps)), plain)
    assert cf.solve(sets, pickle.loads(pickle.dumps(plain))).converged
    assert_all_paths_agree(sets, np.linspace(0, 9, 24).reshape(12, 2), "auto", max_iter=10_000, references=1)


def test_a_run_goes_on_if_the_decision_fails_or_is_wrong(monkeypatch):
    for wrong in (None, np.array([1e3, 1e3])):
        monkeypatch.setattr(decide, "common_point", lambda problem, x, wrong=wrong: wrong)
        result = cf.solve([*WEDGE, cf.Box(0, INF)], [0, 0], max_iter=600)
        assert (result.status, result.iterations) == ("max_iter", 600)


def test_no_duals_prove_a_feasible_problem_infeasible():
    """The sets touch at one point, where any normals that cancel come as close to a proof as can be."""
    rng = np.random.default_rng(0)
    for _ in range(300):
        scale, normal = 10.0 ** rng.integers(-3, 9), rng.standard_normal(3)
        point, normal = scale * rng.integers(-999, 999, 3), normal / norm(normal)
        curved = [cf.Ball(point - normal, 1 + 1e-15 * norm(point)), cf.Custom(cf.Box(point, point), convex=True)]
        problem = Problem([cf.Halfspace(-normal, -normal @ point), curved[rng.integers(2)]], Layout((3,)), 0.0, 0.0)
        duals = Duals(np.ones(1), None, [(point, normal + rng.choice([0, 1e-12]) * rng.standard_normal(3))])
        problem.residual = 1.0
        assert not proof.proves(problem, duals, point + rng.choice([0, 1]) * normal)


def test_the_check_of_a_nearest_point_refuses_what_is_only_feasible():
    problem, x0 = Problem([cf.Ball([0, 0], 5), cf.Halfspace([0, 1], 3)], Layout((2,))), np.array([8.0, 8])

    def residual(point, weight, normal):
        duals = Duals(np.array([weight]), np.zeros(2), [(None, np.array(normal))])
        return certificate.certify(problem, x0, np.array(point), duals)[1]

    assert residual([4.0, 3], 2.0, [4.0, 3]) < 1e-13
    assert residual([3.0, 3], 0.0, [5.0, 5]) > 0.1  # the normals balance, but are not normal
    assert residual([4.0, 3], 1.0, [4.0, 3]) > 0.1  # they are normal, but do not balance
    assert residual([5.0, 0], 8.0, [3.0, 0]) > 0.1  # the row is not active


def test_a_result_that_its_own_projection_holds_is_collected():
    class Owner:
        def clip(self, x):
            return x.clip(0, 1)

    owner = Owner()
    owner.result, alive = cf.nearest([owner.clip, cf.Ball(0, 1)], [2, 2]), weakref.ref(owner)
    del owner
    gc.collect()
    assert alive() is None


def test_a_proof_is_claimed_only_if_it_outreaches_the_final_residual():
    nowhere = cf.Sublevel(lambda x: abs(x[0]) + 1e-30, lambda x: np.array([np.copysign(1, x[0]), 0, 0]))
    rows = cf.Polyhedron([[0, 1, 3], [0, 0.1, 0.3]], [2, -INF], [INF, 0.1])  # parallel but for rounding
    result = cf.solve([rows, nowhere], [2, 1, 0])
    assert result.residual == INF and not result.infeasible and cf.solve([rows], [2, 1, 0]).infeasible


@pytest.mark.parametrize("wrap", [lambda s: s, lambda s: cf.Product([s], [2]), lambda s: cf.Union([s])])
def test_a_sublevel_set_takes_part_in_a_proof_within_other_sets_too(wrap):
    disc = cf.Sublevel(lambda x: x @ x - 1, lambda x: 2 * x)
    assert cf.solve([wrap(disc), APART[1]], [1, 1]).infeasible
