# Auto on convex sets begins with over-relaxed cyclic projections, and keeps to them for as long as they are fast.
#
# Their point is the probe's. Twin: `sweeps` in reference/_auto.py.

from libc.math cimport INFINITY

from crmfast._core cimport Problem, Run, Step, project
from crmfast._simd.signals cimport heed_signals
from crmfast._simd.vector cimport (
    COLUMNS, Space, W, any_of, block_size, copy, copy_where, first, get, is_set, lane, larger, last, mask, norm, pick,
    put, set_flag, spread, unless, update, vec, where
)
from crmfast._steps cimport auto
from crmfast._steps.auto cimport PROBE, TANGENT, State, saved
from crmfast._steps.evaluate cimport count_projections, free_p
from crmfast._steps.run cimport is_surface


cdef inline vec *swept(const Run *run) noexcept nogil:
    """Where the sweep ends: the last extra block."""
    return run.extra + (run.step.extra - 1) * block_size(&run.space)


cdef inline bint sort_lanes(const Run *run, double *sweeping) noexcept nogil:
    """Flag the lanes that sweep, which have no share yet. Return whether any live lane does not."""
    cdef double others[W]
    for c in range(COLUMNS):
        set_flag(sweeping, c, is_set(run.live, c) & unless(is_set((<const State *>run.state).share, c)))
        put(others, c, get(run.live, c) - get(sweeping, c))
    return any_of(others)


cdef inline int sweep(Run *run, vec *p, double *gap, double *norm_bound) except -1 nogil:
    """Project on the first set, and go past each other in turn.

    Rounding at most doubles a move, so twice the path so far and a set's own distance bound that set's from p.
    """
    cdef const Problem *problem = run.problem
    cdef const Space *s = &run.space
    cdef vec *y = swept(run)
    cdef vec *shadow = run.q if W == 1 else run.extra  # the other lanes still need their q and v
    cdef vec *d = run.v if W == 1 else run.extra + 2 * block_size(s)
    cdef double[W] lead, length, path
    cdef double spent = 0.0, relax
    project(problem.sets[0], s, saved(run, PROBE), p, d, lead, run.work)
    copy(s, p, y)
    if run.shadows != NULL:
        copy(s, p, run.shadows)
    for k in range(W):
        gap[k] = path[k] = lead[k] if problem.sets[0].inexact else 0.0
    for i in range(1, problem.count):
        project(problem.sets[i], s, y, shadow, d, length, run.work)
        if run.shadows != NULL:
            copy(s, shadow, run.shadows + i * block_size(s))
        heed_signals(s, problem.sets[i].cost, &spent)
        if W == 1 and length[0] == 0.0:
            continue
        relax = 1.0 if problem.sets[i].affine else 1.9 if problem.pair else 1.7
        for j in range(first(s), last(s)):
            y[j] = y[j] + relax * d[j] if W == 1 else where(length, j, y[j] + relax * d[j], y[j])
        for k in range(W):
            gap[k] = gap[k] if length[k] == 0.0 else larger(gap[k], path[k] + length[k])
            path[k] = path[k] + 2.0 * relax * length[k]
    norm(s, p, norm_bound)
    for k in range(W):
        norm_bound[k] = norm_bound[k] + 2.0 * (lead[k] + gap[k])
    return 0


cdef inline int evaluate(Run *run) except -1 nogil:
    cdef double[W] sweeping, new, gap, norm_bound
    cdef bint others = sort_lanes(run, sweeping)
    cdef vec *p = run.extra + block_size(&run.space)
    if others and run.problem.pair:
        auto.evaluate_pair(run)
    elif others:
        auto.evaluate_many(run)
    else:
        free_p(run)
        count_projections(run, run.problem.members)
    if not any_of(sweeping):
        return 0
    for c in range(COLUMNS):
        set_flag(new, c, is_set(sweeping, c) & unless(is_set(run.progress.trial, c)))
        update(run.progress.trial, c, is_set(sweeping, c), spread(1.0))
    copy_where(&run.space, new, run.x, saved(run, PROBE))
    sweep(run, p if others else run.p, gap, norm_bound)
    if others:
        copy_where(&run.space, sweeping, p, run.p)
    for c in range(COLUMNS):
        update(run.gap, c, is_set(sweeping, c), get(gap, c))
        update(run.norm_bound, c, is_set(sweeping, c), get(norm_bound, c))
    return 0


cdef inline int move(Run *run) except -1 nogil:
    """The gap must stay below a limit that falls by 0.4 with each sweep. If not, the orbit starts where that ended."""
    cdef State *state = <State *>run.state
    cdef double[W] sweeping, limit, ends
    cdef bint others = sort_lanes(run, sweeping)
    cdef lane gap, lower
    cdef mask here, finite, stays
    for c in range(COLUMNS):
        lower = pick(get(run.progress.iterations, c) == 0.0, INFINITY, 0.4 * get(state.low, c))
        put(limit, c, pick(8.0 * get(run.gap, c) < lower, 8.0 * get(run.gap, c), lower))
        update(run.progress.trial, c, is_set(sweeping, c), spread(0.0))
    if others:
        auto.move(run)  # on a lane that sweeps it only launches a probe, which is undone below
    if not any_of(sweeping):
        return 0
    for c in range(COLUMNS):
        gap, here = get(run.gap, c), is_set(sweeping, c)
        finite = gap + get(run.norm_bound, c) < INFINITY
        stays = finite & (gap > 0.0) & (gap <= get(limit, c))
        set_flag(ends, c, here & finite & unless(stays))
        update(run.progress.trial, c, here, pick(stays, 1.0, 0.0))
        update(state.share, c, here, pick(stays, 0.0, -1.0))
        update(state.probing, c, here, spread(0.0))
        update(state.low, c, here, get(limit, c))
    copy_where(&run.space, sweeping, swept(run), saved(run, PROBE))
    if any_of(ends):
        for b in range(run.step.blocks):
            copy_where(&run.space, ends, swept(run), run.x + b * block_size(&run.space))
    return 0


cdef inline void set_up_auto(const Problem *problem, Step *step) noexcept nogil:
    """On two sets, CRM is faster unless the second is a solid with a smooth surface, which a long step can enter."""
    auto.set_up_auto(problem, step)
    if problem.convex and (not problem.pair or (auto.kind_of(problem) == TANGENT and is_surface(problem.sets[1]))):
        step.evaluate, step.move, step.extra = evaluate, move, step.extra + 1
