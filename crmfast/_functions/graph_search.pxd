# What the searches on a graph share: heights, slopes, distances and the answer's form. Twin: graph_search.py.

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, fabs, sqrt

from crmfast._simd.calls cimport ABSENT, Callee, differentiate, evaluate
from crmfast._simd.vector cimport EPSILON, inverse_power, moderate, seconds

cdef extern from *:
    const double STEEPEST "0x1p500"  # stands for an infinite slope
    const double SHRINK "2.7"  # from one difference quotient to the next; not whole, or rounded values could agree

cdef enum:
    ORDERS = 6  # of extrapolation
    LEVELS = 32

ctypedef struct GraphSearch:
    Callee f, df
    Py_ssize_t n, samples, spots, memory
    const double *lower
    const double *upper
    const double *pattern  # `spots` points of the unit ball, from the center outwards

ctypedef struct Search:  # for the point (s, z)
    const GraphSearch *graph
    const double *s
    double z, size
    double span  # the least step that differences start from
    double *spare  # room for 2 n numbers, of which only `passes` needs the second half
    size_t calls  # of f
    double due  # the time for the next look at the signals, or 0 before the clock is first read


cdef inline bint finite(double value) noexcept nogil:
    return fabs(value) < INFINITY


cdef inline double clamp(double value, double lower, double upper) noexcept nogil:
    return lower if value < lower else upper if value > upper else value


cdef inline double hypotenuse(double a, double b) noexcept nogil:
    cdef double longer = max(fabs(a), fabs(b)), scale
    if moderate(longer):
        return sqrt(a * a + b * b)
    scale = inverse_power(longer)
    return sqrt((scale * a) * (scale * a) + (scale * b) * (scale * b)) / scale


cdef inline double inner(const double *a, const double *b, Py_ssize_t n) noexcept nogil:
    cdef double total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef inline double between(const double *a, const double *b, Py_ssize_t n) noexcept nogil:
    """|a - b|, where b may be NULL for 0."""
    cdef double longest = 0.0, total = 0.0, scale, e
    for i in range(n):
        longest = max(longest, fabs(a[i] - b[i] if b != NULL else a[i]))
    scale = 1.0 if moderate(longest) else inverse_power(longest)
    for i in range(n):
        e = scale * (a[i] - b[i] if b != NULL else a[i])
        total += e * e
    return sqrt(total) / scale


cdef inline double away(const Search *q, const double *t, double value) noexcept nogil:
    """The distance to (t, value): infinite where the graph has no point."""
    if not finite(value):
        return INFINITY
    return hypotenuse(t[0] - q.s[0] if q.graph.n == 1 else between(t, q.s, q.graph.n), value - q.z)


cdef inline double grain(const Search *q, double distance) noexcept nogil:
    """What rounding the coordinates adds to a length."""
    return 4.0 * EPSILON * q.size + 4.0 * EPSILON * distance


cdef inline double blur(double length) noexcept nogil:
    """What cancellation among numbers near 1, as in exp(t) - 1, may have added to a small length."""
    return min(16.0 * EPSILON, length / 256.0) if length > EPSILON / 16.0 else 0.0


cdef inline int height(Search *q, const double *t, double *out) except -1 nogil:
    if q.calls % 16 == 0 and (now := seconds()) > q.due:
        if q.due:
            with gil:
                PyErr_CheckSignals()
        q.due = now + 0.05
    q.calls += 1
    return evaluate(&q.graph.f, t, q.graph.n, q.spare, out)


cdef inline int difference(Search *q, double *t, Py_ssize_t i, double value, double h, double *out) except -1 nogil:
    """The derivative in t[i], by Richardson extrapolation of quotients whose step shrinks until they agree."""
    cdef double y = t[i], lower = q.graph.lower[i], upper = q.graph.upper[i], room = min(y - lower, upper - y)
    cdef double least = INFINITY, last_bend = INFINITY
    cdef double a, b, fa, fb, quotient, noise, bend, factor, error, gap, older, newer
    cdef double row[ORDERS]
    cdef int side = 0, depth = 0, failures = 0
    h = max(h, fabs(y) / 256.0)
    h = min(h if h > 0.0 else 1.0 / 256.0, upper / 4.0 - lower / 4.0)
    out[0] = NAN if lower < upper else 0.0
    if room >= h / 64.0:
        h = min(h, room / 2.0)
    else:
        side = 1 if y - lower < upper - y else -1
    for _ in range(LEVELS):
        a, b, fa, fb = y if side > 0 else y - h, y if side < 0 else y + h, value, value
        if not a < b:
            break
        if side <= 0:
            t[i] = a
            height(q, t, &fa)
        if side >= 0:
            t[i] = b
            height(q, t, &fb)
        t[i], quotient = y, (fb - fa) / (b - a)
        if not finite(quotient):
            failures += 1
            if side == 0 and failures >= 4 and finite(fa) != finite(fb):
                side = -1 if finite(fa) else 1
            h, depth = (min(h, fabs(y)) if failures == 3 and y != 0.0 else h) / 4.0, 0  # edges are often at 0
            continue
        if out[0] != out[0]:
            out[0] = quotient
        if fa == fb and least < INFINITY:  # f is level beside a kink, unless the quotients agreed before rounding won
            out[0] = out[0] if 8.0 * least < fabs(out[0]) else 0.0
            break
        noise = 8.0 * EPSILON * (fabs(fa) + fabs(fb) + fabs(y * quotient))
        bend = fabs((fa - value) + (fb - value)) if side == 0 else 0.0
        if bend > last_bend / 4.0 and bend > noise + blur(fabs(fb - fa)):  # a kink, or a finer feature, lies within h
            depth = 0
        last_bend, newer, factor, error = bend, quotient, 1.0, INFINITY
        for k in range(depth):
            factor *= SHRINK if side else SHRINK * SHRINK
            older, row[k] = row[k], newer
            newer = newer + (newer - older) / (factor - 1.0)
            gap = fabs(newer - older)
            error = min(error, gap)
            if gap < least:
                least, out[0] = gap, newer
        row[depth] = newer
        if error * h <= noise or (error > 2.0 * least and error * h <= noise + blur(fabs(fb - fa))):
            break
        h, depth = h / SHRINK, min(depth + 1, ORDERS - 1)
    return 0


