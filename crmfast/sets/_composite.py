"""Sets that are made of other sets, or of several copies of a point."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.measures import raised
from crmfast._util.sums import deliver, in_turn, norm, norms
from crmfast._util.types import Array, Projection, Vector
from crmfast.sets._nesting import Composite, check_depth, opened, refusal_of
from crmfast.sets._reading import read_parts

Shape = tuple[int, ...]
MOST_PARTS = 10**9  # that one projection may visit


class Twin:
    """A kernel's twin with its arguments, among which parts are twins too.

    An intersection's also gets ``solve``, the reference's.
    """

    def __init__(self, kernel: Kernel, solve: Callable[..., Any]) -> None:
        self.function, self.n = kernel.twin, kernel.layout.n
        self.args: list[Any] = [
            [Twin(part, solve) for part in arg] if isinstance(arg, tuple) else arg for arg in kernel.args
        ]
        if kernel.kind == Kind.INTERSECTION:
            self.args.append(solve)

    def __call__(self, x: Vector) -> Projection:
        return self.function(x, *self.args)


def project_product(x: Vector, parts: Sequence[Twin], count: int, longest: int) -> Projection:
    blocks = np.split(x, np.cumsum([part.n for part in parts[:-1]], dtype=int))
    p, d, _ = zip(*(part(block) for part, block in zip(parts, blocks, strict=True)), strict=True)
    return np.concatenate(p), np.concatenate(d), norm(np.concatenate(d))


def project_diagonal(x: Vector, copies: int) -> Projection:
    blocks = x.reshape(copies, -1)
    return deliver(x, np.tile(blocks[0] + in_turn(blocks - blocks[0]) / copies, copies))


def project_union(x: Vector, parts: Sequence[Twin], count: int, sign: float) -> Projection:
    p, d, length = parts[0](x)
    for part in parts[1:]:
        other = part(x)
        if sign * other[2] < sign * length or np.isnan(other[2]):
            p, d, length = other
    return p, d, length


def part_kernels(sets: Sequence[Set], layouts: Iterable[Layout]) -> tuple[Kernel, ...]:
    """Each part's kernel. A `Misfit` says which part it is from."""
    kernels = []
    for i, (part, layout) in enumerate(zip(sets, layouts, strict=True)):
        try:
            kernels.append(part._kernel(layout))
        except Misfit as misfit:
            kind = type(part).__name__
            raise Misfit(f"its sets[{i}], the {kind}, gets the shape {layout.shape}, but {misfit}") from None
    return tuple(kernels)


