"""`nearest` on linear sets, by one projection on all. _solve/single.pyx repeats it for a polyhedron and a box."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from crmfast._polyhedra.gains import gain_of
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._polyhedra.projection import projection_kernel, settle_or_nan
from crmfast._polyhedra.system import LINEAR, System
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, kernels_of
from crmfast._runtime.result import Result
from crmfast._solve import single
from crmfast._solve.plan import as_sets
from crmfast._solve.second_look import measure_again
from crmfast._solve.sweeps import Solve, find_nearest
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.sums import allowance, norm
from crmfast._util.types import Array, ArrayLike, Vector
from crmfast.sets._affine import Affine, Subspace
from crmfast.sets._nesting import Composite, members_of
from crmfast.sets._reading import read_parts
from crmfast.sets._spectral import PSDCone
from crmfast.sets._tied import Tied

FEW = 32  # equations of an Affine. It has factorised them, so with more a sweep is far cheaper than a basis of them.
FEWEST_ROWS = 40  # of a semidefinite matrix. With fewer, compiled sweeps are quicker than Newton's steps in NumPy.
OPENINGS = (*LINEAR, Composite, Subspace, PSDCone, Tied)  # the sets for which there may be a better way than sweeps


def _system(members: Sequence[Set], kernels: list[Kernel], layout: Layout) -> System:
    """The first set keeps the last one."""
    kept = members[0]._derived_data.get("system")
    if kept is None or kept[0] != kernels:
        kept = members[0]._derived_data["system"] = kernels, System(members, layout)
    system: System = kept[1]
    return system


def settle_together(x: Vector, is_empty: bool, sets: Sequence[Set], layout: Layout) -> None:
    """The rescue of the compiled path."""
    system = System(sets, layout)
    settle_or_nan(x, is_empty, system.rows, system.low, system.high)


def is_direct(members: Sequence[Set]) -> bool:
    """Whether these sets are projected on all at once."""
    if not all(isinstance(entry, LINEAR) and entry.is_convex for entry in members):
        return False
    if any(isinstance(entry, Polyhedron) for entry in members):
        return True
    return len(members) > 1 and not any(isinstance(entry, Affine) and entry.matrix.shape[0] > FEW for entry in members)


def is_for_newton(parts: Sequence[Set], shape: tuple[int, ...]) -> bool:
    has_cone = any(isinstance(entry, PSDCone) for entry in parts)
    return has_cone and len(parts) == len(shape) == 2 and shape[0] >= FEWEST_ROWS


def budget_of(members: Sequence[Set], n: int, max_iter: int) -> float:
    """The operations of the sweeps that one projection replaces. A polyhedron would need it in each of them."""
    if any(isinstance(entry, Polyhedron) for entry in members):
        return math.inf
    equations = sum(entry.matrix.shape[0] for entry in members if isinstance(entry, Affine))
    return max_iter * (4.0 * equations * n + len(members) * (20.0 * n + 200))


def _bound(kernel: Kernel, x: Vector, size: float, by_twins: bool) -> float:
    kernel = kernel.witness or kernel
    length = kernel.twin(x, *kernel.args)[2] if by_twins else kernel.distance(x)
    rel_error, abs_error = allowance(len(x), kernel.condition, kernel.size)
    return float(length + (rel_error * (size + 2 * length) + abs_error))


def _directly(parts: Sequence[Set], x0: Array, limits: tuple[float, float, int], by_twins: bool) -> Result | None:
    """None if the sets are not for this, or if it does not converge. Each residual is dearer than the one before."""
    members, layout, (atol, rtol, max_iter) = members_of(parts), Layout.of(x0), limits
    if not is_direct(members):
        return None
    kernels_of(parts, layout)  # for an error that names the caller's entry
    kernels, budget = kernels_of(members, layout), budget_of(members, layout.n, max_iter)
    system, start = _system(members, kernels, layout), layout.flat(x0)
    whole = projection_kernel(layout, system.rows, system.low, system.high, budget=budget)
    with np.errstate(all="ignore"):
        x = np.array(whole.twin(start, *whole.args)[0]) if by_twins else whole.project(start)
        if not (size := norm(x)) < np.inf:
            return None
        residual = max(gain_of(entry, layout) for entry in members) * _bound(whole, x, size, by_twins)
        if not residual <= atol + rtol * size:
            residual = np.max([_bound(kernel, x, size, by_twins) for kernel in kernels])
    if not residual <= atol + rtol * size:
        residual = measure_again(members, layout, x[None], atol, rtol)[0]
        if not residual >= 0:
            return None
    point = layout.points(x)
    result = Result(point, residual, "converged", 0, len(members), point.copy(), None, {"x0": x0})
    result._explain = single.explain_linear, tuple(parts), x0, point
    return result


def _fresh_start(x0: ArrayLike | Result, options: dict[str, Any]) -> Array | None:
    """The point whose nearest is wanted, unless the sweeps are to be watched or continued."""
    is_watched = options.get("callback") is not None
    is_watched |= any(options.get(name, False) is not False for name in ("history", "progress"))
    start = (x0._state or {}).get("x0") if isinstance(x0, Result) and x0.converged else x0
    return None if is_watched or start is None or isinstance(start, Result) else checks.frozen("x0", start)


def nearest_by(solve: Solve, sets: object, x0: ArrayLike | Result, options: dict[str, Any]) -> Result:
    """`nearest`, with the compiled solver or the reference: directly, by Newton's steps, or by sweeps."""
    parts = as_sets(sets) if type(sets) in (list, tuple) and sets else read_parts(sets)
    for entry in parts:
        if not isinstance(entry, OPENINGS):  # the usual case, told at little cost
            return find_nearest(solve, parts, x0, options)
    found: Result | int | None = None
    most = options.get("max_projections")  # which only a batch gives
    if (start := _fresh_start(x0, options)) is not None:
        limits = checks.limits(options["atol"], options["rtol"], options["max_iter"])
        if is_for_newton(parts, start.shape):
            from crmfast._solve.semidefinite import by_newton

            steps = limits[2] if most is None else min(limits[2], most // 2)
            found = by_newton(parts, start, (*limits[:2], steps))
        else:
            found = _directly(parts, start, limits, solve is not single.solve)
    if isinstance(found, Result):
        return found
    if found and most is not None:
        options = {**options, "max_projections": max(most - found, 0)}
    result = find_nearest(solve, parts, x0, options)
    result._charge(found or 0)
    return result
