"""The interior-point methods for linear systems, and the factors under them."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from numpy.linalg import norm

import crmfast as cf
from benchmarks.races.polyhedra import sparse_problem
from crmfast._convex import proof
from crmfast._convex.problem import Duals, Problem
from crmfast._polyhedra import equations, interior
from crmfast._util import memory
from crmfast._util.layout import Layout
from tests.helpers import run_code

sparse = pytest.importorskip("scipy.sparse")
INF = np.inf
KINDS = pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])


class Posed:
    """A system with the checks that the driver would give to the methods."""

    def __init__(self, matrix, lower, upper, low, high, x, atol=1e-10):
        self.x = np.asarray(x, float)
        self.problem = Problem([cf.Polyhedron(matrix, lower, upper), cf.Box(low, high)], Layout(self.x.shape), atol)
        self.rows, self.low, self.high = self.problem.system.rows, self.problem.system.low, self.problem.system.high
        self.problem.residual = self.violation(self.x)

    def violation(self, point):
        products = self.rows.times(point)
        return max(np.maximum(self.rows.lower - products, products - self.rows.upper).max(), 0)

    def accept(self, point):
        return self.violation(point) <= self.problem.tolerance(point)

    def proves(self, weights):
        return proof.proves(self.problem, Duals(weights, None), self.x)

    def find(self):
        return interior.find_point(self.rows, self.low, self.high, self.x, self.accept, self.proves)

    def point(self):
        point = self.find().point
        assert self.accept(point) and (self.low <= point).all() and (point <= self.high).all()
        return point

    def projection(self):
        """The nearest point, once its multipliers have shown it to be that."""
        point, weights, bounds = interior.nearest_point(self.rows, self.low, self.high, self.x)
        unit, size = self.rows.unit(), norm(point) + norm(self.x)
        assert self.accept(point) and (self.low <= point).all() and (point <= self.high).all()
        assert norm(self.x - point - weights @ unit - bounds) <= 1e-13 * (size + norm(abs(weights) @ abs(unit)))
        held = np.where(weights > 0, self.rows.upper, self.rows.lower)
        assert abs(unit @ point - held)[weights != 0].max(initial=0) <= 1e-13 * size
        assert (np.where(bounds > 0, self.high, self.low) == point)[bounds != 0].all()
        return point


def in_mixed_units(rng):
    m, n = rng.integers(2, 30), rng.integers(2, 12)
    units = 10 ** rng.uniform(-2, 3, n)
    matrix = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7) * units * 10 ** rng.uniform(-2, 3, (m, 1))
    inner = rng.normal(size=n) / units * 10 ** rng.uniform(0, 4)
    below, above = np.where(rng.random((2, m)) < 0.6, rng.random((2, m)) * (abs(matrix) @ (1 / units)), INF)
    return matrix, matrix @ inner - below, matrix @ inner + above, np.where(inner > 0, 0, -INF), INF, np.zeros(n)


def two_classes_with_offsets(rng):
    m, n = rng.integers(10, 100), rng.integers(2, 10)
    features = rng.normal(size=(m, n))
    labels = np.sign(features @ rng.normal(size=n))
    features = (features + rng.normal(size=n) * 10 ** rng.uniform(0, 4, n)) * 10 ** rng.uniform(-2, 3, n)
    return labels[:, None] * np.c_[features, np.ones(m)], 1, INF, -INF, INF, np.zeros(n + 1)


def transport_with_dependent_equations(rng):
    a, b = rng.integers(2, 10, 2)
    plan = (rng.random((a, b)) * (rng.random((a, b)) < 0.5) * 10 ** rng.uniform(-2, 5, (a, 1))).ravel()
    matrix = np.r_[np.kron(np.eye(a), np.ones(b)), np.kron(np.ones(a), np.eye(b))]
    return matrix, matrix @ plan, matrix @ plan, 0, np.where(rng.random(a * b) < 0.5, plan, INF), np.zeros(a * b)


def without_interior(rng):
    """All rows pass through one point, and the last cancels the first half."""
    n = rng.integers(2, 20)
    matrix = rng.integers(-3, 4, (2 * n, n)) * 2.0 ** rng.integers(-6, 10, n)
    matrix, corner = np.r_[matrix, [-matrix[:n].sum(axis=0)]], rng.integers(-9, 9, n) * 2.0 ** rng.integers(-3, 12)
    low, high = np.where(rng.random((2, n)) < 0.3, corner, [[-INF], [1e30]])
    return matrix, -INF, matrix @ corner, low, high, rng.normal(size=n) * 10 ** rng.uniform(-2, 8)


FAMILIES = [in_mixed_units, two_classes_with_offsets, transport_with_dependent_equations, without_interior]


@KINDS
@pytest.mark.parametrize("family", FAMILIES)
def test_a_point_and_the_projection_are_found(family, kind):
    for seed in range(15):
        matrix, *rest = family(np.random.default_rng(seed))
        posed = Posed(kind(matrix), *rest)
        assert norm(posed.projection() - posed.x) <= (1 + 1e-6) * norm(posed.point() - posed.x)


@KINDS
@pytest.mark.parametrize("seed", range(10))
def test_a_proof_names_just_the_rows_that_were_put_in_conflict(kind, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(40, 12)) * 10 ** rng.uniform(-2, 3, 12)
    upper = 1e3 * abs(matrix).sum(axis=1)
    guilty = np.sort(rng.choice(40, 4, replace=False))
    matrix[guilty[0]], upper[guilty] = -rng.uniform(1, 2, 3) @ matrix[guilty[1:]], -1
    posed = Posed(kind(matrix), -INF, upper, -INF, INF, np.zeros(12))
    for found in (posed.find(), interior.nearest_point(posed.rows, posed.low, posed.high, posed.x)):
        assert found.point is None and posed.proves(found.weights)
        assert np.flatnonzero(found.weights).tolist() == guilty.tolist()


def test_of_many_equal_conflicts_one_is_named():
    pairs = np.kron(np.eye(20), [[1.0], [-1.0]])
    assert np.count_nonzero(Posed(pairs, 1, INF, -INF, INF, np.zeros(20)).find().weights) == 2


def test_a_row_that_the_bounds_rule_out_is_named_alone():
    matrix = [[1, 1, 0, 0], [0, 0, 1, -1], [0, 0, -1, 1]]  # the other two rows conflict far more
    weights = Posed(matrix, [2.001, 50, 50], INF, -INF, [1, 1, INF, INF], np.zeros(4)).find().weights
    assert weights.tolist() == [-1, 0, 0]


@KINDS
def test_fixed_entries_and_rows_without_bounds_are_left_out(kind):
    matrix = kind([[1.0, 1, 1], [5, 0, 1], [0, 0, 0], [0, 1, 0]])
    posed = Posed(matrix, [6, -INF, -1, 0], [6, INF, 1, 9], [-INF, 2, -INF], [INF, 2, INF], [0, 7, 0])
    assert posed.point()[1] == 2 and np.allclose(posed.projection(), 2, 0, 1e-15)
    assert np.flatnonzero(Posed(matrix, [6, -INF, -1, 0], INF, 1, 1, np.zeros(3)).find().weights).tolist() == [0]


@pytest.mark.parametrize("scale", [1e-200, 1e-20, 1e20, 1e200])
def test_the_size_of_the_numbers_does_not_matter(scale):
    posed = Posed([[1, -10], [-1, 11]], -INF, [0, -scale], -1e300, 1e300, [0, 0], atol=0)
    assert (posed.point() < 0).all()
    found = interior.nearest_point(posed.rows, posed.low, posed.high, posed.x)
    assert np.allclose(found.point / scale, [-10, -1], 1e-12, 0)


def test_numbers_that_overflow_end_the_search():
    rows, low = cf.Polyhedron([[1, 1, 1, 1], [1, 1, -1, 1]], 1e307, 1e307)._rows, np.full(4, -INF)
    assert interior.find_point(rows, low, -low, np.full(4, 1.7e308), lambda _: False, lambda _: False) is None


def test_a_distant_point_is_preferred_to_a_proof_that_none_is_near():
    assert Posed([[-1e-10, 1], [0, -1]], -INF, [-1, 0], -INF, INF, [0, 0]).point()[0] >= 0.99e10


def differences(n, order):
    return sparse.csr_array(sparse.diags(np.diff(np.eye(order + 1), order)[:, 0], range(order + 1), (n - order, n)))


@pytest.mark.parametrize(("n", "order"), [(20_000, 1), (20_000, 2), (1000, 3)])
def test_regression_with_a_shape_is_solved_to_rounding(n, order):
    t = np.linspace(0, 1, n)
    posed = Posed(differences(n, order), 0, INF, -INF, INF, np.sin(9 * t) + np.random.default_rng(0).normal(0, 0.1, n))
    assert norm(posed.point() - posed.x) <= 30 * norm(posed.projection() - posed.x)  # and the point has not run off


@pytest.mark.parametrize("shape", [(400, 60), (60, 400)])
def test_full_matrices_go_to_lapack(shape):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=shape)
    levels = matrix @ rng.random(shape[1])
    assert isinstance(system_of(matrix).form, equations._Dense)
    posed = Posed(matrix, np.where(np.arange(shape[0]) < 20, levels, -INF), levels, 0, INF, rng.normal(size=shape[1]))
    assert norm(posed.projection() - posed.x) <= (1 + 1e-6) * norm(posed.point() - posed.x)


def system_of(matrix):
    return equations.Equations(matrix, equations.count_entries(matrix), *(np.ones(k, bool) for k in matrix.shape))


@KINDS
@pytest.mark.parametrize("seed", range(20))
def test_the_factors_solve_newtons_equations(kind, seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 250, 2)
    matrix = rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.choice([0.003, 0.02, 0.1, 1]))
    matrix[: seed % 2], matrix[:, : seed % 3] = 1, -1
    diagonal, right = np.r_[-rng.uniform(1, 9, m), rng.uniform(1, 9, n)], rng.normal(size=m + n)
    whole = np.block([[np.diag(diagonal[:m]), matrix], [matrix.T, np.diag(diagonal[m:])]])
    form = system_of(kind(matrix)).form
    for doubled in (False, True):
        form.factor(diagonal, doubled)
        assert np.allclose(form.solve(right), np.linalg.solve(whole, right), 0, 1e-11)


def test_normal_equations_that_are_singular_in_float64_are_solved_in_doubled_precision():
    tilt, give = 2.0**-33, 2.0**-90
    system = system_of(np.array([[1, 1], [1, 1 + tilt]]))
    system.factor(np.array([-give, -give, 1, 1]))
    u = system.solve(np.array([0, tilt, 0, 0]), 1e-6)[2:]
    a, b, c = (Fraction(give) + 2, 2 + Fraction(tilt), Fraction(give) + 1 + (1 + Fraction(tilt)) ** 2)  # A Aᵀ + give
    y = np.array([-b, a]) * Fraction(tilt) / (a * c - b * b)
    assert np.allclose(u, [float(y.sum()), float(y.sum() + y[1] * Fraction(tilt))], 1e-9, 0)


def test_a_shuffled_band_with_a_full_row_and_a_full_column_does_not_fill():
    n, rng = 3000, np.random.default_rng(0)
    band = differences(n, 1)[rng.permutation(n - 1)][:, rng.permutation(n)]
    matrix = sparse.csr_array(sparse.bmat([[band, np.ones((n - 1, 1))], [np.ones((1, n)), None]]))
    assert system_of(matrix).form.factors.fill <= 2 * matrix.nnz


def test_the_ordering_gives_up_on_a_matrix_that_would_fill():
    matrix = sparse_problem(29_000)[0]
    with pytest.raises(equations.TooDear):
        system_of(matrix)


def test_a_large_random_matrix_is_declined_without_a_copy():
    matrix, upper, x = sparse_problem(200_000)
    posed = Posed(matrix, -INF, upper, -INF, INF, x)
    tracemalloc.start()
    try:
        assert posed.find() is None
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < matrix.data.nbytes / 2


def test_factors_that_do_not_fit_in_memory_are_not_made(monkeypatch):
    posed = Posed(differences(100_000, 1), 1, INF, -INF, INF, np.zeros(100_000))
    monkeypatch.setattr(memory, "_available", lambda: 1e8)
    assert posed.find() is None and interior.nearest_point(posed.rows, posed.low, posed.high, posed.x) is None


@KINDS
@pytest.mark.parametrize("tiny", [np.cos(np.pi / 2), 1e-12, 1e-9])
def test_an_unknown_with_a_tiny_coefficient_does_not_run_off(kind, tiny):
    matrix = np.array([[1, -10, tiny], [-1, 11, 0]])
    result = cf.solve([cf.Polyhedron(kind(matrix), upper=[0, -1])], [0, 0, 0])
    assert result.converged and (matrix @ result.x - [0, -1]).max() <= 1e-8


@KINDS
def test_a_convex_sequence_is_found_near_a_concave_one(kind):
    bends, start = np.diff(np.eye(250), 2, axis=0), np.sqrt(np.linspace(0, 1, 250))
    result = cf.solve([cf.Polyhedron(kind(bends), lower=0)], start)
    assert result.converged and (bends @ result.x).min() >= -1e-8 and abs(result.x - start).max() < 1


@KINDS
def test_a_thin_polygon_with_columns_in_distant_units(kind):
    matrix = kind([[0.03, -3000], [-0.08, -6000], [0.08, 0], [-0.08, 9000]])
    polygon = cf.Polyhedron(matrix, [44, -INF, -INF, -117], [46, -175, 153, -115])
    assert cf.solve([polygon, cf.Box(0, INF)], [0, 0]).converged


def test_a_dense_matrix_of_mostly_zeros_needs_no_scipy():
    code = """
        import sys, numpy as np, crmfast as cf
        bends = np.diff(np.eye(2000), 2, axis=0)
        result = cf.solve([cf.Polyhedron(bends, lower=0)], np.sqrt(np.linspace(0, 1, 2000)))
        print(result.status, "scipy" in sys.modules)
    """
    assert run_code(code).split() == ["converged", "False"]
