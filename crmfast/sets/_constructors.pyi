from typing import Any, Final, final

from typing_extensions import Self, disjoint_base

from crmfast._runtime.objects import Set
from crmfast._util.types import Array, ArrayLike
from crmfast.sets._batched import Batched

@disjoint_base
class Pair(Set): ...

class Round(Pair):
    center: Array
    radius: float
    def __init__(self, center: ArrayLike | Batched, radius: float | Batched) -> None: ...

class Plane(Pair):
    normal: Array
    offset: float
    def __init__(self, normal: ArrayLike | Batched, offset: float | Batched) -> None: ...

class Bounded(Pair):
    lower: Array
    upper: Array
    def __init__(self, lower: ArrayLike | Batched, upper: ArrayLike | Batched) -> None: ...

def center_lengths(centers: Array) -> Array: ...
def safe_norms(rows: Array) -> Array: ...
def invert_cholesky(gram: Array) -> Array: ...
@final
class UnitRows:
    m: Final[int]
    n: Final[int]
    entries: Final[int]
    work: Final[int]
    budget: Final[float]
    condition: Final[float]
    is_sparse: Final[bool]
    values: Final[Array]
    columns: Final[Array]
    starts: Final[Array]
    def __init__(self, matrix: Any, lower: ArrayLike, upper: ArrayLike) -> None: ...
    def arrays(self) -> tuple[Array, Array, Array]: ...

@disjoint_base
class Inequalities(Set):
    matrix: Any
    lower: Array
    upper: Array
    def __init__(self, matrix: Any, lower: ArrayLike | Batched = ..., upper: ArrayLike | Batched = ...) -> None: ...
    def replace(self, **arguments: Any) -> Self: ...
    @property
    def _unit_rows(self) -> UnitRows: ...
