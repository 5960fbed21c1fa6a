# Projections on p-spheres. sets/_psphere.py derives the search, and has the same names.
#
# Each point takes its own course through the search, so there are no lanes.

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, fabs
from libc.stdlib cimport qsort

from crmfast._core cimport Projector
from crmfast._simd.elementary cimport asinh, exp, expm1, hypot, log, log1p, sinh
from crmfast._simd.vector cimport EPSILON, Space, clear_padding, norm, vec

cdef extern from *:
    const double CROSS "0x1p-11"  # below this p, and above the next, the set rounds to its limit
    const double CUBE "0x1p60"
    const double FAR "1e6"  # stands for infinite s
    const double NARROW "0x1p-16"

cdef enum:
    MOST_STEPS = 200
    MOST_SPLITS = 2000
    PATIENCE = 1 << 17  # entries between looks at the signals

ctypedef struct Entry:  # sets/_psphere.py reserves four doubles for each
    double z  # the magnitude in x - center
    double u  # in the projection; during a search, log(u / radius)
    double d  # u - z; during a search, its share
    Py_ssize_t index

ctypedef struct Path:
    Entry *entries
    Py_ssize_t count, pivot  # the entries that are not zero in the projection, and the one that s speaks of
    double p, radius, side  # side is 1 inside and -1 outside
    double bend  # the factor of the share in the slope of an entry's equation
    double log_z, level  # of the pivot, and of z's norm, over the radius
    Py_ssize_t effort, splits
    double best_s, best_cost

ctypedef struct Point:
    double s
    double own, rest, level  # logs over the radius: of the pivot, of the norm of the others, and of the whole norm
    double slope  # of the level
    double lever, load  # the others fall lever * load times as fast as the pivot rises
    double cost  # the squared distance, in units of the radius inside and of the largest z outside

ctypedef struct Mix:
    double value, first, second


cdef inline int descending(const void *one, const void *other) noexcept nogil:
    cdef const Entry *a = <const Entry *>one
    cdef const Entry *b = <const Entry *>other
    return (a.z < b.z) - (a.z > b.z) if a.z != b.z else (a.index > b.index) - (a.index < b.index)


cdef inline double log_ratio(double a, double b) noexcept nogil:
    cdef double ratio = a / b
    return log(ratio) if 1e-300 < ratio < 1e300 else log(a) - log(b)


cdef inline Mix log_add(double x, double y) noexcept nogil:
    """log(exp(x) + exp(y)), and the shares of the two terms."""
    cdef double small = exp(-fabs(x - y)), large = 1.0 / (1.0 + small)
    if x >= y:
        return Mix(x + log1p(small), large, small * large)
    return Mix(y + log1p(small), small * large, large)


cdef inline Mix log_mean(const Mix *weights, double alpha, double beta, double x, double y) noexcept nogil:
    """log_add(alpha + x, beta + y), where the weights exp(alpha) and exp(beta) sum to 1: accurate near 0 too."""
    if not (fabs(x) < 1.0 and fabs(y) < 1.0):
        return log_add(alpha + x, beta + y)
    cdef double one = weights.first * expm1(x), other = weights.second * expm1(y), mean = 1.0 + (one + other)
    return Mix(log1p(one + other), (weights.first + one) / mean, (weights.second + other) / mean)


cdef inline double joint(double p, double a, double b) noexcept nogil:
    """The log of the p-norm of two numbers, from their logs."""
    return max(a, b) + log1p(exp(-p * fabs(a - b))) / p


cdef inline void accumulate(double *total, double term) noexcept nogil:
    """Kahan's summation: total[0] is the sum, and total[1] what it has lost."""
    cdef double owed = term + total[1], before = total[0]
    total[0] = before + owed
    total[1] = owed - (total[0] - before)


cdef inline double level_of(const Path *path, Py_ssize_t count) noexcept nogil:
    """log(norm / radius) of the largest entries."""
    cdef double total[2]
    total[0] = total[1] = 0.0
    for j in range(1, count):
        accumulate(total, exp(path.p * log_ratio(path.entries[j].z, path.entries[0].z)))
    return log_ratio(path.entries[0].z, path.radius) + log1p(total[0]) / path.p


