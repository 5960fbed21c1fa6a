"""`nearest` on the semidefinite cone and an affine set: Newton's steps find the normal, and a sweep vouches for it."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from crmfast._convex.explain import of_sweep
from crmfast._convex.semidefinite import evaluations, flat_of, length
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, kernels_of
from crmfast._runtime.result import Result
from crmfast._util.layout import Layout
from crmfast._util.sums import allowance
from crmfast._util.types import Array, Vector
from crmfast.sets._affine import Affine, Subspace
from crmfast.sets._entrywise import Fixed
from crmfast.sets._flat import Hyperplane
from crmfast.sets._spectral import PSDCone
from crmfast.sets._tied import Tied


class _Pair:
    """The two sets. ``cone`` is the index of the cone among them."""

    def __init__(self, kernels: list[Kernel], cone: int, x0: Vector, atol: float, rtol: float) -> None:
        self.kernels, self.cone, self.x0, self.atol, self.rtol = kernels, cone, x0, atol, rtol
        condition, size = max(kernel.condition for kernel in kernels), max(kernel.size for kernel in kernels)
        self.rel_error, self.abs_error = allowance(len(x0), condition, size)
        self.projections = 0

    def noise(self, norm_bound: float) -> float:
        return self.rel_error * norm_bound + self.abs_error

    def sweep(self, normal: Vector, on_cone: Vector) -> tuple[Vector, Vector, float] | None:
        """End the sweep of reference/_dykstra.py in which x0 + normal has gone to ``on_cone``, with its residual.

        If that has converged, return the point in the first set, the move of the second, and the residual.
        """
        on_flat = self.kernels[1 - self.cone].project(on_cone - normal)
        moves = on_cone - (self.x0 + normal), on_flat - (on_cone - normal)
        x, lengths = on_flat if self.cone else on_cone, [length(move) for move in moves]
        gap, size, away = length(on_flat - on_cone), length(x), length(x - self.x0)
        pull, bearable, tolerance = math.hypot(*lengths), 16 * (away + gap), self.atol + self.rtol * size
        noise = self.noise(size + gap + 2 * max(lengths) + pull)
        residual = noise + (gap * pull / bearable if pull > bearable > 0 else gap)
        if residual > tolerance and gap <= noise and size < pull <= bearable:  # projections from nearby round less
            x, first, self.projections = self.kernels[0].project(x), x, self.projections + 2
            gap = max(gap + length(x - first), self.kernels[1].distance(x), noise / 128)
            residual = gap + self.noise(size + 3 * gap)
        return (x, moves[1 - self.cone], residual) if residual <= tolerance else None


def by_newton(sets: Sequence[Set], x0: Array, limits: tuple[float, float, int]) -> Result | int:
    """For two sets and a matrix: a result that has converged, or else the number of projections spent in vain."""
    cone, layout, (atol, rtol, max_iter) = int(isinstance(sets[1], PSDCone)), Layout.of(x0), limits
    is_flat = isinstance(flat := sets[1 - cone], (Fixed, Hyperplane, Affine, Subspace, Tied)) and flat.is_convex
    if not (is_flat and isinstance(entry := sets[cone], PSDCone) and entry.is_convex and entry.rank is None):
        return 0
    kernels = kernels_of(sets, layout)
    if kernels[1 - cone].witness is not None:
        return 0
    pair = _Pair(kernels, cone, layout.flat(x0), atol, rtol)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        trials = evaluations(flat_of(flat, layout), entry.floor, x0, atol, rtol)
        for steps, trial in zip(range(max_iter + 1), trials, strict=False):
            pair.projections += 2
            if trial is not None and (found := pair.sweep(*map(layout.flat, trial))):
                x, move, residual = layout.points(found[0]), found[1], found[2]
                result = Result(x, residual, "converged", steps, pair.projections, x.copy(), None, {"x0": x0})
                result._explain = of_sweep, tuple(sets), [[0], [1]], kernels, x0, layout.points(move)
                return result
    return pair.projections
