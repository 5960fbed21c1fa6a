"""Seeded families of small convex problems, and checks of their answers that do not use the library.

    python -m tests.convex_families [count] [family ...]

This runs ``count`` feasible problems and a quarter as many infeasible twins through `solve` and `nearest`.
"""

import sys
import time
from collections import Counter

import numpy as np
from numpy.linalg import norm

import crmfast as cf
from tests import convex_shapes as shapes
from tests.families import direction

INF = np.inf


def spread(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def resolved(sizes, length):
    """No larger than keeps the rounding of a projection within the default tolerance, at points this long."""
    return np.minimum(sizes, 5e3 + 5 * length)


def stated(rng, matrix, lower, upper):
    """Rows as one dense or sparse polyhedron, as two, or as a list of halfspaces and hyperplanes."""
    lower, upper = np.broadcast_to(lower, len(matrix)), np.broadcast_to(upper, len(matrix))
    form = rng.choice(["dense", "sparse", "two", "list"], p=[0.4, 0.25, 0.15, 0.2])
    if form == "list" and len(matrix) <= 60:
        return [shape for row in zip(matrix, lower, upper, strict=True) for shape in shapes.one_by_one(*row)]
    parts = np.array_split(rng.permutation(len(matrix)), min(1 + (form == "two"), len(matrix)))
    return [shapes.polyhedron(matrix[part], lower[part], upper[part], form == "sparse") for part in parts]


def around(rng, values, room):
    """Bounds on one side or both of some values."""
    kind = rng.integers(3, size=len(values))
    below, above = room * rng.random((2, len(values)))
    return np.where(kind == 0, -INF, values - below), np.where(kind == 1, INF, values + above)


def with_solids(rng, found, inner):
    """A third of the time, also one or two sets that hold the known point."""
    unit = norm(inner) * spread(rng, -2, 0)
    count = rng.choice([0, 0, 0, 0, 1, 2])
    return found + [solid_around(rng, inner, unit, unit * spread(rng, -3, 0), inner.shape) for _ in range(count)]


def inequalities(rng):
    n = rng.integers(2, 13)
    m, units = rng.integers(n, 5 * n), spread(rng, -2, 3, n)
    plain = rng.standard_normal((m, n)) * (rng.random((m, n)) < rng.uniform(0.4, 1.2))
    plain[np.arange(m), rng.integers(n, size=m)] = 1
    inner, row_units = units * rng.uniform(0.1, 3, n), spread(rng, -2, 3, m)
    matrix = row_units[:, None] * plain / units
    found = stated(rng, matrix, *around(rng, matrix @ inner, row_units * spread(rng, -3, 0)))
    found += [shapes.box(np.zeros(n), np.full(n, INF))] * (rng.random() < 0.5)
    return with_solids(rng, found, inner), rng.choice([0, 1, 100]) * rng.standard_normal(n)


def separation(rng):
    n, m = rng.integers(2, 9), rng.integers(10, 120)
    points, normal = rng.standard_normal((m, n)), direction(rng, n)
    labels = np.where(points @ normal > 0, 1.0, -1.0)
    margin, offset, units = spread(rng, -2, 0), spread(rng, 0, 3) * rng.standard_normal(n), spread(rng, -2, 3, n)
    features = (points + margin * labels[:, None] * normal + offset) * units
    found = stated(rng, labels[:, None] * np.c_[features, np.ones(m)], 1.0, INF)
    return with_solids(rng, found, 1.1 / margin * np.r_[normal / units, -normal @ offset]), np.zeros(n + 1)


def band(rng):
    degree, m = rng.integers(2, 9), rng.integers(12, 100)
    t = np.sort(rng.uniform(-1, 1, m))
    values, width = np.polynomial.chebyshev.chebval(t, rng.standard_normal(degree + 1)), spread(rng, -4, -0.5)
    matrix = np.vander((t + rng.choice([0, 1])) * rng.choice([0.5, 1, 5] if degree < 7 else [0.5, 1]), degree + 1)
    inner = np.linalg.lstsq(matrix, values, rcond=None)[0]
    values = matrix @ inner + width * rng.uniform(-0.9, 0.9, m)
    found = with_solids(rng, stated(rng, matrix, values - width, values + width), inner)
    return found, rng.choice([0, 1]) * rng.standard_normal(degree + 1)


def transport(rng):
    a, b = rng.integers(2, 8, 2)
    plan = spread(rng, -1, 2, (a, 1)) * spread(rng, -1, 2, b) * rng.random((a, b)) * (rng.random((a, b)) < 0.7)
    matrix = np.vstack([np.kron(np.eye(a), np.ones(b)), np.kron(np.ones(a), np.eye(b))])
    totals, cost = matrix @ plan.ravel(), spread(rng, 0, 2, (1, a * b))
    found = [shapes.box(np.zeros(a * b), plan.ravel() * 1.5 + 0.1 if rng.random() < 0.5 else np.full(a * b, INF))]
    if rng.random() < 0.3:
        found.append(shapes.affine(matrix, totals))
    else:
        found += stated(rng, matrix, np.where(np.arange(a + b) < a * rng.integers(2), -INF, totals), totals)
    if rng.random() < 0.5:
        found += stated(rng, cost, -INF, cost @ plan.ravel() * (1 + spread(rng, -4, -1)) + 1e-3)
    return found, rng.choice([0, 10]) * rng.standard_normal(a * b)


def far_balls(rng):
    n, unit = rng.choice([2, 2, 3, 5, 10, 30]), spread(rng, -2, 3)
    inner, depth = rng.choice([0, 1]) * unit * spread(rng, 0, 5) * direction(rng, n), unit * spread(rng, -5, 0)
    radii = resolved(unit * spread(rng, 0, rng.choice([0.5, 3]), rng.integers(2, 8)), norm(inner))
    sides = [direction(rng, n) for _ in radii]
    if rng.random() < 0.3:
        sides[1] = -sides[0]  # a thin lens
    found = [shapes.ball(inner + radius * side, radius + depth) for radius, side in zip(radii, sides, strict=True)]
    return found, inner + spread(rng, 0, 8) * direction(rng, n)


def mixture(rng):
    """Sets of any kind that all hold one point, most of them barely."""
    n, unit = rng.choice([2, 3, 4, 6, 9, 16, 25]), spread(rng, -2, 3)
    depth, inner = unit * spread(rng, -5, 0), unit * rng.choice([1, 1, spread(rng, 0, 4)]) * rng.standard_normal(n)
    shape, found, free = (n,), [], n - 1
    match rng.integers(8):
        case 0:
            inner[0] = norm(inner[1:]) + depth
            found.append(shapes.cone())
        case 1:
            inner = abs(inner) * (rng.random(n) < 0.6) + depth
            found.append(shapes.simplex(n, inner.sum()))
            free -= 1
        case 2 if (side := round(n**0.5)) ** 2 == n:
            factor = inner.reshape(side, side)[:, : rng.integers(1, side + 1)]
            inner, shape = (factor @ factor.T / norm(factor) + depth * np.eye(side)).ravel(), (side, side)
            found.append(shapes.semidefinite(side))
        case 3 if n % 2 == 0:
            inner = np.tile(inner[: n // 2], 2)
            found.append(shapes.diagonal())
            free -= n // 2
    for _ in range(rng.integers(2, 6)):
        kind = rng.choice(["rows", "flat", "product", "solid"], p=[0.2, 0.15, 0.1, 0.55])
        if kind == "rows":
            matrix = rng.standard_normal((rng.integers(1, 2 * n), n)) * spread(rng, -1, 1, n)
            bounds = around(rng, matrix @ inner, norm(matrix, axis=1) * unit * spread(rng, -3, 0))
            wider = bounds[0] - depth * norm(matrix, axis=1), bounds[1] + depth * norm(matrix, axis=1)
            found += stated(rng, matrix, *wider) if len(shape) == 1 else [shapes.polyhedron(matrix, *wider, False)]
        elif kind == "flat" and free > 0:
            free -= (count := rng.integers(1, free + 1))
            found.append(flat_through(rng, inner, count, shape))
        elif kind == "product" and n > 3 and len(shape) == 1:
            blocks = np.array_split(inner, 2)
            parts = [solid_around(rng, block, unit, depth, block.shape) for block in blocks]
            found.append(shapes.product(parts, [len(block) for block in blocks]))
        else:
            found.append(solid_around(rng, inner, unit, depth, shape))
    return found, (inner + unit * spread(rng, -1, rng.choice([2, 5])) * direction(rng, n)).reshape(shape)


def flat_through(rng, point, count, shape):
    """An affine set with this many equations."""
    n, kind = len(point), rng.integers(3)
    if kind == 0:
        return shapes.fixed((rng.permutation(n) < count).reshape(shape), point.reshape(shape))
    if kind == 1:
        return shapes.subspace(rng.standard_normal((n - count, *shape)), point.reshape(shape))
    matrix = rng.standard_normal((count, n)) * spread(rng, -1, 1, n)
    return shapes.affine(matrix, matrix @ point)


def solid_around(rng, point, unit, depth, shape):
    """A set that holds the point at about this depth."""
    n, size, side = len(point), resolved(unit * spread(rng, 0, 2), norm(point) / 20), direction(rng, len(point))
    match rng.integers(5):
        case 0:
            return shapes.ball((point + size * side).reshape(shape), size + depth)
        case 1:
            semi_axes = size * spread(rng, -rng.choice([1, 3]), 0, n)
            axes = np.linalg.qr(rng.standard_normal((n, n)))[0] if rng.random() < 0.7 else np.eye(n)
            center = point + (semi_axes * side) @ axes
            return shapes.ellipsoid(center.reshape(shape), semi_axes * min(1 + depth / semi_axes.min(), 1.5), axes)
        case 2:
            side = size * side * (rng.random(n) < 0.7)
            return shapes.l1_ball((point + side).reshape(shape), abs(side).sum() + depth * n**0.5)
        case 3:
            low, high = around(rng, point, size * spread(rng, -3, 0, n))
            return shapes.box((low - depth).reshape(shape), (high + depth).reshape(shape))
    return shapes.capsule(point + size * side, size * direction(rng, n), size + depth)


FAMILIES = [inequalities, separation, band, transport, far_balls, mixture]


def feasible(family, seed):
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    found, start = family(rng)
    return [found[i] for i in rng.permutation(len(found))], start


def infeasible(family, seed):
    """A feasible problem with one more set, which lies beyond a gap from a halfspace that holds all its points."""
    (found, start), rng = feasible(family, seed), np.random.default_rng([FAMILIES.index(family), seed, 1])
    cuts = [found[i].cut(rng, start.size) for i in rng.permutation(len(found))[:3]]
    normal, support = sum(y for y, _ in cuts), sum(s for _, s in cuts)
    if norm(normal) < 1e-3:
        normal, support = cuts[0]
    normal, support = normal / norm(normal), support / norm(normal)
    scale = max(abs(support), *(shape.size for shape in found), 1.0)
    support += scale * spread(rng, -3, 0)
    if rng.random() < 0.3:
        radius = scale * spread(rng, -1, 1)
        extra = shapes.ball(((support + radius) * normal).reshape(start.shape), radius)
    else:
        extra = shapes.polyhedron(normal[None], np.array([support]), np.array([INF]), False)
    found.insert(rng.integers(len(found) + 1), extra)
    return found, start


def fault_of_point(found, start, result):
    if not result.converged or result.infeasible:
        return "called infeasible" if result.infeasible else result.status
    x = result.x.ravel()
    worst = max(shape.distance(x) - 1e-14 * shape.size for shape in found)
    return "outside a set" if not worst <= 2 * (1e-10 + 1e-13 * norm(x)) else None


def fault_of_nearest(found, start, result):
    if fault := fault_of_point(found, start, result):
        return fault
    if result.normals is None:
        return "no normals"
    x, normals = result.x.ravel(), [y.ravel() for y in result.normals]
    slack = 1e-9 + 1e-12 * (norm(x) + max(shape.size for shape in found))
    terms = norm(start) + sum(norm(y) for y in normals)
    blur = 1e-14 * terms  # `nearest` promises nothing below the rounding of a far start
    for shape, y, multipliers in zip(found, normals, result.multipliers, strict=True):
        if not shape.tilt(x, y, multipliers) <= slack + blur:
            return "a normal is not normal"
        terms += 0 if multipliers is None else abs(multipliers) @ shape.lengths
    return "the normals miss the move" if not norm(start.ravel() - x - sum(normals)) <= slack + 1e-13 * terms else None


def fault_of_proof(found, start, result):
    """Every common point z has (Σ y) · z <= Σ s, where s is the support of the normal y."""
    if not result.infeasible:
        return "no proof: " + result.status
    x, normals = result.x.ravel(), [y.ravel() for y in result.normals]
    parts = [shape.support(y, weights) for shape, y, weights in zip(found, normals, result.multipliers, strict=True)]
    support, loose = np.sum(parts, axis=0)
    gap = sum(normals) @ x - support
    return None if gap > 0.5e8 * norm(x) * (norm(sum(normals)) + loose) else "the proof does not hold"


RUNS = {
    "solve": (feasible, cf.solve, fault_of_point),
    "nearest": (feasible, cf.nearest, fault_of_nearest),
    "solve, twin": (infeasible, cf.solve, fault_of_proof),
    "nearest, twin": (infeasible, cf.nearest, fault_of_proof),
}


def fault(family, seed, run):
    """What is wrong with this run, or None."""
    make, call, check = RUNS[run]
    found, start = make(family, seed)
    try:
        result = call([shape.set for shape in found], start)
    except ValueError as error:  # a polyhedron that is itself empty
        if not hasattr(error, "result"):
            raise
        result = error.result
    return check(found, start, result)


def main(count=10_000, *names):
    failures = 0
    print(f"{'family':14}{'call':15}{'runs':>6}{'failed':>8}{'ms each':>9}")
    for family in (family for family in FAMILIES if not names or family.__name__ in names):
        for run, (make, *_) in RUNS.items():
            seeds, began = range(-(-int(count) // len(FAMILIES) // (1 if make is feasible else 4))), time.process_time()
            faults = {seed: found for seed in seeds if (found := fault(family, seed, run))}
            each = 1e3 * (time.process_time() - began) / len(seeds)
            details = f"  {dict(Counter(faults.values()))}, seeds {list(faults)[:10]}" if faults else ""
            print(f"{family.__name__:14}{run:15}{len(seeds):6}{len(faults):8}{each:9.1f}{details}", flush=True)
            failures += len(faults)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
