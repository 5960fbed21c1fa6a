cimport cython
cimport numpy as cnp

from crmfast._core cimport MOST_ARGUMENTS, Core, Projector
from crmfast._util.layout cimport Layout

cdef struct Buffer:
    double *data  # aligned to 64 bytes
    void *raw  # either an allocation that begins with its size in doubles,
    void *owner  # or an array

cdef enum:  # an argument is a float, an array of floats that is copied, or anything else
    OBJECT, NUMBER, VECTOR, MATRIX

cdef struct Extent:
    int form, rows
    Py_ssize_t columns

cdef Core *single_core() noexcept
cdef int reserve(Buffer *buffer, Py_ssize_t doubles, bint zeroed) except -1
cdef void release(Buffer *buffer, bint as_spare=*) noexcept


@cython.final
cdef class Kernel:
    cdef Projector c
    cdef readonly object twin, nearest_twin
    cdef readonly Layout layout
    cdef readonly Kernel witness
    cdef readonly bint exact
    cdef Buffer memory
    cdef Extent extents[MOST_ARGUMENTS]
    cdef list held
    cdef int count

    cdef int allot(self, unsigned kind, twin, Layout layout, int count) except -1
    cdef object hold(self, Py_ssize_t position, argument)
    cdef double *own_room(self, int position, Py_ssize_t width, int lanes) except NULL
    cdef double run(self, const double *x, double *p, double *d, bint only_finite) except? -1
    cdef double apply(self, const double *x, double *p, double *d) except? -1
    cdef cnp.ndarray find_nearest(self, cnp.ndarray point, bint *is_sound)
