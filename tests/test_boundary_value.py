"""Boundary value problems, in each form."""

import pickle

import numpy as np
import pytest

import crmfast as cf
from crmfast.problems import Jump, boundary_value
from tests.helpers import assert_all_paths_agree, assert_same_result


def sign(t, y, slope):
    return np.where(y < 0, -1.0, 1.0)


def burden(t, y, slope):
    return (32 + 2 * t**3 - y * slope) / 8


def bratu_exact(t, theta=1.517164599050754):
    return 2 * np.log(np.cosh(theta / 4) / np.cosh((t - 0.5) * theta / 2))


PAPER = (-1, 1), (-1, 1), 20
PROBLEMS = {  # f, interval, boundary, the exact y, and for 20 points y1 and a bound on the grid's error
    "sign": (sign, (-1, 1), (-1, 1), lambda t: t * (1 + abs(t)) / 2, -0.861570024835331, 1.2e-3),
    "burden": (burden, (1, 3), (17, 43 / 3), lambda t: t * t + 16 / t, 15.8074128631508, 2.3e-3),
    "bratu": (lambda t, y, s: -np.exp(y), (0, 1), (0, 0), bratu_exact, 0.0250214833536447, 3.3e-5),
    "square": (lambda t, y, s: 1.5 * y * y, (0, 1), (4, 1), lambda t: 4 / (1 + t) ** 2, 3.64505903262508, 1.2e-3),
    "cube": (lambda t, y, s: 2 * y**3, (1, 2), (0.25, 0.2), lambda t: 1 / (t + 3), 0.247058890671279, 3.2e-7),
    "log": (lambda t, y, s: np.log(t) - y - s * s, (1, 2), (0, np.log(2)), np.log, 0.0465242082294418, 1.4e-5),
}
FORMS = [
    {},
    *(
        {"form": form, "projection": projection}
        for form in ("compact", "product")
        for projection in ("branch", "nearest")
    ),
]


def solved(problem, values=None, **options):
    result = cf.solve(problem.sets, problem.start(values), **options)
    assert result.converged
    return problem.solution(result.x)


@pytest.mark.parametrize("values", [None, 0, 0.5, -1, 2])
@pytest.mark.parametrize("name", PROBLEMS)
def test_defaults_find_the_discrete_solution(name, values):
    *posed, _, first, _ = PROBLEMS[name]
    assert solved(boundary_value(*posed, 20), values, max_iter=200)[0] == pytest.approx(first, abs=1e-9)


@pytest.mark.parametrize("points", [6, 50, 200, 2000])
@pytest.mark.parametrize("name", PROBLEMS)
def test_any_grid_takes_few_steps_and_errs_as_h_squared(name, points):
    *posed, exact, _, error = PROBLEMS[name]
    problem = boundary_value(*posed, points)
    assert (
        abs(solved(problem, 0.5, max_iter=400) - exact(problem.t)).max()
        < 1.1 * error * (21 / (points + 1)) ** 2 + 1e-10
    )


@pytest.mark.parametrize(
    "posed",
    [
        (lambda t, y, s: 1e4 * y, (0, 1), (1, 1), 100),
        (lambda t, y, s: -50 * s, (0, 1), (0, 1), 100),
        (lambda t, y, s: -100 * y, (0, 1), (0, 1), 100),
        (lambda t, y, s: 5 * np.sinh(5 * y), (0, 1), (0, 1), 100),
        (lambda t, y, s: y**1.5 / np.sqrt(t), (0, 5), (1, 0), 100),
        (lambda t, y, s: -abs(y), (0, 4), (0, -2), 100),
        (lambda t, y, s: 2, (0, 1), (0, 1), 1),
    ],
    ids=["stiff", "layer", "oscillating", "troesch", "limited domain", "kink", "one point and a scalar f"],
)
def test_harder_problems_satisfy_their_equations(posed):
    f, (a, b), (first, last), points = posed
    y, h = np.r_[first, solved(boundary_value(*posed), -0.5), last], (b - a) / (points + 1)
    right = f(np.linspace(a, b, points + 2)[1:-1], y[1:-1], (y[2:] - y[:-2]) / (2 * h))
    assert abs(np.diff(y, 2) - h * h * right).max() < 1e-8


