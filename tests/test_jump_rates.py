"""How the methods approach the solution of the paper's boundary value problem, in its product space."""

import numpy as np
import pytest

import crmfast as cf

pytestmark = pytest.mark.slow
PROBLEM = cf.problems.boundary_value(cf.problems.Jump(), (-1, 1), (-1, 1), 20, form="product")


def run(method, steps):
    return cf.iterate(PROBLEM.sets, PROBLEM.start(0.5), steps, method=method)


def distances(iterates):
    """The solution has the sign of t, which makes its equations linear."""
    sides = -((2 / 21) ** 2) * np.sign(PROBLEM.t) + np.r_[-1, np.zeros(18), 1]
    solution = np.linalg.solve(2 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1), sides)
    assert abs(PROBLEM.defects(solution)).max() < 1e-14
    return np.linalg.norm(iterates - solution, axis=1)


@pytest.mark.parametrize(("method", "factor"), [(cf.CRM(project_first=True), 0.29), (cf.LT(project_first=True), 0.07)])
def test_the_distance_falls_by_a_steady_factor(method, factor):
    errors = distances(run(method, 100_000)[40_000::20_000])
    np.testing.assert_allclose(errors[1:] / errors[:-1], factor, rtol=0.05)


def test_drs_peaks_fall_slowly_while_its_dips_go_far_below_them():
    swings = distances(run(cf.DR(), 280_000)[200_001:]).reshape(-1, 4000)
    peaks = swings.max(axis=1)
    assert (np.diff(peaks) < 0).all() and 0.05 < peaks[-1] < 0.06
    assert swings.min() < 1e-3 * peaks[-1]


def test_the_test_for_colinearity_never_changes_a_step_of_crm():
    never, default = (run(cf.CRM(project_first=True, **options), 135_000) for options in ({"eps": 0}, {}))
    np.testing.assert_array_equal(never, default)


def test_drs_swings_are_no_stall():
    result = cf.solve(PROBLEM.sets, PROBLEM.start(0.5), method="dr", max_iter=10**7)
    assert result.converged and distances(result.x[None])[0] < 1e-6
