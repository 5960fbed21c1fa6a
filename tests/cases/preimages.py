"""Sets that are known through a linear map."""

import numpy as np
from numpy.linalg import norm

import crmfast as cf
from tests.cases import Case

TALL = np.array([[1.0, 0.5, 0], [-0.5, 2, 0.25], [0, 1, -1.5], [1, 1, 1]])
WIDE = np.array([[1, 1j, 0.5, 0], [0, 1 - 1j, -1, 2]])


class Steps:
    """The differences of neighbours, as an operator that is no matrix."""

    def __init__(self, n):
        self.shape = n - 1, n

    def __repr__(self):
        return f"Steps({self.shape[1]})"

    def matvec(self, x):
        return x[1:] - x[:-1]

    def rmatvec(self, y):
        return np.append(0, y) - np.append(y, 0)


def case(name, make, shape, image, **options):
    return Case(f"preimage-{name}", make, shape, lambda p: np.abs(image(p)).max() <= 1 + 1e-11, count=4, **options)


CASES = [
    case("tall", lambda s: cf.Preimage(TALL / s, cf.Box(-1, 1)), (3,), TALL.dot, scales=False),
    case("complex", lambda s: cf.Preimage(WIDE, cf.Ball(0, s)), (2, 2), lambda p: norm(WIDE @ p.flat), is_complex=True),
    case("applied", lambda s: cf.Preimage(Steps(4), cf.Box(-s, s)), (4,), np.diff),
]
