"""The compiled eigensolver of PSDCone and the shortcuts of Rank, against LAPACK on awkward spectra."""

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast.sets import _low_rank
from tests.test_catalogue import draw


def with_spectrum(values, is_complex=False, columns=None):
    """Eigenvalues, or singular values if a number of columns is given."""
    left = np.linalg.qr(draw((len(values),) * 2, is_complex))[0]
    right = left if columns is None else np.linalg.qr(draw((columns, len(values)), is_complex, seed=1))[0]
    return left * values @ right.conj().T


def awkward_matrices(n, is_complex):
    x, ramp = draw((n, n), is_complex), np.arange(n)
    signs, graded = (-1.0) ** ramp, np.outer(*[0.5 ** (200 * ramp // n)] * 2)
    beside = np.eye(n, k=1) + np.eye(n, k=-1)
    spectra = signs, signs * (1 + 1e-15 * ramp), signs * 1e-3**ramp, 1.0 * (ramp == 0), -1.0 * (ramp > 0)
    patterns = beside, beside + np.diag(abs(ramp - n // 2)), np.ones((n, n)), np.eye(n)[::-1], np.diag(signs)
    yield from (x, x * graded, x * graded[::-1, ::-1], x * (abs(x) > 1.5), x - x.conj().T + 1e-100 * np.diag(signs))
    yield from (with_spectrum(values, is_complex) for values in spectra)
    yield from (pattern.astype(x.dtype) for pattern in patterns)


@pytest.mark.parametrize(
    ("n", "is_complex"), [(n, False) for n in (1, 2, 3, 8, 13, 33, 128, 129)] + [(n, True) for n in (1, 2, 5, 40, 41)]
)
def test_the_semidefinite_cone_agrees_with_lapack_and_its_twin(n, is_complex):
    cone = cf.PSDCone()
    for x in awkward_matrices(n, is_complex):
        hermitian = (x + x.conj().T) / 2
        values, vectors = np.linalg.eigh(hermitian)
        p = cone.project(x)
        assert_array_equal(p, p.conj().T)
        assert norm(p - vectors * values.clip(0) @ vectors.conj().T) <= 1e-14 * norm(hermitian)
        if n <= 13:
            assert p.tobytes() == cf.reference.project(cone, x).tobytes()


def test_a_positive_definite_matrix_is_left_as_it_is():
    x = with_spectrum(1 + np.arange(9.0))
    assert_array_equal(cf.PSDCone().project(x + x.T), x + x.T)


def test_a_small_block_is_projected_beside_a_huge_one():
    p = cf.PSDCone().project([[1e20, 0, 0], [0, 0, 2], [0, 2, 0]])
    assert_allclose(p, [[1e20, 0, 0], [0, 1, 1], [0, 1, 1]], rtol=1e-15)


@pytest.mark.parametrize("power", [-1000, -500, 500, 1020])
@pytest.mark.parametrize(("shape", "n"), [(cf.PSDCone(), 4), (cf.Rank(2), 64)], ids=["PSDCone", "Rank"])
def test_matrices_are_projected_at_any_scale(shape, n, power):
    x = draw((n, n))
    assert_allclose(shape.project(np.ldexp(x, power)) / 2.0**power, shape.project(x), rtol=0, atol=1e-13)


TAIL = np.arange(156.0)
SPECTRA = {  # four values are kept: the spectrum, and the largest decomposition that this takes
    "exact": ([4, 3, 2, 1, *(0 * TAIL)], None),
    "of lower rank": ([4, 3, 0, 0, *(0 * TAIL)], None),
    "widely spread": ([1e9, 1e6, 1e3, 1, *(1e-3 / (1 + TAIL))], None),
    "equal above the cut": ([1, 1, 1, 1, *(0.01 + 0 * TAIL)], None),
    "a long tail": ([4, 3, 2, 1, *(0.085 + 0 * TAIL)], "cholesky"),
    "like noise": (np.linspace(2, 1, 160), "eigh"),
    "like noise below one huge value": ([1e7, *np.linspace(2, 1, 159)], "svd"),
    "a tie": ([4, 3, 2, 1, 1, *(0 * TAIL[1:])], "svd"),
}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", SPECTRA)
def test_rank_takes_the_cheapest_way_that_it_can_verify(name, is_complex, monkeypatch):
    values, wanted = SPECTRA[name]
    wide, large = with_spectrum(np.array(values), is_complex, 170), [None]
    left, values, right = np.linalg.svd(wide)
    for routine in ("cholesky", "eigh", "svd"):

        def spy(a, *arguments, routine=routine, original=getattr(np.linalg, routine), **options):  # noqa: B008
            large.extend([routine] * (min(a.shape) == 160))
            return original(a, *arguments, **options)

        monkeypatch.setattr(np.linalg, routine, spy)
    for p in (cf.Rank(4).project(wide), cf.Rank(4).project(wide.T).T):
        assert large[-1] == wanted
        assert abs(norm(p - wide) - norm(values[4:])) < 1e-14 * norm(wide)
        assert name == "a tie" or norm(p - left[:, :4] * values[:4] @ right[:4]) < 1e-12 * norm(wide)


def test_rank_finds_a_direction_that_its_start_cannot_see(monkeypatch):
    x = np.diag([3.0, 2, 1, *np.zeros(60), 2.5])
    monkeypatch.setattr(_low_rank, "_scatter", np.eye)
    assert_allclose(cf.Rank(2).project(x), x * (x > 2.2), rtol=0, atol=1e-14)


def test_rank_gives_the_same_bits_in_project_and_in_a_run():
    x = with_spectrum(0.1 ** np.arange(64), columns=64)
    result = cf.solve([cf.Rank(3), cf.Box(-1, 1)], x, method="map", max_iter=0)
    assert_array_equal(cf.Rank(3).project(x), result.x)


def test_a_matrix_of_full_allowed_rank_is_copied():
    x = draw((3, 40))
    p = cf.Rank(3).project(x)
    assert_array_equal(p, x)
    assert not np.shares_memory(p, x)
