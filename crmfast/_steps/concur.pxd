# Gravel and Elser's divide and concur, arXiv:0801.0222: Douglas-Rachford on copies of only those entries that each
# tuple concerns, with a weight for each tuple. Twin: reference/_concur.py.
#
# Every set is a kernel of _kernels/tuples.pxd, but for one that acts entry by entry and may be *absorbed*: the mean of
# the reflections is then projected on it. That mean is q, and x follows the mean of the copies. The candidate takes
# each entry from one tuple's shadow, so it is exact as soon as discrete shadows agree.
#
# The state that lasts is a `Search`, the copies block by block, and the weights. Then come the shadows, which
# `evaluate` turns into the steps; the tuples' squared gaps; and two numbers for each entry of x.

from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint32_t
from libc.string cimport memset

from crmfast._core cimport Problem, Projector, Run, Step, project
from crmfast._kernels.tuples cimport (
    LANES, Group, block_doubles, blocks_in, cost_of, fetch_block, live_in, places_of, project_block, put_block,
    tuples_of
)
from crmfast._simd.shuffle cimport add_pair, fetch_pairs, top_of, vmax, zip_parts
from crmfast._simd.signals cimport heed_signals
from crmfast._simd.vector cimport (
    VW, Space, W, block_size, clear_padding, copy, first, last, norm, padded, prefetch, scale_for, splat, sums, vec,
    whole
)
from crmfast._steps.evaluate cimport count_projections, free_p

cdef extern from *:
    const double LEAST_WEIGHT "1e-6"
    const double NUDGE "0x1p-12"

cdef enum:
    ACROSS = LANES // VW  # the vecs that one entry of a block takes
    CACHED = 32768  # entries of a point whose pairs stay in the second-level cache while the copies stream past
    STREAMED = 1 << 20  # entries of the copies, beyond which they leave the last-level cache
    AHEAD = 6  # blocks

ctypedef struct Options:
    double relax, adapt
    double patience  # the steps without progress after which the run is shaken, or 0
    double absorbed  # the index of a set, or -1
    double copies, weights  # the doubles that they take, each a multiple of 8
    const Py_ssize_t *leaders  # for each entry of x, the place of the shadow that the candidate takes, or -1

ctypedef struct Search:
    double least, waited, shakes  # the norm of the step when it last halved, the steps since, and the shakes so far
    double unused[5]

ctypedef struct Comparison:
    const double *pairs
    const int32_t *places
    vec *shadows
    double scale

ctypedef struct Cursor:  # at one block
    double *copies
    double *weights
    double *shadows
    double *gaps


cdef inline const Options *options_of(const Run *run) noexcept nogil:
    return <const Options *>run.problem.options


cdef inline Cursor start_of(const Run *run) noexcept nogil:
    cdef Py_ssize_t copies = <Py_ssize_t>options_of(run).copies, weights = <Py_ssize_t>options_of(run).weights
    cdef double *at = run.state + sizeof(Search) // sizeof(double)
    return Cursor(at, at + copies, at + copies + weights, at + 2 * copies + weights)


cdef inline double *pairs_of(const Run *run) noexcept nogil:
    return start_of(run).gaps + <Py_ssize_t>options_of(run).weights


cdef inline void go_on(Cursor *at, const Group *group) noexcept nogil:
    at.copies, at.shadows = at.copies + block_doubles(group), at.shadows + block_doubles(group)
    at.weights, at.gaps = at.weights + group.width, at.gaps + group.width


cdef inline Py_ssize_t groups_in(const Run *run, Py_ssize_t i) noexcept nogil:
    return 0 if i == options_of(run).absorbed else tuples_of(run.problem.sets[i]).count


