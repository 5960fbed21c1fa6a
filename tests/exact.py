"""Random instances of every set, each with its distance function in 300-bit arithmetic, written without the library.

A maker takes a `Place`, and returns a set, the shape and dtype of its points, and that function.
"""

from dataclasses import dataclass

import mpmath
import numpy as np
import pytest

import crmfast as cf

mp = mpmath.mp.clone()
mp.prec = 300
MAKERS = {}


@dataclass
class Place:
    """Points of interest lie within ``scale`` of ``near``. The center is ``far`` from 0 in every entry."""

    rng: np.random.Generator
    scale: float
    far: float
    is_huge: bool  # the set reaches from its center to 0, so its data are much larger than the points

    def draw(self, shape, dtype=float):
        values = self.rng.standard_normal(shape)
        return values + 1j * self.rng.standard_normal(shape) if dtype is complex else values

    def center(self, shape, dtype=float):
        center = self.scale * (self.far + 1) * self.draw(shape, dtype)
        self.near = 0 * center if self.is_huge else center
        return center

    def radius(self, reach):
        return float(reach) if self.is_huge else self.scale * self.rng.uniform(0.5, 2)


def maker(*variants):
    def register(function):
        for variant in variants or [()]:
            label = "-".join([function.__name__, *(getattr(part, "__name__", str(part)) for part in variant)])
            MAKERS[label] = lambda place, variant=variant: function(place, *variant)
        return function

    return register


def exact(array):
    array = np.asarray(array)
    return np.array([mp.mpmathify(entry) for entry in array.ravel().tolist()], object).reshape(array.shape)


def norm(x):
    return mp.sqrt(mp.fsum(abs(entry) ** 2 for entry in np.ravel(x)))


def positive(x):
    return np.array([max(entry, 0) for entry in np.ravel(x)], object)


def to_level(shape, level, solid=False):
    """The distance to a point with level(y) = 0, which Newton's steps reach from x or from the library's projection.

    It is never below the true distance.
    """

    def member(y):
        for _ in range(40):
            value, slope = level(y)
            y = y - value / norm(slope) ** 2 * slope
            if abs(value) <= 2.0**-200 * norm(slope) * norm(y):
                return y
        return y + mp.inf

    def distance(x):
        if solid and level(x)[0] <= 0:
            return 0
        found = [member(x), member(exact(shape.project(x.astype(float))))]
        for _ in range(4):  # from the foot of x on the tangent plane
            y = min(found, key=lambda y: norm(y - x))
            slope = level(y)[1]
            found.append(member(x - (x - y) @ slope / norm(slope) ** 2 * slope))
        return min(norm(y - x) for y in found)

    return distance


def to_simplex(values, total):
    ordered = sorted(values, reverse=True)
    level = max((mp.fsum(ordered[:k]) - total) / k for k in range(1, len(values) + 1))
    return norm(values - positive(values - level))


def to_rows(matrix, lower, upper):
    rows = exact(matrix)

    def distance(x):
        products = zip(rows, rows @ x, exact(lower), exact(upper), strict=True)
        return max(max(low - product, product - high, 0) / norm(row) for row, product, low, high in products)

    return distance


def along_rows(rows, defects):
    """The length of the shortest step that changes the products with independent rows by so much."""
    weights = mp.lu_solve(mp.matrix((rows @ rows.T).tolist()), mp.matrix(defects.tolist()))
    return np.array(list(weights), object) @ rows


def sparse(matrix):
    return pytest.importorskip("scipy.sparse").csr_array(matrix)


def skewed(place, m, n):
    """Rows with a chosen condition number: most often just below 100 or 1000, where the factors are not yet refined."""
    left, right = (np.linalg.qr(place.draw((size, m)))[0] for size in (m, n))
    return left * np.r_[np.ones(m - 1), 1 / place.rng.choice([1, 80, 80, 80, 800, 1e6])] @ right.T


@maker((cf.Sphere, 3, float), (cf.Ball, 3, float), (cf.Sphere, 2, complex), (cf.Ball, 300, float))
def round_set(place, kind, n, dtype):
    center = place.center(n, dtype)
    radius = place.radius(norm(exact(center)))
    least = 0 if kind is cf.Ball else -mp.inf
    return kind(center, radius), n, dtype, lambda x: abs(max(norm(x - exact(center)) - radius, least))


