cimport cython

from crmfast._core cimport Batch, Core, Feed, Problem, Run
from crmfast._runtime.kernel cimport Buffer
from crmfast._runtime.objects cimport Plan
from crmfast._runtime.result cimport Result
from crmfast._util.checks cimport Limits


@cython.final
cdef class Solver:
    cdef Plan plan
    cdef Problem problem  # the plan's, with the limits
    cdef const Core *core
    cdef Run one  # for one point at a time; a run on lanes lies in `kept`
    cdef Batch rows  # its starts are NULL after `reset`
    cdef object start  # an array with the shape and kind of a point
    cdef Buffer kept, answers, scratch, shadows
    cdef Py_ssize_t brief  # steps between looks at the clock
    cdef double deadline  # on the clock of `seconds`, or infinite
    cdef int threads
    cdef bint is_used

    cdef bint reset(self, const double *x0) noexcept nogil
    cdef void take(self, Batch rows) noexcept nogil
    cdef bint has_ended(self) noexcept nogil
    cdef int work_briefly(self) except -1 nogil
    cdef int run(self) except -1 nogil
    cdef int run_awhile(self) except -1
    cdef int advance(self, Py_ssize_t steps) except -1
    cdef int restore(self, Result earlier, dict state) except -1
    cdef int watch_shadows(self) except -1
    cdef object point(self, const double *flat)
    cdef object best(self)
    cdef object current(self)
    cdef object last_shadows(self)
    cdef Result finish(self)

cdef Solver make_solver(Plan plan, Limits limits, threads, bint lanes=*, Feed *feeds=*, Py_ssize_t feed_count=*)
cdef Solver start_solver(Plan plan, Limits limits, start, threads)
cdef Result try_shortcut(Plan plan, Limits limits, start, threads)
