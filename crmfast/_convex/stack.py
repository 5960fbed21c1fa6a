"""All constraints of a convex problem as one: ``lift(x)`` must lie in a product of intervals and curved sets."""

from itertools import accumulate

import numpy as np

from crmfast._convex.problem import Duals, Problem
from crmfast._util import budget, matrices
from crmfast._util.layout import safe_norm
from crmfast._util.sums import EPSILON, inverse_power
from crmfast._util.types import Vector

SWEEPS = 10_000  # for one method. A sweep is a projection on each set.
SMALL = 64  # unknowns, up to which Jacobians are always measured in full
MEDIUM = 600  # and up to which they are once conjugate gradients have failed
CUT_ENTRIES = 1 << 22  # in all the cuts that are kept


class Exhausted(Exception):
    """The work that was allowed is done, or the numbers have left the range."""


def _probes(n: int) -> Vector:
    """Two vectors that are unrelated to any set's structure."""
    angles = np.square(np.arange(1.0, n + 1))
    return np.asarray(np.array([np.sin(angles), np.cos(angles)]) / np.sqrt(n / 2))


class Stack:
    """A stacked vector has an entry for each unit row, a block for the bounds, and a block for each curved set.

    A set with only a subgradient step has no block. Halfspaces that hold it, its *cuts*, follow the other rows.
    Distances from rows and bounds count ``stiffness`` times, a power of 2. The block of a `Preimage` is its image times
    its entry of ``units``, another power of 2, which gives its map a norm near 1.
    """

    def __init__(self, problem: Problem, stiffness: float = 1.0) -> None:
        self.problem, self.n, self.stiffness = problem, problem.system.n, stiffness
        self.exact = [i for i, kernel in enumerate(problem.curved) if not kernel.inexact]
        self.cuts: list[tuple[int, Vector, float]] = []  # the set, a unit normal, and its bound
        self.units = [1.0 if linear is None else float(inverse_power(linear.norm)) for linear in problem.maps]
        self.probes = {n: _probes(n) for n in {kernel.layout.n for kernel in problem.curved}}
        self._arrange()
        self.begin()

    def begin(self) -> None:
        """Allow the work of one method."""
        self.sweeps, self.is_direct = float(SWEEPS), self.n <= SMALL

    def go_direct(self) -> None:
        """From now on measure Jacobians in full, if they are small enough."""
        self.is_direct = self.n <= MEDIUM

    def _arrange(self) -> None:
        system, n = self.problem.system, self.n
        self.matrix, self.m = system.rows.unit(), system.rows.m + len(self.cuts)
        if self.cuts:
            parts = [self.matrix, np.array([normal for _, normal, _ in self.cuts])]
            if system.rows.is_sparse:
                from scipy import sparse
            self.matrix = sparse.vstack(parts, "csr") if system.rows.is_sparse else np.concatenate(parts)
        lower = np.concatenate([system.rows.lower, np.full(len(self.cuts), -np.inf), system.low])
        upper = np.concatenate([system.rows.upper, [bound for *_, bound in self.cuts], system.high])
        self.linear, self.lower, self.upper = slice(self.m + n), self.stiffness * lower, self.stiffness * upper
        ends = list(accumulate((self.problem.curved[i].layout.n for i in self.exact), initial=self.m + n))
        self.blocks = {i: slice(*ends[k : k + 2]) for k, i in enumerate(self.exact)}

    def cut_off(self, x: Vector) -> bool:
        """Add a cut for each set that needs them and does not hold x. Return whether there was one."""
        count = len(self.cuts)
        for i in (i for i in range(len(self.problem.curved)) if i not in self.blocks):
            budget.spend(1)
            length = safe_norm(move := self.problem.curved[i].displacement(x))
            self.problem.projections += 1
            if not length < np.inf:
                raise Exhausted
            if length:
                normal = -move / length
                self.cuts.append((i, normal, float(normal @ x - length)))
        if len(self.cuts) == count:
            return False
        del self.cuts[: -max(CUT_ENTRIES // self.n, 2 * len(self.problem.curved))]
        self._arrange()
        return True

    def spend(self, sweeps: float) -> None:
        budget.spend()
        self.sweeps -= sweeps
        if self.sweeps < 0:
            raise Exhausted

    def lift(self, x: Vector) -> Vector:
        images = [self.units[i] * self.problem.forth(i, x) for i in self.blocks]
        lifted = np.concatenate([matrices.times(self.matrix, x), x, *images])
        lifted[self.linear] *= self.stiffness
        return lifted

    def gather(self, y: Vector) -> Vector:
        """The transpose of `lift`: the sum of the normals that the stacked multipliers y stand for."""
        flat = y[: self.m] @ self.matrix + y[self.m : self.linear.stop]
        summed: Vector = self.stiffness * flat + sum([self.back(i, y[block]) for i, block in self.blocks.items()])
        return summed

    def back(self, i: int, y: Vector) -> Vector:
        return self.units[i] * self.problem.back(i, y)

    def project_on(self, i: int, x: Vector) -> Vector:
        if not x @ x < np.inf:
            raise Exhausted
        p = self.units[i] * self.problem.project(i, x / self.units[i])
        if not p @ p < np.inf:
            raise Exhausted
        return p

    def project(self, z: Vector) -> Vector:
        self.spend(1)
        flat = np.minimum(np.maximum(z[self.linear], self.lower), self.upper)
        return np.concatenate([flat, *[self.project_on(i, z[block]) for i, block in self.blocks.items()]])

    def scale(self, i: int, p: Vector) -> float:
        """The size of the numbers in a projection on curved set i that ends at p."""
        return float(safe_norm(p) + self.units[i] * self.problem.curved[i].size)

    def noise(self, x: Vector) -> float:
        """The rounding in a distance from x."""
        sizes = (unit * kernel.size for unit, kernel in zip(self.units, self.problem.curved, strict=True))
        return EPSILON * float(safe_norm(x) + max(sizes, default=0.0))

    def farthest(self, gaps: Vector) -> float:
        """The largest distance from a row, the bounds or a curved set, given the stacked displacements."""
        squares = [np.square(gaps[block]).sum() for block in (slice(self.m, self.linear.stop), *self.blocks.values())]
        flat = max(np.abs(gaps[: self.m]).max(), np.sqrt(squares[0])) / self.stiffness
        return float(max(flat, np.sqrt(np.max(squares[1:], initial=0))))

    def _joined(self, i: int, weights: Vector) -> tuple[Vector, Vector]:
        """A point of the plane that the weighted cuts of set i sum to, and its normal. Zeros if they nearly cancel."""
        own = [(w, normal, bound) for w, (j, normal, bound) in zip(weights, self.cuts, strict=True) if j == i and w]
        y, zeros = sum((w * normal for w, normal, _ in own), np.zeros(self.n)), np.zeros(self.n)
        if not 8 * safe_norm(y) > sum(w for w, *_ in own):
            return zeros, zeros
        support = sum(w * (bound + 16 * len(own) * EPSILON * abs(bound)) for w, _, bound in own)
        return support / (y @ y) * y, y

    def duals(self, p: Vector, y: Vector) -> Duals:
        """For multipliers y that are normal at p. One on the side of an infinite bound becomes 0."""
        flat, m = self.stiffness * y[self.linear], self.m - len(self.cuts)
        flat = np.where(np.isfinite(np.where(flat > 0, self.upper, self.lower)), flat, 0.0)
        cuts = [
            (p[own] / unit, y[own] * unit) if (own := self.blocks.get(i)) else self._joined(i, flat[m : self.m])
            for i, unit in enumerate(self.units)
        ]
        return Duals(flat[:m], flat[self.m :], cuts)
