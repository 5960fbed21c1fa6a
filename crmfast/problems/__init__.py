"""Problems from elsewhere in mathematics, posed as sets for `crmfast.solve`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from crmfast._runtime.objects import Frozen, Set
from crmfast._util import checks, memory
from crmfast._util.types import Array, ArrayLike
from crmfast.problems._compact import Compact, Literal
from crmfast.problems._grid import Grid
from crmfast.problems._lifted import Lifted
from crmfast.problems._newton import suggestions

__all__ = ["BoundaryValueProblem", "Jump", "boundary_value"]


class Jump(Frozen):
    """The right side f(t, y, y') that is ``below`` where y < 0 and ``above`` elsewhere. The defaults are the paper's.

    In the product and compact forms its projections are compiled.
    """

    below: float
    above: float

    def __init__(self, below: float = -1.0, above: float = 1.0) -> None:
        self._define(below=checks.number("below", below), above=checks.number("above", above))

    def __call__(self, t: ArrayLike, y: ArrayLike, slope: ArrayLike) -> Array:
        return np.where(np.less(y, 0), self.below, self.above)


class BoundaryValueProblem(Frozen):
    """What `boundary_value` returns: ``sets``, the interior points ``t``, and the ways from y to a point and back."""

    def __init__(
        self,
        f: Callable[..., Any],
        interval: ArrayLike,
        boundary: ArrayLike,
        points: int,
        *,
        form: str | None = None,
        projection: str | None = None,
    ) -> None:
        checks.function("f", f)
        interval, boundary = _pair("interval", interval), _pair("boundary", boundary)
        points = checks.integer("points", points, least=1)
        if not 1e-150 < interval[1] - interval[0] < 1e150:
            raise ValueError(f"interval is {interval}; its length b - a must be positive, from 1e-150 to 1e150")
        if not abs(boundary[1] - boundary[0]) < np.inf:
            raise ValueError(f"boundary is {boundary}, whose difference is too large for float64")
        if form is None:
            form = "lifted" if projection is None else "compact"
        if form not in ("lifted", "compact", "product"):
            raise ValueError(f"form {form!r} is unknown; choose 'lifted', 'compact' or 'product'")
        if projection not in (None, "branch", "nearest"):
            raise ValueError(f"projection {projection!r} is unknown; choose 'branch' or 'nearest'")
        if projection is not None and form == "lifted":
            raise ValueError("projection is no choice in the lifted form; give form='compact' or form='product'")
        levels = (f.below, f.above) if type(f) is Jump else None
        if projection == "nearest" and (levels is None or points < 2):
            raise ValueError("projection='nearest' needs an f that is a Jump, and 2 or more points")
        if form == "product" and points < 3:
            raise ValueError(f"points is too small ({points}); form='product' needs 3 or more")
        memory.require(points * (points + 500 if form == "product" else 100), f"points={points}", "take fewer points")
        self._grid = grid = Grid(f, interval, boundary, points)
        self._form: Lifted | Compact | Literal
        if form == "lifted":
            self._form = Lifted(grid)
        else:
            compact = Compact(grid, levels, projection == "nearest")
            self._form = compact if form == "compact" else Literal(compact)
        self._sets = self._form.sets(self)
        self._define(f=f, interval=interval, boundary=boundary, points=points, form=form, projection=projection)

    @property
    def sets(self) -> list[Set]:
        """The equations and then the affine set that ties them together; in the product form, each equation."""
        return list(self._sets)

    @property
    def t(self) -> Array:
        """The interior points of the grid."""
        return self._grid.t

    def start(self, values: ArrayLike | None = None) -> Array:
        """The point for a guess at y: one number, or one for each interior point. The default is the chord."""
        chord = self._grid.chord
        y = chord if values is None else checks.array("values", values, real=True)
        if y.shape not in ((), chord.shape):
            raise ValueError(
                f"values has shape {y.shape}; give one number, or {chord.size}: one for each interior point"
            )
        return self._form.start(np.full(chord.shape, y))

    def solution(self, x: Any) -> Array:
        """y at the interior points, from a point such as ``result.x``. Rows of points give rows of y."""
        point = checks.numbers("x", getattr(x, "x", x))
        if point.dtype.kind == "c" or point.shape[-1:] != (self._form.size,):
            found = f"{point.dtype} of shape {point.shape}"
            raise ValueError(f"x is {found}, but this problem's points are {self._form.size} real numbers")
        return self._form.solution(point)

    def defects(self, x: Any) -> Array:
        """2 y[k] - y[k - 1] - y[k + 1] + h² f at each interior point, for ``y = solution(x)``. A solution has zeros."""
        y, grid = self.solution(x), self._grid
        ends = np.ones((*y.shape[:-1], 1))
        rows = np.concatenate([grid.first * ends, y, grid.last * ends], axis=-1).reshape(-1, y.shape[-1] + 2)
        return np.reshape([grid.defects(row[:-2], row[1:-1], row[2:]) for row in rows], y.shape)

    def _advise(self, x: Array) -> Iterator[Array]:
        """Points for a slow run to try, whose best point is x."""
        for found in suggestions(self._grid, self._form.solution(x)):
            yield self._form.point(found.y, found.slope)


def boundary_value(
    f: Callable[..., Any],
    interval: ArrayLike,
    boundary: ArrayLike,
    points: int,
    *,
    form: str | None = None,
    projection: str | None = None,
) -> BoundaryValueProblem:
    """Pose y'' = f(t, y, y') on ``interval = (a, b)``, with ``boundary = (y(a), y(b))``, by central differences.

    ``f`` takes three arrays, with an entry for each of the ``points`` evenly spaced interior points, and may jump.
    Solve with ``result = solve(problem.sets, problem.start())`` and read y from ``problem.solution(result.x)``.
    If the default method is slow, as on a stiff problem, it tries the points that damped Newton steps lead to.

    The "lifted" form has the unknowns y, y' and y'', and needs about as many steps on any grid. The "product" form is
    the paper's, with a set for each equation. It needs far more steps, and each costs O(points²); the "compact" form
    drops the copies that no equation touches, for O(points). In these two, ``projection`` follows a "branch" of f,
    which is the default, or is the "nearest" point, for a `Jump`. The default form is "lifted", or "compact" if
    ``projection`` is given.
    """
    return BoundaryValueProblem(f, interval, boundary, points, form=form, projection=projection)


def _pair(name: str, value: ArrayLike) -> tuple[float, float]:
    pair = checks.array(name, value, real=True)
    if pair.shape != (2,):
        raise ValueError(f"{name} has shape {pair.shape}; it must be two numbers, one for each end")
    return float(pair[0]), float(pair[1])
