"""The table behind include/crmfast.h. Extensions import this module by name, so it can never move."""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_New
from cpython.ref cimport Py_DECREF, Py_INCREF
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

import threading

from crmfast._solve import single
from crmfast._util import checks
from crmfast._util.native import Plugin
from crmfast.methods import read_method
from crmfast.sets._custom import Custom

from crmfast._core cimport DIVERGED, NONFINITE, RUNNING, SLOW, STALLED, Batch, Core, Problem, Projector, Run
from crmfast._runtime.kernel cimport Buffer, Kernel, release, reserve, single_core
from crmfast._runtime.objects cimport Method, Set, kernels_of
from crmfast._runtime.result cimport Result
from crmfast._runtime.solver cimport Solver, make_solver
from crmfast._simd.vector cimport Space, W, padded, vec, whole
from crmfast._solve.plan cimport Posed, as_sets, plan
from crmfast._steps.run cimport write_point
from crmfast._util.checks cimport Limits, all_finite, read_limits
from crmfast._util.layout cimport Layout, layout_of

cdef extern from "Python.h" nogil:
    PyObject *PyList_GET_ITEM(PyObject *, Py_ssize_t)
    void *PyGILState_GetThisThreadState()
    unsigned long PyThread_get_thread_ident()
    PyObject *PyExc_IndexError
    PyObject *PyExc_RuntimeError
    PyObject *PyExc_ValueError

cdef extern from "include/crmfast.h":
    enum:
        CRMFAST_API_VERSION, CRMFAST_CONVEX, CRMFAST_AFFINE

    ctypedef struct crmfast_solver

    ctypedef struct crmfast_result:
        double residual
        int64_t iterations, projections

    ctypedef int (*crmfast_projection)(const double *, double *, Py_ssize_t, void *) noexcept nogil

    ctypedef struct crmfast_api:
        int version
        object (*new_set)(crmfast_projection, void *, PyObject *, int)
        crmfast_solver *(*new_solver)(PyObject *, PyObject *, PyObject *, double, double, int64_t) except NULL
        void (*free_solver)(crmfast_solver *) noexcept
        Py_ssize_t (*size)(const crmfast_solver *) noexcept nogil
        int (*project)(crmfast_solver *, Py_ssize_t, const double *, double *) noexcept nogil
        int (*start)(crmfast_solver *, const double *) noexcept nogil
        int (*step)(crmfast_solver *, double *) noexcept nogil
        int (*solve)(crmfast_solver *, const double *, double *, crmfast_result *) noexcept nogil

cnp.import_array()

ctypedef struct Call:
    Py_ssize_t index
    const double *x
    double *out
    crmfast_result *result

ctypedef int (*Action)(Handle, const Call *) except -1 nogil
ctypedef int (*QuietAction)(Handle, const Call *) noexcept nogil  # its -1 is handed on, with the exception left set

cdef extern from *:
    """
    static inline void crm_raise(PyObject *kind, const char *message) {
        PyGILState_STATE state = PyGILState_Ensure();
        PyErr_SetString(kind, message);
        PyGILState_Release(state);
    }
    """
    void set_error "crm_raise"(PyObject *kind, const char *message) nogil

cdef const Core *core = single_core()


cdef inline int fail(PyObject *kind, const char *message) noexcept nogil:
    set_error(kind, message)
    return -1


@cython.final
cdef class Handle:
    """What a crmfast_solver points to."""

    cdef list sets, kernels  # the caller's
    cdef Solver solver  # None for a single set
    cdef Buffer memory
    cdef double *start  # one block
    cdef double *scratch  # two blocks, and the work of any set
    cdef Py_ssize_t n, count
    cdef unsigned long main_thread
    cdef bint is_started, may_raise

    def __dealloc__(self):
        release(&self.memory)


