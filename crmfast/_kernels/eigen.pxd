# The eigenvectors of symmetric and Hermitian matrices that are too small to repay LAPACK's overhead.
#
# Householder's reflections make the matrix tridiagonal, and QR steps with Wilkinson's shift diagonalise that. Vectors
# only ever combine rows entry by entry, so all instruction sets give the same bits. The twin is sets/_eigen.py.

from libc.math cimport copysign, fabs, sqrt

from crmfast._kernels.entrywise cimport scale_of
from crmfast._simd.vector cimport EPSILON, VW, if_less, outlined, position, splat, vec

cdef extern from *:
    const double NEGLIGIBLE "0x1p-100"  # beside the largest entry, which is scaled to about 1
    const double LEAST_SQUARE "0x1p-900"

cdef enum:
    STEPS = 30  # for each eigenvalue, at most; two are usual

ctypedef struct Eigen:
    Py_ssize_t n, stride
    Py_ssize_t width  # the doubles of a row that are in use
    double *rows  # the matrix; then the reflections' vectors; then the eigenvectors
    double *other  # a second matrix
    double *diagonal
    double *beside  # entry k joins k and k + 1
    double *weights  # of the reflections
    double *spare  # two rows


cdef inline Eigen eigen_in(vec *work, Py_ssize_t n, Py_ssize_t stride, Py_ssize_t width) noexcept nogil:
    """It takes 2 n + 5 rows of the work, and begins with a matrix of zeros."""
    cdef double *rows = <double *>work
    cdef double *rest = rows + 2 * n * stride
    for j in range(n * stride // VW):
        work[j] = splat(0.0)
    return Eigen(n, stride, width, rows, rows + n * stride, rest, rest + stride, rest + 2 * stride, rest + 3 * stride)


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


cdef inline outlined multiply(const double *left, Py_ssize_t down, Py_ssize_t skip, Py_ssize_t height,
                              const double *rows, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t entries,
                              double *out) noexcept nogil:
    """Row i of out = `combine` with the weights from left[i * down] on, for each i below `height`."""
    cdef Py_ssize_t i = 0
    cdef vec totals[4]
    cdef vec term
    while i + 4 <= height:
        for j in range(vecs_for(entries)):
            for k in range(4):
                totals[k] = splat(0.0)
            for r in range(count):
                term = (<const vec *>(rows + r * stride))[j]
                for k in range(4):
                    totals[k] = totals[k] + left[(i + k) * down + r * skip] * term
            for k in range(4):
                (<vec *>(out + (i + k) * stride))[j] = totals[k]
        i += 4
    for i in range(i, height):
        combine(rows, stride, count, entries, left + i * down, skip, out + i * stride)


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
        for j in range(vecs_for(e.width)):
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


# Complex matrices. A row holds its real parts, and from half the stride on its imaginary parts, each padded with zeros.

cdef inline void combine_complex(Eigen e, const double *rows, Py_ssize_t count, const double *weights,
                                 double sign) noexcept nogil:
    """spare = the sum of the first rows times the weights, which are conjugated if `sign` is -1."""
    cdef Py_ssize_t half = e.stride // 2, im = half // VW
    cdef vec *out = <vec *>e.spare
    cdef vec *turned = <vec *>(e.spare + e.stride)
    combine(rows, e.stride, count, e.stride, weights, 1, e.spare)
    combine(rows, e.stride, count, e.stride, weights + half, 1, e.spare + e.stride)
    for j in range(im):
        out[j], out[im + j] = out[j] - sign * turned[im + j], out[im + j] + sign * turned[j]


cdef inline void subtract_multiple(Eigen e, double *row, double a, double b, const double *vector,
                                   Py_ssize_t entries) noexcept nogil:
    """row -= (a + ib) vector"""
    cdef Py_ssize_t im = e.stride // 2 // VW
    cdef const vec *v = <const vec *>vector
    cdef vec *out = <vec *>row
    for j in range(vecs_for(entries)):
        out[j], out[im + j] = out[j] - (a * v[j] - b * v[im + j]), out[im + j] - (a * v[im + j] + b * v[j])


cdef inline double take_phase(double *re, double *im) noexcept nogil:
    """Divide a number by its modulus, and return that. 0 becomes 1."""
    cdef double scale = scale_of(re[0], im[0]), a = scale * re[0], b = scale * im[0], size = sqrt(a * a + b * b)
    re[0], im[0] = a / size if size else 1.0, b / size if size else 0.0
    return size / scale


cdef inline void make_complex_tridiagonal(Eigen e) noexcept nogil:
    """As `make_tridiagonal`. `other` gets the diagonal matrix of phases that makes the result real."""
    cdef Py_ssize_t half = e.stride // 2, k
    cdef double *v
    cdef double *w = e.spare
    cdef double square, near, length, weight, along, re, im, phase_re = 1.0, phase_im = 0.0
    for j in range(e.n * e.stride // VW):
        (<vec *>e.other)[j] = splat(0.0)
    e.other[(e.n - 1) * (e.stride + 1)] = 1.0
    for k in range(e.n - 1, 0, -1):
        v = e.rows + k * e.stride
        square, re, im = inner(v, v, k - 1) + inner(v + half, v + half, k - 1), v[k - 1], v[half + k - 1]
        near = take_phase(&re, &im)
        phase_re, phase_im = phase_re * re - phase_im * im, phase_re * im + phase_im * re
        take_phase(&phase_re, &phase_im)
        e.other[(k - 1) * (e.stride + 1)], e.other[(k - 1) * (e.stride + 1) + half] = phase_re, phase_im
        e.diagonal[k], e.beside[k - 1], e.weights[k] = v[k], near, 0.0
        if square < LEAST_SQUARE:
            continue
        length = sqrt(square + near * near)
        e.beside[k - 1], v[k - 1], v[half + k - 1] = -length, (near + length) * re, (near + length) * im
        e.weights[k] = weight = 1.0 / (length * (near + length))
        combine_complex(e, e.rows, k, v, 1.0)
        for i in range(k, half):
            v[i] = v[half + i] = w[i] = w[half + i] = 0.0
        along = 0.5 * weight * (inner(v, w, k) + inner(v + half, w + half, k))
        for i in range(k):
            w[i], w[half + i] = weight * (w[i] - along * v[i]), weight * (w[half + i] - along * v[half + i])
        for i in range(k):
            subtract_multiple(e, e.rows + i * e.stride, w[i], -w[half + i], v, k)
            subtract_multiple(e, e.rows + i * e.stride, v[i], -v[half + i], w, k)
    e.diagonal[0] = e.rows[0]


cdef inline void multiply_complex_reflections(Eigen e) noexcept nogil:
    """As `multiply_reflections`, for the conjugate of the matrix: its columns were the rows."""
    cdef Py_ssize_t half = e.stride // 2
    cdef const double *v
    cdef double weight
    for k in range(2, e.n):
        if e.weights[k] != 0.0:
            v, weight = e.rows + k * e.stride, e.weights[k]
            combine_complex(e, e.other, k, v, -1.0)
            for i in range(k):
                subtract_multiple(e, e.other + i * e.stride, weight * v[i], weight * v[half + i], e.spare, k)
    for i in range(e.n):
        for j in range(e.n):
            e.rows[i * e.stride + j] = e.other[j * e.stride + i]
            e.rows[i * e.stride + half + j] = e.other[j * e.stride + half + i]
