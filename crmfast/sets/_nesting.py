"""What the sets that hold other sets have in common. A part may be held many times, so no walk may follow each path."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, NoReturn

import numpy as np

from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, kernels_of
from crmfast._util import checks
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.types import Array, ArrayLike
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

    def _refusing_kernel(self, x: ArrayLike) -> Kernel | None:
        """Its kernel for x, if that must not pass for a projection."""
        if self._overrides_project:
            return None
        (kernel,) = kernels_of([self], Layout.of(checks.array("x", x)), "x")
        return kernel if refusal_of([kernel]) else None

    def reflect(self, x: ArrayLike) -> Array:
        """2 project(x) - x."""
        if self._refusing_kernel(x):
            self.project(x)
        return super().reflect(x)

    def distance(self, x: ArrayLike) -> float:
        """The Euclidean distance from x to the set."""
        if self._refusing_kernel(x):
            self.project(x)
        return super().distance(x)

    def contains(self, x: ArrayLike, atol: float = 1e-10, rtol: float = 1e-13) -> bool:
        """Whether distance(x) <= atol + rtol * norm(x). A part with no projection counts as it does in a residual."""
        if (kernel := self._refusing_kernel(x)) is None:
            return super().contains(x, atol, rtol)
        atol, rtol, _ = checks.limits(atol, rtol, 0)
        flat = kernel.layout.flat(checks.array("x", x))
        return (kernel.witness or kernel).distance(flat) <= atol + rtol * safe_norm(flat)


class NotFound(RuntimeError, ValueError):
    """The projection on a `Composite` was not found."""


class NoProjection(ValueError):
    """A `Composite` is known only by its parts."""


class Refusal(NamedTuple):
    """The ``nearest_twin`` of a kernel whose step serves the built-in methods, but is no projection."""

    reason: str

    def __call__(self, *_: object) -> NoReturn:
        raise NoProjection(self.reason)


def refusal_of(parts: Sequence[Kernel]) -> Refusal | None:
    """That of the first part that has one. A set that holds this part has no projection either."""
    return next((part.nearest_twin for part in parts if isinstance(part.nearest_twin, Refusal)), None)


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
