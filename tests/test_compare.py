"""Tables of several methods on several problems."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import crmfast as cf
from crmfast import _study
from crmfast._polyhedra.slack_form import SlackForm
from tests.helpers import run_code

CUT, APART = ([cf.Sphere([0, 0], 1), cf.Hyperplane([0, 1], height)] for height in (0.5, 2))
STARTS = [[2, 1], [-3, 0.2]]


def circle_and_line(height):
    return [CUT[0], cf.Hyperplane([0, 1], height)], [*STARTS, [0.1, height]]


def fail_on_the_left(x, error=ZeroDivisionError):
    if x[0] == -3:
        raise error("on the left")
    return CUT[1].project(x)


def told(error):
    return " ".join([str(error), *getattr(error, "__notes__", [])])


def untimed(table):
    return {name: column for name, column in table.items() if "seconds" not in name}


def test_each_row_is_one_solve():
    problems, methods = {"cut": CUT, "apart": APART}, {"plain": "crm", "relaxed": cf.DR(0.5)}
    table = cf.compare(problems, STARTS, methods, max_iter=200, repeats=2)
    assert len(set(zip(table["problem"], table["start"], table["method"], strict=True))) == 8
    for problem, start, method, steps, projections, seconds, *outcome in zip(*table.values(), strict=True):
        run = cf.solve(problems[problem], STARTS[start], method=methods[method], max_iter=200)
        assert [steps, projections, *outcome] == [
            run.iterations,
            run.projections,
            run.converged,
            run.status,
            run.residual,
        ]
        assert 0 < seconds < np.inf


@pytest.mark.parametrize(
    ("problems", "starts", "rows"),
    [
        (CUT, STARTS[0], [(0, 0)]),
        ([CUT, APART], STARTS[0], [(0, 0), (1, 0)]),
        ([(CUT, STARTS), APART], STARTS[0], [(0, 0), (0, 1), (1, 0)]),
        ({"a": CUT, "b": APART}, {"a": STARTS[0], "b": STARTS}, [("a", 0), ("b", 0), ("b", 1)]),
        ([cf.problems.boundary_value(cf.problems.Jump(), (-1, 1), (-1, 1), 4)], None, [(0, 0)]),
    ],
)
def test_ways_to_give_problems_and_starts(problems, starts, rows):
    table = cf.compare(problems, starts, "auto")
    assert list(zip(table["problem"], table["start"], strict=True)) == rows
    assert table["success"][0]


def test_pandas_takes_the_table():
    frame = pytest.importorskip("pandas").DataFrame(cf.compare([CUT], STARTS, ["dr", cf.CRM()]))
    steps = frame.groupby("method").steps.mean()
    assert frame.shape == (4, 9) and frame.success.dtype == bool and steps[repr(cf.CRM())] < steps["dr"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(([], STARTS), "problems is empty"), (([CUT],), "no starts"), (([CUT], STARTS, []), "methods is empty"),
     (([CUT], STARTS, ["best"]), "unknown"), (([CUT], [np.nan, 0]), "starts"), ((3, STARTS), "problems must")],
)  # fmt: skip
def test_bad_arguments(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cf.compare(*arguments)


@pytest.mark.parametrize("options", [{"atol": -1}, {"max_iter": -1}, {"step": 3}, {"time_limit": "1"}, {"executor": 2}])
def test_bad_options_are_never_recorded_as_failures(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        cf.compare([CUT], STARTS, errors="record", **options)
    with pytest.raises(ValueError, match="errors is 'ignore'"):
        cf.compare([CUT], STARTS, errors="ignore")


@pytest.mark.parametrize("last", [CUT, [cf.Ball([1, 1, 1], 1)] * 2, [CUT[0], 3]], ids=["method", "misfit", "no set"])
def test_a_bad_problem_is_refused_by_name_before_any_run(last):
    steps, lines = [], [cf.Hyperplane([1, 1], 1), cf.Hyperplane([0, 1], 0)]
    with pytest.raises((TypeError, ValueError), match=r"problems\['culprit'\]"):
        cf.compare({"lines": lines, "culprit": last}, [3, 2], ["dr", "blockcrm"], callback=steps.append)
    assert not steps


def test_the_check_calls_none_of_the_callers_functions():
    calls = []

    def spy(*arguments):
        calls.append(arguments)
        return 0.0

    problems = {
        "made": spy,
        "custom": [spy, cf.Intersection([spy, cf.Box(0, 1)])],
        "functions": [cf.Graph(spy), cf.Sublevel(spy, spy)],
        "boundary": cf.problems.boundary_value(spy, (0, 1), (0, 1), 4),
        "culprit": [cf.Ball([0, 0, 0], 1)] * 2,
    }
    starts = {name: STARTS for name in problems if name != "boundary"}
    calls.clear()
    with pytest.raises(ValueError, match="culprit"):
        cf.compare(problems, starts)
    assert not calls


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("workers", [0, 1])
def test_an_exception_carries_the_finished_runs(error, workers):
    problems = {"lazy": lambda: CUT, "culprit": [partial(fail_on_the_left, error=error), CUT[0]]}
    with ThreadPoolExecutor(1) as pool, pytest.raises(error) as caught:
        cf.compare(problems, STARTS, ["dr"], executor=pool if workers else None)
    kept = caught.value.partial
    assert (kept["problem"], kept["start"], kept["success"]) == (["lazy", "lazy", "culprit"], [0, 1, 0], [True] * 3)
    assert error is KeyboardInterrupt or "problems['culprit'], start 1, method 'dr'" in told(caught.value)


def test_one_bad_problem_costs_only_its_own_rows():
    problems = {"raises": [fail_on_the_left, CUT[0]], "misfit": [cf.Ball([0], 1)] * 2, "unmade": lambda: 1 / 0, 0: CUT}
    table = cf.compare(problems, STARTS, ["crm"], errors="record")
    assert table["status"] == ["converged", *["error"] * 5, "converged", "converged"]
    assert table["success"] == [status == "converged" for status in table["status"]]
    assert table["error"][:2] == [None, "ZeroDivisionError: on the left"] and "does not fit" in table["error"][2]
    assert list(table)[9:] == ["setup_seconds", "error"] and table["setup_seconds"][7] == 0 < table["setup_seconds"][4]
    with pytest.raises(ZeroDivisionError) as caught:
        cf.compare({"unmade": problems["unmade"]}, STARTS)
    assert "problems['unmade']" in told(caught.value)


def test_a_problem_is_made_when_its_turn_comes():
    events = []
    problems = {name: lambda name=name: events.append(name) or CUT for name in "ab"}
    cf.compare(problems, STARTS[0], ["dr"], max_iter=1, callback=lambda state: events.append("step"))
    assert events == ["a", "step", "b", "step"]


def test_no_method_pays_for_a_factorisation(monkeypatch):
    """The clock ticks only when the slack form is made, which the first start has no need of."""
    clock, make = [0], SlackForm._make
    monkeypatch.setattr(SlackForm, "_make", lambda self: clock.append(clock[-1] + 1) or make(self))
    monkeypatch.setattr(_study.time, "perf_counter", lambda: clock[-1])
    rng = np.random.default_rng(0)
    matrix, inside = rng.normal(size=(150, 30)) * np.logspace(-2, 2, 30), rng.random(30)
    sets = [cf.Polyhedron(matrix, matrix @ inside - 1e-4, matrix @ inside + 1e-4), cf.Sphere(inside + np.eye(30)[0], 1)]
    table = cf.compare([sets], [inside, np.zeros(30)], {"first": "auto", "again": "auto"}, max_iter=200)
    assert clock == [0, 1] and table["seconds"] == [0] * 4 and table["steps"][0] == 0


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.parametrize("kind", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_two_workers_give_the_table_of_one(kind):
    problems = {height: partial(circle_and_line, height) for height in np.linspace(0, 1.1, 7)}
    problems |= {"given": CUT, "bad": [fail_on_the_left, CUT[0]]}
    options = {"errors": "record", "max_projections": 200}
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, spawn) as pool:
        spread = cf.compare(problems, STARTS, executor=pool, **options)
        if kind == "processes":
            with pytest.raises(TypeError, match=r"problems\['local'\]: sets\[0\], the Custom, cannot be pickled"):
                cf.compare({"given": CUT, "local": [lambda x: x, CUT[0]]}, STARTS, executor=pool)
            with pytest.raises(TypeError, match=r"problems\['local'\]: .*cannot be pickled"):
                cf.compare({"local": lambda: CUT}, STARTS, executor=pool)
            with pytest.raises(ZeroDivisionError) as caught:
                cf.compare({"bad": problems["bad"]}, STARTS, ["dr"], executor=pool)
            assert caught.value.partial["start"] == [0] and "start 1" in told(caught.value)
    assert untimed(spread) == untimed(cf.compare(problems, STARTS, **options))
    assert {"converged", "max_iter", "error"} <= set(spread["status"])


@pytest.mark.parametrize(("problem", "count"), [(APART, "16/16"), (lambda: CUT, "2/2")], ids=["runs", "problems"])
def test_one_progress_bar_serves_the_study(capsys, problem, count):
    pytest.importorskip("tqdm")
    with ThreadPoolExecutor(2) as pool:
        for executor in (None, pool):
            cf.compare({"a": CUT, "b": problem}, STARTS, progress=True, executor=executor)
            shown = capsys.readouterr().err
            assert count in shown and shown.count("\n") == 1


@pytest.mark.slow
def test_neither_pandas_nor_matplotlib_is_needed_until_a_plot_is_drawn():
    printed = run_code("""
        import sys
        sys.modules["pandas"] = sys.modules["matplotlib"] = None
        import crmfast as cf, crmfast.plot
        table = cf.compare([cf.Ball([0, 0], 1), cf.Box(0, 2)], [3, 3])
        try:
            cf.plot.performance_profile(table)
        except ImportError as error:
            print(error)
    """)
    assert "crmfast[plot]" in printed
