# The rows of a polyhedron, as a family of sets and one by one.
#
# A single point visits only the rows that it may violate. The run's work holds the length of the path that its points
# have taken, and for each row the length at which that path can first reach one of its bounds, rounding included. A row
# that holds adds nothing to any sum, so leaving it out changes no bit.

from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from crmfast._core cimport Projector, has_own, read_numbers
from crmfast._kernels.compressed cimport Compressed, add_row, row_product, shortfall, slack_of
from crmfast._kernels.unit_rows cimport GROUP, Group, group_products
from crmfast._simd.vector cimport (
    EPSILON, Space, W, any_of, block_size, clear, copy, datum, datum_at, dot_own, dot_shared, each, entry, fill, first,
    larger, last, outlined, padded, prefetch, scale_for, sums, take_roots, vec, vectors, wait, whole
)

cdef enum:
    AHEAD = 24  # sparse rows that are on their way from memory
    BATCH = 256  # the most rows that are visited before their displacements are added
    HEADER = 72  # the path's length, and from entry 8 on how many violated rows each member of a team has found

ctypedef struct Family:
    Compressed matrix  # columns is NULL for a dense one, whose rows are padded
    const double *scales
    const double *lower
    const double *upper
    bint own  # each lane has its own bounds
    Py_ssize_t m, stride
    vec *before  # the point of the last call
    double *header
    double *due  # for each row, the length of the path from which it must be looked at again
    double *shortfalls  # these two list the violated rows
    Py_ssize_t *listed

ctypedef struct Stride:
    const vec *x
    const vec *before


cdef inline Family read(const Projector *self, const Space *s, vec *work) noexcept nogil:
    cdef Family f
    f.matrix = Compressed(self.arg[0].array, <const int32_t *>self.arg[4].pointer, self.arg[5].index)
    f.lower, f.upper, f.scales = self.arg[1].array, self.arg[2].array, self.arg[6].array
    f.m, f.stride, f.own = self.members, (s.n + 7) & -8, has_own(self)
    f.before = work + vectors(self.arg[3].count)
    f.header = <double *>(f.before + block_size(s))
    f.due = f.header + HEADER
    f.shortfalls = f.due + f.m
    f.listed = <Py_ssize_t *>(f.shortfalls + f.m)
    return f


