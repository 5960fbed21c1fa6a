# From a caller's array to the block that a kernel works on.

from libc.math cimport INFINITY, fabs

from crmfast._simd.shuffle cimport Counts, count_less, counted, no_counts
from crmfast._simd.vector cimport VW, padded, splat, vabs, vec


cdef inline bint take_in(const double *x, Py_ssize_t n, vec *block) noexcept nogil:
    """Copy and pad one point, and return whether it is finite."""
    cdef Counts counts = no_counts()
    cdef vec part
    for j in range(n // VW, padded(n) // VW):
        block[j] = splat(0.0)
    for j in range(n // VW):
        part = (<const vec *>x)[j]
        block[j] = part
        counts = count_less(counts, vabs(part), splat(INFINITY))
    cdef Py_ssize_t finite = counted(counts)
    for i in range(n // VW * VW, n):
        (<double *>block)[i] = x[i]
        finite += fabs(x[i]) < INFINITY
    return finite == n
