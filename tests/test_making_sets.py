"""The compiled constructors, and what a set keeps from one call to the next."""

import copy
import gc
import inspect
import pickle
import weakref

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import crmfast as cf
from crmfast._solve.plan import plan
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.linear import unit_rows
from crmfast.sets._cholesky import orthonormalise
from tests.helpers import assert_same_result


class Disc(cf.Ball):
    is_convex = False

    def __init__(self, radius):
        self.center, self.label = "replaced below", "mine"
        super().__init__([0, 0], radius)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200, 1e-320])
def test_normals_and_norms_have_the_bits_of_numpy(scale):
    rng = np.random.default_rng(0)
    for n in [*range(1, 20), 127, 128, 129, 257, 1000, 8193, 20_001]:
        row = scale * rng.standard_normal(n)
        normal, offset = cf.Hyperplane(row, 0.3 * scale)._kernel(Layout((n,))).args
        expected = unit_rows(row, 0.3 * scale)
        assert_array_equal(normal, expected[0])
        assert offset == expected[1]
        assert safe_norm(row) == abs(row).max() * np.linalg.norm(row / abs(row).max())


def test_compiled_calls_have_signatures_and_take_keywords():
    for call, names in {
        cf.Sphere: "center radius",
        cf.Halfspace: "normal offset",
        cf.Box: "lower upper",
        cf.Box(lower=0, upper=1).contains: "x atol rtol",
        cf.iterate: "sets x0 steps method",
    }.items():
        assert list(inspect.signature(call).parameters) == names.split()
    assert inspect.signature(cf.solve).parameters["max_iter"].default == 10_000


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_subclass_of_a_compiled_set_keeps_its_attributes(clone):
    disc = clone(Disc(2))
    assert (disc.center.tolist(), disc.radius, disc.label) == ([0, 0], 2, "mine")
    assert disc.project([0, 5]).tolist() == [0, 2]
    with pytest.raises(AttributeError, match="immutable"):
        disc.radius = 3


@pytest.mark.parametrize("method", ["auto", "crm", "dr"])
@pytest.mark.parametrize("engine", [cf, cf.reference], ids=["compiled", "reference"])
def test_a_ball_is_a_ball_whatever_its_subclass_says_of_convexity(engine, method):
    result = engine.solve([Disc(1), cf.Hyperplane([0, 1], 0.5)], [-0.9, -1], method=method)
    assert result.converged and np.linalg.norm(result.x) <= 1 + 1e-9 and abs(result.x[1] - 0.5) <= 1e-9


def test_an_affine_set_is_factored_once_for_all_shapes(monkeypatch):
    calls = []
    monkeypatch.setattr("crmfast.sets._affine.orthonormalise", lambda *data: calls.append(1) or orthonormalise(*data))
    flat, x = cf.Affine(np.eye(2, 6) + 1, [1, 2]), np.arange(6.0)
    for shape in [(2, 3), (6,), (3, 2), (2, 3)] * 2:
        assert_array_equal(flat.project(x.reshape(shape)), flat.project(x).reshape(shape))
        assert flat.project(x.reshape(shape) + 0j).shape == shape
    assert len(calls) == 2  # for real points, and for complex ones


def test_a_plan_is_kept_for_the_same_call_and_no_other():
    ball, box, plane, method = cf.Ball(0, 1), cf.Box(0.5, 1), cf.Hyperplane([1, 1], 1), cf.DR()
    sets = [ball, box]
    assert plan(sets, Layout((2,)), method) is plan((ball, box), Layout((2,)), method)
    for change in (lambda: None, lambda: sets.__setitem__(1, plane), lambda: sets.append(box), sets.pop):
        change()
        for other in (method, cf.MAP(), method):
            new = copy.deepcopy(sets)
            assert_same_result(cf.solve(sets, [3, 1], method=other), cf.solve(new, [3, 1], method=other))
    for n in (2, 3, 2):
        assert cf.solve([ball, box], np.ones(n)).x.shape == (n,)


def test_a_set_does_not_keep_the_callers_function_alive():
    def project(x):
        return np.maximum(x, 0)

    ball, watched = cf.Ball([1, 1], 1), weakref.ref(project)
    assert cf.solve([ball, project], [-3, 1]).converged
    del project
    gc.collect()
    assert watched() is None


@pytest.mark.parametrize("n", [1, 3, 4097])
@pytest.mark.parametrize(("kind", "name"), [(cf.Ball, "center"), (cf.Halfspace, "normal"), (cf.Box, "lower")])
def test_arguments_are_copied_at_once_and_shown_as_read_only_arrays(kind, name, n):
    given, x = np.full(n, 0.5), np.full(n, -9.0 if kind is cf.Box else 9.0)
    shape, same = kind(given, 2), kind(given.tolist(), 2.0)
    given[:] = -1
    with pytest.raises(AttributeError, match="immutable"):
        setattr(shape, name, given)
    with pytest.raises(AttributeError, match="immutable"):
        shape.__init__(given, 2)
    before, held = shape.project(x), getattr(shape, name)
    assert held is getattr(shape, name) and not held.flags.writeable and held.tolist() == [0.5] * n
    assert_array_equal([shape.project(x), same.project(x)], [before] * 2)
    assert repr(same) == repr(shape)


def test_numbers_as_arguments_become_arrays_without_axes():
    box, ball = cf.Box(-np.inf, 1), cf.Ball(2, 1)
    assert [(held.shape, held) for held in (box.lower, box.upper, ball.center)] == [((), -np.inf), ((), 1), ((), 2)]
    assert [cf.Box(*ends).is_affine for ends in [(-np.inf, np.inf), (1, 1), (0, np.inf)]] == [True, True, False]


@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_function_may_return_its_point_in_any_form(shape, dtype):
    x = np.arange(1, 1 + np.prod(shape)).reshape(shape).astype(dtype)
    forms = [
        np.asarray, np.ndarray.tolist, lambda p: p.T.copy().T, lambda p: p.real.astype(int), np.ma.asarray,
        lambda p: p.astype(p.dtype.newbyteorder()), lambda p: np.stack([p, p], axis=-1)[..., 0],
    ]  # fmt: skip
    for form in forms:
        custom = cf.Custom(lambda p, form=form: form(np.asarray(-p)))
        for found in (custom.project(x), cf.reference.project(custom, x)):
            assert_array_equal(found, np.asarray(-x), strict=True)
    with pytest.raises(ValueError, match="returned shape"):
        cf.Custom(lambda p: p[None]).project(x)
