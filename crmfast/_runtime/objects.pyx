"""The base classes of sets and methods, and the plan that joins them."""

cimport numpy as cnp
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from cpython.object cimport Py_TYPE, PyObject, PyTypeObject
from cpython.sequence cimport PySequence_GetItem

import copyreg
import struct
from functools import partial

import numpy as np

from crmfast import _kinds
from crmfast._util import checks
from crmfast._util.layout import Misfit

from crmfast._core cimport Core, Projector
from crmfast._kinds cimport StepKind
from crmfast._runtime.kernel cimport Kernel, single_core
from crmfast._simd.vector cimport Space, norm, padded, vec, whole
from crmfast._steps.run cimport describe
from crmfast._util.checks cimport Marked, checked, numbers
from crmfast._util.layout cimport Layout, layout_of

cdef extern from "Python.h":
    int PyObject_GenericSetAttr(object, object, PyObject *) except -1

cnp.import_array()

cdef const Core *core = single_core()


def public(cls):
    """public(cls)\n--\n\nMake pickles name the class as ``crmfast.Name``, so that its module is free to move."""
    cls.__module__ = "crmfast"
    return cls


cdef str spelt_out(Frozen thing, Py_ssize_t *room):
    """Its repr. Nested sets that share their parts can be endless in writing, so only `room` parts are shown."""
    listed = ", ".join([f"{name}={brief(value, room)}" for name, value in thing._arguments.items()])
    return f"{type(thing).__name__}({listed})"


cdef str brief(value, Py_ssize_t *room):
    if type(value) is tuple and value and isinstance(value[0], Frozen):
        parts = []
        for part in value:
            room[0] -= 1
            if room[0] < 0:
                parts.append("...")
                break
            parts.append(brief(part, room))
        return f"({', '.join(parts)}{',' * (len(value) == 1)})"
    if isinstance(value, Frozen) and type(value).__repr__ is Frozen.__repr__ and value._arguments is not None:
        return spelt_out(value, room)
    if hasattr(value, "nnz"):
        return f"<sparse {value.dtype} matrix of shape {value.shape} with {value.nnz} nonzeros>"
    if not isinstance(value, cnp.ndarray):
        return repr(value)
    return repr(value.tolist()) if value.size <= 16 else f"<{value.dtype} array of shape {value.shape}>"


cdef class Frozen:
    """An object that is its constructor's arguments: they are its attributes, its repr and its pickle."""

    _rewrite = None  # or a method (sets, layout, method) that returns the `Plan` to run in place of the plain one
    _rewrite_rank = 1  # of several sets that would rewrite a problem, the first of the highest rank does

    def __cinit__(self):
        if class_attribute(Py_TYPE(self), "_rewrite") != <PyObject *>None:
            self.rewrites = self._rewrite_rank

    cdef int unpack(self) except -1:
        """A compiled class may put off making its `arguments` until they are asked for. It then makes them here."""
        return 0

    cdef int review(self, dict arguments) except -1:
        """The last look at the arguments that `_define` has been given."""
        return 0

    @property
    def _arguments(self):
        if self.is_packed:
            self.unpack()
        return self.arguments

    def _define(self, **arguments):
        """_define($self, **arguments)\n--\n\nEnd the constructor: from here on nothing can be assigned."""
        if self.arguments is not None or self.is_packed:
            raise AttributeError(f"{type(self).__name__} is immutable; make a new one")
        self.review(arguments)
        for name, value in arguments.items():
            found = class_attribute(Py_TYPE(self), name)
            if found == NULL or not callable(getattr(type(self), name, None)):  # an argument must not hide a method
                setattr(self, name, value)
        self.arguments = arguments

    def __setattr__(self, name, value):
        if self.arguments is not None or self.is_packed:
            raise AttributeError(f"{type(self).__name__} is immutable; make a new one instead of setting {name}")
        PyObject_GenericSetAttr(self, name, <PyObject *>value)

    def __delattr__(self, name):
        if self.arguments is not None or self.is_packed:
            raise AttributeError(f"{type(self).__name__} is immutable, so {name} cannot be deleted")
        PyObject_GenericSetAttr(self, name, NULL)

    def __reduce__(self):
        if self._arguments is not None and type(self).__module__.partition(".")[0] == "crmfast":
            return partial(type(self), **self._arguments), ()
        # The caller's own subclass, whose constructor is unknown
        return copyreg.__newobj__, (type(self),), (getattr(self, "__dict__", {}), self._arguments)

    def __setstate__(self, state):
        attributes, arguments = state
        for name, value in attributes.items():
            setattr(self, name, value)
        if arguments is not None:
            self._define(**arguments)

    def __repr__(self):
        cdef Py_ssize_t room = 10_000
        return object.__repr__(self) if self._arguments is None else spelt_out(self, &room)


