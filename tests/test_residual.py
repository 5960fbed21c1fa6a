"""The residual is an upper bound on the distance to every set, held against exact arithmetic."""

import zlib

import numpy as np
import pytest

import crmfast as cf
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.sums import allowance
from crmfast.reference import _evaluate
from tests.cases import all_cases

pytest.importorskip("mpmath")
from tests.exact import MAKERS, Place, exact, to_rows

METHODS = ["auto", "crm", "dr", "map", "lt", "ccrm", "cyclic", "simultaneous"]
FLAGS = ["is_convex", "is_affine"]
PLACES = [(0, False), (1e6, False), (1e12, False), (1e4, True), (1e10, True)]
SCALES = [1e-140, 1e-5, 1.0, 3e7, 1e130]


def instances(name, seed=0):
    """A set and its exact distance, a start, and the scale. Each place comes once, each scale once."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    for (far, is_huge), scale in zip(PLACES, rng.permutation(SCALES).tolist(), strict=True):
        place = Place(rng, scale, far, is_huge)
        shape, dimensions, dtype, distance = MAKERS[name](place)
        yield shape, distance, place.near + scale * place.draw(dimensions, dtype), place


def shortfalls(name, solve=cf.solve, seed=0):
    """The runs whose residual is below the distance to one of their sets."""
    for shape, distance, start, place in instances(name, seed):
        layout, normal = Layout.of(start), place.draw(start.shape, complex if np.iscomplexobj(start) else float)
        offset = layout.flat(normal) @ layout.flat(shape.project(start))
        plane, to_plane = cf.Hyperplane(normal, offset), to_rows([layout.flat(normal)], [offset], [offset])
        everything = cf.Custom(np.copy, affine=True)
        for sets in ([shape, plane], [plane, shape], [shape, everything], [everything, plane, shape]):
            options = {
                "method": METHODS[place.rng.integers(len(METHODS))],
                "max_iter": place.rng.choice([0, 3, 40, 40]),
                "atol": place.rng.choice([0, 1e-10]) * place.scale,
            }
            result = solve(sets, start, **options)
            apart = max(distance(exact(result.x)), to_plane(exact(layout.flat(result.x))) * (plane in sets))
            tolerance = (options["atol"] + 1e-13 * safe_norm(layout.flat(result.x))) * (1 + 1e-14)
            assert not result.converged or result.residual <= tolerance
            if apart > result.residual + 2.0**-200 * tolerance:
                yield sets, start, options, float(apart), result


def test_every_exported_set_is_held_against_exact_arithmetic():
    pytest.importorskip("scipy")
    exported = [getattr(cf, name) for name in cf.__all__]
    sets = {thing for thing in exported if isinstance(thing, type) and issubclass(thing, cf.Set)}
    assert sets - {type(next(instances(name))[0]) for name in MAKERS} == {cf.Set}, "add a maker to tests/exact.py"


@pytest.mark.parametrize("name", MAKERS)
def test_the_residual_bounds_the_exact_distance(name):
    assert list(shortfalls(name)) == []


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("relative", "plane-Hyperplane-3"),
        ("size", "round_set-Sphere-3-float"),
        ("size", "l1_ball-3-float"),
        ("size", "ellipsoid-EllipsoidSurface-False"),
        ("condition", "affine-dense-4"),
        ("witness", "sublevel-9"),
    ],
)
@pytest.mark.slow
def test_the_bound_fails_without_any_one_of_its_terms(term, name, monkeypatch):
    lesser = {
        "relative": lambda n, condition, size: (0.0, allowance(n, condition, size)[1]),
        "size": lambda n, condition, size: allowance(n, condition, 0.0),
        "condition": lambda n, condition, size: allowance(n, 0.0, size),
    }
    assert not any(shortfalls(name, cf.reference.solve))
    if term == "witness":
        monkeypatch.setattr("crmfast.reference._witness.Twin", lambda *_: lambda x: (x, 0 * x, 0.0))
    else:
        monkeypatch.setattr(_evaluate, "allowance", lesser[term])
    assert any(any(shortfalls(name, cf.reference.solve, seed)) for seed in range(16))


@pytest.mark.parametrize("name", MAKERS)
def test_the_second_measurement_bounds_the_exact_distance(name):
    for shape, distance, start, place in instances(name):
        layout, member = Layout.of(start), shape.project(start)
        points = np.array([start, member, member + 1e-9 * (start - member), member + 1e-3 * (member - start)])
        flat = layout.flat(points).reshape(len(points), -1)
        with np.errstate(all="ignore"):
            bounds = shape._measure(layout, flat)
            np.testing.assert_array_equal(bounds, [shape._measure(layout, row[None])[0] for row in flat])
        for point, bound in zip(points, bounds, strict=True):
            if bound < 0:  # so deep inside
                step = place.draw(layout.n)
                point = exact(point) + exact(layout.points(0.999 * bound / np.linalg.norm(step) * step))
            assert not distance(exact(point)) > max(bound, 0) + 2.0**-200 * safe_norm(flat[0])


def test_the_residual_bounds_the_distance_to_an_l1_ball_with_a_far_center():
    result = cf.solve([cf.Hyperplane([0, 1], 0.3), cf.L1Ball([1e10, 0], 1e10)], [-1, 0.3])
    assert (abs(exact(result.x) - [10**10, 0]).sum() - 10**10) / 2**0.5 <= result.residual


@pytest.mark.parametrize("n", [4096, 2**21])
def test_the_residual_allows_for_long_sums_of_equal_terms(n):
    """These round the same way again and again."""
    for level in np.random.default_rng(0).uniform(1, 2, 200 if n == 4096 else 6):
        result = cf.solve([cf.Hyperplane(np.ones(n), n * level), cf.Box(0, 3)], np.zeros(n), method="map", max_iter=2)
        assert np.ptp(result.x) == 0 and abs(result.x[0] - level) * n**0.5 <= result.residual


@pytest.mark.parametrize("case", [c for c in all_cases() if c.nearest and not c.set._rewrite], ids=lambda c: c.name)
def test_a_subclass_that_denies_its_flags_is_judged_as_the_same_set(case):
    kind, starts = type(case.set), case.draw(3, seed=9)
    modest = type("Modest", (kind,), {name: property(lambda _: False, lambda *_: None) for name in FLAGS})
    shape, plane = modest(**case.set._arguments), cf.Hyperplane(starts[0], 0.1)
    for method in ("auto", "crm", "dr"):
        batch = cf.solve_batch([shape, plane], starts[1:], method=method, max_iter=30)
        for result in (*batch, cf.solve([shape, plane], starts[0], method=method, max_iter=30)):
            assert case.set.distance(result.x) <= result.residual + case.tolerance


def test_a_subclass_of_hyperplane_that_is_not_affine_stays_an_equation_in_nearest():
    class Modest(cf.Hyperplane):
        is_affine = False

    result = cf.nearest([Modest([1, 0], 1), cf.Halfspace([0, 1], 0), cf.Halfspace([1, 1], 5)], [0, 3])
    assert result.converged and result.x.tolist() == pytest.approx([1, 0])


def test_a_run_continued_on_other_sets_takes_their_allowance():
    first = cf.solve([cf.Ball([0, 0], 1), cf.Hyperplane([1, 0], 1e-9)], [0, 1e-9], method="map", callback=lambda _: 0)
    far = cf.Sphere([0, -1e9], 1e9)  # which rounding puts x on
    result = cf.solve([far, cf.Hyperplane([1, 0], 1e-9)], first, max_iter=1)
    assert abs(result.x[1]) <= result.residual
