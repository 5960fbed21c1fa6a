"""The driver: it holds the memory of a run and calls the core, with the GIL released and an eye on Ctrl-C."""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memchr, memcpy, memset

import numpy as np

from crmfast._runtime import isa

from crmfast._core cimport (
    ALONE, CONVERGED, DIVERGED, DOUBTFUL, MAX_ITER, MAX_PROJECTIONS, NONFINITE, RUNNING, SLOW, STALLED, TIME_LIMIT,
    WINDOW, Batch, Company, Core, Feed, Problem, Progress, Run, Shortcut, take_turn
)
from crmfast._kinds cimport Kind
from crmfast._runtime.kernel cimport Buffer, Kernel, release, reserve, single_core
from crmfast._runtime.objects cimport Plan
from crmfast._runtime.result cimport Result
from crmfast._simd.vector cimport (
    CHUNK, MOST_SUMS, PointThreads, Space, block_size, padded, run_threads, seconds, vec, wait, whole
)
from crmfast._steps.run cimport (
    FIELDS, begin, exchange, is_doubtful, kept_doubles, lay_out, noise_at, scratch_doubles, shows_probe, stored_size,
    write_point
)
from crmfast._util.checks cimport Limits, all_finite, checked

cnp.import_array()

cdef enum:
    LONGEST = 32  # beyond this a point fills the vectors by itself, and lanes only crowd the cache
    FEWEST = 12  # starts that are worth the lanes
    STRAGGLERS = 6  # single steps that cost as much as one of long points on lanes that are mostly idle
    FEWEST_ROWS = 64  # of dense affine sets, for each set of the problem: then longer points are worth the lanes too,
    FEWEST_ENTRIES = 100_000  # unless those rows stay in the second-level cache from one point to the next
    MOST_RUNS = 64  # that share the calls of a vectorised projection; each waits on the C stack
    MOST_LANES = 512  # of those runs together
    STACKED = 1 << 19  # numbers in one such call

# Work is counted in the operations of Problem.cost, of which a core does some 10¹⁰ a second.
cdef double BRIEF = 2e5  # too little to be worth releasing the GIL, or looking at the clock
cdef double SHARED = 1e6  # a step's work that is worth one more thread
cdef double PATIENCE = 0.05  # seconds between looks at the signals

cdef const Core *single = single_core()
cdef const Core *on_lanes = NULL  # loaded on first use
cdef int teams = 0  # of threads that share a point, at work in this process; a second would only fight for cores


cdef inline Problem limited(Plan plan, Limits limits) noexcept:
    cdef Problem problem = plan.problem
    problem.atol, problem.rtol, problem.max_iter = limits.atol, limits.rtol, limits.max_iter
    problem.max_projections = limits.max_projections
    return problem


cdef int require(Py_ssize_t doubles, Solver solver, what, advice) except -1:
    if doubles > 1 << 23:
        from crmfast._util import memory
        what = what or f"{solver.plan.method!r} on {solver.problem.count} sets of {solver.problem.n} entries"
        memory.require(doubles, what, advice)
    return 0


# Threads that share one point

ctypedef struct Shared:
    PointThreads threads
    Space space
    Run *run  # either so many steps of a run,
    Py_ssize_t steps
    double *states  # room for the step's state on each thread
    const Problem *problem  # or a shortcut
    Shortcut shortcut
    Batch *batch
    double *memory


cdef int threads_for(const Problem *problem, threads) except -1:
    cdef Py_ssize_t pieces = 64 if problem.members > problem.count else problem.n // CHUNK  # a family shares out rows
    if not problem.thread_splittable or problem.cost < 2 * SHARED or pieces < 2:
        return 1
    worthwhile = <int>min(problem.cost / SHARED, pieces, 64)
    return min(worthwhile, isa.cores(), worthwhile if threads is None else threads)