@maker((cf.Hyperplane, 3), (cf.Halfspace, 3), (cf.Hyperplane, 300))
def plane(place, kind, n):
    normal, _ = place.draw(n), place.center(n)
    offset = normal @ place.near
    return kind(normal, offset), n, float, to_rows([normal], [offset if kind is cf.Hyperplane else -np.inf], [offset])


@maker(("dense",), ("sparse",))
def polyhedron(place, form):
    matrix, _ = skewed(place, 3, 4), place.center(4)
    lower, upper = matrix @ place.near - [0, np.inf, place.scale], matrix @ place.near
    given = matrix if form == "dense" else sparse(matrix)
    return cf.Polyhedron(given, lower, upper), 4, float, to_rows(matrix, lower, upper)


@maker(("dense", 2), ("dense", 4), ("sparse", 3))
def affine(place, form, m):
    matrix, _ = skewed(place, m, 5), place.center(5)
    rows, rhs = exact(matrix), matrix @ place.near
    shape = cf.Affine(matrix if form == "dense" else sparse(matrix), rhs)
    return shape, 5, float, lambda x: norm(along_rows(rows, rows @ x - exact(rhs)))


@maker((2,), (4,))
def subspace(place, m):
    basis, point = skewed(place, m, 5), place.center(5)
    point = (place.far + 1) * place.scale * basis[0] if place.is_huge else point

    def distance(x):
        rows, away = exact(basis), x - exact(point)
        return norm(away - along_rows(rows, rows @ away))

    return cf.Subspace(basis, point), 5, float, distance


@maker()
def box(place):
    lower = place.center(4)
    upper = np.maximum(lower, place.near) + place.scale / 4
    return cf.Box(lower, upper), 4, float, lambda x: norm(positive(exact(lower) - x) + positive(x - exact(upper)))


@maker()
def custom(place):
    place.center(3)
    lower = place.near
    return cf.Custom(lambda x: np.maximum(x, lower)), 3, float, lambda x: norm(positive(exact(lower) - x))


@maker((cf.Ellipsoid, False), (cf.EllipsoidSurface, False), (cf.Ellipsoid, True), (cf.EllipsoidSurface, True))
def ellipsoid(place, kind, rotated):
    center, ratios = place.center(3), 10.0 ** place.rng.uniform(-2, 0, 3)
    axes = np.linalg.qr(place.draw((3, 3)))[0] if rotated else np.eye(3)
    frame = exact(axes)
    for _ in range(3):  # the orthonormal rows that are nearest
        frame = 1.5 * frame - frame @ frame.T @ frame / 2
    semi_axes = ratios * place.radius(norm(frame @ exact(center) / exact(ratios)))
    shape = kind(center, semi_axes, axes if rotated else None)

    def level(x):
        g = frame @ (x - exact(center)) / exact(semi_axes)
        return norm(g) - 1, g / norm(g) / exact(semi_axes) @ frame

    return shape, 3, float, to_level(shape, level, kind is cf.Ellipsoid)


@maker((1.5,), (2,), (4,))
def p_sphere(place, p):
    center = place.center(3)
    radius = place.radius(mp.fsum(abs(exact(center)) ** p) ** (1 / mp.mpf(p)))
    shape = cf.PSphere(center, radius, p)

    def level(x):
        e = x - exact(center)
        size = mp.fsum(abs(e) ** p) ** (1 / mp.mpf(p))
        return size - radius, np.array([mp.sign(entry) * abs(entry / size) ** (p - 1) for entry in e], object)

    return shape, 3, float, to_level(shape, level)


@maker()
def graph(place):
    place.center(2)
    (left, bottom), scale = place.near.tolist(), place.scale
    shape = cf.Graph(lambda t: bottom + (t - left) / scale * (t - left), df=lambda t: 2 * ((t - left) / scale))

    def level(x):
        return bottom + (x[0] - left) ** 2 / scale - x[1], np.array([2 * (x[0] - left) / scale, mp.mpf(-1)], object)

    return shape, 2, float, to_level(shape, level)


