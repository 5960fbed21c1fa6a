"""The faces of the sets whose boundaries bend."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crmfast._gradients.face import Face, Force, dots, flattened, lengths, ratio, times, times_transposed
from crmfast._util.types import Array

Bend = Callable[[Array], Array]
ROOT_HALF = 0.5**0.5


def _adjoint(stack: Array) -> Array:
    return stack.conj().swapaxes(1, 2)


def _hermitian(stack: Array) -> Array:
    return np.asarray(0.5 * (stack + _adjoint(stack)))


class BallFace(Face):
    """A radius too small to resolve makes it a point, which would grow towards the multiplier."""

    parameters = "center", "radius"
    is_curved = True

    def locate(self, x: Array, near: Array) -> None:
        offset, radius = x - self.part.points("center", self.rows), self.part.column("radius", self.rows)
        size, self.is_point = lengths(offset), radius <= 2 * near
        is_active = (radius - size <= near) & ~self.is_point
        self.curvature = ratio(1.0, size, is_active)
        self.set_normal(self.curvature * offset, is_active)
        self.turn = near * self.curvature
        if self.is_point.any():
            self.pinned = np.broadcast_to(self.is_point, x.shape)

    def bend(self, push: Force) -> Bend:
        stiffness = push.weights * self.curvature
        return lambda v: stiffness * v

    def gradient(self, name: str, push: Force, pull: Force, v: Array) -> Array:
        if name == "center":
            return self.part.shaped(self.bend(push)(v) + pull.weights * self.normals[:, 0] + pull.pins)
        if self.pinned is None:
            return np.asarray(pull.weights[:, 0])
        return np.where(self.is_point, self.growth(push.pins, pull.pins), pull.weights)[:, 0]

    def growth(self, push: Array, pull: Array) -> Array:
        """The gradient in a radius of 0, from the multipliers of the pinned entries."""
        size = lengths(push)
        return dots(ratio(push, size, size > 0), pull)


class L1BallFace(BallFace):
    """A real one is flat. A complex entry that is not 0 lies on a circle."""

    def _moduli(self, flat: Array) -> Array:
        return abs(self.part.entries(flat))

    def locate(self, x: Array, near: Array) -> None:
        offset, radius = x - self.part.points("center", self.rows), self.part.column("radius", self.rows)
        moduli = self._moduli(offset)
        self.scale, self.is_curved = moduli.shape[1] ** -0.5, self.part.layout.is_complex
        is_active = self.scale * (radius - moduli.sum(axis=1, keepdims=True)) <= near
        moduli = self.part.per_real(moduli)
        self.pinned = is_active & (moduli <= near)
        self.is_point, is_moving = self.pinned.all(axis=1, keepdims=True), is_active & ~self.pinned
        self.phases = ratio(offset, moduli, is_moving)
        self.set_normal(self.scale * self.phases, is_active)
        if self.is_curved:
            self.curvature = ratio(1.0, moduli, is_moving)
            self.turn = near * self.curvature.max(axis=1, keepdims=True)

    def bend(self, push: Force) -> Bend:
        if not self.is_curved:
            return np.zeros_like
        stiffness, turned = self.scale * push.weights * self.curvature, flattened(1j * self.part.shaped(self.phases))
        return lambda v: stiffness * turned * self.part.per_real((turned * v).reshape(len(v), -1, 2).sum(axis=2))

    def gradient(self, name: str, push: Force, pull: Force, v: Array) -> Array:
        found = super().gradient(name, push, pull, v)
        return found if name == "center" else np.where(self.is_point[:, 0], found, self.scale * found)

    def growth(self, push: Array, pull: Array) -> Array:
        moduli = self._moduli(push)
        is_first = np.arange(moduli.shape[1]) == moduli.argmax(axis=1)[:, None]
        return super().growth(push * self.part.per_real(is_first), pull)


class PairFace(Face):
    """A ball for the difference of the two rows."""

    is_curved = True

    def _apart(self, v: Array) -> Array:
        """The projection on the vectors whose rows are opposite."""
        half = 0.5 * np.subtract(*np.split(v, 2, axis=1))
        return np.hstack([half, -half])

    def locate(self, x: Array, near: Array) -> None:
        offset, radius = self._apart(x), ROOT_HALF * self.part.column("upper", self.rows)
        size, is_point = lengths(offset), radius <= 2 * near
        is_active = (radius - size <= near) & ~is_point
        self.curvature = ratio(1.0, size, is_active)
        self.set_normal(self.curvature * offset, is_active)
        self.turn = near * self.curvature
        if is_point.any():
            self.across = lambda v: is_point * self._apart(v)

    def bend(self, push: Force) -> Bend:
        stiffness = push.weights * self.curvature
        return lambda v: stiffness * self._apart(v)


class EllipsoidFace(Face):
    is_curved = True

    def _frame(self, axes: Array) -> Array:
        """The map to the ellipsoid's own frame. The set uses the orthonormal rows nearest to those it was given."""
        for _ in range(2):
            axes = 1.5 * axes - 0.5 * (axes @ _adjoint(axes)) @ axes
        return axes.conj()

    def _turn(self, flat: Array, back: bool = False) -> Array:
        if self.frame is None:
            return flat
        points = self.part.entries(flat)
        return flattened(times_transposed(self.frame, points.conj()).conj() if back else times(self.frame, points))

    def locate(self, x: Array, near: Array) -> None:
        part = self.part
        self.frame: Any = None if part.arguments["axes"] is None else part.derived("axes", self.rows, self._frame)
        semi_axes = part.per_real(part.spread("semi_axes", self.rows))
        least = semi_axes.min(axis=1, keepdims=True)
        self.shares, unit = least / semi_axes, self._turn(x - part.points("center", self.rows)) / semi_axes
        slope = lengths(normal := unit * self.shares)
        is_active = (least * (1 - dots(unit, unit)) <= 2 * slope * near) & (slope > 0)
        self.set_normal(self._turn(ratio(normal, slope, is_active), back=True), is_active)
        self.curvature = ratio(1.0, slope * least, is_active)  # the most that it can be
        self.turn = near * self.curvature

    def bend(self, push: Force) -> Bend:
        stiffness = push.weights * self.curvature * np.square(self.shares)
        return lambda v: self._turn(stiffness * self._turn(v), back=True)

    def ease(self, push: Force) -> Bend:
        softness = 1 / (1 + abs(push.weights) * self.curvature * np.square(self.shares))
        return lambda v: self._turn(softness * self._turn(v), back=True)


