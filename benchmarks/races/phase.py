"""RRR for phase retrieval: on images with a known support, and on Elser's data100E from $CRMFAST_DATA/elser."""

from __future__ import annotations

import os
from functools import cache, partial
from pathlib import Path

import numpy as np

import crmfast as cf
from benchmarks.races import Entrants, Race, Unavailable
from benchmarks.races.backend import peer
from examples.phase_retrieval import make_sets, read_intensities

ATOMS, STEPS = 100, 30  # the iteration is chaotic: after many more steps, two roundings of it cannot be compared


def problem() -> tuple[list[cf.Set], np.ndarray]:
    path = Path(os.environ.get("CRMFAST_DATA", "data"), "elser", "data100E")
    if not path.is_file():
        raise Unavailable("needs elser/data100E: set CRMFAST_DATA")
    sets = make_sets(read_intensities(path), ATOMS)
    return sets, sets[1].project(np.random.default_rng(0).random((128, 128)))


def numpy_rrr(z: np.ndarray, moduli: np.ndarray, k: int, steps: int) -> np.ndarray:
    """Real transforms and a partition. It skips the residual and the best point, which crmfast keeps."""
    z, moduli = z.copy(), 128 * moduli[:, :65]
    for _ in range(steps):
        level = max(np.partition(z.ravel(), -k)[-k], 0)
        a = z * (z >= level)
        spectrum = np.fft.rfft2(2 * a - z)
        factor = moduli / np.maximum(np.abs(spectrum), 1e-300)
        factor[0, 0] = 1
        spectrum *= factor
        z += 0.5 * (np.fft.irfft2(spectrum) - a)
    return z


def entrants() -> Entrants:
    sets, start = problem()
    method = cf.DR(relax=0.5)

    def transforms() -> None:
        for _ in range(STEPS):
            np.fft.irfft2(np.fft.rfft2(start))

    def projections() -> None:
        for _ in range(STEPS):
            sets[1].distance(start)

    return {
        "crmfast": lambda: cf.solve(sets, start, method=method, max_iter=STEPS).iterate,
        "NumPy": lambda: numpy_rrr(start, sets[1].moduli, 8 * ATOMS, STEPS),
        "reference": lambda: cf.reference.solve(sets, start, method=method, max_iter=STEPS).iterate,
        "limit: NumPy's two transforms": transforms,
        "limit: our Fourier projection": projections,
    }


def check(answer: np.ndarray) -> bool:
    sets, start = problem()
    return bool(np.abs(answer - numpy_rrr(start, sets[1].moduli, 8 * ATOMS, STEPS)).max() < 1e-6)


@cache
def supported_problem(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Upper bounds that leave an image the first third of each axis, the moduli of one such image, and a start."""
    rng, upper = np.random.default_rng(0), np.zeros(shape)
    upper[tuple(slice(side // 3) for side in shape)] = np.inf
    return upper, np.abs(np.fft.fftn(np.minimum(rng.random(shape), upper), norm="ortho")), rng.random(shape)


def scipy_rrr(upper: np.ndarray, moduli: np.ndarray, start: np.ndarray) -> np.ndarray:
    fft, z, inside = peer("scipy.fft"), start.copy(), 1.0 * (upper > 0)
    wanted = z.size**0.5 * moduli[..., : z.shape[-1] // 2 + 1]
    for _ in range(STEPS):
        shadow = inside * np.maximum(z, 0)
        spectrum = fft.rfftn(2 * shadow - z)
        spectrum *= wanted / np.abs(spectrum)
        z += 0.5 * (fft.irfftn(spectrum, z.shape, overwrite_x=True) - shadow)
    return z


def our_rrr(upper: np.ndarray, moduli: np.ndarray, start: np.ndarray) -> np.ndarray:
    sets = [cf.Box(0, upper), cf.FourierMagnitudes(moduli)]
    return cf.solve(sets, start, method=cf.DR(relax=0.5), max_iter=STEPS, threads=1).iterate


def supported_race(*shape: int) -> Race:
    def both() -> Entrants:
        peer("scipy.fft")
        data = supported_problem(shape)
        return {"crmfast": partial(our_rrr, *data), "scipy.fft": partial(scipy_rrr, *data)}

    def is_right(answer: np.ndarray) -> bool:
        return bool(np.abs(answer - scipy_rrr(*supported_problem(shape))).max() < 1e-6)

    title = f"{STEPS} RRR steps on {' × '.join(map(str, shape))}, with making the sets"
    return Race(title, both, is_right, {"scipy.fft": 1.0}, {"scipy.fft": 1.4})


RACES = [
    Race("one RRR step on Elser's data100E", entrants, check, {"NumPy": 1.5}, {"NumPy": 3}, units=STEPS),
    supported_race(100, 100),
    supported_race(24, 30, 45),
]
