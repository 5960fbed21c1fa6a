"""Sparse factors L D Lᵀ of a symmetric matrix whose pivots have known signs, in plain or in doubled precision.

The entries off the diagonal come by rows, as ``starts``, ``neighbours`` and ``values``. Only the diagonal changes from
one factorisation to the next, so the pattern of L is found once. Nothing here checks its arguments.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport copysign, fabs

import numpy as np


cdef struct Pair:  # the number high + low
    double high
    double low

ctypedef fused Number:
    double
    Pair


cdef inline Pair two_sum(double a, double b) noexcept nogil:
    cdef Pair total
    total.high = a + b
    cdef double part = total.high - a
    total.low = (a - (total.high - part)) + (b - part)
    return total


cdef inline double upper_half(double a) noexcept nogil:
    cdef double spread = 134217729.0 * a
    return spread - (spread - a)


cdef inline Number times(Number a, Number b) noexcept nogil:
    cdef Pair product
    cdef double a1, a2, b1, b2
    if Number is double:
        return a * b
    else:
        a1, b1, product.high = upper_half(a.high), upper_half(b.high), a.high * b.high
        a2, b2 = a.high - a1, b.high - b1
        product.low = (((a1 * b1 - product.high) + a1 * b2) + a2 * b1) + a2 * b2 + (a.high * b.low + a.low * b.high)
        return product


cdef inline Number minus(Number a, Number b) noexcept nogil:
    cdef Pair rough
    if Number is double:
        return a - b
    else:
        rough = two_sum(a.high, -b.high)
        return two_sum(rough.high, rough.low + (a.low - b.low))


cdef inline Number inverse(Number a) noexcept nogil:
    cdef Pair one, rough
    if Number is double:
        return 1 / a
    else:
        one.high, one.low, rough.high, rough.low = 1, 0, 1 / a.high, 0
        return two_sum(rough.high, rough.high * minus(one, times(a, rough)).high)


cdef inline double rounded(Number a) noexcept nogil:
    if Number is double:
        return a
    else:
        return a.high


cdef inline void assign(Number *a, double value) noexcept nogil:
    if Number is double:
        a[0] = value
    else:
        a.high, a.low = value, 0


cdef inline void subtract(Number *out, const int *rows, Number *column, Py_ssize_t count, Number by) noexcept nogil:
    """``out[rows] -= by * column``, for rows that rise."""
    cdef Py_ssize_t p
    if count > 8 and rows[count - 1] - rows[0] == count - 1:
        out += rows[0]
        for p in range(count):
            out[p] = minus(out[p], times(column[p], by))
    else:
        for p in range(count):
            out[rows[p]] = minus(out[rows[p]], times(column[p], by))


def product(const int[::1] starts, const int[::1] neighbours, const double[::1] values, const double[::1] vector):
    """The entries off the diagonal, times a vector."""
    cdef Py_ssize_t i, p
    cdef double total
    result = np.empty(len(vector))
    cdef double[::1] out = result
    for i in range(len(vector)):
        total = 0
        for p in range(starts[i], starts[i + 1]):
            total += values[p] * vector[neighbours[p]]
        out[i] = total
    return result


@cython.final
cdef class Factors:
    """For the nodes in the given order. ``work`` counts the multiplications of a factorisation, and ``fill`` the
    entries of L. Counting stops once ``most_work`` is passed, and then nothing else may be called."""

    cdef readonly double work
    cdef readonly Py_ssize_t fill
    cdef int size
    cdef bint is_doubled
    cdef const int[::1] starts, neighbours, order
    cdef const double[::1] values
    cdef int[::1] place, parent, rows
    cdef Py_ssize_t[::1] begin
    cdef double[::1] entries, pivots, inverses

    def __cinit__(self, starts, neighbours, values, order, double most_work):
        self.starts, self.neighbours, self.values, self.order = starts, neighbours, values, order
        self.size, self.rows = len(order), None
        places, counts = np.empty(self.size, np.intc), np.zeros(self.size + 1, np.intp)
        places[order] = np.arange(self.size)
        self.place, self.parent = places, np.full(self.size, -1, np.intc)
        self.walk(counts[1:], NULL, most_work)
        self.begin = np.cumsum(counts)
        self.fill = self.begin[self.size]

    cdef int walk(self, Py_ssize_t[::1] ends, int *rows, double most_work) except -1:
        """Find each row of L in the elimination tree (Liu), and append it to its columns."""
        cdef int i, j
        cdef Py_ssize_t p
        cdef int[::1] seen = np.full(self.size, -1, np.intc)
        for i in range(self.size):
            for p in range(self.starts[self.order[i]], self.starts[self.order[i] + 1]):
                j = self.place[self.neighbours[p]]
                while j < i and seen[j] != i:
                    if self.parent[j] < 0:
                        self.parent[j] = i
                    if rows:
                        rows[ends[j]] = i
                    else:
                        self.work += ends[j] + 1
                    seen[j], ends[j] = i, ends[j] + 1
                    j = self.parent[j]
            if self.work > most_work:
                break
        return 0

    def factor(self, const double[::1] diagonal, bint doubled):
        """A pivot has the sign of its entry of ``diagonal``. One that rounding has swamped is raised above that."""
        if self.rows is None:
            self.rows = np.empty(self.fill + 1, np.intc)
            self.walk(np.array(self.begin), &self.rows[0], self.work)
        self.is_doubled, self.entries = doubled, np.empty((1 + doubled) * (self.fill + 1))
        self.pivots, self.inverses = np.empty((2, (1 + doubled) * self.size))
        cdef double[::1] column = np.zeros((1 + doubled) * self.size)
        if doubled:
            eliminate(self, diagonal, <Pair *> &column[0], 1e-30)
        else:
            eliminate(self, diagonal, &column[0], 1e-15)

    def solve(self, const double[::1] right):
        result = np.empty(self.size)
        cdef double[::1] out = result, scratch = np.empty((1 + self.is_doubled) * self.size)
        if self.is_doubled:
            substitute(self, &right[0], <Pair *> &scratch[0], &out[0])
        else:
            substitute(self, &right[0], &scratch[0], &out[0])
        return result


cdef int eliminate(Factors f, const double[::1] diagonal, Number *column, double noise) except -1:
    """Column by column. Each finished column waits in a list, under the next row in which it has an entry."""
    cdef Number *entries = <Number *> &f.entries[0]
    cdef Number *pivots = <Number *> &f.pivots[0]
    cdef Number *inverses = <Number *> &f.inverses[0]
    cdef const int *rows = &f.rows[0]
    cdef int[::1] waiting = np.full(f.size, -1, np.intc), after = np.empty(f.size, np.intc)
    cdef Py_ssize_t[::1] reached = np.array(f.begin)
    cdef Py_ssize_t p, end
    cdef int j, k, following, node
    cdef double terms, own
    cdef Number by
    for j in range(f.size):
        if j % 64 == 0:
            PyErr_CheckSignals()
        node = f.order[j]
        for p in range(f.starts[node], f.starts[node + 1]):
            if f.place[f.neighbours[p]] > j:
                assign(column + f.place[f.neighbours[p]], f.values[p])
        own, k = diagonal[node], waiting[j]
        assign(column + j, own)
        terms = fabs(own)
        while k >= 0:
            p, end, following = reached[k], f.begin[k + 1], after[k]
            by = times(entries[p], pivots[k])
            terms += fabs(rounded(by) * rounded(entries[p]))
            subtract(column, rows + p, entries + p, end - p, by)
            if p + 1 < end:
                reached[k], after[k], waiting[rows[p + 1]] = p + 1, waiting[rows[p + 1]], k
            k = following
        if copysign(1, own) * rounded(column[j]) < noise * terms:
            assign(column + j, copysign(max(fabs(rounded(column[j])), 8 * noise * terms), own))
        pivots[j], inverses[j] = column[j], inverse(column[j])
        for p in range(f.begin[j], f.begin[j + 1]):
            entries[p] = times(column[rows[p]], inverses[j])
            assign(column + rows[p], 0)
        if f.begin[j] < f.begin[j + 1]:
            after[j], waiting[rows[f.begin[j]]] = waiting[rows[f.begin[j]]], j
    return 0


cdef void substitute(Factors f, const double *right, Number *x, double *out) noexcept:
    cdef Number *entries = <Number *> &f.entries[0]
    cdef Number *inverses = <Number *> &f.inverses[0]
    cdef const int *rows = &f.rows[0]
    cdef Number total
    cdef Py_ssize_t j, p
    for j in range(f.size):
        assign(x + j, right[f.order[j]])
    for j in range(f.size):
        subtract(x, rows + f.begin[j], entries + f.begin[j], f.begin[j + 1] - f.begin[j], x[j])
    for j in range(f.size - 1, -1, -1):
        total = times(x[j], inverses[j])
        for p in range(f.begin[j], f.begin[j + 1]):
            total = minus(total, times(entries[p], x[rows[p]]))
        x[j], out[f.order[j]] = total, rounded(total)


def solve_dense(const double[:, ::1] lower, right):
    """x with L Lᵀ x = right. NumPy has Cholesky's factor, but no triangular solve."""
    result = np.array(right)
    cdef double[::1] x = result
    cdef Py_ssize_t i, j
    cdef double total
    for i in range(len(x)):
        total = x[i]
        for j in range(i):
            total -= lower[i, j] * x[j]
        x[i] = total / lower[i, i]
    for i in range(len(x) - 1, -1, -1):
        total = x[i] = x[i] / lower[i, i]
        for j in range(i):
            x[j] -= lower[i, j] * total
    return result


