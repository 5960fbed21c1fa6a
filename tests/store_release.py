"""Store the pickles of this release, as ``python -m tests.store_release``. A file that exists is never written to."""

import json
import pickle

import numpy as np

import crmfast as cf
from tests import stored

PROTOCOL = 4  # with 5, NumPy 2 names a module that NumPy 1.26 lacks


def sets_and_points():
    from scipy.sparse import csr_matrix

    x, grid = np.array([0.7, -1.9, 2.3]), np.array([[1.5, -0.2], [0.9, -2.0]])
    center, rows, waves = [0.5, -1, 0.25], [[1, 2, 0], [0, -1, 3]], grid + 1j * grid.T[::-1]
    turned = [[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]
    ball, box = cf.Ball(center, 1.5), cf.Box([-1, -np.inf, 0], 1)
    return {
        "Affine": (cf.Affine(rows, [1, 2]), x),
        "Affine-sparse": (cf.Affine(csr_matrix(rows), [1, 2]), x),
        "Ball": (ball, x),
        "Box": (box, x),
        "Count": (cf.Count(1, 1, [False, True, False]), x),
        "Each": (cf.Each(cf.Simplex(cf.Batched([1, 2])), [[2], [1, 0]]), x),
        "PairDistance": (cf.PairDistance(3, 4), grid),
        "Custom": (cf.Custom(stored.onto_orthant, convex=True), x),
        "Custom-vectorized": (cf.Custom(stored.onto_orthant, vectorized=True), x),
        "Diagonal": (cf.Diagonal(2), grid.ravel()),
        "Ellipsoid": (cf.Ellipsoid(center, [1, 2, 0.5], turned), x),
        "EllipsoidSurface": (cf.EllipsoidSurface(center, [4, 2, 3]), x),
        "Fixed": (cf.Fixed(np.eye(2, dtype=bool), 1), grid),
        "FourierMagnitudes": (cf.FourierMagnitudes([[1, 2], [3, 4]], [[False, True], [True, True]]), waves),
        "Graph": (cf.Graph(stored.parabola, df=stored.parabola_slope, domain=(-3, 2)), x[:2]),
        "Halfspace": (cf.Halfspace(center, -1), x),
        "Hyperplane": (cf.Hyperplane(center, 2), x),
        "Intersection": (cf.Intersection([ball, box]), x),
        "L1Ball": (cf.L1Ball(center, 1), x),
        "Magnitudes": (cf.Magnitudes(np.abs(grid)), waves),
        "OneHot": (cf.OneHot(1), grid),
        "Orthogonal": (cf.Orthogonal(2), waves),
        "PSDCone": (cf.PSDCone(), grid),
        "PSDCone-floor": (cf.PSDCone(floor=0.5), grid),
        "PSDCone-rank": (cf.PSDCone(rank=1), -grid * grid.T[::-1]),
        "PSphere": (cf.PSphere(center, 1, 3), x),
        "Polyhedron": (cf.Polyhedron(rows, [0, -np.inf], [1, 2]), x),
        "Polyhedron-sparse": (cf.Polyhedron(csr_matrix(rows), upper=[-4, 2]), x),
        "Polyhedron-subclass": (stored.Labelled(rows, [-4, 2], "dense"), x),
        "Polyhedron-subclass-sparse": (stored.Labelled(csr_matrix(rows), [-4, 2], "sparse"), x),
        "Preimage": (cf.Preimage(rows, cf.Ball([1, 2], 0.5)), x),
        "Preimage-sparse": (cf.Preimage(csr_matrix(rows), cf.Box(-1, 1)), x),
        "Product": (cf.Product([cf.Ball(0, 1), cf.Box(0, 1)], [2, 1]), x),
        "Rank": (cf.Rank(1), grid),
        "SecondOrderCone": (cf.SecondOrderCone(), x),
        "Simplex": (cf.Simplex(2), x),
        "Sparse": (cf.Sparse(1, nonnegative=True), -x),
        "Spectrum": (cf.Spectrum([3, -1]), grid),
        "Sphere": (cf.Sphere(center, 4), x),
        "Sphere-complex": (cf.Sphere(1j * grid, 1), waves),
        "Sublevel": (cf.Sublevel(stored.disc_level, stored.disc_gradient), x[:2]),
        "Subspace": (cf.Subspace(rows, center), x),
        "Tied": (cf.Tied([4, 1, 4]), x),
        "Union": (cf.Union([ball, box]), x),
        "Values": (cf.Values([2, -1, 0]), x),
    }


def methods():
    return [
        cf.Auto(),
        cf.BlockCRM(2),
        cf.CRM(project_first=True, eps=1e-12),
        stored.Cautious(),
        cf.CentralizedCRM(),
        cf.Cyclic(),
        cf.DR(0.5),
        cf.LT(project_first=True),
        cf.LeastSquares(keep_first=True),
        cf.MAP(),
        cf.PACA(0.5, 0.75),
        cf.Simultaneous(),
        cf.Step(stored.with_momentum, memory=("x0", 0), compiled=True, most=0.3),
    ]


def interrupted(sets, starts):
    """What is left of a batch when Ctrl-C comes at its last start."""

    def project(x):
        if np.array_equal(x, starts[-1]):
            raise KeyboardInterrupt
        return sets[0].project(x)

    try:
        cf.solve_batch([project, *sets[1:]], starts, method="map", max_iter=3)
    except KeyboardInterrupt as error:
        return error.partial


def results():
    pair, start = [cf.Sphere([0, -0.5, 0], 1), cf.Hyperplane([0.1, 1, 0.2], 0.4)], [3.0, -1.0, 2.0]
    many = [*pair, cf.Box(-0.3, 2), cf.Halfspace([1, 1, 1], 0.5)]
    rows = [cf.Polyhedron([[1, 2, 0], [0, -1, 3], [-1, -1.9, 0.1], [1, 1, 1]], upper=[1, 2, -0.99, 0.4])]
    starts = np.array([start, [0.1, 0.4, -0.05], [-9, 5, 1]])
    labelled = [stored.Labelled(rows[0].matrix, rows[0].upper, "rows")]
    discs = [cf.Ball([0, 0, 0], 1), cf.Ball([1.9, 0, 0], 1), cf.Box(-1, [2, 2, 0.1])]
    rng, sizes = np.random.default_rng(0), np.logspace(-2, 2, 30)
    matrix = rng.standard_normal((150, 30)) * sizes
    levels = matrix @ (rng.random(30) / sizes)
    narrow = [cf.Polyhedron(matrix, levels - 1e-4, levels)]  # enough rows, and slow enough, for the other forms
    disc = [cf.Sublevel(stored.disc_level, stored.disc_gradient), cf.Halfspace([1, 1], -1.4)]
    apart, cut = [*rows, cf.Ball([9, 9, 9], 1)], [*rows, cf.Ball(0, 2)]
    spaced = [cf.Box(0, 2), cf.Each(cf.PairDistance(0.2), np.transpose(np.triu_indices(9, 1)))]
    step = cf.Step(stored.with_momentum, memory=("x0", 0), compiled=True, most=0.3)
    orthant = [cf.Custom(stored.onto_orthant), pair[1]]
    mapped = [discs[2], cf.Preimage(rows[0].matrix, cf.Ball(0, 1))]
    own = [cf.Sphere(cf.Batched(starts / 10), cf.Batched([1, 2, 3])), pair[1]]
    return {
        "result-converged": (pair, cf.solve(pair, start)),
        "result-history": (pair, cf.solve(pair, start, method="crm", max_iter=2, history=True)),
        "result-auto": (pair, cf.solve(pair, start, max_iter=2)),
        "result-lt": (pair, cf.solve(pair, start, method="lt", max_iter=2)),
        "result-auto-many": (many, cf.solve(many, start, max_iter=3)),
        "result-dr-many": (many, cf.solve(many, start, method=cf.DR(0.5), max_iter=5)),
        "result-polyhedron": (rows, cf.solve(rows, start, max_iter=2)),
        "result-polyhedron-dr": (rows, cf.solve(rows, start, method="dr", max_iter=2)),
        "result-polyhedron-subclass": (labelled, cf.solve(labelled, start, method="crm", max_iter=2)),
        "result-polyhedron-slack": (narrow, cf.solve(narrow, np.ones(30), max_iter=66)),
        "result-polyhedron-dr-rows": (narrow, cf.solve(narrow, np.ones(30), method="dr", max_iter=60)),
        "result-paca": (disc, cf.solve(disc, start[:2], method="paca", max_iter=2)),
        "result-cosine": (pair, cf.solve(pair, start, method=cf.CRM(test="cosine"), max_iter=2)),
        "result-least-squares": (many, cf.solve(many, start, method="least_squares", max_iter=1)),
        "result-each": (spaced, cf.solve(spaced, np.linspace(0, 1, 9), method=cf.DR(0.5, adapt=0.1), max_iter=3)),
        "result-step": (pair, cf.solve(pair, start, method=step, max_iter=2)),
        "result-settled": (apart, cf.solve(apart, start, method="least_squares")),
        "result-nearest": (discs, cf.nearest(discs, start, max_iter=4)),
        "result-nearest-preimage": (mapped, cf.nearest(mapped, start, max_iter=4)),
        "result-infeasible": (apart, cf.solve(apart, start)),
        "result-multipliers": (cut, cf.nearest(cut, start)),
        "result-nearest-batch": (cut, cf.nearest_batch(cut, starts, max_iter=4)),
        "result-batch-infeasible": (apart, cf.solve_batch(apart, starts)),
        "result-budget": (many, cf.solve(many, start, method="dr", max_projections=10)),
        "result-time-limit": (pair, cf.solve(pair, start, method="crm", time_limit=0)),
        "result-batch-budget": (many, cf.solve_batch(many, starts, method="dr", max_projections=10)),
        "result-batch-partial": (orthant, interrupted(orthant, starts)),
        "result-batch-rows": (own, cf.solve_batch(own, starts, method="dr", max_iter=3)),
        "result-batch": (many, cf.solve_batch(many, starts, max_iter=3)),
    }


def store(folder):
    """Write the examples that the folder lacks, and return their names."""
    examples = sets_and_points() | {type(method).__name__: (method, None) for method in methods()}
    examples["Auto-relaxed"] = cf.Auto(0.5), None
    examples |= {name: (pair, None) for name, pair in results().items()}
    folder.mkdir(parents=True, exist_ok=True)
    names = [name for name in examples if not any(folder.glob(f"{name}.*"))]
    for name in names:
        thing, point = examples[name]
        data, values = pickle.dumps(thing, PROTOCOL), json.dumps(stored.observe(thing, point))
        (folder / f"{name}.pickle").write_bytes(data)
        (folder / f"{name}.json").write_text(values + "\n", "utf-8")
    return names


if __name__ == "__main__":
    print("stored:", *store(stored.FOLDER / cf.__version__) or ["nothing new"])
