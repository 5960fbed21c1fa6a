"""The compiled constructors of the sets that are a vector or two. In Python they would cost many times a small solve.

A subclass, on its family's page, names its kernel's ``_kernel_kind`` and ``_twin``.
"""

cimport numpy as cnp
from cpython.object cimport Py_TYPE
from libc.math cimport INFINITY, fabs, frexp, ldexp, sqrt

from crmfast._runtime.kernel cimport NUMBER, VECTOR, Extent, Kernel
from crmfast._runtime.objects cimport Set, class_attribute
from crmfast._util.checks cimport bounds, freeze, real_number
from crmfast._util.layout cimport Layout, largest_of, layout_of, norm_of

cnp.import_array()


cdef int settle(Set made, dict arguments) except -1:
    """`_define`, for a class whose fields are its attributes."""
    if made._arguments is not None:
        made._define()  # which refuses
    made._arguments = arguments
    return 0


cdef Kernel blank_kernel(Set source, Layout layout, int form):
    """Its arguments, which are yet to be written, are a vector and then a VECTOR or a NUMBER."""
    cdef Kernel kernel = Kernel.__new__(Kernel)
    kind, twin = class_attribute(Py_TYPE(source), "_kernel_kind"), class_attribute(Py_TYPE(source), "_twin")
    if kind == NULL or twin == NULL:
        raise TypeError(f"{type(source).__name__} names no kernel")
    kernel.extents[0], kernel.extents[1] = Extent(VECTOR, 1, layout.n), Extent(form, form == VECTOR, layout.n)
    kernel.allot(<object>kind, <object>twin, layout, 2)
    kernel.c.thread_splittable = True
    return kernel


cdef class Round(Set):
    """Round(center, radius)\n--\n\nA sphere or a ball."""

    cdef public object center, radius

    def __init__(self, center, radius):
        center, radius = freeze("center", center), real_number("radius", radius, True, False)
        if not radius:
            self.is_convex = self.is_affine = True
        settle(self, {"center": center, "radius": radius})
        self.center, self.radius = center, radius

    cdef Kernel make_kernel(self, Layout layout):
        cdef Kernel kernel = blank_kernel(self, layout, NUMBER)
        cdef double *center = <double *>kernel.c.arg[0].pointer
        layout.write("center", <cnp.ndarray?>self.center, False, center)
        kernel.c.arg[1].value = radius = <double>self.radius
        kernel.c.size = min(radius, norm_of(center, layout.n))  # a projection has the rest of the radius in its norm
        return kernel


cdef double pairwise_square(const double *x, Py_ssize_t n) noexcept:
    """(x * x).sum(), in NumPy's order."""
    cdef Py_ssize_t eights = n - n % 8, half = n // 16 * 8
    cdef double r[8]
    if n > 128:
        return pairwise_square(x, half) + pairwise_square(x + half, n - half)
    r[:] = [0, 0, 0, 0, 0, 0, 0, 0]
    for i in range(0, eights, 8):
        for k in range(8):
            r[k] += x[i + k] * x[i + k]
    total = ((r[0] + r[1]) + (r[2] + r[3])) + ((r[4] + r[5]) + (r[6] + r[7]))
    for i in range(eights, n):
        total += x[i] * x[i]
    return total


cdef double normalise(double *row, cnp.npy_intp n, double level) except? -1:
    """`unit_rows` of _util/linear.py, to the bit, for one row that is not zero. It returns the level."""
    cdef int exponent
    frexp(largest_of(row, n), &exponent)
    cdef double power = ldexp(1.0, min(-exponent, 1000)), rest = ldexp(1.0, max(-exponent - 1000, 0))
    for i in range(n):
        row[i] = row[i] * power * rest
    if n <= 8192:
        size = sqrt(pairwise_square(row, n))
    else:  # beyond its buffer, NumPy's order depends on its version
        view = cnp.PyArray_SimpleNewFromData(1, &n, cnp.NPY_DOUBLE, row)
        size = sqrt((view * view).sum())
    for i in range(n):
        row[i] /= size
    return ldexp(level / size, -exponent)


cdef class Plane(Set):
    """Plane(normal, offset)\n--\n\nA hyperplane or a halfspace."""

    cdef public object normal, offset

    def __init__(self, normal, offset):
        cdef cnp.ndarray vector = freeze("normal", normal)
        offset = real_number("offset", offset, False, False)
        if vector.ndim == 0:
            raise ValueError("normal is a single number; it must be an array with the shape of a point")
        if largest_of(<const double *>vector.data, cnp.PyArray_NBYTES(vector) // 8) == 0.0:
            raise ValueError("normal is all zeros, so it defines no hyperplane; give it a nonzero entry")
        settle(self, {"normal": vector, "offset": offset})
        self.normal, self.offset = vector, offset
        self.kernel_for(layout_of(vector))

    cdef Kernel make_kernel(self, Layout layout):
        cdef Kernel kernel = blank_kernel(self, layout, NUMBER)
        cdef double *normal = <double *>kernel.c.arg[0].pointer
        layout.write("normal", <cnp.ndarray?>self.normal, False, normal)
        kernel.c.arg[1].value = offset = normalise(normal, layout.n, self.offset)
        if not fabs(offset) < INFINITY:
            raise ValueError("offset is too large for this normal: the hyperplane lies beyond the range of float64")
        return kernel


cdef class Bounded(Set):
    """Bounded(lower, upper)\n--\n\nA box."""

    cdef public object lower, upper

    def __init__(self, lower, upper):
        lower, upper, is_flat = bounds(lower, upper)
        if is_flat is not self.is_affine:
            self.is_affine = is_flat
        settle(self, {"lower": lower, "upper": upper})
        self.lower, self.upper = lower, upper

    cdef Kernel make_kernel(self, Layout layout):
        if layout.is_complex:
            layout.require_real()
        cdef Kernel kernel = blank_kernel(self, layout, VECTOR)
        kernel.exact = True
        layout.write("lower", <cnp.ndarray?>self.lower, True, <double *>kernel.c.arg[0].pointer)
        layout.write("upper", <cnp.ndarray?>self.upper, True, <double *>kernel.c.arg[1].pointer)
        return kernel