cdef object new_set(crmfast_projection project, void *data, PyObject *owner, int flags):
    if flags & ~(CRMFAST_CONVEX | CRMFAST_AFFINE):
        raise ValueError(f"flags is {flags}; it must be 0, CRMFAST_CONVEX or CRMFAST_AFFINE")
    plugin = Plugin(<size_t>project, <size_t>data, None if owner == NULL else <object>owner)
    return Custom(plugin, convex=flags & CRMFAST_CONVEX != 0, affine=flags & CRMFAST_AFFINE != 0)


cdef crmfast_solver *new_solver(PyObject *sets, PyObject *x0, PyObject *method, double atol, double rtol,
                                int64_t max_iter) except NULL:
    if sets == NULL or x0 == NULL:
        raise TypeError(f"{'sets' if sets == NULL else 'x0'} is NULL")
    cdef Handle self = Handle.__new__(Handle)
    cdef Method chosen = read_method("auto" if method == NULL or <object>method is None else <object>method)
    cdef cnp.ndarray start = checks.array("x0", <object>x0)
    cdef Limits limits = read_limits(atol, rtol, max_iter)
    cdef Layout layout = layout_of(start)
    listed = as_sets(<object>sets)
    self.sets, self.kernels = listed, kernels_of(listed, layout)
    self.n, self.count, self.main_thread = layout.n, len(listed), threading.main_thread().ident
    if self.count > 1 or (<Set>listed[0]).rewrites:
        self.solver = make_solver(plan(listed, layout, chosen), limits, 1)
        self.solver.reset(<double *>start.data)
        self.is_started, self.may_raise = True, self.solver.plan.step.one_thread
    for kernel in self.kernels:  # one that serves lanes calls no compiled code of the user's
        self.may_raise |= (<Kernel>kernel).c.calls_python or not (<Kernel>kernel).c.lanes
    reserve(&self.memory, 3 * padded(self.n) + max([kernel.work for kernel in self.kernels]), True)
    self.start, self.scratch = self.memory.data, self.memory.data + padded(self.n)
    Py_INCREF(self)
    return <crmfast_solver *><void *>self


cdef void free_solver(crmfast_solver *solver) noexcept:
    if solver != NULL:
        Py_DECREF(<object><void *>solver)


cdef Py_ssize_t size(const crmfast_solver *solver) noexcept nogil:
    return (<Handle><void *>solver).n


cdef inline int check_solver(Handle self) noexcept nogil:
    if self.solver is None:
        return fail(PyExc_ValueError, "sets has only one set; give at least two, or call crmfast_project")
    return 0


cdef inline int check_start(Handle self, const double *x0) noexcept nogil:
    self.is_started = False
    if check_solver(self) < 0:
        return -1
    if not all_finite(x0, self.n):
        return fail(PyExc_ValueError, "x0 has an entry that is NaN or infinite; x0 must be finite")
    return 0


cdef int run_project(Handle self, const Call *call) except -1 nogil:
    cdef const Projector *shape = &(<Kernel>PyList_GET_ITEM(<PyObject *>self.kernels, call.index)).c
    cdef Space s = whole(self.n)
    cdef double length[2 * W]
    cdef double *point = self.scratch
    memcpy(point, call.x, s.n * sizeof(double))
    memset(point + s.n, 0, (s.hi - s.n) * sizeof(double))
    core.kernels[<int>shape.kind](
        shape, &s, <vec *>point, <vec *>point, <vec *>(point + s.hi), length, <vec *>(point + 2 * s.hi)
    )
    memcpy(call.out, point, s.n * sizeof(double))
    return 0


cdef int run_step(Handle self, const Call *call) except -1 nogil:
    cdef Run *run = &self.solver.one
    run.endless = True
    core.advance(run, 1 if run.started else 2)  # evaluating the start counts as a step
    write_point(run, 0, call.out, self.n)
    return 0


