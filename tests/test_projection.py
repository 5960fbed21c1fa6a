"""The projection on rows and bounds, held against its conditions of optimality, and `nearest`'s direct use of it."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast._polyhedra import interior, projection, tableau
from crmfast._polyhedra.found import Found
from crmfast._polyhedra.rows import Table
from crmfast._util import linear, matrices
from crmfast._util.layout import Layout
from tests.helpers import assert_same_result

sparse = pytest.importorskip("scipy.sparse")

KINDS = pytest.mark.parametrize("kind", [np.array, sparse.csr_array], ids=["dense", "sparse"])


def transport(rng, m, n):
    a, b = m % 5 + 1, n % 5 + 1
    return np.r_[np.kron(np.eye(a), np.ones(b)), np.kron(np.ones(a), np.eye(b))]


MATRICES = {
    "plain": lambda rng, m, n: rng.normal(size=(m, n)),
    "units": lambda rng, m, n: rng.normal(size=(m, n)) * 10 ** rng.uniform(-2, 3, n) * (rng.random((m, n)) < 0.7),
    "integers": lambda rng, m, n: 1.0 * rng.integers(-1, 2, (m, n)),
    "offsets": lambda rng, m, n: rng.normal(size=(m, n)) + 10 ** rng.uniform(0, 3, n),
    "polynomial": lambda rng, m, n: np.vander(np.linspace(0, rng.choice([1, 10]), m), min(n, 8)),
    "low rank": lambda rng, m, n: rng.normal(size=(m, n // 2 + 1)) @ rng.normal(size=(n // 2 + 1, n)),
    "wedge": lambda rng, m, n: rng.normal(size=n) + 10 ** rng.uniform(-9, -2) * rng.normal(size=(m, n)),
    "transport": transport,
    "long": lambda rng, m, n: 1 + 10 ** rng.uniform(-3, 0) * rng.normal(size=(m % 4 + 1, 25 * n)),
}


def draw(name, seed, kind):
    """Rows and bounds about a point, many of them through it, and a start. Every fifth has its rows pushed apart."""
    rng = np.random.default_rng([seed, len(name)])
    matrix = MATRICES[name](rng, rng.integers(1, 30), rng.integers(1, 12))
    inside, lengths = rng.normal(size=matrix.shape[1]), norm(matrix, axis=1)

    def room(size, open_share):
        widths = 10 ** rng.uniform(-3, 1) * rng.random(size) * (rng.random(size) >= rng.choice([0, 0.3, 1]))
        return np.where(rng.random(size) < open_share, np.inf, widths)

    m, n = matrix.shape
    levels = matrix @ inside + (seed % 5 == 0) * lengths * rng.normal(size=m)
    rows = cf.Polyhedron(kind(matrix), levels - room(m, rng.random()), levels + room(m, 0))._rows
    open_share = rng.choice([0.2, 1])
    low, high = inside - room(n, open_share), inside + room(n, open_share)
    return rows, low, high, inside + 10 ** rng.uniform(-1, 7) * rng.normal(size=n)


def support(normal, lower, upper):
    return normal[normal != 0] @ np.where(normal > 0, upper, lower)[normal != 0]


def assert_optimal(rows, low, high, x, found, accuracy=1e-13):
    point, weights, bounds = found
    products, tolerance = rows.times(point), accuracy * (norm(point) + 1e-6 * norm(x))
    assert (low <= point).all() and (point <= high).all()
    assert_array_equal(point[bounds != 0], np.where(bounds > 0, high, low)[bounds != 0])
    assert np.maximum(products - rows.upper, rows.lower - products).max() <= tolerance
    assert abs(products - np.where(weights > 0, rows.upper, rows.lower))[weights != 0].max(initial=0) <= tolerance
    assert norm(x - point - rows.unit().T @ weights - bounds) <= 10 * accuracy * (norm(x) + norm(weights))


def assert_proof(rows, low, high, found, accuracy=1e-12):
    point, weights, bounds = found
    assert point is None and support(weights, rows.lower, rows.upper) + support(bounds, low, high) < 0
    assert norm(rows.unit().T @ weights + bounds) <= accuracy * norm(weights)


@KINDS
@pytest.mark.parametrize("name", MATRICES)
def test_each_answer_is_optimal_or_a_proof(name, kind):
    for seed in range(150):
        rows, low, high, x = draw(name, seed, kind)
        found = projection.project_with_duals(rows, low, high, x, budget=1e8)
        if found.point is None and seed % 5 == 0:
            assert_proof(rows, low, high, found)
        else:
            assert_optimal(rows, low, high, x, found)


@KINDS
@pytest.mark.parametrize("name", MATRICES)
def test_the_twin_gives_the_same_bits(name, kind):
    for seed in range(12):
        rows, low, high, x = draw(name, seed, kind)
        kernel = projection.projection_kernel(Layout.of(x), rows, low, high)
        for part in (kernel, kernel.witness):
            point, _, length = part.twin(x, *part.args)
            assert_array_equal(np.r_[part.project(x), part.distance(x)], np.r_[point, length])


@KINDS
@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900], ids=["tiny", "huge"])
def test_the_scale_of_the_points_does_not_matter(kind, scale):
    rng = np.random.default_rng(0)
    matrix, upper, x = kind(rng.normal(size=(30, 12))), rng.random(30), 3 * rng.normal(size=12)
    plain, scaled = (
        cf.nearest([cf.Polyhedron(matrix, upper=s * upper), cf.Box(-0.1 * s, s)], s * x, atol=0) for s in (1, scale)
    )
    assert scaled.converged and scaled.iterations == 0
    assert_allclose(scaled.x / scale, plain.x, rtol=0, atol=1e-14)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (20, 8), (14, 31), (33, 16), (50, 50), (128, 9), (30, 64)])
@pytest.mark.parametrize("width", [0.7, np.inf])
def test_the_tableau_alone_settles_ordinary_problems(m, n, width):
    rng = np.random.default_rng(m)
    upper = rng.uniform(0.01, 1, m) * (np.arange(m) >= n // 5)
    lower, bounds = np.where(upper, -np.inf, 0), np.full((2, n), [[-width], [width]])
    rows, x = cf.Polyhedron(rng.normal(size=(m, n)), lower, upper)._rows, rng.normal(0, 2, n)
    assert_optimal(rows, *bounds, x, found := projection.project_with_duals(rows, *bounds, x))
    with np.errstate(all="ignore"):
        table = Table(n, *rows.farthest(Layout((n,))).args)
        assert_array_equal(tableau.by_tableau(table, x, *bounds, np.inf), found.point)


def test_a_budget_ends_the_work_and_crossed_bounds_are_empty():
    rows, low, high, x = draw("plain", 1, np.array)
    assert projection.project_with_duals(rows, low, high, x, budget=10) is None
    assert projection.project_with_duals(rows, low, high, x * np.nan) is None
    assert projection.project_with_duals(rows, x + 1, x, x).point is None
    assert np.isnan(projection.projection_kernel(Layout.of(x), rows, x + 1, x).distance(x))


def convex_fit(n):
    t = np.linspace(0, 1, n)
    shape = cf.Polyhedron(sparse.diags([1.0, -2, 1], [0, 1, 2], shape=(n - 2, n)), lower=0)
    return shape, t * t + 0.1 * np.random.default_rng(0).normal(size=n)


def test_factors_take_over_where_sweeps_are_slow():
    (shape, x), free = convex_fit(1500), np.full(1500, np.inf)
    assert projection.project_with_duals(shape._rows, None, None, x, shape._rows.memory.budget) is None
    assert_optimal(shape._rows, -free, free, x, found := projection.project_with_duals(shape._rows, None, None, x))
    assert_array_equal(shape.project(x), found.point)
    assert_array_equal(cf.nearest([shape], x).x, found.point)


@pytest.mark.parametrize("is_point", [True, False])
def test_a_wrong_answer_of_the_factors_is_not_believed(is_point, monkeypatch):
    shape, x = convex_fit(100)
    wrong = Found(x if is_point else None, -np.eye(98)[(shape.matrix @ x).argmin()], 0 * x)
    monkeypatch.setattr(interior, "nearest_point", lambda *_: wrong)
    assert_array_equal(projection.last_resort(shape._rows, None, None, x).point, shape.project(x))


@pytest.mark.parametrize("n", [1200, 15_000])
def test_a_sparse_cube_needs_no_dense_basis(n):
    x, cube = 3 * np.random.default_rng(0).normal(size=n), cf.Polyhedron(sparse.identity(n), 0, 1)
    found = projection.project_with_duals(cube._rows, None, None, x, budget=200 * n)
    assert_allclose(found.point, x.clip(0, 1), rtol=0, atol=1e-14)


@pytest.mark.parametrize("n", [1000, 100_000])
def test_the_work_for_bounds_grows_no_faster_than_their_number(n):
    rng = np.random.default_rng(0)
    rows = cf.Polyhedron([np.ones(n), rng.random(n)], [1, -np.inf], [1, 0.2])._rows
    low, high, x = np.zeros(n), np.ones(n), rng.normal(size=n)
    assert_optimal(rows, low, high, x, found := projection.project_with_duals(rows, low, high, x, budget=3000 * n))
    assert np.count_nonzero(found.bounds) > n - 20


def test_a_box_with_a_budget_and_a_limit_is_never_a_matrix():
    n, rng = 10_000, np.random.default_rng(0)
    sets = [cf.Box(0, 1), cf.Hyperplane(np.ones(n), 1), cf.Halfspace(rng.random(n), 0.2)]
    cf.nearest(sets[:2], x0 := rng.normal(size=n))
    tracemalloc.start()
    result, peak = cf.nearest(sets, x0), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and result.iterations == 0 and peak < 50 * x0.nbytes
    assert_allclose(sum(result.normals), x0 - result.x, rtol=0, atol=1e-12)


def test_a_redundant_halfspace_changes_nothing():
    sets, x0 = [cf.Box(0, 1), cf.Hyperplane(np.ones(900), 10)], np.random.default_rng(0).normal(size=900)
    result = cf.nearest([*sets, cf.Halfspace(np.ones(900), 20)], x0)
    assert result.converged and result.iterations == 0
    assert_array_equal(result.x, cf.nearest(sets, x0).x)


def test_a_bound_acts_through_a_tiny_coefficient():
    result = cf.nearest([cf.Box(0, [100, 2e-5, 100]), cf.Affine([[1, 0, -1], [0, 1, -1e-5]], 0)], [10, 0, 10])
    assert result.converged
    assert_allclose(result.x, [2, 2e-5, 2], rtol=1e-10)


def linear_problems(kind):
    rng = np.random.default_rng(0)
    shape = cf.Polyhedron(kind(rng.normal(size=(15, 6))), upper=1 + rng.random(15))
    box, free, plane = cf.Box(-0.1, 0.4), cf.Box(-np.inf, np.inf), cf.Hyperplane(rng.normal(size=(2, 3)), 0)
    fixed, equations = cf.Fixed(np.eye(2, 3, dtype=bool), 0.1), cf.Affine(kind(rng.normal(size=(2, 6))), 0)
    problems = [shape], [shape, box], [box, shape], [shape, free], [plane, shape, box], [cf.Simplex(), fixed]
    return [(sets, 5 * rng.normal(size=(2, 3))) for sets in (*problems, [equations, box])]


@KINDS
def test_linear_sets_take_no_steps_and_agree_with_the_reference_and_the_sweeps(kind):
    for sets, x0 in linear_problems(kind):
        result = cf.nearest(sets, x0)
        assert result.converged and result.iterations == 0
        assert max(entry.distance(result.x) for entry in sets) <= 10 * result.residual < 1e-12
        assert_allclose(result.x, cf.nearest([entry.project for entry in sets], x0).x, rtol=0, atol=1e-8)
        assert_allclose(sum(result.normals), x0 - result.x, rtol=0, atol=1e-12)
        for same in (cf.reference.nearest(sets, x0), cf.nearest(iter(sets), x0)):
            assert_same_result(result, same)
        assert_same_result(result, cf.nearest(sets, pickle.loads(pickle.dumps(result))))
        assert cf.nearest(sets, x0, history=True).history is not None


def test_the_result_shares_no_memory_with_the_start():
    x0, sets = np.array([3.0, 1.0]), [cf.Polyhedron([[1, 0]], upper=1)]
    result = cf.nearest(sets, x0)
    x0[:] = result.x[:] = 7
    assert result.iterate.tolist() == cf.nearest(sets, result).x.tolist() == [1, 1]


def test_a_subclass_with_its_own_projection_is_not_bypassed():
    class Origin(cf.Polyhedron):
        def project(self, x):
            return 0 * x

    assert cf.nearest([Origin([[1, 0]], upper=1)], [3, 1]).x.tolist() == [0, 0]


def test_a_tolerance_below_rounding_is_not_claimed():
    assert not cf.nearest([cf.Polyhedron([[1, 3]], 0.1, 0.1)], [3, 1], atol=0, rtol=0).converged


@KINDS
def test_an_empty_polyhedron_raises_its_proof_wherever_it_stands(kind):
    empty, x = cf.Polyhedron(kind([[1.0, 1], [1, 0], [0, 1], [1, 2]]), [3, -9, -9, -9], [9, 1, 1, 90]), [0, 0]
    for call in (
        lambda: empty.project(x),
        lambda: cf.nearest([empty], x),
        lambda: cf.solve([cf.Product([empty, cf.Box([0], 1)]), cf.Ball(0, 9)], [*x, 0]),
    ):
        with pytest.raises(ValueError, match="polyhedron is empty") as caught:
            call()
        assert caught.value.result.infeasible
        assert np.sign(caught.value.result.multipliers[0]).tolist() == [-1, 1, 1, 0]


@pytest.mark.parametrize("n", [1, 7, 8, 9, 130, 300, 9000])
@pytest.mark.parametrize("size", [1.0, 1e-200, 1e200])
def test_unit_rows_have_the_bits_of_numpy(n, size):
    rng = np.random.default_rng(n)
    matrix, upper = rng.normal(size=(4, n)) * [[1], [size], [1e-7], [1e9]], rng.random(4)
    rows = cf.Polyhedron(matrix, upper=upper)._rows
    for ours, theirs in zip((rows.matrix, rows.upper), linear.unit_rows(matrix, upper), strict=True):
        assert_array_equal(ours, theirs)
    shape = cf.Polyhedron(sparse.csr_array(matrix), upper=upper)
    sizes, exponents = matrices.row_sizes(shape.matrix)
    assert_array_equal(shape._rows.upper, np.ldexp(upper / sizes, -exponents))
    assert np.shares_memory(shape._rows.values, shape.matrix.data) == (size == 1)
