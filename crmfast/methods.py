"""The methods. A class names its step, which is compiled in _core.pyx or _steps/ and has a twin in reference/."""

import math
from collections.abc import Iterable, Mapping
from itertools import chain, count
from typing import Any

from crmfast._kinds import StepKind
from crmfast._runtime.objects import Method, Plan, Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout


def _read_relax(value: object) -> float:
    relax = checks.number("relax", value, positive=True)
    if relax > 2:
        raise ValueError(f"relax is {relax}, but must be at most 2: beyond that the steps grow")
    return relax


@public
class Auto(Method):
    """Douglas-Rachford to find the basin and CRM to finish: the reach of one with the speed of the other.

    A Douglas-Rachford orbit runs untouched from the start. Beside it, probes of CRM steps get more turns for as long
    as they make progress. The probe is chosen by what is known of the sets: which are affine, and which convex. On
    three or more smooth sets it steps onto all their tangent planes at once. On convex sets it first tries a few
    over-relaxed sweeps of projections.

    ``relax`` is that of `DR`, for the orbit's steps. With None it is 1, except on two sets of which neither is convex
    and one is discrete: there four values take turns. With an `Each`, None also lets it adapt the weights.
    """

    relax: float | None = None
    _step_kind = StepKind.AUTO

    def __init__(self, relax: float | None = None) -> None:
        self._define(**({} if relax is None else {"relax": _read_relax(relax)}))

    def _options(self) -> tuple[float]:
        return (self.relax or 0.0,)


@public
class CRM(Method):
    """The circumcentered reflection method, as the generically proper operator C_T.

    A step goes to the circumcenter of x, R_A x and R_B R_A x. Where the three are colinear, which is when the squared
    sine of their angle is at most ``2 * eps``, it is a Douglas-Rachford step. With ``project_first``, x is first
    projected on B. An affine set should come second.

    ``test="cosine"`` decides as the paper prints it: they are colinear unless the cosine of their angle at R_B R_A x
    is below ``1 - eps`` in modulus.
    """

    project_first: bool
    eps: float
    test: str = "sine"
    _step_kind = StepKind.CRM

    def __init__(self, project_first: bool = False, eps: float = 1e-15, test: str = "sine") -> None:
        project_first, eps = checks.flag("project_first", project_first), checks.number("eps", eps, nonnegative=True)
        if not isinstance(test, str) or test not in ("sine", "cosine"):
            error = ValueError if isinstance(test, str) else TypeError
            raise error(f"test is {test!r}, but must be 'sine' or 'cosine'")
        # The default is left out, so that a repr, which labels a method in tables, stays what it was in 0.1.0.
        self._define(project_first=project_first, eps=eps, **({} if test == "sine" else {"test": test}))

    def _options(self) -> tuple[float, float, float]:
        return self.project_first, self.eps, self._arguments.get("test") == "cosine"


@public
class DR(Method):
    """Douglas-Rachford: x + relax * (Tx - x), for T = (I + R_B R_A) / 2 and 0 < relax <= 2.

    With three or more sets or tuples, each has a weight in the averages. A step moves it by the share ``adapt``, from 0
    to 1, towards its squared gap over the mean squared gap.
    """

    relax: float
    adapt: float = 0.0
    _step_kind, _rewrites_for = StepKind.DR, "adapt"

    def __init__(self, relax: float = 1.0, adapt: float = 0.0) -> None:
        relax = _read_relax(relax)
        if (adapt := checks.number("adapt", adapt, nonnegative=True)) > 1:
            raise ValueError(f"adapt is {adapt}, but is a share, and must be at most 1")
        self._define(relax=relax, **({"adapt": adapt} if adapt else {}))

    def _options(self) -> tuple[float]:
        return (self.relax,)

    def _rewrite(self, sets: list[Set], layout: Layout, method: Method) -> Plan:
        from crmfast._tuples.forms import plan_for

        first = max(sets, key=lambda entry: entry._rewrite_rank)  # a Preimage must be replaced before it is weighed
        found: Plan = (first._rewrite if first._rewrite_rank > 2 else plan_for)(sets, layout, method)
        return found


@public
class MAP(Method):
    """Alternating projections, P_B P_A. With three or more sets, a step goes to the mean of the projections."""

    _step_kind = StepKind.MAP

    def __init__(self) -> None:
        self._define()


@public
class Simultaneous(Method):
    """Cimmino's simultaneous projections: a step goes to the mean of the projections, for two sets too."""

    _step_kind = StepKind.SIMULTANEOUS

    def __init__(self) -> None:
        self._define()


@public
class LT(Method):
    """Lindstrom's L_T: two Douglas-Rachford steps, and a leap to the center of the spiral that they begin.

    With u = Tx - x, v = T²x - Tx and w the part of v normal to u, a step goes to Tx + (v·v / w·w) w, or to T²x if u and
    v are parallel. With ``project_first``, x is first projected on B, which with many sets is the diagonal.
    """

    project_first: bool
    _step_kind = StepKind.LT

    def __init__(self, project_first: bool = False) -> None:
        self._define(project_first=checks.flag("project_first", project_first))


