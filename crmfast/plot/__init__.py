"""Pictures of runs. Each function draws on ``ax``, or on a new figure, and returns the Matplotlib axes."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence, ValuesView
from typing import Any

import numpy as np

from crmfast._runtime.history import History
from crmfast._runtime.objects import Method, Set, kernels_of
from crmfast._runtime.result import Result
from crmfast._solve.batch import solve_batch
from crmfast._solve.batch_result import BatchResult
from crmfast._solve.single import iterate, solve
from crmfast._util import checks, extras
from crmfast._util.layout import Layout
from crmfast._util.types import Array, ArrayLike
from crmfast.methods import COMPARED, read_methods
from crmfast.plot import _outline, _table
from crmfast.sets._nesting import NotFound
from crmfast.sets._reading import is_polyhedron, is_set, read_sets

__all__ = ["basins", "convergence", "performance_profile", "trajectory"]

_SET_COLORS = "#1f4e79", "#2a9d8f", "#7b5ea7", "#8a6d3b"
_PATH_COLORS = "#d1495b", "#e09f1f", "#555555", "#3d8fd1"
_DASHES = "-", "--", "-.", ":"
_MARKERS = "s", "^", "v", "D", "x", "+", "*", "<", ">", "p"
_MOST_BASINS = 10
_LONGEST_LEGEND = 8  # entries, beyond which it is made small, and moved out of the way


def _matplotlib(module: str) -> Any:
    return extras.need(f"matplotlib.{module}", "plot", "crmfast.plot")


def _axes(ax: Any) -> Any:
    return _matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def _style(i: int, colors: int) -> dict[str, Any]:
    """What tells line i from the earlier ones of its colour, if so many colours take turns: dashes, then markers."""
    marker, dashes = divmod(i // colors, len(_DASHES))
    style: dict[str, Any] = {"linestyle": _DASHES[dashes]} if dashes else {}
    return {**style, "marker": _MARKERS[(marker - 1) % len(_MARKERS)], "markevery": 0.1} if marker else style


def _legend(ax: Any, ours: Sequence[Any], place: str) -> None:
    """With each of our lines, although Matplotlib leaves out those whose labels begin with an underscore."""
    handles = [*(handle for handle in ax.get_legend_handles_labels()[0] if handle not in ours), *ours]
    options: dict[str, Any] = {"loc": place}
    if len(handles) > _LONGEST_LEGEND:
        options |= {"ncol": -(-len(handles) // 18), "fontsize": "small"}
        if ax.figure.get_constrained_layout():  # else there is no room beside the axes
            options |= {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    legend = ax.legend(handles, ["."] * len(handles), **options)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())


def _history(name: str, run: Any) -> Any:
    """The `History` of a result; anything else as it is."""
    if not isinstance(run, Result):
        return run
    if run.history is None:
        raise ValueError(f"{name} is a result without a history; solve with history=True")
    return run.history


def _labelled(name: str, runs: Any, labels: Sequence[Any] | None, depth: int) -> list[tuple[Any, Any]]:
    """Labels and runs. A list is one run if its entries are numbers (depth 0) or points (depth 1)."""
    if isinstance(runs, Mapping):
        pairs = list(runs.items())
    elif isinstance(runs, (list, tuple)) and all(
        isinstance(run, (Result, History)) or np.ndim(run) > depth for run in runs
    ):
        pairs = [(None, run) for run in runs]
    else:
        pairs = [(None, runs)]
    if not pairs:
        raise ValueError(f"{name} is empty; give at least one run")
    if labels is not None:
        labels = [labels] if isinstance(labels, str) else list(labels)
        if len(labels) != len(pairs):
            raise ValueError(f"labels has {len(labels)} entries, for {len(pairs)} runs")
        pairs = [(label, run) for label, (_, run) in zip(labels, pairs, strict=True)]
    return [(label if label is None else str(label), _history(name, run)) for label, run in pairs]


def convergence(
    runs: Any,
    solution: ArrayLike | None = None,
    *,
    against: str = "steps",
    methods: Any = None,
    labels: Sequence[Any] | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot errors on a log scale against "steps" or "projections", with a line for each run.

    ``runs`` is one run, a list, or a dict by label. A run is a `Result` with a history, a `History`, an array of
    iterates as from `iterate`, or a vector of errors. The error is the iterate's distance from ``solution`` if that is
    given; else a history's residual, or the distance from the last iterate. ``style`` goes to Matplotlib's ``plot``.

    ``convergence(sets, x0, methods=...)`` makes the runs first, by the methods that `compare` takes, and its default.
    """
    if against not in ("steps", "projections"):
        raise ValueError(f"against is {against!r}; choose 'steps' or 'projections'")
    if _are_sets(runs := _listed(runs)):
        runs, solution = _solve_by_each(runs, solution, methods), None
    elif methods is not None:
        raise TypeError("methods is for convergence(sets, x0); name finished runs with labels")
    target = None if solution is None else checks.array("solution", solution)
    lines = []
    for label, run in _labelled("runs", runs, labels, 0 if target is None else target.ndim):
        errors = _errors(run, target)
        if against == "projections" and not hasattr(run, "projections"):
            raise ValueError("against='projections' needs results or histories; an array does not count them")
        lines.append((label, run.projections if against == "projections" else np.arange(len(errors)), errors))
    ax = _axes(ax)
    style, named = _matplotlib("cbook").normalize_kwargs(style, _matplotlib("lines").Line2D), []
    for i, (label, spent, errors) in enumerate(lines):
        own = {"marker": "." if len(errors) <= 60 else "", "label": label, **_style(i, 10)}
        (line,) = ax.plot(spent, errors, **{**own, **style})
        named += [line] if label else []
    if any(((errors > 0) & np.isfinite(errors)).any() for _, _, errors in lines):
        ax.set_yscale("log")
    ax.set(xlabel=against, ylabel="error" if target is None else "distance to the solution")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    ax.grid(True, alpha=0.25)
    if named:
        _legend(ax, named, "best")
    return ax


