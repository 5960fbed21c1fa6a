# The projection on given Fourier magnitudes, for sizes that are powers of two. sets/_fourier.py makes its tables.
#
# The point is a matrix: its first axis, by the rest. Strips of VW columns are transformed down the first axis and
# transposed into bands of VW frequencies. Each band is transformed along the rest, rescaled and transformed back while
# it is in the cache. A real point's left and right halves travel as the two parts of one complex strip, and only the
# frequencies up to half the first axis are kept. The columns take the parts of a vec, so there are no lanes.

from libc.math cimport sqrt

from crmfast._core cimport Projector
from crmfast._kernels.fft cimport (
    Complex, Roots, backward, conjugate, forward, minus_i, plus, plus_i, times, times_conjugate
)
from crmfast._simd.shuffle cimport transpose, unzip_parts, zip_parts
from crmfast._simd.vector cimport VW, Space, deliver, if_less, inverse_power, norm, splat, vec, vsqrt

cdef extern from *:
    const double NOISE "0x1p-51"

ctypedef struct Plan:
    Py_ssize_t rows, columns, frequencies, axes
    const Py_ssize_t *lengths  # of the axes after the first
    const Py_ssize_t *place  # where `forward` leaves each frequency of the first axis
    Roots roots
    Complex *strip
    Complex *bands
    bint is_complex


cdef inline void flip(const Complex *source, Complex *target) noexcept nogil:
    transpose(&source.re, &target.re, 2)
    transpose(&source.im, &target.im, 2)


