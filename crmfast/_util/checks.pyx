"""Turn arguments into clean numbers and arrays, or raise an error that names the argument and the cause.

Floats, integers, lists of them and float64 arrays are read in C. All else, and every error, goes through NumPy.
"""

cimport numpy as cnp
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_CheckExact
from libc.math cimport INFINITY
from libc.stdint cimport INT32_MAX, int32_t, int64_t
from libc.string cimport memcpy

import operator
import sys
from collections.abc import Sequence

import numpy as np

from crmfast._util.layout import spreads

from crmfast._util.layout cimport largest_of

cnp.import_array()

cdef enum:
    LONGEST_PACKED = 4096


cdef class Marked:
    """Marked(array)\n--\n\nThe base of `Batched`, by which compiled code knows it."""

    def __cinit__(self, array):
        if isinstance(array, Marked):
            raise TypeError("array is Batched already; a batch has one axis of problems")
        if np.isscalar(array) or (isinstance(array, cnp.ndarray) and array.ndim == 0):
            raise ValueError(f"Batched needs an array with one entry for each problem, not the single value {array!r}")
        self.array = array


def any_batched(a, b=None, c=None):
    return isinstance(a, Marked) or isinstance(b, Marked) or isinstance(c, Marked)


def unbatchable(name):
    return TypeError(
        f"{name} cannot be Batched; only a whole argument of a set can, if it is dense data such as a vector, a "
        "matrix, a bound, a radius or a mask"
    )


def common_length(lengths):
    """The number of problems, on which all that are named in this dict must agree. None if it is empty."""
    first = next(iter(lengths), None)
    for name, length in lengths.items():
        if length != lengths[first]:
            raise ValueError(
                f"{name} is Batched with {length} rows, but {first} with {lengths[first]}; each needs one row for "
                "each problem"
            )
    return lengths.get(first)


cdef bint read_real(value, double *out) noexcept:
    cdef int overflow = 0
    if PyFloat_Check(value):
        out[0] = PyFloat_AS_DOUBLE(value)
    elif PyLong_CheckExact(value):
        out[0] = <double>PyLong_AsLongLongAndOverflow(value, &overflow)
    else:
        return False
    return not overflow


cpdef cnp.ndarray numbers(name, value):
    """``value`` as a C-ordered float64 or complex128 array. It may share memory with ``value``."""
    cdef cnp.npy_intp n
    cdef cnp.ndarray made
    cdef double single
    if cnp.PyArray_CheckExact(value):
        if cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(value):
            return <cnp.ndarray>value
    elif read_real(value, &single):
        made = cnp.PyArray_EMPTY(0, NULL, cnp.NPY_DOUBLE, 0)
        (<double *>made.data)[0] = single
        return made
    elif (type(value) is list or type(value) is tuple) and (n := len(value)):
        made = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)
        for i in range(n):
            if not read_real(value[i], <double *>made.data + i):
                break
        else:
            return made
    return convert(name, value)


cdef bint has_masked(value, int levels) except -1:
    """NumPy drops the masks of arrays that it finds within a sequence, so look there too."""
    if PyFloat_Check(value) or PyLong_CheckExact(value) or cnp.PyArray_CheckExact(value):
        return False
    if type(value) is not list and type(value) is not tuple:
        if isinstance(value, (np.generic, complex, str, bytes, memoryview)):
            return False
        if not isinstance(value, Sequence):
            return np.ma.is_masked(value)
    for entry in value if levels else ():
        if has_masked(entry, levels - 1):
            return True
    return False


cdef cnp.ndarray gather_rows(cnp.ndarray raw):
    """A C-ordered copy of a float64 matrix. NumPy makes a call for each row, which costs more than a short row does."""
    cdef cnp.ndarray made = cnp.PyArray_EMPTY(2, raw.shape, cnp.NPY_DOUBLE, 0)
    cdef double *out = <double *>made.data
    cdef const char *data = raw.data
    cdef Py_ssize_t width = raw.shape[1], down = raw.strides[0], along = raw.strides[1]
    for i in range(raw.shape[0]):
        for j in range(width):
            memcpy(out + i * width + j, data + i * down + j * along, sizeof(double))
    return made


cdef cnp.ndarray convert(name, value):
    if "numpy.ma" in sys.modules and has_masked(value, 64):  # the most axes that an array can have
        raise ValueError(f"{name} has masked entries; fill them or leave them out")
    try:
        raw = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    except (TypeError, RuntimeError) as error:  # as from a tensor that needs a gradient
        raise TypeError(f"{name} cannot be read as an array: {error}") from error
    kind = raw.dtype.kind
    dtype = np.complex128 if kind == "c" else np.float64
    if raw.dtype == dtype and raw.flags.c_contiguous and raw.flags.aligned:
        return raw
    if raw.size > 1 << 22 and kind in "biufcO":
        from crmfast._util.memory import require
        require(raw.size * (2 if kind == "c" else 1), f"{name}, of shape {raw.shape},", "use a larger machine")
    if raw.dtype == np.float64 and raw.ndim == 2 and raw.shape[1] <= 8:
        return gather_rows(raw)
    if kind == "O" and any(isinstance(entry, Marked) for entry in raw.flat):
        raise unbatchable(name)
    if kind == "O" and not any(entry is None or isinstance(entry, (str, bytes)) for entry in raw.flat):
        kind = "c" if any(isinstance(entry, (complex, np.complexfloating)) for entry in raw.flat) else "f"
    if kind not in "biufc":
        found = type(value).__name__ if raw.ndim == 0 else f"entries of type {raw.dtype}"
        raise TypeError(f"{name} must hold numbers, not {found}")
    try:
        with np.errstate(over="ignore"):
            return raw.astype(np.complex128 if kind == "c" else np.float64, order="C")
    except OverflowError:
        raise ValueError(f"{name} has a number too large for float64") from None
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers, but is a {type(value).__name__}: {error}") from None


