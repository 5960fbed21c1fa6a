"""The adapter for pyunlocbox."""

from typing import Any

from pyunlocbox.functions import proj

from crmfast._util.types import Array
from crmfast.interop import to_pyunlocbox
from crmfast.interop._adapter import Adapter


class Indicator(Adapter, proj):  # type: ignore[misc]
    """The indicator function of a set. Unlike the set it is mutable, as pyunlocbox assigns its ``verbosity``."""

    _maker = to_pyunlocbox

    def __init__(self, set: Any, shape: Any) -> None:
        Adapter.__init__(self, set, shape)
        proj.__init__(self)

    def _prox(self, x: Array, T: Any) -> Array:
        return self._nearest(x)

    def cap(self, x: Any) -> list[str]:
        return ["EVAL", "PROX"]  # the base class finds this out by projecting
