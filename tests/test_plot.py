"""What the plots draw."""

import csv
import ctypes
import io

import numpy as np
import pytest

import crmfast as cf
from crmfast import plot
from tests.helpers import run_python

Figure = pytest.importorskip("matplotlib.figure").Figure
SETS, START, ROOT = [cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)], [1.3, 1.0], [np.sqrt(3) / 2, 0]
RUN = cf.solve(SETS, START, method="crm", history=True)
ITERATES = RUN.history.iterates
GRID = np.stack(np.meshgrid(np.linspace(-2, 2, 12), np.linspace(-1, 1, 8), indexing="ij"), axis=-1).reshape(-1, 2)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("runs", [RUN, RUN.history, [RUN], {"a": RUN}, RUN.history.residuals.tolist()])
def test_convergence_draws_residuals(runs, ax):
    assert plot.convergence(runs, ax=ax) is ax and ax.get_yscale() == "log"
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), list(enumerate(RUN.history.residuals)))


@pytest.mark.parametrize("runs", [RUN, ITERATES, ITERATES.tolist(), [ITERATES, RUN]])
def test_convergence_draws_distances_from_a_solution(runs, ax):
    plot.convergence(runs, ROOT, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.linalg.norm(ITERATES - ROOT, axis=1))


def test_convergence_against_projections_with_labels(ax):
    plot.convergence([RUN, RUN], against="projections", labels=["a", "b"], ax=ax)
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), RUN.history.projections)
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"]


@pytest.mark.parametrize("arguments", [(RUN, SETS), (SETS, RUN.history), (SETS, ITERATES), (SETS, START)])
def test_trajectory_draws_the_path_and_its_circumcircles(arguments, ax):
    assert plot.trajectory(*arguments, steps=2, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[-1].get_xydata(), ITERATES[:3])
    assert len(ax.patches) == 2
    corners = np.array([START, SETS[0].reflect(START), SETS[1].reflect(SETS[0].reflect(START))])
    np.testing.assert_array_equal(ax.lines[2].get_xydata(), corners)
    np.testing.assert_allclose(np.linalg.norm(corners - ax.patches[0].center, axis=1), ax.patches[0].radius)


def test_a_douglas_rachford_step_has_no_circle(ax):
    assert not plot.trajectory(SETS, START, method="dr", ax=ax).patches


