# Fourier transforms of VW sequences at once, one in each part of a vec. Their length has no prime factor above 7.
#
# Every sequence goes through the same operations whatever VW is, so all instruction sets give the same bits. `forward`
# leaves the frequencies with their digits reversed, as `_order` in sets/_fourier_tables.py lists them, and `backward`
# takes them so; neither divides by the length. `roots` has exp(-2πi j / length) for j < length, as pairs.

from crmfast._simd.vector cimport flattened, splat, vec

cdef enum:
    LARGEST_RADIX = 7

ctypedef struct Complex:
    vec re
    vec im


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


cdef inline Complex scaled(double factor, Complex a) noexcept nogil:
    return Complex(factor * a.re, factor * a.im)


cdef inline Complex times(Complex a, Complex b) noexcept nogil:
    return Complex(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


cdef inline Complex times_conjugate(Complex a, Complex b) noexcept nogil:
    return Complex(a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im)


cdef inline Complex root(const double *roots, Py_ssize_t j) noexcept nogil:
    return Complex(splat(roots[2 * j]), splat(roots[2 * j + 1]))


cdef inline void split(Complex *z, Py_ssize_t step, const double *roots, Py_ssize_t j, bint turns) noexcept nogil:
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


cdef inline void join(Complex *z, Py_ssize_t step, const double *roots, Py_ssize_t j, bint turns) noexcept nogil:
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


cdef inline void odd_butterfly(Complex *z, Py_ssize_t step, const double *unit, const double *roots, Py_ssize_t j,
                               int radix, bint back) noexcept nogil:
    """Decimation in frequency on `radix` numbers, or its adjoint. `unit` has the roots of that length."""
    cdef Complex[LARGEST_RADIX] sums, differences
    cdef Complex head = z[0], total = z[0], a, b, even, odd
    cdef int k, q
    for k in range(1, radix // 2 + 1):
        a, b = z[k * step], z[(radix - k) * step]
        if back and j:
            a, b = times_conjugate(a, root(roots, k * j)), times_conjugate(b, root(roots, (radix - k) * j))
        sums[k], differences[k] = plus(a, b), minus(b, a) if back else minus(a, b)
        total = plus(total, sums[k])
    z[0] = total
    for q in range(1, radix // 2 + 1):
        even, odd = plus(head, scaled(unit[2 * q], sums[1])), scaled(unit[2 * q + 1], differences[1])
        for k in range(2, radix // 2 + 1):
            even = plus(even, scaled(unit[2 * (q * k % radix)], sums[k]))
            odd = plus(odd, scaled(unit[2 * (q * k % radix) + 1], differences[k]))
        a, b = plus_i(even, odd), minus_i(even, odd)
        if j and not back:
            a, b = times(a, root(roots, q * j)), times(b, root(roots, (radix - q) * j))
        z[q * step], z[(radix - q) * step] = a, b


cdef inline void odd_round(Complex *z, Py_ssize_t blocks, Py_ssize_t part, Py_ssize_t stride, const double *roots,
                           int radix, bint back) noexcept nogil:
    """Split each of so many blocks into `radix` parts of this length, or join those."""
    cdef double unit[2 * LARGEST_RADIX]
    for k in range(radix):
        unit[2 * k], unit[2 * k + 1] = roots[2 * k * blocks * part], roots[2 * k * blocks * part + 1]
    for _ in range(blocks):
        for j in range(part):
            odd_butterfly(z + j * stride, part * stride, unit, roots, j * blocks, radix, back)
        z += radix * part * stride


cdef inline flattened forward(Complex *z, Py_ssize_t length, Py_ssize_t stride, const double *roots) noexcept nogil:
    """Transform the `length` numbers z[0], z[stride], ... in place."""
    cdef Py_ssize_t part = length, blocks = 1, quarter, step
    cdef Complex *block
    while part % 7 == 0:
        odd_round(z, blocks, part // 7, stride, roots, 7, False)
        part, blocks = part // 7, 7 * blocks
    while part % 5 == 0:
        odd_round(z, blocks, part // 5, stride, roots, 5, False)
        part, blocks = part // 5, 5 * blocks
    while part % 3 == 0:
        odd_round(z, blocks, part // 3, stride, roots, 3, False)
        part, blocks = part // 3, 3 * blocks
    quarter = part // 4
    while quarter:
        step, block = quarter * stride, z
        while block < z + length * stride:
            split(block, step, roots, 0, False)
            for j in range(1, quarter):
                split(block + j * stride, step, roots, j * blocks, True)
            block += 4 * step
        quarter, blocks = quarter // 4, 4 * blocks
    if blocks < length:
        for j in range(blocks):
            pair_up(z + 2 * j * stride, stride)


cdef inline flattened backward(Complex *z, Py_ssize_t length, Py_ssize_t stride, const double *roots) noexcept nogil:
    cdef Py_ssize_t part = 1, blocks = length, step
    cdef Complex *block
    if not length & -length & 0x5555555555555555LL:  # 2 is a factor an odd number of times
        part, blocks = 2, length // 2
        for j in range(blocks):
            pair_up(z + 2 * j * stride, stride)
    while blocks % 4 == 0:
        step, block, blocks = part * stride, z, blocks // 4
        while block < z + length * stride:
            join(block, step, roots, 0, False)
            for j in range(1, part):
                join(block + j * stride, step, roots, j * blocks, True)
            block += 4 * step
        part *= 4
    while blocks % 3 == 0:
        odd_round(z, blocks // 3, part, stride, roots, 3, True)
        part, blocks = 3 * part, blocks // 3
    while blocks % 5 == 0:
        odd_round(z, blocks // 5, part, stride, roots, 5, True)
        part, blocks = 5 * part, blocks // 5
    while blocks % 7 == 0:
        odd_round(z, blocks // 7, part, stride, roots, 7, True)
        part, blocks = 7 * part, blocks // 7
