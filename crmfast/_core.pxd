# The structs of the compiled core: a set, a problem, a method's step, and a run.
#
# The loop in _core.pyx alternates a step's `evaluate` and `move`. `evaluate` projects the current point and sets `p`
# (the candidate answer, in the first set), `gap` and `norm_bound`. It must depend on nothing but `x`, `saved`,
# `progress` and the kept part of `state`, and be repeatable: the stall test and a resumed run call it again. `move`
# then takes the step.

from libc.stdint cimport int64_t

from crmfast._kinds cimport Kind, StepKind
from crmfast._simd.vector cimport Space, W, lane, mask, vec

cdef extern from *:
    const double COLINEAR "2e-15"  # the squared sine up to which two directions count as one: twice CRM's default eps
    const double FAR "0x1p30"  # the steps that the separation test looks ahead
    const double NEARER "0x1p22"

cdef enum:
    RUNNING, CONVERGED, MAX_ITER, STALLED, DIVERGED, NONFINITE, STOPPED, SETTLED
    ALONE = -1  # a lane that must be run again as a single point; no result has this status
    MAX_PROJECTIONS = 12  # these two are MAX_ITER to the caller, and are given only once the loop has ended
    TIME_LIMIT = 13
    SLOW = 15  # a run on convex sets that waits for _solve/referee.py; no result has this status either
    DOUBTFUL = 16  # is added to the status of a batch's row that may have failed only by the allowance for rounding

cdef enum:
    MOST_KINDS = 64
    MOST_ARGUMENTS = 12
    WINDOW = 32  # iterations between stall tests

# A kernel. It writes p = P x, d = P x - x and length = |d| for each point of the block. p may be the block x itself, so
# read x[j] before writing p[j]. A numerical failure is a NaN in d and length; -1 means that a Python exception is set.
# `work` is scratch of `self.work` entries for each point. Idle lanes hold anything, NaN too: bound every loop.
ctypedef int (*Project)(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                        vec *work) except -1 nogil

# A faster way to the projection alone, for `Set.project`. Its arrays have no padding, and its last bits may differ from
# the kernel's. It writes all of p, and returns False if x may not be finite.
ctypedef bint (*Nearest)(const Projector *self, const double *x, double *p, vec *work) noexcept nogil

ctypedef int (*Stage)(Run *run) except -1 nogil
ctypedef void (*StepSetup)(const Problem *problem, Step *step) noexcept nogil
ctypedef void (*Shortcut)(const Problem *problem, const Space *s, Batch *batch, double *block) noexcept nogil

cdef union Argument:
    double value
    Py_ssize_t count
    const double *array  # each row aligned and padded with zeros to a multiple of 8
    const Py_ssize_t *index
    const Projector **parts
    void *pointer

cdef struct Projector:  # a set; `Kernel` fills this in from Python
    Kind kind
    Argument arg[MOST_ARGUMENTS]  # only the kernel's own file indexes these
    Py_ssize_t n, work
    # A family of `members` sets gives p = x, d = the sum of their displacements, length[k] = the norm of their
    # lengths and length[W + k] = the largest. Its `work` starts as zeros and lasts through the run.
    # An ordinary set has 0.
    Py_ssize_t members
    # Where `length` may be less than the distance to the set, a kernel whose length is not, and may be infinite.
    # It needs no more work, and has no lanes. Otherwise NULL.
    const Projector *witness
    double cost, condition, size
    bint convex, affine, inexact, lanes, thread_splittable, calls_python
    bint vectorised  # it, or a part, calls a function that takes many points at once
    # On lanes only: each lane has its own data. Every argument that the set's `_row_data` names is then a block in
    # `array`, in which a number counts as a vector of one entry. See `has_own`.
    bint own

cdef struct Feed:  # data that differ from row to row, and are loaded with the row's start
    const double *source
    Py_ssize_t step  # from one row's data to the next's; 0 if they are the same
    Py_ssize_t width
    double *target  # a block of `width` entries

# On the simplest sets a projection is a sum, and then a formula for each entry. A step can apply that on its way
# through the point, and so save a pass over memory.
cdef enum Form:
    STORED  # there is none: the kernel writes p and d
    RADIAL, SHIFTED  # from a sphere's center; along a normal
    CLIPPED, ONE_ROW  # a box, and an affine set of one equation. Their lengths are left to the pass.

