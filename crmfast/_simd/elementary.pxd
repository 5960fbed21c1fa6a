# Elementary functions that give the same bits on every machine, as the C library's do not.

from libc.math cimport copysign, fabs, sqrt

from crmfast._simd.vector cimport scale_for

cdef extern from "_simd/elementary.h" nogil:
    double exp "crm_exp"(double x)
    double expm1 "crm_expm1"(double x)
    double log "crm_log"(double x)
    double log1p "crm_log1p"(double x)


cdef inline double sinh(double x) noexcept nogil:
    return 0.5 * (expm1(x) - expm1(-x))


cdef inline double asinh(double x) noexcept nogil:
    """For an x whose square is finite."""
    return copysign(log1p(fabs(x) + x * x / (1.0 + sqrt(1.0 + x * x))), x)


cdef inline double hypot(double a, double b) noexcept nogil:
    cdef double scale = scale_for(max(fabs(a), fabs(b)))
    return sqrt((scale * a) * (scale * a) + (scale * b) * (scale * b)) / scale
