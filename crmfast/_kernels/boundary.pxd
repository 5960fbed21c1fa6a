# Projections for boundary value problems, on a grid of N interior points.
#
# A lifted point is three rows of N: values, slopes and curvatures. A compact point is the 3N - 2 copies of the values
# that the N equations hold: equation k has y[k - 1], y[k], y[k + 1] at 3k - 1, 3k, 3k + 1. There are no lane kernels,
# as lanes serve only points of 32 entries or fewer.

from libc.math cimport fabs

from crmfast._core cimport Projector
from crmfast._simd.vector cimport Space, clear_padding, copy, deliver, flattened, vec


cdef inline int project_differences(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                    vec *work) except -1 nogil:
    """Onto the lifted points whose rows are differences of each other: see its twin in problems/_lifted.py."""
    cdef const double *point = <const double *>x
    cdef const double *chord = self.arg[0].array
    cdef const double *gains = self.arg[1].array
    cdef const double *closing = self.arg[2].array
    cdef double opening = self.arg[3].value, b = self.arg[4].value, c = self.arg[5].value
    cdef double *out = <double *>d
    cdef Py_ssize_t n = s.n // 3, k
    cdef double h = 1.0 / (n + 1), for_value = 0.0, for_slope = 0.0, carried, pull, middle, value, slope, bend
    for k in range(n - 1, -1, -1):
        middle = b * (point[n + k] - chord[n + k])
        carried = for_slope + h * for_value
        pull = ((0.5 * h) * middle + c * point[2 * n + k]) + h * carried
        out[2 * n + k] = gains[3 * k + 2] * pull
        for_value = for_value + ((point[k] - chord[k]) - gains[3 * k] * pull)
        for_slope = carried + (middle - gains[3 * k + 1] * pull)
    slope = opening * (for_slope + h * for_value)
    value = h * slope
    for k in range(n):
        bend = (out[2 * n + k] - gains[3 * k] * value) - gains[3 * k + 1] * slope
        out[k], out[n + k], out[2 * n + k] = value, b * (slope + (0.5 * h) * bend), c * bend
        slope = slope + h * bend
        value = value + h * slope
    for k in range(s.n):
        out[k] = chord[k] + (out[k] - value * closing[k])
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0


cdef inline int project_copies(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                               vec *work) except -1 nogil:
    """Onto the compact points whose copies agree."""
    cdef const double *point = <const double *>x
    cdef double *out = <double *>d
    cdef Py_ssize_t n = (s.n + 2) // 3, k
    cdef double mean
    for k in range(n):
        mean = (point[3 * k - 2] if k else 0.0) + point[3 * k] + (point[3 * k + 2] if k < n - 1 else 0.0)
        mean /= 1 + (k > 0) + (k < n - 1)
        out[3 * k] = mean
        if k:
            out[3 * k - 2] = mean
        if k < n - 1:
            out[3 * k + 2] = mean
    clear_padding(s, d)
    deliver(s, x, p, d, length)
    return 0


# The equations of a `Jump`. Arguments: both boundary values, h² f below 0 and from 0 on, whether to take the nearest
# point, and the step below which a point is resting (see GUARD in problems/_compact.py).

ctypedef struct Step:
    double move, shift  # of a value, and of its movable neighbours
    bint astray  # it ends off the set


cdef inline Step step_at(const Projector *self, const double *x, Py_ssize_t k, bint resting) noexcept nogil:
    """The projection of x[k - 1], x[k] and x[k + 1] on their equation."""
    cdef double below = self.arg[2].value, above = self.arg[3].value
    cdef double sides = (x[k - 1] if k else self.arg[0].value) + (x[k + 1] if k < self.n - 1 else self.arg[1].value)
    cdef double y = x[k], level = 2.0 * y - sides, movable = (k > 0) + (k < self.n - 1)
    cdef double own, other
    cdef double moves[2]
    cdef double shifts[2]
    cdef double squares[2]
    cdef bint negative = y < 0.0
    cdef int side
    if self.arg[4].count:
        for side in range(2):
            shifts[side] = (level + (above if side else below)) / (4.0 + movable)
            moves[side] = -2.0 * shifts[side]
            if (y + moves[side] < 0.0) == side:
                moves[side], shifts[side] = -y, ((above if side else below) - sides) / movable
            squares[side] = moves[side] * moves[side] + movable * (shifts[side] * shifts[side])
        side = not squares[0] < squares[1]
        return Step(moves[side], shifts[side], False)
    own = (level + (below if negative else above)) / (4.0 + movable)
    if (y - 2.0 * own < 0.0) == negative:
        return Step(-2.0 * own, own, False)
    other = (level + (above if negative else below)) / (4.0 + movable)
    if (y - 2.0 * other < 0.0) != negative:
        return Step(-2.0 * other, other, False)
    return Step(-2.0 * own, own, True) if resting else Step(-2.0 * other, other, True)


cdef inline bint rests(const Projector *self, const double *x, Py_ssize_t stride) noexcept nogil:
    """Whether no equation moves x by much."""
    for k in range((self.n + stride - 1) // stride):
        if not fabs(step_at(self, x, stride * k, False).shift) < self.arg[5].value:
            return False
    return True


cdef inline void take(const Projector *self, Step step, Py_ssize_t k, double *out) noexcept nogil:
    out[k] += step.move
    if k:
        out[k - 1] += step.shift
    if k < self.n - 1:
        out[k + 1] += step.shift


cdef inline flattened take_all(const Projector *self, const double *x, double *out) noexcept nogil:
    cdef bint resting = rests(self, x, 3)
    for k in range(0, self.n, 3):
        take(self, step_at(self, x, k, resting), k, out)


cdef inline int project_jump_equations(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                       double *length, vec *work) except -1 nogil:
    """Onto all equations, for a compact point."""
    copy(s, x, d)
    take_all(self, <const double *>x, <double *>d)
    deliver(s, x, p, d, length)
    return 0


cdef inline int project_jump_equation(const Projector *self, const Space *s, const vec *x, vec *p, vec *d,
                                      double *length, vec *work) except -1 nogil:
    """Onto one equation, for the N values. The last argument says which."""
    cdef Py_ssize_t k = self.arg[6].count
    cdef Step step = step_at(self, <const double *>x, k, False)
    if step.astray and rests(self, <const double *>x, 1):
        step = step_at(self, <const double *>x, k, True)
    copy(s, x, d)
    take(self, step, k, <double *>d)
    deliver(s, x, p, d, length)
    return 0
