"""`nearest_batch` as a function of JAX. Under a transformation, both passes are callbacks to the host."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from crmfast._solve.nearest_batch import nearest_batch
from crmfast._util.types import Array
from crmfast.interop._recipe import FROM_OUTSIDE, MakeSets, Problem, Recipe, labels_of

MOST_ROWS, MOST_NUMBERS = 2**12, 2**22  # of the calls of a vmap that are joined, and of the parameters repeated for it


def _double(value: Any) -> Array:
    array = np.asarray(value)
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def _as_words(array: Array) -> Array:
    """Outside its 64-bit mode JAX would round doubles, so they cross it as integers."""
    return np.ascontiguousarray(array)[..., None].view(np.uint32)


def _from_words(words: Any) -> Array:
    return np.ascontiguousarray(words).view(np.float64 if words.shape[-1] == 2 else np.complex128)[..., 0]


class _Call:
    """One call of the layer. Each vmap around it puts an axis in front of all arrays, of length 1 if it skips one."""

    def __init__(self, recipe: Recipe, options: dict[str, Any], inputs: Sequence[Any]) -> None:
        self.recipe, self.options = recipe, options
        self.types = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in inputs]

    def _batches(
        self, by_row: Sequence[Array], values: Sequence[Array], wanted: Sequence[int] = ()
    ) -> tuple[tuple[int, ...], Iterator[tuple[Problem, list[Array]]]]:
        """The axes of the vmaps, and their calls joined a few at a time: the problem, and its rows of ``by_row``."""
        axes, rows = by_row[0].ndim - len(self.types[0].shape), self.recipe.rows
        outer = np.broadcast_shapes(*(array.shape[:axes] for array in (*by_row, *values)))
        stacked = {i for i, value in enumerate(values) if i in wanted or math.prod(value.shape[:axes]) > 1}
        size = sum(math.prod(self.types[1 + use.number].shape) for use in self.recipe.uses if use.number in stacked)
        count, most = math.prod(outer), max(min(MOST_ROWS, MOST_NUMBERS // max(size, 1)) // max(rows, 1), 1)

        def of_calls(array: Array, calls: Array) -> Array:
            whole = np.broadcast_to(array, outer + array.shape[axes:])
            return whole[np.unravel_index(calls, outer)] if axes else whole[None]

        def batches() -> Iterator[tuple[Problem, list[Array]]]:
            for first in range(0, count if rows else 0, most):
                calls = np.arange(first, min(first + most, count))
                many = stacked if len(calls) > 1 else set()
                own = [of_calls(value, calls if i in many else calls[:1]) for i, value in enumerate(values)]
                own = [value if i in many else value[0, ...] for i, value in enumerate(own)]
                yield Problem(self.recipe, own, len(calls), many), [np.concatenate(of_calls(a, calls)) for a in by_row]

        return outer, batches()

    def forward(self, points: Any, *values: Any) -> tuple[Array, Array, Array]:
        """The answer, and as words the answer and the residuals. Those are NaN for a row that has no answer."""
        points, shape = _double(points), self.types[0].shape
        outer, batches = self._batches([points], [*map(_double, values)])
        x = np.empty((math.prod(outer) * shape[0], *shape[1:]), points.dtype)
        residual, first = np.empty(len(x)), 0
        for problem, (some,) in batches:
            is_sound = np.isfinite(some).reshape(len(some), -1).all(axis=1)
            some[~is_sound] = 0
            batch, rows = nearest_batch(problem.sets, some, **self.options), slice(first, first := first + len(some))
            x[rows], residual[rows] = batch.x, np.where(batch.converged & is_sound, batch.residual, np.nan)
        x[np.isnan(residual)] = np.nan
        x, residual = x.reshape(outer + shape), residual.reshape(outer + shape[:1])
        return x.astype(self.types[0].dtype), _as_words(x), _as_words(residual)

    def backward(self, wanted: Sequence[int], gradient: Any, x: Any, residual: Any, points: Any, *values: Any) -> Any:
        """JAX's complex gradients are the conjugates of the adjoint's."""
        by_row = [_double(points), _from_words(x), _from_words(residual), _double(gradient).conj()]
        outer, batches = self._batches(by_row, [*map(_double, values)], wanted)
        types = [self.types[0], *(self.types[1 + number] for number in wanted)]
        totals, first = [np.zeros((math.prod(outer), *own.shape), own.dtype) for own in types], 0
        for problem, (some, answers, residuals, gradients) in batches:
            in_points, found = problem.gradients(some, answers, residuals, gradients, wanted)
            calls = slice(first, first := first + problem.calls)
            for total, own in zip(totals, [in_points, *found.values()], strict=True):
                total[calls] = own.conj().reshape(total[calls].shape)
        return tuple(total.reshape(outer + total.shape[1:]) for total in totals)


def _no_second_derivative(*_: Any) -> NoReturn:
    raise NotImplementedError("crmfast's layer has no second derivatives")


def _on_host(function: Callable[..., Any], types: Sequence[Any], arguments: Sequence[Any]) -> Any:
    """Values that are known need no callback, which JAX would compile, and whose errors it would wrap."""
    if not any(isinstance(argument, jax.core.Tracer) for argument in arguments):
        return tuple(map(jnp.asarray, function(*arguments)))
    call = partial(jax.pure_callback, function, tuple(types), vmap_method="expand_dims")
    callback = jax.custom_jvp(lambda *given: call(*given))
    callback.defjvp(_no_second_derivative)
    return callback(*arguments)


def _beside(array: Any, like: Any) -> Any:
    is_placed = not isinstance(array, jax.core.Tracer) and getattr(like, "committed", False)
    return jax.device_put(array, like.sharding) if is_placed else array


def _solve(call: _Call, *inputs: Any) -> tuple[Any, Any, Any]:
    shape, words = inputs[0].shape, 4 if jnp.iscomplexobj(inputs[0]) else 2
    kept = [jax.ShapeDtypeStruct(own, np.uint32) for own in ((*shape, words), (shape[0], 2))]
    answer, x, residual = _on_host(call.forward, [call.types[0], *kept], inputs)
    return _beside(answer, inputs[0]), x, residual


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _nearest(call: _Call, *inputs: Any) -> Any:
    return _solve(call, *inputs)[0]


def _forward(call: _Call, *marked: Any) -> tuple[Any, Any]:
    wanted = {number: None for number, own in enumerate(marked[1:]) if own.perturbed}  # JAX does not trace keys
    call.recipe.check_gradients(wanted)
    answer, *kept = _solve(call, *(inputs := [own.value for own in marked]))
    return answer, (wanted, kept, inputs)


def _backward(call: _Call, saved: Any, gradient: Any) -> tuple[Any, ...]:
    (*wanted,), kept, inputs = saved
    if isinstance(gradient, jax.custom_derivatives.SymbolicZero):
        return (None,) * len(inputs)
    places = [0, *(1 + number for number in wanted)]
    found = _on_host(partial(call.backward, wanted), [call.types[i] for i in places], [gradient, *kept, *inputs])
    by_place = {i: _beside(own, inputs[i]) for i, own in zip(places, found, strict=True)}
    return tuple(map(by_place.get, range(len(inputs))))


_nearest.defvjp(_forward, _backward, symbolic_zeros=True)


def _read(name: str, value: Any) -> Any:
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a dense array of numbers: {error}") from None


def make_layer(make_sets: MakeSets, options: dict[str, Any]) -> Callable[..., Any]:
    def layer(points: Any, *parameters: Any) -> Any:
        """For each row of ``points``, the nearest common point of ``make_sets(*parameters)``."""
        points, values = _read("points", points), [*map(_read, labels_of(make_sets, len(parameters)), parameters)]
        if not jnp.issubdtype(points.dtype, jnp.inexact):
            raise TypeError(f"points must be a floating-point or complex array, not one of {points.dtype}")
        try:
            recipe = Recipe(make_sets, points.shape, [value.shape for value in values])
        except TypeError as error:
            if isinstance(error.__cause__, jax.errors.TracerArrayConversionError):
                raise TypeError(f"{str(error).partition(':')[0]}: it is a traced value {FROM_OUTSIDE}") from None
            raise
        return _nearest(_Call(recipe, options, [points, *values]), points, *values)

    return layer
