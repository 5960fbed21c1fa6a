from collections.abc import Callable, Sequence
from typing import Any

from crmfast._runtime.history import State
from crmfast._runtime.objects import Method
from crmfast._runtime.result import Result
from crmfast._util.types import Array, ArrayLike
from crmfast.sets._constructors import UnitRows

def solve(
    sets: Any,
    x0: ArrayLike | Result,
    *,
    method: str | Method = "auto",
    atol: float = 1e-10,
    rtol: float = 1e-13,
    max_iter: int = 10_000,
    max_projections: int | None = None,
    time_limit: float | None = None,
    history: bool = False,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> Result: ...
def iterate(sets: Sequence[Any], x0: ArrayLike, steps: int, *, method: str | Method = "crm") -> Array: ...
def explain_linear(sets: Sequence[Any], x0: Array, x: Array) -> Any: ...
def settle_together(x: Array, is_empty: bool, sets: Sequence[Any], layout: Any) -> None: ...
def onto_polyhedra(
    rows: UnitRows,
    matrices: Array | None,
    data: tuple[Array, ...],
    points: Array,
    x: Array,
    residuals: Array,
    budget: float,
    atol: float,
    rtol: float,
) -> None: ...
def nearest(
    sets: Sequence[Any],
    x0: ArrayLike | Result,
    *,
    atol: float = 1e-10,
    rtol: float = 1e-13,
    max_iter: int = 10_000,
    history: bool = False,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> Result: ...
