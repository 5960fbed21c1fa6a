# Reading the unit rows of a polyhedron, dense or sparse, for one point; and the projection on the farthest of them.

from libc.math cimport fabs
from libc.stdint cimport int32_t

from crmfast._core cimport Projector
from crmfast._kernels.compressed cimport Compressed, add_row, row_product, shortfall
from crmfast._simd.vector cimport Space, W, add, clear, dot_shared, entry, first, last, outlined, padded, sums, vec

cdef enum:
    GROUP = 4  # dense rows taken at a time

ctypedef struct Table:
    Compressed matrix  # columns is NULL for a dense one, whose rows are padded
    const double *scales
    const double *lower
    const double *upper
    Py_ssize_t m

ctypedef struct Group:
    const vec *x
    const double *rows[GROUP]


cdef inline Table read_table(const Projector *self) noexcept nogil:
    """The first seven arguments: the rows, their lower and upper bounds, their number, and a pattern.

    Dense rows have three NULLs for a pattern. That of sparse rows is their columns, starts, and 1 / each row's norm.
    """
    cdef Compressed matrix = Compressed(self.arg[0].array, <const int32_t *>self.arg[4].pointer, self.arg[5].index)
    return Table(matrix, self.arg[6].array, self.arg[1].array, self.arg[2].array, self.arg[3].count)


cdef inline void group_products(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Group *a = <const Group *>context
    for r in range(GROUP):
        terms[r] = a.x[j] * entry(a.rows[r], j)


cdef inline outlined dense_products(const Space *space, const double *rows, const Py_ssize_t *chosen, Py_ssize_t count,
                                    const vec *x, double *out) noexcept nogil:
    """x times the chosen rows, or the first ones if that is NULL. `out` needs room for a whole last group."""
    cdef Space s = Space(space.n, 0, space.hi, NULL, 0, 0, NULL)
    cdef Py_ssize_t at = 0, c
    cdef Group group
    group.x = x
    while at + 1 < count:
        for r in range(GROUP):
            c = min(at + r, count - 1)
            group.rows[r] = rows + (c if chosen == NULL else chosen[c]) * s.hi
        sums(&s, group_products, &group, GROUP, out + at)
        at += GROUP
    if at < count:
        dot_shared(&s, x, rows + (at if chosen == NULL else chosen[at]) * s.hi, out + at)


cdef inline outlined dense_sum(const Space *s, const double *rows, const Py_ssize_t *chosen, Py_ssize_t count,
                               const double *weights, double sign, vec *out) noexcept nogil:
    """Add the same rows to `out` in turn, each times its weight and the sign."""
    cdef const double *some[GROUP]
    cdef double factors[GROUP]
    cdef Py_ssize_t at = 0, stride = s.hi, end = last(s)
    cdef vec total
    while at + GROUP <= count:
        for r in range(GROUP):
            some[r], factors[r] = rows + (at + r if chosen == NULL else chosen[at + r]) * stride, sign * weights[at + r]
        for j in range(end):
            total = out[j]
            for r in range(GROUP):
                total = total + factors[r] * entry(some[r], j)
            out[j] = total
        at += GROUP
    for c in range(at, count):
        add(s, out, sign * weights[c], <const vec *>(rows + (c if chosen == NULL else chosen[c]) * stride), out)


cdef inline void products(const Table *t, const Space *s, const Py_ssize_t *chosen, Py_ssize_t count, const vec *x,
                          double *out) noexcept nogil:
    if t.matrix.columns == NULL:
        dense_products(s, t.matrix.values, chosen, count, x, out)
        return
    for c in range(count):
        i = c if chosen == NULL else chosen[c]
        row_product(&t.matrix, i, <const double *>x, out + c)
        out[c] *= t.scales[i]


cdef inline void combine(const Table *t, const Space *s, const Py_ssize_t *chosen, Py_ssize_t count,
                         const double *weights, vec *out) noexcept nogil:
    """out = the sum of the chosen rows times their weights"""
    cdef double weight[W]
    clear(s, out)
    if t.matrix.columns == NULL:
        dense_sum(s, t.matrix.values, chosen, count, weights, 1.0, out)
        return
    for c in range(count):
        weight[0] = weights[c] * t.scales[chosen[c]]
        add_row(&t.matrix, chosen[c], weight, <double *>out)


cdef inline double coefficient(const Table *t, const Space *s, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    if t.matrix.columns == NULL:
        return t.matrix.values[i * padded(s.n) + j]
    cdef Py_ssize_t head = t.matrix.starts[i], tail = t.matrix.starts[i + 1], middle
    while head < tail:
        middle = head + (tail - head) // 2
        if t.matrix.columns[middle] == j:
            return t.scales[i] * t.matrix.values[middle]
        head, tail = (middle + 1, tail) if t.matrix.columns[middle] < j else (head, middle)
    return 0.0


cdef inline int project_farthest_row(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                     double *length, vec *work) except -1 nogil:
    """The witness of a polyhedron. Its work has room for a number for each row."""
    cdef Table t = read_table(self)
    cdef double *found = <double *>work
    cdef double most = 0.0
    cdef Py_ssize_t farthest = 0
    products(&t, s, NULL, t.m, x, found)
    for i in range(t.m):
        missed = shortfall(found[i], t.lower[i], t.upper[i])
        if fabs(missed) > fabs(most) or missed != missed:
            most, farthest = missed, i
    combine(&t, s, &farthest, 1, &most, d)
    for j in range(first(s), last(s)):
        p[j] = x[j] + d[j]
    length[0] = fabs(most)
    return 0
