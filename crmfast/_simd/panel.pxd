# Dense rows applied to the points on the lanes, as products of matrices. panel.h has the tiles.

from crmfast._simd.vector cimport Space, W, datum_at, vec

cdef extern from "_simd/panel.h" nogil:
    enum:
        PANEL "CRM_PANEL"
        TILE "CRM_TILE"
        NARROW "CRM_NARROW"

    ctypedef struct Panel "crm_panel":
        const double *rows
        Py_ssize_t count, stride, n
        int lanes

    void panel_products "crm_panel_products"(Panel panel, const vec *x, double *out)
    void panel_add "crm_panel_add"(Panel panel, const double *weights, vec *points)


cdef inline int list_wanted(const Space *s, int *wanted) noexcept nogil:
    cdef int count = 0
    for k in range(W):
        if not s.idle >> k & 1:
            wanted[count] = k
            count += 1
    return count


cdef inline Py_ssize_t combine_panels(const Space *s, const double *rows, Py_ssize_t count, const double *levels,
                                      bint own, const vec *x, vec *out) noexcept nogil:
    """`combine` of _core.pyx for whole tiles of rows, into zeros. Return how many rows that is.

    If half of the lanes are idle, the others move to the second half of `out`, and their sums grow in the first.
    """
    cdef double weights[PANEL * W]
    cdef int wanted[W]
    cdef double *entries = <double *>out
    cdef Panel panel = Panel(rows, 0, (s.n + 7) & -8, s.n, W)
    cdef Py_ssize_t done = 0
    cdef int few = list_wanted(s, wanted)
    if 2 * few <= W:
        for i in range(s.n):
            for k in range(few):
                entries[i * W + W // 2 + k] = (<const double *>x)[i * W + wanted[k]]
        x, panel.lanes = <const vec *>(entries + W // 2), (few + NARROW - 1) // NARROW * NARROW
    while count - done >= TILE:
        panel.rows, panel.count = rows + done * panel.stride, min((count - done) // TILE * TILE, <Py_ssize_t>PANEL)
        panel_products(panel, x, weights)
        if levels != NULL and own:
            for r in range(panel.count):
                for k in range(few if 2 * few <= W else panel.lanes):
                    level = datum_at(levels, done + r, wanted[k] if 2 * few <= W else k, True)
                    weights[r * W + k] = level - weights[r * W + k]
        elif levels != NULL:
            for r in range(panel.count):
                for k in range(panel.lanes):
                    weights[r * W + k] = levels[done + r] - weights[r * W + k]
        panel_add(panel, weights, out)
        done += panel.count
    if 2 * few <= W:
        for i in range(s.n):
            for k in range(few - 1, -1, -1):  # no lane lies before its place in the list
                entries[i * W + wanted[k]] = entries[i * W + k]
    return done