def _solve_by_each(sets: Any, x0: Any, methods: Any) -> dict[Any, Any]:
    if x0 is None:
        raise TypeError("the start is missing; give sets as in convergence(sets, x0)")
    chosen = read_methods(COMPARED if methods is None else methods)
    return {label: solve(sets, x0, method=method, history=True) for label, method in chosen.items()}


def _errors(run: Any, target: Array | None) -> Array:
    if target is None and hasattr(run, "residuals"):
        return np.asarray(run.residuals)
    rows = checks.numbers("runs", getattr(run, "iterates", run))
    if rows.ndim == 0 or rows.size == 0:
        raise ValueError(f"runs has an array of shape {rows.shape}; a run needs an entry for each step")
    if target is None:
        if rows.ndim == 1:
            return np.abs(rows)
        rows, target = rows[:-1], rows[-1]
    elif target.ndim and target.shape != rows.shape[1:]:
        raise ValueError(f"solution has shape {target.shape}, but the iterates have shape {rows.shape[1:]}")
    return np.asarray(np.hypot.reduce(np.abs(rows - target), axis=tuple(range(1, rows.ndim)), initial=0.0))


def _listed(thing: Any) -> Any:
    """Any other collection that may hold sets as a list, which can be looked into and used more than once."""
    holds_objects = isinstance(thing, np.ndarray) and thing.dtype == object and thing.ndim == 1
    return list(thing) if holds_objects or isinstance(thing, (Iterator, ValuesView, deque)) else thing


def _are_sets(thing: Any) -> bool:
    return is_set(thing) or (isinstance(thing, (list, tuple)) and any(map(is_set, thing)))


def _sets_to_draw(sets: Any) -> list[Set]:
    listed = [] if sets is None else read_sets([sets] if is_set(sets) else sets)
    kernels_of(listed, Layout((2,)), "a point of the picture")
    return listed