cdef struct Formula:
    const double *vector  # the center, the normal or the lower bounds
    const double *upper
    double[W] stretch, ratio, scale, inside

cdef struct Problem:
    const Projector **sets
    Py_ssize_t count, n, work
    double members  # the sets, counting each member of a family
    bint pair  # two ordinary sets; otherwise the method runs in the product space
    bint convex, surfaces  # all sets are; see `is_surface` in _steps/run.pxd
    StepKind step_kind
    const void *options  # the step's own struct
    double atol, rtol, max_iter, max_projections
    double rel_error, abs_error  # a residual is gap + rel_error * norm_bound + abs_error
    double cost  # of one step, roughly in arithmetic operations
    # At each power of two from `patience` steps on, unless that is 0, a run is SLOW if its last window has left more
    # than the share `pace` of the residual.
    double patience, pace
    bint lanes, thread_splittable, calls_python, has_witness, vectorised
    # If there are feeds, the sets' data differ from row to row, and nothing may be derived from them. The last feed is
    # that of `abs_error`.
    Feed *feeds
    Py_ssize_t feed_count

cdef struct Step:  # a `StepSetup` fills this in; it starts as zeros with blocks = 1
    Stage evaluate
    Stage move  # it returns 1 if it has given a lane the status ALONE
    Py_ssize_t blocks  # of x: 1, or one for each set
    Py_ssize_t saved, extra  # further blocks that last from step to step, and that do not
    Py_ssize_t watched  # the first of the saved blocks, which must stand still with x for the run to stall
    Py_ssize_t state_size, kept_size  # doubles for each point in its own struct, and the first of those that last
    bint projects_all  # it leaves its projections in `shadows` for two sets too, rather than in p and q
    bint settles  # its `evaluate` sets `slope`
    bint one_point, one_thread  # it does not run on lanes; threads cannot share its point
    bint calls_python
    double overhead  # operations beyond its projections
    Py_ssize_t refused  # 1 + the index of a set that it cannot work on
    # Each of these may be NULL.
    int (*test_separation)(Run *run, double reach, double *along) except -1 nogil
    int (*project_inexact)(Run *run, const Projector *shape, vec *p, vec *d, double *length) except -1 nogil
    void (*shift_to_b)(Run *run, const vec *x, double times, Formula *f) noexcept nogil
    Shortcut shortcut

cdef struct Progress:  # the loop's numbers that last from step to step; a new run has zeros and best = inf
    double[W] iterations, projections
    double best[W]  # the least residual so far
    double best_norm_bound[W]
    double limit[W]  # on the norm bound, beyond which the run has diverged
    double tested_at[W]  # these four are from the last stall test
    double[W] tested_best, tested_norm_bound, tested_checksum
    double trial[W]  # whether the current point is a probe, the first saved block, whose failure ends nothing

cdef struct Run:
    Progress progress
    double gap[W]  # bounds the distance from p to each set
    double norm_bound[W]  # bounds the norms of the points that were used
    double[W] residual, status, live
    double u_norm[W]  # the lengths of u and v
    double v_norm[W]
    double tilt[W]  # u · v / |v|, if has_tilt
    double scale[W]  # the next four are products of vectors times this
    double[W] uu, uv, vv
    double step_square[W]  # |u + v|²
    double slope[W]  # a run whose step `settles` has settled if this is within the tolerance
    double abs_error[W]  # on lanes, it stands for the problem's
    Py_ssize_t row[W]  # of the batch
    const Problem *problem
    Step step
    Space space
    vec *x
    vec *saved
    vec *p  # p and u are the first set's projection and displacement, q and v the second's
    vec *u
    vec *q
    vec *v
    vec *best
    vec *spare
    vec *extra
    vec *aside  # two blocks, if there are witnesses
    vec *work
    vec *shadows  # NULL, or a block for each of many sets to leave its projection in
    double *state  # the step's own struct; a new run has zeros
    double *lengths  # W for each of many sets
    bint started, endless, has_tilt

