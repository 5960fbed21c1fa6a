# CRM's step from a point s of the axis, for a smooth function of one variable. Twin: local_step.py.
#
# Newton's method on the distance leads from (s, f(s)) to the foot of a normal, in a few calls of f. The step is refused
# unless f is smooth there, and the step halves |f| or is a long one that lands not far beyond a change of sign. The
# caller then searches the whole graph.

from libc.math cimport INFINITY, NAN, fabs

from crmfast._functions.graph_search cimport Search, clamp, finite, height, hypotenuse
from crmfast._simd.calls cimport ABSENT, differentiate
from crmfast._simd.vector cimport EPSILON

cdef extern from *:
    const double UNDERFLOW "0x1p-960"
    const double SPACING "0x1p-10"  # of differences, as a share of the scale of t
    const double SETTLED "0x1p-26"  # a move this short leaves an error at the level of rounding
    const double ROUGH "1e-5"  # the most that the terms of order 3 and 4 may add to a difference
    const double FAR "1024.0"

cdef enum:
    MOVES = 24
    STRIDES = 64

ctypedef struct Step:
    double t, value, slope  # at the foot
    double ahead, next_value  # the next iterate, and f there unless the foot is a root
    double residual


cdef inline double value_at(Search *q, double t) except? -1 nogil:
    """f(t), or NaN outside the domain."""
    cdef double value = NAN
    if finite(t) and q.graph.lower[0] <= t <= q.graph.upper[0]:
        height(q, &t, &value)
    return value


cdef inline int settle(Search *q, double s, double h, double left, double right, Step *at) except -1 nogil:
    """Find the foot on the quartic through five values of f, h apart. Returns whether the quartic can stand for f."""
    cdef double far_left = value_at(q, at.t - 2.0 * h), far_right = value_at(q, at.t + 2.0 * h)
    cdef double odd = (right - left) / 2.0, even = ((right - at.value) + (left - at.value)) / 2.0
    cdef double a3 = ((far_right - far_left) / 4.0 - odd) / 3.0
    cdef double a4 = (((far_right - at.value) + (far_left - at.value)) / 8.0 - even) / 3.0
    cdef double a1 = odd - a3, a2 = even - a4, u = 0.0, p, g
    for _ in range(4):
        p = at.value + u * (a1 + u * (a2 + u * (a3 + u * a4)))
        g = a1 + u * (2.0 * a2 + u * (3.0 * a3 + u * (4.0 * a4)))
        u -= (h * ((at.t - s) + u * h) + p * g) / (h * h + g * g + p * (2.0 * a2 + u * (6.0 * a3)))
    g = a1 + u * (2.0 * a2 + u * (3.0 * a3 + u * (4.0 * a4)))
    if not (fabs(u) <= 2.0 and fabs(a3) + fabs(a4) + EPSILON / ROUGH * fabs(at.value) < ROUGH * fabs(g)):
        return False
    at.t, at.slope = at.t + u * h, g / h
    at.value = value_at(q, at.t)
    return fabs(at.value - p) <= ROUGH * fabs(g)


cdef inline int descend(Search *q, double s, double value, bint is_relative, Step *at) except -1 nogil:
    """Go to a local minimum of the distance. Differences take their scale from |t| if `is_relative`, else from 1."""
    cdef bint has_df = q.graph.df.kind != ABSENT
    cdef double distance = fabs(value), last_t = s, last_slope = 0.0, h = 0.0, left = 0.0, right = 0.0
    cdef double bend, straight, curved, move
    at.t, at.value = s, value
    for attempt in range(MOVES):
        if has_df:
            differentiate(&q.graph.df, &at.t, 1, &at.slope)
            bend = (at.slope - last_slope) / (at.t - last_t) if attempt else 0.0
        else:
            h = (at.t + SPACING * (fabs(at.t) if is_relative else 1.0)) - at.t
            if h == 0.0:
                return False
            left = value_at(q, at.t - h)
            right = value_at(q, at.t + h)
            at.slope, bend = (right - left) / (2.0 * h), ((right - at.value) + (left - at.value)) / h / h
        straight = 1.0 + at.slope * at.slope
        curved = straight + at.value * bend
        if not (finite(curved) and at.slope != 0.0):
            return False
        if curved < straight / 4.0 or (straight > 5.0 and fabs(at.value * at.slope) > 4.0 * fabs(at.t - s)):
            move = -((at.t - s) + at.value * at.slope) / straight  # far from the foot, the tangent is the better guide
        else:
            move = -((at.t - s) + at.value * at.slope) / curved
        if fabs(move) <= (SETTLED * max(fabs(at.t), distance) if has_df else h):
            if curved <= 0.0:
                return False
            if not has_df:
                return settle(q, s, h, left, right, at)
            at.t += move
            at.value = value_at(q, at.t)
            if finite(at.value):
                differentiate(&q.graph.df, &at.t, 1, &at.slope)
            return finite(at.value)
        last_t, last_slope = at.t, at.slope
        for _ in range(4):
            at.t = last_t + move
            at.value = value_at(q, at.t)
            if finite(at.value) and hypotenuse(at.t - s, at.value) <= (1.0 + SETTLED) * distance:
                break
            move /= 2.0
        else:
            return False
        distance = hypotenuse(at.t - s, at.value)
    return False


cdef inline int step_locally(Search *q, double s, double value, double atol, double rtol, Step *at) except -1 nogil:
    """The step from s, where f is `value`. Returns whether it is to be taken."""
    cdef double reach
    at[0] = Step(s, value, 0.0, s, 0.0, 0.0)
    if not UNDERFLOW < fabs(value) < INFINITY:
        return value == 0.0
    if not descend(q, s, value, True, at) and (q.graph.df.kind != ABSENT or not descend(q, s, value, False, at)):
        return False
    if not (0.0 < fabs(at.slope) < INFINITY and (at.value == 0.0 or fabs(at.value) > UNDERFLOW)):
        return False
    reach = fabs(at.value / at.slope)
    at.ahead, at.residual = at.t - at.value / at.slope, max(fabs(at.value), min(reach, max(1.0, fabs(at.t))))
    if at.residual <= atol + rtol * fabs(at.t):
        return True
    if reach > FAR * max(1.0, fabs(at.t)):
        return False
    at.next_value = value_at(q, at.ahead)
    return (-4.0 if reach > SPACING * fabs(at.t) else -0.5) <= at.next_value / at.value <= 0.5


cdef inline int run_locally(Search *q, double *s, double atol, double rtol, double max_iter, Step *at) except -2 nogil:
    """Take local steps from s to a root, and return their number. It is -1 if anything calls for more care.

    This is `_follow_tangents` in roots.py on its plainest path, and gives the same result.
    """
    cdef double value = value_at(q, s[0]), best = INFINITY, beyond
    for count in range(<int>min(max_iter, <double>STRIDES) + 1):
        if not (step_locally(q, s[0], value, atol, rtol, at) and at.residual < 0.9 * best):
            break
        if at.residual <= atol + rtol * fabs(at.t):
            if at.value == 0.0:
                return count
            beyond = value_at(q, clamp(at.t - FAR * (at.value / at.slope), q.graph.lower[0], q.graph.upper[0]))
            return -1 if 0.0 < beyond / at.value < 0.125 else count  # as `Run.confirm`
        s[0], value, best = at.ahead, at.next_value, at.residual
    return -1
