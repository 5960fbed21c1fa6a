from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Final, TypeVar

from typing_extensions import Self, disjoint_base

from crmfast._kinds import StepKind
from crmfast._runtime.kernel import Kernel
from crmfast._util.layout import Layout
from crmfast._util.types import Array, ArrayLike

_T = TypeVar("_T")

def public(cls: type[_T]) -> type[_T]: ...
def kernels_of(sets: Sequence[Set], layout: Layout, name: str = "x0", rows: int | None = None) -> list[Kernel]: ...

@disjoint_base
class Frozen:
    @property
    def _arguments(self) -> dict[str, Any]: ...
    _rewrite: ClassVar[Any]
    _rewrite_rank: ClassVar[int]
    def __setstate__(self, state: tuple[dict[str, Any], dict[str, Any] | None]) -> None: ...
    def _define(self, **arguments: object) -> None: ...

@disjoint_base
class Set(Frozen):
    is_convex: bool
    is_affine: bool
    _support: ClassVar[Any]
    _overrides_project: Final[bool]
    _holds_rows: ClassVar[bool]
    _not_shapes: ClassVar[tuple[str, ...]]
    _problems: Final[int | None]
    _derived_data: Final[dict[str, Any]]
    def _forget(self) -> None: ...
    def _make_kernel(self, layout: Layout) -> Kernel: ...
    def _measure(self, layout: Layout, points: Array) -> Array: ...
    def _projection_failed(self) -> None: ...
    def _kernel(self, layout: Layout) -> Kernel: ...
    def project(self, x: ArrayLike) -> Array: ...
    def reflect(self, x: ArrayLike) -> Array: ...
    def distance(self, x: ArrayLike) -> float: ...
    def contains(self, x: ArrayLike, atol: float = 1e-10, rtol: float = 1e-13) -> bool: ...
    def replace(self, **arguments: Any) -> Self: ...

@disjoint_base
class Method(Frozen):
    _reads_sets: bool
    _rewrites_for: ClassVar[str | None]
    _step_kind: ClassVar[StepKind | None]
    def _options(self) -> tuple[Any, ...]: ...
    def _refusal(self, index: int) -> str: ...
    def __eq__(self, other: object, /) -> bool: ...
    def __hash__(self) -> int: ...

@disjoint_base
class Plan:
    layout: Final[Layout]
    kernels: Final[list[Kernel]]
    method: Final[Method]
    runner: Final[Method]
    form: Final[object]
    advise: Final[Callable[[Array], Iterable[Array]] | None]
    patience: Final[float]
    pace: Final[float]
    def __init__(
        self,
        layout: Layout,
        kernels: list[Kernel],
        method: Method,
        runner: Method | None = None,
        form: object = None,
        advise: Callable[[Array], Iterable[Array]] | None = None,
    ) -> None: ...
