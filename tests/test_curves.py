"""Ellipsoids and p-spheres: the nearest point, against searches that share nothing with the library."""

import _thread
import math
import pickle
import platform
import re
import threading
from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.helpers import assert_all_paths_agree, assert_same_result, run_code, run_python

EPSILON = 2.0**-53


def length(vector):
    return np.hypot.reduce(np.abs(vector))


# Ellipsoids


def true_distance(semi_axes, y, solid=False, axes=None):
    """The distance to an ellipsoid about 0, by bisection on its multiplier in decimal arithmetic."""
    with localcontext() as context:
        context.prec = 60
        a, y = (np.array([Decimal(float(v)) for v in values]) for values in (semi_axes, y))
        if axes is not None:
            rows = np.array([[Decimal(v) for v in row] for row in axes.tolist()])
            y = (3 * rows - rows @ rows.T @ rows) / 2 @ y
        if solid and sum((y / a) ** 2) <= 1:
            return 0.0
        least = min(a)
        spread = (a - least) * (a + least)
        low, high = least**2 / 10**80, sum(abs(a * y)) + least**2
        missing = max(1 - sum((a * y / (spread + low)) ** 2), 0)
        for _ in range(0 if missing else 120):
            middle = (low * high).sqrt()
            low, high = (middle, high) if sum((a * y / (spread + middle)) ** 2) > 1 else (low, middle)
        return float((sum(((least**2 - low) * y / (spread + low)) ** 2) + missing * least**2).sqrt())


