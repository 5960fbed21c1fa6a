"""What the sets that hold other sets have in common. A part may be held many times, so no walk may follow each path."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from crmfast._runtime.objects import Set
from crmfast._util.types import Array
from crmfast.sets._batched import Batchable

DEEPEST = 64  # each level takes a piece of the C stack, and of Python's when it is pickled


class Composite(Set, Batchable):
    """A set that is made of ``sets``."""

    sets: tuple[Set, ...]

    def _members(self) -> list[Set]:
        """The sets whose intersection this is."""
        return [self]

    def _projection_failed(self) -> None:
        raise NotFound(
            f"the projection of x on a part of the {type(self).__name__} was not found: the part may be empty, as an "
            "Intersection of sets that do not meet is, or its function may have given NaN; leave that part out"
        )


class NotFound(RuntimeError, ValueError):
    """The projection on a `Composite` was not found."""


class NoProjection(ValueError):
    """A `Composite` is known only by its parts."""


def depth(entry: Set) -> int:
    """The number of composites on the longest way down from this set. A `Custom` of a set notes its own."""
    known: dict[str, int] = entry._derived_data
    if isinstance(entry, Composite) and "depth" not in known:
        known["depth"] = 1 + max(map(depth, entry.sets))
    return known.get("depth", 0)


def check_depth(parts: Sequence[Set]) -> None:
    if max(map(depth, parts)) >= DEEPEST:
        raise ValueError(f"sets are nested more than {DEEPEST} deep; give the parts in one flat list instead")


def opened(sets: Sequence[Set], kind: type[Composite], seen: set[int] | None = None) -> Iterator[Set]:
    """The sets, with the parts of each composite of this kind in its place. One that comes again is left out."""
    seen = set() if seen is None else seen
    for entry in sets:
        if not isinstance(entry, kind):
            yield entry
        elif id(entry) not in seen:
            seen.add(id(entry))
            yield from opened(entry.sets, kind, seen)


def with_data(sets: Sequence[Set], seen: set[int] | None = None) -> Iterator[Set]:
    """At any depth, the sets that hold no others, and those that have data of their own as well."""
    seen = set() if seen is None else seen
    for entry in sets:
        if not isinstance(entry, Composite):
            yield entry
        elif id(entry) not in seen:
            seen.add(id(entry))
            yield from [entry] * bool(entry._batchable)
            yield from with_data(entry.sets, seen)


def members_of(sets: Sequence[Set]) -> list[Set]:
    """The sets, with those of each intersection in its place."""
    return [member for entry in sets for member in (entry._members() if isinstance(entry, Composite) else [entry])]


def check_iterates(sets: Sequence[Set], rows: Array) -> None:
    """Iterates that end in NaN because a part is empty raise its error, as ``project`` would."""
    if np.isnan(rows[-1]).any():
        for entry in sets:
            if isinstance(entry, Composite):
                with suppress(NoProjection):
                    entry.distance(rows[0])
