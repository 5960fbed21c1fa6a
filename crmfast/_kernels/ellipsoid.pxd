# Projections on ellipsoids. sets/_ellipsoid.py derives the iteration.
#
# The arguments are: the center; the semi-axes a; their offsets and ratios m / a, for the least one m; a / m; the index
# of m; the largest semi-axis; whether it is rotated; and if so the matrix of axes and its transpose.

from libc.math cimport INFINITY

from crmfast._core cimport Projector, has_own, number_at
from crmfast._simd.vector cimport (
    COLUMNS, EPSILON, VW, Space, W, any_of, block_size, clear, copy, datum, datum_at, each, entry, fill, first,
    flattened, get, if_less, inverse_power, is_set, lane, last, mask, modulus, norm, pick, put, root, set_flag, splat,
    spread, sums, update, vabs, vec, where, whole
)

cdef extern from *:
    const double NUDGE "0x1p-300"
    const double NUDGE_SHOWS "0x1p-200"
    const double OVERSTEP "0x1p-40"

cdef enum:
    MOST_STEPS = 500

ctypedef struct Secular:  # g = y / (scale * offset + t * ratio) must have length 1
    const vec *y
    const double *offset
    const double *ratio
    const double *scale
    const double *t
    bint own


cdef inline void combine(const Space *s, const double *rows, const vec *weights, vec *out) noexcept nogil:
    """out = the sum of the rows of a square matrix, each times its entry of the weights."""
    cdef Py_ssize_t stride = (s.n + 7) & -8
    clear(s, out)
    for i in range(s.n):
        for j in range(first(s), last(s)):
            out[j] = out[j] + each(<const double *>weights + i * W, j) * entry(rows + i * stride, j)


