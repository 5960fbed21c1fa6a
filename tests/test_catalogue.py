"""The catalogue's projections against independent formulas, at awkward sizes and on awkward input."""

import math
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from numpy.fft import fftn, ifftn
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast._util.layout import Layout
from tests.cases.catalogue import CASES
from tests.helpers import assert_all_paths_agree, assert_same_result, run_code

LENGTHS = [1, 2, 7, 8, 9, 31, 32, 33, 129, 1023, 1024, 4097, 9001]


def draw(shape, is_complex=False, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return real + 1j * imaginary if is_complex else real


def awkward(n):
    """Sorted, constant, tied, clustered and widely spread entries, and spikes where a regular sample would look."""
    x, ramp = draw((n,), seed=n), np.arange(n)
    sampled = np.zeros(n)
    sampled[np.arange(256) * (int(0.6180339887498949 * n) | 1) % n] = 100
    spread = x * 2.0 ** (ramp % 900 - 600)
    return [x, np.sort(x), -np.sort(x), 0 * x, 0 * x - 3, x.round(), 1 + ramp % 5 * 2.0**-52, spread, x + sampled]


def exact_simplex(x, total):
    """By sorting, in rational numbers."""
    level, running = -math.inf, -Fraction(total)
    for count, value in enumerate(map(Fraction, np.sort(x)[::-1]), 1):
        running += value
        if running / count <= level:
            break
        level = running / count
    return np.array([float(Fraction(value) - level) if value >= float(level) - 1e-15 else 0 for value in x]).clip(0)


def test_second_order_cone_in_every_region():
    cone = cf.SecondOrderCone()
    for x, want in (
        ([6, 3, -4], [6, 3, -4]),
        ([-6, 3, -4], [0, 0, 0]),
        ([1, 3, -4], [3, 1.8, -2.4]),
        ([-1, 3, -4], [2, 1.2, -1.6]),
        ([-2, 0, 0], [0, 0, 0]),
        ([0, 0, 0], [0, 0, 0]),
        ([-2], [0]),
        ([1 + 7j, 3 - 4j], [3, 1.8 - 2.4j]),
    ):
        assert_allclose(cone.project(x), want, rtol=0, atol=1e-15)
        assert cone.distance(x) == pytest.approx(norm(np.subtract(x, want)), abs=1e-14)


def test_simplex_shares_the_shift_among_the_survivors():
    assert_allclose(cf.Simplex().project([0.9, -0.4, 0.7, 0.6]), [0.5, 0, 0.3, 0.2], rtol=1e-15)
    assert_allclose(cf.Simplex(2).project([0.1, 0.3, 0.1]), [0.6, 0.8, 0.6], rtol=1e-15)
    assert_array_equal(cf.Simplex().project([5, 5, 5, 5]), [0.25] * 4)
    assert_array_equal(cf.Simplex(0).project([5, -1]), [0, 0])


def test_simplex_keeps_its_total_beside_huge_entries():
    assert_array_equal(cf.Simplex().project([1e300, -1e308, 1e300]), [0.5, 0, 0.5])
    assert_array_equal(cf.L1Ball(0, 1).project([1e300, 3, -1e300]), [0.5, 0, -0.5])
    assert_allclose(cf.Simplex(1.5e308).project([0, 0, 0]), [0.5e308] * 3, rtol=1e-15)


@pytest.mark.parametrize("n", LENGTHS[:-2])
def test_simplex_and_l1_ball_match_rational_arithmetic(n):
    for x in [*awkward(n), 1e9 + draw((n,)), -(0.5 ** np.arange(n)), np.eye(1, n)[0] + 1e-9 * draw((n,))]:
        for total in (1.0, n / 3):
            p = cf.Simplex(total).project(x)
            assert norm(p - exact_simplex(x, total)) < 1e-15 * total
            assert_array_equal(p, cf.reference.project(cf.Simplex(total), x))
        want = np.sign(x) * exact_simplex(abs(x), 0.7) if abs(x).sum() > 0.7 else x
        assert norm(cf.L1Ball(0, 0.7).project(x) - want) < 1e-15


@pytest.mark.parametrize("n", LENGTHS)
def test_compiled_sets_match_their_twins_at_every_length(n):
    mask = draw((n,)) > 0
    sets = [cf.SecondOrderCone(), cf.L1Ball(0.1, n / 4), cf.Fixed(mask, 2), cf.Magnitudes(1.0 * mask), cf.OneHot(0)]
    sets += [cf.Sparse(k) for k in (0, 1, n // 20, n // 2, n, 10**30)]
    real_sets = [cf.Simplex(3), *(cf.Sparse(k, nonnegative=True) for k in (1, n // 20, n - 1))]
    for x in awkward(n):
        for shape, point in [(s, x) for s in sets + real_sets] + [(s, x + 1j * x[::-1]) for s in sets]:
            assert_array_equal(shape.project(point), cf.reference.project(shape, point))


@pytest.mark.parametrize("n", [511, 512, 4096, 4099, 9001])
def test_a_run_keeps_its_bits_when_it_drops_entries_below_the_level(n):
    """The twin drops none."""
    for x in [*awkward(n), *(scale * draw((n,)) for scale in (0.1, 0.01, 0.001))]:
        for shape in (cf.Simplex(), cf.Simplex(2.0**-300), cf.L1Ball(0.01, 1)):
            arguments = [shape, cf.Box(-1, 1)], x
            result = cf.solve(*arguments, method="map", max_iter=0)
            assert_same_result(result, cf.reference.solve(*arguments, method="map", max_iter=0))
            assert norm(shape.project(x) - result.x) < 1e-15


@pytest.mark.parametrize("n", [5, 64, 1003])
@pytest.mark.parametrize("shape", [cf.Simplex(), cf.L1Ball(0, 1), cf.Sparse(2), cf.Rank(1)], ids=repr)
def test_a_set_that_has_projected_before_still_refuses_what_is_not_finite(shape, n):
    x = draw((n, 1))
    shape.project(x)
    for at in (0, n // 2, n - 1):
        for bad, word in ((np.nan, "NaN"), (np.inf, "infinite"), (-np.inf, "infinite")):
            with pytest.raises(ValueError, match=rf"x\[{at}, 0\] is {word}"):
                shape.project(np.where(np.arange(n)[:, None] == at, bad, x))


def test_long_points_whose_sum_overflows_are_projected():
    x = np.full(1024, 1e308)
    assert_array_equal(cf.Simplex().project(x), np.full(1024, 1 / 1024))
    assert_array_equal(cf.L1Ball(0, 1).project(-x), np.full(1024, -1 / 1024))


@pytest.mark.parametrize("shape", [(3, 3, 3, 9), (5, 43), (17, 2, 8), (11, 19), (2, 3, 4)], ids=str)
def test_one_hot_takes_the_first_largest_entry_over_any_axes(shape):
    x = (2 * draw(shape)).round()
    for axes in [axes for count in range(len(shape)) for axes in combinations(range(len(shape)), count + 1)]:
        index = np.where(x == x.max(axes, keepdims=True), np.arange(x.size).reshape(shape), x.size)
        for point in (x, x - 9j * x):
            assert_array_equal(cf.OneHot(axes).project(point), index == index.min(axes, keepdims=True))


@pytest.mark.parametrize("n", [1, 2, 16, 32])
def test_lanes_break_ties_as_one_point_does(n):
    starts = draw((40, n)).round()
    for shape in (cf.Sparse(n // 3), cf.Sparse(n // 2, True), cf.OneHot(0), cf.Simplex(2), cf.L1Ball(0, n / 2)):
        assert_all_paths_agree([shape, cf.Box(-1, 0.75)], starts, "dr", max_iter=4)


def test_ties_go_to_the_lowest_index():
    assert_array_equal(cf.Sparse(2).project([1, -2, 2, 2]), [0, -2, 2, 0])
    assert_array_equal(cf.Sparse(3, nonnegative=True).project([1, -2, 0, 2]), [1, 0, 0, 2])
    assert_array_equal(cf.Sparse(1).project([3, 3 + 4j, 5j]), [0, 3 + 4j, 0])
    assert_array_equal(cf.Sparse(70).project(np.ones(2000)), np.arange(2000) < 70)
    assert_array_equal(cf.OneHot((1, 0)).project([[0, 1], [1, 1]]), [[0, 1], [0, 0]])
    assert_array_equal(cf.OneHot(-1).project([[-3, -3], [0, 1]]), [[1, 0], [0, 1]])
    assert_array_equal(cf.Magnitudes(2).project([0.0, -0.0, -1e-320]), [2, 2, -2])


def test_complex_entries_keep_their_phase_at_any_scale():
    x = np.array([0, 3 + 4j, (3 + 4j) * 2.0**-1070, (3 + 4j) * 2.0**1000])
    assert_allclose(cf.Magnitudes(5).project(x), [5, 3 + 4j, 3 + 4j, 3 + 4j], rtol=1e-15)
    assert_array_equal(cf.Sparse(3).project(x), x)
    assert_allclose(cf.L1Ball(0, 5).project([6 + 8j, 1j, 0]), [3 + 4j, 0, 0], rtol=1e-15)


def test_fixed_takes_values_in_three_forms():
    mask, x = np.array([[True, False], [True, True]]), np.full((2, 2), 1e20)
    for values in ([0.1, 0.2, 0.3], [[0.1, np.nan], [0.2, 0.3]]):
        assert_array_equal(cf.Fixed(mask, values).project(x), [[0.1, 1e20], [0.2, 0.3]])
    assert_array_equal(cf.Fixed(1 * mask, 0.1).project(x + 1j), [[0.1, 1e20 + 1j], [0.1, 0.1]])
    assert_array_equal(cf.Fixed([False, False], []).project([1, 2]), [1, 2])


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shift", [-30, -2, 0, 2, 30])
def test_semidefinite_cone_splits_a_matrix_into_orthogonal_parts(shift, is_complex):
    x = draw((12, 12), is_complex) + shift * np.eye(12)
    p = cf.PSDCone().project(x)
    rest = p - (x + x.conj().T) / 2
    assert_array_equal(p, p.conj().T)
    assert min(np.linalg.eigvalsh(p)[0], np.linalg.eigvalsh(rest)[0]) > -1e-13
    assert abs(np.vdot(p, rest)) < 1e-11


def test_semidefinite_projection_is_a_member_beside_a_huge_negative_part():
    v = draw((6,))
    assert cf.PSDCone().contains(cf.PSDCone().project(np.eye(6) - 1e12 * np.outer(v, v)), atol=0)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("r", range(7))
def test_rank_drops_the_least_singular_values(r, is_complex):
    x = draw((5, 8), is_complex)
    assert np.linalg.matrix_rank(cf.Rank(r).project(x), tol=1e-13) == min(r, 5)
    assert cf.Rank(r).distance(x) == pytest.approx(norm(np.linalg.svd(x)[1][r:]), abs=1e-13)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_failure_of_the_other_set_ends_the_run(case, bad):
    def spoil(x):
        x.flat[0] = bad
        return x

    for method in ("dr", "map"):
        result = cf.solve([spoil, case.set], case.draw(1)[0], method=method)
        assert result.status == "nonfinite" and np.isfinite(result.x).all()


COMPILED_SHAPES = [(32,), (64,), (512,), (2048,), (2, 16), (8, 32), (64, 16), (1, 32, 1, 64), (2, 4, 4), (16, 2, 8)]
COMPILED_SHAPES += [(15,), (75,), (1000,), (2025,), (100, 100), (45, 27), (28, 49), (32, 2)]
COMPILED_SHAPES += [(500, 3), (3, 500), (3, 4, 5), (2, 2, 2, 2, 2, 6), (6, 10, 15), (3, 250, 2)]
OTHER_SHAPES = [(), (1,), (2,), (7,), (6, 1), (11,), (13, 5), (4, 22), (3, 4, 11)]


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_compiled_transform_serves_lengths_with_small_factors(is_complex):
    for shape in COMPILED_SHAPES + OTHER_SHAPES:
        kernel = cf.FourierMagnitudes(np.ones(shape))._kernel(Layout(shape, is_complex))
        assert kernel.kind.name == ("FOURIER" if shape in COMPILED_SHAPES else "PYTHON")


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", COMPILED_SHAPES + OTHER_SHAPES, ids=str)
def test_fourier_magnitudes_match_full_transforms(shape, is_complex):
    moduli, x = abs(fftn(draw(shape, is_complex, seed=1), norm="ortho")), draw(shape, is_complex)
    known = draw(shape, seed=2) > 0
    implied = known if is_complex else known | known[np.ix_(*(-np.arange(n) for n in shape))]
    spectrum = fftn(x, norm="ortho")
    want = ifftn(np.where(implied, moduli * spectrum / abs(spectrum), spectrum), norm="ortho")
    shape = cf.FourierMagnitudes(np.where(known, moduli, np.nan), known)
    for p in (shape.project(x), cf.reference.project(shape, x)):
        assert p.dtype == x.dtype and norm(p - want) < 1e-14 * norm(x)


@pytest.mark.parametrize("shape", COMPILED_SHAPES + OTHER_SHAPES[3:], ids=str)
def test_fourier_coefficients_near_zero_give_members(shape):
    moduli = abs(fftn(draw(shape, seed=1), norm="ortho"))
    measured = cf.FourierMagnitudes(moduli)
    for flat in (np.zeros(shape), np.full(shape, 0.1)):
        assert_allclose(measured.project(flat), ifftn(moduli, norm="ortho").real, rtol=0, atol=1e-13)
    for noise in (1e-15, 1e-14, 1e-13, 1e-12):
        for project in (measured.project, lambda x: cf.reference.project(measured, x)):
            assert_allclose(abs(fftn(project(1 + noise * draw(shape)), norm="ortho")), moduli, rtol=0, atol=1e-13)


def test_rounding_from_a_large_unknown_mean_is_no_asymmetry():
    image, known = 1e4 + draw((12, 15)), np.arange(180).reshape(12, 15) > 0
    assert cf.FourierMagnitudes(abs(fftn(image, norm="ortho")), known).contains(image)


@pytest.mark.slow
def test_compiled_projections_give_the_same_bits_on_every_instruction_set():
    code = f"""
        import hashlib, numpy as np, crmfast as cf
        rng = np.random.default_rng(0)
        for shape in {COMPILED_SHAPES}:
            for x in rng.random(shape), rng.random(shape) + 1j * rng.random(shape):
                measured = cf.FourierMagnitudes(np.ones(shape), rng.random(shape) < 0.5)
                print(hashlib.sha256(measured.project(x)).hexdigest())
        for n in 3, 9, 37, 101:
            x = rng.standard_normal((n, n))
            sets = cf.PSDCone(), cf.Simplex(), cf.L1Ball(0, 9), cf.OneHot(0), cf.OneHot(1)
            sets += cf.PSDCone(0.5), cf.Values(x[0]), cf.Tied(x.round())
            print(hashlib.sha256(np.array([[s.project(x), s.reflect(x)] for s in sets])).hexdigest())
        for n in 3, 9, 21:
            x = rng.standard_normal((n, n))
            sets = cf.Spectrum(x[0]), cf.PSDCone(rank=2), cf.Orthogonal(), cf.Values(x[0])
            points = x, x + 1j * x[::-1], np.ones((n, n))
            print(hashlib.sha256(b"".join(s.project(point).tobytes() for s in sets for point in points)).hexdigest())
    """
    (printed,) = {run_code(code, CRMFAST_ISA=isa) for isa in cf.build_info()["isas"]}
    assert len(set(printed.split())) == 2 * len(COMPILED_SHAPES) + 7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cf.Simplex(-1), "total is negative"),
        (lambda: cf.Simplex().project([1j]), "real points"),
        (lambda: cf.L1Ball([0, 0], -1), "radius is negative"),
        (lambda: cf.L1Ball([0, 0], 1).project([1, 2, 3]), r"center has shape \(2,\)"),
        (lambda: cf.Sparse(-1), "k is negative"),
        (lambda: cf.Sparse(1.5), "k must be an integer"),
        (lambda: cf.Sparse(1, "yes"), "nonnegative must be True or False"),
        (lambda: cf.Sparse(1, True).project([1j]), "real points"),
        (lambda: cf.Rank(-1), "r is negative"),
        (lambda: cf.Rank(1).project([1, 2]), "matrices"),
        (lambda: cf.PSDCone().project(np.ones((2, 3))), "square matrices"),
        (lambda: cf.OneHot(()), "axis is empty"),
        (lambda: cf.OneHot(None), "axis must be an integer"),
        (lambda: cf.OneHot((0, 0)), "repeats"),
        (lambda: cf.OneHot((1, -1)).project(np.ones((2, 2))), "repeats"),
        (lambda: cf.OneHot(1).project([1, 2]), "axis 1 is out of range"),
        (lambda: cf.Fixed([0, 2], 1), "mask must hold True and False"),
        (lambda: cf.Fixed([True, False], [1, 2, 3]), "values has shape"),
        (lambda: cf.Fixed([True, False], [np.nan, 2]), r"values\[0\] is NaN"),
        (lambda: cf.Fixed([True], 1j).project([1]), "values is complex"),
        (lambda: cf.Fixed(np.ones((2, 3), bool), 1).project(np.ones((3, 2))), "transpose"),
        (lambda: cf.Magnitudes([1, -1]), "moduli has a negative entry"),
        (lambda: cf.Magnitudes([1j]), "moduli must be real"),
        (lambda: cf.FourierMagnitudes([1, np.nan]), r"moduli\[1\] is NaN"),
        (lambda: cf.FourierMagnitudes([1, 1], [True]), "known has shape"),
        (lambda: cf.FourierMagnitudes([1, 1]).project([1, 2, 3]), "moduli have shape"),
        (lambda: cf.FourierMagnitudes([1, 2, 3]).project([1, 2, 3]), r"moduli\[1\] is 2.0 and moduli\[-1\] is 3.0"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("x", [[-3, -1, 1], [-3, 0, -0.0], [3, -1, -0.0], [0, -0.0, 2], [-3 + 1j, -1 - 1j], [-0.0, 0]])
def test_the_twin_of_the_cone_has_its_signed_zeros(x):
    cone = cf.SecondOrderCone()
    assert cf.reference.project(cone, x).tobytes() == cone.project(x).tobytes()


@pytest.mark.parametrize("shape", [(64, 64), (15, 12), (100,)])
def test_moduli_in_single_precision_are_symmetric_enough(shape):
    image = np.random.default_rng(0).random(shape, np.float32)
    moduli = abs(fftn(image, norm="ortho")) * (1 + 2e-7 * draw(shape)).astype(np.float32)
    assert_allclose(cf.FourierMagnitudes(moduli).project(image), image, atol=1e-5, rtol=0)


def test_opposite_moduli_are_averaged_up_to_a_limit():
    found = cf.FourierMagnitudes([10, 1, 1 + 9e-5]).project([1, 2, 4])
    assert_allclose(abs(fftn(found, norm="ortho")), [10, 1 + 4.5e-5, 1 + 4.5e-5], rtol=1e-13)
    with pytest.raises(ValueError, match="symmetric"):
        cf.FourierMagnitudes([10, 1, 1 + 11e-5]).project([1, 2, 4])