cdef class Set(Frozen):
    """A closed set, known by its projection.

    To make a set of your own, use `Custom`, or subclass this and define ``project``.
    """

    is_convex = False
    is_affine = False
    _holds_rows = False  # whether the rows of its part's `Batched` data are all its own, so that it is a plain set
    _not_shapes = ()  # the arrays among its arguments whose shapes say nothing of its points'
    _support = None  # or, for a bounded convex set, a method (layout, y) that bounds y · z over its points from above

    def __cinit__(self):
        self._overrides_project = class_attribute(Py_TYPE(self), "project") != base_project

    cdef int review(self, dict arguments) except -1:
        cdef dict counts = None
        for name, value in arguments.items():
            if isinstance(value, Marked):
                self._problems = len((<Marked>value).array)
            elif isinstance(value, Set) and (<Set>value)._problems is not None and not self._holds_rows:
                self._problems = (<Set>value)._problems
            elif type(value) is tuple:
                for i, part in enumerate(<tuple>value):
                    if isinstance(part, Set) and (<Set>part)._problems is not None:
                        counts = counts or {}
                        counts[f"{name}[{i}]"] = (<Set>part)._problems
        if counts:
            self._problems = checks.common_length(counts)
        return 0

    @property
    def _derived_data(self):
        """A dict for what a set works out from its arguments and keeps. It is never pickled."""
        if self.derived is None:
            self.derived = {}
        return self.derived

    def _forget(self):
        """_forget($self)\n--\n\nDrop what it has worked out for its runs. Its depth is known only from its making."""
        self.cached_kernel = self.cached_layout = self.other_kernels = self.cached_plan = None
        self.derived = {"depth": self.derived["depth"]} if self.derived and "depth" in self.derived else None

    def _make_kernel(self, layout):
        """_make_kernel($self, layout)\n--\n\nThe `Kernel` for points of this layout, or a `Misfit`."""
        raise TypeError(f"{type(self).__name__} defines no projection; give it a method project(x), or use Custom")

    cdef Kernel make_kernel(self, Layout layout):  # what a compiled class overrides instead
        return <Kernel?>self._make_kernel(layout)

    def _measure(self, Layout layout not None, points):
        """_measure($self, layout, points)\n--\n
        For each flat point, a tight upper bound on its distance. A negative one says that it lies so deep in the set.

        A set whose kernel has a ``condition`` or a ``size`` does better than this, in doubled precision.
        """
        return self.kernel_for(layout).measure(points)

    def _projection_failed(self):
        """_projection_failed($self)\n--\n\nRaise an error, if the caller of ``project`` must not get NaN."""

    def _kernel(self, Layout layout not None):
        """_kernel($self, layout)\n--\n\n`_make_kernel`, once for each layout until a point of another size comes."""
        return self.kernel_for(layout)

    cdef Kernel kernel_for(self, Layout layout):
        cdef Kernel kernel = cached(self, layout)
        if kernel is not None:
            return kernel
        if self.other_kernels is None or (kernel := self.other_kernels.get(layout)) is None:
            if self._problems is not None:
                raise TypeError(
                    f"the {type(self).__name__} has Batched arguments, so it stands for {self._problems} sets; give it "
                    "to solve_batch or nearest_batch, or take set[i] for the set of problem i"
                )
            kernel = self.make_kernel(layout)
            kernel.c.convex, kernel.c.affine = self.is_convex, self.is_affine
        earlier, earlier_layout = self.cached_kernel, self.cached_layout
        self.cached_kernel, self.cached_layout = kernel, layout
        if earlier is not None:
            others = self.other_kernels or {}
            others[earlier_layout] = earlier
            self.other_kernels = others if earlier_layout.size == layout.size else None
        return kernel

    cdef double apply(self, cnp.ndarray point, double *d) except? -1:
        cdef Layout layout = layout_of(point)
        cdef Kernel kernel = cached(self, layout)
        if kernel is None:
            kernel = kernel_of((self,), 0, layout, "x", None)
        cdef double apart = kernel.apply(<double *>point.data, NULL, d)
        if apart != apart:
            self._projection_failed()
        return apart

    def project(self, x):
        """project($self, x)\n--\n\nA nearest point of the set. Ties always go the same way."""
        cdef cnp.ndarray point = numbers("x", x)
        cdef Layout layout = layout_of(point)
        cdef Kernel kernel = cached(self, layout)
        if kernel is None:
            checked("x", point)
            kernel = kernel_of((self,), 0, layout, "x", None)
        cdef bint is_sound = False
        p = kernel.find_nearest(point, &is_sound)
        if not is_sound:
            checked("x", point)
            self._projection_failed()
        return p

    def reflect(self, x):
        """reflect($self, x)\n--\n\n2 project(x) - x."""
        cdef cnp.ndarray point = checked("x", x)
        if self._overrides_project:
            return 2 * np.asarray(self.project(point.copy())) - point
        cdef cnp.ndarray d = np.empty_like(point)
        self.apply(point, <double *>d.data)
        d *= 2
        d += point
        return d

    def distance(self, x):
        """distance($self, x)\n--\n\nThe Euclidean distance from x to the set."""
        cdef cnp.ndarray point = checked("x", x)
        if self._overrides_project:
            return length(self.project(point.copy()) - point)
        return self.apply(point, NULL)

    def contains(self, x, atol=1e-10, rtol=1e-13):
        """contains($self, x, atol=1e-10, rtol=1e-13)\n--\n\nWhether distance(x) <= atol + rtol * norm(x)."""
        atol, rtol = checks.number("atol", atol, nonnegative=True), checks.number("rtol", rtol, nonnegative=True)
        point = checked("x", x)
        tolerance = atol + rtol * length(point)
        if not self.distance(point) <= tolerance:
            return False
        cdef Kernel kernel = None if self._overrides_project else cached(self, layout_of(point))
        if kernel is None or not kernel.c.inexact:
            return True
        return kernel.witness.apply(<double *>cnp.PyArray_DATA(point), NULL, NULL) <= tolerance

    def replace(self, **arguments):
        """replace($self, **arguments)\n--\n\nA new set with these arguments of its constructor changed."""
        from crmfast._runtime.replacing import replaced

        return replaced(self, arguments)


