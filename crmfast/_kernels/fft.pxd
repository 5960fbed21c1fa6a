# Fourier transforms whose length is a power of two, of VW sequences at once: one in each part of a vec.
#
# Every sequence goes through the same operations whatever VW is, so all instruction sets give the same bits. `forward`
# leaves the frequencies in bit-reversed order and `backward` takes them so; neither divides by the length.

from crmfast._simd.vector cimport splat, vec

ctypedef struct Complex:
    vec re
    vec im

ctypedef struct Roots:  # exp(-2πi j / length) for j < length, as pairs; a multiple of every length that is transformed
    const double *values
    Py_ssize_t length


cdef inline Complex plus(Complex a, Complex b) noexcept nogil:
    return Complex(a.re + b.re, a.im + b.im)


cdef inline Complex minus(Complex a, Complex b) noexcept nogil:
    return Complex(a.re - b.re, a.im - b.im)


cdef inline Complex plus_i(Complex a, Complex b) noexcept nogil:
    """a + i b"""
    return Complex(a.re - b.im, a.im + b.re)


cdef inline Complex minus_i(Complex a, Complex b) noexcept nogil:
    return Complex(a.re + b.im, a.im - b.re)


cdef inline Complex conjugate(Complex a) noexcept nogil:
    return Complex(a.re, -a.im)


cdef inline Complex times(Complex a, Complex b) noexcept nogil:
    return Complex(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


cdef inline Complex times_conjugate(Complex a, Complex b) noexcept nogil:
    return Complex(a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im)


cdef inline Complex root(Roots roots, Py_ssize_t j) noexcept nogil:
    return Complex(splat(roots.values[2 * j]), splat(roots.values[2 * j + 1]))


cdef inline void split(Complex *z, Py_ssize_t step, Roots roots, Py_ssize_t j, bint turns) noexcept nogil:
    """Two rounds of decimation in frequency, on four numbers."""
    cdef Complex a = plus(z[0], z[2 * step]), b = plus(z[step], z[3 * step])
    cdef Complex c = minus(z[0], z[2 * step]), d = minus(z[step], z[3 * step])
    z[0] = plus(a, b)
    if turns:
        z[step] = times(minus(a, b), root(roots, 2 * j))
        z[2 * step] = times(minus_i(c, d), root(roots, j))
        z[3 * step] = times(plus_i(c, d), root(roots, 3 * j))
    else:
        z[step], z[2 * step], z[3 * step] = minus(a, b), minus_i(c, d), plus_i(c, d)


cdef inline void join(Complex *z, Py_ssize_t step, Roots roots, Py_ssize_t j, bint turns) noexcept nogil:
    """The adjoint of `split`."""
    cdef Complex e = z[step], f = z[2 * step], g = z[3 * step]
    if turns:
        e = times_conjugate(e, root(roots, 2 * j))
        f = times_conjugate(f, root(roots, j))
        g = times_conjugate(g, root(roots, 3 * j))
    cdef Complex a = plus(z[0], e), b = minus(z[0], e), c = plus(f, g), d = minus(f, g)
    z[0], z[step], z[2 * step], z[3 * step] = plus(a, c), plus_i(b, d), minus(a, c), minus_i(b, d)


cdef inline void pair_up(Complex *z, Py_ssize_t step) noexcept nogil:
    z[0], z[step] = plus(z[0], z[step]), minus(z[0], z[step])


cdef inline void forward(Complex *z, Py_ssize_t length, Py_ssize_t stride, Roots roots) noexcept nogil:
    """Transform the `length` numbers z[0], z[stride], ... in place."""
    cdef Py_ssize_t quarter = length // 4, skip = roots.length // length, step
    cdef Complex *block
    while quarter:
        step, block = quarter * stride, z
        while block < z + length * stride:
            split(block, step, roots, 0, False)
            for j in range(1, quarter):
                split(block + j * stride, step, roots, j * skip, True)
            block += 4 * step
        quarter, skip = quarter // 4, 4 * skip
    if skip < roots.length:
        for j in range(length // 2):
            pair_up(z + 2 * j * stride, stride)


cdef inline void backward(Complex *z, Py_ssize_t length, Py_ssize_t stride, Roots roots) noexcept nogil:
    cdef Py_ssize_t quarter = length, skip, step
    cdef Complex *block
    while quarter > 2:
        quarter //= 4
    skip = roots.length // (4 * quarter)
    if quarter == 2:
        for j in range(length // 2):
            pair_up(z + 2 * j * stride, stride)
    while quarter < length:
        step, block = quarter * stride, z
        while block < z + length * stride:
            join(block, step, roots, 0, False)
            for j in range(1, quarter):
                join(block + j * stride, step, roots, j * skip, True)
            block += 4 * step
        quarter, skip = 4 * quarter, skip // 4
