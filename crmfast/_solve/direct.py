"""`nearest` on linear sets, by one projection on all. _solve/single.pyx repeats it for a polyhedron and a box."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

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
from crmfast.sets._affine import Affine
from crmfast.sets._nesting import Composite, members_of
from crmfast.sets._reading import read_parts

FEW = 32  # equations of an Affine. It has factorised them, so with more a sweep is far cheaper than a basis of them.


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


def _directly(parts: Sequence[Set], x0: Array, limits: tuple[float, float, int], by_twins: bool) -> Result | None:
    """None if the sets are not for this, or if it does not converge."""
    members, layout, (atol, rtol, max_iter) = members_of(parts), Layout.of(x0), limits
    if not all(isinstance(entry, LINEAR) and entry.is_convex for entry in members):
        return None
    kernels_of(parts, layout)  # for an error that names the caller's entry
    kernels, budget = kernels_of(members, layout), math.inf
    if not any(isinstance(entry, Polyhedron) for entry in members):
        if len(members) == 1 or any(isinstance(entry, Affine) and entry.matrix.shape[0] > FEW for entry in members):
            return None
        budget = max_iter * sum(kernel.cost for kernel in kernels)
    system, start = _system(members, kernels, layout), layout.flat(x0)
    whole = projection_kernel(layout, system.rows, system.low, system.high, budget=budget)
    with np.errstate(all="ignore"):
        x = np.array(whole.twin(start, *whole.args)[0]) if by_twins else whole.project(start)
        if not (size := norm(x)) < np.inf:
            return None
        residual = 0.0
        for kernel in (kernel.witness or kernel for kernel in kernels):
            length = kernel.twin(x, *kernel.args)[2] if by_twins else kernel.distance(x)
            rel_error, abs_error = allowance(layout.n, kernel.condition, kernel.size)
            residual = np.maximum(residual, length + (rel_error * (size + 2 * length) + abs_error))
    if not residual <= atol + rtol * size:
        residual = measure_again(members, layout, x[None], atol, rtol)[0]
        if not residual >= 0:
            return None
    point = layout.points(x)
    result = Result(point, residual, "converged", 0, len(members), point.copy(), None, {"x0": x0})
    result._explain = single.explain_linear, tuple(parts), x0, point
    return result


def nearest_by(solve: Solve, sets: object, x0: ArrayLike | Result, options: dict[str, Any]) -> Result:
    """`nearest`, with the compiled solver or the reference: directly if it can be, else by sweeps."""
    parts = as_sets(sets) if type(sets) in (list, tuple) and sets else read_parts(sets)
    for entry in parts:
        if not isinstance(entry, LINEAR) and not isinstance(entry, Composite):  # the usual case, told at little cost
            return find_nearest(solve, parts, x0, options)
    is_watched = options.get("callback") is not None
    is_watched |= any(options.get(name, False) is not False for name in ("history", "progress"))
    start = (x0._state or {}).get("x0") if isinstance(x0, Result) and x0.converged else x0
    if not is_watched and start is not None and not isinstance(start, Result):
        limits = checks.limits(options["atol"], options["rtol"], options["max_iter"])
        if found := _directly(parts, checks.frozen("x0", start), limits, solve is not single.solve):
            return found
    return find_nearest(solve, parts, x0, options)