def awkward_ellipsoids(count, seed):
    """Semi-axes from nearly equal to far apart, and points near the surface, the axes, the evolute and the center."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        n = rng.choice([1, 2, 2, 3, 5, 12])
        a = 10 ** (rng.uniform(-1, 1, n) * rng.choice([1e-15, 1e-8, 1, 3, 10, 70]))
        a[-1] = a.min() if rng.random() < 0.3 else a[-1]
        g = rng.standard_normal(n) * np.where(rng.random(n) < 0.3, rng.choice([0, 1e-8, 1e-16, 1e-120], n), 1)
        g /= length(g) or 1
        places = [
            a * (1 + rng.standard_normal() * 10.0 ** -rng.integers(1, 17)),
            a * rng.random(),
            a.max() * 10 ** rng.uniform(-3, 30),
            (a * a - a.min() ** 2) / a * (1 + rng.choice([0, 1e-15, -1e-9, 1e-5])),
            a.min() * 10 ** rng.uniform(-30, 1),
        ]
        scale = rng.choice([1, 1e-170, 1e170])
        axes = np.linalg.qr(rng.standard_normal((n, n)))[0] if rng.random() < 0.3 else None
        y = scale * (g * places[rng.integers(5)])
        yield scale * a, axes, y if axes is None else y @ axes


@pytest.mark.parametrize("kind", [cf.EllipsoidSurface, cf.Ellipsoid])
@pytest.mark.slow
def test_ellipsoid_projection_is_right_to_rounding(kind):
    solid = kind.is_convex
    for a, axes, x in awkward_ellipsoids(200, seed=int(solid)):
        shape = kind(0, a, axes)
        p, noise = shape.project(x), 8 * EPSILON * (a.max() + length(x))
        assert_array_equal(p, cf.reference.project(shape, x))
        assert abs(shape.distance(x) - true_distance(a, x, solid, axes)) <= noise
        assert abs(shape.distance(x) - length(p - x)) <= noise
        assert true_distance(a, p, solid, axes) <= 8 * EPSILON * a.max()


def test_ellipsoid_lanes_agree_with_single_points_on_awkward_ones():
    rng = np.random.default_rng(2)
    for a, axes, x in awkward_ellipsoids(40, seed=2):
        starts = x * rng.choice([0, 1, 1, -1e-9, 3], (13, x.size))
        for kind in (cf.EllipsoidSurface, cf.Ellipsoid):
            assert_all_paths_agree([kind(0, a, axes), cf.Ball(0, a.min() / 2)], starts, "map", max_iter=1, references=0)


@pytest.mark.parametrize(
    ("semi_axes", "x", "expected"),
    [
        ([8, 1], [0, 0], [0, 1]),
        ([3, 2, 2], [0, 0, 0], [0, 2, 0]),
        ([3, 2, 2], [0, 0, -1e-30], [0, 0, -2]),
        ([2, 1], [0.9, 0], [1.2, 0.8]),
        ([2, 1], [0.9, -1e-200], [1.2, -0.8]),
        ([2, 1], [1.75, 0], [2, 0]),
        ([2, 1], [-1e300, 0], [-2, 0]),
    ],
)
def test_ellipsoid_ties_go_along_the_first_shortest_axis(semi_axes, x, expected):
    assert_allclose(cf.EllipsoidSurface(0, semi_axes).project(x), expected, rtol=1e-15, atol=0)


def test_solid_ellipsoid_returns_its_own_points_unchanged():
    solid, x = cf.Ellipsoid([1, 2], [3, 1], [[0.8, 0.6], [-0.6, 0.8]]), np.array([1.3, 2.1])
    assert_array_equal(solid.project(x), x)
    assert solid.distance(x) == 0


@pytest.mark.parametrize(
    ("make", "normal"),
    [(lambda center: cf.EllipsoidSurface(center, [1, 8, 3]), lambda u: u / [1, 64, 9])]
    + [(lambda center, p=p: cf.PSphere(center, 1, p), lambda u, p=p: u ** (p - 1)) for p in (0.5, 1.5, 4)],
)
def test_a_tiny_displacement_is_still_normal(make, normal):
    """A method steers by it, and project(x) - x would have its direction to only four digits here."""
    member = make(0).project([0.11, 0.1, 0.105])
    for stretch in (1 + 1e-12, 1 - 1e-12):
        d = make(-stretch * member).reflect(np.zeros(3))
        assert_allclose(abs(d) / norm(d), normal(member) / norm(normal(member)), rtol=1e-9)


@pytest.mark.parametrize("scale", [1, 1e8])
def test_residual_bounds_the_true_distance_to_an_ellipsoid(scale):
    rng = np.random.default_rng(3)
    for n in (2, 3, 20):
        a, axes = scale * np.geomspace(1e-3, 10, n), np.linalg.qr(rng.standard_normal((n, n)))[0]
        sets = [cf.EllipsoidSurface(0, a, axes), cf.Hyperplane(rng.standard_normal(n), 0)]
        for ordered in (sets, sets[::-1]):
            result = cf.solve(ordered, scale * rng.standard_normal(n), atol=0, rtol=0, max_iter=300)
            assert true_distance(a, result.x, axes=axes) <= result.residual


@pytest.mark.parametrize("method", ["auto", "crm", cf.CRM(eps=1e-3)])
@pytest.mark.parametrize(
    "options", [{}, {"max_iter": 3}, {"max_iter": 0}, {"atol": 0, "rtol": 1e-9}, {"atol": 0, "rtol": 0, "max_iter": 70}]
)
def test_a_batch_on_an_ellipse_and_a_line_equals_single_solves(method, options):
    """Such a batch takes a shortcut. The lines cut, graze and miss."""
    rng = np.random.default_rng(4)
    turn = [[0.8, 0.6], [-0.6, 0.8]]
    for scale, kind, axes, offset in [
        (1, cf.EllipsoidSurface, None, 1.5),
        (1, cf.EllipsoidSurface, turn, -0.3),
        (1, cf.EllipsoidSurface, turn, 2.2),
        (1, cf.Ellipsoid, None, 5),
        (1e6, cf.EllipsoidSurface, None, 6.4),
        (1e-170, cf.EllipsoidSurface, None, 1.5),
        (1, cf.Ellipsoid, turn, 20),
    ]:
        sets = [kind(0, [scale, 8 * scale], axes), cf.Hyperplane([0.6, 0.8], scale * offset)]
        starts = 5 * scale * rng.standard_normal((75, 2)) * rng.choice([0, 1, 1, 1, 1, 1e9], (75, 2))
        limits = {"method": method, "max_iter": 100, **options}
        batch = cf.solve_batch(sets, starts, **limits)
        for i, start in enumerate(starts):
            assert_same_result(batch[i], cf.solve(sets, start, **limits))


@pytest.mark.parametrize("kind", [cf.EllipsoidSurface, cf.Ellipsoid])
@pytest.mark.parametrize("scale", [1, 1e-150, 1e150])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_from_quadratic_meets_its_equation(kind, scale, imaginary):
    rng = np.random.default_rng(5)
    root, skew = rng.standard_normal((2, 4, 4)) + imaginary * rng.standard_normal((2, 4, 4))
    center, x = rng.standard_normal((2, 4)) + imaginary * rng.standard_normal((2, 4))
    matrix = root.conj().T @ root + np.eye(4) + (skew - skew.conj().T)
    shape = kind.from_quadratic(matrix / scale**2, scale * center)
    y = pickle.loads(pickle.dumps(shape)).project(10 * scale * x) / scale - center
    assert type(shape) is kind
    assert np.vdot(y, matrix @ y).real == pytest.approx(1, abs=1e-13)


def test_a_diagonal_form_needs_no_rotation():
    shape = cf.EllipsoidSurface.from_quadratic(np.diag([0.25, 16]), [1, 1])
    assert shape.axes is None
    assert_array_equal(shape.semi_axes, [2, 0.25])


def test_axes_in_single_precision_are_made_orthonormal():
    shape = cf.EllipsoidSurface(0, [3, 1], np.float32([[0.8, 0.6], [-0.6, 0.8]]))
    assert shape.distance(shape.project([4, 1])) < 4e-15


# p-spheres

POWERS = [0.02, 0.3, 0.5, 0.9, 1 - 1e-9, 1, 1 + 1e-9, 1.5, 2, 2 + 1e-9, 2.5, 4, 30, 1e6, 1e15]


def p_norm(x, p):
    return abs(x).max() * ((abs(x) / abs(x).max()) ** p).sum() ** (1 / p)


def searched_distance(x, p, parts=240):
    """The distance to the nearest member whose |u|^p are multiples of 1 / parts, by dynamic programming."""
    steps = np.arange(parts + 1)
    costs = np.square((steps / parts) ** (1 / p) - abs(x)[:, None])
    best, left = costs[0], steps[:, None] - steps
    for cost in costs[1:]:
        best = np.where(left >= 0, best[left] + cost, np.inf).min(axis=1)
    return np.sqrt(best[-1])


def awkward_points(shape, n, count, seed):
    """Points with near ties and zeros: inside, outside, by the sphere, by the center and far away."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        x = 1 + rng.random(n) * rng.choice([0, 1e-15, 1e-3, 0.1, 1, 30])
        x[1:] *= np.where(rng.random(n - 1) < 0.15, rng.choice([0, 1e-8, 1e-200], n - 1), 1)
        x = rng.permutation(x / x.max()) * rng.choice([-1, 1], n)
        places = [
            x * rng.uniform(0, 1.5),
            x / p_norm(x, shape.p) * rng.uniform(0.3, 3),
            x * 10.0 ** rng.choice([-300, -9, 9, 300]),
            shape.project(x * rng.random()) + rng.standard_normal(n) * 10.0 ** -rng.integers(2, 17),
        ]
        yield places[rng.choice([0, 0, 1, 1, 2, 3])]


