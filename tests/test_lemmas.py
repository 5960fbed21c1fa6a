"""The paper's lemmas, and what follows from them, as properties of random problems."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.helpers import CORE_METHODS

KINDS = {
    "sphere": lambda z, a, b, s=1: cf.Sphere(s * (z + a), s * norm(a)),
    "ball": lambda z, a, b, s=1: cf.Ball(s * (z + a), s * 1.1 * norm(a)),
    "halfspace": lambda z, a, b, s=1: cf.Halfspace(a, s * (a @ z)),
    "hyperplane": lambda z, a, b, s=1: cf.Hyperplane(a, s * (a @ z)),
    "line": lambda z, a, b, s=1: cf.Subspace([a], s * z),
    "affine": lambda z, a, b, s=1: cf.Affine([a, b], [s * (a @ z), s * (b @ z)]),
    "box": lambda z, a, b, s=1: cf.Box(s * (z - abs(a)), s * (z + abs(b))),
}
AFFINE = ["hyperplane", "line", "affine"]
CONVEX = ["ball", "halfspace", "box", *AFFINE]


@st.composite
def problems(draw, first=tuple(KINDS), second=tuple(KINDS)):
    """Two sets through a point z, z itself, and a start."""
    rng, n = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(3, 12))
    z, x = rng.standard_normal((2, n))
    a, b = (KINDS[draw(st.sampled_from(kinds))](z, *rng.standard_normal((2, n))) for kinds in (first, second))
    return a, b, z, 3 * x


def step(a, b, x, method="crm"):
    return cf.iterate([a, b], x, 1, method=method)[1]


def assume_proper(a, b, x):
    u, v = a.project(x) - x, b.project(a.reflect(x)) - a.reflect(x)
    assume(min(norm(u), norm(v)) > 1e-3 and abs(u @ v) < 0.9999 * norm(u) * norm(v))
    return u, v


@given(problems(), st.sampled_from(["crm", "dr"]))
def test_the_shadow_of_a_fixed_point_is_feasible(problem, method):
    a, b, _, x = problem
    x = cf.iterate([a, b], x, 400, method=method)[-1]
    assume(norm(step(a, b, x, method) - x) < 1e-11)
    assert b.distance(a.project(x)) < 1e-9


@given(problems(first=["hyperplane"]))
def test_a_proper_step_lands_in_a_hyperplane_a(problem):
    a, b, _, x = problem
    assume_proper(a, b, x)
    assert a.distance(step(a, b, x)) < 1e-10


@given(problems(second=["hyperplane"]))
def test_a_proper_step_lands_in_a_hyperplane_b(problem):
    a, b, _, x = problem
    assume_proper(a, b, x)
    assert b.distance(step(a, b, x)) < 1e-10


@given(problems(second=AFFINE))
def test_a_proper_step_stays_in_an_affine_b(problem):
    a, b, _, x = problem
    x = b.project(x)
    assume_proper(a, b, x)
    assert b.distance(step(a, b, x)) < 1e-9


@given(problems())
def test_from_a_point_of_a_the_step_is_the_projection_on_b(problem):
    a, b, _, x = problem
    x = a.project(x)
    assume(a.distance(x) < 1e-15)
    assert_allclose(step(a, b, x), b.project(x), atol=1e-11)


@given(problems())
def test_a_proper_step_is_the_circumcenter(problem):
    a, b, _, x = problem
    u, v = assume_proper(a, b, x)
    points, center = np.array([x, a.reflect(x), b.reflect(a.reflect(x))]), step(a, b, x)
    assert_allclose(norm(points - center, axis=1), norm(x - center), rtol=1e-10)
    assert_allclose(center, cf.circumcenter(points), atol=1e-8)
    tangents = cf.Affine([u, v], [u @ (x + u), v @ (x + 2 * u + v)])
    assert_allclose(center, tangents.project(x), atol=1e-8)


@given(problems(first=["hyperplane"], second=["hyperplane"]))
def test_two_hyperplanes_take_one_step(problem):
    a, b, _, x = problem
    assume_proper(a, b, x)
    assert cf.solve([a, b], x, method="crm").iterations == 1


@given(problems(first=CONVEX, second=AFFINE))
def test_convex_steps_come_no_farther_from_a_solution(problem):
    a, b, z, x = problem
    x = b.project(x)
    assume_proper(a, b, x)
    assert norm(step(a, b, x) - z) <= norm(x - z) + 1e-10


@given(st.integers(0, 2**32), st.sampled_from([*CORE_METHODS, cf.LT()]), st.sampled_from([2, 3]))
def test_methods_commute_with_shifting_rotating_and_scaling(seed, method, count):
    rng = np.random.default_rng(seed)
    center, direction, x, shift = rng.standard_normal((4, 5))
    turn, factor = np.linalg.qr(rng.standard_normal((5, 5)))[0], rng.uniform(0.1, 10)

    def run(move, size):
        line = cf.Subspace([move(direction) - move(0 * x)], move(center + 0.1))
        return cf.iterate(
            [cf.Sphere(move(center), size), line, cf.Ball(move(x), size)][:count], move(x), 2, method=method
        )

    def moved(points):
        return factor * points @ turn + shift

    assert_allclose(run(moved, factor), moved(run(lambda point: point, 1)), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("method", [*CORE_METHODS, cf.LT(), cf.Cyclic()], ids=repr)
@pytest.mark.parametrize("scale", [2.0**-500, 2.0**500], ids=["tiny", "huge"])
def test_scaling_by_a_power_of_two_scales_the_answer_exactly(method, scale):
    rng = np.random.default_rng(0)
    for first in KINDS:
        for second in KINDS:
            z, x, *vectors = rng.standard_normal((6, 4))
            for count in (2, 3):
                results = []
                for s in (1, scale):
                    a, b = KINDS[first](z, *vectors[:2], s), KINDS[second](z, *vectors[2:], s)
                    sets = [a, b, cf.Ball(s * z, s)][:count]
                    results.append(cf.solve(sets, 3 * s * x, method=method, atol=1e-10 * s, max_iter=100))
                assert (results[1].status, results[1].projections) == (results[0].status, results[0].projections)
                assert_array_equal(results[1].x / scale, results[0].x)


@pytest.mark.parametrize("angle", [0.02, 0.1])
def test_from_a_point_of_a_hyperplane_b_the_step_turns_colinear_at_one_minus_the_cosine(angle):
    sets = [cf.Subspace([[np.cos(angle), np.sin(angle)]]), cf.Hyperplane([0, 1], 0)]
    proper, colinear = (step(*sets, [2, 0], cf.CRM(eps=share * (1 - np.cos(angle)))) for share in (0.9, 1.1))
    assert_allclose(proper, [0, 0], atol=1e-12)
    assert_allclose(colinear, step(*sets, [2, 0], "dr"), atol=1e-14)


@pytest.mark.parametrize("m", [2, 3])
def test_with_eps_zero_the_rate_at_a_multiple_root_holds_past_where_the_default_stops(m):
    sets = [cf.Graph(lambda t: t**m, df=lambda t: m * t ** (m - 1)), cf.Hyperplane([0, 1], 0)]
    errors = cf.iterate(sets, [2, 0], 40, method=cf.CRM(eps=0))[30:, 0]
    assert_allclose(errors[1:] / errors[:-1], 1 - 1 / m, rtol=1e-3)


@pytest.mark.parametrize("n", [1, 3])
def test_a_colinear_step_below_a_graph_goes_down_by_the_functions_value(n):
    up = np.eye(n + 1)[n]
    sets = [cf.Graph(lambda t: np.sum(t * t) + 1.5, df=lambda t: 2 * t), cf.Hyperplane(up, 0)]
    assert_allclose(cf.iterate(sets, up / 2, 3), np.outer([0.5, -1, -2.5, -4], up), atol=1e-12)


@given(problems(first=["sphere"], second=["line"]))
def test_lt_is_the_circumcenter_of_three_points_made_from_two_steps_of_dr(problem):
    a, b, _, x = problem
    _, once, twice = cf.iterate([a, b], x, 2, method="dr")
    along = (twice - once) / norm(twice - once)
    assume(abs((once - x) @ along) < 0.9999 * norm(once - x))
    points = [x, 2 * once - x, x + 2 * ((twice - x) @ along) * along]
    assert_allclose(step(a, b, x, "lt"), cf.circumcenter(points), atol=1e-8)
