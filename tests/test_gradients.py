"""The adjoint of `nearest_batch`, against central differences. It needs NumPy alone."""

from functools import partial

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import crmfast as cf
from crmfast._gradients import adjoint, factors, tangents
from crmfast._gradients.adjoint import FACES, face_of, parts_of, pull_back
from crmfast._util.layout import Layout
from tests.cases import all_cases

STEP = 1e-6
close = partial(assert_allclose, atol=1e-12)
CONVEX = [case for case in all_cases() if case.set.is_convex and case.nearest and not isinstance(case.set, cf.Custom)]


def like(rng, array):
    noise = rng.standard_normal(np.shape(array))
    return noise + 1j * rng.standard_normal(np.shape(array)) if np.iscomplexobj(array) else noise


def solved(sets, points, atol=1e-12):
    batch = cf.nearest_batch(sets, points, atol=atol)
    assert batch.converged.all()
    return batch


def gradients(sets, points, g, places=(), atol=1e-12):
    batch = solved(sets, points, atol)
    return pull_back(sets, np.asarray(points), batch.x, batch.residual, np.asarray(g), places)


def assert_gradient_in_points(sets, points, tolerance=2e-5, atol=1e-12):
    rng = np.random.default_rng(7)
    g, move = like(rng, points), like(rng, points)
    change = (solved(sets, points + STEP * move).x - solved(sets, points - STEP * move).x) / (2 * STEP)
    found = gradients(sets, points, g, atol=atol)[0]
    slopes = [(a.conj() * b).real.reshape(len(g), -1).sum(axis=1) for a, b in ((found, move), (g, change))]
    assert_allclose(*slopes, rtol=tolerance, atol=tolerance)


def assert_gradients_in_arguments(kind, arguments, batched, others, points, wrap=None):
    """Of ``kind(**arguments)``, or a set that wraps it. Arguments named in ``batched`` have a row for each point."""

    def sets_with(**changed):
        given = {**arguments, **changed}
        made = kind(**{k: cf.Batched(v) if k in batched else v for k, v in given.items()})
        return [wrap(made) if wrap else made, *others]

    rng, sets = np.random.default_rng(8), sets_with()
    g, names = like(rng, points), [name for name in arguments if not hasattr(arguments[name], "nnz")]
    places = [(sets[0].set if wrap else sets[0], name) for name in names]
    for name, found in zip(names, gradients(sets, points, g, places)[1], strict=True):
        value, move = arguments[name], like(rng, arguments[name])
        ahead, behind = (solved(sets_with(**{name: value + h * move}), points).x for h in (STEP, -STEP))
        assert found.shape == np.shape(value) and np.iscomplexobj(found) == np.iscomplexobj(value)
        assert abs(slope := np.vdot(g, ahead - behind).real / (2 * STEP)) > 1e-4, name
        assert np.vdot(found, move).real == pytest.approx(slope, rel=2e-5, abs=2e-5), name


@pytest.mark.parametrize("case", CONVEX, ids=lambda case: case.name)
def test_every_convex_set_has_the_gradient_of_its_projection(case):
    """Alone, and cut by a ball."""
    entry, points, aside = case.set, case.draw(4), case.draw(1, seed=3)[0]
    center = np.mean([*map(entry.project, points)], axis=0) + 0.1 * aside / norm(aside)
    assert_gradient_in_points([entry], points)
    assert_gradient_in_points([entry, cf.Ball(center, 0.8)], points)


@pytest.mark.parametrize("case", CONVEX, ids=lambda case: case.name)
def test_at_kinks_gradients_are_finite_and_do_not_grow(case):
    entry = case.set
    points = np.array([*case.points[: len(case.special)], *map(entry.project, case.draw(3))])
    g, places = like(np.random.default_rng(0), points), []
    for part in parts_of([entry], Layout.of(points[0])):
        names = face_of(part.entry).parameters
        places += [(part.entry, name) for name in names if not hasattr(part.arguments[name], "nnz")]
    in_points, others = gradients([entry], points, g, places)
    assert all(norm(a) <= norm(b) * (1 + 1e-9) for a, b in zip(in_points, g, strict=True))
    assert all(np.isfinite(gradient).all() for gradient in others)


