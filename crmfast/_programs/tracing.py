"""Stand-ins for points and numbers, which note on a tape what a function does with them.

Each note has the bits of NumPy's own operation, except for inner products and norms, which sum in the core's order.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from crmfast._kinds import Operation
from crmfast._util.layout import Layout
from crmfast._util.types import Array

ON_POINTS = "points take +, -, products and quotients with numbers, np.vdot, np.linalg.norm and np.where"
ON_NUMBERS = "numbers take +, -, *, /, **2, comparisons, abs, np.sqrt, np.minimum, np.maximum and np.where"
CHOOSING = "choose with np.where(condition, yes, no), np.minimum or np.maximum, and join conditions with & and |"


class Node(NamedTuple):
    """A value. Its operands are earlier nodes. An input has no operation, and its place as ``data``."""

    operation: Operation | None
    is_point: bool
    points: tuple[int, ...] = ()
    numbers: tuple[int, ...] = ()
    data: Any = None  # or a constant, or the index of a set


class Tape:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.nodes: list[Node] = []
        self.constants: dict[str, Number] = {}
        self.has_sums = False  # after an inner product or a norm, the bits are no longer NumPy's

    def note(self, *fields: Any) -> int:
        self.nodes.append(Node(*fields))
        return len(self.nodes) - 1

    def number(self, value: Any) -> Number:
        if isinstance(value, Number) and value.tape is self:
            return value
        if isinstance(value, Traced) or not is_number(value) or np.iscomplexobj(value):
            refuse(f"{describe(value, self)} in place of a real number", ON_NUMBERS)
        if (key := float(value).hex()) not in self.constants:
            self.constants[key] = Number(self, self.note(Operation.CONSTANT, False, (), (), float(value)))
        return self.constants[key]

    def point(self, value: Any) -> Point:
        """A number or an array is broadcast, as NumPy would."""
        if isinstance(value, Point) and value.tape is self:
            return value
        if isinstance(value, Number):
            return self.point(1.0).times(self.number(value))
        array = np.asarray(None if isinstance(value, Traced) else value)
        if array.dtype.kind not in ("biufc" if self.layout.is_complex else "biuf"):
            refuse(f"{describe(value, self)} in place of a point", ON_POINTS)
        try:
            spread = np.broadcast_to(array, self.layout.shape)
        except ValueError:
            raise ValueError(
                f"a compiled Step uses an array of shape {array.shape} as a point, but x has shape {self.layout.shape}"
            ) from None
        return Point(self, self.note(Operation.LOAD, True, (), (), self.layout.flat(spread).copy()))

    def compute(self, operation: Operation, *operands: Any, is_condition: bool = False) -> Number:
        node = self.note(operation, False, (), tuple(self.number(operand).node for operand in operands))
        return (Condition if is_condition else Number)(self, node)

    def negated(self, number: Number) -> Number:
        node = self.nodes[number.node]
        if node.operation == Operation.CONSTANT:
            return self.number(-node.data)
        return self.compute(Operation.MULTIPLY, -1.0, number)


class NoAttribute(TypeError, AttributeError):
    """It is an error of both kinds, so that ``hasattr`` works."""


def refuse(what: str, advice: str, error: type[TypeError] = TypeError) -> NoReturn:
    raise error(f"a Step with compiled=True cannot use {what}: {advice}. With compiled=False it may do anything")


def describe(value: Any, tape: Tape) -> str:
    if isinstance(value, Traced):
        return value.name if value.tape is tape else "a value that it has kept from another call"
    if isinstance(value, (np.ndarray, np.generic, complex, float, int)):
        kind = "array" if np.ndim(value) else "number"
        return f"a complex {kind}" if np.iscomplexobj(value) else "an array" if np.ndim(value) else "a number"
    return f"a {type(value).__name__}"


def is_number(value: Any) -> bool:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.ndim == 0 and value.dtype.kind in "biufc"
    return isinstance(value, (Number, numbers.Complex))


def _add(tape: Tape, a: Any, b: Any, is_minus: bool = False) -> Traced:
    if isinstance(a, Condition) and isinstance(b, Condition):
        refuse("+ or - on two conditions", CHOOSING)
    if is_number(a) and is_number(b):
        return tape.compute(Operation.SUBTRACT if is_minus else Operation.ADD, a, b)
    a, b = tape.point(a), tape.point(b)
    first, second = (tape.number(1.0) if point.factor is None else point.factor for point in (a, b))
    factors = first.node, (tape.negated(second) if is_minus else second).node
    return Point(tape, tape.note(Operation.COMBINE, True, (a.base, b.base), factors))


def _multiply(tape: Tape, a: Any, b: Any) -> Traced:
    if is_number(a) and is_number(b):
        return tape.compute(Operation.MULTIPLY, a, b)
    if not (is_number(a) or is_number(b)):
        refuse("the product of two arrays, entry by entry", ON_POINTS)
    return tape.point(b).times(tape.number(a)) if is_number(a) else tape.point(a).times(tape.number(b))


def _divide(tape: Tape, a: Any, b: Any) -> Traced:
    if not is_number(b):
        refuse("a quotient by an array", ON_POINTS)
    if is_number(a):
        return tape.compute(Operation.DIVIDE, a, b)
    if tape.layout.is_complex:  # NumPy takes the reciprocal for these
        return tape.point(a).times(tape.compute(Operation.DIVIDE, 1.0, b))
    return Point(tape, tape.note(Operation.SHRINK, True, (tape.point(a).node,), (tape.number(b).node,)))


def _power(tape: Tape, a: Any, b: Any) -> Traced:
    if isinstance(b, Traced) or not is_number(b) or b != 2:
        refuse("a power other than **2", "multiply, or take np.sqrt")
    return _multiply(tape, a, a)


def _where(tape: Tape, condition: Any, yes: Any, no: Any) -> Traced:
    if is_number(yes) and is_number(no):
        return tape.compute(Operation.CHOOSE, condition, yes, no)
    points = tape.point(yes).node, tape.point(no).node
    return Point(tape, tape.note(Operation.WHERE, True, points, (tape.number(condition).node,)))


def _shape(value: Any) -> tuple[int, ...] | None:
    return None if isinstance(value, Traced) else np.shape(value)


def _vdot(tape: Tape, a: Any, b: Any) -> Traced:
    if any((value.shape if isinstance(value, Point) else _shape(value)) != tape.layout.shape for value in (a, b)):
        refuse("np.vdot on anything but two arrays with the shape of x", ON_POINTS)
    tape.has_sums = True
    node = tape.note(Operation.DOT, False, (tape.point(a).node, tape.point(b).node))
    return (ComplexProduct if tape.layout.is_complex else Number)(tape, node)


def _norm(tape: Tape, a: Any) -> Traced:
    if is_number(a):
        return tape.compute(Operation.MODULUS, a)
    tape.has_sums = True
    return Number(tape, tape.note(Operation.NORM, False, (tape.point(a).node,)))


def _on_numbers(name: str, operation: Operation, is_condition: bool = False, swaps: bool = False) -> Callable[..., Any]:
    def apply(tape: Tape, *operands: Any) -> Number:
        if not all(map(is_number, operands)):
            refuse(f"{name} on an array", ON_POINTS + "; a set such as Box can clip the entries")
        return tape.compute(operation, *operands[:: -1 if swaps else 1], is_condition=is_condition)

    return apply


def _joined(operation: Operation) -> Callable[..., Any]:
    def apply(tape: Tape, a: Any, b: Any) -> Number:
        if not all(isinstance(value, (Condition, bool, np.bool_)) for value in (a, b)):
            refuse("& or | on anything but two conditions", CHOOSING)
        return tape.compute(operation, a, b, is_condition=True)

    return apply


RULES: dict[Any, Callable[..., Any]] = {
    np.add: _add,
    np.subtract: lambda tape, a, b: _add(tape, a, b, True),
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
    np.square: lambda tape, a: _multiply(tape, a, a),
    np.negative: lambda tape, a: _multiply(tape, -1.0, a),
    np.positive: lambda tape, a: _multiply(tape, 1.0, a),
    np.absolute: _on_numbers("abs", Operation.MODULUS),
    np.sqrt: _on_numbers("np.sqrt", Operation.ROOT),
    np.minimum: _on_numbers("np.minimum", Operation.MINIMUM),
    np.maximum: _on_numbers("np.maximum", Operation.MAXIMUM),
    np.less: _on_numbers("<", Operation.LESS, True),
    np.greater: _on_numbers(">", Operation.LESS, True, True),
    np.less_equal: _on_numbers("<=", Operation.AT_MOST, True),
    np.greater_equal: _on_numbers(">=", Operation.AT_MOST, True, True),
    np.equal: _on_numbers("==", Operation.EQUAL, True),
    np.not_equal: lambda tape, a, b: RULES[np.equal](tape, RULES[np.equal](tape, a, b), 0.0),
    np.bitwise_and: _joined(Operation.MINIMUM),
    np.bitwise_or: _joined(Operation.MAXIMUM),
}
FUNCTIONS: dict[Any, tuple[Callable[..., Any], int]] = {  # with their numbers of arguments
    np.where: (_where, 3),
    np.vdot: (_vdot, 2),
    np.linalg.norm: (_norm, 1),
    np.real: (lambda tape, a: a.real, 1),
    np.copy: (lambda tape, a: a.copy(), 1),
    np.zeros_like: (lambda tape, a: 0.0 if is_number(a) else tape.point(0.0), 1),
}


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """The mixin turns each operator into a call of NumPy's function, which comes back here."""

    tape: Tape
    name: str
    advice: str

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (target,) = options.pop("out", (None,))[:1]
        name = SIGNS.get(ufunc, f"np.{ufunc.__name__}{'' if method == '__call__' else f'.{method}'}")
        if any(isinstance(value, ComplexProduct) for value in inputs):
            refuse(ComplexProduct.name, ComplexProduct.advice)
        if ufunc not in RULES or method != "__call__" or options:
            instead = "use np.vdot" if ufunc is np.matmul else CHOOSING if ufunc is np.invert else self.advice
            refuse(f"{name}{' with options' * bool(options)} on {self.name}", instead)
        if isinstance(target, np.ndarray):
            refuse(f"{name} to write into a NumPy array, as += does", "write a = a + b, or begin with np.zeros_like(x)")
        result = RULES[ufunc](self.tape, *inputs)
        if isinstance(target, Point):  # as in NumPy, += changes an array for all who hold it, but makes a new number
            target.base, target.factor = result.base, result.factor
            return target
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        rule, count = FUNCTIONS.get(function, (None, 0))
        if rule is None or len(args) != count or options:
            more = "" if rule is None else " with these arguments"
            instead = "use np.vdot" if function in (np.dot, np.inner) else self.advice
            module = function.__module__.replace("numpy", "np", 1)
            refuse(f"{module}.{function.__name__}{more} on {self.name}", instead)
        return rule(self.tape, *args)

    def __bool__(self) -> bool:
        refuse(f"if, while, and, or, not, min or max on {self.name}, which is not known until the run", CHOOSING)

    def __float__(self) -> float:
        refuse(f"{self.name} as a Python number, as float, int, range, an index or the module math do", self.advice)

    def __array__(self, *_: Any, **__: Any) -> Array:
        refuse(f"{self.name} as a NumPy array, or in a set that is not among its sets", self.advice)

    def __getitem__(self, *_: Any) -> NoReturn:
        refuse(f"indexing of {self.name}", self.advice)

    def __getattr__(self, name: str) -> Any:
        refuse(f".{name} of {self.name}", self.advice, NoAttribute)

    def __hash__(self) -> int:
        refuse(f"{self.name} in a set or as a key", CHOOSING)

    def __format__(self, spec: str) -> str:
        if spec:
            refuse(f"the format {spec} on {self.name}, which has no value yet", "watch the run with a callback")
        return self.name

    def __deepcopy__(self, _: Any) -> Any:
        return self.copy()

    __index__ = __round__ = __float__
    __setitem__ = __iter__ = __getitem__


