"""Draw a set of the plane: from its formula where that is known, and else from its projection."""

from typing import Any

import numpy as np

from crmfast._functions.graph import explorer
from crmfast._runtime.objects import Set
from crmfast._util.layout import Layout
from crmfast._util.types import Array
from crmfast.sets._flat import Hyperplane
from crmfast.sets._nesting import Composite, refusal_of
from crmfast.sets._reading import is_polyhedron

SHADE = 0.13  # the opacity of a solid's inside


def _kind(shape: Set) -> str:
    return type(shape).__name__ if type(shape).__module__ == "crmfast" else ""


def ask(shape: Set, method: str, x: Array) -> Array:
    """What ``project`` or ``reflect`` gives for x, or NaN if the set is empty: a run on it can still be drawn.

    A set that refuses to project lends the step that a run takes, which is nearly a projection beside its edge.
    """
    try:
        if isinstance(shape, Composite) and refusal_of([kernel := shape._kernel(Layout((2,)))]):
            return np.asarray(x + (1 + (method == "reflect")) * kernel.displacement(np.array(x, float)))
        return np.asarray(getattr(shape, method)(x))
    except ValueError:
        if not (isinstance(shape, Composite) or is_polyhedron(shape)):
            raise
    return np.full(2, np.nan)


def closed_curve(shape: Set) -> Array | None:
    """Points around a circle, an ellipse or a p-sphere. None for any other set."""
    entry: Any = shape
    angle = np.linspace(0, 2 * np.pi, 721)
    circle = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    if _kind(shape) in ("Sphere", "Ball"):
        curve = entry.radius * circle
    elif _kind(shape) in ("EllipsoidSurface", "Ellipsoid"):
        axes = np.eye(2) if entry.axes is None else entry.axes / np.linalg.norm(entry.axes, axis=1, keepdims=True)
        curve = (circle * entry.semi_axes) @ axes
    elif _kind(shape) == "PSphere":
        sizes = np.abs(circle) ** max(1, 2 / entry.p)
        sizes /= sizes.max(axis=1, keepdims=True)
        curve = entry.radius * np.sign(circle) * sizes * (sizes**entry.p).sum(axis=1, keepdims=True) ** (-1 / entry.p)
    else:
        return None
    return np.asarray(entry.center + curve)


def draw(ax: Any, shape: Set, lower: Array, upper: Array, color: str, label: str | None) -> None:
    """Draw what lies between the corners ``lower`` and ``upper``."""
    entry: Any = shape
    style = {"color": color, "linewidth": 2, "label": label, "zorder": 1.5}
    middle, across = (lower + upper) / 2, np.hypot(*(upper - lower))
    if (curve := closed_curve(shape)) is not None:
        ax.plot(*curve.T, "-" if np.ptp(curve, axis=0).any() else "o", **style)
        if shape.is_convex:
            ax.fill(*curve.T, color=color, alpha=SHADE, linewidth=0)
    elif _kind(shape) in ("Hyperplane", "Halfspace"):
        normal = across * (entry.normal / np.hypot(*entry.normal))
        foot = Hyperplane(entry.normal, entry.offset).project(middle)
        ends = foot + np.outer([1, -1], [normal[1], -normal[0]])
        ax.plot(*ends.T, **style)
        if not shape.is_affine:
            depth = 1 + np.hypot(*(foot - middle)) / across
            ax.fill(*np.vstack([ends, ends[::-1] - depth * normal]).T, color=color, alpha=SHADE, linewidth=0)
    elif _kind(shape) == "Graph":
        ends = np.ravel([-np.inf, np.inf] if entry.domain is None else entry.domain)
        left, right = np.clip([lower[0], upper[0]], *ends)
        t, f = np.linspace(left, right, 1001), explorer(entry.f, None, None, entry.samples, None).value
        ax.plot(t, [_height(f, value) for value in t.tolist()], **style)
    else:
        edge, inside = _trace(shape, lower, upper)
        sparse = len(np.unique(np.round(edge * (1000 / across)), axis=0)) < 100  # isolated points need larger dots
        ax.plot(*edge.T, "o", markersize=6 if sparse else 2, markeredgewidth=0, **style)
        if inside.any():
            x, y = (np.linspace(low, high, len(inside)) for low, high in zip(lower, upper, strict=True))
            ax.contourf(x, y, inside.T, levels=[0.5, 1.5], colors=[color], alpha=SHADE)


def _height(f: Any, t: float) -> float:
    try:
        with np.errstate(all="ignore"):
            return float(f(t))
    except (TypeError, ValueError):  # the picture may reach where the run did not, and f be complex there or refuse
        return np.nan


def _trace(shape: Set, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Points of the set's edge, and an image of its inside. Only cells beside the edge are split and projected."""
    inside, wanted = np.zeros((16, 16), bool), np.ones((16, 16), bool)
    if isinstance(shape, Composite) and np.isnan(ask(shape, "project", lower)).any():  # each failure takes long
        return np.empty((0, 2)), inside
    for _ in range(5):
        inside, wanted = (image.repeat(2, axis=0).repeat(2, axis=1) for image in (inside, wanted))
        cell = (upper - lower) / len(inside)
        centers = lower + cell * (np.argwhere(wanted) + 0.5)
        nearest = np.reshape([ask(shape, "project", center) for center in centers], (-1, 2))
        apart = np.hypot(*(nearest - centers).T) / np.hypot(*cell)
        beside = (apart > 1e-6) & (apart < 1)
        inside[wanted], wanted[wanted.copy()] = apart <= 1e-6, beside
        outside = np.pad(~inside, 1)
        wanted |= inside & (outside[:-2, 1:-1] | outside[2:, 1:-1] | outside[1:-1, :-2] | outside[1:-1, 2:])
    return nearest[beside], inside
