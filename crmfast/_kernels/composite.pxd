# Projections on products, diagonals and unions.

from libc.string cimport memcpy

from crmfast._core cimport Projector, project
from crmfast._kinds cimport Kind
from crmfast._simd.signals cimport heed_signals
from crmfast._simd.vector cimport (
    Space, W, block_size, clear_padding, copy, copy_where, deliver, norm, padded, vec, vectors, whole
)


cdef inline bint is_discrete(const Projector *shape) noexcept nogil:
    """Whether it is known to have finitely many points. Twin: `is_discrete` in reference/_auto.py."""
    if shape.kind == Kind.PRODUCT or shape.kind == Kind.UNION:
        for i in range(shape.arg[1].count):
            if not is_discrete(shape.arg[0].parts[i]):
                return False
        return True
    return shape.kind in (Kind.VALUES, Kind.COMPLEX_VALUES, Kind.SIGNS, Kind.ONE_HOT, Kind.COUNT)


cdef inline int project_product(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                vec *work) except -1 nogil:
    """Arguments: the parts, their number, and the entries of the longest, rounded up to a multiple of 8."""
    cdef const Projector *part
    cdef Space inner
    cdef Py_ssize_t start = 0, longest = vectors(self.arg[2].count)
    cdef vec *point = work
    cdef vec *step = work + longest
    cdef double spent = 0.0
    work += 2 * longest
    for i in range(self.arg[1].count):
        part = self.arg[0].parts[i]
        inner = whole(part.n)
        inner.idle, inner.company = s.idle, s.company
        if padded(start) == start and padded(part.n) == part.n:  # always so on lanes
            project(part, &inner, x + vectors(start), p + vectors(start), d + vectors(start), length, work)
        else:
            memcpy(point, <const double *>x + start, part.n * sizeof(double))
            clear_padding(&inner, point)
            project(part, &inner, point, point, step, length, work)
            memcpy(<double *>p + start, point, part.n * sizeof(double))
            memcpy(<double *>d + start, step, part.n * sizeof(double))
        start += part.n
        heed_signals(s, part.cost, &spent)
    clear_padding(s, p)
    clear_padding(s, d)
    norm(s, d, length)
    return 0


cdef inline int project_diagonal(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                 vec *work) except -1 nogil:
    """Argument: the number of blocks. Their mean is taken about the first, so that equal blocks stay as they are."""
    cdef Py_ssize_t copies = self.arg[0].count, size = s.n // copies * W
    cdef const double *blocks = <const double *>x
    cdef double *mean = <double *>d
    for i in range(size):
        mean[i] = 0.0
    for b in range(1, copies):
        for i in range(size):
            mean[i] += blocks[b * size + i] - blocks[i]
    for i in range(size):
        mean[i] = blocks[i] + mean[i] / copies
    for b in range(1, copies):
        memcpy(mean + b * size, mean, size * sizeof(double))
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0


cdef inline int project_union(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                              vec *work) except -1 nogil:
    """Arguments: the parts, their number, and 1 for the nearest or -1 for the farthest. A part that fails wins."""
    cdef vec *best = work
    cdef vec *point = work + block_size(s)
    cdef vec *step = work + 2 * block_size(s)
    cdef double[W] other, nearer
    cdef double spent = self.arg[0].parts[0].cost, sign = self.arg[2].value
    work += 3 * block_size(s)
    project(self.arg[0].parts[0], s, x, best, d, length, work)
    for i in range(1, self.arg[1].count):
        project(self.arg[0].parts[i], s, x, point, step, other, work)
        for k in range(W):
            nearer[k] = 1.0 if (sign * other[k] < sign * length[k]) | (other[k] != other[k]) else 0.0
            length[k] = other[k] if nearer[k] else length[k]
        copy_where(s, nearer, point, best)
        copy_where(s, nearer, step, d)
        heed_signals(s, self.arg[0].parts[i].cost, &spent)
    copy(s, best, p)
    return 0