SIGNS = {np.matmul: "@", np.remainder: "%", np.floor_divide: "//", np.invert: "~"}


class Number(Traced):
    name, advice = "a traced number", ON_NUMBERS

    def __init__(self, tape: Tape, node: int) -> None:
        self.tape, self.node = tape, node

    @property
    def real(self) -> Number:
        return self

    def copy(self) -> Number:
        return self

    def __pow__(self, other: Any) -> Any:
        """On a scalar this is the C library's pow, whose last bit is not always that of the product.

        NumPy multiplies for an array, and np.where gives one.
        """
        product = np.power(self, other)
        if self.tape.has_sums or self.tape.nodes[self.node].operation == Operation.CHOOSE:
            return product
        return self.tape.compute(Operation.POWER, self, other)

    __ipow__ = __pow__


class Condition(Number):
    """It is 0 or 1."""

    name = "a traced condition"


class ComplexProduct(Traced):
    name, advice = "the complex result of np.vdot", "take its .real"

    def __init__(self, tape: Tape, node: int) -> None:
        self.tape, self.real = tape, Number(tape, node)


class Point(Traced):
    """``factor`` times the node ``base``. A product is put off, since a sum can take it in the same pass."""

    name, advice = "a point", ON_POINTS

    def __init__(self, tape: Tape, base: int, factor: Number | None = None) -> None:
        self.tape, self.base, self.factor = tape, base, factor
        self.shape, self.size, self.ndim = tape.layout.shape, tape.layout.size, len(tape.layout.shape)
        self.dtype = np.dtype(tape.layout.dtype)

    @property
    def node(self) -> int:
        if self.factor is not None:
            self.base, self.factor = self.tape.note(Operation.SCALE, True, (self.base,), (self.factor.node,)), None
        return self.base

    def times(self, factor: Number) -> Point:
        return Point(self.tape, self.node, factor)

    def copy(self) -> Point:
        return Point(self.tape, self.base, self.factor)

    def __len__(self) -> int:
        return len(np.broadcast_to(0, self.shape))
