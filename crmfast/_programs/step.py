"""The method `Step`."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from crmfast._kinds import StepKind
from crmfast._programs.calling import Caller
from crmfast._programs.compiling import Trace
from crmfast._programs.program import Memory, Program
from crmfast._runtime.objects import Method, Plan, Set, kernels_of, public
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast.sets._custom import Custom
from crmfast.sets._nesting import refusal_of

OWN = "function", "memory", "compiled"
MOST_PROGRAMS = 16  # that a method keeps, each for one number of sets and one layout


class Interpreter(Method):
    program: Program
    _step_kind = StepKind.PROGRAM

    def __init__(self, program: Program, reads_sets: bool) -> None:
        self._reads_sets = reads_sets
        self._define(program=program)


def _read_memory(memory: object) -> tuple[str | float, ...]:
    if isinstance(memory, (str, np.ndarray)) or not isinstance(memory, Iterable):
        raise TypeError(f"memory must be a tuple of starting values, such as ('x0', 'zeros', 1.0), not {memory!r}")
    starts = tuple(memory)
    for i, start in enumerate(starts):
        if np.ndim(start) or (isinstance(start, str) and start not in ("x0", "zeros")):
            raise ValueError(f"memory[{i}] is {start!r}, but must be 'x0', 'zeros' or a number")
    return tuple(str(s) if isinstance(s, str) else _read_number(f"memory[{i}]", s) for i, s in enumerate(starts))


def _read_number(name: str, value: object) -> float:
    return float(checks.array(name, value, real=True, infinite=True))


def _check_signature(function: Callable[..., Any], kept: int, parameters: dict[str, Any]) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a compiled function may have none
        return
    try:
        signature.bind(*range(3 + kept), **parameters)
    except TypeError as error:
        names = ["x", "sets", "k", *(f"memory[{i}]" for i in range(kept)), *(f"{name}=..." for name in parameters)]
        raise TypeError(f"function cannot be called as function({', '.join(names)}): {error}") from None


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(value, b[key]) for key, value in a.items())
    if isinstance(a, (list, tuple)) and isinstance(b, (list, tuple)):
        return len(a) == len(b) and all(map(_same, a, b))
    try:
        return bool(np.array_equal(a, b))
    except (TypeError, ValueError):  # as for sparse matrices, whose == has no truth value
        return False


def _as_given(entry: Set) -> Any:
    """A subclass with a projection of its own has been wrapped."""
    inner = entry._arguments["project"] if isinstance(entry, Custom) else None
    return inner if isinstance(inner, Set) else entry


@public
class Step(Method):
    """A method of your own: ``function(x, sets, k, *memory, **parameters)`` returns the iterate after step k, from 0.

    ``memory`` holds the starting values of further state: "x0", "zeros" or a number. The function then returns
    ``(x, *memory)``. The answer is ``sets[0].project(x)``, which the library measures against the other sets.

    With ``compiled=True`` the function is called once, on stand-ins, and what it does with them then runs without
    Python. It may project, reflect, add and scale points, take np.vdot and np.linalg.norm, and choose by np.where.
    """

    function: Callable[..., Any]
    memory: tuple[str | float, ...]
    compiled: bool

    def __init__(
        self, function: Callable[..., Any], *, memory: Sequence[str | float] = (), compiled: bool = False,
        **parameters: Any,
    ) -> None:  # fmt: skip
        checks.function("function", function)
        memory, compiled = _read_memory(memory), checks.flag("compiled", compiled)
        if private := [name for name in parameters if name.startswith("_")]:
            raise ValueError(f"the parameter {private[0]} must not begin with an underscore")
        _check_signature(function, len(memory), parameters)
        self._programs: dict[tuple[int, Layout], Interpreter] = {}
        self._define(function=function, memory=memory, compiled=compiled, **parameters)

    @property
    def _parameters(self) -> dict[str, Any]:
        return {name: value for name, value in self._arguments.items() if name not in OWN}

    def _rewrite(self, sets: list[Set], layout: Layout, method: Method) -> Plan:
        kernels = kernels_of(sets, layout)
        for i in (i for i, kernel in enumerate(kernels) if refusal_of([kernel])):
            raise ValueError(
                f"sets[{i}], the {type(sets[i]).__name__}, has no projection for a Step to use, as the set of a "
                "Preimage is not convex or has no exact one; use a built-in method"
            )
        if len(sets) == 1 and sets[0]._rewrite is not None:  # it may stand alone, and is measured against itself
            kernels = kernels * 2
        if (runner := self._programs.get(key := (len(sets), layout))) is not None:
            return Plan(layout, kernels, self, runner)
        function, given = partial(self.function, **self._parameters), list(map(_as_given, sets))
        memory = Memory(self.memory, f"Step({self._name})")
        if not self.compiled:
            program = Program(layout, memory, True, Caller(function, memory, given, kernels))
            return Plan(layout, kernels, self, Interpreter(program.packed(), True))
        trace = Trace(layout, memory)
        runner = Interpreter(trace.run(function, given).packed(), trace.reads_sets)
        if not trace.reads_sets:
            if len(self._programs) >= MOST_PROGRAMS:
                self._programs.clear()
            self._programs[key] = runner
        return Plan(layout, kernels, self, runner)

    @property
    def _name(self) -> str:
        function = self.function.func if isinstance(self.function, partial) else self.function
        return str(getattr(function, "__name__", type(function).__name__))

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or self._arguments.keys() != other._arguments.keys():
            return False
        if any(self._arguments[name] != other._arguments[name] for name in OWN):
            return False
        return all(_same(value, other._arguments[name]) for name, value in self._parameters.items())

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((self._name, self.memory, self.compiled))

    def __repr__(self) -> str:
        """It labels the method in tables and legends, so it has no defaults and no address."""
        shown = {**self._parameters, **{name: self._arguments[name] for name in OWN[1:] if self._arguments[name]}}
        with np.printoptions(threshold=6, edgeitems=1):
            return f"Step({', '.join([self._name, *(f'{name}={value!r}' for name, value in shown.items())])})"