# An order of elimination that keeps the factors sparse, by approximate minimum degree (Amestoy, Davis and Duff, 1996).
#
# The graph is bipartite. The nodes on one side are eliminated first, which makes a clique of each one's neighbours.
# Each later elimination merges the cliques of its node into one, so the graph with its fill is never formed.

cdef class _Queue:
    """Nodes by their degrees, in one doubly linked list for each degree."""

    cdef int[::1] degree, head, before, after
    cdef int least

    def __cinit__(self, int size):
        self.degree, self.head, self.before, self.after = np.full((4, size + 1), -1, np.intc)
        self.least = 0

    cdef void add(self, int i, int degree) noexcept:
        self.degree[i], self.before[i], self.after[i] = degree, -1, self.head[degree]
        if self.after[i] >= 0:
            self.before[self.after[i]] = i
        self.head[degree], self.least = i, min(self.least, degree)

    cdef void remove(self, int i) noexcept:
        if self.after[i] >= 0:
            self.before[self.after[i]] = self.before[i]
        if self.before[i] >= 0:
            self.after[self.before[i]] = self.after[i]
        else:
            self.head[self.degree[i]] = self.after[i]

    cdef int pop(self) noexcept:
        while self.head[self.least] < 0:
            self.least += 1
        cdef int i = self.head[self.least]
        self.remove(i)
        return i


