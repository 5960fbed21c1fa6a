"""Many small constraints: `Each`, its tuples as sets, and the weights of divide and concur."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast._tuples import forms
from crmfast._util.layout import Layout
from examples import disks as example
from tests.cases import all_cases, stacked
from tests.helpers import assert_all_paths_agree, assert_same_result

METHODS = ["auto", "dr", cf.DR(0.5, 0.1), "crm", "map", "lt", "cyclic", "ccrm", "least_squares", "paca"]


def all_pairs(count):
    return np.transpose(np.triu_indices(count, 1))


def disks(count, radius, side=1.0):
    return [cf.Box(side * radius, side * (1 - radius)), cf.Each(cf.PairDistance(2 * side * radius), all_pairs(count))]


def queens(n):
    cells = np.arange(n * n).reshape(n, n)
    diagonals = [board.diagonal(k) for board in (cells, cells[::-1]) for k in range(2 - n, n - 1)]
    return [cf.Each(cf.Count(1, 1), np.r_[cells, cells.T]), cf.Each(cf.Count(0, 1), diagonals)]


def increasing(n):
    return cf.Each(cf.Halfspace([1, -1], 0), np.c_[np.arange(n - 1), np.arange(1, n)])


def draw(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def test_a_triangle_from_the_lengths_of_its_sides():
    sides = cf.Each(cf.PairDistance(*[cf.Batched([3.0, 4.0, 5.0])] * 2), [[0, 1], [1, 2], [2, 0]])
    result = cf.solve([sides], [[0, 0], [1, 0], [1, 1], [7, 7]])
    assert_allclose(norm(result.x[:3] - result.x[[1, 2, 0]], axis=1), [3, 4, 5], atol=2e-10)
    assert result.converged and result.x[3].tolist() == [7, 7] and sides.contains(result.x)
    assert not sides.contains(1.001 * result.x)


def test_the_default_packs_disks_and_places_queens_even_from_a_symmetric_start():
    for start in (draw(10, 2), np.zeros((10, 2))):
        result = example.pack(start, 0.148)
        assert result.converged and result.x.min() >= 0.148 and result.x.max() <= 1 - 0.148
        assert norm(np.subtract(*result.x[all_pairs(10).T]), axis=1).min() > 0.296 - 2e-10
    for start in (draw(144), np.zeros(144)):
        i, j = np.nonzero(cf.solve(queens(12), start).x.reshape(12, 12))
        assert [len(set(line)) for line in (i, j, i + j, i - j)] == [len(i)] * 4 == [12] * 4


def test_a_search_that_is_caught_is_shaken_as_in_the_reference(monkeypatch):
    monkeypatch.setattr(forms, "SEARCH", forms.SEARCH._replace(patience=3.0))
    result = cf.solve(sets := disks(5, 0.3), draw(5, 2), max_iter=25)
    assert result._state["tally"][12] >= 3
    assert_same_result(result, cf.reference.solve(sets, draw(5, 2), max_iter=25))


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_all_paths_agree_and_the_residual_bounds_each_tuple(method):
    pairs, lower = all_pairs(9), draw(36) * (np.arange(36) % 7 > 0)
    apart = cf.Each(cf.PairDistance(cf.Batched(lower), cf.Batched(lower + 0.2)), pairs)
    rows = cf.Polyhedron(np.eye(3, 18) - np.eye(3, 18, 5), upper=-0.1)
    for sets in ([cf.Box(0, 1), apart], [rows, cf.Each(cf.Ball(0, 1), [[0], [1, 0, 4]]), apart, cf.Sphere(0, 2)]):
        assert_all_paths_agree(sets, draw(2, 9, 2), method, max_iter=3, references=1)
        result = cf.solve(sets, draw(9, 2), method=method, max_iter=20)
        lengths = norm(np.subtract(*result.x[pairs.T]), axis=1)
        assert np.maximum(lower - lengths, lengths - lower - 0.2).max() / 2**0.5 <= result.residual
        part = pickle.loads(pickle.dumps(cf.solve(sets, draw(9, 2), method=method, max_iter=7)))
        assert_same_result(cf.solve(pickle.loads(pickle.dumps(sets)), part, max_iter=13), result)


@pytest.mark.parametrize("case", [case for case in all_cases() if case.shape], ids=lambda case: case.name)
@pytest.mark.parametrize("count", [2, 9])
def test_each_tuple_is_projected_as_its_own_set_would(case, count):
    """Nine share the lanes, if their kernel has any."""
    sets, points = case.family(count), case.draw(count)
    if (inner := stacked(sets)) is None or isinstance(inner, cf.Graph):
        inner, sets = case.set, [case.set] * count
    each = cf.Each(inner, np.arange(count * len(points[0])).reshape(count, -1))
    x = points.reshape(-1, *case.shape[1:])
    wanted = [entry._kernel(Layout.of(p)).project(p.view(float)) for entry, p in zip(sets, points, strict=True)]
    assert_array_equal(each.project(x).ravel().view(float), np.ravel(wanted))
    if count > 2 and inner._problems and not case.tolerance:
        assert_array_equal(cf.reference.project(each, x), each.project(x))


@pytest.mark.parametrize("method", ["dr", cf.DR(0.7), "crm", "map", "least_squares"], ids=str)
def test_a_tuple_counts_as_a_set(method):
    centers, start = 3 * draw(4, 3), [4.0, -1.0, 2.0]
    each = cf.Each(cf.Sphere(cf.Batched(centers), 2), [[0, 1, 2]] * 4)
    plain = [cf.Sphere(center, 2) for center in centers]
    assert_allclose(*(cf.iterate(sets, start, 3, method=method) for sets in ([each], plain)), atol=1e-6)
    assert cf.solve([each], start, method=method, max_iter=0).projections == 4


def test_a_weight_moves_towards_its_share_of_the_squared_gaps():
    sets, x0 = [cf.Sphere(center, 2) for center in 3 * draw(3, 2)], np.array([4.0, -1.0])
    copies, weights, states = np.tile(x0, (3, 1)), np.ones(3), []
    cf.solve(sets, x0, method=cf.DR(0.6, adapt=0.2), max_iter=6, callback=states.append)
    for k in range(7):
        shadows = np.array([entry.project(x) for entry, x in zip(sets, copies, strict=True)])
        if k:
            assert_allclose(states[k - 1].shadows, shadows, atol=1e-12)
        steps = np.average(2 * shadows - copies, axis=0, weights=weights) - shadows
        gaps = (steps * steps).sum(axis=1)
        copies, weights = copies + 0.6 * steps, weights + 0.2 * (gaps / gaps.mean() - weights)
    assert_same_result(*(cf.solve(sets[:2], x0, method=cf.DR(adapt=adapt)) for adapt in (0, 0.5)))
    assert repr(cf.DR(0.5)) == "DR(relax=0.5)" and cf.DR(adapt=0.1) != cf.DR()


def test_the_rows_of_a_polyhedron_have_weights_too():
    matrix = np.array([[1.0, 1, 0], [0, -1, 2], [0, 0, 0], [-1, 0, 0]])
    for form in (np.array, pytest.importorskip("scipy.sparse").csr_array):
        result = cf.solve([cf.Polyhedron(form(matrix), upper=[1, -2, 0, 1])], [5, 5, 5], method=cf.DR(adapt=0.01))
        assert result.converged and (matrix @ result.x - [1, -2, 0, 1]).max() < 3e-10


@pytest.mark.parametrize("method", ["auto", "dr", "crm"])
@pytest.mark.parametrize("scale", [2.0**-560, 2.0**560], ids=["tiny", "huge"])
def test_the_run_scales(method, scale):
    plain, scaled = (cf.solve(disks(9, 0.2, s), s * draw(9, 2), method=method, atol=0, max_iter=9) for s in (1, scale))
    assert_allclose(scaled.x / scale, plain.x, atol=1e-12)
    assert scaled.residual / scale == pytest.approx(plain.residual)


def test_convex_tuples_have_a_nearest_point_and_proofs():
    assert_allclose(cf.nearest([increasing(6)], [1, 3, 2, 5, 0, 9]).x, [1, 2.5, 2.5, 2.5, 2.5, 9], atol=1e-8)
    assert_allclose(cf.Intersection([increasing(3), cf.Box(0, 1)]).project([2, 0.5, -1]), [0.5] * 3, atol=1e-9)
    assert cf.solve([increasing(6), cf.Ball(0, 9)], -np.arange(6)).converged
    assert cf.solve([increasing(4), cf.Fixed([True, False, False, True], [1, 0])], np.zeros(4)).infeasible
    star = cf.Each(cf.PairDistance(upper=1), [(0, i) for i in range(1, 300)])  # it has too many layers for Auto
    assert star.contains(cf.solve([star], 9 * draw(300)).x)


def test_layers_hold_each_tuple_once_and_none_that_overlap():
    for each in (*queens(7), disks(9, 0.1)[1], increasing(500)):
        layers = each._members()
        assert sorted(tuple(row) for layer in layers for row in layer.index) == sorted(map(tuple, each.index))
        assert all(layer._shared is None for layer in layers)
    assert len(layers) <= 3


def test_tuples_may_be_functions_sublevels_or_none():
    calls, chain = [], np.c_[np.arange(40), np.arange(1, 41)]
    circle = cf.Custom(lambda p: calls.append(len(p)) or p / norm(p, axis=1, keepdims=True), vectorized=True)
    assert cf.solve([cf.Each(circle, chain[:9])], draw(41)).converged and min(calls) >= 9
    discs = cf.Each(cf.Sublevel(lambda p: p @ p - 1, lambda p: 2 * p), chain[:3])
    for method in ("auto", "dr", "crm"):
        result = cf.solve([discs], [3, 4, 5, 6], method=method)
        assert result.converged and norm(result.x[chain[:3]], axis=1).max() < 1 + 1e-10
        assert_same_result(result, cf.reference.solve([discs], [3, 4, 5, 6], method=method))
    for index, method in itertools.product(([], np.empty((0, 2), int)), METHODS):
        assert cf.solve([cf.Each(cf.PairDistance(1), index)], [1, 2], method=method).x.tolist() == [1, 2]
    assert cf.solve([cf.Each(lambda p: p * np.nan, chain)], draw(41)).status == "nonfinite"


@pytest.mark.parametrize("index", [[[0, 1]], [[0, 1], [1, 2]]])
def test_nearest_refuses_tuples_whose_projection_is_approximate(index):
    discs = cf.Each(cf.Sublevel(lambda p: p @ p - 1, lambda p: 2 * p), index)
    for call in (lambda x: cf.nearest([discs], x), lambda x: cf.Intersection([discs, cf.Box(0, 1)]).project(x)):
        with pytest.raises(ValueError, match="approximate projection"):
            call([3, 4, 5])


def test_other_sets_may_be_batched_beside_it():
    radii, starts, apart = np.array([0.1, 0.2]), draw(2, 4, 2), disks(4, 0.2)[1]
    batch = cf.solve_batch([box := cf.Box(cf.Batched(radii), 1), apart], starts, threads=2)
    for i in range(2):
        assert_same_result(batch[i], cf.solve([box[i], apart], starts[i]))


def test_there_is_no_projection_on_tuples_that_overlap():
    each, x = cf.Each(cf.Simplex(), [[0, 1], [1, 2]]), [1, 2, 3]
    calls = each.project, each.distance, cf.Union([each]).project, lambda x: cf.reference.project(each, x)
    for call in (*calls, lambda x: cf.solve([each, cf.Box(0, 1)], x, method=cf.Step(lambda x, sets, k: x))):
        with pytest.raises(ValueError, match=r"overlap, at x\[1\]"):
            call(x)


@pytest.mark.parametrize(
    ("inner", "index", "error", "words"),
    [
        (cf.Simplex(), [[0, 1], [2, 2]], ValueError, r"index\[1\] repeats the entry 2"),
        (cf.Simplex(), [[0], [1, 3]], ValueError, r"index\[1\] has the entry 3, which is out of range"),
        (cf.Simplex(), [[0, 2**40]], ValueError, "out of range"),
        (cf.Simplex(), [[0, -1]], ValueError, r"index\[0\] has the entry -1"),
        (cf.Simplex(), [0, 1], ValueError, r"index has shape \(2,\)"),
        (cf.Simplex(), [[0], []], ValueError, r"index\[1\]"),
        (cf.Simplex(), [[0, 1.5]], TypeError, "index holds floats"),
        (cf.Simplex(), [[True, False]], TypeError, "mask"),
        (cf.Simplex(), 3, TypeError, "index"),
        (cf.Simplex(), cf.Batched([[[0, 1]]]), TypeError, "index"),
        (increasing(3), [[0, 1, 2]], ValueError, "set is an Each whose tuples overlap.*one Each"),
        (3, [[0, 1]], TypeError, "set"),
        (cf.Simplex(cf.Batched([1, 2])), [[0, 1]], ValueError, "2 tuples, but index has 1"),
        (cf.PairDistance(1), [[0, 1], [0, 1, 2]], ValueError, r"PairDistance.*index\[1\].*two rows"),
        (cf.Count(negated=cf.Batched([[0, 1]] * 2)), [[0, 1], [0, 1, 2]], ValueError, r"index\[1\].*negated"),
        (cf.Count(cf.Batched([1, 3])), [[0, 1], [1, 2]], ValueError, "row 1.*lower bound"),
    ],
)
def test_bad_input_is_named(inner, index, error, words):
    with pytest.raises(error, match=words):
        cf.solve([cf.Each(inner, index)], [1, 2, 3])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cf.PairDistance(2, 1), "lower is 2 and upper is 1"),
        (lambda: cf.PairDistance(-1), "lower"),
        (lambda: cf.PairDistance(0, np.nan), "upper"),
        (lambda: cf.PairDistance(cf.Batched([0, 3]), 2), "row 1.*lower"),
        (lambda: cf.Count(0.5), "lower is 0.5"),
        (lambda: cf.Count(0, cf.Batched([1, 1.5])), "row 1.*upper"),
        (lambda: cf.Count(negated=[2, 0]), "negated"),
        (lambda: cf.Count(negated=cf.Batched([[0, 1], [1]])), "negated"),
        (lambda: cf.Count().project([1j]), "real"),
        (lambda: cf.DR(adapt=1.5), "adapt"),
    ],
)
def test_a_bad_argument_is_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def test_pairs_and_counts_have_their_known_projections():
    assert_allclose(cf.PairDistance(4, 6).project([[0, 1], [2, 1]]), [[-1, 1], [3, 1]])
    assert_allclose(cf.PairDistance(4).project([[1, 1], [1, 1]]), [[3, 1], [-1, 1]])
    assert cf.Count(1, 2).project([0.9, 0.6, 0.7, 0.1]).tolist() == [1, 0, 1, 0]
    assert cf.Count(1, negated=[False, True, False]).project([0.1, 0.7, 0.2]).tolist() == [0, 0, 0]
    assert cf.Count(2, 2).project([0, 0, 0]).tolist() == cf.Count(2, 2).project([1, 1, 1]).tolist() == [1, 1, 0]
    x = np.round(np.random.default_rng(0).normal(0.5, 1, 3000), 1)
    for wanted in (0, 1, 700, 2500, 3000):
        assert_array_equal((count := cf.Count(wanted, wanted)).project(x), cf.reference.project(count, x))
