"""`solve_batch` on sets with `Batched` arguments."""

import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast import Batched
from crmfast._solve import batch_data, batch_job
from tests.helpers import assert_rows_agree, assert_same_batch, assert_same_result, evaluations

ROWS = 40
RNG = np.random.default_rng(0)
METHODS = [
    "auto", "crm", "dr", "map", "lt", "ccrm", "cyclic", "simultaneous", "least_squares", "paca",
    cf.LeastSquares(keep_first=True), cf.CRM(project_first=True),
]  # fmt: skip


def normal(*shape):
    return RNG.normal(size=(ROWS, *shape))


def sizes(*shape):
    return RNG.uniform(0.5, 2, (ROWS, *shape))


def spheres(count, rows=ROWS, noise=0.0):
    rng = np.random.default_rng(1)
    places, centers = rng.uniform(-5, 5, (rows, 3)), rng.uniform(-10, 10, (count, rows, 3))
    radii = np.linalg.norm(centers - places, axis=2) + noise * rng.normal(size=(count, rows))
    sets = [cf.Sphere(Batched(c), Batched(r)) for c, r in zip(centers, radii, strict=True)]
    return sets, places + rng.normal(size=(rows, 3))


@pytest.fixture
def alone(monkeypatch):
    """The starts of the rows that were left to single runs."""
    starts, solve = [], batch_job.Job._solve_own
    monkeypatch.setattr(batch_job.Job, "_solve_own", lambda *given: starts.append(given[2]) or solve(*given))
    return starts


MATRIX, TURNS = RNG.normal(size=(5, 3)), np.linalg.qr(normal(3, 3))[0]
REPEATED = np.array([MATRIX[0], 2 * MATRIX[0]])
MASKS = np.array([np.roll([True, False, False], i) for i in range(ROWS)])
ON_LANES = {
    "sphere": cf.Sphere(Batched(normal(3)), Batched(sizes() * 10.0 ** RNG.integers(-2, 3, ROWS))),
    "ball": cf.Ball(Batched(normal()), 2),
    "hyperplane": cf.Hyperplane(Batched(normal(3)), 0.5),
    "halfspace": cf.Halfspace([1, 2, 3], Batched(normal())),
    "box": cf.Box(Batched(-sizes()), Batched(sizes(3))),
    "simplex": cf.Simplex(Batched(sizes())),
    "l1": cf.L1Ball(Batched(normal(3) / 4), Batched(sizes())),
    "fixed": cf.Fixed(Batched(MASKS), Batched(normal(1))),
    "magnitudes": cf.Magnitudes(Batched(sizes(3))),
    "ellipsoid": cf.Ellipsoid(Batched(normal(3) / 4), Batched(sizes(3)), TURNS[0]),
    "ellipsoid-surface": cf.EllipsoidSurface(0, Batched(sizes(3))),
    "affine": cf.Affine(MATRIX[:1], Batched(normal())),
    "affine-line": cf.Affine(MATRIX[:2], Batched(normal(2))),
    "affine-repeated": cf.Affine(REPEATED, Batched(normal(1) * [1, 2])),
    "subspace": cf.Subspace(MATRIX[:2], Batched(normal(3))),
    "polyhedron": cf.Polyhedron(MATRIX, Batched(-sizes()), Batched(sizes(5))),
    "product": cf.Product([cf.Sphere([0, 1], Batched(sizes())), cf.Ball(Batched(3 * normal(1)), 2)]),
    "union": cf.Union([cf.Ball(Batched(normal(3)), 1), cf.Box(0, 1), cf.Simplex(Batched(sizes()))]),
}
ONE_AT_A_TIME = {
    "psphere": cf.PSphere(Batched(normal(3) / 4), Batched(sizes()), Batched(RNG.choice([1, 1.5, 3], ROWS))),
    "turned": cf.Ellipsoid(0, [1, 2, 3], Batched(TURNS.astype(np.float32))),
    "matrices": cf.Polyhedron(Batched(normal(5, 3)), upper=1),
}


@pytest.mark.parametrize("name", [*ON_LANES, *ONE_AT_A_TIME])
def test_rows_run_in_the_compiled_loop(name, alone):
    sets = [{**ON_LANES, **ONE_AT_A_TIME}[name], cf.Ball(0, 1.5)]
    with evaluations("crm", lanes=True) as calls:
        assert_rows_agree(sets, 2 * normal(3), method="crm", max_iter=5)
    assert bool(calls) == (name in ON_LANES) and not alone


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_method_on_every_kernel(method):
    plane, starts = cf.Hyperplane(Batched(normal(3)), Batched(normal() / 8)), 2 * normal(3)
    for k, entry in enumerate([*ON_LANES.values(), *ONE_AT_A_TIME.values()]):
        sets = [[entry, plane], [plane, entry], [entry, plane, ON_LANES["ball"]]][k % 3]
        assert_rows_agree(sets, starts, method=method, max_iter=30)


