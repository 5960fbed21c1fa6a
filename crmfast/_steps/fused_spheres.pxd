# A shortcut for Auto and LeastSquares on a batch of several spheres in the plane or in space. It changes speed and
# nothing else.
#
# For Auto it is the path that nearly all such runs take: one step of the orbit, and then the first probe's Newton steps
# until it converges. A start that leaves that path, reaches the first stall test, or has lengths that need a scale, is
# left to the general loop. A point of the plane gets a third entry of 0, which changes no sum.
#
# A step is one long chain of divisions. So it is cut into short stages, each of which goes through several columns of
# rows before the next begins, and the processor overlaps those.

from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from crmfast._core cimport (
    COLINEAR, CONVERGED, RUNNING, SETTLED, WINDOW, Batch, Feed, Problem, Step, center_of, radii_of
)
from crmfast._kinds cimport Kind, StepKind
from crmfast._simd.vector cimport (
    EPSILON, SMALL_SQUARE, VW, Space, all_moderate, flattened, inverse_power, lane, lanes_of, lowest_bit, mask,
    modulus, pick, root, some, spread, unless
)
from crmfast._steps.least_squares cimport keeps_first
from crmfast._steps.newton cimport NUDGE, ROUNDER, find_factor, inverse_square

cdef enum:
    MOST = 8  # spheres
    DEPTH = 8  # columns under way

ctypedef struct Triple:
    lane x, y, z

ctypedef struct Sphere:
    Triple center
    lane radius

ctypedef struct Column:  # as many rows as a vector has lanes
    Triple x  # from here to the last sphere is what a new row brings
    lane abs_error, best, mark
    Sphere spheres[MOST]
    Triple normals[MOST]  # the displacement to each
    lane lengths[MOST]  # of those; in Auto's search, the `inverse_square` of each on its scale
    mask live, goes, going, moving, is_new
    Triple step, origin, u
    lane status, iterations, projections, gap, norm_bound, misfit
    lane credit, low, misses, last_misfit  # the method's state, with `mark`
    Triple r, d, image  # the search's
    lane scale, noise, radius, initial, rr, ss, dd, sd, h, ratio, curve, factor
    Py_ssize_t rows[VW]

ctypedef struct Queue:  # the rows that come next
    Column front
    unsigned waiting  # its lanes that are yet to be taken
    Py_ssize_t head
    const Feed *feeds  # of each center and radius, and then of the absolute errors

ctypedef struct Crew:  # the columns that take part in a stage
    Column *columns[DEPTH]
    Py_ssize_t count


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


cdef inline void enlist(Crew *crew, Column *b, bint takes_part) noexcept nogil:
    crew.columns[crew.count] = b
    crew.count += 1 if takes_part else 0


cdef inline Triple displacement(const Sphere *sphere, Triple x, lane *apart) noexcept nogil:
    cdef Triple e = minus(x, sphere.center)
    apart[0] = root(square_of(e))
    return times((sphere.radius - apart[0]) / apart[0], e)


cdef inline Triple projection(const Sphere *sphere, Triple x, lane *apart) noexcept nogil:
    cdef Triple e = minus(x, sphere.center)
    apart[0] = root(square_of(e))
    return plus(sphere.center, times(sphere.radius / apart[0], e))


cdef inline lane residual_of(const Problem *problem, const Column *b) noexcept nogil:
    return b.gap + problem.rel_error * b.norm_bound + b.abs_error


cdef inline void take_orbit_step(const Problem *problem, Column *b) noexcept nogil:
    """Auto's first step, after which the probe begins at the mean of the projections."""
    cdef lane gap = spread(0.0), count = spread(<double>problem.count), apart
    cdef Triple p = projection(b.spheres, b.x, &apart), total = p, shadow
    cdef lane farthest = modulus(b.spheres[0].radius - apart)
    cdef mask live = b.live & all_moderate(apart)
    for i in range(1, problem.count):
        shadow = projection(b.spheres + i, b.x, &apart)
        live = live & all_moderate(apart)
        total, gap = plus(total, shadow), greater(gap, square_of(minus(shadow, p)))
        farthest = greater(farthest, modulus(b.spheres[i].radius - apart))
    b.gap, b.norm_bound = root(gap), root(square_of(b.x)) + 2.0 * farthest
    b.best = residual_of(problem, b)
    live = live & all_moderate(b.gap) & all_moderate(b.norm_bound)
    b.live = live & (b.best > problem.atol + 2.0 * problem.rtol * b.norm_bound)
    b.x = Triple(total.x / count, total.y / count, total.z / count)
    b.mark = b.gap


