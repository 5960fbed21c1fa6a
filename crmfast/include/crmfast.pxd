# The C interface of crmfast, for `from crmfast cimport ...`. crmfast.h says what each function does.

from libc.stdint cimport int64_t

cdef extern from "crmfast.h":
    enum:
        CRMFAST_API_VERSION
        CRMFAST_CONVERGED, CRMFAST_MAX_ITER, CRMFAST_STALLED, CRMFAST_DIVERGED, CRMFAST_NONFINITE, CRMFAST_SETTLED
        CRMFAST_CONVEX, CRMFAST_AFFINE

    ctypedef int (*crmfast_projection)(const double *x, double *projection, Py_ssize_t n, void *data) noexcept nogil

    ctypedef struct crmfast_solver

    ctypedef struct crmfast_result:
        double residual
        int64_t iterations, projections

    int import_crmfast() except -1
    object crmfast_new_set(crmfast_projection project, void *data, object owner, int flags)
    crmfast_solver *crmfast_new_solver(object sets, object x0, object method, double atol, double rtol,
                                       int64_t max_iter) except NULL
    void crmfast_free_solver(crmfast_solver *solver) noexcept

    Py_ssize_t crmfast_size(const crmfast_solver *solver) noexcept nogil
    int crmfast_project(crmfast_solver *solver, Py_ssize_t index, const double *x, double *projection) except -1 nogil
    int crmfast_start(crmfast_solver *solver, const double *x0) except -1 nogil
    int crmfast_step(crmfast_solver *solver, double *iterate) except -1 nogil
    int crmfast_solve(crmfast_solver *solver, const double *x0, double *x, crmfast_result *result) except -1 nogil
