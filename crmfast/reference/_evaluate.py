"""The ways of evaluating a point: projecting it, and measuring how far the sets are from meeting there."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._util.sums import allowance, dot, in_turn, norm, scale_for
from crmfast._util.types import Projection, Real, Vector
from crmfast.sets._composite import Twin
from crmfast.sets._round import radial_scale


class Sets:
    """The sets of a problem, and the count of projections on them."""

    def __init__(self, kernels: Sequence[Kernel], solve: Callable[..., Any]) -> None:
        self.kernels, self.solve, self.projections = kernels, solve, 0
        self.twins = [Twin(kernel, solve) for kernel in kernels]
        self.members = sum(max(kernel.members, 1) for kernel in kernels)
        self.pair = len(kernels) == 2 and not any(kernel.members for kernel in kernels)
        self.convex = all(kernel.convex for kernel in kernels)
        condition, size = max(kernel.condition for kernel in kernels), max(kernel.size for kernel in kernels)
        self.rel_error, self.abs_error = allowance(kernels[0].layout.n, condition, size)

    def project(self, i: int, x: Vector) -> Projection:
        """A family's length is a pair: the norm of its members' lengths, and the largest."""
        self.projections += max(self.kernels[i].members, 1)
        return self.twins[i](x)

    def noise(self, norm_bound: Real) -> Real:
        """What rounding may add to a distance between points no longer than ``norm_bound``."""
        return self.rel_error * norm_bound + self.abs_error

    def lift(self, x: Vector) -> Vector:
        """The point that Douglas-Rachford starts from: x, or in the product space a copy for each set."""
        return x if self.pair else np.tile(x, (len(self.kernels), 1))


@dataclass
class Evaluation:
    """``gap`` bounds the distance from the first shadow to every set, and ``norm_bound`` the norms of all points."""

    x: Vector  # the method's iterate
    shadows: Sequence[Vector]
    gap: Real
    norm_bound: Real
    u: Any = None  # the displacements and their lengths; u is their sum, if there are many sets
    v: Any = None
    u_norm: Real = None
    v_norm: Real = None
    scale: Real = None  # the next four are products of vectors times this
    uu: Real = None
    uv: Real = None
    vv: Real = None
    step_square: Real = None  # |u + v|²
    displacements: Any = None  # to each of many sets, and their lengths
    lengths: Any = None
    step: Any = None  # Tx - x
    cost: int = 0  # in projections, if it is not one for each set
    kept: Vector | None = None  # Dykstra's first blocks, as the compiled step keeps them
    watched: Sequence[Vector] = ()  # what must stand still with x for the run to stall
    probe: Vector | None = None  # the point that was evaluated, if it is not x and its failure ends nothing
    answer: Vector | None = None  # the candidate, if it is not the first shadow
    slope: Real = np.inf  # the run has settled if this is within the tolerance


Steps: TypeAlias = Iterator[Evaluation]  # a method yields an evaluation of the start, and one after each step


def _after_a(sets: Sets, x: Vector, u: Vector, y: Vector, times: int) -> tuple[Projection, Real]:
    """Project y = x + times * u on B. For a sphere and a hyperplane, also return u · v / |v|.

    There the height of y is taken from sums over x alone, which lets the compiled step make one pass over memory.
    """
    a, b = sets.kernels
    if a.kind not in (Kind.SPHERE, Kind.BALL) or b.kind != Kind.HYPERPLANE:
        return sets.project(1, y), None
    (center, radius), (normal, offset) = (twin.args for twin in sets.twins)
    apart = norm(x - center)
    if apart > (radius if a.kind == Kind.BALL else 0):
        scale = radial_scale(apart, radius)
        tilt = (radius - apart) / (scale * apart) * dot(scale * (x - center), normal)
    else:
        tilt = dot(u, normal)
    t = offset - (dot(x, normal) + times * tilt)
    sets.projections += 1
    return (y + t * normal, t * normal, abs(t)), -tilt if t < 0 else tilt


def _relate(x: Vector, first: Projection, second: Projection, tilt: Real = None) -> Evaluation:
    (p, u, u_norm), (q, v, v_norm) = first, second
    norm_bound = norm(x) + 2 * u_norm + v_norm
    scale = scale_for(norm_bound)
    uu, vv = np.square(scale * u_norm), np.square(scale * v_norm)
    uv = dot(u, v, scale) if tilt is None else scale * v_norm * (scale * tilt)
    step_square = uu + 2 * uv + vv
    if 8 * step_square < uu + vv:  # that cancelled
        step_square = dot(scale * u + scale * v, scale * u + scale * v)
    return Evaluation(x, (p, q), None, norm_bound, u, v, u_norm, v_norm, scale, uu, uv, vv, step_square)


def _with_gap(sets: Sets, seen: Evaluation, gap: Real) -> Evaluation:
    """An inexact projection may stop short of its set, so its whole step counts."""
    for kernel, length in zip(sets.kernels, (seen.u_norm, seen.v_norm), strict=True):
        gap = gap + length if kernel.inexact else gap
    seen.gap = gap
    return seen


def reflect_pair(sets: Sets, x: Vector) -> Evaluation:
    """Reflect x in A, and project the reflection on B."""
    _, u, _ = first = sets.project(0, x)
    seen = _relate(x, first, *_after_a(sets, x, u, x + 2 * u, 2))
    seen.step = seen.u + seen.v
    return _with_gap(sets, seen, np.sqrt(seen.step_square) / seen.scale)


def project_pair(sets: Sets, x: Vector, flipped: bool = False) -> Evaluation:
    """Project x on A and the projection on B, or the other way round. u is A's displacement in any case."""
    p, u, _ = first = sets.project(1 if flipped else 0, x)
    seen = _relate(x, sets.project(0, p), first) if flipped else _relate(x, first, *_after_a(sets, x, u, p, 1))
    return _with_gap(sets, seen, seen.u_norm if flipped else seen.v_norm)


def project_all(sets: Sets, x: Vector) -> Evaluation:
    """Project x on each of many sets."""
    shadows, displacements, lengths, farthest = [], [], [], 0.0
    for i, kernel in enumerate(sets.kernels):
        p, d, length = sets.project(i, x)
        length, largest = length if kernel.members else (length, length)
        if i or kernel.members or kernel.inexact:
            farthest = np.maximum(farthest, largest)
        shadows.append(p)
        displacements.append(d)
        lengths.append(length)
    gap = farthest if sets.kernels[0].members else lengths[0] + farthest
    norm_bound = norm(x) + 2 * gap
    scale = scale_for(norm_bound)
    uu = in_turn(np.square(scale * np.array(lengths)))
    u = in_turn(displacements)
    return Evaluation(x, shadows, gap, norm_bound, u, scale=scale, uu=uu, displacements=displacements, lengths=lengths)


def find_step(sets: Sets, x: Vector) -> Evaluation:
    """`reflect_pair`, for two sets or in the product space, where A is the product of the sets and B the diagonal."""
    if sets.pair:
        return reflect_pair(sets, x)
    p, u, lengths = zip(*(sets.project(i, block) for i, block in enumerate(x)), strict=True)
    shortfalls = [length if kernel.inexact else 0 for kernel, length in zip(sets.kernels, lengths, strict=True)]
    gap = np.max([(norm(p[i] - p[0]) if i else 0) + shortfalls[i] for i in range(len(p))])
    norm_bound = np.max([norm(block) + 2 * length for block, length in zip(x, lengths, strict=True)])
    return Evaluation(x, p, gap, norm_bound, step=(in_turn(p) + in_turn(u)) / len(p) - np.array(p))
