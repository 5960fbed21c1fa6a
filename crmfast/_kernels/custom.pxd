# Projections that the caller supplies.

cimport numpy as cnp
from libc.math cimport NAN
from libc.string cimport memcpy

from crmfast._core cimport Projector
from crmfast._simd.vector cimport VW, Space, clear_padding, deliver, first, last, load_tail, norm, splat, vec

ctypedef int (*Native)(const double *x, double *projection, Py_ssize_t n, void *data) noexcept nogil

cdef extern from "Python.h":
    void *PyErr_Occurred()


cdef inline int call_python(object function, const double *x, double *out, cnp.npy_intp n) except -1:
    # The function gets an array of its own, which it may keep or overwrite.
    cdef cnp.ndarray point = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)
    memcpy(cnp.PyArray_DATA(point), x, n * sizeof(double))
    cdef cnp.ndarray nearest = cnp.PyArray_FROMANY(function(point), cnp.NPY_DOUBLE, 1, 1, cnp.NPY_ARRAY_CARRAY_RO)
    if cnp.PyArray_SIZE(nearest) != n:
        raise ValueError(f"project returned {cnp.PyArray_SIZE(nearest)} numbers for a point of {n}")
    memcpy(out, cnp.PyArray_DATA(nearest), n * sizeof(double))
    return 0


cdef inline int project_python(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                               vec *work) except -1 nogil:
    """Argument: a Python function from a flat float64 array to its projection."""
    with gil:
        call_python(<object>self.arg[0].pointer, <const double *>x, <double *>d, s.n)
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0


cdef inline int call_custom(object function, object read, const Py_ssize_t *form, const double *x, double *out,
                            Py_ssize_t n) except -1:
    cdef int kind = cnp.NPY_CDOUBLE if form[0] else cnp.NPY_DOUBLE, axes = <int>form[1]
    cdef cnp.npy_intp *shape = <cnp.npy_intp *>form + 2
    point = cnp.PyArray_SimpleNew(axes, shape, kind)  # its own, which it may keep or overwrite
    memcpy(cnp.PyArray_DATA(<cnp.ndarray>point), x, n * sizeof(double))
    nearest = function(point)
    while not (
        cnp.PyArray_CheckExact(nearest) and cnp.PyArray_TYPE(<cnp.ndarray>nearest) == kind
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray>nearest) and cnp.PyArray_NDIM(<cnp.ndarray>nearest) == axes
        and cnp.PyArray_CompareLists(cnp.PyArray_DIMS(<cnp.ndarray>nearest), shape, axes)
    ):
        nearest = read(nearest)
    memcpy(out, cnp.PyArray_DATA(<cnp.ndarray>nearest), n * sizeof(double))
    return 0


cdef inline int project_custom(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                               vec *work) except -1 nogil:
    """Arguments: the caller's function of a point; one that makes such a point of any other result, or raises; and
    whether a point is complex, its number of axes and its shape."""
    clear_padding(s, d)
    with gil:
        call_custom(<object>self.arg[0].pointer, <object>self.arg[1].pointer, self.arg[2].index, <const double *>x,
                    <double *>d, s.n)
    deliver(s, x, p, d, length)
    return 0


cdef inline int project_native(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                               vec *work) except -1 nogil:
    """Arguments: the addresses of a C function and of its data."""
    cdef double *out = <double *>work
    cdef vec nearest
    for j in range(first(s), last(s)):
        work[j] = splat(NAN)  # a function that writes nothing must not pass for one that succeeded
    cdef int code = (<Native>self.arg[0].pointer)(<const double *>x, out, s.n, self.arg[1].pointer)
    if code < 0:
        with gil:
            if PyErr_Occurred() == NULL:
                raise RuntimeError(f"project, a compiled function, failed with the code {code}")
        return -1
    for j in range(first(s), last(s)):
        # The tail is read entry by entry: a wide load of what narrow stores have just written would stall.
        nearest = splat(NAN) if code else work[j] if (j + 1) * VW <= s.n else load_tail(out, j * VW, s.n)
        d[j] = nearest - x[j]
        p[j] = nearest
    norm(s, d, length)
    return 0
