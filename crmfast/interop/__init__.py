"""Sets as the operators of pyproximal, pyunlocbox and SupPy.

The other direction needs no adapter: `crmfast.solve` takes the indicator operators of these packages as sets.
"""

from __future__ import annotations

from collections.abc import Sequence as _Sequence
from typing import Any as _Any

from crmfast._util.extras import need as _need

__all__ = ["to_pyproximal", "to_pyunlocbox", "to_suppy"]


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
