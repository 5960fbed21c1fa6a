# The projection on the points whose entries are equal within groups. The twin is in sets/_tied.py.

from crmfast._core cimport Projector
from crmfast._simd.vector cimport COLUMNS, Space, W, copy, deliver, get, lane, put, spread, vec


cdef inline int project_tied(const Projector *self, const Space *s, const vec *x, vec *p, vec *d, double *length,
                             vec *work) except -1 nogil:
    """Arguments: the entries, group by group; where each group begins among those, and the last ends; the groups.

    A mean is taken about the group's first entry, so that equal entries stay as they are.
    """
    cdef const Py_ssize_t *entries = self.arg[0].index
    cdef const Py_ssize_t *starts = self.arg[1].index
    cdef const double *point = <const double *>x
    cdef const double *head
    cdef double total[W]
    cdef lane size
    copy(s, x, d)
    for group in range(self.arg[2].count):
        head, size = point + entries[starts[group]] * W, spread(<double>(starts[group + 1] - starts[group]))
        for c in range(COLUMNS):
            put(total, c, spread(0.0))
        for i in range(starts[group] + 1, starts[group + 1]):
            for c in range(COLUMNS):
                put(total, c, get(total, c) + (get(point + entries[i] * W, c) - get(head, c)))
        for c in range(COLUMNS):
            put(total, c, get(head, c) + get(total, c) / size)
        for i in range(starts[group], starts[group + 1]):
            for c in range(COLUMNS):
                put(<double *>d + entries[i] * W, c, get(total, c))
    deliver(s, x, p, d, length)
    return 0
