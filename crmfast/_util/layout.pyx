"""The shape and kind of a point, and its form as the flat real vector that the methods work on."""

cimport cython
cimport numpy as cnp

import numpy as np

cnp.import_array()

cdef Layout latest = Layout(())


class Misfit(ValueError):
    """A set does not take points of this layout. The text completes "x does not fit the set: ..."."""


def spreads(shape, wider):
    """Whether NumPy would broadcast the one shape to the other. A list of one number is a wrong length for a vector."""
    if len(shape) == len(wider) == 1:
        return shape == wider
    return len(shape) <= len(wider) and all([a in (1, b) for a, b in zip(reversed(shape), reversed(wider))])


cdef inline bint has_shape(cnp.ndarray array, Layout layout) except -1:
    if array.ndim == 1:
        return layout.is_vector and array.shape[0] == layout.size
    return (<object>array).shape == layout.shape


cdef Layout layout_of(cnp.ndarray point):
    global latest
    cdef Layout layout = latest
    if layout.is_complex != cnp.PyArray_ISCOMPLEX(point) or not has_shape(point, layout):
        latest = layout = Layout.__new__(Layout, (<object>point).shape, cnp.PyArray_ISCOMPLEX(point))
    return layout


@cython.final
cdef class Layout:
    """Layout(shape, is_complex=False)\n--\n
    Points of one shape, real or complex. A complex entry is two reals side by side, so ``n`` counts it twice."""

    def __cinit__(self, tuple shape not None, bint is_complex=False):
        size = <object>1
        for side in shape:
            size *= side
        self.shape, self.is_complex, self.is_vector = shape, is_complex, len(shape) == 1
        self.size, self.n = size, 2 * size if is_complex else size

    @staticmethod
    def of(cnp.ndarray point not None):
        return layout_of(point)

    def __eq__(self, other):
        return isinstance(other, Layout) and same(self, other)

    def __hash__(self):
        return hash((self.shape, self.is_complex))

    @property
    def dtype(self):
        return np.complex128 if self.is_complex else np.float64

    def flat(self, point):
        """One point as a flat real vector: itself or a view, if that is possible."""
        if cnp.PyArray_CheckExact(point) and cnp.PyArray_NDIM(point) == 1 and not self.is_complex:
            if cnp.PyArray_TYPE(point) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(point):
                return point
        return np.ascontiguousarray(point, self.dtype).reshape(-1).view(np.float64)

    def points(self, flat):
        """The point, or the points, whose flat forms lie along the last axis of a contiguous array."""
        return flat.view(self.dtype).reshape(flat.shape[:flat.ndim - 1] + self.shape)

    def fit(self, name, cnp.ndarray array not None, bint broadcast=False):
        """The flat form of a set's argument that has the shape of a point, or is one number for all entries."""
        cdef cnp.npy_intp n = self.n
        if array.ndim and not has_shape(array, self):
            if not (broadcast and spreads((<object>array).shape, self.shape)):
                raise Misfit(f"its {name} has shape {(<object>array).shape}")
            array = np.broadcast_to(array, self.shape)
        if cnp.PyArray_ISCOMPLEX(array) and not self.is_complex:
            raise Misfit(f"its {name} is complex, so the point must be complex too")
        if array.ndim or self.is_complex:
            return self.flat(array if array.ndim else np.full(self.shape, array))
        cdef double value = array
        cdef cnp.ndarray full = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)
        for i in range(n):
            (<double *>full.data)[i] = value
        return full

    def require_real(self):
        if self.is_complex:
            raise Misfit("it takes real points, not complex ones")
