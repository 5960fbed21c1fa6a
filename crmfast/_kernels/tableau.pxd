# A first attempt at the projection on a small dense polyhedron. _polyhedra/tableau.py, the twin, explains it.

from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memcpy, memset

from crmfast._kernels.unit_rows cimport Table, dense_products, dense_sum
from crmfast._simd.shuffle cimport equal_parts, top_of, vmax
from crmfast._simd.vector cimport (
    EPSILON, VW, Space, W, add, copy, entry, if_equal, if_less, last, lowest_bit, norm, padded, position, splat, vabs,
    vec, vectors
)

cdef enum:
    BLOCK = 32  # entries that fill four of the widest vectors
    WIDEST = 64  # with more, the lines leave the cache
    TALLEST = 128

ctypedef struct Tableau:
    const Space *s
    const Table *rows
    Py_ssize_t bounds, slots  # where the entries of x begin in a line, and where the slots do
    Py_ssize_t stride  # of a line
    Py_ssize_t count, top, width  # of the basis; the slots that have been used; the part of a line that reaches them
    double *now
    double *direction
    double *lower  # for each constraint; infinite while it is listed
    double *upper
    double *sides  # these three are for each slot
    double *levels
    Py_ssize_t *listed  # -1 if the slot is free
    double *factors
    double *basis


cdef inline Py_ssize_t in_blocks(Py_ssize_t entries) noexcept nogil:
    return (entries + BLOCK - 1) & -<Py_ssize_t>BLOCK


cdef inline Py_ssize_t tableau_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    """The doubles that it needs, or 0 if the rows are too many or too long for it."""
    if n > WIDEST or m > TALLEST:
        return 0
    return (4 + n) * in_blocks(padded(m) + padded(n) + n + 1) + 4 * padded(n + 1)