cdef struct Batch:  # the rows next to end are left to do, except those that have a status already
    const double *starts
    double *x
    double *iterate  # may be NULL
    double *residual
    int64_t *iterations
    int64_t *projections
    signed char *status
    Py_ssize_t next, end
    Py_ssize_t tried  # the rows before this have been offered to the shortcut
    Py_ssize_t fed  # the row with which the sources of the feeds begin
    bint is_followed  # more rows come after `end`, so the lanes wait for them rather than run dry
    Company *company  # or NULL

cdef struct Company:  # runs that take the rows of one batch, a step each in turn; see _kernels/custom.pxd
    Run **runs
    Py_ssize_t size, turn, ended
    Batch *batch
    int (*run_lanes)(Run *run, Batch *batch, Py_ssize_t steps) except -1 nogil
    void *waiting  # the last request for a projection

cdef struct StepRow:
    StepSetup setup
    size_t options_size
    bint remembers  # it has more to its state than the iterate, with two sets

cdef struct Core:  # all that one build of _core.pyx offers
    Project kernels[MOST_KINDS]
    int (*advance)(Run *run, Py_ssize_t steps) except -1 nogil
    int (*run_lanes)(Run *run, Batch *batch, Py_ssize_t steps) except -1 nogil
    Py_ssize_t (*open_lanes)(const Problem *problem, double *memory) noexcept nogil
    Stage conclude
    StepSetup set_up
    StepRow steps[MOST_KINDS]
    bint on_lanes[MOST_KINDS]  # for each kernel
    int width
    Nearest nearest[MOST_KINDS]  # mostly NULL
    bint (*take_in)(const double *x, Py_ssize_t n, vec *block) noexcept nogil


# What _core.pyx defines for the kernels and steps that it includes

cdef int project(const Projector *shape, const Space *s, const vec *x, vec *p, vec *d, double *length,
                 vec *work) except -1 nogil
cdef int measure(const Projector *shape, const Space *s, const vec *x, vec *p, vec *d, double *length,
                 vec *work) except -1 nogil
cdef int lead(Run *run, bint flipped, const vec *x, vec *p, vec *reflection) except -1 nogil
cdef int follow(Run *run, bint flipped, const vec *x, double times, const vec *y, vec *q,
                double *products) except -1 nogil
cdef int reflect_pair(Run *run, const vec *x) except -1 nogil
cdef int project_pair(Run *run, const vec *x) except -1 nogil
cdef mask is_noncolinear(lane u_norm, lane v_norm, lane noise, lane ww, lane vv, double eps) noexcept nogil
cdef void set_up(const Problem *problem, Step *step) noexcept nogil


# Arguments that may be each lane's own. Vectors are read by `datum` of _simd/vector.pxd.

cdef inline bint has_own(const Projector *shape) noexcept nogil:
    return W > 1 and shape.own


cdef inline double number_at(const Projector *shape, int position, Py_ssize_t k, bint own) noexcept nogil:
    return shape.arg[position].array[k] if W > 1 and own else shape.arg[position].value


cdef inline void read_numbers(const Projector *shape, int position, bint own, double *out) noexcept nogil:
    for k in range(W):
        out[k] = number_at(shape, position, k, own)


cdef inline int take_turn(Company *company) except -1 nogil:
    """Let the next run take a step."""
    company.turn += 1
    has_ended = company.run_lanes(company.runs[company.turn - 1], company.batch, 1)
    company.ended += has_ended
    return 0


# The arguments of its own kernels and steps

ctypedef struct CrmOptions:
    double project_first, eps, by_cosine


cdef inline const double *center_of(const Projector *sphere) noexcept nogil:
    return sphere.arg[0].array


cdef inline double radius_of(const Projector *sphere) noexcept nogil:
    return sphere.arg[1].value


cdef inline const double *radii_of(const Projector *sphere) noexcept nogil:
    """Where its one radius lies, or each lane's own."""
    if has_own(sphere):
        return sphere.arg[1].array
    return &sphere.arg[1].value


cdef inline const double *normal_of(const Projector *plane) noexcept nogil:
    return plane.arg[0].array


cdef inline double offset_of(const Projector *plane) noexcept nogil:
    return plane.arg[1].value


cdef inline void read_extents(const Projector *shape, bint own, double *out) noexcept nogil:
    """Each lane's radius of a sphere, or offset of a hyperplane."""
    read_numbers(shape, 1, own, out)