@maker((1,), (3,), (9,))
def sublevel(place, power):
    """A ball. The higher the power, the shorter its steps fall."""
    center, radius = place.center(3) * (not place.is_huge), place.scale

    def excess(x):
        return float(norm(exact(x) - exact(center)) / radius - 1)

    def gradient(x):
        return power * excess(x) ** (power - 1) * ((x - center) / radius) / ((1 + excess(x)) * radius)

    shape = cf.Sublevel(lambda x: excess(x) ** power, gradient)
    return shape, 3, float, lambda x: max(norm(x - exact(center)) - radius, 0)


@maker((3,), (40,))
def simplex(place, n):
    total = float(abs(place.center(n)).sum())
    place.near = np.full(n, total / n) * (not place.is_huge)
    return cf.Simplex(total), n, float, lambda x: to_simplex(x, total)


@maker((3, float), (40, float), (3, complex))
def l1_ball(place, n, dtype):
    center = place.center(n, dtype)
    radius = place.radius(abs(center).sum())

    def distance(x):
        sizes = abs(x - exact(center))
        return to_simplex(sizes, radius) if mp.fsum(sizes) > radius else 0

    return cf.L1Ball(center, radius), n, dtype, distance


@maker()
def cone(place):
    place.center(4)

    def distance(x):
        height, width = x[0], norm(x[1:])
        return 0 if width <= height else norm(x) if width <= -height else (width - height) / mp.sqrt(2)

    return cf.SecondOrderCone(), 4, float, distance


@maker()
def fixed(place):
    values, mask = place.center(4), np.arange(4) % 2 == 0
    return cf.Fixed(mask, values), 4, float, lambda x: norm((x - exact(values))[mask])


@maker((float,), (complex,))
def magnitudes(place, dtype):
    moduli = abs(place.center(3, dtype))
    return cf.Magnitudes(moduli), 3, dtype, lambda x: norm(abs(x) - exact(moduli))


@maker((6, float), (32, complex))
def fourier_magnitudes(place, n, dtype):
    moduli = abs(np.fft.fft(place.center(n, dtype), norm="ortho"))
    moduli = moduli if dtype is complex else np.minimum(moduli, moduli[-np.arange(n)])
    roots = np.array([mp.expjpi(mp.mpf(-2 * k) / n) / mp.sqrt(n) for k in range(n)], object)

    def distance(x):
        spectrum = np.array([mp.fdot(roots[k * np.arange(n) % n], x) for k in range(n)], object)
        return norm(abs(spectrum) - exact(moduli))

    return cf.FourierMagnitudes(moduli), n, dtype, distance


@maker()
def sparse_set(place):
    place.center(5)
    return cf.Sparse(2), 5, float, lambda x: norm(sorted(abs(x))[:3])


@maker()
def one_hot(place):
    place.center(3)
    return cf.OneHot(0), 3, float, lambda x: min(norm(x - corner) for corner in np.eye(3, dtype=int))


def to_spectrum(nearest):
    """The distance to a set of Hermitian matrices, given the map from ascending eigenvalues to the nearest."""

    def distance(x):
        values = np.array(sorted(mp.eigh(mp.matrix(((x + x.conj().T) / 2).tolist()), eigvals_only=True)), object)
        return norm([norm(x - x.conj().T) / 2, *(values - nearest(values))])

    return distance


@maker()
def psd_cone(place):
    place.center((3, 3))
    return cf.PSDCone(), (3, 3), float, to_spectrum(lambda values: np.maximum(values, 0))


@maker()
def floored_cone(place):
    floor = abs(place.center((2, 2))[0, 0])
    return cf.PSDCone(floor), (2, 2), float, to_spectrum(lambda values: np.maximum(values, mp.mpf(floor)))


@maker()
def cone_of_rank(place):
    place.center((2, 2))
    return cf.PSDCone(rank=1), (2, 2), float, to_spectrum(lambda values: [0, max(values[1], 0)])


@maker()
def spectrum(place):
    values = place.center((3, 3), complex)[0].real
    return cf.Spectrum(values), (3, 3), complex, to_spectrum(lambda _: exact(np.sort(values)))


@maker()
def orthogonal(place):
    scale = abs(place.center((3, 2))[0, 0])

    def distance(x):
        return norm([value - scale for value in mp.svd_r(mp.matrix(x.tolist()), compute_uv=False)])

    return cf.Orthogonal(scale), (3, 2), float, distance


