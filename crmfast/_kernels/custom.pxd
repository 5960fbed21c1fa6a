# Projections that the caller supplies.

cimport numpy as cnp
from libc.math cimport NAN
from libc.string cimport memcpy

from crmfast._core cimport Company, Projector, take_turn
from crmfast._simd.vector cimport VW, Space, W, clear_padding, deliver, first, last, load_tail, norm, splat, vec

ctypedef int (*Native)(const double *x, double *projection, Py_ssize_t n, void *data) noexcept nogil

ctypedef struct Request:  # for a vectorised projection. It lies on the stack of the run that waits for it.
    const Projector *shape  # NULL once it has been served
    const double *x
    double *out
    unsigned wanted  # a bit for each lane
    Request *before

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


cdef inline int serve(const Projector *shape, Request *latest) except -1:
    """Answer all requests to this set with one call of its function."""
    cdef cnp.npy_intp[2] size = [0, shape.n]
    cdef Request *request = latest
    while request != NULL:
        for k in range(W if request.shape == shape else 0):
            size[0] += request.wanted >> k & 1
        request = request.before
    stack = cnp.PyArray_SimpleNew(2, size, cnp.NPY_DOUBLE)
    exchange_rows(shape, latest, <double *>cnp.PyArray_DATA(<cnp.ndarray>stack), False)
    stack = cnp.PyArray_FROMANY((<object>shape.arg[0].pointer)(stack), cnp.NPY_DOUBLE, 2, 2, cnp.NPY_ARRAY_CARRAY_RO)
    if cnp.PyArray_SIZE(<cnp.ndarray>stack) != size[0] * size[1]:
        raise ValueError(f"project returned {stack.size} numbers for {size[0]} points of {size[1]}")
    exchange_rows(shape, latest, <double *>cnp.PyArray_DATA(<cnp.ndarray>stack), True)
    return 0


cdef inline void exchange_rows(const Projector *shape, Request *request, double *row, bint answers) noexcept nogil:
    """Copy the wanted points to the rows of a stack, or else its `answers` back."""
    while request != NULL:
        if request.shape == shape:
            for k in range(W):
                if request.wanted >> k & 1:
                    for i in range(shape.n):
                        if answers:
                            request.out[i * W + k] = row[i]
                        else:
                            row[i] = request.x[i * W + k]
                    row += shape.n
            if answers:
                request.shape = NULL
        request = request.before


cdef inline int project_vectorised(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                   vec *work) except -1 nogil:
    """Argument: a Python function from flat points, one in each row, to their projections. It gets finite ones only.

    A run that has company first lets the others take their steps, within this call. Those that come here do the same,
    so the last of them finds the requests of all, and serves them at once.
    """
    cdef Company *company = <Company *>s.company
    cdef Request mine = Request(self, <const double *>x, <double *>d, 0, NULL)
    cdef double zeros[W]
    for k in range(W):
        zeros[k] = 0.0
    for i in range(s.n):
        for k in range(W):
            zeros[k] += mine.x[i * W + k] - mine.x[i * W + k]
            mine.out[i * W + k] = NAN
    for k in range(W):
        mine.wanted |= <unsigned>(zeros[k] == 0.0 and not s.idle >> k & 1) << k
    if mine.wanted and company != NULL:
        mine.before, company.waiting = <Request *>company.waiting, &mine
        while mine.shape != NULL and company.turn < company.size:
            take_turn(company)
        company.waiting = mine.before
    if mine.wanted and mine.shape != NULL:
        with gil:
            serve(self, &mine)
    clear_padding(s, d)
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
