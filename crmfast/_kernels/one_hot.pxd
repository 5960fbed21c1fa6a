# The projection that puts a 1 at the largest entry of each group. Entry c of group g is number starts[g] + offsets[c].

from libc.math cimport INFINITY

from crmfast._core cimport Projector
from crmfast._simd.shuffle cimport fetch, top_of, transpose, vmax
from crmfast._simd.vector cimport COLUMNS, VW, Space, W, clear, deliver, if_less, position, splat, vec

cdef enum:
    LONG = 32  # from here on, a group that lies in one piece is searched along its length

ctypedef struct Choices:
    const Py_ssize_t *offsets
    const double *labels  # the same, as doubles
    Py_ssize_t count

ctypedef struct Leaders:  # of VW searches
    vec top
    vec label


cdef inline void challenge(Leaders *leaders, vec value, vec label) noexcept nogil:
    leaders.label = if_less(leaders.top, value, label, leaders.label)
    leaders.top = vmax(value, leaders.top)


cdef inline vec search_side_by_side(Choices choices, const double *x) noexcept nogil:
    """The winners' offsets in VW groups that start at x, x + 1 and so on."""
    cdef Leaders leaders = Leaders(splat(-INFINITY), splat(0.0))
    for c in range(choices.count):
        challenge(&leaders, (<const vec *>(x + choices.offsets[c] * W))[0], splat(choices.labels[c]))
    return leaders.label


cdef inline vec search_apart(Choices choices, const double *x, const Py_ssize_t *starts,
                             bint in_one_piece) noexcept nogil:
    """The same for groups that start anywhere."""
    cdef Leaders leaders = Leaders(splat(-INFINITY), splat(0.0))
    cdef Py_ssize_t squares = choices.count // VW if in_one_piece else 0
    cdef vec square[VW]
    for j in range(squares):
        for k in range(VW):
            square[k] = (<const vec *>(x + starts[k]))[j]
        transpose(square, square, 1)
        for k in range(VW):
            challenge(&leaders, square[k], splat(choices.labels[j * VW + k]))
    for c in range(squares * VW, choices.count):
        challenge(&leaders, fetch(x + choices.offsets[c], starts), splat(choices.labels[c]))
    return leaders.label


cdef inline Py_ssize_t search_along(const double *x, Py_ssize_t count) noexcept nogil:
    """The first of the largest among at least VW entries."""
    cdef Leaders leaders = Leaders(splat(-INFINITY), splat(0.0))
    cdef vec label = position(0)
    cdef double winner = INFINITY
    for j in range(count // VW):
        challenge(&leaders, (<const vec *>x)[j], label)
        label = label + <double>VW
    challenge(&leaders, (<const vec *>(x + count - VW))[0], position(0) + <double>(count - VW))
    label = if_less(leaders.top, splat(top_of(leaders.top)), splat(INFINITY), leaders.label)
    for k in range(VW):
        winner = min(winner, (<double *>&label)[k])
    return <Py_ssize_t>winner


cdef inline int project_one_hot(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                                vec *work) except -1 nogil:
    """Arguments: the starts; their number; the offsets, which rise from 0; their number; their labels; and the length
    of the runs in which the starts rise by 1."""
    cdef const Py_ssize_t *starts = self.arg[0].index
    cdef Py_ssize_t groups = self.arg[1].count, run = self.arg[5].count, start
    cdef Choices choices = Choices(self.arg[2].index, self.arg[4].array, self.arg[3].count)
    cdef bint in_one_piece = choices.offsets[choices.count - 1] == choices.count - 1
    cdef const double *point = <const double *>x
    cdef volatile double *out = <double *>d  # or compilers use a scatter instruction, which is slower
    cdef Py_ssize_t some[VW]
    cdef vec found
    clear(s, d)
    if W > 1:
        for g in range(groups):
            for c in range(COLUMNS):
                found = search_side_by_side(choices, point + starts[g] * W + c * VW)
                for k in range(VW):
                    out[(starts[g] + <Py_ssize_t>(<double *>&found)[k]) * W + c * VW + k] = 1.0
    elif in_one_piece and choices.count >= LONG:
        for g in range(groups):
            out[starts[g] + search_along(point + starts[g], choices.count)] = 1.0
    elif run >= VW:
        for r in range(groups // run):
            for j in range((run + VW - 1) // VW):  # the last overlaps the one before
                start = starts[r * run] + min(j * VW, run - VW)
                found = search_side_by_side(choices, point + start)
                for k in range(VW):
                    out[start + k + <Py_ssize_t>(<double *>&found)[k]] = 1.0
    else:
        for j in range((groups + VW - 1) // VW):
            for k in range(VW):
                some[k] = starts[min(j * VW + k, groups - 1)]
            found = search_apart(choices, point, some, in_one_piece)
            for k in range(VW):
                out[some[k] + <Py_ssize_t>(<double *>&found)[k]] = 1.0
    deliver(s, x, p, d, length)
    return 0
