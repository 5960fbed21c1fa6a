# The path clip(x + push - t * rate) within bounds, and the best t on it. Twin: _polyhedra/clipped_path.py.

from libc.math cimport INFINITY, sqrt

from crmfast._simd.vector cimport VW, Space, W, entry, if_equal, if_less, last, splat, sums, vabs, vec

ctypedef struct Path:
    const Space *s
    const double *low  # both NULL if there are no bounds
    const double *high
    vec *x
    vec *push  # what the bounds have clipped off: their normal
    vec *free  # 1 for an entry that no bound holds, else 0
    vec *rate
    vec *enter  # the t from which each entry moves, and up to which
    vec *leave
    double t, slope, curvature, below, above  # the last probe, and the ends of its straight piece


cdef inline vec least(vec a, vec b) noexcept nogil:
    return if_less(a, b, a, b)


cdef inline vec greatest(vec a, vec b) noexcept nogil:
    return if_less(b, a, a, b)


cdef inline vec clipped(const Path *a, Py_ssize_t j, vec z) noexcept nogil:
    return least(entry(a.high, j), greatest(entry(a.low, j), z))


cdef inline void begin_at(Path *a, const vec *z) noexcept nogil:
    cdef vec one = splat(1.0), zero = splat(0.0), point
    for j in range(last(a.s)):
        point = z[j]
        a.x[j] = clipped(a, j, point)
        a.push[j] = point - a.x[j]
        a.free[j] = if_less(entry(a.low, j), entry(a.high, j), if_equal(a.push[j], zero, one, zero), zero)


cdef inline vec far_bound(const Path *a, Py_ssize_t j) noexcept nogil:
    return if_less(splat(0.0), a.rate[j], entry(a.low, j), entry(a.high, j))


cdef inline void find_kinks(Path *a) noexcept nogil:
    cdef vec zero = splat(0.0), never = splat(INFINITY), enter
    for j in range(last(a.s)):
        enter = a.push[j] / a.rate[j]
        enter = if_equal(a.rate[j], zero, never, if_less(enter, zero, never, enter))
        a.enter[j] = enter = if_less(entry(a.low, j), entry(a.high, j), enter, never)
        a.leave[j] = if_less(enter, never, enter + (a.x[j] - far_bound(a, j)) / a.rate[j], never)


cdef inline void probe_terms(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Path *a = <const Path *>context
    cdef vec t = splat(a.t), zero = splat(0.0), square = a.rate[j] * a.rate[j]
    terms[0] = square * if_less(a.enter[j], t, least(t, a.leave[j]) - a.enter[j], zero)
    terms[1] = if_less(t, a.enter[j], zero, if_less(t, a.leave[j], square, zero))


cdef inline void probe(Path *a, double slope, double t) noexcept nogil:
    cdef double found[2 * W]
    a.t = t
    sums(a.s, probe_terms, a, 2, found)
    a.slope, a.curvature = slope - found[0], found[1]


cdef inline void find_piece(Path *a) noexcept nogil:
    cdef vec t = splat(a.t), zero = splat(0.0), never = splat(INFINITY), enter, leave
    cdef vec below = zero, above = never
    for j in range(last(a.s)):
        enter, leave = a.enter[j], a.leave[j]
        below = greatest(below, if_less(t, leave, if_less(t, enter, zero, enter), leave))
        above = least(above, if_less(t, enter, enter, if_less(t, leave, leave, never)))
    a.below, a.above = 0.0, INFINITY
    for k in range(VW):
        a.below, a.above = max(a.below, (<double *>&below)[k]), min(a.above, (<double *>&above)[k])


cdef inline double search(Path *a, double slope, double cap) noexcept nogil:
    """Where, up to the cap, the dual function stops rising from this slope: Newton's method within a bracket."""
    cdef double lo = 0.0, hi = cap, t = cap if cap < INFINITY else 0.0, guess
    cdef bint rises
    find_kinks(a)
    for count in range(200):
        probe(a, slope, t)
        if t == cap and a.slope >= -1e-9 * slope:
            return cap
        find_piece(a)
        guess = t + a.slope / a.curvature if a.curvature > 0.0 else -1.0
        if a.below <= guess <= a.above:
            return min(guess, cap)
        rises = a.slope >= 0.0
        if a.above >= hi if rises else a.below <= lo:
            return hi if rises else lo
        lo, hi = (a.above, hi) if rises else (lo, a.below)
        if not lo <= guess < hi or (count > 4 and count % 2):
            guess = 4.0 * lo if hi == INFINITY else sqrt(lo) * sqrt(hi) if lo > 0.0 else 0.0
        t = guess if lo <= guess < hi else lo
    return lo


cdef inline bint follow(Path *a, double step, double noise) noexcept nogil:
    """Take the step, and return whether a bound had a part in it. `enter` becomes the change in `free`.

    A free entry that passes its bound only by the noise stays free.
    """
    cdef vec t = splat(step), zero = splat(0.0), one = splat(1.0), bent = zero, rate, enter, beyond, x, free
    for j in range(last(a.s)):
        rate, enter = a.rate[j], a.enter[j]
        beyond = if_less(a.leave[j], t, (a.leave[j] - t) * rate, zero)
        free = if_less(noise * a.free[j], vabs(beyond), zero, one)
        x = if_less(t, a.leave[j], clipped(a, j, a.x[j] - (t - enter) * rate), far_bound(a, j))
        a.x[j] = if_less(t, enter, a.x[j], x)
        a.push[j] = if_less(t, enter, a.push[j] - t * rate, (one - free) * beyond)
        free = if_less(t, enter, a.free[j], free)
        bent = greatest(bent, if_less(t, enter, zero, one - free * a.free[j]))
        a.enter[j], a.free[j] = free - a.free[j], free
    for k in range(VW):
        if (<double *>&bent)[k] != 0.0:
            return True
    return False
