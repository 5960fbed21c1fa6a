"""Units for the columns of a matrix, as exponents of 2, in which its rank can be seen."""

import numpy as np

from crmfast._util.types import Array

MOST = 1000  # an exponent whose power of 2 is still a number
FAR_BELOW = -(2**20)  # the exponent of 0


def exponents(values: Array) -> Array:
    return np.where(values == 0, FAR_BELOW, np.frexp(values)[1])


class Entries:
    """The nonzero entries of a matrix: their rows, their columns and the logarithms of their moduli."""

    def __init__(self, rows: Array, columns: Array, values: Array, shape: tuple[int, ...]) -> None:
        self.rows, self.columns, self.logs, (self.m, self.n) = rows, columns, np.log2(np.abs(values)), shape
        self.counts = np.bincount(columns, minlength=self.n)

    def _rounded(self, logs: Array) -> Array:
        used = self.counts > 0
        middle = (logs[used].max() + logs[used].min()) / 2
        return np.where(used, np.rint(logs - middle), 0).clip(-MOST, MOST).astype(np.int32)

    def geometric(self) -> Array:
        """Units that bring the logarithms nearest to 0 in least squares, whatever units the matrix came in.

        This is the scaling of Curtis and Reid (1972), by conjugate gradients with the rows eliminated.
        """
        in_row, in_column = np.maximum(np.bincount(self.rows, minlength=self.m), 1), np.maximum(self.counts, 1)

        def excess(logs: Array) -> Array:
            means = np.bincount(self.rows, logs, self.m) / in_row
            return np.bincount(self.columns, logs - means[self.rows], self.n)

        found, direction, left, last = np.zeros(self.n), np.zeros(self.n), -excess(self.logs), 1.0
        for _ in range(500):
            step = left / in_column
            if np.abs(step).max() < 2 / self.n:  # along a chain of columns, what is left adds up
                break
            square = float(step @ left)
            direction, last = step + square / last * direction, square
            image = excess(direction[self.columns])
            length = square / (direction @ image)
            found, left = found + length * direction, left - length * image
        return self._rounded(found)

    def balanced(self, start: Array) -> Array:
        """Units near these, in which rows and columns have about equal norms. Tiny entries hardly count."""
        logs, tops = self.logs + start[self.columns], np.full(self.m, -np.inf)
        np.maximum.at(tops, self.rows, logs)
        squares, factors = np.exp2(np.maximum(2 * (logs - tops[self.rows]), -900)), np.ones(self.n)
        for _ in range(20):
            squares /= np.bincount(self.rows, squares, self.m)[self.rows]
            sums = np.where(self.counts, np.bincount(self.columns, squares, self.n) * (self.n / self.m), 1)
            squares, factors = squares / sums[self.columns], (factors / sums).clip(2.0**-900, 2.0**900)
        return self._rounded(start + np.log2(factors) / 2)
