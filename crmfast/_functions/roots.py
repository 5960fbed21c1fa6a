"""Roots of real functions: by CRM on the graph, by Newton's method, or by another method of `solve`."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite, isnan, nan
from typing import Any

import numpy as np

from crmfast._functions.explorer import Explorer, find_root_locally
from crmfast._functions.function import WhereReal, real
from crmfast._functions.graph import SAMPLES, explorer, functions, graph_kernel, read_domain
from crmfast._functions.root_run import PATIENCE, SLOW, Run, Tangent
from crmfast._functions.sign_change import UNDERFLOW, length
from crmfast._runtime.history import Recorder, State
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Method, Set
from crmfast._runtime.result import Result
from crmfast._solve.single import solve
from crmfast._util import checks, extras
from crmfast._util.layout import Layout, Misfit
from crmfast._util.types import Array, ArrayLike
from crmfast.methods import CRM, METHODS, read_method
from crmfast.sets._flat import Hyperplane

_UNSET = "".join(["cr", "m"])  # equal to "crm", but told from it: a result continues by its own method
_CRM, _NUMBER = CRM(), Layout(())
_LEVEL = (2 * _CRM.eps) ** 0.5  # the slope below which CRM's step is colinear
_RUNGS = 31  # without a domain, a change of sign is sought up to 2**20 * max(1, |x|) away
_NAMES = ("crm", "newton", "subgradient", "dr", "lt", "auto", "map")


def _estimate_multiplicity(run: Run, before: Tangent | None, now: Tangent) -> float:
    """The multiplicity that two of Newton's steps suggest, if a trial shows that it beats 1.

    Near a root r of multiplicity m the step is (t - r) / m, so m is the change in t over the change in the step.
    """
    if before is None or not (before.reach < inf and now.reach < inf) or not (moved := length(now.t - before.t)):
        return 1.0
    inverse = float(np.dot((now.t - before.t) / moved, now.step - before.step)) / moved
    if not 1 / 64 < inverse < 16 or abs(inverse - 1) < 0.05:
        return 1.0
    plain, bold = (run.tangent(run.inside(now.t - factor * now.step)) for factor in (1.0, 1 / inverse))
    is_better = abs(bold.value) < min(abs(now.value), abs(plain.value)) / 2 and bold.reach < plain.reach / 2
    return 1 / inverse if is_better else 1.0


def _follow_tangents(run: Run, s: Any, crm: CRM | None, multiplicity: float | None) -> None:
    """Take Newton's steps: from the iterate s, or for CRM from the point of the graph that is nearest to (s, z).

    That is CRM's circumcenter, in a form that stays exact where the graph touches the axis and the angles vanish.
    """
    z, before = run.memory.get("height", 0.0), run.memory.get("before")
    before = run.last = Tangent(*before) if before else run.last
    limit, mark, mark_z, age = 0.0, s, z, 0
    while True:
        local = run.search.step(s, run.atol, run.rtol) if run.rungs and z == 0 and type(s) is float else None
        if local is not None:
            now = normal = Tangent(*local)
            shadow = 2 * now.t - s
            run.projections += 2
        elif crm is None:
            s = shadow = run.inside(s)
            now = normal = run.tangent(s)
            run.projections += 1
        else:
            t, sideways, up = run.search.foot(s, 0.0 if crm.project_first else z, run.span(s))
            now, shadow = run.tangent(t) if isfinite(up) else Tangent(s, nan, 0.0 * s), s + 2 * sideways
            # The displacement gives the subgradient that CRM uses, at a kink or an end too.
            normal = Tangent(now.t, now.value, -sideways / up) if up else Tangent(now.t, 0.0, 0.0 * s)
            if 0 < abs(up) < 2.0**-26 and length(sideways) < max(abs(up) / 16, UNDERFLOW):
                normal = now  # the sideways part is lost to rounding in f, or to underflow
            run.projections += 3 if crm.project_first else 2

        if crm is not None and normal.slope < _LEVEL and normal.reach > 1024 * max(1.0, length(now.t)):
            ahead, height = now.t, (0.0 if crm.project_first else z) - now.value  # colinear: Douglas-Rachford's step
            if run.rungs and run.iterations - run.marked >= SLOW:
                height *= 2  # the view of the graph widens with the height, and too slowly to cross a long plateau
        else:
            factor = multiplicity or _estimate_multiplicity(run, before, normal)
            ahead, height = normal.t - factor * normal.step, 0.0
        size = length(ahead) + abs(height)
        limit = limit or 2.0**100 * (length(s) + size)
        if not isfinite(now.value) or isnan(normal.slope) or not isfinite(size):
            trouble = "nonfinite"
        elif length(ahead - mark) + abs(height - mark_z) <= 1e-9 * length(ahead - s):  # Brent's test for a cycle
            trouble = "stalled"
        else:
            trouble = "diverged" if size > limit else "" if length(ahead - s) or height != z else "stalled"
        if not run.look(s, now, shadow, trouble, local is not None):
            run.memory = {"height": z, "before": before and (before.t, before.value, before.g)}
            if run.status in ("max_iter", "stopped"):
                run.memory["mark"] = run.mark, run.marked
            return
        s, z, before, age = ahead, height, normal, age + 1
        if age & (age - 1) == 0:
            mark, mark_z = s, z


class _Graph(Set):
    """`Graph`, for a function whose variable has the shape of x0."""

    search: Explorer

    def __init__(self, search: Explorer) -> None:
        self._define(search=search)

    def _make_kernel(self, layout: Layout) -> Kernel:
        return graph_kernel(layout, self.search)


def _reflect(run: Run, s: Any, method: Method, multiplicity: float | None) -> None:
    """Run a method of `solve` on the graph and the axis. If it creeps along a tangency, CRM's steps finish."""
    n, near = run.layout.n, 0
    run.patience = inf  # a spiral's error swings, so `solve` judges when it has stalled
    start = run.memory.get("result") or np.append(s, 0.0)

    def variable(point: Array) -> Any:
        return float(point[0]) if n == 1 else point[:n].copy()

    def look(iterate: Any, t: Any, shadow: Any) -> bool:
        nonlocal near
        is_finite = isfinite(length(t))
        now = run.tangent(run.inside(t)) if is_finite else Tangent(run.x, nan, 0.0 * s)
        near += run.miss <= run.tolerance
        return run.look(iterate, now, shadow) and near < PATIENCE

    def watch(state: State) -> bool:
        return not look(variable(state.iterate), variable(state.shadows[0]), variable(state.shadows[1]))

    look(s, run.search.foot(s, float(start.iterate[n]) if isinstance(start, Result) else 0.0, 0.0)[0], s)
    result = solve(
        [_Graph(run.search), Hyperplane(np.arange(n + 1) == n, 0)], start, method=method, atol=0.0, rtol=0.0,
        max_iter=0 if run.status else run.max_iter, history=run.recorder is not None, callback=watch,
    )  # fmt: skip
    run.projections, run.memory = result.projections, {"result": result}
    if run.recorder is not None and result.history is not None:
        np.frombuffer(run.recorder.projections, np.int64)[:] = result.history.projections
    if run.status in ("", "stalled") and run.miss <= run.tolerance and run.iterations < run.first + run.max_iter:
        run.last, run.improved, run.patience = None, run.iterations, PATIENCE
        _follow_tangents(run, run.x, _CRM, multiplicity)
    elif not run.status:
        run.status = result.status if result.status in ("diverged", "nonfinite", "max_iter") else run.give_up()


