"""examples/wavelet.py, against the classical construction of the filters."""

import math

import numpy as np
import pytest

from examples import wavelet
from tests.helpers import run_python


def by_spectral_factorisation(length):
    """Half the zeros lie at -1, and the others are those of Daubechies's polynomial inside the unit circle."""
    half = length // 2
    polynomial = [math.comb(half - 1 + k, k) for k in reversed(range(half))]
    inner = [min(np.roots([1, 4 * y - 2, 1]), key=abs) for y in np.roots(polynomial)]
    taps = np.poly([-1] * half + inner).real
    return taps / np.linalg.norm(taps)


@pytest.mark.parametrize("length", [*range(2, 14, 2), *(pytest.param(n, marks=pytest.mark.slow) for n in (14, 16))])
def test_the_taps_are_daubechiess(length):
    taps, result = wavelet.daubechies(length)
    assert result.converged
    np.testing.assert_allclose(taps, by_spectral_factorisation(length), rtol=0, atol=1e-9)


@pytest.mark.slow
def test_the_taps_and_their_checks_are_printed():
    _, *taps, orthonormality, moments = run_python("examples/wavelet.py", 4).splitlines()
    np.testing.assert_allclose(np.array(taps, float), by_spectral_factorisation(4), rtol=0, atol=1e-9)
    assert all(float(line.split()[-1]) < 1e-10 for line in (orthonormality, moments))
