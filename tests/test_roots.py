"""find_root, and the theorems on CRM between a graph and the axis."""

import math
import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.helpers import assert_same_result

AXIS = cf.Hyperplane([0, 1], 0)
METHODS = ["crm", "newton", "subgradient", "dr", "lt", "auto", cf.CRM(project_first=True), cf.CRM(eps=1e-9), cf.DR(0.5)]
every_method = pytest.mark.parametrize("method", METHODS, ids=str)


def signed_power(t, p=0.5):
    return math.copysign(abs(t) ** p, t)


def steps_to(iterates, root, error):
    return int(np.flatnonzero(norm((iterates - root).reshape(len(iterates), -1), axis=1) <= error)[0])


def crm_errors(f, start, root, steps):
    return norm(cf.iterate([cf.Graph(f), AXIS], [start, 0], steps) - [root, 0], axis=1)


def test_rate_at_a_concave_root_of_finite_slope_is_at_least_quadratic():
    iterates = cf.iterate([cf.Graph(math.sin), AXIS], [1.2, 0], 6)[:, 0]
    assert cf.convergence_rate(abs(iterates)).order > 2
    assert_array_equal(np.sign(iterates[:4]), [1, -1, 1, -1])


def test_rate_at_a_concave_root_of_infinite_slope_is_superlinear():
    assert cf.convergence_rate(crm_errors(lambda t: signed_power(t, 0.6), 2, 0, 12)).order > 1.5
    assert cf.convergence_rate(crm_errors(signed_power, 6.25, 0, 15)).kind == "finite"


def test_rate_at_a_convex_simple_root_is_quadratic():
    assert cf.convergence_rate(crm_errors(lambda t: t * t - 1, 3, 1, 6)).kind == "quadratic"
    assert (cf.iterate([cf.Graph(lambda t: t * t - 1), AXIS], [3, 0], 3)[:, 0] > 1).all()


@pytest.mark.parametrize("m", [2, 3, 4])
def test_rate_at_a_multiple_root_is_linear_as_newtons(m):
    newton = cf.find_root(lambda t: t**m, 2, method="newton", history=True).history.iterates
    for errors in (crm_errors(lambda t: t**m, 2, 0, 14), newton):
        rate = cf.convergence_rate(errors)
        assert (rate.kind, rate.factor) == ("linear", pytest.approx((m - 1) / m, abs=1e-3))


def test_a_straight_piece_takes_one_step():
    assert crm_errors(lambda t: max(2 * t - 2, -1), 4, 1, 1)[1] < 1e-14


@pytest.mark.parametrize("n", [1, 2, 5])
def test_crm_is_the_subgradient_step_from_the_nearest_point(n):
    def f(t):
        return np.sum(np.cosh(t)) - n - 1

    graph, plane = cf.Graph(f, df=np.sinh), cf.Hyperplane(np.arange(n + 1) == n, 0)
    for x in np.random.default_rng(n).standard_normal((10, n + 1)):
        y, g = graph.project(x)[:n], np.sinh(graph.project(x)[:n])
        assert_allclose(x[:n], y + (f(y) - x[n]) * g, rtol=0, atol=1e-13)
        step = y - f(y) * g / (g @ g)
        assert_allclose(cf.iterate([graph, plane], x, 1)[1], [*step, 0], rtol=1e-11, atol=1e-12)
        assert_allclose(cf.find_root(f, y, df=np.sinh, method="subgradient", max_iter=1).iterate, step)


def test_at_a_kink_crm_takes_the_subgradient_that_points_to_the_iterate():
    assert_allclose(cf.iterate([cf.Graph(lambda t: abs(t) + 1), AXIS], [0.5, 0], 1)[1], [-2, 0], atol=1e-12)
    assert cf.find_root(lambda t: abs(t) + 1, 0.5, max_iter=1).iterate == pytest.approx(-2)


@pytest.mark.parametrize(
    ("f", "root", "reach"),
    [(math.sin, 0, 1.5), (signed_power, 0, 9), (lambda t: t * t - 1, 1, 9), (lambda t: t**3, 0, 9)],
)
def test_a_step_ends_no_farther_from_the_root_than_newtons(f, root, reach):
    for start in root + np.linspace(0.3, reach, 9):
        crm, newton = (cf.find_root(f, start, method=method, max_iter=1).iterate for method in ("crm", "newton"))
        assert abs(crm - root) <= abs(newton - root)


