"""`Custom` with a function that projects a stack of points."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.helpers import assert_all_paths_agree, assert_rows_agree, assert_same_batch

RNG = np.random.default_rng(0)


def onto_sphere(points):
    assert np.isfinite(points).all()
    squares = (abs(points) ** 2).reshape(len(points), -1).cumsum(axis=1)[:, -1]
    return (points.T / np.sqrt(squares)).T


def counted(function=onto_sphere):
    stacks = []
    return cf.Custom(lambda points: stacks.append(len(points)) or function(points), vectorized=True), stacks


def test_a_batch_calls_it_for_many_rows_and_a_single_call_for_one():
    (circle, stacks), line = counted(), cf.Hyperplane([0, 1], 0.6)
    assert_allclose(abs(cf.solve_batch([circle, line], RNG.normal(size=(5000, 2))).x), [[0.8, 0.6]] * 5000, atol=1e-9)
    assert np.mean(stacks) > 300
    stacks.clear()
    assert cf.solve([circle, line], [2, 1]).converged
    assert_array_equal(circle.project([0, 3]), [0, 1])
    assert set(stacks) == {1}


@pytest.mark.parametrize(
    ("shape", "other"),
    [((100,), cf.Box(0, 1)), ((3, 3), cf.PSDCone()), ((2,), lambda x: np.clip(x, 0.1, 2)), ((40,), counted(abs)[0])],
    ids=["long", "no lanes", "a plain function", "two stacks"],
)
def test_other_sets_do_not_break_up_the_stacks(shape, other):
    sphere, stacks = counted()
    cf.solve_batch([sphere, other], RNG.normal(size=(640, *shape)), method="dr", max_iter=3)
    assert np.mean(stacks) > 45


@pytest.mark.parametrize("method", ["auto", "crm", "dr", "least_squares"])
def test_rows_have_the_bits_of_single_solves(method):
    sphere, plane = cf.Custom(onto_sphere, vectorized=True), cf.Hyperplane([1, 2, 3], 0.5)
    parts = cf.Product([sphere, cf.Box(0, 1)], [2, 1])
    for sets in ([sphere, plane], [plane, sphere], [parts, plane, sphere]):
        assert_all_paths_agree(sets, RNG.normal(size=(70, 3)), method, max_iter=12, references=1)
    assert_all_paths_agree([sphere, cf.Ball(1j, 1)], RNG.normal(size=(5, 1, 2)) + 1j, method, max_iter=5, references=1)


def test_beside_batched_sets_on_threads_and_pickled():
    (sphere, stacks), starts = counted(), RNG.normal(size=(150, 2))
    lines = cf.Hyperplane([0, 1], cf.Batched(RNG.uniform(-0.9, 0.9, 150)))
    batch = cf.solve_batch([sphere, lines], starts)
    assert np.mean(stacks) > 45
    copy = pickle.loads(pickle.dumps(cf.Custom(onto_sphere, vectorized=True)))
    assert_same_batch(assert_rows_agree([copy, lines], starts, threads=2), batch)


def test_nearest_batch_stacks_its_points():
    (orthant, stacks), points = counted(lambda points: np.maximum(points, 0)), RNG.normal(size=(200, 3)) / 9
    batch = cf.nearest_batch([orthant, cf.Ball([2, 2, -1], 2)], points)
    assert np.mean(stacks) > 30
    assert_array_equal(batch.x[7], cf.nearest([orthant, cf.Ball([2, 2, -1], 2)], points[7]).x)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda points: points[0], r"returned shape \(2,\) for a stack of points of shape \(\d+, 2\)"),
        (lambda points: points.T, r"returned shape \(2, \d+\)"),
        (lambda points: 1j * points, "complex numbers for real points"),
        (lambda points: None, "the result of project must hold numbers"),
    ],
)
def test_a_bad_result_is_named(function, message):
    sets = [cf.Custom(function, vectorized=True), cf.Ball(0, 1)]
    for call in (lambda: cf.solve_batch(sets, np.ones((100, 2))), lambda: cf.solve(sets, [1, 2])):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_an_error_carries_the_work_so_far():
    def failing(points):
        if len(stacks) == 9:
            raise KeyboardInterrupt
        return onto_sphere(points)

    (circle, stacks), starts, line = counted(failing), RNG.normal(size=(2000, 2)), cf.Hyperplane([0, 1], 0.6)
    with pytest.raises(KeyboardInterrupt) as caught:
        cf.solve_batch([circle, line], starts)
    assert 0 < caught.value.partial.converged.sum() < 2000
    assert_same_batch(cf.solve_batch([circle, line], caught.value.partial), cf.solve_batch([circle, line], starts))


def test_the_flag_is_checked():
    with pytest.raises(TypeError, match="vectorized must be True or False"):
        cf.Custom(onto_sphere, vectorized="yes")
