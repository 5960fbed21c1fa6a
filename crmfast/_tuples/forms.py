"""The forms in which a problem is run if it has an `Each`, or if Douglas-Rachford is to weigh its sets."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from crmfast._kinds import Kind, StepKind
from crmfast._polyhedra.forms import Forms
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Method, Plan, Set
from crmfast._tuples.each import Each
from crmfast._tuples.groups import Group, Tuples, padded, tuples_kernel
from crmfast._tuples.index import most_shared
from crmfast._util import memory
from crmfast._util.layout import Layout

BY_FAMILIES = StepKind.CRM, StepKind.MAP, StepKind.SIMULTANEOUS, StepKind.LEAST_SQUARES
ENTRYWISE = Kind.BOX, Kind.FIXED


class Settings(NamedTuple):
    """As in `Options` of _steps/concur.pxd."""

    relax: float
    adapt: float = 0.0
    patience: float = 0.0


# Auto's on sets that are not all convex. Among discrete sets, a shake only sets the search back.
SEARCH, DISCRETE_SEARCH = Settings(0.5, 0.002, 800.0), Settings(0.55, 0.0005, math.inf)


class Leaders:
    """For each entry of a point, the place of its first copy, or -1."""

    def __init__(self, groups: Sequence[Group], n: int) -> None:
        held = np.concatenate([np.zeros(0, np.int32), *(group.places.ravel() for group in groups)])
        places, self.copies = np.full(n + 1, -1, np.intp), len(held)
        places[held[::-1]] = np.arange(len(held))[::-1]
        self.places, self.address = places[:n], places.ctypes.data


class Concur(Method):
    _step_kind = StepKind.CONCUR

    def __init__(self, groups: Sequence[Group], n: int, absorbed: int, settings: Settings) -> None:
        leaders, weights = Leaders(groups, n), padded(sum(group.blocks * group.width for group in groups))
        self._define(**settings._asdict(), absorbed=absorbed, copies=leaders.copies, weights=weights, leaders=leaders)


def _row_groups(entry: Polyhedron, layout: Layout) -> list[Group]:
    """Each row is a tuple of the entries for which it is not 0."""
    rows, by_length = entry._rows, dict[int, list[tuple[Kernel, Any]]]()
    for i in range(rows.m):
        places, slab = rows.short_slab(i)
        by_length.setdefault(len(places), []).append((slab, places))
    columns = (zip(*some, strict=True) for some in by_length.values())
    return [Group(slabs, np.array(places), layout.n) for slabs, places in columns]


def _as_family(entry: Set, layout: Layout) -> Kernel:
    if isinstance(entry, Each):
        return entry._family(layout)
    if isinstance(entry, Polyhedron):
        return tuples_kernel(layout, Tuples(_row_groups(entry, layout)), convex=True)
    whole = Group([entry._kernel(layout)], np.arange(layout.n)[None], layout.n)
    return tuples_kernel(layout, Tuples([whole]), convex=entry.is_convex)


def _absorbed(sets: Sequence[Set], layout: Layout) -> int:
    """A set that acts entry by entry needs no copy. The answer is then put in it, and must also lie in the first."""
    for i, entry in enumerate(sets):
        if entry._kernel(layout).kind in ENTRYWISE:
            return i
        if not i and not isinstance(entry, (Each, Polyhedron)):
            break
    return -1


def _concur(sets: Sequence[Set], layout: Layout, method: Method, absorbed: int, settings: Settings) -> Plan:
    kernels = [entry._kernel(layout) if i == absorbed else _as_family(entry, layout) for i, entry in enumerate(sets)]
    groups = [group for i, kernel in enumerate(kernels) if i != absorbed for group in kernel.args[3].groups]
    form = absorbed, *(size for group in groups for size in (group.count, group.n, group.width))
    return Plan(layout, kernels, method, Concur(groups, layout.n, absorbed, settings), form)


def _plain(entries: Sequence[Any], layout: Layout, method: Method) -> Plan:
    """Of sets and kernels that hold no overlapping `Each`."""
    if any(isinstance(entry, Polyhedron) for entry in entries):
        parts = [entry._rows if isinstance(entry, Polyhedron) else entry for entry in entries]
        return Forms(parts, layout).plan(method)
    return Plan(layout, [entry._kernel(layout) if isinstance(entry, Set) else entry for entry in entries], method)


def _in_layers(sets: Sequence[Set], layout: Layout, method: Method) -> Plan:
    depth = sum(most_shared(entry._parts) for entry in sets if isinstance(entry, Each))
    what = f"{method!r}, which copies the point for each of {depth} or more layers of tuples,"
    memory.require(4 * depth * layout.n, what, "the methods 'auto', 'dr', 'crm' and 'map' do not")
    layers = [part for entry in sets for part in (entry._members() if isinstance(entry, Each) else [entry])]
    return _plain(layers * 2 if len(layers) == 1 and isinstance(layers[0], Each) else layers, layout, method)


def _has_few_layers(entry: Each, layout: Layout) -> bool:
    """Whether a point for each layer takes no more than a few times the room of the tuples' own copies."""
    copies = sum(group.count * group.n for group in entry._family(layout).args[3].groups)
    return bool(most_shared(entry._parts) * layout.n <= 4 * copies + layout.n + 2**14 and copies <= 2**18)


def _is_discrete(entry: Set, layout: Layout) -> bool:
    """Or convex. Only projections that choose among given numbers are exact."""
    kernels = entry._family(layout).args[0] if isinstance(entry, Each) else [entry._kernel(layout)]
    return all(kernel.exact or kernel.convex for kernel in kernels)


def _count_members(sets: Sequence[Set]) -> int:
    return sum(entry.matrix.shape[0] if isinstance(entry, Polyhedron) else 1 for entry in sets)


def plan_for(sets: Sequence[Set], layout: Layout, method: Any) -> Plan:
    kind, tuples = method._step_kind, [entry for entry in sets if isinstance(entry, Each)]
    if kind == StepKind.DR and (tuples or _count_members(sets) > 2):
        return _concur(sets, layout, method, -1, Settings(method.relax, method.adapt))
    if kind == StepKind.AUTO:
        is_convex, relax = all(entry.is_convex for entry in sets), getattr(method, "relax", None)
        if not (is_convex and all(_has_few_layers(entry, layout) for entry in tuples)):
            search = DISCRETE_SEARCH if all(_is_discrete(entry, layout) for entry in sets) else SEARCH
            settings = Settings(relax or 1.0) if relax or is_convex else search
            return _concur(sets, layout, method, _absorbed(sets, layout), settings)
    if kind not in BY_FAMILIES:
        return _in_layers(sets, layout, method)
    entries: list[Any] = [entry._family(layout) if isinstance(entry, Each) else entry for entry in sets]
    if getattr(method, "keep_first", False):  # x stays in the first set as a whole
        entries = [sets[0]._kernel(layout), *(entries[1:] or entries)]
    return _plain(entries, layout, method)
