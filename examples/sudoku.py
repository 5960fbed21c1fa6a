"""Solve a Sudoku as a point in five sets. The default puzzle is Arto Inkala's of 2012.

python examples/sudoku.py --method dr
"""

from __future__ import annotations

import argparse

import numpy as np

import crmfast as cf

INKALA = "800000000003600000070090200050007000000045700000100030001000068008500010090000400"
SHAPE = (3, 3, 3, 3, 9)  # band, row in the band, stack, column in the stack, digit


def make_sets(puzzle: str) -> list[cf.Set]:
    """x[row, column, digit] is 1 where the cell holds the digit."""
    given = np.array([int(cell) for cell in puzzle]).reshape(3, 3, 3, 3, 1)
    clues = cf.Fixed(np.broadcast_to(given > 0, SHAPE), given == np.arange(1, 10))
    cells, rows, columns, boxes = cf.OneHot(4), cf.OneHot((2, 3)), cf.OneHot((0, 1)), cf.OneHot((1, 3))
    return [cells, rows, columns, boxes, clues]


def solve(puzzle: str, method: str = "auto", seed: int = 0, max_iter: int = 100_000) -> tuple[str, cf.Result]:
    start = np.random.default_rng(seed).random(SHAPE)
    result = cf.solve(make_sets(puzzle), start, method=method, max_iter=max_iter)
    return "".join(map(str, result.x.argmax(axis=-1).ravel() + 1)), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("puzzle", nargs="?", default=INKALA, help="81 digits by rows, with 0 or . for an empty cell")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    puzzle = options.puzzle.replace(".", "0")
    if len(puzzle) != 81 or not puzzle.isdecimal():
        parser.error("puzzle must be 81 digits")
    if options.seed < 0:
        parser.error("--seed must be 0 or more")
    try:
        grid, result = solve(puzzle, options.method, options.seed)
    except ValueError as error:  # an unknown method, or one that does not suit these sets
        parser.error(str(error))
    if not result.converged:
        raise SystemExit(f"no solution found: {result.status} after {result.iterations} steps")
    print(*(grid[row : row + 9] for row in range(0, 81, 9)), f"solved in {result.iterations} steps", sep="\n")


if __name__ == "__main__":
    main()
