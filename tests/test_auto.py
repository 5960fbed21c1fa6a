"""The default method solves what Douglas-Rachford solves, at close to CRM's cost."""

import numpy as np
import pytest
from numpy.linalg import norm

import crmfast as cf
from tests.families import FAMILIES, draw, measure
from tests.helpers import assert_all_paths_agree, assert_same_result

# The median projections that the design of Auto reaches on each family.
PROJECTIONS = dict(zip(FAMILIES, [12, 12, 21, 11, 10, 18, 49, 34, 10, 645, 27, 148, 262], strict=True))


@pytest.mark.parametrize("family", FAMILIES)
def test_auto_solves_every_problem_of_the_family(family):
    solved, projections = measure(family, "auto")
    assert solved == 100
    assert projections <= 1.5 * PROJECTIONS[family]


@pytest.mark.parametrize("family", [name for name in FAMILIES if len(draw(name, 0)[0]) == 2])
def test_auto_costs_little_more_than_twice_douglas_rachford(family):
    for seed in range(50, 80):
        plain, auto = (cf.solve(*draw(family, seed), method=method) for method in ("dr", "auto"))
        if plain.converged:
            assert auto.projections <= 2.2 * plain.projections + 30


@pytest.mark.parametrize("family", ["sphere_line", "near_tangent", "box_affine", "ellipse_line"])
def test_the_affine_set_may_come_first(family):
    for seed in range(20):
        sets, start = draw(family, seed)
        result = cf.solve(sets[::-1], start)
        assert result.converged and result.projections <= 30 * PROJECTIONS[family]


def test_a_line_that_only_touches_a_sphere():
    result = cf.solve([cf.Sphere([0, 0, 1], 1), cf.Subspace([[1, 2, 0]])], [1, 1, 1])
    assert result.converged and result.projections < 60
    assert norm(result.x) < 2e-5


def test_a_far_start_does_not_cost_accuracy():
    """Douglas-Rachford's iterate would rest far away, where rounding is coarse."""
    result = cf.solve([cf.Ball([0, 0], 1), cf.Halfspace([1, 1], -1)], np.array([3e9, -1e9]))
    assert result.converged


def surfaces_through(rng, place, count, kind):
    centers = 2 * rng.standard_normal((count, place.size))
    if kind == "ellipsoids":
        axes = rng.uniform(0.5, 2, centers.shape)
        return [cf.EllipsoidSurface(c, a * norm((place - c) / a)) for c, a in zip(centers, axes, strict=True)]
    spheres = [cf.Sphere(center, norm(place - center)) for center in centers]
    if kind == "spheres and equations":
        matrix = rng.standard_normal((place.size - count, place.size))
        return [*spheres, cf.Affine(matrix, matrix @ place)]
    return [cf.Custom(sphere.project) for sphere in spheres] if kind == "functions" else spheres


SMOOTH = [
    ("spheres", 3, 3), ("spheres", 3, 8), ("spheres", 12, 12), ("spheres", 40, 5), ("ellipsoids", 3, 3),
    ("spheres and equations", 10, 3), ("functions", 4, 3),
]  # fmt: skip


@pytest.mark.parametrize(("kind", "n", "count"), SMOOTH)
def test_smooth_sets_that_cross_are_finished_quadratically(kind, n, count):
    """From 1e-4 away, the error is squared twice."""
    steps = []
    for rng in map(np.random.default_rng, range(9)):
        sets = surfaces_through(rng, place := rng.standard_normal(n), count, kind)
        assert cf.solve(sets, place + rng.standard_normal(n)).converged
        steps.append(cf.solve(sets, place + 1e-4 * rng.standard_normal(n)).iterations)
    assert max(steps) <= 5 and np.median(steps) <= 3


@pytest.mark.parametrize(("kind", "n", "count"), SMOOTH)
def test_newton_probes_are_the_same_in_a_batch_and_the_reference(kind, n, count):
    rng = np.random.default_rng(0)
    sets = surfaces_through(rng, rng.standard_normal(n), count, kind)
    assert_all_paths_agree([*sets, cf.Box(-2, 2)] if n == 10 else sets, 3 * rng.standard_normal((13, n)), "auto")


