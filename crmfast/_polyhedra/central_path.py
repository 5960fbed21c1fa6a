"""Mehrotra's predictor-corrector steps along the primal-dual central path.

Each side has a slack s > 0 and a multiplier z > 0, and the path is where all products s z are equal.
"""

from typing import NamedTuple

import numpy as np

from crmfast._polyhedra.reduced import Reduced
from crmfast._util.types import Real, Vector

TO_BOUNDARY = 0.99
ACCURACY = 1e-3  # of Newton's equations
OVERSHOOT = 1.1  # t may go a little past 0. Going on would only carry u away.


class Direction(NamedTuple):
    u: Vector
    t: Real
    s: Vector
    z: Vector


def _longest(positive: Vector, change: Vector, share: float) -> Real:
    """The length of a step, at most 1, that goes this share of the way to the first zero."""
    return share / max(share, -(change / positive).min())


class Path:
    """With ``widths``, it minimises t, where each side is moved out by t times its width. Without, norm(u - start).

    The first problem always has interior points, and its multipliers prove a system infeasible if the least t is
    positive. A pull towards the start, which fades with s z, keeps u from running off along an unbounded set.
    """

    def __init__(self, system: Reduced, scales: Vector | float, widths: Vector | None = None) -> None:
        """``scales`` say how far each entry is expected to move."""
        self.system, self.scales, self.widths, m = system, scales, widths, system.m
        system.equations.is_doubled = False  # the first steps are well conditioned
        low, high = system.lower[m:], system.upper[m:]
        margin = np.minimum(scales, (high - low) / 2)
        self.u = system.start.clip(low + margin, high - margin)
        room = self._room(np.concatenate([system.products(np.zeros(m), self.u)[0], self.u]))
        self.t: Real = 0.0
        if widths is None:
            self.s = np.maximum(np.abs(room), scales)
            self.z = scales * scales / self.s
        else:
            self.t = 2 * np.max(-room / widths, where=widths > 0, initial=1.0)
            self.s = np.maximum(room + self.t * widths, 1e-30)
            self.z = 1 / self.s / (widths @ (1 / self.s))
        self.is_active = np.zeros(len(room), bool)
        self._measure()

    def _room(self, values: Vector) -> Vector:
        room: Vector = self.system.levels - self.system.signs * values[self.system.places]
        return room

    def _measure(self) -> None:
        system, m = self.system, self.system.m
        self.gap, self.y = self.s @ self.z, system.gather(system.signs * self.z)
        products, self.normal = system.products(self.y[:m], self.u)
        self.room = self._room(np.concatenate([products, self.u]))

    def _radius(self, away: Vector) -> Real:
        """How far the pull lets an entry go: farther than u has come, or than the multipliers show that it must."""
        needed = min(self.system.clearance(self.y[: self.system.m], self.normal, self.scales), 1e10)
        return max(1.0, max(6 * needed, 2 * float(np.linalg.norm(away / self.scales))) / np.sqrt(len(away)))

    def _moves(self, forces: Vector, unbalanced: Vector | float) -> tuple[Vector, Vector]:
        """How u and the sides' values move if each z changes by its force, plus z / s times its value's move."""
        system, m = self.system, self.system.m
        right = -system.gather(system.signs * forces)
        right[:m] *= self.give
        right[m:] -= unbalanced
        moves = system.equations.solve(right, ACCURACY)
        moves[:m] = right[:m] + self.give * moves[:m]  # this is A du, and keeps the digits of a stiff row
        return moves[m:], system.signs * moves[system.places]

    def _direction(self, aim: Vector) -> Direction:
        """Newton's step that meets all equations, and changes s z by ``aim``."""
        rates = aim / self.s
        du, moves = self._moves(rates + self.stiffness * self.missed, self.unbalanced)
        ds, dt = -self.missed - moves, 0.0
        if self.widths is not None:
            dt = float((self.widths @ (self.z + rates - self.stiffness * ds) - 1) / self.curvature)
            du, ds = du + dt * self.u_by_t, ds + dt * self.s_by_t
        return Direction(du, dt, ds, rates - self.stiffness * ds)

    def predict(self) -> Direction:
        """Factor Newton's equations, and return the step that aims at s z = 0."""
        system, m, away = self.system, self.system.m, self.u - self.system.start
        self.stiffness, self.missed, pull = self.z / self.s, self.s - self.room, 1.0
        if self.widths is not None:
            self.missed -= self.t * self.widths
            pull = self.gap / len(self.s) / (self._radius(away) * self.scales) ** 2
        self.unbalanced = self.normal + self.y[m:] + pull * away
        diagonal = system.gather(self.stiffness)
        self.give = 1 / diagonal[:m]
        system.equations.factor(np.concatenate([-self.give, diagonal[m:] + pull]))
        if self.widths is not None:
            self.u_by_t, moves = self._moves(-self.stiffness * self.widths, 0.0)
            self.s_by_t = self.widths - moves
            self.curvature = self.widths @ (self.stiffness * self.s_by_t)
        predicted = self._direction(-self.s * self.z)
        self.is_active = predicted.z / self.z > predicted.s / self.s  # Tapia's indicator
        return predicted

    def enough(self, step: Direction) -> Real:
        """The length of the step, at most 1, that leaves no row widened."""
        return min(-OVERSHOOT * self.t / step.t, 1.0) if step.t < 0 < self.t else 1.0

    def _lengths(self, step: Direction, share: float) -> tuple[Real, Real]:
        primal, dual = _longest(self.s, step.s, share), _longest(self.z, step.z, share)
        return (min(primal, dual),) * 2 if self.widths is None else (primal, dual)

    def advance(self, predicted: Direction) -> None:
        primal, dual = self._lengths(predicted, 1.0)
        left = (self.s + primal * predicted.s) @ (self.z + dual * predicted.z) / self.gap
        target = min(left, 1.0) ** 3 * self.gap / len(self.s)
        # The second-order term of a step that is soon blocked can throw u far off, unless its pull is firm.
        trust = 1.0 if min(primal, dual) > 0.1 or self.widths is None else primal * dual
        step = self._direction(aim := target - self.s * self.z - trust * predicted.s * predicted.z)
        primal, dual = self._lengths(step, TO_BOUNDARY)
        if min(primal, dual) < 0.7:  # Gondzio's corrector mends the products that would stop a longer step
            products = (self.s + min(1.5 * primal + 0.2, 1) * step.s) * (self.z + min(1.5 * dual + 0.2, 1) * step.z)
            aim = aim + np.maximum(products.clip(target / 10, target * 10) - products, -10 * target)
            lengths = self._lengths(other := self._direction(aim), TO_BOUNDARY)
            if sum(lengths) > 1.01 * (primal + dual):
                step, (primal, dual) = other, lengths
        primal = min(primal, self.enough(step))
        self.u, self.t = self.u + primal * step.u, self.t + primal * step.t
        self.s, self.z = self.s + primal * step.s, self.z + dual * step.z
        self._measure()
