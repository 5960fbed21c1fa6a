# An orthonormal basis of some rows, kept up to date as rows and columns come and go. Twin: _polyhedra/row_basis.py.

from libc.math cimport sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from crmfast._kernels.unit_rows cimport dense_products, dense_sum
from crmfast._simd.vector cimport Space, W, clear, dot_shared, entry, last, outlined, padded, vec, vectors, whole

ctypedef struct Basis:  # the rows are triangle @ vectors
    const Space *s
    Py_ssize_t rank, room, most
    void *memory
    double *vectors
    double *triangle  # lower; its rows lie padded(room) apart, and are padded with zeros
    double *along  # the coordinates that `split` has found
    double *spare
    double *move  # coordinates that turn with the vectors


cdef inline double *row_of(const Basis *b, Py_ssize_t i) noexcept nogil:
    return b.triangle + i * padded(b.room)


cdef inline vec *vector_of(const Basis *b, Py_ssize_t i) noexcept nogil:
    return <vec *>(b.vectors + i * b.s.hi)


cdef inline bint make_room(Basis *b) noexcept nogil:
    """For one more vector, if that can be had."""
    if b.rank < b.room:
        return True
    cdef Basis old = b[0]
    cdef Py_ssize_t room = min(max(2 * b.room, 1 + 8192 // b.s.hi), b.most)
    cdef void *memory = malloc((room * (b.s.hi + padded(room)) + 8) * sizeof(double)) if room > b.rank else NULL
    if memory == NULL:
        return False
    b.memory, b.room, b.vectors = memory, room, <double *>((<size_t>memory + 63) & ~<size_t>63)
    b.triangle = b.vectors + room * b.s.hi
    for i in range(b.rank):
        memcpy(vector_of(b, i), vector_of(&old, i), b.s.hi * sizeof(double))
        memcpy(row_of(b, i), row_of(&old, i), padded(i + 1) * sizeof(double))
    free(old.memory)
    return True


cdef inline double inner(Py_ssize_t n, const double *x, const double *y) noexcept nogil:
    """Of vectors that are padded, x with zeros."""
    cdef Space s = whole(n)
    cdef double out[W]
    dot_shared(&s, <const vec *>x, y, out)
    return out[0]


cdef inline void pad(double *x, Py_ssize_t n) noexcept nogil:
    for i in range(n, padded(n)):
        x[i] = 0.0


cdef inline double split(Basis *b, vec *rest) noexcept nogil:
    """Take from a vector no longer than 1 its part in the span, by Gram and Schmidt, and return the length left."""
    dense_products(b.s, b.vectors, NULL, b.rank, rest, b.along)
    dense_sum(b.s, b.vectors, NULL, b.rank, b.along, -1.0, rest)
    square = inner(b.s.n, <double *>rest, <double *>rest)
    if square < 0.125 and b.rank:  # so much has cancelled that rounding needs a second pass
        dense_products(b.s, b.vectors, NULL, b.rank, rest, b.spare)
        dense_sum(b.s, b.vectors, NULL, b.rank, b.spare, -1.0, rest)
        for i in range(b.rank):
            b.along[i] += b.spare[i]
        square = inner(b.s.n, <double *>rest, <double *>rest)
    pad(b.along, b.rank)
    return sqrt(square)


cdef inline void append(Basis *b, const vec *rest, double length) noexcept nogil:
    """Take in the row that was just split."""
    cdef vec *out = vector_of(b, b.rank)
    cdef double *row = row_of(b, b.rank)
    cdef double inverse = 1.0 / length
    for j in range(last(b.s)):
        out[j] = inverse * rest[j]
    if b.rank % 8 == 0:
        memset(row + b.rank, 0, 8 * sizeof(double))
    for j in range(vectors(padded(b.rank))):
        (<vec *>row)[j] = entry(b.along, j)
    row[b.rank] = length
    b.rank += 1


cdef inline outlined to_shares(const Basis *b, double *v, double *out) noexcept nogil:
    """The combination of the rows that has the coordinates v, which are padded and are used up."""
    cdef const double *row
    for i in range(b.rank - 1, -1, -1):
        row = row_of(b, i)
        out[i] = share = v[i] * (1.0 / row[i])
        for j in range(vectors(padded(i)) - 1, -1, -1):
            (<vec *>v)[j] = entry(v, j) - share * entry(row, j)


cdef inline void aim(Basis *b, const double *products) noexcept nogil:
    """Make `move` the coordinates of the vector that has these products with the rows."""
    memset(b.move, 0, padded(b.rank) * sizeof(double))
    for i in range(b.rank):
        b.move[i] = (products[i] - inner(i, b.move, row_of(b, i))) / row_of(b, i)[i]


cdef inline void rotate(double *u, double *v, double cosine, double sine) noexcept nogil:
    u[0], v[0] = cosine * u[0] + sine * v[0], cosine * v[0] - sine * u[0]


cdef inline outlined rotate_apart(double *u, double *v, double cosine, double sine) noexcept nogil:
    """For neighbours. If GCC sees that they are, it fuses their products, whatever its flags say."""
    rotate(u, v, cosine, sine)


cdef inline outlined turn(const Basis *b, Py_ssize_t i, vec *other, double *column, Py_ssize_t stride, double cosine,
                          double sine) noexcept nogil:
    """Givens's rotation of vector i with another, and of column i of the triangle with that one's column."""
    cdef vec *own = vector_of(b, i)
    cdef double *entries = b.triangle + i
    cdef Py_ssize_t width = padded(b.room)
    cdef vec u, v
    for k in range(i, b.rank):
        rotate(entries + k * width, column + k * stride, cosine, sine)
    for j in range(last(b.s)):
        u, v = own[j], other[j]
        own[j], other[j] = cosine * u + sine * v, cosine * v - sine * u


cdef inline void remove_row(Basis *b, Py_ssize_t at) noexcept nogil:
    b.rank -= 1
    for i in range(at, b.rank):
        for j in range(vectors(padded(i + 2))):
            (<vec *>row_of(b, i))[j] = entry(row_of(b, i + 1), j)
    for i in range(at, b.rank):
        u, v = row_of(b, i)[i], row_of(b, i)[i + 1]
        length = sqrt(u * u + v * v)
        turn(b, i, vector_of(b, i + 1), b.triangle + i + 1, padded(b.room), u / length, v / length)
        rotate_apart(b.move + i, b.move + i + 1, u / length, v / length)
        row_of(b, i)[i + 1] = 0.0


cdef inline void add_column(Basis *b, Py_ssize_t j, vec *extra) noexcept nogil:
    """Column j of the rows, which was zeros, is in `spare`."""
    clear(b.s, extra)
    (<double *>extra)[j] = 1.0
    for i in range(b.rank):
        u, v = row_of(b, i)[i], b.spare[i]
        if v != 0.0:
            length = sqrt(u * u + v * v)
            turn(b, i, extra, b.spare, 1, u / length, v / length)


cdef inline void remove_column(Basis *b, Py_ssize_t j, vec *extra) noexcept nogil:
    """Make column j zeros. From the first row that may then depend on the earlier ones, the rows are let go."""
    cdef double *unit = <double *>extra
    cdef double outside = 1.0
    for i in range(b.rank):
        outside -= b.vectors[i * b.s.hi + j] * b.vectors[i * b.s.hi + j]
        if outside < 1e-4:
            b.rank = i
            break
    clear(b.s, extra)
    unit[j] = 1.0
    inverse = 1.0 / split(b, extra)
    for k in range(last(b.s)):
        extra[k] = inverse * extra[k]
    memset(b.spare, 0, b.rank * sizeof(double))
    for i in range(b.rank - 1, -1, -1):
        u, v = unit[j], b.vectors[i * b.s.hi + j]
        if v != 0.0:
            length = sqrt(u * u + v * v)
            turn(b, i, extra, b.spare, 1, u / length, -v / length)
            b.vectors[i * b.s.hi + j] = 0.0