cdef inline void choose(Path *path, Py_ssize_t count, Py_ssize_t pivot) noexcept nogil:
    path.count, path.pivot, path.log_z = count, pivot, log_ratio(path.entries[pivot].z, path.radius)


cdef inline Mix follow(const Path *path, const Mix *weights, double alpha, double beta, double r) noexcept nogil:
    """log(u / t) for an entry with log(z / the pivot's z) = r, and the shares of the two terms of its equation."""
    cdef double a = path.p - 1.0, previous = INFINITY, ell, residual, slope, step
    cdef bint inside = path.side > 0.0
    cdef Mix mix
    if r == 0.0 and weights.first + path.bend * weights.second >= 0.0:
        return Mix(0.0, weights.first, weights.second)
    if inside:
        ell = max(r + alpha, beta / path.bend) if a < 1.0 else r + alpha
    else:
        ell = min(r - alpha, (r - beta) / a, 0.0) if a > 0.0 else r - alpha
    for _ in range(MOST_STEPS):
        mix = log_mean(weights, alpha, beta, r if inside else ell, a * ell)
        residual, slope = mix.value - (ell if inside else r), mix.first + path.bend * mix.second
        step = path.side * residual / slope
        if not (slope > 0.0 and fabs(residual) < previous and fabs(step) > 2.0 * EPSILON * fabs(ell)):
            break
        ell, previous = ell + step, fabs(residual)
    return Mix(ell, mix.first, mix.second)


cdef inline int evaluate(Path *path, double s, Point *at) except -1 nogil:
    """The stationary point with this s. Each entry is left with its log and its share."""
    cdef Entry *pivot = path.entries + path.pivot
    cdef Entry *entry
    cdef bint inside = path.side > 0.0
    cdef double p = path.p, tilt = path.side * (s - path.log_z), lead = -INFINITY, drift = 0.0, slope, weight, moved
    cdef Mix weights = log_add(0.0, tilt), mix
    cdef double alpha = -weights.value, beta = -log_add(0.0, -tilt).value
    cdef double total[2]
    total[0], total[1] = 0.0, 0.0
    at.s, at.load = s, 0.0
    at.own = s - path.side * beta if tilt > 0.0 else path.log_z - path.side * alpha
    at.lever = -(weights.first + path.bend * weights.second) / (1.0 if inside else weights.first)
    pivot.u, pivot.d = at.own, weights.second
    moved = (exp(at.own) if inside else pivot.z / path.entries[0].z) * weights.second
    at.cost = moved * moved
    for j in range(path.count):
        entry = path.entries + j
        if entry == pivot:
            continue
        mix = follow(path, &weights, alpha, beta, log_ratio(entry.z, pivot.z))
        entry.u, entry.d = at.own + mix.value, mix.second
        if p < 1.0 and not inside and mix.second < 0.5:  # the pivot may be tiny, and then that sum cancels
            entry.u = log_ratio(entry.z, path.radius) + log1p(-mix.second)
        if j == (path.pivot == 0):
            lead, weight = entry.u, 1.0
        else:
            weight = exp(p * min(entry.u - lead, 0.0))
            accumulate(total, weight)
        slope = max(mix.first + path.bend * mix.second, 1e-300)
        drift += weight * (mix.second * weights.first - mix.first * weights.second) / slope
        if path.bend < 0.0:
            at.load += exp(2.0 * (p - 1.0) * mix.value) * (1.0 if inside else mix.first) / slope
            moved = (exp(entry.u) if inside else entry.z / path.entries[0].z) * mix.second
            at.cost += moved * moved
        path.effort += 1
        if path.effort % PATIENCE == 0:
            with gil:
                PyErr_CheckSignals()
    at.rest = lead + log1p(total[0]) / p
    mix = log_add(0.0, p * (at.rest - at.own))
    at.level = joint(p, at.own, at.rest)
    at.slope = weights.second + mix.second * drift / (1.0 + total[0])
    return 0


cdef inline double middle(double low, double high) noexcept nogil:
    return 0.5 * (low + high) if high - low < 4.0 else sinh(0.5 * (asinh(low) + asinh(high)))


