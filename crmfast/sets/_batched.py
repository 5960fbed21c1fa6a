"""Sets whose data differ from one problem of a batch to the next.

Such a set only holds its arguments. The plain set of a row is the authority on what that row means, and on whether it
is valid. Tests of whole arrays, the *screens*, pick out the rows that may be invalid, and only those are constructed.
"""

import math
import operator
from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Plan, Set, public
from crmfast._runtime.replacing import hand_down
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.types import Array

if TYPE_CHECKING:
    from typing_extensions import Self

_S = TypeVar("_S", bound=Set)
Test = Callable[[Array], Array]  # marks the entries that are valid
SCREENED = 2**16  # numbers at a time
MATRICES = "matrix", "basis", "axes"


@public
class Batched(checks.Marked):
    """Marks an argument of a set as having one entry for each problem of a batch, along the first axis of ``array``.

    Vectors, matrices, bounds, radii and masks may be marked, and mix freely with plain arguments, which all problems
    share. Such a set is for `solve_batch` and `nearest_batch`, and ``set[i]`` is the plain set of problem i.
    """

    __slots__ = ()

    def __new__(cls, array: Any) -> "Self":
        if isinstance(array, Pending):
            return array._batched()  # type: ignore[return-value]
        return super().__new__(cls, array)

    def __reduce__(self) -> tuple[Any, ...]:
        return Batched, (self.array,)

    def __repr__(self) -> str:
        array = self.array
        if not isinstance(array, np.ndarray):
            return f"Batched({array!r})"
        return f"Batched({array.tolist() if array.size <= 16 else f'<{array.dtype} array of shape {array.shape}>'})"


class _Checked(Batched):
    """Its array is read-only and no caller's, so sets can share it."""

    __slots__ = ()


class Pending(Batched):
    """An argument whose value comes later, as a layer's does. Its set reads no argument until it is `remade`."""

    def _batched(self) -> "Pending":
        """What it becomes inside `Batched`."""
        raise NotImplementedError


def finite(values: Array) -> Array:
    return np.asarray(np.isfinite(values))


def nonnegative(values: Array) -> Array:
    return (values >= 0) & (values < np.inf)


def positive(values: Array) -> Array:
    return (values > 0) & (values < np.inf)


def flags(values: Array) -> Array:
    return np.asarray((values == 0) | (values == 1))


def by_row(entries: Array) -> Array:
    """For each row of a stack, whether any entry is true."""
    if not entries.any():
        return np.zeros(len(entries), bool)
    return np.asarray(entries.reshape(len(entries), -1).any(axis=1))


def aligned(*stacks: Array) -> list[Array]:
    """Stacks whose rows broadcast against each other as the plain arguments would."""
    most = max(stack.ndim for stack in stacks)
    return [stack.reshape(len(stack), *(1,) * (most - stack.ndim), *stack.shape[1:]) for stack in stacks]


def squares(stack: Array, axes: int = 1) -> Array:
    """The squared norms of what lies along all but so many first axes."""
    flat = np.ascontiguousarray(stack).reshape(*stack.shape[:axes], -1).view(np.float64)
    return np.asarray(np.einsum("...i,...i", flat, flat))


def flat_rows(layout: Layout, stack: Array) -> Array:
    """`Layout.fit` for each row of a stack that is known to fit."""
    if stack.shape[1:] != layout.shape:
        stack = np.broadcast_to(aligned(stack, np.empty((0, *layout.shape)))[0], (len(stack), *layout.shape))
    return np.ascontiguousarray(stack, layout.dtype).reshape(len(stack), -1).view(np.float64)


def column(stack: Array) -> Array:
    """A stack of numbers as a kernel's argument."""
    return np.asarray(stack, np.float64).reshape(-1, 1)


