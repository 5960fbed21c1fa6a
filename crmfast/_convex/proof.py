"""Proofs that convex sets do not meet, and their check.

Let each set have a normal y, and let s be the largest y · z over its points z. Every common point z then has
(Σ y) · z <= Σ s. So if the normals cancel and Σ s is negative, there is none, or none for a very long way.

The check trusts nothing in the duals that it is given. It works from the caller's own data, and bounds its rounding.
"""

from typing import Any, NamedTuple

import numpy as np

from crmfast._convex.problem import Duals, Problem
from crmfast._util import doubled, matrices
from crmfast._util.layout import safe_norm
from crmfast._util.measures import upper_sum
from crmfast._util.operators import Map
from crmfast._util.sums import EPSILON, allowance, norms, total
from crmfast._util.types import Array, Vector

FAR = 1e8  # a clearance of so many times the scale of the answer counts as infeasible


class Proof(NamedTuple):
    """Every common point z has ``(rest + e) · z <= support``, for some e that is no longer than ``error``."""

    normals: list[Vector]  # one for each of the problem's sets
    multipliers: list[Vector | None]  # of the rows of a matrix, or of an operator
    rest: Vector
    error: float
    support: float
    weight: float  # by how much ``support`` grows if every row and set is widened by 1

    def is_firm(self) -> bool:
        """Whether the normals cancel to rounding. If not, the sets may yet meet far away."""
        return bool(safe_norm(self.rest) <= 16 * EPSILON * self.weight + self.error)

    def clearances(self, points: Array, residuals: Any, atol: float, rtol: float) -> Array:
        """For each flat point, or 0 if the proof does not reach far enough, or the sets meet within the tolerance."""
        with np.errstate(all="ignore"):
            sizes, length = norms(points), safe_norm(self.rest)
            error = self.error + (len(self.rest) + 4) * EPSILON * length
            gaps = total(points * self.rest) - self.support - error * sizes
            found = (1 - 4 * EPSILON) * gaps / (length + error)
            holds = (gaps > self.weight * (atol + rtol * sizes)) & (found >= FAR * (1 + 1e-9) * (sizes + residuals))
        return np.where(holds, found, 0.0)


def _exact_cut(problem: Problem, i: int, p: Vector, y: Vector, x: Vector) -> tuple[Vector, float, float]:
    """A normal close to y, its error and its support. It comes from projecting a point far out along y."""
    if (kernel := problem.curved[i]).inexact:  # a subgradient's halfspace holds the set wherever it is taken
        return y, 16 * EPSILON * safe_norm(y), upper_sum(y * p)
    reach = 64 * max(safe_norm(p), safe_norm(x), kernel.size) or 1.0
    stretch = reach / safe_norm(y)
    p = problem.project(i, far := p + stretch * y)
    rel_error, abs_error = allowance(len(p), kernel.condition, kernel.size)
    blur = 4 * rel_error * reach + abs_error
    y, error = (far - p) / stretch, blur / stretch
    return y, error, upper_sum(y * p) + error * safe_norm(p) + (safe_norm(y) + error) * blur


