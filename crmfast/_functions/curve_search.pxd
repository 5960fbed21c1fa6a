# The nearest point on the graph of a function of one variable. Twin: curve_search.py.
#
# Samples cut the line into cells. A cell's piece of the graph is taken to lie in a band around its chord, as wide as
# the chords beside it suggest. Cells are split while their band comes nearer than the best sample, or while they are
# too wide. Then each local minimum that may still be the least is polished. If that halves the distance, the cells were
# too coarse for it, and the search starts again from there.

from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memmove

from crmfast._functions.graph_search cimport Search, away, blur, clamp, finite, grain, height, hypotenuse, seek, slopes
from crmfast._simd.calls cimport ABSENT
from crmfast._simd.vector cimport EPSILON

cdef extern from *:
    const double RESOLVED "0x1p-24"  # of the relief: a gain that is worth splitting for
    const double NARROW "0x1p-20"
    const double HAIR "0x1p-200"  # of the distance: stands for 0, where formulas such as t / sqrt(|t|) fail
    const double CUSP "5.0"  # widens the band where f turns back: |t|^(1/5) dips that much deeper than a kink
    const double EDGE "1.0007"  # these two are odd, to keep samples off round numbers and out of step with periods
    const double CUT "0.4871"

cdef enum:
    RUNGS = 80
    SPLITS = 600
    RIVALS = 4
    ROUNDS = 4

ctypedef struct Cells:  # cell i lies between the samples i and i + 1
    double *t
    double *value
    double *distance
    double *bound
    Py_ssize_t count
    double best, lowest, highest  # the least distance, and the range of the values

ctypedef struct Foot:
    double t, value, distance, slope
    bint smooth


cdef inline Py_ssize_t capacity(Py_ssize_t samples) noexcept nogil:
    return 2 * RUNGS + 2 + SPLITS + 4 * samples


cdef inline double relief(const Cells *c) noexcept nogil:
    """The length that details are measured by: the distance, or from afar the range of f."""
    return min(c.best, c.highest - c.lowest)


cdef inline double to_chord(const Search *q, const Cells *c, Py_ssize_t i, double z, double *foot) noexcept nogil:
    """The distance from (s, z) to a cell's chord, and the t of the nearest point."""
    cdef double width = c.t[i + 1] - c.t[i], rise = c.value[i + 1] - c.value[i], length = hypotenuse(width, rise)
    cdef double across = width / length, up = rise / length
    cdef Py_ssize_t end = i if c.distance[i] <= c.distance[i + 1] else i + 1
    foot[0] = c.t[end] + ((q.s[0] - c.t[end]) * across + (z - c.value[end]) * up) * across
    if (q.s[0] - c.t[i]) * across + (z - c.value[i]) * up <= 0.0:
        return hypotenuse(q.s[0] - c.t[i], z - c.value[i])
    if (q.s[0] - c.t[i + 1]) * across + (z - c.value[i + 1]) * up >= 0.0:
        return hypotenuse(q.s[0] - c.t[i + 1], z - c.value[i + 1])
    return fabs((q.s[0] - c.t[end]) * up - (z - c.value[end]) * across)


