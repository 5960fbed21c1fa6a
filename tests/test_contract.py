"""What every set promises."""

import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.cases import all_cases, stacked
from tests.helpers import assert_all_paths_agree, assert_rows_agree, assert_same_result

CASES = all_cases()
METHODS = ["auto", "crm", "dr", "map", "lt", "ccrm", "cyclic", "simultaneous", "least_squares", "paca"]  # for any set


def cases(condition=lambda case: True):
    return pytest.mark.parametrize("case", [case for case in CASES if condition(case)], ids=lambda case: case.name)


def partner(case, scale=1.0):
    """A set that meets the case's: a hyperplane through one of its points."""
    inside, normal = case.draw(2, seed=5)
    return cf.Hyperplane(normal, scale * np.vdot(normal, case.set.project(inside)).real)


def test_every_exported_set_has_a_case():
    exported = [getattr(cf, name) for name in cf.__all__]
    sets = {thing for thing in exported if isinstance(thing, type) and issubclass(thing, cf.Set)}
    assert sets - {type(case.set) for case in CASES} == {cf.Set}


@cases(lambda case: case.nearest)
def test_projection_is_a_nearest_member(case):
    shape = case.set
    members = [shape.project(x) for x in case.draw(4 * case.count, seed=1)]
    assert all(case.satisfies(member) for member in members)
    for x in case.points:
        p = shape.project(x)
        assert case.satisfies(p)
        nearby = [shape.project(p + 1e-3 * step) for step in case.draw(4, seed=2)]
        assert norm(p - x) <= min(norm(member - x) for member in members + nearby) + 1e-11 + case.tolerance


@cases(lambda case: case.nearest)
def test_projection_is_idempotent(case):
    shape = case.set
    for x in case.points:
        p = shape.project(x)
        assert shape.contains(p, atol=1e-10 + case.tolerance)
        assert_allclose(shape.project(p), p, rtol=0, atol=1e-11 + case.tolerance)


@cases()
def test_reflect_and_distance_follow_from_project(case):
    shape = case.set
    for x in case.points:
        x.flags.writeable = False
        p = shape.project(x)
        assert (p.shape, p.dtype) == (x.shape, x.dtype)
        assert not np.shares_memory(p, x)
        assert_allclose(shape.reflect(x), 2 * p - x, rtol=0, atol=1e-12)
        assert shape.distance(x) == pytest.approx(norm(p - x), abs=1e-12)
        assert shape.contains(x) is bool(shape.distance(x) <= 1e-10 + 1e-13 * norm(x))


@cases(lambda case: case.nearest)
def test_flags_are_true(case):
    shape = case.set
    assert isinstance(shape.is_convex, bool) and isinstance(shape.is_affine, bool)
    assert shape.is_convex or not shape.is_affine
    members = np.array([shape.project(x) for x in case.points])
    for weight in [0.4] * shape.is_convex + [-2.0] * shape.is_affine:
        mixed = weight * members[1:] + (1 - weight) * members[:-1]
        assert max(shape.distance(x) for x in mixed) < 1e-9 + case.tolerance


@cases()
def test_reference_and_pickle_project_alike(case):
    shape = case.set
    copy = pickle.loads(pickle.dumps(shape))
    assert type(copy) is type(shape)
    for x in case.points:
        assert_allclose(cf.reference.project(shape, x), shape.project(x), rtol=0, atol=case.tolerance)
        assert_array_equal(copy.project(x), shape.project(x))


@cases(lambda case: not case.tolerance)
def test_the_reference_gives_zeros_the_same_signs(case):
    shape, rng = case.set, np.random.default_rng(0)
    for values in ([0.0, -0.0], [0.0, -0.0, 1.0, -1.0], [-3.0, -1.0, -0.0, 0.5, 3.0]) * 3:
        x = rng.choice(values, (*case.shape, 2))
        x = (x.view(complex) if case.is_complex else x)[..., 0]
        assert cf.reference.project(shape, x).tobytes() == shape.project(x).tobytes()


@cases()
def test_sets_are_immutable_and_readable(case):
    shape = case.set
    assert repr(shape).startswith(type(shape).__name__ + "(")
    with pytest.raises(AttributeError, match="immutable"):
        shape.is_convex = not shape.is_convex
    assert not any(value.flags.writeable for value in shape._arguments.values() if isinstance(value, np.ndarray))


@cases()
def test_bad_points_are_refused(case):
    x = case.points[0]
    x.flat[-1] = np.nan
    with pytest.raises(ValueError, match=r"x.*NaN"):
        case.set.project(x)
    with pytest.raises(ValueError, match="x is empty"):
        case.set.project([])


