# The projection on given Fourier magnitudes. sets/_fourier_tables.py makes its tables.
#
# The point is a matrix: its first axes, by the rest. Strips of VW columns are transformed along the first axes and
# transposed into bands of VW frequencies. Each band is transformed along the rest, rescaled and transformed back while
# it is in the cache. A real point's left and right halves travel as the two parts of one complex strip, and of each
# frequency of the first axes and its negative only one is kept. The columns take the parts of a vec, so there are no
# lanes. The last strip overlaps the one before, and so do the halves of an odd number of columns: there the left wins.

from libc.math cimport sqrt

from crmfast._core cimport Projector
from crmfast._kernels.fft cimport (
    Complex, backward, conjugate, forward, minus_i, plus, plus_i, scaled, times, times_conjugate
)
from crmfast._simd.shuffle cimport transpose, unzip_parts, zip_parts
from crmfast._simd.vector cimport (
    VW, Space, clear_padding, deliver, if_less, inverse_power, norm, outlined, splat, vec, vsqrt
)

cdef extern from *:
    const double NOISE "0x1p-51"

ctypedef struct Side:  # of the matrix
    Py_ssize_t size, axes
    const Py_ssize_t *lengths
    const double *roots  # of one axis after another

ctypedef struct Plan:
    Side rows, columns
    Py_ssize_t frequencies
    const Py_ssize_t *places  # in pairs: where `transform` leaves each kept frequency in a strip, and its negative
    Complex *strip
    Complex *bands
    bint is_complex


cdef inline outlined transform(const Side *side, Complex *z, bint back) noexcept nogil:
    cdef Py_ssize_t stride = side.size, length
    cdef const double *roots = side.roots
    for axis in range(side.axes):
        length = side.lengths[axis]
        stride //= length
        for outer in range(side.size // (length * stride)):
            for inner in range(stride):
                if back:
                    backward(z + outer * length * stride + inner, length, stride, roots)
                else:
                    forward(z + outer * length * stride + inner, length, stride, roots)
        roots += 2 * length


cdef inline void flip(const Complex *source, Complex *target) noexcept nogil:
    transpose(&source.re, &target.re, 2)
    transpose(&source.im, &target.im, 2)


cdef inline void take_strip(const Plan *plan, const double *x, Py_ssize_t column, double scale) noexcept nogil:
    """From the point's columns to the bands."""
    cdef Py_ssize_t rows = plan.rows.size, columns = plan.columns.size
    cdef const Py_ssize_t *places = plan.places
    cdef const double *row
    cdef Complex *strip = plan.strip
    cdef Complex *band = plan.bands + column
    cdef Complex left[VW]
    cdef Complex right[VW]
    cdef Complex z, mirror
    if plan.is_complex:
        for r in range(rows):
            unzip_parts(<const vec *>(x + 2 * (r * columns + column)), &z.re, &z.im)
            strip[r] = scaled(scale, z)
    else:
        for r in range(rows):
            row = x + r * columns + column
            strip[r] = scaled(0.5 * scale, Complex((<const vec *>row)[0], (<const vec *>(row + columns // 2))[0]))
    transform(&plan.rows, strip, False)
    for _ in range((plan.frequencies + VW - 1) // VW):
        if plan.is_complex:
            for i in range(VW):
                left[i] = strip[places[2 * i]]
        else:
            for i in range(VW):
                z, mirror = strip[places[2 * i]], conjugate(strip[places[2 * i + 1]])
                left[i], right[i] = plus(z, mirror), Complex(z.im - mirror.im, mirror.re - z.re)
            flip(right, band + columns // 2)
        flip(left, band)
        band, places = band + columns, places + 2 * VW


cdef inline void give_strip(const Plan *plan, double *out, Py_ssize_t column) noexcept nogil:
    """From the bands to the point's columns."""
    cdef Py_ssize_t rows = plan.rows.size, columns = plan.columns.size, frequencies = plan.frequencies
    cdef const Py_ssize_t *places = plan.places
    cdef double *row
    cdef Complex *strip = plan.strip
    cdef const Complex *band = plan.bands + column
    cdef Complex left[VW]
    cdef Complex right[VW]
    for b in range((frequencies + VW - 1) // VW):
        flip(band, left)
        if plan.is_complex:
            for i in range(VW):
                if b * VW + i < frequencies:
                    strip[places[2 * i]] = left[i]
        else:
            flip(band + columns // 2, right)
            for i in range(VW):
                if b * VW + i < frequencies:
                    strip[places[2 * i + 1]] = conjugate(minus_i(left[i], right[i]))
                    strip[places[2 * i]] = plus_i(left[i], right[i])
        band, places = band + columns, places + 2 * VW
    transform(&plan.rows, strip, True)
    if plan.is_complex:
        for r in range(rows):
            zip_parts(strip[r].re, strip[r].im, <vec *>(out + 2 * (r * columns + column)))
    else:
        for r in range(rows):
            row = out + r * columns + column
            (<vec *>(row + columns // 2))[0] = strip[r].im
            (<vec *>row)[0] = strip[r].re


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
    """Arguments: the fields of `Tables` in sets/_fourier_tables.py, and then what only the twin needs."""
    cdef const Py_ssize_t *sizes = self.arg[0].index
    cdef const Py_ssize_t *lengths = self.arg[1].index
    cdef const Py_ssize_t *mirrors = self.arg[3].index
    cdef const vec *twists = <const vec *>self.arg[6].array
    cdef Py_ssize_t rows = sizes[0], columns = sizes[1], at
    cdef Plan plan = Plan(
        Side(rows, sizes[2], lengths, self.arg[4].array),
        Side(columns, sizes[3], lengths + sizes[2], self.arg[4].array + sizes[4]),
        sizes[5], self.arg[2].index, <Complex *>work, <Complex *>work + rows, s.n != rows * columns
    )
    cdef Py_ssize_t width = columns if plan.is_complex else (columns + 1) // 2
    cdef double size, n = rows * columns
    cdef bint twisted = sizes[6]
    cdef Complex *band
    norm(s, x, &size)
    cdef double scale = inverse_power(size), floor = NOISE * sqrt(n) * (scale * size)
    for strip in range((width + VW - 1) // VW):
        take_strip(&plan, <const double *>x, min(strip * VW, width - VW), scale)
    for b in range((plan.frequencies + VW - 1) // VW):
        band, at = plan.bands + b * columns, (b * VW // 8 * columns * 8 + b * VW % 8) // VW
        for c in range(columns if twisted else 0):
            band[c] = times(band[c], twist(twists, at, c))
        transform(&plan.columns, band, False)
        while mirrors[0] < (b + 1) * VW:
            make_symmetric(band, mirrors[0] % VW, mirrors + 1, columns)
            mirrors += 1 + columns
        rescale(band, <const vec *>self.arg[5].array + at, columns, floor, n, scale)
        transform(&plan.columns, band, True)
        for c in range(columns if twisted else 0):
            band[c] = times_conjugate(band[c], twist(twists, at, c))
    for strip in range((width + VW - 1) // VW):
        give_strip(&plan, <double *>d, min(strip * VW, width - VW))
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0
