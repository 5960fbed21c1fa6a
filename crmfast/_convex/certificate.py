"""The check that a point is the nearest common one. Like that of a proof, it trusts nothing that it is given."""

import numpy as np

from crmfast._convex.problem import Duals, Problem
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._util import matrices
from crmfast._util.layout import safe_norm
from crmfast._util.sums import EPSILON, allowance
from crmfast._util.types import Vector
from crmfast.sets._mapped import Mapped


def certify(problem: Problem, x0: Vector, point: Vector, duals: Duals) -> tuple[Vector, float]:
    """The answer, which is ``point`` moved into the first set, and its residual.

    Once each row, bound and curved set is shifted by at most the residual, each normal is normal to its set at the
    answer. The normals then sum to x0 minus the answer, to within the residual and their own rounding.
    """
    system, rows, weights, first = problem.system, problem.system.rows, duals.weights, problem.sets[0]
    with np.errstate(all="ignore"):
        x = point if isinstance(first, (Polyhedron, Mapped)) else first._kernel(problem.layout).project(point)
        if not np.isfinite(x).all():
            return x, np.inf
        size, away = safe_norm(x), safe_norm(x0 - x)
        slacks = np.where(weights > 0, rows.upper, rows.lower) - rows.times(x)
        shift = max(
            np.abs(slacks[weights != 0]).max(initial=0),
            safe_norm((np.where(duals.bounds > 0, system.high, system.low) - x)[duals.bounds != 0]),
        )
        summed = matrices.times(rows.matrix.T.tocsr() if rows.is_sparse else rows.matrix.T, rows.scales * weights)
        pull, noise = safe_norm(summed + duals.bounds), allowance(len(x))[0] * size
        summed, terms = summed + duals.bounds, safe_norm(x0) + safe_norm(weights) + safe_norm(duals.bounds)
        for i, (kernel, (_, y)) in enumerate(zip(problem.curved, duals.cuts, strict=True)):
            if length := safe_norm(y):  # a long normal is tried at a length that does not round the answer away
                image, gain = problem.forth(i, x), 1.0 if (linear := problem.maps[i]) is None else linear.norm
                extent = safe_norm(image)
                share = min(gain * gain, max(extent, min(gain, 1) * problem.atol / (1024 * EPSILON)) / length) or 1.0
                p = problem.project(i, far := image + share * y)
                # The distance from an ill-conditioned flat is measured below, far more tightly than its kernel can.
                rel_error, abs_error = allowance(len(p), *(() if kernel.affine else (kernel.condition, kernel.size)))
                shift = max(shift, safe_norm(p - image) / min(gain, 1))
                noise = max(noise, (rel_error * (extent + share * length) + abs_error) / min(gain, 1))
                summed = summed + problem.back(i, (far - p) / share)
                pull, terms = pull + safe_norm(problem.back(i, y)), terms + gain * length
        # Normals that nearly cancel mean that the sets barely meet, and that a shift moves the answer far.
        shift *= max(1.0, pull / (16 * (away + shift))) if shift else 1.0
        unbalanced = safe_norm(x0 - x - summed) - 4 * allowance(len(x))[0] * terms
        distances = [entry._measure(problem.layout, x[None])[0] for entry in problem.sets]
        residual = float(np.max([shift + noise, unbalanced, *distances]))
    return x, residual if residual < np.inf else np.inf


def is_nearest(problem: Problem, x0: Vector, point: Vector, duals: Duals) -> bool:
    answer, residual = certify(problem, x0, point, duals)
    return residual <= problem.tolerance(answer)
