# The test for a run that has stopped improving. Twin: `StallTest` in reference/_stall.py.

from libc.math cimport fabs
from libc.string cimport memcpy

from crmfast._core cimport FAR, MAX_ITER, NEARER, RUNNING, SLOW, STALLED, Problem, Progress, Run
from crmfast._simd.vector cimport W, any_of, block_size, fill, position, sums, vec
from crmfast._steps.run cimport noise_in

ctypedef struct ChecksumArgs:
    const vec *x
    double offset


cdef inline void weighted(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const ChecksumArgs *a = <const ChecksumArgs *>context
    terms[0] = a.x[j] / (position(j) + a.offset)


cdef inline void checksum(const Run *run, double *out) noexcept nogil:
    """A weighted sum of x. With the norm bound, it tells whether x has moved, and spares a copy of x."""
    cdef ChecksumArgs block
    cdef double part[W]
    fill(out, 0.0)
    for b in range(run.step.blocks + run.step.watched):
        block = ChecksumArgs(run.x + b * block_size(&run.space), 3.14159 + b)
        sums(&run.space, weighted, &block, 1, part)
        for k in range(W):
            out[k] += part[k]


cdef inline int evaluate_again(Run *run) except -1 nogil:
    cdef double projections[W]
    memcpy(projections, run.progress.projections, sizeof(projections))
    run.step.evaluate(run)
    memcpy(run.progress.projections, projections, sizeof(projections))
    return 0


cdef inline bint is_behind(const Run *run, Py_ssize_t k) noexcept nogil:
    cdef const Problem *problem = run.problem
    cdef const Progress *progress = &run.progress
    cdef long long steps = <long long>progress.iterations[k]
    if not steps >= problem.patience > 0.0 or steps & (steps - 1):
        return False
    noise = noise_in(run, k, progress.best_norm_bound[k])
    return progress.best[k] > max(problem.pace * progress.tested_best[k], 2.0 * noise)


cdef inline int keep_separate(Run *run, double reach, double *suspects) except -1 nogil:
    """Clear the flags of the lanes whose sets do not appear to lie apart."""
    cdef Progress *progress = &run.progress
    cdef double[W] along, projections
    if not any_of(suspects):
        return 0
    memcpy(projections, progress.projections, sizeof(projections))
    run.step.test_separation(run, reach, along)
    run.step.evaluate(run)  # the separation test took its buffers
    for k in range(W):
        progress.projections[k] = progress.projections[k] + run.problem.members if suspects[k] else projections[k]
        suspects[k] = suspects[k] if 0.5 <= along[k] <= 2.0 else 0.0
    return 0


cdef inline int test_stall(Run *run, const double *due) except -1 nogil:
    """Of the lanes that have stopped improving, end those that rounding holds, that stand still or that drift apart."""
    cdef const Problem *problem = run.problem
    cdef Progress *progress = &run.progress
    cdef double[W] slow, found
    for k in range(W):
        if due[k] and is_behind(run, k):
            run.status[k] = SLOW
        slow[k] = due[k] if progress.best[k] > 0.999 * progress.tested_best[k] else 0.0
        slow[k] = slow[k] if progress.tested_at[k] > 0.0 else 0.0
        progress.tested_at[k] = progress.iterations[k] if due[k] else progress.tested_at[k]
        progress.tested_best[k] = progress.best[k] if due[k] else progress.tested_best[k]
    if not any_of(slow):
        return 0
    checksum(run, found)
    for k in range(W):
        if slow[k]:
            noise = noise_in(run, k, progress.best_norm_bound[k])
            moved = fabs(run.norm_bound[k] - progress.tested_norm_bound[k])
            moved += fabs(found[k] - progress.tested_checksum[k])
            progress.tested_norm_bound[k], progress.tested_checksum[k] = run.norm_bound[k], found[k]
            if progress.best[k] <= 2.0 * noise or moved <= noise:
                run.status[k], slow[k] = STALLED, 0.0
            if not problem.convex and progress.iterations[k] > 512.0 and <long long>progress.iterations[k] & 96:
                slow[k] = 0.0  # a long search is slow by nature, so it is spared three looks in four
    if run.step.test_separation != NULL:
        keep_separate(run, FAR, slow)
        if not problem.convex:  # one look can meet another branch that happens to give the same step
            keep_separate(run, NEARER, slow)
        for k in range(W):
            run.status[k] = <double>STALLED if slow[k] else run.status[k]
            if due[k] and run.status[k] == RUNNING and progress.projections[k] >= problem.max_projections:
                run.status[k] = MAX_ITER  # by the test's own projections
    return 0
