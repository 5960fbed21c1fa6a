# Auto: a Douglas-Rachford orbit, and beside it probes of CRM or Newton steps that earn their turns by making progress.
#
# reference/_auto.py is the same method one point at a time, and docs/numerics.md gives the reasons.

from libc.math cimport INFINITY

from crmfast._core cimport COLINEAR, Problem, Run, Step, follow, lead, project
from crmfast._kernels.composite cimport is_discrete
from crmfast._kinds cimport Kind
from crmfast._simd.vector cimport (
    COLUMNS, EPSILON, Space, W, all_of, any_of, bits_of, block_size, copy_where, dot, each, fill, first, get, is_set,
    lane, larger, last, mask, norm, pick, put, root, set_flag, splat, spread, sums, unless, update, vec, where
)
from crmfast._steps.evaluate cimport (
    count_projections, find_norm_bound, finish_step, free_p, normal_part_cancels, project_all, project_product, relate,
    sum_squares, take_scaled_products, test_separation, widen_gap
)
from crmfast._steps.newton cimport SEARCH_BLOCKS, misfit_of, nudge, onto_tangents
from crmfast._steps.run cimport abs_error_of

ctypedef struct Options:
    double relax  # of the orbit's steps, or 0 to have it chosen

ctypedef struct State:
    double[W] probing, credit
    double share[W]  # the credit that a step of the orbit earns; not positive until it has begun
    double mark[W]  # the gap that a probe must halve to earn credit
    double low[W]  # the probe's least gap, and its steps since
    double misses[W]
    double drift[W]  # bounds its distance from the affine set
    double misfit[W]  # at the point where its last Newton step began, or 0

cdef enum:
    TURN = 512  # iterations for each relaxation that `choose_relax` tries

cdef enum:  # saved blocks; the orbit's step comes last, as it has a block for each set
    PROBE, LAST, STEP

cdef enum Probe:
    MANY  # CRM in the product space
    NEWTON  # onto the tangent planes of many sets
    IN_B  # CRM within an affine set
    IN_A
    TANGENT  # CRM within the tangent plane of A

ctypedef struct Leap:  # a leap is factor * (t - turn * l), for t = v + with_u * u and l = last - off_u * u
    const vec *u
    const vec *v
    const vec *last
    const double *scale
    double[W] with_u, off_u, factor, turn, taken
    double restart[W]  # the probe goes to a projection and forgets its last leap
    double[W] halved, nudged  # whether the step just evaluated has earned credit; whether a new probe needs a nudge


cdef inline Probe kind_of(const Problem *problem) noexcept nogil:
    if not problem.pair:
        return NEWTON if not problem.convex or (problem.surfaces and problem.count <= 32) else MANY
    return IN_B if problem.sets[1].affine else IN_A if problem.sets[0].affine else TANGENT


cdef inline void choose_relax(const Run *run, double *relax) noexcept nogil:
    """A search among discrete points succeeds only in a range that depends on the problem, so it tries four in turn."""
    cdef const Problem *problem = run.problem
    cdef double given = (<const Options *>problem.options).relax
    cdef long long turn
    fill(relax, given if given else 1.0)
    if given or not problem.pair or problem.sets[0].convex or problem.sets[1].convex:
        return
    if is_discrete(problem.sets[0]) or is_discrete(problem.sets[1]):
        for k in range(W):
            turn = <long long>run.progress.iterations[k] // TURN % 4
            relax[k] = 0.25 if turn == 0 else 1.0 if turn == 1 else 0.125 if turn == 2 else 0.5


cdef inline vec *saved(const Run *run, int which) noexcept nogil:
    return run.saved + which * block_size(&run.space)


cdef inline int project_where(Run *run, Py_ssize_t i, const double *flags, const vec *x, vec *p, vec *d,
                              double *length) except -1 nogil:
    """Project on set i. The lanes without a flag may get anything."""
    cdef Space s = run.space
    s.idle |= ~bits_of(flags)
    return project(run.problem.sets[i], &s, x, p, d, length, run.work)


