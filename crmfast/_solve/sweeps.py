"""Dykstra's sweeps over convex sets, towards the common point that is nearest to a given one."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from crmfast._kinds import StepKind
from crmfast._polyhedra.merge import merge
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._runtime.objects import Method, Plan, Set, kernels_of
from crmfast._runtime.result import STATE_VERSION, Result
from crmfast._solve.plan import Posed, plan
from crmfast._util import checks
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.types import Array, ArrayLike
from crmfast.sets._composite import Product
from crmfast.sets._custom import Custom
from crmfast.sets._nesting import members_of, opened
from crmfast.sets._reading import read_parts

Solve = Callable[..., Result]  # the compiled one or the reference; either takes a plan for its sets


class Dykstra(Method):
    """Private, as only `nearest` makes the checks that its residual rests on. No result that a caller gets holds it."""

    _step_kind = StepKind.DYKSTRA

    def __init__(self) -> None:
        self._define()

    def _rewrite(self, sets: list[Set], layout: Layout, method: Method) -> Plan:
        return _Sweep(_convex(sets), layout)


_DYKSTRA = Dykstra()


class _Sweep(Plan):
    """Dykstra's algorithm on the sets' exact projections. An intersection gives its own sets."""

    def __init__(self, sets: Sequence[Set], layout: Layout) -> None:
        for i, kernel in enumerate(kernels_of(sets, layout)):
            if kernel.inexact:
                raise ValueError(
                    f"sets[{i}] has only an approximate projection, as a Sublevel has, and a nearest point needs exact "
                    "ones; use solve to find any common point"
                )
        members = members_of(sets)
        super().__init__(layout, kernels_of(members * 2 if len(members) == 1 else members, layout), _DYKSTRA)
        self.merged, self.has_polyhedron = merge(members, layout), any(isinstance(s, Polyhedron) for s in members)

    def merged_at(self, point: Array) -> Plan | None:
        """The first linear set projects on them all. The others stay, so that the residual still measures each."""
        if self.merged is None or (kernel := self.merged.kernel(point)) is None:
            return None
        i = self.merged.index
        return Plan(self.layout, [*self.kernels[:i], kernel, *self.kernels[i + 1 :]], _DYKSTRA)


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


def _resumed(earlier: Result, members: int, options: dict[str, Any]) -> Result | Array:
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
    return Result(x, *fields, None, {**state, "method": _DYKSTRA})


def _norm(point: Array) -> float:
    return safe_norm(Layout.of(point).flat(point))


def find_nearest(solve: Solve, sets: object, x0: ArrayLike | Result, options: dict[str, Any]) -> Result:
    """`nearest`, by the compiled solver or the reference."""
    parts = read_parts(sets)
    if isinstance(x0, Result) and "x0" not in (x0._state or {}):
        raise ValueError("x0 is a result of solve, which nearest cannot continue; give a point, such as its x")
    point = checks.frozen("x0", (x0._state or {})["x0"] if isinstance(x0, Result) else x0)
    sweep = cast(_Sweep, plan(parts, Layout.of(point), _DYKSTRA))
    start = _resumed(x0, len(sweep.kernels), options) if isinstance(x0, Result) else point
    found = solve(Posed(sweep.merged_at(point) or sweep, parts, point), start, **options)
    state = {**({} if found.converged else found._state or {}), "x0": point, "members": len(sweep.kernels)}
    state.pop("method", None)
    fields = found.x, found.residual, found.status, found.iterations, found.projections, found.iterate, found.history
    result = Result(*fields, state, (found.clearance, found._evidence) if found.infeasible else None)
    result._explain = found._explain
    return result
