"""Sets that are given by their projection."""

import ctypes
from collections.abc import Callable
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from crmfast._kinds import Kind
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Set, public
from crmfast._util import checks
from crmfast._util.layout import Layout
from crmfast._util.native import PROJECTION, native
from crmfast._util.sums import deliver
from crmfast._util.types import Array, Projection, Vector
from crmfast.sets._batched import Batchable
from crmfast.sets._nesting import check_depth, depth

UNKNOWN_COST = 2e4  # makes the loop look at the clock every few steps
# Called with the GIL held, so that an exception which the function sets is raised.
_NATIVE = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_void_p)
_SUPPY_STEPS = {  # the base classes in SupPy whose ``project`` is no projection: what it is, and what to do instead
    "ProjectionMethod": ("one sweep of an algorithm", "give its projections as separate sets"),
    "MultiBallProjection": ("one sweep of an algorithm", "give each Ball as a set"),
    "Feasibility": ("one sweep of an algorithm", "give its constraints as sets, such as a Polyhedron"),
    "SubgradientProjection": ("a step towards the set", "give its function and gradient to Sublevel"),
    "WeightedBoxProjection": ("a step towards the set", "give its bounds to Box"),
}


def project_python(x: Vector, project: Callable[[Vector], Vector]) -> Projection:
    return deliver(x, np.array(project(x.copy())))


def project_custom(x: Vector, project: Callable[[Array], Any], read: Callable[[Any], Array], form: Array) -> Projection:
    layout = Layout(tuple(form[2:].tolist()), bool(form[0]))
    return deliver(x, layout.flat(read(project(layout.points(x.copy())))))


def project_native(x: Vector, address: int, data: int, owner: object) -> Projection:
    point, p = x.copy(), np.full_like(x, np.nan)
    code = _NATIVE(address)(point.ctypes.data, p.ctypes.data, x.size, data)
    if code < 0:
        raise RuntimeError(f"project, a compiled function, failed with the code {code}")
    return deliver(x, p * np.nan if code else p)


def project_vectorised(x: Vector, project: Callable[[Array], Array]) -> Projection:
    return deliver(x, np.array(project(x[None].copy())[0]) if np.isfinite(x).all() else x * np.nan)


def flat_python_kernel(layout: Layout, project: Callable[[Vector], Vector], **options: Any) -> Kernel:
    return Kernel(Kind.PYTHON, project_python, layout, project, calls_python=True, **options)


def read_projection(layout: Layout, nearest: Any) -> Array:
    """What the caller's function has returned, as a contiguous point of this layout."""
    point = checks.numbers("the result of project", nearest)
    if point.dtype.kind == "c" and not layout.is_complex:
        raise TypeError("project returned complex numbers for a real point; start from a complex x0")
    if point.shape != layout.shape:
        raise ValueError(f"project returned shape {point.shape} for a point of shape {layout.shape}; they must match")
    return point.astype(layout.dtype, order="C")


def on_flat_rows(layout: Layout, project: Callable[[Array], Any], rows: Array) -> Array:
    """Call a vectorised function for flat points, one in each row."""
    shape = (len(rows), *layout.shape)
    points = checks.numbers("the result of project", project(layout.points(rows)))
    if points.dtype.kind == "c" and not layout.is_complex:
        raise TypeError("project returned complex numbers for real points; start from complex ones")
    if points.shape != shape:
        raise ValueError(
            f"project returned shape {points.shape} for a stack of points of shape {shape}; with vectorized=True they "
            "must match, and the first axis counts the points"
        )
    return layout.flat(points).reshape(rows.shape)


def vectorised_kernel(layout: Layout, project: Callable[[Array], Any], **options: Any) -> Kernel:
    function, cost = partial(on_flat_rows, layout, project), UNKNOWN_COST + 100.0 * layout.n
    return Kernel(Kind.VECTORISED, project_vectorised, layout, function, cost=cost, calls_python=True, **options)


