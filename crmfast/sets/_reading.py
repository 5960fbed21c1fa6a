"""Read the argument ``sets``, whose entries may be functions or the objects of other packages."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from crmfast._runtime.objects import Set
from crmfast._util.native import is_capsule
from crmfast.sets._box import Box
from crmfast.sets._custom import Custom, is_projection, refuse_lookalike


def as_set(name: str, thing: Any) -> Set:
    """The set that an entry of ``sets`` stands for."""
    if isinstance(thing, Set):
        return Custom(thing, convex=thing.is_convex, affine=thing.is_affine) if thing._overrides_project else thing
    adapters = sys.modules.get("crmfast.interop._adapter")
    if adapters is not None and isinstance(thing, adapters.Adapter) and thing._is_transparent():
        return as_set(name, thing.set)
    optimize = sys.modules.get("scipy.optimize")
    if optimize is not None and isinstance(thing, (optimize.Bounds, optimize.LinearConstraint)):
        from crmfast._polyhedra.polyhedron import Polyhedron

        lower, upper = (np.reshape(bound, ()) if np.size(bound) == 1 else bound for bound in (thing.lb, thing.ub))
        if isinstance(thing, optimize.Bounds):
            return Box(lower, upper)
        return Polyhedron(thing.A, lower, upper)
    refuse_lookalike(name, thing)
    if not is_set(thing):
        is_class = isinstance(thing, type)
        found = f"the class {thing.__name__}, not an instance" if is_class else f"a {type(thing).__name__}"
        raise TypeError(f"{name} is {found}; it must be a set or a projection function")
    return Custom(thing)


def _is_a(thing: object, module: str, name: str) -> bool:
    """The module is not imported for this: whoever holds such an object has done that."""
    return isinstance(thing, getattr(sys.modules.get(module), name, ()))


def is_polyhedron(thing: object) -> bool:
    is_ours = _is_a(thing, "crmfast._polyhedra.polyhedron", "Polyhedron")
    return is_ours or _is_a(thing, "scipy.optimize", "LinearConstraint")


def is_set(thing: object) -> bool:
    """Whether it is meant as a set, for the functions that take sets or something else in one place."""
    return is_projection(thing) or is_capsule(thing) or is_polyhedron(thing) or _is_a(thing, "scipy.optimize", "Bounds")


def read_sets(sets: object) -> list[Set]:
    """A polyhedron may stand for the whole list, as each of its rows counts as a set."""
    if not isinstance(sets, (list, tuple)) and is_polyhedron(sets):
        sets = [sets]
    if not isinstance(sets, Iterable) or isinstance(sets, (str, bytes, Mapping, set)) or hasattr(sets, "user_data"):
        raise TypeError(f"sets must be a sequence of sets, such as [A, B], not a {type(sets).__name__}")
    listed = list(sets)
    if not listed:
        raise ValueError("sets is empty; give at least two")
    return [as_set(f"sets[{i}]", entry) for i, entry in enumerate(listed)]


def read_parts(sets: Any) -> tuple[Set, ...]:
    """`read_sets`, where one set will do."""
    if isinstance(sets, (list, tuple)) and not sets:
        raise ValueError("sets is empty; give at least one")
    return tuple(read_sets(sets))
