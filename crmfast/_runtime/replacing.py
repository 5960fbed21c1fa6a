"""`Set.replace`: the constructor runs again, and finds what the old set has worked out from an argument that stays."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from crmfast._runtime.objects import Set

T = TypeVar("T")


def kept(entry: Set, key: Hashable, make: Callable[[], T]) -> T:
    """Something that follows from the argument ``entry._factored`` alone. It is made once for all that share that."""
    factors: dict[Hashable, T] = entry._derived_data.setdefault("factors", {})
    if key not in factors:
        factors[key] = make()
    return factors[key]


def hand_down(old: Set, made: Set, arguments: dict[str, Any]) -> None:
    """Before a constructor runs with these arguments: share what is `kept`, if it still holds."""
    if (name := getattr(old, "_factored", None)) and arguments[name] is getattr(old, name):
        made._derived_data["factors"] = old._derived_data.setdefault("factors", {})


def replaced(old: Any, changes: dict[str, Any]) -> Any:
    cls, name = type(old), type(old).__name__
    maker = next(base for base in cls.__mro__ if "__init__" in vars(base))
    if old._arguments is None or maker.__module__.partition(".")[0] != "crmfast":
        raise TypeError(
            f"replace cannot know how a {name} is made, as its constructor is not one of crmfast's; "
            f"make a new {name}, or give the class a method replace"
        )
    names = [*getattr(old, "_omitted", ()), *old._arguments]  # the former are left out where they have their defaults
    for changed in changes:
        if changed not in names:
            known = f"its arguments are {', '.join(dict.fromkeys(names))}" if names else "it has none"
            raise TypeError(f"{name} has no argument {changed!r}; {known}")
    made, arguments = old.__new__(cls), {**old._arguments, **changes}
    hand_down(old, made, arguments)
    made.__init__(**arguments)
    if (masked := getattr(old, "_masked", None)) and masked[0] in changes and masked[1] not in changes:
        _check_uncovered(old, made, *masked)
    return made


def _check_uncovered(old: Set, made: Set, mask: str, values: str) -> None:
    """A set drops the values that its mask leaves out, so a new mask must not call for them."""
    given = getattr(old, mask), getattr(made, mask), getattr(old, values)
    before, after, held = (getattr(argument, "array", argument) for argument in given)  # it may be `Batched`
    is_number = held.ndim == (held is not given[2])  # which serves any mask
    if before is not None and not is_number and (~before if after is None else after & ~before).any():
        raise ValueError(f"{mask} takes in entries for which the old set has no {values}; give {values} as well")
