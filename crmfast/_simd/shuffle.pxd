# Moving, comparing and counting the parts of a vec: shuffle.h describes them.

from libc.stdint cimport int32_t

from crmfast._simd.vector cimport vec

cdef extern from "_simd/shuffle.h" nogil:
    ctypedef struct Counts "crm_counts":
        pass

    void zip_parts "crm_zip"(vec a, vec b, vec *out)
    void unzip_parts "crm_unzip"(const vec *pairs, vec *a, vec *b)
    void fetch_pairs "crm_fetch_pairs"(const double *pairs, const int32_t *places, vec *a, vec *b)
    void add_pair "crm_add_pair"(double *pair, double a, double b)
    void transpose "crm_transpose"(const vec *source, vec *target, int stride)
    vec fetch "crm_fetch"(const double *values, const Py_ssize_t *places)
    vec vmax "crm_max"(vec a, vec b)
    double top_of "crm_top"(vec values)
    unsigned equal_parts "crm_equal_parts"(vec a, vec b)
    Counts no_counts "crm_no_counts"()
    Counts count_less "crm_count_less"(Counts counts, vec a, vec b)
    Py_ssize_t counted "crm_counted"(Counts counts)
    bint reaches "crm_reaches"(const vec *group, double floor)
    int collect "crm_collect"(vec values, double floor, double *out)