cdef inline void look_ahead(const Run *run, const Group *group, Py_ssize_t b, Cursor at, const double *pairs,
                            bint wants_copies) noexcept nogil:
    """Ask the memory for the pairs of the block after b, and for the rest of what a later one needs."""
    cdef Py_ssize_t size = block_doubles(group)
    cdef bint is_far = run.space.n > CACHED
    if not (is_far or options_of(run).copies > <double>STREAMED) or group.width == 1 or b + 1 == blocks_in(group):
        return
    cdef const int32_t *places = places_of(group, b + 1)
    for j in range(size // 8):
        prefetch(at.shadows, 8 * (AHEAD * size + 8 * j))
        prefetch(places, 4 * (AHEAD * size + 8 * j))
        if wants_copies:
            prefetch(at.copies, 8 * (AHEAD * size + 8 * j))
        for k in range(8 if is_far else 0):
            prefetch(pairs + 2 * <Py_ssize_t>places[8 * j + k], 0)


cdef inline void copy_point(Run *run) noexcept nogil:
    """Begin anew from x."""
    cdef Cursor at = start_of(run)
    cdef const Group *group
    for t in range(<Py_ssize_t>options_of(run).weights):
        at.weights[t], at.gaps[t] = 1.0, 0.0
    for i in range(run.problem.count):
        for g in range(groups_in(run, i)):
            group = tuples_of(run.problem.sets[i]).groups + g
            for b in range(blocks_in(group)):
                fetch_block(group, b, <double *>run.x, at.copies)
                go_on(&at, group)


cdef inline void add_reflections(const Group *group, Py_ssize_t b, Cursor at, const double *d, double *weighted,
                                 double *pairs) noexcept nogil:
    """Add each weighted reflection, and its weight, to the pair of its entry."""
    cdef Py_ssize_t n = group.n, live = live_in(group, b)
    cdef const int32_t *places = places_of(group, b)
    cdef vec weight
    if group.width == 1:
        for i in range(n):
            add_pair(pairs + 2 * <Py_ssize_t>places[i], at.weights[0] * (at.shadows[i] + d[i]), at.weights[0])
        return
    for j in range(n * ACROSS):
        weight = (<const vec *>at.weights)[<size_t>j % ACROSS]
        zip_parts(weight * ((<const vec *>at.shadows)[j] + (<const vec *>d)[j]), weight, <vec *>weighted + 2 * j)
    for i in range(n):
        for k in range(i * LANES, i * LANES + live):
            add_pair(pairs + 2 * <Py_ssize_t>places[k], weighted[2 * k], weighted[2 * k + 1])


cdef inline int divide(Run *run, double *longest) except -1 nogil:
    """Project all copies, and sum their reflections."""
    cdef const Projector *shape
    cdef const Group *group
    cdef Cursor at = start_of(run)
    cdef double *pairs = pairs_of(run)
    cdef double *d = <double *>run.work
    cdef double lengths[LANES]
    cdef vec top = splat(0.0)
    cdef double spent = 0.0
    memset(pairs, 0, 2 * padded(run.space.n + 1) * sizeof(double))
    longest[0] = 0.0
    for i in range(run.problem.count):
        shape = run.problem.sets[i]
        for g in range(groups_in(run, i)):
            group = tuples_of(shape).groups + g
            for b in range(blocks_in(group)):
                look_ahead(run, group, b, at, pairs, True)
                project_block(shape, group, b, at.copies, at.shadows, d, lengths, run.work)
                add_reflections(group, b, at, d, d + tuples_of(shape).room, pairs)
                if group.width == 1:
                    longest[0] = max(longest[0], lengths[0])
                else:
                    for c in range(ACROSS):
                        top = vmax((<vec *>&lengths[0])[c], top)
                go_on(&at, group)
                heed_signals(&run.space, cost_of(shape, group), &spent)
    longest[0] = max(longest[0], top_of(top))
    return 0


cdef inline int concur(Run *run) except -1 nogil:
    """Find q and the candidate p, and leave their entries side by side in the pairs."""
    cdef const Space *s = &run.space
    cdef const Options *options = options_of(run)
    cdef const double *shadows = start_of(run).shadows
    cdef const double *x = <double *>run.x
    cdef double *pairs = pairs_of(run)
    cdef double length[W]
    clear_padding(s, run.p)
    clear_padding(s, run.q)
    for i in range(s.n):
        if options.leaders[i] < 0:
            (<double *>run.p)[i] = (<double *>run.q)[i] = x[i]
        else:
            (<double *>run.p)[i], (<double *>run.q)[i] = shadows[options.leaders[i]], pairs[2 * i] / pairs[2 * i + 1]
    if options.absorbed >= 0.0:
        project(run.problem.sets[<Py_ssize_t>options.absorbed], s, run.p, run.p, run.v, length, run.work)
        project(run.problem.sets[<Py_ssize_t>options.absorbed], s, run.q, run.q, run.v, length, run.work)
    for j in range(first(s), last(s)):
        zip_parts(run.q[j], run.p[j], <vec *>pairs + 2 * j)
    return 0


cdef inline void show_shadows(Run *run) noexcept nogil:
    """A set's shadow is the candidate, with its tuples' shadows in their places."""
    cdef Cursor at = start_of(run)
    cdef const Group *group
    cdef vec *shadow
    for i in range(run.problem.count):
        copy(&run.space, run.p, shadow := run.shadows + i * block_size(&run.space))
        for g in range(groups_in(run, i)):
            group = tuples_of(run.problem.sets[i]).groups + g
            for b in range(blocks_in(group)):
                put_block(group, b, at.shadows, <double *>shadow)
                go_on(&at, group)


cdef inline void compare_vec(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    """Turn a shadow into the step to q. The terms are the squares of that, and of the way to the candidate."""
    cdef const Comparison *a = <const Comparison *>context
    cdef vec step, apart
    fetch_pairs(a.pairs, a.places + j * VW, &step, &apart)
    step, apart = step - a.shadows[j], a.scale * (apart - a.shadows[j])
    a.shadows[j] = step
    terms[0], terms[1] = (a.scale * step) * (a.scale * step), apart * apart


cdef inline vec compare_lanes(Comparison a, Py_ssize_t n, vec *gaps, vec worst) noexcept nogil:
    """Note the tuples' squared gaps, and raise ``worst`` to their squared distances from the candidate."""
    cdef vec terms[2]
    cdef vec gap, miss
    for c in range(ACROSS):
        gap = miss = splat(0.0)
        for i in range(n):
            compare_vec(&a, i * ACROSS + c, terms)
            gap, miss = gap + terms[0], miss + terms[1]
        gaps[c], worst = gap, vmax(miss, worst)
    return worst


cdef inline void compare(Run *run) noexcept nogil:
    """Make uu the sum of the squared gaps, and gap the largest distance from the candidate to a shadow."""
    cdef Cursor at = start_of(run)
    cdef const Group *group
    cdef Comparison a = Comparison(pairs_of(run), NULL, NULL, run.scale[0])
    cdef Space own
    cdef double totals[LANES]
    cdef double found[2]
    cdef double total = 0.0, worst = 0.0
    cdef vec top = splat(0.0)
    memset(totals, 0, sizeof(totals))
    for i in range(run.problem.count):
        for g in range(groups_in(run, i)):
            group = tuples_of(run.problem.sets[i]).groups + g
            own = whole(group.n)
            for b in range(blocks_in(group)):
                look_ahead(run, group, b, at, a.pairs, False)
                a.places, a.shadows = places_of(group, b), <vec *>at.shadows
                if group.width == 1:
                    sums(&own, compare_vec, &a, 2, found)
                    at.gaps[0], total, worst = found[0], total + found[0], max(worst, found[1])
                else:
                    top = compare_lanes(a, group.n, <vec *>at.gaps, top)
                    for k in range(live_in(group, b), LANES):
                        at.gaps[k] = 0.0
                    for k in range(LANES):
                        totals[k] += at.gaps[k]
                go_on(&at, group)
    for k in range(LANES):
        total += totals[k]
    worst = max(worst, top_of(top))
    run.uu[0], run.gap[0] = total, sqrt(worst) / run.scale[0] + 0.0 * total


cdef inline int evaluate(Run *run) except -1 nogil:
    cdef double[W] longest, size
    if run.progress.iterations[0] == 0.0:
        copy_point(run)
    free_p(run)
    divide(run, longest)
    concur(run)
    if run.shadows != NULL:
        show_shadows(run)
    norm(&run.space, run.p, run.norm_bound)
    norm(&run.space, run.q, size)
    run.scale[0] = scale_for(run.norm_bound[0] + size[0] + longest[0])
    compare(run)
    run.norm_bound[0] = run.norm_bound[0] + run.gap[0] + 3.0 * longest[0]
    if run.problem.has_witness:  # an inexact projection may stop short of its set, so its whole step counts
        run.gap[0] += longest[0]
    count_projections(run, run.problem.members + (options_of(run).absorbed >= 0.0))
    return 0


cdef inline double noise(uint32_t i, uint32_t shakes) noexcept nogil:
    """From -1/2 to 1/2, and the same on every run."""
    cdef uint32_t bits = (i + 1u) * 2654435761u + shakes * 3266489917u
    bits = (bits ^ bits >> 15) * 2246822519u
    return <double>(bits ^ bits >> 13) / 4294967296.0 - 0.5


cdef inline double scatter_of(Run *run) noexcept nogil:
    """The mean distance of the entries that are in use from their mean."""
    cdef const double *x = <double *>run.x
    cdef double count = 0.0, total = 0.0, apart = 0.0
    for i in range(run.space.n):
        if options_of(run).leaders[i] >= 0:
            count, total = count + 1.0, total + x[i]
    for i in range(run.space.n):
        if options_of(run).leaders[i] >= 0:
            apart += max(x[i] - total / count, total / count - x[i])
    return apart / max(count, 1.0)


cdef inline bint is_shaken(Run *run) noexcept nogil:
    """Begin anew near x: very near after the first step, to leave any symmetry, and farther if the run is caught."""
    cdef Search *search = <Search *>run.state
    cdef double size = sqrt(run.uu[0]) / run.scale[0], reach = NUDGE * run.gap[0]
    search.waited += 1.0
    if search.least == 0.0 or size < 0.5 * search.least:
        search.least, search.waited = size, 0.0
    if run.progress.iterations[0]:
        if search.waited <= options_of(run).patience * (0.75 + 0.25 * search.shakes):
            return False
        reach += 1.25 * scatter_of(run)
    for i in range(run.space.n):
        if options_of(run).leaders[i] >= 0:
            (<double *>run.x)[i] += reach * noise(<uint32_t>i, <uint32_t>search.shakes)
    search.least, search.shakes = 0.0, search.shakes + 1.0
    copy_point(run)
    return True


cdef inline int move(Run *run) except -1 nogil:
    cdef const Options *options = options_of(run)
    cdef Cursor at = start_of(run)
    cdef double relax = options.relax, adapt = options.adapt
    cdef double count = run.problem.members - (options.absorbed >= 0.0), share = count / run.uu[0]
    cdef vec weight, floor = splat(LEAST_WEIGHT)
    for j in range(first(&run.space), last(&run.space)):
        run.x[j] = run.x[j] + 0.5 * relax * (run.q[j] - run.x[j])
    if options.patience and is_shaken(run):
        return 0
    for j in range(<Py_ssize_t>options.copies // VW):
        (<vec *>at.copies)[j] = (<vec *>at.copies)[j] + relax * (<vec *>at.shadows)[j]
    if adapt and share < 1e300:
        for j in range(<Py_ssize_t>options.weights // VW):
            weight = (<vec *>at.weights)[j]
            (<vec *>at.weights)[j] = vmax(weight + adapt * (share * (<vec *>at.gaps)[j] - weight), floor)
    return 0


cdef inline void set_up_concur(const Problem *problem, Step *step) noexcept nogil:
    cdef const Options *options = <const Options *>problem.options
    cdef Py_ssize_t lasting = <Py_ssize_t>(options.copies + options.weights)
    step.evaluate, step.move, step.projects_all, step.one_point, step.one_thread = evaluate, move, True, True, True
    step.kept_size = sizeof(Search) // sizeof(double) + lasting
    step.state_size = step.kept_size + lasting + 2 * padded(problem.n + 1)