@cases(lambda case: case.scales)
@pytest.mark.parametrize("scale", [2.0**-500, 2.0**500], ids=["tiny", "huge"])
def test_projection_scales(case, scale):
    shape, scaled = case.set, case.make(scale)
    for x in case.points:
        assert scaled.distance(scale * x) / scale == pytest.approx(shape.distance(x), abs=1e-11 + case.tolerance)
        assert_allclose(scaled.project(scale * x) / scale, shape.project(x), rtol=0, atol=1e-11 + case.tolerance)


@cases(lambda case: case.scales)
@pytest.mark.parametrize("scale", [2.0**-500, 2.0**500], ids=["tiny", "huge"])
def test_the_answer_scales(case, scale):
    start = case.draw(1, seed=7)[0]
    for method in METHODS[:-2]:  # LeastSquares' differences magnify LAPACK's rounding, and PACA has a length of its own
        plain, scaled = (
            cf.solve([case.make(s), partner(case, s)], s * start, method=method, atol=1e-10 * s, max_iter=3)
            for s in (1.0, scale)
        )
        assert scaled.status == plain.status
        assert_allclose(scaled.x / scale, plain.x, rtol=0, atol=1e-8)


@cases()
@pytest.mark.parametrize("method", ["auto", "crm", "dr", "map", "lt"])
def test_batch_single_and_reference_agree(case, method):
    shape, plane, starts = case.set, partner(case), np.concatenate([case.points[:3], case.draw(11, seed=3)])
    references = 0 if case.tolerance else 2
    for sets in ([shape, plane], [plane, shape], [shape, plane, cf.Ball(0, 50)]):
        assert_all_paths_agree(sets, starts, method, max_iter=12, references=references)


@cases(lambda case: case.nearest and case.set._rewrite is None)  # a polyhedron's residual is that of its rows
@pytest.mark.parametrize("method", METHODS)
def test_residual_bounds_the_distance_to_each_set(case, method):
    sets = [partner(case), case.set]
    for start, steps in zip(case.draw(3, seed=4), (2, 10, 200), strict=True):
        for ordered in (sets, sets[::-1]):
            result = cf.solve(ordered, start, method=method, max_iter=steps)
            assert result.converged == (result.residual <= 1e-10 + 1e-13 * norm(result.x))
            for entry in sets:
                assert norm(cf.reference.project(entry, result.x) - result.x) <= result.residual + case.tolerance


@cases()
def test_a_run_continues_exactly(case):
    sets, start = [case.set, partner(case)], case.draw(1, seed=6)[0]
    part = cf.solve(sets, start, max_iter=2)
    rest = cf.solve(sets, pickle.loads(pickle.dumps(part)), max_iter=5)
    assert_same_result(rest, cf.solve(sets, start, max_iter=7))


def has_data(case):
    return stacked(case.family(2)) is not None


def test_every_set_with_dense_data_has_a_batched_case():
    with_data = {type(case.set) for case in CASES if any(np.ndim(v) or type(v) is float for v in data_of(case.set))}
    assert with_data <= {type(case.set) for case in CASES if has_data(case)}


def data_of(shape):
    """Integer arrays are indices or labels."""
    values = (value for value in shape._arguments.values() if isinstance(value, (np.ndarray, float)))
    return [value for value in values if np.asarray(value).dtype.kind != "i"]


@cases(has_data)
def test_a_row_of_a_batched_set_is_the_plain_set(case):
    sets, x = case.family(3), case.points[-1]
    batched = stacked(sets, getattr(sets[0], "_batchable", None))  # also the arguments that are the same in all rows
    assert type(batched) is type(sets[0]) and "Batched(" in repr(batched)
    for copy in (batched, pickle.loads(pickle.dumps(batched)), batched[[1, 1, 2]]):
        for i in (1, -1):
            assert (copy[i].is_convex, copy[i].is_affine) == (sets[i].is_convex, sets[i].is_affine)
            assert isinstance(copy, cf.Graph) or np.array_equal(copy[i].project(x), sets[i].project(x))
    with pytest.raises(TypeError, match="solve_batch or nearest_batch"):
        batched.project(x)


@cases(has_data)
def test_a_batch_on_batched_sets_has_the_bits_of_single_solves(case):
    starts = np.concatenate([case.points[:3], case.draw(9, seed=3)])
    assert_rows_agree([stacked(case.family(12)), partner(case)], starts, max_iter=4)


@pytest.mark.slow
@cases(lambda case: has_data(case) and not isinstance(case.set, (cf.Graph, cf.Intersection, cf.FourierMagnitudes)))
def test_every_method_has_those_bits(case):
    shape, plane, starts = stacked(case.family(13)), partner(case), case.draw(13, seed=3)
    for k, method in enumerate(METHODS):
        sets = [[plane, shape], [shape, plane, cf.Sphere(0, 2)], [shape, plane]][k % 3]
        assert_rows_agree(sets, starts, method=method, max_iter=8)