@pytest.mark.parametrize("method", ["auto", "crm", "dr"])
@pytest.mark.parametrize("marked", ["sphere", "plane", "both"])
def test_a_sphere_and_a_hyperplane_are_not_fused_on_the_first_rows_data(method, marked):
    sphere = cf.Sphere([0.1, 0.2], 1.5) if marked == "plane" else cf.Sphere(Batched(normal(2) / 9), Batched(sizes()))
    plane = cf.Hyperplane([1, 2], 0.1) if marked == "sphere" else cf.Hyperplane(Batched(normal(2)), 0.01)
    for rows in (slice(None), slice(5)):
        sets = [entry if entry._problems is None else entry[rows] for entry in (sphere, plane)]
        assert assert_rows_agree(sets, normal(2)[rows], method=method).converged.mean() > 0.7


def test_circles_of_their_own_meet_lines_of_their_own():
    radii, starts = np.linspace(1, 9, 100), np.tile([3.0, 2.0], (100, 1))
    sets = [cf.Sphere([0, 0], Batched(radii)), cf.Hyperplane([0, 1], Batched(0.6 * radii))]
    batch = cf.solve_batch(sets, starts)
    assert_allclose(abs(batch.x), np.outer(radii, [0.8, 0.6]), atol=1e-9)
    assert_same_batch(cf.solve_batch(pickle.loads(pickle.dumps(sets)), starts, threads=2), batch)


def test_newton_probes_and_least_squares(monkeypatch, alone):
    monkeypatch.setattr(batch_data, "PREPARED", 200)  # the lanes keep their runs while more data are prepared
    assert assert_rows_agree(*spheres(3, 100)).converged.all()
    assert set(assert_rows_agree(*spheres(4, 100, 0.05), method="least_squares").status) == {"settled"}
    assert not alone


def test_least_squares_forgets_the_last_step_of_the_row_before():
    lines = [cf.Hyperplane([0, 1], 0), cf.Hyperplane([0.01, 1], 1)]
    assert_rows_agree(lines, RNG.normal(size=(80, 2)), method="least_squares", max_iter=2)


@pytest.mark.parametrize(("count", "n"), [(3, 3), (3, 2), (5, 3), (8, 2)])
@pytest.mark.parametrize("limits", [{}, {"atol": 0, "rtol": 1e-9}, {"max_iter": 5}, {"max_projections": 150}], ids=str)
@pytest.mark.parametrize("method", ["auto", "least_squares"])
def test_the_shortcut_for_spheres_has_the_bits_of_the_general_loop(count, n, limits, method):
    rng, options = np.random.default_rng(count), {"method": method, "max_iter": 40, **limits}
    if method == "auto" and "max_projections" in limits:
        options["max_projections"] = 24
    scales = 10.0 ** rng.choice([0, 0, 0, 0, 3, -3, 70, -70], (50, 1))
    places, centers = scales * rng.normal(size=(50, n)), 3 * scales * rng.normal(size=(count, 50, n))
    centers[0], starts = 0, places + scales * rng.normal(size=(50, n)) * rng.choice([0, 0.1, 1, 9], (50, 1))
    starts[:2] = centers[0, 0], centers[1, 1]
    radii = np.linalg.norm(centers - places, axis=2)
    if method == "least_squares":
        radii *= 1 + rng.choice([0, 1e-9, 0.01, 0.5], 50) * rng.random((count, 50))
    sets = [cf.Sphere(0 if k == 0 else Batched(centers[k]), Batched(radii[k])) for k in range(count)]
    assert_rows_agree(sets, starts, **options)
    assert_rows_agree([entry[5] for entry in sets], places[5] + starts[:20] / scales[:20], **options)


@pytest.mark.parametrize(("method", "noise"), [("auto", 0), ("least_squares", 0.05)])
def test_that_shortcut_does_most_of_the_work(method, noise):
    sets, starts = spheres(3 + (noise > 0), 640, noise)
    with evaluations(method, lanes=True) as calls:
        steps = cf.solve_batch(sets, starts, method=method, max_iter=20).iterations.sum()
    assert len(calls) < steps / 32 / 4


def test_the_last_long_runs_leave_the_lanes(alone):
    heights = np.where(np.arange(ROWS) == 9, 1.0, 0.1)
    sets = [cf.Ball([0, 0], 1), cf.Hyperplane([0, 1], Batched(heights))]
    assert assert_rows_agree(sets, normal(2) + 3, method="map", max_iter=500).iterations[9] == 500
    assert len(alone) == 1