def test_step_counts_of_the_examples():
    def counts(iterates, root):
        return [steps_to(iterates, root, error) for error in (1e-6, 1e-12)]

    parabola = [cf.Graph(lambda t: t * t - 1, df=lambda t: 2 * t), AXIS]
    assert counts(cf.iterate(parabola, [3, 0], 5), [1, 0]) == [3, 4]
    assert counts(cf.iterate(parabola, [3, 0], 40, method="dr"), [1, 0]) == [19, 36]
    arc = cf.find_root(
        lambda t: math.sqrt(1 - t * t) - 0.5, 0.9999, domain=(-1, 1), method="newton", atol=0, history=True
    )
    assert counts(arc.history.iterates, math.sqrt(0.75)) == [6, 7]
    assert steps_to(cf.iterate([cf.Graph(signed_power), AXIS], [6.25, 0], 14), 0, 1e-10) == 13
    assert_allclose(cf.iterate([cf.Graph(lambda t: t * t), AXIS], [3, 0], 40, method="dr")[-1], [0, -1.108], atol=5e-4)


@pytest.mark.parametrize(("m", "least", "most"), [(2, 1e-9, 3e-8), (3, 3e-5, 2e-4)])
def test_plain_steps_turn_colinear_near_a_tangency(m, least, most):
    assert least < crm_errors(lambda t: t**m, 3, 0, 60)[-1] < most


@pytest.mark.parametrize("df", [None, lambda t: 0.5 / math.sqrt(abs(t))])
def test_crm_solves_where_newton_cycles(df):
    def f(t):
        return t / math.sqrt(abs(t))

    crm, newton = (cf.find_root(f, 6.25, df=df, method=method, history=True) for method in ("crm", "newton"))
    assert crm.converged and abs(f(crm.x)) < 1e-10
    assert newton.status == "stalled"
    assert_allclose(newton.history.iterates[:3], [6.25, -6.25, 6.25])


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("with_df", [True, False])
def test_estimated_multiplicity_halves_the_steps(m, with_df):
    rng = np.random.default_rng(m)
    for root, size, bend, offset in rng.uniform([-9, -2, 0, 0.3], [9, 2, 0.5, 3], (12, 4)).tolist():

        def f(t, root=root, size=size, bend=bend):
            return 10**size * (t - root) ** m * math.exp(bend * (t - root))

        def df(t, root=root, bend=bend, f=f):
            return f(t) * (m / (t - root) + bend) if t != root else 0.0

        runs = [
            cf.find_root(f, root + offset, df=df if with_df else None, multiplicity=k, history=True)
            for k in (1, "auto", m)
        ]
        plain, estimated, given = (steps_to(run.history.iterates, root, 1e-4) for run in runs)
        assert 2 * max(estimated, given) <= plain
        assert all(run.converged and abs(run.x - root) < 1e-9 for run in runs)


@pytest.mark.parametrize("method", ["crm", "newton"])
@pytest.mark.parametrize("f", [lambda t: t * t - 1, lambda t: t**5 - 2, lambda t: math.exp(t) - 3, math.sinh])
def test_estimating_does_no_harm_at_simple_roots(f, method):
    for start in (1.5, 4, 30):
        plain, estimated = (cf.find_root(f, start, method=method, multiplicity=k) for k in (1, "auto"))
        assert estimated.converged and estimated.iterations <= plain.iterations
        assert estimated.x == pytest.approx(plain.x, abs=1e-9)


@every_method
@pytest.mark.parametrize("start", [2, [2], [2, 1, -1], [[2, 1], [0, 1]]], ids=str)
def test_points_have_the_shape_of_the_start(method, start):
    shape, states = np.shape(start), []

    def f(t):
        assert np.shape(t) == shape and (type(t) is float or shape)
        return np.sum(t * t) - 2

    result = cf.find_root(f, start, df=lambda t: 2 * t, method=method, history=True, callback=states.append)
    assert result.converged and result.x.shape == result.iterate.shape == shape
    assert abs(np.sum(result.x**2) - 2) <= result.residual <= 1e-10 + 1e-13 * norm(result.x)
    assert_array_equal(result.history.iterates, [start, *(state.iterate for state in states)])
    assert [state.iterations for state in states] == list(range(1, result.iterations + 1))
    assert (result.history.residuals[-1], result.history.projections[-1]) == (result.residual, result.projections)


@every_method
def test_a_run_stops_and_continues(method):
    def f(t):
        return t**3 - 2 * t - 5

    whole = cf.find_root(f, 30, method=method)
    for part in (
        cf.find_root(f, 30, method=method, max_iter=1),
        cf.find_root(f, 30, method=method, callback=lambda s: 1),
    ):
        assert part.iterations == 1 and part.status in ("max_iter", "stopped")
        rest = cf.find_root(f, pickle.loads(pickle.dumps(part)), history=True)
        assert_same_result(rest, whole)
    assert cf.find_root(lambda t: t - 7, whole).x == pytest.approx(7)


