"""The circumcenter of many points."""

import numpy as np
import pytest

import crmfast as cf


def on_sphere(count, span, n):
    """Points on a unit sphere within a subspace of R^n, and its center."""
    rng = np.random.default_rng(count)
    basis, points = np.linalg.qr(rng.normal(size=(n, span)))[0].T, rng.normal(size=(count, span))
    center = rng.normal(size=n)
    return center + points / np.linalg.norm(points, axis=1, keepdims=True) @ basis, center


@pytest.mark.parametrize("scale", [1e-300, 1, 1e305])
@pytest.mark.parametrize(("count", "span", "n"), [(17, 2, 2), (101, 100, 100), (200, 5, 60), (10**4, 2, 3), (40, 1, 3)])
def test_points_on_a_sphere_give_its_center(count, span, n, scale):
    points, center = on_sphere(count, span, n)
    np.testing.assert_allclose(cf.circumcenter(scale * points) / scale, center, rtol=0, atol=1e-11)


def test_it_lies_in_the_affine_hull():
    np.testing.assert_allclose(cf.circumcenter(np.eye(30, 50)), [1 / 30] * 30 + [0] * 20, atol=1e-15)


def test_repeated_points_count_once_and_tiny_edges_survive():
    assert cf.circumcenter([[3, 4]] * 20).tolist() == [3, 4]
    np.testing.assert_allclose(cf.circumcenter([[1, 1], [0, 0], [0, 1e-20]] * 7), [1, 0], atol=1e-15)


@pytest.mark.parametrize(("count", "span", "n"), [(50, 2, 2), (200, 5, 60), (10**4, 2, 3)])
def test_one_point_off_the_sphere_is_noticed(count, span, n):
    points, center = on_sphere(count, span, n)
    points[7] += 1e-7 * (points[7] - center)
    for wrong in (points, np.outer(np.arange(count), np.ones(n))):
        with pytest.raises(ValueError, match="no circumcenter"):
            cf.circumcenter(wrong)
