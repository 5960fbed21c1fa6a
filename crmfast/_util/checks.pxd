cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_CheckExact
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

cdef struct Limits:
    double atol, rtol, max_iter

cpdef cnp.ndarray numbers(name, value)
cdef cnp.ndarray checked(name, value, bint real=*, bint infinite=*, bint empty=*)
cdef cnp.ndarray freeze(name, value, bint real=*, bint infinite=*)
cpdef tuple bounds(lower, upper)
cdef double real_number(name, value, bint nonnegative, bint positive) except? -1
cdef double count(name, value, int least) except -1
cdef Limits check_limits(atol, rtol, max_iter) except *


cdef inline bint read_real(value, double *out) noexcept:
    cdef int overflow = 0
    if PyFloat_Check(value):
        out[0] = PyFloat_AS_DOUBLE(value)
    elif PyLong_CheckExact(value):
        out[0] = <double>PyLong_AsLongLongAndOverflow(value, &overflow)
    else:
        return False
    return not overflow


cdef inline Limits read_limits(atol, rtol, max_iter) except *:
    """`check_limits`, without a call for plain numbers."""
    cdef Limits a
    if read_real(atol, &a.atol) and read_real(rtol, &a.rtol) and PyLong_CheckExact(max_iter):
        if read_real(max_iter, &a.max_iter) and 0 <= a.max_iter <= 1e15 and 0 <= a.atol < 1e308 and 0 <= a.rtol < 1e308:
            return a
    return check_limits(atol, rtol, max_iter)


cdef inline bint all_finite(const double *x, Py_ssize_t n) noexcept nogil:
    cdef uint64_t found = 0, bits = 0
    cdef double zero
    for i in range(n):  # in a form that compilers vectorise
        zero = x[i] - x[i]
        memcpy(&bits, &zero, 8)
        found |= bits
    return found == 0
