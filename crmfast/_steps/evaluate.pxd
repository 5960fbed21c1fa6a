# The ways of evaluating a point that the steps share: projecting it, and measuring how far the sets are from meeting.

from libc.string cimport memcpy

from crmfast._core cimport Problem, Projector, Run, project, project_pair, reflect_pair
from crmfast._kinds cimport Kind
from crmfast._simd.signals cimport heed_signals
from crmfast._simd.vector cimport (
    COLUMNS, Space, W, add, any_of, block_size, copy, distance, dot, each, fill, first, get, lane, larger, last, mask,
    norm, pick, put, scale_for, splat, sums, take_roots, vec
)

ctypedef struct Sweep:  # of the first projection of a sweep: its norm, and what it may lack if it is inexact
    double[W] size, lack
    double spent  # the work since a look for Ctrl-C

ctypedef struct Gather:  # one set's part of a point of the product space, and the sums that it is added to
    const vec *x
    const vec *shadow
    const vec *d  # NULL if it is still to be taken from the shadow
    vec *p
    vec *shadows
    vec *displacements
    bint is_first


cdef inline void count_projections(Run *run, double projections) noexcept nogil:
    for k in range(W):
        run.progress.projections[k] += projections


cdef inline void free_p(Run *run) noexcept nogil:
    """Call before writing p: a single run keeps its best point by keeping the buffer."""
    if W == 1 and run.p == run.best:
        run.p, run.spare = run.spare, run.p


# Two sets

cdef inline int onto_a(Run *run, const vec *x, vec *p) except -1 nogil:
    return project(run.problem.sets[0], &run.space, x, p, run.u, run.u_norm, run.work)


cdef inline int onto_b(Run *run, const vec *x, vec *q) except -1 nogil:
    return project(run.problem.sets[1], &run.space, x, q, run.v, run.v_norm, run.work)


