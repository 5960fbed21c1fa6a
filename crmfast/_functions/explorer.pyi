from typing import Any, Final, final

from crmfast._functions.function import Function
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
