"""Use the two extensions, and check them against crmfast's Python interface."""

import numpy as np

import crmfast as cf

try:
    import downstream_c
    import downstream_cython
except ModuleNotFoundError:
    raise SystemExit("build the extensions first: run `pip install --no-build-isolation .` in this folder") from None

sets = [downstream_c.at_least(0.5), cf.Sphere([0, 0], 1)]
converged, x, iterations = downstream_c.solve_in_plane(sets, (3.0, -1.0))
expected = cf.solve([cf.Box(0.5, np.inf), sets[1]], [3.0, -1.0])
assert (converged, list(x), iterations) == (True, list(expected.x), expected.iterations)
print(f"From C: a point of the unit circle with both entries at least 0.5 is {x}")

sets = [downstream_cython.lattice(), cf.Hyperplane([3, 5], 7)]
shadows = downstream_cython.shadows(sets, [10.0, 10.0], 50)
assert np.array_equal(shadows, np.rint(cf.iterate(sets, [10.0, 10.0], 50, method="dr")[1:]))
assert shadows[-1] @ [3, 5] == 7
print(f"From Cython: integers with 3 x + 5 y = 7 are {shadows[-1]}")