def test_trilateration_takes_a_few_steps():
    rng, results = np.random.default_rng(0), []
    for place, centers in zip(rng.uniform(-5, 5, (2000, 3)), rng.uniform(-10, 10, (2000, 3, 3)), strict=True):
        spheres = list(map(cf.Sphere, centers, norm(centers - place, axis=1)))
        results.append(cf.solve(spheres, place + rng.normal(size=3)))
    assert sum(result.converged for result in results) >= 1999
    assert np.mean([result.iterations for result in results]) <= 10


LEVEL = np.array([[2, 2, 3], [2, -2, 3], [-2, -2, 3]])
SYMMETRIC = {
    "two circles": ([cf.Sphere([0, 0], 5), cf.Sphere([8, 0], 5)], [4, 0]),
    "on a diagonal": ([cf.Sphere([0, 0], 5), cf.Sphere([6, 6], 5)], [-1, -1]),
    "level anchors": ([cf.Sphere(anchor, 12**0.5) for anchor in LEVEL], LEVEL.mean(axis=0)),
    "a sphere's axis": ([cf.Sphere([0] * 9 + [-0.5], 1), cf.Hyperplane([0] * 9 + [1], 0)], [0] * 9 + [0.3]),
    "the line first": ([cf.Hyperplane([0, 1], 0.5), cf.Sphere([0, 0], 1)], [0, 3]),
    "an ellipse's axis": ([cf.EllipsoidSurface([0, 0], [3, 1]), cf.Hyperplane([0, 1], 0.5)], [0, 2]),
    "a slab": ([cf.Sphere([0, 0], 1), cf.Polyhedron([[0, 1]], 0.2, 0.3)], [0, 2]),
    "a box": ([cf.Sphere([0, 0, 0], 1), cf.Box([-2, -2, 0.2], [2, 2, 0.3])], [0, 0, 2]),
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_an_axis_or_plane_of_symmetry_is_left_in_the_same_way_on_every_run(name):
    sets, start = SYMMETRIC[name]
    assert cf.solve(sets, start, max_iter=200).converged
    assert_all_paths_agree(sets, np.tile(start, (13, 1)).astype(float), "auto", max_iter=200, references=1)


def balls_with_room(rng, count, n, room):
    place = rng.standard_normal(n)
    centers = place + 2 * rng.standard_normal((count, n))
    return [cf.Ball(center, norm(center - place) + room) for center in centers], place + 10 * rng.standard_normal(n)


@pytest.mark.parametrize(("count", "n"), [(2, 10), (10, 10), (60, 5)])
def test_sweeps_enter_the_room_that_convex_sets_have_in_common(count, n):
    results = [cf.solve(*balls_with_room(rng, count, n, 0.2)) for rng in map(np.random.default_rng, range(20))]
    assert all(result.converged and result.residual < 1e-13 for result in results)
    assert np.median([result.iterations for result in results]) <= 4


@pytest.mark.parametrize(("count", "n"), [(2, 4), (8, 4), (40, 4)])
@pytest.mark.parametrize("extra", [[], [cf.Box(-9, 9)]], ids=["surfaces", "with a box"])
def test_lanes_that_sweep_and_lanes_that_do_not_keep_apart(count, n, extra):
    """With so little room, some starts end in the sweeps and others go on."""
    rng = np.random.default_rng(1)
    sets = balls_with_room(rng, count, n, 1e-3)[0] if count > 2 else [cf.Simplex(), cf.Ball([1, 1, 0, -1], 1.226)]
    starts = rng.standard_normal((90, n)) * np.logspace(-2, 2, 90)[rng.permutation(90), None]
    assert_all_paths_agree(extra + sets, starts, "auto", max_iter=60, references=4)
    part = cf.solve(extra + sets, starts[0], max_iter=2)
    assert_same_result(cf.solve(extra + sets, part, max_iter=58), cf.solve(extra + sets, starts[0], max_iter=60))
