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


def _rank_one(shares: Any, normal: Vector) -> Array:
    """The row w for which ``diag(shares) - w.T @ w`` takes the normal to 0."""
    image = shares * normal
    return np.array([image / (np.sqrt(image @ normal) or 1.0)])


class Curvature:
    """At ``p + v``, whose projection on curved set i is p. The Hessian is near ``diag(level) + factor.T @ factor``.

    That is exact if the set's curvature is diagonal, which two projections show, and if ``full``, which takes n.
    """

    def __init__(self, stack: Stack, i: int, p: Vector, v: Vector, *, full: bool) -> None:
        self.stack, self.i, self.near, self.distance = stack, i, p + v, safe_norm(v)
        n, self.probes = len(p), stack.probes[len(p)]
        self.scale = stack.scale(i, p) + self.distance or 1.0
        self.normal = v / self.distance if self.distance else self.probes[0, ::-1] / safe_norm(self.probes[0])
        self.out, self.step = max(self.distance, OUT * self.scale), STEP * self.scale
        for _ in range(2 if self.distance < 10 * self.step else 0):  # rounding has turned so short a displacement
            move = (ahead := p + 10 * self.step * self.normal) - stack.project_on(i, ahead)
            if (length := safe_norm(move)) > self.step / 100:
                self.normal = move / length
        self.far = p + self.out * self.normal
        self.foot = stack.project_on(i, self.far)
        self.blur = (8 + np.sqrt(n)) * EPSILON / STEP
        self.level: Vector | float = 0.0
        self.factor: Array = np.zeros((0, n))
        self.is_exact = True
        if (length := safe_norm(self.far - self.foot)) <= self.step:
            return
        self.normal = (self.far - self.foot) / length
        shares, self.is_exact = self._diagonal()
        if self.is_exact or not full:
            self.level = self._bring_back(shares)
            self.factor = _rank_one(1 - self.level, self.normal)
            return
        stack.spend(n / 4 / len(stack.blocks))
        jacobian = np.array([self._difference(axis) for axis in np.eye(n)])
        across = np.eye(n) - np.outer(self.normal, self.normal)
        shares, directions = np.linalg.eigh(across @ (jacobian + jacobian.T) @ across / 2)
        values = self._bring_back(shares)
        self.factor, self.is_exact = (directions * np.sqrt(values)).T[values > 0], True

    def _difference(self, direction: Vector) -> Vector:
        return (self.stack.project_on(self.i, self.far + self.step * direction) - self.foot) / self.step

    def _diagonal(self) -> tuple[Any, bool]:
        """The D for which J z = D (z - c normal), with a number c for each z. If there is none, J's mean instead."""
        normal, probes = self.normal, self.probes
        probes = probes - np.outer(probes @ normal, normal)
        moved = np.array([self._difference(probe) for probe in probes])
        mean = np.vdot(moved, probes) / (np.vdot(probes, probes) or 1.0)
        if safe_norm((moved - mean * probes).ravel()) <= self.blur:
            return mean, True
        sides = (np.array([-moved[1], moved[0]]) * normal).T
        c = np.linalg.lstsq(sides, moved[0] * probes[1] - moved[1] * probes[0], rcond=None)[0]
        slanted = probes - np.outer(c, normal)
        shares = ((moved * slanted).sum(axis=0) / np.square(slanted).sum(axis=0)).clip(0, 1)
        row = _rank_one(shares, normal)
        fits = safe_norm((shares * probes - probes @ row.T @ row - moved).ravel()) <= self.blur
        return shares if fits else mean, bool(fits)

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
