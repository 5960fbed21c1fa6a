# Projections that treat each entry by itself.

from libc.math cimport fabs, sqrt

from crmfast._core cimport Projector, has_own
from crmfast._simd.vector cimport (
    Ends, Space, W, clear_padding, datum, datum_at, deliver, deliver_by, hand_over, if_equal, if_less, inverse_power,
    splat, vec
)

ctypedef struct Entrywise:
    Ends ends
    const double *values
    const double *flags
    bint own


cdef inline void fix(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Entrywise *a = <const Entrywise *>context
    cdef vec value = datum(a.values, j, a.own)
    terms[0] = hand_over(&a.ends, j, if_equal(datum(a.flags, j, a.own), splat(0.0), a.ends.x[j], value))


cdef inline int project_fixed(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                              vec *work) except -1 nogil:
    """Arguments: a flag and a value for each entry."""
    cdef Entrywise a = Entrywise(Ends(x, p, d), self.arg[1].array, self.arg[0].array, has_own(self))
    deliver_by(s, fix, &a, d, length)
    return 0


cdef inline void keep_sign(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Entrywise *a = <const Entrywise *>context
    cdef vec size = datum(a.values, j, a.own)
    terms[0] = hand_over(&a.ends, j, if_less(a.ends.x[j], splat(0.0), 0.0 - size, size))


cdef inline int project_signs(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                              vec *work) except -1 nogil:
    """Argument: the moduli of a real point."""
    cdef Entrywise a = Entrywise(Ends(x, p, d), self.arg[0].array, NULL, has_own(self))
    deliver_by(s, keep_sign, &a, d, length)
    return 0


# Complex entries. Entry i of point k has its real part at 2 i W + k, and its imaginary part W doubles further on.

cdef inline double scale_of(double re, double im) noexcept nogil:
    """A power of two after which the number can be squared."""
    return inverse_power(fabs(re) + fabs(im))


cdef inline double modulus(double re, double im) noexcept nogil:
    """hypot, from operations that round alike everywhere."""
    cdef double scale = scale_of(re, im)
    return sqrt((scale * re) * (scale * re) + (scale * im) * (scale * im)) / scale


cdef inline int project_phases(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                               vec *work) except -1 nogil:
    """Argument: the moduli of a complex point."""
    cdef const double *moduli = self.arg[0].array
    cdef const double *point = <const double *>x
    cdef double *out = <double *>d
    cdef double re, im, scale, size
    cdef double wanted[W]
    cdef Py_ssize_t at
    for i in range(s.n // 2):
        for k in range(W):
            wanted[k] = datum_at(moduli, i, k, has_own(self))
        for k in range(W):
            at = 2 * i * W + k
            scale = scale_of(point[at], point[at + W])
            re, im = scale * point[at], scale * point[at + W]
            re = 1.0 if (re == 0.0) & (im == 0.0) else re
            size = sqrt(re * re + im * im)
            out[at], out[at + W] = wanted[k] * (re / size), wanted[k] * (im / size)
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0
