from typing import Any, Final, final

from crmfast._runtime.history import History
from crmfast._util.types import Array, ArrayLike

CODES: dict[str, int]
DOUBTFUL_ROW: int
ENDINGS: dict[int, str]
SLOW_ROW: int
STATE_VERSION: int
STATUSES: tuple[str, ...]

@final
class Result:
    def __init__(
        self, x: ArrayLike, residual: float, status: str, iterations: int, projections: int, iterate: ArrayLike,
        history: History | None = None, _state: dict[str, Any] | None = None,
        _proof: tuple[float, Any] | None = None,
    ) -> None: ...  # fmt: skip
    x: Final[Array]
    residual: Final[float]
    converged: Final[bool]
    status: Final[str]
    message: Final[str]
    iterations: Final[int]
    projections: Final[int]
    iterate: Final[Array]
    history: Final[History | None]
    normals: Final[tuple[Array, ...] | None]
    multipliers: Final[tuple[Array | None, ...] | None]
    clearance: Final[float]
    infeasible: Final[bool]
    _ending: Final[str]
    _evidence: Final[Any]
    _explain: tuple[Any, ...] | None
    _doubt: Any
    def _charge(self, projections: int) -> None: ...
    def _cut_short(self, limit: str) -> None: ...
    def _convict(self, clearance: float, evidence: Any) -> None: ...
    def _restate(self, state: dict[str, Any]) -> None: ...
    def _blocks(self, first: int, count: int) -> Array: ...
    def _acquit(self, residual: float) -> None: ...
    _state: Final[dict[str, Any] | None]
