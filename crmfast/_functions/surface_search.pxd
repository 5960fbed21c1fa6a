# The nearest point on the graph of a function of several variables. Twin: surface_search.py.
#
# A descent from the point below x gives a radius. The ball of that radius is sampled, and more descents start from the
# best samples that have no better one beside them. A descent is BFGS on top of the Gauss-Newton matrix, with a weak
# Wolfe line search, which also follows creases (Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods").

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

from crmfast._functions.graph_search cimport (
    GraphSearch, Search, away, between, clamp, finite, grain, height, inner, place, seek, slopes, to_tangent
)
from crmfast._simd.calls cimport ABSENT
from crmfast._simd.vector cimport EPSILON, inverse_power

cdef enum:
    STEPS = 300
    TRIALS = 60  # in a line search
    DESCENTS = 8
    CONTENDERS = 48
    ROUNDS = 12

ctypedef struct Spot:
    double *t
    double *g
    double value, distance
    bint smooth

ctypedef struct Walk:
    Spot now, trial, low, best  # `low` is the best of one descent
    double *pull  # the gradient of half the squared distance, times `unit`
    double *direction
    double *free  # 1 for a variable that may move, 0 for one held at a bound
    double *normal
    double *moves  # the last `memory` steps, and the changes of pull
    double *changes
    double *weights
    double *distances  # of the pattern's spots


cdef inline Py_ssize_t surface_work(const GraphSearch *graph) noexcept nogil:
    return (10 + 2 * graph.memory) * (graph.n + 1) + graph.memory + 2 * graph.spots


cdef inline void assign(Spot *to, const Spot *spot, Py_ssize_t n) noexcept nogil:
    memcpy(to.t, spot.t, n * sizeof(double))
    memcpy(to.g, spot.g, n * sizeof(double))
    to.value, to.distance, to.smooth = spot.value, spot.distance, spot.smooth


cdef inline double pull_at(const Search *q, const Spot *spot, Py_ssize_t i, double unit) noexcept nogil:
    return unit * (spot.t[i] - q.s[i]) + unit * (spot.value - q.z) * spot.g[i]


cdef inline void add_to(double *x, double factor, const double *y, Py_ssize_t n) noexcept nogil:
    for i in range(n):
        x[i] += factor * y[i]


cdef inline void aim(const Search *q, Walk *w, Py_ssize_t pairs) noexcept nogil:
    """direction = -H pull, by the two loops of L-BFGS around (I + g gᵀ)⁻¹. A pair's inner product is 1."""
    cdef Py_ssize_t n = q.graph.n, memory = q.graph.memory, oldest = max(pairs - memory, 0), slot
    cdef double slope, along
    for i in range(n):
        w.direction[i], w.normal[i] = -w.pull[i], w.free[i] * w.now.g[i]
    for k in range(pairs - 1, oldest - 1, -1):
        slot = k % memory
        w.weights[slot] = inner(w.moves + slot * n, w.direction, n)
        add_to(w.direction, -w.weights[slot], w.changes + slot * n, n)
    slope = between(w.normal, NULL, n)
    if slope > 0.0:
        for i in range(n):
            w.normal[i] /= slope
        along = inner(w.normal, w.direction, n)
        add_to(w.direction, -along, w.normal, n)
        add_to(w.direction, along / (1.0 + slope * slope) - inner(w.normal, w.direction, n), w.normal, n)
    for k in range(oldest, pairs):
        slot = k % memory
        add_to(w.direction, w.weights[slot] - inner(w.changes + slot * n, w.direction, n), w.moves + slot * n, n)


cdef inline int advance(Search *q, Walk *w, double unit) except -1 nogil:
    """Search along the direction for a `trial` that is lower and less steep. Returns whether there is one."""
    cdef Py_ssize_t n = q.graph.n
    cdef double length = between(w.direction, NULL, n), start = inner(w.pull, w.direction, n), free, end
    cdef double longest = 2.0 * unit * w.now.distance / length, step = min(1.0, longest), least = 0.0, most = INFINITY
    cdef double ceiling = w.now.distance + grain(q, w.now.distance)
    cdef bint held, settle = False
    if not (start < 0.0 and length < INFINITY):
        return False
    for attempt in range(TRIALS + 1):
        held, end = False, 0.0
        for i in range(n):
            free = w.now.t[i] + step * w.direction[i] / unit
            w.trial.t[i] = clamp(free, q.graph.lower[i], q.graph.upper[i])
            held |= w.trial.t[i] != free
        if between(w.trial.t, w.now.t, n) == 0.0:
            return False
        height(q, w.trial.t, &w.trial.value)
        w.trial.distance = away(q, w.trial.t, w.trial.value)
        if w.trial.distance <= ceiling and slopes(q, w.trial.t, w.trial.value, w.trial.distance, w.trial.g):
            for i in range(n):
                end += pull_at(q, &w.trial, i, unit) * w.direction[i]
            if settle or held or end >= 0.9 * start or step >= longest:
                return True
            least = step
        else:
            most = step
        settle = least > 0.0 and (attempt >= TRIALS - 1 or most - least < least / 4096.0)
        step = least if settle else min(2.0 * step, longest) if most == INFINITY else (
            (least + most) / 2.0 if least > 0.0 else step / 3.0
        )
    return False


