# Dykstra's algorithm with a safeguarded Anderson acceleration, for one point. reference/_dykstra.py explains it.
#
# A *stack* has one block for each set but the first.

from libc.math cimport sqrt

from crmfast._core cimport Problem, Run, Step
from crmfast._simd.vector cimport (
    Space, W, add, block_size, clear, copy, distance, dot, dot_shared, fill, first, larger, last, norm, scale_for, vec
)
from crmfast._steps.evaluate cimport Sweep, visit
from crmfast._steps.run cimport noise_at

cdef enum:
    DEPTH = 5  # pairs of differences that Anderson's method keeps
    RETREATS = 3
    POLISHES = 16

ctypedef struct State:
    double first_norm_bound
    double dual, pace  # of the last sweep that was accepted
    double stride, pairs, misses, leapt
    double norm_bound, away  # of the last sweep, and its |p - x0|; `evaluate` finds these again, so they are not kept

cdef enum:  # saved stacks, after one block for x0
    MOVES, LAST_MOVES, LAST_CHANGE, BASIS, IMAGES = BASIS + DEPTH, STACKS = IMAGES + DEPTH


cdef inline Py_ssize_t height(const Run *run) noexcept nogil:
    return (run.problem.count - 1) * block_size(&run.space)


cdef inline vec *saved(const Run *run, Py_ssize_t stack) noexcept nogil:
    return run.saved + block_size(&run.space) + stack * height(run)


cdef inline double product(const Run *run, const vec *x, const vec *y, double scale, Py_ssize_t blocks) noexcept nogil:
    cdef double[W] scales, part
    cdef double total = 0.0
    fill(scales, scale)
    for b in range(blocks):
        at = b * block_size(&run.space)
        if scale == 1.0:
            dot_shared(&run.space, x + at, <const double *>(y + at), part)
        else:
            dot(&run.space, x + at, y + at, scales, part)
        total += part[0]
    return total


cdef inline double inner(const Run *run, const vec *x, const vec *y) noexcept nogil:
    return product(run, x, y, 1.0, run.problem.count - 1)


cdef inline double length(const Run *run, const vec *x, double scale) noexcept nogil:
    return sqrt(product(run, x, x, scale, run.problem.count - 1)) / scale


cdef inline void combine(const Run *run, const vec *x, double factor, const vec *y, vec *out) noexcept nogil:
    cdef Py_ssize_t block = block_size(&run.space)
    for b in range(run.problem.count - 1):
        add(&run.space, x + b * block, factor, y + b * block, out + b * block)


cdef inline void divide(const Run *run, const vec *x, double divisor, double scale, vec *out) noexcept nogil:
    cdef Py_ssize_t block = block_size(&run.space)
    cdef double inverse = 1.0 / (scale * divisor)
    for b in range(run.problem.count - 1):
        for j in range(first(&run.space), last(&run.space)):
            out[b * block + j] = inverse * (scale * x[b * block + j])


cdef inline void keep(const Run *run, const vec *x, vec *out) noexcept nogil:
    for b in range(run.problem.count - 1):
        copy(&run.space, x + b * block_size(&run.space), out + b * block_size(&run.space))


cdef inline int polish(Run *run) except -1 nogil:
    cdef Sweep sweep
    copy(&run.space, run.p, run.q)
    for _ in range(POLISHES):
        for i in range(run.problem.count):
            visit(run, &sweep, i, run.q)
        if run.gap[0] <= noise_at(run.problem, run.norm_bound[0]):
            break
    return 0


cdef inline int evaluate(Run *run) except -1 nogil:
    """One sweep. `move` finds its displacements in the first extra stack."""
    cdef State *state = <State *>run.state
    cdef Sweep sweep
    cdef const Space *s = &run.space
    cdef const vec *x0 = run.saved if run.progress.iterations[0] else run.x
    cdef double size[W]
    cdef vec *moves = saved(run, MOVES)
    cdef double square = 0.0
    copy(s, x0, run.q)
    for b in range(run.problem.count - 1):
        if not run.progress.iterations[0]:  # in a batch they are those of the row before
            clear(s, moves + b * block_size(s))
        add(s, run.q, 1.0, moves + b * block_size(s), run.q)
    for i in range(run.problem.count):
        if i:
            add(s, run.q, -1.0, moves + (i - 1) * block_size(s), run.q)
        visit(run, &sweep, i, run.q)
        if i:
            copy(s, run.v, run.extra + (i - 1) * block_size(s))
        run.lengths[i] = run.v_norm[0]
    scale = scale_for(run.norm_bound[0])
    for i in range(run.problem.count):
        square += (scale * run.lengths[i]) * (scale * run.lengths[i])
    pull = sqrt(square) / scale
    run.norm_bound[0] = state.norm_bound = run.norm_bound[0] + pull
    distance(s, run.p, x0, &state.away)
    bearable = 16.0 * (state.away + run.gap[0])
    if pull > bearable > 0.0:
        run.gap[0] *= pull / bearable
    elif run.gap[0] <= noise_at(run.problem, run.norm_bound[0]):
        norm(s, run.p, size)
        if pull > size[0]:
            polish(run)
            run.gap[0] = larger(run.gap[0], noise_at(run.problem, state.norm_bound) / 128.0)
    return 0


