from typing import Any, Final, final

from crmfast._functions.function import Function
from crmfast._runtime.result import Result
from crmfast._util.types import Array

@final
class Explorer:
    def __new__(
        cls, f: Function, df: Function, lower: Array, upper: Array, samples: int, pattern: Array
    ) -> Explorer: ...
    f: Final[Function]
    df: Final[Function]
    lower: Final[Array]
    upper: Final[Array]
    pattern: Final[Array]
    calls_python: Final[bool]
    address: Final[int]
    samples: Final[int]
    memory: Final[int]
    work: Final[int]
    def value(self, t: Any) -> float: ...
    def slope(self, t: Any, value: float, span: float) -> Any: ...
    def foot(self, s: Any, z: float, span: float) -> tuple[Any, Any, float]: ...
    def step(self, s: float, atol: float, rtol: float) -> tuple[float, float, float] | None: ...

def find_root_locally(
    f: Function,
    df: Function,
    domain: tuple[float, float] | None,
    s: float,
    limits: tuple[float, float, int],
    state: dict[str, Any],
) -> Result | None: ...
