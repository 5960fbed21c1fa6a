# The projection on the second-order cone.

from crmfast._core cimport Projector
from crmfast._simd.vector cimport Space, W, copy, each, first, last, norm, vec


cdef inline int project_second_order_cone(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                          double *length, vec *work) except -1 nogil:
    """Argument: the doubles that x[0] takes, 1 or 2."""
    cdef bint is_complex = self.arg[0].count == 2
    cdef double[W] height, imaginary, width, ratio, stretch, rise
    cdef double half
    cdef bint inside, polar
    cdef vec tail
    copy(s, x, d)
    for k in range(W):
        height[k], (<double *>d)[k] = (<double *>d)[k], 0.0
        if is_complex:
            imaginary[k], (<double *>d)[W + k] = (<double *>d)[W + k], 0.0
    norm(s, d, width)
    for k in range(W):
        inside, polar = width[k] <= height[k], width[k] <= -height[k]
        half = 0.5 * width[k] - 0.5 * height[k]
        rise[k] = 0.0 if inside else -height[k] if polar else half
        stretch[k] = 0.0 if inside else -1.0 if polar else -half / width[k]
        height[k] = height[k] if inside else 0.0 if polar else 0.5 * width[k] + 0.5 * height[k]
        ratio[k] = 1.0 if inside else 0.0 if polar else height[k] / width[k]
    for j in range(first(s), last(s)):
        tail = d[j]
        p[j] = each(ratio, j) * tail + 0.0
        d[j] = each(stretch, j) * tail + 0.0
    for k in range(W):
        (<double *>p)[k], (<double *>d)[k] = height[k], rise[k] + 0.0 * height[k]  # an infinite height is a failure
        if is_complex:
            (<double *>d)[W + k] = -imaginary[k]
    norm(s, d, length)
    return 0