cdef inline double find_dual(Run *run, const vec *moves, const vec *change, double scale) noexcept nogil:
    cdef const Space *s = &run.space
    cdef double support = 0.0, away = scale * (<State *>run.state).away
    clear(s, run.u)
    for b in range(run.problem.count - 1):
        add(s, run.u, 1.0, change + b * block_size(s), run.u)
        support += product(run, moves + b * block_size(s), run.u, scale, 1)
    return 0.5 * (product(run, run.u, run.u, scale, 1) - away * away) - support


cdef inline void take_out(const Run *run, Py_ssize_t pair, const vec *x, const vec *image, vec *rest,
                          vec *rest_image) noexcept nogil:
    """Subtract from x its part along one of Anderson's directions, and as much of that one's image from its own."""
    cdef const vec *direction = saved(run, BASIS + pair)
    cdef const vec *its_image = saved(run, IMAGES + pair)
    cdef Py_ssize_t block = block_size(&run.space)
    cdef double part = inner(run, direction, x)
    for b in range(run.problem.count - 1):
        for j in range(b * block + first(&run.space), b * block + last(&run.space)):
            rest[j] = x[j] - part * direction[j]
            rest_image[j] = image[j] - part * its_image[j]


cdef inline Py_ssize_t learn(Run *run, const vec *moves, const vec *change, double least, double noise,
                             double scale) noexcept nogil:
    """Add the differences from the last sweep to Anderson's pairs, and return how many there are."""
    cdef Py_ssize_t pairs = <Py_ssize_t>(<State *>run.state).pairs % DEPTH
    cdef vec *difference = saved(run, LAST_CHANGE)
    cdef vec *image = saved(run, LAST_MOVES)
    cdef vec *rest
    cdef vec *rest_image
    combine(run, change, -1.0, difference, difference)
    combine(run, moves, -1.0, image, image)
    rest, rest_image = difference, image
    for i in range(pairs):
        take_out(run, i, rest, rest_image, saved(run, BASIS + pairs), saved(run, IMAGES + pairs))
        rest, rest_image = saved(run, BASIS + pairs), saved(run, IMAGES + pairs)
    whole = length(run, difference, scale)
    size = length(run, rest, scale) if pairs else whole
    if size <= 1e-4 * whole + noise:
        pairs, size, rest, rest_image = 0, whole, difference, image
    if not size > least:
        return pairs
    divide(run, rest, size, scale, saved(run, BASIS + pairs))
    divide(run, rest_image, size, scale, saved(run, IMAGES + pairs))
    return pairs + 1


cdef inline void retreat(Run *run) noexcept nogil:
    cdef State *state = <State *>run.state
    cdef vec *moves = saved(run, MOVES)
    state.misses += 1.0
    state.stride *= 0.25
    if state.misses <= RETREATS:
        combine(run, moves, -1.0, saved(run, LAST_MOVES), moves)
        combine(run, saved(run, LAST_MOVES), 0.25, moves, moves)
    else:
        keep(run, saved(run, LAST_MOVES), moves)
        state.pairs = state.leapt = 0.0


cdef inline int move(Run *run) except -1 nogil:
    cdef State *state = <State *>run.state
    cdef const vec *found = run.extra
    cdef vec *change = run.extra + height(run)
    cdef vec *moves = saved(run, MOVES)
    cdef bint new = run.progress.iterations[0] == 0.0
    cdef Py_ssize_t pairs = 0
    cdef double stride = 0.0, norm_bound = state.norm_bound, noise = noise_at(run.problem, norm_bound)
    if new:
        copy(&run.space, run.x, run.saved)
        state.first_norm_bound = norm_bound
    copy(&run.space, run.q, run.x)
    combine(run, found, -1.0, moves, change)
    scale = scale_for(state.first_norm_bound)
    pace, dual = length(run, change, scale), find_dual(run, found, change, scale)
    gain, blur = state.dual - dual, (scale * noise) * (scale * norm_bound)
    if state.leapt and not (
        gain >= 0.125 * (scale * pace) * (scale * pace) + blur
        or (gain >= -blur and pace <= state.pace + 0.5 * noise)
    ):
        retreat(run)
        return 0
    if norm_bound > 1073741824.0 * state.first_norm_bound:
        return 0
    if not new:
        pairs = learn(run, found, change, noise + 1e-6 * pace, noise, scale)
        if pace > 0.99 * state.pace and pace > 4.0 * noise:
            stride = 4.0 * state.stride + 1.0
    keep(run, found, saved(run, LAST_MOVES))
    keep(run, change, saved(run, LAST_CHANGE))
    for i in range(pairs):
        take_out(run, i, change, moves if i else found, change, moves)
    if stride or not pairs:
        combine(run, moves if pairs else found, stride, change, moves)
    state.dual, state.pace, state.stride = dual, pace, stride
    state.pairs, state.misses, state.leapt = pairs, 0.0, pairs + stride
    return 0


cdef inline void set_up_dykstra(const Problem *problem, Step *step) noexcept nogil:
    step.evaluate, step.move, step.projects_all = evaluate, move, True
    step.state_size, step.kept_size, step.one_point = sizeof(State) // sizeof(double), 7, True
    step.saved, step.extra = 1 + STACKS * (problem.count - 1), 2 * (problem.count - 1)