def minimum_degree(const int[::1] starts, const int[::1] neighbours, first, later, double most_work):
    """The nodes ``later``, in order, once ``first`` are gone. Nodes in neither are ignored.

    It is None as soon as the factorisation is seen to take more than ``most_work`` multiplications.
    """
    cdef int nodes = len(starts) - 1, count = len(later), i, p, clique, kept, degree, step
    cdef Py_ssize_t at, place, end, used = 0
    cdef double work = 0, width
    # A clique has the number of the node whose elimination made it, and the size 0 once it is merged.
    cdef int[::1] size, outside, seen, length, order = np.array(later, np.intc), cliques = np.array(neighbours)
    cdef int[::1] members = np.empty(len(neighbours) + count, np.intc)
    cdef Py_ssize_t[::1] begin = np.zeros(nodes, np.intp)
    cdef _Queue queue = _Queue(nodes)
    size, outside, seen, length = np.zeros((4, nodes), np.intc)

    for step in range(count):
        length[order[step]] = starts[order[step] + 1] - starts[order[step]]
    cdef const int[::1] gone = np.asarray(first, np.intc)
    for step in range(len(gone)):
        clique = gone[step]
        begin[clique] = used
        for at in range(starts[clique], starts[clique + 1]):
            if length[neighbours[at]]:
                members[used] = neighbours[at]
                used += 1
        size[clique] = used - begin[clique]
    for step in range(count - 1, -1, -1):
        i, end = order[step], 0
        for at in range(starts[i], starts[i + 1]):
            end += max(size[cliques[at]] - 1, 0)
        queue.add(i, min(end, count - 1))

    for step in range(1, count + 1):
        PyErr_CheckSignals()
        if used + count > len(members):
            members = np.resize(members, 2 * (used + count))
        p = order[step - 1] = queue.pop()
        begin[p], seen[p] = used, step
        for at in range(starts[p], starts[p] + length[p]):
            clique = cliques[at]
            for place in range(begin[clique], begin[clique] + size[clique]):
                i = members[place]
                if seen[i] != step:
                    members[used], seen[i] = i, step
                    used += 1
            size[clique] = 0
        width = used - begin[p]
        work += width * width / 2
        if work + width * width * width / 6 > most_work:
            return None
        if width == count - step:  # the others are one clique, in which the order is all the same
            order[step:] = members[begin[p]:used]
            break

        for place in range(begin[p], used):
            i = members[place]
            for at in range(starts[i], starts[i] + length[i]):
                clique = cliques[at]
                if seen[clique] != step:
                    outside[clique], seen[clique] = size[clique], step
                outside[clique] -= 1
        for place in range(begin[p], used):
            i, kept, end = members[place], 0, 0
            for at in range(starts[i], starts[i] + length[i]):
                clique = cliques[at]
                if outside[clique] > 0:
                    cliques[starts[i] + kept] = clique
                    kept, end = kept + 1, end + outside[clique]
                else:
                    size[clique] = 0
            cliques[starts[i] + kept], length[i] = p, kept + 1  # there is room, as one that held p has gone
            degree = min(min(end, queue.degree[i]) + used - begin[p], count - step) - 1
            queue.remove(i)
            queue.add(i, degree)
        size[p] = used - begin[p]
    return np.asarray(order)
