"""CRM's two noncolinearity tests."""

import math
import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import crmfast as cf
from tests.helpers import assert_all_paths_agree

AXIS = cf.Hyperplane([0, 1], 0)


def printed_step(reflect_a, reflect_b, x, eps):
    """The paper's operator, and whether it takes the circumcenter."""
    z = reflect_b(r := reflect_a(x))
    proper = abs(np.vdot(x - z, r - z)) < (1 - eps) * norm(x - z) * norm(r - z)
    return cf.circumcenter([x, r, z]) if proper else (x + z) / 2, proper


def test_the_cosine_bounds_the_angle_at_the_second_reflection():
    """There 1 - cos is 5e-7, so the paper takes Tx. The sine test looks at the angle at the first reflection."""
    sets, start = [cf.Hyperplane([1, -1], 0), AXIS], [1.001, 0.999]
    assert_allclose(cf.iterate(sets, start, 1, method=cf.CRM(eps=1e-4))[1], [0, 0], atol=1e-12)
    assert_allclose(cf.iterate(sets, start, 1, method=cf.CRM(eps=1e-4, test="cosine"))[1], [1, -0.001], atol=1e-12)


@pytest.mark.parametrize("test", ["sine", "cosine"])
@pytest.mark.parametrize(("share", "proper"), [(0.9, True), (1.1, False)])
def test_from_a_hyperplane_b_both_tests_have_the_same_threshold(test, share, proper):
    c, s = math.cos(0.1), math.sin(0.1)
    step = cf.iterate([cf.Hyperplane([-s, c], 0), AXIS], [1, 0], 1, method=cf.CRM(eps=share * (1 - c), test=test))[1]
    assert_allclose(step, [0, 0] if proper else [c * c, -c * s], atol=1e-13)


@pytest.mark.parametrize("count", [2, 3])
def test_the_cosine_test_decides_as_printed(count):
    rng, seen = np.random.default_rng(0), set()
    for _ in range(40):
        sets, x = [cf.Sphere(rng.normal(size=3), 1) for _ in range(count)], rng.normal(size=3)
        pair = sets if count == 2 else [cf.Product(sets), cf.Diagonal(count)]
        want, proper = printed_step(pair[0].reflect, pair[1].reflect, x if count == 2 else np.tile(x, count), 0.2)
        got = cf.iterate(sets, x, 1, method=cf.CRM(eps=0.2, test="cosine"))[1]
        assert_allclose(got, want.reshape(-1, 3).mean(axis=0), atol=1e-11)
        seen.add(proper)
    assert seen == {True, False}


@pytest.mark.parametrize("start", [[0.6, 0.8], [1.2, 0.0], [0.0, 3.0]], ids=["x is r", "r is z", "on a line"])
def test_a_side_of_no_length_counts_as_colinear(start):
    sets = [cf.Ball([0, 0], 1), AXIS]
    steps = (cf.iterate(sets, start, 1, method=method) for method in (cf.CRM(eps=0, test="cosine"), "dr"))
    assert_allclose(*steps, atol=1e-15)


@pytest.mark.parametrize("eps", [1e-15, 0.05])
def test_batch_single_and_reference_agree(eps):
    starts, circle = np.random.default_rng(0).normal(size=(40, 2)), cf.Sphere([0, -0.5], 1)
    for sets in ([circle, AXIS], [cf.EllipsoidSurface([0, -0.5], [2, 1]), AXIS], [circle, AXIS, cf.Ball([1, 0], 1)]):
        assert_all_paths_agree(sets, starts, cf.CRM(eps=eps, test="cosine"))


def test_the_test_is_an_argument_like_any_other():
    method = cf.CRM(test="cosine")
    assert pickle.loads(pickle.dumps(method)) == method != cf.CRM() == cf.CRM(test="sine")
    assert (method.test, cf.CRM().test) == ("cosine", "sine") and "cosine" in repr(method)
    with pytest.raises(ValueError, match="test is 'tangent'"):
        cf.CRM(test="tangent")
    with pytest.raises(TypeError, match="test is None"):
        cf.CRM(test=None)
