# The simplex and the l1 ball: both lower all entries by one level, and cut off what falls below zero.
#
# The level t solves h(t) = sum(max(v - t, 0)) - total = 0. Newton's method from the left (Michelot, 1986) needs no
# sort, and each step is one vectorised pass. As h is convex, a step divides h times its slope by at least 4, so about
# log2(n) + 27 steps reach rounding at worst. The level is the sum of two doubles: the result then adds up to the total
# however large the entries are beside it.
#
# The level only rises. So the passes over one long point drop each group of 8 entries that lies wholly below it. Such a
# group would only add a zero to each partial sum, so no bit changes.
#
# The level of a part of the entries is at most that of all. So `Set.project` starts from the level of the maxima of
# blocks, and saves most passes. A run may not: its iterates must keep their last bits from release to release.

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from crmfast._core cimport Projector, has_own, read_numbers
from crmfast._kernels.entrywise cimport modulus
from crmfast._simd.shuffle cimport Counts, count_less, counted, no_counts, reaches, top_of, vmax
from crmfast._simd.vector cimport (
    CHUNK, VW, Ends, Space, W, any_of, copy, datum, datum_at, deliver, deliver_by, each, entry, fill, first, flattened,
    hand_over, if_less, last, padded, position, scale_for, splat, sums, vabs, vec, where, whole
)

cdef enum:
    MOST_STEPS = 128
    PARTS = 8 // VW  # vecs in a group
    CHUNK_GROUPS = CHUNK // 8
    SAMPLE = 16  # groups of a chunk, which tell whether enough of it can be dropped

ctypedef struct Level:
    double[W] scale, high, low
    double rest[W]  # the last step, which is not taken

ctypedef struct Values:  # of one point
    const vec *groups
    Py_ssize_t n
    vec *kept  # in the place of each chunk that has dropped some groups, the others
    Py_ssize_t *counts  # of the whole groups that each chunk has left
    vec tail[PARTS]  # the entries after the last whole group, and then -inf

ctypedef struct Shrinking:
    Ends ends
    Level level
    const double *center
    const double *outside
    Py_ssize_t n
    bint own


cdef inline vec excess(const Level *level, vec value, Py_ssize_t j) noexcept nogil:
    return (value - each(level.high, j)) - each(level.low, j)


cdef inline vec lowered(const Level *level, vec value, Py_ssize_t j) noexcept nogil:
    """The last step is only rounding, and must not lift an entry from zero."""
    cdef vec zero = splat(0.0), e = excess(level, value, j)
    return if_less(zero, e, vmax(e - each(level.rest, j), zero), zero)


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