@pytest.mark.parametrize(
    "entry",
    [
        cf.PSphere([1, 2, 3], 0, 1.5), cf.Magnitudes(0), cf.Sparse(0), cf.Ball(1, 0), cf.L1Ball(1, 0), cf.Simplex(0),
        cf.FourierMagnitudes(np.zeros(3), [False, True, False]), cf.Union([cf.Ball(0, 1)]),
        cf.Product([cf.Intersection([cf.Ball(0, 1), cf.Box(-0.8, 2)]), cf.SecondOrderCone()], [2, 1]),
        cf.Each(cf.PairDistance(0, cf.Batched([0, 0.5])), [[2, 0], [0, 1]]), cf.Each(cf.Ball(0, 1), [[2, 0], [1, 2]]),
        cf.Each(cf.Halfspace([1, 2, -1], -2), [[2, 0, 1]]), cf.Values([2, 2]),
    ],
    ids=lambda entry: type(entry).__name__,
)  # fmt: skip
def test_sets_that_are_convex_only_at_times(entry):
    assert_gradient_in_points([entry], 2 * np.random.default_rng(0).standard_normal((4, 3)))


@pytest.mark.parametrize(
    "entry",
    [cf.PSDCone(rank=0), cf.Spectrum([2, 2]), cf.Orthogonal(0), cf.PSDCone(cf.Batched([0, 0.5, 1, 3]))],
    ids=repr,
)
def test_single_matrices_and_a_floor_for_each_row(entry):
    points = 2 * like(np.random.default_rng(0), np.zeros((4, 2, 2), complex))
    assert_gradient_in_points([entry, cf.Ball(0, 4.5)], points)


def arguments_of(kind, rng, is_complex):
    """For five problems in four unknowns. Their sets hold a small ball around 0, or pass through that."""

    def draw(*shape):
        return like(rng, np.zeros((5, *shape), complex if is_complex else float))

    def sizes(*shape):
        return rng.uniform(0.3, 0.8, (5, *shape))

    return {
        cf.Ball: {"center": 0.1 * draw(4), "radius": 0.3 + sizes()},
        cf.L1Ball: {"center": 0.1 * draw(4), "radius": 1 + sizes()},
        cf.Box: {"lower": -sizes(4), "upper": sizes(4)},
        cf.Halfspace: {"normal": draw(4), "offset": 0.1 * sizes()},
        cf.Hyperplane: {"normal": draw(4), "offset": 0.2 * sizes()},
        cf.Affine: {"matrix": draw(2, 4), "rhs": 0.1 * draw(2)},
        cf.Polyhedron: {"matrix": draw(3, 4), "lower": -sizes(3), "upper": sizes(3)},
        cf.Simplex: {"total": 0.5 + sizes()},
    }[kind]


@pytest.mark.parametrize("batched", [slice(0), slice(1), slice(1, None), slice(None)], ids=str)
@pytest.mark.parametrize("kind", [kind for kind, face in FACES.items() if face.parameters], ids=lambda k: k.__name__)
def test_gradients_in_arguments(kind, batched, monkeypatch):
    monkeypatch.setattr(adjoint, "PIECE", 150)  # a few rows at a time
    for is_complex in (False, True)[: 1 if kind in (cf.Box, cf.Polyhedron, cf.Simplex) else 2]:
        arguments = arguments_of(kind, rng := np.random.default_rng(1), is_complex)
        marked = list(arguments)[batched]
        arguments = {name: value if name in marked else value[0] for name, value in arguments.items()}
        points = 2 * like(rng, np.zeros((5, 4), complex if is_complex else float))
        others = [cf.Ellipsoid(0, [0.9, 1.5, 1, 2])]
        assert_gradients_in_arguments(kind, arguments, marked, others, points)


@pytest.mark.parametrize(
    ("kind", "arguments", "batched", "is_complex"),
    [
        (cf.Box, {"lower": -0.5, "upper": np.array([[0.4], [0.9]])}, [], False),
        (cf.Box, {"lower": -np.linspace(0.1, 1, 4), "upper": np.eye(4, 3) + 0.1}, ["lower", "upper"], False),
        (cf.Ball, {"center": np.linspace(0, 1, 4), "radius": 1.0}, ["center"], False),
        (cf.L1Ball, {"center": 0.1, "radius": 1.0}, [], True),
        (cf.Affine, {"matrix": np.eye(2, 6) + 0.5, "rhs": 0.3}, [], True),
        (cf.Polyhedron, {"matrix": np.eye(3, 6) + 0.5, "lower": -0.2, "upper": np.linspace(0, 1, 4)}, ["upper"], False),
    ],
)  # fmt: skip
def test_gradients_are_summed_where_arguments_are_broadcast(kind, arguments, batched, is_complex):
    points = like(np.random.default_rng(2), np.zeros((4, 2, 3), complex if is_complex else float))
    assert_gradients_in_arguments(kind, arguments, batched, [], points)


