# Methods that take the sets in turn: cyclic projections, centralized CRM and block-wise CRM.
#
# With many sets `evaluate` is the whole sweep, and `move` only takes the point where it ended.

from crmfast._core cimport COLINEAR, Problem, Projector, Run, Step, has_own, normal_of, project
from crmfast._kinds cimport Kind
from crmfast._simd.signals cimport heed_signals
from crmfast._simd.vector cimport (
    EPSILON, Space, W, add, any_of, block_size, clear, copy, copy_where, datum, dot, each, fill, first, last, norm,
    scale_for, splat, sums, vec, where
)
from crmfast._steps.evaluate cimport Sweep, count_projections, evaluate_in_turn, go_to_q, visit
from crmfast._steps.run cimport noise_in

ctypedef struct BlockOptions:
    double size  # the sets in a block

ctypedef struct Parts:
    const vec *x
    const vec *y
    const vec *z


# Cyclic projections

cdef inline int cyclic_evaluate(Run *run) except -1 nogil:
    cdef Sweep sweep
    for i in range(run.problem.count):
        visit(run, &sweep, i, run.q if i else run.x)
    return 0


cdef inline void set_up_cyclic(const Problem *problem, Step *step) noexcept nogil:
    step.evaluate, step.move, step.projects_all = cyclic_evaluate, go_to_q, True


# Centralized CRM: arXiv:2111.07022, and for many sets doi:10.1007/s10589-023-00516-w

cdef inline int centralize(Run *run, const Projector *a, const Projector *b) except -1 nogil:
    """From y in q, go to z = (y + P_A y) / 2 and on to the circumcenter of z, R_A z and R_B z, in q again.

    P_A z = P_A y, so u = P_A z - z costs no projection.
    """
    cdef const Space *s = &run.space
    cdef vec *z = run.q
    cdef vec *u = run.u
    cdef vec *v = run.v
    cdef vec *w = run.extra
    cdef double[W] u_norm, v_norm, scale, noise, uv, along, ww, rise, proper
    project(a, s, z, w, u, u_norm, run.work)
    for j in range(first(s), last(s)):
        u[j] = 0.5 * u[j]
        z[j] = z[j] + u[j]
    project(b, s, z, w, v, v_norm, run.work)
    count_projections(run, 2.0)
    norm(s, z, noise)
    for k in range(W):
        norm_bound = noise[k] + u_norm[k] + v_norm[k]
        scale[k] = scale_for(norm_bound)
        noise[k] = 8.0 * EPSILON * (scale[k] * norm_bound)
        u_norm[k], v_norm[k] = 0.5 * scale[k] * u_norm[k], scale[k] * v_norm[k]
    dot(s, u, v, scale, uv)
    for k in range(W):
        along[k] = uv[k] / (u_norm[k] * u_norm[k]) if u_norm[k] > noise[k] else 0.0
    for j in range(first(s), last(s)):
        w[j] = v[j] - each(along, j) * u[j]
    dot(s, w, w, scale, ww)
    for k in range(W):
        vv = v_norm[k] * v_norm[k]
        proper[k] = 1.0 if (u_norm[k] > noise[k]) & (ww[k] > noise[k] * noise[k]) & (ww[k] > COLINEAR * vv) else 0.0
        rise[k] = (vv - uv[k]) / ww[k]
    for j in range(first(s), last(s)):
        z[j] = z[j] + (u[j] + where(proper, j, each(rise, j) * w[j], v[j]))
    return 0


cdef inline int pair_move(Run *run) except -1 nogil:
    centralize(run, run.problem.sets[0], run.problem.sets[1])
    return go_to_q(run)


cdef inline int successive_evaluate(Run *run) except -1 nogil:
    cdef const Problem *problem = run.problem
    cdef const Projector *neighbour
    cdef Sweep sweep
    for i in range(problem.count):
        neighbour = problem.sets[(i + 1) % problem.count]
        visit(run, &sweep, i, run.q if i else run.x)
        project(neighbour, &run.space, run.q, run.q, run.v, run.v_norm, run.work)
        count_projections(run, 1.0)
        centralize(run, problem.sets[i], neighbour)
    return 0


cdef inline void set_up_centralized(const Problem *problem, Step *step) noexcept nogil:
    step.extra = 1
    if problem.pair:
        step.evaluate, step.move = evaluate_in_turn, pair_move
    else:
        step.evaluate, step.move = successive_evaluate, go_to_q


# Block-wise CRM, arXiv:1902.10866.
#
# The circumcenter of x, R₁x, R₂R₁x, ... is the point nearest to x on the bisectors of consecutive points. The center
# is kept on the bisectors so far, and moves to the next along the part of its normal that is normal to theirs.

