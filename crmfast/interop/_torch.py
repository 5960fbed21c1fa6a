"""`nearest_batch` as a module of PyTorch."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from crmfast._solve.nearest_batch import nearest_batch
from crmfast._util import checks
from crmfast._util.types import Array
from crmfast.interop import torch_layer
from crmfast.interop._recipe import FROM_OUTSIDE, MakeSets, Problem, Recipe, labels_of
from crmfast.sets._nesting import NotFound

_READS = {"__array__", "__float__", "__complex__", "item", "numpy", "tolist"}  # they leave the graph


def _needs_gradient(tensor: Any) -> bool:
    return bool(tensor.requires_grad and torch.is_grad_enabled()) or forward_ad.unpack_dual(tensor).tangent is not None


class _Watch(TorchFunctionMode):  # type: ignore[misc]
    """Refuses to turn a tensor that needs a gradient into plain numbers."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", None) in _READS and _needs_gradient(args[0]):
            raise TypeError(f"make_sets uses a tensor {FROM_OUTSIDE}")
        return func(*args, **(kwargs or {}))


def _array(tensor: Any) -> Array:
    """It may share the tensor's memory."""
    dtype = torch.complex128 if tensor.is_complex() else torch.float64
    return np.asarray(tensor.detach().cpu().to(dtype).numpy(force=True))


def _tensor(array: Array, like: Any) -> Any:
    return torch.from_numpy(array).to(like.device, like.dtype, copy=True)


def _check_dense(name: str, tensor: Any) -> None:
    if tensor.layout != torch.strided or tensor.is_nested:
        raise TypeError(f"{name} is not a dense tensor; give a sparse matrix to its set in make_sets, as SciPy's")


def _no_vmap(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "crmfast's layer does not work under PyTorch's vmap, which jacrev uses too; give it all the rows in one call, "
        "and for a Jacobian use torch.autograd.functional.jacobian"
    )


class _Solution:
    """The forward pass, in float64."""

    def __init__(self, recipe: Recipe, options: dict[str, Any], points: Array, values: list[Array]) -> None:
        self.problem = Problem(recipe, values)
        batch = nearest_batch(self.problem.sets, points, **options)
        if len(failed := np.flatnonzero(~batch.converged)):
            others = f", nor did {len(failed) - 1} more" if len(failed) > 1 else ""
            error: Any = NotFound(f"row {failed[0]} of points did not converge{others}. {batch[failed[0]].message}")
            error.result = batch
            raise error
        self.x, self.residual = batch.x, batch.residual


class _Nearest(torch.autograd.Function):  # type: ignore[misc]
    vmap = staticmethod(_no_vmap)

    @staticmethod
    def forward(recipe: Recipe, options: dict[str, Any], points: Any, *parameters: Any) -> tuple[Any, _Solution]:
        solution = _Solution(recipe, options, _array(points), [*map(_array, parameters)])
        return _tensor(solution.x, points), solution

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.solution = output[1]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, gradient: Any, _: None) -> tuple[Any, ...]:
        needs = ctx.needs_input_grad[3:]
        wanted = [number for number, is_needed in enumerate(needs) if is_needed]
        in_points, *found = _Adjoint.apply(ctx.solution, wanted, gradient, *ctx.saved_tensors)
        return None, None, in_points, *map(dict(zip(wanted, found, strict=True)).get, range(len(needs)))

    @staticmethod
    def jvp(*_: Any) -> NoReturn:
        raise NotImplementedError("crmfast's layer has no forward mode; use reverse mode, such as backward()")


class _Adjoint(torch.autograd.Function):  # type: ignore[misc]
    """The backward pass. As a function of all the inputs, it is in the way of every second derivative."""

    vmap = staticmethod(_no_vmap)

    @staticmethod
    def forward(solution: _Solution, wanted: list[int], gradient: Any, points: Any, *parameters: Any) -> Any:
        stacks = _array(points), solution.x, solution.residual, _array(gradient)
        in_points, found = solution.problem.gradients(*stacks, wanted)
        return _tensor(in_points, points), *(_tensor(found[number], parameters[number]) for number in wanted)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        raise NotImplementedError("crmfast's layer has no second derivatives")


class NearestLayer(torch.nn.Module):  # type: ignore[misc]
    """What `torch_layer` returns."""

    def __init__(self, make_sets: MakeSets, options: dict[str, Any]) -> None:
        super().__init__()
        self.make_sets, self.options = make_sets, options

    def forward(self, points: Any, *parameters: Any) -> Any:
        if torch.jit.is_tracing():
            raise NotImplementedError("torch.jit.trace cannot record crmfast's layer; use torch.compile instead")
        if torch.compiler.is_compiling():  # it would trace NumPy's calls
            return torch.compiler.disable(self._project)(points, *parameters)
        return self._project(points, *parameters)

    def _project(self, points: Any, *parameters: Any) -> Any:
        if not (isinstance(points, torch.Tensor) and (points.is_floating_point() or points.is_complex())):
            found = f"a tensor of {points.dtype}" if isinstance(points, torch.Tensor) else f"a {type(points).__name__}"
            raise TypeError(f"points must be a floating-point or complex tensor, not {found}")
        _check_dense("points", points)
        tensors = []
        for label, value in zip(labels_of(self.make_sets, len(parameters)), parameters, strict=True):
            tensors.append(value if isinstance(value, torch.Tensor) else torch.tensor(checks.numbers(label, value)))
            _check_dense(label, tensors[-1])
        with _Watch():
            recipe = Recipe(self.make_sets, points.shape, [tensor.shape for tensor in tensors])
        recipe.check_gradients([number for number, tensor in enumerate(tensors) if _needs_gradient(tensor)])
        return _Nearest.apply(recipe, self.options, points, *tensors)[0]

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items())

    def __reduce__(self) -> tuple[Any, ...]:
        """By its public name. ``make_sets`` comes with the state, as it may be a method of what holds the layer."""
        return torch_layer, (list,), self.__getstate__()
