"""The compiled constructors of the simplest sets. In Python they would cost many times a small solve.

A subclass, on its family's page, names its kernel's ``_kernel_kind`` and ``_twin``.
"""

cimport cython
cimport numpy as cnp
from cpython.bytes cimport PyBytes_AS_STRING
from cpython.object cimport Py_TYPE, PyTypeObject
from libc.math cimport INFINITY, NAN, fabs, frexp, ldexp, sqrt
from libc.string cimport memcpy, memset

import numpy as np

from crmfast._util import matrices
from crmfast.sets._batched import define

from crmfast._core cimport Projector
from crmfast._kernels.tableau cimport tableau_work
from crmfast._kinds cimport Kind
from crmfast._runtime.kernel cimport NUMBER, VECTOR, Extent, Kernel
from crmfast._runtime.objects cimport Set, class_attribute
from crmfast._simd.vector cimport padded
from crmfast._util.checks cimport Marked, bounds, freeze, pack, read_real, real_number, unpacked
from crmfast._util.layout cimport Layout, largest_of, layout_of, norm_of

cnp.import_array()

cdef Layout latest = Layout((1,))


cdef int refuse_again(Set made) except -1:
    if made.arguments is not None or made.is_packed:
        made._define()  # which raises
    return 0


cdef class Pair(Set):
    """A set of two arguments. They become arrays, and a dict, only when they are asked for."""

    cdef int settle(self, first, second) except -1:
        """`_define`, for packed arguments."""
        refuse_again(self)
        self.first, self.second, self.is_packed = first, second, True
        return 0

    cdef int publish(self, dict arguments) except -1:
        """The end of `unpack`."""
        self.first, self.second = arguments.values()
        self.arguments, self.is_packed = arguments, False
        return 0

    cdef object argument(self, bint is_second):
        if self.is_packed:
            self.unpack()
        return self.second if is_second else self.first


cdef int write(Layout layout, name, packed, bint broadcast, double *out) except -1:
    """`Layout.write`, for a packed argument."""
    if layout.is_complex:
        pass
    elif type(packed) is float:
        for i in range(layout.n):
            out[i] = <double>packed
        return 0
    elif type(packed) is bytes and layout.is_vector and len(<bytes>packed) == 8 * layout.n:
        memcpy(out, PyBytes_AS_STRING(packed), 8 * layout.n)
        return 0
    return layout.write(name, <cnp.ndarray?>unpacked(packed), broadcast, out)


