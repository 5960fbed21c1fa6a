"""The projection on the graph of a function. Each point takes its own way through f, so it is built once."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, NAN
from libc.string cimport memcpy

import numpy as np

from crmfast._core cimport CONVERGED, Projector
from crmfast._functions.curve_search cimport capacity, nearest_on_curve
from crmfast._functions.graph_search cimport GraphSearch, Search, between, clamp, conclude, finite, height, slopes
from crmfast._functions.local_step cimport Step, run_locally, step_locally, value_at
from crmfast._functions.surface_search cimport nearest_on_surface, surface_work
from crmfast._kinds cimport Kind
from crmfast._runtime.kernel cimport single_core
from crmfast._runtime.result cimport Result
from crmfast._simd.calls cimport ABSENT, C_FLOAT, Callee, insist
from crmfast._simd.vector cimport Space, clear_padding, norm, vec

cnp.import_array()


cdef int search(const GraphSearch *graph, const double *x, double span, double *p, double *d,
                double *work) except -1 nogil:
    cdef Py_ssize_t n = graph.n
    cdef double *g = work + 3 * n
    cdef Search q = Search(graph, work, x[n], between(x, NULL, n + 1), span, work + n, 0, 0.0)
    cdef bint smooth
    memcpy(work, x, n * sizeof(double))  # p may be x
    if finite(q.size):
        smooth = nearest_on_curve(&q, p, g, g + n) if n == 1 else nearest_on_surface(&q, p, g, g + n)
        if finite(p[n]):
            return conclude(&q, p, g, smooth, d)
        for i in range(n):
            p[i] = clamp(q.s[i], graph.lower[i], graph.upper[i])
        insist(&graph.f, p, n)
    for i in range(n + 1):
        p[i] = d[i] = NAN
    return 0


cdef int search_quietly(const GraphSearch *graph, const double *x, double span, double *p, double *d,
                        double *work) except -1:
    """For Python functions. The search, not the caller, chose the points at which NumPy would warn."""
    with np.errstate(all="ignore"):
        return search(graph, x, span, p, d, work)


cdef int project_graph(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                       vec *work) except -1 nogil:
    """Argument: the address of a `GraphSearch`."""
    cdef const GraphSearch *graph = <const GraphSearch *>self.arg[0].pointer
    if self.calls_python:
        with gil:
            search_quietly(graph, <const double *>x, 0.0, <double *>p, <double *>d, <double *>work)
    else:
        search(graph, <const double *>x, 0.0, <double *>p, <double *>d, <double *>work)
    clear_padding(s, p)
    clear_padding(s, d)
    norm(s, d, length)
    return 0


single_core().kernels[<int>Kind.GRAPH] = project_graph


cdef inline double *entries(cnp.ndarray array, Py_ssize_t count) except NULL:
    cdef bint is_plain = cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(array)
    if not is_plain or cnp.PyArray_SIZE(array) != count:
        raise ValueError(f"a contiguous array of {count} floats is needed")
    return <double *>cnp.PyArray_DATA(array)


cdef inline cnp.ndarray empty(cnp.npy_intp count):
    return cnp.PyArray_EMPTY(1, &count, cnp.NPY_DOUBLE, 0)


cdef Callee callee(source):
    if source.kind == ABSENT:
        return Callee(ABSENT, 0, 0, NULL, NULL, NULL)
    kind, direct, doubtful, address, data, function = source.fields
    return Callee(kind, direct, doubtful, <void *><size_t>address, <void *><size_t>data, <void *><size_t>function)


@cython.final
cdef class Explorer:
    """Explorer(f, df, lower, upper, samples, pattern)\n--\n
    A function on its domain, for the kernel and for `find_root`. With one variable, points and slopes are floats.
    """

    cdef GraphSearch c
    cdef readonly object f, df, lower, upper, pattern
    cdef readonly bint calls_python

    def __cinit__(self, f, df, cnp.ndarray lower not None, cnp.ndarray upper not None, Py_ssize_t samples,
                  cnp.ndarray pattern not None):
        cdef Py_ssize_t n = cnp.PyArray_SIZE(lower), spots = len(pattern)
        self.f, self.df, self.lower, self.upper, self.pattern = f, df, lower, upper, pattern
        self.c = GraphSearch(
            callee(f), callee(df), n, samples, spots, min(max(65536 // n, 8), 128),
            entries(lower, n), entries(upper, n), entries(pattern, spots * n),
        )
        self.calls_python = ABSENT < self.c.f.kind < C_FLOAT or ABSENT < self.c.df.kind < C_FLOAT

    @property
    def address(self):
        return <size_t>&self.c

    @property
    def samples(self):
        return self.c.samples

    @property
    def memory(self):
        return self.c.memory

    @property
    def work(self):
        return 4 * self.c.n + (4 * capacity(self.c.samples) if self.c.n == 1 else surface_work(&self.c))

    cdef cnp.ndarray load(self, t, Py_ssize_t more):
        """An array that begins with t."""
        cdef cnp.ndarray block = empty(self.c.n + more)
        if self.c.n == 1:
            (<double *>block.data)[0] = t
        else:
            memcpy(block.data, entries(<cnp.ndarray?>t, self.c.n), self.c.n * sizeof(double))
        return block

    cdef object point(self, const double *t):
        if self.c.n == 1:
            return t[0]
        cdef cnp.ndarray result = empty(self.c.n)
        memcpy(result.data, t, self.c.n * sizeof(double))
        return result

    def value(self, t):
        """value($self, t)\n--\n\nf(t)."""
        cdef cnp.ndarray block = self.load(t, self.c.n)
        cdef Search q = Search(&self.c, NULL, 0.0, 0.0, 0.0, <double *>block.data + self.c.n, 0, 0.0)
        cdef double found
        height(&q, <double *>block.data, &found)
        return found

    def slope(self, t, double value, double span):
        """slope($self, t, value, span)\n--\n\nThe gradient at t, where f is ``value``."""
        cdef cnp.ndarray block = self.load(t, 2 * self.c.n)
        cdef double *g = <double *>block.data + self.c.n
        cdef Search q = Search(&self.c, NULL, 0.0, 0.0, span, g + self.c.n, 0, 0.0)
        slopes(&q, <double *>block.data, value, 0.0, g)
        return self.point(g)

    def foot(self, s, double z, double span):
        """foot($self, s, z, span)\n--\n\nThe t of the point nearest to (s, z), and the displacement's two parts."""
        cdef Py_ssize_t n = self.c.n
        cdef cnp.ndarray block = self.load(s, n + 2 + self.work)
        cdef double *p = <double *>block.data
        cdef double *d = p + n + 1
        p[n] = z
        if self.calls_python:
            search(&self.c, p, span, p, d, d + n + 1)
        else:
            with nogil:
                search(&self.c, p, span, p, d, d + n + 1)
        return self.point(p), self.point(d), d[n]

    def step(self, double s, double atol, double rtol):
        """step($self, s, atol, rtol)\n--\n\nThe t, value and slope at the foot for a local step from s, or None."""
        cdef double spare
        cdef Search q = Search(&self.c, NULL, 0.0, 0.0, 0.0, &spare, 0, 0.0)
        cdef Step at
        if self.c.n != 1:
            raise ValueError("local steps are for one variable")
        return (at.t, at.value, at.slope) if step_locally(&q, s, value_at(&q, s), atol, rtol, &at) else None


cdef cnp.ndarray scalar(double value):
    cdef cnp.ndarray result = cnp.PyArray_EMPTY(0, NULL, cnp.NPY_DOUBLE, 0)
    (<double *>result.data)[0] = value
    return result


def find_root_locally(f, df, domain, double s, tuple limits, state):
    """find_root_locally(f, df, domain, s, limits, state)\n--\n
    The `Result` of `find_root` for a number s if local steps alone converge, or else None.
    """
    cdef double lower = -INFINITY, upper = INFINITY, spare
    cdef GraphSearch graph = GraphSearch(callee(f), callee(df), 1, 0, 0, 0, &lower, &upper, NULL)
    cdef Search q = Search(&graph, NULL, 0.0, 0.0, 0.0, &spare, 0, 0.0)
    cdef Step at
    if domain is not None:
        lower, upper = domain
    with np.errstate(all="ignore"):
        steps = run_locally(&q, &s, limits[0], limits[1], limits[2], &at)
    if steps < 0:
        return None
    cdef Result result = Result.__new__(Result)
    result.x, result.last, result.residual, result.code = scalar(at.t), scalar(s), at.residual, CONVERGED
    result.iterations, result.projections, result.state = steps, 2 * steps + 2, state
    return result
