"""What _steps/program.pxd runs, and the memory of a `Step`.

Points lie in blocks: x, the remembered ones, the reflection in the first set, and then scratch. Numbers lie in slots:
the remembered ones, k, and then scratch. A negative slot is a constant.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from crmfast._kinds import Operation
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.types import Array, Vector

FIRST_SHADOW = -1  # stands for the block that holds the projection of x on the first set
WIDEST = 32  # lanes
Named = list[tuple[str, Any]]  # values, each with the words for it in an error


class Memory:
    """The state that a step passes on. Its blocks are x, those that begin as x0, and those that begin as zeros."""

    def __init__(self, starts: Sequence[str | float], label: str) -> None:
        self.label, self.count = label, len(starts) + 1
        copies, zeros = ([i for i, start in enumerate(starts, 1) if start == kind] for kind in ("x0", "zeros"))
        self.of_blocks, self.copies = [0, *copies, *zeros], len(copies)
        self.numbers = {i: start for i, start in enumerate(starts, 1) if not isinstance(start, str)}
        self.blocks = len(self.of_blocks)

    def arranged(self, points: Sequence[Any], numbers: Sequence[Any]) -> list[Any]:
        """x and the memory, in the order of the function's arguments."""
        values = dict(zip([*self.of_blocks, *self.numbers], [*points, *numbers], strict=True))
        return [values[i] for i in range(self.count)]

    def sorted(self, returned: Any) -> tuple[Named, Named]:
        """The points and the numbers in what the function has returned."""
        if self.count == 1:
            return [(f"the x that method {self.label} returned", returned)], []
        if not isinstance(returned, tuple) or len(returned) != self.count:
            is_tuple = isinstance(returned, tuple)
            raise (ValueError if is_tuple else TypeError)(
                f"method {self.label} must return the tuple (x, *memory) of length {self.count}, but returned "
                + (f"one of length {len(returned)}" if is_tuple else "no tuple")
            )
        names = ["the x", *(f"the memory[{i}]" for i in range(self.count - 1))]
        named = [(f"{name} that method {self.label} returned", v) for name, v in zip(names, returned, strict=True)]
        return [named[i] for i in self.of_blocks], [named[i] for i in self.numbers]

    @staticmethod
    def check_point(what: str, value: Any, layout: Layout) -> Array:
        if value is None or isinstance(value, tuple):
            hint = "does it lack a return?" if value is None else "give Step the starting values of more as memory"
            raise TypeError(f"{what} is {'None' if value is None else 'a tuple'}, but must be an array; {hint}")
        point = checks.numbers(what, value)
        if point.shape != layout.shape:
            raise ValueError(f"{what} has shape {point.shape}, but x0 has shape {layout.shape}")
        if point.dtype.kind == "c" and not layout.is_complex:
            raise TypeError(f"{what} is complex, but x0 is real; start from a complex point")
        return point


class Instruction(NamedTuple):
    """``out`` gets the result from the blocks a and b and the slots s, t and u."""

    operation: Operation
    out: int
    a: int = 0
    b: int = 0
    s: int = 0
    t: int = 0
    u: int = 0
    data: int = 0  # the index of a set, or of a constant point


class Program:
    """With ``call``, that takes the place of the instructions: see `call_function` in _steps/program.pxd."""

    address: int

    def __init__(self, layout: Layout, memory: Memory, reflects: bool, call: Callable[..., int] | None = None) -> None:
        self.layout, self.memory, self.reflects, self.call = layout, memory, reflects, call
        self.blocks, self.slots = memory.blocks + 1, len(memory.numbers) + 1
        self.code: list[Instruction] = []
        self.constants = list(memory.numbers.values())
        self.points: list[Vector] = []

    def add_block(self) -> int:
        self.blocks += 1
        return self.blocks - 1

    def add_slot(self) -> int:
        self.slots += 1
        return self.slots - 1

    def add_constant(self, value: float) -> int:
        self.constants.append(value)
        return -len(self.constants)

    def add_point(self, flat: Vector) -> int:
        self.points.append(flat)
        return len(self.points) - 1

    def packed(self) -> "Program":
        """Lay it out as the struct `Program`, at ``address``. From here on it must not change."""
        memory, code, n = self.memory, np.array(self.code, np.intp), self.layout.n
        constants = np.repeat(np.array(self.constants, float), WIDEST)
        points = np.zeros((len(self.points), -(-n // 8) * 8))
        points[:, :n] = np.reshape(self.points, (-1, n))
        counts = len(code), memory.blocks, memory.copies, self.blocks, len(memory.numbers), self.slots, self.reflects
        addresses = [array.ctypes.data for array in (code, constants, points)]
        header = np.array([*counts, *addresses, 0 if self.call is None else id(self.call)], np.uintp)
        self.held, self.address = (header, code, constants, points), header.ctypes.data
        return self
