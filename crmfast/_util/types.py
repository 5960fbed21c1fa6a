"""Names for annotations. At run time they are plain, as ``numpy.typing`` is slow to import."""

from typing import TYPE_CHECKING, Any, NewType, TypeAlias

import numpy as np

__all__ = ["Array", "ArrayLike", "Projection", "Real", "Vector"]

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
else:
    ArrayLike = NewType("ArrayLike", object)

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Vector: TypeAlias = np.ndarray[Any, np.dtype[np.float64]]
Real: TypeAlias = Any  # a NumPy float, which divides by zero as C does
Projection: TypeAlias = tuple[Vector, Vector, Real]  # P x, P x - x and its length
