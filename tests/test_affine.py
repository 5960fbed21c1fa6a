"""Affine and Subspace in any units and at any conditioning, against exact arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast._util import linear, sums
from crmfast._util.layout import Layout
from crmfast._util.linear import realify
from crmfast._util.sliced import Sliced, Sum
from crmfast.sets import _cholesky

EPSILON = 2.0**-53
SEEDS = (0, 1, 2, 3, 59, 82)
exact = np.frompyfunc(Fraction, 1, 1)


@pytest.fixture(params=["dense", "sparse"])
def form(request):
    return np.asarray if request.param == "dense" else pytest.importorskip("scipy.sparse").csr_array


def flat(x):
    return np.ascontiguousarray(x).view(float)


def length(vector):
    top = max(map(abs, vector))
    return float(top) * math.sqrt(sum((entry / top) ** 2 for entry in vector)) if top else 0.0


class ExactSet:
    """The solutions of consistent equations, as orthogonal rows of fractions with their levels."""

    def __init__(self, matrix, rhs):
        self.rows = []
        for row in exact(np.c_[realify(matrix) if np.iscomplexobj(matrix) else matrix, flat(rhs)]):
            for other, square in self.rows:
                row = row - other * (row[:-1] @ other[:-1] / square)
            if square := row[:-1] @ row[:-1]:
                self.rows.append((row, square))
            assert square or not row[-1]

    def offset(self, x):
        """From the set to a point of fractions."""
        return sum(row[:-1] * ((row[:-1] @ x - row[-1]) / square) for row, square in self.rows)

    def distance(self, x):
        return length(self.offset(exact(flat(x))))


def integers(rng, m, n):
    matrix = rng.integers(-9, 10, (m, n)) * (rng.random((m, n)) < rng.choice([0.4, 1]))
    matrix[range(m), rng.permutation(n)[:m]] += 40
    return matrix


def nearly_parallel(rng, m, n):
    matrix = integers(rng, m, n)
    matrix[1:] += matrix[0] << rng.integers(3, 27)
    return matrix


# Independent rows of integers, so that sums of rows, and products with small integers, are exact.
KINDS = {
    "integers": integers,
    "nearly parallel": nearly_parallel,
    "complex": lambda rng, m, n: (nearly_parallel(rng, m, n) + 1j * rng.integers(-1, 2, (m, n)))[:3],
    "Vandermonde": lambda rng, m, n: np.vander(np.arange(m) + rng.integers(1, 12), n),
    "Hilbert": lambda rng, m, n: 360360 // (1 + np.add.outer(range(m), range(n))),
    "differences": lambda rng, m, n: np.diff(np.eye(n), min(n - m + 1, n - 1), axis=0),
}


def equations(kind, seed, base):
    """Consistent equations in units of 1e-12 to 1e12, their dependent rows, and the units of the unknowns.

    With a ``base`` of 2 the data are exact. With 10, rows depend on each other only to within rounding.
    """
    rng = np.random.default_rng([seed, len(kind)])
    n = rng.integers(2, 8)
    matrix = KINDS[kind](rng, min(rng.integers(2, 8), n), n) * 1.0
    extra = rng.choice([0, 1, 3])
    mixes = rng.integers(-2, 3, (extra, len(matrix)))
    mixes[:, 0] = 1
    matrix = np.r_[matrix, mixes @ matrix]
    rhs = matrix @ rng.integers(1, 9, n)
    most = round(rng.choice([0, 3, 12, 12]) / math.log10(base))
    rows, columns = (float(base) ** rng.integers(-most, most + 1, count) for count in matrix.shape)
    return rows[:, None] * matrix * columns, rows * rhs, extra, 1 / columns


def allowance(shape, *points):
    """The rounding terms of a run's residual."""
    kernel = shape._kernel(Layout.of(points[0]))
    return EPSILON * (16 * (1 + kernel.condition) * max(map(norm, points)) + 8 * kernel.size)


