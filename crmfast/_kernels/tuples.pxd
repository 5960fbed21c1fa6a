# Sets that each concern a few entries of a point. _tuples/groups.py lays out the structs, and has the twin.
#
# This is compiled for one point only. It takes LANES tuples at a time to the kernels of the core's build for lanes.

from libc.math cimport sqrt
from libc.stdint cimport int32_t

from crmfast._core cimport Core, Projector, project
from crmfast._simd.signals cimport heed_signals
from crmfast._simd.vector cimport Space, W, clear, copy, inverse_power, larger, moderate, norm, padded, vec, whole

cdef enum:
    LANES = 32

ctypedef struct Datum:  # an argument of which each tuple has its own
    Py_ssize_t position, is_number, step
    const double *source

ctypedef struct Group:  # of tuples with n entries each, `width` to a block. Idle lanes repeat the last tuple.
    Py_ssize_t count, n, width
    Py_ssize_t part, part_step  # the kernel of the first block, and 1 if each block has its own
    Py_ssize_t data_count
    const Datum *data
    const int32_t *places  # in the point, of each entry of each block. Padding has the place n of the point.

ctypedef struct Tuples:
    Py_ssize_t count  # of groups
    Py_ssize_t room  # the doubles of the largest block. The work is three such, and then the parts' own.
    Py_ssize_t total  # of tuples
    const Core *lanes
    const Group *groups


cdef inline const Tuples *tuples_of(const Projector *self) noexcept nogil:
    return <const Tuples *>self.arg[1].pointer


cdef inline Py_ssize_t blocks_in(const Group *group) noexcept nogil:
    return (group.count + group.width - 1) // group.width


cdef inline Py_ssize_t block_doubles(const Group *group) noexcept nogil:
    return padded(group.n * group.width)


cdef inline const int32_t *places_of(const Group *group, Py_ssize_t b) noexcept nogil:
    return group.places + b * block_doubles(group)


cdef inline Py_ssize_t live_in(const Group *group, Py_ssize_t b) noexcept nogil:
    return min(group.width, group.count - b * group.width)


cdef inline double cost_of(const Projector *self, const Group *group) noexcept nogil:
    """Of one block."""
    return self.arg[0].parts[group.part].cost * group.width


cdef inline void fetch_block(const Group *group, Py_ssize_t b, const double *x, double *out) noexcept nogil:
    cdef Py_ssize_t entries = group.n * group.width
    cdef const int32_t *places = places_of(group, b)
    for i in range(entries, padded(entries)):
        out[i] = 0.0
    for i in range(entries):
        out[i] = x[places[i]]


cdef inline void put_block(const Group *group, Py_ssize_t b, const double *values, double *x) noexcept nogil:
    cdef const int32_t *places = places_of(group, b)
    for i in range(group.n * group.width):
        x[places[i]] = values[i]


cdef inline int project_block(const Projector *self, const Group *group, Py_ssize_t b, const double *x, double *p,
                              double *d, double *length, vec *work) except -1 nogil:
    cdef const Projector *shape = self.arg[0].parts[group.part + b * group.part_step]
    cdef const Datum *datum
    cdef Projector own
    cdef Space s = whole(group.n)
    work = <vec *>(<double *>work + 3 * tuples_of(self).room)
    if group.data_count:
        own = shape[0]
        own.own, shape = group.width > 1, &own
        for i in range(group.data_count):
            datum = group.data + i
            if datum.is_number:
                own.arg[datum.position].value = datum.source[b * datum.step]
            else:
                own.arg[datum.position].array = datum.source + b * datum.step
    if group.width == 1:
        return project(shape, &s, <const vec *>x, <vec *>p, <vec *>d, length, work)
    s.hi = group.n
    return tuples_of(self).lanes.kernels[<int>shape.kind](shape, &s, <const vec *>x, <vec *>p, <vec *>d, length, work)


cdef inline int project_tuples(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                               vec *work) except -1 nogil:
    """Arguments: the parts; the `Tuples`; and whether they are disjoint, and to be projected on as one set.

    Otherwise they are a family, or if the kernel has no members, as a witness has, the length is the largest.
    """
    cdef const Tuples *tuples = tuples_of(self)
    cdef const Group *group
    cdef const int32_t *places
    cdef double *point = <double *>work
    cdef double *step = point + tuples.room
    cdef double lengths[LANES]
    cdef double largest = 0.0, scale = 1.0, squares = 0.0, spent = 0.0
    copy(s, x, p)
    clear(s, d)
    for g in range(tuples.count):
        group = tuples.groups + g
        for b in range(blocks_in(group)):
            fetch_block(group, b, <double *>p, point)
            project_block(self, group, b, point, point, step, lengths, work)
            places = places_of(group, b)
            for i in range(group.n):
                for k in range(live_in(group, b)):
                    (<double *>d)[places[i * group.width + k]] += step[i * group.width + k]
            if self.arg[2].count:
                put_block(group, b, point, <double *>p)
            for k in range(live_in(group, b)):
                largest = larger(largest, lengths[k])
                if lengths[k] == largest and not moderate(scale * largest) and largest:
                    ratio = inverse_power(largest) / scale
                    scale, squares = inverse_power(largest), squares * ratio * ratio if squares else 0.0
                squares += (scale * lengths[k]) * (scale * lengths[k])
            heed_signals(s, cost_of(self, group), &spent)
    if self.arg[2].count:
        norm(s, d, length)
    elif self.members:
        length[0], length[W] = sqrt(squares) / scale, largest
    else:
        length[0] = largest
    return 0
