from typing import Final, final

from crmfast._runtime.objects import Plan
from crmfast._util.types import Array

@final
class Solver: ...

@final
class Worker:
    cost: Final[float]
    calls_python: Final[bool]
    multiplies: Final[bool]
    def __new__(
        cls, plan: Plan, limits: tuple[float, float, int, float], starts: Array, results: tuple[Array, ...]
    ) -> Worker: ...
    def take(self, first: int, end: int) -> None: ...
    def work(self) -> bool: ...
    def leaves_rows_open(self) -> bool: ...