@pytest.mark.parametrize("scale", [2.0**-500, 2.0**500])
def test_scaling_y_scales_the_answer(scale):
    problem = boundary_value(
        lambda t, y, s: scale * burden(t, y / scale, s / scale), (1, 3), (17 * scale, 43 / 3 * scale), 20
    )
    assert solved(problem, atol=1e-10 * scale)[0] / scale == pytest.approx(15.8074128631508, abs=1e-9)


def test_the_second_lifted_set_projects_orthogonally():
    problem, rng = boundary_value(burden, (1, 3), (17, 43 / 3), 30), np.random.default_rng(0)
    x, other = rng.normal(size=(2, 90))
    p, q = problem.sets[1].project(x), problem.sets[1].project(other)
    assert abs((x - p) @ (q - p)) < 1e-11
    assert problem.sets[1].distance(p) < 1e-13


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("method", ["auto", "crm", "dr"])
def test_no_solution_is_no_success(form, method):
    """On an odd grid the middle value would have to be 0, with y'' = 0."""
    problem = boundary_value(Jump(), (-1, 1), (-1, 1), 5, **form)
    assert not cf.solve(problem.sets, problem.start(0.5), method=method, max_iter=300).converged


@pytest.mark.parametrize("form", ["compact", "product"])
@pytest.mark.parametrize("f", [Jump(), sign])
def test_a_point_on_the_wrong_branch_does_not_pass_for_a_solution(form, f):
    y = np.array([-1.5, 0.1, 0.7])  # second differences of -1, -1 and 1, though the middle value is positive
    problem = boundary_value(f, (0, 4), (-4.1, 2.3), 3, form=form)
    np.testing.assert_allclose(problem.defects(problem.start(y)), [0, 2, 0], atol=1e-12)
    assert cf.solve(problem.sets, problem.start(y), max_iter=0).residual > 0.1


@pytest.mark.parametrize(
    ("form", "projection", "method", "steps"),
    [
        ("product", "branch", cf.CRM(project_first=True), 135090),
        ("product", "branch", cf.LT(project_first=True), 71866),
        ("compact", "branch", cf.DR(), 480901),
        ("compact", "nearest", cf.DR(), 425210),
    ],
)
@pytest.mark.slow
def test_the_steps_until_the_defects_stay_small(form, projection, method, steps):
    problem = boundary_value(Jump(), *PAPER, form=form, projection=projection)
    y = problem.solution(cf.iterate(problem.sets, problem.start(0.5), steps + 20_000, method=method)[steps - 1000 :])
    defects = abs(np.diff(y, 2, prepend=-1, append=1) - (2 / 21) ** 2 * np.sign(y)).max(axis=1)
    assert np.flatnonzero(defects >= 1e-6)[-1] == pytest.approx(1000, abs=100)


@pytest.mark.parametrize("form", ["compact", "product"])
def test_a_python_jump_follows_branches_as_the_compiled_one(form):
    ours, theirs = (boundary_value(f, *PAPER, form=form) for f in (Jump(), sign))
    for x in np.random.default_rng(1).normal(scale=0.01, size=(10, ours.start().size)):
        for compiled, python in zip(ours.sets, theirs.sets, strict=True):
            np.testing.assert_allclose(compiled.project(x), python.project(x), rtol=0, atol=1e-15)


def test_the_nearest_projection_is_no_farther_than_any_member():
    equation = boundary_value(Jump(), (0, 4), (0, 0), 3, form="product", projection="nearest").sets[1]
    rng = np.random.default_rng(2)
    left, y = rng.uniform(-3, 3, size=(2, 20000))
    members = np.c_[left, y, 2 * y - left + np.sign(y)]
    for x in rng.normal(size=(50, 3)):
        p = equation.project(x)
        assert abs(np.diff(p, 2)[0]) == pytest.approx(1) and np.diff(p, 2)[0] * p[1] >= 0
        assert np.linalg.norm(p - x) <= np.linalg.norm(members - x, axis=1).min()


