# The projection on a box.

from crmfast._core cimport Projector
from crmfast._simd.vector cimport Space, entry, first, if_less, last, norm, vec


cdef inline int project_box(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                            vec *work) except -1 nogil:
    cdef const double *lower = self.arg[0].array
    cdef const double *upper = self.arg[1].array
    cdef vec point, nearest
    for j in range(first(s), last(s)):
        point = x[j]
        nearest = if_less(point, entry(lower, j), entry(lower, j), point)
        nearest = if_less(entry(upper, j), nearest, entry(upper, j), nearest)
        d[j] = nearest - point
        p[j] = nearest
    norm(s, d, length)
    return 0
