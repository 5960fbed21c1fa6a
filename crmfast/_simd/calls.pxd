# Calling the caller's real functions and gradients. `Function` in _functions/function.py makes the table.

cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from libc.math cimport NAN
from libc.string cimport memcpy

cdef extern from "Python.h":
    void *PyErr_Occurred()
    int PySys_SetObject(const char *name, object value) except -1

cdef enum:
    ABSENT, ON_FLOAT, ON_ARRAY, C_FLOAT, C_FLOAT_DATA, C_ARRAY, C_ARRAY_DATA, C_GRADIENT

ctypedef struct Callee:
    size_t kind
    size_t direct  # it takes a float or a flat real array
    size_t doubtful  # if it is a C function, it may be a Numba cfunc, which returns 0 when it raises
    void *address  # of a C function or of a Python object
    void *data
    void *function  # the Function

ctypedef double (*OnFloat)(double) noexcept nogil
ctypedef double (*OnFloatData)(double, void *) noexcept nogil
ctypedef double (*OnArray)(int, double *) noexcept nogil
ctypedef double (*OnArrayData)(int, double *, void *) noexcept nogil
ctypedef int (*Gradient)(const double *, double *, Py_ssize_t, void *) noexcept nogil


cdef inline object _call(const Callee *f, const double *t, cnp.npy_intp n):
    if f.kind == ON_FLOAT:
        return (<object>f.address)(t[0])
    point = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)  # the function may keep it or write to it
    memcpy(cnp.PyArray_DATA(<cnp.ndarray>point), t, n * sizeof(double))
    return (<object>f.address)(point if f.direct else (<object>f.function).shaped(point))


cdef inline double _python_value(const Callee *f, const double *t, Py_ssize_t n) except? -1 with gil:
    try:
        found = _call(f, t, n)
    except (ArithmeticError, ValueError) as error:
        if not (<object>f.function).is_undefined(error):
            raise
        return NAN
    return PyFloat_AS_DOUBLE(found) if PyFloat_Check(found) else (<object>f.function).number(found)


cdef inline int _python_gradient(const Callee *f, const double *t, Py_ssize_t n, double *out) except -1 with gil:
    try:
        found = _call(f, t, n)
    except (ArithmeticError, ValueError) as error:
        if not (<object>f.function).is_undefined(error):
            raise
        for i in range(n):
            out[i] = NAN
        return 0
    if not (
        f.direct and cnp.PyArray_CheckExact(found) and cnp.PyArray_TYPE(found) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(found) and cnp.PyArray_NDIM(found) == 1 and cnp.PyArray_DIM(found, 0) == n
    ):
        found = (<object>f.function).entries(found)
    memcpy(out, cnp.PyArray_DATA(found), n * sizeof(double))
    return 0


cdef inline double _c_value(const Callee *f, const double *t, Py_ssize_t n, double *spare) noexcept nogil:
    if f.kind == C_FLOAT:
        return (<OnFloat>f.address)(t[0])
    if f.kind == C_FLOAT_DATA:
        return (<OnFloatData>f.address)(t[0], f.data)
    memcpy(spare, t, n * sizeof(double))
    if f.kind == C_ARRAY:
        return (<OnArray>f.address)(<int>n, spare)
    return (<OnArrayData>f.address)(<int>n, spare, f.data)


cdef inline int _raises(const Callee *f, const double *t, Py_ssize_t n, double *spare) except -1 with gil:
    """Call a C function again, to hear any exception. Return 1 for one that means undefined, and raise any other."""
    function = <object>f.function
    with function.listener.lock:
        listener = function.listener()
        PySys_SetObject("unraisablehook", listener)
        if f.kind == C_GRADIENT:
            (<Gradient>f.address)(t, spare, n, f.data)
        else:
            _c_value(f, t, n, spare)
        PySys_SetObject("unraisablehook", listener.usual)
    if listener.error is not None and not function.is_undefined(listener.error):
        raise listener.error
    return listener.error is not None


cdef inline int insist(const Callee *f, const double *t, Py_ssize_t n) except -1 nogil:
    """Let any error of the function at t through."""
    if f.kind < C_FLOAT or f.doubtful:
        with gil:
            (<object>f.function).insist([t[i] for i in range(n)])
    return 0


cdef inline int evaluate(const Callee *f, const double *t, Py_ssize_t n, double *spare, double *out) except -1 nogil:
    """out[0] = f(t). `spare` has room for n numbers: a C function that may write to its point gets a copy."""
    cdef double value = _python_value(f, t, n) if f.kind < C_FLOAT else _c_value(f, t, n, spare)
    out[0] = NAN if value == 0.0 and f.kind >= C_FLOAT and f.doubtful and _raises(f, t, n, spare) else value
    return 0


cdef inline int differentiate(const Callee *df, const double *t, Py_ssize_t n, double *out) except -1 nogil:
    """out = df(t), which is n numbers."""
    cdef double spare
    cdef int code
    cdef bint has_gap = False
    if df.kind != C_GRADIENT:
        return evaluate(df, t, 1, &spare, out) if n == 1 else _python_gradient(df, t, n, out)
    for i in range(n):
        out[i] = NAN  # a function that writes nothing must not pass for one that succeeded
    code = (<Gradient>df.address)(t, out, n, df.data)
    if code < 0:
        with gil:
            if PyErr_Occurred() == NULL:
                raise (<object>df.function).failure(code)
        return -1
    for i in range(n):
        has_gap |= out[i] != out[i]
    if code > 0 or (has_gap and df.doubtful and _raises(df, t, n, out)):
        for i in range(n):
            out[i] = NAN
    return 0
