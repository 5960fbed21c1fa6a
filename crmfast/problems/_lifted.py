"""A boundary value problem as two sets that meet at a wide angle, however fine the grid.

A point is three rows: y, y' and y'' at the interior points, scaled to the units of y. One set says that the equation
holds at each point, the other that the rows are differences of each other.
"""

import math

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._util.layout import Layout
from crmfast._util.sums import deliver
from crmfast._util.types import Array, Projection, Vector
from crmfast.problems._grid import Grid, GridSet
from crmfast.sets._custom import python_kernel

# The most of df/dy that the scales follow. Where f is far steeper on the chord than at the solution, as an exponential
# is, the rows of y' and y'' would else shrink below the tolerance, and a wrong y would pass.
STIFFEST = 1e12
_COMPASS = np.array([[1.0, -1.0, 0.0, 0.0], [0.0, 0.0, 1.0, -1.0]])  # the y and y' of four directions


def sweep(rows: Vector, gains: Vector, opening: float, b: float, c: float) -> tuple[Vector, float]:
    """The nearest rows (y, b y', c y'') of differences on [0, 1] with y(0) = 0, and their y(1).

    This is a least-squares control problem whose state is a value and a slope and whose control is y''. A backward pass
    gathers what the later points ask of the state, and a forward pass follows it. Both only add up small steps, where
    the normal equations would have a condition of N⁴.
    """
    n = rows.shape[1]
    h, for_value, for_slope, out, gain = 1 / (n + 1), 0.0, 0.0, np.empty((3, n)), gains.reshape(n, 3).tolist()
    for k, (y, dy, ddy) in reversed(list(enumerate(rows.T.tolist()))):
        carried = for_slope + h * for_value
        pull = (0.5 * h * (b * dy) + c * ddy) + h * carried
        out[2, k] = gain[k][2] * pull
        for_value, for_slope = for_value + (y - gain[k][0] * pull), carried + (b * dy - gain[k][1] * pull)
    slope = opening * (for_slope + h * for_value)
    value = h * slope
    for k, wanted in enumerate(out[2].tolist()):
        bend = (wanted - gain[k][0] * value) - gain[k][1] * slope
        out[:, k] = value, b * (slope + 0.5 * h * bend), c * bend
        slope = slope + h * bend
        value = value + h * slope
    return out.ravel(), value


def project_differences(
    x: Vector, chord: Vector, gains: Vector, closing: Vector, opening: float, b: float, c: float
) -> Projection:
    """Sweep with a free right end, then close that end along the one direction that keeps the point nearest."""
    rows, end = sweep((x - chord).reshape(3, -1), gains, opening, b, c)
    return deliver(x, chord + (rows - end * closing))


