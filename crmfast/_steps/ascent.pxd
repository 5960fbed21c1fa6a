# Accelerated ascent on the dual of the nearest-point problem, for one point. reference/_ascent.py explains it.
#
# The saved blocks are x0, the move of each set but the first, and the sums of the moves for the duals that are tried
# and for the last that were found. Duals may have any length, so they follow the struct in the state: those that are
# tried, the last that were found, and the new ones, which are not kept.

from libc.math cimport sqrt

from crmfast._core cimport Problem, Projector, Run, Step, project
from crmfast._kernels.mapped cimport inner_of, map_back, map_forth, norm_of_map
from crmfast._kinds cimport Kind
from crmfast._simd.signals cimport heed_signals
from crmfast._simd.vector cimport (
    EPSILON, Space, W, add, block_size, clear, copy, distance, dot, first, larger, last, norm, padded, scale_for, splat,
    vec, vectors, whole
)
from crmfast._steps.evaluate cimport count_projections, free_p

cdef enum:
    HEAD = 8  # doubles of the state before the duals
    TRIED = 0
    LAST = 1
    FOUND = 2

ctypedef struct State:
    double rate, age
    double pace, imbalance, pull  # `evaluate` finds these again


cdef inline const Projector *target_of(const Projector *shape) noexcept nogil:
    return inner_of(shape) if shape.kind == Kind.MAPPED else shape


cdef inline Py_ssize_t dual_size(const Problem *problem) noexcept nogil:
    cdef Py_ssize_t size = 0
    for i in range(1, problem.count):
        size += padded(target_of(problem.sets[i]).n)
    return size


cdef inline vec *duals(const Run *run, Py_ssize_t which) noexcept nogil:
    return <vec *>(run.state + HEAD + which * dual_size(run.problem))


cdef inline vec *saved(const Run *run, Py_ssize_t i) noexcept nogil:
    return run.saved + i * block_size(&run.space)


cdef inline double joined(double a, double b) noexcept nogil:
    """The norm of two lengths."""
    cdef double scale = scale_for(a + b)
    return sqrt((scale * a) * (scale * a) + (scale * b) * (scale * b)) / scale


cdef inline int visit(Run *run, Py_ssize_t i, const vec *tried, vec *found) except -1 nogil:
    """Find the dual of set i and its move, and let them count in the gap, the pace and the pull."""
    cdef State *state = <State *>run.state
    cdef const Space *s = &run.space
    cdef const Projector *shape = run.problem.sets[i]
    cdef bint is_mapped = shape.kind == Kind.MAPPED
    cdef Space image = whole(target_of(shape).n)
    cdef Py_ssize_t block = block_size(&image) if is_mapped else 0
    cdef vec *y = run.work if is_mapped else run.p
    cdef vec *q = run.work + block if is_mapped else run.q
    cdef vec *move = saved(run, i)
    cdef double size = norm_of_map(shape) if is_mapped else 1.0
    cdef double[W] length, apart
    if is_mapped:
        map_forth(shape, s, run.p, y)
    add(&image, y, -(size / state.rate), tried, q)
    project(target_of(shape), &image, q, q, found, length, run.work + 2 * block)
    distance(&image, q, y, apart)
    for j in range(first(&image), last(&image)):
        found[j] = state.rate / size * found[j]
    if is_mapped:
        map_back(shape, s, found, move)
        for j in range(first(s), last(s)):
            move[j] = move[j] / splat(size)
    else:
        copy(s, found, move)
    if run.shadows != NULL:
        copy(s, run.p if is_mapped else q, run.shadows + i * block_size(s))
    run.gap[0] = larger(run.gap[0], apart[0])
    state.pace = joined(state.pace, state.rate / size * apart[0])
    state.pull = joined(state.pull, state.rate / size * length[0])
    return 0


cdef inline int evaluate(Run *run) except -1 nogil:
    cdef State *state = <State *>run.state
    cdef const Space *s = &run.space
    cdef Py_ssize_t count = run.problem.count, at = 0
    cdef const vec *tried = duals(run, TRIED)
    cdef vec *found = duals(run, FOUND)
    cdef double[W] push, length, away
    cdef double spent = 0.0
    if state.rate == 0.0:  # in a batch the blocks are those of the row before
        state.rate = 1.0
        copy(s, run.x, run.saved)
        clear(s, saved(run, count))
        clear(s, saved(run, count + 1))
    free_p(run)
    project(run.problem.sets[0], s, run.x, run.p, run.v, push, run.work)
    if run.shadows != NULL:
        copy(s, run.p, run.shadows)
    run.gap[0], state.pace, state.pull = 0.0, 0.0, push[0]
    clear(s, run.u)
    for i in range(1, count):
        visit(run, i, tried + at, found + at)
        at += vectors(padded(target_of(run.problem.sets[i]).n))
        add(s, run.u, 1.0, saved(run, i), run.u)
        norm(s, saved(run, i), length)
        push[0] = joined(push[0], length[0])
        heed_signals(s, run.problem.sets[i].cost, &spent)
    count_projections(run, count)
    distance(s, run.u, saved(run, count), length)
    distance(s, run.p, run.saved, away)
    state.imbalance, run.gap[0] = length[0], larger(run.gap[0], length[0])
    bearable = 16.0 * (away[0] + state.pace + state.imbalance)
    if push[0] > bearable > 0.0:
        run.gap[0] *= push[0] / bearable
    norm(s, run.p, run.norm_bound)
    run.norm_bound[0] += 0.125 * (away[0] + state.pull)
    return 0


cdef inline void extrapolate(const Space *s, const vec *found, double share, vec *before, vec *tried) noexcept nogil:
    for j in range(first(s), last(s)):
        tried[j] = found[j] + share * (found[j] - before[j])
        before[j] = found[j]


cdef inline int move(Run *run) except -1 nogil:
    cdef State *state = <State *>run.state
    cdef Py_ssize_t count = run.problem.count
    cdef Space dual = whole(dual_size(run.problem))
    cdef vec *tried = duals(run, TRIED)
    cdef vec *before = duals(run, LAST)
    cdef vec *found = duals(run, FOUND)
    cdef double[W] scale, turn
    cdef double swing = sqrt(state.rate) * (state.imbalance - 16.0 * EPSILON * state.pull)
    if swing > 1.001 * state.pace and 16.0 * count * state.rate > 1.0:
        state.rate *= min(max((state.pace / swing) * (state.pace / swing), 0.25), 0.8)
        return 0
    if 2.0 * sqrt(state.rate) * state.imbalance < state.pace:
        state.rate = min(1.02 * state.rate, 16.0)
    for j in range(first(&dual), last(&dual)):
        tried[j], before[j] = tried[j] - found[j], found[j] - before[j]
    scale[0] = scale_for(state.pull)
    dot(&dual, tried, before, scale, turn)
    state.age = 0.0 if turn[0] > 0.0 else state.age + 1.0
    share = state.age / (state.age + 3.0)
    add(&dual, found, share, before, tried)
    copy(&dual, found, before)
    extrapolate(&run.space, run.u, share, saved(run, count + 1), saved(run, count))
    add(&run.space, run.saved, 1.0, saved(run, count), run.x)
    return 0


cdef inline void set_up_ascent(const Problem *problem, Step *step) noexcept nogil:
    step.evaluate, step.move, step.projects_all = evaluate, move, True
    step.kept_size, step.state_size = HEAD + 2 * dual_size(problem), HEAD + 3 * dual_size(problem)
    step.saved, step.one_point, step.one_thread = problem.count + 2, True, True
