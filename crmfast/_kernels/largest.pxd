# The projection that keeps the largest entries. No rounding enters the choice, so any algorithm makes the same.

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from crmfast._core cimport Projector
from crmfast._kernels.entrywise cimport modulus
from crmfast._simd.shuffle cimport collect
from crmfast._simd.vector cimport (
    COLUMNS, Ends, Space, W, clear_padding, deliver, deliver_by, first, hand_over, if_equal, if_less, last, padded,
    position, splat, vabs, vec, vectors
)

cdef enum:
    SHORT = 32  # up to here, comparing all pairs of entries is fastest
    SAMPLE = 256
    BUCKETS = 256

ctypedef struct Cut:  # keep the entries whose key is above `level`, and those at it that lie before `end`
    const vec *keys
    Ends ends
    double level, end
    bint nonnegative


cdef inline vec key_of(vec value, bint nonnegative) noexcept nogil:
    return if_less(splat(0.0), value, value, splat(0.0)) if nonnegative else vabs(value)


cdef inline uint64_t bits_of(const double *value) noexcept nogil:
    """Positive doubles are ordered as their bits are."""
    cdef uint64_t bits = 0
    memcpy(&bits, value, 8)
    return bits


cdef inline double select(double *keys, Py_ssize_t count, Py_ssize_t *rank, Py_ssize_t *ties) noexcept nogil:
    """The rank-th largest of keys without a sign. `rank` becomes its rank among its `ties`. It overwrites the keys.

    Each round spreads the range of the bits over buckets and goes on with one of them. So there are at most 16 rounds,
    whatever the keys.
    """
    cdef Py_ssize_t sizes[BUCKETS]
    cdef uint64_t low, high, bucket, buckets
    cdef Py_ssize_t kept
    cdef int shift
    while True:
        low = high = bits_of(keys)
        for i in range(count):
            low, high = min(low, bits_of(keys + i)), max(high, bits_of(keys + i))
        if low == high:
            ties[0] = count
            return keys[0]
        buckets, shift = BUCKETS if count > 128 else 64 if count > 16 else 16, 0
        for power in range(5, -1, -1):
            shift += (1 << power) if (high - low) >> (shift + (1 << power)) >= buckets // 2 else 0
        memset(sizes, 0, buckets * sizeof(Py_ssize_t))
        for i in range(count):
            sizes[(bits_of(keys + i) - low) >> shift] += 1
        bucket = (high - low) >> shift
        while sizes[bucket] < rank[0]:
            rank[0] -= sizes[bucket]
            bucket -= 1
        kept = 0
        for i in range(count):
            high = bits_of(keys + i)
            keys[kept] = keys[i]
            kept += (high - low) >> shift == bucket
        count = kept


cdef inline Py_ssize_t gather(const double *values, Py_ssize_t n, bint nonnegative, double floor,
                              double *keys) noexcept nogil:
    """Collect the keys above a floor that is 0 or more."""
    cdef Py_ssize_t count = 0
    cdef const vec *block = <const vec *>values
    for j in range(vectors(padded(n))):
        count += collect(block[j] if nonnegative else vabs(block[j]), floor, keys + count)
    return count


cdef inline double guess_floor(const double *values, Py_ssize_t n, Py_ssize_t kept, bint nonnegative,
                               double *sample) noexcept nogil:
    """A number that, going by a sample, somewhat more than `kept` keys exceed."""
    cdef double expected = <double>kept * SAMPLE / n
    cdef Py_ssize_t rank = <Py_ssize_t>(expected + 2.5 * sqrt(expected)) + 3, ties, count, at = 0
    cdef Py_ssize_t stride = <Py_ssize_t>(0.6180339887498949 * n) | 1  # no period of an image is in step with this
    if n < 4 * SAMPLE or 2 * rank > SAMPLE:
        return 0.0
    for i in range(SAMPLE):
        sample[i] = values[at]
        at += stride - n if at + stride >= n else stride
    count = gather(sample, SAMPLE, nonnegative, 0.0, sample)
    return select(sample, count, &rank, &ties) if count >= rank else 0.0


cdef inline void find_cut(Cut *cut, Py_ssize_t n, Py_ssize_t kept, double *keys) noexcept nogil:
    cdef const double *values = <const double *>cut.keys
    cdef double floor = guess_floor(values, n, kept, cut.nonnegative, keys)
    cdef Py_ssize_t count, ties, end = 0
    while True:
        count = gather(values, n, True, floor, keys) if cut.nonnegative else gather(values, n, False, floor, keys)
        if count >= kept or floor == 0.0:
            break
        floor = 0.0
    if kept == 0 or count < kept:
        cut.level, cut.end = 0.0 if kept else INFINITY, 0.0
        return
    cut.level, cut.end = select(keys, count, &kept, &ties), n
    if kept < ties:
        while kept:
            kept -= (values[end] if cut.nonnegative else fabs(values[end])) == cut.level
            end += 1
        cut.end = end


cdef inline void apply_cut(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Cut *cut = <const Cut *>context
    cdef vec zero = splat(0.0), level = splat(cut.level), key = key_of(cut.keys[j], cut.nonnegative)
    cdef vec tied = if_equal(key, level, if_less(position(j), splat(cut.end), cut.ends.x[j], zero), zero)
    terms[0] = hand_over(&cut.ends, j, if_less(level, key, cut.ends.x[j], tied))


cdef inline void keep_by_rank(const Space *s, const vec *x, const vec *keys, double kept, vec *out) noexcept nogil:
    """Keep each entry that fewer than `kept` others come before."""
    cdef vec zero = splat(0.0), one = splat(1.0), key, other, ahead
    for j in range(first(s), last(s)):
        key, ahead = keys[j], zero
        if W == 1:
            for i in range(s.n):
                other = splat((<const double *>keys)[i])
                ahead = ahead + if_equal(key, other, if_less(splat(i), position(j), one, zero),
                                         if_less(key, other, one, zero))
        else:
            for i in range(j // COLUMNS):
                ahead = ahead + if_less(keys[i * COLUMNS + j % COLUMNS], key, zero, one)
            for i in range(j // COLUMNS + 1, s.n):
                ahead = ahead + if_less(key, keys[i * COLUMNS + j % COLUMNS], one, zero)
        out[j] = if_less(ahead, splat(kept), if_less(zero, key, x[j], zero), zero)


cdef inline int project_sparse(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                               vec *work) except -1 nogil:
    """Arguments: the doubles to keep, nonnegative, and whether points are complex: then both parts have one key."""
    cdef Cut cut = Cut(x, Ends(x, p, d), 0.0, 0.0, self.arg[1].count)
    cdef const double *point = <const double *>x
    cdef double *moduli = <double *>d
    cdef Py_ssize_t at
    if self.arg[2].count:
        for i in range(s.n // 2):
            for k in range(W):
                at = 2 * i * W + k
                moduli[at] = moduli[at + W] = modulus(point[at], point[at + W])
        clear_padding(s, d)
        cut.keys = d
    if W > 1 or s.n <= SHORT:
        for j in range(first(s), last(s)):
            work[j] = key_of(cut.keys[j], cut.nonnegative)
        keep_by_rank(s, x, work, self.arg[0].count, d)
        deliver(s, x, p, d, length)
    else:
        find_cut(&cut, s.n, self.arg[0].count, <double *>work)
        cut_and_measure(s, cut, length)
    return 0


cdef inline void cut_and_measure(const Space *s, Cut cut, double *length) noexcept nogil:
    """It takes a copy of the cut, which the compiler can then keep in registers."""
    deliver_by(s, apply_cut, &cut, cut.ends.d, length)