cdef inline void evaluate(const Problem *problem, Column *b, bint fits) noexcept nogil:
    """Project on every sphere. Auto's gap starts from the first, and that of a fit from x."""
    cdef lane apart, gap = spread(0.0), uu = spread(0.0), length
    cdef mask live = b.live
    cdef Triple u = zero(), normal
    for i in range(problem.count):
        normal = displacement(b.spheres + i, b.x, &apart)
        length = modulus(b.spheres[i].radius - apart)
        u, uu, live = plus(u, normal) if i or fits else normal, uu + length * length, live & all_moderate(apart)
        b.normals[i], b.lengths[i] = normal, length
        if i or fits:
            gap = greater(gap, length)
    b.gap = gap if fits else b.lengths[0] + gap
    b.norm_bound, b.misfit = root(square_of(b.x)) + 2.0 * b.gap, root(uu)
    b.u, b.rr, b.live = u, uu, live
    b.iterations += pick(live, 1.0, 0.0)
    b.projections += pick(live, <double>problem.count, 0.0)


cdef inline void end(Column *b, mask ends, double status) noexcept nogil:
    b.status, b.live = pick(ends, status, b.status), b.live & unless(ends)


cdef inline void judge(const Problem *problem, Column *b, mask settled, bint fits) noexcept nogil:
    """`update_status`."""
    cdef lane residual = residual_of(problem, b), apart
    cdef Triple p = b.x
    cdef mask better = b.live & ((residual < b.best) | settled)
    cdef mask won = better & (residual <= problem.atol + 2.0 * problem.rtol * b.norm_bound)
    if some(won & (residual > problem.atol)):
        if not fits:
            p = projection(b.spheres, b.x, &apart)
        won = won & (residual <= problem.atol + problem.rtol * root(square_of(p)))
    b.best = pick(better, residual, b.best)
    end(b, won, CONVERGED)
    end(b, b.live & settled, SETTLED)


cdef inline void judge_probe(const Problem *problem, Column *b) noexcept nogil:
    cdef mask is_worse = (b.last_misfit > 0.0) & (b.misfit > b.last_misfit)
    cdef mask halved = b.gap <= 0.5 * b.mark
    cdef mask lower = b.gap < 0.9 * b.low
    b.live = b.live & all_moderate(b.norm_bound)
    judge(problem, b, unless(b.live), False)
    b.credit, b.misses = b.credit + pick(halved, 1.0, -1.0), pick(lower, 0.0, b.misses + 1.0)
    b.mark, b.low = pick(halved, b.gap, b.mark), pick(lower, b.gap, b.low)
    b.live = b.live & (is_worse | (square_of(b.u) > COLINEAR * b.rr)) & (b.credit >= 1.0) & (b.misses < 12.0)
    b.goes = unless(is_worse)


cdef inline void judge_fit(const Problem *problem, Column *b) noexcept nogil:
    cdef lane noise = problem.rel_error * b.norm_bound + b.abs_error, square = square_of(b.u)
    cdef mask is_worse = (b.last_misfit > 0.0) & (b.misfit > b.last_misfit + noise)
    cdef mask is_level = (b.last_misfit > 0.0) & unless(is_worse) & (b.misfit >= 0.999 * b.last_misfit)
    cdef lane slope = root(square) / spread(<double>problem.count), size = square_of(b.x)
    cdef mask is_zero = (b.u.x == 0.0) & (b.u.y == 0.0) & (b.u.z == 0.0)
    b.live = b.live & all_moderate(b.norm_bound) & (is_zero | (square > SMALL_SQUARE))
    b.live = b.live & (unless(is_level) | (size > SMALL_SQUARE))
    judge(problem, b, is_level & (slope <= problem.atol + problem.rtol * root(size)), True)
    b.goes = unless(is_worse)