def check_measure(shape, points, distance):
    layout = Layout.of(points[0])
    rows = np.array([flat(point) for point in points])
    bounds = shape._measure(layout, rows)
    for point, row, bound in zip(points, rows, bounds, strict=True):
        assert distance(point) <= bound <= 1.5 * distance(point) + EPSILON * norm(point) / 8 + 1e-320
        assert shape._measure(layout, row[None]) == bound


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("base", [2, 10])
@pytest.mark.parametrize("kind", KINDS)
def test_each_equation_is_met_and_each_contradiction_found_in_any_units(kind, base, seed, form):
    matrix, rhs, extra, unit = equations(kind, seed, base)
    x = cf.Affine(form(matrix), rhs).project(np.zeros(len(unit), matrix.dtype))
    real = realify(matrix) if np.iscomplexobj(matrix) else matrix
    missed = np.abs((exact(real) @ exact(flat(x)) - exact(flat(rhs))).astype(float)).reshape(len(rhs), -1).max(axis=1)
    assert (missed <= 2e-12 * (np.abs(matrix) @ (np.abs(x) + unit))).all()
    if extra:
        rhs[-1] += 0.01 * np.abs(matrix[-1]) @ unit
        with pytest.raises(ValueError, match="contradict"):
            cf.Affine(form(matrix), rhs)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_projections_are_the_exact_ones_and_the_bounds_hold(kind, seed, form):
    matrix, rhs, _, unit = equations(kind, seed, 2)
    rng = np.random.default_rng(seed)
    scale = 2.0 ** rng.choice([0, -300, 300])
    shape, truth = cf.Affine(form(matrix), scale * rhs), ExactSet(matrix, scale * rhs)
    starts = scale * (rng.standard_normal((3, len(unit))) * [0 * unit, unit, unit**0]).astype(matrix.dtype)
    for x in starts:
        p = shape.project(x)
        assert_array_equal(cf.reference.project(shape, x), p)
        assert truth.distance(p) <= min(allowance(shape, x, p), 1e-13 * (norm(x) + norm(p)))
        error = length(exact(flat(p)) - exact(flat(x)) + truth.offset(exact(flat(x))))
        assert error <= allowance(shape, x, p)
    check_measure(shape, [*starts[1:], *map(shape.project, starts)], truth.distance)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_subspace_keeps_every_direction_and_the_bounds_hold(kind, seed):
    basis, _, _, unit = equations(kind, seed, 2)
    rng = np.random.default_rng(seed)
    point = rng.standard_normal(len(unit)) + rng.choice([0, 1e9]) * basis[-1] / norm(basis[-1])
    shape, span = cf.Subspace(basis, point), ExactSet(basis.conj(), np.zeros(len(basis), basis.dtype))

    def normal(x):
        offset = exact(flat(x)) - exact(flat(point))
        return offset - span.offset(offset)

    starts = (rng.standard_normal((2, len(unit))) * [unit, unit**0]).astype(basis.dtype)
    for x in starts:
        p = shape.project(x)
        error = length(exact(flat(p)) - exact(flat(x)) + normal(x))
        assert error <= min(allowance(shape, x, p), 1e-13 * (norm(x) + norm(point)))
    check_measure(shape, [*starts, *map(shape.project, starts)], lambda x: length(normal(x)))


@pytest.mark.parametrize("n", [8, 10, 11, 12, 14, 20])
def test_hilberts_equations_are_met_or_their_conditioning_is_named(n, form):
    matrix = 1 / (1 + np.add.outer(range(n), range(n)))
    rhs = matrix.sum(axis=1)
    shape = cf.Affine(form(matrix), rhs)
    x = shape.project(np.zeros(n))
    assert_allclose(matrix @ x, rhs, rtol=1e-12)
    assert ExactSet(matrix, rhs).distance(x) <= min(allowance(shape, x), shape._measure(Layout((n,)), x[None]))
    rhs = np.cos(np.arange(n) ** 2)
    if n <= 11:
        x = cf.Affine(form(matrix), rhs).project(np.zeros(n))
        assert ExactSet(matrix, rhs).distance(x) <= 2 * EPSILON * norm(x)
    elif n >= 14:
        with pytest.raises(ValueError, match=r"^matrix is too ill-conditioned"):
            cf.Affine(form(matrix), rhs)


def test_a_cubic_passes_through_four_years(form):
    powers, values = np.vander([2000.0, 2001, 2002, 2003]), np.array([7.0, 6, 5, 3])
    x = cf.Affine(form(powers), values).project(np.zeros(4))
    assert_allclose(x, [-1 / 6, 1000.5, -2002001 - 1 / 3, 1335336007], rtol=1e-15)


@pytest.mark.parametrize(
    ("matrix", "rhs", "expected"),
    [
        ([[1e8, 1e-8], [1e8, 2e-8]], [2, 3], [1e-8, 1e8]),
        ([[1e8, 1e-8], [1e8, 2e-8]], [0, 0], [0, 0]),
        ([[1e200, 1e-200], [1e200, 2e-200]], [2, 3], [1e-200, 1e200]),
        ([[1, 1], [0, 1]], [1e15 + 1, 1], [1e15, 1]),
        ([[1, 0], [1, 1], [0, 1], [0, 2]], [1e12, 1e12 + 0.1, 0.1, 0.2], [1e12, 0.1]),
        ([[1, 1], [0, 1], [0, 3]], [0.1, 0, 0], [0.1, 0]),
    ],
)
def test_each_unknown_keeps_its_digits(matrix, rhs, expected, form):
    x = cf.Affine(form(np.array(matrix, float)), rhs).project([0, 1e-300])
    assert_allclose(x, expected, rtol=1e-14, atol=1e-15 * (0 in expected))


@pytest.mark.parametrize("large", [1, 1e12, 1e24])
@pytest.mark.parametrize("first", [[[1, 0]], [[1, 1]], [[1, 0], [1, 1]], [[1, 0], [3, 0]]])
def test_a_large_equation_hides_no_contradiction(first, large, form):
    with pytest.raises(ValueError, match="contradict"):
        cf.Affine(form(np.array([*first, [0, 1], [0, 1]], float)), [*np.dot(first, [large, 1]), 1, 2])


