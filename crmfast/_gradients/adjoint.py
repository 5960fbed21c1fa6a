"""Pull gradients back from the nearest points to the given points, and to the arguments of the sets.

At the answer x for a point u, some constraints c(x, θ) <= 0 hold with equality, and u - x = Nᵀλ, where the rows of N
are their gradients. Let H be the sum of their Hessians, each times its multiplier. For a gradient g in x, the system

    (I + H) v + Nᵀw = g,    N v = 0

gives the gradient v in u. Each `Face` turns λ, v and w into the gradients in its own θ.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from crmfast._gradients import curved_faces, flat_faces
from crmfast._gradients.face import Face, Force, Part, flattened, lengths
from crmfast._gradients.mapped_face import MappedFace
from crmfast._gradients.tangents import Hessian, Tangents
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._runtime.objects import Set
from crmfast._solve.intersection import Intersection
from crmfast._solve.preimage import Preimage
from crmfast._tuples.each import Each
from crmfast._util.layout import Layout
from crmfast._util.sums import EPSILON
from crmfast._util.types import Array
from crmfast.sets._affine import Affine, Subspace
from crmfast.sets._batched import Batched, take
from crmfast.sets._box import Box
from crmfast.sets._composite import Diagonal, Product, Union
from crmfast.sets._cones import SecondOrderCone
from crmfast.sets._custom import Custom
from crmfast.sets._ellipsoid import Ellipsoid
from crmfast.sets._entrywise import Fixed, Magnitudes
from crmfast.sets._flat import Halfspace, Hyperplane
from crmfast.sets._orthogonal import Orthogonal
from crmfast.sets._pair import PairDistance
from crmfast.sets._psphere import PSphere
from crmfast.sets._round import Ball, Sphere
from crmfast.sets._sorted import L1Ball, Simplex, Sparse
from crmfast.sets._spectral import PSDCone, Rank, Spectrum
from crmfast.sets._tied import Tied
from crmfast.sets._values import Values

Place = tuple[Set, str]  # a set, and the name of an argument
PIECE = 2**18  # numbers, at most, in the normals of the rows that are worked on at a time; more would leave the cache
ROUNDING = 64 * EPSILON  # of an answer, relative to the point and itself
WIDER = 32  # each time that a row looks farther for its faces
FACES: dict[type, type[Face]] = {
    Affine: flat_faces.AffineFace,
    Ball: curved_faces.BallFace,
    Box: flat_faces.BoxFace,
    Diagonal: flat_faces.DiagonalFace,
    Ellipsoid: curved_faces.EllipsoidFace,
    Fixed: flat_faces.FixedFace,
    Halfspace: flat_faces.HalfspaceFace,
    Hyperplane: flat_faces.HyperplaneFace,
    L1Ball: curved_faces.L1BallFace,
    PSDCone: curved_faces.SemidefiniteFace,
    PairDistance: curved_faces.PairFace,
    Polyhedron: flat_faces.PolyhedronFace,
    Preimage: MappedFace,
    SecondOrderCone: curved_faces.ConeFace,
    Simplex: flat_faces.SimplexFace,
    Subspace: flat_faces.SubspaceFace,
    Tied: flat_faces.TiedFace,
    # These are convex only as one point.
    **dict.fromkeys([Magnitudes, Orthogonal, PSphere, Rank, Sparse, Spectrum, Sphere, Values], flat_faces.PointFace),
}


def _listed_face(entry: Set) -> type[Face] | None:
    return next((FACES[cls] for cls in type(entry).__mro__ if cls in FACES), None)


def check_parameter(entry: Set, name: str) -> None:
    """Refuse an argument in which there is no gradient."""
    if name not in (_listed_face(entry) or Face).parameters:
        able = ", ".join(cls.__name__ for cls, face in FACES.items() if face.parameters)
        raise TypeError(
            f"there is no gradient in {name} of {type(entry).__name__}, only in the arguments of {able}; "
            "give it a value that needs none"
        )


def face_of(entry: Set) -> type[Face]:
    """For a set that holds no others, and that `nearest` takes."""
    if (face := _listed_face(entry)) is not None:
        return face
    if entry.is_affine and not isinstance(entry, Custom) and type(entry).__module__.partition(".")[0] == "crmfast":
        return flat_faces.ProjectedFace
    name = type(entry._source if isinstance(entry, Custom) and isinstance(entry._source, Set) else entry).__name__
    raise TypeError(
        f"there is no gradient through a {name}, only through the built-in convex sets whose projections are exact"
    )


def parts_of(
    sets: Sequence[Set], layout: Layout, places: Array | None = None, seen: dict[object, Set] | None = None
) -> Iterator[Part]:
    """The sets that hold no others. One that comes again in the same places is left out."""
    seen, places = {} if seen is None else seen, np.arange(layout.n) if places is None else places
    where = layout, places.tobytes()
    for entry in sets:
        if (key := (id(entry), where)) in seen:
            continue
        seen[key] = entry
        if isinstance(entry, Product):
            first = 0
            for part, shape in zip(entry.sets, take(entry, 0)._shapes(layout), strict=True):
                own = Layout(shape, layout.is_complex)
                yield from parts_of([part], own, places[first : first + own.n], seen)
                first += own.n
        elif isinstance(entry, Each):
            for tuples in entry._parts:
                own, rows = entry._places(layout, tuples)
                for i, row in zip(tuples.numbers.tolist(), rows, strict=True):
                    yield from parts_of([take(entry.set, i)], own, places[row], seen)
        elif isinstance(entry, (Intersection, Union)):  # a convex Union has one part
            yield from parts_of(entry.sets, layout, places, seen)
        else:
            yield Part(entry, layout, places)


def _rows_in_piece(parts: Sequence[Part], n: int) -> int:
    listed, own, is_shared = 0, 0, True
    for part in parts:
        matrix, tilted_by = part.arguments.get("matrix"), face_of(part.entry).tilted_by
        matrix = matrix.array if isinstance(matrix, Batched) else matrix
        listed += (1 + part.layout.is_complex) * (1 if matrix is None else matrix.shape[-2])
        own += sum(value.array[0].size for value in part.arguments.values() if isinstance(value, Batched))
        if (operator := part.arguments.get("operator")) is not None:  # a few stacks in its image
            own += 8 * (operator.array if isinstance(operator, Batched) else operator).shape[-2]
        is_shared &= tilted_by is not None and not any(map(part.is_batched, tilted_by))
    # Each piece pays once for shared factors, and for each part's Python.
    room = PIECE * (16 if is_shared else min(1 + len(parts) // 8, 16))
    return max(room // (8 * n + own + listed * (1 if is_shared else n)), 1)


def _add(total: Array, gradient: Array, rows: slice | None) -> None:
    """Add a stack to the gradient of an argument, or to some rows of a batched one, summed where that is broadcast."""
    target = total[None] if rows is None else total[rows]
    gradient = gradient.sum(axis=tuple(range(1, 1 + gradient.ndim - target.ndim)))
    gradient = gradient.sum(axis=tuple(i for i, side in enumerate(target.shape) if side == 1), keepdims=True)
    target += gradient if np.iscomplexobj(total) else gradient.real


def _find_faces(parts: Sequence[Part], rows: slice, u: Array, x: Array, near: Array) -> tuple[Tangents, list[Force]]:
    """The faces within ``near`` of the answers, and their multipliers.

    A residual does not bound how deep in a set an answer lies. So a row whose normals do not add up to u - x looks
    farther, and comes back if that does not help.
    """
    nearest, moved, is_free = near, lengths(u - x), np.ones(near.shape, bool)
    while True:
        tangents = Tangents([face_of(part.entry)(part, rows, x[:, part.columns], near) for part in parts], *x.shape)
        rest, pushes = tangents.split(u - x)
        is_short = is_free & (lengths(rest) > 16 * near + (2 * tangents.blur + 1e-7) * moved)
        if not is_short.any():
            return tangents, pushes
        is_free &= ~is_short | ((near > 0) & (WIDER * near < 0.01 * moved))
        near = np.where(is_free, np.where(is_short, WIDER * near, near), nearest)


def _add_gradients(
    faces: Sequence[Face], pushes: list[Force], pulls: list[Force], v: Array, totals: dict[tuple[int, str], Array]
) -> None:
    for face, push, pull in zip(faces, pushes, pulls, strict=True):
        part = face.part
        if isinstance(face, MappedFace):
            image = face.forth(v[:, part.columns])
            _add_gradients(face.inner.faces, face.shares(push), face.shares(pull), image, totals)
        for name in (name for name in part.arguments if (id(part.entry), name) in totals):
            gradient = face.gradient(name, push, pull, v[:, part.columns])
            _add(totals[id(part.entry), name], gradient, face.rows if part.is_batched(name) else None)


def _pull_piece(
    parts: Sequence[Part], rows: slice, stacks: Sequence[Array], residual: Array, totals: dict[tuple[int, str], Array]
) -> Array:
    u, x, g = stacks
    tangents, pushes = _find_faces(parts, rows, u, x, 2 * residual[:, None] + ROUNDING * (lengths(u) + lengths(x)))
    if (hessian := Hessian(tangents.faces, pushes)).bends:
        v = tangents.solve(hessian, g)
        pulls = tangents.split(g - hessian.times(v))[1] if totals else []
    else:
        v, pulls = tangents.split(g)
    if totals:
        _add_gradients(tangents.faces, pushes, pulls, v, totals)
    return v


def pull_back(
    sets: Sequence[Set], points: Array, x: Array, residual: Array, gradient: Array, places: Sequence[Place] = ()
) -> tuple[Array, list[Array]]:
    """The gradients of ``vdot(gradient, x).real`` in the points, and in the argument at each of the places.

    ``x`` and ``residual`` are those of `nearest_batch`. A complex gradient holds the derivatives in the real and the
    imaginary part. A row whose residual is NaN has no answer: it gives NaN, unless its ``gradient`` is 0.
    """
    layout, totals = Layout(x.shape[1:], np.iscomplexobj(x)), {}
    for entry, name in places:
        check_parameter(entry, name)
        value = (entry._arguments or {})[name]
        totals[id(entry), name] = np.zeros_like(value.array if isinstance(value, Batched) else value, order="C")
    found, is_lost = np.empty((len(x), layout.n)), np.isnan(residual)
    parts = list(parts_of(sets, layout)) if len(x) else []
    height = _rows_in_piece(parts, layout.n)
    with np.errstate(all="ignore"):
        for first in range(0, len(x), height):
            rows = slice(first, first + height)
            stacks = [flattened(array[rows].astype(layout.dtype, copy=False)) for array in (points, x, gradient)]
            if is_lost[rows].any():
                stacks = [np.where(is_lost[rows, None], 0.0, stack) for stack in stacks]
            found[rows] = _pull_piece(parts, rows, stacks, np.nan_to_num(residual[rows]), totals)
    if len(spoilt := (lost := np.flatnonzero(is_lost))[gradient[lost].any(axis=tuple(range(1, x.ndim)))]):
        found[spoilt] = np.nan
        for entry, name in places:
            totals[id(entry), name][spoilt if isinstance((entry._arguments or {})[name], Batched) else ...] = np.nan
    return layout.points(found), [totals[id(entry), name] for entry, name in places]