cdef inline int evaluate_pair(Run *run) except -1 nogil:
    """Reflect the orbit's point, or project the probe's. One call to each set serves the lanes of both kinds."""
    cdef const Space *s = &run.space
    cdef const double *trial = run.progress.trial
    cdef bint some = any_of(trial), every = all_of(trial), flipped = kind_of(run.problem) == IN_A
    cdef vec *probe = saved(run, PROBE)
    cdef vec *step = saved(run, STEP)
    cdef vec *point = probe if every else run.extra if some else run.x
    cdef double length[W]
    cdef double products[3 * W]
    free_p(run)
    if some and not every:
        for j in range(first(s), last(s)):
            point[j] = where(trial, j, probe[j], run.x[j])
    if every and flipped:
        lead(run, True, point, run.q, NULL)
        follow(run, True, point, 2.0, run.q, run.p, products)
    elif every:
        lead(run, False, point, run.p, NULL)
        follow(run, False, point, 2.0, run.p, NULL if run.shadows == NULL else run.q, products)
    else:
        lead(run, False, point, run.p, run.q)
        copy_where(s, trial, point if flipped else run.p, run.q)
        follow(run, False, point, 2.0, run.q, run.q, products)
        if some and flipped:
            project_where(run, 0, trial, run.q, point + block_size(s), point + 2 * block_size(s), length)
            copy_where(s, trial, point + block_size(s), run.p)
            copy_where(s, trial, point + 2 * block_size(s), run.u)
            for k in range(W):
                run.u_norm[k] = length[k] if trial[k] else run.u_norm[k]
        for j in range(first(s), last(s)):
            step[j] = run.u[j] + run.v[j] if W == 1 else where(trial, j, step[j], run.u[j] + run.v[j])
    find_norm_bound(run)
    if some and flipped and not every:
        take_scaled_products(run, products)
    relate(run, products)
    for c in range(COLUMNS):
        put(run.gap, c, get(run.u_norm, c) if flipped else get(run.v_norm, c))
        if not every:
            update(run.gap, c, unless(is_set(trial, c)), root(get(run.step_square, c)) / get(run.scale, c))
    widen_gap(run)
    count_projections(run, 2.0)
    return 0


cdef inline int evaluate_probe_first(Run *run) except -1 nogil:
    """A probe in the tangent plane can begin anywhere. So the first begins at x0, and the orbit waits for its turn."""
    cdef State *state = <State *>run.state
    cdef double new[W]
    for c in range(COLUMNS):
        set_flag(new, c, get(run.progress.iterations, c) == 0.0)
        update(run.progress.trial, c, is_set(new, c), spread(1.0))
        update(state.probing, c, is_set(new, c), spread(1.0))
        update(state.low, c, is_set(new, c), spread(INFINITY))
    if any_of(new):
        copy_where(&run.space, new, run.x, saved(run, PROBE))
        for j in range(first(&run.space), last(&run.space)):  # in a batch, it has what the last run left
            saved(run, STEP)[j] = splat(0.0) if W == 1 else where(new, j, splat(0.0), saved(run, STEP)[j])
    return evaluate_pair(run)


cdef inline int evaluate_mixed(Run *run, vec *displacements) except -1 nogil:
    """For lanes of both kinds. A probe stands in each block of its lane, so one call to each set serves all."""
    cdef const Space *s = &run.space
    cdef const double *trial = run.progress.trial
    cdef Py_ssize_t size = block_size(s), count = run.problem.count
    cdef vec *points = run.extra if displacements == NULL else displacements + count * size
    cdef vec *probe = saved(run, PROBE)
    cdef vec *step = saved(run, STEP)
    cdef double[W] farthest, length
    cdef vec mean
    for i in range(count):
        for j in range(first(s), last(s)):
            points[i * size + j] = where(trial, j, probe[j], run.x[i * size + j])
    project_product(run, points, points, displacements)
    for j in range(first(s), last(s)):  # `finish_step`
        mean = (run.q[j] + run.u[j]) / splat(count)
        for i in range(count):
            step[i * size + j] = where(trial, j, step[i * size + j], mean - points[i * size + j])
    norm(s, probe, length)  # and from here on, what `project_all` leaves
    fill(farthest, 0.0)
    for i in range(1, count):
        for k in range(W):
            farthest[k] = larger(farthest[k], run.lengths[i * W + k])
    for c in range(COLUMNS):
        update(run.gap, c, is_set(trial, c), get(run.lengths, c) + get(farthest, c))
        update(run.norm_bound, c, is_set(trial, c), get(length, c) + 2.0 * get(run.gap, c))
    sum_squares(run, 0)
    return 0


