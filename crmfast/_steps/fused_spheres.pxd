# A shortcut for Auto on a batch of several spheres in the plane or in space. It changes speed and nothing else.
#
# It is the path that nearly all such runs take: one step of the orbit, and then the first probe's Newton steps until it
# converges. A start that leaves that path, or whose lengths need a scale, is left to the general loop. A point of the
# plane gets a third entry of 0, which changes no sum.

from libc.math cimport INFINITY
from libc.string cimport memset

from crmfast._core cimport COLINEAR, CONVERGED, RUNNING, WINDOW, Batch, Feed, Problem, Step, center_of, radii_of
from crmfast._kinds cimport Kind, StepKind
from crmfast._simd.vector cimport (
    COLUMNS, EPSILON, VW, Space, W, all_moderate, bits_of, flattened, get, inverse_power, is_set, lane,
    mask, modulus, pick, put, root, set_flag, spread, unless, update
)

cdef extern from *:
    const double BLUR "0x1p-42"  # of a Hessian that is not differenced, as in newton.pxd

cdef enum:
    MOST = 8  # spheres

ctypedef struct Triple:
    lane x, y, z

ctypedef struct Block:  # each point is three entries of W lanes
    double centers[MOST * 3 * W]
    double radii[MOST * W]
    double normals[MOST * 3 * W]  # the displacement to each sphere
    double lengths[MOST * W]
    double x[3 * W]
    double p[3 * W]
    double step[3 * W]
    double r[3 * W]  # the residual and the direction of the conjugate gradients
    double d[3 * W]
    double[W] abs_error, live, won, steps, best
    double[W] credit, mark, low, misses, misfit  # Auto's state
    double[W] goes, scale, noise, radius, initial, rr, ss, going  # the search's

ctypedef struct Room:  # for a block that is aligned
    Block block
    double margin[8]


cdef inline Triple read(const double *block, Py_ssize_t c) noexcept nogil:
    return Triple(get(block, c), get(block + W, c), get(block + 2 * W, c))


cdef inline void write(double *block, Py_ssize_t c, Triple a) noexcept nogil:
    put(block, c, a.x)
    put(block + W, c, a.y)
    put(block + 2 * W, c, a.z)


cdef inline Triple either(mask test, Triple a, Triple b) noexcept nogil:
    return Triple(pick(test, a.x, b.x), pick(test, a.y, b.y), pick(test, a.z, b.z))


cdef inline Triple times(lane factor, Triple a) noexcept nogil:
    return Triple(factor * a.x, factor * a.y, factor * a.z)


cdef inline Triple plus(Triple a, Triple b) noexcept nogil:
    return Triple(a.x + b.x, a.y + b.y, a.z + b.z)


cdef inline Triple minus(Triple a, Triple b) noexcept nogil:
    return Triple(a.x - b.x, a.y - b.y, a.z - b.z)


cdef inline Triple zero() noexcept nogil:
    return Triple(spread(0.0), spread(0.0), spread(0.0))


cdef inline lane square_of(Triple a) noexcept nogil:
    return (a.x * a.x + a.z * a.z) + a.y * a.y


cdef inline lane inner(Triple a, Triple b) noexcept nogil:
    return ((a.x * b.x + a.z * b.z) + a.y * b.y) + 0.0


cdef inline lane greater(lane a, lane b) noexcept nogil:
    return pick(a > b, a, b)


cdef inline bint has_any(unsigned bits, Py_ssize_t c) noexcept nogil:
    return (bits >> c * VW & (1u << VW) - 1u) != 0


cdef inline mask project(Block *b, Py_ssize_t i, Py_ssize_t c, Triple x, Triple *p) noexcept nogil:
    """Project on sphere i. p may be NULL. Return the lanes that need no scale."""
    cdef Triple center = read(&b.centers[3 * i * W], c), e = minus(x, center)
    cdef lane radius = get(&b.radii[i * W], c), apart = root(square_of(e))
    if p != NULL:
        p[0] = plus(center, times(radius / apart, e))
    write(&b.normals[3 * i * W], c, times((radius - apart) / apart, e))
    put(&b.lengths[i * W], c, modulus(radius - apart))
    return all_moderate(apart) & all_moderate(radius)


