# Complex entries. Entry i of point k has its real part at 2 i W + k, and its imaginary part W doubles further on.

from libc.math cimport fabs, sqrt

from crmfast._simd.vector cimport inverse_power


cdef inline double scale_of(double re, double im) noexcept nogil:
    """A power of two after which the number can be squared."""
    return inverse_power(fabs(re) + fabs(im))


cdef inline double modulus(double re, double im) noexcept nogil:
    """hypot, from operations that round alike everywhere."""
    cdef double scale = scale_of(re, im)
    return sqrt((scale * re) * (scale * re) + (scale * im) * (scale * im)) / scale