def test_blockwise_crm_reads_each_lanes_normal():
    planes = [cf.Hyperplane(Batched(normal(4)), Batched(normal())) for _ in range(3)]
    assert assert_rows_agree(planes, normal(4), method=cf.BlockCRM(3)).converged.all()


def test_long_points(alone):
    matrix = RNG.normal(size=(260, 600))
    for entry in (cf.Affine(matrix, Batched(normal(260))), cf.Simplex(Batched(sizes()))):
        assert_rows_agree([entry, cf.Box(-2, 2)], normal(600) * sizes(1) ** 3, method="crm", max_iter=4)
    assert not alone


def test_rows_of_another_form_get_a_plan_of_their_own(alone):
    radii, upper = np.where(np.arange(ROWS) % 3, sizes(), 0), np.where(np.arange(ROWS) % 2, 0, sizes())
    assert_rows_agree([cf.Sphere(Batched(normal(2)), Batched(radii)), cf.Box(0, Batched(upper))], normal(2), max_iter=9)
    assert not alone


def test_more_forms_than_models_are_solved_too(alone):
    flat = RNG.random((6, ROWS)) < 0.5
    assert_rows_agree([cf.Ball(0, Batched(1.0 - row)) for row in flat], normal(2), max_iter=3)
    assert 0 < len(alone) < ROWS


def test_sets_without_row_data_are_run_one_by_one(alone):
    class Doubled(cf.Ball):
        def __init__(self, half):
            self.label = "mine"
            super().__init__(0, half)

        def project(self, x):
            return 2 * super().project(np.asarray(x) / 2)

    assert Doubled(Batched(sizes()))[3].label == "mine"
    for entry in (cf.Affine(Batched(normal(2, 3)), 1), Doubled(Batched(sizes()))):
        assert_rows_agree([entry, cf.Box(-9, 9)], normal(3), max_iter=5, threads=2)
    assert len(alone) == 2 * ROWS


def test_a_slow_polyhedron_turns_to_the_slack_form_of_its_own_row(alone):
    matrix = RNG.normal(size=(150, 30)) * np.logspace(-2, 2, 30)
    levels = RNG.random((3, 30)) / np.logspace(-2, 2, 30) @ matrix.T
    narrow = cf.Polyhedron(matrix, Batched(levels - 1e-4), Batched(levels))
    assert_rows_agree([narrow], np.ones((3, 30)), max_iter=66)
    assert alone


def test_a_row_that_is_infeasible_ends_alone_with_its_proof():
    gaps = np.where(np.isin(np.arange(ROWS), [3, 17]), 1.0, -0.5)
    sets = [cf.Ball([0, 0], 1), cf.Halfspace([-1, 0], Batched(-1 - gaps))]
    batch = assert_rows_agree(sets, normal(2))
    assert_array_equal(batch.infeasible, gaps > 0)
    assert_array_equal(batch.converged, gaps < 0)
    assert_array_equal(batch[17].normals, cf.solve([sets[0], sets[1][17]], batch._state["starts"][17]).normals)


SLABS = cf.Polyhedron([[1, 1], [-1, -1]], upper=Batched([[2, 0], [-1, -1], [0, 2]]))  # the second is empty


@pytest.mark.parametrize("other", [cf.Box(-9, 9), cf.Custom(lambda x: x.clip(-9, 9), convex=True)], ids=["box", "own"])
@pytest.mark.parametrize("run", [cf.solve_batch, cf.nearest_batch])
def test_an_empty_polyhedron_within_a_product_ends_its_own_row(run, other):
    for parts, n in (([SLABS], 2), ([SLABS, cf.Box(0, 1)], 4)):
        batch = run([cf.Product(parts), other], np.full((3, n), 3.0))
        assert batch.status.tolist() == ["converged", "nonfinite", "converged"] and batch[1].normals is None
    shared = [cf.Product([SLABS[1], cf.Box(0, Batched([1, 2, 3]))]), other]
    assert run(shared, np.full((3, 4), 3.0), threads=2).status.tolist() == ["nonfinite"] * 3


def test_an_empty_part_of_a_union_proves_nothing():
    batch = cf.solve_batch([cf.Union([SLABS, cf.Ball(0, 1)]), cf.Box(-9, 9)], [[3, 3]] * 3)
    assert batch.converged[[0, 2]].all() and not batch.clearance.any()


def test_an_empty_polyhedron_that_is_kept_has_a_proof_for_all_the_sets():
    batch = cf.solve_batch([SLABS, cf.Ball(0, 9)], [[3, 3]] * 3, method=cf.LeastSquares(keep_first=True))
    assert batch.infeasible.tolist() == [False, True, False] and batch.converged[[0, 2]].all()
    weights, none = batch[1].multipliers
    assert none is None and weights[0] == pytest.approx(weights[1]) and weights[0] > 0


