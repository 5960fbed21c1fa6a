"""A second measurement of runs that may have failed only because the allowance for rounding is pessimistic.

The loop's allowance holds for every point and every step. Here each set measures the one point that is the answer, from
the caller's own data and in doubled precision. The compiled loop, its batches and the reference all end here.
"""

from collections.abc import Sequence

import numpy as np

from crmfast._runtime.objects import Set
from crmfast._runtime.result import DOUBTFUL_ROW, STATUSES, Result
from crmfast._util.layout import Layout
from crmfast._util.matrices import STRETCH
from crmfast._util.sums import EPSILON, allowance, norms
from crmfast._util.types import Array
from crmfast.sets._mapped import bare_kernel
from crmfast.sets._nesting import members_of


def measure_again(sets: Sequence[Set], layout: Layout, points: Array, atol: float, rtol: float) -> Array:
    """For each flat point its new residual if that is within the tolerance, else NaN."""
    with np.errstate(all="ignore"):
        residuals, tolerances, left = np.zeros(len(points)), atol + rtol * norms(points), np.arange(len(points))
        for entry in sets:
            if left.size:
                residuals[left] = np.maximum(residuals[left], entry._measure(layout, points[left]))
                left = left[residuals[left] <= tolerances[left]]
        return np.where(residuals <= tolerances, residuals, np.nan)


def review(sets: Sequence[Set], result: Result, atol: float, rtol: float) -> None:
    """Settle a doubtful run."""
    layout = Layout.of(result.x)
    if (residual := measure_again(sets, layout, layout.flat(result.x)[None], atol, rtol)[0]) >= 0:
        result._acquit(residual)


def review_nearest(sets: Sequence[Set], result: Result, atol: float, rtol: float) -> None:
    """Settle a doubtful run of `nearest`, whose residual also bounds how far each set must shift.

    What a set's own data add to the allowance goes if it is affine, or holds x too deep inside to act on it.
    """
    layout, sets = Layout.of(result.x), members_of(sets)
    point, kernels, shift = layout.flat(result.x)[None], [bare_kernel(entry, layout) for entry in sets], 0.0
    with np.errstate(all="ignore"):
        for entry, kernel in zip(sets, kernels, strict=True):
            if kernel.condition or kernel.size:
                found = entry._measure(layout, point)[0]
                if not (entry.is_affine or found <= -result.residual):
                    return
                shift = np.maximum(shift, found)
        rel_error, abs_error = allowance(layout.n, max(k.condition for k in kernels), max(k.size for k in kernels))
        spared = (rel_error - allowance(layout.n)[0]) * result._doubt + abs_error
        if (residual := result.residual - (1 - 4 * EPSILON) * spared + shift) <= atol + rtol * norms(point)[0]:
            result._acquit(residual)


def review_rows(sets: Sequence[Set], x: Array, residuals: Array, codes: Array, atol: float, rtol: float) -> None:
    """Settle the doubtful rows of a batch."""
    layout, doubtful = Layout(x.shape[1:], x.dtype.kind == "c"), np.flatnonzero(codes >= DOUBTFUL_ROW)
    height = max(STRETCH // layout.n, 1)
    for rows in (doubtful[first : first + height] for first in range(0, len(doubtful), height)):
        found = measure_again(sets, layout, layout.flat(x[rows]).reshape(-1, layout.n), atol, rtol)
        residuals[rows] = np.where(found >= 0, found, residuals[rows])
        codes[rows] = np.where(found >= 0, STATUSES.index("converged"), codes[rows] - DOUBTFUL_ROW)