def test_batched_sets_without_parameters():
    rng = np.random.default_rng(3)
    axes, mask = np.linalg.qr(rng.standard_normal((4, 3, 3)))[0].astype(np.float32), np.eye(4, 3, dtype=bool)
    ellipsoids = cf.Ellipsoid(0.1, cf.Batched(rng.uniform(0.5, 2, (4, 3))), cf.Batched(axes))
    blocks = [ellipsoids, cf.Subspace(cf.Batched(rng.standard_normal((4, 2, 3)))), cf.Fixed(cf.Batched(mask), 0.2)]
    assert_gradient_in_points([cf.Product(blocks), cf.Ball(0, 3)], 2 * rng.standard_normal((4, 9)))


ROWS = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
DEGENERATE = {
    "dependent equations": ([cf.Affine(ROWS, 1), cf.Box(0, 1)], (4,)),
    "the same bounds twice": ([cf.Simplex(), cf.Box(0, 0.5)], (4,)),
    "the same ball twice": ([cf.Ball(0, 1), cf.Ball(0, 1), cf.Ellipsoid(0, 1), cf.Box(-0.5, 2)], (3,)),
    "many rows through a vertex": ([cf.Polyhedron(np.c_[np.linspace(-1, 1, 9), np.ones(9)], upper=0)], (2,)),
    "a circle cut three ways": ([cf.Hyperplane([1, 0, 0], 0), cf.Ball([3, 0, 0], 5), cf.Ball([-7.5, 0, 0], 8.5)], (3,)),
    "correlations": ([cf.PSDCone(), cf.Fixed(np.eye(4, dtype=bool), 1), cf.Box(-1, 1)], (4, 4)),
    "floored correlations": ([cf.PSDCone(0.3), cf.Fixed(np.eye(4, dtype=bool), 1)], (4, 4)),
    "floored Toeplitz": ([cf.Tied(abs(np.subtract.outer(range(3), range(3)))), cf.PSDCone(0.3)], (3, 3)),
    "doubly nonnegative": ([cf.PSDCone(), cf.Box(0, np.inf)], (3, 3)),
    "mixed units": ([cf.Affine([[1, 1e-5, 0], [1, 0, 1e-5]], 0), cf.Ball(0, 1)], (3,)),
}  # fmt: skip


@pytest.mark.parametrize("name", DEGENERATE)
def test_dependent_normals_leave_the_gradient_in_the_points_exact(name):
    sets, shape = DEGENERATE[name]
    assert_gradient_in_points(sets, 4 * np.random.default_rng(4).standard_normal((6, *shape)), 2e-4)


def test_an_answer_of_low_accuracy_finds_its_face():
    sets = [cf.Ball(0, 1), cf.Ellipsoid(0.2, [0.6, 2, 1]), cf.Box(-0.4, 2), cf.SecondOrderCone()]
    assert_gradient_in_points(sets, 2 * np.random.default_rng(5).standard_normal((12, 3)), 1e-3, atol=1e-5)


def test_an_answer_deeper_in_a_set_than_its_residual_finds_its_face():
    sets, x, g = [cf.Box(-1, 1), cf.Ball(0, 9)], np.array([[1 - 1e-9, 0.5], [1 - 1e-9, 0.5]]), np.ones((2, 2))
    close(pull_back(sets, np.array([[3, 0.5], x[1]]), x, np.zeros(2), g)[0], [[0, 1], [1, 1]])
    # The eigenvalue that should be 0 looks like a sharp bend, which must not excuse the missing multiplier.
    u, x = np.diag([1.0, -1, -1])[None], np.diag([1, 1e-13, 0])[None]
    found = pull_back([cf.PSDCone()], u, x, np.zeros(1), np.ones((1, 3, 3)))[0]
    close(found, [[[1, 0.5, 0.5], [0.5, 0, 0], [0.5, 0, 0]]])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_gradients_do_not_depend_on_the_scale(scale):
    points, g = 2 * np.random.default_rng(6).standard_normal((2, 5, 3))

    def at(s):
        sets = [cf.Ball(0, s), cf.Ellipsoid(0, s * np.array([0.5, 2, 1])), cf.Halfspace(s * np.ones(3), 0)]
        in_points, (in_radius,) = gradients(sets, s * points, g / s, [(sets[0], "radius")], atol=1e-12 * s)
        return s * np.append(in_points, in_radius)

    assert_allclose(at(scale), at(1.0), atol=1e-8)