cdef inline void launch(const Problem *problem, Block *b, Py_ssize_t c) noexcept nogil:
    """The orbit's first step, after which the probe begins at the mean of the projections."""
    cdef Triple x = read(b.x, c), p, shadow, total
    cdef lane gap = spread(0.0), count = spread(<double>problem.count), farthest, norm_bound, residual
    cdef mask live = is_set(b.live, c) & project(b, 0, c, x, &p)
    total, farthest = p, get(b.lengths, c)
    for i in range(1, problem.count):
        live = live & project(b, i, c, x, &shadow)
        total, gap = plus(total, shadow), greater(gap, square_of(minus(shadow, p)))
        farthest = greater(farthest, get(&b.lengths[i * W], c))
    gap, norm_bound = root(gap), root(square_of(x)) + 2.0 * farthest
    residual = gap + problem.rel_error * norm_bound + get(b.abs_error, c)
    live = live & all_moderate(gap) & all_moderate(norm_bound)
    set_flag(b.live, c, live & (residual > problem.atol + 2.0 * problem.rtol * norm_bound))
    write(b.x, c, Triple(total.x / count, total.y / count, total.z / count))
    write(b.step, c, zero())
    put(b.best, c, residual)
    put(b.mark, c, gap)
    put(b.credit, c, 4.0)
    put(b.low, c, INFINITY)
    put(b.misses, c, 0.0)
    put(b.misfit, c, 0.0)
    put(b.steps, c, 0.0)
    put(b.won, c, 0.0)


cdef inline void evaluate(const Problem *problem, Block *b, Py_ssize_t c) noexcept nogil:
    """Project the probe, judge it, and keep its accounts. `scale` gets the misfit, and `noise` what rounding adds."""
    cdef Triple x = read(b.x, c), p, u
    cdef mask here = is_set(b.live, c), live = here & project(b, 0, c, x, &p), better, won, halved, lower, is_worse
    cdef lane gap = spread(0.0), uu = get(b.lengths, c) * get(b.lengths, c), length, norm_bound, residual, misfit
    u = read(b.normals, c)
    for i in range(1, problem.count):
        live = live & project(b, i, c, x, NULL)
        u, length = plus(u, read(&b.normals[3 * i * W], c)), get(&b.lengths[i * W], c)
        gap, uu = greater(gap, length), uu + length * length
    gap = get(b.lengths, c) + gap
    norm_bound, misfit = root(square_of(x)) + 2.0 * gap, root(uu)
    residual = gap + problem.rel_error * norm_bound + get(b.abs_error, c)
    live = live & all_moderate(norm_bound)
    better = live & (residual < get(b.best, c))
    won = better & (residual <= problem.atol + 2.0 * problem.rtol * norm_bound)
    won = won & (residual <= problem.atol + problem.rtol * root(square_of(p)))
    update(b.best, c, better, residual)
    update(b.won, c, won, spread(1.0))
    put(b.steps, c, get(b.steps, c) + get(b.live, c))
    write(b.p, c, either(here, p, read(b.p, c)))

    is_worse = (get(b.misfit, c) > 0.0) & (misfit > get(b.misfit, c))
    halved = gap <= 0.5 * get(b.mark, c)
    lower = gap < 0.9 * get(b.low, c)
    put(b.credit, c, get(b.credit, c) + pick(halved, 1.0, -1.0))
    put(b.misses, c, pick(lower, 0.0, get(b.misses, c) + 1.0))
    update(b.mark, c, halved, gap)
    update(b.low, c, lower, gap)
    update(b.misfit, c, unless(is_worse), misfit)
    live = live & unless(won) & all_moderate(misfit) & (is_worse | (square_of(u) > COLINEAR * uu))
    live = live & (get(b.credit, c) >= 1.0) & (get(b.misses, c) < 12.0)
    set_flag(b.live, c, live)
    set_flag(b.goes, c, live & unless(is_worse))
    write(b.r, c, u)
    put(b.scale, c, misfit)
    put(b.noise, c, EPSILON * norm_bound + 0.125 * get(b.abs_error, c))


