# The projection on a polyhedron and on bounds, for one point. _polyhedra/active_set.py, the twin, explains it.

cimport numpy as cnp
from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from crmfast._core cimport Projector
from crmfast._kernels.clipped_path cimport Path, begin_at, follow, search
from crmfast._kernels.compressed cimport Compressed, row_product
from crmfast._kernels.row_basis cimport (
    Basis, add_column, aim, append, inner, make_room, pad, remove_column, remove_row, split, to_shares, vector_of
)
from crmfast._kernels.tableau cimport by_tableau
from crmfast._kernels.unit_rows cimport Table, coefficient, combine, dense_sum, products, read_table
from crmfast._simd.signals cimport heed_signals
from crmfast._simd.vector cimport (
    EPSILON, Space, W, add, clear, clear_padding, copy, deliver, if_equal, if_less, last, norm, padded, splat, vabs,
    vec, whole
)

cdef enum:
    FOUND, EMPTY, UNSETTLED, GOING

cdef enum:  # what ends a step, if no listed row does
    NO_ROW = -1
    A_BOUND = -2

cdef enum:
    ROOM = 1 << 25  # entries that the basis of sparse rows may have

ctypedef struct Dual:
    const Space *s
    Table rows
    Basis basis
    Path path
    vec *rest
    Py_ssize_t count, candidates, crowd  # of the listed rows; of the candidates, now and after the last full scan
    Py_ssize_t *listed  # these four are for each listed row; the first `basis.rank` are in the basis
    double *weights
    double *sides  # 1 for an upper bound, -1 for a lower one, 0 for an equation
    double *levels
    double *shares  # the direction in which the weights move
    double *allowed  # for each row, the violation that does not count: infinite if it is listed, else 0
    Py_ssize_t *candidate
    double *found
    double entries, start, size, noise, lenience, spent, unheeded, budget
    double peak  # the largest weight so far
    double width, granted, doubts  # what all rows are widened by; the noise at that time; doubtful exchanges since
    bint stale  # `basis.move` is out of date


cdef inline int spend(Dual *a, double cost) except -1 nogil:
    a.spent += cost
    return heed_signals(a.s, cost, &a.unheeded)


cdef inline bint gauge(Dual *a) noexcept nogil:
    """Set the noise of a product with x, and return whether all is finite."""
    cdef double size[W]
    norm(a.s, a.path.x, size)
    a.size, a.noise = size[0], a.lenience * (8.0 * EPSILON * (size[0] + 1e-9 * a.start) + 1e-322)
    return a.noise < INFINITY


cdef inline void set_side(Dual *a, Py_ssize_t at, bint is_above) noexcept nogil:
    lower, upper = a.rows.lower[a.listed[at]] - a.width, a.rows.upper[a.listed[at]] + a.width
    a.sides[at], a.levels[at] = 0.0 if lower == upper else 1.0 if is_above else -1.0, upper if is_above else lower


cdef inline void enlist(Dual *a, Py_ssize_t i, double weight, bint is_above) noexcept nogil:
    a.listed[a.count], a.weights[a.count], a.allowed[i] = i, weight, INFINITY
    set_side(a, a.count, is_above)
    a.count += 1


cdef inline void widen(Dual *a, double width) noexcept nogil:
    a.width, a.granted, a.doubts, a.stale = width, a.noise, 0.0, True
    for c in range(a.count):
        set_side(a, c, (a.sides[c] or a.weights[c]) > 0.0)


cdef inline void drop(Dual *a, Py_ssize_t at) noexcept nogil:
    a.allowed[a.listed[at]] = 0.0
    a.count -= 1
    for c in range(at, a.count):
        a.listed[c], a.weights[c] = a.listed[c + 1], a.weights[c + 1]
        a.sides[c], a.levels[c] = a.sides[c + 1], a.levels[c + 1]
    if at < a.basis.rank:
        remove_row(&a.basis, at)