cdef inline int slopes(Search *q, double *t, double value, double distance, double *g) except -1 nogil:
    """The gradient at t, by differences where df is absent or NaN. Returns whether it is free of NaN."""
    cdef bint known = True
    if q.graph.df.kind != ABSENT:
        differentiate(&q.graph.df, t, q.graph.n, g)
    for i in range(q.graph.n):
        if q.graph.df.kind == ABSENT or g[i] != g[i]:
            difference(q, t, i, value, max(distance / 16.0, q.span), &g[i])
        g[i] = clamp(g[i], -STEEPEST, STEEPEST)
        known &= g[i] == g[i]
    return known


cdef inline void place(const Search *q, Py_ssize_t spot, double radius, double *t) noexcept nogil:
    """A spot of the pattern, spread over as much of the domain as is within this radius."""
    cdef const GraphSearch *graph = q.graph
    cdef double center, offset, extent
    for i in range(graph.n):
        center, offset = clamp(q.s[i], graph.lower[i], graph.upper[i]), graph.pattern[spot * graph.n + i]
        extent = graph.upper[i] - center if offset > 0.0 else center - graph.lower[i]
        t[i] = clamp(center + offset * min(radius, 1.5 * extent), graph.lower[i], graph.upper[i])


cdef inline int seek(Search *q, double *t, double *value) except -1 nogil:
    """Look ever farther for a point where f is finite, and return whether there was one."""
    cdef double radius = 2.0 * q.size if q.size > 0.0 else 1.0
    for i in range(q.graph.n):
        t[i] = clamp(radius * EPSILON, q.graph.lower[i], q.graph.upper[i])
    height(q, t, value)
    for attempt in range(40 * q.graph.spots):
        if finite(value[0]) or not radius < INFINITY:
            break
        place(q, attempt % q.graph.spots, radius, t)
        height(q, t, value)
        if (attempt + 1) % q.graph.spots == 0:
            radius *= 4.0
    return finite(value[0])


cdef inline double to_tangent(const Search *q, const double *t, double value, const double *g,
                              double *d) noexcept nogil:
    """d = the displacement to the tangent plane at t. Returns how far from (t, value) it lands."""
    cdef Py_ssize_t n = q.graph.n
    cdef double length = hypotenuse(1.0, between(g, NULL, n)), along = (value - q.z) / length
    for i in range(n):
        along -= g[i] / length * (t[i] - q.s[i])
    for i in range(n):
        d[i] = -along * (g[i] / length)
        q.spare[i] = (t[i] - q.s[i]) - d[i]
    d[n] = along / length
    return hypotenuse(between(q.spare, NULL, n), (value - q.z) - d[n])


cdef inline int passes(Search *q, const double *p, const double *g, double wanted) except -1 nogil:
    """Whether f passes this height within a few floats of p, and goes on rising as it would not after a jump."""
    cdef Py_ssize_t n = q.graph.n
    cdef double *t = q.spare + n
    cdef double sign = 1.0 if wanted > p[n] else -1.0, nudge
    cdef double reached[2]
    for k in range(2):
        for i in range(n):
            nudge = (k + 1) * 4.0 * EPSILON * fabs(p[i]) * sign
            t[i] = clamp(p[i] + nudge if g[i] > 0.0 else p[i] - nudge, q.graph.lower[i], q.graph.upper[i])
        height(q, t, &reached[k])
    nudge = sign * (reached[0] - p[n])
    return sign * (wanted - p[n]) <= nudge < 16.0 * sign * (reached[1] - reached[0]) < INFINITY


cdef inline int conclude(Search *q, double *p, const double *g, bint smooth, double *d) except -1 nogil:
    """Write the displacement to p = (t, f(t)). g is the gradient there if `smooth`.

    p - x loses its direction to cancellation as x nears the graph, so the normal is used where both agree to rounding.
    """
    cdef Py_ssize_t n = q.graph.n
    cdef double allowed = grain(q, away(q, p, p[n]))
    if smooth:
        if to_tangent(q, p, p[n], g, d) <= allowed:
            return 0
        if between(q.spare, NULL, n) <= allowed and passes(q, p, g, q.z + d[n]):
            p[n] = q.z + d[n]  # the graph is so steep that the nearest point lies between two floats
            return 0
    for i in range(n):
        d[i] = p[i] - q.s[i]
    d[n] = p[n] - q.z
    return 0