cdef PyObject *base_project = class_attribute(<PyTypeObject *>Set, "project")


cdef double length(point) except? -1:
    flat = Layout.of(np.asarray(point)).flat(point)
    cdef Space s = whole(flat.size)
    cdef cnp.ndarray block = np.zeros(padded(s.n))
    cdef double result
    block[:s.n] = flat
    norm(&s, <vec *>block.data, &result)
    return result


cdef Kernel kernel_of(sets, Py_ssize_t index, Layout layout, name, rows):
    """The kernel of sets[index] for the argument `name`, which is a point of this layout or so many rows of them."""
    cdef Set entry = <Set?>PySequence_GetItem(sets, index)
    try:
        return entry.kernel_for(layout)
    except Misfit as misfit:
        cause = str(misfit)
    shape = layout.shape if rows is None else (rows, *layout.shape)
    label = f"{'the' if name == 'x' else f'sets[{index}], the'} {type(entry).__name__}"
    try:
        for other in sets:
            (<Set?>other).make_kernel(Layout(shape[::-1][rows is not None:], layout.is_complex))
        cause += f"; the transpose of {name} would fit"
    except ValueError:
        pass
    raise ValueError(f"{name} has shape {shape}, which does not fit {label}: {cause}")


cpdef list kernels_of(sets, Layout layout, name="x0", rows=None):
    cdef list kernels = list(sets)
    for i in range(len(kernels)):
        kernel = cached(<Set?>kernels[i], layout)
        kernels[i] = kernel_of(sets, i, layout, name, rows) if kernel is None else kernel
    return kernels