cdef void take_share(void *argument, int rank) noexcept nogil:
    cdef Shared *shared = <Shared *>argument
    cdef Space s = shared.space
    cdef Py_ssize_t chunks = (s.n + CHUNK - 1) // CHUNK
    cdef Run mine
    s.threads, s.rank = &shared.threads, rank
    s.lo = chunks * rank // shared.threads.size * CHUNK
    s.hi = min(chunks * (rank + 1) // shared.threads.size * CHUNK, s.hi)
    if shared.run == NULL:
        shared.shortcut(shared.problem, &s, shared.batch, shared.memory)
        return
    mine = shared.run[0]
    cdef size_t size = mine.step.state_size * sizeof(double)
    mine.space, mine.state = s, shared.states + rank * padded(mine.step.state_size)
    memcpy(mine.state, shared.run.state, size)
    wait(&shared.threads)
    single.advance(&mine, shared.steps)  # sets that split cannot raise
    if rank == 0:
        mine.space, mine.state = shared.space, <double *>memcpy(shared.run.state, mine.state, size)
        shared.run[0] = mine


cdef int work_together(Shared *shared, int threads) except -1:
    global teams
    cdef Py_ssize_t board = MOST_SUMS * (shared.space.n // CHUNK + 1)
    cdef Buffer boards = Buffer(NULL, NULL, NULL)
    cdef int wanted = 1 if teams else threads
    reserve(&boards, 2 * board + (0 if shared.run == NULL else wanted * padded(shared.run.step.state_size)), False)
    shared.states = boards.data + 2 * board
    shared.threads.boards[0], shared.threads.boards[1] = boards.data, boards.data + board
    teams += 1
    with nogil:
        run_threads(&shared.threads, wanted, take_share, shared)
    teams -= 1
    release(&boards)
    return 0


# The fused shortcuts

cdef Result try_shortcut(Plan plan, Limits limits, start, threads):
    """The result of a run that the plan's shortcut sees through, else None. It needs no solver."""
    if limits.deadline < INFINITY and seconds() + 1e-9 * WINDOW * plan.problem.cost >= limits.deadline:
        return None  # a shortcut never looks at the clock
    cdef Problem problem = limited(plan, limits)
    cdef Shortcut shortcut = plan.step.shortcut
    cdef cnp.ndarray point = start
    cdef Result result = Result.__new__(Result)
    cdef Space s = whole(problem.n)
    cdef int64_t counts[2]
    cdef signed char status = RUNNING
    cdef Shared shared
    cdef int team = 1
    result.has_start = single.steps[<int>problem.step_kind].remembers  # then continuing means running it again
    reserve(&result.memory, (1 + result.has_start) * s.hi, False)
    result.x = cnp.PyArray_SimpleNew(point.ndim, point.shape, cnp.PyArray_TYPE(point))
    cdef Batch batch = Batch(
        <const double *>point.data, <double *>cnp.PyArray_DATA(result.x), NULL, &result.residual, &counts[0],
        &counts[1], &status, 0, 1, 0, 0, False, NULL
    )
    if problem.cost < BRIEF:
        shortcut(&problem, &s, &batch, result.memory.data)
    elif (team := threads_for(&problem, threads)) == 1:
        with nogil:
            shortcut(&problem, &s, &batch, result.memory.data)
    else:
        shared.space, shared.run, shared.problem = s, NULL, &problem
        shared.shortcut, shared.batch, shared.memory = shortcut, &batch, result.memory.data
        work_together(&shared, team)
    if status != CONVERGED:
        return None
    if result.has_start:
        memcpy(result.memory.data + s.hi, point.data, s.n * sizeof(double))
    result.n, result.code, result.method = s.n, CONVERGED, plan.method
    result.iterations, result.projections = counts[0], counts[1]
    return result


# The general loop

cdef Solver make_solver(Plan plan, Limits limits, threads, bint lanes=False, Feed *feeds=NULL,
                        Py_ssize_t feed_count=0):
    """It needs `reset` or `take` before it can run. On lanes, only `take` will do."""
    global on_lanes
    cdef Solver self = Solver.__new__(Solver)
    cdef Run *run = &self.one
    cdef Py_ssize_t block = padded(plan.problem.n), kept
    advice = "method='crm' keeps one point for all sets" if plan.step.blocks > 1 else "use a larger machine"
    self.plan, self.problem, self.threads = plan, limited(plan, limits), threads_for(&plan.problem, threads)
    self.problem.feeds, self.problem.feed_count = feeds, feed_count
    if lanes and on_lanes == NULL:
        on_lanes = <const Core *><size_t>isa.load_core(True)
    self.core = on_lanes if lanes else single
    self.brief = max(<Py_ssize_t>(BRIEF / (self.problem.cost * self.core.width)), 1)
    self.deadline = limits.deadline
    if limits.deadline < INFINITY and (self.problem.calls_python or not self.problem.lanes):  # its cost is a guess
        self.brief = 1
    if lanes:
        kept = on_lanes.open_lanes(&self.problem, NULL)
        require(kept, self, None, advice)
        reserve(&self.kept, kept, True)
        on_lanes.open_lanes(&self.problem, self.kept.data)
        return self
    run.step = plan.step
    if feed_count:
        feeds[feed_count - 1].target = &self.problem.abs_error
        single.set_up(&self.problem, &run.step)
    begin(run, &self.problem)
    kept = kept_doubles(run) + stored_size(&run.step)
    require(kept + 2 * block + scratch_doubles(run), self, None, advice)
    reserve(&self.kept, kept, True)
    reserve(&self.answers, 2 * block, False)
    # glibc gives free memory back once it is twice the largest block, and the next solve then faults it in again.
    # Scratch is just half of a plain run's memory, so a margin that is never touched keeps it.
    reserve(&self.scratch, scratch_doubles(run) + (1 << 15 if block >= 1 << 17 else 0), False)
    lay_out(run, self.kept.data, self.answers.data, self.scratch.data)
    if self.problem.members > self.problem.count:
        memset(run.work, 0, self.problem.work * sizeof(double))
    return self


cdef Solver start_solver(Plan plan, Limits limits, start, threads):
    cdef Solver self = make_solver(plan, limits, threads)
    self.start = start
    if not self.reset(<const double *>cnp.PyArray_DATA(start)):
        checked("x0", start)
    return self


@cython.final
@cython.no_gc
@cython.freelist(4)
cdef class Solver:
    """Runs a plan on the general loop: from one start, whose run it then holds, or from rows of starts."""

    def __dealloc__(self):
        release(&self.kept)
        release(&self.answers)
        release(&self.scratch)
        release(&self.shadows)

    cdef bint reset(self, const double *x0) noexcept nogil:
        """Begin a run at x0, and return whether that is finite."""
        cdef Run *run = &self.one
        if self.is_used:
            memset(run.x, 0, kept_doubles(run) * sizeof(double))
        cdef bint is_finite = single.take_in(x0, run.space.n, run.x)
        for b in range(1, run.step.blocks):
            memcpy(run.x + b * block_size(&run.space), run.x, run.space.hi * sizeof(double))
        memset(&run.progress, 0, sizeof(Progress))
        memset(run.state, 0, run.step.state_size * sizeof(double))
        run.progress.best[0], run.live[0], run.status[0] = INFINITY, 1.0, RUNNING
        run.started, run.endless, self.is_used, self.rows.starts = False, False, True, NULL
        return is_finite

    cdef void take(self, Batch rows) noexcept nogil:
        """Begin on these rows, which get the results. On lanes, any earlier ones must be done."""
        self.rows, self.is_used, self.one.live[0] = rows, True, 0.0

    cdef bint has_ended(self) noexcept nogil:
        """Whether its one run has a status, which it gets here if its time is up."""
        if self.deadline < INFINITY and self.one.status[0] == RUNNING and seconds() >= self.deadline:
            self.one.status[0] = MAX_ITER
        return self.one.status[0] != RUNNING

    cdef int work_briefly(self) except -1 nogil:
        if self.rows.starts == NULL:
            single.advance(&self.one, self.brief if self.one.started or self.deadline == INFINITY else 1)
            return self.has_ended()
        return self.core.run_lanes(&self.one if self.core == single else <Run *>self.kept.data, &self.rows, self.brief)

    cdef int run(self) except -1 nogil:
        """Work on this thread until all is done or it is time to look at the signals. Return whether it is done."""
        cdef double deadline = seconds() + PATIENCE if self.problem.cost > BRIEF else 0.0
        while not self.work_briefly():
            if deadline == 0.0:  # a short run never reads the clock
                deadline = seconds() + PATIENCE
            elif seconds() > deadline:
                return False
        return True

    cdef int run_awhile(self) except -1:
        """`run`, with the GIL released where that pays, and then a look at the signals."""
        cdef bint done = False
        if self.threads > 1:
            work = BRIEF * (2000.0 if self.deadline == INFINITY else 100.0 * self.one.started)
            self.advance(1 + <Py_ssize_t>(work / self.problem.cost))
            return self.one.status[0] != RUNNING
        if self.problem.calls_python:
            done = self.run()
            if not done:
                with nogil:  # a function that is compiled gives other threads no turn by itself
                    pass
        elif self.rows.starts == NULL and not self.one.started and self.problem.cost <= BRIEF:
            done = self.work_briefly()
        else:
            with nogil:
                done = self.run()
        PyErr_CheckSignals()
        return done

    cdef int advance(self, Py_ssize_t steps) except -1:
        cdef Shared shared
        if self.threads > 1:
            shared.space, shared.run, shared.steps = self.one.space, &self.one, steps
            work_together(&shared, self.threads)
        elif self.problem.calls_python or steps * self.problem.cost <= BRIEF:
            single.advance(&self.one, steps)
        else:
            with nogil:
                single.advance(&self.one, steps)
        self.has_ended()
        return PyErr_CheckSignals()

    cdef int restore(self, Result earlier, dict state) except -1:
        """Go on from an earlier result, whose iterate is this solver's start. A "progress" is a tally without state."""
        cdef Run *run = &self.one
        cdef Py_ssize_t n = run.space.n, count = run.step.blocks + run.step.saved
        cdef cnp.ndarray blocks = np.ascontiguousarray(state.get("blocks", ()), self.start.dtype)
        cdef cnp.ndarray tally = np.ascontiguousarray(state.get("tally", ()), np.float64)
        cdef cnp.ndarray best = np.ascontiguousarray(earlier.x, self.start.dtype)
        if blocks.nbytes == count * self.start.nbytes and cnp.PyArray_SIZE(tally) == stored_size(&run.step):
            for b in range(count):
                memcpy(self.kept.data + b * padded(n), blocks.data + b * n * sizeof(double), n * sizeof(double))
            exchange(run, <double *>tally.data, False)
        elif len(progress := state.get("progress", ())) >= FIELDS:
            tally = np.zeros(stored_size(&run.step))
            tally[:FIELDS - 1] = progress[:FIELDS - 1]  # all but `trial`
            exchange(run, <double *>tally.data, False)
        elif not single.steps[<int>self.problem.step_kind].remembers:
            run.progress.iterations[0], run.progress.projections[0] = earlier.iterations, earlier.projections
        if run.progress.projections[0]:  # a referee's are not in the tally
            run.progress.projections[0] = max(run.progress.projections[0], earlier.projections)
        self.problem.max_iter += run.progress.iterations[0]
        self.problem.max_projections += min(run.progress.projections[0], earlier.projections)
        # The sets may have changed since, or the caller may have written to x: then its residual means nothing.
        cdef bint holds = run.progress.best[0] < INFINITY and best.nbytes == self.start.nbytes
        holds = holds and all_finite(<double *>best.data, n)
        holds = holds and noise_at(&self.problem, run.progress.best_norm_bound[0]) <= run.progress.best[0]
        for kernel in self.plan.kernels:
            holds = holds and (<Kernel>kernel).apply(<double *>best.data, NULL, NULL) <= run.progress.best[0]
        if holds:
            memset(run.best, 0, padded(n) * sizeof(double))
            memcpy(run.best, best.data, n * sizeof(double))
        else:
            run.progress.best[0] = run.progress.tested_best[0] = INFINITY
        return 0

    cdef int watch_shadows(self) except -1:
        cdef Py_ssize_t size = len(self.plan.kernels) * padded(self.one.space.n)
        require(2 * size, self, "the shadows for callback", "use history or progress instead")
        reserve(&self.shadows, size, True)
        self.one.shadows = <vec *>self.shadows.data
        return 0

    cdef object point(self, const double *flat):
        """A new array with the shape and kind of the start: a copy of `flat`, unless that is NULL."""
        cdef cnp.ndarray start = self.start
        cdef cnp.ndarray point = cnp.PyArray_SimpleNew(start.ndim, start.shape, cnp.PyArray_TYPE(start))
        if flat != NULL:
            memcpy(point.data, flat, self.one.space.n * sizeof(double))
        return point

    cdef object best(self):
        found = self.one.progress.best[0] < INFINITY
        return self.point(<double *>self.one.best if found else <double *>cnp.PyArray_DATA(self.start))

    cdef object current(self):
        point = self.point(NULL)
        write_point(&self.one, 0, <double *>cnp.PyArray_DATA(point), self.problem.n)
        return point

    cdef object last_shadows(self):
        cdef Py_ssize_t block = padded(self.one.space.n)
        if self.problem.pair and not self.one.step.projects_all:
            return np.array([self.point(<double *>self.one.p), self.point(<double *>self.one.q)])
        return np.array([self.point(self.shadows.data + i * block) for i in range(len(self.plan.kernels))])

    cdef Result finish(self):
        cdef Result result = Result.__new__(Result)
        cdef Run *run = &self.one
        exchange(run, self.kept.data + kept_doubles(run), True)
        single.conclude(run)
        result._doubt = run.progress.best_norm_bound[0] if is_doubtful(run, 0) else None
        release(&self.scratch)  # first, so that the result adds nothing to the peak
        result.x, result.shown = self.best(), run.step.blocks if shows_probe(run, 0) else 0
        if run.step.blocks > 1 and not result.shown:  # else it is a kept block, and copied on first use
            result.last = self.current()
        result.residual, result.code, result.method = run.residual[0], <int>run.status[0], self.plan.method
        if result.code == MAX_ITER and run.progress.projections[0] >= self.problem.max_projections:
            result.code = MAX_PROJECTIONS
        elif result.code == MAX_ITER and run.progress.iterations[0] < self.problem.max_iter:
            result.code = TIME_LIMIT
        result.iterations = <long long>run.progress.iterations[0]
        result.projections = <long long>run.progress.projections[0]
        result.n, result.blocks = run.space.n, run.step.blocks + run.step.saved
        result.numbers, result.form = stored_size(&run.step), self.plan.form
        result.memory, self.kept = self.kept, Buffer(NULL, NULL, NULL)
        return result


# Batches

cdef bint bears_long_lanes(Plan plan) noexcept:
    """Whether its kernels take only products with dense rows, or a few passes over any point."""
    for i in range(plan.problem.count):
        if plan.sets[i].kind not in (
            Kind.AFFINE, Kind.SUBSPACE, Kind.SPHERE, Kind.BALL, Kind.HYPERPLANE, Kind.HALFSPACE, Kind.BOX,
            Kind.SECOND_ORDER_CONE, Kind.FIXED, Kind.SIGNS, Kind.PHASES, Kind.SIMPLEX, Kind.L1_BALL, Kind.VECTORISED
        ):
            return False
    return plan.problem.lanes and plan.problem.n <= CHUNK


cdef bint multiplies(Plan plan) noexcept:
    """Whether a step is mostly products with dense rows. On lanes those are products of matrices, at any length."""
    cdef Py_ssize_t rows = 0
    if plan.problem.n <= LONGEST or plan.step.shortcut != NULL or not bears_long_lanes(plan):
        return False
    for i in range(plan.problem.count):
        if plan.sets[i].kind in (Kind.AFFINE, Kind.SUBSPACE):
            rows += plan.sets[i].arg[1].count
    return rows >= FEWEST_ROWS * plan.problem.count and rows * plan.problem.n >= FEWEST_ENTRIES


cdef bint fills_lanes(const Problem *problem, Py_ssize_t rows) noexcept:
    """Whether so many starts are worth the lanes, and short enough for them."""
    return problem.lanes and problem.n <= LONGEST and rows >= FEWEST and problem.cost < 1e6


cdef Batch batch_of(cnp.ndarray starts, tuple results) except *:
    x, residual, status, iterations, projections, iterate = results
    return Batch(
        <double *>starts.data, <double *>cnp.PyArray_DATA(x), <double *>cnp.PyArray_DATA(iterate),
        <double *>cnp.PyArray_DATA(residual), <int64_t *>cnp.PyArray_DATA(iterations),
        <int64_t *>cnp.PyArray_DATA(projections), <signed char *>cnp.PyArray_DATA(status), 0, 0, 0, 0, False, NULL
    )


@cython.final
cdef class Worker:
    """Worker(plan, limits, starts, results)\n--\n
    One thread's share of a batch: it solves from rows of ``starts`` into the same rows of the arrays ``results``."""

    cdef Plan plan
    cdef Limits limits
    cdef Solver solver, lanes, alone  # the one at work is one of the other two, which are made on first use
    cdef tuple arrays
    cdef Batch rows
    cdef Py_ssize_t count
    cdef double steps, waste  # of long points on lanes since `take`; what idle lanes have cost, in single steps
    cdef readonly double cost  # roughly the operations in one step from one start
    cdef readonly bint calls_python, is_vectorised
    cdef readonly bint multiplies  # long points share the lanes, so a stretch should fill them

    def __cinit__(self, Plan plan not None, tuple limits, cnp.ndarray starts not None, tuple results):
        self.plan, self.limits = plan, Limits(limits[0], limits[1], limits[2], limits[3], INFINITY)
        self.arrays, self.count = (starts, results), starts.shape[0]
        self.cost, self.calls_python = plan.problem.cost, plan.problem.calls_python
        self.multiplies, self.is_vectorised = multiplies(plan), plan.problem.vectorised
        self.rows = batch_of(starts, results)

    def take(self, Py_ssize_t first, Py_ssize_t end):
        """take($self, first, end)\n--\n\nMake these rows the ones to do, once the last are done."""
        if not 0 <= first <= end <= self.count:
            raise IndexError(f"rows {first} to {end} are not among {self.count}")
        self.rows.next, self.rows.tried, self.rows.end, self.steps, self.waste = first, first, end, 0.0, 0.0
        if self.multiplies:
            self.run_on(end - first >= 2 * FEWEST)
        else:
            self.run_on(fills_lanes(&self.plan.problem, self.count))

    cdef int run_on(self, bint lanes) except -1:
        if lanes and self.lanes is None:
            self.lanes = make_solver(self.plan, self.limits, 1, True)
        if not lanes and self.alone is None:
            self.alone = make_solver(self.plan, self.limits, 1)
        self.solver = self.lanes if lanes else self.alone
        self.solver.take(self.rows)
        return 0

    cdef bint is_wasteful(self) noexcept nogil:
        """After a brief turn on the lanes: whether idle ones have cost more than starting the last runs anew would."""
        cdef Py_ssize_t left = 0
        self.steps += self.lanes.brief
        if self.lanes.rows.next < self.rows.end:
            return False
        for row in range(self.rows.next, self.rows.end):
            left += self.rows.status[row] == RUNNING
        self.waste += self.lanes.brief * max(STRAGGLERS - left, 0)
        return self.waste > left * self.steps > 0.0

    cdef bint multiply_awhile(self) except -1:
        """`run_awhile` for long points on lanes. It gives those up, with their runs, once they are wasteful."""
        cdef double deadline = seconds() + PATIENCE
        cdef bint done = False, wasteful = False
        with nogil:
            while not (done or wasteful or seconds() > deadline):
                done = self.lanes.work_briefly()
                wasteful = not done and self.is_wasteful()
        if wasteful:
            self.lanes = None
        PyErr_CheckSignals()
        return done or wasteful

    def work(self):
        """work($self)\n--\n\nWork for some 50 ms at most, and return whether the rows are done."""
        cdef signed char *status = self.rows.status + self.rows.next
        cdef Py_ssize_t count = self.rows.end - self.rows.next
        if self.solver is None:
            return True
        if self.solver is self.alone:
            return self.alone.run_awhile() != 0
        if not (self.multiply_awhile() if self.multiplies else self.lanes.run_awhile()):
            return False
        if self.lanes is not None and memchr(status, ALONE, count) == NULL:
            return True
        for i in range(count):
            status[i] = RUNNING if status[i] == ALONE else status[i]
        self.run_on(False)
        return False

    def leaves_rows_open(self):
        """leaves_rows_open($self)\n--\n\nWhether any row of the whole batch is for the referee."""
        cdef int[6] statuses = [DOUBTFUL + STALLED, DOUBTFUL + MAX_ITER, SLOW, STALLED, DIVERGED, NONFINITE]
        for i in range(6 if self.plan.problem.patience else 2):
            if memchr(self.rows.status, statuses[i], self.count) != NULL:
                return True
        return False


@cython.final
cdef class Runs:
    """Runs(limits, starts, results)\n--\n
    One thread's share of a batch whose data vary, or that has a vectorised projection. Its runs share its rows.

    A row that must be run alone is left with a negative status.
    """

    cdef Limits limits
    cdef tuple arrays
    cdef list solvers, sources
    cdef Batch rows
    cdef Company company
    cdef Run *runs[MOST_RUNS]
    cdef list feeds  # the memory of each run's

    def __cinit__(self, tuple limits, cnp.ndarray starts not None, tuple results):
        self.limits = Limits(limits[0], limits[1], limits[2], limits[3], INFINITY)
        self.arrays, self.rows, self.solvers, self.feeds = (starts, results), batch_of(starts, results), [], []
        self.company.runs, self.company.batch, self.rows.company = &self.runs[0], &self.rows, &self.company

    def add(self, Plan plan not None, list slots, bint one_point=False):
        """add($self, plan, slots, one_point=False)\n--\n
        Add a run, and return whether another would help. All must be of one form.

        ``slots`` has a kernel, the position of an argument and its width for each array that `take` will get, but the
        last, which is `abs_error`. Those kernels then belong to this run. With None for slots, no data vary.
        """
        cdef const Problem *problem = &plan.problem
        cdef Py_ssize_t count = len(self.arrays[0]), size = self.company.size
        cdef bint is_long = multiplies(plan) or (problem.vectorised and bears_long_lanes(plan))
        cdef bint lanes = not one_point and (fills_lanes(problem, count) or (is_long and count >= 2 * FEWEST))
        if size == MOST_RUNS:
            raise ValueError(f"there can be at most {MOST_RUNS} runs")
        cdef Py_ssize_t feed_count = 0 if slots is None else len(slots) + 1
        cdef cnp.ndarray table = np.zeros(feed_count * sizeof(Feed), np.uint8)
        cdef Feed *feeds = <Feed *>table.data
        cdef Solver solver = make_solver(plan, self.limits, 1, lanes, feeds, feed_count)
        cdef int width = solver.core.width
        for i in range(feed_count):
            feeds[i].width = 1 if i == feed_count - 1 else slots[i][2]
        for i in range(feed_count - 1):
            feeds[i].target = (<Kernel?>slots[i][0]).own_room(slots[i][1], feeds[i].width, width)
        self.feeds.append(table)
        self.solvers.append(solver)
        self.runs[size] = <Run *>solver.kept.data
        if not lanes:
            self.runs[size] = &solver.one
        self.company.size, self.company.run_lanes = size + 1, solver.core.run_lanes
        most = min(count, STACKED // problem.n, <Py_ssize_t>MOST_LANES if lanes else <Py_ssize_t>MOST_RUNS)
        return problem.vectorised and (size + 1) * width < most

    def take(self, Py_ssize_t first, Py_ssize_t end, list sources=None, bint is_followed=False):
        """take($self, first, end, sources=None, is_followed=False)\n--\n
        Make these rows the next to do. Each of ``sources`` has a row for each of them, or one for all."""
        cdef Solver solver
        cdef Feed *feed
        cdef cnp.ndarray source
        if not 0 <= first <= end <= len(self.arrays[0]):
            raise IndexError(f"rows {first} to {end} are not among {len(self.arrays[0])}")
        for solver in self.solvers if first < end else []:
            for i in range(solver.problem.feed_count):
                feed, source = solver.problem.feeds + i, <cnp.ndarray?>sources[i]
                if not is_source(source, end - first, feed.width):
                    raise ValueError(f"source {i} is no array of floats with rows of {feed.width} for these problems")
                feed.source = <double *>source.data
                feed.step = 0 if source.shape[0] == 1 else source.strides[0] // <Py_ssize_t>sizeof(double)
        self.sources, self.rows.is_followed = sources, is_followed
        self.rows.next, self.rows.fed, self.rows.end, self.rows.tried = first, first, end, first

    cdef int run_briefly(self, Py_ssize_t steps) except -1 nogil:
        if self.company.size == 1:
            self.company.turn, self.company.waiting = 1, NULL
            return self.company.run_lanes(self.runs[0], &self.rows, steps)
        self.company.turn, self.company.ended, self.company.waiting = 0, 0, NULL
        while self.company.turn < self.company.size:
            take_turn(&self.company)
        return self.company.ended == self.company.size

    def work(self):
        """work($self)\n--\n
        Work for some 50 ms at most. Return whether the rows are done, or if they are followed, have all begun."""
        cdef Solver solver = self.solvers[0]
        cdef double deadline = seconds() + PATIENCE
        cdef bint done = False
        while solver.problem.calls_python and not done and seconds() < deadline:
            done = self.run_briefly(solver.brief)
        with nogil:  # which also gives other threads a turn
            while not (solver.problem.calls_python or done) and seconds() < deadline:
                done = self.run_briefly(solver.brief)
        PyErr_CheckSignals()
        return done


cdef bint is_source(cnp.ndarray array, Py_ssize_t rows, Py_ssize_t width) noexcept:
    if array.ndim != 2 or cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or not cnp.PyArray_ISBEHAVED_RO(array):
        return False
    return array.shape[0] in (1, rows) and array.shape[1] == width and (width <= 1 or array.strides[1] == 8)
