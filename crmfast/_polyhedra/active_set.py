"""The nearest point of a polyhedron within bounds on the entries: the twin of _kernels/active_set.pxd.

The method is Goldfarb and Idnani's (Math. Programming 27, 1983), which climbs the dual function. Some rows are *listed*
and have weights, and x is the start less their weighted sum, clipped to the bounds. Newton's steps make the listed rows
hold with equality, and a row whose weight comes to 0 on the way is dropped. Then the most violated row is listed.
Bounds are never listed. A step is searched along the clipped path, so it may pass thousands of them at once.

A listed row may depend on the earlier ones. Weight then shifts among them, with x at rest, until one is dropped or a
bound lets go of an entry. If neither happens the set is empty, unless the rows conflict only by rounding. Then all rows
are widened by that much, which also ends the cycles that rounding can cause at a degenerate vertex.

Sparse rows first get Hildreth's sweeps, over-relaxed, for as long as those have cost less than a dense basis would.
A small dense problem first goes to tableau.py.
"""

from typing import Any

import numpy as np

from crmfast._polyhedra.clipped_path import Path
from crmfast._polyhedra.row_basis import Basis
from crmfast._polyhedra.rows import Table
from crmfast._polyhedra.tableau import by_tableau
from crmfast._util.sums import EPSILON, RUN, deliver, in_turn, norm, total
from crmfast._util.types import Projection, Real, Vector

FOUND, EMPTY, UNSETTLED, GOING = range(4)
ROOM = 1 << 25  # entries that the basis of sparse rows may have
NO_ROW, A_BOUND = -1, -2  # what ends a step, if no listed row does