cdef inline int find_root(Path *path, double low, double high, Point *at) except -1 nogil:
    """The point between two values of s at which the level rises through 0."""
    cdef double s = path.log_z - path.level + path.side * log(-expm1(-fabs(path.level)))  # of the radial projection
    cdef double step = INFINITY, earlier = INFINITY, share
    for _ in range(MOST_STEPS):
        evaluate(path, s if low < s < high else middle(low, high), at)
        low, high = (at.s, high) if at.level < 0.0 else (low, at.s)
        if fabs(at.level) <= 2.0 * EPSILON or high - low <= 4.0 * EPSILON * max(fabs(at.s), 1.0):
            break
        share = -at.level / path.level
        s = at.s - (log1p(share) * (at.level - path.level) if share > -1.0 else at.level) / at.slope
        if fabs(at.level) <= 16.0 * EPSILON and not fabs(s - at.s) < 0.5 * step:
            break
        if not (low < s < high and fabs(s - at.s) < 0.5 * earlier):
            s = middle(low, high)
        earlier, step = step, fabs(s - at.s)
    return 0


cdef inline int offer(Path *path, double low, double high) except -1 nogil:
    cdef Point root
    find_root(path, low, high, &root)
    if root.cost < path.best_cost:
        path.best_s, path.best_cost = root.s, root.cost
    return 0


cdef inline int search(Path *path, const Point *a, const Point *b) except -1 nogil:
    """Offer each local minimum between two points at which the pivot is on its second branch."""
    cdef bint crosses = a.level < 0.0 <= b.level
    cdef double least = joint(path.p, a.own, b.rest), most = joint(path.p, b.own, a.rest)
    cdef Point between
    if not crosses and (least > 0.0 or most < 0.0 or min(a.lever, b.lever) * min(a.load, b.load) > 1.0):
        return 0
    if (max(a.lever, b.lever) * max(a.load, b.load) < 1.0 or most - least < 8.0 * EPSILON or b.s - a.s < NARROW
            or path.splits == MOST_SPLITS):
        return offer(path, a.s, b.s) if crosses else 0
    path.splits += 1
    evaluate(path, middle(a.s, b.s), &between)
    search(path, a, &between)
    return search(path, &between, b)


cdef inline int compare_branches(Path *path) except -1 nogil:
    """Offer the local minima on both branches of the pivot."""
    cdef Point turn, end
    cdef bint inside = path.side > 0.0
    evaluate(path, path.log_z - path.side * log(-path.bend), &turn)
    if inside == (turn.level >= 0.0):
        offer(path, -FAR if inside else turn.s, turn.s if inside else FAR)
    if not inside:
        evaluate(path, -FAR, &end)
        search(path, &end, &turn)
    elif turn.own < 0.0:
        evaluate(path, 1.0, &end)
        search(path, &turn, &end)
    return 0


cdef inline double threshold(const Path *path) noexcept nogil:
    """The s at which the Lagrangian is the same with the pivot as without it, for p < 1."""
    return path.log_z + log(2.0 * (1.0 - path.p) / path.p)


cdef inline int choose_support(Path *path, Py_ssize_t nonzero, Point *at) except -1 nogil:
    """The nearest point from outside, for p < 1."""
    cdef Py_ssize_t fewer = 0, more = nonzero + 1, count
    cdef double level, dropped = 0.0
    while more - fewer > 1:
        count = (fewer + more) // 2
        choose(path, count, count - 1)
        evaluate(path, threshold(path), at)
        fewer, more = (count, more) if at.level < 0.0 else (fewer, count)
    if more <= nonzero:
        choose(path, more, fewer)
        path.level, dropped = level_of(path, more), path.entries[fewer].z / path.entries[0].z
        compare_branches(path)
    level = level_of(path, fewer) if fewer else -INFINITY
    if fewer and (level >= -2.0 * EPSILON or path.best_cost == INFINITY):
        choose(path, fewer, fewer - 1)
        path.level = level
        find_root(path, threshold(path), FAR, at)
        if at.cost + dropped * dropped <= path.best_cost:
            return 0
    choose(path, more, fewer)
    return evaluate(path, path.best_s, at)