cdef inline int pick(Dual *a, bint among_all) except -1 nogil:
    """List the most violated row, among all or among the candidates, if there is one. The others become candidates."""
    cdef Py_ssize_t count = a.rows.m if among_all else a.candidates, kept = 0, best = -1, i
    cdef const double *lower = a.rows.lower
    cdef const double *upper = a.rows.upper
    cdef double noise = a.noise + a.width, most = noise, product = 0.0
    products(&a.rows, a.s, NULL if among_all else a.candidate, count, a.path.x, a.found)
    for c in range(count):
        i = c if among_all else a.candidate[c]
        excess = max(a.found[c] - upper[i], lower[i] - a.found[c]) - a.allowed[i]
        a.candidate[kept] = i
        kept += excess > noise
        if excess > most:
            most, best, product = excess, i, a.found[c]
    a.candidates, a.crowd = kept, kept if among_all else a.crowd
    spend(a, 2.0 * a.entries * count / a.rows.m)
    if best >= 0:
        enlist(a, best, 0.0, product > upper[best])
    return best >= 0


cdef inline double measure(Dual *a, Py_ssize_t head, Py_ssize_t tail) noexcept nogil:
    """Leave in `found` by how much these listed rows miss their levels, and return the most."""
    cdef double most = 0.0
    products(&a.rows, a.s, a.listed + head, tail - head, a.path.x, a.found)
    for c in range(tail - head):
        a.found[c] -= a.levels[head + c]
        most = max(most, fabs(a.found[c]))
    return most


cdef inline double blocked(const Dual *a, Py_ssize_t count, double floor, double cap, Py_ssize_t *at) noexcept nogil:
    """The step, up to the cap, at which the first weight comes to 0."""
    at[0] = NO_ROW
    for c in range(count):
        limit = fabs(a.weights[c] / a.shares[c]) if a.sides[c] * a.shares[c] < -floor else INFINITY
        if limit < cap:
            cap, at[0] = limit, c
    return cap


cdef inline void move_weights(Dual *a, Py_ssize_t count, double step) noexcept nogil:
    for c in range(count):
        weight = a.weights[c] + step * a.shares[c]
        a.weights[c], a.peak = 0.0 if a.sides[c] * weight < 0.0 else weight, max(a.peak, fabs(weight))


cdef inline double scale_of(const Dual *a, Py_ssize_t count) noexcept nogil:
    cdef double heaviest = 0.0
    for c in range(count):
        heaviest = max(heaviest, fabs(a.weights[c]))
    return a.start + a.size + heaviest


cdef inline void find_rates(Dual *a, Py_ssize_t count, double floor) noexcept nogil:
    """`rest` has those of the free entries."""
    cdef Path *path = &a.path
    cdef vec zero = splat(0.0)
    combine(&a.rows, a.s, a.listed, count, a.shares, path.rate)
    for j in range(last(a.s)):
        path.rate[j] = if_equal(path.free[j], zero, if_less(vabs(path.rate[j]), splat(floor), zero, path.rate[j]),
                                a.rest[j])


cdef inline int follow_bounds(Dual *a, double step) except -1 nogil:
    """Step along the path, and bring the basis to the entries that are now free."""
    cdef Basis *b = &a.basis
    cdef const double *change = <const double *>a.path.enter
    cdef Py_ssize_t changes = 0
    if not follow(&a.path, step, a.noise / 4.0):
        return 0
    a.stale = True
    for j in range(a.s.n):
        changes += change[j] != 0.0
    if 2 * changes > b.rank:
        b.rank = 0
    for j in range(a.s.n if b.rank else 0):
        if change[j] > 0.0:
            for c in range(b.rank):
                b.spare[c] = coefficient(&a.rows, a.s, a.listed[c], j)
            add_column(b, j, a.rest)
            spend(a, 6.0 * b.rank * a.s.n)
    for j in range(a.s.n if b.rank else 0):
        if change[j] < 0.0:
            remove_column(b, j, a.rest)
            spend(a, 10.0 * b.rank * a.s.n)
    return 0


