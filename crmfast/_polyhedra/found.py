"""What a method for a linear system returns."""

from typing import NamedTuple

from crmfast._util.types import Vector


class Found(NamedTuple):
    """A point of the system, or with ``point`` None, weights that prove that it has none.

    Beside the projection of x, ``x - point == rows.unit().T @ weights + bounds``.
    """

    point: Vector | None
    weights: Vector | None  # one for each unit row: positive at its upper bound and negative at its lower one
    bounds: Vector | None  # the normal of the bounds on the entries, with the same signs