@pytest.mark.parametrize("method", ["crm", "newton", "dr", "lt", "auto"])
@pytest.mark.parametrize(
    ("f", "start"),
    [
        (lambda t: (t + 2) ** 2 + 0.25, -2),
        (lambda t: t * t + 1e-12, 1),
        (lambda t: np.exp(-t), 730),
        (lambda t: np.exp(-t), 30),
        (np.reciprocal, 1e-12),
        (lambda t: t - 0.3 + math.copysign(1, t - 0.3), 2),
        (lambda t: math.sqrt(abs(t)) + 1, 1),
        (lambda t: np.sqrt(t - 1) + 1e-3, 2),
        (lambda t: np.nan, 1),
    ],
    ids=["flat start", "near miss", "underflow", "decay", "pole", "jump", "cusp", "end", "undefined"],
)
def test_only_a_root_converges(f, start, method):
    result = cf.find_root(f, start, method=method, max_iter=70)
    assert not result.converged and np.isfinite(result.x)


def test_a_flat_start_is_left_or_reported():
    def run(method):
        return cf.find_root(lambda t: (t + 2) ** 2 - 9, -2.0, df=lambda t: 2 * (t + 2), method=method)

    assert [run(method).x for method in ("crm", "dr")] == pytest.approx([-5, -5])
    assert (run("newton").status, run("newton").x) == ("stalled", -2)


@pytest.mark.parametrize("method", ["crm", "newton", "auto"])
@pytest.mark.parametrize(
    ("f", "root", "error"),
    [
        (lambda t: 1e15 * (t * t - 2), math.sqrt(2), 1e-10),
        (lambda t: t**3, 0, 1e-9),
        (lambda t: 1 - math.cos(t), 0, 1e-7),
        (lambda t: math.exp(t) - 1 - t, 0, 1e-5),
        (lambda t: t**3 - 3.3 * t * t + 3.63 * t - 1.331, 1.1, 1e-4),
    ],
    ids=["steep", "triple", "rounded to zero", "cancelling", "expanded"],
)
def test_roots_that_rounding_hides(f, root, error, method):
    result = cf.find_root(f, 1.5, method=method)
    assert result.converged and abs(result.x - root) < error


@pytest.mark.parametrize("method", ["crm", "newton"])
def test_scale_does_not_matter(method):
    assert cf.find_root(lambda t: 1e-14 * (t * t - 4), 3, method=method).x == pytest.approx(2, abs=1e-10)
    assert cf.find_root(lambda t: t - 1, 1e-300, method=method).x == pytest.approx(1)
    for scale in (2.0**-500, 2.0**500):
        result = cf.find_root(lambda t, scale=scale: t * (t / scale) - 2 * scale, 3 * scale, method=method, atol=0)
        assert result.converged and result.x / scale == pytest.approx(math.sqrt(2), rel=1e-12)


@every_method
def test_f_is_called_only_in_its_domain(method):
    def f(t):
        assert 0.1 <= t <= 9
        return math.log(t)

    assert cf.find_root(f, 20, domain=(0.1, 9), method=method).x == pytest.approx(1)
    assert not cf.find_root(f, 5, domain=(2, 9), method=method, max_iter=70).converged


def test_failures_of_newtons_method_are_named():
    assert cf.find_root(np.cbrt, 1, method="newton").status == "diverged"
    assert cf.find_root(np.log, 5, method="newton").status == "nonfinite"


@pytest.mark.parametrize(
    ("options", "kind", "text"),
    [
        ({"method": "secant"}, ValueError, "method 'secant' is unknown.*newton"),
        ({"method": 3}, TypeError, "method must be"),
        ({"multiplicity": 0}, ValueError, "multiplicity is zero"),
        ({"multiplicity": "two"}, ValueError, "multiplicity must be"),
        ({"multiplicity": 2, "method": "dr"}, ValueError, "multiplicity does not apply"),
        ({"x0": np.nan}, ValueError, "x0 is NaN"),
        ({"x0": 1j}, TypeError, "x0 must be real"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"f": None}, TypeError, "f must be callable"),
        ({"df": 1}, TypeError, "df must be callable"),
        ({"domain": ([0, 0], [1, 1])}, ValueError, "domain has shape"),
        ({"atol": -1}, ValueError, "atol is negative"),
        ({"callback": 1}, TypeError, "callback must be callable"),
        ({"history": True, "max_iter": 10**15}, MemoryError, "history"),
    ],
)
def test_bad_input_is_named(options, kind, text):
    with pytest.raises(kind, match=text):
        cf.find_root(**{"f": math.sin, "x0": 1.0, **options})


