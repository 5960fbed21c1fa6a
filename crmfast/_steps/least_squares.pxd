# Damped Newton steps towards a least sum of squared distances. Twin: reference/_least_squares.py.
#
# Where the sets do not meet, their curvature decides where the minimum lies. So the whole Hessian is differenced.

from libc.math cimport INFINITY, sqrt

from crmfast._core cimport Problem, Run, Step, project
from crmfast._kernels.mapped cimport norm_of_map
from crmfast._kinds cimport Kind
from crmfast._simd.signals cimport heed_signals
from crmfast._simd.vector cimport (
    COLUMNS, Space, W, add, any_of, block_size, clear, copy, copy_where, each, fill, first, get, is_set,
    lane, larger, last, mask, norm, pick, put, set_flag, splat, spread, unless, update, vec, where
)
from crmfast._steps.evaluate cimport count_projections, free_p, sum_squares
from crmfast._steps.newton cimport (
    IMAGE, NUDGE, POINT, SEARCH_BLOCKS, Search, block, misfit_of, newton_step, note_differenced, nudge, step_aside
)
from crmfast._steps.run cimport abs_error_of

ctypedef struct Options:
    double keep_first

ctypedef struct State:
    double misfit[W]  # at the origin of the last step, or 0
    double is_worse[W]  # than that; it does not last

cdef enum:  # saved blocks
    ORIGIN, LAST

cdef enum:  # extra blocks
    PULL = SEARCH_BLOCKS
    KEPT


cdef inline Py_ssize_t keeps_first(const Problem *problem) noexcept nogil:
    return (<const Options *>problem.options).keep_first != 0.0


cdef inline double unit_of(const Problem *problem) noexcept nogil:
    """A factor for all distances, with which none changes faster than the point does. It is 1 without a map."""
    cdef double steepest = 0.0
    for i in range(keeps_first(problem), problem.count):
        steepest = max(steepest, norm_of_map(problem.sets[i]) if problem.sets[i].kind == Kind.MAPPED else 1.0)
    return 1.0 / steepest


cdef inline int find_pull(Run *run, const vec *y, vec *p, vec *pull, bint measures) except -1 nogil:
    """p = the candidate, and pull = the number of sets times its mean displacement, both projected with keep_first.

    It uses q and v, and if it `measures`, leaves the gap, the lengths and their part of the norm bound.
    """
    cdef const Problem *problem = run.problem
    cdef const Space *s = &run.space
    cdef double length[2 * W]
    cdef double[W] lead, farthest
    cdef double spent = 0.0, unit = unit_of(problem)
    cdef bint skips_point
    fill(lead, 0.0)
    fill(farthest, 0.0)
    if keeps_first(problem):
        project(problem.sets[0], s, y, p, run.v, lead, run.work)
    else:
        copy(s, y, p)
    if measures and run.shadows != NULL:
        copy(s, p, run.shadows)
    clear(s, pull)
    for i in range(keeps_first(problem), problem.count):
        skips_point = run.shadows == NULL and problem.sets[i].kind in (Kind.SPHERE, Kind.BALL)  # it costs a division
        project(problem.sets[i], s, p, NULL if skips_point else run.q, run.v, length, run.work)
        add(s, pull, unit * unit, run.v, pull)
        if measures:
            for k in range(W):
                run.lengths[i * W + k] = unit * length[k]
                farthest[k] = larger(farthest[k], length[k + (W if problem.sets[i].members else 0)])
            if run.shadows != NULL:
                copy(s, run.q, run.shadows + i * block_size(s))
        heed_signals(s, problem.sets[i].cost, &spent)
    if keeps_first(problem):
        add(s, p, 1.0 / problem.members, pull, run.q)
        project(problem.sets[0], s, run.q, run.q, run.v, length, run.work)
        add(s, pull, problem.members, run.v, pull)
    if measures:
        for k in range(W):
            run.gap[k] = (lead[k] if problem.sets[0].inexact else 0.0) + farthest[k]
            run.norm_bound[k] = 2.0 * (lead[k] + unit * farthest[k])
    return 0


