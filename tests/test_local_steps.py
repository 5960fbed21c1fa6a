"""find_root's local steps: they are CRM's, they call f seldom, and the compiled run and the twin agree with them."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crmfast as cf
from crmfast._functions import local_step
from crmfast._functions.graph import explorer
from tests.helpers import assert_same_result
from tests.test_brackets import counted

EASY = {
    "Kepler": (lambda t: t - 0.6 * math.sin(t) - 1.3, lambda t: 1 - 0.6 * math.cos(t), 1.3),
    "cubic": (lambda t: t**3 - 2 * t - 5, lambda t: 3 * t * t - 2, 3.0),
    "cosine": (lambda t: math.cos(t) - t, lambda t: -math.sin(t) - 1, 0.0),
    "exponential": (lambda t: math.exp(t) - 3, math.exp, 4.0),
    "logarithm": (lambda t: math.log(t) - 1, lambda t: 1 / t, 1.0),
    "root at 0": (lambda t: math.exp(t) - 1, math.exp, 0.5),
}
HARD = {
    "no root": (lambda t: t * t + 1, lambda t: 2 * t, 1.0),
    "double": (lambda t: (t - 1) ** 2, lambda t: 2 * (t - 1), 2.0),
    "waves": (lambda t: math.sin(9 * t) + 0.3, lambda t: 9 * math.cos(9 * t), 1.0),
    "steep": (lambda t: 1e9 * (t * t - 2), lambda t: 2e9 * t, 1.0),
    "pole": (lambda t: 1 / t - 3, lambda t: -1 / t**2, 0.0),
    "kink": (lambda t: abs(t) - 1e-4, np.sign, 0.0),
}
with_and_without_df = pytest.mark.parametrize("with_df", [True, False])


@with_and_without_df
@pytest.mark.parametrize("name", EASY)
def test_an_easy_function_gets_crms_steps_in_few_calls(name, with_df):
    f, df, start = EASY[name]
    result = cf.find_root(tally := counted(f), start, df=df if with_df else None, history=True)
    assert result.converged and tally.calls <= (30 if with_df else 70)
    steps = cf.iterate([cf.Graph(f, df=df), cf.Hyperplane([0, 1], 0)], [start, 0], result.iterations)
    assert_allclose(result.history.iterates, steps[:, 0], rtol=0, atol=1e-11)


@with_and_without_df
@pytest.mark.parametrize("name", EASY | HARD)
def test_watching_a_run_does_not_change_it(name, with_df):
    f, df, start = (EASY | HARD)[name]
    for k, x0 in enumerate(start + np.random.default_rng(0).normal(size=4)):
        options = {"df": df if with_df else None, "domain": (-9, 9) if k % 2 else None, "max_iter": (99, 3)[k // 3]}
        assert_same_result(cf.find_root(f, x0, **options), cf.find_root(f, x0, callback=lambda state: 0, **options))


@with_and_without_df
@pytest.mark.parametrize("name", EASY | HARD)
def test_the_twin_takes_the_same_step(name, with_df):
    f, df, start = (EASY | HARD)[name]
    graph = explorer(f, df if with_df else None, (-4.0, 9.0), 32, None)
    starts = [start, *(start + np.random.default_rng(1).normal(size=12))]
    for s in [*starts, *cf.find_root(f, start + 0.1, history=True).history.iterates]:
        with np.errstate(all="ignore"):
            assert graph.step(s, 1e-10, 0.0) == local_step.step_locally(graph, np.float64(s), 1e-10, 0.0)
