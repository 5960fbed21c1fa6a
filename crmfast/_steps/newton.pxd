# Damped Newton steps on the sum of the squared distances to the sets, by Steihaug's conjugate gradients.
#
# No matrix is formed, so a product with the Hessian costs about one evaluation. Twin: reference/_newton.py.

from libc.math cimport sqrt

from crmfast._core cimport Problem, Projector, Run, project
from crmfast._simd.signals cimport heed_signals
from crmfast._simd.vector cimport (
    COLUMNS, EPSILON, Space, W, any_of, block_size, clear, copy, dot, each, first, get, if_less, inverse_power, is_set,
    lane, last, mask, modulus, norm, pick, position, put, root, set_flag, some, splat, spread, sums, unless, update,
    vec, where
)
from crmfast._steps.run cimport abs_error_of, is_surface

cdef extern from *:
    const double NUDGE "0x1p-12"  # of the gap
    const double ROUNDER "0x1.8p52"  # adding and subtracting it rounds to a whole number

cdef enum:  # the first extra blocks
    DIRECTION, IMAGE, POINT, SEARCH_BLOCKS

ctypedef struct Search:
    # IMAGE = the Hessian times DIRECTION. It may use POINT and v, and counts its projections where it is `going`.
    int (*times)(Search *search) except -1 nogil
    Run *run
    const vec *x
    bint steps_aside  # whether `times` takes any difference
    bint differences, kinks  # whether any difference is a short one, and whether one is of a set with kinks
    double goal[W]  # the share of its square that the residual need only fall to
    Py_ssize_t rank  # bounds the Hessian's
    double spent  # the work since a look for Ctrl-C
    double scale[W]  # takes the misfit to about 1
    double h[W]  # a difference is taken over this multiple of the direction
    double going[W]

ctypedef struct Bearing:
    const vec *step
    const vec *direction
    const double *scale


cdef inline vec *block(const Run *run, Py_ssize_t which) noexcept nogil:
    return run.extra + which * block_size(&run.space)


cdef inline lane misfit_of(const Run *run, Py_ssize_t c) noexcept nogil:
    """The root of the sum of the squared distances."""
    return root(get(run.uu, c)) / get(run.scale, c)


cdef inline void nudge(const Run *run, const double *flags, vec *x) noexcept nogil:
    """Add a short vector with no symmetry."""
    cdef double size[W]
    cdef vec i, t
    for k in range(W):
        size[k] = NUDGE * run.gap[k] / sqrt(run.space.n)
    for j in range(first(&run.space), last(&run.space)):
        i = position(j)
        t = 0.6180339887498949 * i + splat(1.0) / (i + 3.14159)
        t = x[j] + each(size, j) * (t - ((t + ROUNDER) - ROUNDER))
        x[j] = where(flags, j, if_less(i, splat(run.space.n), t, x[j]), x[j])


cdef inline void note_differenced(Search *search, const Projector *shape) noexcept nogil:
    search.differences = True
    search.kinks |= shape.convex and not shape.affine


cdef inline void step_aside(const Run *run, const Search *search, double stretch, double *weight) noexcept nogil:
    """POINT = where a difference is taken, which `weight` then turns into a derivative."""
    for k in range(W):
        weight[k] = stretch * search.h[k]
    for j in range(first(&run.space), last(&run.space)):
        block(run, POINT)[j] = search.x[j] + each(weight, j) * block(run, DIRECTION)[j]
    for k in range(W):
        weight[k] = 1.0 / weight[k]


