"""What a set tells the adjoint: the constraints that hold with equality at the answers, and how they bend.

Everything here is a *stack*: an array with a first axis for the rows of a piece of the batch, which has the length 1
where all rows share the value. Points are flat and real, as `Layout` makes them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from crmfast._runtime.objects import Set
from crmfast._util.layout import Layout
from crmfast._util.types import Array
from crmfast.sets._batched import Batched


def dots(a: Array, b: Array) -> Array:
    """Row by row, as a column."""
    return np.asarray(np.einsum("ij,ij->i", a, b))[:, None]


def peaks(stack: Array) -> Array:
    """Each row's largest modulus, or 1 for zeros, as a column."""
    largest = abs(stack).max(axis=1, keepdims=True)
    return np.where(largest == 0, 1.0, largest)


def lengths(stack: Array) -> Array:
    """Each row's norm, at any scale, as a column."""
    scaled = stack / (scale := peaks(stack))
    return np.asarray(scale * np.sqrt(dots(scaled, scaled)))


def ratio(above: Any, below: Any, where: Any) -> Array:
    """The quotient, and 0 elsewhere."""
    return np.where(where, above / np.where(where, below, 1.0), 0.0)


def times(matrices: Any, vectors: Array) -> Array:
    """Each row's matrix times its vector. A sparse matrix is shared, and has no first axis."""
    if matrices.ndim == 2:
        return np.asarray(matrices @ vectors.T).T
    return np.asarray(vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[:, :, None])[:, :, 0])


def times_transposed(matrices: Any, vectors: Array) -> Array:
    return times(matrices.T if matrices.ndim == 2 else matrices.swapaxes(1, 2), vectors)


def flattened(stack: Array, axes: int = 1) -> Array:
    """The flat real form of what lies along all but so many first axes."""
    return np.ascontiguousarray(stack).reshape(*stack.shape[:axes], -1).view(np.float64)


class Part:
    """A set that holds no others, and the ``places`` of a flat point that it constrains. ``columns`` indexes them."""

    def __init__(self, entry: Set, layout: Layout, places: Array) -> None:
        self.entry, self.layout, self.places = entry, layout, places
        self.columns = slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places
        self.arguments: dict[str, Any] = entry._arguments or {}
        self._derived: dict[str, Any] = {}

    def is_batched(self, name: str) -> bool:
        return isinstance(self.arguments.get(name), Batched)

    def stack(self, name: str, rows: slice) -> Array:
        value = self.arguments[name]
        return np.asarray(value.array[rows]) if isinstance(value, Batched) else np.asarray(value)[None]

    def spread(self, name: str, rows: slice) -> Array:
        """An argument that broadcasts to a point, in the shape of points."""
        stack, shape = self.stack(name, rows), self.layout.shape
        stack = stack.reshape(len(stack), *(1,) * (len(shape) + 1 - stack.ndim), *stack.shape[1:])
        return np.broadcast_to(stack, (len(stack), *shape))

    def points(self, name: str, rows: slice) -> Array:
        """The same as flat points."""
        return flattened(self.spread(name, rows).astype(self.layout.dtype))

    def column(self, name: str, rows: slice) -> Array:
        """An argument that is a number or a vector, with two axes."""
        stack = self.stack(name, rows)
        return stack.reshape(len(stack), -1)

    def derived(self, name: str, rows: slice, work_out: Callable[[Any], Any]) -> Any:
        """A function of an argument's stack, or of a sparse matrix. For a shared argument it is called once."""
        if self.is_batched(name):
            return work_out(self.stack(name, rows))
        if name not in self._derived:
            value = self.arguments[name]
            self._derived[name] = work_out(value if hasattr(value, "nnz") else self.stack(name, rows))
        return self._derived[name]

    def per_real(self, stack: Array) -> Array:
        """One value for each entry of a point, as one for each of its real numbers."""
        return stack.reshape(len(stack), -1).repeat(1 + self.layout.is_complex, axis=1)

    def entries(self, flat: Array) -> Array:
        """Flat vectors of any length, as complex ones if the points are."""
        return np.ascontiguousarray(flat).view(self.layout.dtype)

    def shaped(self, flat: Array) -> Array:
        return self.layout.points(np.ascontiguousarray(flat))


class Force(NamedTuple):
    """A face's share of a vector that is normal to all faces together, in the three kinds that a `Face` has."""

    pins: Any
    weights: Any
    across: Any


class Face:
    """The smallest face of a set that holds the answers ``x``, up to the distances ``near``.

    Its normal space is the span of up to three kinds of directions:

    - the coordinate axes that the mask ``pinned`` marks;
    - the rows of ``normals``, which have the length 1 or 0, that the mask ``active`` marks;
    - the range of ``across``, a function that projects on it, for a space that is too large to list.

    ``across`` may instead give ``width`` weights, of which its transpose `spanned` makes a normal. ``turn`` is how far
    the error of x may have turned these directions.
    """

    parameters: tuple[str, ...] = ()  # the arguments that `gradient` takes
    tilted_by: tuple[str, ...] | None = None  # for an affine set, the arguments that its normals depend on
    is_curved = False
    pinned: Any = None
    normals: Any = None
    active: Any = None
    across: Any = None
    width: int | None = None
    turn: Any = 0.0

    def __init__(self, part: Part, rows: slice, x: Array, near: Array) -> None:
        self.part, self.rows, self.x, self.near = part, rows, x, near
        self.locate(x, near)

    def locate(self, x: Array, near: Array) -> None:
        """Set the attributes that describe the face."""
        raise NotImplementedError

    def set_normal(self, normal: Array, is_active: Array) -> None:
        """For a face with one constraint, given as a stack of unit vectors."""
        self.normals, self.active = normal[:, None], is_active

    def spanned(self, weights: Array) -> Array:
        return weights

    def bend(self, push: Force) -> Callable[[Array], Array]:
        """The product of tangent vectors with the Hessians of the constraints, weighted by the multipliers."""
        raise NotImplementedError

    def ease(self, push: Force) -> Callable[[Array], Array] | None:
        """Where the curvature is uneven, a positive definite product near that with the inverse of I + `bend`."""
        return None

    def gradient(self, name: str, push: Force, pull: Force, v: Array) -> Array:
        """A stack of gradients in an argument, not yet summed over the axes along which that is broadcast.

        ``push`` holds the multipliers λ, and ``pull`` and ``v`` solve the adjoint system. For constraints c(x, θ) the
        gradient is -(λ · ∂(∇c v) / ∂θ + pull · ∂c / ∂θ). A shared argument's may be summed over the rows already.
        """
        raise NotImplementedError
