"""Damped Newton steps on the sum of the squared distances to the sets, by Steihaug's conjugate gradients."""

from collections.abc import Callable, Sequence

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._util.sums import EPSILON, dot, in_turn, inverse_power, norm
from crmfast._util.types import Real, Vector
from crmfast.reference._evaluate import Evaluation, Sets

NUDGE = 2.0**-12  # of the gap
SURFACES = (
    Kind.SPHERE, Kind.BALL, Kind.HYPERPLANE, Kind.HALFSPACE, Kind.SLAB, Kind.ELLIPSOID, Kind.ELLIPSOID_SURFACE,
    Kind.PSPHERE, Kind.GRAPH, Kind.SUBLEVEL, Kind.JUMP_EQUATION, Kind.MAPPED,
)  # fmt: skip


def nudge(n: int, gap: Real) -> Vector:
    """A short vector with no symmetry."""
    i = np.arange(n, dtype=np.float64)
    t = 0.6180339887498949 * i + 1 / (i + 3.14159)
    vector: Vector = NUDGE * gap / np.sqrt(n) * (t - ((t + 1.5 * 2.0**52) - 1.5 * 2.0**52))
    return vector


def has_kink(kernel: Kernel) -> bool:
    return kernel.convex and not kernel.affine


def misfit_of(seen: Evaluation) -> Real:
    """The root of the sum of the squared distances."""
    return np.sqrt(seen.uu) / seen.scale


def newton_step(
    sets: Sets,
    seen: Evaluation,
    last: Vector,
    times: Callable[[Vector, Real, Real], Vector],
    differenced: Sequence[Kernel],
    rank: int,
    goal: Real,
) -> Vector:
    """Solve H step = u within a radius, or until the residual's square has fallen to the share ``goal``.

    ``times(d, h, scale)`` is H d, with any difference taken over h d.
    """
    scale = inverse_power(misfit_of(seen))
    misfit, noise = scale * misfit_of(seen), scale * (EPSILON * seen.norm_bound + sets.abs_error / 8)
    stride, blur = 2.0**26 * noise, 2.0**-24 if differenced else 2.0**-42  # H is known to within `blur`
    if any(map(has_kink, differenced)):  # a difference must not cross it
        stride = np.sqrt(noise * misfit)
        blur = np.fmin(4 * noise / stride, 2.0**-4)
    radius = np.fmax(3 * (scale * norm(last)), 4 * misfit)
    step, r, d, ss = np.zeros_like(last), seen.u, seen.u, 0.0
    first = rr = dot(r, r, scale)
    for i in range(min(2 * rank + 2, 256)):
        if not rr > (goal * first + 16 * blur * blur * (first + ss) + noise * noise if i else 0):
            break
        dd, sd = dot(d, d, scale), dot(step, d, scale)
        image = times(d, stride / np.sqrt(dd), scale)
        curve = dot(d, image, scale)
        if i and not abs(curve) > blur * dd:
            break
        factor = rr / curve if curve > blur * dd else np.nan
        if not (after := ss + factor * (2 * sd + factor * dd)) < radius * radius:
            step = step + (np.sqrt(sd * sd + dd * abs(radius * radius - ss)) - sd) / dd * d
            break
        step, r, ss = step + factor * d, r - factor * image, after
        before, rr = rr, dot(r, r, scale)
        d = r + rr / before * d
    return step


def onto_tangents(sets: Sets, seen: Evaluation, last: Vector, progress: Real) -> Vector:
    """The step with each surface replaced by its tangent plane. Other sets are differenced.

    Among kinks a close solution only runs into more of them, unless the last step has left a small share ``progress``.
    """

    def times(d: Vector, h: Real, scale: Real) -> Vector:
        parts = [np.zeros_like(d)]
        for i, (u, length) in enumerate(zip(seen.displacements, seen.lengths, strict=True)):
            if sets.kernels[i].kind in SURFACES:
                if (square := np.square(scale * length)) > 2.0**-1000:
                    parts.append(dot(u, d, scale) * (1 / square) * u)
            else:
                far = 2.0**26 * h if sets.kernels[i].affine else h  # a long difference is then exact
                parts.append(1 / far * (u - sets.project(i, seen.x + far * d)[1]))
        image: Vector = in_turn(parts)
        return image

    others = [kernel for kernel in sets.kernels if kernel.kind not in SURFACES]
    rank = last.size if others else min(last.size, sets.members)
    goal = min(progress * progress, 2.0**-7) if any(map(has_kink, others)) else 0.0
    return newton_step(sets, seen, last, times, [kernel for kernel in others if not kernel.affine], rank, goal)
