"""``python -m crmfast``: the paper's sphere problems, by each method, beside the NumPy reference."""

import argparse
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np

import crmfast as cf

METHODS = {
    "CRM": cf.CRM(),
    "CRM after P_B": cf.CRM(project_first=True),
    "DR": cf.DR(),
    "MAP (alternating)": cf.MAP(),
    "Auto": cf.Auto(),
}


def problems() -> dict[str, tuple[list[cf.Set], list[float]]]:
    sphere = cf.Sphere([0] * 9 + [-0.5], 1)
    line = cf.Subspace([[1, 2, 0, -1, 1, 0, 3, -2, 1, 1]], [0.25, 0, 0.125, 0, -0.25, 0.25, 0, 0.125, 0, 0])
    start = [0.9, 0.4, -0.3, 0.2, 0.7, -0.6, 1.1, -0.5, 0.3, 0.8]
    return {
        "circle and line": ([cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)], [0.9999, 0]),
        "sphere and hyperplane in R^10": ([sphere, cf.Hyperplane([0] * 9 + [1], 0)], start),
        "sphere and line in R^10": ([sphere, line], start),
    }


def microseconds(call: Callable[[], object], calls: int) -> float:
    return 1e6 * min(timeit.repeat(call, number=calls, repeat=3)) / calls


def main() -> int:
    argparse.ArgumentParser(prog="python -m crmfast", description=__doc__).parse_args()
    info, sound = cf.build_info(), True
    print(f"crmfast {info['version']}, instruction set {info['isa']} (this processor runs {', '.join(info['isas'])})")
    for title, (sets, start) in problems().items():
        print(f"\n{title:30}{'steps':>6}{'residual':>10}{'time':>12}{'NumPy reference':>18}  same iterates")
        for name, method in METHODS.items():
            fast, slow = (partial(solve, sets, start, method=method) for solve in (cf.solve, cf.reference.solve))
            result = fast()
            rows = [run(sets, start, result.iterations, method=method) for run in (cf.iterate, cf.reference.iterate)]
            same = np.array_equal(rows[0], rows[1]) and np.array_equal(result.x, slow().x)
            sound &= same and result.converged
            times = f"{microseconds(fast, 200):9.2f} us{microseconds(slow, 1):15.0f} us"
            print(f"  {name:28}{result.iterations:6}{result.residual:10.1e}{times}  {'yes' if same else 'NO'}")
    return 0 if sound else 1


if __name__ == "__main__":
    raise SystemExit(main())