cdef cnp.ndarray checked(name, value, bint real=False, bint infinite=False, bint empty=False):
    cdef cnp.ndarray held = numbers(name, value)
    cdef Py_ssize_t size = cnp.PyArray_NBYTES(held) // 8
    cdef const double *x = <const double *>held.data
    cdef bint is_clean = all_finite(x, size) or (infinite and largest_of(x, size) >= 0.0)
    result = <object>held
    if real and cnp.PyArray_ISCOMPLEX(held):
        raise TypeError(f"{name} must be real, not complex")
    if size == 0 and not empty:
        raise ValueError(f"{name} is empty (shape {result.shape}); it needs at least one number")
    if not is_clean:
        index = np.unravel_index(int(np.argmin(~np.isnan(result) if infinite else np.isfinite(result))), result.shape)
        place = f"{name}[{', '.join(map(str, index))}]" if index else name
        found = "NaN" if np.isnan(result[index]) else f"infinite ({result[index]})"
        raise ValueError(f"{place} is {found}; {name} must {'hold no NaN' if infinite else 'be finite'}")
    return held


def array(name, value, *, bint real=False, bint infinite=False, bint empty=False):
    """Like `numbers`, but never NaN, and finite and not empty unless that is allowed."""
    return checked(name, value, real, infinite, empty)


cdef cnp.ndarray freeze(name, value, bint real=False, bint infinite=False):
    cdef cnp.ndarray held = checked(name, value, real, infinite), copy = held
    if not (PyFloat_Check(value) or PyLong_CheckExact(value)):  # else it is a copy already
        copy = cnp.PyArray_EMPTY(held.ndim, held.shape, cnp.PyArray_TYPE(held), 0)
        memcpy(copy.data, held.data, cnp.PyArray_NBYTES(held))
    cnp.PyArray_CLEARFLAGS(copy, cnp.NPY_ARRAY_WRITEABLE)
    return copy


def frozen(name, value, *, bint real=False, bint infinite=False):
    """A read-only copy of `array`, for a set to keep."""
    return freeze(name, value, real, infinite)


cdef object pack(name, value):
    """`freeze`, but a number stays a float and a short real vector becomes bytes: those cost far less than arrays."""
    cdef double single
    if read_real(value, &single) and -INFINITY < single < INFINITY:
        return single
    cdef cnp.ndarray held = numbers(name, value)
    if held.ndim == 1 and cnp.PyArray_TYPE(held) == cnp.NPY_DOUBLE and 0 < held.shape[0] <= LONGEST_PACKED:
        if all_finite(<double *>held.data, held.shape[0]):
            return PyBytes_FromStringAndSize(held.data, held.shape[0] * sizeof(double))
    return freeze(name, held)


cdef object unpacked(packed):
    """The read-only array that a result of `pack` stands for."""
    if type(packed) is not bytes:
        return freeze("", packed, False, True) if type(packed) is float else packed
    cdef cnp.npy_intp n = len(<bytes>packed) // sizeof(double)
    cdef cnp.ndarray vector = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)
    memcpy(vector.data, PyBytes_AS_STRING(packed), n * sizeof(double))
    cnp.PyArray_CLEARFLAGS(vector, cnp.NPY_ARRAY_WRITEABLE)
    return vector


cpdef tuple bounds(lower, upper):
    """Read-only bounds that leave room for a number between them, and whether each pair is equal or both infinite."""
    cdef cnp.ndarray low = freeze("lower", lower, True, True), a = low
    cdef cnp.ndarray high = freeze("upper", upper, True, True), b = high
    cdef bint is_flat = True
    if low.ndim and high.ndim and not cnp.PyArray_SAMESHAPE(low, high):
        shapes = (<object>low).shape, (<object>high).shape
        if not (spreads(*shapes) or spreads(*shapes[::-1])):
            raise ValueError("lower has shape {} and upper has shape {}; they must match or be numbers".format(*shapes))
        a, b = map(np.ascontiguousarray, np.broadcast_arrays(low, high))
    for i in range(cnp.PyArray_SIZE(a if a.ndim else b)):
        below, above = (<double *>a.data)[i if a.ndim else 0], (<double *>b.data)[i if b.ndim else 0]
        if below > above or below == INFINITY or above == -INFINITY:
            index = np.unravel_index(i, np.shape(a if a.ndim else b))
            place = f" at index {', '.join(map(str, index))}" if index else ""
            cause = "exceeds" if below > above else "leaves no number below"
            raise ValueError(f"lower ({below}) {cause} upper ({above}){place}, so the set is empty")
        is_flat &= below == above or (below == -INFINITY and above == INFINITY)
    return low, high, is_flat


