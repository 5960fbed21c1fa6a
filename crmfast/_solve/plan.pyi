from collections.abc import Sequence
from typing import Any, Final

from typing_extensions import disjoint_base

from crmfast._runtime.objects import Method, Plan, Set
from crmfast._util.layout import Layout

@disjoint_base
class Posed:
    plan: Final[Plan]
    sets: Final[Any]
    x0: Final[Any]
    def __init__(self, plan: Plan, sets: Sequence[Set] | None, x0: Any = None) -> None: ...

def as_sets(sets: object) -> list[Set]: ...
def plan(sets: object, layout: Layout, method: Method, name: str = "x0", rows: int | None = None) -> Plan: ...
