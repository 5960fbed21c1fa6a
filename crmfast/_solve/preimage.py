"""The set `Preimage`: its projection, and the form in which its problems are run."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from crmfast._kinds import StepKind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Method, Plan, Set, kernels_of, public
from crmfast._runtime.replacing import kept
from crmfast._solve.intersection import nearest_kernel
from crmfast._solve.plan import plan
from crmfast._tuples.each import Each
from crmfast._util import checks
from crmfast._util.layout import Layout, safe_norm
from crmfast._util.operators import Operator
from crmfast._util.types import ArrayLike
from crmfast.sets._batched import Batched, Pending, Test, define, finite, remade
from crmfast.sets._composite import union_kernel
from crmfast.sets._mapped import MEASURE, PULL, STEP, Mapped, whole_space
from crmfast.sets._nesting import NotFound, Refusal, check_depth, members_of
from crmfast.sets._reading import as_set

MOST_STEPS = 20_000  # for one projection


def _refusal(kind: str) -> Refusal:
    return Refusal(
        f"the set of the Preimage, the {kind}, is not known to be convex with an exact projection, so the Preimage has "
        "no projection; give it to solve with a built-in method, or declare a function with Custom(f, convex=True)"
    )


class _StandIn(Set):
    """What stands for a `Preimage` in the plan of a method, with the kernel that ``make`` gives for a layout."""

    def __init__(self, make: Callable[[Layout], Kernel], convex: bool, affine: bool) -> None:
        self.make, self.is_convex, self.is_affine = make, convex, affine

    def _make_kernel(self, layout: Layout) -> Kernel:
        return self.make(layout)


def _stand_ins(entry: Set, method: Method, is_kept: bool = False) -> list[Set]:
    if not isinstance(entry, Preimage):
        return [entry]
    if is_kept:
        return [_StandIn(entry._kernel, entry.is_convex, entry.is_affine)]
    use = PULL if method._step_kind == StepKind.LEAST_SQUARES else STEP
    # A step is the projection on a hyperplane that holds an affine set, which is enough for BlockCRM alone.
    affine = entry.is_affine and method._step_kind == StepKind.BLOCK_CRM
    return [_StandIn(partial(part._kernel_to, use), entry.is_convex, affine) for part in entry._layers()]


@public
class Preimage(Mapped):
    """The points x for which ``operator @ x.ravel()`` lies in ``set``.

    ``operator`` is a dense or sparse matrix, or an object with ``shape``, ``matvec`` and ``rmatvec``, which is only
    ever applied. In a residual this set counts as ``set.distance(operator @ x)``. `solve` takes any set. `nearest`
    needs a convex one, and so do ``project``, ``reflect`` and ``distance``, which run it until rounding stops it.
    """

    _batchable: ClassVar[dict[str, Test | None]] = {"operator": finite}
    _rewrite_rank = 3

    def __init__(self, operator: Any, set: Any) -> None:
        check_depth([inner := as_set("set", set)])
        self.is_convex, self.is_affine = inner.is_convex, inner.is_affine
        if isinstance(operator, Batched):
            define(self, operator=operator, set=inner)
            if inner._problems is not None and not isinstance(operator, Pending):
                checks.common_length({"operator": len(self.operator.array), "set": inner._problems})
            return
        self._define(operator=kept(self, "operator", partial(Operator, operator)).given, set=inner)

    def _members(self) -> list[Set]:
        """One for each set whose intersection its own is."""
        parts = members_of([self.set])
        if len(parts) == 1 and parts[0] is self.set:
            return [self]
        known: dict[str, list[Set]] = self._derived_data
        if "members" not in known:
            known["members"] = [*map(self._with, parts)]
        return known["members"]

    def _layers(self) -> list[Any]:
        """Its members if it ends in an `Each`, whose tuples may overlap. Any other set is taken as a whole."""
        inner = self.set
        while isinstance(inner, Preimage):
            inner = inner.set
        return self._members() if isinstance(inner, Each) else [self]

    def _with(self, inner: Set) -> Set:
        return remade(self, {"operator": self.operator, "set": inner})

    def _make_kernel(self, layout: Layout) -> Kernel:
        measures = tuple(layer._kernel_to(MEASURE, layout) for layer in self._layers())
        witness = measures[0] if len(measures) == 1 else union_kernel(layout, measures, farthest=True)
        if not self.is_convex or self._inner(layout).inexact:  # it serves as a part of another set
            return self._kernel_to(STEP, layout, witness=witness, nearest_twin=_refusal(type(self.set).__name__))
        # The run gets a copy of this set, as a kernel must not keep its own set alive.
        return nearest_kernel([self._with(self.set)], layout, MOST_STEPS, witness)

    def _rewrite(self, sets: list[Set], layout: Layout, method: Method) -> Plan:
        entries = _stand_ins(sets[0], method, getattr(method, "keep_first", False))
        entries += [part for entry in sets[1:] for part in _stand_ins(entry, method)]
        if len(entries) == 1:  # reflections in two copies of a step can cycle, and all of space would weigh on a fit
            is_fit = method._step_kind == StepKind.LEAST_SQUARES
            entries += _stand_ins(self, method) if is_fit else [_StandIn(whole_space, True, True)]
        return plan(entries, layout, method)

    def _projection_failed(self) -> None:
        raise NotFound(
            "the point of the Preimage nearest to x was not found: the operator's range may miss the set, or the "
            "operator may be too ill-conditioned; nearest([preimage], x) tells more"
        )

    def contains(self, x: ArrayLike, atol: float = 1e-10, rtol: float = 1e-13) -> bool:
        """Whether the image is within ``atol + rtol * norm(x)`` of the set, times the operator's norm if above 1."""
        atol, rtol, _ = checks.limits(atol, rtol, 0)
        layout = Layout.of(point := checks.array("x", x))
        witness, flat = kernels_of([self], layout, "x")[0].witness, layout.flat(point)
        assert witness is not None
        return witness.distance(flat) <= max(self._operator.norm, 1) * (atol + rtol * safe_norm(flat))
