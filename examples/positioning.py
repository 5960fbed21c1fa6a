"""Find a position from noisy ranges to six anchors. The spheres do not meet, so the answer is their best fit.

python examples/positioning.py --noise 0.05
"""

from __future__ import annotations

import argparse

import numpy as np

import crmfast as cf


def survey(noise: float, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Anchors in a hall of 20 x 20 x 8 metres, the ranges that they measure, and the true position."""
    rng = np.random.default_rng(seed)
    anchors = np.array([[0, 0, 0], [20, 0, 8], [20, 20, 0], [0, 20, 8], [10, 0, 0], [10, 20, 8]], float)
    place = rng.uniform(2, [18, 18, 6])
    return anchors, abs(np.linalg.norm(anchors - place, axis=1) + noise * rng.normal(size=len(anchors))), place


def locate(anchors: np.ndarray, ranges: np.ndarray) -> cf.Result:
    return cf.solve(list(map(cf.Sphere, anchors, ranges)), anchors.mean(axis=0), method="least_squares")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--noise", type=float, default=0.05, help="the standard deviation of a range, in metres")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not 0 <= options.noise <= 100 or options.seed < 0:
        parser.error("--noise must be from 0 to 100, and --seed at least 0")
    anchors, ranges, place = survey(options.noise, options.seed)
    result = locate(anchors, ranges)
    print(f"{result.status} after {result.iterations} steps at {result.x.round(3)}; the truth is {place.round(3)}")
    print(f"error {np.linalg.norm(result.x - place):.3f} m; no range is missed by more than {result.residual:.3f} m")


if __name__ == "__main__":
    main()
