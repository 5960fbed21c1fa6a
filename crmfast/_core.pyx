"""The paper (Dizon, Hogan and Lindstrom, arXiv:1910.04384), the loop that runs it, and the table of all else.

In order: projections on spheres, hyperplanes and subspaces; reflection; the noncolinearity test and the circumcenter;
CRM, Douglas-Rachford and alternating projections; the loop. The other kernels and steps are included from _kernels/ and
_steps/. All of it runs without the GIL, allocates nothing, and works on W points at once: see _simd/vector.pxd.
setup.py compiles this module for each instruction set and each W.
"""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from crmfast._kernels cimport (
    active_set, boundary, box, composite, cones, counting, custom, ellipsoid, entrywise, fourier, intake, largest,
    mapped, one_hot, orthogonal, pair, polyhedron, psphere, semidefinite, shrink, sparse_affine, spectrum, sublevel,
    tied, tuples, unit_rows, values
)
from crmfast._kinds cimport Kind, StepKind
from crmfast._simd.panel cimport combine_panels
from crmfast._simd.vector cimport (
    COLUMNS, EPSILON, LARGE, SMALL, Space, W, add, all_moderate, any_of, arrive, bits_of, block_size, clear, copy,
    copy_where, datum, datum_at, deliver, distance, distance_shared, dot, dot_own, dot_shared, each, entry, first,
    flattened, get, inverse_power, is_set, lane, last, mask, moderate, modulus, norm, pick, put, root, set_flag, spread,
    squares_from, sums, take_roots, unless, update, vec, where
)
from crmfast._steps cimport (
    ascent, auto, auto_by_rows, auto_sweeps, concur, dr_by_rows, dykstra, fused, fused_ellipse, fused_spheres,
    least_squares, lt, paca, program, sequential, witness
)
from crmfast._steps.evaluate cimport (
    add_blocks, count_projections, evaluate_all, evaluate_in_turn, find_norm_bound, find_step, free_p, go_to_q,
    normal_part_cancels, onto_b, relate, test_separation, widen_gap
)
from crmfast._steps.lanes cimport open_lanes, refill, release_stragglers, retire
from crmfast._steps.run cimport abs_error_of
from crmfast._steps.stall cimport evaluate_again, test_stall

cdef enum:
    GROUP = 4  # rows taken at a time: they are used twice while they are in the first-level cache
    TRIED = 16384  # entries of starts that a shortcut gets at least, since its lanes idle at the end of each call
    UNTILED = 32  # entries, beyond which the lanes take rows in tiles

ctypedef struct Rows:
    const vec *x
    const double *rows
    Py_ssize_t stride

ctypedef struct Pass:  # over the point, after `prepare`
    Form form
    const Formula *formula
    const vec *x
    vec *p
    vec *d
    vec *other  # the reflection that is written, or the displacement to the other set

ctypedef struct NormalArgs:
    const Run *run
    const double *along

ctypedef struct DrOptions:
    double relax

cdef Core table


# Projections

cdef int project(const Projector *shape, const Space *s, const vec *x, vec *p, vec *d, double *length,
                 vec *work) except -1 nogil:
    return table.kernels[<int>shape.kind](shape, s, x, p, d, length, work)


cdef inline bint prepare_radial(const Projector *self, const Space *s, const vec *x, Formula *f, double *length,
                                double *centered, bint own) noexcept nogil:
    """P x = center + radius (x - center) / |x - center|. Return whether that fails, at a sphere's center."""
    cdef bint solid = self.kind == Kind.BALL
    cdef double[W] apart, radius
    f.vector = center_of(self)
    read_extents(self, own, radius)
    if own:
        distance(s, x, <const vec *>f.vector, apart)
    else:
        distance_shared(s, x, f.vector, apart)
    for k in range(W):
        f.scale[k] = 1.0 if moderate(apart[k]) & moderate(radius[k]) else inverse_power(apart[k])
        f.inside[k] = 1.0 if solid & (apart[k] <= radius[k]) else 0.0
        length[k] = 0.0 if f.inside[k] else fabs(radius[k] - apart[k])
        scaled = f.scale[k] * apart[k] if apart[k] != 0.0 else 1.0
        f.ratio[k] = radius[k] / scaled
        f.stretch[k] = 0.0 if f.inside[k] else (radius[k] - apart[k]) / scaled
        centered[k] = 1.0 - f.inside[k] if apart[k] == 0.0 else 0.0
    return any_of(centered)


