# The projection on a range of distances between the two halves of a point.

from libc.math cimport fabs

from crmfast._core cimport Projector, has_own, read_numbers
from crmfast._simd.vector cimport (
    COLUMNS, Space, W, any_of, clear_padding, get, inverse_power, lane, moderate, norm, put, vec, whole
)


cdef inline int project_pair_distance(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                      double *length, vec *work) except -1 nogil:
    """Arguments: the least distance and the greatest. Halves that coincide part along the first axis."""
    cdef Space half = whole(s.n // 2)
    cdef Py_ssize_t size = half.n * COLUMNS
    cdef const double *point = <const double *>x
    cdef double *e = <double *>work
    cdef double[W] lower, upper, apart, scale, stretch, together
    cdef lane push
    read_numbers(self, 0, has_own(self), lower)
    read_numbers(self, 1, has_own(self), upper)
    clear_padding(&half, work)
    for c in range(size):
        put(e, c, get(point, c) - get(point, size + c))
    norm(&half, work, apart)
    for k in range(W):
        wanted = lower[k] if apart[k] < lower[k] else upper[k] if apart[k] > upper[k] else apart[k]
        together[k] = 1.0 if apart[k] == 0.0 else 0.0
        scale[k] = 1.0 if moderate(apart[k]) & moderate(wanted) | (apart[k] == 0.0) else inverse_power(apart[k])
        stretch[k] = 0.5 * (wanted - apart[k]) / (scale[k] * apart[k] + together[k])
        length[k] = 0.7071067811865476 * fabs(wanted - apart[k])
    if any_of(together):
        for k in range(W):
            e[k] += together[k]
    for c in range(size):
        push = get(stretch, c % COLUMNS) * (get(scale, c % COLUMNS) * get(e, c))
        put(<double *>p, c, get(point, c) + push)
        put(<double *>p, size + c, get(point, size + c) - push)
        put(<double *>d, c, push)
        put(<double *>d, size + c, -push)
    clear_padding(s, p)
    clear_padding(s, d)
    return 0
