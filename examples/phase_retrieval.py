"""Recover an image of atoms from its Fourier intensities by RRR, which is Douglas-Rachford with relax=0.5.

The data are the benchmarks of V. Elser, T.-Y. Lan and T. Bendory, arXiv:1706.00399, in the folder data/ of
github.com/veitelser/phase-retrieval-benchmarks:

    python examples/phase_retrieval.py data100E --starts 30
"""

from __future__ import annotations

import argparse
import re
from pathlib import Path

import numpy as np

import crmfast as cf


def read_intensities(path: Path) -> np.ndarray:
    """A file holds the left half of a square. The middle column is zero, and I[p, q] = I[-p, -q] gives the rest."""
    lines = path.read_text("utf-8-sig").splitlines()
    if not any(line.partition("#")[0].strip() for line in lines):
        raise ValueError(f"{path} holds no numbers")
    left = np.loadtxt(lines, ndmin=2)
    if len(left) != 2 * left.shape[1]:
        raise ValueError(f"{path} holds a table of shape {left.shape}; it must have twice as many rows as columns")
    if len(wrong := np.argwhere(~np.isfinite(left) | (left < 0))):
        row, column = wrong[0]
        raise ValueError(f"{path} holds {left[row, column]} in row {row + 1}; intensities are finite and not negative")
    if not left.ravel()[1:].any():
        raise ValueError(f"{path} holds only zeros, so there is no image to find")
    return np.hstack([left, np.zeros((len(left), 1)), left[-np.arange(len(left)), :0:-1]])


def make_sets(intensities: np.ndarray, atoms: int) -> list[cf.Set]:
    known = np.ones(intensities.shape, bool)
    known[0, 0] = False
    return [cf.Sparse(8 * atoms, nonnegative=True), cf.FourierMagnitudes(np.sqrt(intensities), known)]


def score(sparse: np.ndarray, measured: np.ndarray, power: float) -> float:
    """The share of the measured image's power that lies on the support of the sparse one. Above 0.95 it is solved."""
    inside = measured[sparse > 0]
    return float(inside @ inside / (power + inside.sum() ** 2 / measured.size))


def retrieve(intensities: np.ndarray, atoms: int, seed: int, max_iter: int = 100_000) -> tuple[cf.Result, float]:
    """One run, and the score of its answer. Noise keeps the sets apart, so the score stops it, not the residual."""
    sparse, measured = sets = make_sets(intensities, atoms)
    start, power = measured.project(np.random.default_rng(seed).random(intensities.shape)), intensities.sum()
    result = cf.solve(
        sets, start, method=cf.DR(relax=0.5), max_iter=max_iter, callback=lambda now: score(*now.shadows, power) > 0.95
    )
    return result, score(result.x, measured.project(result.x), power)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path, help="a data file, such as data100E")
    parser.add_argument("--atoms", type=int, help="by default the number in the file's name")
    parser.add_argument("--starts", type=int, default=5)
    parser.add_argument("--max-iter", type=int, default=100_000)
    options = parser.parse_args()
    named = re.search(r"data(\d+)[EMH]", options.path.name)
    atoms = int(named[1]) if named and options.atoms is None else options.atoms
    if atoms is None:
        parser.error("the file's name does not give the number of atoms, as data100E does; give --atoms")
    if min(atoms, options.starts, options.max_iter) < 1:
        parser.error("--atoms, --starts and --max-iter must be at least 1")
    try:
        intensities = read_intensities(options.path)
        if 8 * atoms >= intensities.size:  # then any image would pass for a solution
            raise ValueError(f"{atoms} atoms of 8 pixels each would fill the image, which has {intensities.size}")
        make_sets(intensities, atoms)[1].project(intensities)  # refuses a first column that is not symmetric
    except (OSError, ValueError) as error:
        parser.error(str(error))
    steps = []
    for seed in range(options.starts):
        result, found = retrieve(intensities, atoms, seed, options.max_iter)
        print(f"start {seed}: {result.status} after {result.iterations} steps; the answer scores {found:.3f}")
        steps += [result.iterations] * (result.status in ("stopped", "converged"))
    print(f"solved {len(steps)} of {options.starts}")
    if steps:
        print(f"log10 of their mean steps: {np.log10(np.mean(steps)):.2f}")


if __name__ == "__main__":
    main()