cdef inline void begin_search(const Problem *problem, Column *b, bint fits) noexcept nogil:
    """`newton_step`, up to its loop."""
    cdef lane scale = b.misfit
    for k in range(VW):
        (<double *>&scale)[k] = inverse_power((<double *>&scale)[k])
    for i in range(0 if fits else problem.count):
        b.lengths[i] = inverse_square(scale * b.lengths[i])
    b.scale, b.rr, b.ss = scale, square_of(times(scale, b.u)), spread(0.0)
    b.noise = scale * (EPSILON * b.norm_bound + 0.125 * b.abs_error)
    b.radius = greater(3.0 * (scale * root(square_of(b.step))), 4.0 * (scale * b.misfit))
    b.initial, b.r, b.d = b.rr, b.u, b.u
    b.going = b.goes & (b.rr > 0.0)
    b.step = either(b.goes, zero(), b.step)


cdef inline void take_bearing(Column *b, bint fits) noexcept nogil:
    cdef Triple scaled = times(b.scale, b.d)
    b.dd, b.sd = square_of(scaled), inner(times(b.scale, b.step), scaled)
    if fits:
        b.h = 67108864.0 * b.noise / root(b.dd)


cdef inline void times_normals(const Problem *problem, Column *b) noexcept nogil:
    cdef Triple scaled = times(b.scale, b.d), image = zero(), normal
    for i in range(problem.count):
        normal = b.normals[i]
        image = plus(image, times(inner(times(b.scale, normal), scaled) * b.lengths[i], normal))
    b.image = image


cdef inline void times_hessian(const Problem *problem, Column *b) noexcept nogil:
    cdef Triple y = plus(b.x, times(b.h, b.d)), pull = zero()
    cdef lane apart
    for i in range(problem.count):
        pull = plus(pull, displacement(b.spheres + i, y, &apart))
        b.live = b.live & (unless(b.going) | all_moderate(apart))
    b.image = times(spread(1.0) / b.h, minus(b.u, pull))
    b.projections += pick(b.going, <double>problem.count, 0.0)


cdef inline void find_curve(Column *b) noexcept nogil:
    b.curve = inner(times(b.scale, b.d), times(b.scale, b.image))
    b.ratio = b.rr / b.curve


cdef inline void bound_factor(Column *b, double blur, bint is_first) noexcept nogil:
    cdef mask is_curved = b.curve > blur * b.dd
    b.moving = b.going
    if not is_first:
        b.moving = b.going & (modulus(b.curve) > blur * b.dd)
    b.going = find_factor(b.moving, is_curved, b.ratio, b.radius, b.dd, b.sd, &b.ss, &b.factor)


cdef inline void extend_step(Column *b, double blur) noexcept nogil:
    b.step = either(b.moving, plus(b.step, times(b.factor, b.d)), b.step)
    b.r = minus(b.r, times(b.factor, b.image))
    cdef lane rr = square_of(times(b.scale, b.r))
    b.going = b.going & (rr > 16.0 * blur * blur * (b.initial + b.ss) + b.noise * b.noise)
    b.factor = rr


cdef inline void search(const Problem *problem, const Crew *live, bint fits) noexcept nogil:
    """The loop of `newton_step`."""
    cdef double blur = 2.0 ** -24 if fits else 2.0 ** -42
    cdef Crew crew = live[0]
    cdef Column *b
    for i in range(2 * (problem.n if fits else min(problem.n, problem.count)) + 2):
        count, crew.count = crew.count, 0
        for c in range(count):
            enlist(&crew, crew.columns[c], some(crew.columns[c].going))
        if not crew.count:
            break
        for c in range(crew.count):
            b = crew.columns[c]
            if i:
                b.d, b.rr = plus(b.r, times(b.factor / b.rr, b.d)), b.factor
            take_bearing(b, fits)
        for c in range(crew.count):
            if fits:
                times_hessian(problem, crew.columns[c])
            else:
                times_normals(problem, crew.columns[c])
        for c in range(crew.count):
            find_curve(crew.columns[c])
        for c in range(crew.count):
            bound_factor(crew.columns[c], blur, i == 0)
        for c in range(crew.count):
            extend_step(crew.columns[c], blur)


cdef inline void move_probe(Column *b) noexcept nogil:
    """Take the step that was found, or else three quarters of the last one back."""
    b.step = either(b.goes, b.step, times(spread(0.25), b.step))
    b.x = either(b.goes, plus(b.x, b.step), either(b.live, minus(b.x, times(spread(3.0), b.step)), b.x))


cdef inline lane nudged(lane entry, lane size, double i) noexcept nogil:
    cdef double t = 0.6180339887498949 * i + 1.0 / (i + 3.14159)
    return entry + size * (t - ((t + ROUNDER) - ROUNDER))


