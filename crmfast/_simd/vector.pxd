# Arithmetic on blocks of points, written once for a single solve and for a batch.
#
# A block holds W points: entry i of point k is double number i * W + k. _core.pyx is compiled with W = 1 and
# with W = the lanes of a batch. Either way a block is an array of `vec`, and a loop over it is
#
#     for j in range(first(s), last(s)):
#         out[j] = x[j] + each(factor, j) * entry(normal, j)
#
# where `factor` has one number for each point and `normal` one for each entry. With W = 1 a block is padded with
# zeros to a multiple of 8 entries, and whoever writes a block leaves zeros there. Flags are doubles, 0 or 1.
#
# Numbers with one value for each point are arrays of W doubles, and compilers vectorise simple loops over them. A loop
# with many choices is written with `lane` and `mask`, which are vectors on lanes and plain scalars for one point:
#
#     for c in range(COLUMNS):
#         put(best, c, pick(get(residual, c) < get(best, c), get(residual, c), get(best, c)))

from libc.math cimport sqrt

cdef extern from "_simd/simd.h" nogil:
    enum:
        W "CRM_W"
        VW "CRM_VW"  # doubles in a vec
        COLUMNS "CRM_COLUMNS"  # on lanes, entry i of all points is the vecs i * COLUMNS to (i + 1) * COLUMNS
        CHUNK "CRM_CHUNK"
        MOST_SUMS "CRM_MOST_SUMS"

    ctypedef double vec "crm_vec"  # takes + - * with a vec or a double and / with a vec; declare its variables

    ctypedef double lane "crm_lane"  # like vec; comparing gives a mask
    ctypedef int mask "crm_mask"  # takes & and |
    ctypedef void flattened "CRM_FLATTEN void"  # as a return type: inline all that the function calls
    ctypedef void outlined "CRM_OUTLINE void"  # never inline it, so that its loops have the registers to themselves
    ctypedef void inlined "CRM_ALWAYS void"  # always inline it, as a function that takes a `Term` needs

    ctypedef struct PointThreads "crm_threads":
        long size
        double *boards[2]

    ctypedef struct Space "crm_space":
        Py_ssize_t n, lo, hi
        PointThreads *threads
        int rank
        unsigned idle
        void *company

    ctypedef void (*Term "crm_term")(const void *context, Py_ssize_t j, vec *terms) noexcept nogil

    Py_ssize_t padded "crm_padded"(Py_ssize_t n)  # entries with padding
    Py_ssize_t vectors "crm_vectors"(Py_ssize_t entries)
    vec splat "crm_splat"(double value)
    vec entry "crm_entry"(const double *shared, Py_ssize_t j)
    vec each "crm_each"(const double *values, Py_ssize_t j)
    vec load_tail "crm_load_tail"(const double *values, Py_ssize_t i, Py_ssize_t n)  # from i on; zeros from n on
    vec position "crm_position"(Py_ssize_t j)  # the index i of each entry
    vec if_less "crm_if_less"(vec a, vec b, vec yes, vec no)
    vec if_equal "crm_if_equal"(vec a, vec b, vec yes, vec no)
    vec vsqrt "crm_sqrt"(vec v)
    vec vabs "crm_abs"(vec v)
    lane get "crm_get"(const double *values, Py_ssize_t c)
    void put "crm_put"(double *values, Py_ssize_t c, lane value)
    lane spread "crm_spread"(double value)
    lane pick "crm_pick"(mask test, lane yes, lane no)
    mask unless "crm_not"(mask test)
    unsigned lanes_of "crm_lanes_of"(mask test)  # bit k is set if it holds in lane k of the vector
    lane root "crm_lane_sqrt"(lane value)
    lane modulus "crm_lane_abs"(lane value)
    bint any_of "crm_any"(const double *flags)
    unsigned bits_of "crm_bits_of"(const double *flags)  # bit k is set if flag k is
    int lowest_bit "crm_lowest_bit"(unsigned bits)
    void prefetch "crm_prefetch"(const void *at, size_t bytes)  # what lies so far on, which need not exist
    double inverse_power "crm_inverse_power"(double value)
    # Up to MOST_SUMS sums in one pass: sum c of point k goes to out[c * W + k]. `term` is an inline function.
    void sums "crm_sums"(const Space *s, Term term, const void *context, int count, double *out)
    long read_flag "crm_read"(long *at)
    long raise_flag "crm_add"(long *at, long amount)
    double seconds "crm_seconds"()
    void wait "crm_threads_wait"(PointThreads *team)
    void run_threads "crm_threads_run"(PointThreads *team, long wanted, void (*job)(void *, int) noexcept nogil,
                                       void *argument)

    const double EPSILON "0x1p-53"
    const double SMALL_SQUARE "0x1p-800"
    const double LARGE_SQUARE "0x1p800"
    const double RESCUE "0x1p600"  # brings any sum of squares outside those two back into range
    const double SMALL "0x1p-200"
    const double LARGE "0x1p200"


ctypedef struct Operands:
    const vec *x
    const vec *y
    const double *shared
    const double *scale

