"""`nearest` and `Intersection`."""

import pickle
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast.reference import nearest as reference_nearest
from examples.nearest_correlation import read_matrix
from tests.helpers import assert_same_result, run_python

CORNER = [cf.Box(-1, 1), cf.Halfspace([-1, -1], -1.5)]
APART = [cf.Ball([-2, 0], 1), cf.Ball([2, 0], 1)]


def correlations(n):
    return [cf.PSDCone(), cf.Fixed(np.eye(n, dtype=bool), 1)]


def mixture(seed, scale=1.0, n=6):
    """Four sets with a small common part, and a point outside."""
    rng = np.random.default_rng(seed)
    a, b, c, start = rng.standard_normal((4, n))
    balls = [cf.Ball(scale * center, 1.05 * scale * norm(center)) for center in (a, b)]
    return [*balls, cf.Box(-0.3 * scale, scale), cf.Hyperplane(c, 0)], 5 * scale * start


def nearest_by_enumeration(matrix, upper, x0):
    """Try every face of a small polyhedron."""
    faces = (list(rows) for k in range(1, len(x0) + 1) for rows in combinations(range(len(matrix)), k))
    points = [x0, *(x0 - np.linalg.pinv(matrix[f]) @ (matrix[f] @ x0 - upper[f]) for f in faces)]
    return min((x for x in points if (matrix @ x <= upper + 1e-11).all()), key=lambda x: norm(x - x0))


@pytest.mark.parametrize("seed", range(20))
def test_halfspaces_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    matrix, upper, x0 = rng.standard_normal((6, 3)), rng.random(6), 10 * rng.standard_normal(3)
    halfspaces = list(map(cf.Halfspace, matrix, upper))
    for sets in (halfspaces, [entry.project for entry in halfspaces]):  # pooled, and one by one
        result = cf.nearest(sets, x0)
        assert result.converged
        assert_allclose(result.x, nearest_by_enumeration(matrix, upper, x0), atol=1e-8)


def test_highams_nearest_correlation_matrices():
    for g, upper, distance in (
        ([[1, 1, 0], [1, 1, 1], [0, 1, 1]], [0.760690, 0.157298, 0.760690], 0.527790),
        (
            2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1),
            [-0.808412, 0.191588, 0.106775, -0.656233, 0.191588, -0.808412],
            2.133729,
        ),
    ):
        result = cf.nearest(correlations(len(g)), g)
        assert result.converged
        assert_allclose(result.x[np.triu_indices(len(g), 1)], upper, atol=5e-7)
        assert norm(result.x - g) == pytest.approx(distance, abs=5e-7)


def test_a_large_correlation_matrix_takes_few_eigendecompositions():
    upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (100, 100)), 1)
    g = upper + upper.T + np.eye(100)
    result = cf.nearest(correlations(100), g)
    assert result.converged and result.iterations < 8
    assert norm(result.x - g) == pytest.approx(45.322407, abs=5e-7)


def test_it_says_when_it_ran_out_of_steps():
    eye = np.eye(4)
    start, want = eye - 0.8 * (1 - eye), eye - (1 - eye) / 3
    sets = [cf.Fixed(eye == 1, eye), cf.PSDCone()]
    assert cf.nearest(sets, start, max_iter=1).status == "max_iter"
    for steps in (1, 2, 3, 10_000):
        result = cf.nearest(sets, start, max_iter=steps)
        assert result.residual >= -np.linalg.eigvalsh(result.x)[0] - 1e-14
        assert abs(result.x - want).max() < 1e-8 if result.converged else result.status == "max_iter"
    assert result.converged


@pytest.mark.parametrize("far", [3.0, 1e3, 1e5])
@pytest.mark.parametrize("order", [1, -1])
def test_a_plateau_is_neither_an_answer_nor_a_stall(far, order):
    """Plain Dykstra stands at a corner of the box for some `far` steps, and on a slack halfspace likewise."""
    for sets, want in ((CORNER, [0.5, 1]), ([cf.Halfspace([0, 1], 1), cf.Halfspace([0, 1], 0)], [-far, 0])):
        result = cf.nearest(sets[::order], [-far, far])
        assert result.converged and result.iterations < 100
        assert_allclose(result.x, want, atol=1e-8)


