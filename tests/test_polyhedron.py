"""Polyhedron as a set: its arguments and its exact projection."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.helpers import run_code

sparse = pytest.importorskip("scipy.sparse")
optimize = pytest.importorskip("scipy.optimize")

MATRIX = np.array([[1, 2, 0, 0], [0, 0, 0, 0], [0, -3, 1, 0], [4, 0, 0, -1]])
LOWER, UPPER, POINT = [-np.inf, -1, 2, 1], [-1, 0, 2, np.inf], np.array([-1.0, 3, -2, 0.5])
KINDS = pytest.mark.parametrize("kind", [np.array, sparse.csr_array], ids=["dense", "sparse"])


def outcome(matrix):
    shape = cf.Polyhedron(matrix, LOWER, UPPER)
    return np.r_[shape.project(POINT), cf.solve([shape], POINT).x]


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("dtype", [np.int8, np.float32, np.float64])
def test_every_sparse_format_gives_the_same_bits(form, family, dtype):
    matrix = getattr(sparse, f"{form}_{family}")(MATRIX.astype(dtype))
    assert_array_equal(outcome(matrix), outcome(sparse.csr_array(MATRIX)))
    assert_allclose(outcome(sparse.csr_array(MATRIX)), outcome(MATRIX), rtol=0, atol=1e-9)


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_duplicate_and_unsorted_entries_are_summed_without_writing_to_them(index):
    data, columns = np.array([2.0, 3, -2, 5, -5, 1, -3, -1, 4]), np.array([1, 0, 0, 2, 2, 2, 1, 3, 0], index)
    compressed = sparse.csr_array((data, columns, np.array([0, 3, 5, 7, 9], index)), shape=(4, 4))
    compressed.indices, compressed.indptr = compressed.indices.astype(index), compressed.indptr.astype(index)
    listed = sparse.coo_array((data, (np.array([0, 0, 0, 1, 1, 2, 2, 3, 3], index), columns)), shape=(4, 4))
    for matrix in (compressed, listed):
        assert_array_equal(outcome(matrix), outcome(sparse.csr_array(MATRIX)))
        assert_array_equal(matrix.data, [2, 3, -2, 5, -5, 1, -3, -1, 4])
        assert matrix.data.flags.writeable
    assert_array_equal(compressed.indices, [1, 0, 0, 2, 2, 2, 1, 3, 0])


def test_small_integers_are_summed_without_overflow():
    matrix = sparse.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])), shape=(1, 1))
    assert_allclose(cf.Polyhedron(matrix, upper=200).project([5.0]), [1])


@KINDS
def test_the_set_keeps_a_copy(kind):
    matrix = kind(MATRIX.astype(float))
    shape = cf.Polyhedron(matrix, LOWER, UPPER)
    before = shape.project(POINT)
    (matrix if kind is np.array else matrix.data)[...] = 7
    assert_array_equal(shape.project(POINT), before)
    assert_array_equal(pickle.loads(pickle.dumps(shape)).project(POINT), before)


@KINDS
@pytest.mark.parametrize("size", [1e8, 1e290])
def test_the_scale_of_a_row_does_not_matter(kind, size):
    scales = np.array([size, 1, 1 / size, size / 2])
    shape = cf.Polyhedron(kind(scales[:, None] * MATRIX), scales * LOWER, scales * UPPER)
    assert_allclose(np.r_[shape.project(POINT), cf.solve([shape], POINT).x], outcome(MATRIX), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("form", "part", "value"),
    [
        ("csr", "indices", [0, 1, 1, 2, 0, 4]),
        ("csr", "indices", [0, 1, 1, -2, 0, 3]),
        ("csr", "indices", [0, 1]),
        ("csr", "indices", [0.5] * 6),
        ("csr", "indptr", [0, 5, 2, 4, 6]),
        ("csr", "indptr", [0, 2, 2, 4, 60]),
        ("csr", "indptr", [0, 2]),
        ("csr", "data", [1.0]),
        ("csc", "indices", [0, 3, 0, 2, 2, 10**9]),
        ("bsr", "indices", [9] * 6),
        ("coo", "row", [0, 0, 2, 2, 3, 400]),
        ("coo", "col", [0, 1, 1, 2, 0, -1]),
    ],
)
def test_malformed_index_arrays_are_refused(form, part, value):
    matrix = sparse.csr_array(MATRIX).asformat(form)
    setattr(matrix, part, np.array(value))
    for make in (cf.Polyhedron, lambda matrix: cf.Affine(matrix, 0)):
        with pytest.raises(ValueError, match="matrix is a malformed sparse matrix"):
            make(matrix)


@KINDS
@pytest.mark.parametrize(
    ("matrix", "bounds", "error", "words"),
    [
        ([[1, np.nan]], {}, ValueError, r"matrix\[0, 1\] is NaN"),
        ([[1, 0], [np.inf, 0]], {}, ValueError, r"matrix\[1, 0\] is infinite"),
        ([[1j, 0]], {}, TypeError, "matrix must be real"),
        (np.zeros((3, 0)), {}, ValueError, "matrix is empty"),
        ([[1, 0], [0, 0]], {"lower": [0, 1]}, ValueError, "row 1 of matrix is all zeros.*empty"),
        ([[1, 0]], {"lower": 2, "upper": 1}, ValueError, "lower.*exceeds upper"),
        ([[1, 0]], {"upper": np.nan}, ValueError, "upper is NaN"),
        ([[1, 0, 2], [1, 1, 1]], {"upper": [1, 2, 3]}, ValueError, "upper has shape.*transpose of matrix would fit"),
        ([[1e-300, 0]], {"lower": 1e300}, ValueError, "beyond the range"),
    ],
)
def test_bad_arguments_are_explained(kind, matrix, bounds, error, words):
    with pytest.raises(error, match=words):
        cf.Polyhedron(kind(np.array(matrix)), **bounds)


def test_points_that_do_not_fit_are_explained():
    shape = cf.Polyhedron(MATRIX[:3], upper=1)
    with pytest.raises(ValueError, match=r"x0 has shape \(3,\).*Polyhedron.*transpose of matrix would fit"):
        cf.solve([shape], np.zeros(3))
    with pytest.raises(ValueError, match="starts has shape"):
        cf.solve_batch([shape], np.zeros((4, 3)))
    with pytest.raises(ValueError, match="real points"):
        cf.solve([shape], np.zeros(4, complex))
    with pytest.raises(ValueError, match=r"x0\[1\] is NaN"):
        cf.solve([shape], [0, np.nan, 0, 0])


@KINDS
def test_scipy_constraints_are_sets(kind):
    constraint, box = optimize.LinearConstraint(kind(MATRIX), LOWER, UPPER), optimize.Bounds(-3, 3)
    result = cf.solve([box, constraint], POINT)
    assert result.converged
    assert_array_equal(result.x, cf.solve([cf.Box(-3, 3), cf.Polyhedron(kind(MATRIX), LOWER, UPPER)], POINT).x)
    assert_allclose(cf.solve([optimize.LinearConstraint([1, 1], ub=0)], [1, 1]).x, 0, atol=1e-15)


@pytest.mark.slow
def test_dense_problems_do_not_import_scipy():
    code = """
        import sys, crmfast as cf
        wedge = cf.Polyhedron([[1, 1], [-1, -1], [1, 0]], upper=[0, -1, 5])
        print(cf.solve([wedge, cf.Ball(0, 9)], [3, 2]).status, cf.Polyhedron([[1, 1]], 2).distance([2, 2]))
        print("scipy" in sys.modules)
    """
    assert run_code(code).split() == ["stalled", "0.0", "False"]


def nearest_by_faces(matrix, upper, x):
    """The nearest feasible one of the projections on every face's affine hull."""
    faces = (list(face) for k in range(len(x) + 1) for face in itertools.combinations(range(len(matrix)), k))
    points = (x + np.linalg.pinv(matrix[face]) @ (upper[face] - matrix[face] @ x) for face in faces)
    return min((p for p in points if (matrix @ p <= upper + 1e-11).all()), key=lambda p: norm(p - x), default=None)


