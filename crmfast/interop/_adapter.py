"""What the adapters share."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from crmfast._util import checks
from crmfast._util.types import Array
from crmfast.sets._reading import as_set


class Adapter:
    """A set, and the shape in which it sees the other package's points."""

    _maker: Callable[..., Any]  # the public function, by which the adapter pickles

    def __init__(self, set: Any, shape: Any) -> None:
        self.set, self.shape = as_set("set", set), None
        if shape is not None:
            lengths = shape if np.iterable(shape) else [shape]
            self.shape = tuple(checks.integer("shape", length, least=1) for length in lengths)

    def _options(self) -> dict[str, Any]:
        return {"shape": self.shape}

    def _is_transparent(self) -> bool:
        """Whether a solver may use the set itself instead."""
        return self.shape is None

    def _point(self, x: Any) -> Any:
        if self.shape is None:
            return x
        if np.size(x) != math.prod(self.shape):
            raise ValueError(f"x has {np.size(x)} entries, but shape={self.shape} needs {math.prod(self.shape)}")
        return np.reshape(x, self.shape)

    def _nearest(self, x: Any) -> Array:
        """The projection, in the shape and precision of x: these packages keep float32 as it is."""
        nearest = np.reshape(self.set.project(self._point(x)), np.shape(x))
        return nearest.astype(x.dtype) if is_single(x) else nearest

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self)._maker, self.set, **self._options()), ()

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options().items())
        return f"{type(self)._maker.__name__}({self.set!r}{options})"


def is_single(x: object) -> bool:
    return isinstance(x, np.ndarray) and x.dtype in (np.float32, np.complex64)
