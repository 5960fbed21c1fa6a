"""Time crmfast beside HiGHS on the constraints of linear programs, and print the tables of docs/linear-programs.md.

    python -m benchmarks.netlib FOLDER...

Each folder of MPS files gives one table. Times are processor times from the constraints in memory to the answer, and
the least of several runs. Set OPENBLAS_NUM_THREADS=1, or idle threads count too.
"""

from __future__ import annotations

import argparse
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

from examples import linear_program


def highs_on(path: Path) -> Callable[[], Any]:
    """A function that runs HiGHS with its defaults on the file without its objective, and returns the point."""
    import highspy

    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    model = highs.getLp()
    model.col_cost_ = np.zeros(model.num_col_)

    def run() -> Any:
        highs.passModel(model)
        highs.run()
        return np.array(highs.getSolution().col_value)

    return run


def milliseconds(job: Callable[[], Any], runs: int) -> float:
    timer = timeit.Timer(job, timer=time.process_time)
    number = 1
    while (first := timer.timeit(number)) < 0.05:  # some systems count processor time in coarse ticks
        number *= 4
    return 1e3 * min([first, *timer.repeat(runs - 1, number)]) / number


def measure(path: Path, runs: int) -> tuple[str, float]:
    """A line of the table, and the ratio of the times."""
    lp = linear_program.read(path, sparse=True)
    x, result = linear_program.by_polyhedron(lp, 10_000)
    outcome = result.status
    if result.converged:
        outcome = f"a point, violation {lp.violation(x):.0e}"
    elif result.infeasible:
        count = np.count_nonzero(result.multipliers[0])
        outcome = f"a proof, {count} row{'s' * int(count != 1)}"
    ours = milliseconds(lambda: linear_program.by_polyhedron(lp, 10_000), runs)
    theirs = milliseconds(highs_on(path), runs)
    m, n = lp.matrix.shape
    return f"| {path.stem} | {m} × {n} | {outcome} | {ours:.1f} | {theirs:.2f} | {ours / theirs:.1f} |", ours / theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--runs", type=int, default=5, help="how many times to time each problem")
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs must be 1 or more")
    everything = []
    for folder in arguments.folders:
        if not (paths := sorted(folder.glob("*.mps"))):
            parser.error(f"{folder} holds no file that ends in .mps")
        print("| problem | rows × columns | answer | crmfast, ms | HiGHS, ms | ratio |\n|---|---|---|---|---|---|")
        ratios = []
        for path in paths:
            line, ratio = measure(path, arguments.runs)
            print(line, flush=True)
            ratios.append(ratio)
        print(f"| geometric mean | | | | | {geometric_mean(ratios):.1f} |\n")
        everything += ratios
    print(f"The geometric mean of all {len(everything)} ratios is {geometric_mean(everything):.1f}.")


if __name__ == "__main__":
    main()