@pytest.mark.parametrize(
    "shape",
    [
        cf.Ball([0.2, 0], 1),
        cf.Halfspace([1, 2], 1),
        cf.EllipsoidSurface([0, 0.1], [1.5, 0.5], [[0.6, 0.8], [-0.8, 0.6]]),
        cf.PSphere([0, 0], 1, 0.5),
        cf.PSphere([0, 0], 1, np.inf),
        cf.Graph(np.sin, domain=(-1, 5)),
        cf.Box(-1, [1, 0.5]),
        cf.Subspace([[1, 1]]),
        cf.Custom(np.round),
    ],
    ids=lambda shape: type(shape).__name__,
)
def test_an_outline_lies_on_its_set_and_spans_it(shape, ax):
    outline = plot.trajectory(ITERATES, [shape], limits=(-2, 2, -2, 2), ax=ax).lines[0].get_xydata()
    assert max(shape.distance(point) for point in outline[:: 1 + len(outline) // 40]) < 1e-7
    assert np.ptp(outline, axis=0).min() > 1.4


def test_basins_colour_by_solution(ax):
    batch = cf.solve_batch(SETS, GRID)
    image = plot.basins(batch, GRID, ax=ax).images[0].get_array()
    assert image.shape == (8, 12, 3)
    np.testing.assert_array_equal(image[..., 0] > image[..., 2], batch.x[:, 0].reshape(12, 8).T > 0)  # orange or blue
    np.testing.assert_allclose(np.sort(ax.lines[-1].get_xdata()), [-ROOT[0], ROOT[0]])


def test_basins_of_scattered_starts_that_fail_are_grey(ax):
    starts = np.random.default_rng(0).normal(size=(30, 2))
    plot.basins(cf.solve_batch(SETS, starts, max_iter=0), starts, ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_facecolors(), [[0.8, 0.8, 0.8, 1]] * 30)


def test_basins_of_a_continuum_mark_no_solutions(ax):
    plot.basins([cf.Ball([0, 0], 1), cf.Box(-2, 2)], GRID, ax=ax)
    assert len(ax.lines[-1].get_xdata()) == 0 and len(np.unique(ax.images[0].get_array().reshape(-1, 3), axis=0)) > 10


@pytest.mark.parametrize("frame", [False, True])
def test_performance_profile(frame, ax):
    table = {
        "problem": [0, 0, 1, 1, 2, 2, 3, 3],
        "method": ["a", "b"] * 4,
        "projections": [2, 6, 8, 4, 1, 5, 1, 1],
        "success": [True, True, True, True, False, True, False, False],
    }
    plot.performance_profile(pytest.importorskip("pandas").DataFrame(table) if frame else table, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 0.25], [2, 0.5], [6, 0.5]]
    assert ax.lines[1].get_xydata().tolist() == [[1, 0.5], [3, 0.75], [6, 0.75]]


def curves(table):
    lines = plot.performance_profile(table, ax=Figure().subplots()).lines
    return {line.get_label(): line.get_xydata().tolist() for line in lines}


def test_a_profile_is_the_same_after_pandas_or_a_file():
    pandas = pytest.importorskip("pandas")
    problems = {1: SETS, None: [SETS[0], cf.Hyperplane([0, 1], 0.499)], 2.5: [SETS[0], lambda x: 1 / 0]}
    table = cf.compare(problems, GRID[:3], ["crm", "dr"], max_iter=100, errors="record")
    frame, wanted = pandas.DataFrame(table), curves(table)
    assert 0 < wanted["dr"][-1][1] < wanted["crm"][-1][1] < 1
    text = frame.to_csv()
    rows = list(csv.DictReader(io.StringIO(text)))
    forms = [frame, frame.convert_dtypes(), frame.to_dict(), frame.to_dict("records"), frame.astype({"success": int})]
    forms += [pandas.read_csv(io.StringIO(text), dtype=kind) for kind in (None, str)]
    forms += [rows, csv.DictReader(io.StringIO(text.replace("True", " TRUE").replace("False", "FALSE")))]
    forms += [frame.rename(columns=lambda name: f" {name.upper()}"), csv.DictReader(io.StringIO(text + ",,,\n"))]
    forms += [[*rows[:1], *frame.to_dict("records")[1:]]]
    assert [curves(form) for form in forms] == [wanted] * len(forms)


@pytest.mark.parametrize(
    ("column", "cells", "words"),
    [
        ("success", [1.0, np.nan], r"table\['success'\] has nan in row 1"),
        ("success", ["True", "FALSCH"], r"table\['success'\] has 'FALSCH' in row 1"),
        ("success", [True], r"table\['success'\] has 1 entries"),
        ("projections", [4, np.nan], r"table\['projections'\] has nan in row 1"),
        ("projections", ["1,5", 2], r"table\['projections'\] has '1,5' in row 0"),
        ("projections", [-1, 2], r"table\['projections'\] has -1 in row 0"),
        ("start", [0, "#REF!"], r"table\['start'\] has '#REF!' in row 1"),
        ("method", ["a", "a"], "method 'a' in rows 0 and 1; let the columns 'problem' and 'start'"),
    ],
)
def test_a_profile_refuses_what_it_would_have_to_guess(column, cells, words):
    table = {"problem": [0, 0], "method": ["a", "b"], "success": [True, True], "projections": [4, 2]}
    with pytest.raises(ValueError, match=words):
        curves({**table, column: cells})


@pytest.mark.parametrize("kind", ["profile", "convergence", "trajectory"])
def test_every_method_has_its_own_style_and_legend_entry(kind, ax):
    labels = ["_baseline", *map(str, range(44))]
    if kind == "profile":
        plot.performance_profile(cf.compare([SETS], START, dict.fromkeys(labels, "crm")), ax=ax)
    else:
        getattr(plot, kind)(dict.fromkeys(labels, RUN), ax=ax)
    assert len({(line.get_color(), line.get_linestyle(), line.get_marker()) for line in ax.lines}) == len(labels)
    assert [text.get_text() for text in ax.get_legend().texts] == labels


@pytest.mark.parametrize("window", [1e-9, 1, 1e3, 1e7])
@pytest.mark.parametrize("method", ["auto", "map"])
def test_basins_tells_two_solutions_apart_in_any_window(window, method, ax):
    plot.basins(SETS, window * GRID, method=method, ax=ax)
    np.testing.assert_allclose(np.sort(ax.lines[-1].get_xdata()), [-ROOT[0], ROOT[0]])


def test_basins_takes_the_answers_at_a_tangency_for_one(ax):
    plot.basins([SETS[0], cf.Hyperplane([0, 1], 0.5)], GRID, ax=ax)
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[0, 0.5]], atol=1e-4)