def product_kernel(layout: Layout, parts: tuple[Kernel, ...], **options: Any) -> Kernel:
    longest = -(-max(part.layout.n for part in parts) // 8) * 8
    work, size = 2 * longest + max(part.work for part in parts), math.hypot(*(part.size for part in parts))
    options.update(work=work, size=size, nearest_twin=refusal_of(parts))
    return Kernel(Kind.PRODUCT, project_product, layout, parts, len(parts), longest, **options)


def union_kernel(layout: Layout, parts: tuple[Kernel, ...], farthest: bool = False) -> Kernel:
    """The projection on the nearest of the parts, or else on the farthest."""
    inner = max(part.work for part in parts)  # threads would divide each part's scratch in a different way
    splits = not inner and len(parts) * layout.n < 2**28  # threads that share a point cannot stop for Ctrl-C
    work, sign = 3 * (-(-layout.n // 8) * 8) + inner, -1.0 if farthest else 1.0
    options: dict[str, Any] = {"work": work, "thread_splittable": splits, "nearest_twin": refusal_of(parts)}
    return Kernel(Kind.UNION, project_union, layout, parts, len(parts), sign, **options)


def _count_parts(entry: Set) -> int:
    if not isinstance(entry, (Product, Union)):
        return 1
    known: dict[str, int] = entry._derived_data
    if "parts" not in known:
        known["parts"] = sum(map(_count_parts, entry.sets))
    return known["parts"]


def _check_count(entry: Set) -> None:
    if (count := _count_parts(entry)) > MOST_PARTS:
        raise ValueError(
            f"the nested sets of the {type(entry).__name__} come to {count:.3g} parts when each repeat is counted, and "
            f"the limit is {MOST_PARTS:.0e}; list each part once"
        )


def _hints(part: Set) -> Iterable[Shape]:
    """The shapes that a set's arguments suggest for its points. A composite keeps them, as it is asked many times."""
    if not isinstance(part, Composite):
        return _find_hints(part)
    known: dict[str, list[Shape]] = part._derived_data
    if "hints" not in known:
        known["hints"] = list(dict.fromkeys(_find_hints(part)))
    return known["hints"]


def _find_hints(part: Set) -> Iterator[Shape]:
    if isinstance(part, Product):
        shapes = part._known_shapes(False)
        if None not in shapes:
            yield (sum(math.prod(shape or ()) for shape in shapes),)
        return
    for argument in (value for name, value in (part._arguments or {}).items() if name not in part._not_shapes):
        if isinstance(argument, tuple):
            yield from (shape for entry in argument if isinstance(entry, Set) for shape in _hints(entry))
        elif callable(argument) and not hasattr(argument, "matvec"):
            continue
        elif isinstance(shape := getattr(argument, "shape", None), tuple):
            yield from filter(None, (shape, shape[1:]))


def _own_shape(part: Set, is_complex: bool) -> Shape | None:
    """The shape of a set's points, or None if its arguments leave that open."""
    known: dict[str, Shape | None] = part._derived_data if isinstance(part, Composite) else {}
    key = "complex shape" if is_complex else "real shape"
    if key not in known:
        known[key] = next((shape for shape in _hints(part) if _fits(part, Layout(shape, is_complex))), None)
    return known[key]


def _fits(part: Set, layout: Layout) -> bool:
    try:
        part._kernel(layout)
    except Misfit:
        return False
    return True


def _read_sizes(sizes: Any, count: int) -> tuple[int | Shape, ...]:
    if checks.any_batched(sizes):
        raise checks.unbatchable("sizes")
    if not isinstance(sizes, Iterable) or isinstance(sizes, (str, bytes)) or getattr(sizes, "ndim", 1) == 0:
        raise TypeError(f"sizes must be a sequence with a size or a shape for each set, not {sizes!r}")
    listed = tuple(
        tuple(checks.integer(f"sizes[{i}]", side, least=1) for side in size)
        if isinstance(size, (list, tuple))
        else checks.integer(f"sizes[{i}]", size, least=1)
        for i, size in enumerate(sizes)
    )
    if len(listed) != count:
        raise ValueError(f"sizes has {len(listed)} entries, but sets has {count}; give one for each set")
    return listed


def _check_rows(layout: Layout, count: int) -> None:
    if len(layout.shape) > 1 and layout.shape[0] != count:
        raise Misfit(f"it has {count} blocks, so the point must be flat or have {count} rows")


@public
class Product(Composite):
    """The points whose i-th block lies in ``sets[i]``.

    A flat point is the blocks end to end, and ``sizes`` holds the length or the shape of each. Without it, a set whose
    arguments have a shape gets a block of that shape, and the others share what is left equally. A point with more
    axes has one block in each row.
    """

    sizes: tuple[int | Shape, ...] | None

    def __init__(self, sets: Sequence[Any], sizes: Sequence[int | Sequence[int]] | None = None) -> None:
        check_depth(parts := read_parts(sets))
        self.is_convex, self.is_affine = all(part.is_convex for part in parts), all(part.is_affine for part in parts)
        self._define(sets=parts, sizes=None if sizes is None else _read_sizes(sizes, len(parts)))

    def _known_shapes(self, is_complex: bool) -> list[Shape | None]:
        shapes: list[Shape | None] = []
        for part, size in zip(self.sets, self.sizes or [None] * len(self.sets), strict=True):
            shape = size if isinstance(size, tuple) else _own_shape(part, is_complex)
            shapes.append((size,) if isinstance(size, int) and (shape is None or math.prod(shape) != size) else shape)
        return shapes

    def _shapes(self, layout: Layout) -> list[Shape]:
        _check_rows(layout, len(self.sets))
        if len(layout.shape) > 1:
            row = layout.shape[1:]
            if any(size not in (row, math.prod(row)) for size in self.sizes or ()):
                raise Misfit(f"its sizes are {self.sizes}, and a row of the point has shape {row}")
            return [row] * len(self.sets)
        shapes = self._known_shapes(layout.is_complex)
        taken, free = sum(math.prod(shape) for shape in shapes if shape is not None), shapes.count(None)
        left = layout.size - taken
        if not free and left:
            raise Misfit(f"its blocks have {taken} entries in all")
        if free and (left < free or left % free):
            raise Misfit(f"{max(left, 0)} entries cannot be shared among {free} sets of no fixed size; give it sizes")
        return [(left // free,) if shape is None else shape for shape in shapes]

    def _make_kernel(self, layout: Layout) -> Kernel:
        _check_count(self)
        layouts = (Layout(shape, layout.is_complex) for shape in self._shapes(layout))
        return product_kernel(layout, part_kernels(self.sets, layouts))

    def _measure(self, layout: Layout, points: Array) -> Array:
        layouts = [Layout(shape, layout.is_complex) for shape in self._shapes(layout)]
        blocks = np.split(points, np.cumsum([part.n for part in layouts[:-1]], dtype=int), axis=1)
        parts = zip(self.sets, layouts, blocks, strict=True)
        found = np.transpose([part._measure(own, block) for part, own, block in parts])
        return np.where(found.max(axis=1) < 0, found.max(axis=1), raised(norms(np.maximum(found, 0)), len(layouts)))


@public
class Diagonal(Set):
    """The points whose ``copies`` blocks are equal. Blocks lie end to end in a flat point, else one in each row."""

    copies: int
    is_convex = is_affine = True

    def __init__(self, copies: int) -> None:
        self._define(copies=checks.integer("copies", copies, least=1))

    def _make_kernel(self, layout: Layout) -> Kernel:
        _check_rows(layout, self.copies)
        if layout.size % self.copies:
            raise Misfit(f"{layout.size} entries cannot be split into {self.copies} equal blocks")
        return Kernel(Kind.DIAGONAL, project_diagonal, layout, self.copies)


@public
class Union(Composite):
    """The points that lie in any of ``sets``. Of equally near sets, the first is projected on."""

    def __init__(self, sets: Sequence[Any]) -> None:
        check_depth(parts := read_parts(sets))
        if len(parts) == 1:
            self.is_convex, self.is_affine = parts[0].is_convex, parts[0].is_affine
        self._define(sets=parts)

    def _make_kernel(self, layout: Layout) -> Kernel:
        _check_count(self)
        return union_kernel(layout, part_kernels(self.sets, [layout] * len(self.sets)))

    def _measure(self, layout: Layout, points: Array) -> Array:
        return reduce(np.fmin, (part._measure(layout, points) for part in opened(self.sets, Union)))
