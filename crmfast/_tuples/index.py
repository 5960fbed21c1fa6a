"""The tuples of an `Each`: reading them, and dealing them into layers in which none overlap."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from crmfast._util import checks
from crmfast._util.types import Array

Index = Array | tuple[Array, ...]


class Part(NamedTuple):
    """The tuples of one length, and their numbers among all."""

    numbers: Array
    rows: Array


def _integers(name: str, value: Any) -> Array:
    array = np.asarray(value)
    if array.size and array.dtype.kind not in "iu":
        found = {"b": "a mask", "f": "floats"}.get(array.dtype.kind, f"entries of type {array.dtype}")
        raise TypeError(f"{name} holds {found}, but must hold integers")
    array = np.array(array, np.intp)
    array.flags.writeable = False
    return array


def read_index(index: Any) -> Index:
    """A matrix if the tuples have one length."""
    if checks.any_batched(index):
        raise checks.unbatchable("index")
    if isinstance(index, (str, bytes)) or not isinstance(index, Iterable) or getattr(index, "ndim", 1) == 0:
        raise TypeError(f"index must be a matrix of integers or a list of tuples, not {index!r}")
    if not hasattr(index, "__array__") or np.asarray(index).dtype == object:
        index = [list(entry) if isinstance(entry, (set, frozenset)) else entry for entry in index]
        try:
            index = np.array(index).reshape(0, 1) if not index else np.array(index)
        except ValueError:  # their lengths differ
            tuples = tuple(_integers(f"index[{i}]", entry) for i, entry in enumerate(index))
            for i, entry in enumerate(tuples):
                if entry.ndim != 1 or not entry.size:
                    raise ValueError(f"index[{i}] has shape {entry.shape}, but must list one entry or more") from None
            return tuples
    matrix = _integers("index", index)
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise ValueError(f"index has shape {matrix.shape}, but needs a row of one entry or more for each tuple")
    return matrix


def parts_of(index: Index) -> list[Part]:
    if not isinstance(index, tuple):
        return [Part(np.arange(len(index)), index)] if len(index) else []
    by_length: dict[int, list[int]] = {}
    for i, entry in enumerate(index):
        by_length.setdefault(len(entry), []).append(i)
    return [Part(np.array(numbers), np.array([index[i] for i in numbers])) for numbers in by_length.values()]


def check_entries(parts: list[Part]) -> None:
    for numbers, rows in parts:
        ordered = np.sort(rows, axis=1)
        if ordered[:, 0].min() < 0:
            i = ordered[:, 0].argmin()
            raise ValueError(f"index[{numbers[i]}] has the entry {ordered[i, 0]}, which is out of range: count from 0")
        if (repeats := ordered[:, 1:] == ordered[:, :-1]).any():
            i, j = np.argwhere(repeats)[0]
            raise ValueError(f"index[{numbers[i]}] repeats the entry {ordered[i, j]}; a tuple takes each at most once")


def _entries(parts: list[Part]) -> Array:
    return np.concatenate([np.zeros(0, np.intp), *(rows.ravel() for _, rows in parts)])


def shared_entry(parts: list[Part]) -> int | None:
    """One that lies in two tuples."""
    entries = _entries(parts)
    if len(entries) and entries.max() < 8 * len(entries):
        return int(counts.argmax()) if (counts := np.bincount(entries)).max() > 1 else None
    repeated = (entries := np.sort(entries))[1:][entries[1:] == entries[:-1]]
    return int(repeated[0]) if len(repeated) else None


def most_shared(parts: list[Part]) -> int:
    """The most tuples in which one entry lies. There are at least so many layers."""
    return int(np.bincount(_entries(parts)).max(initial=0))


def layers_of(parts: list[Part]) -> Iterator[Array]:
    """The numbers of the tuples in each layer. A layer takes tuples until none that is left would fit.

    In each round, every tuple joins that comes first at all its entries. A scrambled order keeps the rounds few.
    """
    entries = np.unique(_entries(parts), return_inverse=True)[1]
    owners = np.concatenate([numbers.repeat(rows.shape[1]) for numbers, rows in parts])
    count, width = int(owners.max()) + 1, int(entries.max()) + 1
    order = np.argsort(owners * 0.6180339887498949 % 1, kind="stable")
    entries, owners = entries[order], owners[order]
    while len(owners):
        joined, free, theirs = np.zeros(count, bool), entries, owners
        while len(theirs):
            first, is_out, is_taken = np.empty(width, np.intp), np.zeros(count, bool), np.zeros(width, bool)
            first[free[::-1]] = theirs[::-1]
            is_out[theirs[first[free] != theirs]] = True
            wins = ~is_out[theirs]
            joined[theirs[wins]], is_taken[free[wins]], is_out[:] = True, True, False
            is_out[theirs[is_taken[free]]] = True
            free, theirs = free[~is_out[theirs]], theirs[~is_out[theirs]]
        yield np.flatnonzero(joined)
        entries, owners = entries[~joined[owners]], owners[~joined[owners]]
