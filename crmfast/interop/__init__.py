"""Sets as the operators of pyproximal, pyunlocbox and SupPy, and as layers of PyTorch and JAX.

The other direction needs no adapter: `crmfast.solve` takes the indicator operators of the first three as sets.
"""

from __future__ import annotations

from collections.abc import Callable as _Callable
from collections.abc import Sequence as _Sequence
from typing import Any as _Any

from crmfast._util.extras import need as _need

__all__ = ["jax_layer", "to_pyproximal", "to_pyunlocbox", "to_suppy", "torch_layer"]


def to_pyproximal(set: _Any, *, shape: int | _Sequence[int] | None = None) -> _Any:
    """Return the indicator of ``set`` as a ``pyproximal.ProxOperator``.

    Its ``prox`` is the projection, and calling it says whether a point is in the set, as pyproximal's own indicators
    do. With ``shape`` it takes flat vectors, and the set sees them in that shape.
    """
    _need("pyproximal", "interop", "to_pyproximal")
    from crmfast.interop._pyproximal import Indicator

    return Indicator(set, shape)


def to_pyunlocbox(set: _Any, *, shape: int | _Sequence[int] | None = None) -> _Any:
    """Return the indicator of ``set`` as a ``pyunlocbox.functions.proj``.

    Its ``prox`` is the projection, and its ``eval`` is 0, as for pyunlocbox's own. With ``shape`` it takes flat
    vectors, and the set sees them in that shape.
    """
    _need("pyunlocbox", "interop", "to_pyunlocbox")
    from crmfast.interop._pyunlocbox import Indicator

    return Indicator(set, shape)


def to_suppy(
    set: _Any, *, shape: int | _Sequence[int] | None = None, relaxation: float = 1.0, proximity_flag: bool = True
) -> _Any:
    """Return the projection on ``set`` as a ``suppy.projections.Projection``, whose proximity is the distance.

    ``relaxation`` and ``proximity_flag`` are SupPy's. With ``shape`` it takes flat vectors, and the set sees them in
    that shape. Unlike SupPy's own projections, it leaves its argument as it was.
    """
    _need("suppy", "interop", "to_suppy")
    from crmfast.interop._suppy import Projector

    return Projector(set, shape, relaxation, proximity_flag)


def torch_layer(make_sets: _Callable[..., _Any], **options: _Any) -> _Any:
    """Return a ``torch.nn.Module`` that projects points on convex sets, with gradients in the points and the sets.

    ``layer(points, *parameters)`` is ``nearest_batch(make_sets(*parameters), points, **options).x``, with the dtype and
    the device of ``points``. ``make_sets`` must hand each parameter to a set unchanged, or inside `Batched`. A row
    that does not converge raises an error, whose ``result`` is the batch.
    """
    _need("torch", "torch", "torch_layer")
    from crmfast.interop._recipe import check_layer
    from crmfast.interop._torch import NearestLayer

    check_layer(make_sets, options)
    return NearestLayer(make_sets, options)


def jax_layer(make_sets: _Callable[..., _Any], **options: _Any) -> _Callable[..., _Any]:
    """Return the function that `torch_layer` describes, for JAX. It works under ``jit``, ``grad`` and ``vmap``.

    The answer of a row that does not converge is NaN.
    """
    _need("jax", "jax", "jax_layer")
    from crmfast.interop._jax import make_layer
    from crmfast.interop._recipe import check_layer

    check_layer(make_sets, options)
    return make_layer(make_sets, options)
