# Looking for Ctrl-C within one step, which may take seconds if it has very many sets.

from cpython.exc cimport PyErr_CheckSignals

from crmfast._simd.vector cimport Space, W


cdef inline int _look() except -1 with gil:
    return PyErr_CheckSignals()


cdef inline int heed_signals(const Space *s, double cost, double *spent) except -1 nogil:
    """Count work that is done for each point, and look after each 10⁸ operations. Threads that share a point cannot."""
    spent[0] += W * cost
    if spent[0] > 1e8 and s.threads == NULL:
        spent[0] = 0.0
        _look()
    return 0