@pytest.mark.parametrize("p", POWERS)
def test_no_point_of_a_plane_p_circle_is_nearer(p):
    shape = cf.PSphere(0, 1, p)
    shares = np.concatenate([np.geomspace(1e-17, 0.5, 2000), np.linspace(0, 0.5, 2000)])
    less = np.concatenate([shares ** (1 / p), np.linspace(0, 0.5 ** (1 / p), 2000)])
    more = np.exp(np.log1p(-(less**p)) / p)
    for x in awkward_points(shape, 2, 120, seed=6):
        u, noise = shape.project(x), 16 * EPSILON * (1 + length(x))
        larger, smaller = max(abs(u)), min(abs(u))
        if p < 1:
            assert larger == pytest.approx(np.exp(np.log1p(-(smaller**p)) / p), abs=2e-15 if smaller else 1e-4)
        else:
            assert p_norm(u, p) == pytest.approx(1, abs=2e-15)
        assert abs(shape.distance(x) - length(u - x)) <= noise
        assert shape.distance(x) <= np.hypot(more - max(abs(x)), less - min(abs(x))).min() + noise


@pytest.mark.parametrize("p", [0.3, 0.5, 0.9, 1, 1.5, 2.5, 4, 12])
@pytest.mark.parametrize("n", [1, 3, 4, 10])
def test_no_point_of_a_grid_on_a_p_sphere_is_nearer(p, n):
    shape = cf.PSphere(0, 1, p)
    for x in awkward_points(shape, n, 25, seed=7):
        u = shape.project(x)
        assert p_norm(u, p) == pytest.approx(1, abs=1e-14)
        assert (np.sign(u) * np.sign(x) >= 0).all()
        if length(x) < 1e100:
            assert length(u - x) <= searched_distance(x, p) + 16 * EPSILON * (1 + length(x))


