"""The linear sets of a problem as one system, of rows and of bounds on the entries."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._polyhedra.rows import Rows
from crmfast._runtime.objects import Set
from crmfast._util import matrices
from crmfast._util.layout import Layout
from crmfast._util.sums import norms
from crmfast._util.types import Vector
from crmfast.sets._affine import Affine
from crmfast.sets._box import Box
from crmfast.sets._entrywise import Fixed
from crmfast.sets._flat import Halfspace, Hyperplane, as_row
from crmfast.sets._sorted import Simplex

LINEAR = Polyhedron, Halfspace, Hyperplane, Affine, Box, Fixed, Simplex


class Part(NamedTuple):
    """One set, for flat points and in the caller's units: ``lower <= matrix @ x <= upper`` and ``low <= x <= high``."""

    matrix: Any = None
    lower: Any = None
    upper: Any = None
    low: Any = None
    high: Any = None

    @property
    def height(self) -> int:
        return 0 if self.matrix is None else int(self.matrix.shape[0])


def part_of(entry: Set, layout: Layout) -> Part:
    """For a set among `LINEAR`."""
    if isinstance(entry, Polyhedron):
        return Part(entry.matrix, entry.lower, entry.upper)
    if isinstance(entry, (Halfspace, Hyperplane)):
        return Part(*as_row(entry, layout))
    if isinstance(entry, Affine):
        matrix, rhs = entry._flat_data(layout)
        return Part(matrix, rhs, rhs)
    if isinstance(entry, Simplex):
        return Part(np.ones((1, layout.n)), entry.total, entry.total, np.zeros(layout.n), np.full(layout.n, np.inf))
    first, second = entry._kernel(layout).args
    if isinstance(entry, Box):
        return Part(low=first, high=second)
    return Part(low=np.where(first, second, -np.inf), high=np.where(first, second, np.inf))


class System:
    """``rows``, which has length 1 in each, and ``low <= x <= high``. Those bounds may be infinite, and may cross.

    A *weight* is the multiplier of a unit row: positive at its upper bound and negative at its lower one.
    """

    def __init__(self, sets: Sequence[Set], layout: Layout) -> None:
        self.n, self.parts = layout.n, [part_of(entry, layout) for entry in sets]
        self.low, self.high = np.full(self.n, -np.inf), np.full(self.n, np.inf)
        for part in self.parts:
            if part.low is not None:
                self.low, self.high = np.maximum(self.low, part.low), np.minimum(self.high, part.high)
        tall = [entry for entry, part in zip(sets, self.parts, strict=True) if part.height]
        if len(tall) == 1 and isinstance(tall[0], Polyhedron):
            self.rows = tall[0]._rows
        self.entries = sum(part.matrix.size for part in self.parts if part.height)  # of a sparse matrix, the nonzeros

    @cached_property
    def stacked(self) -> Part:
        """All rows in the caller's units. If there is none, one row of zeros without bounds stands in."""
        parts = [part for part in self.parts if part.height] or [Part(np.zeros((1, self.n)), -np.inf, np.inf)]
        lower, upper = (np.concatenate([np.full(part.height, part[side]) for part in parts]) for side in (1, 2))
        if len(parts) == 1:
            return Part(parts[0].matrix, lower, upper)
        if not any(matrices.is_sparse(part.matrix) for part in parts):
            return Part(np.concatenate([part.matrix for part in parts]), lower, upper)
        from scipy import sparse

        return Part(sparse.csr_array(sparse.vstack([sparse.csr_array(part.matrix) for part in parts])), lower, upper)

    @cached_property
    def rows(self) -> Rows:
        return Polyhedron(*self.stacked[:3])._rows

    def by_part(self, multipliers: Vector) -> tuple[list[Vector | None], list[Vector]]:
        """Each set's own multipliers, and the normal that they give."""
        ends, zeros = np.cumsum([part.height for part in self.parts], dtype=int), np.zeros(self.n)
        shares = [multipliers[end - part.height : end] for part, end in zip(self.parts, ends, strict=True)]
        normals = [part.matrix.T @ own if own.any() else zeros for part, own in zip(self.parts, shares, strict=True)]
        return [own if own.size else None for own in shares], normals

    def with_bounds(self, normals: Sequence[Vector], up: Vector, down: Vector) -> list[Vector]:
        """Each set's normal, with those entries of the bounds' normals whose bound it is the first to set."""
        found = []
        for part, normal in zip(self.parts, normals, strict=True):
            if part.low is not None:
                own_up, own_down = np.where(part.high == self.high, up, 0), np.where(part.low == self.low, down, 0)
                normal, up, down = normal + (own_up + own_down), up - own_up, down - own_down
            found.append(normal)
        return found

    def multipliers(self, weights: Vector) -> Vector:
        """The weights in the units of the caller's rows."""
        used, found = np.flatnonzero(weights), np.zeros(len(weights))
        matrix = self.stacked.matrix[used]
        sizes, exponents = matrices.row_sizes(matrix) if matrices.is_sparse(matrix) else np.frexp(norms(matrix))
        found[used] = np.ldexp(weights[used] / np.where(sizes > 0, sizes, np.inf), -exponents)
        return found
