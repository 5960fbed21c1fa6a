# Moves between the parts of a vec: shuffle.h describes them.

from crmfast._simd.vector cimport vec

cdef extern from "_simd/shuffle.h" nogil:
    void zip_parts "crm_zip"(vec a, vec b, vec *out)
    void unzip_parts "crm_unzip"(const vec *pairs, vec *a, vec *b)
    void transpose "crm_transpose"(const vec *source, vec *target, int stride)
    int collect "crm_collect"(vec values, double floor, double *out)