@pytest.mark.parametrize("p", [2.5, 4, 12])
def test_the_nearer_of_two_local_minima_wins(p):
    """Along the diagonal, the nearest point jumps from one near an axis to the symmetric one."""
    shape, symmetric = cf.PSphere(0, 1, p), []
    for size in np.linspace(0.02, 0.999, 60):
        x = np.full(8, size * 8 ** (-1 / p))
        u = shape.project(x)
        others = np.linspace(0, 7 ** (-1 / p), 20_001)[:-1]
        squares = ((1 - 7 * others**p) ** (1 / p) - x[0]) ** 2 + 7 * (others - x[0]) ** 2
        assert norm(u - x) ** 2 <= squares.min() + 1e-15
        symmetric.append(np.ptp(u) < 1e-12)
    assert not symmetric[0] and symmetric[-1]


@pytest.mark.parametrize("p", [1e-5, 1e-3, *POWERS, np.inf])
def test_p_sphere_reference_finds_the_same_distance(p):
    shape = cf.PSphere(0, 1, p)
    for x in awkward_points(cf.PSphere(0, 1, min(max(p, 0.02), 1e15)), 4, 8, seed=8):
        u = cf.reference.project(shape, x)
        assert abs(length(u - x) - shape.distance(x)) <= 16 * EPSILON * (1 + length(x))
        assert shape.distance(u) < 1e-14


@pytest.mark.parametrize(
    ("p", "x", "expected"),
    [
        (0.5, [0, 0], [0.25, 0.25]),
        (1, [0, 0], [0.5, 0.5]),
        (1, [0, -0.5], [0.25, -0.75]),
        (3, [0, 0, 0], [1, 0, 0]),
        (3, [0, -0.5, 0], [0, -1, 0]),
        (0.5, [-3, 3], [-1, 0]),
        (1e-9, [0.25, -0.5], [0, -0.5]),
        (1e-9, [-0.25], [-1]),
        (1e-9, [0.3 + 0.4j], [0.6 + 0.8j]),
        (np.inf, [0.5, -0.5, 0.1], [1, -0.5, 0.1]),
        (np.inf, [3, -2, 0.1], [1, -1, 0.1]),
    ],
)
def test_p_sphere_ties_and_limits(p, x, expected):
    shape = cf.PSphere(0, 1, p)
    assert_allclose(shape.project(x), expected, rtol=1e-15, atol=0)
    assert_allclose(cf.reference.project(shape, x), expected, rtol=1e-15, atol=0)


@pytest.mark.parametrize("p", [0.5, 0.95, 1, 1.5, 4])
@pytest.mark.parametrize("size", [0.5, 3])
def test_long_points_land_on_the_p_sphere_along_its_normal(p, size):
    x = np.random.default_rng(9).random(5000)
    x *= size / p_norm(x, p)
    u = cf.PSphere(0, 1, p).project(x)
    normal, d = u[u > 0] ** (p - 1), (u - x)[u > 0]
    assert p_norm(u, p) == pytest.approx(1, abs=1e-14)
    along = math.fsum(d * normal) / math.fsum(normal * normal)  # some BLAS lose more than the tolerance on equal terms
    assert norm(d - along * normal) < 1e-14 * norm(x)


def test_a_2_sphere_runs_as_a_sphere():
    for center in ([0, 0], [3e5, -4e5]):
        plane, start = cf.Hyperplane([3, 1], 1), [1.0, 2.0]
        one, other = (cf.solve([shape, plane], start) for shape in (cf.PSphere(center, 5e5, 2), cf.Sphere(center, 5e5)))
        assert_same_result(one, other)


def first_projection(shape, x):
    return cf.solve([shape, cf.Box(-np.inf, np.inf)], x, method="map", max_iter=0)


@pytest.mark.slow
def test_residual_covers_a_corner_of_a_p_sphere_whose_entries_all_round_alike():
    """The corner is at 0, so the norm of the point does not show how far the center is."""
    n, p, radius = 10**6, 10**6, 1.01
    center = -radius * n ** (-1 / p)
    result = first_projection(cf.PSphere(center, radius, p), np.full(n, 1e-14))
    (entry,) = np.unique(result.x)
    corner = Decimal(center) + Decimal(radius) * Decimal(n) ** (Decimal(-1) / p)
    assert abs(Decimal(entry) - corner) * Decimal(n).sqrt() <= result.residual


