"""Graphs of functions."""

import math
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from crmfast._functions.curve_search import nearest_on_curve
from crmfast._functions.explorer import Explorer
from crmfast._functions.function import Function, check
from crmfast._functions.graph_search import Search
from crmfast._functions.surface_search import nearest_on_surface
from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout, Misfit
from crmfast._util.sums import deliver, norm
from crmfast._util.types import Array, ArrayLike, Projection, Vector
from crmfast.sets._batched import Batchable, Batched, aligned, define
from crmfast.sets._box import crossed_bounds

Domain = tuple[ArrayLike | Batched, ArrayLike | Batched] | Batched
SAMPLES, MOST_SAMPLES = 32, 4096
SEARCH_COST = 2e5  # so much that the loop looks at the clock after every step
_LOWEST, _HIGHEST = np.array([-np.inf]), np.array([np.inf])
_NO_SLOPE = Function("df", None, None, gradient=True)


def project_graph(x: Vector, address: int, graph: Explorer) -> Projection:
    q = Search(graph, x)
    if np.isfinite(q.size):
        t, value, g = nearest_on_curve(q) if x.size == 2 else nearest_on_surface(q)
        if np.isfinite(value):
            p, d = q.conclude(t, value, g)
            return p, d, norm(d)
        graph.f.insist(q.center)
    return deliver(x, x * np.nan)


@lru_cache(maxsize=8)
def _pattern(n: int, samples: int) -> Array:
    """Points spread over the unit ball, from the center outwards."""
    count = samples if n == 1 else max(min(4 * samples, 2**13 * samples // n), 4)
    index = np.arange(count)[:, None]
    radii = (index + 0.618) / count
    if n == 1:
        return np.where(index % 2, radii, -radii)
    if n == 2:  # a sunflower
        angles = index * math.pi * (3 - math.sqrt(5))
        directions = np.hstack([-np.cos(angles), np.sin(angles)])
    else:
        directions = np.random.RandomState(0).standard_normal((count, n))  # its stream is frozen for all versions
    pattern: Array = np.sqrt(radii / (directions**2).sum(axis=1, keepdims=True)) * directions
    return pattern


def read_domain(domain: Any) -> tuple[Any, Any] | None:
    if domain is None:
        return None
    try:
        lower, upper = domain
    except (TypeError, ValueError):
        raise ValueError(f"domain must be a pair (lower, upper), not {domain!r}") from None
    if type(lower) in (int, float) and type(upper) in (int, float) and -1e308 < lower <= upper < 1e308:
        return float(lower), float(upper)
    lower = checks.frozen("domain's lower", lower, real=True, infinite=True)
    upper = checks.frozen("domain's upper", upper, real=True, infinite=True)
    if lower.ndim and upper.ndim and lower.shape != upper.shape:
        raise ValueError(f"domain has bounds of the shapes {lower.shape} and {upper.shape}; they must match")
    if (lower > upper).any() or (lower == np.inf).any() or (upper == -np.inf).any():
        raise ValueError(f"domain is empty: its lower bound {lower} must be at most its upper bound {upper}")
    return lower if lower.ndim else float(lower), upper if upper.ndim else float(upper)


def _paired(lower: Any, upper: Any) -> Batched:
    """Bounds of which one at least is `Batched`, as a pair for each problem."""
    stacks, counts = [], {}
    for name, bound in (("domain's lower", lower), ("domain's upper", upper)):
        stacks.append(checks.numbers(name, bound.array if isinstance(bound, Batched) else [bound]))
        if isinstance(bound, Batched):
            counts[name] = len(stacks[-1])
    checks.common_length(counts)
    read_domain([np.zeros(stack.shape[1:]) for stack in stacks])  # their shapes must match
    return Batched(np.stack(np.broadcast_arrays(*aligned(*stacks)), axis=1))


def functions(f: Any, df: Any, variable: Layout | None, kind: type[Function]) -> tuple[Function, Function]:
    value = kind("f", f, variable, partial=True)
    return value, _NO_SLOPE if df is None else kind("df", df, variable, gradient=True, partial=True)


def explorer(
    f: Any, df: Any, domain: tuple[Any, Any] | None, samples: int, variable: Layout | None,
    kind: type[Function] = Function,
) -> Explorer:  # fmt: skip
    """The compiled search for a variable of this layout, which is None for a float."""
    n = 1 if variable is None else variable.n
    if domain is None:
        lower, upper = (_LOWEST, _HIGHEST) if n == 1 else (np.full(n, -np.inf), np.full(n, np.inf))
    else:
        layout = variable or Layout((1,))
        lower, upper = (layout.fit("domain", np.asarray(bound)) for bound in domain)
    return Explorer(*functions(f, df, variable, kind), lower, upper, samples, _pattern(n, samples))


def graph_kernel(layout: Layout, search: Explorer) -> Kernel:
    return Kernel(
        Kind.GRAPH, project_graph, layout, search.address, search,
        work=search.work, cost=SEARCH_COST * layout.n, calls_python=search.calls_python,
    )  # fmt: skip


@public
class Graph(Set, Batchable):
    """The points ``(t, f(t))``, for t a number or a vector within ``domain=(lower, upper)``.

    A point's last entry is its height. f gets a float if there is one variable, else an array, and returns NaN or an
    infinity where the graph has no point. Without the derivative or gradient ``df``, differences stand in for it.
    An ``ArithmeticError`` or a domain error of ``math``, as from ``1 / 0`` or ``math.log(0)``, counts as NaN unless f
    is finite nowhere. Other exceptions reach the caller.

    The projection compares the local minima of distance, with kinks, cusps and ends. It samples f around the point as
    far as the distance found, in one variable with no gap wider than ``1 / samples`` of that window, and more finely
    where the graph bends. So it always returns a point of the graph, but can miss a spike between two samples. In one
    variable, ties go to the lowest t.

    A Numba cfunc, ctypes function or ``scipy.LowLevelCallable`` runs without the GIL. It has one of the signatures
    ``double (double)``, ``double (double, void *)``, ``double (int, double *)`` and ``double (int, double *, void *)``;
    a gradient has ``int (const double *t, double *gradient, Py_ssize_t n, void *data)`` and returns 0.
    """

    f: Any
    df: Any
    domain: tuple[Any, Any] | None
    samples: int
    _batchable: ClassVar = {"domain": None}

    def __init__(self, f: Any, *, df: Any = None, domain: Domain | None = None, samples: int = SAMPLES) -> None:
        check("f", f)
        if df is not None:
            check("df", df, gradient=True)
        samples = checks.integer("samples", samples, least=2)
        if samples > MOST_SAMPLES:
            raise ValueError(f"samples is too large ({samples}); it must be at most {MOST_SAMPLES}")
        if isinstance(domain, (tuple, list)) and len(domain) == 2 and checks.any_batched(*domain):
            domain = _paired(*domain)
        if isinstance(domain, Batched):
            return define(self, f=f, df=df, domain=domain, samples=samples)
        self._define(f=f, df=df, domain=read_domain(domain), samples=samples)

    @staticmethod
    def _suspects(domain: Array, **_: Any) -> Array:
        return crossed_bounds(domain[:, 0], domain[:, 1])

    def _make_kernel(self, layout: Layout) -> Kernel:
        layout.require_real()
        if len(layout.shape) != 1 or layout.n < 2:
            raise Misfit("it takes vectors (t, f(t)) of two or more entries")
        variable = None if layout.n == 2 else Layout((layout.n - 1,))
        return graph_kernel(layout, explorer(self.f, self.df, self.domain, self.samples, variable))
