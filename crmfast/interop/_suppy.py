"""The adapter for SupPy."""

from collections.abc import Sequence
from typing import Any

from suppy.projections import Projection

from crmfast._util import checks
from crmfast._util.types import Array
from crmfast.interop import to_suppy
from crmfast.interop._adapter import Adapter


class Projector(Adapter, Projection):  # type: ignore[misc]
    """The projection on a set."""

    _maker = to_suppy

    def __init__(self, set: Any, shape: Any, relaxation: float, proximity_flag: bool) -> None:
        Adapter.__init__(self, set, shape)
        relaxation = checks.number("relaxation", relaxation, positive=True)
        Projection.__init__(self, relaxation, checks.flag("proximity_flag", proximity_flag), False)

    def _options(self) -> dict[str, Any]:
        return {"shape": self.shape, "relaxation": self.relaxation, "proximity_flag": self.proximity_flag}

    def _is_transparent(self) -> bool:
        return self.shape is None and self.relaxation == 1

    def _project(self, x: Array) -> Array:
        return self._nearest(x)

    def _proximity(self, x: Array, proximity_measures: Sequence[Any]) -> list[float]:
        distance, values = self.set.distance(self._point(x)), []
        for measure in proximity_measures:
            if isinstance(measure, tuple) and len(measure) == 2 and measure[0] == "p_norm":
                values.append(distance ** measure[1])
            elif measure == "max_norm":
                values.append(distance)
            else:
                raise ValueError(f"proximity measure {measure!r} is unknown; use ('p_norm', p) or 'max_norm'")
        return values
