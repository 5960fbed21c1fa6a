"""A step of the caller's own: its function, or the program that was traced from it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crmfast._kinds import Operation
from crmfast._programs.program import FIRST_SHADOW, Program
from crmfast._util.sums import dot, norm
from crmfast._util.types import Array, Vector
from crmfast.reference._evaluate import Evaluation, Sets, Steps

ON_POINTS: dict[Operation, Callable[..., Any]] = {
    Operation.COMBINE: lambda a, b, s, t: s * a + t * b,
    Operation.SCALE: lambda a, b, s, t: s * a,
    Operation.SHRINK: lambda a, b, s, t: a / s,
    Operation.WHERE: lambda a, b, s, t: a if s else b,
    Operation.COPY: lambda a, b, s, t: a,
}
ON_NUMBERS: dict[Operation, Callable[..., Any]] = {
    Operation.KEEP: lambda s, t, u: s,
    Operation.ADD: lambda s, t, u: s + t,
    Operation.SUBTRACT: lambda s, t, u: s - t,
    Operation.MULTIPLY: lambda s, t, u: s * t,
    Operation.DIVIDE: lambda s, t, u: s / t,
    Operation.ROOT: lambda s, t, u: np.sqrt(s),
    Operation.MODULUS: lambda s, t, u: abs(s),
    Operation.MINIMUM: lambda s, t, u: s if s < t or s != s else t,
    Operation.MAXIMUM: lambda s, t, u: s if s > t or s != s else t,
    Operation.LESS: lambda s, t, u: s < t,
    Operation.AT_MOST: lambda s, t, u: s <= t,
    Operation.EQUAL: lambda s, t, u: s == t,
    Operation.CHOOSE: lambda s, t, u: t if s else u,
    Operation.POWER: lambda s, t, u: s**t,
}


def _evaluate(sets: Sets, x: Vector, *memory: Vector) -> Evaluation:
    """Project x on the first set, and that projection on each of the others."""
    p, u, u_norm = sets.project(0, x)
    shadows, gap = [p], u_norm if sets.kernels[0].inexact else 0.0
    for i in range(1, len(sets.kernels)):
        q, _, length = sets.project(i, p)
        shadows.append(q)
        gap = np.maximum(gap, length)
    return Evaluation(x, shadows, gap, norm(x) + 2 * (u_norm + gap), u, watched=memory)


def _interpret(sets: Sets, program: Program, rows: Array, numbers: Vector, k: int) -> None:
    *kept, p, reflection = rows
    blocks = {**dict(enumerate([*kept, reflection])), FIRST_SHADOW: p}
    slots = np.r_[numbers, k, np.zeros(program.slots), program.constants[::-1]]
    for operation, out, a, b, s, t, u, data in program.code:
        if operation in ON_NUMBERS:
            slots[out] = ON_NUMBERS[operation](slots[s], slots[t], slots[u])
        elif operation in ON_POINTS:
            blocks[out] = ON_POINTS[operation](blocks[a], blocks[b], slots[s], slots[t]).copy()
        elif operation in (Operation.DOT, Operation.NORM):
            slots[out] = dot(blocks[a], blocks[b]) if operation == Operation.DOT else norm(blocks[a])
        elif operation == Operation.LOAD:
            blocks[out] = program.points[data]
        else:
            q, d, _ = sets.project(data, blocks[a])
            blocks[out] = q.copy() if operation == Operation.PROJECT else blocks[a] + 2 * d
    rows[:-2], numbers[:] = [blocks[place] for place in range(len(kept))], slots[: len(numbers)]


def run_program(sets: Sets, x: Vector, program: Program) -> Steps:
    memory, k = program.memory, 0
    kept = np.where(np.arange(memory.blocks)[:, None] <= memory.copies, x, 0.0)
    numbers = np.array(list(memory.numbers.values()), float)
    while True:
        yield (seen := _evaluate(sets, *kept))
        rows = np.array([*kept, seen.shadows[0], kept[0] + 2 * seen.u])
        if program.call is None:
            _interpret(sets, program, rows, numbers, k)
        else:
            count = sets.projections
            made = program.call(rows, numbers, k, lambda i, y, displaces: sets.project(i, y)[displaces].copy())
            sets.projections = count + made
        kept, k = rows[:-2], k + 1
