"""Dykstra's sweeps over convex sets, towards the common point that is nearest to a given one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from crmfast._kinds import Kind, StepKind
from crmfast._polyhedra.merge import groups_of, merged_kernel
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._polyhedra.projection import project_with_duals
from crmfast._runtime.history import State
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Method, Plan, Set, kernels_of
from crmfast._runtime.result import STATE_VERSION, Result
from crmfast._solve.plan import Posed, plan
from crmfast._util import checks
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.types import Array, ArrayLike
from crmfast.sets._composite import Product
from crmfast.sets._custom import Custom
from crmfast.sets._mapped import Mapped, bare_kernel, whole_space
from crmfast.sets._nesting import members_of, opened

Solve = Callable[..., Result]  # the compiled one or the reference; either takes a plan for its sets


class Dykstra(Method):
    """Private, as only `nearest` makes the checks that its residual rests on. No result that a caller gets holds it."""

    _step_kind = StepKind.DYKSTRA

    def __init__(self) -> None:
        self._define()

    def _rewrite(self, sets: list[Set], layout: Layout, method: Method) -> Plan:
        require_exact(kernels_of(_convex(sets), layout))
        return _Sweep(sets, layout)


DYKSTRA = Dykstra()


class _Ascent(Method):
    _step_kind = StepKind.ASCENT

    def __init__(self) -> None:
        self._define()


class _Sweep(Plan):
    """Dykstra's algorithm on the sets' exact projections. Each of ``groups`` is one set, or linear ones merged.

    If a set is known through an operator, an ascent on the dual takes its place. The first group that has a projection
    of its own then leads, or else an empty one. A stored state fits only a run with the same ``members``.
    """

    def __init__(self, sets: Sequence[Set], layout: Layout, merging: bool = True) -> None:
        members = members_of(sets)
        self.groups = groups_of(members) if merging else [[i] for i in range(len(members))]
        self.is_merged = len(self.groups) < len(members)
        mapped = [group for group in self.groups if isinstance(members[group[0]], Mapped)]
        if mapped:
            self.groups = ([group for group in self.groups if group not in mapped] or [[]]) + mapped
        self.shadow_of = [g for _, g in sorted((i, g) for g, group in enumerate(self.groups) for i in group)]
        kernels = [_group_kernel([members[i] for i in group], layout) for group in self.groups]
        super().__init__(layout, kernels * 2 if len(kernels) == 1 else kernels, DYKSTRA, _Ascent() if mapped else None)
        images = [kernel.args[0][0].layout.n for kernel in kernels if kernel.kind == Kind.MAPPED]
        self.members = (len(kernels), *images) if mapped else len(self.kernels)


def _group_kernel(sets: Sequence[Set], layout: Layout) -> Kernel:
    if not sets:
        return whole_space(layout)
    return bare_kernel(sets[0], layout) if isinstance(sets[0], Mapped) else merged_kernel(sets, layout)


def _may_be_convex(entry: Set) -> bool:
    """A projection that the caller supplies is taken on trust."""
    return all(part.is_convex or isinstance(part, Custom) for part in opened([entry], Product))


def _convex(sets: Sequence[Set]) -> Sequence[Set]:
    for i, part in enumerate(sets):
        if not _may_be_convex(part):
            raise ValueError(
                f"sets[{i}] ({type(part).__name__}) does not count as convex, and a nearest point can be vouched for "
                "only on convex sets; use solve to find any common point"
            )
    return sets


def require_exact(kernels: Sequence[Kernel]) -> None:
    for i, kernel in enumerate(kernels):
        if kernel.inexact:
            raise ValueError(
                f"sets[{i}] has only an approximate projection, as a Sublevel has, and a nearest point needs exact "
                "ones; use solve to find any common point"
            )


def _resumed(earlier: Result, members: object, options: dict[str, Any]) -> Result | Array:
    """What the run goes on from. Without a memory that fits, that is the point which the run began with."""
    state: Any = earlier._state
    x0: Array = state["x0"]
    fits = state.get("version") == STATE_VERSION and state.get("members") == members and "blocks" in state
    if not fits or Layout.of(earlier.iterate) != Layout.of(x0):
        return x0
    atol, rtol, _ = checks.limits(options["atol"], options["rtol"], options["max_iter"])
    # The sets may be others by now, so the earlier answer may be kept as the best but must not end the run.
    x = np.full_like(x0, np.nan) if earlier.residual <= atol + rtol * _norm(earlier.x) else earlier.x
    fields = earlier.residual, earlier.status, earlier.iterations, earlier.projections, earlier.iterate
    return Result(x, *fields, None, {**state, "method": DYKSTRA})


def _norm(point: Array) -> float:
    return safe_norm(Layout.of(point).flat(point))


def _show_each_set(callback: Callable[[State], object], shadow_of: list[int], state: State) -> object:
    state.shadows = state.shadows[shadow_of]
    return callback(state)


def _run(solve: Solve, posed: Posed, x0: Result | Array, options: dict[str, Any]) -> Result:
    sweep = cast(_Sweep, posed.plan)
    if sweep.shadow_of != [*range(len(sweep.groups))] and (callback := options.get("callback")) is not None:
        checks.function("callback", callback)
        options = {**options, "callback": partial(_show_each_set, callback, sweep.shadow_of)}
    return solve(posed, _resumed(x0, sweep.members, options) if type(x0) is Result else x0, **options)


def _explain(*arguments: Any) -> Any:
    from crmfast._convex.explain import of_sweep

    return of_sweep(*arguments)


def _is_empty(polyhedron: Polyhedron, point: Array) -> bool:
    found = project_with_duals(polyhedron._rows, None, None, point.ravel())
    return found is not None and found.point is None


def find_nearest(solve: Solve, parts: Sequence[Set], x0: ArrayLike | Result, options: dict[str, Any]) -> Result:
    """`nearest`, by the compiled solver or the reference."""
    if (earlier := x0 if type(x0) is Result else None) is not None and "x0" not in (earlier._state or {}):
        raise ValueError("x0 is a result of solve, which nearest cannot continue; give a point, such as its x")
    point = checks.frozen("x0", x0 if earlier is None else (earlier._state or {})["x0"])
    if earlier is not None and (limits := (earlier._state or {}).get("limits")):  # a batch's row, which has no memory
        again = {"atol": limits[0], "rtol": limits[1], "max_iter": earlier.iterations, "threads": options["threads"]}
        earlier = find_nearest(solve, parts, point, again) if earlier.iterations and not earlier.converged else None
    sweep = cast(_Sweep, plan(parts, Layout.of(point), DYKSTRA))
    found = _run(solve, Posed(sweep, parts, point), earlier or point, options)
    if found.status == "nonfinite":
        for entry in members_of(parts):
            if isinstance(entry, Polyhedron) and _is_empty(entry, point):
                from crmfast._convex.explain import empty_error

                raise empty_error(entry, point, parts)
        if sweep.is_merged:  # the linear sets may not meet, and then only sweeps over them have a residual
            sweep = _Sweep(parts, sweep.layout, merging=False)
            found = _run(solve, Posed(sweep, parts, point), earlier or point, options)
    state = {"x0": point, "members": sweep.members}
    if not found.converged:
        state = {**(found._state or {}), **state}
        state.pop("method", None)
    elif found._explain is None:
        found._explain = _explain, parts, sweep.groups, sweep.kernels, point, found._blocks(2, len(sweep.kernels) - 1)
    found._restate(state)
    return found