cdef inline void begin_search(Block *b, Py_ssize_t c) noexcept nogil:
    cdef lane scale = get(b.scale, c), rr = square_of(times(scale, read(b.r, c)))
    cdef Triple step = read(b.step, c)
    put(b.noise, c, scale * get(b.noise, c))
    put(b.radius, c, greater(3.0 * (scale * root(square_of(step))), 4.0 * (scale * get(b.misfit, c))))
    put(b.rr, c, rr)
    put(b.initial, c, rr)
    put(b.ss, c, 0.0)
    set_flag(b.going, c, is_set(b.goes, c) & (rr > 0.0))
    write(b.d, c, read(b.r, c))
    write(b.step, c, either(is_set(b.goes, c), zero(), step))


cdef inline void search(const Problem *problem, Block *b, Py_ssize_t c, bint is_first) noexcept nogil:
    """One round of `newton_step`, with `times_normals`."""
    cdef lane scale = get(b.scale, c), rr = get(b.rr, c), ss = get(b.ss, c), radius = get(b.radius, c)
    cdef Triple d = read(b.d, c), step = read(b.step, c), scaled = times(scale, d), image = zero(), normal, r
    cdef lane dd = square_of(scaled), sd = inner(times(scale, step), scaled), size, curve, reach, ratio, factor, enough
    cdef mask moving = is_set(b.going, c), inside
    for i in range(problem.count):
        normal, size = read(&b.normals[3 * i * W], c), scale * get(&b.lengths[i * W], c)
        factor = pick(size * size > 0.0, inner(times(scale, normal), scaled) / (size * size), 0.0)
        image = plus(image, times(factor, normal))
    curve = inner(scaled, times(scale, image))
    if not is_first:
        moving = moving & (modulus(curve) > BLUR * dd)
    reach, ratio = (root(sd * sd + dd * modulus(radius * radius - ss)) - sd) / dd, rr / curve
    inside = (curve > BLUR * dd) & (ratio < reach)
    factor, ss = pick(inside, ratio, reach), ss + ratio * (2.0 * sd + ratio * dd)
    write(b.step, c, either(moving, plus(step, times(factor, d)), step))
    r = minus(read(b.r, c), times(factor, image))
    size = square_of(times(scale, r))
    enough = 16.0 * BLUR * BLUR * (get(b.initial, c) + ss) + get(b.noise, c) * get(b.noise, c)
    set_flag(b.going, c, moving & inside & (size > enough))
    write(b.r, c, r)
    write(b.d, c, plus(r, times(size / rr, d)))
    put(b.rr, c, size)
    put(b.ss, c, ss)


cdef inline void move(Block *b, Py_ssize_t c) noexcept nogil:
    """Take the step that was found, or else three quarters of the last one back."""
    cdef mask goes = is_set(b.goes, c)
    cdef Triple x = read(b.x, c), step = either(goes, read(b.step, c), times(spread(0.25), read(b.step, c)))
    write(b.step, c, step)
    write(b.x, c, either(goes, plus(x, step), either(is_set(b.live, c), minus(x, times(spread(3.0), step)), x)))


