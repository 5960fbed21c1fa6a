# The projection on the positive semidefinite cone, for matrices that are too small to repay LAPACK's overhead.
#
# Householder's reflections make the matrix tridiagonal, and QR steps with Wilkinson's shift diagonalise that. A
# Hermitian A + iB is treated as the real [[A, -B], [B, A]]. Vectors only ever combine rows entry by entry, so all
# instruction sets give the same bits. The twin is sets/_eigen.py.

from libc.math cimport INFINITY, NAN, copysign, fabs, sqrt

from crmfast._core cimport Projector
from crmfast._simd.vector cimport (
    EPSILON, VW, Space, clear_padding, deliver, if_less, inverse_power, outlined, padded, position, splat, vec
)

cdef extern from *:
    const double NEGLIGIBLE "0x1p-100"  # beside the largest entry, which is scaled to about 1
    const double LEAST_SQUARE "0x1p-900"

cdef enum:
    STEPS = 30  # for each eigenvalue, at most; two are usual

ctypedef struct Eigen:
    Py_ssize_t n, stride
    double *rows  # the matrix; then the reflections' vectors; then the eigenvectors
    double *other  # a second matrix
    double *diagonal
    double *beside  # entry k joins k and k + 1
    double *weights  # of the reflections
    double *spare


cdef inline Py_ssize_t vecs_for(Py_ssize_t entries) noexcept nogil:
    return (entries + VW - 1) // VW


cdef inline outlined combine(const double *rows, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t entries,
                             const double *weights, Py_ssize_t skip, double *out) noexcept nogil:
    """out = the sum, in turn, of weights[r * skip] times row r."""
    cdef Py_ssize_t j = 0
    cdef vec totals[4]
    while j + 4 <= vecs_for(entries):
        for k in range(4):
            totals[k] = splat(0.0)
        for r in range(count):
            for k in range(4):
                totals[k] = totals[k] + weights[r * skip] * (<const vec *>(rows + r * stride))[j + k]
        for k in range(4):
            (<vec *>out)[j + k] = totals[k]
        j += 4
    for j in range(j, vecs_for(entries)):
        totals[0] = splat(0.0)
        for r in range(count):
            totals[0] = totals[0] + weights[r * skip] * (<const vec *>(rows + r * stride))[j]
        (<vec *>out)[j] = totals[0]


cdef inline double inner(const double *x, const double *y, Py_ssize_t n) noexcept nogil:
    cdef double total = 0.0
    for i in range(n):
        total += x[i] * y[i]
    return total


cdef inline void make_tridiagonal(Eigen e) noexcept nogil:
    """From the last row up. Row k is left with the v of a reflection I - weights[k] v vᵀ of the first k entries."""
    cdef double *v
    cdef vec *row
    cdef vec *w = <vec *>e.spare
    cdef double square, near, length, weight, along, a, b
    cdef Py_ssize_t k, width
    for k in range(e.n - 1, 0, -1):
        v, width = e.rows + k * e.stride, vecs_for(k)
        square, near = inner(v, v, k - 1), v[k - 1]
        e.diagonal[k], e.beside[k - 1], e.weights[k] = v[k], near, 0.0
        if square < LEAST_SQUARE:
            continue
        length = copysign(sqrt(square + near * near), near)
        e.beside[k - 1], v[k - 1] = -length, near + length
        e.weights[k] = weight = 1.0 / (length * v[k - 1])
        for i in range(k, width * VW):
            v[i] = 0.0
        combine(e.rows, e.stride, k, k, v, 1, e.spare)
        along = 0.5 * weight * inner(v, e.spare, k)
        for j in range(width):
            w[j] = if_less(position(j), splat(k), weight * (w[j] - along * (<vec *>v)[j]), splat(0.0))
        for i in range(k):
            row, a, b = <vec *>(e.rows + i * e.stride), v[i], e.spare[i]
            for j in range(width):
                row[j] = row[j] - (a * w[j] + b * (<vec *>v)[j])
    e.diagonal[0] = e.rows[0]


cdef inline void multiply_reflections(Eigen e) noexcept nogil:
    """Leave in the rows the basis in which the matrix is tridiagonal."""
    cdef const double *v
    cdef vec *row
    cdef double factor
    for i in range(e.n):
        for j in range(vecs_for(e.n)):
            (<vec *>(e.other + i * e.stride))[j] = splat(0.0)
        e.other[i * e.stride + i] = 1.0
    for k in range(2, e.n):
        if e.weights[k] != 0.0:
            v = e.rows + k * e.stride
            combine(e.other, e.stride, k, k, v, 1, e.spare)
            for i in range(k):
                row, factor = <vec *>(e.other + i * e.stride), e.weights[k] * v[i]
                for j in range(vecs_for(k)):
                    row[j] = row[j] - factor * (<vec *>e.spare)[j]
    for i in range(e.n):
        for j in range(e.n):
            e.rows[i * e.stride + j] = e.other[j * e.stride + i]


