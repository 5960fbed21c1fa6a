from collections.abc import Callable
from typing import Any, Final, final

from crmfast._kinds import Kind
from crmfast._util.layout import Layout
from crmfast._util.types import Array, Projection

@final
class Borrowed:
    array: Final[Array]
    def __new__(cls, array: Array) -> Borrowed: ...

@final
class Kernel:
    kind: Final[Kind]
    twin: Final[Callable[..., Projection]]
    nearest_twin: Final[Callable[..., Array] | None]
    layout: Final[Layout]
    args: Final[list[Any]]
    address: Final[int]
    work: Final[int]
    cost: Final[float]
    condition: Final[float]
    size: Final[float]
    inexact: Final[bool]
    exact: Final[bool]
    witness: Final[Kernel | None]
    calls_python: Final[bool]
    lanes: Final[bool]
    members: Final[int]
    convex: Final[bool]
    affine: Final[bool]
    def __init__(
        self, kind: Kind, twin: Callable[..., Projection], layout: Layout, *args: object, work: int = 0,
        cost: float | None = None, condition: float = 0.0, size: float = 0.0, inexact: bool = False, members: int = 0,
        convex: bool = False, affine: bool = False, thread_splittable: bool = False, calls_python: bool = False,
        exact: bool = False, witness: Kernel | None = None, nearest_twin: Callable[..., Array] | None = None,
    ) -> None: ...  # fmt: skip
    def project(self, x: Array) -> Array: ...
    def distance(self, x: Array) -> float: ...
    def displacement(self, x: Array) -> Array: ...
    def measure(self, points: Array) -> Array: ...
