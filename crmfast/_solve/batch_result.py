"""What a batch returns."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from typing import Any, SupportsIndex, overload

import numpy as np

from crmfast._runtime.objects import public
from crmfast._runtime.result import CODES, ENDINGS, STATE_VERSION, STATUSES, Result
from crmfast._util.layout import Layout
from crmfast._util.types import Array

Proofs = tuple["Array", "Array"]  # each row's clearance, and its evidence as a `Result` has it
HUGE = 2**19  # doubles, from which NumPy asks for huge pages
UNFINISHED = CODES["unfinished"]
# The status of each code. Those beyond `STATUSES` tell why a row has the status "max_iter".
NAMES = np.array([*STATUSES, *["max_iter"] * (max(ENDINGS) + 1 - len(STATUSES))])


def blank_proofs(rows: int) -> Proofs:
    return np.zeros(rows), np.full(rows, None)


def blank_batch(rows: int, layout: Layout, state: dict[str, Any]) -> BatchResult:
    """A batch whose rows are all still running."""
    # Those too small for huge pages of their own share an allocation: page faults would take a third of the time.
    sizes = rows, rows, rows, layout.n * rows
    shared, arrays = np.empty(sum(size for size in sizes if size < HUGE)), []
    for size in sizes:
        arrays.append(shared[:size] if size < HUGE else np.empty(size))
        shared = shared[size:] if size < HUGE else shared
    residual, iterations, projections, flat = arrays
    x: Array = np.empty((rows, *layout.shape), layout.dtype)
    iterate = layout.points(flat.reshape(rows, layout.n))
    counts = iterations.view(np.int64), projections.view(np.int64)
    return BatchResult(x, residual, np.zeros(rows, np.int8), *counts, iterate, state)


def _numbered(numbers: range | Array, index: Any) -> Array:
    """``numbers[index]`` for an array as the index, without the cost of making all of a range."""
    if not isinstance(numbers, range):
        return np.asarray(numbers[index])
    index = np.asarray(index)
    places = np.flatnonzero(index) if index.dtype == bool else index.astype(np.intp) % max(len(numbers), 1)
    return numbers.start + numbers.step * places


def _explain_row(*arguments: Any) -> Any:
    from crmfast._solve.nearest_batch import explain_row

    return explain_row(*arguments)


class _Field:
    """An array of a batch. If it is a part of a larger one, it is copied when first read, so as not to keep that."""

    def __init__(self, position: int) -> None:
        self.position = position

    def __get__(self, batch: BatchResult, owner: object = None) -> Array:
        if batch is None:
            return self
        array = batch._fields[self.position]
        if getattr(array, "base", None) is not None and getattr(array.base, "nbytes", 0) > array.nbytes:
            self.__set__(batch, array := array.copy())
        return array

    def __set__(self, batch: BatchResult, array: Array) -> None:
        batch._fields[self.position] = array


@public
class BatchResult:
    """The fields of `Result` as arrays, with one entry for each start. ``batch[i]`` is a `Result`, a slice a batch."""

    history = None
    x, residual, iterations, projections, iterate = _Field(0), _Field(1), _Field(3), _Field(4), _Field(5)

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
        status = np.asarray(status)
        # Strings cost more than a small solve, so they are made when asked for.
        self._codes = status if status.dtype.kind == "i" else np.array([CODES[name] for name in status], np.int8)
        self._fields = [x, residual, self._codes, iterations, projections, iterate]
        self._state = _state  # the method and the starts, to continue from; `nearest_batch` has its own entries
        self._proofs = _proofs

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

    def to_dict(self) -> dict[str, Array]:
        """The fields that have one value for each row, as ``pandas.DataFrame`` takes them. The points are left out."""
        names = "status", "converged", "residual", "iterations", "projections", "clearance", "infeasible"
        return {name: getattr(self, name) for name in names}

    def _put(self, index: Any, piece: BatchResult) -> None:
        """Overwrite some rows. Their codes come last, so that Ctrl-C cannot leave a row that only seems done."""
        if piece._proofs is not None:
            self._proofs = self._proofs or blank_proofs(len(self))
            self._proofs[0][index], self._proofs[1][index] = piece._proofs
        for position in (0, 1, 3, 4, 5, 2):
            self._fields[position][index] = piece._fields[position]

    def _abandon(self, rows: Array, starts: Array, earlier: BatchResult | None = None) -> None:
        """Mark the rows of this mask as unfinished, and put them back to where they were before the call."""
        values: Sequence[Any] = (starts, np.inf, 0, 0, 0, starts) if earlier is None else earlier._fields
        for field, before in zip(self._fields, values, strict=True):
            np.copyto(field, before, "unsafe", where=rows.reshape(-1, *[1] * (field.ndim - 1)))
        self._codes[rows] = UNFINISHED
        if self._proofs is not None:
            self._proofs[0][rows], self._proofs[1][rows] = 0, None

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
            if state and "sets" in state:
                numbers = state["rows"]
                state["rows"] = numbers[index] if isinstance(index, slice) else _numbered(numbers, index)
            parts: list[Any] = [*(field[index] for field in self._fields), state, proofs]
            return BatchResult(*parts)
        i = operator.index(index)
        explain = None
        if state:
            start = np.array(state["starts"][i], self._fields[0].dtype, order="C")
            if "sets" in state and self._codes[i] == CODES["converged"]:
                explain = _explain_row, state["sets"], state["rows"][i], start, state["limits"]
            if "limits" in state:
                state = {"x0": start, "limits": state["limits"]}
            else:
                state = {"version": STATE_VERSION, "method": state["method"], "start": start}
        x, residual, code, steps, projections, iterate = (field[i] for field in self._fields)
        row = Result(np.array(x), residual, ENDINGS[code], steps, projections, np.array(iterate), None, state, proofs)
        row._explain = explain and (*explain, np.array(x), row.iterations)
        return row

    def __reduce__(self) -> tuple[Any, ...]:
        state, proofs = self._state, self._proofs
        if state and "sets" in state:
            from crmfast._solve.nearest_batch import fit_to_pickle

            state, proofs = fit_to_pickle(self, state)
        return BatchResult, (*self._fields, state, proofs)

    def __repr__(self) -> str:
        codes = np.where(self._codes < len(STATUSES), self._codes, CODES["max_iter"])
        counts = np.bincount(codes, minlength=len(STATUSES))
        listed = "".join(f", {count} {name}" for name, count in zip(STATUSES, counts, strict=True) if count)
        return f"BatchResult(<{len(self)} starts{listed}>)"
