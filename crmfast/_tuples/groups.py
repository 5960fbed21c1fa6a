"""The kernel of many tuples, laid out for _kernels/tuples.pxd, and its twin."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime import isa
from crmfast._runtime.kernel import Borrowed, Kernel
from crmfast._runtime.objects import Set
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import inverse_power, moderate, norm
from crmfast._util.types import Array, Vector
from crmfast.sets._batched import Batched, stacks_of, take
from crmfast.sets._composite import Twin

LANES = 32
FEWEST, LONGEST = 8, 64  # tuples that are worth the lanes, and the entries of each
MODELS = 8  # forms of a kernel among `Batched` tuples, before the rest get a kernel each


def padded(count: int) -> int:
    return -(-count // 8) * 8


def _completed(argument: Any, rows: Array) -> Array:
    """Each row, with whatever follows it in the memory of the argument that it stands for."""
    memory = np.atleast_2d(argument)
    rest = np.pad(memory, [(0, 0), (0, -memory.shape[1] % 8)]).ravel()[rows.shape[1] :]
    return np.hstack([rows, np.broadcast_to(rest, (len(rows), len(rest)))])


class Group:
    """Tuples whose entries lie at the rows of ``places`` in a flat point of ``end`` numbers.

    They have a kernel each, or share one. ``data`` holds arguments that take the place of that one's, with a row for
    each tuple or one for all.
    """

    def __init__(
        self, kernels: Sequence[Kernel], places: Array, end: int, data: dict[int, Array] | None = None,
        one_point: bool = False,
    ) -> None:  # fmt: skip
        self.kernels, (self.count, self.n), self.data = kernels, places.shape, {}
        fills = len(kernels) == 1 and self.count >= FEWEST and self.n <= LONGEST and kernels[0].lanes
        self.width = LANES if fills and not one_point else 1
        self.blocks = -(-self.count // self.width)
        order: Any = slice(None)
        if self.width > 1:  # a lane takes a stretch, or each sum would wait for that of a neighbour with the same entry
            order, full = np.arange(self.count), self.count // LANES
            order[: full * LANES] = np.arange(full * LANES).reshape(LANES, full).T.ravel()
        self.places = self.packed(places[order].astype(np.int32), end)
        for at, rows in (data or {}).items():
            rows = np.broadcast_to(rows, (self.count, rows.shape[1]))[order]
            self.data[at] = self.packed(rows if self.width > 1 else _completed(kernels[0].args[at], rows))

    def packed(self, rows: Array, padding: int = 0) -> Array:
        """A block in each row, from a tuple in each row."""
        if self.width == 1:
            blocks = np.empty((self.count, padded(rows.shape[1])), rows.dtype)
            blocks[:, : rows.shape[1]], blocks[:, rows.shape[1] :] = rows, padding
            return blocks
        rows = np.concatenate([rows, rows[-1:].repeat(-self.count % LANES, axis=0)])
        return np.ascontiguousarray(rows.reshape(self.blocks, LANES, -1).transpose(0, 2, 1)).reshape(self.blocks, -1)

    def rows(self, blocks: Array, n: int | None = None) -> Array:
        """The inverse of `packed`, for tuples with n numbers."""
        n = self.n if n is None else n
        return blocks[:, : n * self.width].reshape(-1, n, self.width).transpose(0, 2, 1).reshape(-1, n)[: self.count]

    def add(self, rows: Array, sums: Vector) -> None:
        """Add a number for each entry of each tuple to the sum of its place, in the compiled order."""
        is_live = self.packed(np.ones(rows.shape, bool))
        if self.width > 1:
            is_live[-1].reshape(-1, LANES)[:, (self.count - 1) % LANES + 1 :] = False
        np.add.at(sums, self.places[is_live], self.packed(rows)[is_live])

    def project(self, twins: Sequence[Twin], rows: Array) -> tuple[Array, Array, Vector]:
        """The twin of `project_block`, for all tuples: their projections, displacements and lengths."""
        data, found = {}, []
        for at, blocks in self.data.items():
            model = twins[0].args[at]
            whole = _completed(model, self.rows(blocks, blocks.shape[1] // self.width))
            own = whole.reshape(self.count, len(np.atleast_2d(model)), -1)[..., : np.atleast_2d(model).shape[1]]
            data[at] = own.reshape(self.count, *np.shape(model))
        for t, x in enumerate(rows):
            twin = twins[t % len(twins)]
            found.append(twin.function(x.copy(), *(data[i][t] if i in data else a for i, a in enumerate(twin.args))))
        p, d, lengths = map(np.array, zip(*found, strict=True))
        return p, d, lengths


class Tuples:
    """Groups, and the struct that describes them."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups, self.held, fields = groups, list[Array](), []
        self.parts = tuple(kernel for group in groups for kernel in group.kernels)
        self.count = sum(group.count for group in groups)
        self.room = max((padded(group.n * group.width) for group in groups), default=0)
        part = 0
        for group in groups:
            args = group.kernels[0].args if group.data else []
            data = [
                (at, group.width == 1 and isinstance(args[at], float), blocks.shape[1], blocks.ctypes.data)
                for at, blocks in group.data.items()
            ]
            sizes = group.count, group.n, group.width, part, len(group.kernels) > 1, len(data)
            fields.append((*sizes, self._address_of(data), group.places.ctypes.data))
            part += len(group.kernels)
        lanes = isa.load_core(True) if any(group.width > 1 for group in groups) else 0
        self.struct = np.array([len(groups), self.room, self.count, lanes, self._address_of(fields)], np.uintp)

    def _address_of(self, structs: Sequence[Sequence[int]]) -> int:
        self.held.append(np.array(structs, np.uintp))
        return int(self.held[-1].ctypes.data)

    def with_twins(self, twins: Sequence[Twin]) -> Iterator[tuple[Group, Sequence[Twin]]]:
        part = 0
        for group in self.groups:
            yield group, twins[part : part + len(group.kernels)]
            part += len(group.kernels)


