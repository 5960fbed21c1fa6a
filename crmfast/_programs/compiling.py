"""Trace a function, and give its values places in memory: the result is a `Program`."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

from crmfast._kinds import Operation
from crmfast._programs.program import FIRST_SHADOW, Instruction, Memory, Program
from crmfast._programs.tracing import Number, Point, Tape, describe, is_number, refuse
from crmfast._runtime.objects import Set
from crmfast._util.layout import Layout


class Trace:
    """One call of the function. ``reads_sets`` says whether it holds for these sets alone."""

    def __init__(self, layout: Layout, memory: Memory) -> None:
        self.tape, self.memory, self.reads_sets = Tape(layout), memory, False
        self.blocks = [self.tape.note(None, True, (), (), place) for place in range(memory.blocks)]
        self.slots = [self.tape.note(None, False, (), (), place) for place in range(len(memory.numbers) + 1)]
        self.shadow, self.reflection = (self.tape.note(None, True, (), (), at) for at in (FIRST_SHADOW, memory.blocks))
        self.x = Point(self.tape, self.blocks[0])

    def project(self, index: int, value: Any, reflects: bool) -> Point:
        if value is self.x and index == 0 and self.x.node == self.blocks[0]:  # the loop has made this one
            return Point(self.tape, self.reflection if reflects else self.shadow)
        if is_number(value):
            refuse("a number in a projection", "give it a point")
        operation = Operation.REFLECT if reflects else Operation.PROJECT
        return Point(self.tape, self.tape.note(operation, True, (self.tape.point(value).node,), (), index))

    def run(self, function: Callable[..., Any], sets: Sequence[Set]) -> Program:
        tape, memory = self.tape, self.memory
        points = [self.x, *(Point(tape, node) for node in self.blocks[1:])]
        *numbers, k = (Number(tape, node) for node in self.slots)
        x, *kept = memory.arranged(points, numbers)
        returned = function(x, [TracedSet(self, i, entry) for i, entry in enumerate(sets)], k, *kept)
        new_points, new_numbers = memory.sorted(returned)
        for what, value in new_points:
            if not isinstance(value, Point):
                memory.check_point(what, 0.0 if isinstance(value, Number) else value, tape.layout)
        for what, value in new_numbers:
            if not is_number(value):
                raise TypeError(f"{what} is {describe(value, tape)}, but began as a number and must stay one")
        outputs = [tape.point(value).node for _, value in new_points]
        return assemble(tape, memory, outputs, [tape.number(value).node for _, value in new_numbers], self.reflection)


class TracedSet:
    _overrides_project = True  # so that it is never taken for a built-in set

    def __init__(self, trace: Trace, index: int, entry: Set) -> None:
        self._trace, self._index, self._entry = trace, index, entry

    def project(self, x: Any) -> Point:
        return self._trace.project(self._index, x, False)

    def reflect(self, x: Any) -> Point:
        return self._trace.project(self._index, x, True)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        """For ``isinstance``."""
        self._trace.reads_sets = True
        return type(self._entry)

    def __getattr__(self, name: str) -> Any:
        if name in ("distance", "contains"):
            refuse(f"a set's {name}", "take np.linalg.norm(set.project(x) - x)")
        self._trace.reads_sets = True
        return getattr(self._entry, name)


def _last_uses(tape: Tape, outputs: Sequence[int]) -> dict[int, int]:
    """For each node that is needed, the last one that reads it. Projections always are: they count, and may raise."""
    uses = dict.fromkeys(outputs, len(tape.nodes))
    for at, node in reversed(list(enumerate(tape.nodes))):
        if node.operation in (Operation.PROJECT, Operation.REFLECT):
            uses.setdefault(at, at)
        if at in uses:
            for operand in (*node.points, *node.numbers):
                uses.setdefault(operand, at)
    return uses


def assemble(tape: Tape, memory: Memory, points: list[int], numbers: list[int], reflection: int) -> Program:
    """A new point goes straight to its kept block if the old one is no longer needed, and else is copied there last."""
    for outputs, copy in ((points, Operation.COPY), (numbers, Operation.KEEP)):
        for place, at in enumerate(outputs):
            if (node := tape.nodes[at]).operation is None and node.data != place:  # its old place may be overwritten
                outputs[place] = tape.note(copy, node.is_point, *[((), (at,)), ((at,), ())][node.is_point])
    uses, places = _last_uses(tape, points + numbers), {}
    holders = {node.data: at for at, node in enumerate(tape.nodes) if node.operation is None and node.is_point}
    wanted, spare = {at: place for place, at in enumerate(points)}, [] if reflection in uses else [memory.blocks]
    program = Program(tape.layout, memory, reflects=reflection in uses)
    for at, node in enumerate(tape.nodes):
        if at not in uses:
            continue
        if node.operation is None or node.operation == Operation.CONSTANT:
            places[at] = node.data if node.operation is None else program.add_constant(node.data)
            continue
        spare += {places[a] for a in node.points if uses[a] == at and places[a] >= memory.blocks}
        if not node.is_point:
            places[at] = program.add_slot()
        elif at in wanted and uses.get(holders[wanted[at]], at) <= at:
            places[at] = wanted[at]
        else:
            places[at] = spare.pop() if spare else program.add_block()
            spare += [places[at]] * (uses[at] == at)
        data = program.add_point(node.data) if node.operation == Operation.LOAD else node.data or 0
        operands = chain(zip("ab", node.points, strict=False), zip("stu", node.numbers, strict=False))
        fields = {field: places[operand] for field, operand in operands}
        program.code.append(Instruction(node.operation, places[at], data=data, **fields))
    moves = [Instruction(Operation.COPY, place, places[at]) for place, at in enumerate(points) if places[at] != place]
    moves += [Instruction(Operation.KEEP, to, s=places[at]) for to, at in enumerate(numbers) if places[at] != to]
    program.code += moves
    return program
