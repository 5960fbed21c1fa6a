"""Watching a run: its history, and what a callback sees."""

from __future__ import annotations

from array import array
from typing import Any

import numpy as np

from crmfast._runtime.objects import public
from crmfast._util import memory
from crmfast._util.layout import Layout
from crmfast._util.types import Array


@public
class History:
    """One row for the start and one for each step: the iterate, that step's residual, and the projections so far."""

    __slots__ = ("iterates", "projections", "residuals")

    def __init__(self, iterates: Array, residuals: Array, projections: Array) -> None:
        self.iterates, self.residuals, self.projections = iterates, residuals, projections

    def __reduce__(self) -> tuple[Any, ...]:
        return History, (self.iterates, self.residuals, self.projections)

    def __repr__(self) -> str:
        return f"History(<{len(self.residuals)} rows>)"


@public
class State:
    """A run after one of its steps. ``x`` and ``residual`` are the best so far; the arrays may be kept."""

    __slots__ = ("iterate", "iterations", "residual", "shadows", "x")

    def __init__(self, x: Array, iterate: Array, shadows: Array, residual: float, iterations: int) -> None:
        self.x, self.iterate, self.shadows, self.residual, self.iterations = x, iterate, shadows, residual, iterations

    def __repr__(self) -> str:
        return f"State(iterations={self.iterations}, residual={self.residual:.3g})"


class Recorder:
    """Collects a history in arrays that grow in place, so that it takes little more than their size.

    They are Python's, since NumPy 2.5 copies an array to resize it.
    """

    def __init__(self, layout: Layout, max_iter: int, has_budget: bool = False) -> None:
        self.layout, self.most, self.granted = layout, max_iter + 1, 0
        self.iterates, self.residuals, self.projections = array("d"), array("d"), array("q")
        self.row = np.empty(layout.n)  # the caller writes each iterate here
        self.row_bytes = self.row.data.cast("B")
        if max_iter > 10_000 and not has_budget:  # the default is no request for so many rows
            self.require(self.most)

    def require(self, rows: int) -> None:
        what, width = f"history=True with max_iter={self.most - 1}", self.layout.n + 2
        advice = "lower max_iter, or keep what you need from a callback"
        memory.require(rows * width, what, advice, held=len(self.residuals) * width)

    def add(self, residual: float, projections: float) -> None:
        """Record a step, whose iterate is in ``row``."""
        if (done := len(self.residuals)) == self.granted:
            self.granted = min(done + max(done // 8, 512 // self.layout.n, 1), self.most)
            self.require(self.granted)
        self.iterates.frombytes(self.row_bytes)
        self.residuals.append(residual)
        self.projections.append(int(projections))

    def finish(self) -> History:
        numbers = np.frombuffer(self.residuals), np.frombuffer(self.projections, "i8")
        return History(self.layout.points(np.frombuffer(self.iterates).reshape(-1, self.layout.n)), *numbers)
