"""Products of dense matrices beyond working precision, by BLAS.

Both factors are cut into slices of so few bits that the product of two slices has no rounding error, in whatever order
it is summed (Ozaki, Ogita, Oishi and Rump, 2012).
"""

import math
from typing import NamedTuple

import numpy as np

from crmfast._util.doubled import two_sum
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array


class Sum(NamedTuple):
    """An array that lies within ``error`` of ``high + low``, entry by entry."""

    high: Array
    low: Array
    error: Array

    @classmethod
    def of(cls, exact: Array) -> "Sum":
        return cls(exact, np.zeros_like(exact), np.zeros_like(exact))

    def plus(self, term: Array, error: Array | float = 0.0) -> "Sum":
        high, lost = two_sum(self.high, term)
        low = self.low + lost
        return Sum(*two_sum(high, low), self.error + error + EPSILON * np.abs(low))


def _cut(rest: Array, axis: int, width: int, depth: int) -> tuple[list[Array], list[Array]]:
    """Slices of ``width`` bits below the largest entry along an axis, and what is left before each and after all."""
    top, slices, rests = np.frexp(np.abs(rest).max(axis, keepdims=True, initial=0))[1], [], [rest]
    for i in range(1, depth + 1):
        shift = np.ldexp(1.5, top + 52 - i * width)
        slices.append((rests[-1] + shift) - shift)
        rests.append(rests[-1] - slices[-1])
    return slices, rests


class Sliced:
    """A matrix whose products have at least ``bits`` more than working precision, relative to their largest terms."""

    def __init__(self, matrix: Array, bits: float) -> None:
        self.terms = matrix.shape[1]
        self.width = (53 - self.terms.bit_length()) // 2
        self.depth = max(math.ceil(bits / self.width), 0)
        self.slices, rests = _cut(-matrix, 1, self.width, self.depth)
        self.slices.append(rests[-1])

    def subtracted(self, start: Sum, other: Array) -> Sum:
        """``start - matrix @ other``."""
        slices, rests = _cut(other, 0, self.width, self.depth)
        for level in range(self.depth):
            for i in range(level + 1):
                start = start.plus(self.slices[i] @ slices[level - i])
        pairs = list(zip(self.slices, reversed(rests), strict=True))
        small, bound = np.zeros_like(start.high), np.zeros_like(start.high)
        for left, right in pairs:
            small += left @ right
            bound += np.abs(left) @ np.abs(right)
        return start.plus(small, (self.terms + self.depth + 2) * EPSILON * bound)