@pytest.mark.parametrize("method", ["crm", "newton", "dr"])
def test_a_progress_bar_counts_the_steps(method, capsys):
    pytest.importorskip("tqdm")
    result = cf.find_root(math.sin, 1.0, method=method, max_iter=99, progress=True)
    assert result.converged and f" {result.iterations}/99 " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("f", "x0", "options", "root"),
    [
        (lambda t: math.sqrt(1 - t * t) - 0.5, 0.9999, {}, 0.75**0.5),
        (lambda t: math.log(t) - 1, 10, {"domain": (0, math.inf)}, math.e),
        (lambda t: math.log(t) - 1, 10, {"method": "dr"}, math.e),
        (lambda t: (t - 1) / math.sqrt(abs(t - 1)), 7.25, {}, 1),
        (lambda t: math.copysign(abs(t - 1) ** 0.5, t - 1), 7.25, {"df": lambda t: 0.5 / abs(t - 1) ** 0.5}, 1),
    ],
)
def test_functions_that_raise_where_they_are_undefined(f, x0, options, root):
    result = cf.find_root(f, x0, **options)
    assert result.converged and abs(result.x - root) < 1e-9


@pytest.mark.parametrize("method", ["crm", "newton", "dr"])
def test_a_function_defined_nowhere_raises(method):
    with pytest.raises(ZeroDivisionError):
        cf.find_root(lambda t: t / 0, 1.0, method=method)


@pytest.mark.parametrize(("f", "root"), [(lambda t: 0.1 * (t - 3), 3), (lambda t: np.sqrt(t) - 2, 4)])
def test_a_slow_spiral_is_not_taken_for_a_stall(f, root):
    result = cf.find_root(f, 2.5, method="dr")
    assert result.converged and abs(result.x - root) < 1e-9


@pytest.mark.parametrize("f", [lambda t: 1 / (t - 1), lambda t: (t - 1) / abs(t - 1)])
def test_a_hole_at_a_pole_or_a_jump_is_no_root(f):
    assert not cf.find_root(f, 1.1, max_iter=200).converged


@pytest.mark.parametrize("method", ["crm", "auto"])
@pytest.mark.parametrize(
    ("f", "start", "root"),
    [
        (lambda rate: 1100 / (1 + rate) ** 1.5 - 1000, 0.1, 1.1 ** (2 / 3) - 1),
        (lambda t: t**0.5 - 3, 1.0, 9),
        (lambda t: t**0.5 - 3, -4.0, 9),
        (lambda t: np.emath.sqrt(t) - 3, -4.0, 9),
        (lambda t: np.complex64(1j) if t < 0 else t - 9, -4.0, 9),
    ],
)
def test_a_complex_value_counts_as_undefined(f, start, root, method):
    result = cf.find_root(f, start, method=method)
    assert result.converged and abs(result.x - root) < 1e-8


@pytest.mark.parametrize("start", [5.0, [5.0, 1.0]], ids=str)
def test_differences_stand_in_for_a_complex_gradient(start):
    result = cf.find_root(lambda t: np.sum(t * t) - 4, start, df=lambda t: 1j * t)
    assert result.converged and norm(result.x) == pytest.approx(2)


def test_a_function_that_is_real_nowhere_is_named():
    assert cf.find_root(lambda t: t**0.5 - 3, -1.0, method="newton").status == "nonfinite"
    with pytest.raises(TypeError, match="f returned the complex"):
        cf.find_root(lambda t: t + 1j, 1.0)


def hemisphere(x):
    return np.sqrt(1 - x @ x) - 0.5


def hemisphere_gradient(x):
    return -x / np.sqrt(1 - x @ x)


def test_subgradient_steps_on_a_hemisphere_follow_their_recurrence_behind_crm():
    sets = [cf.Sphere([0] * 9 + [-0.5], 1), cf.Hyperplane([0] * 9 + [1], 0)]
    ray = np.r_[np.arange(1, 10), 0] / math.sqrt(285)
    crm = cf.iterate(sets, 2 * ray, 4)[1:]
    run = cf.find_root(hemisphere, crm[0, :9], df=hemisphere_gradient, method="subgradient", max_iter=3, history=True)
    radii = [norm(crm[0])]
    for _ in range(3):
        radii.append((1 - math.sqrt(1 - radii[-1] ** 2) / 2) / radii[-1])
    assert_allclose(run.history.iterates, np.outer(radii, ray[:9]), atol=1e-14)
    assert (abs(norm(crm, axis=1) - 0.75**0.5) < abs(np.subtract(radii, 0.75**0.5)))[1:].all()


@pytest.mark.parametrize(("radius", "converged"), [(0.59, False), (0.61, True)])
def test_subgradient_steps_leave_the_hemisphere_from_a_radius_below_three_fifths(radius, converged):
    result = cf.find_root(hemisphere, np.full(9, radius / 3), df=hemisphere_gradient, method="subgradient")
    assert result.converged == converged