cdef inline int newton_step(Dual *a) except -1 nogil:
    """Move towards the point at which all listed rows hold. Return whether it is reached."""
    cdef Basis *b = &a.basis
    cdef Space short = whole(b.rank)
    cdef double length[W]
    cdef Py_ssize_t at, head = 0
    if a.stale:
        a.stale = False
        if measure(a, 0, b.rank) <= a.noise:
            return True
        aim(b, a.found)
    pad(b.move, b.rank)
    while head < b.rank - 1 and b.move[head] == 0.0:
        head += 1
    if head == b.rank - 1:  # as after most rows that are taken in
        length[0] = fabs(b.move[head])
    else:
        norm(&short, <vec *>b.move, length)
    if not length[0] > 0.0:
        return True
    for j in range(last(&short)):
        (<vec *>b.spare)[j] = (<vec *>b.move)[j] / splat(length[0])
    clear(a.s, a.rest)
    dense_sum(a.s, <double *>vector_of(b, head), NULL, b.rank - head, b.spare + head, 1.0, a.rest)
    to_shares(b, b.spare, a.shares)
    step = cap = blocked(a, b.rank, 0.0, length[0], &at)
    if a.path.low == NULL:
        add(a.s, a.path.x, -step, a.rest, a.path.x)
    else:
        find_rates(a, b.rank, 0.0)
        step = search(&a.path, length[0], cap)
    move_weights(a, b.rank, step)
    left = (length[0] - step) / length[0]
    for j in range(last(&short)):
        (<vec *>b.move)[j] = left * (<vec *>b.move)[j]
    if at >= 0 and step == cap:
        drop(a, at)
    if a.path.low != NULL:
        follow_bounds(a, step)
    return step == length[0] and not a.stale


cdef inline double ridge(Dual *a, double slope, double spread, double cap, Py_ssize_t *at) noexcept nogil:
    """The step along a combination of rows that cancels on the free entries."""
    cdef double floor = 64.0 * EPSILON * spread, step = blocked(a, a.basis.rank + 1, floor, cap, at)
    if a.path.low == NULL:
        return step
    clear(a.s, a.rest)
    find_rates(a, a.basis.rank + 1, floor)
    cap, step = step, search(&a.path, slope, step)
    at[0] = at[0] if step == cap else A_BOUND
    return step


cdef inline void orient(Dual *a, double sign) noexcept nogil:
    if a.shares[a.basis.rank] != sign:
        for c in range(a.basis.rank + 1):
            a.shares[c] = -a.shares[c]


cdef inline int exchange(Dual *a, double spread) except -1 nogil:
    """The next listed row is the `shares` of those in the basis. Shift weight until a row or a bound gives way."""
    cdef Basis *b = &a.basis
    cdef Py_ssize_t p = b.rank, at = NO_ROW
    cdef double doubt = (512.0 * EPSILON * (a.start + a.size) + 2.0 * a.noise) * spread, drift = 0.0
    cdef bint is_unclear
    measure(a, p, p + 1)
    missed = a.found[0]
    pad(b.move, p)
    slope = 0.0 if a.stale else missed - inner(p, b.move, b.along)
    if not fabs(slope) > 1e6 * doubt:
        drift = measure(a, 0, p)
        pad(a.found, p)
        slope, a.stale = missed - inner(p, a.found, a.shares), True
    a.shares[p], is_unclear = -1.0, fabs(slope) <= a.noise * spread and a.weights[p] == 0.0
    if is_unclear and (drift > a.noise or fabs(missed) <= a.noise):
        drop(a, p)
        return GOING
    a.doubts += is_unclear
    if fabs(slope) <= a.noise and a.weights[p] != 0.0 and a.doubts <= p + 8:  # the others can take its weight
        orient(a, -1.0 if a.weights[p] > 0.0 else 1.0)
        step = ridge(a, 0.0, spread, fabs(a.weights[p]), &at)
        at, a.doubts = p if at == NO_ROW else at, a.doubts + (at == A_BOUND)
    else:
        orient(a, 1.0 if (missed if is_unclear else slope) > 0.0 else -1.0)
        step = ridge(a, fabs(slope), spread, INFINITY, &at)
        slope = fabs(slope)
        if step == INFINITY and a.path.low != NULL and a.path.slope <= doubt and a.path.below > 0.0:
            step, at = a.path.below, A_BOUND  # from there the slope that is left can be measured
        if slope > doubt and step == INFINITY:
            return EMPTY
        longest = (1e3 if slope <= a.noise * spread else 1e10) * scale_of(a, p + 1)
        if slope <= doubt and (not step <= longest or a.doubts > p + 8):
            if a.weights[p] == 0.0:
                drop(a, p)
            widen(a, 2.0 * (a.width + a.noise + slope / spread))
            return GOING if a.width <= 64.0 * doubt / spread else UNSETTLED
    move_weights(a, p + 1, step)
    if at >= 0:
        drop(a, at)
    if a.path.low != NULL:
        follow_bounds(a, step)
    return GOING