cdef inline void take_strip(const Plan *plan, const vec *x, Py_ssize_t column, double scale) noexcept nogil:
    """From the point's columns to the bands."""
    cdef Py_ssize_t rows = plan.rows, width = plan.columns // VW, k
    cdef Complex *strip = plan.strip
    cdef Complex *band = plan.bands + column * VW
    cdef Complex left[VW]
    cdef Complex right[VW]
    cdef Complex z, mirror
    if plan.is_complex:
        for r in range(rows):
            unzip_parts(x + 2 * (r * width + column), &z.re, &z.im)
            strip[r] = Complex(scale * z.re, scale * z.im)
    else:
        for r in range(rows):
            strip[r] = Complex(0.5 * scale * x[r * width + column], 0.5 * scale * x[r * width + width // 2 + column])
    forward(strip, rows, 1, plan.roots)
    for b in range((plan.frequencies + VW - 1) // VW):
        if plan.is_complex:
            for i in range(VW):
                left[i] = strip[plan.place[(b * VW + i) & (rows - 1)]]
        else:
            for i in range(VW):
                k = b * VW + i
                z, mirror = strip[plan.place[k & (rows - 1)]], conjugate(strip[plan.place[-k & (rows - 1)]])
                left[i], right[i] = plus(z, mirror), Complex(z.im - mirror.im, mirror.re - z.re)
            flip(right, band + plan.columns // 2)
        flip(left, band)
        band += plan.columns


cdef inline void give_strip(const Plan *plan, vec *out, Py_ssize_t column) noexcept nogil:
    """From the bands to the point's columns."""
    cdef Py_ssize_t rows = plan.rows, width = plan.columns // VW, k
    cdef Complex *strip = plan.strip
    cdef const Complex *band = plan.bands + column * VW
    cdef Complex left[VW]
    cdef Complex right[VW]
    for b in range((plan.frequencies + VW - 1) // VW):
        flip(band, left)
        if plan.is_complex:
            for i in range(VW):
                if b * VW + i < plan.frequencies:
                    strip[plan.place[b * VW + i]] = left[i]
        else:
            flip(band + plan.columns // 2, right)
            for i in range(VW):
                k = b * VW + i
                if k < plan.frequencies:
                    strip[plan.place[-k & (rows - 1)]] = conjugate(minus_i(left[i], right[i]))
                    strip[plan.place[k]] = plus_i(left[i], right[i])
        band += plan.columns
    backward(strip, rows, 1, plan.roots)
    if plan.is_complex:
        for r in range(rows):
            zip_parts(strip[r].re, strip[r].im, out + 2 * (r * width + column))
    else:
        for r in range(rows):
            out[r * width + column], out[r * width + width // 2 + column] = strip[r].re, strip[r].im


cdef inline void transform_band(const Plan *plan, Complex *band, bint back) noexcept nogil:
    cdef Py_ssize_t stride = plan.columns, length
    for axis in range(plan.axes):
        length = plan.lengths[axis]
        stride //= length
        for outer in range(plan.columns // (length * stride)):
            for inner in range(stride):
                if back:
                    backward(band + outer * length * stride + inner, length, stride, plan.roots)
                else:
                    forward(band + outer * length * stride + inner, length, stride, plan.roots)


cdef inline void make_symmetric(Complex *band, Py_ssize_t part, const Py_ssize_t *mirror,
                                Py_ssize_t columns) noexcept nogil:
    """Where a frequency and its negative are both kept, their phases must be opposite exactly, not up to rounding."""
    cdef double *here
    cdef double *there
    for c in range(columns):
        if mirror[c] >= c:
            here, there = <double *>&band[c] + part, <double *>&band[mirror[c]] + part
            here[0] = there[0] = 0.5 * (here[0] + there[0])
            here[VW], there[VW] = 0.5 * (here[VW] - there[VW]), 0.5 * (there[VW] - here[VW])


cdef inline Complex twist(const vec *twists, Py_ssize_t at, Py_ssize_t column) noexcept nogil:
    cdef Complex w
    unzip_parts(twists + 2 * (at + column * (8 // VW)), &w.re, &w.im)
    return w


cdef inline void rescale(Complex *band, const vec *moduli, Py_ssize_t columns, double floor, double n,
                         double scale) noexcept nogil:
    """A negative modulus is unknown: that coefficient only loses the factors n and scale."""
    cdef vec zero = splat(0.0), one = splat(1.0), size, wanted, factor, re, im
    for c in range(columns):
        wanted = moduli[c * (8 // VW)]
        size = vsqrt(band[c].re * band[c].re + band[c].im * band[c].im)
        size = if_less(wanted, zero, splat(n), size)
        factor = one / size
        wanted = if_less(wanted, zero, splat(1.0 / scale), wanted)
        re = if_less(splat(floor), size, factor * band[c].re, one)
        im = if_less(splat(floor), size, factor * band[c].im, zero)
        band[c] = Complex(wanted * re, wanted * im)


cdef inline int project_fourier(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                vec *work) except -1 nogil:
    """Arguments: the fields of `_Tables` in sets/_fourier.py, and then what only the twin needs."""
    cdef const Py_ssize_t *shape = self.arg[0].index
    cdef const Py_ssize_t *mirrors = self.arg[3].index
    cdef const Py_ssize_t *sizes = self.arg[1].index
    cdef const vec *twists = <const vec *>self.arg[6].array
    cdef Plan plan = Plan(
        shape[0], sizes[0], sizes[1], sizes[2], shape + 1, self.arg[2].index, Roots(self.arg[4].array, sizes[3]),
        <Complex *>work, <Complex *>work + shape[0], s.n != shape[0] * sizes[0]
    )
    cdef Py_ssize_t columns = plan.columns, strips = columns // VW // (1 if plan.is_complex else 2), at
    cdef double size, n = plan.rows * columns
    cdef bint twisted = sizes[4]
    cdef Complex *band
    norm(s, x, &size)
    cdef double scale = inverse_power(size), floor = NOISE * sqrt(n) * (scale * size)
    for column in range(strips):
        take_strip(&plan, x, column, scale)
    for b in range((plan.frequencies + VW - 1) // VW):
        band, at = plan.bands + b * columns, (b * VW // 8 * columns * 8 + b * VW % 8) // VW
        for c in range(columns if twisted else 0):
            band[c] = times(band[c], twist(twists, at, c))
        transform_band(&plan, band, False)
        if not plan.is_complex and b == 0:
            make_symmetric(band, 0, mirrors, columns)
        if not plan.is_complex and b == plan.rows // 2 // VW:
            make_symmetric(band, plan.rows // 2 % VW, mirrors + columns, columns)
        rescale(band, <const vec *>self.arg[5].array + at, columns, floor, n, scale)
        transform_band(&plan, band, True)
        for c in range(columns if twisted else 0):
            band[c] = times_conjugate(band[c], twist(twists, at, c))
    for column in range(strips):
        give_strip(&plan, d, column)
    deliver(s, x, p, d, length)
    return 0