cdef class Method(Frozen):
    """A way of stepping towards the intersection. Methods are immutable, and equal if their arguments are."""

    _step_kind = None  # the StepKind of its compiled step and its twin
    _reads_sets = False  # whether it knows more of a plan's sets than their kernels, which then serve no other row
    _rewrites_for = None  # or the argument without which it has no need of its `_rewrite`

    cdef int review(self, dict arguments) except -1:
        if self._rewrites_for is not None and not arguments.get(self._rewrites_for):
            self.rewrites = 0
        return 0

    def _options(self):
        """_options($self)\n--\n\nWhat the twin gets, and the step as a struct: numbers, or objects with an address."""
        return tuple(self._arguments.values())

    def _refusal(self, index):
        """_refusal($self, index)\n--\n\nWhy its step cannot work on ``sets[index]``."""
        return f"method {type(self).__name__} cannot work on sets[{index}]"

    cdef bytes packed_options(self):
        if self.options is None:
            if self._step_kind is None or self._arguments is None:
                raise TypeError(f"method {type(self).__name__} defines no step; use one of crmfast's, such as CRM()")
            options = b"".join([
                struct.pack("P", value.address) if hasattr(value, "address") else struct.pack("d", value)
                for value in self._options()
            ])
            if core.steps[<int>_kinds.StepKind(self._step_kind)].options_size // 8 > <size_t>(len(options) + 7) // 8:
                raise TypeError(f"method {type(self).__name__} lacks options that its step needs")
            self.kind, self.options = <StepKind><int>self._step_kind, options
        return self.options

    def __eq__(self, other):
        return type(self) is type(other) and self._arguments == other._arguments

    def __hash__(self):
        return hash((type(self), tuple((self._arguments or {}).items())))


cdef class Plan:
    """Plan(layout, kernels, method, runner=None, form=None, advise=None)\n--\n
    What is run for a call: kernels, a step with its options, and any shortcut. It never changes.

    A result names ``method``, which is the caller's. Where the step of ``runner`` takes its place, ``form`` tells
    whether a stored state fits it. ``advise(x)`` yields flat points for a slow run to try, given its best point.
    """

    def __init__(self, Layout layout not None, kernels, Method method not None, Method runner=None, form=None,
                 advise=None):
        self.build(layout, list(kernels), method, method if runner is None else runner)
        self.form, self.advise = form, advise
        if advise is not None:
            self.problem.patience, self.problem.pace = 64.0, 0.0

    def __dealloc__(self):
        PyMem_Free(self.sets)

    cdef int build(self, Layout layout, list kernels, Method method, Method runner) except -1:
        if not kernels or (len(kernels) == 1 and not (<Kernel?>kernels[0]).c.members):
            raise ValueError("sets has only one set; give at least two, or call its project method")
        self.layout, self.kernels, self.method, self.runner = layout, kernels, method, runner
        cdef Py_ssize_t count = len(kernels)
        self.sets = <const Projector **>PyMem_Malloc(count * sizeof(void *))
        if self.sets == NULL:
            raise MemoryError()
        for i in range(count):
            self.sets[i] = &(<Kernel?>kernels[i]).c
        describe(&self.problem, self.sets, count)
        self.options = runner.packed_options()
        self.problem.step_kind, self.problem.options = runner.kind, <const char *>self.options
        core.set_up(&self.problem, &self.step)
        if self.step.refused:
            raise ValueError(runner._refusal(self.step.refused - 1))
        self.problem.cost += self.step.overhead
        self.problem.calls_python |= self.step.calls_python
        self.problem.lanes &= not self.step.one_point
        self.problem.thread_splittable &= not self.step.one_thread
        cdef bint decides = runner.kind == StepKind.AUTO or runner.kind == StepKind.AUTO_BY_ROWS
        if decides and self.problem.convex or runner.kind == StepKind.DYKSTRA:
            # A decision takes milliseconds, in which cheap steps go far.
            is_soon = self.problem.cost > 1e5 or runner.kind == StepKind.AUTO_BY_ROWS
            self.problem.patience, self.problem.pace = (64.0, 0.25) if is_soon else (256.0, 0.85)
        elif runner.kind == StepKind.ASCENT:  # it gathers speed for hundreds of steps
            self.problem.patience, self.problem.pace = 1024.0, 0.9
        return 0

    @property
    def patience(self):
        """The steps after which a slow run is decided, or 0 if it never is; then `pace` is as in _core.pxd."""
        return self.problem.patience

    @property
    def pace(self):
        return self.problem.pace
