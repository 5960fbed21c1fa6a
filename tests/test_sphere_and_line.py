"""The paper's claims for a sphere and an affine set."""

import math

import numpy as np
import pytest

import crmfast as cf


def counts(iterates, solution):
    """The steps until the iterate is within 1e-6, and within 1e-12."""
    errors = np.linalg.norm(iterates - solution, axis=1)
    return tuple(int(np.flatnonzero(errors < level)[0]) for level in (1e-6, 1e-12))


@pytest.mark.parametrize(("method", "steps"), [("crm", (2, 3)), ("lt", (2, 3)), ("dr", (17, 37)), ("map", (9, 19))])
def test_circle_and_line(method, steps):
    sets = [cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)]
    assert counts(cf.iterate(sets, [0.9999, 0], 50, method=method), [math.sqrt(3) / 2, 0]) == steps


def test_newton_on_the_circles_upper_half_takes_longer():
    f, df = (lambda t: math.sqrt(1 - t * t) - 0.5), (lambda t: -t / math.sqrt(1 - t * t))
    run = cf.find_root(f, 0.9999, df=df, method="newton", atol=1e-15, history=True)
    assert counts(run.history.iterates.reshape(-1, 1), math.sqrt(3) / 2) == (6, 7)


def in_ten_dimensions(method):
    """The iterates from a start off the line, and the solution."""
    along = np.array([1, 2, 0, -1, 1, 0, 3, -2, 1, 1]) / math.sqrt(22)
    point, center = np.array([0.25, 0, 0.125, 0, -0.25, 0.25, 0, 0.125, 0, 0]), np.array([0] * 9 + [-0.5])
    foot = point + (center - point) @ along * along
    start = [0.9, 0.4, -0.3, 0.2, 0.7, -0.6, 1.1, -0.5, 0.3, 0.8]
    iterates = cf.iterate([cf.Sphere(center, 1), cf.Subspace([along], point)], start, 90, method=method)
    return iterates, foot + math.sqrt(1 - (foot - center) @ (foot - center)) * along


@pytest.mark.parametrize(
    ("method", "steps"),
    [(cf.LT(), (9, 17)), (cf.DR(), (37, 73)), (cf.CRM(True), (3, 4)), (cf.LT(True), (3, 4))],
    ids=repr,
)
def test_sphere_and_line_in_ten_dimensions(method, steps):
    assert counts(*in_ten_dimensions(method)) == steps


def test_crm_from_off_the_line_is_only_linear():
    iterates, solution = in_ten_dimensions("crm")
    errors = np.linalg.norm(iterates - solution, axis=1)
    np.testing.assert_allclose(errors[11:17] / errors[10:16], 0.29, atol=0.01)
    # Exact arithmetic takes 24 steps to 1e-12. Once x is on the sphere to rounding, though, C_T is P_B.
    assert counts(iterates, solution)[0] == 13 and 18 <= counts(iterates, solution)[1] <= 25


@pytest.mark.parametrize(
    ("distance", "plain", "projected"), [(0.9, (4.5, 5.5), 5), (0.99, (8, 9.5), 7), (0.999, (50, 400), 9)]
)
def test_near_tangency_rounding_costs_the_rate_unless_the_step_projects_first(distance, plain, projected):
    near_tangent = pytest.importorskip("examples.paper").near_tangent
    assert near_tangent(distance, cf.CRM(project_first=True)) == pytest.approx(projected, abs=0.7)
    assert plain[0] < near_tangent(distance, cf.CRM()) < plain[1]  # the last depends on every rounding error


def test_on_the_axis_of_symmetry_crm_takes_drs_steps_and_cycles():
    sets, axis = [cf.Sphere([0, 0, -0.5], 1), cf.Hyperplane([0, 0, 1], 0)], np.array([0, 0, 1])
    for method in ("crm", "dr"):
        iterates = cf.iterate(sets, 0.1 * axis, 8, method=method)
        np.testing.assert_allclose(iterates, np.outer([0.1, -0.4, -0.9, 0.6] * 2 + [0.1], axis), atol=1e-14)


@pytest.mark.parametrize("dimension", [1, 3, 9])
@pytest.mark.parametrize("distance", [0.8, 0.85])
def test_from_a_point_of_a_subspace_the_error_is_squared_with_a_known_factor(dimension, distance):
    """Along the subspace a step is t -> (hypot(t, d) - d²) / t, whose second derivative at the root is d² / root."""
    *directions, across = np.linalg.qr(np.random.default_rng(dimension).normal(size=(10, 10)))[0]
    foot, root = distance * across, math.sqrt(1 - distance**2)
    sets = [cf.Sphere([0] * 10, 1), cf.Subspace(directions[:dimension], foot)]
    before, after = np.linalg.norm(
        cf.iterate(sets, foot + 2 * directions[0], 4)[3:] - foot - root * directions[0], axis=1
    )
    assert after / before**2 == pytest.approx(distance**2 / (2 * root), rel=0.01)


def test_at_a_tangent_hyperplane_each_step_only_halves_the_error():
    iterates = cf.iterate([cf.Sphere([0] * 4, 1), cf.Hyperplane([0, 0, 0, 1], 1)], [1, -1, 0.5, 1], 12)
    errors = np.linalg.norm(iterates[8:] - [0, 0, 0, 1], axis=1)
    np.testing.assert_allclose(errors[1:] / errors[:-1], 0.5, rtol=1e-4)


def subgradient_run(start, **options):
    """On the function whose graph is the upper half of the unit sphere about (0, …, 0, -1/2)."""
    f, df = (lambda x: np.sqrt(1 - x @ x) - 0.5), (lambda x: -x / np.sqrt(1 - x @ x))
    return cf.find_root(f, start, df=df, method="subgradient", **options)


def test_from_an_iterate_of_crm_subgradient_steps_follow_their_closed_form_and_stay_behind():
    ray, root = np.array([2, -3, 6, 0]) / 7, math.sqrt(0.75)
    ours = cf.iterate([cf.Sphere([0, 0, 0, -0.5], 1), cf.Hyperplane([0, 0, 0, 1], 0)], 2 * ray, 4)[1:]
    theirs = subgradient_run(ours[0, :3], max_iter=3, history=True).history.iterates
    r, s = ours @ ray, theirs @ ray[:3]
    np.testing.assert_allclose(ours[1:], np.outer((np.hypot(r, 0.5) - 0.25) / r, ray)[:-1], rtol=0, atol=1e-14)
    np.testing.assert_allclose(theirs[1:], np.outer((1 - np.sqrt(1 - s * s) / 2) / s, ray[:3])[:-1], rtol=0, atol=1e-14)
    assert (abs(r - root) < abs(s - root))[1:].all()


@pytest.mark.parametrize("radius", [0.59, 0.61])
def test_subgradient_steps_stay_in_their_domain_only_from_beyond_three_fifths(radius):
    assert subgradient_run(np.full(4, radius / 2)).converged == (radius > 0.6)