cdef inline double band_distance(const Search *q, const Cells *c, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t near = i if c.t[i] >= q.s[0] else i + 1  # s is never inside a cell
    cdef double gap = fabs(c.t[near] - q.s[0]), width = c.t[i + 1] - c.t[i], turn = -1.0, slope, margin, above, foot
    cdef double before = 0.0, after = 0.0
    if not (finite(c.value[i]) and finite(c.value[i + 1])):
        return gap if finite(c.value[i]) or finite(c.value[i + 1]) else INFINITY
    slope = (c.value[i + 1] - c.value[i]) / width
    if i > 0 and finite(c.value[i - 1]):
        before = (c.value[i] - c.value[i - 1]) / (c.t[i] - c.t[i - 1])
        turn = fabs(slope - before)
    if i + 2 < c.count and finite(c.value[i + 2]):
        after = (c.value[i + 2] - c.value[i + 1]) / (c.t[i + 2] - c.t[i + 1])
        turn = max(turn, fabs(slope - after))
    margin = turn * width * (CUSP if before < 0.0 < after or after < 0.0 < before else 1.0)
    if gap >= c.best or not (0.0 <= margin < INFINITY and finite(slope)):
        return gap
    above = (q.z - c.value[near]) - slope * (q.s[0] - c.t[near])
    return min(
        hypotenuse(gap, max(fabs(q.z - c.value[near]) - margin, 0.0)),
        to_chord(q, c, i, q.z - copysign(margin, above), &foot),
    )


cdef inline void insert(const Search *q, Cells *c, Py_ssize_t i, double t, double value) noexcept nogil:
    cdef size_t tail = (c.count - i) * sizeof(double)
    memmove(c.t + i + 1, c.t + i, tail)
    memmove(c.value + i + 1, c.value + i, tail)
    memmove(c.distance + i + 1, c.distance + i, tail)
    memmove(c.bound + i + 1, c.bound + i, tail)
    c.t[i], c.value[i], c.distance[i], c.bound[i] = t, value, away(q, &t, value), INFINITY
    c.count += 1
    c.best = min(c.best, c.distance[i])
    if finite(value):
        c.lowest, c.highest = min(c.lowest, value), max(c.highest, value)
    for k in range(max(i - 2, 0), min(i + 2, c.count - 1)):
        c.bound[k] = band_distance(q, c, k)


cdef inline int sample(Search *q, Cells *c, Py_ssize_t i, double t) except -1 nogil:
    cdef double value
    height(q, &t, &value)
    insert(q, c, i, t, value)
    return 0


cdef inline int climb(Search *q, Cells *c, double center) except -1 nogil:
    """Sample outwards to the edges of the window. It narrows on the way, which keeps f from absurd arguments."""
    cdef double s = q.s[0], step = max(0.11, NARROW * q.size), t
    for rung in range(RUNGS):
        t = max(max(center - step, s - EDGE * c.best), q.graph.lower[0])
        if -INFINITY < t < c.t[0]:
            sample(q, c, 0, t)
        t = min(min(center + step, s + EDGE * c.best), q.graph.upper[0])
        if c.t[c.count - 1] < t < INFINITY:
            sample(q, c, c.count, t)
        if step >= EDGE * c.best:
            break
        step *= 3.9 if rung < 12 else 65536.0
    return 0


cdef inline double cut(double a, double b, double share, bint steep, double hair) noexcept nogil:
    """A point between a and b, at this share of the way. A steep piece that reaches to 0 is cut by magnitude."""
    cdef double small = min(fabs(a), fabs(b)), large = a if fabs(a) > fabs(b) else b
    if steep and (a < 0.0) != (b < 0.0) and small > 16.0 * hair:
        return hair
    if steep and fabs(large) > 256.0 * max(small, hair):
        return copysign(sqrt(max(small, hair)) * sqrt(fabs(large)), large)
    return a + share * (b - a)


cdef inline int split(Search *q, Cells *c, Py_ssize_t i, bint by_chord) except -1 nogil:
    """Sample inside a cell, or give it up."""
    cdef double s = q.s[0], a = c.t[i], b = c.t[i + 1], rise = fabs(c.value[i + 1] - c.value[i]), foot = a
    cdef double chord = to_chord(q, c, i, q.z, &foot) if finite(rise) else 0.0
    cdef double t = cut(a, b, CUT, not rise <= 64.0 * (b - a), HAIR * c.best)
    if by_chord and chord < c.best / 2.0 and a < foot < b and foot != 0.0:
        t = foot
    elif b > s + 2.0 * c.best:
        t = s + EDGE * c.best
    elif a < s - 2.0 * c.best:
        t = s - EDGE * c.best
    if not a < t < b or b - a < max(NARROW * relief(c) * (chord >= (1.0 - RESOLVED) * c.best), 32.0 * HAIR * c.best):
        c.bound[i] = c.best
        return 0
    return sample(q, c, i + 1, t)


cdef inline int fill(Search *q, Cells *c, Py_ssize_t most) except -1 nogil:
    """Sample the cells of which too much lies in the window. Returns whether there were any."""
    cdef double s = q.s[0], width, overlap, step
    cdef double samples = q.graph.samples if c.best > NARROW * fabs(s) else min(q.graph.samples, 4)
    cdef Py_ssize_t i = 0, before = c.count
    width = min(c.best, q.graph.upper[0] / 2.0 - q.graph.lower[0] / 2.0) / (samples / 2.0)
    width = max(width, 16.0 * EPSILON * (fabs(s) + c.best))
    while i < c.count - 1 and c.count < most:
        overlap = min(c.t[i + 1], s + c.best) - max(c.t[i], s - c.best)
        if overlap > width > 0.0:
            step = min(width * (1.0 - 0.019 * (c.count * 5 % 13)), CUT * overlap if overlap < 1.9 * width else width)
            step = max(c.t[i], s - c.best) + step
            if c.t[i] < step < c.t[i + 1]:
                sample(q, c, i + 1, step)
        i += 1
    return c.count > before


cdef inline int survey(Search *q, Cells *c) except -1 nogil:
    """Split the most promising cell, the widest and the nearest in turn, so that no pole or wave takes all samples."""
    cdef Py_ssize_t splits = 0, chosen, turn, most = capacity(q.graph.samples)
    cdef double goal, merit, top
    while c.count < most:
        goal = c.best - RESOLVED * relief(c) - grain(q, c.best)
        chosen, top, turn = -1, -INFINITY, splits % 3
        for i in range(c.count - 1 if splits < SPLITS else 0):
            if c.bound[i] < goal:
                merit = -c.bound[i] if turn == 0 else c.t[i + 1] - c.t[i] if turn == 1 else -fabs(c.t[i] - q.s[0])
                if merit > top:
                    chosen, top = i, merit
        if chosen >= 0:
            split(q, c, chosen, turn == 0)
            splits += 1
        elif not fill(q, c, most):
            break
    return 0


cdef inline int make_normal(Search *q, Foot *foot, double reach) except -1 nogil:
    """Move the foot to where the displacement is normal to the curve, by the secant method. It may not succeed."""
    cdef Foot now = foot[0], best = foot[0]
    cdef double lower = q.graph.lower[0], upper = q.graph.upper[0], left = -INFINITY, right = INFINITY
    cdef double allowed = grain(q, foot.distance) + blur(foot.distance)
    cdef double enough = RESOLVED / 4.0 * foot.distance + allowed
    cdef double exact = (512.0 if q.graph.df.kind == ABSENT else 2.0) * EPSILON * foot.distance
    cdef double least = INFINITY, last_t = 0.0, last_lean = 0.0, length, lean, step, t
    cdef int misses = 0
    for attempt in range(60):
        if not slopes(q, &now.t, now.value, now.distance, &now.slope):
            break
        length = hypotenuse(1.0, now.slope)
        lean = (now.t - q.s[0]) / length + (now.value - q.z) * (now.slope / length)  # along the tangent
        misses = 0 if fabs(lean) < 0.75 * least else misses + 1
        if fabs(lean) < least:
            best, least = now, fabs(lean)
        if least <= exact or misses >= (2 if least <= enough else 5):
            break
        left, right = left if lean > 0.0 else now.t, now.t if lean > 0.0 else right
        step = -lean / length
        if attempt and (lean - last_lean) / (now.t - last_t) > 0.0:
            step = -lean / ((lean - last_lean) / (now.t - last_t))
        t = now.t + clamp(step, -reach, reach)
        if t == now.t:  # as near as floats come
            best, least = now, 0.0
            break
        t = clamp(t if left < t < right else left + CUT * (right - left), lower, upper)
        if not left < t < right:
            break
        last_t, last_lean, now.t, reach = now.t, lean, t, 2.0 * reach
        height(q, &now.t, &now.value)
        now.distance = away(q, &now.t, now.value)
        if not now.distance <= 1.01 * foot.distance + allowed:
            break
    if least <= enough and best.distance <= foot.distance + allowed:
        foot[0] = best
        foot.smooth = True
    return 0


cdef inline double arc(const Foot *foot, double t, double value) noexcept nogil:
    return fabs(t - foot.t) + (fabs(value - foot.value) if finite(value) else INFINITY)


cdef inline int find_corner(Search *q, Foot *foot, double a, double fa, double b, double fb) except -1 nogil:
    """Golden section search between a and b, for a kink, a cusp or an end."""
    cdef double t, value, distance, end, rise, left, right
    for _ in range(200):
        left, right = arc(foot, a, fa), arc(foot, b, fb)
        if max(left, right) <= EPSILON / 4.0 * foot.distance or b - a < 32.0 * HAIR * foot.distance:
            break
        end, rise = (a, fa - foot.value) if foot.t - a > b - foot.t else (b, fb - foot.value)
        t = cut(foot.t, end, 0.382, not fabs(rise) <= 64.0 * fabs(end - foot.t), HAIR * foot.distance)
        if not a < t < b or t == foot.t:
            t = foot.t + (end - foot.t) / 2.0
            if not a < t < b or t == foot.t:
                break
        height(q, &t, &value)
        distance = away(q, &t, value)
        if distance < foot.distance:
            t, value, foot.t, foot.value, foot.distance = foot.t, foot.value, t, value, distance
        if t < foot.t:
            a, fa = t, value
        else:
            b, fb = t, value
    return 0


cdef inline int polish(Search *q, const Cells *c, Py_ssize_t i, Foot *foot) except -1 nogil:
    cdef Py_ssize_t before = max(i - 1, 0), after = min(i + 1, c.count - 1)
    foot[0] = Foot(c.t[i], c.value[i], c.distance[i], 0.0, False)
    if foot.distance > 0.0:
        make_normal(q, foot, max(c.t[after] - foot.t, foot.t - c.t[before]) / 2.0)
        if not foot.smooth:
            find_corner(q, foot, c.t[before], c.value[before], c.t[after], c.value[after])
    return 0


cdef inline int polish_rivals(Search *q, Cells *c, Foot *best) except -1 nogil:
    """Replace `best` by a polished local minimum of the samples, if one is nearer."""
    cdef double rival = (1.0 + RESOLVED) * c.best, tie = 8.0 * EPSILON * c.best
    cdef Py_ssize_t chosen
    cdef Foot foot
    for i in range(c.count - 1, -1, -1):  # from here on, `bound` is the distance of a sample that is yet to be polished
        if (
            min(c.distance[i], min(c.bound[i], c.bound[max(i - 1, 0)])) <= rival
            and c.distance[i] <= min(c.distance[max(i - 1, 0)], c.distance[min(i + 1, c.count - 1)])
        ):
            c.bound[i] = c.distance[i]
        else:
            c.bound[i] = INFINITY
    for _ in range(RIVALS):
        chosen = 0
        for i in range(c.count):
            if c.bound[i] < c.bound[chosen]:
                chosen = i
        if c.bound[chosen] == INFINITY:
            break
        c.bound[chosen] = INFINITY
        if best.smooth and hypotenuse(c.t[chosen] - best.t, c.value[chosen] - best.value) < c.best / 1024.0:
            continue
        polish(q, c, chosen, &foot)
        if foot.distance < best.distance - tie or (foot.distance <= best.distance + tie and foot.t < best.t):
            best[0] = foot
    return 0


cdef inline int nearest_on_curve(Search *q, double *p, double *slope, double *work) except -1 nogil:
    """p = (t, f(t)), with a value that is not finite if none was. Returns whether the curve has `slope` there."""
    cdef Py_ssize_t most = capacity(q.graph.samples)
    cdef Cells c
    cdef double center = clamp(q.s[0], q.graph.lower[0], q.graph.upper[0])
    cdef Foot best = Foot(center, INFINITY, INFINITY, 0.0, False)
    for attempt in range(ROUNDS):
        c = Cells(work, work + most, work + 2 * most, work + 3 * most, 0, INFINITY, INFINITY, -INFINITY)
        sample(q, &c, 0, center)
        if attempt:
            insert(q, &c, best.t > center, best.t, best.value)
        elif not finite(c.value[0]) and seek(q, &p[0], &p[1]):
            insert(q, &c, p[0] > center, p[0], p[1])
        if 0.0 < c.best < INFINITY:
            climb(q, &c, center)
            survey(q, &c)
        polish_rivals(q, &c, &best)
        if not grain(q, 0.0) < best.distance < c.best / 2.0 or best.t == center:
            break
    p[0], p[1], slope[0] = best.t, best.value, best.slope
    return best.smooth
