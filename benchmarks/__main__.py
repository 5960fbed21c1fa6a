"""Run the races on one BLAS thread, and print a row for each."""

from __future__ import annotations

import argparse
import os

# Before NumPy loads. A forced OpenBLAS kernel would slow the baselines.
os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", OMP_NUM_THREADS="1")
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)


def main() -> None:
    from benchmarks import against, report, timing
    from benchmarks.races import Unavailable, all_races

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", default="", metavar="TEXT", help="the races whose title holds this text")
    choice.add_argument("--write", action="store_true", help="rewrite the tables and the chart of the manual")
    parser.add_argument("--against", metavar="FOLDER", help="time crmfast beside another build of it, in this folder")
    arguments, outcomes = parser.parse_args(), []
    print(report.machine())
    if arguments.against:
        return against.compare(arguments.against, arguments.only)
    for race in all_races():
        if arguments.only in race.title:
            try:
                outcomes.append((race, timing.best_times(timing.checked_entrants(race))))
                print(report.row(*outcomes[-1], aims=True).replace("<br>", "; "), flush=True)
            except Unavailable as reason:
                print(f"| {race.title} | skipped: {reason} |")
    if arguments.write:
        report.write(outcomes)


if __name__ == "__main__":
    main()