def _read_method(method: object) -> Method | None:
    """None stands for Newton's method."""
    if not isinstance(method, str):
        if not isinstance(method, Method):
            raise TypeError(f"method must be a method object such as CRM(), or one of {_NAMES}; not {method!r}")
        return method
    if method not in _NAMES and method not in METHODS:
        raise ValueError(f"method {method!r} is unknown; choose one of {', '.join(map(repr, _NAMES))}")
    return _CRM if method == "crm" else None if method in ("newton", "subgradient") else read_method(method)


def _read_multiplicity(value: object) -> float | None:
    """None stands for "auto"."""
    if type(value) is int and 0 < value < 2**53:
        return float(value)
    if not isinstance(value, str):
        return checks.number("multiplicity", value, positive=True)
    if value != "auto":
        raise ValueError(f"multiplicity must be a positive number or 'auto', not {value!r}")
    return None


def find_root(
    f: Any,
    x0: ArrayLike | Result,
    *,
    df: Any = None,
    domain: tuple[ArrayLike, ArrayLike] | None = None,
    method: str | Method = _UNSET,
    multiplicity: float | str = 1,
    atol: float = 1e-10,
    rtol: float = 1e-13,
    max_iter: int = 10_000,
    history: bool = False,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
) -> Result:
    """Find an x with ``f(x) == 0``, starting from ``x0``, and return a `Result` whose points have the shape of ``x0``.

    f returns one real number, and gets a float if ``x0`` is a number. ``f``, ``df`` and ``domain`` are as in `Graph`.
    "crm" takes Newton's step from the nearest point of the graph; "newton" and "subgradient" both take it from the
    iterate, x - f g / norm(g)**2. "dr", "lt", "auto" and method objects run on the graph and the axis, as in `solve`.

    If the steps of "crm" fail or are slow, it seeks a change of sign. So it finds a root of any continuous f that has
    opposite signs at the ends of ``domain``. A complex value of f or ``df`` counts as undefined, as NaN does.

    ``multiplicity`` stretches the step of "crm" and Newton, which restores a fast rate at a multiple root. With "auto"
    it is estimated at each step, and used if a trial shows that it helps.

    ``residual`` is the larger of |f(x)| and the length of Newton's step from x, so a function that is merely small
    does not pass for zero. Where f is too steep for that to meet the tolerance, it is the width of an interval at x in
    which f changes sign. The other arguments are as in `solve`.
    """
    limits = checks.limits(atol, rtol, max_iter)
    earlier = x0 if isinstance(x0, Result) else None
    state = (earlier._state or {}) if earlier else {}
    if method is _UNSET and "root" in state:
        method, multiplicity = state["root"][0], state["root"][1] if multiplicity == 1 else multiplicity
    chosen = _CRM if method is _UNSET else _read_method(method)
    is_default = chosen is _CRM or chosen == _CRM
    factor = _read_multiplicity(multiplicity)
    is_tangential = is_default or chosen is None or (type(chosen) is CRM and chosen.eps == _CRM.eps)
    if factor != 1 and not is_tangential:
        raise ValueError(f"multiplicity does not apply to {chosen!r}; use method 'crm', 'newton' or 'subgradient'")
    if f is None:
        checks.function("f", f)

    start: Any
    if type(x0) is float and isfinite(x0):
        layout, start = _NUMBER, x0
    else:
        point = checks.array("x0", earlier.iterate if earlier else x0, real=True)
        layout = Layout(point.shape) if point.ndim else _NUMBER
        start = point.item() if point.size == 1 else point.flatten()
    bounds = None if domain is None else read_domain(domain)
    is_plain = is_default and factor == 1 and history is False and callback is None and progress is False
    if is_plain and layout is _NUMBER and not earlier and (not bounds or type(bounds[0]) is type(bounds[1]) is float):
        value, slope = functions(f, df, None, WhereReal)
        found = find_root_locally(value, slope, bounds, start, limits, {"root": (method, multiplicity), "memory": {}})
        if found is not None:
            return found
    try:
        search = explorer(f, df, bounds, SAMPLES, layout if layout.shape else None, WhereReal)
    except Misfit as misfit:
        raise ValueError(f"x0 has shape {layout.shape}, which does not fit the function: {misfit}") from None

    run = Run(search, layout, start, limits)
    if is_default:
        run.rungs = _RUNGS if domain is None else inf
    if history is not False and checks.flag("history", history):
        run.recorder = Recorder(layout, limits[2])
    if callback is not None:
        checks.function("callback", callback)
        run.callback = callback
    if progress is not False and checks.flag("progress", progress):
        run.bar = extras.progress_bar(limits[2], "step")
    try:
        with np.errstate(all="ignore"):  # the method, not the caller, chooses the points at which NumPy would warn
            if earlier and "root" in state and _read_method(state["root"][0]) == chosen:
                _resume(run, earlier, state["memory"], chosen)
            if is_tangential or "height" in run.memory:
                _follow_tangents(run, start, chosen if chosen is None or isinstance(chosen, CRM) else _CRM, factor)
            elif chosen is not None:
                _reflect(run, start, chosen, factor)
            if run.residual == inf:
                returned = search.f.insist(run.inside(start))
                if chosen is not None:  # f was real at no point of a wide search
                    real("f", returned)
    finally:
        if run.bar is not None:
            run.bar.close()
    return Result(
        run.shaped(run.x), run.residual, run.status, run.iterations, run.projections, run.shaped(run.iterate),
        run.recorder.finish() if run.recorder else None, {"root": (method, multiplicity), "memory": run.memory},
    )  # fmt: skip


def _resume(run: Run, earlier: Result, memory: dict[str, Any], method: Method | None) -> None:
    """Take over the counts, less the last look, which is repeated. x is judged anew, as f may be another function."""
    run.first = run.improved = earlier.iterations
    run.iterations, run.memory = earlier.iterations - 1, memory
    repeated = 1 if method is None else 3 if type(method) is CRM and method.project_first else 2
    run.projections = earlier.projections - repeated
    run.judge(run.tangent(run.inside(earlier.x.item() if earlier.x.size == 1 else earlier.x.flatten())))
    is_same = "mark" in memory and run.residual <= 2 * earlier.residual
    run.mark, run.marked = memory["mark"] if is_same else (inf, earlier.iterations)