cdef inline void run_block(const Problem *problem, Block *b) noexcept nogil:
    """Each stage goes through all columns before the next begins, so that the processor can overlap their divisions."""
    cdef unsigned live, going
    for c in range(COLUMNS):
        launch(problem, b, c)
    live = bits_of(b.live)
    for _ in range(<int>min(problem.max_iter, WINDOW - 1.0, problem.max_projections / problem.count - 1.0)):
        for c in range(COLUMNS):
            if has_any(live, c):
                evaluate(problem, b, c)
        live = bits_of(b.live)
        if not live:
            break
        for k in range(W):
            b.scale[k], b.going[k] = inverse_power(b.scale[k]), 0.0
        for c in range(COLUMNS):
            if has_any(live, c):
                begin_search(b, c)
        for i in range(2 * min(problem.n, problem.count) + 2):
            going = bits_of(b.going)
            if not going:
                break
            for c in range(COLUMNS):
                if has_any(going, c):
                    search(problem, b, c, i == 0)
        for c in range(COLUMNS):
            if has_any(live, c):
                move(b, c)


cdef inline Feed feed_to(const Problem *problem, const double *data, Py_ssize_t width, double *target) noexcept nogil:
    """The problem's feed of these data, led to another target. Data that have none are the same for all rows."""
    for f in range(problem.feed_count):
        if problem.feeds[f].target == data:
            return Feed(problem.feeds[f].source, problem.feeds[f].step, width, target)
    return Feed(data, 0, width, target)


cdef inline void load_rows(const Feed *feed, Py_ssize_t row, Py_ssize_t count) noexcept nogil:
    cdef const double *source = feed.source + row * feed.step
    cdef double *target = feed.target
    cdef Py_ssize_t step = feed.step
    for i in range(feed.width):
        for k in range(count):
            target[i * W + k] = source[k * step + i]


cdef inline flattened auto(const Problem *problem, const Space *s, Batch *batch, double *memory) noexcept nogil:
    cdef Room room
    cdef Block *b = <Block *>((<size_t>&room + 63) & ~<size_t>63)
    cdef Feed feeds[2 * MOST + 1]
    cdef Feed starts = Feed(batch.starts, s.n, s.n, &b.x[0])
    cdef Py_ssize_t n = s.n, last = 2 * problem.count, head = batch.next, count, row
    cdef const double *errors = &problem.abs_error
    memset(b, 0, sizeof(Block))
    for i in range(problem.count):
        feeds[2 * i] = feed_to(problem, center_of(problem.sets[i]), n, &b.centers[3 * i * W])
        feeds[2 * i + 1] = feed_to(problem, radii_of(problem.sets[i]), 1, &b.radii[i * W])
    if problem.feed_count:
        errors = problem.feeds[problem.feed_count - 1].target
    feeds[last] = feed_to(problem, errors, 1, &b.abs_error[0])
    while head < batch.end:
        count = min(batch.end - head, <Py_ssize_t>W)
        for k in range(W):
            b.x[2 * W + k], b.live[k] = 0.0, 1.0 if k < count and batch.status[head + k] == RUNNING else 0.0
        load_rows(&starts, head, count)
        for f in range(last + 1):
            load_rows(&feeds[f], head - batch.fed, count)
        run_block(problem, b)
        for k in range(count):
            if b.won[k]:
                row = head + k
                for i in range(n):
                    batch.x[row * n + i], batch.iterate[row * n + i] = b.p[i * W + k], b.x[i * W + k]
                batch.residual[row], batch.status[row] = b.best[k], CONVERGED
                batch.iterations[row] = <Py_ssize_t>b.steps[k]
                batch.projections[row] = (<Py_ssize_t>b.steps[k] + 1) * problem.count
        head += count


cdef inline void install(const Problem *problem, Step *step) noexcept nogil:
    cdef bint fits = problem.step_kind == StepKind.AUTO and 2 <= problem.n <= 3 <= problem.count <= MOST
    for i in range(problem.count if fits else 0):
        fits &= problem.sets[i].kind == Kind.SPHERE
    if fits and not problem.convex and problem.rtol <= 1.0:
        step.shortcut = auto
