"""`LeastSquares` finds the best fit to sets that need not meet."""

import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from examples import positioning
from tests.helpers import assert_all_paths_agree, assert_same_result

LINES = [cf.Hyperplane([1, 0], 0), cf.Hyperplane([0, 1], 0), cf.Hyperplane([5, 5], 10)]
KEEPING = cf.LeastSquares(keep_first=True)
both = pytest.mark.parametrize("method", [cf.LeastSquares(), KEEPING], ids=repr)


def noisy_spheres(seed, count=4, noise=0.05):
    rng = np.random.default_rng(seed)
    place, centers = rng.uniform(-5, 5, 3), rng.uniform(-10, 10, (count, 3))
    radii = abs(norm(centers - place, axis=1) + noise * rng.normal(size=count))
    return list(map(cf.Sphere, centers, radii)), place + rng.normal(size=3)


def mixed_sets(seed):
    rng = np.random.default_rng(seed)
    sets = [
        cf.Box(-1, rng.random(5)), cf.Ball(2 * rng.normal(size=5), 1), cf.Affine(rng.normal(size=(2, 5)), [1, 2]),
        cf.Simplex(), cf.Ellipsoid(rng.normal(size=5), 0.2 + rng.random(5)), cf.Sphere(rng.normal(size=5), 3),
    ]  # fmt: skip
    return [sets[i] for i in rng.permutation(6)[: rng.integers(2, 6)]], 3 * rng.normal(size=5)


def squares(sets, x):
    return sum(entry.distance(x) ** 2 for entry in sets)


def assert_is_local_minimum(sets, result, keep_first):
    x, keep = result.x, sets[0].project if keep_first else np.array
    assert result.status in ("settled", "converged")
    assert max(entry.distance(x) for entry in sets) <= result.residual
    assert norm(keep(np.mean([entry.project(x) for entry in sets], axis=0)) - x) <= 1.1e-10 + 1e-13 * norm(x)
    for step in 1e-3 * np.random.default_rng(0).normal(size=(8, x.size)):
        assert squares(sets, keep(x + step)) >= squares(sets, x) - 1e-12


def test_it_settles_between_three_lines():
    result = cf.solve(LINES, [7, -3], method="least_squares")
    assert (result.status, result.converged, result.infeasible) == ("settled", False, False)
    assert result.residual == pytest.approx(0.5**0.5) and "best fit" in result.message
    assert_allclose(result.x, [0.5, 0.5], atol=1e-10)
    assert_array_equal(result.x, result.iterate)
    assert_allclose(cf.solve(LINES, [7, -3], method=KEEPING).x, [0, 2 / 3], atol=1e-10)


@both
def test_it_converges_where_the_sets_meet(method):
    result = cf.solve([cf.Sphere(center, 5) for center in ([3, 4], [-4, 3], [0, -5])], [1, 0.5], method=method)
    assert result.converged and result.iterations <= 6 and norm(result.x) < 1e-9


@both
def test_sets_that_meet_at_a_small_angle_do_not_settle(method):
    result = cf.solve([cf.Hyperplane([1e-3, 1], 0), cf.Hyperplane([0, 1], 0)], [5, 1], method=method)
    assert result.converged


@both
@pytest.mark.parametrize("draw", [noisy_spheres, lambda seed: noisy_spheres(seed, 7, 3.0), mixed_sets])
def test_it_ends_at_a_local_minimum_in_few_steps(draw, method):
    for seed in range(25):
        sets, start = draw(seed)
        result = cf.solve(sets, start, method=method, max_iter=60)
        assert_is_local_minimum(sets, result, method.keep_first)


@both
def test_it_leaves_a_saddle(method):
    result = cf.solve([cf.Sphere([0, 0], 5), cf.Sphere([8, 0], 5)], [4, 0], method=method)
    assert result.converged
    assert_allclose(abs(result.x), [4, 3], atol=1e-9)


def test_it_does_not_slide_along_a_flat_minimum():
    result = cf.solve([cf.Hyperplane([3, 4], 0), cf.Hyperplane([3, 4], 10)], [4, -3], method="least_squares")
    assert_allclose(result.x, [4.6, -2.2], atol=1e-9)


def test_each_row_of_a_polyhedron_counts_as_a_set():
    rng = np.random.default_rng(0)
    matrix, levels = rng.normal(size=(40, 6)), rng.normal(size=40)
    lengths = norm(matrix, axis=1)
    result = cf.solve([cf.Polyhedron(matrix, levels, levels)], np.zeros(6), method="least_squares")
    assert result.status == "settled"
    assert_allclose(result.x, np.linalg.lstsq(matrix / lengths[:, None], levels / lengths, rcond=None)[0], atol=1e-8)


def test_a_polyhedron_that_is_kept_is_kept_whole():
    corner, ball = cf.Polyhedron([[1, 0], [0, 1]], upper=0), cf.Ball([3, 4], 1)
    assert_allclose(cf.solve([corner, ball], [-2, 7], method=KEEPING).x, [0, 0], atol=1e-10)
    assert cf.solve([corner], [-2, 7], method=KEEPING).converged


@both
def test_batch_single_and_reference_agree(method):
    rows = cf.Polyhedron(np.random.default_rng(0).normal(size=(9, 5)), upper=-1)
    for sets, start in [noisy_spheres(1), noisy_spheres(2, 5, 3.0), *map(mixed_sets, range(3))]:
        starts = start + 3 * np.random.default_rng(1).normal(size=(34, start.size))
        assert_all_paths_agree(sets, starts, method)
    assert_all_paths_agree([cf.Sphere(np.ones(5), 2), rows], starts, method)


@both
def test_a_run_continues_exactly_and_stays_settled(method):
    sets, start = noisy_spheres(3)
    whole = cf.solve(sets, start, method=method)
    rest = cf.solve(sets, pickle.loads(pickle.dumps(cf.solve(sets, start, method=method, max_iter=2))))
    assert whole.status == "settled"
    assert_same_result(rest, whole)
    assert_same_result(cf.solve(sets, rest), whole)


@both
@pytest.mark.parametrize("scale", [2.0**-500, 2.0**500])
def test_the_answer_scales(method, scale):
    sets, start = noisy_spheres(4)
    scaled = [cf.Sphere(scale * entry.center, scale * entry.radius) for entry in sets]
    result = cf.solve(scaled, scale * start, method=method, atol=1e-10 * scale)
    assert result.status == "settled"
    assert_array_equal(result.x / scale, cf.solve(sets, start, method=method).x)


def test_a_callback_sees_each_shadow():
    seen = []
    result = cf.solve(LINES, [7, -3], method="least_squares", callback=seen.append)
    assert result.status == "settled"
    assert_allclose(seen[-1].shadows, [[0, 0.5], [0.5, 0], [1, 1]], atol=1e-9)


def test_keep_first_must_be_a_flag():
    with pytest.raises(TypeError, match="keep_first"):
        cf.LeastSquares("yes")


def test_the_positioning_example_fits_within_its_noise():
    anchors, ranges, place = positioning.survey(noise=0.05, seed=0)
    result = positioning.locate(anchors, ranges)
    assert result.status == "settled" and norm(result.x - place) < 0.2
