"""Reconstruct an image from noisy sums along a few directions. This needs SciPy.

Of the images with pixels from 0 to 1 that fit the data to within the noise and whose total variation is small enough,
it finds the one nearest to a rough least-squares fit.

python examples/tomography.py --side 64 --views 16 --picture tomography.png
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import crmfast as cf

try:
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr
except ImportError as error:
    raise SystemExit(f"this example needs SciPy: pip install scipy ({error})") from None

# The center, the semi-axes, and what each ellipse adds to the density
ELLIPSES = [
    (0, 0, 0.88, 0.72, 0.9), (0, 0, 0.78, 0.63, -0.6), (-0.1, -0.27, 0.36, 0.14, -0.3), (-0.3, 0.25, 0.2, 0.2, 0.4),
    (0.25, 0.2, 0.1, 0.25, 0.25), (0.55, -0.1, 0.08, 0.08, 0.6),
]  # fmt: skip


class Scan(NamedTuple):
    """``data`` is ``rays @ truth.ravel()`` and an error of the length ``noise``."""

    truth: np.ndarray
    rays: Any
    data: np.ndarray
    noise: float
    edges: Any
    variation: float  # a bound on the sum of the moduli of ``edges @ truth.ravel()``
    rough: np.ndarray


def ray_sums(side: int, views: int) -> Any:
    """In each view, a pixel adds to the two nearest cells of a line of detectors."""
    down, across = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    cells, angles = int(1.5 * side) + 2, np.linspace(0, np.pi, views, endpoint=False)[:, None]
    place = cells * np.arange(views)[:, None] + (cells - 1) / 2 + across * np.cos(angles) + down * np.sin(angles)
    rows = np.floor(place).astype(int) + np.arange(2)[:, None, None]
    where = rows.ravel(), np.tile(np.arange(side * side), 2 * views)
    return aslinearoperator(sparse.csr_array(((1 - abs(rows - place)).ravel(), where), (views * cells, side * side)))


def differences(side: int) -> Any:
    """Between neighbouring pixels. It has no matrix."""

    def matvec(x: np.ndarray) -> np.ndarray:
        image = x.reshape(side, side)
        return np.concatenate([image[1:] - image[:-1], image[:, 1:] - image[:, :-1]], axis=None)

    def rmatvec(y: np.ndarray) -> np.ndarray:
        (down, across), image = y.reshape(2, -1), np.zeros((side, side))
        image[1:] = down = down.reshape(side - 1, side)
        image[:-1] -= down
        image[:, 1:] += (across := across.reshape(side, side - 1))
        image[:, :-1] -= across
        return image.ravel()

    return LinearOperator((2 * side * (side - 1), side * side), matvec, rmatvec, dtype=float)


def simulate(side: int, views: int) -> Scan:
    down, across = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    truth = sum(more * (np.hypot((down - i) / a, (across - j) / b) < 1) for i, j, a, b, more in ELLIPSES)
    rays, edges = ray_sums(side, views), differences(side)
    error = 0.002 * side * np.random.default_rng(0).standard_normal(rays.shape[0])
    data, variation = rays @ truth.ravel() + error, abs(edges @ truth.ravel()).sum()
    rough = lsqr(rays, data, iter_lim=10)[0].reshape(side, side)
    return Scan(truth, rays, data, float(np.linalg.norm(error)), edges, variation, rough)


def reconstruct(scan: Scan, atol: float = 1e-3) -> cf.Result:
    fits = cf.Preimage(scan.rays, cf.Ball(scan.data, scan.noise))
    is_plain = cf.Preimage(scan.edges, cf.L1Ball(0, scan.variation))
    return cf.nearest([cf.Box(0, 1), fits, is_plain], scan.rough, atol=atol)


def error_of(scan: Scan, image: np.ndarray) -> float:
    return float(np.linalg.norm(image - scan.truth) / np.linalg.norm(scan.truth))


def draw(scan: Scan, image: np.ndarray, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8.4, 3.3), layout="constrained")
    shown = {"the object": scan.truth, "least squares": scan.rough, "with the constraints": image}
    for ax, (title, pixels) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        ax.imshow(pixels, cmap="gray", vmin=0, vmax=1)
        note = "" if pixels is scan.truth else f": {error_of(scan, pixels):.0%} off"
        ax.set(xticks=[], yticks=[], title=title + note)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=64, help="pixels along each side")
    parser.add_argument("--views", type=int, default=16)
    parser.add_argument("--picture", type=Path, help="a PNG file to write; this needs Matplotlib")
    options = parser.parse_args()
    if not (8 <= options.side <= 256 and 1 <= options.views <= 180):
        parser.error("--side must be from 8 to 256, and --views from 1 to 180")
    result = reconstruct(scan := simulate(options.side, options.views))
    before, after = error_of(scan, scan.rough), error_of(scan, result.x)
    print(f"{result.status} after {result.iterations} steps; the error fell from {before:.1%} to {after:.1%}")
    if options.picture:
        try:
            draw(scan, result.x, options.picture)
        except (ImportError, OSError, ValueError) as error:
            raise SystemExit(f"cannot write {options.picture}: {error}") from None


if __name__ == "__main__":
    main()