cdef inline int take_in(Dual *a) except -1 nogil:
    """Bring the next listed row into the basis, or make way for it."""
    cdef Basis *b = &a.basis
    cdef double one = 1.0
    combine(&a.rows, a.s, a.listed + b.rank, 1, &one, a.rest)
    for j in range(last(a.s) if a.path.low != NULL else 0):
        a.rest[j] = a.path.free[j] * a.rest[j]
    length = split(b, a.rest)
    if length < 1e-3:
        memcpy(b.spare, b.along, padded(b.rank) * sizeof(double))
        to_shares(b, b.spare, a.shares)
        pad(a.shares, b.rank)
        spread = 1.0 + sqrt(inner(b.rank, a.shares, a.shares))
        if length <= 64.0 * EPSILON * spread:
            return exchange(a, spread)
    if not make_room(b):
        return UNSETTLED
    if not a.stale:
        measure(a, b.rank, b.rank + 1)
        b.move[b.rank] = (a.found[0] - inner(b.rank, b.along, b.move)) / length
    append(b, a.rest, length)
    return GOING


cdef inline void begin(Dual *a, const vec *z) noexcept nogil:
    if a.path.low == NULL:
        copy(a.s, z, a.path.x)
    else:
        begin_at(&a.path, z)


cdef inline int by_active_set(Dual *a) except -1 nogil:
    cdef Basis *b = &a.basis
    cdef Py_ssize_t steps = 0, period = 200 + a.rows.m + 20 * min(a.rows.m, a.s.n)
    cdef bint holds = a.count == 0, is_refined = False
    cdef int status = GOING
    while status == GOING:
        if not (gauge(a) and a.lenience < 65536.0 and a.spent <= a.budget):
            return UNSETTLED
        if holds and a.width and 4.0 * a.noise < a.granted:
            widen(a, 0.0)
        elif holds:
            if not ((4 * a.candidates > a.crowd and pick(a, False)) or pick(a, True)):
                if measure(a, 0, a.count) <= a.noise:
                    return FOUND
                a.lenience *= 1.5 if is_refined else 1.0
                a.stale = is_refined = True
            memset(b.move, 0, padded(b.rank) * sizeof(double))
        holds, rank = False, b.rank
        if rank < a.count:
            status = take_in(a)
        if status == GOING and b.rank == a.count:
            holds = newton_step(a)
        steps += b.rank <= rank or b.rank == a.count
        if steps == period:
            steps, a.lenience = 0, 2.0 * a.lenience
        spend(a, (8.0 * rank + (10.0 if a.path.low == NULL else 40.0)) * a.s.n + 1000.0)
    return status


cdef inline double stretch(const Dual *a, const double *z, Py_ssize_t i, double step) noexcept nogil:
    """How much longer a step on row i may be, since it does not move the entries that bounds hold."""
    cdef const Compressed *matrix = &a.rows.matrix
    cdef double moving = 0.0, most = 1e6
    for e in range(matrix.starts[i], matrix.starts[i + 1]):
        j, value = matrix.columns[e], matrix.values[e] * a.rows.scales[i]
        push = z[j] - (<const double *>a.path.x)[j]
        room = push / (step * value)
        moving += value * value if push == 0.0 else 0.0
        most = room if 0.0 < room < most else most
    return max(min(most, 1.0 / moving), 1.0)


