# Shortcuts for a sphere or ball and a hyperplane: one pass over memory for each step, and no stored displacement.
#
# A shortcut does the general loop's arithmetic in the same order, but only along the common path, and takes the
# decisions on the way from bounds. It stops a start at the first step that might converge, and works out the residual
# there alone. Any start that has not converged then, or meets a doubt, is left to the general loop, which begins again.
# So this file changes speed and nothing else.

from libc.math cimport INFINITY

from crmfast._core cimport (
    COLINEAR, CONVERGED, WINDOW, Batch, CrmOptions, Formula, Problem, Projector, Run, Shortcut, Step, center_of,
    has_own, is_noncolinear, normal_of, offset_of, radius_of, read_extents
)
from crmfast._kinds cimport Kind, StepKind
from crmfast._simd.vector cimport (
    CHUNK, COLUMNS, EPSILON, LARGE, SMALL, VW, Space, W, all_moderate, any_of, datum, each, entry, fill, flattened, get,
    inverse_power, is_set, lane, load_tail, mask, moderate, modulus, pick, put, root, set_flag, spread, sums,
    take_roots, unless, update, vec, where, whole
)
from crmfast._steps.evaluate cimport normal_part_cancels, sum_cancels

ctypedef struct Path:  # with e = x - center: p = center + ratio * e, u = stretch * e and v = height * normal
    vec *x
    const double *start  # one point is read from here, and its answer written there; neither has padding
    double *answer
    Py_ssize_t n
    const double *center
    const double *normal
    double[W] ratio, stretch, height, along, rise, live

ctypedef struct Heights:
    const vec *x
    const vec *u
    const double *center
    const double *normal
    const double *scale
    bint own_center, own_normal

ctypedef struct FusedState:
    double sums[4 * W]
    double[W] center_norm, apart, u_norm, uv, step_square
    double bound[W]  # on the norm bound
    double limit[W]
    double square[W]  # of the gap; this and v_norm stay as they were when the lane was parked
    double[W] v_norm, steps, parked, careful
    int evaluations


