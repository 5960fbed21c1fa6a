# The simplex and the l1 ball: both lower all entries by one level, and cut off what falls below zero.
#
# The level t solves h(t) = sum(max(v - t, 0)) - total = 0. Newton's method from the left (Michelot, 1986) needs no
# sort, and each step is one vectorised pass. As h is convex, a step divides h times its slope by at least 4, so about
# log2(n) + 27 steps reach rounding at worst. The level is the sum of two doubles: the result then adds up to the total
# however large the entries are beside it.

from libc.math cimport INFINITY

from crmfast._core cimport Projector
from crmfast._kernels.entrywise cimport modulus
from crmfast._simd.vector cimport (
    VW, Space, W, any_of, clear_padding, copy, deliver, each, entry, fill, first, if_less, last, padded, scale_for,
    splat, sums, vabs, vec, where
)

cdef enum:
    MOST_STEPS = 128

ctypedef struct Level:
    const vec *values
    double scale
    double[W] high, low


cdef inline vec excess(const Level *level, Py_ssize_t j) noexcept nogil:
    return (level.values[j] - each(level.high, j)) - each(level.low, j)


cdef inline void above(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Level *level = <const Level *>context
    cdef vec zero = splat(0.0), e = excess(level, j)
    terms[0] = if_less(zero, e, level.scale * e, zero)
    terms[1] = if_less(zero, e, splat(1.0), zero)


cdef inline void raise_level(Level *level, const double *step) noexcept nogil:
    """Knuth's sum of two numbers without error."""
    cdef double low, high, part
    for k in range(W):
        low = level.low[k] + step[k]
        high = level.high[k] + low
        part = high - level.high[k]
        low = (level.high[k] - (high - part)) + (low - part)
        level.high[k] = high if step[k] != 0.0 else level.high[k]
        level.low[k] = low if step[k] != 0.0 else level.low[k]


cdef inline void find_largest(const Space *s, const vec *values, double *out) noexcept nogil:
    cdef const double *v = <const double *>values
    cdef vec top = splat(-INFINITY)
    fill(out, -INFINITY)
    if W == 1:
        for j in range(last(s)):
            top = if_less(top, values[j], values[j], top)
        for k in range(VW):
            out[0] = max(out[0], (<double *>&top)[k])
    else:
        for i in range(s.n):
            for k in range(W):
                out[k] = v[i * W + k] if out[k] < v[i * W + k] else out[k]


cdef inline void shrink(const Space *s, vec *values, double total, const double *wanted) noexcept nogil:
    """Project the values of the wanted points on the simplex, in place. An entry of -inf takes no part."""
    cdef Level level
    cdef double found[2 * W]
    cdef double[W] count, step, rest, going
    cdef vec zero = splat(0.0), e
    for i in range(s.n, padded(s.n)):
        (<double *>values)[i] = -INFINITY
    level.values, level.scale = values, scale_for(total)
    find_largest(s, values, level.high)
    for k in range(W):
        level.low[k], count[k], going[k], rest[k] = -total, INFINITY, wanted[k], 0.0
    for _ in range(MOST_STEPS):
        sums(s, above, &level, 2, found)
        for k in range(W):
            rest[k] = (found[k] - level.scale * total) / found[W + k] / level.scale
            going[k] = going[k] if (rest[k] > 0.0) & (found[W + k] < count[k]) else 0.0
            step[k], count[k] = rest[k] if going[k] else 0.0, found[W + k]
        if not any_of(going):
            break
        raise_level(&level, step)
    for j in range(first(s), last(s)):  # the last step is only rounding, and must not lift an entry from zero
        e = excess(&level, j)
        values[j] = if_less(zero, e, if_less(each(rest, j), e, e - each(rest, j), zero), zero)


cdef inline int project_simplex(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                vec *work) except -1 nogil:
    """Argument: the total."""
    cdef double every[W]
    fill(every, 1.0)
    copy(s, x, d)
    shrink(s, d, self.arg[0].value, every)
    deliver(s, x, p, d, length)
    return 0


cdef inline void itself(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    terms[0] = (<const vec *>context)[j]


cdef inline int project_l1_ball(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                vec *work) except -1 nogil:
    """Arguments: center, radius, and whether points are complex. The moduli of those lie where the real parts do."""
    cdef const double *center = self.arg[0].array
    cdef const double *point = <const double *>x
    cdef double *out = <double *>d
    cdef double radius = self.arg[1].value, re, im, ratio
    cdef Py_ssize_t pairs = s.n // 2 if self.arg[2].count else 0, at
    cdef double outside[W]
    cdef vec e, zero = splat(0.0)
    for j in range(first(s), last(s)):
        d[j] = vabs(x[j] - entry(center, j))
    for i in range(pairs):
        for k in range(W):
            at = 2 * i * W + k
            out[at], out[at + W] = modulus(out[at], out[at + W]), 0.0
    sums(s, itself, d, 1, outside)
    for k in range(W):
        outside[k] = 1.0 if outside[k] > radius else 0.0
    if any_of(outside):
        for i in range(pairs):
            fill(out + (2 * i + 1) * W, -INFINITY)
        shrink(s, d, radius, outside)
    for i in range(pairs):
        for k in range(W):
            at = 2 * i * W + k
            re, im = point[at] - center[2 * i], point[at + W] - center[2 * i + 1]
            ratio = modulus(re, im)
            out[at], out[at + W] = out[at] * (re / ratio), out[at] * (im / ratio)
    for j in range(first(s), last(s)):
        e = x[j] - entry(center, j)
        if pairs:
            e = if_less(zero, vabs(e), d[j], zero)
        else:
            e = if_less(zero, e, d[j], if_less(e, zero, -d[j], zero))
        d[j] = where(outside, j, entry(center, j) + e, x[j])
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0