cdef inline void prepare_flat(const Projector *self, const Space *s, const vec *x, Formula *f, double *length,
                              bint own) noexcept nogil:
    """P x = x + (offset - normal · x) normal, for a unit normal."""
    cdef bint solid = self.kind == Kind.HALFSPACE
    cdef double[W] height, offset
    f.vector = normal_of(self)
    read_extents(self, own, offset)
    dot_own(s, x, f.vector, own, height)
    for k in range(W):
        f.stretch[k] = 0.0 if solid & (height[k] <= offset[k]) else offset[k] - height[k]
        length[k] = fabs(f.stretch[k])


cdef inline vec apply_formula(Form form, const Formula *f, Py_ssize_t j, vec x, vec *p, bint own) noexcept nogil:
    """Return vector j of the displacement, and write that of the projection unless p is NULL."""
    cdef vec d
    if form == RADIAL:
        d = each(f.scale, j) * (x - datum(f.vector, j, own))
        if p != NULL:
            p[j] = where(f.inside, j, x, datum(f.vector, j, own) + each(f.ratio, j) * d)
        return each(f.stretch, j) * d
    if form == CLIPPED:
        d = box.clip(f, j, x, own)
        if p != NULL:
            p[j] = d
        return d - x
    d = each(f.stretch, j) * datum(f.vector, j, own)
    if form == ONE_ROW:
        d = 0.0 + d  # as in `combine`
    if p != NULL:
        p[j] = x + d
    return d


cdef inline void onto_radial(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                             bint own) noexcept nogil:
    cdef Formula f
    cdef double[W] centered, radius
    cdef bint at_center = prepare_radial(self, s, x, &f, length, centered, own)
    for j in range(first(s), last(s)):
        d[j] = apply_formula(RADIAL, &f, j, x[j], p, own)
    if at_center and s.lo == 0 < s.hi:
        read_extents(self, own, radius)
        for k in range(W):
            if centered[k]:  # go along the first axis
                (<double *>d)[k] = radius[k]
                if p != NULL:
                    (<double *>p)[k] = datum_at(f.vector, 0, k, own) + radius[k]


cdef inline bint onto_radial_plainly(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                     double *length, bint own) noexcept nogil:
    """The same bits with less work on lanes, where no length calls for a scale. Return whether that is so."""
    cdef const double *center = center_of(self)
    cdef double[W] squares, radius, extreme
    cdef lane apart, ratio, stretch, point, e
    cdef mask inside
    read_extents(self, own, radius)
    squares_from(s, x, center, own, squares)
    for c in range(COLUMNS):
        inside = (get(squares, c) <= 4.0 * SMALL * SMALL) | (get(squares, c) >= 0.25 * LARGE * LARGE)
        set_flag(extreme, c, inside | unless(all_moderate(get(radius, c))))
    if any_of(extreme):
        return False
    for c in range(COLUMNS):
        apart = root(get(squares, c))
        inside = apart <= (get(radius, c) if self.kind == Kind.BALL else spread(0.0))
        ratio = apart if p == NULL else get(radius, c) / apart
        stretch = pick(inside, 0.0, (get(radius, c) - apart) / apart)
        put(length, c, pick(inside, 0.0, modulus(get(radius, c) - apart)))
        for i in range(s.n):
            j = i * COLUMNS + c
            point, e = get(<const double *>x, j), get(center, j) if own else spread(center[i])
            if p != NULL:
                put(<double *>p, j, pick(inside, point, e + ratio * (point - e)))
            put(<double *>d, j, stretch * (point - e))
    return True


cdef flattened onto_either_radial(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                  double *length) noexcept nogil:
    if has_own(self):
        if not onto_radial_plainly(self, s, x, p, d, length, True):
            onto_radial(self, s, x, p, d, length, True)
    elif W == 1 or not onto_radial_plainly(self, s, x, p, d, length, False):
        onto_radial(self, s, x, p, d, length, False)


cdef int project_radial(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                        vec *work) except -1 nogil:
    """A sphere or a ball. p may be NULL."""
    onto_either_radial(self, s, x, p, d, length)
    return 0


cdef int project_flat(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                      vec *work) except -1 nogil:
    """A hyperplane or a halfspace."""
    cdef Formula f
    cdef bint own = has_own(self)
    prepare_flat(self, s, x, &f, length, own)
    for j in range(first(s), last(s)):
        d[j] = apply_formula(SHIFTED, &f, j, x[j], p, own)
    return 0


