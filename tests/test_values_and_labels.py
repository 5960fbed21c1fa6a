"""Values and Tied, against searches and means that are written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.helpers import assert_all_paths_agree, assert_rows_agree, assert_same_result
from tests.test_catalogue import draw


def test_values_may_come_in_any_order_and_ties_go_to_the_lower():
    for listed in ([4, -2, 1, 4], {1, 4, -2}, range(-2, 5, 3)):
        assert_array_equal(cf.Values(listed).project([[-50, -0.5, -0.4], [2.5, 2.6, 9]]), [[-2, -2, 1], [1, 4, 4]])
    assert_array_equal(cf.Values([1, 1j, -1j, -1]).project([0, 2 + 2j, 2 - 1j]), [-1, 1j, 1])
    assert_array_equal(cf.Values([0, 1]).project([0.6 - 5j]), [1 + 0j], strict=True)


@pytest.mark.parametrize("count", [1, 2, 32, 33, 500])  # beyond 32, each entry takes a search
@pytest.mark.parametrize("is_complex", [False, True])
def test_each_entry_gets_its_nearest_value(count, is_complex):
    listed, x = draw((count,), is_complex, seed=1), 2 * draw((67,), is_complex)
    assert_array_equal(cf.Values(listed).project(x), listed[abs(x[:, None] - listed).argmin(axis=1)])
    assert_array_equal(cf.Values(listed).project(listed), listed)


@pytest.mark.parametrize("more", [[], np.arange(2, 42)], ids=["few", "many"])
def test_neighbouring_and_extreme_values_are_members(more):
    listed = np.array([-1.7e308, -5e-324, 0, 5e-324, 1, 1 + 2.0**-52, 1 + 2.0**-51, 1.6e308, 1.7e308, *more])
    assert_array_equal(cf.Values(listed).project(listed), listed)


def test_a_far_entry_still_finds_its_side():
    assert_array_equal(cf.Values([1, 1j, -1, -1j]).project([1e200j, -1e200 + 1e199j]), [1j, -1])
    assert_array_equal(cf.Values([0, 1e-300j]).project([7 + 1e-300j, 7]), [1e-300j, 0])


@pytest.mark.parametrize("count", [3, 40])
def test_lanes_and_threads_round_as_one_point_does(count):
    listed, starts = np.arange(count) - 1.0, (4 * draw((13, 5))).round() / 2
    assert_all_paths_agree([cf.Values(listed), cf.Ball(0.3, 1)], starts, "dr", max_iter=4, references=1)
    assert_rows_agree([cf.Values(cf.Batched(draw((13, count)))), cf.Ball(0.3, 1)], starts, max_iter=4)
    arguments = [cf.Values(listed), cf.Ball(0.3, 1)], draw((140_001,))
    assert_same_result(*(cf.solve(*arguments, method="dr", max_iter=1, threads=threads) for threads in (1, 2)))


def test_tied_entries_get_their_mean():
    hankel = cf.Tied(np.add.outer(range(2), range(3)))
    assert_array_equal(hankel.project([[1, 2, 3], [6, 5, 4]]), [[1, 4, 4], [4, 4, 4]])
    assert_array_equal(cf.Tied([-1, 5, -1]).project([1j, 2, 3]), [1.5 + 0.5j, 2, 1.5 + 0.5j])
    assert_array_equal(cf.Tied([3, 1, 2]).project([7, 8, 9]), [7, 8, 9])
    assert_array_equal(cf.Tied([0, 0, 0]).project([0.1] * 3), [0.1] * 3)
    assert_array_equal(cf.Tied([0, 0]).project([1.5e308] * 2), [1.5e308] * 2)


def test_labels_of_any_integer_type_are_told_apart_and_copied():
    for labels in ([True, False, True], [2.0, -0.0, 2.0], np.array([2**63 + 1, 2**63, 2**63 + 1], np.uint64)):
        assert_array_equal(cf.Tied(labels).project([0, 5, 2]), [1, 5, 1])
    labels = np.array([[0, 0], [1, 2]]).T
    tied, labels[:] = cf.Tied(labels), 0
    assert_array_equal(tied.project([[0, 5], [2, 7]]), [[1, 5], [1, 7]])


def test_nearest_takes_tied_entries_beside_linear_sets():
    tied, x0 = cf.Tied([0, 1, 0, 1, 2]), 3 * draw((5,))
    equations, rows = cf.Affine([[1, 0, -1, 0, 0], [0, 1, 0, -1, 0]], [0, 0]), cf.Polyhedron(draw((4, 5)), upper=0.5)
    for others in ([cf.Box(-1, 0.25)], [rows], [rows, cf.Ball(0, 1)]):
        result = cf.nearest([tied, *others], x0)
        assert result.converged and tied.distance(result.x) == 0
        assert_allclose(result.x, cf.nearest([equations, *others], x0).x, atol=1e-8)
    assert cf.nearest([tied, cf.Box([1, 0, -9, 0, 0], [9, 1, 0, 1, 1])], x0).infeasible


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cf.Values([]), "values is empty"),
        (lambda: cf.Values([0, np.nan]), r"values\[1\] is NaN"),
        (lambda: cf.Values([np.inf]), r"values\[0\] is infinite"),
        (lambda: cf.Values("01"), "values must"),
        (lambda: cf.Values([[0, 1]]), r"values has shape \(1, 2\)"),
        (lambda: cf.Values(cf.Batched([[0, 1], [2]])), "values"),
        (lambda: cf.Values([1j]).project([1]), "values are complex"),
        (lambda: cf.Tied([]), "labels is empty"),
        (lambda: cf.Tied([0, 0.5]), "labels must hold integers"),
        (lambda: cf.Tied([2**53 + 1, 2.0**53]), "labels must hold integers"),
        (lambda: cf.Tied([0, 2**70]), "labels must hold integers"),
        (lambda: cf.Tied([0, np.nan]), r"labels\[1\] is NaN"),
        (lambda: cf.Tied(["a", "b"]), "labels must"),
        (lambda: cf.Tied(cf.Batched([[0, 0], [0, 1]])), "labels.*Batched"),
        (lambda: cf.Tied([0, 0]).project([1, 2, 3]), r"labels have shape \(2,\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
