from crmfast._runtime.objects import Method, Plan
from crmfast._util.layout import Layout

def plan(sets: object, layout: Layout, method: Method, name: str = "x0", rows: int | None = None) -> Plan: ...
