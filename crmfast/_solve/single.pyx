"""The entry points for one run. They are compiled because a small solve takes less time than a Python call."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, NAN
from libc.string cimport memcpy, memset

import numpy as np

from crmfast import methods
from crmfast._runtime import result as results
from crmfast._util import checks

from crmfast._core cimport (
    CONVERGED, DIVERGED, MAX_ITER, NONFINITE, RUNNING, SETTLED, SLOW, STALLED, STOPPED, Core, Problem, Projector, Run
)
from crmfast._kinds cimport Kind, StepKind
from crmfast._runtime.kernel cimport Buffer, Kernel, release, reserve, single_core
from crmfast._runtime.objects cimport Method, Plan, Set, kernel_of
from crmfast._runtime.result cimport Result
from crmfast._runtime.solver cimport Solver, start_solver, try_shortcut
from crmfast._simd.vector cimport Space, W, norm, padded, seconds, vec, whole
from crmfast._solve.plan cimport Posed, as_sets, plan
from crmfast._steps.run cimport describe, noise_at, write_point
from crmfast._util.checks cimport Limits, checked, count, freeze, numbers, read_limits
from crmfast._util.layout cimport Layout, layout_of
from crmfast.sets._constructors cimport Bounded, Inequalities, UnitRows

cnp.import_array()

cdef object ATOL = 1e-10, RTOL = 1e-13, MAX_STEPS = 10_000
cdef Limits DEFAULTS = read_limits(ATOL, RTOL, MAX_STEPS)
cdef object last_name = object()
cdef Method last_named
cdef object nearest_by = None  # imported on first use
cdef object UNSET = "".join(["au", "to"])  # equal to "auto", but told from it: a result continues by its own method


cdef inline Method read_method(method):
    global last_name, last_named
    if method is last_name:
        return last_named
    cdef Method found = method if isinstance(method, Method) else methods.read_method(method)
    if type(method) is str:
        last_name, last_named = method, found
    return found


cdef inline bint is_referee(sets) noexcept:
    return isinstance(sets, Posed) and type(sets) is not Posed


cdef object referee_of(sets, Solver solver):
    """The referee that `sets` is or calls for, or None."""
    from crmfast._solve.referee import Referee

    cdef Posed posed = sets if isinstance(sets, Posed) else Posed(solver.plan, sets and as_sets(sets))
    if posed.sets is None or is_referee(posed):
        return posed.sets and posed
    return Referee(solve, posed, solver.problem.atol, solver.problem.rtol)


cdef inline Limits only_steps(double steps) noexcept:
    return Limits(0.0, 0.0, steps, INFINITY, INFINITY)


cdef object budget_of(Solver solver):
    from crmfast._util.budget import Budget

    return Budget(solver.problem.max_projections - solver.one.progress.projections[0], solver.deadline - seconds())


cdef object consult(sets, Solver solver):
    """End a slow run or let it go on, and return what stands for its sets from now on."""
    referee, budget = referee_of(sets, solver), budget_of(solver)
    ends = referee is not None and referee.consult(solver.best(), solver.one.progress.best[0], budget)
    solver.problem.max_projections -= budget.spent
    solver.one.status[0] = STALLED if ends else MAX_ITER if budget.spent >= budget.projections else RUNNING
    solver.has_ended()
    return sets if referee is None else referee


cdef Result settle(sets, Solver solver, Result result, callback):
    cdef bint is_open = result.code in (STALLED, DIVERGED, NONFINITE) or is_referee(sets)
    if result._doubt is None and not (solver.problem.patience and is_open):
        return result
    referee = referee_of(sets, solver)
    return result if referee is None else referee.settle(result, budget_of(solver), callback)


cdef Result run_to_end(sets, Solver solver):
    """Without sets it has no referee."""
    while not solver.run_awhile() or solver.one.status[0] == SLOW:
        if solver.one.status[0] == SLOW:
            sets = consult(sets, solver)
            if solver.one.status[0]:
                break
    return settle(sets, solver, solver.finish(), None)


cdef Solver resume(Plan chosen, Limits limits, Result earlier, threads):
    """A solver that goes on from an earlier result: with its state if that fits, else from its iterate."""
    cdef Result again
    iterate, state = <object>checked("x0", earlier.iterate), earlier._state or {}
    fits = state.get("version") == results.STATE_VERSION and state.get("method") == chosen.method
    if fits and "start" in state:  # it kept only its start, so run again up to it, if that leads to the same place
        start = checks.numbers("x0", state["start"])
        if start.shape == iterate.shape and start.dtype == iterate.dtype:
            again = run_to_end(None, start_solver(chosen, only_steps(earlier.iterations), start, threads))
            if np.array_equal(again.iterate, iterate):
                again.projections = earlier.projections
                return resume(chosen, limits, again, threads)
    cdef Solver solver = start_solver(chosen, limits, iterate, threads)
    if fits and ("start" in state or state.get("form") == chosen.form):
        solver.restore(earlier, state)
    elif fits and chosen.problem.step_kind == StepKind.AUTO_BY_ROWS:  # it can begin anew at any step
        solver.restore(earlier, {"progress": state.get("tally", ())})
    return solver


cdef Result run_watched(sets, Solver solver, history, callback, progress):
    """Run with a history, a callback or a progress bar."""
    from crmfast._runtime.history import Recorder, State
    from crmfast._util.extras import progress_bar

    cdef Run *run = &solver.one
    cdef long long before = <long long>run.progress.iterations[0]
    cdef bint first = True
    steps = <long long>solver.problem.max_iter - before
    has_budget = solver.problem.max_projections < INFINITY or solver.deadline < INFINITY
    recorder = Recorder(solver.plan.layout, steps, has_budget) if checks.flag("history", history) else None
    if callback is not None:
        checks.function("callback", callback)
        solver.watch_shadows()
    bar = progress_bar(steps, "step") if checks.flag("progress", progress) else None
    try:
        while not run.status[0]:
            if recorder is None and callback is None:
                solver.run_awhile()
            else:
                solver.advance(1)
            iterations, best = <long long>run.progress.iterations[0], run.progress.best[0]
            if recorder is not None:
                write_point(run, 0, <double *>cnp.PyArray_DATA(recorder.row), run.space.n)
                recorder.add(run.residual[0], run.progress.projections[0])
            if bar is not None:
                bar.set_postfix_str(f"residual {best:.2e}", refresh=False)
                bar.update(iterations - before - bar.n)
            if callback is not None and not first:
                state = State(solver.best(), solver.current(), solver.last_shadows(), best, iterations)
                if callback(state) and <int>run.status[0] not in (CONVERGED, NONFINITE, SETTLED):
                    run.status[0] = STOPPED
            if run.status[0] == SLOW:
                sets = consult(sets, solver)
            first = False
    finally:
        if bar is not None:
            bar.close()
    cdef Result result = solver.finish()
    result.history = None if recorder is None else recorder.finish()
    return settle(sets, solver, result, callback)


@cython.binding(True)  # so that it has a signature
def solve(sets, x0, *, method=UNSET, atol=ATOL, rtol=RTOL, max_iter=MAX_STEPS, max_projections=None, time_limit=None,
          history=False, callback=None, progress=False, threads=None):
    """Find a point in the intersection of ``sets``, starting from ``x0``, and return a `Result`.

    With two sets ``[A, B]`` a step reflects in A and then in B; with more, the method runs in the product space.
    The run has converged once ``residual <= atol + rtol * norm(x)``, and takes at most ``max_iter`` steps.
    It also ends once this call has made ``max_projections`` projections, or taken ``time_limit`` seconds.
    ``x0`` may be an earlier result, whose run then goes on, by its own method unless another is given.

    ``history=True`` records every step. ``callback(state)`` runs after each step and ends the run by returning
    anything true. ``progress=True`` shows a progress bar. ``threads`` caps the threads that a very long point is
    shared among, and never changes the result.
    """
    cdef Limits limits = DEFAULTS
    if atol is not ATOL or rtol is not RTOL or max_iter is not MAX_STEPS:
        limits = read_limits(atol, rtol, max_iter)
    if max_projections is not None or time_limit is not None:
        limits.max_projections, limits.deadline = checks.budget(max_projections, time_limit)
        limits.deadline += seconds()
    cdef Result earlier = x0 if type(x0) is Result else None, result
    threads = None if threads is None else <Py_ssize_t>count("threads", threads, 1)
    if earlier is not None and method is UNSET:
        method = earlier.method or (earlier.state or {}).get("method", method)
    cdef Method chosen = read_method(method)
    cdef cnp.ndarray start = numbers("x0", x0 if earlier is None else earlier.iterate)
    if start.ndim != 1 or cnp.PyArray_SIZE(start) == 0:  # a vector's entries are checked as they are copied
        checked("x0", start)
    if type(sets) is not list and type(sets) is not tuple and not isinstance(sets, Posed):
        sets = as_sets(sets)  # an iterator can be read only once
    cdef Plan planned = plan(sets, layout_of(start), chosen)
    cdef bint is_watched = history is not False or callback is not None or progress is not False
    if earlier is None and not is_watched and planned.step.shortcut != NULL:
        if (result := try_shortcut(planned, limits, start, threads)) is not None:
            return result
    cdef Solver solver
    if earlier is None:
        solver = start_solver(planned, limits, start, threads)
    else:
        solver = resume(planned, limits, earlier, threads)
    return run_watched(sets, solver, history, callback, progress) if is_watched else run_to_end(sets, solver)


@cython.binding(True)
def iterate(sets, x0, steps, *, method="crm"):
    """Return ``x0`` and the next ``steps`` iterates of ``method``, one in each row. It never stops early."""
    from crmfast._util.memory import require
    from crmfast.sets._nesting import check_iterates

    sets, chosen, start = as_sets(sets), read_method(method), checked("x0", x0)
    steps, layout = checks.integer("steps", steps), layout_of(start)
    require((steps + 1) * layout.n, f"steps={steps}", "take fewer steps at a time")
    cdef Solver solver = start_solver(plan(sets, layout, chosen), only_steps(0.0), start, 1)
    cdef cnp.ndarray rows = np.empty((steps + 1, layout.n))
    solver.one.endless = True
    for row in range(rows.shape[0]):
        solver.advance(1)
        write_point(&solver.one, 0, <double *>rows.data + row * layout.n, layout.n)
    check_iterates(sets, layout.points(rows))
    return layout.points(rows)


def explain_linear(sets, x0, x):
    """The evidence of a result that one projection has found."""
    from crmfast._convex.explain import nearest_of_linear

    return nearest_of_linear(sets, x0, x)


def settle_together(x, is_empty, sets, layout):
    from crmfast._solve import direct

    direct.settle_together(x, is_empty, sets, layout)


cdef inline bint is_plain(entry, type kind) except -1:
    return isinstance(entry, kind) and not (<Set>entry)._overrides_project and entry.is_convex is True


cdef double project_on(const Core *core, const Projector *shape, const double *x0, double *x, double *size,
                       double *memory) except? -1 nogil:
    """Write the projection and its norm, and return a bound on its distance to each row. It lies within the bounds."""
    cdef Space s = whole(shape.n)
    cdef vec *p = <vec *>memory
    cdef vec *d = <vec *>(memory + s.hi)
    cdef vec *work = <vec *>(memory + 2 * s.hi)
    cdef double length[W]
    cdef Problem alone
    memset(memory + s.hi - 8, 0, 8 * sizeof(double))
    memcpy(p, x0, s.n * sizeof(double))
    core.kernels[<int>Kind.POLYHEDRON](shape, &s, p, p, d, length, work)
    memcpy(x, p, s.n * sizeof(double))
    norm(&s, p, size)
    core.kernels[<int>Kind.FARTHEST_ROW](shape, &s, p, p, d, length, work)
    describe(&alone, &shape, 1)
    return length[0] + noise_at(&alone, size[0] + 2.0 * length[0])


cdef Result onto_polyhedron(tuple sets, x0, Limits limits):
    """`_directly` of _solve/direct.py, to the bit, for a polyhedron with or without a box. Else None."""
    cdef Py_ssize_t at = len(sets) == 2 and isinstance(sets[0], Bounded)
    if not is_plain(sets[at], Inequalities) or (len(sets) == 2 and not is_plain(sets[1 - at], Bounded)):
        return None
    cdef cnp.ndarray start = freeze("x0", x0)
    cdef Layout layout = layout_of(start)
    cdef UnitRows rows = (<Inequalities>sets[at]).unit
    if rows is None or layout.is_complex or layout.n != rows.n:
        return None
    cdef Kernel box = kernel_of(sets, 1 - at, layout, "x0", None) if len(sets) == 2 else None
    cdef list rescue = [settle_together, sets, layout]
    cdef Projector shape
    rows.describe(&shape, NULL if box is None else &box.c, <void *>rescue)
    cdef Buffer memory = Buffer(NULL, NULL, NULL)
    cdef double size[W]
    cdef double residual
    cdef const Core *core = single_core()
    cdef cnp.ndarray x = cnp.PyArray_SimpleNew(start.ndim, start.shape, cnp.NPY_DOUBLE)
    cdef Result result = Result.__new__(Result)
    reserve(&result.memory, padded(rows.n), False)  # for the iterate
    reserve(&memory, 2 * padded(rows.n) + rows.work, False)
    try:
        if rows.entries < 1000:
            residual = project_on(core, &shape, <double *>start.data, <double *>x.data, size, memory.data)
        else:
            with nogil:
                residual = project_on(core, &shape, <double *>start.data, <double *>x.data, size, memory.data)
    finally:
        release(&memory)
    if not residual <= limits.atol + limits.rtol * size[0] < INFINITY:
        return None
    memcpy(result.memory.data, x.data, rows.n * sizeof(double))
    result.x, result.n, result.residual, result.code, result.projections = x, rows.n, residual, CONVERGED, len(sets)
    result.state, result._explain = {"x0": start}, (explain_linear, sets, start, x)
    return result


cdef struct Entries:  # an array with a row for each problem; its steps count doubles, and may be 0
    double *data
    Py_ssize_t step, inner


cdef Entries entries_of(cnp.ndarray array, Py_ssize_t total, Py_ssize_t width, bint is_dense) except *:
    is_float = cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE and cnp.PyArray_ISBEHAVED_RO(array)
    if not (is_float and array.ndim == 2 and array.shape[0] == total and array.shape[1] == width):
        raise ValueError(f"an array of float64 with shape ({total}, {width}) is needed")
    if is_dense and width > 1 and array.strides[1] != 8:
        raise ValueError("the entries of a row must lie side by side")
    return Entries(<double *>array.data, array.strides[0] // 8, array.strides[1] // 8)


def onto_polyhedra(UnitRows rows not None, matrices, tuple data, points, x, residuals, double budget, double atol,
                   double rtol):
    """onto_polyhedra(rows, matrices, data, points, x, residuals, budget, atol, rtol)\n--\n
    `_directly` of _solve/direct.py for many problems, as far as its first residual. That is NaN where it fails.

    Each array has a flat row for each problem. ``data`` is the bounds on the rows, those on the entries, and the gain.
    Any ``matrices`` overwrite that of ``rows``, which otherwise serves all.
    """
    rows = rows.without_bounds()
    cdef Py_ssize_t total = len(points), m = rows.m, n = rows.n, width = padded(rows.n)
    cdef Entries lower = entries_of(data[0], total, m, False), upper = entries_of(data[1], total, m, False)
    cdef Entries low = entries_of(data[2], total, n, False), high = entries_of(data[3], total, n, False)
    cdef Entries gain = entries_of(data[4], total, 1, False), found = entries_of(residuals, total, 1, False)
    cdef Entries starts = entries_of(points, total, n, True), ends = entries_of(x, total, n, True)
    cdef Entries matrix = Entries(NULL, 0, 0)
    if matrices is not None and not rows.is_sparse:
        matrix = entries_of(matrices, total, m * n, True)
    cdef const Core *core = single_core()
    cdef Buffer memory = Buffer(NULL, NULL, NULL)
    cdef Projector shape, box
    cdef double size[W]
    cdef bint has_rows = False, has_room = False
    reserve(&memory, 4 * width + rows.work, True)
    box.arg[0].array, box.arg[1].array = memory.data, memory.data + width
    try:
        with nogil:
            for i in range(total):
                if matrix.data != NULL:
                    rows.take_dense(matrix.data + i * matrix.step)
                if i == 0 or matrix.data != NULL or lower.step or upper.step:
                    below, above = lower.data + i * lower.step, upper.data + i * upper.step
                    has_rows = rows.divide_bounds(below, lower.inner, above, upper.inner) < 0
                if i == 0 or low.step or high.step:
                    has_room = True
                    for j in range(n):
                        memory.data[j] = low.data[i * low.step + j * low.inner]
                        memory.data[width + j] = high.data[i * high.step + j * high.inner]
                        has_room &= memory.data[j] <= memory.data[width + j]
                    rows.describe(&shape, &box, NULL)
                    shape.arg[9].value = min(budget, rows.budget)
                found.data[i * found.step] = NAN
                if has_rows and has_room:
                    residual = gain.data[i * gain.step] * project_on(
                        core, &shape, starts.data + i * starts.step, ends.data + i * ends.step, size,
                        memory.data + 2 * width
                    )
                    if residual <= atol + rtol * size[0] < INFINITY:
                        found.data[i * found.step] = residual
    finally:
        release(&memory)


@cython.binding(True)
def nearest(sets, x0, *, atol=ATOL, rtol=RTOL, max_iter=MAX_STEPS, history=False, callback=None, progress=False,
            threads=None):
    """Find the point of the intersection of convex ``sets`` that is nearest to ``x0``, and return a `Result`.

    Linear sets are projected on all at once, in 0 iterations. Otherwise the method is Dykstra's, accelerated, and a
    step projects once on each set. ``x`` lies in the first set, and is the nearest point once each set is shifted by
    at most ``residual``, up to the rounding of ``x0``. So ``converged`` vouches for nearness as well as feasibility.
    The options are those of `solve`, and an earlier result of this function as ``x0`` goes on. A function, a `Custom`
    or another package's operator is trusted to be convex.
    """
    global nearest_by
    cdef Limits limits = DEFAULTS
    if atol is not ATOL or rtol is not RTOL or max_iter is not MAX_STEPS:
        limits = read_limits(atol, rtol, max_iter)
    if threads is not None:
        count("threads", threads, 1)
    if (type(sets) is list or type(sets) is tuple) and 0 < len(sets) < 3 and type(x0) is not Result:
        if history is False and callback is None and progress is False:
            if (result := onto_polyhedron(tuple(sets), x0, limits)) is not None:
                return result
    if nearest_by is None:
        from crmfast._solve.direct import nearest_by
    options = {"atol": atol, "rtol": rtol, "max_iter": max_iter, "history": history, "callback": callback}
    return nearest_by(solve, sets, x0, {**options, "progress": progress, "threads": threads})