cdef inline void _products(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Run *run = <const Run *>context
    cdef vec u = each(run.scale, j) * run.u[j], v = each(run.scale, j) * run.v[j]
    terms[0] = u * v
    terms[1] = (u + v) * (u + v)


cdef inline mask sum_cancels(lane uu, lane uv, lane vv) noexcept nogil:
    """Whether |u + v|² must be summed entry by entry."""
    return 8.0 * (uu + 2.0 * uv + vv) < uu + vv


cdef inline mask normal_part_cancels(lane uv, lane vv, lane along) noexcept nogil:
    """Whether |w|² must be summed entry by entry, for w = v - along * u."""
    return 64.0 * (vv - along * uv) < vv


cdef inline void find_norm_bound(Run *run) noexcept nogil:
    """After `lead` and `follow`."""
    for k in range(W):
        run.norm_bound[k] = run.norm_bound[k] + 2.0 * run.u_norm[k] + run.v_norm[k]
        run.scale[k] = scale_for(run.norm_bound[k])


cdef inline void take_scaled_products(const Run *run, double *found) noexcept nogil:
    sums(&run.space, _products, run, 2, found)


cdef inline void relate(Run *run, double *found) noexcept nogil:
    """Find the products of u and v, given those of `follow`. They come from the lengths where that is accurate."""
    cdef double extreme[W]
    cdef lane scale, u_norm, v_norm, uu, uv, vv
    for k in range(W):
        extreme[k] = run.scale[k] - 1.0
    if any_of(extreme):
        take_scaled_products(run, found)
    for c in range(COLUMNS):
        scale = get(run.scale, c)
        u_norm, v_norm = scale * get(run.u_norm, c), scale * get(run.v_norm, c)
        uu, uv, vv = u_norm * u_norm, get(found, c), v_norm * v_norm
        if run.has_tilt:
            uv = v_norm * (scale * get(run.tilt, c))
        put(run.uu, c, uu)
        put(run.uv, c, uv)
        put(run.vv, c, vv)
        put(run.step_square, c, pick(sum_cancels(uu, uv, vv), get(&found[W], c), uu + 2.0 * uv + vv))


cdef inline void widen_gap(Run *run) noexcept nogil:
    """An inexact projection may stop short of its set, so its whole step counts."""
    if run.problem.sets[0].inexact:
        for k in range(W):
            run.gap[k] += run.u_norm[k]
    if run.problem.sets[1].inexact:
        for k in range(W):
            run.gap[k] += run.v_norm[k]


cdef inline int evaluate_in_turn(Run *run) except -1 nogil:
    return project_pair(run, run.x)


cdef inline int go_to_q(Run *run) except -1 nogil:
    copy(&run.space, run.q, run.x)
    return 0


# Many sets

cdef inline void sum_squares(Run *run, Py_ssize_t skipped) noexcept nogil:
    """Choose the scale, and make uu the sum of the scaled squares of the lengths, but for the first so many."""
    for k in range(W):
        run.scale[k], run.uu[k] = scale_for(run.norm_bound[k]), 0.0
    for i in range(skipped, run.problem.count):
        for k in range(W):
            run.uu[k] += (run.scale[k] * run.lengths[i * W + k]) * (run.scale[k] * run.lengths[i * W + k])


cdef inline int project_all(Run *run, const vec *x, vec *p, vec *scratch, vec *displacements) except -1 nogil:
    """Project x on every set. u = the sum of the displacements, and uu = the sum of their scaled squares.

    `displacements` is NULL, or has a block for each set.
    """
    cdef const Problem *problem = run.problem
    cdef const Space *s = &run.space
    cdef const Projector *shape
    cdef vec *target
    cdef vec *d
    cdef const double *apart
    cdef double length[2 * W]
    cdef double farthest[W]
    cdef double spent = 0.0
    fill(farthest, 0.0)
    for i in range(problem.count):
        shape, target = problem.sets[i], p if i == 0 else scratch
        d = displacements + i * block_size(s) if displacements != NULL else run.v if i else run.u
        if W == 1 and shape.inexact and run.step.project_inexact != NULL:  # it gives two lengths, as a family does
            run.step.project_inexact(run, shape, target, d, length)
            apart = &length[W]
        else:
            project(shape, s, x, target, d, length, run.work)
            apart = &length[W if shape.members else 0]
        if i:
            add(s, run.u, 1.0, d, run.u)
        else:
            copy(s, d, run.u)
            for k in range(W):
                run.gap[k] = 0.0 if shape.members else apart[k]
        if run.shadows != NULL:
            copy(s, target, run.shadows + i * block_size(s))
        for k in range(W):
            run.lengths[i * W + k] = length[k]
        if i or shape.members or shape.inexact:
            for k in range(W):
                farthest[k] = larger(farthest[k], apart[k])
        heed_signals(s, shape.cost, &spent)
    norm(s, x, run.norm_bound)
    for k in range(W):
        run.gap[k] = run.gap[k] + farthest[k]
        run.norm_bound[k] = run.norm_bound[k] + 2.0 * run.gap[k]
    sum_squares(run, 0)
    return 0


cdef inline bint only_delivers(const Projector *shape) noexcept nogil:
    """Whether its kernel leaves p to `deliver`, so that p may be NULL."""
    return shape.kind in (
        Kind.ONE_HOT, Kind.FOURIER, Kind.SEMIDEFINITE, Kind.DIAGONAL, Kind.SUBSPACE, Kind.COMPLEX_VALUES, Kind.TIED,
        Kind.ORTHOGONAL, Kind.SPECTRUM, Kind.LOW_RANK_SEMIDEFINITE
    )


cdef inline void gathering(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Gather *a = <const Gather *>context
    cdef vec x = a.x[j], shadow = a.shadow[j], d, apart = splat(0.0)
    d = shadow - x if a.d == NULL else a.d[j]
    if a.is_first:
        a.p[j], a.shadows[j], a.displacements[j] = shadow, shadow, d
    else:
        apart = shadow - a.p[j]
        a.shadows[j], a.displacements[j] = a.shadows[j] + shadow, a.displacements[j] + d
    terms[0], terms[1], terms[2] = x * x, apart * apart, d * d


cdef inline int project_product(Run *run, const vec *x, vec *step, vec *displacements) except -1 nogil:
    """Evaluate a point of the product space. step, which may be x, gets the projections; q and u get the sums.

    `displacements` is NULL, or if step is x it may have a block for each set. Lanes also leave the `lengths`.
    """
    cdef const Problem *problem = run.problem
    cdef const Space *s = &run.space
    cdef vec *block
    cdef vec *d
    cdef double[W] length, size
    cdef double found[3 * W]
    cdef double *apart = &found[W]
    cdef double spent = 0.0
    cdef Gather a, bare
    free_p(run)
    fill(run.gap, 0.0)
    fill(run.norm_bound, 0.0)
    for i in range(problem.count):
        block = step + i * block_size(s)
        d = run.v if displacements == NULL else displacements + i * block_size(s)
        a = Gather(x + i * block_size(s), block, d, run.p, run.q, run.u, i == 0)
        if x == step:
            norm(s, a.x, size)
        if x != step and only_delivers(problem.sets[i]):
            project(problem.sets[i], s, a.x, NULL, block, length, run.work)
            a.d = NULL
        else:
            project(problem.sets[i], s, a.x, block, d, length, run.work)
        if i and a.d == NULL:  # the same, compiled without the branches
            bare = Gather(a.x, block, NULL, run.p, run.q, run.u, False)
            sums(s, gathering, &bare, 3, found)
        else:
            sums(s, gathering, &a, 3, found)
        if i:
            take_roots(s, block, run.p, NULL, apart)
        if x != step:
            memcpy(size, found, sizeof(size))
            take_roots(s, a.x, NULL, NULL, size)
        if a.d == NULL:
            memcpy(length, &found[2 * W], sizeof(length))
            take_roots(s, block, a.x, NULL, length)
        if run.shadows != NULL:
            copy(s, block, run.shadows + i * block_size(s))
        if W > 1:
            memcpy(run.lengths + i * W, length, sizeof(length))
        for k in range(W):
            run.gap[k] = larger(run.gap[k], apart[k] + length[k] if problem.sets[i].inexact else apart[k])
            run.norm_bound[k] = larger(run.norm_bound[k], size[k] + 2.0 * length[k])
        heed_signals(s, problem.sets[i].cost, &spent)
    return 0


cdef inline void finish_step(Run *run, vec *step, vec *x) noexcept nogil:
    """After `project_product`, make step = Tx - x. Unless x is NULL, take that step instead of keeping it.

    It begins with the last block, which is still in the cache, and so leaves the first there for the next step.
    """
    cdef const Space *s = &run.space
    cdef Py_ssize_t size = block_size(s), blocks = run.problem.count, lo = first(s), hi = last(s)
    cdef const vec *total = run.q
    cdef vec *mean = run.u
    for i in range(blocks - 1, -1, -1):
        for j in range(lo, hi):
            if i == blocks - 1:
                mean[j] = (total[j] + mean[j]) / splat(blocks)
            if x == NULL:
                step[i * size + j] = mean[j] - step[i * size + j]
            else:
                x[i * size + j] = x[i * size + j] + (mean[j] - step[i * size + j])


cdef inline int reflect_product(Run *run, const vec *x, vec *step) except -1 nogil:
    project_product(run, x, step, NULL)
    finish_step(run, step, NULL)
    return 0


cdef inline int evaluate_all(Run *run) except -1 nogil:
    free_p(run)
    count_projections(run, run.problem.members)
    return project_all(run, run.x, run.p, run.q, NULL)


cdef inline int visit(Run *run, Sweep *sweep, Py_ssize_t i, const vec *x) except -1 nogil:
    """Project x, which may be q, on set i of a sweep from set 0. It leaves q, v and v_norm, and the gap so far.

    p is the projection on the first set. Any point of another set bounds the distance from p to that set, so the gap is
    the largest distance from p to a projection. An inexact projection may stop short of its set, so its step counts.
    """
    cdef const Projector *shape = run.problem.sets[i]
    cdef double apart[W]
    project(shape, &run.space, x, run.q, run.v, run.v_norm, run.work)
    count_projections(run, 1.0)
    if run.shadows != NULL:
        copy(&run.space, run.q, run.shadows + i * block_size(&run.space))
    if i == 0:
        sweep.spent = 0.0
        free_p(run)
        copy(&run.space, run.q, run.p)
        norm(&run.space, run.p, sweep.size)
        for k in range(W):
            run.gap[k] = sweep.lack[k] = run.v_norm[k] if shape.inexact else 0.0
            run.norm_bound[k] = sweep.size[k] + 2.0 * run.v_norm[k]
        return 0
    heed_signals(&run.space, shape.cost, &sweep.spent)
    distance(&run.space, run.q, run.p, apart)
    for k in range(W):
        short = run.v_norm[k] if shape.inexact else 0.0
        run.gap[k] = larger(run.gap[k], sweep.lack[k] + (apart[k] + short))
        run.norm_bound[k] = larger(run.norm_bound[k], sweep.size[k] + apart[k] + 2.0 * run.v_norm[k])
    return 0


# Any number of sets

cdef inline int find_step(Run *run, const vec *x, vec *step) except -1 nogil:
    """Evaluate x and write Douglas-Rachford's step Tx - x. Both have as many blocks as the iterate."""
    if run.problem.pair:
        reflect_pair(run, x)
        add(&run.space, run.u, 1.0, run.v, step)
    else:
        reflect_product(run, x, step)
        count_projections(run, run.problem.members)
    return 0


cdef inline void add_blocks(const Run *run, const vec *x, double factor, const vec *y, vec *out) noexcept nogil:
    cdef Py_ssize_t block = block_size(&run.space)
    for b in range(run.step.blocks):
        add(&run.space, x + b * block, factor, y + b * block, out + b * block)


cdef inline void dot_blocks(const Run *run, const vec *x, const vec *y, const double *scale,
                            double *out) noexcept nogil:
    cdef Py_ssize_t block = block_size(&run.space)
    cdef double part[W]
    fill(out, 0.0)
    for b in range(run.step.blocks):
        dot(&run.space, x + b * block, y + b * block, scale, part)
        for k in range(W):
            out[k] += part[k]


cdef inline void note_runaway(const Run *run, const Projector *shape, const vec *shadow, double *stayed) noexcept nogil:
    """A set that is not convex may come back anywhere: its far shadow says nothing unless it has stayed near."""
    cdef double size[W]
    if not shape.convex:
        norm(&run.space, shadow, size)
        for k in range(W):
            stayed[k] = stayed[k] if size[k] <= 1024.0 * run.progress.best_norm_bound[k] else 0.0


cdef inline int test_separation(Run *run, const vec *step, vec *far, double reach, double *along) except -1 nogil:
    """The part along `step`, as a multiple of it, of the step at x + reach * step: near 1 if the sets lie apart.

    Two sets need no block for `far`, and `step` may be p.
    """
    cdef double[W] scale, square, stayed
    for k in range(W):
        scale[k], stayed[k] = scale_for(run.progress.best_norm_bound[k]), 1.0
    if run.problem.pair:
        far = run.q
        add(&run.space, run.x, reach, step, far)
        onto_a(run, far, far)
        note_runaway(run, run.problem.sets[0], far, stayed)
        add(&run.space, far, 1.0, run.u, far)
        onto_b(run, far, far)
        note_runaway(run, run.problem.sets[1], far, stayed)
        add(&run.space, run.u, 1.0, run.v, far)
    else:
        add_blocks(run, run.x, reach, step, far)
        reflect_product(run, far, far)
    dot_blocks(run, step, far, scale, along)
    dot_blocks(run, step, step, scale, square)
    for k in range(W):
        along[k] = stayed[k] * along[k] / square[k]
    return 0