cdef inline void magnitude(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    terms[0] = vabs((<const vec *>context)[j])


cdef inline void square_and_slopes(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Secular *a = <const Secular *>context
    cdef vec moving = each(a.t, j) * datum(a.ratio, j, a.own)
    cdef vec inverse = splat(1.0) / (each(a.scale, j) * datum(a.offset, j, a.own) + moving)
    cdef vec g = a.y[j] * inverse
    terms[0] = g * g
    terms[1] = terms[0] * (moving * inverse)
    terms[2] = terms[1] * (moving * inverse)


cdef inline void raise_to_bounds(const Space *s, const Secular *a, const double *stretch, double *low) noexcept nogil:
    """Raise `low` to the least t at which no entry of g exceeds 1."""
    cdef vec top, bound
    for column in range(<Py_ssize_t>COLUMNS):
        top = each(low, column)
        for i in range(last(s) // COLUMNS):
            j = i * COLUMNS + column
            bound = (vabs(a.y[j]) - each(a.scale, j) * datum(a.offset, j, a.own)) * datum(stretch, j, a.own)
            top = if_less(top, bound, bound, top)
        if W > 1:
            (<vec *>low)[column] = top
        else:
            for k in range(VW):
                low[0] = max(low[0], (<double *>&top)[k])


cdef inline void find_root(const Space *s, const Secular *a, const double *low, double *t) noexcept nogil:
    """Solve 1 / |g| = 1. A lane that has finished keeps its t while the others go on."""
    cdef double found[3 * W]
    cdef double live[W]
    cdef double steepest = -INFINITY
    cdef lane excess, inverse, growth, now, ahead
    cdef mask moves
    fill(live, 1.0)
    for _ in range(MOST_STEPS):
        sums(s, square_and_slopes, a, 3, found)
        for c in range(COLUMNS):
            excess, inverse, now = root(get(found, c)) - 1.0, spread(1.0) / get(&found[W], c), get(t, c)
            growth = excess * (get(found, c) * inverse)
            ahead = pick(modulus(growth) < 0.25, growth * (get(&found[2 * W], c) * inverse) - excess, OVERSTEP)
            ahead = (now + now * growth) + (1.5 * now * growth) * ahead
            ahead = pick(ahead > get(low, c), ahead, get(low, c))
            moves = is_set(live, c) & (modulus(excess) > 2.0 * EPSILON) & (growth >= steepest)
            update(t, c, moves, ahead)
            set_flag(live, c, moves & (ahead != now) & (growth * growth * modulus(excess) > EPSILON / 16.0))
        if not any_of(live):
            break
        steepest = -0.5


cdef inline Py_ssize_t shortest_axis(const Projector *self, Py_ssize_t k, bint own) noexcept nogil:
    return <Py_ssize_t>number_at(self, 5, k, own)


cdef inline void put_back(const Projector *self, const double *across, vec *y, bint own) noexcept nogil:
    """Where each lane has a shortest axis of its own, the entries along those are worked on in a copy."""
    for k in range(W if own else 0):
        (<double *>y)[shortest_axis(self, k, own) * W + k] = across[k]


cdef inline void onto_ellipsoid(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                vec *work, bint solid, bint rotated, bint own) noexcept nogil:
    cdef const double *center = self.arg[0].array
    cdef const double *semi_axes = self.arg[1].array
    cdef double[W] scale, unscale, least, low, t, given, nudged, outside
    cdef vec *y = work
    cdef vec *other = work + block_size(s) if rotated else d
    cdef vec *relative = other if rotated else y
    cdef double *across = &nudged[0] if own else <double *>y + shortest_axis(self, 0, False) * W
    cdef Secular a = Secular(y, self.arg[2].array, self.arg[3].array, &scale[0], &t[0], own)
    cdef vec g
    cdef lane nudge

    for j in range(first(s), last(s)):
        relative[j] = x[j] - datum(center, j, own)
    if rotated:
        combine(s, self.arg[9].array, relative, y)
    sums(s, magnitude, y, 1, scale)
    for k in range(W):
        scale[k] = inverse_power(scale[k] + number_at(self, 6, k, own))
        least[k] = scale[k] * datum_at(semi_axes, shortest_axis(self, k, own), k, own)
        low[k] = least[k] if solid else 0.0
    for j in range(first(s), last(s)):
        y[j] = each(scale, j) * y[j]
    for k in range(W if own else 0):
        across[k] = (<double *>y)[shortest_axis(self, k, own) * W + k]
    for c in range(COLUMNS):
        nudge = NUDGE * get(least, c)
        put(given, c, get(across, c))
        update(across, c, modulus(get(given, c)) < nudge, pick(get(given, c) < 0.0, -nudge, nudge))
    put_back(self, across, y, own)

    raise_to_bounds(s, &a, self.arg[4].array, low)
    for c in range(COLUMNS):
        put(t, c, pick(get(low, c) > get(least, c), get(low, c), get(least, c)))
    find_root(s, &a, low, t)

    for c in range(COLUMNS):
        update(across, c, get(t, c) > NUDGE_SHOWS * get(least, c), get(given, c))
        put(outside, c, pick(get(t, c) == get(least, c), 0.0 if solid else 1.0, 1.0))
    put_back(self, across, y, own)
    for k in range(W):
        unscale[k] = inverse_power(scale[k])
    for j in range(first(s), last(s)):
        g = y[j] / (each(scale, j) * datum(a.offset, j, a.own) + each(t, j) * datum(a.ratio, j, a.own))
        y[j] = datum(semi_axes, j, own) * g
        other[j] = (((each(least, j) - each(t, j)) * datum(a.ratio, j, a.own)) * g) * each(unscale, j)
    if rotated and any_of(outside):
        combine(s, self.arg[8].array, other, d)
        combine(s, self.arg[8].array, y, other)
        y = other
    else:
        copy(s, other, d)
    for j in range(first(s), last(s)):
        p[j] = where(outside, j, datum(center, j, own) + y[j], x[j])
    norm(s, d, length)


cdef inline flattened dispatch(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                               vec *work, bint solid) noexcept nogil:
    """Let the compiler know the length of points in the plane."""
    cdef Space plane = whole(2)
    if s.n == 2 and not has_own(self):
        onto_ellipsoid(self, &plane, x, p, d, length, work, solid, self.arg[7].count, False)
    else:
        onto_ellipsoid(self, s, x, p, d, length, work, solid, self.arg[7].count, has_own(self))


cdef inline int project_ellipsoid_surface(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                          double *length, vec *work) except -1 nogil:
    dispatch(self, s, x, p, d, length, work, False)
    return 0


cdef inline int project_ellipsoid(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                  vec *work) except -1 nogil:
    dispatch(self, s, x, p, d, length, work, True)
    return 0
