# The subgradient projection and its witness. Their time goes into the caller's functions, so they have no lanes.

from libc.math cimport INFINITY, NAN, fabs, sqrt

from crmfast._core cimport Projector
from crmfast._simd.calls cimport Callee, differentiate, evaluate
from crmfast._simd.vector cimport EPSILON, Space, block_size, clear, clear_padding, copy, deliver, norm, vec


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


cdef inline int seek_member(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                            vec *work) except -1 nogil:
    """Arguments: the same, and the most rounds. Its twin in _functions/sublevel.py explains it."""
    cdef double *y = <double *>work
    cdef double *heading = <double *>(work + block_size(s))
    cdef double *g = <double *>d
    cdef double excess, slope, turn, grain, square, factor = 0.0, stride = 0.0
    copy(s, x, work)
    clear(s, <vec *>heading)
    for _ in range(self.arg[2].count):
        level_at(self, s, work, d, &excess)
        if excess <= 0.0:
            copy(s, work, d)
            deliver(s, x, p, d, length)
            return 0
        subgradient_at(self, s, work, d, &slope)
        if not (slope < INFINITY and excess / slope < INFINITY):
            if stride == 0.0:
                break
            factor, stride = 0.5, 0.5 * stride
            for i in range(s.n):
                y[i] = y[i] + stride * heading[i]
            continue
        turn = grain = square = 0.0
        for i in range(s.n):
            g[i] = g[i] / slope
            turn += g[i] * heading[i]
            grain += fabs(g[i] * y[i])
        if turn < -1.0 + 1e-14:
            factor, turn, grain = 1.0, 0.0, 0.0
        else:
            factor = 2.0 * factor if turn > 0.9 else 1.5 if factor else 1.0625
        for i in range(s.n):
            heading[i] = g[i] - min(turn, 0.0) * heading[i]
            square += heading[i] * heading[i]
        stride = factor * max(excess / slope, 2.0 * EPSILON * grain) / sqrt(square)
        for i in range(s.n):
            heading[i] = heading[i] / sqrt(square)
            y[i] = y[i] - stride * heading[i]
    copy(s, x, p)
    clear(s, d)
    g[0] = length[0] = INFINITY
    return 0