@maker((float,), (complex,))
def values(place, dtype):
    listed = place.center(3, dtype)
    return cf.Values(listed), 3, dtype, lambda x: norm([min(abs(exact(listed) - entry)) for entry in x])


@maker()
def tied(place):
    place.center(4)
    return cf.Tied([1, 1, 0, 1]), 4, float, lambda x: norm(x[[0, 1, 3]] - x[[0, 1, 3]].sum() / 3)


@maker()
def rank(place):
    place.center((3, 3))
    return cf.Rank(1), (3, 3), float, lambda x: norm(sorted(mp.svd_r(mp.matrix(x.tolist()), compute_uv=False))[:2])


@maker()
def diagonal(place):
    place.center((3, 2))
    return cf.Diagonal(3), (3, 2), float, lambda x: norm(x - x.sum(axis=0) / 3)


def parts(place, names):
    made, nears = [], []
    for name in names:
        made.append(MAKERS[name](place))
        nears.append(place.near)
    return [part[0] for part in made], [part[3] for part in made], nears


@maker(("l1_ball-3-float", "round_set-Sphere-3-float"), ("sublevel-3", "polyhedron-dense"))
def product(place, *names):
    sets, (first, second), nears = parts(place, names)
    place.near = np.concatenate(nears)
    shape = cf.Product(sets, [len(near) for near in nears])
    return shape, len(place.near), float, lambda x: norm([first(x[:3]), second(x[3:])])


@maker(("l1_ball-3-float", "round_set-Sphere-3-float"), ("plane-Hyperplane-3", "sublevel-3"))
def union(place, *names):
    sets, distances, _ = parts(place, names)
    return cf.Union(sets), 3, float, lambda x: min(distance(x) for distance in distances)


@maker()
def intersection(place):
    """It is judged set by set."""
    (ball,), (to_ball,), _ = parts(place, ["round_set-Ball-3-float"])
    normal = place.draw(3)
    offset = normal @ ball.project(place.near) + place.scale / 8 * np.linalg.norm(normal)
    to_cut = to_rows([normal], [-np.inf], [offset])
    return cf.Intersection([ball, cf.Halfspace(normal, offset)]), 3, float, lambda x: max(to_ball(x), to_cut(x))


@maker((float,), (complex,))
def pair_distance(place, dtype):
    place.near = place.center(3, dtype) * np.ones((2, 1))
    lower, upper = sorted(place.scale * place.rng.uniform(0.5, 4, 2))

    def distance(x):
        apart = norm(x[0] - x[1])
        return max(lower - apart, apart - upper, 0) / mp.sqrt(2)

    return cf.PairDistance(lower, upper), (2, 3), dtype, distance


@maker()
def count(place):
    place.near, place.scale = np.full(5, 0.5), 1.0
    negated = place.rng.random(5) < 0.5
    members = [z for z in np.ndindex((2,) * 5) if 2 <= np.count_nonzero(z != negated) <= 3]
    return cf.Count(2, 3, negated), 5, float, lambda x: min(norm(x - z) for z in members)


@maker()
def each(place):
    """Its tuples count one by one."""
    center = place.center(18)
    index = np.arange(18).reshape(9, 2)
    radii = np.array([place.radius(norm(exact(center[row]))) for row in index])

    def distance(x):
        return max(abs(norm(x[row] - exact(center[row])) - radius) for row, radius in zip(index, radii, strict=True))

    return cf.Each(cf.Sphere(cf.Batched(center[index]), cf.Batched(radii)), index), 18, float, distance


@maker(("dense", 1e-3), ("dense", 30.0), ("sparse", 1.0))
def preimage(place, form, gain):
    """It counts in the image. The rows nearly cancel on the center."""
    center, matrix = place.center(12), gain * place.draw((9, 12))
    matrix -= 0.999 * np.outer(matrix @ (unit := center / abs(center).max()), unit) / (unit @ unit)
    middle = matrix @ center
    radius = place.radius(norm(exact(middle))) * (1 if place.is_huge else gain)
    operator = pytest.importorskip("scipy.sparse").csr_array(matrix) if form == "sparse" else matrix

    def distance(x):
        return max(norm(exact(matrix) @ x - exact(middle)) - radius, 0)

    return cf.Preimage(operator, cf.Ball(middle, radius)), 12, float, distance
