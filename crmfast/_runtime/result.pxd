cimport cython

from crmfast._runtime.kernel cimport Buffer


@cython.final
cdef class Result:
    cdef readonly object x
    cdef readonly double residual
    cdef readonly long long iterations, projections
    cdef readonly object history
    cdef readonly double clearance
    cdef object evidence  # None, or the normals, the multipliers and a proof's message
    cdef public object _explain  # None, or a function and its arguments, which give the evidence when it is first read
    cdef int code
    cdef public object _doubt  # the norm bound of x if the run is doubtful, as _steps/run.pxd defines it, else None
    cdef object last  # the iterate, or None while it is still in `memory`,
    cdef Py_ssize_t shown  # as this block
    cdef object state
    # A solver leaves its own memory here, and `_state` is made from it only if it is asked for.
    cdef object method, form
    cdef Buffer memory
    cdef Py_ssize_t n  # the doubles in a point
    cdef Py_ssize_t blocks, numbers  # kept by the general loop: so many blocks, and then the stored tally
    cdef bint has_start  # a shortcut left the start in the second block

    cdef object copy_blocks(self, Py_ssize_t first, Py_ssize_t count)
