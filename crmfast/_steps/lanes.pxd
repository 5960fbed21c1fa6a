# Moving the rows of a batch on and off the lanes.

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from crmfast._core cimport ALONE, DOUBTFUL, RUNNING, Batch, Feed, Problem, Progress, Run, set_up
from crmfast._simd.vector cimport COLUMNS, W, fill, is_set, lowest_bit, mask, padded, spread, unless, update
from crmfast._steps.run cimport begin, is_doubtful, kept_doubles, lay_out, scratch_doubles, write_point

cdef enum:
    FEW = 4  # single runs that cost less than a step on lanes
    LONG = 128  # steps, after which a run is likely to take many more


cdef inline Py_ssize_t open_lanes(const Problem *problem, double *memory) noexcept nogil:
    """Return the doubles that a `Run` and its blocks take. If zeroed memory of that size is given, put them there."""
    cdef Run measured
    cdef Run *run = &measured if memory == NULL else <Run *>memory
    set_up(problem, &run.step)
    begin(run, problem)
    cdef Py_ssize_t header = (sizeof(Run) // sizeof(double) + 8) & -8
    cdef Py_ssize_t answers = header + kept_doubles(run), scratch = answers + 2 * W * padded(problem.n)
    if memory != NULL:
        lay_out(run, memory + header, memory + answers, memory + scratch)
        fill(run.abs_error, problem.abs_error)
        if problem.feed_count:
            problem.feeds[problem.feed_count - 1].target = &run.abs_error[0]
    return scratch + scratch_doubles(run)


cdef inline void load(Run *run, Py_ssize_t k, const double *start, Py_ssize_t n) noexcept nogil:
    cdef double *x = <double *>run.x + k
    for b in range(run.step.blocks):
        for i in range(n):
            x[(b * padded(n) + i) * W] = start[i]
        if W == 1:
            memset(x + b * padded(n) + n, 0, (padded(n) - n) * sizeof(double))


cdef inline void load_data(const Feed *feeds, Py_ssize_t count, Py_ssize_t row, Py_ssize_t k) noexcept nogil:
    """Give lane k the data of this row of the feeds."""
    cdef const double *source
    cdef double *target
    for f in range(count):
        source, target = feeds[f].source + row * feeds[f].step, feeds[f].target + k
        for i in range(feeds[f].width):
            target[i * W] = source[i]


cdef inline void wake_idle_lanes(Run *run) noexcept nogil:
    """Give the lanes that are not live the progress of a new run."""
    cdef mask idle
    for c in range(COLUMNS):
        idle = unless(is_set(run.live, c))
        for i in range(<Py_ssize_t>(sizeof(Progress) // sizeof(double) // W)):
            update(<double *>&run.progress + i * W, c, idle, spread(0.0))
        for i in range(run.step.kept_size):
            update(run.state + i * W, c, idle, spread(0.0))
        update(run.progress.best, c, idle, spread(INFINITY))


cdef inline void unload(Run *run, Py_ssize_t k, Batch *batch, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t row = run.row[k]
    if run.progress.best[k] < INFINITY:
        for i in range(n):
            batch.x[row * n + i] = (<double *>run.best)[i * W + k]
    else:
        memcpy(batch.x + row * n, batch.starts + row * n, n * sizeof(double))
    if batch.iterate != NULL:
        write_point(run, k, batch.iterate + row * n, n)
    batch.residual[row] = run.residual[0] if W == 1 else run.progress.best[k]  # see `conclude` in witness.pxd
    batch.status[row] = <signed char>run.status[k] + (<int>DOUBTFUL if is_doubtful(run, k) else 0)
    batch.iterations[row] = <Py_ssize_t>run.progress.iterations[k]
    batch.projections[row] = <Py_ssize_t>run.progress.projections[k]
    run.live[k] = 0.0


cdef inline void refill(Run *run, Batch *batch, unsigned idle, Py_ssize_t n) noexcept nogil:
    """Give the next starts to the lanes whose bits are set."""
    cdef Py_ssize_t row = batch.next, k
    wake_idle_lanes(run)
    while idle and row < batch.end:
        if batch.status[row] == RUNNING:
            k = lowest_bit(idle)
            idle &= idle - 1
            load(run, k, batch.starts + row * n, n)
            if run.problem.feed_count:
                load_data(run.problem.feeds, run.problem.feed_count, row - batch.fed, k)
                if W == 1 and run.problem.members > run.problem.count:  # a family must forget the last row's slacks
                    memset(run.work, 0, run.problem.work * sizeof(double))
            run.row[k], run.live[k] = row, 1.0
        row += 1
    batch.next = row


cdef inline void retire(Run *run, Batch *batch, unsigned ended, Py_ssize_t n) noexcept nogil:
    while ended:
        unload(run, lowest_bit(ended), batch, n)
        ended &= ended - 1


cdef inline unsigned release_stragglers(Run *run, Batch *batch, unsigned live) noexcept nogil:
    """Leave the last few rows of a batch to single runs, once they are long. Return the lanes that stay live."""
    cdef unsigned others = live
    for _ in range(FEW):
        others &= others - 1
    for k in range(0 if others else W):
        if live >> k & 1 and run.progress.iterations[k] >= LONG:
            batch.status[run.row[k]], run.live[k] = ALONE, 0.0
            live &= ~(1u << k)
    return live