ctypedef struct Delivery:
    const vec *x
    vec *p
    vec *d

ctypedef struct Ends:  # what a kernel reads and writes
    const vec *x
    vec *p
    vec *d


cdef inline Space whole(Py_ssize_t n) noexcept nogil:
    """The space of points with n entries, for one thread."""
    return Space(n, 0, padded(n), NULL, 0, 0, NULL)


cdef inline Py_ssize_t first(const Space *s) noexcept nogil:
    return vectors(s.lo) if W == 1 else 0


cdef inline Py_ssize_t last(const Space *s) noexcept nogil:
    return vectors(s.hi)


cdef inline Py_ssize_t block_size(const Space *s) noexcept nogil:
    """The vecs in a block."""
    return vectors(padded(s.n))


cdef inline vec datum(const double *data, Py_ssize_t j, bint own) noexcept nogil:
    """`entry` of a set's vector, which is a block if each lane has its `own`."""
    return (<const vec *>data)[j] if W > 1 and own else entry(data, j)


cdef inline double datum_at(const double *data, Py_ssize_t i, Py_ssize_t k, bint own) noexcept nogil:
    """Entry i of that vector for point k."""
    return data[i * W + k] if W > 1 and own else data[i]


cdef inline bint moderate(double length) noexcept nogil:
    return (length > SMALL) & (length < LARGE)


cdef inline mask all_moderate(lane length) noexcept nogil:
    return (length > SMALL) & (length < LARGE)


cdef inline bint some(mask test) noexcept nogil:
    return lanes_of(test) != 0


cdef inline mask is_set(const double *flags, Py_ssize_t c) noexcept nogil:
    return get(flags, c) != 0.0


cdef inline void set_flag(double *flags, Py_ssize_t c, mask value) noexcept nogil:
    put(flags, c, pick(value, 1.0, 0.0))


cdef inline void update(double *values, Py_ssize_t c, mask test, lane value) noexcept nogil:
    put(values, c, pick(test, value, get(values, c)))


cdef inline double scale_for(double length) noexcept nogil:
    """A power of two that makes products of such lengths safe: 1, unless they are extreme."""
    return 1.0 if moderate(length) else inverse_power(length)


cdef inline double larger(double a, double b) noexcept nogil:
    """The maximum, or NaN if either is."""
    return a if (a > b) | (a != a) else b


cdef inline vec where(const double *flags, Py_ssize_t j, vec yes, vec no) noexcept nogil:
    return if_equal(each(flags, j), splat(0.0), no, yes)


cdef inline bint all_of(const double *flags) noexcept nogil:
    cdef double missing[W]
    for k in range(W):
        missing[k] = 1.0 - flags[k]
    return not any_of(missing)


cdef inline void fill(double *values, double value) noexcept nogil:
    for k in range(W):
        values[k] = value


cdef inline void clear(const Space *s, vec *x) noexcept nogil:
    for j in range(first(s), last(s)):
        x[j] = splat(0.0)


cdef inline void clear_padding(const Space *s, vec *x) noexcept nogil:
    """For code that writes a block entry by entry."""
    for i in range(s.n, padded(s.n)):
        (<double *>x)[i] = 0.0


cdef inline void copy(const Space *s, const vec *x, vec *out) noexcept nogil:
    if x != out:
        for j in range(first(s), last(s)):
            out[j] = x[j]


cdef inline void copy_where(const Space *s, const double *flags, const vec *x, vec *out) noexcept nogil:
    if any_of(flags):
        for j in range(first(s), last(s)):
            out[j] = x[j] if W == 1 else where(flags, j, x[j], out[j])


cdef inline void add(const Space *s, const vec *x, double factor, const vec *y, vec *out) noexcept nogil:
    """out = x + factor * y"""
    for j in range(first(s), last(s)):
        out[j] = x[j] + factor * y[j]