cdef inline void find_largest(const double *values, Py_ssize_t n, double *out) noexcept nogil:
    cdef Py_ssize_t done = n // VW * VW if W == 1 else 0
    cdef vec top = splat(-INFINITY)
    fill(out, -INFINITY)
    if W == 1:
        for j in range(n // VW):
            top = vmax((<const vec *>values)[j], top)
        out[0] = top_of(top)
    for i in range(done, n):
        for k in range(W):
            out[k] = values[i * W + k] if out[k] < values[i * W + k] else out[k]


cdef inline void above(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Shrinking *a = <const Shrinking *>context
    cdef vec zero = splat(0.0), e = excess(&a.level, a.ends.x[j], j)
    terms[0] = vmax(each(a.level.scale, j) * e, zero)
    terms[1] = if_less(zero, e, splat(1.0), zero)


# The passes over one point

cdef inline void open_values(Values *v, const double *values, Py_ssize_t n, vec *work) noexcept nogil:
    v.groups, v.n, v.kept, v.counts = <const vec *>values, n, work, <Py_ssize_t *>(<double *>work + n)
    for chunk in range((n + CHUNK - 1) // CHUNK):
        v.counts[chunk] = min(n // 8 - chunk * CHUNK_GROUPS, <Py_ssize_t>CHUNK_GROUPS)
    for i in range(8):
        (<double *>v.tail)[i] = values[n // 8 * 8 + i] if i < n % 8 else -INFINITY


cdef inline int sample(const vec *groups, Py_ssize_t count, double floor) noexcept nogil:
    cdef int reaching = 0
    for i in range(SAMPLE):
        reaching += reaches(groups + i * ((count // SAMPLE - 1) | 1) * PARTS, floor)
    return reaching


cdef inline Py_ssize_t keep_groups(const vec *groups, Py_ssize_t count, double floor, bint are_rare,
                                   vec *out) noexcept nogil:
    """Copy those that reach the floor. A branch pays only if they are rare."""
    cdef Py_ssize_t kept = 0
    cdef vec group[PARTS]
    for g in range(count):
        for part in range(PARTS):
            group[part] = groups[g * PARTS + part]
        if not are_rare or reaches(group, floor):
            for part in range(PARTS):
                out[kept * PARTS + part] = group[part]
            kept += are_rare or reaches(group, floor)
    return kept


cdef inline Counts add_group(const Level *level, const vec *group, double scale, vec *strands,
                             Counts counts) noexcept nogil:
    cdef vec zero = splat(0.0), e
    for part in range(PARTS):
        e = excess(level, group[part], 0)
        strands[part] = strands[part] + vmax(scale * e, zero)
        counts = count_less(counts, zero, e)
    return counts


cdef inline void itself(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    terms[0] = (<const vec *>context)[j]


cdef inline void sift(const Values *v, const Level *level, double *out) noexcept nogil:
    """The sum of the excesses above 0, in the order of `sums`, and their number."""
    cdef Space eight = whole(8)
    cdef vec[PARTS] strands, folded  # only the latter leaves the registers
    cdef Counts counts = no_counts()
    cdef Py_ssize_t count, end, start, pairs, g
    cdef int reaching
    cdef double part_sum, floor = level.high[0] + level.low[0]
    cdef const vec *groups
    out[0] = 0.0
    for chunk in range((v.n + CHUNK - 1) // CHUNK):
        count, start, end = v.counts[chunk], chunk * (CHUNK // VW), min(v.n - chunk * CHUNK, <Py_ssize_t>CHUNK)
        groups = v.groups + start if count == end // 8 else v.kept + start
        reaching = sample(groups, count, floor) if count >= 4 * SAMPLE else SAMPLE
        if 2 * reaching < SAMPLE:
            v.counts[chunk] = count = keep_groups(groups, count, floor, True, v.kept + start) if reaching < 2 else (
                keep_groups(groups, count, floor, False, v.kept + start)
            )
            groups = v.kept + start
        for part in range(PARTS):
            strands[part] = splat(0.0)
        pairs = count // 2 if level.scale[0] == 1.0 else 0
        for g in range(pairs):
            counts = add_group(level, groups + 2 * g * PARTS, 1.0, strands, counts)
            counts = add_group(level, groups + (2 * g + 1) * PARTS, 1.0, strands, counts)
        for g in range(2 * pairs, count + (end % 8 != 0)):
            counts = add_group(level, groups + g * PARTS if g < count else &v.tail[0], level.scale[0], strands, counts)
        for part in range(PARTS):
            folded[part] = strands[part]
        sums(&eight, itself, folded, 1, &part_sum)
        out[0] += part_sum
    out[1] = counted(counts)


# The level

cdef inline flattened climb(const double *values, Py_ssize_t n, const double *total, const double *wanted, vec *work,
                            Level *start) noexcept nogil:
    """Raise the level of each wanted point until it fits. The values need no padding, and -inf takes no part."""
    cdef Shrinking a
    cdef Level *level = &a.level
    cdef Space s = whole(n)
    cdef Values v
    cdef double found[2 * W]
    cdef double[W] count, step, going, unscale
    a.ends.x, a.level = <const vec *>values, start[0]
    if W == 1:
        open_values(&v, values, n, work)
    for k in range(W):
        count[k], going[k], unscale[k] = INFINITY, wanted[k], 1.0 / start.scale[k]
    for _ in range(MOST_STEPS):
        if W == 1:
            sift(&v, level, found)
        else:
            sums(&s, above, &a, 2, found)
        for k in range(W):
            level.rest[k] = (found[k] - level.scale[k] * total[k]) / found[W + k] * unscale[k]
            going[k] = going[k] if (level.rest[k] > 0.0) & (found[W + k] < count[k]) else 0.0
            step[k], count[k] = level.rest[k] if going[k] else 0.0, found[W + k]
        if not any_of(going):
            break
        raise_level(level, step)
    start[0] = a.level


cdef inline Level level_for(const void *values, Py_ssize_t n, const double *total, const double *wanted,
                            vec *work) noexcept nogil:
    cdef Level level
    find_largest(<const double *>values, n, level.high)
    for k in range(W):
        level.scale[k], level.low[k], level.rest[k] = scale_for(total[k]), -total[k], 0.0
    climb(<const double *>values, n, total, wanted, work, &level)
    return level


cdef inline Level level_by_maxima(const double *values, Py_ssize_t n, double total, vec *work,
                                  bint *is_finite) noexcept nogil:
    """For one point. A block is 8 groups, and gives a group of maxima; the entries after the last are taken as well."""
    cdef Py_ssize_t blocks = n // 64, count = 8 * blocks + n % 64
    cdef double wanted = 1.0, checksum = 0.0
    cdef vec top, value, block_sum, checksums = splat(0.0)
    for b in range(blocks):
        for part in range(PARTS):
            top = block_sum = (<const vec *>values)[8 * b * PARTS + part]
            for g in range(1, 8):
                value = (<const vec *>values)[(8 * b + g) * PARTS + part]
                top, block_sum = vmax(value, top), block_sum + value
            work[b * PARTS + part], checksums = top, checksums + block_sum
    for k in range(VW):
        checksum += (<double *>&checksums)[k]
    for i in range(n % 64):
        (<double *>work)[8 * blocks + i] = values[64 * blocks + i]
        checksum += values[64 * blocks + i]
    is_finite[0] = fabs(checksum) < INFINITY
    cdef Level level = level_for(work, count, &total, &wanted, work + padded(count) // VW)
    climb(values, n, &total, &wanted, work, &level)
    return level


# The simplex

cdef inline void onto_simplex(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Shrinking *a = <const Shrinking *>context
    cdef vec nearest = lowered(&a.level, a.ends.x[j], j)
    if W == 1 and j >= a.n // VW:
        nearest = if_less(position(j), splat(a.n), nearest, splat(0.0))
    terms[0] = hand_over(&a.ends, j, nearest)


cdef inline int project_simplex(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                vec *work) except -1 nogil:
    """Argument: the total."""
    cdef double[W] every, total
    cdef Shrinking a
    fill(every, 1.0)
    read_numbers(self, 0, has_own(self), total)
    a.ends, a.level, a.n = Ends(x, p, d), level_for(x, s.n, total, every, work), s.n
    deliver_by(s, onto_simplex, &a, d, length)
    return 0


cdef inline bint nearest_in_simplex(const Projector *self, const double *x, double *p, vec *work) noexcept nogil:
    cdef bint is_finite = False
    cdef Level level = level_by_maxima(x, self.n, self.arg[0].value, work, &is_finite)
    cdef vec nearest
    for j in range(self.n // VW):
        (<vec *>p)[j] = lowered(&level, (<const vec *>x)[j], j)
    for i in range(self.n // VW * VW, self.n):
        nearest = lowered(&level, splat(x[i]), 0)
        p[i] = (<double *>&nearest)[0]
    return is_finite


# The l1 ball

cdef inline void note_size(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Shrinking *a = <const Shrinking *>context
    terms[0] = a.ends.d[j] = vabs(a.ends.x[j] - datum(a.center, j, a.own))


cdef inline vec shrunk(const Level *level, vec point, vec center, Py_ssize_t j) noexcept nogil:
    cdef vec zero = splat(0.0), e = point - center, size = lowered(level, vabs(e), j)
    return center + if_less(zero, e, size, if_less(e, zero, -size, zero))


cdef inline void onto_l1_ball(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Shrinking *a = <const Shrinking *>context
    cdef vec nearest = shrunk(&a.level, a.ends.x[j], datum(a.center, j, a.own), j)
    terms[0] = hand_over(&a.ends, j, nearest if W == 1 else where(a.outside, j, nearest, a.ends.x[j]))


cdef inline void shrink_moduli(const Space *s, const vec *x, const double *center, bint own, const double *radius,
                               const double *outside, vec *d, vec *work) noexcept nogil:
    """d has the moduli where the real parts lie, and gets the projection."""
    cdef const double *point = <const double *>x
    cdef double *out = <double *>d
    cdef double re, im, size
    cdef Py_ssize_t at
    cdef vec e, zero = splat(0.0)
    for i in range(s.n // 2):
        fill(out + (2 * i + 1) * W, -INFINITY)
    cdef Level level = level_for(d, s.n, radius, outside, work)
    for j in range(first(s), last(s)):
        d[j] = lowered(&level, d[j], j)
    for i in range(s.n // 2):
        for k in range(W):
            at = 2 * i * W + k
            re, im = point[at] - datum_at(center, 2 * i, k, own), point[at + W] - datum_at(center, 2 * i + 1, k, own)
            size = modulus(re, im)
            out[at], out[at + W] = out[at] * (re / size), out[at] * (im / size)
    for j in range(first(s), last(s)):
        e = if_less(zero, vabs(x[j] - datum(center, j, own)), d[j], zero)
        d[j] = where(outside, j, datum(center, j, own) + e, x[j])


cdef inline int project_l1_ball(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                vec *work) except -1 nogil:
    """Arguments: center, radius, and whether points are complex."""
    cdef double *sizes = <double *>d
    cdef bint is_complex = self.arg[2].count
    cdef double[W] radius, outside
    cdef Py_ssize_t at
    cdef Shrinking a
    a.ends, a.center, a.outside, a.own = Ends(x, p, d), self.arg[0].array, &outside[0], has_own(self)
    read_numbers(self, 1, a.own, radius)
    sums(s, note_size, &a, 1, outside)
    if is_complex:
        for i in range(s.n // 2):
            for k in range(W):
                at = 2 * i * W + k
                sizes[at], sizes[at + W] = modulus(sizes[at], sizes[at + W]), 0.0
        sums(s, itself, d, 1, outside)
    for k in range(W):
        outside[k] = 1.0 if outside[k] > radius[k] else 0.0
    if not any_of(outside):
        copy(s, x, d)
    elif is_complex:
        shrink_moduli(s, x, a.center, a.own, radius, outside, d, work)
    else:
        a.level = level_for(d, s.n, radius, outside, work)
        deliver_by(s, onto_l1_ball, &a, d, length)
        return 0
    deliver(s, x, p, d, length)
    return 0


cdef inline bint nearest_in_l1_ball(const Projector *self, const double *x, double *p, vec *work) noexcept nogil:
    """For a real point. p holds the sizes meanwhile."""
    cdef const double *center = self.arg[0].array
    cdef Py_ssize_t n = self.n
    cdef Space groups = whole(n // 8 * 8)
    cdef double total
    cdef bint is_finite = False
    cdef vec nearest
    cdef Shrinking a
    a.ends, a.center, a.own = Ends(<const vec *>x, NULL, <vec *>p), center, False
    sums(&groups, note_size, &a, 1, &total)
    for i in range(groups.n, n):
        p[i] = fabs(x[i] - center[i])
        total += p[i]
    if total <= self.arg[1].value:
        memcpy(p, x, n * sizeof(double))
        return True
    cdef Level level = level_by_maxima(p, n, self.arg[1].value, work, &is_finite)
    for j in range(n // VW):
        (<vec *>p)[j] = shrunk(&level, (<const vec *>x)[j], entry(center, j), j)
    for i in range(n // VW * VW, n):
        nearest = shrunk(&level, splat(x[i]), splat(center[i]), 0)
        p[i] = (<double *>&nearest)[0]
    return is_finite
