# The projection on the points of zeros and ones with a bounded number of true entries.
#
# An entry's margin is its distance from 1/2, positive on the true side. Those with the largest margins become true, and
# of equal ones the first.

from libc.math cimport INFINITY, fabs

from crmfast._core cimport Projector, has_own, read_numbers
from crmfast._kernels.largest cimport select
from crmfast._kernels.one_hot cimport search_along
from crmfast._simd.vector cimport (
    COLUMNS, VW, Ends, Space, W, any_of, block_size, datum, deliver_by, each, get, hand_over, if_equal, if_less, lane,
    mask, pick, position, put, splat, spread, sums, vec
)

ctypedef struct Vote:
    Ends ends
    const double *signs
    vec *margins
    const double *floor  # the margin above which an entry is true
    const double *winner  # an entry that is true in any case, or -1
    bint own


cdef inline void weigh(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Vote *a = <const Vote *>context
    cdef vec margin = datum(a.signs, j, a.own) * (a.ends.x[j] - 0.5)
    a.margins[j] = margin
    terms[0] = if_less(splat(0.0), margin, splat(1.0), splat(0.0))


cdef inline void decide(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Vote *a = <const Vote *>context
    cdef vec zero = splat(0.0), sign = datum(a.signs, j, a.own)
    cdef vec side = if_less(each(a.floor, j), a.margins[j], sign, zero - sign)
    side = if_equal(position(j), each(a.winner, j), sign, side)
    terms[0] = hand_over(&a.ends, j, if_less(zero, side, splat(1.0), zero))


cdef inline void find_winners(const double *margins, Py_ssize_t n, const double *wanted, double *out) noexcept nogil:
    cdef lane top, winner, margin
    cdef mask leads
    if W == 1 and n >= VW:
        out[0] = search_along(margins, n)
        return
    for c in range(COLUMNS):
        top, winner = spread(-INFINITY), spread(0.0)
        for i in range(n):
            margin = get(margins + i * W, c)
            leads = top < margin
            top, winner = pick(leads, margin, top), pick(leads, spread(<double>i), winner)
        put(out, c, pick(get(wanted, c) != 0.0, winner, spread(-1.0)))


cdef inline void flip(double *margins, Py_ssize_t n, Py_ssize_t more, double *keys) noexcept nogil:
    """Make so many more entries of one point true, or if that is negative, false."""
    cdef Py_ssize_t count = 0, rank, ties, i
    for i in range(n):
        keys[count] = fabs(margins[i * W])
        count += (margins[i * W] > 0.0) == (more < 0)
    rank = count + 1 - (more if more > 0 else -more)
    if rank < 1:
        return
    level = select(keys, count, &rank, &ties)
    ties -= rank - 1
    for step in range(n):
        i = step if more > 0 else n - 1 - step
        if (margins[i * W] > 0.0) == (more < 0) and fabs(margins[i * W]) <= level:
            if fabs(margins[i * W]) < level or (ties := ties - 1) >= 0:
                margins[i * W] = more


cdef inline int project_count(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                              vec *work) except -1 nogil:
    """Arguments: the least count, the greatest, and for each entry 1, or -1 if it is negated."""
    cdef double[W] lower, upper, count, floor, winner, only_one, several
    cdef Vote a = Vote(Ends(x, p, d), self.arg[2].array, work, &floor[0], &winner[0], has_own(self))
    read_numbers(self, 0, a.own, lower)
    read_numbers(self, 1, a.own, upper)
    sums(s, weigh, &a, 1, count)
    for k in range(W):
        wanted = lower[k] if count[k] < lower[k] else upper[k] if count[k] > upper[k] else count[k]
        is_wrong = 1.0 if wanted != count[k] else 0.0
        only_one[k], several[k] = is_wrong if wanted == 1.0 else 0.0, wanted - count[k] if wanted > 1.0 else 0.0
        floor[k], winner[k] = INFINITY if (wanted != count[k]) & (wanted <= 1.0) else 0.0, -1.0
    if any_of(only_one):
        find_winners(<double *>work, s.n, only_one, winner)
    if any_of(several):
        for k in range(W):
            if several[k]:
                flip(<double *>work + k, s.n, <Py_ssize_t>several[k], <double *>(work + block_size(s)))
    deliver_by(s, decide, &a, d, length)
    return 0