def python_kernel(layout: Layout, project: Callable[[Array], Any], **options: Any) -> Kernel:
    """The kernel of a function that takes and returns points of this layout."""
    form, cost = np.array([layout.is_complex, len(layout.shape), *layout.shape]), UNKNOWN_COST + 100.0 * layout.n
    arguments = project, partial(read_projection, layout), form
    return Kernel(Kind.CUSTOM, project_custom, layout, *arguments, cost=cost, calls_python=True, **options)


@public
class Custom(Set, Batchable):
    """Whatever ``project`` projects onto. Results trust it, and trust ``convex`` and ``affine``.

    ``project`` is a function of a point, or an object with a method ``project(x)`` or ``prox(x, tau)``. It gets an
    array of its own, and its exceptions reach the caller.

    With ``vectorized=True`` it takes a stack of finite points along a new first axis, and returns their projections.
    A batch then calls it once for many rows, and any other call gives it a stack of one.

    A Numba cfunc, ctypes function, capsule or ``scipy.LowLevelCallable`` with the signature
    ``int (const double *x, double *projection, Py_ssize_t n, void *data)`` runs without the GIL, in a batch on several
    threads at once. It returns 0, or a positive number for a numerical failure, or a negative one for an error.
    """

    vectorized = False

    def __init__(self, project: Any, *, convex: bool = False, affine: bool = False, vectorized: bool = False) -> None:
        refuse_lookalike("project", project)
        self._native = native("project", project, [PROJECTION])
        if self._native is None and not is_projection(project):
            raise TypeError(f"project must be callable, or have a method project or prox; {project!r} is neither")
        if isinstance(project, Custom):
            check_depth([project])
        if isinstance(project, Set):
            self._derived_data["depth"] = depth(project) + isinstance(project, Custom)
        convex, affine = checks.flag("convex", convex), checks.flag("affine", affine)
        if (vectorized := checks.flag("vectorized", vectorized)) and self._native is not None:
            raise ValueError("vectorized is True, but project is compiled, and so takes one point at a time")
        self.is_convex, self.is_affine, self._source = convex or affine, affine, project
        self._define(project=project, convex=convex, affine=affine, vectorized=vectorized)

    def _make_kernel(self, layout: Layout) -> Kernel:
        source = self._source
        if self._native is not None:
            addresses = self._native.address, self._native.data
            options: dict[str, Any] = {"cost": UNKNOWN_COST, "work": layout.n, "exact": True}
            return Kernel(Kind.NATIVE, project_native, layout, *addresses, [source], **options)
        make = vectorised_kernel if self.vectorized else python_kernel
        if hasattr(source, "project"):
            return make(layout, source.project, exact=True)
        if hasattr(source, "prox"):  # before a call: pyproximal's operators are callable, but as indicator functions
            return make(layout, lambda x: source.prox(x, 1), exact=True)
        return make(layout, source, exact=True)


def is_projection(thing: object) -> bool:
    return not isinstance(thing, type) and (callable(thing) or hasattr(thing, "project") or hasattr(thing, "prox"))


def refuse_lookalike(name: str, thing: Any) -> None:
    """Raise an error for what looks like a projection but is none: its step would pass for a distance."""
    if isinstance(thing, (FunctionType, type)):
        return
    if hasattr(thing, "matvec") and not (hasattr(thing, "project") or hasattr(thing, "prox")):
        raise TypeError(
            f"{name} is a linear operator, not a projection; give Affine(matrix, rhs) for the set matrix @ x == rhs, "
            "or lambda x: operator @ x if it is an orthogonal projector"
        )
    owner: Any = thing.__self__ if isinstance(thing, MethodType) and thing.__name__ in ("project", "step") else thing
    if not (hasattr(owner, "proximity") and hasattr(owner, "relaxation")):
        return
    for base in type(owner).__mro__:
        if base.__module__.startswith("suppy.") and base.__name__ in _SUPPY_STEPS:
            step, cure = _SUPPY_STEPS[base.__name__]
            if base.__name__ != "WeightedBoxProjection" or np.any(owner.weights != 1):
                raise TypeError(f"{name} is a {type(owner).__name__}, whose project is only {step}; {cure}")
    if owner.relaxation != 1:
        raise ValueError(f"{name} has relaxation={owner.relaxation}, so it is no projection; give it 1")
