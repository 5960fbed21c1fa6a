# Projections that give a small symmetric or Hermitian matrix new eigenvalues, by their order.
#
# Equal eigenvalues may get different new ones. So a complex matrix cannot be treated as a real one of twice the size,
# in which each comes twice. The twins are in sets/_eigen.py.

from libc.math cimport INFINITY, NAN

from crmfast._core cimport Projector
from crmfast._kernels cimport eigen
from crmfast._kernels.eigen cimport Eigen
from crmfast._kinds cimport Kind
from crmfast._simd.vector cimport VW, Space, clear_padding, deliver, inverse_power, padded, vec


cdef inline bint decompose(Eigen e, const double *hermitian, Py_ssize_t parts, double scale) noexcept nogil:
    for part in range(parts):
        for i in range(e.n):
            for j in range(e.n):
                e.rows[i * e.stride + part * (e.stride // 2) + j] = scale * hermitian[(i * e.n + j) * parts + part]
    if parts == 2:
        eigen.make_complex_tridiagonal(e)
        eigen.multiply_complex_reflections(e)
    else:
        eigen.make_tridiagonal(e)
        eigen.multiply_reflections(e)
    return eigen.diagonalise(e)


cdef inline Py_ssize_t place_of(Eigen e, Py_ssize_t i) noexcept nogil:
    """In descending order. Of equal eigenvalues, the one that is listed first comes first."""
    cdef Py_ssize_t place = 0
    for j in range(e.n):
        place += (e.diagonal[j] > e.diagonal[i]) | ((e.diagonal[j] == e.diagonal[i]) & (j < i))
    return place


cdef inline void compose(Eigen e, Py_ssize_t parts, double base, double *table, double *out) noexcept nogil:
    """out = base I + the sum of the eigenvectors' projectors times the `weights`. It is exactly Hermitian."""
    cdef Py_ssize_t n = e.n, count = 0, half = e.stride // 2, down = half * e.stride, at
    cdef vec row
    cdef double re, im
    for i in range(n):
        for j in range(eigen.vecs_for(e.width)):
            (<vec *>e.rows)[count * e.stride // VW + j] = row = (<vec *>e.rows)[i * e.stride // VW + j]
            (<vec *>e.other)[count * e.stride // VW + j] = e.weights[i] * row
        count += e.weights[i] != 0.0
    eigen.multiply(e.other, 1, e.stride, e.width, e.rows, e.stride, count, e.width, table)
    for i in range(n):
        for j in range(i + 1):
            at = i * e.stride + j
            re = table[at]
            if parts == 2:
                re, im = re + table[at + down + half], table[at + half] - table[at + down] if j < i else 0.0
                out[2 * (i * n + j) + 1], out[2 * (j * n + i) + 1] = im, 0.0 - im
            out[(i * n + j) * parts] = out[(j * n + i) * parts] = re if j < i else re + base


cdef inline int project_by_order(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                 vec *work) except -1 nogil:
    """Arguments: the rows of a point; 2 if it is complex, or else 1; the spectrum in descending order, or the rank.

    The middle value of a spectrum goes into a multiple of the identity, which spares the terms of all that equal it.
    """
    cdef Py_ssize_t n = self.arg[0].count, parts = self.arg[1].count, stride = parts * padded(n), place
    cdef Eigen e = eigen.eigen_in(work, n, stride, stride - padded(n) + n)
    cdef double *out = <double *>d
    cdef double largest = eigen.take_hermitian_part(<const double *>x, n, parts, out), scale = inverse_power(largest)
    cdef bint is_given = self.kind == Kind.SPECTRUM
    cdef double base = self.arg[2].array[n // 2] if is_given else 0.0
    if largest < INFINITY and decompose(e, out, parts, scale):
        for i in range(n):
            place = place_of(e, i)
            if is_given:
                e.weights[i] = self.arg[2].array[place] - base
            else:
                e.weights[i] = e.diagonal[i] / scale if place < self.arg[2].count and e.diagonal[i] > 0.0 else 0.0
        compose(e, parts, base, e.spare + 2 * stride, out)
    else:
        for i in range(s.n):
            out[i] = NAN
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0
