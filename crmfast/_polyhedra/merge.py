"""Linear constraints that came as separate sets, merged into one exact projection.

Dykstra's algorithm can take any number of steps to find out which of many constraints hold with equality. An active
set method takes a few for each.
"""

from collections.abc import Sequence

from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._polyhedra.projection import projection_kernel
from crmfast._polyhedra.system import LINEAR, System
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set
from crmfast._util.layout import Layout
from crmfast.sets._composite import union_kernel
from crmfast.sets._flat import Halfspace, Hyperplane

ROWS = Polyhedron, Halfspace, Hyperplane


def groups_of(sets: Sequence[Set]) -> list[list[int]]:
    """The indices of the sets that share a projection. Beside a curved set, those with a quick one keep it."""
    kinds = LINEAR if all(isinstance(entry, LINEAR) for entry in sets) else ROWS
    merged = [i for i, entry in enumerate(sets) if isinstance(entry, kinds)]
    if len(merged) < 3 and not any(isinstance(sets[i], Polyhedron) for i in merged):
        merged = []
    return sorted([[i] for i in sorted(set(range(len(sets))) - set(merged))] + [merged] * bool(merged))


def merged_kernel(sets: Sequence[Set], layout: Layout) -> Kernel:
    """It gives NaN if the sets do not meet, and its witness measures each of them."""
    if len(sets) == 1 and not isinstance(sets[0], Polyhedron):
        return sets[0]._kernel(layout)
    system, witness = System(sets, layout), None
    if not all(isinstance(entry, ROWS) for entry in sets):
        own = [entry._kernel(layout) for entry in sets]
        witness = union_kernel(layout, tuple(kernel.witness or kernel for kernel in own), farthest=True)
    return projection_kernel(layout, system.rows, system.low, system.high, witness=witness)