def test_small_projections_match_a_search_of_all_faces():
    """Small integers give repeated, dependent and opposite rows, degenerate vertices, and empty polyhedra."""
    rng, empty = np.random.default_rng(0), 0
    for _ in range(150):
        matrix, upper, x = rng.integers(-1, 2, (7, 3)), rng.integers(-1, 2, 7), 3 * rng.standard_normal(3)
        upper[~matrix.any(axis=1)] = 0
        expected, shape = nearest_by_faces(matrix, upper, x), cf.Polyhedron(matrix, upper=upper)
        if expected is None:
            empty += 1
            with pytest.raises(ValueError, match="polyhedron is empty"):
                shape.project(x)
        else:
            assert_allclose(shape.project(x), expected, rtol=0, atol=1e-12)
    assert 10 < empty < 140


@KINDS
@pytest.mark.parametrize(("m", "n", "active"), [(300, 40, 25), (200, 20, 120), (30, 90, 30)])
def test_a_planted_projection_is_found(kind, m, n, active):
    rng = np.random.default_rng(1)
    matrix, nearest = rng.standard_normal((m, n)), rng.standard_normal(n)
    matrix *= np.sign(matrix[:, :1])
    upper = matrix @ nearest + np.r_[np.zeros(active), rng.random(m - active)]
    lower = np.r_[upper[:5], np.full(m - 5, -np.inf)]
    x = nearest + rng.random(active) @ matrix[:active]
    assert_allclose(cf.Polyhedron(kind(matrix), lower, upper).project(x), nearest, rtol=0, atol=1e-11)


