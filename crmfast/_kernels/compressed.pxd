# Rows of a sparse matrix, times blocks of W points and added to them. _util/sums.py has the same orders.

from libc.math cimport copysign
from libc.stdint cimport int32_t

from crmfast._simd.vector cimport W, fill

cdef enum:
    RUN = 128  # numbers that are summed in turn

ctypedef struct Compressed:
    const double *values
    const int32_t *columns
    const Py_ssize_t *starts


cdef inline void run_product(const Compressed *a, Py_ssize_t at, Py_ssize_t end, const double *x,
                             double *out) noexcept nogil:
    cdef double total[W]
    fill(total, 0.0)
    for e in range(at, end):
        for k in range(W):
            total[k] += a.values[e] * x[<Py_ssize_t>a.columns[e] * W + k]
    for k in range(W):
        out[k] = total[k]


cdef inline void row_product(const Compressed *a, Py_ssize_t i, const double *x, double *out) noexcept nogil:
    """Terms are summed in runs, and the runs in runs, which keeps the rounding of a long row small."""
    cdef Py_ssize_t at = a.starts[i], end = a.starts[i + 1], stop
    cdef double[W] part, parts
    if end - at <= RUN:
        run_product(a, at, end, x, out)
        return
    fill(out, 0.0)
    while at < end:
        stop = min(at + RUN * RUN, end)
        fill(parts, 0.0)
        while at < stop:
            run_product(a, at, min(at + RUN, stop), x, part)
            at += RUN
            for k in range(W):
                parts[k] += part[k]
        for k in range(W):
            out[k] += parts[k]


cdef inline void add_row(const Compressed *a, Py_ssize_t i, const double *weights, double *out) noexcept nogil:
    cdef double weight[W]
    for k in range(W):
        weight[k] = weights[k]
    for e in range(a.starts[i], a.starts[i + 1]):
        value = a.values[e]
        for k in range(W):
            out[<Py_ssize_t>a.columns[e] * W + k] += weight[k] * value


cdef inline double slack_of(double product, double lower, double upper) noexcept nogil:
    """How far a product lies within its bounds."""
    cdef double below = product - lower, above = upper - product
    return below if below < above else above


cdef inline double shortfall(double product, double lower, double upper) noexcept nogil:
    """What must be added to a product to bring it within its bounds; NaN for NaN."""
    cdef double slack = slack_of(product, lower, upper)
    return 0.0 if slack >= 0.0 else copysign(slack, lower - product)
