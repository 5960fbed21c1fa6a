"""Call a function on NumPy arrays for one step. The compiled loop and the reference share this."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from crmfast._programs.program import Memory
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.types import Array, ArrayLike, Vector

Apply = Callable[[int, Vector, bool], Vector]  # from a set's index and a flat point to its projection or displacement


class Call:
    """One step. ``rows`` holds the kept blocks, and then the projection and the reflection of x in the first set."""

    def __init__(self, caller: "Caller", rows: Array, apply: Apply) -> None:
        self.caller, self.rows, self.apply, self.projections = caller, rows, apply, 0
        self.points = [caller.layout.points(row.copy()) for row in rows[:-2]]

    def project(self, index: int, value: ArrayLike, reflects: bool) -> Array:
        layout = self.caller.layout
        if index == 0 and value is self.points[0] and layout.flat(value).tobytes() == self.rows[0].tobytes():
            return layout.points(self.rows[-1 if reflects else -2].copy())  # the loop has made this one
        point, self.projections = checks.numbers("x", value), self.projections + 1
        if point.shape != layout.shape or (point.dtype.kind == "c" and not layout.is_complex):
            entry = self.caller.sets[index]
            return entry.reflect(point) if reflects else entry.project(point)
        found = self.apply(index, flat := layout.flat(point), reflects)
        return layout.points(flat + 2 * found if reflects else found)


class Counted(Set):
    """A set as the function sees it. Its projections count, and have the bits of the loop's."""

    _call: Call
    _index: int
    _entry: Set

    def __init__(self, call: Call, index: int) -> None:
        vars(self).update(_call=call, _index=index, _entry=call.caller.sets[index])
        vars(self).update(is_convex=self._entry.is_convex, is_affine=self._entry.is_affine)

    def project(self, x: ArrayLike) -> Array:
        return self._call.project(self._index, x, False)

    def reflect(self, x: ArrayLike) -> Array:
        return self._call.project(self._index, x, True)

    def distance(self, x: ArrayLike) -> float:
        self._call.projections += 1
        return self._entry.distance(x)

    def contains(self, x: ArrayLike, *limits: Any, **named: Any) -> bool:
        self._call.projections += 1
        return self._entry.contains(x, *limits, **named)

    def replace(self, **arguments: Any) -> Any:
        return self._entry.replace(**arguments)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        """For ``isinstance``."""
        return type(self._entry)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._entry.__reduce_ex__(protocol)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_entry"), name)

    def __repr__(self) -> str:
        return repr(self._entry)


class Caller:
    def __init__(
        self, function: Callable[..., Any], memory: Memory, sets: Sequence[Set], kernels: Sequence[Kernel]
    ) -> None:
        self.function, self.memory, self.sets, self.kernels = function, memory, sets, kernels
        self.layout: Layout = kernels[0].layout

    def _by_kernel(self, index: int, flat: Vector, displaces: bool) -> Vector:
        return self.kernels[index].displacement(flat) if displaces else self.kernels[index].project(flat)

    def __call__(self, rows: Array, numbers: Vector, k: int, apply: Apply | None = None) -> int:
        """Write the new blocks and numbers over the old ones, and return the number of projections."""
        call, memory, layout = Call(self, rows, apply or self._by_kernel), self.memory, self.layout
        x, *kept = memory.arranged(call.points, list(numbers))
        returned = self.function(x, [Counted(call, i) for i in range(len(self.sets))], k, *kept)
        new_points, new_numbers = memory.sorted(returned)
        for row, (what, value) in zip(rows, new_points, strict=False):
            row[:] = layout.flat(memory.check_point(what, value, layout))
        for i, (what, value) in enumerate(new_numbers):
            number = checks.numbers(what, value)
            if number.ndim or np.iscomplexobj(number):
                found = f"an array of shape {number.shape}" if number.ndim else "complex"
                raise TypeError(f"{what} is {found}, but began as a real number and must stay one")
            numbers[i] = number
        return call.projections
