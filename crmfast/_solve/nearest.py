"""The point of an intersection of convex sets that is nearest to a given one."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from crmfast._kinds import Kind, StepKind
from crmfast._polyhedra.merge import merge
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._runtime.history import State
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Method, Plan, Set, kernels_of, public
from crmfast._runtime.result import STATE_VERSION, Result
from crmfast._solve import single
from crmfast._solve.plan import plan
from crmfast._solve.second_look import review_nearest
from crmfast._util import checks
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.sums import allowance, deliver
from crmfast._util.types import Array, ArrayLike, Projection, Vector
from crmfast.sets._composite import Product, part_kernels, union_kernel
from crmfast.sets._custom import UNKNOWN_COST, Custom, checked_projection
from crmfast.sets._nesting import DEEPEST, Composite, NotFound, check_depth, depth, opened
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
        members = list(opened(sets, Intersection))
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
    found = solve(sweep.merged_at(point) or sweep, start, **options)
    if found._doubt is not None:
        atol, rtol, _ = checks.limits(options["atol"], options["rtol"], options["max_iter"])
        review_nearest(list(opened(parts, Intersection)), found, atol, rtol)
    state = {**({} if found.converged else found._state or {}), "x0": point, "members": len(sweep.kernels)}
    state.pop("method", None)
    fields = found.x, found.residual, found.status, found.iterations, found.projections, found.iterate, found.history
    return Result(*fields, state)


def nearest(
    sets: Sequence[Any],
    x0: ArrayLike | Result,
    *,
    atol: float = 1e-10,
    rtol: float = 1e-13,
    max_iter: int = 10_000,
    history: bool = False,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> Result:
    """Find the point of the intersection of convex ``sets`` that is nearest to ``x0``, and return a `Result`.

    The method is Dykstra's, accelerated, and a step projects once on each set. ``x`` lies in the first set, and is
    the nearest point once each set is shifted by at most ``residual``, up to the rounding of ``x0``. So ``converged``
    vouches for nearness as well as feasibility. The options are those of `solve`, and an earlier result of this
    function as ``x0`` goes on. A function, a `Custom` or another package's operator is trusted to be convex.
    """
    options = {"atol": atol, "rtol": rtol, "max_iter": max_iter, "history": history, "callback": callback}
    return find_nearest(single.solve, sets, x0, {**options, "progress": progress, "threads": threads})


class _Projection:
    """Projects on an intersection, as accurately as rounding allows at any scale. A failure gives NaN."""

    def __init__(self, sweep: _Sweep, max_iter: int) -> None:
        self.sweep, self.max_iter = sweep, max_iter
        condition = max(kernel.condition for kernel in sweep.kernels)
        self.size = max(kernel.size for kernel in sweep.kernels)
        # The loop allows rel_error * norm_bound + 8 ε size for rounding, and the bound is about 3 (|x| + |P x|).
        self.rtol = 6 * allowance(sweep.layout.n, condition)[0]
        self.floor = 32 * 2.0**-53 * self.size

    def _attempts(self, x: Array) -> Iterator[Plan]:
        """Compiled sweeps are mostly quicker than merged sets, so they come first."""
        if not self.sweep.has_polyhedron:
            yield self.sweep
        if (merged := self.sweep.merged_at(x)) or self.sweep.has_polyhedron:
            yield merged or self.sweep

    def __call__(self, solve: Solve, x: Array) -> Array:
        size = _norm(x)
        atol = self.rtol * size + self.floor
        for attempt in self._attempts(x) if size < math.inf else ():
            found = solve(attempt, x, atol=atol, rtol=self.rtol, max_iter=self.max_iter)
            # Sets that meet at a narrow angle magnify the rounding, and the run stalls a little short.
            if found.residual <= (1e-10 + self.rtol) * (size + _norm(found.x)) + self.floor:
                return found.x
        return np.full_like(x, np.nan)


def project_intersection(x: Vector, compiled: object, projection: _Projection, solve: Solve) -> Projection:
    layout = projection.sweep.layout
    return deliver(x, layout.flat(projection(solve, layout.points(x.copy()))))


@public
class Intersection(Composite):
    """The points that lie in all of the convex ``sets``. Its projection is `nearest`, run until rounding stops it.

    If ``max_iter`` steps leave a relative residual above 1e-10, as they do when the sets do not meet, ``project`` and
    the methods that rest on it raise an error that is both a RuntimeError and a ValueError. So do those of a `Union`
    or a `Product` that holds it. A run of `solve` ends as "nonfinite".
    """

    max_iter: int
    is_convex = True

    def __init__(self, sets: Sequence[Any], *, max_iter: int = 10_000) -> None:
        parts = tuple(_convex(read_parts(sets)))
        if max(map(depth, parts)) >= DEEPEST:  # intersections of intersections are run as one in any case
            check_depth(parts := tuple(opened(parts, Intersection)))
        self.is_affine = all(part.is_affine for part in parts)
        self._define(sets=parts, max_iter=checks.integer("max_iter", max_iter))

    def _make_kernel(self, layout: Layout) -> Kernel:
        part_kernels(self.sets, [layout] * len(self.sets))  # for a Misfit that names the part
        projection = _Projection(_Sweep(self.sets, layout), self.max_iter)
        compiled = checked_projection(layout, partial(projection, single.solve))
        condition = projection.rtol * 2.0**50  # makes a run's allowance for rounding 2 rtol * norm_bound
        return Kernel(
            Kind.INTERSECTION, project_intersection, layout, compiled, projection,
            cost=UNKNOWN_COST + 120.0 * layout.n, condition=condition, size=4 * projection.size, calls_python=True,
            witness=union_kernel(layout, tuple(k.witness or k for k in projection.sweep.kernels), farthest=True),
        )  # fmt: skip

    def _measure(self, layout: Layout, points: Array) -> Array:
        return reduce(np.maximum, (part._measure(layout, points) for part in opened(self.sets, Intersection)))

    def _projection_failed(self) -> None:
        raise NotFound(
            f"the point of the Intersection nearest to x was not found in max_iter={self.max_iter} steps; its sets "
            "may not meet, or barely touch; nearest(sets, x) tells more"
        )
