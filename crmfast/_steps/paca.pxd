# The perturbed approximate circumcenter algorithm, arXiv:2308.09849.
#
# It calls a sublevel set's functions itself, as one value and one subgradient give both the perturbed step and the true
# one, which the residual needs.

from libc.math cimport INFINITY, NAN, pow

from crmfast._core cimport COLINEAR, Problem, Projector, Run, Step, project
from crmfast._kernels.sublevel cimport level_at, subgradient_at
from crmfast._kinds cimport Kind
from crmfast._simd.vector cimport Space, W, clear, copy, dot, each, fill, first, larger, last, scale_for, splat, vec
from crmfast._steps.evaluate cimport evaluate_all

ctypedef struct Options:
    double perturbation, decay


cdef inline int perturbed(Run *run, const Projector *shape, vec *p, vec *d, double *length) except -1 nogil:
    """For one point: d and length[0] of the perturbed subgradient projection, and p and length[1] of the true one."""
    cdef const Space *s = &run.space
    cdef const Options *options = <const Options *>run.problem.options
    cdef double shift = options.perturbation / pow(run.progress.iterations[0] + 1.0, options.decay), value, slope
    cdef vec unit
    if shape.kind == Kind.MAPPED:  # it has no function to raise
        project(shape, s, run.x, p, d, length, run.work)
        length[1] = length[0]
        return 0
    level_at(shape, s, run.x, d, &value)
    length[0] = length[1] = 0.0
    if not value + shift <= 0.0:
        subgradient_at(shape, s, run.x, d, &slope)
        if slope < INFINITY and (value + shift) / slope < INFINITY:
            length[0], length[1] = (value + shift) / slope, max(value, 0.0) / slope
            for j in range(first(s), last(s)):
                unit = d[j] / splat(slope)
                p[j] = run.x[j] - length[1] * unit
                d[j] = -length[0] * unit
            return 0
        if not value <= 0.0:  # within the set, a useless subgradient does no harm
            length[1] = NAN
    clear(s, d)
    copy(s, run.x, p)
    return 0


cdef inline int move(Run *run) except -1 nogil:
    cdef double[W] uu, factor
    fill(uu, 0.0)
    fill(run.scale, 0.0)
    for i in range(run.problem.count):
        for k in range(W):
            run.scale[k] = larger(run.scale[k], run.lengths[i * W + k])
    for k in range(W):
        run.scale[k] = scale_for(run.scale[k])
    for i in range(run.problem.count):
        for k in range(W):
            uu[k] += (run.scale[k] * run.lengths[i * W + k]) * (run.scale[k] * run.lengths[i * W + k])
    dot(&run.space, run.u, run.u, run.scale, factor)
    for k in range(W):
        factor[k] = uu[k] / factor[k] if factor[k] > COLINEAR * uu[k] else 1.0 / run.problem.members
    for j in range(first(&run.space), last(&run.space)):
        run.x[j] = run.x[j] + each(factor, j) * (0.0 + run.u[j])  # a sum from 0, which is never -0
    return 0


cdef inline void set_up_paca(const Problem *problem, Step *step) noexcept nogil:
    step.evaluate, step.move, step.projects_all = evaluate_all, move, True
    if W == 1:
        step.project_inexact = perturbed
    for i in range(problem.count - 1, -1, -1):
        if problem.sets[i].inexact and problem.sets[i].kind not in (Kind.SUBLEVEL, Kind.MAPPED):
            step.refused = 1 + i