cdef inline double sweep(Dual *a, double *z, double relax, bint among_all, bint is_bounded) noexcept nogil:
    """Hildreth's step on each row or each candidate, whose weights are in `found`. Return the longest."""
    cdef Compressed matrix = a.rows.matrix
    cdef double *x = <double *>a.path.x
    cdef double *weights = a.found
    cdef double product[W]
    cdef double longest = 0.0
    cdef Py_ssize_t count = a.rows.m if among_all else a.candidates, kept = 0, i, j
    for c in range(count):
        i = c if among_all else a.candidate[c]
        row_product(&matrix, i, x, product)
        scale, weight = a.rows.scales[i], weights[i]
        reached = product[0] * scale
        above, below = relax * (reached - a.rows.upper[i]), relax * (reached - a.rows.lower[i])
        step = min(max(above, -weight), below)
        if not (among_all or is_bounded) or step != 0.0:
            longest = max(longest, fabs(step))
            if is_bounded:
                factor = stretch(a, z, i, step)
                step = min(max(factor * above, -weight), factor * below)
            weights[i], step = weight + step, step * scale
            for e in range(matrix.starts[i], matrix.starts[i + 1]):
                j = matrix.columns[e]
                if is_bounded:
                    z[j] -= step * matrix.values[e]
                    x[j] = min(max(z[j], a.path.low[j]), a.path.high[j])
                else:
                    x[j] -= step * matrix.values[e]
        if among_all:
            a.candidate[kept] = i
            kept += weights[i] != 0.0
    a.candidates = kept if among_all else count
    return longest


cdef inline int by_sweeps(Dual *a, const vec *x0) except -1 nogil:
    """It is GOING once the sweeps have cost as much as a basis would. Their rows are left listed."""
    cdef double *z = <double *>a.path.rate
    cdef bint is_bounded = a.path.low != NULL
    cdef double relax = 1.0, halfway = 0.0, rounds = 0.0, longest, rank
    cdef double row_cost = (40.0 if is_bounded else 16.0) * a.entries / a.rows.m + 20.0
    cdef int status = UNSETTLED
    copy(a.s, x0, a.path.rate)
    memset(a.found, 0, a.rows.m * sizeof(double))
    while True:
        longest = sweep(a, z, relax, True, True) if is_bounded else sweep(a, z, relax, True, False)
        spend(a, row_cost * a.rows.m + a.s.n)
        rank = min(a.candidates, a.s.n)
        if not gauge(a):
            break
        if longest <= a.noise:
            status = FOUND
            break
        if rank <= a.basis.most and a.spent >= 4.0 * rank * rank * a.s.n:
            status = GOING
            break
        if halfway == 0.0 and 2.0 * a.spent > a.budget:
            halfway = longest
        if a.spent > a.budget:
            if not 100.0 * longest < halfway:
                break
            a.budget, halfway = 2.0 * a.budget, longest
        for _ in range(7):
            longest = sweep(a, z, relax, False, True) if is_bounded else sweep(a, z, relax, False, False)
            spend(a, row_cost * a.candidates)
            if longest <= a.noise:
                break
        rounds += 1.0
        relax = min(max(2.0 - 64.0 / rounds, 1.5), 1.95)
    for c in range(a.candidates):
        i = a.candidate[c]
        enlist(a, i, a.found[i], a.found[i] > 0.0)
    if is_bounded:
        begin_at(&a.path, a.path.rate)
    a.candidates, a.stale, a.budget = 0, a.count > 0, 2.0 * a.budget
    return status