@public
class Cyclic(Method):
    """Cyclic projections: a step projects on each set in turn. On hyperplanes this is Kaczmarz's method."""

    _step_kind = StepKind.CYCLIC

    def __init__(self) -> None:
        self._define()


@public
class CentralizedCRM(Method):
    """Centralized CRM, for convex sets of which none need be affine.

    With y = P_B P_A x and z = (y + P_A y) / 2, a step goes to the circumcenter of z, R_A z and R_B z. With three or
    more sets, a step does that for each set and the next, and last for the last set and the first.
    """

    _step_kind = StepKind.CENTRALIZED_CRM

    def __init__(self) -> None:
        self._define()


@public
class BlockCRM(Method):
    """Block-wise CRM, for affine sets: for each block of sets in turn, go to the circumcenter of x, R₁x, R₂R₁x, ...

    A block is ``block_size`` consecutive sets, or all of them. Blocks of one give cyclic projections, and one block of
    hyperplanes is solved in one step. A reflection that depends on the earlier ones acts as a projection.
    """

    block_size: int | None
    _step_kind = StepKind.BLOCK_CRM

    def __init__(self, block_size: int | None = None) -> None:
        self._define(block_size=None if block_size is None else checks.integer("block_size", block_size, least=1))

    def _options(self) -> tuple[float]:
        return (math.inf if self.block_size is None else min(self.block_size, 2**53),)

    def _refusal(self, index: int) -> str:
        return (
            f"method BlockCRM is for affine sets, and sets[{index}] is not known to be affine; use CRM(), or "
            "declare a projection of your own with Custom(project, affine=True)"
        )


@public
class PACA(Method):
    """The perturbed approximate circumcenter algorithm, which reaches convex `Sublevel` sets in finitely many steps.

    Step k, from 1, is CRM's in the product space, with each f raised by ``perturbation / k**decay``. So it aims inside
    the sets, and ends exactly within them if some point has every f negative. ``perturbation`` is in the units of f,
    and 0 < ``decay`` <= 1. Sets of other kinds are projected on as they are.
    """

    perturbation: float
    decay: float
    _step_kind = StepKind.PACA

    def __init__(self, perturbation: float = 1.0, decay: float = 1.0) -> None:
        perturbation = checks.number("perturbation", perturbation, positive=True)
        decay = checks.number("decay", decay, positive=True)
        if decay > 1:
            raise ValueError(f"decay is {decay}, but must be at most 1: beyond that the run need not end")
        self._define(perturbation=perturbation, decay=decay)

    def _refusal(self, index: int) -> str:
        return f"method PACA cannot perturb sets[{index}]; give each Sublevel or Preimage as an entry of sets itself"


@public
class LeastSquares(Method):
    """Damped Newton steps to a local minimum of the sum of the squared distances, for sets that need not meet.

    The run converges at a common point, and otherwise ends as "settled". With ``keep_first``, x stays in the first set;
    without, it need not lie in any. Each row of a `Polyhedron` counts as a set.
    """

    keep_first: bool
    _step_kind = StepKind.LEAST_SQUARES

    def __init__(self, keep_first: bool = False) -> None:
        self._define(keep_first=checks.flag("keep_first", keep_first))


METHODS = {
    "auto": Auto(),
    "crm": CRM(),
    "dr": DR(),
    "map": MAP(),
    "lt": LT(),
    "ccrm": CentralizedCRM(),
    "centralizedcrm": CentralizedCRM(),
    "blockcrm": BlockCRM(),
    "cyclic": Cyclic(),
    "least_squares": LeastSquares(),
    "paca": PACA(),
    "simultaneous": Simultaneous(),
}
COMPARED = "auto", "crm", "dr", "map"  # by default


def read_method(method: object) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    names = ", ".join(map(repr, METHODS))
    if not isinstance(method, str):
        hint = "; give a function of your own as Step(function)" * (callable(method) and not isinstance(method, type))
        raise TypeError(f"method must be a method object such as CRM(), or one of {names}; not {method!r}{hint}")
    raise ValueError(f"method {method!r} is unknown; choose one of {names}")


def read_methods(methods: Any) -> dict[Any, Method]:
    if not isinstance(methods, Mapping):
        listed = list(methods) if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]
        methods = {}
        for method in listed:
            name = method if isinstance(method, str) else repr(method)
            labels = chain([name], (f"{name} ({i})" for i in count(2)))  # two functions may have one name
            methods[next(label for label in labels if methods.get(label, method) == method)] = method
    if not methods:
        raise ValueError("methods is empty; give at least one")
    return {label: read_method(method) for label, method in methods.items()}
