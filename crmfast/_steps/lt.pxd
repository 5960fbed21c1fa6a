# Lindstrom's L_T, arXiv:2001.10784: two steps of Douglas-Rachford, and a leap to the center of their spiral.
#
# The extra blocks hold the two steps and, with project_first, P_B x.

from crmfast._core cimport COLINEAR, Problem, Run, Step
from crmfast._simd.vector cimport EPSILON, Space, W, add, block_size, copy, each, first, last, scale_for, splat, vec
from crmfast._steps.evaluate cimport add_blocks, count_projections, dot_blocks, find_step, onto_b, test_separation

ctypedef struct Options:
    double project_first


cdef inline vec *extra(const Run *run, Py_ssize_t points) noexcept nogil:
    return run.extra + points * run.step.blocks * block_size(&run.space)


cdef inline int evaluate(Run *run) except -1 nogil:
    cdef const Space *s = &run.space
    cdef vec *origin = extra(run, 2)
    cdef double count = run.step.blocks
    if not (<const Options *>run.problem.options).project_first:
        return find_step(run, run.x, run.extra)
    if run.problem.pair:
        onto_b(run, run.x, origin)
        count_projections(run, 1.0)
        return find_step(run, origin, run.extra)
    copy(s, run.x, origin)
    for b in range(1, run.step.blocks):
        add(s, origin, 1.0, run.x + b * block_size(s), origin)
    for j in range(first(s), last(s)):
        origin[j] = origin[j] / splat(count)
    for b in range(run.step.blocks):
        copy(s, origin, run.extra + b * block_size(s))
    return find_step(run, run.extra, run.extra)


cdef inline int move(Run *run) except -1 nogil:
    """Go to Tx + (v·v / w·w) w, for the part w of the second step v that is normal to the first, u; else to T²x."""
    cdef const Space *s = &run.space
    cdef Py_ssize_t block = block_size(s)
    cdef vec *u = run.extra
    cdef vec *v = extra(run, 1)
    cdef vec *w = u
    cdef double[W] scale, noise, uu, along, vv, ww, rise, plain
    cdef bint proper
    if (<const Options *>run.problem.options).project_first:
        for b in range(run.step.blocks):
            add(s, extra(run, 2), 1.0, u + b * block, run.x + b * block)
    else:
        add_blocks(run, run.x, 1.0, u, run.x)
    find_step(run, run.x, v)
    for k in range(W):
        scale[k] = scale_for(run.norm_bound[k])
        noise[k] = 8.0 * EPSILON * (scale[k] * run.norm_bound[k])
    dot_blocks(run, u, u, scale, uu)
    dot_blocks(run, u, v, scale, along)
    dot_blocks(run, v, v, scale, vv)
    for k in range(W):
        along[k] = along[k] / uu[k] if uu[k] > noise[k] * noise[k] else 0.0
    for b in range(run.step.blocks):
        for j in range(first(s), last(s)):
            w[b * block + j] = v[b * block + j] - each(along, j) * u[b * block + j]
    dot_blocks(run, w, w, scale, ww)
    for k in range(W):
        proper = (ww[k] > noise[k] * noise[k]) & (ww[k] > COLINEAR * vv[k])
        rise[k], plain[k] = vv[k] / ww[k] if proper else 0.0, 0.0 if proper else 1.0
    for b in range(run.step.blocks):
        for j in range(first(s), last(s)):
            run.x[b * block + j] = run.x[b * block + j] + (
                each(rise, j) * w[b * block + j] + each(plain, j) * v[b * block + j]
            )
    return 0


cdef inline int separation(Run *run, double reach, double *along) except -1 nogil:
    return test_separation(run, run.extra, extra(run, 1), reach, along)


cdef inline void set_up_lt(const Problem *problem, Step *step) noexcept nogil:
    step.evaluate, step.move, step.test_separation = evaluate, move, separation
    step.blocks = 1 if problem.pair else problem.count
    step.extra = 2 * step.blocks + (1 if (<const Options *>problem.options).project_first else 0)
