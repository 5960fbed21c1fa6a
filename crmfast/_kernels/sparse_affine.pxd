# Projections on sparse affine sets, through the triangular factors that SciPy has found.
#
# Both take the arguments that `Triangles.arguments` describes in sets/_sparse_affine.py.

from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from crmfast._core cimport Projector
from crmfast._kernels.compressed cimport Compressed, add_row, row_product
from crmfast._simd.vector cimport Space, W, add, block_size, clear, fill, norm, vec

ctypedef struct System:
    Compressed matrix
    Compressed triangles  # the columns of L and then of U, negated and without their diagonals
    const double *pivots  # inverted
    const Py_ssize_t *into  # where an equation's right side goes, and where an unknown ends up
    const Py_ssize_t *out_of
    Py_ssize_t m, size, rounds, doubled


cdef inline System read(const Projector *self) noexcept nogil:
    cdef const Py_ssize_t *sizes = self.arg[8].index
    return System(
        Compressed(self.arg[0].array, <const int32_t *>self.arg[1].pointer, self.arg[2].index),
        Compressed(self.arg[3].array, <const int32_t *>self.arg[4].pointer, self.arg[5].index),
        self.arg[6].array, self.arg[7].index, self.arg[7].index + sizes[1], sizes[0], sizes[1], sizes[2], sizes[3]
    )


cdef inline void substitute(const System *a, double *z) noexcept nogil:
    for j in range(a.size):
        add_row(&a.triangles, j, z + j * W, z)
    for j in range(a.size - 1, -1, -1):
        for k in range(W):
            z[j * W + k] *= a.pivots[j]
        add_row(&a.triangles, a.size + j, z + j * W, z)


cdef inline double high_half(double a) noexcept nogil:
    """The leading 26 bits, by Dekker's method on a / 2²⁸, so that nothing overflows."""
    cdef double small = a * (1.0 / 268435456.0)
    cdef double spread = 134217729.0 * small
    return (spread - (spread - small)) * 268435456.0


cdef inline void doubled_miss(const Compressed *a, Py_ssize_t i, double level, const double *x,
                              double *out) noexcept nogil:
    """level - row i times x, with the rounding errors of all products and sums added back."""
    cdef double[W] high, low
    cdef double value, a_high, a_low, entry, x_high, x_low, product, error, total, part
    fill(high, level)
    fill(low, 0.0)
    for e in range(a.starts[i], a.starts[i + 1]):
        value = a.values[e]
        a_high = high_half(value)
        a_low = value - a_high
        for k in range(W):
            entry = x[<Py_ssize_t>a.columns[e] * W + k]
            x_high = high_half(entry)
            x_low, product = entry - x_high, value * entry
            error = a_low * x_low - (((product - a_high * x_high) - a_low * x_high) - a_high * x_low)
            total = high[k] - product
            part = total - high[k]
            low[k] += ((high[k] - (total - part)) + (-product - part)) - error
            high[k] = total
    for k in range(W):
        out[k] = high[k] + low[k]


cdef inline int project_sparse_affine(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                      double *length, vec *work) except -1 nogil:
    """The set M x = levels. The factors are those of M Mᵀ, or of a system in x and M's rows."""
    cdef System a = read(self)
    cdef const double *levels = self.arg[9].array
    cdef double *z = <double *>(work + block_size(s))
    cdef Py_ssize_t unknowns = a.size - a.m
    cdef double products[W]
    cdef Compressed unrounded = a.matrix
    cdef const double *norms = NULL
    cdef const double *unreachable = NULL
    if a.doubled:
        unrounded.values, norms = self.arg[10].array, self.arg[11].array
        unreachable = norms + a.m
    clear(s, d)
    for _ in range(a.rounds):
        add(s, x, 1.0, d, work)
        memset(z, 0, a.size * W * sizeof(double))
        for i in range(a.m):
            if a.doubled:
                doubled_miss(&unrounded, i, levels[i], <const double *>work, products)
                for k in range(W):
                    z[a.into[unknowns + i] * W + k] = products[k] / norms[i] - unreachable[i]
            else:
                row_product(&a.matrix, i, <const double *>work, products)
                for k in range(W):
                    z[a.into[unknowns + i] * W + k] = levels[i] - products[k]
        substitute(&a, z)
        for i in range(unknowns):
            for k in range(W):
                (<double *>d)[i * W + k] += z[a.out_of[i] * W + k]
        for i in range(0 if unknowns else a.m):
            add_row(&a.matrix, i, z + a.out_of[i] * W, <double *>d)
    add(s, x, 1.0, d, p)
    norm(s, d, length)
    return 0


cdef inline int project_sparse_graph(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                     double *length, vec *work) except -1 nogil:
    """The points (y, M y). The factors are those of I + Mᵀ M."""
    cdef System a = read(self)
    cdef const double *point = <const double *>x
    cdef double *dy = <double *>d
    cdef double *misses = dy + a.size * W
    cdef double *z = <double *>work
    cdef double products[W]
    clear(s, d)
    for i in range(a.m):
        row_product(&a.matrix, i, point, products)
        for k in range(W):
            misses[i * W + k] = point[(a.size + i) * W + k] - products[k]
        add_row(&a.matrix, i, misses + i * W, dy)
    for i in range(a.size):
        memcpy(z + a.into[i] * W, dy + i * W, W * sizeof(double))
    substitute(&a, z)
    for i in range(a.size):
        memcpy(dy + i * W, z + a.out_of[i] * W, W * sizeof(double))
    for i in range(a.m):
        row_product(&a.matrix, i, dy, products)
        for k in range(W):
            misses[i * W + k] = products[k] - misses[i * W + k]
    add(s, x, 1.0, d, p)
    norm(s, d, length)
    return 0
