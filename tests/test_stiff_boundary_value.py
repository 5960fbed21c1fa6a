"""Stiff boundary value problems, which the default method finishes with Newton's advice."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast.problems import Jump, boundary_value
from crmfast.problems._newton import solve_tridiagonal
from tests.helpers import assert_all_paths_agree, assert_same_result

EPS = 0.01
LAYERS = {
    "reaction": (lambda t, y, s: y / EPS**2, (0, 1), (1, 0)),
    "turning point": (lambda t, y, s: (y - t * s) / EPS, (-1, 1), (1, 2)),
    "exponential drift": (lambda t, y, s: (np.sin(t) * np.exp(2 * y) - np.exp(y) * s) / EPS, (0, 1), (0, 0)),
    "corner": (lambda t, y, s: (1 - s * s) / EPS, (0, 1), (1.7, 1.2)),
    "two layers": (lambda t, y, s: (y - y * s) / EPS, (0, 1), (1, -1 / 3)),
    "inner shock": (lambda t, y, s: (y - y * s) / EPS, (0, 1), (-7 / 6, 1.5)),
    "saturating uptake": (lambda t, y, s: y / (EPS + abs(y)) / EPS, (0, 1), (1, 1)),
    "charged cylinder": (lambda t, y, s: np.sinh(y) / EPS - s / t, (0.1, 1), (5, 0)),
    "troesch": (lambda t, y, s: 7 * np.sinh(7 * y), (0, 1), (0, 1)),
}
WALL = lambda t, y, s: np.sinh(y), (0, 10), (8, 0)


def solved(problem, values=None):
    result = cf.solve(problem.sets, problem.start(values), max_iter=500)
    assert result.converged
    return problem.solution(result.x)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_differs_from_collocation_by_the_grids_error(name):
    """Halving h quarters the error, so the error is about 4/3 of the change."""
    f, interval, (first, last) = posed = LAYERS[name]
    problem = boundary_value(*posed, 400)
    y, finer = solved(problem), solved(boundary_value(*posed, 801))[1::2]
    t, guess = np.r_[interval[0], problem.t, interval[1]], np.r_[first, y, last]
    theirs = pytest.importorskip("scipy.integrate").solve_bvp(
        lambda t, u: np.array([u[1], f(t, *u)]),
        lambda a, b: np.array([a[0] - first, b[0] - last]),
        t,
        np.array([guess, np.gradient(guess, t)]),
        tol=1e-5,
        max_nodes=20_000,
    )
    assert theirs.success
    assert abs(y - theirs.sol(problem.t)[0]).max() < min(1.5 * abs(y - finer).max(), 0.02)


@pytest.mark.parametrize("form", ["lifted", "compact"])
@pytest.mark.parametrize(
    ("f", "interval", "exact", "error"),
    [
        (*WALL[:2], lambda t: 4 * np.arctanh(np.tanh(2) * np.exp(-t)), 0.03),
        (lambda t, y, s: -100 * y * s, (0, 1), lambda t: np.tanh(50 * (t + 0.002)), 0.01),
        (lambda t, y, s: -100 * y * s, (-1, 1), lambda t: np.tanh(50 * t), 0.01),
        (lambda t, y, s: y**3 - y, (-10, 10), lambda t: np.tanh(t / 2**0.5), 1e-3),
    ],
    ids=["charged wall", "viscous layer", "shock that rounding could move", "front"],
)
def test_layers_with_closed_forms(f, interval, exact, error, form):
    problem = boundary_value(f, interval, exact(np.array(interval)), 400, form=form)
    assert_allclose(solved(problem), exact(problem.t), rtol=0, atol=error)


def test_the_product_form_is_advised_too():
    assert_allclose(solved(boundary_value(*WALL, 8, form="product")), solved(boundary_value(*WALL, 8)), atol=1e-9)


@pytest.mark.parametrize("values", [None, 0])
@pytest.mark.parametrize("rate", [20, 100])
def test_an_f_that_is_huge_on_the_chord_lets_no_wrong_point_pass(rate, values):
    problem = boundary_value(lambda t, y, s: rate * np.sinh(rate * y), (0, 1), (0, 1), 100)
    assert abs(problem.defects(problem.start(solved(problem, values)))).max() < 1e-12


def test_the_start_still_chooses_among_solutions():
    problem = boundary_value(lambda t, y, s: (y**3 - y) / EPS**2, (0, 1), (0, 0), 200, form="compact")
    assert [round(solved(problem, value)[100], 9) for value in (-0.5, 0.5)] == [-1, 1]


def test_a_run_that_leaves_the_domain_of_f_is_advised():
    problem = boundary_value(lambda t, y, s: y**1.5 / EPS, (0, 1), (1, 1), 20, form="compact")
    starts = np.array([problem.start(-1), problem.start()])
    assert cf.solve(problem.sets, starts[0], method="dr").status == "nonfinite"
    assert_allclose(solved(problem, -1), solved(problem), atol=1e-9)
    assert_all_paths_agree(problem.sets, starts, "auto", max_iter=100)


@pytest.mark.parametrize("form", ["lifted", "compact", "product"])
def test_the_jump_problem_gets_its_true_solution(form):
    problem, offset = boundary_value(Jump(), (-1, 1), (-1, 1), 20, form=form), (1 / 21) ** 2 / 2
    result, t = cf.solve(problem.sets, problem.start(0.5), max_iter=10**5), problem.t
    assert result.converged
    assert_allclose(problem.solution(result), np.sign(t) * (t * t / 2 - offset) + (0.5 + offset) * t, atol=1e-8)


def test_advice_is_one_step_of_a_watched_continued_or_batched_run():
    problem, seen = boundary_value(*WALL, 30), []
    sets, start = problem.sets, problem.start()
    result = cf.solve(sets, start, history=True, callback=lambda state: seen.append(state.x))
    assert (result.converged, result.iterations, len(seen), len(result.history.residuals)) == (True, 65, 65, 66)
    assert_array_equal([seen[-1], result.history.iterates[-1]], [result.x] * 2)
    assert max(entry.distance(result.x) for entry in sets) <= result.residual < 1.1e-10
    for steps in (40, 64):
        assert (early := cf.solve(sets, start, max_iter=steps)).status == "max_iter"
        assert early.iterations == steps
    assert_same_result(cf.solve(sets, cf.solve(sets, start, max_iter=40)), result)
    assert cf.solve(sets, early).converged and cf.solve(sets, result).converged
    assert_all_paths_agree(sets, np.array([start, problem.start(1)]), "auto", max_iter=100, references=1)


@pytest.mark.parametrize("method", ["crm", "dr", "lt"])
def test_plain_methods_get_no_advice(method):
    problem = boundary_value(*WALL, 30)
    result = cf.solve(problem.sets, problem.start(), method=method, max_iter=70)
    assert result.status == "max_iter"
    assert_array_equal(result.iterate, cf.iterate(problem.sets, problem.start(), 70, method=method)[-1])


@pytest.mark.parametrize(("ceiling", "converged"), [(9, True), (1, False)])
def test_advice_must_satisfy_further_sets(ceiling, converged):
    problem = boundary_value(*WALL, 30, form="compact")
    assert cf.solve([*problem.sets, cf.Box(-1, ceiling)], problem.start(), max_iter=70).converged == converged


def test_a_polyhedron_among_the_sets_still_counts_by_its_rows():
    problem = boundary_value(Jump(), (-1, 1), (-1, 1), 4, form="compact")
    rows = cf.Polyhedron(np.eye(10)[:3], -2, 2)
    first, last = (cf.solve(s, problem.start(), max_iter=0) for s in ([rows, *problem.sets], [*problem.sets, rows]))
    assert first.projections == last.projections


def test_a_smooth_problem_without_a_solution_fails():
    problem = boundary_value(lambda t, y, s: -4 * np.exp(y), (0, 1), (0, 0), 20)
    assert not cf.solve(problem.sets, problem.start(), max_iter=70).converged


@pytest.mark.parametrize("n", [1, 2, 3, 50])
def test_elimination_exchanges_rows(n):
    below, diagonal, above, x = np.random.default_rng(n).normal(size=(4, n))
    diagonal[:-1:2] = 0
    matrix = np.diag(below[1:], -1) + np.diag(diagonal) + np.diag(above[:-1], 1)
    assert_allclose(solve_tridiagonal(below, diagonal, above, matrix @ x), x, atol=1e-7)
    assert np.isnan(solve_tridiagonal(*np.zeros((4, n)))).all()
