"""Norms of a set's data, safe at any scale. They add in NumPy's order, so they have the bits of its formulas."""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, frexp, ldexp, sqrt

cdef extern from *:
    """
    #define crm_numpy_square(a, out) PyDataType_GetArrFuncs(PyArray_DESCR(a))->dotfunc( \\
        PyArray_DATA(a), 8, PyArray_DATA(a), 8, out, PyArray_SIZE(a), NULL)
    """
    void numpy_square "crm_numpy_square"(cnp.ndarray vector, double *out)

cnp.import_array()


cdef cnp.ndarray scaled(vector, bint by_power, double *largest):
    """A copy over its largest modulus, or over the power of two above that. None if that is 0 or not finite."""
    cdef cnp.ndarray given = cnp.PyArray_FROMANY(vector, cnp.NPY_DOUBLE, 0, 0, cnp.NPY_ARRAY_CARRAY_RO)
    cdef cnp.npy_intp n = cnp.PyArray_SIZE(given)
    cdef const double *x = <const double *>given.data
    cdef double top = 0.0, total = 0.0, first, second
    cdef int exponent
    for i in range(n):
        top, total = max(top, fabs(x[i])), total + fabs(x[i])
    largest[0] = top if total == total else total
    if not 0.0 < largest[0] < INFINITY:
        return None
    cdef cnp.ndarray copy = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)
    cdef double *out = <double *>copy.data
    frexp(top, &exponent)
    first, second = ldexp(1.0, min(-exponent, 1000)), ldexp(1.0, max(-exponent - 1000, 0))
    for i in range(n):
        out[i] = x[i] * first * second if by_power else x[i] / top
    return copy


cdef double pairwise_square(const double *x, Py_ssize_t n) noexcept:
    """(x * x).sum()"""
    cdef Py_ssize_t whole = n - n % 8, half = n // 16 * 8
    cdef double r[8]
    if n > 128:
        return pairwise_square(x, half) + pairwise_square(x + half, n - half)
    r[:] = [0, 0, 0, 0, 0, 0, 0, 0]
    for i in range(0, whole, 8):
        for k in range(8):
            r[k] += x[i + k] * x[i + k]
    total = ((r[0] + r[1]) + (r[2] + r[3])) + ((r[4] + r[5]) + (r[6] + r[7]))
    for i in range(whole, n):
        total += x[i] * x[i]
    return total


def safe_norm(vector):
    """safe_norm(vector)\n--\n\nThe Euclidean norm of real numbers, without overflow or underflow on the way."""
    cdef double largest, square = 1.0
    copy = scaled(vector, False, &largest)
    if copy is not None:
        numpy_square(copy, &square)
    return largest * sqrt(square)


def unit_row(row, double level):
    """unit_row(row, level)\n--\n\n`linear.unit_rows` for one finite row. A zero row gives None."""
    cdef double largest
    cdef int exponent
    cdef cnp.ndarray unit = scaled(row, True, &largest)
    if unit is None:
        return None, level
    cdef double *x = <double *>unit.data
    cdef double size = sqrt(pairwise_square(x, unit.shape[0]))
    for i in range(unit.shape[0]):
        x[i] /= size
    frexp(largest, &exponent)
    return unit, ldexp(level / size, -exponent)
