# Auto for problems with polyhedra: CRM by rows while that is fast, and then Auto on _polyhedra/slack_form.py's sets.
#
# Either way each step evaluates a point of the caller's space, so residuals are true distances to the rows and sets.
# Lanes take only the steps by rows, and leave a start that needs more to be run alone. So does a problem with feeds.

cimport numpy as cnp
from libc.math cimport INFINITY, fmod
from libc.string cimport memcpy, memset

from crmfast._core cimport ALONE, COLINEAR, FAR, WINDOW, Problem, Projector, Run, Step, set_up
from crmfast._kernels.polyhedron cimport worst_share
from crmfast._kinds cimport StepKind
from crmfast._simd.vector cimport (
    Space, W, any_of, block_size, clear_padding, copy_where, each, first, last, padded, raise_flag, read_flag, splat,
    vec, where
)
from crmfast._steps.auto cimport MANY, Leap, aim
from crmfast._steps.evaluate cimport count_projections, evaluate_all, free_p, project_all
from crmfast._steps.run cimport (
    begin, describe, exchange, kept_doubles, lay_out, noise_in, scratch_doubles, stored_size
)

cdef enum:
    BY_ROWS, BY_SLACK, AT_REST
    RUNAWAY = 100000

cdef enum:  # saved blocks. SHOWN is the best point by rows, and later the point that the slack form offers.
    SHOWN, LAST, PACKED

ctypedef struct Table:  # `SlackForm.table`
    void *form
    const Projector *sets[2]  # these are NULL until the form is made, and stay so if that is too dear
    const double *columns
    long filled

ctypedef struct Options:
    double size, work  # the length of a point of the slack form (0 for none), and the work that its sets need
    Table *table
    double relax  # all of the inner run's options

ctypedef struct State:
    double phase[W]
    double low[W]  # the least gap, and what it was when the window began
    double earlier[W]
    double extent[W]  # the start's norm bound


# The slack form. Its run lies in the extra blocks: a Run, a Problem, and then its own blocks.

cdef inline Table *find_table(const Problem *problem) except NULL nogil:
    cdef Table *table = (<const Options *>problem.options).table
    if not read_flag(&table.filled):
        with gil:
            (<object>table.form).kernels()
            raise_flag(&table.filled, 1)
    return table


cdef inline int lift(form, const double *x, cnp.npy_intp n, double *out) except -1:
    point = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)
    memcpy(cnp.PyArray_DATA(point), x, n * sizeof(double))
    point = form.lift(point)
    memcpy(out, cnp.PyArray_DATA(point), cnp.PyArray_NBYTES(point))
    return 0