def test_a_second_look_measures_the_rows_own_set():
    radii = 1e7 * sizes()[:12]
    sets = [cf.Sphere(Batched(np.c_[0 * radii, radii]), Batched(radii)), cf.Hyperplane([1, 0], 0)]
    batch = assert_rows_agree(sets, normal(2)[:12] / 9)
    assert batch.converged.any() and (batch.residual < 8 * 2.0**-53 * radii)[batch.converged].all()


def test_mistakes_are_named():
    balls, box = cf.Ball(0, Batched([1, 1, 1])), cf.Box(0, 1)
    with pytest.raises(ValueError, match=r"starts has 5 rows, but sets\[1\], the Ball, is Batched with 3"):
        cf.solve_batch([box, balls], np.ones((5, 4)))
    with pytest.raises(ValueError, match=r"sets\[1\] is Batched with 2 rows, but sets\[0\] with 3"):
        cf.solve_batch([balls, balls[:2]], np.ones((3, 4)))
    with pytest.raises(ValueError, match=r"^starts has shape \(3, 4\).*sets\[0\], the Ball: its center"):
        cf.solve_batch([cf.Ball(Batched(np.ones((3, 2))), 1), box], np.ones((3, 4)))


def test_a_row_that_does_not_fit_its_start_is_named():
    moduli = cf.FourierMagnitudes(Batched([[1, 2, 2], [1, 2, 2], [1, 2, 3]]))
    with pytest.raises(ValueError, match=r"in row 2 .* symmetric"), ThreadPoolExecutor(1) as pool:
        cf.solve_batch([moduli, cf.Box(0, 1)], np.ones((3, 3)), max_iter=2, executor=pool)


def test_no_rows():
    batch = cf.solve_batch([cf.Ball([0, 0], Batched(np.ones(0))), cf.Box(0, 1)], np.ones((0, 2)))
    assert batch.x.shape == (0, 2)


def test_continuing():
    sets, starts = spheres(3)
    part = pickle.loads(pickle.dumps(cf.solve_batch(sets, starts, max_iter=4)))
    assert 0 < part.converged.sum() < ROWS
    assert_same_batch(cf.solve_batch(sets, part), whole := cf.solve_batch(sets, starts))
    i = int(part.converged.argmin())
    assert_same_result(cf.solve([entry[i] for entry in sets], part[i]), whole[i])


@pytest.mark.parametrize("matrix", [MATRIX[:1], Batched(normal(1, 3))], ids=["compiled", "one by one"])
def test_an_interrupted_batch_is_finished(matrix):
    calls = []

    def project(x):
        calls.append(None)
        if len(calls) == 50:
            raise KeyboardInterrupt
        return np.clip(x, -2, 2)

    sets, starts = [cf.Custom(project), cf.Affine(matrix, Batched(normal() / 9))], 3 * normal(3)
    with pytest.raises(KeyboardInterrupt) as caught:
        cf.solve_batch(sets, starts, method="map", max_iter=6)
    assert 0 < np.count_nonzero(caught.value.partial.projections) < ROWS
    finished = cf.solve_batch(sets, caught.value.partial, max_iter=6)
    assert_same_batch(finished, cf.solve_batch(sets, starts, method="map", max_iter=6))


def test_a_worker_receives_only_its_own_rows():
    class Counting(ThreadPoolExecutor):
        def submit(self, *task):
            sent.append(len(data := pickle.dumps(task)))
            return super().submit(*pickle.loads(data))

    (sets, starts), sent = spheres(3, 4000), []
    with Counting(2) as pool:
        assert_same_batch(cf.solve_batch(sets, starts, executor=pool), cf.solve_batch(sets, starts, threads=3))
    assert len(sent) == 16 and sum(sent) < 1.2 * len(pickle.dumps((sets, starts)))


@pytest.mark.slow
def test_processes_and_a_progress_bar(capsys):
    pytest.importorskip("tqdm")
    sets, starts = spheres(3, 300)
    with ProcessPoolExecutor(1) as pool:
        batch = cf.solve_batch(sets, starts, executor=pool, progress=True)
    assert_same_batch(batch, cf.solve_batch(sets, starts))
    assert "300/300" in capsys.readouterr().err


@pytest.mark.slow
def test_memory_beyond_the_results_does_not_grow():
    def overhead(rows):
        sets, starts = spheres(3, rows)
        tracemalloc.start()
        try:
            batch = cf.solve_batch(sets, starts, threads=1)
            kept, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert batch.converged.mean() > 0.99
        return peak - kept

    assert overhead(400_000) < overhead(40_000) + 100_000  # the data of two stretches of rows are held at once
