# The polar factor of a small matrix, which is the nearest one with orthonormal columns.
#
# Newton and Schulz's step Y (3 I - YᴴY) / 2 keeps the singular vectors and takes each singular value in (0, 1] towards
# 1. Y is stretched before each step, as by Chen and Chow, so that small values double. Nothing is inverted, and YᴴY is
# never decomposed, so the accuracy does not suffer from its squared condition. The twin is in sets/_orthogonal.py.

from libc.math cimport INFINITY, NAN, fabs, sqrt

from crmfast._core cimport Projector
from crmfast._kernels.eigen cimport multiply, vecs_for
from crmfast._simd.vector cimport VW, Space, clear_padding, deliver, inverse_power, padded, splat, vabs, vec

cdef extern from *:
    const double LAST_MISS "0x1p-27"  # from here, one more step leaves only rounding
    const double GRAIN "0x1p-84"  # times a number of 31 bits, it is below the rounding of a step

cdef enum:
    ROUND = 56  # steps, in which any singular value that is not lost in rounding arrives
    ROUNDS = 5

ctypedef struct Polar:
    Py_ssize_t height, width, stride, parts  # of Y, which is not wide; a complex entry is two doubles of the width
    double *y
    double *next
    double *gram
    double *sums


cdef inline void find_gram(Polar a) noexcept nogil:
    """YᴴY. A complex one takes the real form in which it multiplies rows from the right."""
    cdef double *upper
    cdef double *lower
    cdef double re, im
    multiply(a.y, 1, a.stride, a.width, a.y, a.stride, a.height, a.width, a.gram)
    for i in range(a.width // 2 if a.parts == 2 else 0):
        upper, lower = a.gram + 2 * i * a.stride, a.gram + (2 * i + 1) * a.stride
        for j in range(0, a.width, 2):
            re, im = upper[j] + lower[j + 1], upper[j + 1] - lower[j]
            upper[j], upper[j + 1], lower[j], lower[j + 1] = re, im, -im, re


cdef inline double bound_gram(Polar a) noexcept nogil:
    """The largest sum of moduli in a column, which no eigenvalue exceeds."""
    cdef vec total
    cdef double bound = 0.0
    for j in range(vecs_for(a.width)):
        total = splat(0.0)
        for i in range(a.width):
            total = total + vabs((<vec *>(a.gram + i * a.stride))[j])
        (<vec *>a.sums)[j] = total
    for j in range(a.width):
        bound = max(bound, a.sums[j])
    return bound


cdef inline void rescale_gram(Polar a, double factor, double shift) noexcept nogil:
    for i in range(a.width):
        for j in range(vecs_for(a.width)):
            (<vec *>(a.gram + i * a.stride))[j] = factor * (<vec *>(a.gram + i * a.stride))[j]
    for i in range(a.width):
        a.gram[i * a.stride + i] += shift


cdef inline double norm_of_gram(Polar a) noexcept nogil:
    cdef vec total, entry
    cdef double square = 0.0
    for j in range(vecs_for(a.width)):
        total = splat(0.0)
        for i in range(a.width):
            entry = (<vec *>(a.gram + i * a.stride))[j]
            total = total + entry * entry
        (<vec *>a.sums)[j] = total
    for j in range(a.width):
        square += a.sums[j]
    return sqrt(square / a.parts)


cdef inline void roughen(Polar a, unsigned long long first) noexcept nogil:
    """A singular value of exactly 0 would stay so. Add numbers that look random, and are the same in every call."""
    cdef unsigned long long mixed
    for i in range(a.height):
        for j in range(a.width):
            mixed = (first + i * a.width + j) * 0x9E3779B97F4A7C15ULL
            mixed = (mixed ^ (mixed >> 32)) * 0x9E3779B97F4A7C15ULL
            a.y[i * a.stride + j] += GRAIN * (<double>(mixed >> 32) - 2147483648.0)


cdef inline const double *find_polar(Polar a) noexcept nogil:
    """Where it lies, or NULL. `low` is a guess at the least singular value, which begins again if it proves wrong."""
    cdef double low = 1.0, shrink, miss, stretch, slope, cubic
    for step in range(ROUND * ROUNDS):
        if step and step % ROUND == 0:
            roughen(a, step)
        find_gram(a)
        shrink = 1.0 if step else 1.0 / bound_gram(a)
        rescale_gram(a, -shrink, 1.0)
        miss = norm_of_gram(a)
        low = max(low if low < 0.99 else 0.03125, sqrt(max(1.0 - miss, 0.0)))
        stretch = min(sqrt(3.0 / (1.0 + low + low * low)), 1.5)  # with more, the largest values would lose accuracy
        slope, cubic = 1.5 * stretch, 0.5 * stretch * stretch * stretch
        low = low * (slope - cubic * low * low)
        rescale_gram(a, sqrt(shrink) * cubic, sqrt(shrink) * (slope - cubic))
        multiply(a.y, a.stride, 1, a.height, a.gram, a.stride, a.width, a.width, a.next)
        if miss <= LAST_MISS:
            return a.next
        a.y, a.next = a.next, a.y
    return NULL


cdef inline int project_orthogonal(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                   vec *work) except -1 nogil:
    """Arguments: the rows and the columns of a point; 2 if it is complex, or else 1; the scale."""
    cdef Py_ssize_t rows = self.arg[0].count, columns = self.arg[1].count, parts = self.arg[2].count
    cdef Py_ssize_t height = max(rows, columns), side = min(rows, columns), stride = padded(side * parts)
    cdef Py_ssize_t down = (columns if rows >= columns else 1) * parts
    cdef Py_ssize_t across = (1 if rows >= columns else columns) * parts
    cdef const double *point = <const double *>x
    cdef const double *polar = NULL
    cdef double *y = <double *>work
    cdef double *gram = y + 2 * height * stride
    cdef double largest = 0.0, doubt = 0.0, scale, entry
    for i in range(s.n):
        largest, doubt = max(largest, fabs(point[i])), doubt + (point[i] - point[i])
    if largest + doubt < INFINITY:
        scale = inverse_power(largest)
        for j in range(height * stride // VW):
            work[j] = splat(0.0)
        for part in range(parts):
            for i in range(height):
                for j in range(side):
                    y[i * stride + j * parts + part] = scale * point[i * down + j * across + part]
        for j in range(0 if largest else side):
            y[j * stride + j * parts] = 1.0
        polar = find_polar(
            Polar(height, side * parts, stride, parts, y, y + height * stride, gram, gram + side * parts * stride)
        )
    for part in range(parts):
        for i in range(height):
            for j in range(side):
                entry = NAN if polar == NULL else polar[i * stride + j * parts + part]
                (<double *>d)[i * down + j * across + part] = self.arg[3].value * entry
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0