cdef int refer(Handle self, const Call *call) except -1 with gil:
    """A run that the loop leaves open is run again by `solve`, which has a referee."""
    cdef cnp.npy_intp n = self.n
    cdef const Problem *problem = &self.solver.problem
    x0 = self.solver.plan.layout.points(cnp.PyArray_SimpleNewFromData(1, &n, cnp.NPY_DOUBLE, self.start))
    options = {"atol": problem.atol, "rtol": problem.rtol, "max_iter": problem.max_iter, "threads": 1}
    cdef Result result = single.solve(Posed(self.solver.plan, self.sets), x0, **options)
    memcpy(call.out, cnp.PyArray_DATA(result.x), n * sizeof(double))
    call.result[0] = crmfast_result(result.residual, result.iterations, result.projections)
    return result.code


cdef int run_solve(Handle self, const Call *call) except -1 nogil:
    """A batch of one row."""
    cdef crmfast_result *result = call.result
    cdef signed char status = RUNNING
    memcpy(self.start, call.x, self.n * sizeof(double))  # the answer may be written over it
    self.solver.take(Batch(
        self.start, call.out, NULL, &result.residual, &result.iterations, &result.projections, &status, 0, 1, 0,
        0, False, NULL
    ))
    while not self.solver.run():
        if PyThread_get_thread_ident() == self.main_thread:
            with gil:
                PyErr_CheckSignals()
    if status >= SLOW or (self.solver.problem.patience and status in (STALLED, DIVERGED, NONFINITE)):
        return refer(self, call)
    return status


cdef inline int perform(Action action, Handle self, const Call *call) noexcept nogil:
    """A foreign thread is made known to Python for as long as an exception might be on its way."""
    if not self.may_raise or PyGILState_GetThisThreadState() != NULL:
        return (<QuietAction>action)(self, call)
    return perform_as_guest(action, self, call)


cdef int perform_as_guest(Action action, Handle self, const Call *call) noexcept with gil:
    cdef int code
    with nogil:
        code = (<QuietAction>action)(self, call)
    return code


cdef int project(crmfast_solver *solver, Py_ssize_t index, const double *x, double *projection) noexcept nogil:
    cdef Call call = Call(index, x, projection, NULL)
    if not 0 <= index < (<Handle><void *>solver).count:
        return fail(PyExc_IndexError, "index is not that of one of the solver's sets")
    if not all_finite(x, size(solver)):
        return fail(PyExc_ValueError, "x has an entry that is NaN or infinite; x must be finite")
    return perform(run_project, <Handle><void *>solver, &call)


cdef int start(crmfast_solver *solver, const double *x0) noexcept nogil:
    if check_start(<Handle><void *>solver, x0) < 0:
        return -1
    (<Handle><void *>solver).solver.reset(x0)
    (<Handle><void *>solver).is_started = True
    return 0


cdef int step(crmfast_solver *solver, double *iterate) noexcept nogil:
    cdef Call call = Call(0, NULL, iterate, NULL)
    if check_solver(<Handle><void *>solver) < 0:
        return -1
    if not (<Handle><void *>solver).is_started:
        return fail(PyExc_RuntimeError, "the solver has no run to go on with; call crmfast_start")
    cdef int code = perform(run_step, <Handle><void *>solver, &call)
    (<Handle><void *>solver).is_started = code == 0
    return code


cdef int solve(crmfast_solver *solver, const double *x0, double *x, crmfast_result *result) noexcept nogil:
    cdef crmfast_result unwanted
    cdef Call call = Call(0, x0, x, result)
    if result == NULL:
        call.result = &unwanted
    if check_start(<Handle><void *>solver, x0) < 0:
        return -1
    return perform(run_solve, <Handle><void *>solver, &call)


cdef crmfast_api functions = crmfast_api(
    CRMFAST_API_VERSION, new_set, new_solver, free_solver, size, project, start, step, solve
)
table = PyCapsule_New(&functions, "crmfast._capi.table", NULL)