cdef inline void row_products(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Rows *a = <const Rows *>context
    for r in range(GROUP):
        terms[r] = a.x[j] * entry(a.rows + r * a.stride, j)


cdef void combine(const Space *s, const double *rows, Py_ssize_t count, const double *levels, bint own,
                  const vec *x, vec *out) noexcept nogil:
    """out = the sum, row by row, of (row · x) row, or of (level - row · x) row if there are levels."""
    cdef double weights[GROUP * W]
    cdef Rows a = Rows(x, rows, (s.n + 7) & -8)
    cdef Py_ssize_t done = 0, group
    cdef vec total
    clear(s, out)
    if W > 1 and s.n > UNTILED:
        done = combine_panels(s, rows, count, levels, own, x, out)
        a.rows += done * a.stride
    while done < count:
        group = GROUP if count - done >= GROUP else 1
        if group == GROUP:
            sums(s, row_products, &a, GROUP, weights)
        else:
            dot_shared(s, x, a.rows, weights)
        if levels != NULL:
            for r in range(group):
                for k in range(W):
                    weights[r * W + k] = datum_at(levels, done + r, k, own) - weights[r * W + k]
        if group == GROUP:
            for j in range(first(s), last(s)):
                total = out[j]
                for r in range(GROUP):
                    total = total + each(weights + r * W, j) * entry(a.rows + r * a.stride, j)
                out[j] = total
        else:
            for j in range(first(s), last(s)):
                out[j] = out[j] + each(weights, j) * entry(a.rows, j)
        done += group
        a.rows += group * a.stride


cdef int project_subspace(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                          vec *work) except -1 nogil:
    """Arguments: orthonormal rows along the set, their number, and the set's point nearest to 0."""
    combine(s, self.arg[0].array, self.arg[1].count, NULL, False, x, d)
    for j in range(first(s), last(s)):
        d[j] = datum(self.arg[2].array, j, has_own(self)) + d[j]
    deliver(s, x, p, d, length)
    return 0


cdef int project_affine(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                        vec *work) except -1 nogil:
    """Arguments: orthonormal rows across the set, their number, and their products with any of its points."""
    combine(s, self.arg[0].array, self.arg[1].count, self.arg[2].array, has_own(self), x, d)
    arrive(s, x, p, d, length)
    return 0


cdef inline bint has_formula(const Projector *shape) noexcept nogil:
    if has_own(shape):
        return False
    if shape.kind == Kind.AFFINE:
        return shape.arg[1].count == 1
    return shape.kind in (Kind.SPHERE, Kind.BALL, Kind.HYPERPLANE, Kind.HALFSPACE, Kind.BOX)


cdef flattened prepare(const Projector *shape, const Space *s, const vec *x, Formula *f, double *length,
                       Form *form) noexcept nogil:
    """Take the sum that the set's formula needs, if it has one."""
    cdef double found[W]
    form[0] = STORED
    if has_own(shape):
        return
    if shape.kind == Kind.SPHERE or shape.kind == Kind.BALL:
        form[0] = STORED if prepare_radial(shape, s, x, f, length, found, False) else RADIAL
    elif shape.kind == Kind.HYPERPLANE or shape.kind == Kind.HALFSPACE:
        prepare_flat(shape, s, x, f, length, False)
        form[0] = SHIFTED
    elif shape.kind == Kind.BOX:
        box.read_bounds(shape, f)
        form[0] = CLIPPED
    elif has_formula(shape):
        f.vector, form[0] = shape.arg[0].array, ONE_ROW
        dot_shared(s, x, f.vector, found)
        for k in range(W):
            f.stretch[k] = shape.arg[2].array[0] - found[k]


cdef int measure(const Projector *shape, const Space *s, const vec *x, vec *p, vec *d, double *length,
                 vec *work) except -1 nogil:
    """`project`, when only the length is wanted."""
    cdef Formula f
    cdef Form form
    prepare(shape, s, x, &f, length, &form)
    return 0 if form == RADIAL or form == SHIFTED else project(shape, s, x, p, d, length, work)


# Reflections. With u = P_A x - x and v = P_B R_A x - R_A x, R_A x = x + 2u and R_B R_A x = x + 2u + 2v.

cdef inline vec displace(const Pass *a, Py_ssize_t j) noexcept nogil:
    if a.form == STORED:
        return a.d[j]
    cdef vec d = apply_formula(a.form, a.formula, j, a.x[j], a.p, False)
    a.d[j] = d
    return d


cdef inline void reflecting(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    """R x = 2 P x - x, from the displacement d = P x - x."""
    cdef const Pass *a = <const Pass *>context
    cdef vec x = a.x[j], d = displace(a, j)
    if a.other != NULL:
        a.other[j] = x + 2.0 * d
    terms[0] = x * x
    terms[1] = d * d


cdef inline void relating(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const Pass *a = <const Pass *>context
    cdef vec other = a.other[j], d = displace(a, j)
    terms[0] = other * d
    terms[1] = (other + d) * (other + d)
    terms[2] = d * d


cdef inline void pass_as(Form form, const Space *s, const Pass *given, bint relates, double *found,
                         double *length) noexcept nogil:
    cdef bint measures = form == CLIPPED or form == ONE_ROW
    cdef Pass a = given[0]
    cdef Formula own
    a.form = form
    if W == 1 and form != STORED:  # no store can then touch its numbers, so they stay in registers
        own = given.formula[0]
        a.formula = &own
    if relates:
        sums(s, relating, &a, 2 + measures, found)
    else:
        sums(s, reflecting, &a, 1 + measures, found)
    if measures:
        for k in range(W):
            length[k] = found[(1 + relates) * W + k]


cdef inline void take_pass(const Space *s, const Pass *a, bint relates, double *found, double *length) noexcept nogil:
    """Take the sums, and the displacement's length if that is left to do. It is compiled once for each form."""
    if a.form == STORED:
        pass_as(STORED, s, a, relates, found, length)
    elif a.form == RADIAL:
        pass_as(RADIAL, s, a, relates, found, length)
    elif a.form == SHIFTED:
        pass_as(SHIFTED, s, a, relates, found, length)
    else:
        if a.form == CLIPPED:
            pass_as(CLIPPED, s, a, relates, found, length)
        else:
            pass_as(ONE_ROW, s, a, relates, found, length)
        take_roots(s, a.d, NULL, NULL, length)


cdef flattened reflect(const Space *s, const Pass *a, double *size, double *length) noexcept nogil:
    cdef double found[2 * W]
    take_pass(s, a, False, found, length)
    for k in range(W):
        size[k] = found[k]
    take_roots(s, a.x, NULL, NULL, size)


cdef flattened take_products(const Space *s, const Pass *a, double *products, double *length) noexcept nogil:
    take_pass(s, a, True, products, length)


cdef int lead(Run *run, bint flipped, const vec *x, vec *p, vec *reflection) except -1 nogil:
    """Project x on A, or if `flipped` on B. Write the reflection unless that is NULL, and make |x| the norm bound."""
    cdef const Projector *shape = run.problem.sets[flipped]
    cdef double *length = &run.v_norm[0] if flipped else &run.u_norm[0]
    cdef Formula f
    cdef vec *d = run.v if flipped else run.u
    cdef Pass a = Pass(STORED, &f, x, p, d, reflection)
    prepare(shape, &run.space, x, &f, length, &a.form)
    if a.form == STORED:
        project(shape, &run.space, x, p, a.d, length, run.work)
    reflect(&run.space, &a, run.norm_bound, length)
    return 0


cdef int follow(Run *run, bint flipped, const vec *x, double times, const vec *y, vec *q,
                double *products) except -1 nogil:
    """After `lead`, project y = x + times * u on the other set. On a probe's lane, y is one u short of that.

    y may lie in v, and q is NULL if it is not wanted. `products` has 3 W entries, and gets u · v and |u + v|².
    """
    cdef const Projector *shape = run.problem.sets[1 - flipped]
    cdef double *length = &run.u_norm[0] if flipped else &run.v_norm[0]
    cdef Formula f
    cdef Pass a = Pass(SHIFTED, &f, y, q, run.v, run.u)
    if flipped:
        a.d, a.other = run.u, run.v
    run.has_tilt = run.step.shift_to_b != NULL
    if run.has_tilt:
        run.step.shift_to_b(run, x, times, &f)
    else:
        prepare(shape, &run.space, y, &f, length, &a.form)
    if a.form == STORED:
        if y == a.d:
            copy(&run.space, y, run.q)
            y = run.q
        project(shape, &run.space, y, run.q if q == NULL else q, a.d, length, run.work)
    elif has_own(shape):  # a hyperplane, after `shift_to_b`
        a.form = STORED
        for j in range(first(&run.space), last(&run.space)):
            a.d[j] = apply_formula(SHIFTED, &f, j, y[j], q, True)
    take_products(&run.space, &a, products, length)
    return 0


cdef int reflect_pair(Run *run, const vec *x) except -1 nogil:
    """Reflect x in A, and project the reflection on B. That projection is in q only if the shadows are watched."""
    cdef vec *reflection = run.v if has_formula(run.problem.sets[1]) else run.q
    cdef double products[3 * W]
    free_p(run)
    lead(run, False, x, run.p, reflection)
    follow(run, False, x, 2.0, reflection, NULL if run.shadows == NULL else run.q, products)
    find_norm_bound(run)
    relate(run, products)
    for k in range(W):
        run.gap[k] = sqrt(run.step_square[k]) / run.scale[k]
    widen_gap(run)
    count_projections(run, 2.0)
    return 0


cdef int project_pair(Run *run, const vec *x) except -1 nogil:
    """Project x on A, and the projection on B."""
    cdef double products[3 * W]
    free_p(run)
    lead(run, False, x, run.p, NULL)
    follow(run, False, x, 1.0, run.p, run.q, products)
    find_norm_bound(run)
    for k in range(W):
        run.gap[k] = run.v_norm[k]
    widen_gap(run)
    count_projections(run, 2.0)
    return 0


# CRM: the generically proper operator C_T

cdef mask is_noncolinear(lane u_norm, lane v_norm, lane noise, lane ww, lane vv, double eps) noexcept nogil:
    """The noncolinearity test, for w the part of v normal to u. It takes the sine, which resolves small angles."""
    return (u_norm > noise) & (v_norm > noise) & (ww > 2.0 * eps * vv)


cdef inline mask passes_cosine_test(const Run *run, Py_ssize_t c, double eps) noexcept nogil:
    """The test as the paper prints it, on the angle at R_B R_A x. That lies between u + v and v."""
    cdef lane sides = root(get(run.step_square, c)) * root(get(run.vv, c))
    return modulus(get(run.uv, c) + get(run.vv, c)) < (1.0 - eps) * sides


cdef inline void normal_square(const void *context, Py_ssize_t j, vec *terms) noexcept nogil:
    cdef const NormalArgs *a = <const NormalArgs *>context
    cdef vec w = each(a.run.scale, j) * (a.run.v[j] - each(a.along, j) * a.run.u[j])
    terms[0] = w * w


cdef inline void circumcenter(Run *run, const vec *x, const CrmOptions *options, vec *out) noexcept nogil:
    """After `reflect_pair`: the circumcenter of x, R_A x and R_B R_A x, or Tx = x + u + v if they are colinear.

    It is x + u + ((u·v + v·v) / w·w) w.
    """
    cdef double[W] along, rise, ww, cancels
    cdef NormalArgs normal = NormalArgs(run, &along[0])
    cdef lane uv, vv, square, noise
    cdef mask proper
    for c in range(COLUMNS):
        put(along, c, get(run.uv, c) / get(run.uu, c))
        set_flag(cancels, c, normal_part_cancels(get(run.uv, c), get(run.vv, c), get(along, c)))
        put(ww, c, 0.0)
    if any_of(cancels):
        sums(&run.space, normal_square, &normal, 1, ww)
    for c in range(COLUMNS):
        uv, vv, noise = get(run.uv, c), get(run.vv, c), 8.0 * EPSILON * get(run.norm_bound, c)
        square = pick(is_set(cancels, c), get(ww, c), vv - get(along, c) * uv)
        if options.by_cosine:
            proper = passes_cosine_test(run, c, options.eps) & (square > 0.0)
        else:
            proper = is_noncolinear(get(run.u_norm, c), get(run.v_norm, c), noise, square, vv, options.eps)
        put(rise, c, pick(proper, (uv + vv) / square, 1.0))
        put(along, c, pick(proper, get(along, c), 0.0))
    for j in range(first(&run.space), last(&run.space)):
        out[j] = x[j] + (run.u[j] + each(rise, j) * (run.v[j] - each(along, j) * run.u[j]))


cdef int crm_evaluate(Run *run) except -1 nogil:
    if not (<const CrmOptions *>run.problem.options).project_first:
        return reflect_pair(run, run.x)
    onto_b(run, run.x, run.extra)
    count_projections(run, 1.0)
    return reflect_pair(run, run.extra)


cdef int crm_move(Run *run) except -1 nogil:
    cdef const CrmOptions *options = <const CrmOptions *>run.problem.options
    circumcenter(run, run.extra if options.project_first else run.x, options, run.x)
    return 0


cdef int crm_separation(Run *run, double reach, double *along) except -1 nogil:
    free_p(run)
    add(&run.space, run.u, 1.0, run.v, run.p)
    return test_separation(run, run.p, NULL, reach, along)


cdef int reduced_crm_move(Run *run) except -1 nogil:
    """CRM in the product space, from the diagonal. Written for one block, it cannot drift off the diagonal."""
    cdef const CrmOptions *options = <const CrmOptions *>run.problem.options
    cdef double factor[W]
    cdef mask proper
    dot(&run.space, run.u, run.u, run.scale, factor)
    for c in range(COLUMNS):
        if options.by_cosine:
            proper = root(modulus(1.0 - get(factor, c) / (run.problem.members * get(run.uu, c)))) < 1.0 - options.eps
        else:
            proper = get(factor, c) > 2.0 * options.eps * get(run.uu, c)
        put(factor, c, pick(proper, get(run.uu, c) / get(factor, c), 1.0 / run.problem.members))
    for j in range(first(&run.space), last(&run.space)):
        run.x[j] = run.x[j] + each(factor, j) * run.u[j]
    return 0


cdef void set_up_crm(const Problem *problem, Step *step) noexcept nogil:
    if problem.pair:
        step.evaluate, step.move, step.test_separation = crm_evaluate, crm_move, crm_separation
        step.extra = 1 if (<const CrmOptions *>problem.options).project_first else 0
    else:
        step.evaluate, step.move = evaluate_all, reduced_crm_move


# Douglas-Rachford: T = (I + R_B R_A) / 2

cdef int dr_evaluate(Run *run) except -1 nogil:
    return find_step(run, run.x, run.extra)


cdef int dr_move(Run *run) except -1 nogil:
    add_blocks(run, run.x, (<const DrOptions *>run.problem.options).relax, run.extra, run.x)
    return 0


cdef int dr_separation(Run *run, double reach, double *along) except -1 nogil:
    return test_separation(run, run.extra, run.extra + run.step.blocks * block_size(&run.space), reach, along)


cdef void set_up_dr(const Problem *problem, Step *step) noexcept nogil:
    step.evaluate, step.move, step.test_separation = dr_evaluate, dr_move, dr_separation
    step.blocks = 1 if problem.pair else problem.count
    step.extra = 1 if problem.pair else 2 * problem.count


# Alternating projections

cdef int mean_move(Run *run) except -1 nogil:
    add(&run.space, run.x, 1.0 / run.problem.members, run.u, run.x)
    return 0


cdef void set_up_simultaneous(const Problem *problem, Step *step) noexcept nogil:
    step.evaluate, step.move, step.projects_all = evaluate_all, mean_move, True


cdef void set_up_map(const Problem *problem, Step *step) noexcept nogil:
    if problem.pair:
        step.evaluate, step.move = evaluate_in_turn, go_to_q
    else:
        set_up_simultaneous(problem, step)


# The loop

cdef int update_status(Run *run) except -1 nogil:
    """Keep the best point, and give each lane its status."""
    cdef Progress *progress = &run.progress
    cdef double atol = run.problem.atol, rtol = run.problem.rtol, max_iter = run.problem.max_iter
    cdef double rel_error = run.problem.rel_error, max_projections = run.problem.max_projections
    cdef double[W] better, flags, size, settled
    cdef lane residual, norm_bound, best, tolerance, status
    cdef mask improved, orbit, spent
    cdef bint settles = run.step.settles and least_squares.find_settled(run, settled)
    for c in range(COLUMNS):
        norm_bound = get(run.norm_bound, c)
        residual = get(run.gap, c) + rel_error * norm_bound + abs_error_of(run, c)
        improved = residual < get(progress.best, c)
        if settles:
            improved = improved | is_set(settled, c)
        put(run.residual, c, residual)
        set_flag(better, c, improved)
        update(progress.best, c, improved, residual)
        update(progress.best_norm_bound, c, improved, norm_bound)
        update(progress.limit, c, get(progress.limit, c) == 0.0, 2.0 ** 100 * norm_bound)
        # The norm of the answer is at most its norm bound, so it is seldom needed.
        best, tolerance = get(progress.best, c), atol + 2.0 * rtol * get(progress.best_norm_bound, c)
        set_flag(flags, c, is_set(run.live, c) & (best > atol) & (best <= tolerance))
        put(size, c, 0.0)
    if W > 1:
        copy_where(&run.space, better, run.p, run.best)
    elif better[0]:
        if run.best != run.p:
            run.spare = run.best
        run.best = run.p
    if any_of(flags):
        norm(&run.space, run.best, size)
    if W == 1 and run.problem.has_witness:
        witness.confirm(run, atol + rtol * size[0])
    for c in range(COLUMNS):
        orbit = unless(is_set(progress.trial, c))
        spent = (get(progress.iterations, c) >= max_iter) | (get(progress.projections, c) >= max_projections)
        status = pick(spent, spread(MAX_ITER), spread(RUNNING))
        status = pick(orbit & (get(run.norm_bound, c) > get(progress.limit, c)), spread(DIVERGED), status)
        status = pick(orbit & unless(get(run.residual, c) < INFINITY), spread(NONFINITE), status)
        if settles:
            status = pick(is_set(settled, c), spread(SETTLED), status)
        tolerance = atol + rtol * pick(is_set(flags, c), get(size, c), 0.0)
        status = pick(get(progress.best, c) <= tolerance, spread(CONVERGED), status)
        put(run.status, c, status * get(run.live, c))
        set_flag(flags, c, is_set(run.live, c) & (status == 0.0) & (
            get(progress.iterations, c) >= get(progress.tested_at, c) + spread(WINDOW)
        ))
    return test_stall(run, flags) if any_of(flags) else 0


cdef inline int take_step(Run *run) except -1 nogil:
    alone = run.step.move(run)
    for k in range(W):
        run.progress.iterations[k] += 1.0
    return alone


cdef int advance(Run *run, Py_ssize_t steps) except -1 nogil:
    """Take up to so many steps, evaluating the start being one; return at once when the run has a status."""
    for _ in range(steps):
        if run.started:
            take_step(run)
            run.step.evaluate(run)
        elif run.progress.projections[0]:
            evaluate_again(run)  # a resumed run has paid for this evaluation
        else:
            run.step.evaluate(run)
        run.started = True
        if not run.endless:
            update_status(run)
            if run.status[0]:
                break
    return 0


cdef int run_lanes(Run *run, Batch *batch, Py_ssize_t steps) except -1 nogil:
    """Take up to so many steps on all lanes, giving each the next start when it ends.

    Return 1 once all are done, or if the batch `is_followed`, once all have begun.
    """
    cdef Py_ssize_t n = run.space.n
    cdef unsigned live = bits_of(run.live), every = ~0u >> (32 - W), ended
    cdef Batch some = batch[0]
    run.space.company = batch.company
    if run.step.shortcut != NULL and batch.tried < batch.end:  # it comes first, while the lanes and u are free
        some.next, some.end = batch.tried, min(batch.end, batch.tried + W * max(steps, TRIED // (W * n)))
        run.step.shortcut(run.problem, &run.space, &some, <double *>run.u)
        batch.tried = some.end
        if batch.tried < batch.end:
            return 0
    for _ in range(steps):
        if live != every and batch.next < batch.end:
            if n == 2:  # a constant length unrolls the copies, which are a third of the work in the plane
                refill(run, batch, every & ~live, 2)
            else:
                refill(run, batch, every & ~live, n)
            live = bits_of(run.live)
        if batch.next == batch.end:
            if batch.is_followed:
                return 1
            if W > 1 and run.problem.feed_count and not run.problem.vectorised:
                live = release_stragglers(run, batch, live)
        if not live:
            return 1
        run.space.idle = ~live
        run.step.evaluate(run)
        update_status(run)
        ended = bits_of(run.status)
        if W == 1 and ended:
            witness.conclude(run)
        if n == 2:
            retire(run, batch, ended, 2)
        else:
            retire(run, batch, ended, n)
        live &= ~ended
        if live and take_step(run):
            ended = live & bits_of(run.status)
            retire(run, batch, ended, n)
            live &= ~ended
    return 0


# The table

cdef void set_up(const Problem *problem, Step *step) noexcept nogil:
    """The step for a problem, and the shortcut for its sets if they have one."""
    memset(step, 0, sizeof(Step))
    step.blocks = 1
    table.steps[<int>problem.step_kind].setup(problem, step)
    fused.install(problem, step)
    if W > 1:
        fused_ellipse.install(problem, step)
    if problem.feed_count:  # those shortcuts read one set of data
        step.shortcut = NULL
    if W > 1:
        fused_spheres.install(problem, step)


cdef inline void kernel(Kind kind, Project function) noexcept:
    table.kernels[<int>kind] = function


cdef inline void method(StepKind kind, StepSetup setup, size_t options_size, bint remembers) noexcept:
    table.steps[<int>kind] = StepRow(setup, options_size, remembers)


cdef void fill_table() noexcept:
    """What stands under `W == 1` is left out of the builds for lanes."""
    kernel(Kind.SPHERE, project_radial)
    kernel(Kind.BALL, project_radial)
    kernel(Kind.HYPERPLANE, project_flat)
    kernel(Kind.HALFSPACE, project_flat)
    kernel(Kind.SUBSPACE, project_subspace)
    kernel(Kind.AFFINE, project_affine)
    kernel(Kind.BOX, box.project_box)
    kernel(Kind.PRODUCT, composite.project_product)
    kernel(Kind.DIAGONAL, composite.project_diagonal)
    kernel(Kind.UNION, composite.project_union)
    kernel(Kind.SECOND_ORDER_CONE, cones.project_second_order_cone)
    kernel(Kind.ELLIPSOID, ellipsoid.project_ellipsoid)
    kernel(Kind.ELLIPSOID_SURFACE, ellipsoid.project_ellipsoid_surface)
    kernel(Kind.FIXED, entrywise.project_fixed)
    kernel(Kind.SIGNS, entrywise.project_signs)
    kernel(Kind.PHASES, entrywise.project_phases)
    kernel(Kind.VALUES, values.project_values)
    kernel(Kind.COMPLEX_VALUES, values.project_complex_values)
    kernel(Kind.TIED, tied.project_tied)
    kernel(Kind.SPARSE, largest.project_sparse)
    kernel(Kind.ONE_HOT, one_hot.project_one_hot)
    kernel(Kind.PAIR_DISTANCE, pair.project_pair_distance)
    kernel(Kind.COUNT, counting.project_count)
    kernel(Kind.ROWS, polyhedron.project_rows)
    kernel(Kind.SLAB, polyhedron.project_slab)
    kernel(Kind.SIMPLEX, shrink.project_simplex)
    kernel(Kind.L1_BALL, shrink.project_l1_ball)
    kernel(Kind.SPARSE_AFFINE, sparse_affine.project_sparse_affine)
    kernel(Kind.SPARSE_GRAPH, sparse_affine.project_sparse_graph)
    kernel(Kind.VECTORISED, custom.project_vectorised)
    for kind in range(MOST_KINDS):
        table.on_lanes[kind] = table.kernels[kind] != NULL
    if W == 1:  # _functions/explorer.pyx adds Kind.GRAPH
        kernel(Kind.DIFFERENCES, boundary.project_differences)
        kernel(Kind.COPIES, boundary.project_copies)
        kernel(Kind.JUMP_EQUATIONS, boundary.project_jump_equations)
        kernel(Kind.JUMP_EQUATION, boundary.project_jump_equation)
        kernel(Kind.NATIVE, custom.project_native)
        kernel(Kind.PYTHON, custom.project_python)
        kernel(Kind.CUSTOM, custom.project_custom)
        kernel(Kind.INTERSECTION, custom.project_python)
        kernel(Kind.FOURIER, fourier.project_fourier)
        kernel(Kind.POLYHEDRON, active_set.project_polyhedron)
        kernel(Kind.FARTHEST_ROW, unit_rows.project_farthest_row)
        kernel(Kind.PSPHERE, psphere.project_psphere)
        kernel(Kind.SEMIDEFINITE, semidefinite.project_semidefinite)
        kernel(Kind.LOW_RANK_SEMIDEFINITE, spectrum.project_by_order)
        kernel(Kind.SPECTRUM, spectrum.project_by_order)
        kernel(Kind.ORTHOGONAL, orthogonal.project_orthogonal)
        kernel(Kind.SUBLEVEL, sublevel.project_sublevel)
        kernel(Kind.SUBLEVEL_MEMBER, sublevel.seek_member)
        kernel(Kind.TUPLES, tuples.project_tuples)
        kernel(Kind.MAPPED, mapped.project_mapped)
        table.nearest[<int>Kind.SIMPLEX] = shrink.nearest_in_simplex
        table.nearest[<int>Kind.L1_BALL] = shrink.nearest_in_l1_ball
        table.take_in = intake.take_in

    method(StepKind.CRM, set_up_crm, sizeof(CrmOptions), False)
    method(StepKind.DR, set_up_dr, sizeof(DrOptions), False)
    method(StepKind.MAP, set_up_map, 0, False)
    method(StepKind.SIMULTANEOUS, set_up_simultaneous, 0, False)
    method(StepKind.AUTO, auto_sweeps.set_up_auto, sizeof(auto.Options), True)
    method(StepKind.AUTO_BY_ROWS, auto_by_rows.set_up_auto, sizeof(auto_by_rows.Options), True)
    method(StepKind.LT, lt.set_up_lt, sizeof(lt.Options), False)
    method(StepKind.CYCLIC, sequential.set_up_cyclic, 0, False)
    method(StepKind.CENTRALIZED_CRM, sequential.set_up_centralized, 0, False)
    method(StepKind.BLOCK_CRM, sequential.set_up_blockwise, sizeof(sequential.BlockOptions), False)
    method(StepKind.PACA, paca.set_up_paca, sizeof(paca.Options), True)
    method(StepKind.LEAST_SQUARES, least_squares.set_up_least_squares, sizeof(least_squares.Options), True)
    method(StepKind.PROGRAM, program.set_up_program, sizeof(program.Options), True)
    table.width, table.set_up, table.run_lanes = W, set_up, run_lanes
    if W == 1:
        method(StepKind.DR_BY_ROWS, dr_by_rows.set_up_dr, sizeof(dr_by_rows.Options), True)
        method(StepKind.CONCUR, concur.set_up_concur, sizeof(concur.Options), True)
        method(StepKind.DYKSTRA, dykstra.set_up_dykstra, 0, True)
        method(StepKind.ASCENT, ascent.set_up_ascent, 0, True)
        table.advance, table.conclude = advance, witness.conclude
    else:
        table.open_lanes = open_lanes


cnp.import_array()
fill_table()
address = <size_t>&table
