"""Affine with a SciPy sparse matrix."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast._util.layout import Layout
from tests.test_affine import KINDS, SEEDS, ExactSet, allowance, check_measure, equations

sparse = pytest.importorskip("scipy.sparse")


def condition(shape):
    return shape._kernel(Layout(shape.matrix.shape[1:])).condition


@pytest.fixture
def never_dense(monkeypatch):
    """Small matrices are treated as large ones are."""
    monkeypatch.setattr("crmfast.sets._sparse_equations.SMALL", 0)
    monkeypatch.setattr("crmfast.sets._sparse_equations.LARGE", 0)


@pytest.mark.parametrize("kappa", [1, 1e3, 1e6, 1e9, 1e11])
@pytest.mark.parametrize("copies", [0, 5], ids=["independent", "dependent"])
def test_the_error_is_within_the_stated_condition(kappa, copies, never_dense):
    """Pairs of nearly equal rows, turned and mixed exactly, fix half of the entries."""
    rng = np.random.default_rng(0)
    mix = np.triu(rng.integers(-1, 2, (12, 12)) * (rng.random((12, 12)) < 0.2), 1) + np.eye(12)
    mix[1::2] = mix[::2] + mix[1::2] * 2.0 ** -np.round(np.log2(kappa))
    turn = np.kron([[1, 1], [1, -1]], np.eye(12))
    matrix = np.r_[mix, mix[:copies] + mix[2 : 2 + copies]] @ turn[:12]
    inside, x = rng.integers(-3, 4, 24), rng.standard_normal(24)
    shape = cf.Affine(sparse.csr_array(matrix), matrix @ inside)
    values = np.linalg.svd(matrix / norm(matrix, axis=1, keepdims=True), compute_uv=False)
    expected = x + turn[:12].T @ turn[:12] @ (inside - x) / 2
    assert 0.5 < condition(shape) / (values[0] / values[11]) < 4
    assert norm(shape.project(x) - expected) <= 16 * 2.0**-53 * (1 + condition(shape)) * (norm(x) + norm(inside))
    assert_array_equal(cf.reference.project(shape, x), shape.project(x))


def test_dependent_and_zero_rows_are_fine_and_contradictions_are_not():
    matrix = sparse.csr_array([[1, 1, 0], [0, 1, 1], [1, 2, 1], [2e-20, 2e-20, 0], [0, 0, 0]])
    assert_allclose(cf.Affine(matrix, [3, 3, 6, 6e-20, 0]).project([6, 0, 0]), [3, 0, 3], rtol=0, atol=1e-14)
    for rhs in ([3, 3, 7, 6e-20, 0], [3, 3, 6 + 1e-9, 6e-20, 0], [3, 3, 6, 7e-20, 0], [3, 3, 6, 6e-20, 1e-30]):
        with pytest.raises(ValueError, match="contradict"):
            cf.Affine(matrix, rhs)
    assert_array_equal(cf.Affine(sparse.csr_array((2, 3)), 0).project([1, 2, 3]), [1, 2, 3])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_sparse_factors_alone_give_true_bounds_or_name_the_conditioning(kind, seed, never_dense):
    matrix, rhs, extra, unit = equations(kind, seed, 2)
    try:
        shape = cf.Affine(sparse.csr_array(matrix), rhs)
    except ValueError as error:
        assert str(error).startswith("matrix is too ill-conditioned")
        values = np.linalg.svd(matrix / norm(matrix, axis=1, keepdims=True), compute_uv=False)
        assert values[len(matrix) - extra - 1] < 1e-9 and (extra or len(matrix) < len(unit))
        return
    truth = ExactSet(matrix, rhs)
    starts = (np.random.default_rng(seed).standard_normal((2, len(unit))) * [unit, unit**0]).astype(matrix.dtype)
    for x in starts:
        p = shape.project(x)
        assert_array_equal(cf.reference.project(shape, x), p)
        assert truth.distance(p) <= min(allowance(shape, x, p), 1e-13 * (norm(x) + norm(p)))
    check_measure(shape, [*starts, *map(shape.project, starts)], truth.distance)
    if extra:
        rhs[-1] += 0.01 * np.abs(matrix[-1]) @ unit
        with pytest.raises(ValueError, match="contradict"):
            cf.Affine(sparse.csr_array(matrix), rhs)


def beam(n):
    second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n))
    return sparse.csr_array(second @ second)


@pytest.mark.parametrize("n", [1000, 3000, 5000, 7000])
@pytest.mark.slow
def test_a_beam_is_projected_on_its_only_shape(n):
    only = np.round(np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) * 2**40) / 2**40
    assert_allclose(cf.Affine(beam(n), beam(n) @ only).project(np.zeros(n)), only, rtol=0, atol=1e-12)


@pytest.mark.parametrize("rows", [slice(None), slice(2, -2)], ids=["square", "wide"])
@pytest.mark.slow
def test_a_beam_too_fine_for_float64_is_refused(rows):
    with pytest.raises(ValueError, match=r"^matrix is too ill-conditioned"):
        cf.Affine(beam(50_000)[rows], 1)


@pytest.mark.parametrize("copies", [1, 2], ids=["square", "tall"])
def test_a_large_matrix_in_mixed_units_is_solved(copies):
    rng, n = np.random.default_rng(3), 3000
    plain = sparse.vstack([sparse.diags([1.0, 3.0, -1.0], [-1, 0, 1], shape=(n, n))] * copies)
    rows, columns = 10.0 ** rng.uniform(-12, 12, copies * n), 10.0 ** rng.uniform(-12, 12, n)
    matrix, only = sparse.diags(rows) @ plain @ sparse.diags(columns), rng.uniform(1, 2, n) / columns
    assert_allclose(cf.Affine(matrix, matrix @ only).project(np.zeros(n)), only, rtol=1e-13)


def test_a_large_network_hides_no_small_contradiction(never_dense):
    """The supplies of the first ring add up to 0 only to within their rounding, which dwarfs those of the second."""
    ring = sparse.diags([1.0, -1.0, -1.0], [0, 1, -49], shape=(50, 50))
    supplies = ring @ np.r_[np.random.default_rng(4).random(25), np.zeros(25)]
    matrix, rhs = sparse.block_diag([ring, ring]), np.r_[1e12 * supplies, supplies]
    assert_allclose(matrix @ cf.Affine(matrix, rhs).project(np.zeros(100)), rhs, rtol=0, atol=1e-3)
    rhs[-1] += 1e-6
    with pytest.raises(ValueError, match="contradict"):
        cf.Affine(matrix, rhs)


def test_doubled_precision_has_the_same_bits_in_a_batch(never_dense):
    sets = [cf.Box(0, 10), cf.Affine(sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(98, 100)), 1e-3)]
    starts = np.random.default_rng(5).random((40, 100))
    alone = [cf.solve(sets, start, max_iter=3).x for start in starts]
    assert_array_equal(cf.solve_batch(sets, starts, max_iter=3).x, alone)


def test_a_very_long_row_keeps_its_digits():
    n = 10**6
    assert_allclose(cf.Affine(sparse.csr_array(np.ones((1, n))), n / 10).project(np.ones(n)), 0.1, rtol=0, atol=1e-14)


N = 20_000


def differences():
    return sparse.csr_array(sparse.diags([-1.0, 1.0], [0, 1], shape=(N - 1, N)))


def star():
    return sparse.hstack([np.ones((N - 1, 1)), -sparse.identity(N - 1)])


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (differences, lambda x: x.mean()),
        (star, lambda x: x.mean()),
        (lambda: sparse.csr_array(np.ones((1, N))), lambda x: x - x.mean()),
        (lambda: sparse.vstack([differences(), differences()]), lambda x: x.mean()),
        (lambda: sparse.vstack([star(), np.ones((1, N))]), lambda x: 0),
    ],
    ids=["chain", "full column", "full row", "chain twice", "full row and column"],
)
def test_large_matrices_stay_sparse(make, expected):
    matrix, x = make(), np.random.default_rng(1).standard_normal(N) + 1
    tracemalloc.start()
    shape = cf.Affine(matrix, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * N
    assert_allclose(shape.project(x), expected(x), rtol=0, atol=1e-10)


def test_a_box_meets_a_sparse_graph_from_several_threads():
    rng = np.random.default_rng(2)
    matrix = sparse.hstack([sparse.random(200, 300, 0.1, random_state=rng), -sparse.identity(200)])
    rhs, starts = matrix @ rng.random(500), rng.standard_normal((8, 500))
    sets = [cf.Box(0, 1), cf.Affine(matrix, rhs)]
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda start: cf.solve(sets, start), starts))
    copies = pickle.loads(pickle.dumps(sets))
    for start, result in zip(starts, results, strict=True):
        assert result.converged and norm(matrix @ result.x - rhs) < 1e-8
        assert_array_equal(result.x, cf.solve(copies, start).x)
