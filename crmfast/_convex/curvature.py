"""The Hessian of half the squared distance to a convex set that is known only by its projection.

It is I - J, where J is the projection's Jacobian. Close to the set, differences cannot resolve J. But at the distance t
along a normal, J has the eigenvalue 1 / (1 + t κ) in a direction of curvature κ, so J is measured farther out and
brought back. The normal itself, and a direction across an edge, have infinite curvature.
"""

from functools import cached_property
from typing import Any

import numpy as np

from crmfast._convex.stack import Stack
from crmfast._util.layout import safe_norm
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array, Vector

OUT = 1e-3  # how far out J is measured, and
STEP = 1e-9  # the step of a difference, both over the size of the numbers


class Curvature:
    """At ``p + v``, whose projection on curved set i is p. The Hessian is near ``level * I + factor.T @ factor``.

    That is exact for a set that curves alike in all directions, and if ``full``, which takes n projections.
    """

    def __init__(self, stack: Stack, i: int, p: Vector, v: Vector, *, full: bool) -> None:
        self.stack, self.i, self.near, self.distance = stack, i, p + v, safe_norm(v)
        self.scale = stack.scale(i, p) + self.distance or 1.0
        probe = np.sin(np.square(np.arange(1.0, stack.n + 1)))  # fixed, and unrelated to any structure
        self.normal = v / self.distance if self.distance else probe / safe_norm(probe)
        self.out, self.step = max(self.distance, OUT * self.scale), STEP * self.scale
        self.far = p + self.out * self.normal
        self.foot = stack.project_on(i, self.far)
        self.blur = (8 + np.sqrt(stack.n)) * EPSILON / STEP
        self.level, self.is_exact = 0.0, True
        self.factor: Array = np.zeros((0, stack.n))
        if (length := safe_norm(self.far - self.foot)) <= self.step:
            return
        self.normal = (self.far - self.foot) / length
        probe = np.roll(probe, 1)
        probe -= (probe @ self.normal) * self.normal
        probe /= safe_norm(probe) or 1.0
        moved = self._difference(probe)
        share = moved @ probe
        self.is_exact = safe_norm(moved - share * probe) <= self.blur
        if full and not self.is_exact:
            stack.spend(stack.n / len(stack.blocks))
            jacobian = np.array([self._difference(axis) for axis in np.eye(stack.n)])
            across = np.eye(stack.n) - np.outer(self.normal, self.normal)
            shares, directions = np.linalg.eigh(across @ (jacobian + jacobian.T) @ across / 2)
            values = self._bring_back(shares)
            self.factor, self.is_exact = (directions * np.sqrt(values)).T[values > 0], True
        else:
            self.level = float(self._bring_back(share))
            self.factor = np.sqrt(1 - self.level) * self.normal[None]

    def _difference(self, direction: Vector) -> Vector:
        return (self.stack.project_on(self.i, self.far + self.step * direction) - self.foot) / self.step

    def _bring_back(self, shares: Any) -> Any:
        """The Hessian's eigenvalues, from those of J farther out."""
        bent = self.distance * (1 - shares)
        values = bent / (bent + self.out * np.clip(shares, self.blur, 1))
        return np.where(shares < self.blur, 1.0, np.where(shares > 1 - self.blur, 0.0, values))

    @property
    def noise(self) -> float:
        """In the product with a unit vector."""
        return 0.0 if self.is_exact else float(np.sqrt(EPSILON * self.scale / max(self.distance, 10 * self.step)))

    @cached_property
    def _base(self) -> tuple[Vector, Vector, float]:
        """Where products are measured, its projection, and the step. They are not brought back, so it lies close."""
        out = max(self.distance, 10 * self.step)
        point = self.near + (out - self.distance) * self.normal
        return point, self.stack.project_on(self.i, point), self.noise * out

    def times(self, z: Vector) -> Vector:
        if self.is_exact:
            product: Vector = self.level * z + (self.factor @ z) @ self.factor
            return product
        point, foot, step = self._base
        tangent = z - (z @ self.normal) * self.normal
        step /= safe_norm(tangent) or 1.0
        moved = (self.stack.project_on(self.i, point + step * tangent) - foot) / step
        product = z - moved + (moved @ self.normal) * self.normal
        return product
