"""The shape and kind of a point, and its form as the flat real vector that the methods work on."""

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

import numpy as np

cdef extern from *:
    """
    static double crm_numpy_square(PyArray_Descr *real, double *x, npy_intp n) {
        double square;
        PyDataType_GetArrFuncs(real)->dotfunc(x, 8, x, 8, &square, n, NULL);
        return square;
    }
    """
    double numpy_square "crm_numpy_square"(cnp.dtype real, double *x, cnp.npy_intp n)

cnp.import_array()

cdef cnp.dtype REAL = np.dtype(np.float64)
cdef Layout latest = Layout(())


class Misfit(ValueError):
    """A set does not take points of this layout. The text completes "x does not fit the set: ..."."""


cdef double largest_of(const double *x, Py_ssize_t n) noexcept nogil:
    """The largest modulus, or NaN if there is one."""
    cdef double top = 0.0, total = 0.0
    for i in range(n):
        top, total = max(top, fabs(x[i])), total + fabs(x[i])
    return top if total == total else total


cdef double norm_of(const double *x, Py_ssize_t n) except? -1:
    cdef double largest = largest_of(x, n)
    if not 0.0 < largest < INFINITY:
        return largest
    cdef double *scaled = <double *>PyMem_Malloc(n * sizeof(double))
    if scaled == NULL:
        raise MemoryError()
    for i in range(n):
        scaled[i] = x[i] / largest
    square = numpy_square(REAL, scaled, n)
    PyMem_Free(scaled)
    return largest * sqrt(square)


def safe_norm(vector):
    """safe_norm(vector)\n--\n\nNumPy's norm of real numbers, without overflow or underflow on the way."""
    cdef cnp.ndarray flat = cnp.PyArray_FROMANY(vector, cnp.NPY_DOUBLE, 0, 0, cnp.NPY_ARRAY_CARRAY_RO)
    return norm_of(<const double *>flat.data, cnp.PyArray_SIZE(flat))


def spreads(shape, wider):
    """Whether NumPy would broadcast the one shape to the other. A list of one number is a wrong length for a vector."""
    if len(shape) == len(wider) == 1:
        return shape == wider
    return len(shape) <= len(wider) and all([a in (1, b) for a, b in zip(reversed(shape), reversed(wider))])


cdef inline bint has_shape(cnp.ndarray array, Layout layout) except -1:
    if array.ndim == 1:
        return layout.is_vector and array.shape[0] == layout.size
    return (<object>array).shape == layout.shape


cdef Layout layout_of(cnp.ndarray point):
    global latest
    cdef Layout layout = latest
    if layout.is_complex != cnp.PyArray_ISCOMPLEX(point) or not has_shape(point, layout):
        latest = layout = Layout.__new__(Layout, (<object>point).shape, cnp.PyArray_ISCOMPLEX(point))
    return layout


@cython.final
cdef class Layout:
    """Layout(shape, is_complex=False)\n--\n
    Points of one shape, real or complex. A complex entry is two reals side by side, so ``n`` counts it twice."""

    def __cinit__(self, tuple shape not None, bint is_complex=False):
        size = <object>1
        for side in shape:
            size *= side
        self.shape, self.is_complex, self.is_vector = shape, is_complex, len(shape) == 1
        self.size, self.n = size, 2 * size if is_complex else size

    @staticmethod
    def of(cnp.ndarray point not None):
        return layout_of(point)

    def __eq__(self, other):
        return isinstance(other, Layout) and same(self, other)

    def __hash__(self):
        return hash((self.shape, self.is_complex))

    @property
    def dtype(self):
        return np.complex128 if self.is_complex else np.float64

    def flat(self, point):
        """One point as a flat real vector: a view if that is possible."""
        return np.ascontiguousarray(point, self.dtype).reshape(-1).view(np.float64)

    def points(self, flat):
        """The point, or the points, whose flat forms lie along the last axis of a contiguous array."""
        return flat.view(self.dtype).reshape(flat.shape[:flat.ndim - 1] + self.shape)

    def fit(self, name, array, broadcast=False):
        """The flat form of a set's argument that has the shape of a point, or is one number for all entries."""
        if array.ndim and array.shape != self.shape and not (broadcast and spreads(array.shape, self.shape)):
            raise Misfit(f"its {name} has shape {array.shape}")
        if array.dtype.kind == "c" and not self.is_complex:
            raise Misfit(f"its {name} is complex, so the point must be complex too")
        return self.flat(array if array.shape == self.shape else np.full(self.shape, array))

    cdef int write(self, name, cnp.ndarray array, bint broadcast, double *out) except -1:
        """`fit`, into room for n doubles."""
        cdef bint is_real = not self.is_complex and cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE
        if not (is_real and cnp.PyArray_ISCARRAY_RO(array) and (array.ndim == 0 or has_shape(array, self))):
            array = self.fit(name, array, broadcast)
        if array.ndim:
            memcpy(out, array.data, self.n * sizeof(double))
        else:
            for i in range(self.n):
                out[i] = (<const double *>array.data)[0]
        return 0

    def require_real(self):
        if self.is_complex:
            raise Misfit("it takes real points, not complex ones")
