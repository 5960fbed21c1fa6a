"""What the layers of PyTorch and JAX share: a call's sets without their values, and both passes on NumPy arrays."""

import inspect
from collections.abc import Callable, Collection, Iterable, Sequence
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from crmfast._gradients.adjoint import check_parameter, face_of, pull_back
from crmfast._runtime.objects import Set
from crmfast._solve.executor import Pool
from crmfast._solve.nearest_batch import nearest_batch
from crmfast._solve.sweeps import _convex
from crmfast._util import checks, matrices
from crmfast._util.types import Array
from crmfast.interop._parameter import LayerParameter, misuse
from crmfast.sets._batched import Batched, remade, take
from crmfast.sets._box import Box
from crmfast.sets._mapped import Mapped
from crmfast.sets._nesting import Composite, with_data
from crmfast.sets._reading import read_parts

MakeSets = Callable[..., Any]
FROM_OUTSIDE = "from outside the layer, whose gradient would be lost; pass it to the layer as a parameter"


def check_layer(make_sets: MakeSets, options: dict[str, Any]) -> None:
    """`nearest_batch` judges the options, on a problem that needs no work."""
    checks.function("make_sets", make_sets)
    checks.flag("progress", options.get("progress", False))
    if options.get("executor") is not None:
        Pool(options["executor"])
    quiet: dict[str, Any] = {**options, "progress": False, "executor": None}
    nearest_batch([Box(0, 1)], np.zeros((1, 1)), **quiet)


def labels_of(make_sets: MakeSets, count: int) -> list[str]:
    """What errors call the parameters."""
    names: Sequence[str] = ()
    if isinstance(function := getattr(make_sets, "__func__", make_sets), FunctionType):
        names = function.__code__.co_varnames[inspect.ismethod(make_sets) : function.__code__.co_argcount]
    return [f"parameter {names[i] if i < len(names) else i}" for i in range(count)]


class Use(NamedTuple):
    """An argument of a set that is a parameter."""

    entry: Set
    name: str
    number: int
    is_batched: bool


def _constant(name: str, value: Any) -> Any:
    """A copy of an argument that its set has not read yet. Reading it refuses a tensor that needs a gradient."""
    if isinstance(value, (LayerParameter, Set)) or value is None or matrices.is_sparse(value):
        return value
    if type(value) is np.ndarray and value.flags.owndata and not value.flags.writeable:
        return value  # a set's own, as after `replace`, whose factors then serve again
    if isinstance(value, Batched):
        return Batched(checks.numbers(name, value.array).copy())
    return checks.numbers(name, value).copy()


class Recipe:
    """The sets that ``make_sets`` returns, for points of this shape and parameters of these."""

    def __init__(self, make_sets: MakeSets, shape: Sequence[int], shapes: Sequence[Sequence[int]]) -> None:
        if len(shape) < 2:
            raise ValueError(f"points has shape {tuple(shape)}, but needs one row for each point; write points[None]")
        self.rows, labels = shape[0], labels_of(make_sets, len(shapes))
        try:
            made = make_sets(*(LayerParameter._make(i, label, self.rows) for i, label in enumerate(labels)))
        except (TypeError, ValueError) as error:
            if LayerParameter.__name__ in str(error):  # another package has turned it down
                raise misuse() from error
            raise
        self.sets, self.uses = _convex(read_parts(made)), list[Use]()
        self.arguments: dict[int, dict[str, Any]] = {}  # of each set that awaits values
        for entry in with_data(self.sets):
            face_of(entry)
            given = entry._arguments or {}
            own = {name: value for name, value in given.items() if isinstance(value, LayerParameter)}
            if own and id(entry) not in self.arguments:
                self.arguments[id(entry)] = {name: _constant(name, value) for name, value in given.items()}
                self.uses += [Use(entry, name, value._number, value._is_batched) for name, value in own.items()]
        for number in set(range(len(labels))) - {use.number for use in self.uses}:
            raise misuse(labels[number])
        for entry, name, number, is_batched in self.uses:
            if is_batched and tuple(shapes[number][:1]) != (self.rows,):
                raise ValueError(
                    f"{name} of {type(entry).__name__} is Batched, but {labels[number]} has shape "
                    f"{tuple(shapes[number])} and points has {self.rows} rows; it needs one entry for each"
                )

    def check_gradients(self, wanted: Collection[int]) -> None:
        for use in self.uses:
            if use.number in wanted:
                check_parameter(use.entry, use.name)


class Problem:
    """A recipe with the values of its parameters.

    It may be several ``calls`` of the layer, with their rows end to end. Then the values whose numbers are in
    ``stacked`` have a first axis for the calls, and so have their gradients.
    """

    def __init__(self, recipe: Recipe, values: Sequence[Array], calls: int = 1, stacked: Collection[int] = ()) -> None:
        self.recipe, self.values, self.calls, self.stacked = recipe, values, calls, stacked
        self.made: dict[int, Set] = {}
        self.sets = [self._set(entry) for entry in recipe.sets]

    def _argument(self, given: Any) -> Any:
        if isinstance(given, Set):
            return self._set(given)
        if isinstance(given, LayerParameter):
            value = self.values[given._number]
            if given._number in self.stacked:
                return Batched(np.concatenate(value) if given._is_batched else value.repeat(self.recipe.rows, axis=0))
            given = Batched(value) if given._is_batched else value
        return Batched(np.concatenate([given.array] * self.calls)) if isinstance(given, Batched) else given

    def _set(self, entry: Set) -> Set:
        if entry._problems is None:
            return entry
        if id(entry) not in self.made:
            if isinstance(entry, Mapped):
                arguments = self.recipe.arguments.get(id(entry), entry._arguments)
                made: Set = remade(entry, {name: self._argument(value) for name, value in arguments.items()})
            elif isinstance(entry, Composite):
                made = remade(entry, {**(entry._arguments or {}), "sets": [*map(self._set, entry.sets)]})
            elif (given := self.recipe.arguments.get(id(entry))) is not None:
                made = remade(entry, {name: self._argument(value) for name, value in given.items()})
            else:
                made = entry if self.calls == 1 else take(entry, np.tile(np.arange(entry._problems), self.calls))
            self.made[id(entry)] = made
        return self.made[id(entry)]

    def gradients(
        self, points: Array, x: Array, residual: Array, gradient: Array, wanted: Iterable[int]
    ) -> tuple[Array, dict[int, Array]]:
        """`pull_back`, with the gradients of all uses of a parameter added up."""
        totals = {number: np.zeros_like(self.values[number]) for number in wanted}
        uses = [use for use in self.recipe.uses if use.number in totals and totals[use.number].size]
        places = [(self.made[id(use.entry)], use.name) for use in uses]
        in_points, found = pull_back(self.sets, points, x, residual, gradient, places)
        for use, own in zip(uses, found, strict=True):
            if use.number in self.stacked and not use.is_batched:
                own = own.reshape(self.calls, self.recipe.rows, *own.shape[1:]).sum(axis=1)
            totals[use.number] += own.reshape(totals[use.number].shape)
        return in_points, totals