def test_a_feasible_point_that_is_not_the_nearest_is_not_converged():
    sets, start = [cf.Halfspace([0, 1], 0), cf.Halfspace([1, 1], 0)], [2.0, 1.0]
    early = cf.nearest(sets, start, max_iter=1)
    assert all(entry.contains(early.iterate) for entry in sets) and not early.converged
    assert cf.solve(sets, start, method="map").x == pytest.approx([1, -1])
    assert cf.nearest(sets, start).x == pytest.approx([0.5, -0.5])


@pytest.mark.parametrize("atol", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("start", [[1, 3], [0.1, 0.1], [0.01, 0]])
def test_sets_that_only_touch_give_no_false_success(start, atol):
    """A point at 1e-5 from the only common one is within 1e-10 of both sets."""
    result = cf.nearest([cf.Ball([0, 1], 1), cf.Hyperplane([0, 1], 0)], start, atol=atol, max_iter=500)
    assert not result.converged or norm(result.x) < 200 * atol


def test_the_rounding_of_a_distant_point_is_allowed_for():
    sets, direction = [cf.Ball(0, 1), cf.Halfspace([0, 0, 1], 0.5)], np.array([0.6, 0.8, 2])
    for far in (1e2, 1e5, 1e10, 1e20):
        result = cf.nearest(sets, far * direction)
        assert result.converged or far > 1e5
        assert max(entry.distance(result.x) for entry in sets) <= result.residual
        assert norm(result.x - [0.6 * 0.75**0.5, 0.8 * 0.75**0.5, 0.5]) <= 200 * result.residual
        assert_same_result(result, reference_nearest(sets, far * direction))


def test_sets_that_lie_apart_stall():
    result = cf.nearest(APART, [1, 3])
    assert result.status == "stalled" and APART[0].contains(result.x) and 2 <= result.residual < 2.1
    assert_same_result(result, reference_nearest(APART, [1, 3]))


def test_one_set_and_a_point_inside():
    assert_array_equal(cf.nearest([cf.Box(0, 1)], [[2, -1], [0.5, 0]]).x, [[1, 0], [0.5, 0]])
    result = cf.nearest(CORNER, [0.9, 0.9])
    assert result.converged and result.iterations == 0
    assert_array_equal(result.x, [0.9, 0.9])


def test_complex_points():
    result = cf.nearest([cf.Ball(0, 5), cf.Halfspace([1j], 3)], [8 + 10j])
    assert result.converged and result.x == pytest.approx([4 + 3j])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("scale", [1.0, 2.0**-500, 2.0**500], ids=["plain", "tiny", "huge"])
def test_the_reference_gives_the_same_bits_at_any_scale(seed, scale):
    sets, start = mixture(seed, scale)
    result = cf.nearest(sets, start, atol=1e-10 * scale)
    assert result.converged
    assert_same_result(result, reference_nearest(sets, start, atol=1e-10 * scale))
    assert_allclose(result.x / scale, cf.nearest(*mixture(seed)).x, atol=1e-8)


def test_history_callback_and_threads():
    sets, start = mixture(0)
    states = []
    result = cf.nearest(sets, start, history=True, callback=lambda state: states.append(state) or len(states) == 5)
    assert (result.status, result.iterations, len(result.history.residuals)) == ("stopped", 5, 6)
    assert all(entry.contains(shadow) for entry, shadow in zip(sets, states[-1].shadows, strict=True))
    sets, start = mixture(0, n=30_001)
    assert_same_result(*(cf.nearest(sets, start, max_iter=8, threads=threads) for threads in (1, 2)))


@pytest.mark.parametrize("steps", [0, 1, 9])
def test_a_pickled_result_continues_exactly(steps):
    sets, start = mixture(1)
    saved = pickle.dumps(cf.nearest(sets, start, max_iter=steps))
    assert b"ykstra" not in saved
    assert_same_result(cf.nearest(sets, pickle.loads(saved)), cf.nearest(sets, start))


def test_a_result_continues_soundly_with_other_sets_or_tolerances():
    sets, start = mixture(1)
    roomy = [cf.Ball(0, 100)] * 4
    for earlier in (cf.nearest(sets, start, atol=1e-3), cf.nearest(sets, start, max_iter=20)):
        assert_allclose(cf.nearest(sets, earlier).x, cf.nearest(sets, start).x, atol=1e-9)
        assert_allclose(cf.nearest(roomy, earlier, atol=2 * earlier.residual).x, start, atol=1e-9)
        assert_allclose(cf.nearest(roomy[:2], earlier).x, start, atol=1e-9)
        assert cf.solve(sets, earlier).converged


def test_a_polyhedron_is_projected_on_as_a_whole():
    rng = np.random.default_rng(0)
    matrix, upper, x0 = rng.standard_normal((6, 3)), rng.random(6), 10 * rng.standard_normal(3)
    for groups in ([slice(6)], [slice(4), slice(4, 6)]):
        sets = [cf.Polyhedron(matrix[rows], upper=upper[rows]) for rows in groups]
        assert_allclose(cf.nearest(sets, x0).x, nearest_by_enumeration(matrix, upper, x0), atol=1e-8)
        assert_allclose(cf.Intersection(sets).project(x0), nearest_by_enumeration(matrix, upper, x0), atol=1e-8)


def test_a_function_is_trusted_to_be_convex():
    def clip(x):
        return np.clip(x, -1, 1)

    operator = SimpleNamespace(prox=lambda x, tau: clip(x))
    for entry in (clip, cf.Custom(clip), cf.Custom(clip, convex=True), operator, cf.Product([clip, clip], [1, 1])):
        assert cf.nearest([CORNER[1], entry], [-3, 3]).x == pytest.approx([0.5, 1])
        assert cf.Intersection([CORNER[1], entry]).project([-3, 3]) == pytest.approx([0.5, 1])
    for entry in (cf.Sphere(0, 1), cf.Product([clip, cf.Sphere(0, 1)], [1, 1])):
        for call in (lambda sets: cf.nearest(sets, [-3, 3]), cf.Intersection):
            with pytest.raises(ValueError, match=r"sets\[1\].*convex"):
                call([CORNER[1], entry])


def many_halfspaces(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((30, 10))
    upper = matrix @ rng.standard_normal(10) + rng.random(30)
    return list(map(cf.Halfspace, matrix, upper)), matrix, upper, 1000 * rng.standard_normal(10)


@pytest.mark.parametrize("seed", range(20))
def test_many_linear_sets_from_afar_meet_the_optimality_conditions(seed):
    sets, matrix, upper, start = many_halfspaces(seed)
    result = cf.nearest(sets, start)
    assert result.converged and result.iterations < 10 and (matrix @ result.x <= upper + 1e-9).all()
    active = matrix[matrix @ result.x > upper - 1e-9]
    weights = np.linalg.lstsq(active.T, start - result.x, rcond=None)[0]
    assert weights.min() >= 0 and norm(weights @ active - (start - result.x)) < 1e-9
    assert_same_result(result, reference_nearest(sets, start))
    assert_allclose(cf.Intersection(sets, max_iter=50).project(start), result.x, atol=1e-8)


def test_pooled_sets_keep_their_shadows_and_an_exact_box():
    sets, _, _, start = many_halfspaces(0)
    inside, states = cf.solve(sets, start).x, []
    box = cf.Box(inside - 0.05, inside + 0.05)
    sets = [box, cf.Ball(inside, 0.02), *sets, cf.Affine([np.ones(10)], inside.sum())]
    result = cf.nearest(sets, start, callback=states.append)
    assert result.converged and (box.project(result.x) == result.x).all()
    assert all(entry.contains(shadow) for entry, shadow in zip(sets, states[0].shadows, strict=True))
    assert_same_result(cf.nearest(sets, cf.nearest(sets, start, max_iter=2)), result)


def test_linear_sets_that_do_not_meet_are_not_converged():
    result = cf.nearest([cf.Halfspace([1, 0], -1), cf.Halfspace([0, 1], -1), cf.Halfspace([-1, -1], -1)], [5, 5])
    assert not result.converged and np.isfinite(result.x).all()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: cf.nearest([cf.Sublevel(np.sum, np.ones_like)], [1, 2]), ValueError, r"sets\[0\].*approximate"),
        (lambda: cf.nearest([], [1, 2]), ValueError, "sets is empty"),
        (lambda: cf.nearest(CORNER, [1, np.nan]), ValueError, "x0"),
        (lambda: cf.nearest(CORNER, [1, 2, 3]), ValueError, r"sets\[1\], the Halfspace"),
        (lambda: cf.nearest(CORNER, [1, 2], atol=-1), ValueError, "atol"),
        (lambda: cf.nearest(CORNER, cf.solve(CORNER, [1, 2])), ValueError, "result of solve"),
        (lambda: cf.Intersection(CORNER, max_iter=-1), ValueError, "max_iter"),
        (lambda: cf.Intersection(CORNER).project([1, 2, 3]), ValueError, r"sets\[1\], the Halfspace"),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_an_intersection_projects_like_nearest_and_nests():
    sets, start = mixture(2)
    nested = [cf.Intersection([cf.Intersection(sets[:2]), sets[2]]), sets[3]]
    assert_same_result(cf.nearest(nested, start), cf.nearest(sets, start))
    assert_allclose(cf.Intersection(nested).project(start), cf.nearest(sets, start).x, atol=1e-8)


def test_an_intersection_is_a_set_in_solve():
    result = cf.solve([cf.Intersection(CORNER), cf.Sphere([0, 0], 1.2)], [-2, 0.3])
    assert result.converged and all(entry.contains(result.x) for entry in CORNER)
    assert norm(result.x) == pytest.approx(1.2)
    assert cf.solve([cf.Intersection(CORNER), cf.Ball([0, 0], 0.5)], [-2, 0.3]).status == "stalled"


@pytest.mark.parametrize("shape", [cf.Intersection(APART), cf.Intersection(CORNER, max_iter=1)], ids=["empty", "cut"])
def test_a_projection_that_fails_is_never_silent(shape):
    for call in (shape.project, shape.reflect, shape.distance, shape.contains):
        with pytest.raises(RuntimeError, match="not found"):
            call([-30, 30])
    result = cf.solve([shape, cf.Ball(0, 50)], [-30, 30])
    assert result.status == "nonfinite" and np.isfinite(result.x).all()


@pytest.mark.slow
def test_the_example_repairs_a_matrix(tmp_path):
    assert "distance 0.527790" in run_python("examples/nearest_correlation.py")
    np.savetxt(tmp_path / "g.csv", 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1), delimiter=",")
    assert "distance 2.133729" in run_python("examples/nearest_correlation.py", tmp_path / "g.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "1,-0.5\r\n \r\n0.25,1,\r\n,\r\n",
        "sep=;\n1;-0,5\n0,25;1",
        '"1"\t"\N{MINUS SIGN}0.5"\n"0.25"\t"1"',
        "# returns, daily\n  1   -5e-1\n  .25  1 \n",
    ],
)
def test_the_example_reads_what_spreadsheets_write(tmp_path, text, encoding):
    (tmp_path / "g").write_bytes(text.encode(encoding))
    assert_array_equal(read_matrix(tmp_path / "g"), [[1, -0.5], [0.25, 1]])


@pytest.mark.parametrize(
    ("text", "words"),
    [("", "no numbers"), ("a,b\n1,0\n0,1", "line 1.*'a'"), ("1,0\n,1", "line 2"), ("1,0\n0", "line 2"), ("nan", "nan")],
)
def test_the_example_names_a_bad_line(tmp_path, text, words):
    (tmp_path / "g").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_matrix(tmp_path / "g")
