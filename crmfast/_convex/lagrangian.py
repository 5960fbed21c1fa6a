"""The nearest common point of convex sets, by the method of multipliers.

Each round minimises the damped sum of squared distances to the sets, shifted by their multipliers. Less damping
converges faster but magnifies rounding, so the last digits come from Newton's method on the conditions for a minimum.
"""

import numpy as np

from crmfast._convex.certificate import is_nearest
from crmfast._convex.newton import Hessian, Point, evaluate, search
from crmfast._convex.problem import Duals
from crmfast._convex.stack import Stack
from crmfast._util.layout import safe_norm
from crmfast._util.sums import EPSILON
from crmfast._util.types import Vector

ROUNDS = 80
STEPS = 40  # in a round


def _minimise(stack: Stack, x0: Vector, x: Vector, shift: Vector, damping: float) -> tuple[Point, bool]:
    """The minimum, to within a share of the change that it makes to the shift, and whether it was reached."""
    at, before = evaluate(stack, x, shift), -np.inf
    for _ in range(STEPS):
        hessian = Hessian(stack, at.p, at.v, damping)
        gradient = damping * (at.x - x0) + stack.gather(hessian.v)
        step = hessian.solve(-gradient, 0.1)
        active = at.v != 0
        share, at = search(stack, at, step, slope := float(gradient @ step), at.x - x0, damping)
        noise = stack.noise(at.x) + EPSILON * safe_norm(at.v)
        enough = (0.1 if hessian.is_exact else 0.5) * safe_norm(at.v - shift) + 4 * stack.stiffness * noise
        is_noise = slope < before / 2 and safe_norm(gradient) <= 16 * noise
        if not share or -slope <= enough * enough or is_noise:
            return at, True
        before = slope if (active == (at.v != 0))[stack.linear].all() else -np.inf
    return at, False


def _polish(stack: Stack, x0: Vector, x: Vector, y: Vector, damping: float) -> tuple[Vector, Duals] | None:
    """Newton's steps in x and the multipliers y, for as long as they converge fast."""
    problem, flat, before = stack.problem, stack.linear, np.inf
    for count in range(14):
        # Far out, a curved set's normal has an accurate direction, but an error in y moves its foot. So go by stages.
        reach, stage = np.full(len(y), damping), min(1.0, 100.0 ** (count - 4 * stack.is_direct))
        for i, block in stack.blocks.items():
            if length := safe_norm(y[block]):
                reach[block] = max(damping, min(1.0, stage * stack.scale(i, x) / length))
        lifted = stack.lift(x)
        p = stack.project(far := lifted + reach * y)
        normals = (far - p) / reach
        above, below = lifted[flat] - stack.upper > -damping * y[flat], lifted[flat] - stack.lower < -damping * y[flat]
        p[flat] = np.where(above, stack.upper, np.where(below, stack.lower, lifted[flat]))
        normals[flat] = np.where(above | below, y[flat], 0.0)
        gaps, unbalanced = lifted - p, x - x0 + stack.gather(normals)
        rounding = EPSILON * (stack.stiffness * safe_norm(y[flat]) + safe_norm(y))  # of the sum of the normals
        error = stack.farthest(gaps) + safe_norm(unbalanced) * min(1.0, stack.noise(x) / (rounding or 1.0))
        if error <= 4 * problem.tolerance(x) + 64 * stack.noise(x):
            duals = stack.duals(p, normals)
            if is_nearest(problem, x0, x, duals):
                return x, duals
        if count > 2 + 2 * stack.is_direct and not error < 0.5 * before:
            break
        before = error
        v = damping * normals
        v[flat] = above | below
        hessian = Hessian(stack, p, v, damping)
        gaps += damping * (y - normals)
        push = hessian.times(gaps)
        step = hessian.solve(-damping * unbalanced - stack.gather(push), 1e-4)
        x, y = x + step, normals + hessian.times(gaps + stack.lift(step)) / damping
    return None


def nearest_point(stack: Stack, x0: Vector, x: Vector) -> tuple[Vector, Duals] | None:
    """It starts from x. The multipliers are ``shift / damping``."""
    shift, damping, before = np.zeros_like(stack.lift(x)), 0.1, np.inf
    misses, tries = 0, 3  # tries at polishing, once the rounds have nothing left to gain
    for _ in range(ROUNDS):
        at, is_least = _minimise(stack, x0, x, shift, damping)
        x = at.x
        if (misses := misses + (not is_least)) > 2:
            break
        if not is_least:
            continue
        distance = stack.farthest(at.v - shift)
        is_cheap = stack.is_direct  # for less damping does not make a step dearer
        is_near = distance <= (1e-2 if is_cheap else 1e-7) * stack.farthest(at.v) + 16 * stack.noise(x)
        if is_near and (found := _polish(stack, x0, x, at.v / damping, damping)):
            return found
        if (tries := tries - (distance <= 16 * stack.noise(x))) < 0:
            break
        factor = 1.0 if distance < (0.01 if is_cheap else 0.4) * before < np.inf else 0.1 if is_cheap else 0.2
        shift, damping, before = factor * at.v, factor * damping, distance
    return None