cdef inline void take_qr_step(Eigen e, Py_ssize_t low, Py_ssize_t high) noexcept nogil:
    """Chase a bulge down the part from low to high, and rotate the rows alike."""
    cdef double *d = e.diagonal
    cdef double half = 0.5 * (d[high - 1] - d[high]), square = e.beside[high - 1] * e.beside[high - 1]
    cdef double x = d[low] - (d[high] - square / (half + copysign(sqrt(half * half + square), half)))
    cdef double here = d[low], link = e.beside[low], bulge = link, r, c, s, t
    cdef vec *upper
    cdef vec *lower
    cdef vec a, b
    for k in range(low, high):
        square = x * x + bulge * bulge
        r, c, s = x, 1.0, 0.0
        if square >= LEAST_SQUARE:
            r = sqrt(square)
            c, s = x / r, bulge / r
        if k > low:
            e.beside[k - 1] = r
        t = s * (d[k + 1] - here) + c * (2.0 * link)
        d[k], here, x = here + s * t, d[k + 1] - s * t, c * t - link
        if k + 1 < high:
            bulge, link = s * e.beside[k + 1], c * e.beside[k + 1]
        upper, lower = <vec *>(e.rows + k * e.stride), <vec *>(e.rows + (k + 1) * e.stride)
        for j in range(vecs_for(e.n)):
            a, b = upper[j], lower[j]
            upper[j] = c * a + s * b
            lower[j] = c * b - s * a
    d[high], e.beside[high - 1] = here, x


cdef inline bint is_joined(Eigen e, Py_ssize_t k) noexcept nogil:
    return fabs(e.beside[k]) > EPSILON * (fabs(e.diagonal[k]) + fabs(e.diagonal[k + 1])) + NEGLIGIBLE


cdef inline bint diagonalise(Eigen e) noexcept nogil:
    cdef Py_ssize_t high = e.n - 1, low
    for _ in range(STEPS * e.n):
        while high and not is_joined(e, high - 1):
            high -= 1
        if not high:
            return True
        low = high - 1
        while low and is_joined(e, low - 1):
            low -= 1
        take_qr_step(e, low, high)
    return False


cdef inline bint sum_one_side(Eigen e) noexcept nogil:
    """Leave in `other` the positive part, or minus the negative part, and return whether it is the latter.

    That is cheaper if it has the lower rank, and as accurate unless it is the larger.
    """
    cdef Py_ssize_t negative = 0, count = 0
    cdef double least = 0.0, most = 0.0, value
    for i in range(e.n):
        negative, least, most = negative + (e.diagonal[i] < 0.0), min(least, e.diagonal[i]), max(most, e.diagonal[i])
    cdef bint is_negative = (2 * negative < e.n) & (-least <= most)
    for i in range(e.n):
        value = -e.diagonal[i] if is_negative else e.diagonal[i]
        for j in range(vecs_for(e.n)):
            (<vec *>(e.rows + count * e.stride))[j] = sqrt(fabs(value)) * (<vec *>(e.rows + i * e.stride))[j]
        count += value > 0.0
    for i in range(e.n):
        combine(e.rows, e.stride, count, e.n, e.rows + i, e.stride, e.other + i * e.stride)
    return is_negative


cdef inline double take_hermitian_part(const double *x, Py_ssize_t n, Py_ssize_t parts, double *out) noexcept nogil:
    """Return its largest real or imaginary part, or NaN."""
    cdef double largest = 0.0, doubt = 0.0, value
    for part in range(parts):
        for i in range(n):
            for j in range(n):
                value = 0.5 * x[(i * n + j) * parts + part] + (0.5 - part) * x[(j * n + i) * parts + part]
                out[(i * n + j) * parts + part] = value
                largest, doubt = max(largest, fabs(value)), doubt + (value - value)
    return largest + doubt


cdef inline int project_semidefinite(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                     double *length, vec *work) except -1 nogil:
    """Arguments: the rows of a point, and 2 if it is complex, or else 1."""
    cdef Py_ssize_t n = self.arg[0].count, parts = self.arg[1].count, stride = padded(n * parts), at
    cdef double *rows = <double *>work
    cdef double *vectors = rows + 2 * n * parts * stride
    cdef Eigen e = Eigen(
        n * parts, stride, rows, rows + n * parts * stride, vectors, vectors + stride, vectors + 2 * stride,
        vectors + 3 * stride
    )
    cdef double *out = <double *>d
    cdef double largest = take_hermitian_part(<const double *>x, n, parts, out), scale = inverse_power(largest)
    cdef double unscale = 1.0 / scale, re, im, kept = NAN
    cdef Py_ssize_t down = n * stride
    if largest < INFINITY:
        for j in range(e.n * stride // VW):
            work[j] = splat(0.0)
        for i in range(n):
            for j in range(n):
                at = i * stride + j
                rows[at] = re = scale * out[(i * n + j) * parts]
                if parts == 2:
                    im = scale * out[(i * n + j) * 2 + 1]
                    rows[at + down + n], rows[at + down], rows[j * stride + n + i] = re, im, im
        make_tridiagonal(e)
        multiply_reflections(e)
        if diagonalise(e):
            kept = sum_one_side(e)
    for i in range(n):
        for j in range(n):
            at = i * stride + j
            if parts == 2:
                re, im = e.other[at] + e.other[at + down + n], e.other[at + down] - e.other[at + n]
                at = 2 * (i * n + j)
                out[at], out[at + 1] = kept * out[at] + 0.5 * re * unscale, kept * out[at + 1] + 0.5 * im * unscale
            else:
                out[i * n + j] = kept * out[i * n + j] + e.other[at] * unscale
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0
