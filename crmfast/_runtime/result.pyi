from typing import Any, Final, final

from crmfast._runtime.history import History
from crmfast._util.types import Array, ArrayLike

DOUBTFUL_ROW: int
STATE_VERSION: int
STATUSES: tuple[str, ...]

@final
class Result:
    def __init__(
        self, x: ArrayLike, residual: float, status: str, iterations: int, projections: int, iterate: ArrayLike,
        history: History | None = None, _state: dict[str, Any] | None = None,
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
    _doubt: Any
    def _acquit(self, residual: float) -> None: ...
    _state: Final[dict[str, Any] | None]
