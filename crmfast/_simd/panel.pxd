# Products of dense rows with the points on the lanes: panel.h describes them.

from crmfast._simd.vector cimport vec

cdef extern from "_simd/panel.h" nogil:
    enum:
        PANEL "CRM_PANEL"
        TILE "CRM_TILE"

    ctypedef struct Panel "crm_panel":
        const double *rows
        Py_ssize_t count, stride, n

    void panel_products "crm_panel_products"(Panel panel, const vec *x, double *out)
    void panel_add "crm_panel_add"(Panel panel, const double *weights, vec *points)
