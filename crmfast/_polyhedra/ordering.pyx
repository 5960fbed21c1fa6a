"""An order of elimination that keeps the factors sparse, by approximate minimum degree (Amestoy, Davis and Duff, 1996).

The graph is bipartite. The nodes on one side are eliminated first, which makes a clique of each one's neighbours. Each
later elimination merges the cliques of its node into one, so the graph with its fill is never formed.
"""

from cpython.exc cimport PyErr_CheckSignals

import numpy as np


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
