"""A projection on an empty polyhedron raises an error. In a batch of problems, that ends only its own row."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._runtime.objects import Set
from crmfast._runtime.result import Result
from crmfast._solve.referee import shares_proofs
from crmfast._solve.sweeps import _is_empty
from crmfast._util.types import Array
from crmfast.sets._nesting import members_of, with_data


def _first_empty(sets: Sequence[Set]) -> Polyhedron | None:
    plain = (entry for entry in sets if isinstance(entry, Polyhedron) and entry._problems is None)
    return next((entry for entry in plain if _is_empty(entry, np.zeros(entry.matrix.shape[1]))), None)


def _is_about(error: ValueError, sets: Sequence[Set]) -> bool:
    """Whether it tells of an empty polyhedron in these sets. A caller's projection may raise one of its own."""
    has_result = isinstance(vars(error).get("result"), Result)
    return has_result and (shares_proofs(sets) or _first_empty(list(with_data(sets))) is not None)


@contextmanager
def left_to_single_runs(sets: Sequence[Set]) -> Iterator[None]:
    """Around a compiled loop, whose open rows then stay open."""
    try:
        yield
    except ValueError as error:
        if not _is_about(error, sets):
            raise


def result_of(error: ValueError, sets: Sequence[Set], point: Array) -> Result:
    """That of a row whose single run from this point has raised the error. Any other error is raised again.

    The proof for a part of another set is not the row's: it has the part's shape, and a `Union` has other parts.
    """
    found, members = vars(error).get("result"), members_of(sets)
    if (
        isinstance(found, Result)
        and np.array_equal(found.x, point)
        and len(found.normals or sets) == len(sets)
        and any(isinstance(entry, Polyhedron) for entry in members)
    ):
        return found
    if not _is_about(error, sets):
        raise error
    if all(entry.is_convex for entry in members) and (empty := _first_empty(members)) is not None:
        from crmfast._convex.explain import empty_error

        proven: Result = vars(empty_error(empty, point, sets))["result"]
        return proven
    return Result(point, math.inf, "nonfinite", 0, 0, point)