class ConeFace(Face):
    is_curved = True

    def locate(self, x: Array, near: Array) -> None:
        index = np.arange(x.shape[1])
        self.in_tail = index > self.part.layout.is_complex
        height, width = x[:, :1], lengths(tail := x * self.in_tail)
        is_apex = height <= 4 * near
        is_active = (ROOT_HALF * (height - width) <= near) & ~is_apex
        self.pinned = is_apex | ((index > 0) & ~self.in_tail)
        self.curvature = ratio(1.0, width, is_active)
        self.outward, self.turn = self.curvature * tail, near * self.curvature
        self.set_normal(ROOT_HALF * (self.outward - (index == 0)), is_active)

    def _around(self, v: Array) -> Array:
        """The part that goes around the axis."""
        return np.asarray(v * self.in_tail - dots(v, self.outward) * self.outward)

    def bend(self, push: Force) -> Bend:
        stiffness = ROOT_HALF * push.weights * self.curvature
        return lambda v: stiffness * self._around(v)

    def ease(self, push: Force) -> Bend:
        softness = 1 / (1 + ROOT_HALF * abs(push.weights) * self.curvature)
        return lambda v: v - (1 - softness) * self._around(v)


class SemidefiniteFace(Face):
    """The matrices of the answer's rank above the floor. The skew ones are normal, and those within its null space."""

    is_curved = True

    def _above_floor(self, flat: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(_hermitian(self.part.shaped(flat)))
        return values - self.floor, vectors

    def locate(self, x: Array, near: Array) -> None:
        self.floor = self.part.column("floor", self.rows) if "floor" in self.part.arguments else 0.0
        values, vectors = self._above_floor(x)
        inverses = ratio(1.0, values, values > near)
        null = (vectors * (values <= near)[:, None]) @ _adjoint(vectors)
        self.pseudoinverse = (vectors * inverses[:, None]) @ _adjoint(vectors)
        self.turn = near * inverses.max(axis=1, keepdims=True) * (values[:, :1] <= near)

        def across(v: Array) -> Array:
            hermitian = _hermitian(matrix := self.part.shaped(v))
            return flattened(matrix - hermitian + null @ hermitian @ null)

        self.across = across

    def bend(self, push: Force) -> Bend:
        shaped, dual = self.part.shaped, -2 * _hermitian(self.part.shaped(push.across))
        return lambda v: flattened(_hermitian(dual @ _hermitian(shaped(v)) @ self.pseudoinverse))

    def ease(self, push: Force) -> Bend:
        """The answer and its multiplier share their eigenvectors, in which I + `bend` is diagonal."""
        values, vectors = self._above_floor(self.x + push.across)
        ratios = ratio(-values[:, None], values[:, :, None], (values > self.near)[:, :, None]).clip(0)
        softness, back = 1 / (1 + ratios + ratios.swapaxes(1, 2)), _adjoint(vectors)
        return lambda v: flattened(vectors @ (softness * (back @ self.part.shaped(v) @ vectors)) @ back)
