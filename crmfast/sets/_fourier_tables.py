"""The tables of the compiled projection on Fourier magnitudes, _kernels/fourier.pxd."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from crmfast._util.types import Array

UNKNOWN = -1.0  # in place of a modulus
RADICES = 7, 5, 3, 2  # in the order of the transform's rounds
WIDTH = 8  # of the widest strip and band


class Tables(NamedTuple):
    """A banded array has the axes: band of 8 frequencies, column, frequency."""

    # Rows, columns; the axes of each; the doubles in the rows' roots; the rows kept; whether there are twists.
    sizes: Array
    lengths: Array  # of the axes
    places: Array  # for each kept row, padded to a whole band: where its frequency lies in a strip, and its negative
    # For each kept row that is its own negative: its number, and the column that holds the negative of each column's.
    # A number beyond all rows ends the list.
    mirrors: Array
    roots: Array  # of one axis after another
    moduli: Array  # banded, and divided by the root of their number
    twists: Array  # banded: the factors that make an axis's transform from that of the matrix it is folded into


def mirrored(spectrum: Array) -> Array:
    """The entries at the negatives of the frequencies."""
    for axis, length in enumerate(spectrum.shape):
        spectrum = spectrum.take(-np.arange(length), axis)
    return spectrum


def make_tables(moduli: Array, is_complex: bool) -> Tables | None:
    """The tables for these moduli, or None if the compiled transform does not serve their shape."""
    cut = _best_cut(moduli.shape, is_complex)
    if cut is None:
        return None
    (axis, fold), n = cut, moduli.size
    before, length, after = moduli.shape[:axis], moduli.shape[axis], moduli.shape[axis + 1 :]
    down, across = (*before, fold) if fold > 1 else before, (length // fold, *after)
    rows, columns, index = math.prod(down), math.prod(across), np.arange(n).reshape(moduli.shape)
    row = np.arange(rows)
    negative = mirrored(row.reshape(down)).ravel()
    kept = row if is_complex else row[row <= negative]
    frequency = index.reshape(-1, across[0], fold, math.prod(after)).swapaxes(1, 2).reshape(rows, columns)
    frequency = frequency.take(kept, 0).take(_order(across), 1)
    own = row[:0] if is_complex else np.flatnonzero(negative[kept] == kept)
    column_of = np.empty(n, np.intp)
    column_of[frequency[own]] = np.arange(columns)
    mirrors = np.column_stack([own, column_of[mirrored(index).ravel()[frequency[own]]]])
    places = np.zeros((len(kept) + WIDTH, 2), np.intp)
    places[: len(kept)] = _order(down).argsort()[np.column_stack([kept, negative[kept]])]
    twists = np.zeros((0, 1), complex)
    if fold > 1:
        twists = _roots(np.outer(np.arange(fold), np.arange(across[0])), length)
        twists = twists[kept % fold].repeat(math.prod(after), 1)
    wanted = moduli.ravel()[frequency]
    return Tables(
        np.array([rows, columns, len(down), len(across), 2 * sum(down), len(kept), fold > 1]),
        np.array(down + across),
        places,
        np.append(mirrors, rows + WIDTH),
        np.concatenate([_all_roots(side) for side in down + across]).view(float),
        _banded(np.where(wanted < 0, UNKNOWN, wanted / math.sqrt(n))),
        _banded(twists).view(float),
    )


def _factors(n: int) -> list[int]:
    """Those among the radices."""
    found = []
    for radix in RADICES:
        while n % radix == 0:
            found.append(radix)
            n //= radix
    return found


@lru_cache(64)
def _best_cut(shape: tuple[int, ...], is_complex: bool) -> tuple[int, int] | None:
    """Where the rows end and the columns begin: at an axis, and a factor of its length that goes to the rows."""
    n, costs = math.prod(shape), {}
    if math.prod(_factors(n)) < n:
        return None
    for axis, length in enumerate(shape):
        folds = {1}
        for factor in _factors(length):
            folds |= {factor * fold for fold in folds}
        for fold in sorted(folds - {length}):
            rows = math.prod(shape[:axis]) * fold
            columns = n // rows
            width, kept = (columns, rows) if is_complex else ((columns + 1) // 2, rows // 2 + 1)
            if width >= WIDTH:
                costs[axis, fold] = _cost(width, rows, 4) + _cost(kept, columns, 6 if fold == 1 else 9)
    return min(costs, key=costs.__getitem__, default=None)


def _cost(count: int, length: int, overhead: int) -> int:
    """Of so many transforms, with some rounds' worth of other work. Long ones leave the first-level cache."""
    rounds = (length - 1).bit_length()
    return -(-count // WIDTH) * length * (rounds + overhead + 2 * max(rounds - 8, 0))


@lru_cache(16)
def _order(shape: tuple[int, ...]) -> Array:
    """The frequency that the transform leaves at each place."""
    order = np.zeros(1, np.intp)
    for length in shape:
        along = np.zeros(1, np.intp)
        for radix in reversed(_factors(length)):
            along = np.add.outer(np.arange(radix), radix * along).ravel()
        order = np.add.outer(length * order, along).ravel()
    return order


def _banded(table: Array) -> Array:
    padded = np.zeros((len(table) + -len(table) % WIDTH, table.shape[1]), table.dtype)
    padded[: len(table)] = table
    return padded.reshape(-1, WIDTH, table.shape[1]).transpose(0, 2, 1).ravel()


@lru_cache(16)
def _all_roots(n: int) -> Array:
    return _roots(np.arange(n), n)


def _roots(powers: Array, n: int) -> Array:
    """exp(-2πi powers / n). The angle is first brought within π/4 of an axis, where it is accurate.

    Horner's rule takes the place of NumPy's sine, whose last bit depends on the processor.
    """
    quarters = (8 * powers + n) // (2 * n)
    angle = (4 * powers - quarters * n) * (0.5 * math.pi / n)
    cosine = sine = np.ones(powers.shape)
    for k in range(18, 0, -2):
        cosine, sine = 1 - angle * angle / (k * (k - 1)) * cosine, 1 - angle * angle / (k * (k + 1)) * sine
    roots: Array = (cosine - 1j * (angle * sine)) * np.array([1, -1j, -1, 1j])[quarters % 4]
    return roots
