"""The residual of sets whose steps only estimate the distance to them."""

import numpy as np

from crmfast._util.types import Real, Vector
from crmfast.reference._evaluate import Sets
from crmfast.sets._composite import Twin


def vouched(sets: Sets, x: Vector, residual: Real, norm_bound: Real) -> Real:
    """The residual of x, raised to what the sets' witnesses find."""
    for kernel in sets.kernels:
        if kernel.witness is not None:
            length = Twin(kernel.witness, sets.solve)(x)[2]
            bound = length + sets.noise(norm_bound + length)
            residual = max(residual, bound if bound < np.inf else np.inf)
    return residual


def confirmed(sets: Sets, x: Vector, residual: Real, norm_bound: Real, tolerance: Real) -> Real:
    """Before x counts as converged. A point that has no bound stays the best until another is within reach."""
    if residual <= tolerance:
        residual = vouched(sets, x, residual, norm_bound)
        return residual if residual < np.inf else 2 * tolerance + 1e-300
    return residual
