"""Sums and products in doubled precision, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

from crmfast._util import doubled


@pytest.mark.parametrize("scale", [1e-140, 1.0, 1e150])
def test_the_error_of_a_sum_or_a_product_is_exact(scale):
    a, b = scale * np.random.default_rng(0).lognormal(0, 3, (2, 50))
    for x, y, total, lost, product, error in zip(a, b, *doubled.two_sum(a, b), *doubled.two_product(a, b), strict=True):
        assert Fraction(total) + Fraction(lost) == Fraction(x) + Fraction(y)
        assert Fraction(product) + Fraction(error) == Fraction(x) * Fraction(y)


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize("scale", [1e-320, 1e-200, 1.0, 1e200])
def test_defects_are_bounded_tightly_whatever_the_other_points(form, scale):
    rng = np.random.default_rng(1)
    dense = rng.standard_normal((6, 40)) * 10.0 ** rng.integers(-8, 8, (6, 40)) * (rng.random((6, 40)) < 0.6)
    dense[2] = 0
    matrix = dense if form == "dense" else pytest.importorskip("scipy.sparse").csr_array(dense)
    points = scale * rng.standard_normal((3, 40))
    levels = dense @ points[0]
    values, bounds = doubled.defects(matrix, points, levels)
    for point, value, bound in zip(points, values, bounds, strict=True):
        for row, level, found, error in zip(dense, levels, value, bound, strict=True):
            exact = sum(Fraction(a) * Fraction(x) for a, x in zip(row, point, strict=True)) - Fraction(level)
            assert abs(Fraction(found) - exact) <= error <= 1e-15 * abs(found) + 1e-28 * scale + 1e-320
        alone = doubled.defects(matrix, point[None], levels)
        assert (alone[0].tobytes(), alone[1].tobytes()) == (value.tobytes(), bound.tobytes())
