"""Find Daubechies's orthogonal wavelet filter of a given length, as a point on spheres and in a subspace.

python examples/wavelet.py 6
"""

from __future__ import annotations

import argparse
import sys

import numpy as np

import crmfast as cf

LONGEST = 16  # the sets meet at ever smaller angles as the filter grows


def spectra(length: int) -> np.ndarray:
    """The orthogonal map, up to scale, from the taps to the spectra E and O of the even and of the odd taps.

    Each frequency has four rows: Re E, Re O, Im E, Im O. The filter is orthonormal to its even shifts exactly if
    |E|² + |O|² = 1 at all of these frequencies.
    """
    half = np.arange(length // 2)
    phases = np.outer((half + 0.5) * np.pi / len(half), half)
    return np.kron(np.hstack([np.cos(phases), np.sin(phases)]).reshape(length, -1), np.eye(2))


def moments(length: int) -> np.ndarray:
    """Rows that vanish on the taps if the wavelet is orthogonal to all polynomials of degree below length / 2."""
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), length // 2 - 1)
    return polynomials.T * (-1) ** np.arange(length)


def daubechies(length: int) -> tuple[np.ndarray, cf.Result]:
    """The taps, and the run that found them."""
    half, transform = length // 2, spectra(length)
    orthogonal = cf.Product([cf.Sphere(np.zeros(4), 1)] * half)
    smooth = cf.Subspace(np.linalg.svd(moments(length))[2][half:] @ transform.T)
    # Several filters lie in both sets. Daubechies's has its energy earliest, so start with all of it in the first tap.
    result = cf.solve([orthogonal, smooth], transform[:, 0], atol=1e-12, max_iter=3_000_000)
    return result.x @ transform / half, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("length", nargs="?", type=int, default=6, help=f"the number of taps: even, from 2 to {LONGEST}")
    length = parser.parse_args().length
    if length % 2 or not 2 <= length <= LONGEST:
        parser.error(f"length is {length}; give an even number from 2 to {LONGEST}")
    taps, result = daubechies(length)
    if not result.converged:
        sys.exit(f"no filter was found, so try a smaller length: {result.message}")
    products = np.correlate(taps, taps, "full")[length - 1 :: 2]
    print(f"{length} taps, in {result.iterations} steps:", *(f"{tap:13.10f}" for tap in taps), sep="\n")
    print(f"largest error in orthonormality to the even shifts: {abs(products - np.eye(len(products))[0]).max():.0e}")
    print(f"largest of the {length // 2} moments that must vanish: {abs(moments(length) @ taps).max():.0e}")


if __name__ == "__main__":
    main()
