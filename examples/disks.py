"""Pack equal disks in the unit square.

The default radius is 99.9% of the best known for 30 disks, which Specht's Packomania lists.

python examples/disks.py --count 30 --radius 0.09158 --picture disks.png
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

import crmfast as cf


def pack(start: np.ndarray, radius: float) -> cf.Result:
    """A point has the center of a disk in each row."""
    pairs = np.transpose(np.triu_indices(len(start), 1))
    return cf.solve([cf.Box(radius, 1 - radius), cf.Each(cf.PairDistance(2 * radius), pairs)], start, max_iter=100_000)


def draw(start: np.ndarray, result: cf.Result, radius: float, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    figure, titles = Figure((7, 3.9), layout="constrained"), ("the start", f"after {result.iterations:,} steps")
    for ax, centers, title in zip(figure.subplots(1, 2), (start, result.x), titles, strict=True):
        for center in centers:
            ax.add_patch(Circle(center, radius, facecolor="#1f4e7955", edgecolor="#1f4e79"))
        ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xticks=[], yticks=[], title=title)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=30)
    parser.add_argument("--radius", type=float, default=0.09158)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture", type=Path, help="a PNG file to write; this needs Matplotlib")
    options = parser.parse_args()
    if not (1 <= options.count <= 2000 and 0 < options.radius <= 0.5 and options.seed >= 0):
        parser.error("--count must be from 1 to 2000, --radius above 0 and at most 0.5, and --seed 0 or more")
    result = pack(start := np.random.default_rng(options.seed).random((options.count, 2)), options.radius)
    print(f"{result.status} after {result.iterations} steps, with a residual of {result.residual:.1e}")
    if options.picture:
        try:
            draw(start, result, options.radius, options.picture)
        except (ImportError, OSError, ValueError) as error:
            raise SystemExit(f"cannot write {options.picture}: {error}") from None


if __name__ == "__main__":
    main()