cdef inline void _heights(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Heights *a = <const Heights *>context
    cdef vec e = each(a.scale, j) * (a.x[j] - datum(a.center, j, a.own_center))
    cdef vec normal = datum(a.normal, j, a.own_normal)
    terms[0] = e * e
    terms[1] = e * normal
    terms[2] = a.x[j] * normal
    terms[3] = a.u[j] * normal


cdef inline void shift_to_plane(Run *run, const vec *x, double times, Formula *f) noexcept nogil:
    """The formula of `follow` for these sets. The height follows from sums over x, as u is a multiple of x - center.

    That the general loop takes it this way too is what lets a shortcut make one pass and still give the same bits.
    """
    cdef const Projector *ball = run.problem.sets[0]
    cdef const Projector *plane = run.problem.sets[1]
    cdef double[W] radius, offset, scale, extreme
    cdef double found[4 * W]
    cdef double again[4 * W]
    cdef double *products = found
    cdef Heights heights = Heights(
        x, run.u, center_of(ball), normal_of(plane), &scale[0], has_own(ball), has_own(plane)
    )
    cdef lane apart, inner, tilt, t
    read_extents(ball, heights.own_center, radius)
    read_extents(plane, heights.own_normal, offset)
    fill(scale, 1.0)
    sums(&run.space, _heights, &heights, 4, found)
    if heights.own_center:
        take_roots(&run.space, x, <const vec *>heights.center, NULL, found)
    else:
        take_roots(&run.space, x, NULL, heights.center, found)
    for k in range(W):
        extreme[k] = 0.0 if moderate(found[k]) & moderate(radius[k]) else 1.0
    if any_of(extreme):
        for k in range(W):
            scale[k] = inverse_power(found[k]) if extreme[k] else 1.0
        sums(&run.space, _heights, &heights, 4, again)
        products = again
    for c in range(COLUMNS):
        apart, inner = get(found, c), get(radius, c) if ball.kind == Kind.BALL else spread(0.0)
        tilt = (get(radius, c) - apart) / (get(scale, c) * apart) * get(products + W, c)
        tilt = pick(apart > inner, tilt, get(&found[3 * W], c))  # but not at the center, or inside a ball
        t = get(offset, c) - (get(&found[2 * W], c) + (times - get(run.progress.trial, c)) * tilt)
        put(f.stretch, c, t)
        put(run.v_norm, c, modulus(t))
        put(run.tilt, c, pick(t < 0.0, -tilt, tilt))
    f.vector = heights.normal


cdef inline void take_sums(const Path *a, Py_ssize_t j, vec x, vec *terms) noexcept nogil:
    cdef vec e = x - entry(a.center, j)
    terms[0] = e * e
    terms[1] = e * entry(a.normal, j)
    terms[2] = x * entry(a.normal, j)


cdef inline void arrive(const Path *a, Py_ssize_t j, vec x, vec *terms) noexcept nogil:
    a.x[j] = x if W == 1 else where(a.live, j, x, a.x[j])  # a lane that has ended stays, and repeats its numbers
    take_sums(a, j, a.x[j], terms)


cdef inline vec u_at(const Path *a, Py_ssize_t j) noexcept nogil:
    return each(a.stretch, j) * (a.x[j] - entry(a.center, j))


cdef inline vec v_at(const Path *a, Py_ssize_t j) noexcept nogil:
    return each(a.height, j) * entry(a.normal, j)


cdef inline vec p_at(const Path *a, Py_ssize_t j) noexcept nogil:
    return entry(a.center, j) + each(a.ratio, j) * (a.x[j] - entry(a.center, j))


# The pass moves x, and takes all the sums that the next step needs.

cdef inline void enter(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Path *a = <const Path *>context
    if W == 1:
        a.x[j] = (<const vec *>a.start)[j] if (j + 1) * VW <= a.n else load_tail(a.start, j * VW, a.n)
    take_sums(a, j, a.x[j], terms)
    terms[3] = entry(a.center, j) * entry(a.center, j)


cdef inline void circumcenter(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Path *a = <const Path *>context
    cdef vec u = u_at(a, j)
    arrive(a, j, a.x[j] + (u + each(a.rise, j) * (v_at(a, j) - each(a.along, j) * u)), terms)


cdef inline void launch(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Path *a = <const Path *>context
    arrive(a, j, (a.x[j] + 2.0 * u_at(a, j)) + v_at(a, j), terms)


cdef inline void leap(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Path *a = <const Path *>context
    arrive(a, j, a.x[j] + each(a.rise, j) * (v_at(a, j) + u_at(a, j)), terms)


# A second is needed where the products cancel.

cdef inline void squares(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Path *a = <const Path *>context
    cdef vec u = u_at(a, j), v = v_at(a, j)
    cdef vec w = v - each(a.along, j) * u
    terms[0] = (u + v) * (u + v)
    terms[1] = w * w


# The last takes the norms for the residual, and writes the answer: on lanes, over x.

cdef inline void leave(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Path *a = <const Path *>context
    cdef vec p = p_at(a, j)
    terms[0] = a.x[j] * a.x[j]
    terms[1] = p * p
    if W > 1:
        a.x[j] = p
    elif (j + 1) * VW <= a.n:
        (<vec *>a.answer)[j] = p
    else:
        for i in range(VW):
            if j * VW + i < a.n:
                a.answer[j * VW + i] = (<double *>&p)[i]


cdef inline double most_steps(const Problem *problem) noexcept nogil:
    """A shortcut takes no step beyond this number. After k steps it has made 2 k + 2 projections."""
    return min(problem.max_iter, 0.5 * (problem.max_projections - 1.0), WINDOW - 1.0)


cdef inline bint evaluate(const Problem *problem, const Space *s, Path *a, FusedState *state, bint chained,
                          bint wants_w) noexcept nogil:
    """Finish the evaluation whose sums are in state.sums. Return whether any lane goes on."""
    cdef double radius = radius_of(problem.sets[0]), offset = offset_of(problem.sets[1])
    cdef double inner = radius if problem.sets[0].kind == Kind.BALL else SMALL
    cdef double most = most_steps(problem)
    cdef lane apart, tilt, t, u_norm, uv, bound, square, tolerance
    cdef mask doubt, live, far
    for c in range(COLUMNS):  # roots and quotients take long, so all columns start theirs before any is needed
        put(state.apart, c, root(get(state.sums, c)))
    for c in range(COLUMNS):
        put(a.stretch, c, (radius - get(state.apart, c)) / get(state.apart, c))
    for c in range(COLUMNS):
        tilt = get(a.stretch, c) * get(&state.sums[W], c)
        t = offset - (get(&state.sums[2 * W], c) + (tilt if chained else 2.0 * tilt))
        u_norm, uv = modulus(radius - get(state.apart, c)), t * tilt
        put(a.height, c, t)
        put(state.u_norm, c, u_norm)
        put(state.uv, c, uv)
        put(state.step_square, c, u_norm * u_norm + 2.0 * uv + t * t)
        doubt = sum_cancels(u_norm * u_norm, uv, t * t)
        if wants_w:
            put(a.along, c, uv / (u_norm * u_norm))
            doubt = doubt | normal_part_cancels(uv, t * t, get(a.along, c))
        set_flag(state.careful, c, is_set(a.live, c) & doubt)
    if any_of(state.careful):
        sums(s, squares, a, 2, state.sums)
        for c in range(COLUMNS):
            t, u_norm = get(a.height, c), get(state.u_norm, c)
            update(state.step_square, c, sum_cancels(u_norm * u_norm, get(state.uv, c), t * t), get(state.sums, c))
    for c in range(COLUMNS):
        apart, t, u_norm, live = get(state.apart, c), get(a.height, c), get(state.u_norm, c), is_set(a.live, c)
        bound = 1.01 * (get(state.center_norm, c) + apart + 2.0 * u_norm + modulus(t))
        square = t * t if chained else get(state.step_square, c)
        tolerance = (problem.atol + SMALL) + problem.rtol * bound
        put(state.bound, c, bound)
        if state.evaluations == 0:
            put(state.limit, c, 1e30 * (2.0 * u_norm + modulus(t)))
        update(state.square, c, live, square)
        update(state.v_norm, c, live, modulus(t))
        live = live & (apart > inner) & (bound < LARGE)
        far = square > 1.01 * tolerance * tolerance  # then it is also worse than any step that converges
        update(state.parked, c, live & unless(far), spread(1.0))
        live = live & far & (bound <= get(state.limit, c))
        set_flag(a.live, c, live)
        put(state.steps, c, get(state.steps, c) + get(a.live, c))
    state.evaluations += 1
    return state.evaluations <= most and any_of(a.live)


cdef inline void run_crm(const Problem *problem, const Space *s, Path *a, FusedState *state) noexcept nogil:
    """CRM, for as long as its steps are surely proper."""
    cdef double eps = (<const CrmOptions *>problem.options).eps
    cdef lane t, uv, ww, noise
    while evaluate(problem, s, a, state, False, True):
        for c in range(COLUMNS):
            t, uv, noise = modulus(get(a.height, c)), get(state.uv, c), 8.0 * EPSILON * get(state.bound, c)
            ww = t * t - get(a.along, c) * uv
            ww = pick(normal_part_cancels(uv, t * t, get(a.along, c)), get(&state.sums[W], c), ww)
            put(a.rise, c, (uv + t * t) / ww)
            set_flag(a.live, c, is_set(a.live, c) & is_noncolinear(get(state.u_norm, c), t, noise, ww, t * t, eps))
        sums(s, circumcenter, a, 3, state.sums)


cdef inline void run_auto(const Problem *problem, const Space *s, Path *a, FusedState *state) noexcept nogil:
    """The first probe, for as long as it has credit and only leaps.

    Its leaps lie along one line, so none is turned: while the drift is under 1% of |t|, the angle between two of them
    is far below the 2.5° at which Auto starts to turn.
    """
    cdef double[W] credit, mark, low, misses, drift
    cdef lane gap, uu, tt, blur
    cdef mask halved, lower, leaps
    fill(a.along, 0.0)
    if not evaluate(problem, s, a, state, False, False):
        return
    for k in range(W):
        credit[k], low[k], misses[k], drift[k] = 4.0, INFINITY, 0.0, 0.0
    for c in range(COLUMNS):
        put(mark, c, root(get(state.square, c)))
    sums(s, launch, a, 3, state.sums)
    while evaluate(problem, s, a, state, True, False):
        for c in range(COLUMNS):
            gap, tt = modulus(get(a.height, c)), get(state.step_square, c)
            uu = get(state.u_norm, c) * get(state.u_norm, c)
            halved = gap <= 0.5 * get(mark, c)
            lower = gap < 0.9 * get(low, c)
            put(credit, c, get(credit, c) + pick(halved, 1.0, -1.0))
            put(misses, c, pick(lower, 0.0, get(misses, c) + 1.0))
            update(mark, c, halved, gap)
            update(low, c, lower, gap)
            put(a.rise, c, uu / tt)
            put(drift, c, get(a.rise, c) * (get(drift, c) + 16.0 * EPSILON * get(state.bound, c)))
            blur = 100.0 * get(drift, c) * pick(get(a.stretch, c) > 1.0, get(a.stretch, c), 1.0)
            leaps = (tt <= uu) & (tt > COLINEAR * uu) & (blur * blur <= tt)
            set_flag(a.live, c, is_set(a.live, c) & leaps & (get(credit, c) >= 1.0) & (get(misses, c) < 6.0))
        sums(s, leap, a, 3, state.sums)


cdef inline void gather(const double *rows, double *block, Py_ssize_t n, Py_ssize_t count) noexcept nogil:
    for k in range(W):
        for i in range(n):
            block[i * W + k] = rows[min(k, count - 1) * n + i]


cdef inline void scatter(const double *block, double *rows, Py_ssize_t n, Py_ssize_t count) noexcept nogil:
    if n == 2 and count == W:  # constant lengths turn the copy into shuffles
        for k in range(W):
            rows[2 * k], rows[2 * k + 1] = block[k], block[W + k]
    else:
        for i in range(n):
            for k in range(count):
                rows[k * n + i] = block[i * W + k]


cdef inline void set_out(const Space *s, Path *a, FusedState *state, const double *starts,
                         Py_ssize_t count) noexcept nogil:
    if W == 1:
        a.start = starts
    elif s.n == 2 and count == W:
        gather(starts, <double *>a.x, 2, W)
    else:
        gather(starts, <double *>a.x, s.n, count)
    sums(s, enter, a, 4, state.sums)
    state.evaluations = 0
    for c in range(COLUMNS):
        put(state.center_norm, c, root(get(&state.sums[3 * W], c)))
        put(state.steps, c, 0.0)
        put(state.parked, c, 0.0)
        put(state.square, c, 0.0)
        put(state.v_norm, c, 0.0)
        put(a.live, c, 1.0)


cdef inline void hand_in(const Problem *problem, const Space *s, Path *a, FusedState *state, Batch *batch,
                         Py_ssize_t row, Py_ssize_t count, bint probing) noexcept nogil:
    cdef double[W] residual, won
    cdef lane t, norm_bound, gap, found
    cdef mask sound
    if batch.iterate != NULL:
        scatter(<const double *>a.x, batch.iterate + row * s.n, s.n, count)
    for c in range(COLUMNS):
        put(a.ratio, c, spread(radius_of(problem.sets[0])) / get(state.apart, c))
    a.answer = batch.x + row * s.n
    sums(s, leave, a, 2, state.sums)
    if W > 1:
        scatter(<const double *>a.x, a.answer, s.n, count)
    for c in range(COLUMNS):
        t, gap = get(state.v_norm, c), root(get(state.square, c))
        norm_bound = root(get(state.sums, c)) + 2.0 * get(state.u_norm, c) + t
        gap = pick(get(state.steps, c) > 0.0, t, gap) if probing else gap
        found = gap + problem.rel_error * norm_bound + problem.abs_error
        put(residual, c, found)
        sound = is_set(state.parked, c) & all_moderate(norm_bound)
        set_flag(won, c, sound & (found <= problem.atol + problem.rtol * root(get(&state.sums[W], c))))
    if s.rank == 0:
        for k in range(count):
            batch.residual[row + k] = residual[k]
        for k in range(count):
            batch.iterations[row + k], batch.projections[row + k] = <int>state.steps[k], 2 * <int>state.steps[k] + 2
        for k in range(count):
            batch.status[row + k] = <int>(won[k] * <double>CONVERGED)


cdef inline void travel(const Problem *problem, Space s, Batch *batch, double *memory, bint probing) noexcept nogil:
    """Take the starts W at a time, in one block of memory. If batch.iterate is NULL, the iterate is left there."""
    cdef Py_ssize_t row = batch.next, count
    cdef double radius = radius_of(problem.sets[0])
    cdef Path a
    cdef FusedState state
    a.x, a.center, a.normal = <vec *>memory, center_of(problem.sets[0]), normal_of(problem.sets[1])
    a.n = s.n
    while row < batch.end and moderate(radius):
        count = 1 if W == 1 else min(batch.end - row, <Py_ssize_t>W)
        set_out(&s, &a, &state, batch.starts + row * s.n, count)
        if probing:
            run_auto(problem, &s, &a, &state)
        else:
            run_crm(problem, &s, &a, &state)
        hand_in(problem, &s, &a, &state, batch, row, count, probing)
        row += count


cdef inline void dispatch(const Problem *problem, const Space *s, Batch *batch, double *memory,
                          bint probing) noexcept nogil:
    """Let the compiler know the length of points in the plane, and that short points have no team."""
    if s.n == 2:
        travel(problem, whole(2), batch, memory, probing)
    elif W == 1 and s.n <= CHUNK:
        travel(problem, whole(s.n), batch, memory, probing)
    else:
        travel(problem, s[0], batch, memory, probing)


cdef inline flattened crm(const Problem *problem, const Space *s, Batch *batch, double *memory) noexcept nogil:
    dispatch(problem, s, batch, memory, False)


cdef inline flattened auto(const Problem *problem, const Space *s, Batch *batch, double *memory) noexcept nogil:
    dispatch(problem, s, batch, memory, True)


cdef inline Shortcut choose(const Problem *problem, Shortcut for_crm, Shortcut for_auto) noexcept nogil:
    cdef const CrmOptions *options = <const CrmOptions *>problem.options
    if problem.step_kind == StepKind.CRM and not options.project_first and not options.by_cosine:
        return for_crm
    return for_auto if problem.step_kind == StepKind.AUTO else NULL


cdef inline void install(const Problem *problem, Step *step) noexcept nogil:
    if problem.pair and problem.sets[0].kind in (Kind.SPHERE, Kind.BALL) and problem.sets[1].kind == Kind.HYPERPLANE:
        step.shift_to_b = shift_to_plane
        if problem.n <= 10_000_000:  # a shortcut cannot be interrupted
            step.shortcut = choose(problem, crm, auto)
