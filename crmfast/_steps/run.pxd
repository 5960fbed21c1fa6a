# Setting up a run, reading its point, and its numbers in the stored format.

from libc.string cimport memcpy, memset

from crmfast._core cimport MAX_ITER, STALLED, Problem, Progress, Projector, Run, Step
from crmfast._kinds cimport Kind
from crmfast._simd.vector cimport CHUNK, EPSILON, W, block_size, get, lane, padded, spread, vec, vectors, whole

cdef enum:  # of format 1
    FIELDS = 10  # of Progress
    LEAST_STATE = 8


cdef inline bint is_surface(const Projector *shape) noexcept nogil:
    """Whether its displacement is the only normal that matters."""
    return shape.kind in (
        Kind.SPHERE, Kind.BALL, Kind.HYPERPLANE, Kind.HALFSPACE, Kind.SLAB, Kind.ELLIPSOID, Kind.ELLIPSOID_SURFACE,
        Kind.PSPHERE, Kind.GRAPH, Kind.SUBLEVEL, Kind.JUMP_EQUATION, Kind.MAPPED
    )


cdef inline void describe(Problem *problem, const Projector **sets, Py_ssize_t count) noexcept nogil:
    """Fill in all that follows from the sets."""
    cdef double condition = 0.0, size = 0.0
    # What long sums add to the rounding, within a chunk and from chunk to chunk. Twin: `allowance` in _util/sums.py.
    cdef double summing = min(sets[0].n, <Py_ssize_t>CHUNK) / 32.0 + min(sets[0].n // (4 * CHUNK), 512)
    problem.sets, problem.count, problem.n = sets, count, sets[0].n
    problem.work, problem.members, problem.cost = 0, 0.0, 0.0
    problem.pair, problem.lanes, problem.thread_splittable, problem.calls_python = count == 2, True, True, False
    problem.convex, problem.surfaces, problem.has_witness, problem.patience, problem.pace = True, True, False, 0.0, 1.0
    problem.vectorised, problem.feeds, problem.feed_count = False, NULL, 0
    for i in range(count):
        problem.work = max(problem.work, sets[i].work)
        problem.members += max(sets[i].members, 1)
        problem.cost += sets[i].cost
        problem.pair &= sets[i].members == 0
        problem.convex &= sets[i].convex
        problem.surfaces &= is_surface(sets[i])
        problem.lanes &= sets[i].lanes
        problem.thread_splittable &= sets[i].thread_splittable
        problem.calls_python |= sets[i].calls_python
        problem.vectorised |= sets[i].vectorised
        problem.has_witness |= sets[i].witness != NULL
        condition, size = max(condition, sets[i].condition), max(size, sets[i].size)
    problem.rel_error = (16.0 * (1.0 + condition) + summing) * EPSILON
    problem.abs_error = (8.0 + summing) * EPSILON * size


cdef inline double noise_at(const Problem *problem, double norm_bound) noexcept nogil:
    """What rounding may add to a distance between points no longer than this."""
    return problem.rel_error * norm_bound + problem.abs_error


cdef inline double noise_in(const Run *run, Py_ssize_t k, double norm_bound) noexcept nogil:
    """`noise_at`, for the problem of lane k."""
    return run.problem.rel_error * norm_bound + (run.problem.abs_error if W == 1 else run.abs_error[k])


cdef inline lane abs_error_of(const Run *run, Py_ssize_t c) noexcept nogil:
    return spread(run.problem.abs_error) if W == 1 else get(run.abs_error, c)


cdef inline bint is_doubtful(const Run *run, Py_ssize_t k) noexcept nogil:
    """Whether lane k has failed with a residual that is mostly allowance. _solve/second_look.py then decides."""
    if run.status[k] != STALLED and run.status[k] != MAX_ITER:
        return False
    return run.progress.best[k] <= 2.0 * noise_in(run, k, run.progress.best_norm_bound[k])


cdef inline void begin(Run *run, const Problem *problem) noexcept nogil:
    """Make a run, whose `step` is set, ready to be measured and laid out."""
    run.problem, run.space = problem, whole(problem.n)
    run.shadows, run.started, run.endless = NULL, False, False


cdef inline Py_ssize_t kept_doubles(const Run *run) noexcept nogil:
    return W * (run.step.blocks + run.step.saved) * padded(run.space.n)


cdef inline Py_ssize_t scratch_doubles(const Run *run) noexcept nogil:
    cdef Py_ssize_t blocks = (3 + run.step.extra + 2 * run.problem.has_witness) * padded(run.space.n)
    return W * (blocks + run.problem.work + run.step.state_size + run.problem.count)


cdef inline void lay_out(Run *run, double *kept, double *answers, double *scratch) noexcept nogil:
    """Share out memory: kept_doubles doubles that last, two blocks for answers, and scratch_doubles doubles."""
    cdef Py_ssize_t block = block_size(&run.space)
    run.x = <vec *>kept
    run.saved = run.x + run.step.blocks * block
    run.p = <vec *>answers
    run.best = run.spare = run.p + block
    run.u = <vec *>scratch
    run.q, run.v, run.extra = run.u + block, run.u + 2 * block, run.u + 3 * block
    run.aside = run.extra + run.step.extra * block
    run.work = run.aside + 2 * run.problem.has_witness * block
    run.state = <double *>(run.work + vectors(run.problem.work))
    run.lengths = run.state + W * run.step.state_size


cdef inline bint shows_probe(const Run *run, Py_ssize_t k) noexcept nogil:
    return run.progress.trial[k] != 0.0 and run.gap[k] + run.norm_bound[k] < 1e308


cdef inline void write_point(const Run *run, Py_ssize_t k, double *out, Py_ssize_t n) noexcept nogil:
    """The iterate of lane k as the caller sees it: the probe if that was evaluated, else the mean of the blocks."""
    cdef Py_ssize_t blocks = run.step.blocks, stride = W * padded(n)
    cdef bint probe = shows_probe(run, k)
    cdef const double *x = <const double *>(run.saved if probe else run.x) + k
    if probe or blocks == 1:
        for i in range(n):
            out[i] = x[i * W]
        return
    for i in range(n):
        out[i] = 0.0
    for b in range(1, blocks):
        for i in range(n):
            out[i] += x[b * stride + i * W] - x[i * W]
    for i in range(n):
        out[i] = x[i * W] + out[i] / blocks


cdef inline Py_ssize_t stored_size(const Step *step) noexcept nogil:
    return FIELDS + max(step.kept_size, <Py_ssize_t>LEAST_STATE)


cdef inline void exchange(Run *run, double *numbers, bint storing) noexcept nogil:
    """Write or read the "tally" of a stored result. Its order is fixed for ever, whatever becomes of the structs."""
    cdef Progress *a = &run.progress
    cdef double *fields[FIELDS]
    fields[:] = [
        &a.iterations[0], &a.projections[0], &a.best[0], &a.best_norm_bound[0], &a.limit[0], &a.tested_at[0],
        &a.tested_best[0], &a.tested_norm_bound[0], &a.tested_checksum[0], &a.trial[0]
    ]
    if storing:
        memset(numbers + FIELDS, 0, LEAST_STATE * sizeof(double))
        for i in range(FIELDS):
            numbers[i] = fields[i][0]
        memcpy(numbers + FIELDS, run.state, run.step.kept_size * sizeof(double))
    else:
        for i in range(FIELDS):
            fields[i][0] = numbers[i]
        memcpy(run.state, numbers + FIELDS, run.step.kept_size * sizeof(double))
