cimport cython
cimport numpy as cnp


@cython.final
cdef class Layout:
    cdef readonly tuple shape
    cdef readonly Py_ssize_t size, n
    cdef readonly bint is_complex, is_vector

cdef Layout layout_of(cnp.ndarray point)


cdef inline bint same(Layout a, Layout b) except -1:
    return a is b or (a.is_complex == b.is_complex and (
        a.size == b.size if a.is_vector and b.is_vector else a.shape == b.shape
    ))
