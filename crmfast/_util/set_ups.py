"""A count of the work that a run does on behalf of later ones, so that `compare` can leave it out of its times."""

import sys

_noted = 0


def note() -> None:
    """A set has worked out something, such as a factorisation, in the middle of a run, and will keep it."""
    global _noted
    _noted += 1


def count() -> int:
    """Loading a module counts too."""
    return _noted + len(sys.modules)
