import numpy as np
from numpy.linalg import norm

import crmfast as cf
from tests.cases import Case


def pair(name, shape, lower, upper, is_complex=False):
    def satisfies(p):
        return lower - 1e-14 <= norm(p[0] - p[1]) <= upper + 1e-14

    special = [np.zeros(shape), np.ones(shape)]
    return Case(name, lambda s: cf.PairDistance(s * lower, s * upper), shape, satisfies, special, is_complex)


def count(name, shape, lower, upper):
    def make(scale):
        """Sets of other scales negate other entries."""
        return cf.Count(lower, upper, (np.arange(np.prod(shape)) * scale).reshape(shape) % 3 > 1.5)

    def satisfies(p):
        return np.isin(p, (0, 1)).all() and lower <= np.count_nonzero(p != make(1).negated) <= upper

    special = [np.full(shape, value) for value in (0.0, 0.5, 1.0)]
    return Case(name, make, shape, satisfies, special, scales=False)


def is_in_simplices(p):
    return p[[0, 1, 2, 3, 5]].min() >= 0 and abs(p[[0, 3]].sum() - 1) + abs(p[[5, 1, 2]].sum() - 1) < 1e-14


PAIRS, RADII = np.arange(18).reshape(2, 9).T, np.linspace(0.5, 2, 9)
CASES = [
    pair("pair-apart", (2, 2), 1.5, np.inf),
    pair("pair-near", (2, 3), 0, 0.5),
    pair("pair-of-numbers", (2,), 0.5, 1),
    pair("pair-complex", (2, 5), 2, 2, True),
    count("count-clause", (3,), 1, np.inf),
    count("count-at-most-one", (11,), 0, 1),
    count("count-several", (2, 5), 4, 6),
    Case("each-ragged", lambda s: cf.Each(cf.Simplex(s), [[0, 3], [5, 1, 2]]), (6,), is_in_simplices),
    Case(
        "each-on-lanes",
        lambda s: cf.Each(cf.Sphere(0, cf.Batched(s * RADII)), PAIRS),
        (19,),
        lambda p: abs(norm(p[PAIRS], axis=1) - RADII).max() < 1e-14,
        [np.zeros(19)],
    ),
]