cdef Layout layout_of_packed(vector):
    global latest
    if type(vector) is not bytes:
        return layout_of(vector)
    cdef Layout layout = latest
    if 8 * layout.n != len(<bytes>vector):
        latest = layout = Layout.__new__(Layout, (len(<bytes>vector) // 8,))
    return layout


cdef bint is_zero(vector) noexcept:
    """For a packed array."""
    cdef bint is_bytes = type(vector) is bytes
    cdef const char *data = PyBytes_AS_STRING(vector) if is_bytes else (<cnp.ndarray>vector).data
    cdef Py_ssize_t size = len(<bytes>vector) if is_bytes else cnp.PyArray_NBYTES(<cnp.ndarray>vector)
    cdef double value
    for at in range(0, size, 8):
        memcpy(&value, data + at, 8)
        if value:
            return False
    return True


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


cdef class Round(Pair):
    """Round(center, radius)\n--\n\nA sphere or a ball."""

    def __init__(self, center, radius):
        if isinstance(center, Marked) or isinstance(radius, Marked):
            define(self, center=center, radius=radius)
            return
        center, radius = pack("center", center), real_number("radius", radius, True, False)
        if not radius:
            self.is_convex = self.is_affine = True
        self.settle(center, radius)

    cdef int unpack(self) except -1:
        return self.publish({"center": unpacked(self.first), "radius": self.second})

    @property
    def center(self):
        return self.argument(False)

    @center.setter
    def center(self, value):
        self.first = value

    @property
    def radius(self):
        return self.argument(True)

    @radius.setter
    def radius(self, value):
        self.second = value

    cdef Kernel make_kernel(self, Layout layout):
        cdef Kernel kernel = blank_kernel(self, layout, NUMBER)
        cdef double *center = <double *>kernel.c.arg[0].pointer
        write(layout, "center", self.first, False, center)
        kernel.c.arg[1].value = radius = <double>self.second
        kernel.c.size = min(radius, length_of(center, layout.n))  # a projection has the rest of the radius in its norm
        return kernel


cdef inline double length_of(const double *x, Py_ssize_t n) except? -1:
    cdef double square = pairwise_square(x, n)
    return sqrt(square) if 1e-200 < square < 1e200 else extreme_length_of(x, n)


cdef double extreme_length_of(const double *x, Py_ssize_t n) except? -1:
    """By a power of two, so that it scales exactly."""
    if not 0.0 < (largest := largest_of(x, n)) < INFINITY:
        return largest
    cdef cnp.ndarray copy = np.empty(n)
    cdef int exponent = level_out(<double *>memcpy(copy.data, x, n * sizeof(double)), n)
    return ldexp(sqrt(pairwise_square(<double *>copy.data, n)), exponent)


def center_lengths(centers):
    """center_lengths(centers)\n--\n\nThe norm of each row, as a sphere's kernel takes it for its size."""
    cdef cnp.ndarray points = np.ascontiguousarray(centers, np.float64), found = np.empty(len(centers))
    cdef Py_ssize_t n = centers.shape[1]
    for i in range(found.shape[0]):
        (<double *>found.data)[i] = length_of(<double *>points.data + i * n, n)
    return found


def safe_norms(rows):
    """safe_norms(rows)\n--\n\n`safe_norm` of each row, to the bit."""
    cdef cnp.ndarray points = np.ascontiguousarray(rows, np.float64), found = np.empty(len(rows))
    cdef Py_ssize_t n = rows.shape[1]
    for i in range(found.shape[0]):
        (<double *>found.data)[i] = norm_of(<double *>points.data + i * n, n)
    return found


cdef double square_by_halves(const double *x, Py_ssize_t n) noexcept nogil:
    """The recursion, kept apart so that `pairwise_square` can be inlined."""
    cdef Py_ssize_t half = n // 16 * 8
    return pairwise_square(x, half) + pairwise_square(x + half, n - half)


cdef inline double pairwise_square(const double *x, Py_ssize_t n) noexcept nogil:
    """(x * x).sum(), in NumPy's order."""
    cdef Py_ssize_t eights = n & -8
    cdef double r[8]
    cdef double total = 0.0
    if n > 128:
        return square_by_halves(x, n)
    if eights:
        for k in range(8):
            r[k] = x[k] * x[k]
        for i in range(8, eights, 8):
            for k in range(8):
                r[k] += x[i + k] * x[i + k]
        total = ((r[0] + r[1]) + (r[2] + r[3])) + ((r[4] + r[5]) + (r[6] + r[7]))
    for i in range(eights, n):
        total += x[i] * x[i]
    return total


cdef int level_out(double *row, Py_ssize_t n) noexcept nogil:
    """Divide a row by 2 to the exponent of its largest entry, and return that."""
    cdef int exponent
    frexp(largest_of(row, n), &exponent)
    cdef double power = ldexp(1.0, min(-exponent, 1000)), rest = ldexp(1.0, max(-exponent - 1000, 0))
    for i in range(n):
        row[i] = row[i] * power * rest
    return exponent


cdef double numpy_square(double *row, cnp.npy_intp n) except -1 with gil:
    view = cnp.PyArray_SimpleNewFromData(1, &n, cnp.NPY_DOUBLE, row)
    return (view * view).sum()


cdef inline double normalise(const double *row, cnp.npy_intp n, double *out, int *exponent) except -1 nogil:
    """`unit_rows` of _util/linear.py, to the bit, for one row. Its norm is the result times 2 to the exponent."""
    cdef double square = pairwise_square(row, n) if n <= 8192 else 0.0
    exponent[0] = 0
    if not 1e-48 < square < 1e48:
        if out != row:
            row = <double *>memcpy(out, row, n * sizeof(double))
        exponent[0] = level_out(out, n)
        if n <= 8192:
            square = pairwise_square(row, n)
        else:  # beyond its buffer, NumPy's order depends on its version
            square = numpy_square(out, n)
    cdef double size = sqrt(square), divisor = size or 1.0
    for i in range(n):
        out[i] = row[i] / divisor
    return size


cdef inline double divided(double level, double size, int exponent) noexcept nogil:
    return ldexp(level / size, -exponent) if exponent else level / size


cdef class Plane(Pair):
    """Plane(normal, offset)\n--\n\nA hyperplane or a halfspace."""

    def __init__(self, normal, offset):
        if isinstance(normal, Marked) or isinstance(offset, Marked):
            define(self, normal=normal, offset=offset)
            return
        vector, offset = pack("normal", normal), real_number("offset", offset, False, False)
        if type(vector) is float or (type(vector) is not bytes and vector.ndim == 0):
            raise ValueError("normal is a single number; it must be an array with the shape of a point")
        if is_zero(vector):
            raise ValueError("normal is all zeros, so it defines no hyperplane; give it a nonzero entry")
        self.settle(vector, offset)
        self.kernel_for(layout_of_packed(vector))

    cdef int unpack(self) except -1:
        return self.publish({"normal": unpacked(self.first), "offset": self.second})

    @property
    def normal(self):
        return self.argument(False)

    @normal.setter
    def normal(self, value):
        self.first = value

    @property
    def offset(self):
        return self.argument(True)

    @offset.setter
    def offset(self, value):
        self.second = value

    cdef Kernel make_kernel(self, Layout layout):
        cdef Kernel kernel = blank_kernel(self, layout, NUMBER)
        cdef double *normal = <double *>kernel.c.arg[0].pointer
        write(layout, "normal", self.first, False, normal)
        cdef int exponent
        size = normalise(normal, layout.n, normal, &exponent)
        kernel.c.arg[1].value = offset = divided(self.second, size, exponent)
        if not fabs(offset) < INFINITY:
            raise ValueError("offset is too large for this normal: the hyperplane lies beyond the range of float64")
        return kernel


cdef class Bounded(Pair):
    """Bounded(lower, upper)\n--\n\nA box."""

    def __init__(self, lower, upper):
        if isinstance(lower, Marked) or isinstance(upper, Marked):
            define(self, lower=lower, upper=upper)
            return
        cdef double below, above
        if read_real(lower, &below) and read_real(upper, &above) and below < above:
            lower, upper, is_flat = below, above, <object>(below == -INFINITY and above == INFINITY)
        else:
            lower, upper, is_flat = bounds(lower, upper)
        if is_flat is not self.is_affine:
            self.is_affine = is_flat
        self.settle(lower, upper)

    cdef int unpack(self) except -1:
        return self.publish({"lower": unpacked(self.first), "upper": unpacked(self.second)})

    @property
    def lower(self):
        return self.argument(False)

    @lower.setter
    def lower(self, value):
        self.first = value

    @property
    def upper(self):
        return self.argument(True)

    @upper.setter
    def upper(self, value):
        self.second = value

    cdef Kernel make_kernel(self, Layout layout):
        if layout.is_complex:
            layout.require_real()
        cdef Kernel kernel = blank_kernel(self, layout, VECTOR)
        kernel.exact = True
        write(layout, "lower", self.first, True, <double *>kernel.c.arg[0].pointer)
        write(layout, "upper", self.second, True, <double *>kernel.c.arg[1].pointer)
        return kernel


def invert_cholesky(cnp.ndarray gram not None):
    """invert_cholesky(gram)\n--\n
    The inverse of the lower Cholesky factor of a small symmetric matrix. It has NaN unless that is definite."""
    if gram.ndim != 2 or gram.shape[0] != gram.shape[1]:
        raise ValueError("gram must be a square matrix")
    cdef Py_ssize_t m = gram.shape[0]
    cdef cnp.ndarray rest = np.array(gram, np.float64, order="C"), inverse = np.zeros((m, m))
    cdef double *upper = <double *>rest.data
    cdef double *out = <double *>inverse.data
    for i in range(m):  # elimination on the rows of gram and of the identity
        out[i * m + i] = 1.0
        for k in range(i):
            factor = upper[k * m + i]
            for j in range(i, m):
                upper[i * m + j] -= factor * upper[k * m + j]
            for j in range(k + 1):
                out[i * m + j] -= factor * out[k * m + j]
        scale = 1.0 / sqrt(upper[i * m + i]) if upper[i * m + i] > 0.0 else NAN
        for j in range(m):
            upper[i * m + j] *= scale
            out[i * m + j] *= scale
    return inverse


cdef double sparse_square(const double *row, Py_ssize_t n) noexcept:
    """In the order of `row_sizes` in _util/matrices.py."""
    return row[0] * row[0] + pairwise_square(row + 1, n - 1) if n else 0.0


@cython.final
@cython.no_gc
cdef class UnitRows:
    """UnitRows(matrix, lower, upper)\n--\n
    The memory of `Rows`, which is in _polyhedra/rows.py, for a matrix from `read_matrix` and bounds that fit it."""

    def __init__(self, matrix, lower, upper):
        (m, _), given = matrix.shape, matrices.is_sparse(matrix)
        if self.store is not None or (given and (matrix.format != "csr" or matrix.dtype != np.float64)):
            raise ValueError("unit rows are made once, from a matrix that read_matrix has given")
        lower, upper = np.full(m, lower, np.float64), np.full(m, upper, np.float64)
        self.take(matrix if given else np.ascontiguousarray(matrix, np.float64), lower, upper)

    cdef int take(self, matrix, cnp.ndarray lower, cnp.ndarray upper) except -1:
        self.is_sparse = not cnp.PyArray_Check(matrix)
        if self.is_sparse:
            self.m, self.n = matrix.shape
        else:
            self.m, self.n = cnp.PyArray_DIM(matrix, 0), cnp.PyArray_DIM(matrix, 1)
        cdef cnp.npy_intp size = 7 + self.m * (5 if self.is_sparse else 4 + padded(self.n))
        self.store = self.ends = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
        self.rows = <double *>((<size_t>self.store.data + 63) & ~<size_t>63)
        self.sizes = self.rows + (size - 7 - 4 * self.m)
        self.exponents, self.lower, self.upper = self.sizes + self.m, self.sizes + 2 * self.m, self.sizes + 3 * self.m
        if self.is_sparse:
            self.take_sparse(matrix)
        else:
            self.take_dense(<double *>cnp.PyArray_DATA(matrix))
        self.work = 6 * padded(self.n) + 4 * padded(min(self.m, self.n) + 4) + 7 * padded(self.m + 4)
        self.work = max(self.work, 0 if self.is_sparse else tableau_work(self.m, self.n))
        effort = 1e4 if self.is_sparse else 2e3 + 50.0 * min(self.m, self.n)
        self.budget = 1e8 + 1e4 * self.n + effort * self.entries
        return self.take_bounds(lower, upper)

    cdef UnitRows without_bounds(self):
        """The same rows, which it shares, with room for other bounds."""
        cdef UnitRows other = UnitRows.__new__(UnitRows)
        cdef cnp.npy_intp size = 2 * self.m
        other.m, other.n, other.entries, other.work = self.m, self.n, self.entries, self.work
        other.budget, other.condition, other.is_sparse = self.budget, self.condition, self.is_sparse
        other.values, other.columns, other.starts, other.store = self.values, self.columns, self.starts, self.store
        other.rows, other.sizes, other.exponents = self.rows, self.sizes, self.exponents
        other.ends = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
        other.lower, other.upper = <double *>other.ends.data, <double *>other.ends.data + self.m
        return other

    cdef int take_bounds(self, cnp.ndarray lower, cnp.ndarray upper) except -1:
        cdef Py_ssize_t i = self.divide_bounds(<double *>lower.data, lower.ndim, <double *>upper.data, upper.ndim)
        if i < 0:
            return 0
        if self.sizes[i]:
            raise ValueError("lower or upper is too large for its row of matrix: it lies beyond the range of float64")
        raise ValueError(
            f"row {i} of matrix is all zeros, and its bounds ({self.lower[i]} to {self.upper[i]}) exclude 0, "
            "so the polyhedron is empty"
        )

    cdef Py_ssize_t divide_bounds(self, const double *lower, Py_ssize_t lower_step, const double *upper,
                                  Py_ssize_t upper_step) noexcept nogil:
        """Return the first row whose bounds cannot be met, or -1."""
        cdef bint is_affine = True
        for i in range(self.m):
            below, above, size = lower[i * lower_step], upper[i * upper_step], self.sizes[i]
            if size:
                below = below if below == -INFINITY else divided(below, size, <int>self.exponents[i])
                above = above if above == INFINITY else divided(above, size, <int>self.exponents[i])
            elif below <= 0.0 <= above:
                below, above = -INFINITY, INFINITY
            self.lower[i], self.upper[i] = below, above
            if below == INFINITY or above == -INFINITY or not (size or below <= 0.0 <= above):
                return i
            is_affine &= below == above or (below == -INFINITY and above == INFINITY)
        self.is_affine = is_affine
        return -1

    cdef int take_dense(self, const double *matrix) except -1 nogil:
        cdef Py_ssize_t n = self.n, width = padded(n)
        cdef int exponent
        self.entries = self.m * n
        for i in range(self.m):
            for j in range(8):
                self.rows[(i + 1) * width - 8 + j] = 0.0
            self.sizes[i] = normalise(matrix + i * n, n, self.rows + i * width, &exponent)
            self.exponents[i] = exponent
        return 0

    cdef int take_sparse(self, matrix) except -1:
        """`rows` gets the scales. The entries are shared, unless products with some row could leave the range."""
        self.values, self.starts = np.ascontiguousarray(matrix.data), matrix.indptr.astype(np.intp)
        self.columns = np.ascontiguousarray(matrix.indices, np.int32)
        cdef const Py_ssize_t *starts = <const Py_ssize_t *>self.starts.data
        cdef Py_ssize_t longest = 0, count
        cdef bint is_shared = True
        for i in range(self.m):
            count, exponent = starts[i + 1] - starts[i], 0
            square = sparse_square(<double *>self.values.data + starts[i], count)
            if count and not 1e-60 < square < 1e60:
                self.values, is_shared = self.values.copy() if is_shared else self.values, False
                exponent = level_out(<double *>self.values.data + starts[i], count)
                square = sparse_square(<double *>self.values.data + starts[i], count)
            self.rows[i], longest = 1.0 / sqrt(square or 1.0), max(longest, count)
            self.sizes[i], self.exponents[i] = sqrt(square), exponent
        self.entries, self.condition = starts[self.m], matrices.summing_error_of(longest)
        return 0

    cdef void describe(self, Projector *shape, const Projector *box, void *rescue) noexcept nogil:
        """Do what `projection_kernel` of _polyhedra/projection.py does, with the bounds of a box or of NULL."""
        memset(shape, 0, sizeof(Projector))
        shape.kind, shape.n, shape.work, shape.condition = Kind.POLYHEDRON, self.n, self.work, self.condition
        shape.arg[0].array, shape.arg[1].array, shape.arg[2].array = self.rows, self.lower, self.upper
        shape.arg[3].count, shape.arg[9].value, shape.arg[11].pointer = self.m, self.budget, rescue
        for j in range(0 if box == NULL else self.n):
            if box.arg[0].array[j] > -INFINITY or box.arg[1].array[j] < INFINITY:
                shape.arg[7], shape.arg[8] = box.arg[0], box.arg[1]
                break
        if self.is_sparse:
            shape.arg[0].pointer, shape.arg[4].pointer = cnp.PyArray_DATA(self.values), cnp.PyArray_DATA(self.columns)
            shape.arg[5].pointer, shape.arg[6].array = cnp.PyArray_DATA(self.starts), self.rows

    def arrays(self):
        """arrays($self)\n--\n\nThe padded dense rows or the scales of the sparse ones, and both bounds."""
        first, middle = self.rows - <double *>self.store.data, self.sizes - <double *>self.store.data
        ends = self.ends[self.lower - <double *>self.ends.data:]
        return self.store[first:middle], ends[:self.m], ends[self.m:2 * self.m]


cdef class Inequalities(Set):
    """Inequalities(matrix, lower=-1e999, upper=1e999)\n--\n\nA polyhedron."""

    def __init__(self, matrix, lower=-INFINITY, upper=INFINITY):
        if isinstance(matrix, Marked) or isinstance(lower, Marked) or isinstance(upper, Marked):
            define(self, matrix=matrix, lower=lower, upper=upper)
            return
        if cnp.PyArray_CheckExact(matrix) and cnp.PyArray_NDIM(matrix) == 2 and cnp.PyArray_DIM(matrix, 0):
            matrix, m = freeze("matrix", matrix, True), cnp.PyArray_DIM(matrix, 0)
        else:
            shape = getattr(matrix, "shape", ())
            if len(shape) == 2 and shape[0] == 0 < shape[1] and {np.shape(lower), np.shape(upper)} <= {(), (0,)}:
                matrix, lower, upper = np.zeros((1, shape[1])), -INFINITY, INFINITY
            matrix = matrices.read_matrix(matrix, "inequality", real=True)
            m = matrix.shape[0]
        lower, upper, _ = bounds(lower, upper)
        check_height("lower", lower, matrix, m)
        check_height("upper", upper, matrix, m)
        cdef UnitRows unit = UnitRows.__new__(UnitRows)
        unit.take(matrix, lower, upper)
        self.settle(matrix, lower, upper, unit)

    cdef int settle(self, matrix, lower, upper, UnitRows unit) except -1:
        if unit.is_affine is not self.is_affine:
            self.is_affine = unit.is_affine
        refuse_again(self)
        self.arguments = {"matrix": matrix, "lower": lower, "upper": upper}
        self.matrix, self.lower, self.upper, self.unit = matrix, lower, upper, unit
        return 0

    def replace(self, **arguments):
        """replace($self, **arguments)\n--\n\nA new set with these arguments changed. New bounds share the rows."""
        lower, upper = arguments.get("lower", self.lower), arguments.get("upper", self.upper)
        cdef Py_ssize_t changes = ("lower" in arguments) + ("upper" in arguments)
        init = class_attribute(Py_TYPE(self), "__init__")
        cdef bint is_ours = init == class_attribute(<PyTypeObject *>Inequalities, "__init__")
        if not (is_ours and changes == len(arguments) and self.unit is not None and is_bare(lower) and is_bare(upper)):
            return Set.replace(self, **arguments)
        lower, upper, _ = bounds(lower, upper)
        check_height("lower", lower, self.matrix, self.unit.m)
        check_height("upper", upper, self.matrix, self.unit.m)
        cdef Inequalities made = Inequalities.__new__(type(self))
        cdef UnitRows unit = self.unit.without_bounds()
        unit.take_bounds(lower, upper)
        made.settle(self.matrix, lower, upper, unit)
        return made

    @property
    def _unit_rows(self):
        if self.unit is None:  # a subclass that was unpickled
            self.unit = UnitRows(self.matrix, self.lower, self.upper)
        return self.unit


cdef inline bint is_bare(bound) noexcept:
    return isinstance(bound, (cnp.ndarray, float, int, list, tuple))


cdef int check_height(name, cnp.ndarray bound, matrix, Py_ssize_t m) except -1:
    if bound.ndim and (bound.ndim != 1 or bound.shape[0] != m):
        from crmfast.sets._affine import transposed

        shape = (<object>bound).shape
        hint = transposed(shape == matrix.shape[1:], "matrix")
        raise ValueError(f"{name} has shape {shape}, but matrix has {m} rows{hint}")
    return 0
