# The projection on a box.

from crmfast._core cimport Formula, Projector, has_own
from crmfast._simd.vector cimport Space, datum, first, if_less, last, norm, vec


cdef inline void read_bounds(const Projector *self, Formula *f) noexcept nogil:
    f.vector, f.upper = self.arg[0].array, self.arg[1].array


cdef inline vec clip(const Formula *f, Py_ssize_t j, vec x, bint own) noexcept nogil:
    cdef vec lower = datum(f.vector, j, own), upper = datum(f.upper, j, own)
    x = if_less(x, lower, lower, x)
    return if_less(upper, x, upper, x)


cdef inline int project_box(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                            vec *work) except -1 nogil:
    cdef Formula f
    cdef vec point, nearest
    cdef bint own = has_own(self)
    read_bounds(self, &f)
    for j in range(first(s), last(s)):
        point = x[j]
        nearest = clip(&f, j, point, own)
        d[j] = nearest - point
        p[j] = nearest
    norm(s, d, length)
    return 0