cdef inline int evaluate(Run *run) except -1 nogil:
    cdef const Problem *problem = run.problem
    cdef State *state = <State *>run.state
    cdef double size[W]
    cdef lane misfit, before, noise
    cdef mask is_worse, is_level
    free_p(run)
    find_pull(run, run.x, run.p, run.u, True)
    count_projections(run, problem.members + keeps_first(problem))
    norm(&run.space, run.x, size)
    for k in range(W):
        run.norm_bound[k] = size[k] + run.norm_bound[k]
    sum_squares(run, keeps_first(problem))
    norm(&run.space, run.u, size)
    for c in range(COLUMNS):
        misfit, before = misfit_of(run, c), get(state.misfit, c)
        noise = problem.rel_error * get(run.norm_bound, c) + abs_error_of(run, c)
        is_worse = (before > 0.0) & (misfit > before + noise)
        is_level = (before > 0.0) & unless(is_worse) & (misfit >= 0.999 * before)
        set_flag(state.is_worse, c, is_worse)
        put(run.slope, c, pick(is_level, get(size, c) / spread(problem.members), INFINITY))
    return 0


cdef inline bint find_settled(const Run *run, double *settled) noexcept nogil:
    """Flag the lanes that have settled, and return whether any has."""
    cdef lane tolerance
    norm(&run.space, run.p, settled)
    for c in range(COLUMNS):
        tolerance = run.problem.atol + run.problem.rtol * get(settled, c)
        set_flag(settled, c, (get(run.slope, c) < INFINITY) & (get(run.slope, c) <= tolerance))
    return any_of(settled)


cdef inline int times_hessian(Search *search) except -1 nogil:
    """With keep_first the pull also leads back to the first set, which makes the Hessian symmetric."""
    cdef Run *run = search.run
    cdef const Space *s = &run.space
    cdef vec *image = block(run, IMAGE)
    cdef vec *y = block(run, POINT)
    cdef vec *p = block(run, KEPT) if keeps_first(run.problem) else y
    cdef double members = run.problem.members
    cdef double weight[W]
    step_aside(run, search, 1.0, weight)
    find_pull(run, y, p, image, False)
    for k in range(W):
        run.progress.projections[k] += search.going[k] * (members + keeps_first(run.problem))
    for j in range(first(s), last(s)):
        if p != y:
            image[j] = image[j] + members * (p[j] - y[j])
        image[j] = each(weight, j) * (block(run, PULL)[j] - image[j])
    return heed_signals(s, run.problem.cost, &search.spent)


cdef inline int move(Run *run) except -1 nogil:
    """Take a Newton step, or a quarter of the last if that made the fit worse."""
    cdef const Problem *problem = run.problem
    cdef const Space *s = &run.space
    cdef State *state = <State *>run.state
    cdef vec *origin = run.saved + ORIGIN * block_size(s)
    cdef vec *step = run.saved + LAST * block_size(s)
    cdef double[W] goes, new, length
    cdef Search search
    search.times, search.x, search.kinks, search.rank = times_hessian, run.p, False, s.n
    search.steps_aside = True
    fill(search.goal, 0.0)
    for i in range(problem.count):
        note_differenced(&search, problem.sets[i])
    for c in range(COLUMNS):
        set_flag(goes, c, unless(is_set(state.is_worse, c)))
        set_flag(new, c, unless(get(state.misfit, c) > 0.0))
        update(state.misfit, c, is_set(goes, c), misfit_of(run, c))
    if any_of(new):  # in a batch, it is the last step of the row before
        for j in range(first(s), last(s)):
            step[j] = where(new, j, splat(0.0), step[j])
    copy_where(s, goes, run.p, origin)
    copy(s, run.u, block(run, PULL))
    newton_step(run, &search, goes, step)
    if not problem.convex and any_of(new):  # the start may lie on an axis of symmetry, which leads to a saddle
        nudge(run, new, step)
        for k in range(W):
            state.misfit[k] += NUDGE * sqrt(problem.members) * run.gap[k] if new[k] else 0.0
    for j in range(first(s), last(s)):
        step[j] = where(goes, j, step[j], 0.25 * step[j])
        run.x[j] = origin[j] + step[j]
    if keeps_first(problem):
        project(problem.sets[0], s, run.x, run.x, run.v, length, run.work)
        count_projections(run, 1.0)
    return 0


cdef inline void set_up_least_squares(const Problem *problem, Step *step) noexcept nogil:
    step.evaluate, step.move, step.projects_all, step.settles = evaluate, move, True, True
    step.saved, step.extra = LAST + 1, KEPT + keeps_first(problem)
    step.state_size, step.kept_size = sizeof(State) // sizeof(double) // W, 1
    step.overhead = min(problem.n, 16) * problem.cost
