# The projection on the positive semidefinite cone, raised by a floor, for small matrices.
#
# A Hermitian A + iB is treated as the real [[A, -B], [B, A]]. The twin is in sets/_eigen.py.

from libc.math cimport INFINITY, NAN, fabs, sqrt

from crmfast._core cimport Projector
from crmfast._kernels.eigen cimport (
    Eigen, diagonalise, eigen_in, make_tridiagonal, multiply, multiply_reflections, take_hermitian_part, vecs_for
)
from crmfast._simd.vector cimport Space, clear_padding, deliver, inverse_power, larger, padded, vec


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
    multiply(e.rows, 1, e.stride, e.n, e.rows, e.stride, count, e.n, e.other)
    return is_negative


cdef inline int project_semidefinite(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                     double *length, vec *work) except -1 nogil:
    """Arguments: the rows of a point; 2 if it is complex, or else 1; the floor."""
    cdef Py_ssize_t n = self.arg[0].count, parts = self.arg[1].count, stride = padded(n * parts), at
    cdef Eigen e = eigen_in(work, n * parts, stride, n * parts)
    cdef double *rows = e.rows
    cdef double *out = <double *>d
    cdef double floor = self.arg[2].value
    cdef double largest = larger(take_hermitian_part(<const double *>x, n, parts, out), floor)
    cdef double scale = inverse_power(largest), unscale = 1.0 / scale, re, im, kept = NAN
    cdef Py_ssize_t down = n * stride
    if largest < INFINITY:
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
            for i in range(e.n):
                e.diagonal[i] -= scale * floor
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
        if floor and not kept:
            out[(i * n + i) * parts] += floor
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0
