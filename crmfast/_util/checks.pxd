cimport numpy as cnp
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

cdef struct Limits:
    double atol, rtol, max_iter
    double max_projections, deadline  # infinite if there is no such limit

cdef class Marked:
    cdef readonly object array

cpdef cnp.ndarray numbers(name, value)
cdef cnp.ndarray checked(name, value, bint real=*, bint infinite=*, bint empty=*)
cdef cnp.ndarray freeze(name, value, bint real=*, bint infinite=*)
cdef object pack(name, value)
cdef object unpacked(packed)
cdef bint read_real(value, double *out) noexcept
cpdef tuple bounds(lower, upper)
cdef double real_number(name, value, bint nonnegative, bint positive) except? -1
cdef double count(name, value, int least) except -1
cdef Limits read_limits(atol, rtol, max_iter) except *


cdef inline bint all_finite(const double *x, Py_ssize_t n) noexcept nogil:
    cdef uint64_t found = 0, bits = 0
    cdef double zero
    for i in range(n):  # in a form that compilers vectorise
        zero = x[i] - x[i]
        memcpy(&bits, &zero, 8)
        found |= bits
    return found == 0