def test_a_thin_wedge_is_projected_on_exactly():
    assert_allclose(cf.Polyhedron([[1e-7, 1], [1e-7, -1]], upper=0).project([5, 1]), 0, atol=1e-8)


def increasing(n):
    return sparse.csr_array(sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n)))


def test_a_large_sparse_projection_is_isotonic_regression():
    x = np.arange(20_000) / 2 + np.random.default_rng(2).standard_normal(20_000)
    expected = optimize.isotonic_regression(x).x
    assert_allclose(cf.Polyhedron(increasing(x.size), lower=0).project(x), expected, rtol=0, atol=1e-7)


def test_a_large_empty_polyhedron_says_so():
    matrix = sparse.vstack([increasing(5000), increasing(5000)[:1]])
    shape = cf.Polyhedron(matrix, np.r_[np.zeros(4999), -np.inf], np.r_[np.full(4999, np.inf), -1])
    with pytest.raises(ValueError, match="polyhedron is empty"):
        shape.project(np.arange(5000) + 2 * np.random.default_rng(3).standard_normal(5000))


def test_nearest_takes_the_polyhedron_as_one_set():
    result = cf.nearest([cf.Polyhedron(MATRIX, LOWER, UPPER), cf.Box(-1, np.inf)], POINT)
    both = cf.Polyhedron(np.r_[MATRIX, np.eye(4)], LOWER + [-1] * 4, UPPER + [np.inf] * 4)
    assert result.converged
    assert_allclose(result.x, both.project(POINT), rtol=0, atol=1e-8)


def test_a_product_projects_on_the_whole_polyhedron():
    shape = cf.Polyhedron(MATRIX, LOWER, UPPER)
    assert_array_equal(cf.Product([shape, cf.Box(0, 1)], [4, 1]).project([*POINT, 2]), [*shape.project(POINT), 1])


def test_a_matrix_with_no_rows_constrains_nothing():
    sparse = pytest.importorskip("scipy.sparse")
    for whole in (cf.Polyhedron(np.zeros((0, 2)), upper=[]), cf.Polyhedron(sparse.csr_array((0, 2)), 0, 1)):
        assert whole.distance([3, 4]) == 0 and cf.solve([whole], [3, 4]).x.tolist() == [3, 4]
        assert cf.solve([whole, cf.Box(1, 1)], [3, 4]).x == pytest.approx([1, 1])
    with pytest.raises(ValueError, match="matrix is empty"):
        cf.Polyhedron(np.zeros((0, 2)), upper=[1, 2])