cdef inline void move_fit(const Problem *problem, Column *b) noexcept nogil:
    cdef lane size = NUDGE * b.gap / spread(sqrt(problem.n))
    cdef Triple step = Triple(nudged(b.step.x, size, 0.0), nudged(b.step.y, size, 1.0), b.step.z)
    if problem.n == 3:
        step.z = nudged(step.z, size, 2.0)
    b.step = either(b.is_new, step, b.step)
    b.last_misfit += pick(b.is_new, NUDGE * sqrt(problem.members) * b.gap, 0.0)
    b.origin, b.step = either(b.goes, b.x, b.origin), either(b.goes, b.step, times(spread(0.25), b.step))
    b.x = either(b.live, plus(b.origin, b.step), b.x)


cdef inline void take_step(const Problem *problem, const Crew *busy, double last, bint fits) noexcept nogil:
    """Evaluate, and move the rows that go on. Those at iteration `last` are left to the general loop."""
    cdef Crew live
    cdef Column *b
    live.count = 0
    for c in range(busy.count):
        evaluate(problem, busy.columns[c], fits)
    for c in range(busy.count):
        b = busy.columns[c]
        if fits:
            judge_fit(problem, b)
        else:
            judge_probe(problem, b)
        b.live = b.live & all_moderate(b.misfit) & (b.iterations < last)
        b.goes = b.goes & b.live
        b.is_new = unless(b.last_misfit > 0.0)
        b.last_misfit = pick(b.goes, b.misfit, b.last_misfit)
        enlist(&live, b, some(b.live))
    for c in range(live.count):
        begin_search(problem, live.columns[c], fits)
    search(problem, &live, fits)
    for c in range(live.count):
        if fits:
            move_fit(problem, live.columns[c])
        else:
            move_probe(live.columns[c])


cdef inline Feed feed_of(const Problem *problem, const double *data) noexcept nogil:
    """The problem's feed of these data. Data that have none are the same for all rows."""
    for f in range(problem.feed_count):
        if problem.feeds[f].target == data:
            return problem.feeds[f]
    return Feed(data, 0, 0, NULL)


cdef inline lane load_entry(const Feed *feed, const Py_ssize_t *rows, Py_ssize_t i) noexcept nogil:
    cdef lane entry = spread(0.0)
    for k in range(VW):
        (<double *>&entry)[k] = feed.source[rows[k] * feed.step + i]
    return entry


cdef inline Triple load_point(const Feed *feed, const Py_ssize_t *rows, Py_ssize_t n) noexcept nogil:
    cdef Triple point = Triple(load_entry(feed, rows, 0), load_entry(feed, rows, 1), spread(0.0))
    if n == 3:
        point.z = load_entry(feed, rows, 2)
    return point


cdef inline void advance(const Problem *problem, const Batch *batch, Queue *queue, bint fits) noexcept nogil:
    """Bring the next rows to the front."""
    cdef Column *b = &queue.front
    cdef Feed starts = Feed(batch.starts + batch.fed * problem.n, problem.n, 0, NULL)
    cdef Py_ssize_t fed[VW]
    cdef unsigned is_open = 0
    for k in range(VW):
        b.rows[k] = min(queue.head + k, batch.end - 1)
        fed[k] = b.rows[k] - batch.fed
        is_open |= (1u if b.rows[k] == queue.head + k and batch.status[b.rows[k]] == RUNNING else 0u) << k
    b.x, b.abs_error = load_point(&starts, fed, problem.n), load_entry(queue.feeds + 2 * problem.count, fed, 0)
    b.best = spread(INFINITY)
    b.live = b.best > 0.0
    for i in range(problem.count):
        b.spheres[i].center = load_point(queue.feeds + 2 * i, fed, problem.n)
        b.spheres[i].radius = load_entry(queue.feeds + 2 * i + 1, fed, 0)
        b.live = b.live & all_moderate(b.spheres[i].radius)
    if not fits:
        take_orbit_step(problem, b)
    queue.waiting, queue.head = is_open & lanes_of(b.live), queue.head + VW