cdef inline double highest(const vec *values, Py_ssize_t count, vec best, Py_ssize_t *place) noexcept nogil:
    """The largest part of `best`, and the first place in so many vecs that has it, or -1."""
    cdef unsigned found = 0
    cdef Py_ssize_t head = 0
    cdef double most = top_of(best)
    while head < count and not found:  # a block at a time, since a branch for each vec would be hard to foresee
        for j in range(head, min(head + BLOCK // VW, count)):
            found |= equal_parts(values[j], splat(most)) << (j - head) * VW
        head += BLOCK // VW
    place[0] = head * VW - BLOCK + lowest_bit(found) if found else -1
    return most


cdef inline void gather(const Tableau *t, const double *factors, Py_ssize_t step, double sign,
                        double *out) noexcept nogil:
    """Add to `out` the lines of the basis in turn, each times its factor and the sign."""
    cdef Py_ssize_t count = t.count, stride = t.stride
    cdef vec a, b, c, d
    cdef vec *total
    cdef const double *line
    for at in range(t.width // (4 * VW)):
        total, line = <vec *>out + 4 * at, t.basis + 4 * VW * at
        a, b, c, d = total[0], total[1], total[2], total[3]
        for k in range(count):
            factor = sign * factors[k * step]
            a, b = a + factor * entry(line, 0), b + factor * entry(line, 1)
            c, d = c + factor * entry(line, 2), d + factor * entry(line, 3)
            line += stride
        total[0], total[1], total[2], total[3] = a, b, c, d


cdef inline void zero(double *line, Py_ssize_t width) noexcept nogil:
    """In whole blocks."""
    cdef vec *out = <vec *>line
    for at in range(width // (4 * VW)):
        out[4 * at] = out[4 * at + 1] = out[4 * at + 2] = out[4 * at + 3] = splat(0.0)


cdef inline void subtract(double *line, double factor, const double *other, Py_ssize_t width) noexcept nogil:
    for j in range(vectors(width)):
        (<vec *>line)[j] = entry(line, j) - factor * entry(other, j)


cdef inline double worst(const Tableau *t, Py_ssize_t *place) noexcept nogil:
    """The largest violation, or 0, and the first constraint that has it. It overwrites the direction."""
    cdef vec *misses = <vec *>t.direction
    cdef vec best = splat(0.0)
    cdef Py_ssize_t count = vectors(t.slots)
    for j in range(count):
        misses[j] = vmax(entry(t.now, j) - entry(t.upper, j), entry(t.lower, j) - entry(t.now, j))
        best = vmax(misses[j], best)
    return highest(misses, count, best, place)


cdef inline void aim(Tableau *t, Py_ssize_t p, Py_ssize_t slot) noexcept nogil:
    """The line of what is left of constraint p's normal when its part in the span of the basis is taken out."""
    cdef const double *matrix = t.rows.matrix.values
    cdef const double *row = matrix + min(p, t.rows.m) * t.s.hi
    cdef vec *x = <vec *>(t.direction + t.bounds)
    cdef vec one = splat(1.0), none = splat(0.0)
    zero(t.direction, t.width)
    if p < t.bounds:
        dense_products(t.s, matrix, NULL, t.rows.m, <const vec *>row, t.direction)
        for j in range(last(t.s)):
            x[j] = entry(row, j)
    else:
        for i in range(t.rows.m):
            t.direction[i] = matrix[i * t.s.hi + (p - t.bounds)]
        for j in range(last(t.s)):
            x[j] = if_equal(position(j), splat(p - t.bounds), one, none)
    (<vec *>(t.direction + t.slots))[slot // VW] = if_equal(position(slot // VW), splat(slot), one, none)
    gather(t, t.basis + p, t.stride, -1.0, t.direction)


cdef inline double first_to_go(const Tableau *t, double sign, double cap, Py_ssize_t *slot) noexcept nogil:
    """The step, up to the cap, at which the first weight comes to 0. Its slot is -1 if there is none."""
    cdef vec *limits = <vec *>t.factors
    cdef vec best = splat(-cap), rate, limit
    cdef Py_ssize_t count = vectors(padded(t.top))
    for j in range(count):
        rate = entry(t.direction + t.slots, j)
        limit = -1.0 * vabs(entry(t.now + t.slots, j) / rate)
        limits[j] = if_less(sign * entry(t.sides, j) * rate, splat(0.0), limit, splat(-INFINITY))
        best = vmax(limits[j], best)
    slot[0] = -1
    if equal_parts(best, splat(-cap)) == (1u << VW) - 1:  # as a rule, and then the step need not wait for the limits
        return cap
    return -highest(limits, count, best, slot)


cdef inline void let_go(Tableau *t, Py_ssize_t slot, const double *low, const double *high) noexcept nogil:
    """Reflect the basis so that only its last line has a share of this slot's normal, and drop that line."""
    cdef Py_ssize_t at = t.slots + slot, p = t.listed[slot]
    cdef double square = 0.0
    for k in range(t.count):
        t.factors[k] = t.basis[k * t.stride + at]
        square += t.factors[k] * t.factors[k]
    length = copysign(sqrt(square), t.factors[t.count - 1])
    t.factors[t.count - 1] += length
    scale = 1.0 / (length * t.factors[t.count - 1])
    zero(t.direction, t.width)
    gather(t, t.factors, 1, 1.0, t.direction)
    t.count -= 1
    for k in range(t.count):
        subtract(t.basis + k * t.stride, scale * t.factors[k], t.direction, t.width)
        t.basis[k * t.stride + at] = 0.0
    t.now[at], t.sides[slot], t.listed[slot] = 0.0, 0.0, -1
    t.lower[p] = t.rows.lower[p] if p < t.bounds else low[p - t.bounds]
    t.upper[p] = t.rows.upper[p] if p < t.bounds else high[p - t.bounds]


cdef inline bint climb(Tableau *t, Py_ssize_t p, double start, const double *low, const double *high) noexcept nogil:
    """Take in constraint p and then each most violated one. Return whether none is left."""
    cdef Py_ssize_t slot, leaving, steps = 20 + 6 * t.s.n
    cdef double *line
    while True:
        slot = 0
        while t.listed[slot] >= 0:
            slot += 1
        t.top = max(t.top, slot + 1)
        t.width = in_blocks(t.slots + t.top)
        sign = 1.0 if t.now[p] > t.upper[p] else -1.0
        side, level = 0.0 if t.lower[p] == t.upper[p] else sign, t.upper[p] if sign > 0.0 else t.lower[p]
        t.lower[p], t.upper[p] = -INFINITY, INFINITY
        while True:
            aim(t, p, slot)
            square, steps = t.direction[p], steps - 1
            cap = fabs(t.now[p] - level) / square if square > 1e-9 and t.count < t.s.n else INFINITY
            step = first_to_go(t, sign, cap, &leaving)
            if not (step < INFINITY and steps):
                return False
            subtract(t.now, sign * step, t.direction, t.width)
            if leaving < 0:
                break
            let_go(t, leaving, low, high)
        line, inverse = t.basis + t.count * t.stride, 1.0 / sqrt(square)
        for j in range(vectors(t.width)):
            (<vec *>line)[j] = inverse * entry(t.direction, j)
        zero(line + t.width, t.stride - t.width)
        t.listed[slot], t.sides[slot], t.levels[slot], t.count = p, side, level, t.count + 1
        start += step * square * inverse
        if not worst(t, &p) > 4.0 * EPSILON * start:
            return True


cdef inline bint refine(Tableau *t, vec *x, double start, double *size, const double *low,
                        const double *high) noexcept nogil:
    """Write x, within its bounds and corrected by fresh products. Return whether all rows then hold as they must."""
    cdef double *found = t.lower
    cdef double *misses = t.upper
    cdef double most = 0.0, noise = 0.0
    cdef vec *entries = <vec *>(t.now + t.bounds)
    for rounds in range(3):
        for j in range(last(t.s)):
            x[j] = entries[j]
            if low != NULL:
                x[j] = if_less(x[j], entry(low, j), entry(low, j), if_less(entry(high, j), x[j], entry(high, j), x[j]))
        for c in range(t.top if low != NULL else 0):
            if t.listed[c] >= t.bounds:
                (<double *>x)[t.listed[c] - t.bounds] = t.levels[c]
        dense_products(t.s, t.rows.matrix.values, NULL, t.rows.m, x, found)
        norm(t.s, x, size)
        most, noise = 0.0, 8.0 * EPSILON * (size[0] + 1e-9 * start) + 1e-322
        for c in range(t.top):
            misses[c] = found[t.listed[c]] - t.levels[c] if 0 <= t.listed[c] < t.bounds else 0.0
            most = max(most, fabs(misses[c]))
        if most <= 0.5 * noise or rounds == 2:
            break
        for k in range(t.count):
            t.factors[k] = 0.0
        for c in range(t.top):
            for k in range(t.count):
                t.factors[k] += misses[c] * t.basis[k * t.stride + t.slots + c]
        copy(t.s, x, entries)
        gather(t, t.factors, 1, -1.0, t.now)
    for i in range(t.rows.m):
        most = max(most, max(found[i] - t.rows.upper[i], t.rows.lower[i] - found[i]))
    return most <= noise < INFINITY


cdef inline bint is_nearest(Tableau *t, const vec *x0, const vec *x, double scale, double *report) noexcept nogil:
    """Whether the listed normals, with weights of the right signs, add up to x0 - x. If so, report those."""
    cdef vec *rest = <vec *>t.direction
    cdef double *weights = t.now + t.slots
    cdef double length[W]
    cdef Py_ssize_t rows = 0
    cdef Py_ssize_t *chosen = <Py_ssize_t *>t.levels
    add(t.s, x0, -1.0, x, rest)
    for c in range(t.top):
        weights[c] = 0.0 if t.sides[c] * weights[c] > 0.0 else -weights[c]
        chosen[rows], t.factors[rows] = t.listed[c], weights[c]
        rows += 0 <= t.listed[c] < t.bounds
        if t.listed[c] >= t.bounds:
            t.direction[t.listed[c] - t.bounds] -= weights[c]
    dense_sum(t.s, t.rows.matrix.values, chosen, rows, t.factors, -1.0, rest)
    norm(t.s, rest, length)
    if not length[0] <= 64.0 * EPSILON * scale:
        return False
    for c in range(t.top if report != NULL else 0):
        if t.listed[c] >= 0:
            report[t.listed[c] if t.listed[c] < t.bounds else t.rows.m + t.listed[c] - t.bounds] = weights[c]
    return True


cdef inline bint by_tableau(const Table *rows, const Space *s, const double *low, const double *high, double budget,
                            const vec *x0, vec *x, double *report, double *work) noexcept nogil:
    """Return whether x is the projection. A report, unless it is NULL, then has its weights and its bounds' normal."""
    cdef Py_ssize_t m = rows.m, n = s.n, short = padded(n + 1), p
    if rows.matrix.columns != NULL or not tableau_work(m, n) or n > 4 + 2 * m or budget < 1e3 * n * (m + n):
        return False
    cdef Tableau t
    cdef double[W] start, size
    t.s, t.rows, t.bounds, t.slots, t.count, t.top = s, rows, padded(m), padded(m) + s.hi, 0, 0
    t.stride, t.width = in_blocks(t.slots + n + 1), in_blocks(t.slots)
    t.now, t.direction, t.lower, t.upper = work, work + t.stride, work + 2 * t.stride, work + 3 * t.stride
    work += 4 * t.stride
    t.sides, t.levels, t.factors, t.listed = work, work + short, work + 2 * short, <Py_ssize_t *>(work + 3 * short)
    t.basis = work + 4 * short
    zero(t.now, t.stride)
    dense_products(s, rows.matrix.values, NULL, m, x0, t.now)
    for i in range(m, t.bounds):
        t.lower[i], t.upper[i] = -INFINITY, INFINITY
    copy(s, x0, <vec *>(t.now + t.bounds))
    memcpy(t.lower, rows.lower, m * sizeof(double))
    memcpy(t.upper, rows.upper, m * sizeof(double))
    for j in range(last(s)):
        (<vec *>(t.lower + t.bounds))[j] = splat(-INFINITY) if low == NULL else entry(low, j)
        (<vec *>(t.upper + t.bounds))[j] = splat(INFINITY) if low == NULL else entry(high, j)
    norm(s, x0, start)
    if not start[0] < 1e300:
        return False
    if (most := worst(&t, &p)) == 0.0:
        copy(s, x0, x)
        return True
    memset(t.sides, 0, short * sizeof(double))
    memset(t.listed, -1, short * sizeof(Py_ssize_t))
    if most > 4.0 * EPSILON * start[0] and not climb(&t, p, start[0], low, high):
        return False
    return refine(&t, x, start[0], size, low, high) and is_nearest(&t, x0, x, start[0] + size[0], report)
