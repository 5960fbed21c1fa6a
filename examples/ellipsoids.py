"""Intersect random ellipsoids, and count steps as Araújo et al. do in arXiv:2105.00497.

    python examples/ellipsoids.py

CRM and MAP project on each ellipsoid. CARM and MAAP are the same methods on subgradient projections. A run ends when
the gap between the two sets of the product space is 1e-6.
"""

from __future__ import annotations

import argparse
import itertools
import sys

import numpy as np

import crmfast as cf

GAP = 1e-6
PUBLISHED = {"CRM": 4.35, "CARM": 6.49, "MAP": 258, "MAAP": 261}  # mean steps over the default sizes


def random_ellipsoid(rng: np.random.Generator, n: int) -> tuple[cf.Ellipsoid, cf.Sublevel]:
    """(x - a)ᵀ Q (x - a) <= 3.5 aᵀ Q a, which holds the origin, in both forms."""
    sparse = rng.standard_normal((n, n)) * (rng.random((n, n)) < 2 / n)
    center, form = rng.random(n), 1.5 * np.eye(n) + sparse.T @ sparse
    form /= 3.5 * center @ form @ center
    return (
        cf.Ellipsoid.from_quadratic(form, center),
        cf.Sublevel(lambda x: (x - center) @ form @ (x - center) - 1, lambda x: 2 * (form @ (x - center))),
    )


def steps(sets: tuple[cf.Set, ...], n: int, method: str) -> int:
    """The residual is the distance to the farthest set, so a callback measures the gap, which counts them all."""
    gaps = []

    def closed(state: cf.State) -> bool:
        gaps.append(np.linalg.norm(state.shadows - state.iterate))
        return bool(gaps[-1] <= GAP)

    result = cf.solve(sets, np.full(n, -2.0), method=method, atol=0, callback=closed, max_iter=50_000)
    if gaps and gaps[-1] > GAP:
        raise SystemExit(f"{method} ended with status {result.status} at a gap of {gaps[-1]:.1e}")
    return result.iterations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dimensions", type=int, nargs="+", default=[10, 50, 100, 200])
    parser.add_argument("--sets", type=int, nargs="+", default=[5, 10, 20, 50], help="ellipsoids in a problem")
    parser.add_argument("--draws", type=int, default=10, help="problems of each size")
    parser.add_argument("--seed", type=int, default=0)
    sys.stdout.reconfigure(errors="backslashreplace")  # the help is not all ASCII
    options = parser.parse_args()
    if min(options.dimensions) < 1 or min(options.sets) < 3 or options.draws < 1 or options.seed < 0:
        parser.error("it takes positive dimensions and draws, three or more sets, and a seed of 0 or more")

    rng, counts = np.random.default_rng(options.seed), []
    try:
        for n, m, _ in itertools.product(options.dimensions, options.sets, range(options.draws)):
            forms = list(zip(*(random_ellipsoid(rng, n) for _ in range(m)), strict=True))
            counts.append([steps(sets, n, method) for method in ("crm", "map") for sets in forms])
    except (MemoryError, OverflowError, ValueError) as error:
        parser.error(f"these sizes are too large: {error}")

    print(f"Steps on {len(counts)} problems\n{'':6}{'mean':>8}{'published':>11}{'least':>7}{'most':>7}")
    for (name, published), column in zip(PUBLISHED.items(), np.transpose(counts), strict=True):
        print(f"{name:6}{column.mean():8.2f}{published:11}{column.min():7}{column.max():7}")


if __name__ == "__main__":
    main()