cdef inline int descend(Search *q, Walk *w) except -1 nogil:
    """Go downhill from `now`, and keep the end in `best` if it is better."""
    cdef const GraphSearch *graph = q.graph
    cdef Py_ssize_t n = graph.n, pairs = 0
    cdef double exact = (512.0 if graph.df.kind == ABSENT else 2.0) * EPSILON
    cdef double unit = inverse_power(w.now.distance), least = INFINITY, lean, noise, free, curvature
    cdef double *move
    cdef double *change
    cdef int misses = 0
    w.now.smooth = w.now.distance > 0.0 and slopes(q, w.now.t, w.now.value, w.now.distance, w.now.g)
    assign(&w.low, &w.now, n)
    for step in range(STEPS if w.now.smooth else 0):
        if w.now.distance >= w.best.distance and between(w.now.t, w.best.t, n) < w.best.distance / 256.0:
            return 0
        for i in range(n):
            w.pull[i] = pull_at(q, &w.now, i, unit)
            free = not (
                (w.now.t[i] <= graph.lower[i] and w.pull[i] >= 0.0)
                or (w.now.t[i] >= graph.upper[i] and w.pull[i] <= 0.0)
            )
            if step and free != w.free[i]:
                pairs = 0
            w.free[i], w.pull[i] = free, free * w.pull[i]
        lean = min(to_tangent(q, w.now.t, w.now.value, w.now.g, w.direction), between(w.pull, NULL, n) / unit)
        noise = grain(q, w.now.distance)
        misses = 0 if w.now.distance < w.low.distance - noise or lean < 0.75 * least else misses + 1
        if w.now.distance < w.low.distance - noise or (w.now.distance <= w.low.distance + noise and lean < least):
            assign(&w.low, &w.now, n)
            least = lean
        if lean <= exact * w.now.distance + noise / 8.0 or misses >= (2 if least <= 4096.0 * noise else 8):
            break
        aim(q, w, pairs)
        if not advance(q, w, unit):
            if pairs == 0:
                break
            pairs = 0
            continue
        for i in range(n):
            w.direction[i] = unit * (w.trial.t[i] - w.now.t[i])
            w.pull[i] = w.free[i] * pull_at(q, &w.trial, i, unit) - w.pull[i]
        curvature = inner(w.direction, w.pull, n)
        if 0.0 < curvature < INFINITY:
            move, change = w.moves + pairs % graph.memory * n, w.changes + pairs % graph.memory * n
            for i in range(n):
                move[i], change[i] = w.direction[i] / sqrt(curvature), w.pull[i] / sqrt(curvature)
            pairs += 1
        assign(&w.now, &w.trial, n)
    if w.low.distance < (1.0 - 8.0 * EPSILON) * w.best.distance:
        assign(&w.best, &w.low, n)
    return 0


cdef inline int explore(Search *q, Walk *w, double radius) except -1 nogil:
    """Sample the ball, and descend from the best spots that have no better one within their share of it."""
    cdef const GraphSearch *graph = q.graph
    cdef Py_ssize_t n = graph.n, chosen, descents = 0
    cdef Py_ssize_t taken[CONTENDERS]
    cdef double *values = w.distances + graph.spots
    cdef double nearest = radius, beside = min(2.5 / sqrt(graph.spots), 0.5) if n == 2 else 0.5
    cdef bint alone
    for k in range(graph.spots):
        place(q, k, radius, w.now.t)
        w.distances[k] = INFINITY
        if between(w.now.t, q.s, n) <= nearest:
            height(q, w.now.t, &values[k])
            w.distances[k] = away(q, w.now.t, values[k])
            nearest = min(nearest, w.distances[k])
    for count in range(CONTENDERS):
        chosen = 0
        for k in range(graph.spots):
            if w.distances[k] < w.distances[chosen]:
                chosen = k
        if w.distances[chosen] == INFINITY or descents == DESCENTS:
            break
        w.now.value, w.now.distance, w.distances[chosen] = values[chosen], w.distances[chosen], INFINITY
        taken[count], alone = chosen, True
        for k in range(count):
            alone = alone and between(graph.pattern + taken[k] * n, graph.pattern + chosen * n, n) > beside
        if alone:
            place(q, chosen, radius, w.now.t)
            descend(q, w)
            descents += 1
    return 0


cdef inline int nearest_on_surface(Search *q, double *p, double *g, double *work) except -1 nogil:
    """p = (t, f(t)), with a value that is not finite if none was. Returns whether g is the gradient there."""
    cdef Py_ssize_t n = q.graph.n, row = n + 1, pairs = q.graph.memory * n
    cdef double radius = INFINITY
    cdef Walk w
    w.best = Spot(p, g, INFINITY, INFINITY, False)
    w.now = Spot(work, work + row, 0.0, 0.0, False)
    w.trial = Spot(work + 2 * row, work + 3 * row, 0.0, 0.0, True)
    w.low = Spot(work + 4 * row, work + 5 * row, 0.0, 0.0, False)
    w.pull, w.direction, w.free, w.normal = work + 6 * row, work + 7 * row, work + 8 * row, work + 9 * row
    w.moves, w.changes, w.weights = work + 10 * row, work + 10 * row + pairs, work + 10 * row + 2 * pairs
    w.distances = w.weights + q.graph.memory
    for i in range(n):
        w.now.t[i] = clamp(q.s[i], q.graph.lower[i], q.graph.upper[i])
    height(q, w.now.t, &w.now.value)
    if finite(w.now.value) or seek(q, w.now.t, &w.now.value):
        w.now.distance = away(q, w.now.t, w.now.value)
        descend(q, &w)
    for _ in range(ROUNDS):
        if not grain(q, 0.0) < w.best.distance < radius / 2.0:
            break
        radius = w.best.distance
        explore(q, &w, radius)
    p[n] = w.best.value
    return w.best.smooth
