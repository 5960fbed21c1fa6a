"""The residual of sets that have only approximate steps rests on a member that is found nearby."""

import math
import pickle

import numpy as np
import pytest
from numpy.linalg import norm

import crmfast as cf
from tests.helpers import assert_all_paths_agree, assert_same_result

METHODS = ["auto", "crm", "dr", "map", "lt", "ccrm", "cyclic", "simultaneous", "paca"]
BARRIER = cf.Sublevel(lambda x: (1 / x).sum() - 3, lambda x: -1 / x**2)  # its steps are as short as x
NOWHERE = cf.Sublevel(lambda x: abs(x[0]) + 1e-30, lambda x: np.array([math.copysign(1, x[0]), 0]))
LINE = cf.Hyperplane([0, 1], 0.3)


@pytest.mark.parametrize("method", METHODS)
def test_short_steps_on_a_steep_function_are_not_taken_for_the_distance(method):
    for sets in ([cf.Box(1e-12, 0.5), BARRIER], [BARRIER, cf.Box(1e-12, 0.5)]):
        result = cf.solve(sets, [1e-12, 1e-12], method=method, max_iter=100)
        assert not result.converged and result.residual > 0.05
        assert_all_paths_agree(sets, np.full((2, 2), 1e-12), method, max_iter=100, references=1)


def test_a_run_goes_on_from_a_point_that_only_seemed_to_converge():
    result = cf.solve([cf.Box(1e-12, 1), BARRIER], [1e-12, 1e-12], method="map")
    assert result.converged and (1 / result.x).sum() - 3 < 1e-9


@pytest.mark.parametrize(
    "wrap", [lambda s: cf.Product([s], [2]), lambda s: cf.Union([cf.Ball([9, 9], 1), cf.Product([s], [2])])]
)
def test_a_sublevel_set_within_another_set_is_judged_alike(wrap):
    assert not cf.solve([cf.Box(1e-12, 0.5), wrap(BARRIER)], [0, 0], max_iter=100).converged
    assert not wrap(BARRIER).contains([1e-12, 1e-12]) and wrap(BARRIER).contains([1, 1])
    assert cf.solve([cf.Box(0.1, 1), wrap(BARRIER)], [0, 0], method="map").converged


def test_a_part_without_members_does_not_hide_those_of_a_union():
    assert cf.solve([cf.Union([NOWHERE, cf.Ball([0, 0], 1)]), LINE], [0, 0]).converged


@pytest.mark.slow
def test_without_a_member_there_is_no_bound_and_the_message_says_so():
    result = cf.solve([LINE, NOWHERE], [2, 1])
    assert (result.status, result.residual) == ("stalled", np.inf) and result.x[1] == pytest.approx(0.3)
    for copy in (result, pickle.loads(pickle.dumps(result)), cf.solve_batch([LINE, NOWHERE], [[2, 1]])[0]):
        assert "cannot be bounded" in copy.message and "f <= 0" in copy.message
    assert_same_result(result, cf.reference.solve([LINE, NOWHERE], [2, 1]))


def test_a_continued_run_does_not_trust_an_estimate():
    sets = [cf.Box(1e-9, 0.5), BARRIER]
    assert not cf.solve(sets, cf.solve(sets, [0, 0], max_iter=1), atol=1e-6, max_iter=1).converged
    sets = [cf.Box(1e-12, 0.5), BARRIER]
    part = cf.solve(sets, [0, 0], max_iter=3)
    assert_same_result(cf.solve(sets, part, max_iter=9), cf.solve(sets, [0, 0], max_iter=12))


def corner(rows):
    return cf.Sublevel(lambda x: (rows @ x).max(), lambda x: rows[(rows @ x).argmax()])


@pytest.mark.parametrize(
    ("shape", "start"),
    [
        (corner(np.array([[0.05, 1], [0.05, -1]])), [5, 0]),
        (corner(np.random.default_rng(0).standard_normal((40, 10)) + 1), np.ones(10)),
        (cf.Sublevel(lambda x: abs(x).sum() - 1, np.sign), np.r_[9, np.linspace(-1, 1, 29)]),
        (cf.Sublevel(lambda x: abs(x @ [1, 3] - 1), lambda x: np.sign(x @ [1, 3] - 1) * np.array([1, 3])), [2, 0.7]),
        (cf.Sublevel(lambda x: max(norm(x) - 1, 0) ** 4, lambda x: 4 * (norm(x) - 1) ** 3 * x / norm(x)), [3, 4]),
        (cf.Sublevel(lambda x: x[1] - math.sqrt(x[0]), lambda x: np.array([-0.5 / math.sqrt(x[0]), 1])), [1e-6, 0.1]),
    ],
    ids=["narrow-corner", "many-faces", "l1-norm", "no-interior", "flat", "partial-domain"],
)
def test_members_are_found_at_corners_and_in_thin_or_flat_sets(shape, start):
    sets = [shape, cf.Box(-100, 100)]
    assert cf.solve(sets, start, method="map").converged
    assert_all_paths_agree(sets, np.array([start]), "map", max_iter=5)


@pytest.mark.parametrize("form", ["compact", "product"])
def test_short_steps_on_a_singular_equation_are_not_taken_for_the_distance(form):
    problem = cf.problems.boundary_value(lambda t, y, dy: 1 / y**2, (0, 1), (1e-12, 1e-12), 3, form=form)
    assert not cf.solve(problem.sets, problem.start(), max_iter=2).converged
