"""Long points on dense affine sets share the lanes, and keep the bits of a single call."""

import ctypes
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import crmfast as cf
from crmfast._kinds import Kind
from tests.helpers import assert_same_result, core_table


@contextmanager
def kernel_calls(kind, lanes):
    """A list that gains an entry whenever the compiled kernel of this kind is called."""
    table, calls, signature = core_table(lanes), [], ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 7)
    original = table[kind]
    spy = signature(lambda *arguments: calls.append(kind) or signature(original)(*arguments))
    table[kind] = ctypes.cast(spy, ctypes.c_void_p).value
    try:
        yield calls
    finally:
        table[kind] = original


@cache
def equations(m, n, count):
    rng = np.random.default_rng(n)
    matrix = rng.standard_normal((m, n))
    return cf.Affine(matrix, matrix @ rng.random(n)), 3 * rng.standard_normal((count, n))


def assert_same_on_lanes(sets, starts, **options):
    with kernel_calls(Kind.AFFINE, True) as across, kernel_calls(Kind.SUBSPACE, True) as along:
        batch = cf.solve_batch(sets, starts, threads=1, **options)
    assert across or along
    for row, start in zip(batch, starts, strict=True):
        assert_same_result(row, cf.solve(sets, start, **options))


@pytest.mark.parametrize("method", ["auto", "crm", "dr", "map", "lt", "cyclic"])
@pytest.mark.parametrize(("m", "n"), [(195, 513), (129, 778), (361, 603)])
def test_every_remainder_of_the_tiles(m, n, method):
    flat, starts = equations(m, n, 35)
    assert_same_on_lanes([cf.Box(0, 1), flat], starts, method=method, max_iter=12)


@pytest.mark.parametrize("n", [530, pytest.param(4096, marks=pytest.mark.slow)])
def test_every_set_that_may_come_along(n):
    flat, starts = equations(193, n, 24)
    others = [
        cf.Sphere(0.5, n**0.5), cf.Ball(0.5, n**0.5), cf.Hyperplane(starts[0], 1), cf.Halfspace(starts[0], 1),
        cf.SecondOrderCone(), cf.Fixed(starts[0] > 3, 0.5), cf.Magnitudes(1), cf.Simplex(n / 2), cf.L1Ball(0, n / 2),
    ]  # fmt: skip
    for other, last in zip(others, np.roll(others, 1), strict=True):
        for sets in ([other, flat], [flat, last], [flat, other, last])[:: 1 if n < 1000 else 3]:
            assert_same_on_lanes(sets, starts, max_iter=4)
    rows = np.random.default_rng(0).standard_normal((100, n)).view(complex)
    assert_same_on_lanes([cf.Magnitudes(1), cf.Affine(rows, 1)], rows[:24], method="dr", max_iter=6)


def test_the_last_slow_starts_leave_the_lanes():
    flat, starts = equations(200, 500, 100)
    sets, options = [cf.Magnitudes(1), cf.Affine(flat.matrix, flat.matrix.sum(1))], {"method": "dr", "max_iter": 100}
    starts = np.where(np.arange(100)[:, None] == 49, starts - 9, 1.0)  # all but one are the only solution
    with kernel_calls(Kind.AFFINE, True) as together, kernel_calls(Kind.AFFINE, False) as alone:
        batch = cf.solve_batch(sets, starts, threads=1, **options)
    assert 0 < len(together) < 12 and len(alone) > 24
    assert_same_on_lanes(sets, starts, **options)
    for threads in (2, 3):
        assert_array_equal(cf.solve_batch(sets, starts, threads=threads, **options).iterate, batch.iterate)
