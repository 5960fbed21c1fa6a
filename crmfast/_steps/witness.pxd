# The residual of sets whose steps only estimate the distance to them. Twin: reference/_witness.py.
#
# The loop ranks its candidates by those estimates. The sets' witnesses, which cost more, are asked about the best one
# only when it would count as converged, and when the run ends in another way. Such problems never run on lanes.

from libc.math cimport INFINITY

from crmfast._core cimport CONVERGED, Projector, Run, project
from crmfast._simd.vector cimport W, block_size
from crmfast._steps.run cimport noise_at


cdef inline double vouched(Run *run) except -1 nogil:
    """The best point's residual, raised to what the witnesses find."""
    cdef const Projector *witness
    cdef double length[W]
    cdef double residual = run.progress.best[0], bound
    for i in range(run.problem.count):
        if (witness := run.problem.sets[i].witness) != NULL:
            project(witness, &run.space, run.best, run.aside, run.aside + block_size(&run.space), length, run.work)
            bound = length[0] + noise_at(run.problem, run.progress.best_norm_bound[0] + length[0])
            residual = max(residual, bound if bound < INFINITY else INFINITY)
    return residual


cdef inline int confirm(Run *run, double tolerance) except -1 nogil:
    """Before the best point counts as converged. One that has no bound stays the best until another is within reach."""
    if run.progress.best[0] <= tolerance:
        residual = vouched(run)
        run.progress.best[0] = residual if residual < INFINITY else 2.0 * tolerance + 1e-300
    return 0


cdef inline int conclude(Run *run) except -1 nogil:
    """Make `residual` that of the best point, which the caller gets."""
    run.residual[0] = run.progress.best[0]
    if run.problem.has_witness and run.status[0] != CONVERGED and run.progress.best[0] < INFINITY:
        run.residual[0] = vouched(run)
    return 0