@pytest.mark.slow
def test_residual_covers_a_face_of_a_1_sphere_whose_entries_all_round_alike():
    x = np.zeros(4 * 10**6)
    x[0] = 1.01 - 1.2e-9
    result = first_projection(cf.PSphere(0, 1.01, 1), x)
    (entry,) = np.unique(result.x[1:])
    excess = Fraction(result.x[0]) + (x.size - 1) * Fraction(entry) - Fraction(1.01)
    assert abs(excess) / 2000 <= result.residual


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc, which picks its exp and log by processor")
def test_a_p_sphere_has_the_same_bits_with_another_exp_and_log():
    code = """
        import hashlib, numpy as np, crmfast as cf
        points = ((np.arange(6000) * 7919 % 10007 - 5000) / 1700).reshape(-1, 3)
        found = [cf.PSphere(0, 2, p).project(x) for p in (0.5, 1.5, 4) for x in points]
        print(hashlib.sha256(np.array(found)).hexdigest())
    """
    assert run_code(code) == run_code(code, GLIBC_TUNABLES="glibc.cpu.hwcaps=-FMA,-FMA4,-AVX2")


@pytest.mark.slow
def test_a_long_p_sphere_projection_can_be_interrupted():
    shape, x, finished = cf.PSphere(0, 1, 0.5), np.random.default_rng(10).random(10**6) * 1e-13, []
    timer = threading.Timer(0.1, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt) as caught:
        timer.start()
        finished.append(shape.project(x))
        timer.join()
    assert "psphere" in str(caught.traceback[-1].path) and not finished


# Both


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cf.Ellipsoid([0, 0], [1, 0]), "semi_axes has a zero"),
        (lambda: cf.Ellipsoid([0, 0], [1, -2]), "semi_axes has a negative"),
        (lambda: cf.Ellipsoid([0, 0], [1, np.inf]), "semi_axes.*infinite"),
        (lambda: cf.Ellipsoid([0, 0], [1, 2j]), "semi_axes must be real"),
        (lambda: cf.Ellipsoid([0, 0], [1e-100, 1e100]), "semi_axes.*ratio"),
        (lambda: cf.Ellipsoid([0, 0], [1, 2, 3]), r"semi_axes has shape \(3,\)"),
        (lambda: cf.Ellipsoid([0, 0], [1, 2], np.eye(3)), r"axes has shape \(3, 3\)"),
        (lambda: cf.Ellipsoid([0, 0], [1, 2], [1, 0]), "axes.*square"),
        (lambda: cf.Ellipsoid([0, 0], [1, 2], [[1, 1], [1, -1]]), "axes is not orthonormal"),
        (lambda: cf.Ellipsoid([0, 0], [1, 2], [[1e200, 0], [0, 1]]), "axes is not orthonormal"),
        (lambda: cf.Ellipsoid(0, 1, np.eye(2)).project([1, 2, 3]), "x has shape.*axes have 2"),
        (lambda: cf.Ellipsoid(0, 1, 1j * np.eye(2)).project([1, 2]), "axes is complex"),
        (lambda: cf.Ellipsoid.from_quadratic([[1, 2], [2, 1]], [0, 0]), "matrix is not positive definite"),
        (lambda: cf.Ellipsoid.from_quadratic(np.outer([0.1, 0.7], [0.1, 0.7]), 0), "matrix is not positive definite"),
        (lambda: cf.Ellipsoid.from_quadratic(np.eye(3), [0, 0]), r"matrix has shape \(3, 3\)"),
        (lambda: cf.PSphere([0, 0], 1, 0), "p is zero"),
        (lambda: cf.PSphere([0, 0], 1, -1), "p is negative"),
        (lambda: cf.PSphere([0, 0], 1, -np.inf), "p is infinite"),
        (lambda: cf.PSphere([0, 0], 1, np.nan), "p is NaN"),
        (lambda: cf.PSphere([0, 0], 1, [1, 2]), "p must be a single number"),
        (lambda: cf.PSphere([0, 0], -1, 3), "radius is negative"),
        (lambda: cf.PSphere([0, 0], 1, 3).project([1, 2, 3]), "x has shape.*center"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("kind", [cf.EllipsoidSurface, cf.Ellipsoid, lambda center, size: cf.PSphere(center, size, 3)])
def test_overflow_is_no_success(kind):
    result = cf.solve([kind([-1.7e308, 0], 1), cf.Hyperplane([0, 1], 0)], [1.7e308, 0])
    assert result.status == "nonfinite"


@pytest.mark.slow
def test_the_ellipsoid_table_is_within_a_quarter_of_the_published_one():
    printed = run_python("examples/ellipsoids.py", "--draws", 1, OPENBLAS_NUM_THREADS="1")
    means = {name: float(mean) for name, mean in re.findall(r"^([A-Z]+) +([\d.]+)", printed, re.MULTILINE)}
    assert means == pytest.approx({"CRM": 4.35, "CARM": 6.49, "MAP": 258, "MAAP": 261}, rel=0.25)