@pytest.mark.parametrize("form", ["compact", "product"])
def test_the_papers_forms_solve_a_smooth_problem(form):
    posed = burden, (1, 3), (17, 43 / 3), 3
    np.testing.assert_allclose(solved(boundary_value(*posed, form=form)), solved(boundary_value(*posed)), atol=1e-8)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_core_batch_reference_and_pickles_agree(form):
    problem = boundary_value(Jump(), (-1, 1), (-1, 1), 6, **form)
    starts = np.array([problem.start(values) for values in np.random.default_rng(3).normal(scale=0.2, size=(3, 6))])
    for method in ("auto", "crm", "dr"):
        assert_all_paths_agree(problem.sets, starts, method, max_iter=25)
    want = cf.solve(problem.sets, starts[0], max_iter=25)
    for sets in (pickle.loads(pickle.dumps(problem)).sets, pickle.loads(pickle.dumps(problem.sets))):
        assert_same_result(cf.solve(sets, starts[0], max_iter=25), want)
    assert b"crmfast._" not in pickle.dumps(problem.sets)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_solution_undoes_start(form):
    problem, values = boundary_value(Jump(), *PAPER, **form), np.random.default_rng(4).normal(size=20)
    np.testing.assert_array_equal(problem.solution(problem.start(values)), values)
    np.testing.assert_allclose(problem.solution([problem.start(), problem.start(3)]), [problem.t, [3] * 20], atol=1e-15)


def test_f_may_overwrite_its_arguments_and_reuse_its_result():
    out = np.empty(20)

    def careless(t, y, slope):
        out[:] = burden(t, y, slope)
        t[:] = y[:] = slope[:] = 0
        return out

    assert solved(boundary_value(careless, (1, 3), (17, 43 / 3), 20))[0] == pytest.approx(15.8074128631508, abs=1e-9)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"f": 1}, TypeError, "f must be callable"),
        ({"f": lambda t, y, s: y[1:]}, ValueError, "f returned shape"),
        ({"f": lambda t, y, s: 1j * y}, TypeError, "complex"),
        ({"f": lambda t, y, s: 1 // 0}, ZeroDivisionError, "zero"),
        ({"interval": (1, 1)}, ValueError, "interval"),
        ({"interval": (0, 1, 2)}, ValueError, "interval has shape"),
        ({"boundary": (0, np.nan)}, ValueError, r"boundary\[1\] is NaN"),
        ({"points": 0}, ValueError, "points"),
        ({"points": 2.5}, TypeError, "points"),
        ({"points": 10**13}, MemoryError, "points"),
        ({"form": "other"}, ValueError, "form"),
        ({"form": "lifted", "projection": "branch"}, ValueError, "projection"),
        ({"form": "compact", "projection": "nearest"}, ValueError, "Jump"),
    ],
)
def test_bad_arguments(change, error, words):
    with pytest.raises(error, match=words):
        boundary_value(**{"f": sign, "interval": (0, 1), "boundary": (0, 1), "points": 5, **change})


def test_points_of_the_wrong_size():
    problem = boundary_value(sign, *PAPER)
    with pytest.raises(ValueError, match="values has shape"):
        problem.start(np.zeros(22))
    with pytest.raises(ValueError, match="60 real numbers"):
        problem.solution(np.zeros(20))
    with pytest.raises(ValueError, match="start method"):
        cf.solve(problem.sets, np.zeros(20))


def test_a_projection_alone_chooses_the_compact_form():
    assert repr(boundary_value(sign, *PAPER, projection="branch")) == repr(
        boundary_value(sign, *PAPER, form="compact", projection="branch")
    )
