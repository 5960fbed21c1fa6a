"""`part_of` for some problems of a linear set that has `Batched` arguments, as whole arrays."""

from typing import Any

import numpy as np

from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._polyhedra.system import Part
from crmfast._util import linear
from crmfast._util.layout import Layout
from crmfast._util.types import Array
from crmfast.sets._affine import Affine
from crmfast.sets._batched import Batched, aligned
from crmfast.sets._box import Box
from crmfast.sets._flat import Halfspace, Hyperplane
from crmfast.sets._sorted import Simplex


def _flat(stack: Array, layout: Layout) -> Array:
    """`Layout.fit` for each row."""
    spread = np.broadcast_to(aligned(stack, np.empty((0, *layout.shape)))[0], (len(stack), *layout.shape))
    return np.ascontiguousarray(spread, layout.dtype).reshape(len(stack), -1).view(np.float64)


def _of_fixed(mask: Array, values: Array, layout: Layout) -> Part:
    count = max(len(mask), len(values))
    filled: Array = np.zeros((count, *layout.shape), layout.dtype)
    mask = np.broadcast_to(mask, filled.shape)
    if values.shape[1:] in ((), layout.shape):
        filled[:] = aligned(values, filled)[0]
    else:
        filled[mask] = np.broadcast_to(values, (count, values.shape[1])).ravel()
    fixed, flat = mask.reshape(count, -1).repeat(1 + layout.is_complex, axis=1), _flat(filled, layout)
    return Part(low=np.where(fixed, flat, -np.inf), high=np.where(fixed, flat, np.inf))


def parts_of(entry: Any, first: Part, layout: Layout, rows: slice) -> Part:
    """``first`` is the part of one problem. Its fields stay where all share them, and else gain a first axis."""
    own = {name: value.array[rows] for name, value in entry._arguments.items() if isinstance(value, Batched)}
    columns = {name: stack.reshape(len(stack), -1) for name, stack in own.items()}
    if isinstance(entry, Polyhedron):
        return first._replace(**{name: own[name] if name == "matrix" else columns[name] for name in own})
    if isinstance(entry, (Halfspace, Hyperplane)):
        matrix = _flat(own["normal"], layout)[:, None] if "normal" in own else first.matrix
        offset = columns.get("offset", first.upper)
        return Part(matrix, offset if isinstance(entry, Hyperplane) else -np.inf, offset)
    if isinstance(entry, Affine):
        matrix = own.get("matrix", first.matrix)
        height = Layout((first.height // (1 + layout.is_complex),), layout.is_complex)
        rhs = _flat(own["rhs"], height) if "rhs" in own else first.upper
        return Part(linear.realify(matrix) if layout.is_complex and "matrix" in own else matrix, rhs, rhs)
    if isinstance(entry, Simplex):
        return first._replace(lower=columns["total"], upper=columns["total"])
    if isinstance(entry, Box):
        return first._replace(**{{"lower": "low", "upper": "high"}[name]: _flat(own[name], layout) for name in own})
    mask, values = (own[name] if name in own else np.asarray(getattr(entry, name))[None] for name in ("mask", "values"))
    return _of_fixed(mask, values, layout)