class Lifted:
    """The scales of the rows, and the two projections."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.size = grid, 3 * grid.t.size
        # In a mode with y'' = -k² y, the sets are lines with the slopes -c k² and c df/dy. So c is about the inverse
        # of the geometric mean of the two, for the lowest mode, and b does the same for df/dy'. The factors 2 flatten
        # the graph a little, which costs easy problems a few steps and saves stiff ones many.
        slope = np.full(grid.t.size, (grid.last - grid.first) / grid.length)
        with np.errstate(all="ignore"):
            rates = np.abs(grid.gradient(grid.chord, slope, grid.f(grid.chord, slope)))
            rates *= [[grid.length**2], [grid.length]]
            by_y, by_slope = np.minimum(np.where(np.isfinite(rates), rates, 0.0).mean(axis=1), [STIFFEST, 1e30])
        self.c = 1 / (2 * math.pi * math.sqrt(math.pi**2 + by_y))
        self.b = 2 * self.c * math.sqrt(math.pi * (math.pi + by_slope))
        self.chord = np.stack([grid.chord, slope * (self.b * grid.length), 0 * slope])
        with np.errstate(all="ignore"):
            self.anchor = self.member(self.chord[0], self.chord[1])

    def sets(self, problem: object) -> list[GridSet]:
        size = self.size
        return [GridSet(problem, 0, size, self.equation), GridSet(problem, 1, size, self.differences, affine=True)]

    def start(self, y: Array) -> Array:
        # The slopes ignore the ends, so that a guess which misses the boundary values is not taken for a steep one.
        slope = self.b * (y.size + 1) * np.gradient(y) if y.size > 1 else self.chord[1]
        with np.errstate(all="ignore"):
            point = self.member(y, slope)
        return np.where(np.isfinite(point), point, 0.0).ravel()

    def point(self, y: Array, slope: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.member(y, slope * (self.b * self.grid.length)).ravel()

    def solution(self, x: Array) -> Array:
        return x[..., : self.size // 3].copy()

    def height(self, y: Array, slope: Array) -> Array:
        length = self.grid.length
        return self.c * length * length * self.grid.f(y, slope / (self.b * length))

    def member(self, y: Array, slope: Array) -> Array:
        return np.array([y, slope, self.height(y, slope)])

    def equation(self, layout: Layout) -> Kernel:
        return python_kernel(layout, self.onto_graph)

    def onto_graph(self, flat: Array) -> Array:
        """At each grid point, the nearest of a few members of the graph of f. Being a member, it cannot mislead."""
        x = flat.reshape(3, -1)
        with np.errstate(all="ignore"):
            below = self.member(x[0], x[1])
            best, apart = _nearer(x, below, self.anchor)
            reach = np.maximum(apart, 1e-6 * np.abs(x[:2]).max() + 1e-300)
            around = np.array([self.height(x[0] + dy * reach, x[1] + ds * reach) for dy, ds in _COMPASS.T])
            ahead, behind = around[::2], around[1::2]
            best, apart = _nearer(x, best, self.along_tangent(x, below, (ahead - behind) / (2 * reach)))
            bent = ~(np.abs(ahead + behind - 2 * below[2]) <= 0.25 * reach).all(axis=0)
            if bent.any():
                best, apart = _nearer(x, best, self.sideways(x, below[2], around, reach))
                for _ in range(2):
                    nudge = 1e-8 * (np.abs(best[:2]).max() + 1e-100)
                    moved = np.array([self.height(best[0] + nudge, best[1]), self.height(best[0], best[1] + nudge)])
                    best, apart = _nearer(x, best, self.along_tangent(x, best, (moved - best[2]) / nudge))
        return best.ravel()

    def along_tangent(self, x: Array, base: Array, gradient: Array) -> Array:
        """The member above the projection of x on the plane through ``base`` with this gradient."""
        rise = x[2] - base[2] - (gradient * (x[:2] - base[:2])).sum(axis=0)
        move = gradient * (rise / (1 + (gradient * gradient).sum(axis=0)))
        return self.member(*(x[:2] + np.where(np.isfinite(move), move, 0.0)))

    def sideways(self, x: Array, height: Array, around: Array, reach: Array) -> Array:
        """Bisect for where the graph comes level with x: this finds a jump, a steep wall or the edge of f's domain."""
        side = np.where(np.isnan(height), 0.0, np.sign(height - x[2]))
        direction = _COMPASS[:, np.nan_to_num(side * (around - x[2]), nan=np.inf).argmin(axis=0)]
        far, factor = reach, 2.0**-32
        for _ in range(14):
            factor = math.sqrt(factor)
            near = far * factor
            far = np.where(side * (self.height(*(x[:2] + near * direction)) - x[2]) <= near, near, far)
        return self.member(*(x[:2] + far * direction))

    def differences(self, layout: Layout) -> Kernel:
        n, b, c = self.size // 3, self.b, self.c
        h, gains = 1 / (n + 1), np.empty((n, 3))
        yy = ys = ss = 0.0  # the Riccati matrix: what the later points cost, as a quadratic in the value and the slope
        for k in reversed(range(n)):
            ys, ss = ys + h * yy, ss + h * (2 * ys + h * yy)
            by_y, by_slope, weight = h * ys, h * (ss + 0.5 * b * b), c * c + h * h * (ss + 0.25 * b * b)
            gains[k] = by_y / weight, by_slope / weight, 1 / weight
            yy, ys = yy + 1 - by_y * by_y / weight, ys - by_y * by_slope / weight
            ss += b * b - by_slope * by_slope / weight
        opening = 1 / (ss + h * (2 * ys + h * yy))
        right_end = np.zeros((3, n))
        right_end[:, -1] = 1, h / b, 0.5 * h * h / c
        closing, end = sweep(right_end, gains, opening, b, c)
        arguments = self.chord.ravel(), gains.ravel(), closing / end, opening, b, c
        size = float(np.abs(self.chord).max()) * math.sqrt(n)
        return Kernel(Kind.DIFFERENCES, project_differences, layout, *arguments, size=size, condition=math.log2(n))


def _nearer(x: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """In each column the nearer of two points, and its distance. NaN is farthest."""
    scale = np.abs(x).max() or 1.0
    apart, other = (scale * np.linalg.norm((point - x) / scale, axis=0) for point in (first, second))
    return np.where((other < apart) | np.isnan(apart), second, first), np.fmin(apart, other)
