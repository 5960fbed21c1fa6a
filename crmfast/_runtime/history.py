"""Watching a run: its history, and what a callback sees."""

from __future__ import annotations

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
    """Collects a history in arrays that double as they fill."""

    def __init__(self, layout: Layout, max_iter: int) -> None:
        self.layout, self.most, self.rows = layout, max_iter + 1, 0
        if max_iter > 10_000:  # the default is no request for so many rows
            self.require(self.most)
        self.iterates = np.empty((min(self.most, 4), layout.n))
        self.numbers: list[tuple[float, float]] = []

    def require(self, rows: int) -> None:
        what = f"history=True with max_iter={self.most - 1}"
        memory.require(rows * (self.layout.n + 2), what, "lower max_iter, or keep what you need from a callback")

    def add(self, residual: float, projections: float) -> Array:
        """Record a step, and return the flat row that its iterate is to be written to."""
        if self.rows == len(self.iterates):
            self.require(rows := min(2 * self.rows, self.most))
            self.iterates.resize((rows, self.layout.n), refcheck=False)
        self.numbers.append((residual, projections))
        self.rows += 1
        row: Array = self.iterates[self.rows - 1]
        return row

    def finish(self) -> History:
        self.iterates.resize((self.rows, self.layout.n), refcheck=False)
        residuals, projections = np.array(self.numbers).T
        return History(self.layout.points(self.iterates), residuals.copy(), projections.astype(np.int64))