@pytest.mark.parametrize(
    ("function", "arguments", "words"),
    [
        (plot.convergence, [cf.solve(SETS, START)], "history=True"),
        (plot.convergence, [[]], "empty"),
        (plot.convergence, [RUN, [1, 2, 3]], "solution has shape"),
        (plot.trajectory, [np.zeros((4, 3))], "2 dimensions"),
        (plot.basins, [cf.solve_batch(SETS, GRID), GRID[1:]], "starts has shape"),
        (plot.performance_profile, [{"method": []}], "no column"),
    ],
)
def test_bad_arguments(function, arguments, words):
    with pytest.raises(ValueError, match=words):
        function(*arguments)


@pytest.mark.slow
def test_the_papers_figures_are_redrawn(tmp_path):
    printed = run_python("examples/paper.py", tmp_path / "new", PYTHONIOENCODING="ascii")
    assert len(list((tmp_path / "new").glob("*.png"))) == 11
    assert "DR 17/37, L_T 2/3, CRM 2/3, Newton 6/7" in printed
    assert "DR 16/36, L_T 2/3, CRM 2/3, subgradient projections 3/4" in printed
    assert "Newton's method: 0.74 from the solution" in printed and "CRM\\u2218P_B: 1.62 at step 2,000" in printed


def test_convergence_runs_each_method_on_sets(ax):
    plot.convergence(SETS, START, methods=["crm", cf.DR(0.5)], ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), RUN.history.residuals)
    assert [text.get_text() for text in ax.get_legend().texts] == ["crm", "DR(relax=0.5)"]
    with pytest.raises(TypeError, match="start is missing"):
        plot.convergence(SETS, ax=ax)
    with pytest.raises(TypeError, match="methods is for"):
        plot.convergence(RUN, methods=["crm"], ax=ax)


def test_basins_takes_the_sets_anywhere(ax):
    batch = cf.solve_batch(SETS, GRID, method="crm")
    wanted = plot.basins(SETS, GRID, method="crm", ax=ax).images[0].get_array()
    for arguments in [(batch, GRID, SETS), (SETS, batch), (batch, SETS), (SETS, batch, GRID), (SETS, GRID, batch)]:
        drawn = plot.basins(*arguments, ax=Figure().subplots())
        np.testing.assert_array_equal(drawn.images[0].get_array(), wanted)
        assert len(drawn.lines) == len(ax.lines)


def kinds_of_sets():
    optimize = pytest.importorskip("scipy.optimize")
    square = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_void_p)(lambda t, data: t * t - 1)
    return {
        "scipy": [optimize.LinearConstraint([[1, 2]], 0, 1), optimize.Bounds(0, 1)],
        "one polyhedron": cf.Polyhedron([[1, 1], [1, -1]], 0, 1),
        "compiled graph": [cf.Graph(square), SETS[1]],
        "empty polyhedron": [cf.Polyhedron([[1, 0], [-1, 0]], upper=-1), SETS[1]],
        "empty intersection": [cf.Intersection([cf.Ball(0, 1), cf.Box(2, 3)]), SETS[1]],
        "iterator": iter(SETS),
    }


@pytest.mark.parametrize(
    "kind", ["scipy", "one polyhedron", "compiled graph", "empty polyhedron", "empty intersection", "iterator"]
)
@pytest.mark.slow
def test_plots_take_what_solve_takes(kind):
    errors, path, colours = Figure().subplots(3)
    plot.convergence(kinds_of_sets()[kind], START, methods=["crm", "dr"], ax=errors)
    run = cf.solve(kinds_of_sets()[kind], START, method="dr", history=True)
    np.testing.assert_array_equal(errors.lines[1].get_ydata(), run.history.residuals)
    plot.trajectory(kinds_of_sets()[kind], START, ax=path)
    assert path.lines[-1].get_xydata()[0].tolist() == START
    assert plot.basins(kinds_of_sets()[kind], GRID, ax=colours).images[0].get_array().shape == (8, 12, 3)