def test_rows_that_differ_by_a_rounding_are_not_simply_called_contradictory(form):
    with pytest.raises(ValueError, match=r"contradict.*ill-conditioned"):
        cf.Affine(form([[1, 1], [1, 1 + 2.0**-52]]), [1, 2])
    assert_array_equal(cf.Affine(form([[1, 1], [1, 1 + 2.0**-49]]), [1, 2]).project([0, 0]), [1 - 2**49, 2**49])


def test_a_blend_of_three_goods_converges(form):
    matrix, rhs = np.array([[1, 1, 1], [1.02, 1.03, 1.05]]), np.array([10_000.0, 10_350])
    result = cf.solve([cf.Box(0, np.inf), cf.Affine(form(matrix), rhs)], [0, 0, 0])
    assert result.converged and ExactSet(matrix, rhs).distance(result.x) <= result.residual


def test_a_subspace_in_mixed_units_is_the_whole_plane():
    assert_array_equal(cf.Subspace([[1e8, 1e-8], [1e8, 2e-8]]).project([3, 4]), [3, 4])


def test_an_exact_solution_measures_as_one(form):
    straight = cf.Affine(form(np.diff(np.eye(100), 2, axis=0)), 0)
    assert cf.solve([cf.Box(0, 10), straight], np.full(100, 5.0)).converged
    assert straight._measure(Layout((100,)), np.array([np.full(100, 5.0), np.arange(100.0)])).max() < 1e-18


def test_sets_without_rows_are_measured(form):
    points = np.array([[4.0, 6.0]])
    assert cf.Affine(form(np.zeros((1, 2))), 0)._measure(Layout((2,)), points) == 0
    assert 5 <= cf.Subspace([[0, 0]], [1, 2])._measure(Layout((2,)), points) < 5.1


@pytest.mark.parametrize("bits", [0, 20, 70])
def test_a_sliced_product_is_within_its_bound(bits):
    rng = np.random.default_rng(bits)
    left, right = rng.standard_normal((2, 9, 9)) * 2.0 ** rng.integers(-8, 8, (2, 9, 9))
    start = left @ right
    high, low, error = Sliced(left, bits).subtracted(Sum.of(start), right)
    assert (abs(exact(start) - exact(left) @ exact(right) - exact(high) - exact(low)) <= exact(error)).all()
    assert error.max() <= 100 * 2.0 ** (-53 - bits) * np.abs(left).max() * np.abs(right).max()


@pytest.mark.parametrize(("m", "n"), [(1, 2), (5, 10), (33, 70), (70, 90), (70, 141)])
@pytest.mark.parametrize("tilt", [0, 2])
def test_well_conditioned_rows_need_no_singular_values(m, n, tilt, monkeypatch):
    rng = np.random.default_rng(n)
    matrix = (rng.standard_normal((m, n)) + tilt * m / n) * 10.0 ** rng.integers(-9, 9, (m, 1))
    x, member = rng.standard_normal((2, n))
    rows = np.linalg.svd(matrix / norm(matrix, axis=1, keepdims=True), full_matrices=False)[2]
    monkeypatch.delattr(np.linalg, "svd")
    assert_allclose(cf.Affine(matrix, matrix @ member).project(x), x + rows @ (member - x) @ rows, atol=1e-13)
    assert_allclose(cf.Subspace(matrix, member).project(x), member + rows @ (x - member) @ rows, atol=1e-13)


@pytest.mark.parametrize(("m", "n", "repeated"), [(300, 700, 0), (4, 30_000, 0), (4, 30_000, 1)])
def test_the_allowance_holds_where_long_sums_round_alike(m, n, repeated):
    """The sum of the rows is projected on 0. A repeated row calls for the singular values."""
    for level in (0.1 * np.pi, 0.7, 1.1):
        matrix = level + np.eye(m, n) * math.sqrt(m * n) / 5
        x = sum(exact(matrix[:, [0, -1]])).astype(float)  # its two values
        x = np.where(np.arange(n) < m, *x)
        kernel = (shape := cf.Affine(np.r_[matrix, matrix[:repeated]], 0))._kernel(Layout((n,)))
        assert norm(shape.project(x)) <= sums.allowance(n, kernel.condition)[0] * norm(x) / 2


@pytest.mark.parametrize("spectrum", ["spread", "one small", "hidden"])
@pytest.mark.parametrize("condition", [3, 20, 70])
def test_the_cholesky_factor_gives_a_close_bound_on_the_condition_number(condition, spectrum):
    """The smallest singular vector may be hidden from the start of the power method."""
    rng = np.random.default_rng(condition)
    left = np.linalg.qr(np.c_[linear.scattered(80), rng.standard_normal((80, 79))])[0]
    values = np.geomspace(1, 1 / condition, 80) if spectrum == "spread" else np.r_[np.ones(79), 1 / condition]
    if spectrum == "hidden":
        values[:-1] = np.geomspace(1, 1.3 / condition, 79)
    gram = left * values**2 @ left.T
    bound = _cholesky._condition(gram, _cholesky._inverse_factor(gram))
    assert condition * (1 - 1e-9) <= bound <= max(1.21 * condition, _cholesky.ONCE)
