"""Spectrum, Orthogonal and PSDCone's floor and rank, against LAPACK on awkward matrices."""

import numpy as np
import pytest
from numpy.linalg import eigvalsh, norm, svd
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast._util.layout import Layout
from tests.helpers import assert_rows_agree, assert_same_result
from tests.test_catalogue import draw
from tests.test_matrices import awkward_matrices, with_spectrum


def spectral_sets(n, scale=1.0):
    """Each with the map from a matrix's ascending eigenvalues to those of its projection."""
    listed, rank = scale * (np.arange(n) // 2 - 1.0), (n + 1) // 3
    return [
        (cf.Spectrum(listed[::-1]), lambda _: listed),
        (cf.PSDCone(0.25 * scale), lambda values: values.clip(0.25 * scale)),
        (cf.PSDCone(rank=rank), lambda values: values.clip(0) * (np.arange(n) >= n - rank)),
    ]


def test_projections_of_small_matrices_by_hand():
    swap = np.array([[0, 3], [1, 0]])  # its symmetric part has the eigenvalues 2 and -2, along the diagonals
    assert_allclose(cf.Spectrum([1, 7]).project(swap), [[4, 3], [3, 4]])
    assert_allclose(cf.PSDCone(floor=1).project(swap), [[1.5, 0.5], [0.5, 1.5]])
    assert_allclose(cf.PSDCone(rank=2).project(np.diag([1, 5, -9, 4])), np.diag([0, 5, 0, 4]))
    assert_allclose(cf.PSDCone(rank=2).project(np.diag([-1, 5, -9])), np.diag([0, 5, 0]))
    assert_allclose(cf.Orthogonal(5).project(swap), [[0, 5], [5, 0]])
    assert_allclose(cf.Orthogonal().project([[3, 0, -4j]]), [[0.6, 0, -0.8j]])


def test_ties_go_to_the_first_axes():
    zeros = np.zeros((3, 3))
    assert_array_equal(cf.Spectrum([1, 3, 2]).project(zeros), np.diag([3, 2, 1]))
    assert_array_equal(cf.PSDCone(rank=1).project(np.eye(3)), np.diag([1, 0, 0]))
    assert_array_equal(cf.PSDCone(floor=2).project(zeros), 2 * np.eye(3))
    assert_allclose(cf.Orthogonal(2).project(zeros[:2]), 2 * np.eye(2, 3), rtol=1e-15)


SIDES = [(1, False), (2, False), (9, False), (1, True), (2, True), (7, True)]
SIDES += [pytest.param(*side, marks=pytest.mark.slow) for side in ((128, False), (129, False), (96, True), (97, True))]


@pytest.mark.parametrize(("n", "is_complex"), SIDES)
def test_new_eigenvalues_are_given_in_the_nearest_order(n, is_complex):
    for x in [*awkward_matrices(n, is_complex), np.zeros((n, n), complex if is_complex else float)]:
        hermitian = (x + x.conj().T) / 2
        values = eigvalsh(hermitian)
        for shape, nearest in spectral_sets(n):
            p, wanted = shape.project(x), nearest(values)
            assert_array_equal(p, p.conj().T)
            rounding = 2e-14 * (norm(values) + norm(wanted))
            assert norm(eigvalsh(p) - wanted) <= rounding
            assert abs(norm(p - hermitian) - norm(wanted - values)) <= rounding
            if n <= 7:
                assert p.tobytes() == cf.reference.project(shape, x).tobytes()


def deficient_matrices(rows, columns, is_complex):
    x, short = draw((rows, columns), is_complex), min(rows, columns)
    ramp, corner = np.arange(short), np.zeros_like(x)
    corner[-1, -1] = -3
    yield from (x, 0 * x, 0 * x + 1, corner, x * (np.arange(columns) > 0), x * 1e-9 ** np.arange(rows)[:, None])
    for values in (1e-2**ramp, 1.0 * (ramp < short // 2), 1 + 1e-9 * ramp, 1e-15 ** (ramp == 1)):
        wide = with_spectrum(values, is_complex, max(rows, columns))
        yield wide if rows <= columns else wide.T


SHAPES = [(1, 1, False), (1, 5, True), (4, 4, False), (9, 3, False), (3, 9, False), (5, 5, True), (2, 300, False)]
LARGE = [(64, 64, False), (65, 65, False), (256, 64, False), (32, 40, True), (40, 33, True)]


@pytest.mark.parametrize(
    ("rows", "columns", "is_complex"), SHAPES + [pytest.param(*shape, marks=pytest.mark.slow) for shape in LARGE]
)
def test_the_polar_factor_is_nearest_at_any_rank(rows, columns, is_complex):
    shape = cf.Orthogonal(3)
    for x in deficient_matrices(rows, columns, is_complex):
        p, values = shape.project(x), svd(x, compute_uv=False)
        assert abs(svd(p, compute_uv=False) - 3).max() <= 3e-14
        assert abs(np.vdot(p, x).real - 3 * values.sum()) <= 3e-14 * values.sum()  # no member has a larger product
        if rows == 4:
            assert p.tobytes() == cf.reference.project(shape, x).tobytes()


@pytest.mark.parametrize(
    ("shape", "size", "is_complex"),
    [
        (cf.Orthogonal(), (256, 64), False),
        (cf.Orthogonal(), (32, 256), True),
        (cf.PSDCone(rank=1), (128, 128), False),
        (cf.PSDCone(rank=1), (96, 96), True),
    ],
)
def test_matrices_beyond_the_documented_sizes_go_to_lapack(shape, size, is_complex):
    kinds = [shape._kernel(Layout((size[0] + more, size[1] + more), is_complex)).kind.name for more in (0, 1)]
    assert kinds[0] != kinds[1] == "PYTHON"


@pytest.mark.parametrize("n", [4, pytest.param(130, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("of_set", "of_point"), [(-900, -900), (900, 900), (-900, 900), (900, -900)])
def test_the_set_and_the_point_may_have_any_scales(n, of_set, of_point):
    x, scale = draw((n, n)), 2.0**of_set
    far = np.ldexp(x, of_point)
    assert_allclose(cf.Orthogonal(scale).project(far) / scale, cf.Orthogonal().project(x), atol=1e-13)
    for shape, nearest in spectral_sets(n, scale):
        wanted = nearest(np.ldexp(eigvalsh(x + x.T) / 2, of_point))
        top = abs(wanted).max()
        assert_allclose(eigvalsh(shape.project(far) / top), wanted / top, atol=1e-13)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_lapack_never_sees_what_is_not_finite(bad):
    for shape in (cf.Orthogonal(), *(pair[0] for pair in spectral_sets(129))):
        assert cf.solve([lambda x: x + bad, shape], np.eye(129), method="dr").status == "nonfinite"


def test_large_matrices_take_batched_arguments():
    sizes, starts = cf.Batched([0.5, 2]), draw((2, 129, 129))
    for shape in (cf.Orthogonal(sizes), cf.PSDCone(sizes), cf.Spectrum(cf.Batched(draw((2, 129))))):
        assert_rows_agree([shape, cf.Box(-1, 1)], starts, method="map", max_iter=0)


@pytest.mark.parametrize("n", [3, 40])
def test_a_row_whose_floor_is_zero_is_the_plain_cone(n):
    cones, starts = cf.PSDCone(cf.Batched([0, 0.5, 0])), draw((3, n, n))
    assert repr(cones[0]) == "PSDCone()" and cones[0].floor == 0
    assert cf.PSDCone(cf.Batched([0, 0]), rank=1)[1].floor == 0
    assert_rows_agree([cones, diagonal := cf.Fixed(np.eye(n), 1)], starts, max_iter=3)
    for row, floor, start in zip(cf.nearest_batch([cones, diagonal], starts), (0, 0.5, 0), starts, strict=True):
        assert_same_result(row, cf.nearest([cf.PSDCone(floor), diagonal], start))


def test_a_set_of_one_matrix_is_convex():
    for shape, only in ((cf.Orthogonal(0), 0), (cf.Spectrum([2, 2]), 2), (cf.PSDCone(rank=0), 0)):
        assert shape.is_affine
        assert_array_equal(cf.nearest([shape, cf.Ball(0, 9)], [[1, 2], [3, 4]]).x, only * np.eye(2))
    for shape in (cf.Orthogonal(), cf.Spectrum([2, 1]), cf.PSDCone(rank=1)):
        with pytest.raises(ValueError, match="convex"):
            cf.nearest([shape, cf.Ball(0, 9)], np.eye(2))


def test_replace_takes_the_arguments_that_a_cone_was_made_without():
    assert repr(cf.PSDCone(0, None)) == "PSDCone()"
    assert cf.PSDCone().replace(floor=2).floor == 2 and not cf.PSDCone().replace(rank=2).is_convex
    back = cf.PSDCone(rank=2).replace(rank=None, floor=1)
    assert (back.floor, back.rank, back.is_convex) == (1, None, True)


@pytest.mark.parametrize("n", [5, 40])  # by sweeps, and by Newton's steps
@pytest.mark.parametrize("flat", ["diagonal", "trace", "equal diagonal", "toeplitz"])
def test_a_floor_shifts_the_nearest_matrix(n, flat):
    eye, x0 = np.eye(n), draw((n, n)) + 0.5

    def with_diagonal(value):
        if flat == "toeplitz":
            return cf.Tied(abs(np.subtract.outer(range(n), range(n))))
        if flat == "equal diagonal":
            return cf.Tied(np.where(eye, 0, np.arange(n * n).reshape(n, n)))
        return cf.Fixed(eye, value) if flat == "diagonal" else cf.Hyperplane(eye, n * value)

    floored = cf.nearest([cf.PSDCone(0.25), with_diagonal(1)], x0)
    shifted = cf.nearest([cf.PSDCone(), with_diagonal(0.75)], x0 - 0.25 * eye)
    assert floored.converged and shifted.converged
    assert_allclose(floored.x, shifted.x + 0.25 * eye, atol=1e-8)
    if (n, flat) != (40, "toeplitz"):  # that dual is degenerate, so rounding decides whether Newton's steps finish
        assert abs(floored.iterations - shifted.iterations) <= 1 + shifted.iterations // 4


def test_a_floor_above_the_diagonal_is_proved_infeasible():
    for call in (cf.solve, cf.nearest):
        assert call([cf.PSDCone(1.5), cf.Fixed(np.eye(4), 1)], draw((4, 4))).infeasible


def test_a_toeplitz_matrix_with_given_eigenvalues():
    toeplitz, wanted = cf.Tied(abs(np.subtract.outer(range(6), range(6)))), [-3, 0, 1, 2, 4, 8]
    result = cf.solve([toeplitz, cf.Spectrum(wanted)], draw((6, 6)))
    assert result.converged and np.array_equal(result.x[1:, 1:], result.x[:-1, :-1])
    assert_allclose(eigvalsh(result.x), wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cf.PSDCone(-1), "floor is negative"),
        (lambda: cf.PSDCone(np.nan), "floor is NaN"),
        (lambda: cf.PSDCone(np.inf), "floor is infinite"),
        (lambda: cf.PSDCone(rank=-1), "rank is negative"),
        (lambda: cf.PSDCone(rank=1.5), "rank must be an integer"),
        (lambda: cf.PSDCone(rank=cf.Batched([1, 2])), "rank.*Batched"),
        (lambda: cf.PSDCone(1, 2), "floor is 1.0 and rank is 2.*only one"),
        (lambda: cf.PSDCone(cf.Batched([0, 1]), 2), "row 1.*only one"),
        (lambda: cf.PSDCone(rank=1).project(np.ones((2, 3))), "square matrices"),
        (lambda: cf.Spectrum([]), "values is empty"),
        (lambda: cf.Spectrum([1, 1j]), "values must be real"),
        (lambda: cf.Spectrum([1, np.inf]), r"values\[1\] is infinite"),
        (lambda: cf.Spectrum(np.eye(2)), r"values has shape \(2, 2\)"),
        (lambda: cf.Spectrum(cf.Batched([[1, 2], [1, np.nan]])), r"row 1.*values\[1\] is NaN"),
        (lambda: cf.Spectrum([1, 2]).project(np.eye(3)), r"2 values.*\(2, 2\)"),
        (lambda: cf.Orthogonal(-1), "scale is negative"),
        (lambda: cf.Orthogonal([1, 2]), "scale must be"),
        (lambda: cf.Orthogonal(cf.Batched([1, -1])), "row 1.*scale is negative"),
        (lambda: cf.Orthogonal().project([1, 2]), "matrices, with two axes"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
