"""The projection on unit rows and on bounds ``low <= x <= high``, each of which may be None for no bounds."""

import math
from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._polyhedra.active_set import EMPTY, FOUND, project_polyhedron
from crmfast._polyhedra.found import Found
from crmfast._polyhedra.rows import Rows, shortfall
from crmfast._runtime.kernel import Borrowed, Kernel
from crmfast._util.layout import Layout
from crmfast._util.sums import EPSILON, norm
from crmfast._util.types import Vector
from crmfast.sets._custom import flat_python_kernel

PATIENCE = 1e12  # the operations of a last attempt

Bound = Vector | None


def _filled(n: int, low: Bound, high: Bound) -> tuple[Vector, Vector]:
    return np.full(n, -np.inf if low is None else low, float), np.full(n, np.inf if high is None else high, float)


def _arguments(n: int, low: Bound, high: Bound) -> tuple[Any, Any] | None:
    """The bounds as the kernel takes them, or None if they cross."""
    if low is None and high is None:
        return 0, 0
    low, high = _filled(n, low, high)
    if (low > high).any():
        return None
    return (low, high) if (low > -np.inf).any() or (high < np.inf).any() else (0, 0)


def _kernel(layout: Layout, rows: Rows, *arguments: object, witness: Kernel | None = None) -> Kernel:
    condition, size = (0.0, 0.0) if witness is None else (witness.condition, witness.size)
    return Kernel(
        Kind.POLYHEDRON, project_polyhedron, layout, *rows.arguments(rows.m), *arguments, work=rows.memory.work,
        cost=100.0 * (rows.entries + rows.n) + 2000, condition=max(rows.memory.condition, condition), size=size,
        convex=True, witness=witness,
    )  # fmt: skip


def _attempt(rows: Rows, low: Bound, high: Bound, x: Vector, budget: float) -> Found | None:
    report = np.zeros(rows.m + rows.n + 1)
    weights, normal = report[: rows.m], report[rows.m : -1]
    if (bounds := _arguments(rows.n, low, high)) is None:
        return Found(None, weights, normal)
    point = _kernel(Layout((rows.n,)), rows, *bounds, float(budget), Borrowed(report), 0).project(x)
    return Found(point if report[-1] == FOUND else None, weights, normal) if report[-1] in (FOUND, EMPTY) else None


def _factoring_cost(rows: Rows) -> float:
    """About the operations that the interior-point method takes."""
    from crmfast._polyhedra.equations import Equations, TooDear, count_entries

    try:
        everything = np.ones(rows.m, bool), np.ones(rows.n, bool)
        return 100.0 * Equations(rows.matrix, count_entries(rows.matrix), *everything).form.work
    except (TooDear, MemoryError):
        return math.inf


def _by_factors(rows: Rows, low: Vector, high: Vector, x: Vector) -> Found | None:
    """The interior-point method's answer, if it bears a check. A proof must reach 10⁶ times the problem's scale."""
    from crmfast._polyhedra.interior import nearest_point

    if (found := nearest_point(rows, low, high, x)) is None or (weights := found.weights) is None:
        return None
    with np.errstate(all="ignore"):
        products = rows.times(point := x if found.point is None else found.point)
        missed = abs(shortfall(products, rows.lower, rows.upper)).max()
        levels = np.where(weights > 0, rows.upper, np.where(weights < 0, rows.lower, products))
        if found.point is not None:
            return found if max(missed, abs(products - levels).max()) <= 1e-11 * (norm(x) + norm(point)) else None
        normal = (weights * rows.scales) @ rows.matrix
        ends = np.where(normal < 0, high, low)
        bounds = np.where(np.isfinite(ends), -normal, 0)
        gap = weights @ (products - levels) + bounds @ np.where(bounds, x - ends, 0)
        is_proof = gap > 1e6 * (norm(x) + missed) * (norm(normal + bounds) + EPSILON * norm(weights))
        return Found(None, weights, bounds) if is_proof else None


def last_resort(rows: Rows, low: Bound, high: Bound, x: Vector, budget: float = math.inf) -> Found | None:
    """For when the kernel's own budget is spent. Before factors are tried, it gets as much as they would cost."""
    cost, budget, tried, found = _factoring_cost(rows), min(budget, PATIENCE), rows.memory.budget, None
    if min(cost, budget) > 2 * tried:
        found = _attempt(rows, low, high, x, tried := min(cost, budget))
    if found is None and (cost <= budget or budget == PATIENCE):
        found = _by_factors(rows, *_filled(rows.n, low, high), x)
    return _attempt(rows, low, high, x, budget) if found is None and budget > 2 * tried else found


def project_with_duals(rows: Rows, low: Bound, high: Bound, x: Vector, budget: float = math.inf) -> Found | None:
    """None if x is not finite, or if about ``budget`` operations did not settle it. Crossed bounds give zeros."""
    found = _attempt(rows, low, high, x, min(budget, rows.memory.budget))
    if found is None and budget > rows.memory.budget and np.isfinite(x).all():
        return last_resort(rows, low, high, x, budget)
    return found


def settle_or_nan(x: Vector, is_empty: bool, rows: Rows, low: Bound, high: Bound) -> None:
    """A kernel's rescue, which overwrites x."""
    found = None if is_empty else last_resort(rows, low, high, x)
    x[:] = np.nan if found is None or found.point is None else found.point


def projection_kernel(
    layout: Layout,
    rows: Rows,
    low: Bound = None,
    high: Bound = None,
    *,
    budget: float = math.inf,
    rescue: list[Any] | None = None,
    witness: Kernel | None = None,
) -> Kernel:
    """It gives NaN if the set is empty or the work fails, unless a ``rescue`` of _kernels/active_set.pxd does more.

    Its points lie within the bounds exactly. Its witness measures the rows and not the bounds, unless one is given.
    """
    if (bounds := _arguments(rows.n, low, high)) is None:
        return flat_python_kernel(layout, lambda x: np.full_like(x, np.nan), convex=True)
    own = rows.memory.budget
    helper = rescue or ([settle_or_nan, rows, low, high] if budget > own else 0)
    return _kernel(layout, rows, *bounds, float(min(budget, own)), 0, helper, witness=witness or rows.farthest(layout))
