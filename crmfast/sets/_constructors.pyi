from typing_extensions import disjoint_base

from crmfast._runtime.objects import Set
from crmfast._util.types import Array, ArrayLike

@disjoint_base
class Round(Set):
    center: Array
    radius: float
    def __init__(self, center: ArrayLike, radius: float) -> None: ...

@disjoint_base
class Plane(Set):
    normal: Array
    offset: float
    def __init__(self, normal: ArrayLike, offset: float) -> None: ...

@disjoint_base
class Bounded(Set):
    lower: Array
    upper: Array
    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None: ...
