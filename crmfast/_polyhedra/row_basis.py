"""An orthonormal basis of some rows, kept up to date as rows and columns come and go.

This is the twin of _kernels/row_basis.pxd.
"""

import numpy as np

from crmfast._util.sums import in_turn, total
from crmfast._util.types import Array, Real, Vector


def _rotate(u: Array, v: Array, cosine: Real, sine: Real) -> None:
    u[...], v[...] = cosine * u + sine * v, cosine * v - sine * u


class Basis:
    """The rows are ``triangle @ vectors``, with a lower triangle. The coordinates ``move`` turn with the vectors."""

    def __init__(self, n: int) -> None:
        self.vectors, self.triangle, self.move = np.zeros((0, n)), np.zeros((0, 0)), np.zeros(0)

    @property
    def rank(self) -> int:
        return len(self.vectors)

    def keep(self, rank: int) -> None:
        self.vectors, self.triangle, self.move = self.vectors[:rank], self.triangle[:rank, :rank], self.move[:rank]

    def plus(self, start: Vector, coordinates: Vector) -> Vector:
        summed: Vector = in_turn([start, *(coordinates[:, None] * self.vectors)])
        return summed

    def split(self, row: Vector) -> tuple[Vector, Vector, Real]:
        """By Gram and Schmidt: the coordinates of a vector no longer than 1, the rest, and the length of that."""
        along = total(self.vectors * row)
        rest = self.plus(row, -along)
        if total(rest * rest) < 0.125:  # so much has cancelled that rounding needs a second pass
            again = total(self.vectors * rest)
            along, rest = along + again, self.plus(rest, -again)
        return along, rest, np.sqrt(total(rest * rest))

    def append(self, along: Vector, rest: Vector, length: Real, move: Real) -> None:
        self.vectors, self.move = np.vstack([self.vectors, (1 / length) * rest]), np.append(self.move, move)
        self.triangle = np.vstack([np.pad(self.triangle, [(0, 0), (0, 1)]), np.append(along, length)])

    def to_shares(self, coordinates: Vector) -> Vector:
        """The combination of the rows that has these coordinates."""
        shares = coordinates.copy()
        for i in reversed(range(self.rank)):
            shares[i] *= 1 / self.triangle[i, i]
            shares[:i] -= shares[i] * self.triangle[i, :i]
        return shares

    def aim(self, products: Vector) -> None:
        """Make ``move`` the coordinates of the vector that has these products with the rows."""
        for i, row in enumerate(self.triangle):
            self.move[i] = (products[i] - total(self.move[:i] * row[:i])) / row[i]

    def _turn(self, i: int, other: Vector, column: Vector, u: Real, v: Real) -> tuple[Real, Real]:
        """Givens's rotation of vector i with another, and of column i of the triangle with that one's column."""
        length = np.sqrt(u * u + v * v)
        _rotate(self.vectors[i], other, u / length, v / length)
        _rotate(self.triangle[i:, i], column[i:], u / length, v / length)
        return u / length, v / length

    def remove_row(self, at: int) -> None:
        self.triangle = triangle = np.delete(self.triangle, at, axis=0)
        for i in range(at, len(triangle)):
            angle = self._turn(i, self.vectors[i + 1], triangle[:, i + 1], *triangle[i, i : i + 2])
            _rotate(self.move[i : i + 1], self.move[i + 1 : i + 2], *angle)
            triangle[i, i + 1] = 0
        self.keep(len(triangle))

    def _axis(self, j: int) -> Vector:
        axis: Vector = np.eye(1, self.vectors.shape[1], j)[0]
        return axis

    def add_column(self, j: int, column: Vector) -> None:
        """Column j of the rows was zeros."""
        extra = self._axis(j)
        for i in range(self.rank):
            if column[i]:
                self._turn(i, extra, column, self.triangle[i, i], column[i])

    def remove_column(self, j: int) -> None:
        """Make column j zeros. From the first row that may then depend on the earlier ones, the rows are let go."""
        outside = np.cumsum(np.append(1, -np.square(self.vectors[:, j])))[1:]
        self.keep(int(np.count_nonzero(outside >= 1e-4)))
        _, rest, length = self.split(self._axis(j))
        extra, column = (1 / length) * rest, np.zeros(self.rank)
        for i in reversed(range(self.rank)):
            if self.vectors[i, j]:
                self._turn(i, extra, column, extra[j], -self.vectors[i, j])
                self.vectors[i, j] = 0
