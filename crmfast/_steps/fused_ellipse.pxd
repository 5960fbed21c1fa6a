# Shortcuts for a batch on an ellipse and a line. As in fused.pxd, they change speed and nothing else.
#
# The starts of a block step together. That spares refilling the lanes, and their projections, which shorten as a run
# converges, then take about the same number of Newton steps.

from libc.math cimport INFINITY

from crmfast._core cimport (
    COLINEAR, CONVERGED, Batch, CrmOptions, Problem, Projector, Step, is_noncolinear, normal_of, offset_of, project
)
from crmfast._kinds cimport Kind
from crmfast._simd.vector cimport (
    COLUMNS, EPSILON, Space, W, all_moderate, any_of, fill, flattened, get, is_set, lane, mask, modulus, pick, put,
    root, set_flag, unless, update, vec
)
from crmfast._steps.evaluate cimport normal_part_cancels, sum_cancels
from crmfast._steps.fused cimport choose, most_steps

ctypedef int (*Sure)(const Projector *, const Space *, const vec *, vec *, vec *, double *,
                     vec *) noexcept nogil  # a kernel that raises nothing

ctypedef struct Block:
    double x[2 * W]
    double p[2 * W]
    double u[2 * W]
    double work[4 * W]
    double[W] u_norm, live, won, steps, best, limit
    double last[2 * W]  # these are Auto's
    double[W] credit, mark, low, misses, drift

ctypedef struct Pair:
    lane x, y

ctypedef struct Evaluation:
    Pair x, u, v
    lane u_norm, v_norm, uu, uv, vv, step_square, gap, norm_bound


cdef inline Pair pair(const double *block, Py_ssize_t c) noexcept nogil:
    return Pair(get(block, c), get(block + W, c))


cdef inline Pair plus(Pair a, lane factor, Pair b) noexcept nogil:
    return Pair(a.x + factor * b.x, a.y + factor * b.y)


cdef inline Pair both(Pair a, Pair b) noexcept nogil:
    return Pair(a.x + b.x, a.y + b.y)


cdef inline lane inner(Pair a, Pair b) noexcept nogil:
    return a.x * b.x + a.y * b.y


cdef inline void go(Block *b, Py_ssize_t c, mask live, Pair to) noexcept nogil:
    """A lane that has ended stays where it is, and repeats its projection."""
    set_flag(b.live, c, live)
    put(b.steps, c, get(b.steps, c) + get(b.live, c))
    update(b.x, c, live, to.x)
    update(&b.x[W], c, live, to.y)


cdef inline Pair reflection(const Evaluation *seen) noexcept nogil:
    return Pair(seen.x.x + 2.0 * seen.u.x, seen.x.y + 2.0 * seen.u.y)


cdef inline mask evaluate(const Problem *problem, Block *b, Py_ssize_t c, bint chained,
                          Evaluation *seen) noexcept nogil:
    """Finish an evaluation after the projection on the ellipse, and judge it. Return the lanes that go on."""
    cdef const double *normal = normal_of(problem.sets[1])
    cdef Pair p = pair(b.p, c), y
    cdef lane t, residual
    cdef mask live, better, won
    seen.x, seen.u, seen.u_norm = pair(b.x, c), pair(b.u, c), get(b.u_norm, c)
    y = p if chained else reflection(seen)
    t = offset_of(problem.sets[1]) - (y.x * normal[0] + y.y * normal[1])
    seen.v, seen.v_norm = Pair(t * normal[0], t * normal[1]), modulus(t)
    seen.norm_bound = root(inner(seen.x, seen.x)) + 2.0 * seen.u_norm + seen.v_norm
    seen.uu, seen.uv, seen.vv = seen.u_norm * seen.u_norm, inner(seen.u, seen.v), t * t
    y = both(seen.u, seen.v)
    seen.step_square = pick(sum_cancels(seen.uu, seen.uv, seen.vv), inner(y, y), seen.uu + 2.0 * seen.uv + seen.vv)
    seen.gap = seen.v_norm if chained else root(seen.step_square)
    residual = seen.gap + problem.rel_error * seen.norm_bound + problem.abs_error
    update(b.limit, c, get(b.steps, c) == 0.0, 1e30 * seen.norm_bound)
    live = is_set(b.live, c) & all_moderate(seen.norm_bound) & (seen.norm_bound <= get(b.limit, c))
    better = live & (residual < get(b.best, c))
    won = better & (residual <= problem.atol + problem.rtol * root(inner(p, p)))
    update(b.best, c, better, residual)
    set_flag(b.won, c, won | is_set(b.won, c))
    return live & unless(won) & (get(b.steps, c) <= most_steps(problem) - 1.0)


cdef inline void circumcenter(const Problem *problem, Block *b, Py_ssize_t c) noexcept nogil:
    cdef Evaluation a
    cdef mask live = evaluate(problem, b, c, False, &a)
    cdef lane along = a.uv / a.uu
    cdef Pair w = plus(a.v, -along, a.u)
    cdef lane ww = pick(normal_part_cancels(a.uv, a.vv, along), inner(w, w), a.vv - along * a.uv)
    cdef double eps = (<const CrmOptions *>problem.options).eps
    cdef mask proper = is_noncolinear(a.u_norm, a.v_norm, 8.0 * EPSILON * a.norm_bound, ww, a.vv, eps)
    w = plus(a.v, -pick(proper, along, 0.0), a.u)
    go(b, c, live, both(a.x, plus(a.u, pick(proper, (a.uv + a.vv) / ww, 1.0), w)))