cdef inline int onto_curved(Path *path, Py_ssize_t size) except -1 nogil:
    cdef Entry *entries = path.entries
    cdef Py_ssize_t nonzero = size
    cdef Point at
    if entries[0].z == 0.0:
        for j in range(size if path.p < 2.0 else 1):
            entries[j].u = entries[j].d = path.radius * (exp(-log(size) / path.p) if path.p < 2.0 else 1.0)
        return 0
    while entries[nonzero - 1].z == 0.0:
        nonzero -= 1
    path.level = level_of(path, nonzero)
    if fabs(path.level) <= 2.0 * EPSILON:
        return 0
    path.side, path.bend = (1.0, 2.0 - path.p) if path.level < 0.0 else (-1.0, path.p - 1.0)
    choose(path, size if path.side > 0.0 and path.p < 2.0 else nonzero, 0)
    if path.bend > 0.0:
        find_root(path, -FAR, 1.0 if path.side > 0.0 else FAR, &at)
    elif path.side > 0.0:
        compare_branches(path)
        evaluate(path, path.best_s, &at)
    else:
        choose_support(path, nonzero, &at)
    for j in range(size):
        entries[j].u = path.radius * exp(entries[j].u - at.level) if j < path.count else 0.0
        if j < path.count and fabs(at.level) <= 16.0 * EPSILON:
            entries[j].d *= entries[j].u if path.side > 0.0 else -entries[j].z
        else:
            entries[j].d = entries[j].u - entries[j].z
    return 0


cdef inline void onto_flat(Entry *entries, Py_ssize_t size, double radius, double p) noexcept nogil:
    """The sets with flat faces: p = 1, and the limits."""
    cdef double top = radius, largest = entries[0].z
    cdef Py_ssize_t count = 1
    cdef double total[2]
    total[0], total[1] = radius, 0.0
    while p == 1.0 and count < size and largest - entries[count].z < top:
        accumulate(total, largest - entries[count].z)
        count += 1
        top = total[0] / count
    for j in range(size):
        if p == 1.0:
            entries[j].u = max(top - (largest - entries[j].z), 0.0) if j < count else 0.0
        elif p > 1.0:
            entries[j].u = min(entries[j].z, radius) if j else radius
        else:
            entries[j].u = 0.0 if j else min(largest, radius)
        entries[j].d = top - largest if p == 1.0 and j < count else entries[j].u - entries[j].z


cdef inline int project_psphere(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                vec *work) except -1 nogil:
    """Arguments: the center, the radius, the power, and the reals in an entry: 2 if it is complex."""
    cdef const double *center = self.arg[0].array
    cdef const double *point = <const double *>x
    cdef Py_ssize_t parts = self.arg[3].count, size = s.n // parts, i
    cdef Entry *entries = <Entry *>work
    cdef Path path
    cdef bint finite = True
    cdef double z, direction
    path.entries, path.radius, path.p = entries, self.arg[1].value, self.arg[2].value
    path.effort, path.splits, path.best_s, path.best_cost = 0, 0, NAN, INFINITY
    for j in range(size):
        i = j * parts
        z = fabs(point[i] - center[i]) if parts == 1 else hypot(point[i] - center[i], point[i + 1] - center[i + 1])
        entries[j] = Entry(z, z, 0.0, j)
        finite &= z < INFINITY
    if finite:
        qsort(entries, size, sizeof(Entry), descending)
        if path.p == 1.0 or not CROSS < path.p < CUBE:
            onto_flat(entries, size, path.radius, path.p)
        else:
            onto_curved(&path, size)
    for j in range(size):
        for part in range(parts):
            i = entries[j].index * parts + part
            direction = NAN if not finite else (point[i] - center[i]) / entries[j].z if entries[j].z else 1.0 - part
            (<double *>p)[i] = center[i] + direction * entries[j].u
            (<double *>d)[i] = direction * entries[j].d
    clear_padding(s, p)
    clear_padding(s, d)
    norm(s, d, length)
    return 0