def test_the_gradients_that_the_manual_names_for_kinks():
    def found(sets, point, *places):
        in_points, others = gradients(sets, np.array([point], float), [[1.0, 2.0]], [(sets[i], k) for i, k in places])
        return np.concatenate([in_points[0], *map(np.ravel, others)])

    close(found([cf.Box(0, 1)], [1, 0.5], (0, "upper")), [0, 2, 1])  # on the boundary
    close(found([cf.Ball(0, 1)], [1, 0], (0, "radius")), [0, 2, 1])
    close(found([cf.Box([0, 0], [0, 0])], [1, -1], (0, "lower"), (0, "upper")), [0, 0, 0, 2, 1, 0])
    twice = cf.Polyhedron([[1, 0], [2, 0]], upper=[1, 2])
    close(found([twice], [3, 0], (0, "upper")), [0, 2, 0.5, 0.25])
    close(found([twice, cf.Box(-1, 1)], [3, 0], (0, "upper"), (1, "upper")), [0, 2, 0, 0, 1])
    close(found([cf.Ball(0, 0)], [3, 4], (0, "radius"), (0, "center")), [0, 0, 2.2, 3])
    close(found([cf.L1Ball(0, 0)], [3, -4], (0, "radius")), [0, 0, -2])
    close(found([cf.Simplex(0)], [3, 4], (0, "total")), [0, 0, 2])
    touching = found([cf.Ball(0, 1), cf.Hyperplane([1, 0], 1)], [3, 0], (0, "radius"), (1, "offset"))
    close(touching, [0, 1, 0.5, 0.5])


def test_sets_that_only_touch_give_finite_gradients_at_an_inexact_answer():
    sets, x = [cf.Ball(0, 1), cf.Halfspace([-1, 0], -1)], np.array([[1, 1e-5], [1, 1e-11], [1, 0]])
    places = [(sets[0], "radius"), (sets[1], "normal")]
    in_points, others = pull_back(sets, np.tile([3.0, 1], (3, 1)), x, np.full(3, 1e-10), np.ones((3, 2)), places)
    assert norm(in_points, axis=1).max() <= 2**0.5 and np.isfinite(np.hstack(others)).all()


def test_a_row_without_an_answer_gives_nan_unless_its_gradient_is_zero():
    ball, x = cf.Ball(cf.Batched(np.zeros((2, 2))), 1), np.array([[1, 0], [np.nan, np.nan]])
    arguments, places = ([ball], 2 * x, x, np.array([0, np.nan])), [(ball, "center"), (ball, "radius")]
    in_points, (in_center, in_radius) = pull_back(*arguments, np.array([[1.0, 1], [0, 0]]), places)
    close([*in_points.flat, *in_center.flat, in_radius], [0, 0.5, 0, 0, 1, 0.5, 0, 0, 1])
    in_points, (in_center, in_radius) = pull_back(*arguments, np.ones((2, 2)), places)
    assert np.isnan([in_points, in_center]).all(axis=(0, 2)).tolist() == [False, True] and np.isnan(in_radius)


@pytest.mark.parametrize("is_shared", [False, True])
def test_sparse_factors_agree_with_dense_ones(is_shared, monkeypatch):
    sparse, rng, n = pytest.importorskip("scipy.sparse"), np.random.default_rng(9), 60
    steps = sparse.csr_array(np.diff(np.eye(n), axis=0)[[*range(40), 0]])  # one row comes twice
    first = cf.Affine(steps, np.zeros(41)) if is_shared else cf.Polyhedron(steps, upper=np.zeros(41))
    sets = [first] if is_shared else [first, cf.Box(-0.3, 2), cf.Ball(0, 2)]
    arguments = sets, *rng.standard_normal((2, 3, n)), [(first, "rhs" if is_shared else "upper")]
    dense = gradients(*arguments)
    monkeypatch.setattr(factors, "DENSE_WORK", 0)
    monkeypatch.setattr(factors, "DenseFactors", None)
    found = gradients(*arguments)
    assert_allclose(found[0], dense[0], atol=1e-9)
    assert_allclose(found[1][0], dense[1][0], atol=1e-6)


def test_an_unsettled_system_is_a_warning(monkeypatch):
    monkeypatch.setattr(tangents, "_most_steps", lambda n: 1)
    with pytest.warns(RuntimeWarning, match="inexact"):
        gradients([cf.Ellipsoid(0, [1, 2, 3])], np.full((1, 3), 5.0), [[1.0, -2, 0]])