def padded_rows(stack: Array) -> Array:
    """A stack of matrices as a kernel's argument."""
    count, height, width = stack.shape
    padded = np.zeros((count, height, -(-width // 8) * 8))
    padded[..., :width] = stack
    return padded.reshape(count, -1)


class RowData(NamedTuple):
    """What some rows' own kernels would hold, to the bit. Each array has a row for each of them, or one for all."""

    arguments: dict[int, Array]  # by position: all that the kernel reads as each lane's own, and any others that vary
    size: Array | None = None  # the kernel's, if it varies
    fits: Array | bool = True  # whether all else is the same as in the kernel at hand
    one_point: bool = False  # an argument varies that lanes must share


class Batchable:
    """A base of the sets that take `Batched` arguments, or hold sets that do.

    A *stack* is an argument with a first axis, which for a plain argument has the length 1.
    """

    __slots__ = ()
    __iter__ = None  # Python would else iterate by indexing
    _batchable: ClassVar[dict[str, Test | None]] = {}  # the arguments that may be marked, with a test for each entry

    @staticmethod
    def _suspects(*_: Any, **stacks: Any) -> Array | bool:
        """Mark at least the rows for which the constructor raises, although their entries have passed their tests."""
        return False

    @staticmethod
    def _flat_rows(*_: Any, **stacks: Any) -> Array | bool:
        """Mark the rows whose sets are affine, although those of this class need not be."""
        return False

    @staticmethod
    def _convex_rows(*_: Any, **stacks: Any) -> Array | bool:
        """Mark any further rows whose sets are convex, although those of this class need not be."""
        return False

    def _row_data(self, *kernel_and_marked: Any, **stacks: Any) -> RowData | None:
        """The data of the rows in these stacks, for a kernel of this set, which is the plain one of some row.

        It also gets the names of the arguments that are marked. With None, each row is run on a set of its own.
        """
        return None

    def _kernels_in(self: Any, plan: Plan) -> list[Kernel]:
        """The kernels that stand for this plain set in a plan. If there is none, its data have gone into another's."""
        kernel: Kernel = self._kernel(plan.layout)
        return [kernel] if kernel in plan.kernels else []

    def __getitem__(self: Any, index: Any) -> Any:
        """The plain set of one problem. A slice, a mask or an array of numbers gives the set of those problems."""
        if (count := self._problems) is None:
            raise TypeError(f"this {type(self).__name__} has no Batched argument, so it cannot be indexed")
        if not isinstance(index, slice) and (np.ndim(index) or isinstance(index, bool)):
            numbers = np.asarray(index)
            if isinstance(index, tuple) or numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "biu"):
                raise IndexError(f"a set takes a number, a slice, a mask or a list of numbers as index, not {index!r}")
            index = numbers if numbers.size else numbers.astype(np.intp)
        elif not isinstance(index, slice) and not -count <= (index := operator.index(index)) < count:
            raise IndexError(f"index {index} is out of range for a {type(self).__name__} of {count} problems")
        return take(self, index)


def _read(name: str, value: Batched, is_mask: bool) -> Array:
    given = value.array
    if isinstance(value, _Checked) and (is_mask or given.dtype != bool):
        return np.asarray(given)
    if hasattr(given, "nnz"):
        raise TypeError(f"{name} is a Batched sparse matrix; only dense arrays can be Batched")
    array = given if is_mask and type(given) is np.ndarray and given.dtype == bool else checks.numbers(name, given)
    if array.ndim == 0:
        raise ValueError(f"{name} is Batched, but is a single number; it needs one entry for each problem")
    is_new = type(given) in (list, tuple) or (type(given) is np.ndarray and not np.may_share_memory(array, given))
    return array if is_new else array.copy()


def _held(array: Array) -> Batched:
    array.flags.writeable = False
    return _Checked(array)


def _builder(entry: Set) -> Any:
    """The class whose constructor takes the set's arguments. A caller's own subclass may take others."""
    return next(cls for cls in type(entry).__mro__ if cls.__module__.partition(".")[0] == "crmfast")


def row_or_error(cls: Any, arguments: dict[str, Any], i: int, make: Any = None) -> Any:
    """The set of row i, made by the class or by ``make``."""
    try:
        return (make or cls)(**{k: v.array[i] if isinstance(v, Batched) else v for k, v in arguments.items()})
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"in row {i} of the Batched {cls.__name__}, {error}") from None


def _stack(value: Any) -> Any:
    """What is not dense data stays as it is."""
    return np.asarray(value)[None] if isinstance(value, (np.ndarray, float)) else value


def stacks_of(arguments: dict[str, Any], rows: slice | Array) -> dict[str, Any]:
    return {name: v.array[rows] if isinstance(v, Batched) else _stack(v) for name, v in arguments.items()}


def _width(arguments: dict[str, Any]) -> int:
    """The numbers in one row of the `Batched` ones."""
    return sum(math.prod(value.array.shape[1:]) for value in arguments.values() if isinstance(value, Batched))


def width_of(sets: Iterable[Any], seen: set[int] | None = None) -> int:
    """The numbers that one problem has of its own."""
    seen, width = set() if seen is None else seen, 0
    for entry in sets:
        if isinstance(entry, Set) and entry._problems is not None and id(entry) not in seen:
            seen.add(id(entry))
            arguments = entry._arguments
            width += _width(arguments) + width_of(arguments.get("sets", arguments.values()), seen)
    return width


def _screen(cls: Any, arguments: dict[str, Any], count: int) -> tuple[bool, bool]:
    """Raise the error of the first invalid row. Return whether all rows are flat, and whether all are convex."""
    room, width = SCREENED, max(_width(arguments), 1)
    for name, value in arguments.items():
        if name in MATRICES and hasattr(value, "shape"):  # a shared one may be factored for each stretch of rows
            room, width = max(room, 16 * value.size), max(width, value.shape[0], math.prod(value.shape[1:]))
        else:
            width = max(width, getattr(value, "size", 1))
    is_flat, is_convex, height = count > 0, count > 0, max(room // width, 1)
    for first in range(0, count, height):
        stacks = stacks_of(arguments, rows := slice(first, min(first + height, count)))
        with np.errstate(all="ignore"):
            suspect = np.zeros(rows.stop - rows.start, bool) | cls._suspects(**stacks)
            for name, test in cls._batchable.items():
                if test is not None and isinstance(arguments[name], Batched) and not (good := test(stacks[name])).all():
                    suspect |= by_row(~good)
            is_flat = is_flat and bool(np.all(cls._flat_rows(**stacks)))
            is_convex = is_convex and bool(np.all(cls._convex_rows(**stacks)))
        for i in np.flatnonzero(suspect).tolist():
            row_or_error(cls, arguments, rows.start + i)
    return is_flat, is_flat or is_convex


def define(entry: Set, verbatim: Collection[str] = (), /, **arguments: Any) -> None:
    """End a constructor that has been given `Batched` arguments.

    A plain argument is kept as the first row's set has it, unless it is ``verbatim``: each row reads that its own way.
    """
    cls = _builder(entry)
    marked = {name: value for name, value in arguments.items() if isinstance(value, Batched)}
    for name in marked:
        if name not in cls._batchable:
            raise checks.unbatchable(name)
    if any(isinstance(value, Pending) for value in marked.values()):
        return entry._define(**arguments)
    for name, value in marked.items():
        arguments[name] = _held(_read(name, value, cls._batchable[name] is flags))
    count = checks.common_length({name: len(arguments[name].array) for name in marked})
    assert count is not None
    first = row_or_error(cls, arguments, 0)._arguments if count else {}
    for name, value in arguments.items():
        if name in marked:
            if isinstance(own := first.get(name), np.ndarray) and own.size and not value.array.size:
                arguments[name] = _held(np.repeat(own[None], count, axis=0))  # what stands for an empty argument
        elif name in first and name not in verbatim:
            arguments[name] = first[name]
        elif name in cls._batchable and isinstance(value, (np.ndarray, list, tuple, int, float)):
            arguments[name] = checks.numbers(name, value).copy()
            arguments[name].flags.writeable = False
    is_flat, is_convex = _screen(cls, arguments, count)
    entry.is_affine, entry.is_convex = entry.is_affine or is_flat, entry.is_convex or is_convex
    for name in marked:
        if cls._batchable[name] is flags and arguments[name].array.dtype != bool:
            arguments[name] = _held(arguments[name].array == 1)
    entry._define(**arguments)


def rows_of(sets: Iterable[Set]) -> int | None:
    """The number of problems that the sets hold, or None if no set has a `Batched` argument."""
    counts = {f"sets[{i}]": entry._problems for i, entry in enumerate(sets) if entry._problems is not None}
    return checks.common_length(counts) if counts else None


def remade(entry: _S, arguments: dict[str, Any], is_unchecked: bool = False) -> _S:
    """A set of the same class, and with the same further attributes, from other arguments."""
    made = type(entry).__new__(type(entry))
    vars(made).update(vars(entry))
    for name in getattr(entry, "_omitted", ()):  # at its default, the constructor would leave the old value in place
        vars(made).pop(name, None)
    hand_down(entry, made, arguments)
    if is_unchecked:
        made._define(**arguments)
    else:
        _builder(entry).__init__(made, **arguments)
    return made


def take(entry: _S, index: Any, taken: dict[int, Any] | None = None) -> _S:
    """The plain set of a problem, or for a slice or an array the set of those problems. A plain set is returned as is.

    ``taken`` remembers the parts that have been seen, as one may be held many times.
    """
    if entry._problems is None:
        return entry
    taken = {} if taken is None else taken
    if id(entry) in taken:
        known: _S = taken[id(entry)]
        return known
    is_one = not isinstance(index, slice) and not getattr(index, "ndim", isinstance(index, list))
    arguments, is_unchecked = dict(entry._arguments), False
    for name, value in arguments.items():
        if isinstance(value, Batched):
            arguments[name], is_unchecked = value.array[index] if is_one else _held(value.array[index]), not is_one
        elif isinstance(value, Set):
            arguments[name] = take(value, index, taken)
        elif isinstance(value, tuple) and value and isinstance(value[0], Set):
            arguments[name] = tuple([take(part, index, taken) for part in value])
    made = taken[id(entry)] = remade(entry, arguments, is_unchecked)
    return made
