# The points whose image under a linear map lies in a set. sets/_mapped.py explains the three uses, and has the twin.
#
# Arguments: the set, as the only part; the use; the map's norm and its bound; the entries, columns and row starts of
# its matrix, or NULL for those that it lacks; and the `Map`, which is called if there is no matrix.

cimport numpy as cnp
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from crmfast._core cimport Projector, project
from crmfast._kernels.compressed cimport Compressed, add_row, row_product
from crmfast._simd.vector cimport (
    Space, W, add, arrive, block_size, clear, clear_padding, copy, dot_shared, entry, first, inverse_power, larger,
    last, norm, splat, sums, vec, whole
)

cdef enum:
    STEP, PULL, MEASURE

ctypedef struct Split:
    const vec *x
    const double *row
    double grid


cdef inline const Projector *inner_of(const Projector *self) noexcept nogil:
    return self.arg[0].parts[0]


cdef inline double norm_of_map(const Projector *self) noexcept nogil:
    return self.arg[2].value


cdef inline Compressed matrix_of(const Projector *self) noexcept nogil:
    return Compressed(self.arg[4].array, <const int32_t *>self.arg[5].pointer, self.arg[6].index)


cdef inline int call(const Projector *self, bint back, const Space *s, const vec *x, const Space *t,
                     vec *out) except -1 with gil:
    cdef cnp.npy_intp n = s.n
    cdef cnp.ndarray given = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)
    memcpy(cnp.PyArray_DATA(given), x, n * sizeof(double))
    linear = <object>self.arg[7].pointer
    found = linear.back(given) if back else linear.forth(given)
    cdef cnp.ndarray product = cnp.PyArray_FROMANY(found, cnp.NPY_DOUBLE, 1, 1, cnp.NPY_ARRAY_CARRAY_RO)
    if cnp.PyArray_SIZE(product) != t.n:
        raise ValueError(f"operator returned {cnp.PyArray_SIZE(product)} numbers in place of {t.n}")
    memcpy(out, cnp.PyArray_DATA(product), t.n * sizeof(double))
    return 0


cdef inline int map_forth(const Projector *self, const Space *s, const vec *x, vec *y) except -1 nogil:
    cdef Space image = whole(inner_of(self).n)
    cdef Compressed a = matrix_of(self)
    clear_padding(&image, y)
    if a.values == NULL:
        return call(self, False, s, x, &image, y)
    for i in range(image.n):
        if a.starts == NULL:
            dot_shared(s, x, a.values + i * s.hi, <double *>y + i)
        else:
            row_product(&a, i, <const double *>x, <double *>y + i)
    return 0


cdef inline int map_back(const Projector *self, const Space *s, const vec *y, vec *x) except -1 nogil:
    cdef Space image = whole(inner_of(self).n)
    cdef Compressed a = matrix_of(self)
    cdef const double *weights = <const double *>y
    clear(s, x)
    if a.values == NULL:
        return call(self, True, &image, y, s, x)
    for i in range(image.n):
        if weights[i] == 0.0:
            continue
        if a.starts == NULL:
            add(s, x, weights[i], <const vec *>(a.values + i * s.hi), x)
        else:
            add_row(&a, i, weights + i, <double *>x)
    clear_padding(s, x)
    return 0


cdef inline void split(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Split *a = <const Split *>context
    cdef vec term = a.x[j] * entry(a.row, j)
    terms[0] = (term + a.grid) - a.grid
    terms[1] = term - terms[0]


cdef inline int map_closely(const Projector *self, const Space *s, const vec *x, vec *y) except -1 nogil:
    """`map_forth`, with sums that hardly round: the parts of their terms that lie on a grid add up exactly."""
    cdef Space image = whole(inner_of(self).n)
    cdef Compressed a = matrix_of(self)
    cdef double parts[2 * W]
    if a.values == NULL:
        return map_forth(self, s, x, y)
    norm(s, x, parts)
    cdef Split row = Split(x, NULL, 8.0 / inverse_power(self.arg[3].value * parts[0]))
    for i in range(image.n):
        if a.starts == NULL:
            row.row = a.values + i * s.hi
            sums(s, split, &row, 2, parts)
        else:
            parts[0] = parts[W] = 0.0
            for e in range(a.starts[i], a.starts[i + 1]):
                term = a.values[e] * (<const double *>x)[a.columns[e]]
                high = (term + row.grid) - row.grid
                parts[0] += high
                parts[W] += term - high
        (<double *>y)[i] = parts[0] + parts[W]
    clear_padding(&image, y)
    return 0


cdef inline int project_mapped(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                               vec *work) except -1 nogil:
    """Its work is two blocks of the image, and then the set's."""
    cdef Space image = whole(inner_of(self).n)
    cdef vec *gap = work + block_size(&image)
    cdef double[W] apart, slope
    cdef Py_ssize_t use = self.arg[1].count
    if use == MEASURE:
        map_closely(self, s, x, work)
    else:
        map_forth(self, s, x, work)
    project(inner_of(self), &image, work, work, gap, apart, gap + block_size(&image))
    if use == MEASURE or apart[0] == 0.0:
        clear(s, d)
        copy(s, x, p)
        (<double *>d)[0] = length[0] = apart[0]
        return 0
    for j in range(first(&image), last(&image)):
        gap[j] = gap[j] / splat(apart[0])
    map_back(self, s, gap, d)
    if use == STEP:
        norm(s, d, slope)
        slope[0] = larger(slope[0], 2.0 ** -26 * norm_of_map(self))
    else:
        slope[0] = 1.0
    for j in range(first(s), last(s)):
        d[j] = apart[0] / slope[0] * (d[j] / splat(slope[0]))
    clear_padding(s, d)
    arrive(s, x, p, d, length)
    if use == PULL:
        length[0] = apart[0]
    return 0
