"""Methods that take the sets in turn: cyclic projections, centralized CRM and block-wise CRM."""

import numpy as np

from crmfast._kinds import Kind
from crmfast._util.sums import COLINEAR, EPSILON, dot, norm, scale_for
from crmfast._util.types import Projection, Real, Vector
from crmfast.reference._evaluate import Evaluation, Sets, Steps, project_pair


class Sweep:
    """It visits the sets in turn. The gap is the largest distance from the first projection to another."""

    def __init__(self, sets: Sets) -> None:
        self.sets = sets
        self.shadows: list[Vector] = []
        self.size: Real = 0.0  # of the first projection
        self.lack: Real = 0.0  # what it may lack, if it is inexact
        self.gap: Real = 0.0
        self.norm_bound: Real = 0.0

    def visit(self, x: Vector) -> Projection:
        """Project x on the next set."""
        i = len(self.shadows)
        q, v, length = self.sets.project(i, x)
        short = length if self.sets.kernels[i].inexact else 0.0
        self.shadows.append(q)
        if i == 0:
            self.size, self.lack = norm(q), short
            self.gap, self.norm_bound = short, self.size + 2 * length
        else:
            apart = norm(q - self.shadows[0])
            self.gap = np.maximum(self.gap, self.lack + (apart + short))
            self.norm_bound = np.maximum(self.norm_bound, self.size + apart + 2 * length)
        return q, v, length

    def evaluation(self, x: Vector) -> Evaluation:
        return Evaluation(x, self.shadows, self.gap, self.norm_bound)


def cyclic(sets: Sets, x: Vector) -> Steps:
    while True:
        sweep, y = Sweep(sets), x
        for _ in sets.kernels:
            y = sweep.visit(y)[0]
        yield sweep.evaluation(x)
        x = y


def centralize(sets: Sets, a: int, b: int, y: Vector) -> Vector:
    """The circumcenter of z, R_A z and R_B z, for z = (y + P_A y) / 2. If there is none, z + u + v."""
    _, u, u_norm = sets.project(a, y)
    u = 0.5 * u
    z = y + u
    _, v, v_norm = sets.project(b, z)
    norm_bound = norm(z) + u_norm + v_norm
    scale = scale_for(norm_bound)
    noise, u_norm, vv = 8 * EPSILON * (scale * norm_bound), 0.5 * scale * u_norm, np.square(scale * v_norm)
    uv = dot(u, v, scale)
    w = v - (uv / (u_norm * u_norm) if u_norm > noise else 0.0) * u
    ww = dot(w, w, scale)
    proper = u_norm > noise and ww > noise * noise and ww > COLINEAR * vv
    center: Vector = z + (u + ((vv - uv) / ww * w if proper else v))
    return center


def centralized(sets: Sets, x: Vector) -> Steps:
    while sets.pair:
        yield (seen := project_pair(sets, x))
        x = centralize(sets, 0, 1, seen.shadows[1])
    while True:
        sweep, y = Sweep(sets), x
        for a in range(sets.members):
            b = (a + 1) % sets.members
            y = centralize(sets, a, b, sets.project(b, sweep.visit(y)[0])[0])
        yield sweep.evaluation(x)
        x = y


def blockwise(sets: Sets, x: Vector, size: float) -> Steps:
    """The circumcenter of x, R₁x, R₂R₁x, ... is the point nearest to x on the bisectors of consecutive points."""
    while True:
        sweep, center = Sweep(sets), x
        for i, kernel in enumerate(sets.kernels):
            if i % size == 0:
                reflection, basis = center, list[Vector]()
            q, v, length = sweep.visit(reflection)
            reflection, noise = q + v, sets.noise(sweep.norm_bound)
            if kernel.kind == Kind.HYPERPLANE:  # it is its own bisector, even for a point that lies on it
                unit, blur = kernel.args[0], 0.0
            else:
                unit, blur = (v / length, noise / length) if length > noise else (np.zeros_like(v), np.inf)
            height, w = dot(q - center, unit), unit
            for direction in 2 * basis:
                w = w - dot(w, direction) * direction
            rest = norm(w)
            if rest > 1.5e-8 + 16 * blur and len(basis) < x.size:
                basis.append(w / rest)
                center = center + height / rest * basis[-1]
            else:  # a dependent bisector is simply projected on
                center = center + height * unit
        yield sweep.evaluation(x)
        x = center
