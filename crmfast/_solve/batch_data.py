"""The compiled loop on sets with `Batched` data, or with a vectorised projection.

The plain sets of one row are the *model*. Their plan is run, and as a lane takes a row, that row's data take the place
of the model's in the kernels. A row that needs a plan of another form, as a sphere of radius 0 does, waits for another
model. What no model serves is left to single runs.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from crmfast._kinds import Kind, StepKind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Method, Plan, Set
from crmfast._runtime.solver import Runs
from crmfast._solve.batch_job import PATIENCE
from crmfast._solve.plan import plan
from crmfast._util.layout import Layout
from crmfast._util.sums import allowance
from crmfast._util.types import Array
from crmfast.sets._batched import Batched, RowData, stacks_of, take
from crmfast.sets._nesting import members_of

ALONE, WAITING = -1, -2  # the codes of a row that is left to a single run, and to another model
PREPARED = 2**18  # numbers at a time


class Unfed(Exception):
    """These sets cannot be given another row's data."""


class Model:
    """The sets and the plan of one row. No other run may use their kernels."""

    def __init__(self, sets: Sequence[Set], row: int, layout: Layout, method: Method) -> None:
        plain = [take(entry, row) for entry in sets]
        self.plan = plan(plain, layout, method)
        if self.plan.runner._reads_sets:
            raise Unfed
        self.leaves: dict[Kernel, tuple[Any, Any]] = {}  # for each kernel with data of the row's: both its sets
        self.holders: dict[Kernel, tuple[Kernel, ...]] = {}  # the parts of each kernel that holds those, inner first
        if method._step_kind == StepKind.DYKSTRA:
            sets, plain = members_of(sets), members_of(plain)
        for entry, own in zip(sets, plain, strict=True):
            if entry._problems is not None:
                if not (kernels := own._kernels_in(self.plan)):  # type: ignore[attr-defined]
                    raise Unfed
                for kernel in kernels:
                    self._enter(kernel, entry, own)

    def _enter(self, kernel: Kernel, entry: Any, own: Any) -> None:
        if entry._problems is None or kernel in self.holders:
            return
        if kernel.kind in (Kind.PRODUCT, Kind.UNION):
            for part in zip(parts := kernel.args[0], entry.sets, own.sets, strict=True):
                self._enter(*part)
            self.holders[kernel] = parts
        elif own._batchable:
            self.leaves[kernel] = entry, own
        else:
            raise Unfed

    def data(self, rows: slice) -> tuple[list[RowData], Array, Array | bool]:
        """For some rows: the data of each leaf, the rounding that those add, and which rows have this model's form."""
        found, sizes = [], dict[Kernel, Array]()
        fits: Any = True
        for kernel, (entry, own) in self.leaves.items():
            stacks = stacks_of(entry._arguments, rows)
            marked = [name for name, value in entry._arguments.items() if isinstance(value, Batched)]
            with np.errstate(all="ignore"):
                if (data := own._row_data(kernel, marked, **stacks)) is None:
                    raise Unfed
            fits = fits & data.fits & (type(own).is_affine or own._flat_rows(**stacks) == own.is_affine)
            found.append(data)
            if data.size is not None:
                sizes[kernel] = data.size
        for kernel, parts in self.holders.items():
            if any(part in sizes for part in parts):
                each = np.broadcast_arrays(*(sizes.get(part, part.size) for part in parts))
                sizes[kernel] = np.max(each, axis=0)
                if kernel.kind == Kind.PRODUCT:  # by the function that `product_kernel` takes, for its last bit
                    together = list(map(math.hypot, *(size.tolist() for size in each)))
                    sizes[kernel] = np.maximum(sizes[kernel], together)
        size: Any = np.zeros(1)
        for kernel in self.plan.kernels:
            size = np.maximum(size, sizes.get(kernel, kernel.size))
        return found, np.reshape(allowance(self.plan.layout.n, size=size)[1], (-1, 1)), fits

    def slots(self, found: Sequence[RowData]) -> list[tuple[Kernel, int, int]]:
        return [
            (kernel, position, array.shape[1])
            for kernel, data in zip(self.leaves, found, strict=True)
            for position, array in data.arguments.items()
        ]


class DataWorker:
    """One thread's share of the rows that fit a model, with the methods of a `Worker`.

    Their data are prepared a few rows at a time, while the lanes keep the runs that they have.
    """

    multiplies = False

    def __init__(self, make_model: Callable[[], Model], row: int, arguments: tuple[Any, Array, Any]) -> None:
        self.model = model = make_model()
        self.runs, self.codes = Runs(*arguments), arguments[2][2]
        found, _, fits = model.data(slice(row, row + 1))
        self.fits_itself, one_point = bool(np.all(fits)), any(data.one_point for data in found)
        slots = model.slots(found)
        self.height = max(PREPARED // (model.plan.layout.n + sum(slot[2] for slot in slots)), 1)
        while self.runs.add(model.plan, slots, one_point):
            slots = (model := make_model()).slots(found)
        self.stretches: Iterator[None] = iter(())
        self.is_busy = False

    def take(self, first: int, end: int) -> None:
        self.stretches = self._feed(first, end)

    def _feed(self, first: int, end: int) -> Iterator[None]:
        for head in range(first, end, self.height):
            codes = self.codes[rows := slice(head, min(head + self.height, end))]
            if not codes.all():
                found, abs_errors, fits = self.model.data(rows)
                if not np.all(fits):
                    codes[(codes == 0) & np.logical_not(fits)] = WAITING
                sources = [array for data in found for array in data.arguments.values()]
                self.runs.take(rows.start, rows.stop, [*sources, abs_errors], True)
                yield
        self.runs.take(end, end)
        yield

    def work(self) -> bool:
        deadline = time.monotonic() + PATIENCE
        while self.is_busy or not next(self.stretches, True):
            self.is_busy = not self.runs.work()
            if time.monotonic() > deadline:
                return False
        return True


class StackWorker:
    """One thread's share of a batch on plain sets, of which one is vectorised."""

    multiplies = False

    def __init__(self, chosen: Plan, arguments: tuple[Any, Array, Any]) -> None:
        runs = Runs(*arguments)
        while runs.add(chosen, None):
            pass
        self.take, self.work = runs.take, runs.work
