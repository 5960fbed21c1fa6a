cimport cython
cimport numpy as cnp


@cython.final
cdef class Layout:
    cdef readonly tuple shape
    cdef readonly Py_ssize_t size, n
    cdef readonly bint is_complex, is_vector

    cdef int write(self, name, cnp.ndarray array, bint broadcast, double *out) except -1

cdef Layout layout_of(cnp.ndarray point)
cdef double largest_of(const double *x, Py_ssize_t n) noexcept nogil
cdef double norm_of(const double *x, Py_ssize_t n) except? -1


cdef inline bint same(Layout a, Layout b) except -1:
    return a is b or (a.is_complex == b.is_complex and (
        a.size == b.size if a.is_vector and b.is_vector else a.shape == b.shape
    ))