class _Draft:
    """The normals of the rows and of the curved sets, to which those of the bounds are yet to be added."""

    def __init__(self, problem: Problem, duals: Duals, x: Vector) -> None:
        self.problem, system, zeros = problem, problem.system, np.zeros(problem.layout.n)
        matrix, lower, upper = system.stacked[:3]
        gains = [1.0 if linear is None else linear.norm for linear in problem.maps]
        peaks = (gain * np.abs(y).max() for gain, (_, y) in zip(gains, duals.cuts, strict=True))
        top = max([np.abs(duals.weights).max(), *peaks]) or 1.0
        sides = np.where(duals.weights > 0, upper, lower)
        weights = np.where(np.isfinite(sides), duals.weights / top, 0)
        multipliers = system.multipliers(weights)
        self.multipliers, self.linear = system.by_part(multipliers)
        used = np.flatnonzero(multipliers)
        self.support, self.weight = upper_sum(multipliers[used] * sides[used]), float(np.abs(weights).sum())
        self.errors, self.sizes, self.error = zeros, zeros, 0.0  # of each entry, and in the norm
        if used.size:
            across = matrix[used].T.tocsr() if matrices.is_sparse(matrix) else matrix[used].T
            missed, bound = doubled.defects(across, multipliers[used][None], sum(self.linear))
            self.errors, self.sizes = np.abs(missed[0]) + bound[0], abs(across) @ np.abs(multipliers[used])
        self.curved, self.bounded = [zeros] * len(problem.curved), []
        self.images: list[Vector | None] = [None] * len(problem.curved)  # the normals that a map has pulled back
        for i, (p, y) in enumerate(duals.cuts):
            y = y / top
            if (linear := problem.maps[i]) is not None:
                if gains[i] * np.abs(y).max() > 1e-9:
                    self._pull_back(i, linear, p, y, x)
            elif np.abs(y).max() > 1e-9 and problem.supports[i] is not None:
                self.curved[i] = y
                self.bounded.append(i)
            elif np.abs(y).max() > 1e-9:
                self.curved[i], error, support = _exact_cut(problem, i, p, y, x)
                self.error, self.support = self.error + error, self.support + support
            self.sizes, self.weight = self.sizes + np.abs(self.curved[i]), self.weight + safe_norm(self.curved[i])
        self.rest = sum([*self.linear, *self.curved], zeros)

    def _pull_back(self, i: int, linear: Map, p: Vector, y: Vector, x: Vector) -> None:
        """The halfspace that holds curved set i in the image of its map holds the images of all common points."""
        if (support_of := self.problem.supports[i]) is None:
            y, error, support = _exact_cut(self.problem, i, p, y, linear.forth(x))
        else:
            error, support = 0.0, support_of(y)
        self.images[i], self.curved[i], length = y, linear.back(y), safe_norm(y)
        self.error += 2 * linear.bound * error + linear.error * length
        self.support, self.weight = self.support + support, self.weight + length

    def finish(self, blamed: Array) -> Proof:
        """The bounds cancel the blamed entries where they can, and then the largest bounded set cancels the others."""
        problem, system = self.problem, self.problem.system
        sides = np.where(self.rest < 0, system.high, system.low)
        used = blamed & np.isfinite(sides) & (np.abs(self.rest) > self.errors)
        bounds = np.where(used, -self.rest, 0)
        support = self.support + upper_sum((bounds * sides + self.errors * np.abs(sides))[used])
        error, curved = self.error + safe_norm(self.errors[~used]), list(self.curved)
        if self.bounded:
            i = max(self.bounded, key=lambda i: safe_norm(curved[i]))
            curved[i] = curved[i] - (self.rest + bounds)
        for i in self.bounded:
            support += problem.supports[i](curved[i])
        linear = system.with_bounds(self.linear, np.maximum(bounds, 0), np.minimum(bounds, 0))
        normals = problem.in_order(linear, curved)
        terms = np.array([y for y in normals if y.any()] or normals[:1])
        counts, rest = np.count_nonzero(terms, axis=0), terms.sum(axis=0)
        # A sum of two terms that is 0 is exact. Others round, here and when the caller checks them.
        rounding = np.where(counts > 2, 2 * counts * np.abs(terms).sum(axis=0), np.abs(rest))
        multipliers = problem.in_order(self.multipliers, self.images)
        weight = self.weight + safe_norm(bounds)
        return Proof(normals, multipliers, rest, error + EPSILON * safe_norm(rounding), support, weight)


def of_crossed_bounds(problem: Problem) -> Proof | None:
    """The proof that two sets' bounds leave no room for some entry, if that is so."""
    system, zeros = problem.system, np.zeros(problem.layout.n)
    if not (system.low > system.high).any():
        return None
    j = int(np.argmax(system.low - system.high))
    axis = 1.0 * (np.arange(len(zeros)) == j)
    multipliers, linear = system.by_part(np.zeros(system.stacked.height))
    normals = problem.in_order(system.with_bounds(linear, axis, 0 - axis), [zeros] * len(problem.curved))
    multipliers = problem.in_order(multipliers, [None] * len(problem.curved))
    return Proof(normals, multipliers, zeros, 0.0, upper_sum(np.array([system.high[j], -system.low[j]])), 2.0)


def clearance_at(problem: Problem, proof: Proof, x: Vector) -> float:
    return float(proof.clearances(x[None], problem.residual, problem.atol, problem.rtol)[0])


def check(problem: Problem, duals: Duals, x: Vector) -> Proof | None:
    """The proof that these duals give at x, if it holds. It blames no bound that it can do without."""
    with np.errstate(all="ignore"):
        if not all(np.isfinite(array).all() for array in (duals.weights, *(a for cut in duals.cuts for a in cut))):
            return None
        draft = _Draft(problem, duals, x)
        choices = [np.abs(draft.rest) > 1e-12 * draft.sizes, np.full(len(x), True)]
        if duals.bounds is not None:
            choices.insert(0, duals.bounds != 0)
        return next((proof for proof in map(draft.finish, choices) if clearance_at(problem, proof, x)), None)


def proves(problem: Problem, duals: Duals, x: Vector) -> bool:
    return check(problem, duals, x) is not None


def clearance(problem: Problem, duals: Duals, x: Vector) -> float:
    """0 unless the duals prove the problem infeasible."""
    proof = check(problem, duals, x)
    return 0.0 if proof is None else clearance_at(problem, proof, x)
