"""A point that solves the problem converges, however pessimistic the loop's allowance for rounding is."""

import numpy as np
import pytest

import crmfast as cf
from tests.helpers import assert_all_paths_agree, assert_same_result

LINE = cf.Hyperplane([1, 1], 0.5)
TURN = [[0.6, 0.8], [-0.8, 0.6]]
HUGE = {
    "ball": cf.Ball([2e5, 0], 4e5),
    "l1-ball": cf.L1Ball([1e10, 0], 3e10),
    "ellipsoid": cf.Ellipsoid([0, 3], [1e9, 1e8]),
    "turned-ellipsoid": cf.Ellipsoid([0, 3], [1e9, 1e8], TURN),
    "product": cf.Product([cf.Ball([2e8], 4e8), cf.L1Ball([-2e8], 4e8)]),
    "intersection": cf.Intersection([cf.Ball([2e8, 0], 4e8), cf.Ball([0, 2e8], 4e8)]),
}


@pytest.mark.parametrize("name", HUGE)
@pytest.mark.parametrize("method", ["auto", "crm", "dr", "map"])
def test_a_point_deep_inside_a_huge_set_converges(name, method):
    for sets in ([HUGE[name], LINE], [LINE, HUGE[name]], [cf.Box(-5, 5), LINE, HUGE[name]]):
        result = cf.solve(sets, [0.25, 0.25], method=method)
        assert result.converged and result.residual < 1e-15


@pytest.mark.parametrize(
    ("sets", "start"),
    [
        ([cf.EllipsoidSurface(0, [1e7, 1]), cf.Hyperplane([1, 0], 3)], [3, 2]),
        ([cf.EllipsoidSurface(0, [1e7, 1], TURN), cf.Hyperplane(TURN[0], 3)], [3, 2]),
        ([cf.Sphere([3e8, 4e8], 5e8), cf.Box(-1, 1)], [0, 0]),
        ([cf.Union([cf.Sphere([1e9, 0], 5e8), cf.Ball([0, 0], 1)]), LINE], [1, 1]),
        ([cf.Simplex(1e6), cf.Box(0, 2)], np.ones(10**6)),
    ],
    ids=["long-ellipse", "long-turned-ellipse", "on-a-huge-sphere", "far-part-of-a-union", "long-simplex"],
)
def test_a_solution_on_a_set_with_large_data_converges(sets, start):
    assert cf.solve(sets, start, max_iter=70 if len(start) == 2 else 1).converged


@pytest.mark.parametrize(
    "other",
    [cf.Hyperplane([1, 3], 7e9), cf.Polyhedron([[1, 3], [1, 0]], upper=[7e9, 2e9]), cf.Fixed([True, False], 1e9)],
    ids=lambda other: type(other).__name__,
)
def test_an_exact_solution_converges_without_any_tolerance(other):
    result = cf.solve([cf.Box(1e9, 2e9), other], [1e9, 2e9], atol=0, rtol=0, max_iter=0)
    assert (result.status, result.residual) == ("converged", 0)


def test_a_point_that_rounding_keeps_outside_the_tolerance_still_stalls():
    result = cf.solve([cf.Hyperplane([1, 0], 1), cf.Sphere([0, -1e8], 1e8)], [2, 1])
    assert result.status == "stalled" and result.residual > abs(result.x[1] + 0.5e-8) > 1e-10


def test_batches_the_reference_and_iterators_of_sets_look_again_too():
    sets, starts = [HUGE["ball"], LINE], np.random.default_rng(0).standard_normal((40, 2))
    starts[::2] *= 1e3
    assert_all_paths_agree(sets, starts, "auto", max_iter=100)
    batch = cf.solve_batch(sets, starts, threads=2)
    assert batch.converged.all()
    assert_same_result(cf.solve(iter(sets), starts[1]), batch[1])
    assert cf.solve(sets, batch[1]).converged
    assert set(cf.solve_batch(sets, starts, atol=0, rtol=0).status) == {"converged", "stalled"}


def test_a_run_from_the_origin_is_looked_at_again():
    assert cf.solve([HUGE["ball"], cf.Box(-1, 1)], [0, 0]).converged


@pytest.mark.parametrize("nearest", [cf.nearest, cf.reference.nearest])
def test_nearest_disregards_a_huge_set_that_does_not_act(nearest):
    result = nearest([HUGE["ball"], LINE], [1, 2])
    assert result.converged
    np.testing.assert_allclose(result.x, [-0.25, 0.75], rtol=0, atol=1e-15)


def test_nearest_keeps_the_allowance_of_a_huge_set_that_acts():
    assert not cf.nearest([cf.Ball([0, -1e8], 1e8), cf.Hyperplane([1, 0], 1)], [2, 1]).converged


def test_rows_whose_rank_rounding_hides_give_no_bound_and_the_message_says_so():
    hilbert = 1 / (1.0 + np.add.outer(range(16), range(18)))
    result = cf.solve([cf.Affine(hilbert, hilbert.sum(axis=1)), cf.Box(0, 2)], np.zeros(18))
    assert (result.status, result.residual) == ("stalled", np.inf) and "ill-conditioned" in result.message
    assert cf.solve([cf.Affine(hilbert, 0), cf.Box(0, 2)], np.zeros(18)).converged


def test_a_blend_of_three_goods_is_solved_and_its_nearest_one_found():
    matrix, rhs = np.array([[1, 1, 1], [1.02, 1.03, 1.05]]), [10_000, 10_350]
    for call in (cf.solve, cf.nearest):
        result = call([cf.Box(0, np.inf), cf.Affine(matrix, rhs)], [0, 0, 0])
        assert result.converged and abs(matrix @ result.x - rhs).max() < 1e-8
