# The projection on the points whose entries are among given numbers. The twins are in sets/_values.py.

from crmfast._core cimport Projector, has_own
from crmfast._kernels.entrywise cimport scale_of
from crmfast._simd.vector cimport (
    COLUMNS, VW, Ends, Space, W, clear_padding, datum_at, deliver, deliver_by, first, hand_over, if_less, last,
    position, splat, vec
)

cdef enum:
    FEW_VALUES = 32  # up to here, comparing vectors with each is faster than a search for each entry

ctypedef struct Ladder:
    Ends ends
    const double *values
    const double *cuts
    Py_ssize_t count, n
    bint own


cdef inline vec rung(const double *data, Py_ssize_t i, Py_ssize_t j, bint own) noexcept nogil:
    """Number i of the data, for the points of vec j."""
    return (<const vec *>data)[i * COLUMNS + j % COLUMNS] if W > 1 and own else splat(data[i])


cdef inline void climb(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Ladder *a = <const Ladder *>context
    cdef vec nearest = rung(a.values, 0, j, a.own)
    for i in range(1, a.count):
        nearest = if_less(rung(a.cuts, i, j, a.own), a.ends.x[j], rung(a.values, i, j, a.own), nearest)
    terms[0] = hand_over(&a.ends, j, if_less(position(j), splat(a.n), nearest, splat(0.0)) if W == 1 else nearest)


cdef inline int project_values(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                               vec *work) except -1 nogil:
    """Arguments: the number of values; those in ascending order; for each, the cut between it and the one before."""
    cdef Ladder a = Ladder(Ends(x, p, d), self.arg[1].array, self.arg[2].array, self.arg[0].count, s.n, has_own(self))
    cdef Py_ssize_t low, left, half
    if a.count <= FEW_VALUES:
        deliver_by(s, climb, &a, d, length)
        return 0
    for at in range(first(s) * VW, last(s) * VW):
        low, left = 0, a.count
        while left > 1:
            half = left // 2
            low += half * (datum_at(a.cuts, low + half, at % W, a.own) < (<const double *>x)[at])
            left -= half
        (<double *>d)[at] = datum_at(a.values, low, at % W, a.own) if at < s.n * W else 0.0
    deliver(s, x, p, d, length)
    return 0


cdef inline int project_complex_values(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                       double *length, vec *work) except -1 nogil:
    """Arguments: the number of values, and those as pairs of doubles.

    A value takes the place of the best so far if the entry lies on its side of their bisector. Unlike a difference of
    distances, that is accurate however far off the entry is.
    """
    cdef const double *values = self.arg[1].array
    cdef const double *point = <const double *>x
    cdef double *out = <double *>d
    cdef bint own = has_own(self)
    cdef double re, im, best_re, best_im, scale, side
    cdef Py_ssize_t at
    for v in range(self.arg[0].count):
        for i in range(s.n // 2):
            for k in range(W):
                at, re, im = 2 * i * W + k, datum_at(values, 2 * v, k, own), datum_at(values, 2 * v + 1, k, own)
                best_re, best_im = out[at] if v else re, out[at + W] if v else im
                scale = scale_of(re - best_re, im - best_im)
                side = scale * (re - best_re) * ((point[at] - re) + (point[at] - best_re))
                side = side + scale * (im - best_im) * ((point[at + W] - im) + (point[at + W] - best_im))
                out[at], out[at + W] = re if side > 0.0 else best_re, im if side > 0.0 else best_im
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0
