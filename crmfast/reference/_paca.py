"""The perturbed approximate circumcenter algorithm."""

import math
from itertools import count

import numpy as np

from crmfast._kinds import Kind
from crmfast._util.sums import COLINEAR, dot, in_turn, norm, scale_for
from crmfast._util.types import Real, Vector
from crmfast.reference._evaluate import Evaluation, Sets, Steps


def _steps(sets: Sets, i: int, x: Vector, shift: float) -> tuple[Vector, Real, Vector, Real]:
    """The projection on set i and its distance; the perturbed displacement and its length."""
    if sets.kernels[i].kind != Kind.SUBLEVEL:
        p, d, length = sets.project(i, x)
        return p, length, d, length
    sets.projections += 1
    f, grad = sets.kernels[i].args[-2:]
    value = f.value(x)
    if not value + shift <= 0:
        g = grad.gradient(x)
        slope = norm(g)
        length, stride = max(value, 0.0) / slope, (value + shift) / slope
        if slope < np.inf and stride < np.inf:
            return x - length * (g / slope), length, -stride * (g / slope), stride
    return x, 0.0 if value <= 0 else np.nan, np.zeros_like(x), 0.0


def paca(sets: Sets, x: Vector, perturbation: float, decay: float) -> Steps:
    for k in count(1):
        shift = perturbation / math.pow(k, decay)
        p, lengths, v, strides = zip(*(_steps(sets, i, x, shift) for i in range(sets.members)), strict=True)
        gap = lengths[0] + np.max(lengths if sets.kernels[0].inexact else lengths[1:])
        yield Evaluation(x, p, gap, norm(x) + 2 * gap)
        u, scale = in_turn(v), scale_for(np.max(strides))
        uu, square = in_turn(np.square(scale * np.array(strides))), dot(u, u, scale)
        x = x + (uu / square if square > COLINEAR * uu else 1 / sets.members) * u
