# Douglas-Rachford in the product space with a block for each row of a polyhedron, in O(m + n) memory.
#
# Row i's block always has the form c + t_i a_i, for one point c. x is the mean of all blocks, and each step evaluates
# the mean of their projections.

from crmfast._core cimport Problem, Projector, Run, Step, project
from crmfast._kernels.polyhedron cimport project_each_row
from crmfast._simd.vector cimport Space, W, add, block_size, clear, copy, first, last, splat, vec
from crmfast._steps.evaluate cimport count_projections, free_p, project_all

ctypedef struct Options:
    double relax

# The saved blocks are c and then, set by set, its block or its t, n to a block. The extra blocks are the mean of the
# projections and then, in the same places, a set's projection or the t of a family's projections.


cdef inline Py_ssize_t blocks_of(const Projector *shape) noexcept nogil:
    return (shape.members + shape.n - 1) // shape.n if shape.members else 1


cdef inline int evaluate(Run *run) except -1 nogil:
    cdef const Space *s = &run.space
    cdef const Projector *shape
    cdef vec *c = run.saved
    cdef vec *mean = run.extra
    cdef Py_ssize_t at = block_size(s)
    cdef bint new = run.progress.iterations[0] == 0.0
    cdef double length[W]
    if new:
        copy(s, run.x, c)
    clear(s, mean)
    for i in range(run.problem.count):
        shape = run.problem.sets[i]
        if shape.members:
            for b in range(blocks_of(shape)):
                clear(s, run.extra + at + b * block_size(s))
                if new:
                    clear(s, run.saved + at + b * block_size(s))
            project_each_row(shape, s, c, <double *>(run.saved + at), <double *>(run.extra + at), mean, run.work)
            add(s, mean, shape.members, c, mean)
        else:
            if new:
                copy(s, run.x, run.saved + at)
            project(shape, s, run.saved + at, run.extra + at, run.v, length, run.work)
            add(s, mean, 1.0, run.extra + at, mean)
        at += blocks_of(shape) * block_size(s)
    for j in range(first(s), last(s)):
        mean[j] = mean[j] / splat(run.problem.members)
    free_p(run)
    count_projections(run, 2.0 * run.problem.members)
    return project_all(run, mean, run.p, run.q, NULL)


cdef inline int move(Run *run) except -1 nogil:
    """Each block gains relax times the mean of the reflections, less its own projection."""
    cdef const Space *s = &run.space
    cdef const Projector *shape
    cdef const vec *mean = run.extra
    cdef double relax = (<const Options *>run.problem.options).relax
    cdef Py_ssize_t at = block_size(s)
    for j in range(first(s), last(s)):
        run.u[j] = mean[j] + (mean[j] - run.x[j])
        run.x[j] = run.x[j] + relax * (mean[j] - run.x[j])
        run.saved[j] = run.saved[j] + relax * (run.u[j] - run.saved[j])
    for i in range(run.problem.count):
        shape = run.problem.sets[i]
        for _ in range(blocks_of(shape)):
            if shape.members:
                add(s, run.saved + at, -relax, run.extra + at, run.saved + at)
            else:
                for j in range(first(s), last(s)):
                    run.saved[at + j] = run.saved[at + j] + relax * (run.u[j] - run.extra[at + j])
            at += block_size(s)
    return 0


cdef inline void set_up_dr(const Problem *problem, Step *step) noexcept nogil:
    step.evaluate, step.move, step.saved = evaluate, move, 1
    for i in range(problem.count):
        step.saved += blocks_of(problem.sets[i])
    step.extra, step.one_point, step.one_thread = step.saved, True, True