cdef inline void launch(const Problem *problem, Block *b, Py_ssize_t c) noexcept nogil:
    cdef Evaluation a
    cdef mask live = evaluate(problem, b, c, False, &a)
    put(b.credit, c, 4.0)
    put(b.mark, c, a.gap)
    put(b.low, c, INFINITY)
    put(b.misses, c, 0.0)
    put(b.drift, c, 0.0)
    put(b.last, c, 0.0)
    put(&b.last[W], c, 0.0)
    go(b, c, live, both(reflection(&a), a.v))


cdef inline void leap(const Problem *problem, Block *b, Py_ssize_t c) noexcept nogil:
    """A step of Auto's first probe, for as long as it has credit and leaps with no turn and little drift."""
    cdef Evaluation a
    cdef mask live = evaluate(problem, b, c, True, &a)
    cdef mask halved = a.gap <= 0.5 * get(b.mark, c), lower = a.gap < 0.9 * get(b.low, c)
    cdef Pair t = both(a.u, a.v), last = pair(b.last, c)
    cdef lane factor = a.uu / a.step_square, tl = inner(t, last)
    put(b.credit, c, get(b.credit, c) + pick(halved, 1.0, -1.0))
    put(b.misses, c, pick(lower, 0.0, get(b.misses, c) + 1.0))
    update(b.mark, c, halved, a.gap)
    update(b.low, c, lower, a.gap)
    put(b.drift, c, factor * (get(b.drift, c) + 16.0 * EPSILON * a.norm_bound))
    put(b.last, c, factor * t.x)
    put(&b.last[W], c, factor * t.y)
    cdef lane blur = 100.0 * get(b.drift, c)
    live = live & (a.step_square <= a.uu) & (a.step_square > COLINEAR * a.uu) & (blur * blur <= a.step_square)
    live = live & unless((tl < 0.0) & (tl * tl < 0.998 * a.step_square * inner(last, last)))
    go(b, c, live & (get(b.credit, c) >= 1.0) & (get(b.misses, c) < 6.0), plus(a.x, factor, t))


cdef inline void take(const Problem *problem, const Space *s, Batch *batch, Py_ssize_t row, Py_ssize_t count, Block *b,
                      bint probing) noexcept nogil:
    cdef Sure onto_ellipse = <Sure>project
    cdef bint fresh = True
    for k in range(W):
        for i in range(2):
            b.x[i * W + k] = batch.starts[2 * (row + (k if count == W else min(k, count - 1))) + i]
        b.steps[k] = b.won[k] = b.limit[k] = 0.0
    fill(b.best, INFINITY)
    fill(b.live, 1.0)
    while any_of(b.live):
        onto_ellipse(problem.sets[0], s, <vec *>b.x, <vec *>b.p, <vec *>b.u, b.u_norm, <vec *>b.work)
        for c in range(COLUMNS):
            if not probing:
                circumcenter(problem, b, c)
            elif fresh:
                launch(problem, b, c)
            else:
                leap(problem, b, c)
        fresh = False
    for k in range(count):
        batch.x[2 * (row + k)], batch.x[2 * (row + k) + 1] = b.p[k], b.p[W + k]
    for k in range(count):
        batch.iterate[2 * (row + k)], batch.iterate[2 * (row + k) + 1] = b.x[k], b.x[W + k]
    for k in range(count):
        batch.residual[row + k] = b.best[k]
    for k in range(count):
        batch.iterations[row + k], batch.projections[row + k] = <int>b.steps[k], 2 * <int>b.steps[k] + 2
    for k in range(count):
        batch.status[row + k] = <int>(b.won[k] * <double>CONVERGED)


cdef inline void travel(const Problem *problem, const Space *s, const Batch *batch, bint probing) noexcept nogil:
    cdef Block memory[2]  # room for one that starts a cache line
    cdef Block *b = <Block *>((<size_t>&memory[0] + 63) & ~<size_t>63)
    cdef Batch rows = batch[0]
    while rows.next < rows.end:
        if rows.end - rows.next >= W:
            take(problem, s, &rows, rows.next, W, b, probing)
        else:
            take(problem, s, &rows, rows.next, rows.end - rows.next, b, probing)
        rows.next += W


cdef inline flattened crm(const Problem *problem, const Space *s, Batch *batch, double *memory) noexcept nogil:
    travel(problem, s, batch, False)


cdef inline flattened auto(const Problem *problem, const Space *s, Batch *batch, double *memory) noexcept nogil:
    travel(problem, s, batch, True)


cdef inline void install(const Problem *problem, Step *step) noexcept nogil:
    if problem.pair and problem.n == 2 and problem.sets[1].kind == Kind.HYPERPLANE:
        if problem.sets[0].kind in (Kind.ELLIPSOID, Kind.ELLIPSOID_SURFACE):
            step.shortcut = choose(problem, crm, auto)