cdef bint is_vector(value, int kind) noexcept:
    return (
        cnp.PyArray_CheckExact(value) and cnp.PyArray_NDIM(value) == 1 and cnp.PyArray_ISCARRAY_RO(value)
        and cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(value), kind)
    )


cdef inline int64_t index_at(cnp.ndarray indices, Py_ssize_t i, bint is_wide) noexcept:
    return (<const int64_t *>indices.data)[i] if is_wide else (<const int32_t *>indices.data)[i]


def clean_rows(data, indices, indptr, Py_ssize_t m, Py_ssize_t n):
    """Copies of a CSR matrix's arrays, if its columns rise in each row and its entries are finite, nonzero float64."""
    cdef bint is_wide = is_vector(indices, cnp.NPY_INT64)
    cdef int kind = cnp.NPY_INT64 if is_wide else cnp.NPY_INT32
    if not (is_vector(data, cnp.NPY_DOUBLE) and is_vector(indices, kind) and is_vector(indptr, kind)):
        return None
    cdef cnp.npy_intp count = len(data), height = m + 1
    if len(indices) != count or len(indptr) != height or not 0 <= m <= INT32_MAX or max(count, n) > INT32_MAX:
        return None
    cdef cnp.ndarray values = data.copy()
    cdef cnp.ndarray columns = cnp.PyArray_EMPTY(1, &count, cnp.NPY_INT32, 0)
    cdef cnp.ndarray starts = cnp.PyArray_EMPTY(1, &height, cnp.NPY_INT32, 0)
    cdef int64_t head = 0, tail, before, column
    cdef bint is_clean = index_at(indptr, 0, is_wide) == 0 and all_finite(<double *>values.data, count)
    (<int32_t *>starts.data)[0] = 0
    for i in range(1, height):
        tail, before = index_at(indptr, i, is_wide), -1
        if not (is_clean and head <= tail <= count):
            return None
        for e in range(head, tail):
            column = index_at(indices, e, is_wide)
            is_clean &= (before < column) & (column < n) & ((<double *>values.data)[e] != 0.0)
            (<int32_t *>columns.data)[e], before = <int32_t>column, column
        (<int32_t *>starts.data)[i], head = <int32_t>tail, tail
    return (values, columns, starts) if is_clean and head == count else None


cdef double real_number(name, value, bint nonnegative, bint positive) except? -1:
    cdef double result
    if not (read_real(value, &result) and -INFINITY < result < INFINITY):
        held = <object>checked(name, value, True)
        if held.ndim:
            raise ValueError(f"{name} must be a single number, not an array of shape {held.shape}")
        result = held
    if result < 0 and (nonnegative or positive):
        raise ValueError(f"{name} is negative ({result}); it must be {'positive' if positive else '0 or more'}")
    if result == 0 and positive:
        raise ValueError(f"{name} is zero; it must be positive")
    return result


def number(name, value, *, bint nonnegative=False, bint positive=False):
    """One finite real number."""
    return real_number(name, value, nonnegative, positive)


def integer(name, value, *, least=0):
    """A whole number; 1e6 will do."""
    if type(value) is int and value >= least:
        return value
    if isinstance(value, Marked):
        raise unbatchable(name)
    if isinstance(value, (float, np.floating)) and float(value).is_integer():
        value = int(value)
    if isinstance(value, (bool, np.bool_)) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if result < least:
        raise ValueError(
            f"{name} is {'negative' if result < 0 else 'too small'} ({result}); it must be {least} or more"
        )
    return result


def flag(name, value):
    """True or False; 0 and 1 will do."""
    if not isinstance(value, (int, np.bool_, np.integer)) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def function(name, value):
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}")


cdef double count(name, value, int least) except -1:
    """`integer`, as a double, which counts no further than 2⁵³."""
    cdef double result = 0.0
    if not (PyLong_CheckExact(value) and read_real(value, &result) and result >= least):
        return min(integer(name, value, least=least), 2**53)
    return min(result, 2.0**53)


cdef Limits read_limits(atol, rtol, max_iter) except *:
    return Limits(
        real_number("atol", atol, True, False), real_number("rtol", rtol, True, False), count("max_iter", max_iter, 0),
        INFINITY, INFINITY
    )


def limits(atol, rtol, max_iter):
    """The three arguments that say when a run ends."""
    cdef Limits found = read_limits(atol, rtol, max_iter)
    return found.atol, found.rtol, int(found.max_iter)


def budget(max_projections, time_limit=None):
    """The projections and the seconds that a call may take. None is infinite."""
    return (
        INFINITY if max_projections is None else count("max_projections", max_projections, 0),
        INFINITY if time_limit is None else real_number("time_limit", time_limit, True, False),
    )
