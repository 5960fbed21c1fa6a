"""Recover a vector with few nonzero entries from fewer equations than unknowns, by several methods.

python examples/sparse_recovery.py --draws 20
"""

from __future__ import annotations

import argparse

import numpy as np

import crmfast as cf


def recover(method: str, seed: int, rows: int = 64, columns: int = 256, nonzeros: int = 12) -> int | None:
    """The steps that the method takes from the least-norm solution, or None if 3000 do not find the vector."""
    rng = np.random.default_rng(seed)
    matrix, hidden = rng.standard_normal((rows, columns)), np.zeros(columns)
    hidden[rng.permutation(columns)[:nonzeros]] = rng.standard_normal(nonzeros)
    equations = cf.Affine(matrix, matrix @ hidden)
    start = equations.project(np.zeros(columns))
    result = cf.solve([cf.Sparse(nonzeros), equations], start, method=method, max_iter=3000)
    return result.iterations if np.linalg.norm(result.x - hidden) < 1e-8 else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in (("draws", 20), ("rows", 64), ("columns", 256), ("nonzeros", 12)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    sizes = options.rows, options.columns, options.nonzeros
    if min(options.draws, options.rows, options.columns) < 1 or not 0 <= options.nonzeros <= options.columns:
        parser.error("--draws, --rows and --columns must be at least 1, and --nonzeros from 0 to --columns")
    for method in ("auto", "dr", "crm", "map"):
        try:
            runs = [recover(method, seed, *sizes) for seed in range(options.draws)]
        except (MemoryError, ValueError) as error:
            parser.error(f"these sizes cannot be run: {error}")
        steps = [count for count in runs if count is not None]
        median = f", in a median of {np.median(steps):g} steps" if steps else ""
        print(f"{method:>4} recovers {len(steps)} of {options.draws}{median}")


if __name__ == "__main__":
    main()