cdef inline int evaluate_many(Run *run) except -1 nogil:
    cdef const double *trial = run.progress.trial
    cdef Probe kind = kind_of(run.problem)
    cdef vec *displacements = run.extra + SEARCH_BLOCKS * block_size(&run.space) if kind == NEWTON else NULL
    count_projections(run, run.problem.members)
    if all_of(trial):
        free_p(run)
        return project_all(run, saved(run, PROBE), run.p, run.extra, displacements)
    if W > 1:
        return evaluate_mixed(run, displacements)
    return project_product(run, run.x, saved(run, STEP), NULL)  # one point finishes its step as it takes it


cdef inline void bearings(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Leap *a = <const Leap *>context
    cdef vec t = each(a.scale, j) * (a.v[j] + each(a.with_u, j) * a.u[j]), before = each(a.scale, j) * a.last[j]
    terms[0] = t * t
    terms[1] = t * before
    terms[2] = before * before
    terms[3] = (each(a.scale, j) * a.u[j]) * before


cdef inline void aim(Run *run, Probe kind, Leap *leap, const double *low, double *heading) noexcept nogil:
    """Work out each probe's next move. heading = |t|²; a probe with neither a leap nor a restart has ended.

    On two sets, a probe whose gap has just fallen to an eighth of `low` is not turned, and so may need no pass. Nor are
    the first leaps towards a box, which go further instead, to reach its inside.
    """
    cdef const Problem *problem = run.problem
    cdef const double *square = &run.vv[0] if kind == IN_A or kind == TANGENT else &run.uu[0]
    cdef bint convex = kind == TANGENT and problem.convex
    cdef double found[4 * W]
    cdef bint has_box = (kind == IN_A or kind == IN_B) and problem.sets[kind == IN_A].kind == Kind.BOX
    cdef double[W] turns, cancels, stretch
    cdef lane tt, tl, ll, noise
    cdef mask trial, taken, restart, undoes
    fill(leap.with_u, 0.0 if kind == MANY else 1.0)
    fill(leap.off_u, 0.0)
    fill(turns, 1.0)
    fill(cancels, 0.0)
    for c in range(COLUMNS):
        trial = is_set(run.progress.trial, c)
        put(stretch, c, pick(get(run.progress.iterations, c) < (16.0 if has_box else 0.0), 1.5, 1.0))
        if kind != MANY:
            set_flag(turns, c, trial & (get(stretch, c) == 1.0) & (8.0 * get(run.gap, c) > get(low, c)))
        if kind == TANGENT:
            put(leap.with_u, c, -(get(run.uv, c) / get(run.uu, c)))
            set_flag(cancels, c, trial & normal_part_cancels(get(run.uv, c), get(run.vv, c), -get(leap.with_u, c)))
    if any_of(turns) or any_of(cancels):
        sums(&run.space, bearings, leap, 4, found)
    else:
        for k in range(4 * W):
            found[k] = 0.0
    if kind == TANGENT:  # t is normal to u, so taking u out of the last leap changes only its length
        for c in range(COLUMNS):
            put(leap.off_u, c, pick(is_set(turns, c), get(&found[3 * W], c) / get(run.uu, c), 0.0))
            update(found, c, unless(is_set(cancels, c)), get(run.vv, c) + get(leap.with_u, c) * get(run.uv, c))
            put(&found[2 * W], c, get(&found[2 * W], c) - get(leap.off_u, c) * get(&found[3 * W], c))
    for c in range(COLUMNS):
        tt = get(run.step_square, c) if kind == IN_A or kind == IN_B else get(found, c)
        tl, ll, trial = get(&found[W], c), get(&found[2 * W], c), is_set(run.progress.trial, c)
        undoes = is_set(turns, c) & (tl < 0.0) & (tl * tl < 0.998 * tt * ll)  # the last leap
        put(leap.turn, c, pick(undoes, tl / ll, 0.0))
        put(leap.factor, c, get(stretch, c) * get(square, c) / pick(undoes, tt - get(leap.turn, c) * tl, tt))
        put(heading, c, tt)
        taken = trial & (tt > COLINEAR * get(square, c))
        if kind == TANGENT:
            noise = problem.rel_error * get(run.norm_bound, c) + abs_error_of(run, c)
            restart = unless(taken) | (get(run.u_norm, c) <= noise)
            if convex:
                restart = restart | (get(run.uv, c) >= 0.0)
        else:
            restart = tt > (spread(INFINITY) if kind == MANY else get(square, c))  # it has left the affine set
        set_flag(leap.taken, c, taken & unless(restart))
        set_flag(leap.restart, c, trial & restart)


cdef inline void aim_newton(Run *run, Leap *leap) noexcept nogil:
    """A probe goes on unless its displacements cancel. If its misfit has risen, `turn` says to take the step back."""
    cdef const State *state = <const State *>run.state
    cdef double square[W]
    cdef mask is_worse, pulls
    dot(&run.space, run.u, run.u, run.scale, square)
    for c in range(COLUMNS):
        is_worse = (get(state.misfit, c) > 0.0) & (misfit_of(run, c) > get(state.misfit, c))
        set_flag(leap.turn, c, is_worse)
        pulls = get(square, c) > COLINEAR * get(run.uu, c)
        set_flag(leap.taken, c, is_set(run.progress.trial, c) & (is_worse | pulls))


cdef inline void keep_accounts(Run *run, Probe kind, Leap *leap) noexcept nogil:
    """Pay for the step just evaluated, and drop or launch a probe."""
    cdef State *state = <State *>run.state
    cdef double patience = 6.0 if run.problem.pair else 12.0  # steps without progress
    cdef double least_share = 0.0078125 if kind == NEWTON else 0.25
    cdef lane gap, credit, share, mark, misses
    cdef mask trial, orbit, new, halved, lower, sound, drop, launch
    for c in range(COLUMNS):
        gap, trial = get(run.gap, c), is_set(run.progress.trial, c)
        new = get(state.share, c) <= 0.0
        orbit = unless(trial)
        credit = pick(new, 3.0, get(state.credit, c))
        share = pick(new, 1.0, get(state.share, c))
        mark = pick(new, INFINITY, get(state.mark, c))

        halved = trial & (gap <= 0.5 * mark)
        lower = trial & (gap < 0.9 * get(state.low, c))
        credit = credit + pick(orbit, share, pick(halved, 1.0, -1.0))
        if kind == NEWTON:  # an orbit that has found a basin need not wait
            credit = pick(orbit & unless(new) & (gap <= 0.5 * mark) & (credit < 4.0), 4.0, credit)
        misses = pick(lower, 0.0, get(state.misses, c) + get(run.progress.trial, c))
        sound = (is_set(leap.taken, c) | is_set(leap.restart, c)) & (gap + get(run.norm_bound, c) < INFINITY)
        drop = trial & ((misses == patience) | unless(sound))
        launch = orbit & unless(is_set(state.probing, c)) & (credit >= 4.0)

        put(state.credit, c, pick(drop & (credit > 0.0), 0.0, credit))
        put(state.share, c, pick(drop & (share > least_share), 0.5 * share, share))
        put(state.mark, c, pick(halved | (orbit & (gap < mark)), gap, mark))
        put(state.misses, c, pick(launch, 0.0, misses))
        update(state.low, c, launch | lower, pick(launch, INFINITY, gap))
        update(state.probing, c, launch | drop, pick(launch, 1.0, 0.0))
        update(leap.taken, c, drop, spread(0.0))
        update(leap.restart, c, launch, spread(1.0))
        set_flag(leap.halved, c, halved)
        set_flag(leap.nudged, c, launch & (share < (0.0 if run.problem.convex else 1.0)))


cdef inline int step_newton(Run *run, const Leap *leap) except -1 nogil:
    """A step that follows one without progress pays for the projections that it takes."""
    cdef State *state = <State *>run.state
    cdef vec *probe = saved(run, PROBE)
    cdef vec *before = saved(run, LAST)
    cdef double[W] goes, backs, pays, progress, earlier
    cdef lane spent
    for c in range(COLUMNS):
        set_flag(goes, c, is_set(leap.taken, c) & unless(is_set(leap.turn, c)))
        set_flag(backs, c, is_set(leap.taken, c) & is_set(leap.turn, c))
        set_flag(pays, c, (get(state.misfit, c) > 0.0) & unless(is_set(leap.halved, c)))
        put(progress, c, pick(get(state.misfit, c) > 0.0, misfit_of(run, c) / get(state.misfit, c), 1.0))
        update(state.misfit, c, is_set(goes, c), misfit_of(run, c))
        put(earlier, c, get(run.progress.projections, c))
    onto_tangents(run, probe, goes, progress, before)
    for j in range(first(&run.space), last(&run.space)):
        before[j] = where(backs, j, 0.25 * before[j], before[j])
        probe[j] = where(goes, j, probe[j] + before[j], where(backs, j, probe[j] - 3.0 * before[j], probe[j]))
    for c in range(COLUMNS):
        spent = (get(run.progress.projections, c) - get(earlier, c)) / spread(run.problem.members)
        update(state.credit, c, is_set(pays, c), get(state.credit, c) - spent)
    return 0


cdef inline void take_leap(Run *run, Probe kind, const Leap *leap) noexcept nogil:
    cdef const Space *s = &run.space
    cdef vec *probe = saved(run, PROBE)
    cdef vec *before = saved(run, LAST)
    cdef const vec *origin = run.p if kind == TANGENT else probe
    cdef vec stride, turned, u
    cdef bint turns = any_of(leap.turn)
    cdef Leap a  # for one point a copy, which no store can touch
    if W == 1:
        a = leap[0]
        leap = &a
    for j in range(first(s), last(s)):
        u = leap.u[j]
        stride = leap.v[j] + each(leap.with_u, j) * u
        if turns:
            turned = stride - each(leap.turn, j) * (before[j] - each(leap.off_u, j) * u)
            stride = turned if W == 1 else where(leap.turn, j, turned, stride)
        stride = each(leap.factor, j) * stride
        probe[j] = origin[j] + stride if W == 1 else where(leap.taken, j, origin[j] + stride, probe[j])
        if kind == TANGENT:
            stride = u + stride
        before[j] = stride if W == 1 else where(leap.taken, j, stride, before[j])


cdef inline void restart_probe(Run *run, Probe kind, const Leap *leap) noexcept nogil:
    """Without a nudge, probes that begin on an axis of symmetry would never leave it."""
    cdef const Space *s = &run.space
    cdef vec *before = saved(run, LAST)
    cdef vec *probe = saved(run, PROBE)
    cdef vec home
    for j in range(first(s), last(s)):
        if kind == MANY or kind == NEWTON:
            home = run.q[j] / splat(run.problem.count)
        else:
            home = run.p[j] if kind == IN_A else where(run.progress.trial, j, run.p[j] + run.v[j], run.q[j])
        probe[j] = home if W == 1 else where(leap.restart, j, home, probe[j])
        before[j] = splat(0.0) if W == 1 else where(leap.restart, j, splat(0.0), before[j])
    for c in range(COLUMNS):
        update((<State *>run.state).misfit, c, is_set(leap.restart, c), spread(0.0))
    if any_of(leap.nudged):
        nudge(run, leap.nudged, saved(run, PROBE))


cdef inline int curb_drift(Run *run, Probe kind, const Leap *leap, const double *heading) except -1 nogil:
    """A leap magnifies the probe's distance from the affine set: project it back before that matters."""
    cdef State *state = <State *>run.state
    cdef double[W] astray, length
    cdef vec *probe = saved(run, PROBE)
    cdef lane drift, grown, scaled
    for c in range(COLUMNS):
        drift = get(state.drift, c)
        grown = get(leap.factor, c) * (drift + 16.0 * EPSILON * get(run.norm_bound, c))
        drift = pick(is_set(leap.taken, c), grown, drift)
        scaled = 100.0 * get(run.scale, c) * drift
        set_flag(astray, c, is_set(leap.taken, c) & (scaled * scaled > get(heading, c)))
        put(state.drift, c, pick(is_set(astray, c) | is_set(leap.restart, c), 0.0, drift))
        put(state.credit, c, get(state.credit, c) - 0.5 * get(astray, c))
        update(astray, c, is_set(leap.nudged, c), spread(1.0))
        put(run.progress.projections, c, get(run.progress.projections, c) + get(astray, c))
    if any_of(astray):
        project_where(run, kind == IN_B, astray, probe, run.q, run.v, length)
        copy_where(&run.space, astray, run.q, probe)
    return 0


cdef inline bint has_open_step(const Run *run) noexcept nogil:
    """Whether `evaluate_many` has just left the orbit's step unfinished."""
    return W == 1 and not run.problem.pair and not run.progress.trial[0]


cdef inline void step_orbit(Run *run, bint is_open) noexcept nogil:
    cdef const Space *s = &run.space
    cdef vec *step = saved(run, STEP)
    cdef vec *x = run.x
    cdef double relax[W]
    cdef vec moved
    choose_relax(run, relax)
    if is_open:
        finish_step(run, step, x if relax[0] == 1.0 else NULL)
    for _ in range(0 if is_open and relax[0] == 1.0 else run.step.blocks):
        for j in range(first(s), last(s)):
            moved = x[j] + each(relax, j) * step[j]
            x[j] = moved if W == 1 else where(run.progress.trial, j, x[j], moved)
        x += block_size(s)
        step += block_size(s)


cdef inline int move(Run *run) except -1 nogil:
    cdef const State *state = <const State *>run.state
    cdef Probe kind = kind_of(run.problem)
    cdef bint is_open = has_open_step(run)
    cdef double heading[W]
    cdef Leap leap
    leap.u, leap.v = run.u, run.u if kind == MANY else run.v
    leap.last, leap.scale = saved(run, LAST), &run.scale[0]
    for k in range(W):
        leap.taken[k] = leap.restart[k] = leap.factor[k] = heading[k] = 0.0
    if any_of(run.progress.trial):
        if kind == NEWTON:
            aim_newton(run, &leap)
        else:
            aim(run, kind, &leap, state.low, heading)
    keep_accounts(run, kind, &leap)
    if any_of(leap.taken):
        if kind == NEWTON:
            step_newton(run, &leap)
        else:
            take_leap(run, kind, &leap)
    if any_of(leap.restart):
        restart_probe(run, kind, &leap)
    if kind == IN_A or kind == IN_B:
        curb_drift(run, kind, &leap, heading)
    for c in range(COLUMNS):
        set_flag(run.progress.trial, c, is_set(state.probing, c) & (get(state.credit, c) >= 1.0))
    if not all_of(run.progress.trial):
        step_orbit(run, is_open)
    elif is_open:
        finish_step(run, saved(run, STEP), NULL)
    return 0


cdef inline int separation(Run *run, double reach, double *along) except -1 nogil:
    if has_open_step(run):
        finish_step(run, saved(run, STEP), NULL)
    return test_separation(run, saved(run, STEP), run.extra, reach, along)


cdef inline void set_up_auto(const Problem *problem, Step *step) noexcept nogil:
    step.move, step.test_separation = move, separation
    if problem.pair:
        step.evaluate, step.extra = evaluate_pair, 0 if W == 1 else 3
        if kind_of(problem) == TANGENT and not problem.convex:
            step.evaluate = evaluate_probe_first
    else:
        step.evaluate, step.blocks = evaluate_many, problem.count
        step.extra = max(problem.count, 2) + (SEARCH_BLOCKS if kind_of(problem) == NEWTON else 0)
        if W > 1 and kind_of(problem) == NEWTON:
            step.extra += problem.count
    step.state_size = step.kept_size = sizeof(State) // sizeof(double) // W
    step.saved = STEP + step.blocks
