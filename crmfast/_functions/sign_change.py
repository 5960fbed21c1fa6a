"""Changes of sign: finding one, closing in on it, and telling a root from a pole or a jump.

A point is a float if it has one entry, and else a flat array.
"""

import struct
import sys
from collections.abc import Callable, Iterator
from itertools import pairwise, zip_longest
from math import copysign, inf, isfinite, isnan, nan, sqrt
from typing import Any, NamedTuple

import numpy as np

UNDERFLOW = 2.0**-960
Height = Callable[[Any], float]


class Sample(NamedTuple):
    t: Any
    value: float


def length(t: Any) -> float:
    if type(t) is float:
        return abs(t)
    largest = float(np.abs(t).max())
    return largest * sqrt((t / largest) @ (t / largest)) if 0 < largest < inf else largest


def crosses(value: float, other: float) -> bool:
    """Whether ``other`` is zero or has the other sign."""
    return other <= 0 if value > 0 else other >= 0


def _halfway(s: Any, t: Any) -> Any:
    """For numbers, the float with as many floats on either side. So 64 halvings exhaust any interval."""
    if type(s) is not float:
        return s + (t / 2 - s / 2)
    a, b = struct.unpack("2q", struct.pack("2d", abs(s), abs(t)))
    rank = ((a if s > 0 else -a) + (b if t > 0 else -b)) // 2
    return copysign(struct.unpack("d", struct.pack("q", abs(rank)))[0], rank)


def narrow(f: Height, near: Sample, far: Sample) -> tuple[Sample, Sample] | None:
    """Bisect from ``near`` to where its sign ends. Returns a zero twice, or neighbours of opposite signs, or None.

    If f is NaN at ``far``, the sign may yet change before f ceases to be defined. A zero then proves nothing, as f may
    have underflowed.
    """
    is_bracket, end = not isnan(far.value), far
    for _ in range(64 if type(near.t) is float else 256):
        t = _halfway(near.t, far.t)
        if (is_bracket and far.value == 0) or not (length(t - near.t) and length(t - far.t)):
            break
        middle = Sample(t, f(t))
        if middle.value * copysign(1, near.value) > 0:
            near = middle
        else:
            far, is_bracket = middle, is_bracket or abs(middle.value) > 0
    if is_bracket and far.value == 0:
        return far, far
    if isnan(far.value) and length(end.t - far.t) >= length(far.t - near.t):  # the root may be a hole: t / sqrt(|t|)
        far = Sample(t := far.t + 2 * (far.t - near.t), f(t))
    return (near, far) if far.value * copysign(1, near.value) < 0 else None


def is_root(f: Height, a: Sample, b: Sample, tolerance: float) -> bool:
    """Whether f passes through 0 between these neighbours, as it does not at a pole or a jump."""
    gap, width, size, sign = abs(b.value - a.value), length(b.t - a.t), length(a.t), copysign(1, b.value)
    if not gap < inf:
        return False
    direction = (b.t - a.t) / width

    def sides(distance: float) -> tuple[float, float]:
        """f at this distance before a and after b. Both are positive if it keeps its signs."""
        return -sign * f(a.t - distance * direction), sign * f(b.t + distance * direction)

    # Towards a root, f falls off. A formula such as (1 + t)**9 resolves t no better than numbers near 1.
    for unit in (width, max(width, min(2.0**-53, 2.0**-34 * size))):
        near, middle, far = (sum(sides(factor * unit)) for factor in (256, 512, 1024))
        if 2 * gap < far < inf and 0 < near <= middle <= far:
            return True
    # If it falls off as slowly as |t|**0.01, extrapolate to the limit by Aitken's rule.
    near, middle, far = (sum(sides(factor * width)) for factor in (2.0**8, 2.0**16, 2.0**24))
    rise = middle - near
    if gap < near < middle / 1.02 and rise < far - middle < inf:
        limit = near - rise * (rise / (far - middle - rise))
        if abs(limit) < gap / 16:
            return True
    # What is left is a step. It is put down to rounding in f if two of three signs say so.
    is_tolerated = min(abs(a.value), abs(b.value)) <= tolerance
    is_slight = all(1024 * gap < abs(value) for value in sides(max(size, 1.0) / 16))
    is_noisy = any(value <= 0 for k in range(20) for value in sides(round(1.5**k) * width))
    return is_tolerated + is_slight + is_noisy >= 2


def _ladder(f: Height, inside: Callable[[Any], Any], start: Sample, unit: Any, rungs: float) -> Iterator[Sample]:
    """Samples ever farther in one direction, as far as the domain's end. After 40 doublings, the growth speeds up."""
    yield start
    last, distance, rung = start.t, max(length(start.t), 1.0) / 1024, 0
    while rung < rungs and distance < inf:
        if not isfinite(length(t := inside(start.t + distance * unit))):
            break
        if length(t - last):
            yield Sample(last := t, f(t))
        rung, distance = rung + 1, distance * (2.0 if rung < 40 else 2.0 ** (rung - 39))
    if rung < rungs and length((t := inside(_farthest(unit))) - last):
        yield Sample(t, f(t))


def _farthest(unit: Any) -> Any:
    return copysign(sys.float_info.max, unit) if type(unit) is float else np.sign(unit) * sys.float_info.max


def brackets(
    f: Height, inside: Callable[[Any], Any], start: Any, units: list[Any], rungs: float
) -> Iterator[tuple[Sample, Sample]]:
    """Pairs for `narrow`, the nearest first, along paths from ``start`` that `inside` bends into the domain."""
    first = Sample(start, f(start))
    paths = [
        pairwise(sample for sample in _ladder(f, inside, first, sign * unit, rungs) if sample.value)
        for unit in units
        for sign in (-1.0, 1.0)
    ]
    for pairs in zip_longest(*paths, fillvalue=(Sample(start, nan),) * 2):
        for a, b in pairs:
            for near, far in ((a, b), (b, a)):
                if not isnan(near.value) and (isnan(far.value) or (near is a and crosses(a.value, b.value))):
                    yield near, far