cdef inline Py_ssize_t sets_in_block(const Problem *problem) noexcept nogil:
    return <Py_ssize_t>min((<const BlockOptions *>problem.options).size, <double>problem.count)


cdef inline void height_term(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Parts *a = <const Parts *>context
    terms[0] = (a.x[j] - a.y[j]) * a.z[j]


cdef inline void orthogonalize(const Space *s, vec *w, const vec *basis, Py_ssize_t count) noexcept nogil:
    """Take out of w its parts along orthonormal blocks, some of which may be zero. Once is not accurate enough."""
    cdef double[W] one, part
    fill(one, 1.0)
    for _ in range(2):
        for b in range(count):
            dot(s, w, basis + b * block_size(s), one, part)
            for j in range(first(s), last(s)):
                w[j] = w[j] - each(part, j) * basis[b * block_size(s) + j]


cdef inline Py_ssize_t meet_bisector(Run *run, const Projector *shape, double *rank, Py_ssize_t used) noexcept nogil:
    """Move the center to the bisector of the last reflection. Return how many blocks of the basis are now in use."""
    cdef const Space *s = &run.space
    cdef vec *center = run.extra
    cdef vec *basis = run.extra + 2 * block_size(s)
    cdef const double *normal = normal_of(shape) if shape.kind == Kind.HYPERPLANE else NULL
    cdef vec *unit = run.v
    cdef vec *w = run.u
    cdef Parts parts = Parts(run.q, center, unit)
    cdef double blur[W]  # the error of the unit normal
    cdef double[W] moved, height, rest, new, here
    cdef Py_ssize_t lowest = used
    for k in range(W):
        noise = noise_in(run, k, run.norm_bound[k])
        moved[k] = 1.0 if (normal != NULL) | (run.v_norm[k] > noise) else 0.0
        blur[k] = 0.0 if normal != NULL else noise / run.v_norm[k]
    for j in range(first(s), last(s)):  # a hyperplane is its own bisector, even for a point that lies on it
        if normal != NULL:
            unit[j] = datum(normal, j, has_own(shape))
        else:
            unit[j] = where(moved, j, unit[j] / each(run.v_norm, j), splat(0.0))
        w[j] = unit[j]
    sums(s, height_term, &parts, 1, height)
    orthogonalize(s, w, basis, used)
    norm(s, w, rest)
    for k in range(W):
        new[k] = moved[k] if (rest[k] > 1.5e-8 + 16.0 * blur[k]) & (rank[k] < s.n) else 0.0
        height[k] = height[k] / rest[k] if new[k] else height[k]
        lowest = min(lowest, <Py_ssize_t>rank[k])
    for j in range(first(s), last(s)):  # a dependent bisector is simply projected on
        w[j] = where(new, j, w[j] / each(rest, j), unit[j])
        center[j] = center[j] + each(height, j) * w[j]
    for b in range(lowest, used + 1):
        for k in range(W):
            here[k] = new[k] if rank[k] == b else 0.0
        if b == used and any_of(here):
            clear(s, basis + b * block_size(s))
            used += 1
        copy_where(s, here, w, basis + b * block_size(s))
    for k in range(W):
        rank[k] += new[k]
    return used


cdef inline int block_evaluate(Run *run) except -1 nogil:
    cdef const Space *s = &run.space
    cdef vec *center = run.extra
    cdef vec *reflection = run.extra + block_size(s)
    cdef Py_ssize_t size = sets_in_block(run.problem), used = 0
    cdef double rank[W]
    cdef Sweep sweep
    copy(s, run.x, center)
    for i in range(run.problem.count):
        if i % size == 0:
            copy(s, center, reflection)
            fill(rank, 0.0)
            used = 0
        visit(run, &sweep, i, reflection)
        add(s, run.q, 1.0, run.v, reflection)
        used = meet_bisector(run, run.problem.sets[i], rank, used)
        heed_signals(s, 8.0 * used * s.n, &sweep.spent)
    return 0


cdef inline int block_move(Run *run) except -1 nogil:
    copy(&run.space, run.extra, run.x)
    return 0


cdef inline void set_up_blockwise(const Problem *problem, Step *step) noexcept nogil:
    step.evaluate, step.move, step.projects_all = block_evaluate, block_move, True
    step.extra = 2 + min(sets_in_block(problem), problem.n)
    step.overhead = 8.0 * problem.count * (step.extra - 2) * (problem.n + 20)
    step.one_thread = step.overhead >= 1e9  # threads that share a point cannot be interrupted within a step
    for i in range(problem.count - 1, -1, -1):
        if not problem.sets[i].affine:
            step.refused = 1 + i