class Dual:
    """A side is 1 for an upper bound, -1 for a lower one and 0 for an equation. The basis has the first listed rows.

    ``shares`` is the direction in which the weights move. If ``stale``, the basis's ``move`` is out of date.
    """

    def __init__(self, rows: Table, x0: Vector, low: Any, high: Any, budget: float) -> None:
        self.rows, self.x0, self.start, self.budget, self.spent = rows, x0, norm(x0), budget, 0.0
        self.is_bounded = isinstance(low, np.ndarray)
        self.path = Path(low, high, x0) if self.is_bounded else Path(x0 - np.inf, x0 + np.inf, x0)
        self.basis, self.most = Basis(rows.n), min(rows.m, rows.n)
        if rows.is_sparse:
            self.most = min(self.most, max(ROOM // (-(-rows.n // 8) * 8), 4))
        self.listed, self.candidates, self.crowd = np.zeros(0, np.intp), np.zeros(0, np.intp), 0
        self.weights, self.sides, self.levels, self.shares = np.zeros((4, 0))
        self.lenience, self.width, self.doubts, self.peak, self.stale = 1.0, 0.0, 0, 0.0, False

    def gauge(self) -> bool:
        """Set the noise of a product with x, and return whether all is finite. Lenience grows to end any cycle."""
        self.size = norm(self.path.x)
        self.noise = self.lenience * (8 * EPSILON * (self.size + 1e-9 * self.start) + 1e-322)
        return bool(self.noise < np.inf)

    def set_sides(self, is_above: Any) -> None:
        lower, upper = self.rows.lower[self.listed] - self.width, self.rows.upper[self.listed] + self.width
        self.sides = np.where(lower == upper, 0.0, np.where(is_above, 1, -1))
        self.levels = np.where(is_above, upper, lower)

    def enlist(self, rows: Any, weights: Any, is_above: Any) -> None:
        self.listed, self.weights = np.append(self.listed, rows), np.append(self.weights, weights)
        self.set_sides(np.append(self.sides > 0, is_above))

    def widen(self, width: Real) -> None:
        """Move all rows' bounds out by this, so that rows which conflict only by rounding leave some room."""
        self.width, self.granted, self.doubts, self.stale = width, self.noise, 0, True
        self.set_sides(np.where(self.sides, self.sides, self.weights) > 0)

    def drop(self, at: int) -> None:
        self.listed = np.delete(self.listed, at)
        self.weights, self.sides, self.levels = np.delete([self.weights, self.sides, self.levels], at, axis=1)
        if at < self.basis.rank:
            self.basis.remove_row(at)

    def pick(self, among_all: bool) -> bool:
        """List the most violated row, among all or among the candidates, if there is one."""
        rows, some = self.rows, np.arange(self.rows.m) if among_all else self.candidates
        products = rows.products(some, self.path.x)
        excess = np.maximum(products - rows.upper[some], rows.lower[some] - products)
        excess[np.isin(some, self.listed)] = 0
        self.candidates = some[excess > self.noise + self.width]
        self.crowd = len(self.candidates) if among_all else self.crowd
        self.spent += 2.0 * rows.entries * len(some) / rows.m
        if len(self.candidates):
            best = np.nanargmax(excess)
            self.enlist(some[best], 0.0, products[best] > rows.upper[some[best]])
        return len(self.candidates) > 0

    def misses(self, head: int, tail: int) -> Vector:
        found: Vector = self.rows.products(self.listed[head:tail], self.path.x) - self.levels[head:tail]
        return found

    def scale(self, count: int) -> Real:
        return self.start + self.size + abs(self.weights[:count]).max(initial=0)

    def blocked(self, floor: Real, cap: Real) -> tuple[Real, int]:
        """The step, up to the cap, at which the first weight comes to 0, and which that is."""
        count = len(self.shares)
        limits = np.where(self.sides[:count] * self.shares < -floor, abs(self.weights[:count] / self.shares), np.inf)
        return (limits.min(), int(limits.argmin())) if (limits < cap).any() else (cap, NO_ROW)

    def search(self, free_rates: Real, floor: Real, slope: Real, cap: Real, at: int) -> tuple[Real, int]:
        rates = self.rows.combine(self.listed[: len(self.shares)], self.shares)
        self.path.aim(np.where(self.path.free, free_rates, np.where(abs(rates) < floor, 0, rates)))
        step = self.path.search(slope, cap)
        return step, at if step == cap else A_BOUND

    def take_step(self, step: Real, at: int) -> None:
        """Move the weights, and with bounds x too. Bring the basis to the rows and the free entries that are left."""
        basis, count, was_free = self.basis, len(self.shares), self.path.free
        weights = self.weights[:count] + step * self.shares
        self.weights[:count] = np.where(self.sides[:count] * weights < 0, 0, weights)
        self.peak = abs(weights).max(initial=self.peak)
        if at >= 0:
            self.drop(at)
        if not (self.is_bounded and self.path.follow(step, self.noise / 4)):
            return
        self.stale, changed = True, self.path.free != was_free
        if 2 * np.count_nonzero(changed) > basis.rank:
            basis.keep(0)
        for j in np.flatnonzero(changed & ~was_free).tolist() if basis.rank else ():
            basis.add_column(j, self.rows.products(self.listed[: basis.rank], np.eye(1, self.rows.n, j)[0]))
            self.spent += 6.0 * basis.rank * self.rows.n
        for j in np.flatnonzero(changed & was_free).tolist() if basis.rank else ():
            basis.remove_column(j)
            self.spent += 10.0 * basis.rank * self.rows.n

    def newton_step(self) -> bool:
        """Move towards the point at which all listed rows hold. Return whether it is reached."""
        basis = self.basis
        if self.stale:
            self.stale, misses = False, self.misses(0, basis.rank)
            if abs(misses).max(initial=0) <= self.noise:
                return True
            basis.aim(misses)
        if not (length := norm(basis.move)) > 0:
            return True
        rates = basis.plus(np.zeros(self.rows.n), basis.move / length)
        self.shares = basis.to_shares(basis.move / length)
        step, at = self.blocked(0.0, length)
        if self.is_bounded:
            step, at = self.search(rates, 0.0, length, step, at)
        else:
            self.path.x = self.path.x - step * rates
        basis.move = (length - step) / length * basis.move
        self.take_step(step, at)
        return bool(step == length) and not self.stale

    def ridge(self, sign: float, slope: Real, spread: Real, cap: Real) -> tuple[Real, int]:
        """The step along a combination of rows that cancels on the free entries, with this share of the last."""
        self.shares, floor = self.shares * (sign * self.shares[-1]), 64 * EPSILON * spread
        step, at = self.blocked(floor, cap)
        return self.search(0.0, floor, slope, step, at) if self.is_bounded else (step, at)

    def exchange(self, along: Vector, shares: Vector, spread: Real) -> int:
        """The next listed row is the ``shares`` of the earlier ones. Shift weight until a row or a bound gives way."""
        p, drift = self.basis.rank, 0.0
        doubt = (512 * EPSILON * (self.start + self.size) + 2 * self.noise) * spread
        missed = self.misses(p, p + 1)[0]
        slope = 0.0 if self.stale else missed - total(self.basis.move * along)
        if not abs(slope) > 1e6 * doubt:
            misses, self.stale = self.misses(0, p), True
            slope, drift = missed - total(misses * shares), abs(misses).max(initial=0)
        self.shares, weight = np.append(shares, -1.0), self.weights[p]
        is_unclear = abs(slope) <= self.noise * spread and weight == 0
        if is_unclear and (drift > self.noise or abs(missed) <= self.noise):
            self.drop(p)
            return GOING
        self.doubts += int(is_unclear)
        if abs(slope) <= self.noise and weight and self.doubts <= p + 8:  # the others can take its weight
            step, at = self.ridge(-np.sign(weight), 0.0, spread, abs(weight))
            at, self.doubts = p if at == NO_ROW else at, self.doubts + (at == A_BOUND)
        else:
            step, at = self.ridge(np.sign(missed if is_unclear else slope), abs(slope), spread, np.inf)
            slope = abs(slope)
            if step == np.inf and self.is_bounded and self.path.slope <= doubt and self.path.below > 0:
                step, at = self.path.below, A_BOUND  # from there the slope that is left can be measured
            if slope > doubt and step == np.inf:
                return EMPTY
            longest = (1e3 if slope <= self.noise * spread else 1e10) * self.scale(p + 1)
            if slope <= doubt and (not step <= longest or self.doubts > p + 8):
                if weight == 0:
                    self.drop(p)
                self.widen(2 * (self.width + self.noise + slope / spread))
                return GOING if self.width <= 64 * doubt / spread else UNSETTLED
        self.take_step(step, at)
        return GOING

    def take_in(self) -> int:
        """Bring the next listed row into the basis, or make way for it."""
        basis, p = self.basis, self.basis.rank
        along, rest, length = basis.split(self.path.free * self.rows.combine(self.listed[p : p + 1], [1.0]))
        if length < 1e-3:
            shares = basis.to_shares(along)
            if length <= 64 * EPSILON * (spread := 1 + np.sqrt(total(shares * shares))):
                return self.exchange(along, shares, spread)
        if p == self.most:
            return UNSETTLED
        move = 0.0 if self.stale else (self.misses(p, p + 1)[0] - total(along * basis.move)) / length
        basis.append(along, rest, length, move)
        return GOING

    def by_active_set(self) -> int:
        basis, (m, n) = self.basis, (self.rows.m, self.rows.n)
        status, holds, is_refined, steps = GOING, not len(self.listed), False, 0
        while status == GOING:
            if not (self.gauge() and self.lenience < 65536 and self.spent <= self.budget):
                return UNSETTLED
            if holds and self.width and 4 * self.noise < self.granted:  # x has come in from afar
                self.widen(0.0)
            elif holds:
                if not ((4 * len(self.candidates) > self.crowd and self.pick(False)) or self.pick(True)):
                    if abs(self.misses(0, basis.rank)).max(initial=0) <= self.noise:
                        return FOUND
                    self.lenience *= 1.5 if is_refined else 1
                    self.stale = is_refined = True
                basis.move[:] = 0
            holds, rank = False, basis.rank
            if rank < len(self.listed):
                status = self.take_in()
            if status == GOING and basis.rank == len(self.listed):
                holds = self.newton_step()
            steps += basis.rank <= rank or basis.rank == len(self.listed)
            if steps == 200 + m + 20 * min(m, n):
                steps, self.lenience = 0, 2 * self.lenience
            self.spent += (8.0 * rank + (40.0 if self.is_bounded else 10.0)) * n + 1000
        return status

    def stretch(self, pushes: Vector, row: Vector, step: Real) -> Real:
        """How much longer a step on a row may be, since it does not move the entries that bounds hold."""
        rooms, moving = pushes / (step * row), in_turn(np.where(pushes == 0, row * row, 0))
        return max(min(rooms[rooms > 0].min(initial=1e6), 1 / moving), 1.0)

    def sweep(self, z: Vector, weights: Vector, relax: float, some: Any) -> Real:
        """Hildreth's step on each of some rows. Return the longest."""
        rows, path, longest = self.rows, self.path, 0.0
        columns, starts, scales = rows.pattern
        for i in some:
            values, places = rows.values[starts[i] : starts[i + 1]], columns[starts[i] : starts[i + 1]]
            is_short = 0 < len(values) <= RUN
            reached = (values * path.x[places]).cumsum()[-1] * scales[i] if is_short else rows.products([i], path.x)[0]
            above, below = relax * (reached - rows.upper[i]), relax * (reached - rows.lower[i])
            if step := min(max(above, -weights[i]), below):
                longest = max(longest, abs(step))
                if self.is_bounded:
                    factor = self.stretch(z[places] - path.x[places], values * scales[i], step)
                    step = min(max(factor * above, -weights[i]), factor * below)
                weights[i] += step
                z[places] -= step * scales[i] * values
                path.x[places] = np.minimum(np.maximum(z[places], path.low[places]), path.high[places])
        return longest

    def by_sweeps(self) -> int:
        """It is GOING once the sweeps have cost as much as a basis would. Their rows are left listed."""
        rows, z, weights = self.rows, self.x0.copy(), np.zeros(self.rows.m)
        status, relax, halfway, rounds = UNSETTLED, 1.0, 0.0, 0
        row_cost = (40.0 if self.is_bounded else 16.0) * rows.entries / rows.m + 20
        while True:
            longest, some = self.sweep(z, weights, relax, range(rows.m)), np.flatnonzero(weights)
            self.spent, rank = self.spent + (row_cost * rows.m + rows.n), min(len(some), rows.n)
            if not self.gauge():
                break
            if longest <= self.noise or (rank <= self.most and self.spent >= 4.0 * rank * rank * rows.n):
                status = FOUND if longest <= self.noise else GOING
                break
            if not halfway and 2 * self.spent > self.budget:
                halfway = longest
            if self.spent > self.budget:
                if not 100 * longest < halfway:
                    break
                self.budget, halfway = 2 * self.budget, longest  # they converge well enough to go on
            for _ in range(7):
                self.spent += row_cost * len(some)
                if self.sweep(z, weights, relax, some) <= self.noise:
                    break
            rounds += 1
            relax = min(max(2 - 64 / rounds, 1.5), 1.95)  # a slow run shows that more would pay
        self.enlist(some, weights[some], weights[some] > 0)
        self.path, self.stale, self.budget = Path(self.path.low, self.path.high, z), len(some) > 0, 2 * self.budget
        return status

    def settle(self) -> int:
        """Weights that have been far larger on the way leave their rounding in x, which is then formed anew."""
        status = self.by_sweeps() if self.rows.is_sparse else GOING
        status = self.by_active_set() if status == GOING else status
        for _ in range(2):
            if status == FOUND and self.peak > 256 * self.scale(len(self.listed)):
                self.path = Path(self.path.low, self.path.high, self.x0 - self.rows.combine(self.listed, self.weights))
                self.peak, self.stale = 0.0, True
                self.basis.keep(0)
                status = self.by_active_set()
        return status


def project_polyhedron(x: Vector, *arguments: Any) -> Projection:
    *table, low, high, budget, _, rescue = arguments
    with np.errstate(all="ignore"):
        if (found := by_tableau(rows := Table(x.size, *table), x, low, high, budget)) is not None:
            return deliver(x, found)
        dual = Dual(rows, x, low, high, budget)
        if (status := dual.settle()) == FOUND:
            return deliver(x, dual.path.x)
        if not (rescue and dual.start < np.inf):
            return deliver(x, np.full(x.size, np.nan))
        rescue[0](nearest := x.copy(), status == EMPTY, *rescue[1:])
        return deliver(x, nearest)