def project_tuples(x: Vector, parts: Sequence[Twin], struct: Array, as_one: bool, tuples: Tuples) -> Any:
    p, d, largest, scale, squares = x.copy(), np.zeros_like(x), np.float64(0), 1.0, 0.0
    for group, twins in tuples.with_twins(parts):
        shadows, steps, lengths = group.project(twins, x[places := group.rows(group.places)])
        group.add(steps, d)
        if as_one:
            p[places] = shadows
        for length in lengths:
            largest = np.maximum(largest, length)
            if length == largest and not moderate(scale * largest) and largest:
                ratio = inverse_power(largest) / scale
                scale, squares = inverse_power(largest), squares * ratio * ratio if squares else 0.0
            squares += (scale * length) * (scale * length)
    return p, d, norm(d) if as_one else (np.sqrt(squares) / scale, largest)


def _farthest(x: Vector, *arguments: Any) -> Any:
    p, d, (_, largest) = project_tuples(x, *arguments)
    return p, d, largest


def tuples_kernel(layout: Layout, tuples: Tuples, size: float = 0.0, as_one: bool = False, **flags: Any) -> Kernel:
    """A family, or with ``as_one`` the projection on disjoint tuples. ``size`` is the largest of any tuple's kernel."""
    if layout.n >= 2**31 - 1:
        raise Misfit("its tuples can index at most 2**31 numbers")
    work, cost = 0, 20.0 * layout.n
    for group in tuples.groups:
        work = max(work, group.width * max(kernel.work for kernel in group.kernels))
        cost += group.count * (group.kernels[0].cost / (4 if group.width > 1 else 1) + 20.0 * group.n)
        size = max(size, *(kernel.size for kernel in group.kernels))
    size *= math.sqrt(tuples.count if as_one else 1)
    options: dict[str, Any] = {"work": 3 * tuples.room + work, "cost": cost, "size": size}
    arguments, witness = (Borrowed(tuples.struct), int(as_one), tuples), None
    if not as_one and any(part.witness for part in tuples.parts):
        sure = tuple(part.witness or part for part in tuples.parts)
        witness = Kernel(Kind.TUPLES, _farthest, layout, sure, *arguments, **options)
    members = 0 if as_one else max(tuples.count, 1)
    return Kernel(
        Kind.TUPLES, project_tuples, layout, tuples.parts, *arguments, members=members, witness=witness, **options,
        **flags,
    )  # fmt: skip


def groups_of(entry: Any, numbers: Array, layout: Layout, places: Array, end: int) -> tuple[list[Group], float]:
    """For tuples of one layout, which take these rows of any `Batched` data. Also the largest size of a kernel.

    The kernel of one tuple is the model for all that differ from it only in their data.
    """
    if entry._problems is None:
        return [Group([entry._kernel(layout)], places, end)], 0.0
    groups, size = list[Group](), 0.0
    marked = [name for name, value in entry._arguments.items() if isinstance(value, Batched)]
    while len(numbers) and len(groups) < MODELS:
        kernel = _kernel_of(model := take(entry, int(numbers[0])), numbers[0], layout)
        with np.errstate(all="ignore"):
            data = None if kernel.witness else model._row_data(kernel, marked, **stacks_of(entry._arguments, numbers))
        if data is None or not (fits := np.broadcast_to(data.fits, len(numbers)))[0]:
            break
        own = {at: rows[fits] if len(rows) == len(fits) else rows for at, rows in data.arguments.items()}
        groups.append(Group([kernel], places[fits], end, own, data.one_point))
        size = size if data.size is None else max(size, np.broadcast_to(data.size, len(fits))[fits].max())
        numbers, places = numbers[~fits], places[~fits]
    if len(numbers):
        groups.append(Group([_kernel_of(take(entry, i), i, layout) for i in numbers.tolist()], places, end))
    return groups, size


def _kernel_of(entry: Set, i: int, layout: Layout) -> Kernel:
    try:
        return entry._kernel(layout)
    except Misfit as misfit:
        raise Misfit(f"in row {i} of its Batched data, {misfit}") from None
