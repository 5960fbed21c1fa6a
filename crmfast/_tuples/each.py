"""The set `Each`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np

from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Method, Plan, Set, kernels_of, public
from crmfast._tuples.groups import Group, Tuples, groups_of, tuples_kernel
from crmfast._tuples.index import Index, Part, check_entries, layers_of, parts_of, read_index, shared_entry
from crmfast._util import checks, set_ups
from crmfast._util.layout import Layout, Misfit, safe_norm
from crmfast._util.types import Array, ArrayLike
from crmfast.sets._batched import Pending, take
from crmfast.sets._custom import flat_python_kernel
from crmfast.sets._nesting import Composite, NoProjection, check_depth, refusal_of, with_data
from crmfast.sets._reading import as_set

_T = TypeVar("_T")


def _refuse(entry: int, x: object) -> NoReturn:
    raise NoProjection(
        f"the tuples of the Each overlap, at x[{entry}], so there is no projection on it as a whole; give it to solve "
        "as an entry of sets, with a built-in method, or if it is convex, to nearest"
    )


@public
class Each(Composite):
    """The points x for which ``x[index[i]]`` lies in ``set``, for every i.

    ``index`` is a matrix of integers, or a list of tuples of any lengths. A `Batched` argument of ``set`` has one entry
    for each tuple. In `solve` each tuple counts as a set, and copies only its own entries, so this may be the only
    entry of ``sets``. ``project`` and ``distance`` need tuples that do not overlap.
    """

    set: Set
    index: Index
    _holds_rows, _rewrite_rank, _not_shapes = True, 2, ("index",)

    def __init__(self, set: Any, index: Any) -> None:
        check_depth([inner := as_set("set", set)])
        if isinstance(inner, Each) and inner._shared is not None:
            raise ValueError(
                "set is an Each whose tuples overlap, so it has no projection; make one Each of its set, with the "
                "tuples index[i][set.index[j]] for all i and j"
            )
        index = read_index(index)
        for part in with_data([inner]):
            for name in (name for name, value in (part._arguments or {}).items() if isinstance(value, Pending)):
                raise TypeError(f"{name} of {type(part).__name__} is a layer's parameter, which Each cannot hold")
        if inner._problems not in (None, len(index)):
            raise ValueError(
                f"set has Batched arguments for {inner._problems} tuples, but index has {len(index)}; inside Each they "
                "need one entry for each tuple"
            )
        self.sets, self.is_convex, self.is_affine = (inner,), inner.is_convex, inner.is_affine
        self._define(set=inner, index=index)
        check_entries(self._parts)

    def _kept(self, key: object, make: Callable[[], _T]) -> _T:
        known: dict[Any, Any] = self._derived_data
        if key not in known:
            known[key] = make()
            set_ups.note()
        found: _T = known[key]
        return found

    @property
    def _parts(self) -> list[Part]:
        return self._kept("lengths", partial(parts_of, self.index))

    @property
    def _shared(self) -> int | None:
        return self._kept("shared", partial(shared_entry, self._parts))

    def _members(self) -> list[Set]:
        """Its layers, each of which has a projection."""
        if self._shared is None:
            return [self]
        return self._kept("layers", lambda: list(map(self._layer, layers_of(self._parts))))

    def _layer(self, numbers: Array) -> Set:
        index = [self.index[i] for i in numbers] if isinstance(self.index, tuple) else self.index[numbers]
        return Each(take(self.set, numbers), index)

    def _places(self, layout: Layout, part: Part) -> tuple[Layout, Array]:
        """The layout of these tuples, and where the entries of each lie in a flat point."""
        if not layout.shape or part.rows.max() >= layout.shape[0]:
            i = part.rows.max(axis=1).argmax()
            raise Misfit(f"its index[{part.numbers[i]}] has the entry {part.rows[i].max()}, which is out of range")
        row = layout.n // layout.shape[0]
        places = part.rows if row == 1 else (row * part.rows[..., None] + np.arange(row)).reshape(len(part.rows), -1)
        return Layout((part.rows.shape[1], *layout.shape[1:]), layout.is_complex), places

    def _tuples(self, layout: Layout) -> tuple[Tuples, float]:
        groups, size = list[Group](), 0.0
        for part in self._parts:
            own, places = self._places(layout, part)
            try:
                more, largest = groups_of(self.set, part.numbers, own, places, layout.n)
            except Misfit as misfit:
                kind, i = type(self.set).__name__, part.numbers[0]
                raise Misfit(f"its set, the {kind}, gets the shape {own.shape} from index[{i}], but {misfit}") from None
            groups, size = groups + more, max(size, largest)
        return Tuples(groups), size

    def _family(self, layout: Layout) -> Kernel:
        """The kernel in which each tuple counts as a set. Only that of the last layout is kept."""
        family: Kernel | None = self._derived_data.get("family")
        if family is None or family.layout != layout:
            tuples, size = self._tuples(layout)
            family = tuples_kernel(layout, tuples, size, convex=self.is_convex, affine=self.is_affine)
            self._derived_data["family"] = family
        return family

    def _make_kernel(self, layout: Layout) -> Kernel:
        family = self._family(layout)
        if (entry := self._shared) is not None:
            witness = family.witness if family.inexact else None
            return flat_python_kernel(layout, partial(_refuse, entry), inexact=family.inexact, witness=witness)
        return tuples_kernel(layout, family.args[3], family.size, as_one=True, nearest_twin=refusal_of(family.args[0]))

    def _rewrite(self, sets: list[Set], layout: Layout, method: Method) -> Plan:
        from crmfast._tuples.forms import plan_for

        return plan_for(sets, layout, method)

    def _measure(self, layout: Layout, points: Array) -> Array:
        """For the farthest tuple."""
        if self.set._problems is not None or not self._parts:
            return self._family(layout).measure(points)
        farthest = []
        for part in self._parts:
            own, places = self._places(layout, part)
            bounds = self.set._measure(own, points[:, places].reshape(-1, own.n))
            farthest.append(bounds.reshape(len(points), -1).max(axis=1))
        return np.asarray(np.max(farthest, axis=0))

    def contains(self, x: ArrayLike, atol: float = 1e-10, rtol: float = 1e-13) -> bool:
        """Whether the entries of each tuple are within ``atol + rtol * norm(x)`` of their set."""
        atol, rtol, _ = checks.limits(atol, rtol, 0)
        layout = Layout.of(point := checks.array("x", x))
        kernels_of([self], layout, "x")
        family, flat = self._family(layout), layout.flat(point)
        return (family.witness or family).distance(flat) <= atol + rtol * safe_norm(flat)

    def __repr__(self) -> str:
        return f"Each(set={self.set!r}, index=<{len(self.index)} tuples>)"