cdef inline void refill(const Problem *problem, const Batch *batch, Queue *queue, Column *b, bint fits) noexcept nogil:
    """Give the lanes that are not live the next rows, while there are any."""
    cdef mask idle = unless(b.live)
    cdef unsigned lanes = lanes_of(idle)
    cdef Py_ssize_t words = <lane *>(b.spheres + problem.count) - <lane *>b
    b.step, b.status = either(idle, zero(), b.step), spread(0.0)
    b.last_misfit, b.misses = pick(idle, 0.0, b.last_misfit), pick(idle, 0.0, b.misses)
    b.credit, b.low = pick(idle, 4.0, b.credit), pick(idle, INFINITY, b.low)
    b.iterations = pick(idle, -1.0 if fits else 0.0, b.iterations)
    b.projections = pick(idle, 0.0 if fits else <double>problem.count, b.projections)
    b.live = b.live | idle
    while lanes:
        while not queue.waiting and queue.head < batch.end:
            advance(problem, batch, queue, fits)
        k = lowest_bit(lanes)
        lanes &= lanes - 1
        if not queue.waiting:
            memset(<char *>&b.live + k * (sizeof(mask) // VW), 0, sizeof(mask) // VW)
            continue
        source = lowest_bit(queue.waiting)
        queue.waiting &= queue.waiting - 1
        b.rows[k] = queue.front.rows[source]
        for i in range(words):
            (<double *>b)[i * VW + k] = (<double *>&queue.front)[i * VW + source]


cdef inline void retire(const Problem *problem, Batch *batch, const Column *b, bint fits) noexcept nogil:
    """Write the results of the rows that have just ended. They have not moved since."""
    cdef unsigned ended = lanes_of(b.status != 0.0)
    cdef Py_ssize_t n = problem.n, row
    cdef Triple p = b.x
    cdef lane apart
    if not fits:
        p = projection(b.spheres, b.x, &apart)
    while ended:
        k = lowest_bit(ended)
        row, ended = b.rows[k], ended & ended - 1
        for i in range(3):
            if i < n:
                batch.x[row * n + i] = (<double *>&p)[i * VW + k]
                batch.iterate[row * n + i] = (<const double *>&b.x)[i * VW + k]
        batch.residual[row] = (<const double *>&b.best)[k]
        batch.status[row] = <signed char>(<const double *>&b.status)[k]
        batch.iterations[row] = <Py_ssize_t>(<const double *>&b.iterations)[k]
        batch.projections[row] = <Py_ssize_t>(<const double *>&b.projections)[k]


cdef inline void run_rows(const Problem *problem, Batch *batch, bint fits) noexcept nogil:
    cdef Column columns[DEPTH]
    cdef Feed feeds[2 * MOST + 1]
    cdef Queue queue
    cdef Crew busy
    cdef const double *errors = &problem.abs_error
    cdef Py_ssize_t per_step = problem.count * (2 * problem.n + 3 if fits else 1)
    cdef double last = min(problem.max_iter, WINDOW - 1.0, problem.max_projections / per_step - 2.0)
    memset(columns, 0, sizeof(columns))
    queue.head, queue.waiting, queue.feeds = batch.next, 0, &feeds[0]
    for i in range(problem.count):
        feeds[2 * i] = feed_of(problem, center_of(problem.sets[i]))
        feeds[2 * i + 1] = feed_of(problem, radii_of(problem.sets[i]))
    if problem.feed_count:
        errors = problem.feeds[problem.feed_count - 1].target
    feeds[2 * problem.count] = feed_of(problem, errors)
    while last >= 1.0:
        busy.count = 0
        for c in range(DEPTH):
            retire(problem, batch, columns + c, fits)
            refill(problem, batch, &queue, columns + c, fits)
            enlist(&busy, columns + c, some(columns[c].live))
        if not busy.count:
            break
        take_step(problem, &busy, last, fits)


cdef inline flattened auto(const Problem *problem, const Space *s, Batch *batch, double *memory) noexcept nogil:
    run_rows(problem, batch, False)


cdef inline flattened fit(const Problem *problem, const Space *s, Batch *batch, double *memory) noexcept nogil:
    run_rows(problem, batch, True)


cdef inline void install(const Problem *problem, Step *step) noexcept nogil:
    cdef bint suits = 2 <= problem.n <= 3 <= problem.count <= MOST and not problem.convex and problem.rtol <= 1.0
    for i in range(problem.count if suits else 0):
        suits &= problem.sets[i].kind == Kind.SPHERE
    if suits and problem.step_kind == StepKind.AUTO:
        step.shortcut = auto
    elif suits and problem.step_kind == StepKind.LEAST_SQUARES and not keeps_first(problem):
        step.shortcut = fit
