# The subgradient projection. It has no lane kernel, as its time goes into calls of the caller's functions.

from libc.math cimport INFINITY, NAN

from crmfast._core cimport Projector
from crmfast._simd.calls cimport Callee, differentiate, evaluate
from crmfast._simd.vector cimport Space, clear, clear_padding, copy, norm, vec


cdef inline int level_at(const Projector *self, const Space *s, const vec *x, vec *spare, double *out) except -1 nogil:
    return evaluate(<const Callee *>self.arg[0].pointer, <const double *>x, s.n, <double *>spare, out)


cdef inline int subgradient_at(const Projector *self, const Space *s, const vec *x, vec *g,
                               double *slope) except -1 nogil:
    differentiate(<const Callee *>self.arg[1].pointer, <const double *>x, s.n, <double *>g)
    clear_padding(s, g)
    norm(s, g, slope)
    return 0


cdef inline int project_sublevel(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                 vec *work) except -1 nogil:
    """Arguments: the tables of f and of its subgradient."""
    cdef const double *point = <const double *>x
    cdef double *step = <double *>d
    cdef double excess, slope
    level_at(self, s, x, d, &excess)
    if excess <= 0.0:
        clear(s, d)
        copy(s, x, p)
        length[0] = 0.0
        return 0
    subgradient_at(self, s, x, d, &slope)
    # An infinite slope would give a step of length 0, and pass a point outside for a member.
    length[0] = excess / slope if slope < INFINITY and excess / slope < INFINITY else NAN
    for i in range(s.n):
        step[i] = -length[0] * (step[i] / slope)
        (<double *>p)[i] = point[i] + step[i]
    clear_padding(s, p)
    return 0