def trajectory(
    run: Any,
    sets: Any = None,
    *,
    steps: int | None = None,
    method: Method | str = "crm",
    reflections: bool = True,
    circles: bool = True,
    limits: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Draw a run in the plane with its sets, the reflections of each step, and the circle of each circumcenter.

    ``run`` is a `Result` with a history, a `History`, an array of iterates, a dict of these by label, or a start, from
    which ``method`` is run. ``run`` and ``sets`` may come in either order. ``steps`` is how many to draw: by default
    all, or 10 from a start. ``limits`` is ``(left, right, bottom, top)``. Reflections are drawn for two sets,
    unless one is a `Polyhedron`.
    """
    run, sets = _listed(run), _listed(sets)
    if _are_sets(run):
        run, sets = sets, run
    steps = None if steps is None else checks.integer("steps", steps)
    paths = []
    for label, entry in _labelled("run", run, None, 1):
        path = checks.numbers("run", getattr(entry, "iterates", entry))
        if path.shape == (2,) and sets is not None:
            try:
                path = iterate(sets, path, 10 if steps is None else steps, method=method)
            except NotFound:  # a set is empty, so there is no step
                path = path[None]
        if path.ndim != 2 or path.shape[1] != 2 or path.dtype.kind == "c" or not np.isfinite(path[:1]).any():
            raise ValueError(f"run has iterates of shape {path.shape}; a trajectory needs real points in 2 dimensions")
        paths.append((label, path[np.isfinite(path).all(axis=1)][: None if steps is None else steps + 1]))
    sets = _sets_to_draw(sets)
    is_pair = len(sets) == 2 and not any(map(is_polyhedron, sets))  # each row of a polyhedron counts as a set
    bounces = [_bounces(sets, path) if is_pair and (reflections or circles) else [] for _, path in paths]
    shown = [path for _, path in paths] + [corners for some in bounces for corners in some if reflections]
    lower, upper = _view(sets, shown) if limits is None else _read_limits(limits)

    ax = _axes(ax)
    for i, entry in enumerate(sets):
        _outline.draw(ax, entry, lower, upper, _SET_COLORS[i % 4], "AB"[i] if len(sets) == 2 else None)
    lines = []
    for i, ((label, path), some) in enumerate(zip(paths, bounces, strict=True)):
        color = _PATH_COLORS[i % 4]
        for corners, center in zip(some, path[1:], strict=False):
            if reflections:
                ax.plot(*corners.T, "o--", color=color, alpha=0.5, linewidth=0.8, markersize=4, markerfacecolor="white")
            radii = np.hypot(*(corners - center).T)
            if circles and np.ptp(radii) < 1e-6 * radii[0] and np.hypot(*np.diff(corners, axis=0).T).all():
                ax.add_patch(_matplotlib("patches").Circle(center, radii[0], fill=False, color=color, alpha=0.35))
        style = {"marker": "o", "markersize": 4, **_style(i, 4), "markevery": None}
        lines += ax.plot(*path.T, color=color, linewidth=1.5, label=label or "iterates", zorder=3, **style)
    ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]), aspect="equal")
    _legend(ax, lines, "best" if sum(len(path) for _, path in paths) < 1000 else "upper right")
    return ax


def _bounces(sets: Sequence[Set], path: Array) -> list[Array]:
    """x, R_A x and R_B R_A x for the first steps; more would only be a blur."""
    reflected = [(x, _outline.ask(sets[0], "reflect", x)) for x in path[:-1][:30]]
    return [np.array([x, r, _outline.ask(sets[1], "reflect", r)]) for x, r in reflected if np.isfinite(r).all()]


def _view(sets: Sequence[Set], shown: list[Array]) -> tuple[Array, Array]:
    """Corners around these points, the nearest point of each set, and the closed curves that are not far larger."""
    points = np.vstack([*shown, *(_outline.ask(entry, "project", shown[0][-1]) for entry in sets)])
    points = points[np.isfinite(points).all(axis=1)]
    extent = np.ptp(points, axis=0).max()
    curves = [curve for curve in map(_outline.closed_curve, sets) if curve is not None]
    points = np.vstack([points, *(curve for curve in curves if not 0 < 50 * extent < np.ptp(curve, axis=0).max())])
    lower, upper = points.min(axis=0), points.max(axis=0)
    extent = (upper - lower).max() or max(np.abs(points).max(), 1.0)
    half = np.maximum(upper - lower, extent / 2) / 2 + 0.08 * extent
    return (lower + upper) / 2 - half, (lower + upper) / 2 + half


def _read_limits(limits: ArrayLike) -> tuple[Array, Array]:
    edges = checks.array("limits", limits, real=True).ravel()
    if edges.size != 4 or not (edges[::2] < edges[1::2]).all():
        raise ValueError(f"limits is {edges.tolist()}; it must be (left, right, bottom, top), each pair in order")
    return edges[::2], edges[1::2]


def basins(
    batch: Any,
    starts: Any = None,
    sets: Any = None,
    *,
    method: Method | str = "auto",
    tolerance: float | None = None,
    ax: Any = None,
) -> Any:
    """Colour each start in the plane by the solution that it reached: darker for more steps, and grey for none.

    ``batch`` is what `solve_batch` returned for ``starts``, or the sets, which are then solved by ``method``.
    Starts that form a grid make an image, and others dots. Answers within ``tolerance`` are one solution (by default as
    their residuals suggest); more than ten are coloured by their direction from their mean. ``sets`` are drawn too.
    """
    batch, starts, sets = map(_listed, (batch, starts, sets))
    if isinstance(sets, BatchResult):
        batch, sets = sets, batch
    elif isinstance(starts, BatchResult):
        batch, starts = starts, batch
    if _are_sets(starts):
        starts, sets = sets, starts
    if starts is None:
        starts = (getattr(batch, "_state", None) or {}).get("starts")
    if starts is None:
        raise TypeError("starts is missing; give the starts of the batch")
    points = checks.array("starts", starts, real=True)
    if points.ndim < 2 or points.shape[-1] != 2:
        raise ValueError(f"starts has shape {points.shape}; basins need rows of points in 2 dimensions")
    points = points.reshape(-1, 2)
    if _are_sets(batch):
        batch, sets = solve_batch(batch, points, method=method), batch
    if not isinstance(batch, BatchResult):
        raise TypeError(f"batch must be a result of solve_batch, not a {type(batch).__name__}")
    if batch.x.shape != points.shape:
        raise ValueError(f"batch has answers of shape {batch.x.shape}, but starts has shape {points.shape}")
    if tolerance is None:
        tolerance = _scatter(batch, points)
    solutions, colors = _basin_colors(batch, checks.number("tolerance", tolerance, nonnegative=True))

    ax = _axes(ax)
    (x, column), (y, row) = (np.unique(values, return_inverse=True) for values in points.T)
    if min(x.size, y.size) > 1 and x.size * y.size == len(points) == np.unique(row * x.size + column).size:
        image = np.empty((y.size, x.size, 3))
        image[row, column] = colors
        half_x, half_y = np.ptp(x) / (2 * x.size - 2), np.ptp(y) / (2 * y.size - 2)
        if np.ptp(np.diff(x)) < 1e-3 * half_x and np.ptp(np.diff(y)) < 1e-3 * half_y:
            ax.imshow(image, origin="lower", extent=(x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y))
        else:
            ax.pcolormesh(x, y, image, shading="nearest", rasterized=True)
    else:
        ax.scatter(*points.T, c=colors, s=np.clip(1e5 / len(points), 0.5, 30), linewidths=0, rasterized=True)
    lower, upper = np.array([ax.get_xlim(), ax.get_ylim()]).T
    for entry in _sets_to_draw(sets):
        _outline.draw(ax, entry, lower, upper, "black", None)
    ax.plot(*solutions.T, "o", markerfacecolor="white", markeredgecolor="black", zorder=3)
    ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]), aspect="equal")
    return ax


def _scatter(batch: BatchResult, starts: Array) -> float:
    """How far apart the answers for one solution may lie.

    That is some residuals where the sets cross, and about the root of one where they touch. The second can be large,
    so it counts only as far as the picture, with the answers in it, could not show it.
    """
    residual = batch.residual[batch.converged].max(initial=0.0)
    size = np.ptp(np.concatenate([starts, batch.x[batch.converged]]), axis=0).max()
    return float(max(30 * residual, min(30 * np.sqrt(residual * min(size, 1.0)), 1e-3 * size)))


def _basin_colors(batch: Any, tolerance: float) -> tuple[Array, Array]:
    """The distinct solutions (none if there are too many), and a colour for each start."""
    solved, colors = batch.converged, np.full((len(batch), 3), 0.8)
    answers, steps = batch.x[solved], batch.iterations[solved]
    basin = np.full(len(answers), -1)
    found: list[Array] = []
    while (left := basin < 0).any() and len(found) < _MOST_BASINS:
        found.append(answers[left.argmax()])
        basin[left & (np.hypot(*(answers - found[-1]).T) <= tolerance)] = len(found) - 1
    solutions = np.reshape(found, (-1, 2))
    if left.any():
        direction = np.arctan2(*(answers - answers.mean(axis=0)).T)
        solutions, hues = solutions[:0], _matplotlib("cm").hsv(direction / (2 * np.pi) + 0.5)[:, :3]
    else:  # colours go by the solutions' order, so that pictures of several methods match
        rank = np.lexsort(np.round(solutions / (tolerance or 1.0)).T[::-1]).argsort()
        hues = _matplotlib("cm").tab10(np.arange(10))[[0, 1, 2, 3, 4, 5, 6, 8, 9, 7], :3][rank[basin]]
    if len(answers):
        effort = np.log1p(steps)
        low, high = np.quantile(effort, [0.01, 0.99])
        slow = np.clip((effort - low) / (high - low or 1.0), 0, 1)[:, None]
        colors[solved] = (1 - slow) * (0.45 + 0.55 * hues) + slow * 0.55 * hues
    return solutions, colors


def performance_profile(table: Any, cost: str = "projections", *, ax: Any = None) -> Any:
    """Plot for each method the share of runs that it solved within a factor of the best method's ``cost``.

    This is Dolan and Moré's profile. ``table`` is what `compare` returns, a DataFrame of it or its rows from a CSV
    file, and ``cost`` one of its columns. A run that failed or is missing is never within any factor, and a cost of 0
    counts as the least positive one.
    """
    methods, costs = _table.read_costs(table, cost)
    costs = np.maximum(costs, costs.min(initial=1.0, where=costs > 0) if (costs == 0).any() else 0.0)
    with np.errstate(invalid="ignore"):
        ratios = costs / costs.min(axis=0)
    right = 2 * ratios.max(initial=1.0, where=np.isfinite(ratios))

    ax = _axes(ax)
    lines = []
    for i, (method, own) in enumerate(zip(methods, ratios, strict=True)):
        own = np.sort(own[np.isfinite(own)])
        factors = np.unique([1.0, *own, right])
        shares, style = np.searchsorted(own, factors, "right") / costs.shape[1], _style(i, 10)
        style["linestyle"] = _DASHES[(i + i // 10) % 4]  # profiles often lie on each other, and may be printed in grey
        lines += ax.step(factors, shares, where="post", label=str(method), color=f"C{i % 10}", **style)
    ax.set_xscale("log", base=2)
    ax.set(
        xlim=(1, right), ylim=(-0.02, 1.02), xlabel=f"{cost}, as a multiple of the best", ylabel="share of runs solved"
    )
    ax.grid(True, alpha=0.25)
    _legend(ax, lines, "lower right")
    return ax
