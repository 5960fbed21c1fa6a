"""What a batch returns."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import Any, SupportsIndex, overload

import numpy as np

from crmfast._runtime.objects import public
from crmfast._runtime.result import CODES, ENDINGS, STATE_VERSION, STATUSES, Result
from crmfast._util.layout import Layout
from crmfast._util.types import Array

Fields = tuple["Array", "Array", "Array", "Array", "Array", "Array"]  # in the order of BatchResult's arguments
Proofs = tuple["Array", "Array"]  # each row's clearance, and its evidence as a `Result` has it
# The status of each code. Those beyond `STATUSES` tell why a row has the status "max_iter".
NAMES = np.array([*STATUSES, *["max_iter"] * (max(ENDINGS) + 1 - len(STATUSES))])


def blank_proofs(rows: int) -> Proofs:
    return np.zeros(rows), np.full(rows, None)


def blank_fields(rows: int, layout: Layout) -> Fields:
    """The arrays of a batch whose rows are all still running."""
    # One allocation for all but x: it is large enough for huge pages, where page faults would take a third of the time.
    rest = np.empty((layout.n + 3) * rows)
    residual, iterations, projections = rest[: 3 * rows].reshape(3, rows)
    x: Array = np.empty((rows, *layout.shape), layout.dtype)
    iterate = layout.points(rest[3 * rows :].reshape(rows, layout.n))
    return x, residual, np.zeros(rows, np.int8), iterations.view(np.int64), projections.view(np.int64), iterate


@public
class BatchResult:
    """The fields of `Result` as arrays, with one entry for each start. ``batch[i]`` is a `Result`, a slice a batch."""

    history = None

    def __init__(
        self,
        x: Array,
        residual: Array,
        status: Array,
        iterations: Array,
        projections: Array,
        iterate: Array,
        _state: dict[str, Any] | None = None,
        _proofs: Proofs | None = None,
    ) -> None:
        self.x, self.residual, self.iterate = x, residual, iterate
        self.iterations, self.projections = iterations, projections
        status = np.asarray(status)
        # Strings cost more than a small solve, so they are made when asked for.
        self._codes = status if status.dtype.kind == "i" else np.array([CODES[name] for name in status], np.int8)
        self._state = _state  # the method and the starts, from which a row can be continued
        self._proofs = _proofs

    def _fields(self) -> Fields:
        return self.x, self.residual, self._codes, self.iterations, self.projections, self.iterate

    @property
    def status(self) -> Array:
        names: Array = NAMES[self._codes]
        return names

    @property
    def converged(self) -> Array:
        flags: Array = self._codes == CODES["converged"]
        return flags

    @property
    def clearance(self) -> Array:
        return np.zeros(len(self)) if self._proofs is None else self._proofs[0]

    @property
    def infeasible(self) -> Array:
        return self.clearance > 0

    def __len__(self) -> int:
        return len(self._codes)

    def __iter__(self) -> Iterator[Result]:
        return (self[i] for i in range(len(self)))

    @overload
    def __getitem__(self, index: slice | Array | list[int]) -> BatchResult: ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, index: SupportsIndex) -> Result: ...
    def __getitem__(self, index: Any) -> Result | BatchResult:
        state, proofs = self._state, self._proofs and (self._proofs[0][index], self._proofs[1][index])
        if isinstance(index, slice) or np.ndim(index):
            state = state and {**state, "starts": state["starts"][index]}
            return BatchResult(*(field[index] for field in self._fields()), state, proofs)  # type: ignore[call-arg]
        i = operator.index(index)
        if state:
            start = np.array(state["starts"][i], self.x.dtype, order="C")
            state = {"version": STATE_VERSION, "method": state["method"], "start": start}
        x, iterate, status = np.array(self.x[i]), np.array(self.iterate[i]), ENDINGS[self._codes[i]]
        counts = self.iterations[i], self.projections[i]
        return Result(x, self.residual[i], status, *counts, iterate, None, state, proofs)

    def __reduce__(self) -> tuple[Any, ...]:
        return BatchResult, (*self._fields(), self._state, self._proofs)

    def __repr__(self) -> str:
        codes = np.where(self._codes < len(STATUSES), self._codes, CODES["max_iter"])
        counts = np.bincount(codes, minlength=len(STATUSES))
        listed = "".join(f", {count} {name}" for name, count in zip(STATUSES, counts, strict=True) if count)
        return f"BatchResult(<{len(self)} starts{listed}>)"
