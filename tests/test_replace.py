"""`Set.replace` gives the set that its constructor would, and leaves the old one alone."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.cases import all_cases
from tests.helpers import assert_same_result

rng = np.random.default_rng(0)
WIDE, POINT = rng.normal(size=(3, 8)), rng.normal(size=8)
LOW_RANK = np.vstack([WIDE, WIDE.sum(axis=0)])
NEARLY = np.vstack([WIDE, WIDE[0] + 1e-7 * POINT])


def assert_same_set(got, want, points):
    assert type(got) is type(want) and repr(got) == repr(want)
    assert (got.is_convex, got.is_affine) == (want.is_convex, want.is_affine)
    for point in points:
        assert_array_equal(got.project(point), want.project(point))


def outcome(make, point):
    try:
        return make().project(point).tolist()
    except (TypeError, ValueError, RuntimeError) as error:
        return str(error)


@pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)
def test_every_set_is_made_anew(case):
    old, other, points = case.set, case.make(2.0 if case.scales else 1.0), case.draw(2)
    before = [old.project(point) for point in points]
    assert_same_set(old.replace(), case.set, points)
    assert_same_set(old.replace(**other._arguments), other, points)
    for name, value in other._arguments.items():
        fresh = outcome(lambda: type(old)(**{**old._arguments, name: value}), points[0])  # noqa: B023
        assert outcome(lambda: old.replace(**{name: value}), points[0]) == fresh  # noqa: B023
        with pytest.raises((TypeError, ValueError), match=name):
            old.replace(**{name: "wrong"})
    with pytest.raises(TypeError, match="no argument 'colour'"):
        old.replace(colour=1)
    assert_array_equal([old.project(point) for point in points], before)


def test_new_bounds_leave_the_old_set_alone():
    old = cf.Polyhedron([[2, 0], [0, 1]], upper=[2, 1])
    assert_allclose(old.replace(upper=[6, -1]).project([9, 9]), [3, -1])
    assert_allclose(old.project([9, 9]), [1, 1])
    with pytest.raises(ValueError, match="radius"):
        cf.Ball([0, 0], 1).replace(radius=-1)


def as_given(matrix, is_sparse):
    return pytest.importorskip("scipy.sparse").csr_array(matrix) if is_sparse else matrix


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_polyhedron_shares_its_unit_rows(is_sparse):
    matrix = as_given(np.vstack([WIDE * [[1e-200], [1], [1e200]], np.zeros(8)]), is_sparse)
    old, bounds = cf.Polyhedron(matrix, upper=1), np.array([-1e-200, -2, -3e200, 0])
    for changes in ({"upper": bounds}, {"lower": bounds, "upper": bounds}, {"lower": [0, 0, 0, -1]}):
        made, fresh = old.replace(**changes), cf.Polyhedron(matrix, **{"upper": 1, **changes})
        assert_same_set(made, fresh, [POINT])
        assert_same_set(pickle.loads(pickle.dumps(made)), fresh, [POINT])
        assert_same_result(cf.solve([made], POINT), cf.solve([fresh], POINT))
        assert np.shares_memory(made._rows.values, old._rows.values)
    made = old.replace(upper=bounds)
    bounds[:] = 5
    assert made.upper[1] == -2


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"upper": [1, 2, 3]}, r"upper has shape \(3,\)"),
        ({"lower": 2}, "exceeds upper"),
        ({"upper": np.nan}, "upper is NaN"),
        ({"upper": [1, -1]}, "row 1 of matrix is all zeros"),
        ({"upper": [-1e300, 1]}, "too large"),
    ],
)
def test_bad_bounds_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        cf.Polyhedron([[1e-100, 0], [0, 0]], upper=1).replace(**changes)


def forbid_factorising(monkeypatch):
    for name in ("_affine.orthonormalise", "_affine.linear.factor", "_ellipsoid._orthonormal"):
        monkeypatch.setattr(f"crmfast.sets.{name}", None)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("matrix", [WIDE, rng.normal(size=(6, 8)), LOW_RANK, NEARLY, WIDE + 1j * WIDE[::-1]])
def test_equations_keep_their_factors(matrix, is_sparse, monkeypatch):
    rhs, points, given = matrix @ POINT[::-1], [POINT.astype(matrix.dtype)], as_given(matrix, is_sparse)
    old, fresh = cf.Affine(given, 0), cf.Affine(given, rhs)
    assert_same_set(old.replace(matrix=2 * given, rhs=rhs), cf.Affine(2 * given, rhs), points)
    if matrix is not NEARLY:  # which is eliminated together with its right side
        forbid_factorising(monkeypatch)
        monkeypatch.setattr("crmfast.sets._sparse_equations.Triangles", None)
    assert_same_set(old.replace(rhs=2 * rhs).replace(rhs=rhs), fresh, points)
    if matrix is LOW_RANK:
        with pytest.raises(ValueError, match="contradict"):
            old.replace(rhs=1)


def test_spans_and_axes_are_kept(monkeypatch):
    form = rng.normal(size=(8, 8))
    olds = [*map(cf.Subspace, (WIDE, LOW_RANK, NEARLY)), cf.Ellipsoid.from_quadratic(form @ form.T)]
    changes = [*[{"point": POINT}] * 3, {"center": POINT, "semi_axes": np.arange(1, 9)}]
    fresh = [type(old)(**{**old._arguments, **change}) for old, change in zip(olds, changes, strict=True)]
    forbid_factorising(monkeypatch)
    for old, change, want in zip(olds, changes, fresh, strict=True):
        assert_same_set(old.replace(**change), want, [3 * POINT[::-1]])


@pytest.mark.parametrize(
    ("plain", "name"), [(cf.Polyhedron(WIDE, upper=1), "upper"), (cf.Affine(WIDE, 1), "rhs"), (cf.Ball(1, 1), "radius")]
)
def test_batched_arguments_come_and_go(plain, name):
    many = plain.replace(**{name: cf.Batched([1, 0.5])})
    assert_same_set(many[1], plain.replace(**{name: 0.5}), [POINT])
    assert_same_set(many.replace()[0], plain, [POINT])
    assert_same_set(many.replace(**{name: 1}), plain, [POINT])
    assert_same_set(cf.Product([plain]).replace(sets=[many])[0], cf.Product([plain]), [POINT])
    with pytest.raises(ValueError, match=f"row 1.*{name}"):
        many.replace(**{name: cf.Batched([1, np.nan])})


def test_a_new_mask_cannot_call_for_values_that_were_dropped():
    old = cf.Fixed([1, 1, 0], [1, 2, 3])
    assert old.replace(mask=[1, 0, 0]).project([9, 9, 9]).tolist() == [1, 9, 9]
    assert cf.Fixed([1, 0], 5).replace(mask=[0, 1]).project([9, 9]).tolist() == [9, 5]
    with pytest.raises(ValueError, match="give values as well"):
        old.replace(mask=[0, 1, 1])
    with pytest.raises(ValueError, match="give moduli as well"):
        cf.FourierMagnitudes([1, 2], [1, 0]).replace(known=None)


@pytest.mark.parametrize("base", [cf.Polyhedron, cf.Affine])
def test_a_subclass_is_kept_unless_its_constructor_is_unknown(base):
    class Plain(base):
        pass

    class Scaled(base):
        def __init__(self, matrix, level):
            super().__init__(matrix, 2 * level)

    name = "rhs" if base is cf.Affine else "lower"
    assert_same_set(Plain(WIDE, 1).replace(**{name: 2}), Plain(WIDE, 2), [POINT])
    with pytest.raises(TypeError, match="make a new Scaled"):
        Scaled(WIDE, 1).replace(**{name: 2})
