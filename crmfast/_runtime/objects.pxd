cimport numpy as cnp
from cpython.object cimport PyObject, PyTypeObject

from crmfast._core cimport Problem, Projector, Step
from crmfast._kinds cimport StepKind
from crmfast._runtime.kernel cimport Kernel
from crmfast._util.layout cimport Layout, same

cdef extern from "Python.h":
    PyObject *class_attribute "_PyType_Lookup"(PyTypeObject *, object)  # as its class holds it: borrowed, or NULL

cdef class Frozen:
    cdef dict arguments  # None until the constructor ends, and while it `is_packed`
    cdef int rewrites  # 0, or its `_rewrite_rank`
    cdef bint is_packed

    cdef int unpack(self) except -1
    cdef int review(self, dict arguments) except -1

cdef class Set(Frozen):
    cdef readonly bint _overrides_project
    cdef readonly object _problems  # the rows of its `Batched` arguments, or of its parts'; None if there is none
    cdef Kernel cached_kernel  # the last one used
    cdef Layout cached_layout
    cdef dict other_kernels, derived
    cdef Plan cached_plan

    cdef Kernel make_kernel(self, Layout layout)
    cdef Kernel kernel_for(self, Layout layout)
    cdef double apply(self, cnp.ndarray point, double *d) except? -1

cdef class Method(Frozen):
    cdef StepKind kind
    cdef bytes options

    cdef bytes packed_options(self)

cdef class Plan:
    cdef Problem problem  # without its limits
    cdef Step step
    cdef const Projector **sets
    cdef bytes options
    cdef readonly Layout layout
    cdef readonly list kernels
    cdef readonly Method method, runner
    cdef readonly object form, advise
    cdef list sources  # if it is cached, the kernels of the caller's sets

    cdef int build(self, Layout layout, list kernels, Method method, Method runner) except -1

cdef Kernel kernel_of(sets, Py_ssize_t index, Layout layout, name, rows)
cpdef list kernels_of(sets, Layout layout, name=*, rows=*)


cdef inline Kernel cached(Set entry, Layout layout):
    """The set's last kernel if it is for this layout, else None."""
    return entry.cached_kernel if entry.cached_kernel is not None and same(entry.cached_layout, layout) else None
