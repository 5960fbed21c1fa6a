"""Convex sets, each with its geometry written again in plain NumPy, for flat points.

``distance(x)``         from the set, or from the farthest row
``tilt(x, y, weights)`` by how far the set must be shifted for y to be normal to it at x
``support(y, weights)`` (s, e) such that y · z <= s + e |z| for every z in the set
``cut(rng, n)``         a normal of length 1, and its support
"""

import numpy as np
from numpy.linalg import norm

import crmfast as cf
from tests.families import direction

INF = np.inf


class Shape:
    """``size`` is that of its data. A set without a ``support`` is a cone, whose apex is its point nearest to 0."""

    def __init__(self, entry, project, size=0.0, support=None):
        self.set, self.project, self.size, self._support = entry, project, size, support

    def distance(self, x):
        return norm(self.project(x) - x)

    def tilt(self, x, y, weights):
        return norm(self.project(x + y / max(1, norm(y) / (1 + norm(x)))) - x)

    def support(self, y, weights):
        if self._support:
            return self._support(y)
        apex = self.project(0 * y)
        stretch = (1 + norm(apex)) / (norm(y) or 1)
        along = (self.project(apex + stretch * y) - apex) / stretch
        return (y - along) @ apex, norm(along)

    def cut(self, rng, n):
        while True:
            p = self.project(far := 4 * (1 + self.size) * direction(rng, n))
            if norm(far - p) > 0.1:
                return (far - p) / norm(far - p), (far - p) @ p / norm(far - p)


class Rows:
    def __init__(self, entry, matrix, lower, upper):
        self.set, self.matrix, self.lower, self.upper = entry, matrix, lower, upper
        self.lengths = norm(matrix, axis=1)
        self.size = abs(np.nan_to_num([lower, upper], posinf=0, neginf=0) / self.lengths).max()

    def distance(self, x):
        return (np.maximum(self.lower - self.matrix @ x, self.matrix @ x - self.upper) / self.lengths).max()

    def _sides(self, y, weights):
        """The nonzero multipliers, where they are, and their bounds. A single row has its multiplier in y."""
        weights = self.matrix @ y / self.lengths**2 if weights is None else weights
        assert norm(weights @ self.matrix - y) <= 1e-13 * (abs(weights) @ self.lengths)
        used = weights != 0
        return weights[used], used, np.where(weights > 0, self.upper, self.lower)[used]

    def tilt(self, x, y, weights):
        _, used, sides = self._sides(y, weights)
        return (abs(self.matrix[used] @ x - sides) / self.lengths[used]).max(initial=0)

    def support(self, y, weights):
        weights, _, sides = self._sides(y, weights)
        return weights @ sides, 0.0

    def cut(self, rng, n):
        i = rng.integers(len(self.matrix))
        sign, bound = (1, self.upper[i]) if self.upper[i] < INF else (-1, self.lower[i])
        return sign * self.matrix[i] / self.lengths[i], sign * bound / self.lengths[i]


def polyhedron(matrix, lower, upper, is_sparse):
    given = matrix
    if is_sparse:
        from scipy import sparse

        given = sparse.csr_array(matrix)
    return Rows(cf.Polyhedron(given, lower, upper), matrix, lower, upper)


def affine(matrix, rhs):
    return Rows(cf.Affine(matrix, rhs), matrix, rhs, rhs)


def one_by_one(row, lower, upper):
    if lower == upper:
        return [Rows(cf.Hyperplane(row, upper), row[None], np.r_[upper], np.r_[upper])]
    sides = [(row, upper), (-row, -lower)]
    return [Rows(cf.Halfspace(a, b), a[None], np.r_[-INF], np.r_[b]) for a, b in sides if b < INF]


def _between(entry, low, high):
    def support(y):
        return y[y != 0] @ np.where(y > 0, high, low)[y != 0], 0.0

    size = norm(np.nan_to_num([low, high], posinf=0, neginf=0))
    return Shape(entry, lambda x: x.clip(low, high), size, support)