cdef inline void stride_terms(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Stride *a = <const Stride *>context
    terms[0] = a.x[j] * a.x[j]
    terms[1] = (a.x[j] - a.before[j]) * (a.x[j] - a.before[j])


cdef inline void add_dense(const Family *f, const Space *s, Py_ssize_t at, Py_ssize_t end, vec *d) noexcept nogil:
    """Add the displacements of the listed rows `at` to `end`, in turn."""
    cdef const double *rows[GROUP]
    cdef double weights[GROUP]
    cdef vec total
    while at < end:
        for r in range(GROUP):
            rows[r] = f.matrix.values + f.listed[min(at + r, end - 1)] * f.stride
            weights[r] = f.shortfalls[at + r] if at + r < end else 0.0
        for j in range(first(s), last(s)):
            total = d[j]
            for r in range(GROUP):
                total = total + weights[r] * entry(rows[r], j)
            d[j] = total
        at += GROUP


cdef inline outlined add_sparse(const Family *f, const Space *s, Py_ssize_t at, Py_ssize_t end,
                                double *d) noexcept nogil:
    """The same. The columns of a row rise, so a member's entries are a stretch of it."""
    cdef const int32_t *columns = f.matrix.columns
    cdef Py_ssize_t head, tail, skipped, kept
    for c in range(at, end):
        i = f.listed[c]
        weight, head, tail = f.shortfalls[c] * f.scales[i], f.matrix.starts[i], f.matrix.starts[i + 1]
        if s.lo > 0 or s.hi < s.n:
            i = f.matrix.starts[f.listed[min(c + AHEAD, end - 1)]]
            prefetch(f.matrix.values + i, 0)
            prefetch(f.matrix.values + i, 64)
            prefetch(columns + i, 0)
            skipped = kept = 0
            for e in range(head, tail):
                skipped += columns[e] < s.lo
                kept += columns[e] < s.hi
            head, tail = head + skipped, head + kept
        for e in range(head, tail):
            d[columns[e]] += weight * f.matrix.values[e]


cdef inline void add_listed(const Family *f, const Space *s, Py_ssize_t at, Py_ssize_t end, vec *d) noexcept nogil:
    if f.matrix.columns == NULL:
        add_dense(f, s, at, end, d)
    else:
        add_sparse(f, s, at, end, <double *>d)


cdef inline outlined sparse_products(const Family *f, const Py_ssize_t *visited, Py_ssize_t size, Py_ssize_t head,
                                     const double *x, double *products) noexcept nogil:
    """The products of x with the visited rows. Those from `head` on are likely to come next."""
    for c in range(size):
        i = visited[c + AHEAD] if c + AHEAD < size else min(head + (c + AHEAD - size), f.m)
        prefetch(f.matrix.values + f.matrix.starts[i], 0)
        prefetch(f.matrix.values + f.matrix.starts[i], 64)
        prefetch(f.matrix.columns + f.matrix.starts[i], 0)
        row_product(&f.matrix, visited[c], x, products + c)
        products[c] *= f.scales[visited[c]]


cdef inline Py_ssize_t visit(const Family *f, const Space *s, const vec *x, Py_ssize_t head, Py_ssize_t tail,
                             double path, double margin, double doubt, vec *d) noexcept nogil:
    """List, from `head` on, the violated ones of the rows `head` to `tail`, and return where that list ends.

    Unless d is NULL, add their displacements to it while they are in the cache.
    """
    cdef Space alone = whole(s.n)
    cdef Py_ssize_t found = head, added = head, size, ready, at, stop, i
    cdef Py_ssize_t visited[BATCH + GROUP]
    cdef double products[(BATCH + GROUP) * W]
    cdef double now = path + margin
    cdef Group group
    group.x = x
    while head < tail:
        size = 0
        while head < tail and size < (GROUP * GROUP if f.matrix.columns == NULL else BATCH // 2):
            stop = min(head + (GROUP * GROUP if f.matrix.columns == NULL else BATCH // 2), tail)
            for i in range(head, stop):
                visited[size] = i
                size += not f.due[i] > now
            head = stop
        at = 0
        while f.matrix.columns == NULL and at < size:
            for r in range(GROUP):
                group.rows[r] = f.matrix.values + visited[min(at + r, size - 1)] * f.stride
            sums(&alone, group_products, &group, GROUP, products + at)
            at += GROUP
        if at < size:
            sparse_products(f, visited, size, head, <const double *>x, products)
        for c in range(size):
            i = visited[c]
            slack = slack_of(products[c], f.lower[i], f.upper[i])
            f.due[i] = (path - margin) + (1.0 - doubt) * slack
            f.listed[found], f.shortfalls[found] = i, copysign(slack, f.lower[i] - products[c])
            found += not slack >= 0.0
        if d != NULL:
            ready = found if head == tail else found - (found - added) % GROUP
            add_listed(f, s, added, ready, d)
            added = ready
    return found


cdef inline void one_point(const Family *f, const Space *s, const vec *x, vec *d, double *length) noexcept nogil:
    """The members of a team share out the rows, meet, and then each adds up its own entries of d."""
    cdef Py_ssize_t members = s.threads.size if s.threads != NULL else 1, head, end
    cdef Py_ssize_t *ends = <Py_ssize_t *>(f.header + 8)
    cdef Stride stride = Stride(x, f.before)
    cdef double path = f.header[0], doubt = (4.0 * s.n + 64.0) * EPSILON, largest = 0.0, square = 0.0
    cdef double found[2 * W]
    sums(s, stride_terms, &stride, 2, found)
    take_roots(s, x, NULL, NULL, found)
    take_roots(s, x, f.before, NULL, found + 1)
    copy(s, x, f.before)
    path = (path + (1.0 + doubt) * found[1]) * (1.0 + 4.0 * EPSILON)
    head, end = f.m * s.rank // members, f.m * (s.rank + 1) // members
    if f.m == 1 or not path < 1048576.0 * found[0]:  # the rounding of so long a path would hide every slack
        path = 0.0
        for i in range(head, end):
            f.due[i] = 0.0
    clear(s, d)
    ends[s.rank] = visit(f, s, x, head, end, path, doubt * (path + found[0]) + 1e-270, doubt,
                         d if members == 1 else NULL)
    if s.rank == 0:
        f.header[0] = path
    if members > 1:
        wait(s.threads)
    for member in range(members):
        head = f.m * member // members
        if members > 1 and s.lo < s.hi:
            add_listed(f, s, head, ends[member], d)
        for c in range(head, ends[member]):
            largest = fabs(f.shortfalls[c]) if fabs(f.shortfalls[c]) > largest else largest
            square += f.shortfalls[c] * f.shortfalls[c]
    scale = scale_for(largest)
    if scale != 1.0:
        square = 0.0
        for member in range(members):
            for c in range(f.m * member // members, ends[member]):
                square += (scale * f.shortfalls[c]) * (scale * f.shortfalls[c])
    length[0], length[1] = sqrt(square) / scale, largest if square == square else square


cdef inline void on_lanes(const Family *f, const Space *s, const vec *x, vec *d, double *length) noexcept nogil:
    """Each lane has a path of its own, so all rows are visited."""
    cdef double *shortfalls = f.due
    cdef const double *row
    cdef double[W] t, largest, square, scale, lower, upper
    clear(s, d)
    fill(largest, 0.0)
    for i in range(f.m):
        row, factor = f.matrix.values + i * f.stride, 1.0
        if f.own:
            memcpy(lower, f.lower + i * W, sizeof(lower))
            memcpy(upper, f.upper + i * W, sizeof(upper))
        else:
            fill(lower, f.lower[i])
            fill(upper, f.upper[i])
        if f.matrix.columns == NULL:
            dot_shared(s, x, row, t)
        else:
            row_product(&f.matrix, i, <const double *>x, t)
            factor = f.scales[i]
        for k in range(W):
            shortfalls[i * W + k] = shortfall(t[k] * factor, lower[k], upper[k])
            largest[k] = larger(fabs(shortfalls[i * W + k]), largest[k])
            t[k] = shortfalls[i * W + k] * factor
        if not any_of(t):
            continue
        if f.matrix.columns == NULL:
            for j in range(first(s), last(s)):
                d[j] = d[j] + each(t, j) * entry(row, j)
        else:
            add_row(&f.matrix, i, t, <double *>d)
    for k in range(W):
        scale[k], square[k] = scale_for(largest[k]), 0.0
    for i in range(f.m):
        for k in range(W):
            square[k] += (scale[k] * shortfalls[i * W + k]) * (scale[k] * shortfalls[i * W + k])
    for k in range(W):
        length[k], length[W + k] = sqrt(square[k]) / scale[k], largest[k]


cdef inline int project_rows(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                             vec *work) except -1 nogil:
    """Arguments: the rows; their lower and upper bounds; where in the work this family's own begins; a pattern.

    Dense rows are padded, of length 1, and have three NULLs for a pattern. Sparse rows are their entries, and the
    pattern is their columns, starts, and 1 / each row's norm.
    """
    cdef Family f = read(self, s, work)
    if W == 1:
        one_point(&f, s, x, d, length)
    else:
        on_lanes(&f, s, x, d, length)
    copy(s, x, p)
    return 0


cdef inline int project_slab(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                             vec *work) except -1 nogil:
    """Arguments: one unit row and its bounds."""
    cdef double[W] t, lower, upper
    cdef bint own = has_own(self)
    read_numbers(self, 1, own, lower)
    read_numbers(self, 2, own, upper)
    dot_own(s, x, self.arg[0].array, own, t)
    for k in range(W):
        t[k] = shortfall(t[k], lower[k], upper[k])
        length[k] = fabs(t[k])
    for j in range(first(s), last(s)):
        d[j] = each(t, j) * datum(self.arg[0].array, j, own)
        p[j] = x[j] + d[j]
    return 0


cdef inline void project_each_row(const Projector *family, const Space *s, const vec *c, const double *t,
                                  double *reached, vec *total, vec *work) noexcept nogil:
    """Project c + t_i a_i on each row i, to c + reached_i a_i, and add reached_i a_i to the total. For one point.

    t and reached are blocks that hold n numbers each.
    """
    cdef Family f = read(family, s, work)
    cdef Py_ssize_t at = 0, filled = 0
    cdef const double *row = f.matrix.values
    cdef double scale = 1.0
    cdef double found[W]
    for i in range(family.members):
        if f.matrix.columns == NULL:
            row = f.matrix.values + i * padded(s.n)
            dot_shared(s, c, row, found)
        else:
            row_product(&f.matrix, i, <const double *>c, found)
            scale = f.scales[i]
        reached[at] = t[at] + shortfall(found[0] * scale + t[at], f.lower[i], f.upper[i])
        found[0] = reached[at] * scale
        if found[0] != 0.0 and f.matrix.columns != NULL:
            add_row(&f.matrix, i, found, <double *>total)
        elif found[0] != 0.0:
            for j in range(first(s), last(s)):
                total[j] = total[j] + found[0] * entry(row, j)
        at, filled = at + 1, filled + 1
        if filled == s.n:
            at, filled = at + padded(s.n) - s.n, 0


cdef inline double worst_share(const Projector *family, const Space *s, const vec *x, Py_ssize_t k, double floor,
                               vec *work) noexcept nogil:
    """The largest violation of a row, over `floor` plus its terms, up to 10⁴ `floor`, at point k."""
    cdef Family f = read(family, s, work)
    cdef bint is_dense = f.matrix.columns == NULL
    cdef double worst = 0.0, product, size, term
    for i in range(f.m):
        head, tail = i * f.stride, i * f.stride + s.n
        if not is_dense:
            head, tail = f.matrix.starts[i], f.matrix.starts[i + 1]
        product = size = 0.0
        for e in range(head, tail):
            column = e - head if is_dense else <Py_ssize_t>f.matrix.columns[e]
            term = f.matrix.values[e] * (<const double *>x)[column * W + k]
            product, size = product + term, size + fabs(term)
        scale = 1.0 if is_dense else f.scales[i]
        lower, upper = datum_at(f.lower, i, k, f.own), datum_at(f.upper, i, k, f.own)
        violation = max(lower - scale * product, scale * product - upper)
        share = violation / min(floor + scale * size, 1e4 * floor)
        worst = share if share > worst else worst
    return worst
