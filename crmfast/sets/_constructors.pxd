cimport cython
cimport numpy as cnp

from crmfast._core cimport Projector
from crmfast._runtime.objects cimport Set


cdef class Pair(Set):
    cdef object first, second  # its arguments, as `pack` of _util/checks.pyx leaves them while it `is_packed`

    cdef int settle(self, first, second) except -1
    cdef int publish(self, dict arguments) except -1
    cdef object argument(self, bint is_second)


cdef class Bounded(Pair):
    pass


@cython.final
cdef class UnitRows:
    cdef readonly Py_ssize_t m, n, entries
    cdef readonly Py_ssize_t work  # of a projection, in doubles
    cdef readonly double budget  # the operations that it may take before a factorisation is likely to be quicker
    cdef readonly double condition
    cdef readonly bint is_sparse
    cdef readonly cnp.ndarray values, columns, starts  # of sparse rows
    cdef bint is_affine
    cdef cnp.ndarray store, ends  # the memory of the rows and their sizes, which may be shared, and of the bounds
    cdef double *rows
    cdef double *sizes  # the norm of a caller's row is its size times 2 to its exponent
    cdef double *exponents
    cdef double *lower
    cdef double *upper

    cdef int take(self, matrix, cnp.ndarray lower, cnp.ndarray upper) except -1
    cdef UnitRows without_bounds(self)
    cdef int take_bounds(self, cnp.ndarray lower, cnp.ndarray upper) except -1
    cdef Py_ssize_t divide_bounds(self, const double *lower, Py_ssize_t lower_step, const double *upper,
                                  Py_ssize_t upper_step) noexcept nogil
    cdef int take_dense(self, const double *matrix) except -1 nogil
    cdef int take_sparse(self, matrix) except -1
    cdef void describe(self, Projector *shape, const Projector *box, void *rescue) noexcept nogil


cdef class Inequalities(Set):
    cdef public object matrix, lower, upper
    cdef UnitRows unit

    cdef int settle(self, matrix, lower, upper, UnitRows unit) except -1