def box(low, high):
    return _between(cf.Box(low, high), low.ravel(), high.ravel())


def fixed(mask, values):
    return _between(cf.Fixed(mask, values), np.where(mask, values, -INF).ravel(), np.where(mask, values, INF).ravel())


def _onto_ball(x, center, radius):
    return center + (x - center) * (radius / max(norm(x - center), radius))


def ball(center, radius):
    c = center.ravel()
    return Shape(
        cf.Ball(center, radius), lambda x: _onto_ball(x, c, radius), norm(c) + radius,
        lambda y: (y @ c + radius * norm(y), 0.0),
    )  # fmt: skip


def capsule(center, half, radius):
    """The points near a segment, as a user's own set."""

    def project(x):
        along = np.clip((x.ravel() - center) @ half / (half @ half), -1, 1)
        return _onto_ball(x.ravel(), center + along * half, radius).reshape(x.shape)

    return Shape(
        cf.Custom(project, convex=True), project, norm(center) + norm(half) + radius,
        lambda y: (y @ center + abs(y @ half) + radius * norm(y), 0.0),
    )  # fmt: skip


def ellipsoid(center, semi_axes, axes):
    c = center.ravel()

    def project(x):
        y, t = axes @ (x - c), 0.0
        for _ in range(200):  # Newton's method climbs to the root from below
            g = semi_axes * y / (semi_axes**2 + t)
            if norm(g) <= 1 + 4e-16:
                break
            t += (norm(g) - 1) * (g @ g) / (g @ (g / (semi_axes**2 + t)))
        return c + (semi_axes * g) @ axes if t else x

    entry = cf.Ellipsoid(center, semi_axes.reshape(center.shape), None if (axes == np.eye(len(c))).all() else axes)
    return Shape(entry, project, norm(c) + semi_axes.max(), lambda y: (y @ c + norm(semi_axes * (axes @ y)), 0.0))


def _onto_simplex(x, total):
    means = (np.sort(x)[::-1].cumsum() - total) / np.arange(1, len(x) + 1)
    return np.maximum(x - means.max(), 0)


def simplex(n, total):
    return Shape(cf.Simplex(total), lambda x: _onto_simplex(x, total), total, lambda y: (total * y.max(), 0.0))


def l1_ball(center, radius):
    c = center.ravel()

    def project(x):
        return x if abs(x - c).sum() <= radius else c + np.sign(x - c) * _onto_simplex(abs(x - c), radius)

    return Shape(cf.L1Ball(center, radius), project, norm(c) + radius, lambda y: (y @ c + radius * abs(y).max(), 0.0))


def cone():
    def project(x):
        if (width := norm(x[1:])) <= abs(x[0]):
            return x * (x[0] > 0)
        return (width + x[0]) / 2 * np.r_[1, x[1:] / width]

    return Shape(cf.SecondOrderCone(), project)


def semidefinite(side):
    def project(x):
        values, vectors = np.linalg.eigh((x.reshape(side, side) + x.reshape(side, side).T) / 2)
        return ((vectors * values.clip(0)) @ vectors.T).ravel()

    return Shape(cf.PSDCone(), project)


def diagonal():
    return Shape(cf.Diagonal(2), lambda x: np.tile(x.reshape(2, -1).mean(axis=0), 2))


def subspace(basis, point):
    frame, origin = np.linalg.qr(basis.reshape(len(basis), -1).T)[0], point.ravel()
    return Shape(cf.Subspace(basis, point), lambda x: origin + frame @ ((x - origin) @ frame), norm(origin))


def product(parts, sizes):
    def blocks(x):
        return zip(parts, np.split(x, np.cumsum(sizes)[:-1]), strict=True)

    def support(y):
        return tuple(np.sum([part.support(block, None) for part, block in blocks(y)], axis=0))

    return Shape(
        cf.Product([part.set for part in parts], sizes), lambda x: np.concatenate([p.project(b) for p, b in blocks(x)]),
        norm([part.size for part in parts]), support,
    )  # fmt: skip
