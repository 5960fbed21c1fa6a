"""Examples of every set. Each module here has a list ``CASES``, and tests/test_contract.py checks them all."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

import numpy as np

import crmfast as cf


@dataclass
class Case:
    """``make(scale)`` returns the set, with every length multiplied by ``scale`` if ``scales`` is true."""

    name: str
    make: Callable
    shape: tuple
    satisfies: Callable  # the defining equation at scale 1, written without the library
    special: tuple = ()  # ties and other awkward points
    is_complex: bool = False
    tolerance: float = 0.0  # between the compiled projection and the reference; 0 means the same bits
    scales: bool = True
    nearest: bool = True  # false for a step towards the set that is not a projection
    count: int = 12  # random points

    @property
    def set(self):
        return self.make(1.0)

    def family(self, count):
        """The sets of so many scales."""
        return [self.make(scale) for scale in np.linspace(0.5, 2, count)]

    def draw(self, count, seed=0):
        rng = np.random.default_rng(seed)
        sizes = rng.choice([0.3, 1, 4], count).reshape((count,) + (1,) * len(self.shape))
        points = rng.standard_normal((count, *self.shape))
        return sizes * (points + 1j * rng.standard_normal(points.shape) if self.is_complex else points)

    @property
    def points(self):
        special = np.array(self.special, complex if self.is_complex else float).reshape(-1, *self.shape)
        return np.concatenate([special, self.draw(self.count)])


def stacked(sets, names=None):
    """These sets as one, with the named arguments `Batched`: by default, all dense data that differ."""
    first, changes = sets[0], {}
    for name in first._batchable if hasattr(first, "_batchable") else ():
        values = [getattr(entry, name) for entry in sets]
        values = [np.broadcast_arrays(*value) if isinstance(value, tuple) else value for value in values]  # a domain
        is_dense = values[0] is not None and not hasattr(values[0], "nnz") and not hasattr(values[0], "matvec")
        if is_dense and (name in names if names else any(not np.array_equal(value, values[0]) for value in values)):
            changes[name] = cf.Batched(values)
    if "sets" in first._arguments:
        columns = zip(*(entry.sets for entry in sets), strict=True)
        changes["sets"] = [stacked(column) or column[0] for column in columns]
    return first.replace(**changes) if changes else None


def all_cases():
    modules = (import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    return [case for module in modules for case in module.CASES]