cdef inline void bearing(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Bearing *a = <const Bearing *>context
    cdef vec d = each(a.scale, j) * a.direction[j]
    terms[0] = d * d
    terms[1] = (each(a.scale, j) * a.step[j]) * d


cdef inline mask find_factor(mask moving, mask is_curved, lane ratio, lane radius, lane dd, lane sd, lane *ss,
                             lane *factor) noexcept nogil:
    """The multiple of the direction to go: `ratio`, or as far as the radius. Return where it stays inside that."""
    cdef lane before = ss[0]
    ss[0], factor[0] = before + ratio * (2.0 * sd + ratio * dd), ratio
    cdef mask inside = is_curved & (ss[0] < radius * radius)
    if some(moving & unless(inside)):
        factor[0] = pick(inside, ratio, (root(sd * sd + dd * modulus(radius * radius - before)) - sd) / dd)
    return moving & inside


cdef inline lane inverse_square(lane length) noexcept nogil:
    return pick(length * length > 2.0 ** -1000, spread(1.0) / (length * length), 0.0)


cdef inline int newton_step(Run *run, Search *search, const double *wanted, vec *step) except -1 nogil:
    """On the wanted lanes, solve H step = u within a radius that follows from the last step. It uses up u."""
    cdef const Space *s = &run.space
    cdef vec *r = run.u
    cdef vec *d = block(run, DIRECTION)
    cdef vec *image = block(run, IMAGE)
    cdef double *scale = search.scale
    cdef double *going = search.going
    cdef double[W] noise, stride, blur, radius, initial, rr, ss, curve, factor, moves
    cdef double found[2 * W]
    cdef Bearing bearings = Bearing(step, d, scale)
    cdef lane misfit, dd, sd, reach, ratio, square, enough
    cdef mask inside, moving, is_curved
    norm(s, step, radius)
    for c in range(COLUMNS):
        put(scale, c, misfit_of(run, c))
    for k in range(W):
        scale[k] = inverse_power(scale[k])
    dot(s, r, r, scale, rr)
    for c in range(COLUMNS):
        misfit = get(scale, c) * misfit_of(run, c)
        put(noise, c, get(scale, c) * (EPSILON * get(run.norm_bound, c) + 0.125 * abs_error_of(run, c)))
        if search.kinks:  # a difference must not cross one. H is known to within `blur`.
            put(stride, c, root(get(noise, c) * misfit))
            ratio = 4.0 * get(noise, c) / get(stride, c)
            put(blur, c, pick(ratio < 0.0625, ratio, 0.0625))
        else:
            put(stride, c, 67108864.0 * get(noise, c))
            put(blur, c, 2.0 ** -24 if search.differences else 2.0 ** -42)
        reach = 3.0 * (get(scale, c) * get(radius, c))
        put(radius, c, pick(reach > 4.0 * misfit, reach, 4.0 * misfit))
        put(initial, c, get(rr, c))
        put(ss, c, 0.0)
        set_flag(going, c, is_set(wanted, c) & (get(rr, c) > 0.0))
        if W > 1:
            set_flag(going, c, is_set(going, c) & is_set(run.live, c))
    for j in range(first(s), last(s)):
        d[j], step[j] = r[j], where(wanted, j, splat(0.0), step[j])
    search.run, search.spent = run, 0.0
    for i in range(min(2 * search.rank + 2, 256)):
        if not any_of(going):
            break
        sums(s, bearing, &bearings, 2, found)
        for c in range(COLUMNS if search.steps_aside else 0):
            put(search.h, c, get(stride, c) / root(get(found, c)))
        search.times(search)
        dot(s, d, image, scale, curve)
        for c in range(COLUMNS):
            dd, sd, moving = get(found, c), get(&found[W], c), is_set(going, c)
            if i:  # a flat direction is only rounding by now
                moving = moving & (modulus(get(curve, c)) > get(blur, c) * dd)
            is_curved = get(curve, c) > get(blur, c) * dd
            square = get(ss, c)
            inside = find_factor(moving, is_curved, get(rr, c) / get(curve, c), get(radius, c), dd, sd, &square, &ratio)
            put(factor, c, ratio)
            put(ss, c, square)
            set_flag(moves, c, moving)
            set_flag(going, c, inside)
        for j in range(first(s), last(s)):
            step[j] = where(moves, j, step[j] + each(factor, j) * d[j], step[j])
            r[j] = r[j] - each(factor, j) * image[j]
        dot(s, r, r, scale, found)
        for c in range(COLUMNS):
            enough = 16.0 * get(blur, c) * get(blur, c) * (get(initial, c) + get(ss, c))
            enough = get(search.goal, c) * get(initial, c) + enough + get(noise, c) * get(noise, c)
            set_flag(going, c, is_set(going, c) & (get(found, c) > enough))
            put(factor, c, get(found, c) / get(rr, c))
            put(rr, c, get(found, c))
        for j in range(first(s), last(s)):
            d[j] = r[j] + each(factor, j) * d[j]
    return 0


# Gauss-Newton. The displacement to each set lies in the extra blocks after the search's.

cdef inline int times_normals(Search *search) except -1 nogil:
    cdef Run *run = search.run
    cdef const Space *s = &run.space
    cdef vec *image = block(run, IMAGE)
    cdef const vec *u
    cdef double[W] weight, length
    clear(s, image)
    for i in range(run.problem.count):
        shape, u = run.problem.sets[i], block(run, SEARCH_BLOCKS + i)
        if is_surface(shape):
            if not any_of(run.lengths + i * W):
                continue
            dot(s, u, block(run, DIRECTION), search.scale, weight)
            for c in range(COLUMNS):
                put(weight, c, get(weight, c) * inverse_square(get(search.scale, c) * get(run.lengths + i * W, c)))
            for j in range(first(s), last(s)):
                image[j] = image[j] + each(weight, j) * u[j]
        else:
            step_aside(run, search, 67108864.0 if shape.affine else 1.0, weight)  # a long difference is then exact
            project(shape, s, block(run, POINT), block(run, POINT), run.v, length, run.work)
            for k in range(W):
                run.progress.projections[k] += search.going[k]
            for j in range(first(s), last(s)):
                image[j] = image[j] + each(weight, j) * (u[j] - run.v[j])
        heed_signals(s, shape.cost, &search.spent)
    return 0


cdef inline int onto_tangents(Run *run, const vec *x, const double *wanted, const double *progress,
                              vec *step) except -1 nogil:
    """The step from x, with each surface replaced by its tangent plane. Other sets are differenced.

    Among kinks a close solution only runs into more of them, unless the last step has left a small share `progress`.
    """
    cdef const Problem *problem = run.problem
    cdef Search search
    search.times, search.x, search.differences, search.kinks = times_normals, x, False, False
    search.rank, search.steps_aside = min(problem.n, problem.count), not problem.surfaces
    for i in range(problem.count):
        if not is_surface(problem.sets[i]):
            search.rank = problem.n
            if not problem.sets[i].affine:
                note_differenced(&search, problem.sets[i])
    for k in range(W):
        search.goal[k] = min(progress[k] * progress[k], 2.0 ** -7) if search.kinks else 0.0
    return newton_step(run, &search, wanted, step)