cdef inline void lay_out(Dual *a, const Projector *self, const Space *s, vec *x, double *work) noexcept nogil:
    """`UnitRows.work` in sets/_constructors.pyx has the size."""
    cdef Py_ssize_t m = a.rows.m, tall = padded(m + 4), short = padded(min(m, s.n) + 4)
    a.s = a.basis.s = a.path.s = s
    a.path.low, a.path.high, a.path.x, a.budget = self.arg[7].array, self.arg[8].array, x, self.arg[9].value
    a.rest, a.path.push, a.path.free = <vec *>work, <vec *>(work + s.hi), <vec *>(work + 2 * s.hi)
    work += 3 * s.hi
    a.path.rate, a.path.enter, a.path.leave = <vec *>work, <vec *>(work + s.hi), <vec *>(work + 2 * s.hi)
    work += 3 * s.hi
    a.basis.along, a.basis.spare, a.basis.move, a.shares = work, work + short, work + 2 * short, work + 3 * short
    memset(a.basis.move, 0, short * sizeof(double))
    work += 4 * short
    a.found, a.allowed = work, work + tall
    a.weights, a.sides, a.levels = work + 2 * tall, work + 3 * tall, work + 4 * tall
    a.listed, a.candidate = <Py_ssize_t *>(work + 5 * tall), <Py_ssize_t *>(work + 6 * tall)
    memset(a.allowed, 0, m * sizeof(double))
    a.basis.memory, a.basis.rank, a.basis.room, a.basis.most = NULL, 0, 0, min(m, s.n)
    a.entries = m * <double>s.n if a.rows.matrix.columns == NULL else a.rows.matrix.starts[m]
    if a.rows.matrix.columns != NULL:
        a.basis.most = min(a.basis.most, max(ROOM // s.hi, 4))
    a.count = a.candidates = a.crowd = 0
    a.spent = a.unheeded = a.width = a.doubts = a.peak = 0.0
    a.lenience, a.stale = 1.0, False


cdef inline int settle(Dual *a, const vec *x0) except -1 nogil:
    cdef double start[W]
    cdef int status = GOING
    norm(a.s, x0, start)
    a.start = start[0]
    begin(a, x0)
    if a.rows.matrix.columns != NULL:
        status = by_sweeps(a, x0)
    try:
        status = by_active_set(a) if status == GOING else status
        for _ in range(2):
            if status == FOUND and a.peak > 256.0 * scale_of(a, a.count):
                combine(&a.rows, a.s, a.listed, a.count, a.weights, a.rest)
                add(a.s, x0, -1.0, a.rest, a.rest)
                begin(a, a.rest)
                a.basis.rank, a.peak, a.stale = 0, 0.0, True
                status = by_active_set(a)
        return status
    finally:
        free(a.basis.memory)


cdef inline void report(const Dual *a, int status, double *out) noexcept nogil:
    """`out` starts as zeros, and gets the weights of the rows, the normal of the bounds, and the status."""
    for c in range(a.count if status == FOUND else a.basis.rank + 1 if status == EMPTY else 0):
        weight = a.weights[c] if status == FOUND else a.shares[c]
        out[a.listed[c]] = 0.0 if a.sides[c] * weight < 0.0 else weight
    for j in range(a.s.n if a.path.low != NULL and status != UNSETTLED else 0):
        out[a.rows.m + j] = (<double *>a.path.push)[j] if status == FOUND else -(<double *>a.path.rate)[j]
    out[a.rows.m + a.s.n] = status


cdef inline int call_rescue(list rescue, bint is_empty, const vec *x, vec *out, cnp.npy_intp n) except -1:
    cdef cnp.ndarray point = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)
    memcpy(cnp.PyArray_DATA(point), x, n * sizeof(double))
    rescue[0](point, is_empty, *rescue[1:])
    memcpy(out, cnp.PyArray_DATA(point), n * sizeof(double))
    return 0


cdef inline int project_polyhedron(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                   vec *work) except -1 nogil:
    """Arguments: the seven of the rows; bounds that do not cross, or two NULLs; a budget; a report; a rescue.

    The last two may be NULL. A rescue is a list of a function and its further arguments. If x is finite and the work
    fails, the function gets a copy of x and whether the set is empty, and overwrites the copy with the answer.
    """
    cdef Dual a
    a.rows = read_table(self)
    cdef double *out = <double *>self.arg[10].pointer
    cdef int status = FOUND  # which is 0, as a report begins
    if not by_tableau(&a.rows, s, self.arg[7].array, self.arg[8].array, self.arg[9].value, x, d, out, <double *>work):
        lay_out(&a, self, s, d, <double *>work)
        status = settle(&a, x)
        if out != NULL:
            report(&a, status, out)
    if status != FOUND:
        for j in range(last(s)):
            d[j] = splat(NAN)
        if self.arg[11].pointer != NULL and a.start < INFINITY:
            with gil:
                call_rescue(<list>self.arg[11].pointer, status == EMPTY, x, d, s.n)
        clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0