cdef inline Py_ssize_t header_size() noexcept nogil:
    return ((sizeof(Run) + sizeof(Problem)) // sizeof(double) + 8) & -8


cdef inline Py_ssize_t packed_size(const Run *inner) noexcept nogil:
    return kept_doubles(inner) + padded(stored_size(&inner.step))


cdef inline void set_up_inner(Run *inner, Problem *problem, const Options *options) noexcept nogil:
    problem.step_kind, problem.options = StepKind.AUTO, &options.relax
    set_up(problem, &inner.step)
    begin(inner, problem)


cdef inline Run *inner_run(const Run *run) noexcept nogil:
    return <Run *>run.extra


cdef inline Run *open_inner(Run *run, Table *table) noexcept nogil:
    cdef Run *inner = inner_run(run)
    cdef Problem *problem = <Problem *>(inner + 1)
    cdef double *kept = <double *>inner + header_size()
    describe(problem, table.sets, 2)
    set_up_inner(inner, problem, <const Options *>run.problem.options)
    cdef double *answers = kept + packed_size(inner)
    lay_out(inner, kept, answers, answers + 2 * padded(problem.n))
    return inner


cdef inline void carry(Run *run, bint to_saved) noexcept nogil:
    """Copy the inner run's state to or from the saved blocks, which hold n numbers each."""
    cdef Run *inner = inner_run(run)
    cdef Py_ssize_t n = run.space.n, size = kept_doubles(inner), total = size + stored_size(&inner.step), count, at = 0
    cdef double *state = <double *>inner.x
    cdef double *block = <double *>(run.saved + PACKED * block_size(&run.space))
    if to_saved:
        exchange(inner, state + size, True)
    while at < total:
        count = min(n, total - at)
        memcpy(block if to_saved else state + at, state + at if to_saved else block, count * sizeof(double))
        at += n
        block += padded(n)
    exchange(inner, state + size, False)


cdef inline void keep_inner(Run *run) noexcept nogil:
    """Save the inner run. x becomes a digest of its orbit, so that the stall test sees whether that moves."""
    cdef Run *inner = inner_run(run)
    cdef Py_ssize_t n = run.space.n, at = 0
    carry(run, True)
    memset(run.x, 0, n * sizeof(double))
    while at < inner.space.n:
        for i in range(min(n, inner.space.n - at)):
            (<double *>run.x)[i] += (<double *>inner.x)[at + i]
        at += n


cdef inline int turn_to_slack(Run *run) except -1 nogil:
    cdef Table *table = find_table(run.problem)
    if table.columns == NULL:
        return 0
    cdef Run *inner = open_inner(run, table)
    memset(inner.x, 0, packed_size(inner) * sizeof(double))
    exchange(inner, <double *>inner.x + kept_doubles(inner), False)
    with gil:
        lift(<object>table.form, <double *>run.saved, run.space.n, <double *>inner.x)
    keep_inner(run)
    (<State *>run.state).phase[0] = BY_SLACK
    return 0


cdef inline int evaluate_slack(Run *run, Table *table) except -1 nogil:
    cdef Run *inner = open_inner(run, table)
    carry(run, False)
    inner.step.evaluate(inner)
    for i in range(run.space.n):
        (<double *>run.saved)[i] = table.columns[i] * (<double *>inner.p)[i]
    clear_padding(&run.space, run.saved)
    run.progress.trial[0] = 1.0 if inner.progress.trial[0] or inner.gap[0] + inner.norm_bound[0] < INFINITY else 0.0
    free_p(run)
    count_projections(run, 2.0 * run.problem.members)
    return project_all(run, run.saved, run.p, run.q, NULL)


cdef inline int move_slack(Run *run, bint slow) except -1 nogil:
    """Step on, unless the sets lie apart: then the run comes to rest, and the stall test ends it."""
    cdef Run *inner = inner_run(run)
    cdef double along[W]
    if slow:
        inner.progress.best_norm_bound[0] = inner.norm_bound[0]
        inner.step.test_separation(inner, FAR, along)
        if 0.5 <= along[0] <= 2.0:
            (<State *>run.state).phase[0] = AT_REST
            return 0
        inner.step.evaluate(inner)  # the separation test took its buffers
    inner.step.move(inner)
    inner.progress.iterations[0] += 1.0
    keep_inner(run)
    return 0


# By rows

cdef inline void leap_by_rows(Run *run, const double *new) noexcept nogil:
    """The step of Auto's probe on many sets; where that has none, to the mean of the projections.

    Beside a set that is not convex, leaps can grow without end. So they wait while the gap is far above its least.
    """
    cdef const Space *s = &run.space
    cdef vec *before = run.saved + LAST * block_size(s)
    cdef double heading[W]
    cdef double most = INFINITY if run.problem.convex else 16.0
    cdef bint leaps
    cdef Leap leap
    leap.u, leap.v, leap.last, leap.scale = run.u, run.u, before, &run.scale[0]
    if any_of(new):
        for j in range(first(s), last(s)):
            before[j] = where(new, j, splat(0.0), before[j])
    aim(run, MANY, &leap, NULL, heading)
    for k in range(W):
        leaps = (heading[k] > COLINEAR * run.uu[k]) & (not run.gap[k] > most * (<State *>run.state).low[k])
        leap.turn[k] = leap.turn[k] if leaps else 0.0
        leap.factor[k] = leap.factor[k] if leaps else 1.0 / run.problem.members
    for j in range(first(s), last(s)):
        before[j] = each(leap.factor, j) * (run.u[j] - each(leap.turn, j) * before[j])
        run.x[j] = run.x[j] + before[j]


cdef inline int evaluate_in_phase(Run *run) except -1 nogil:
    cdef State *state = <State *>run.state
    cdef Table *table
    if W == 1 and state.phase[0] != BY_ROWS:
        if (<const Options *>run.problem.options).size and (table := find_table(run.problem)).columns != NULL:
            return evaluate_slack(run, table)
        state.phase[0] = BY_ROWS  # the state was saved from a run on other sets
    return evaluate_all(run)


cdef inline int evaluate(Run *run) except -1 nogil:
    """See `discount_length` in reference/_auto_by_rows.py. A new run has no extent yet, nor has one of 0.1.0."""
    cdef const double *extent = (<State *>run.state).extent
    evaluate_in_phase(run)
    for k in range(W):
        if run.live[k] and run.norm_bound[k] > RUNAWAY * extent[k] > 0.0:
            for i in range(run.problem.count):
                if run.problem.sets[i].members:
                    share = worst_share(run.problem.sets[i], &run.space, run.p, k, extent[k], run.work)
                    gap = share * (run.norm_bound[k] / RUNAWAY)
                    run.gap[k] = gap if gap > run.gap[k] else run.gap[k]
    return 0


cdef inline int move(Run *run) except -1 nogil:
    cdef State *state = <State *>run.state
    cdef bint by_rows = W > 1 or state.phase[0] == BY_ROWS, ends
    cdef bint has_slack = (<const Options *>run.problem.options).size != 0.0
    cdef double[W] new, better, slow
    for k in range(W):
        new[k] = 1.0 if state.extent[k] == 0.0 else 0.0
        better[k] = 1.0 if (new[k] != 0.0) | (run.gap[k] < state.low[k]) else 0.0
        low = run.gap[k] if better[k] else state.low[k]
        earlier = low if new[k] else state.earlier[k]
        ends = fmod(run.progress.iterations[k], WINDOW) == WINDOW - 1
        noise = noise_in(run, k, run.norm_bound[k])
        slow[k] = run.live[k] if ends & (low > (0.25 if by_rows else 0.999) * earlier) & (low > noise) else 0.0
        state.low[k], state.earlier[k] = low, low if ends else earlier
        state.extent[k] = run.norm_bound[k] if new[k] else state.extent[k]
    if W == 1 and not by_rows:
        return move_slack(run, slow[0] != 0.0) if state.phase[0] == BY_SLACK else 0
    if W == 1 and has_slack and not run.problem.feed_count:
        copy_where(&run.space, better, run.x, run.saved)
        if slow[0]:
            turn_to_slack(run)
            if state.phase[0] == BY_SLACK:
                return 0
    leap_by_rows(run, new)
    if (run.problem.feed_count or (W > 1 and has_slack)) and any_of(slow):
        for k in range(W):
            run.status[k] = <double>ALONE if slow[k] else 0.0
        return 1
    return 0


cdef inline void set_up_auto(const Problem *problem, Step *step) noexcept nogil:
    cdef const Options *options = <const Options *>problem.options
    cdef const Projector *stand_ins[2]
    cdef Problem slack
    cdef Run inner
    step.evaluate, step.move, step.saved, step.one_thread = evaluate, move, PACKED, options.size != 0.0
    step.state_size = step.kept_size = sizeof(State) // sizeof(double) // W
    if W == 1 and options.size:  # the slack form is not made yet, so stand-ins are measured
        stand_ins[0] = stand_ins[1] = problem.sets[0]
        memset(&slack, 0, sizeof(Problem))
        slack.sets, slack.count, slack.pair = stand_ins, 2, True
        slack.n, slack.work = <Py_ssize_t>options.size, <Py_ssize_t>options.work
        set_up_inner(&inner, &slack, options)
        step.saved += packed_size(&inner) // problem.n + 1
        rest = 2 * padded(slack.n) + scratch_doubles(&inner)
        step.extra = (header_size() + packed_size(&inner) + rest) // padded(problem.n) + 1