cdef inline void _product(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Operands *a = <const Operands *>context
    terms[0] = (each(a.scale, j) * a.x[j]) * (each(a.scale, j) * a.y[j])


cdef inline void dot(const Space *s, const vec *x, const vec *y, const double *scale, double *out) noexcept nogil:
    """(scale x) · (scale y)"""
    cdef Operands a = Operands(x, y, NULL, scale)
    sums(s, _product, &a, 1, out)


cdef inline void _shared_product(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Operands *a = <const Operands *>context
    terms[0] = a.x[j] * entry(a.shared, j)


cdef inline void dot_shared(const Space *s, const vec *x, const double *shared, double *out) noexcept nogil:
    cdef Operands a = Operands(x, NULL, shared, NULL)
    sums(s, _shared_product, &a, 1, out)


cdef inline void _own_product(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Operands *a = <const Operands *>context
    terms[0] = a.x[j] * a.y[j]


cdef inline void dot_own(const Space *s, const vec *x, const double *data, bint own, double *out) noexcept nogil:
    """The product with a set's vector, as `datum` reads it."""
    cdef Operands a = Operands(x, <const vec *>data, NULL, NULL)
    if W > 1 and own:
        sums(s, _own_product, &a, 1, out)
    else:
        dot_shared(s, x, data, out)


cdef inline void _square(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Operands *a = <const Operands *>context
    terms[0] = a.x[j] * a.x[j]


cdef inline void _square_between(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Operands *a = <const Operands *>context
    cdef vec e = a.x[j] - a.y[j]
    terms[0] = e * e


cdef inline void _square_from_shared(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Operands *a = <const Operands *>context
    cdef vec e = a.x[j] - entry(a.shared, j)
    terms[0] = e * e


cdef inline void _rescued_square(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Operands *a = <const Operands *>context
    cdef vec e = a.x[j]
    if a.y != NULL:
        e = e - a.y[j]
    if a.shared != NULL:
        e = e - entry(a.shared, j)
    e = each(a.scale, j) * e
    terms[0] = e * e


cdef inline void _rescue(const Space *s, const vec *x, const vec *y, const double *shared,
                         double *squares) noexcept nogil:
    cdef double scale[W]
    cdef Operands a = Operands(x, y, shared, &scale[0])
    for k in range(W):
        scale[k] = RESCUE if squares[k] <= SMALL_SQUARE else 1.0 / RESCUE if squares[k] >= LARGE_SQUARE else 1.0
    sums(s, _rescued_square, &a, 1, squares)
    for k in range(W):
        squares[k] = sqrt(squares[k]) / scale[k]


cdef inline void take_roots(const Space *s, const vec *x, const vec *y, const double *shared,
                            double *squares) noexcept nogil:
    """Turn the sums of squares of x - y - shared (NULL for 0) into norms, summing again if they left the range."""
    cdef double extreme[W]
    for k in range(W):
        extreme[k] = 1.0 if (squares[k] <= SMALL_SQUARE) | (squares[k] >= LARGE_SQUARE) else 0.0
    if any_of(extreme):
        _rescue(s, x, y, shared, squares)
    else:
        for k in range(W):
            squares[k] = sqrt(squares[k])


cdef inline void norm(const Space *s, const vec *x, double *out) noexcept nogil:
    cdef Operands a = Operands(x, NULL, NULL, NULL)
    sums(s, _square, &a, 1, out)
    take_roots(s, x, NULL, NULL, out)


cdef inline void distance(const Space *s, const vec *x, const vec *y, double *out) noexcept nogil:
    cdef Operands a = Operands(x, y, NULL, NULL)
    sums(s, _square_between, &a, 1, out)
    take_roots(s, x, y, NULL, out)


cdef inline void distance_shared(const Space *s, const vec *x, const double *shared, double *out) noexcept nogil:
    cdef Operands a = Operands(x, NULL, shared, NULL)
    sums(s, _square_from_shared, &a, 1, out)
    take_roots(s, x, NULL, shared, out)


cdef inline void squares_from(const Space *s, const vec *x, const double *data, bint own, double *out) noexcept nogil:
    """|x - a set's vector|², which may leave the range."""
    cdef Operands a = Operands(x, <const vec *>data, data, NULL)
    if W > 1 and own:
        sums(s, _square_between, &a, 1, out)
    else:
        sums(s, _square_from_shared, &a, 1, out)


cdef inline vec hand_over(const Ends *ends, Py_ssize_t j, vec nearest) noexcept nogil:
    """Write vec j of a projection and of its displacement, and return the squares of the latter."""
    cdef vec step = nearest - ends.x[j]
    ends.d[j] = step
    ends.p[j] = nearest
    return step * step


cdef inline inlined deliver_by(const Space *s, Term term, const void *context, const vec *d,
                               double *length) noexcept nogil:
    """Finish a kernel in one pass, with a term that calls `hand_over`."""
    sums(s, term, context, 1, length)
    take_roots(s, d, NULL, NULL, length)


cdef inline void _left_in_d(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    terms[0] = hand_over(<const Ends *>context, j, (<const Ends *>context).d[j])


cdef inline void _delivered(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Delivery *a = <const Delivery *>context
    cdef vec nearest = a.d[j], d = nearest - a.x[j]
    a.d[j], a.p[j] = d, nearest
    terms[0] = d * d


cdef inline void deliver(const Space *s, const vec *x, vec *p, vec *d, double *length) noexcept nogil:
    """Finish a kernel that has left the projection in d. If p is NULL, the kernel's caller does that."""
    cdef Delivery a = Delivery(x, p, d)
    if p != NULL:
        sums(s, _delivered, &a, 1, length)
        take_roots(s, d, NULL, NULL, length)


cdef inline void _arrived(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Delivery *a = <const Delivery *>context
    cdef vec d = a.d[j]
    a.p[j] = a.x[j] + d
    terms[0] = d * d


cdef inline void arrive(const Space *s, const vec *x, vec *p, vec *d, double *length) noexcept nogil:
    """Finish a kernel that has found the displacement."""
    cdef Delivery a = Delivery(x, p, d)
    sums(s, _arrived, &a, 1, length)
    take_roots(s, d, NULL, NULL, length)
