"""The adapter for pyproximal."""

from typing import Any

import numpy as np
from pyproximal import ProxOperator

from crmfast._util.types import Array
from crmfast.interop import to_pyproximal
from crmfast.interop._adapter import Adapter, is_single


class Indicator(Adapter, ProxOperator):  # type: ignore[misc]
    """The indicator function of a set. ``proxdual`` is inherited, by Moreau's identity."""

    _maker = to_pyproximal

    def __init__(self, set: Any, shape: Any) -> None:
        Adapter.__init__(self, set, shape)
        ProxOperator.__init__(self, None, False)

    def __call__(self, x: Any) -> bool:
        # Rounding a projection to float32 must not put it outside the set.
        return bool(self.set.contains(self._point(x), rtol=2.0**-22 if is_single(x) else 1e-13))

    def prox(self, x: Any, tau: Any, **kwargs: Any) -> Array:
        if np.any(np.less_equal(tau, 0)):
            raise ValueError("tau must be positive")
        return self._nearest(x)
