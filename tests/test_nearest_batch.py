"""`nearest_batch`: each row is a call of `nearest`, however the rows are shared out."""

import itertools
import pickle
import signal
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import crmfast as cf
from crmfast import Batched as B
from crmfast._polyhedra.gains import gain_of
from crmfast._solve import batch as _batch
from crmfast._solve import linear_batch, nearest_batch
from crmfast._util.layout import Layout
from crmfast.sets._batched import take
from tests.helpers import assert_same_batch, assert_same_result, run_python

ROWS, N = 9, 4
rng = np.random.default_rng(0)
POINTS, MATRICES = rng.normal(0, 2, (ROWS, N)), rng.normal(size=(ROWS, 6, N))
LEVELS, SMALL = rng.uniform(0.5, 1, (ROWS, 6)), rng.uniform(0.01, 0.05, (ROWS, N))
A, BOX, BALL = MATRICES[0], cf.Box(-1, 1), cf.Ball(0, 0.7)
MASKS = np.arange(N) == np.arange(ROWS)[:, None] % N
TWICE = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1.0]])  # of rank 3
COMPLEX, TURNED = POINTS + 1j * POINTS[::-1], MATRICES + 1j * MATRICES[::-1]


def sparse(matrix):
    return pytest.importorskip("scipy.sparse").csr_array(matrix * (abs(matrix) > 0.3))


LINEAR = {
    "plain": lambda: [cf.Polyhedron(A, upper=1), BOX],
    "matrices": lambda: [BOX, cf.Polyhedron(B(MATRICES), upper=B(LEVELS))],
    "extreme matrices": lambda: [cf.Polyhedron(B(MATRICES * 10.0 ** np.arange(-200, 250, 50)[:, None, None]), upper=0)],
    "zero rows": lambda: [cf.Polyhedron(B(MATRICES * (LEVELS > 0.7)[..., None]), -1, 1)],
    "numbers as bounds": lambda: [cf.Polyhedron(A, B(-LEVELS[:, 0]), LEVELS[0]), cf.Box(B(-LEVELS[:, 1]), 1)],
    "right sides": lambda: [cf.Polyhedron(A, upper=B(LEVELS)), cf.Affine(MATRICES[1, :2], B(SMALL[:, :2])), BOX],
    "equations": lambda: [cf.Affine(B(MATRICES[:, :2]), 0.05), cf.Polyhedron(A, upper=1), cf.Box(-1, B(SMALL + 1))],
    "dependent equations": lambda: [cf.Affine(TWICE, B(LEVELS[:, 0])), cf.Box(0, 1)],
    "planes": lambda: [cf.Halfspace(B(MATRICES[:, 0]), 0.1), cf.Hyperplane(A[1], B(SMALL[:, 0])), BOX],
    "simplex": lambda: [cf.Simplex(B(LEVELS[:, 0])), cf.Halfspace([1, -1, 2, 0], B(SMALL[:, 0])), cf.Box(-1, 0.5)],
    "masks": lambda: [cf.Fixed(B(MASKS), B(SMALL)), cf.Polyhedron(A, upper=1)],
    "listed values": lambda: [cf.Fixed(B(MASKS), [0.5]), cf.Fixed(MASKS[0] & False, B(SMALL[:, 0])), BOX],
    "boxes": lambda: [cf.Box(B(-SMALL), 1), cf.Box(-1, B(SMALL))],
    "intersection": lambda: [cf.Intersection([cf.Polyhedron(A, upper=B(LEVELS)), BOX]), cf.Halfspace(A[0], 0.2)],
    "sparse": lambda: [cf.Polyhedron(sparse(A), upper=B(LEVELS)), cf.Hyperplane(A[0], B(SMALL[:, 0])), BOX],
    "sparse equations": lambda: [cf.Polyhedron(A, upper=1), cf.Affine(sparse(A[:2]), B(SMALL[:, :2]))],
    "complex": lambda: [cf.Affine(B(TURNED[:, :2]), B(COMPLEX[:, :2])), cf.Halfspace(B(TURNED[:, 3]), 0.0)],
    "complex values": lambda: [cf.Fixed(MASKS[0], B(COMPLEX[:, :1])), cf.Affine(TURNED[0, :1], B(SMALL[:, 0]))],
    "matrix points": lambda: [cf.Box(B(-LEVELS[:, :2]), 1), cf.Halfspace(B(POINTS.reshape(-1, 2, 2)), 0.0)],
}
CURVED = {
    "plain": lambda: [BALL, cf.Polyhedron(A, upper=0.3)],
    "one set": lambda: [cf.Ball(B(SMALL), 0.5)],
    "balls": lambda: [cf.Ball(B(SMALL), B(LEVELS[:, 0])), cf.Box(0, B(LEVELS[:, :N] / 2))],
    "one cut": lambda: [cf.L1Ball(0, B(LEVELS[:, 0])), cf.Halfspace(B(MATRICES[:, 0]), 0.1), BALL],
    "many cuts": lambda: [BALL, *(cf.Halfspace(B(MATRICES[:, k]), B(SMALL[:, k])) for k in range(3))],
    "rows apart": lambda: [cf.Hyperplane(A[0], B(SMALL[:, 0])), BALL, cf.Polyhedron(A, upper=0.3), BOX],
    "right sides": lambda: [cf.Polyhedron(A, upper=B(LEVELS / 3)), cf.Ball(0, B(LEVELS[:, 0]))],
    "matrices": lambda: [BALL, cf.Polyhedron(B(MATRICES), upper=0.3)],
    "equations": lambda: [cf.Affine(A[:2], B(SMALL[:, :2])), BALL],
    "ellipsoids": lambda: [cf.Ellipsoid(0, B(LEVELS[:, :N])), cf.Hyperplane(A[0], 0.1)],
    "complex": lambda: [cf.Ball(B(COMPLEX / 20), 1), cf.Hyperplane(TURNED[0, 0], 0.1)],
}
OTHERS = {
    "dense rows among sparse ones": lambda: [cf.Polyhedron(sparse(A), upper=1), cf.Halfspace(B(POINTS), 0.0)],
    "nearly dependent": lambda: [cf.Affine([[1, 0, 0, 0], [1, 1e-5, 0, 0]], B(SMALL[:, 0])), BOX],
    "function": lambda: [cf.Ball(0, B(LEVELS[:, 0])), lambda x: np.maximum(x, 0)],
    "intersection": lambda: [cf.Product([cf.Intersection([cf.Ball(0, B(LEVELS[:, 0])), BOX]), BOX], [2, 2])],
}


def points_for(name):
    return COMPLEX if "complex" in name else POINTS.reshape(-1, 2, 2) if name == "matrix points" else POINTS


def alone(sets, i, point, **options):
    try:
        return cf.nearest([take(entry, i) if isinstance(entry, cf.Set) else entry for entry in sets], point, **options)
    except ValueError as error:
        return error.result


def assert_rows_are_single_calls(batch, sets, points, **options):
    for i, point in enumerate(points):
        assert_same_result(got := batch[i], want := alone(sets, i, point, **options))
        assert (got.clearance, got.message) == (want.clearance, want.message)
        if i % 4 == 1:
            assert_equal((got.normals, got.multipliers), (want.normals, want.multipliers))


@pytest.mark.parametrize(
    ("table", "name"), [pytest.param(t, name, id=name) for t in (LINEAR, CURVED, OTHERS) for name in t]
)
def test_each_row_has_the_bits_of_a_single_call(table, name, monkeypatch):
    sets, points = table[name](), points_for(name)
    with monkeypatch.context() as patch:
        patch.setattr(linear_batch, "TURN", 1e4)
        patch.setattr(nearest_batch, "PIECE", 50)
        if table is not OTHERS:  # no row is left to Python
            patch.delattr(nearest_batch, "_alone")
        batch = cf.nearest_batch(sets, points)
    assert batch.converged.all()
    assert_rows_are_single_calls(batch, sets, points)
    assert_allclose(sum(batch[-1].normals), points[-1] - batch.x[-1], atol=1e-8)


@pytest.mark.parametrize("options", [{"atol": 0, "rtol": 2e-15}, {"atol": 1e-3}, {"max_iter": 0}, {"max_iter": 3}])
@pytest.mark.parametrize("table", [LINEAR, CURVED], ids=["linear", "curved"])
def test_limits_mean_what_they_do_in_a_single_call(table, options):
    sets = table["right sides"]()
    options = {"max_iter": 20, **options}
    assert_rows_are_single_calls(cf.nearest_batch(sets, POINTS, **options), sets, POINTS, **options)


@pytest.mark.parametrize("matrix", [A[:2], A[:N], TWICE, np.array([[1, 0, 0, 0], [1e3, 5, 0, 0]])])
def test_the_farthest_equation_bounds_the_distance(matrix):
    flat, rows = cf.Affine(matrix, 0), matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    worst = np.linalg.svd(rows)[2][np.linalg.matrix_rank(rows) - 1]
    for x in (worst, *POINTS):
        assert flat.distance(x) <= gain_of(flat, Layout((N,))) * abs(rows @ x).max() < np.inf


def test_an_empty_problem_fails_only_its_own_row():
    slab = cf.Polyhedron([[1, 1], [-1, -1]], upper=B([[2, 0], [-1, -1], [0, 2]]))
    batch = cf.nearest_batch([slab], [[3, 3]] * 3)
    assert batch.converged.tolist() == [True, False, True] and batch.infeasible.tolist() == [False, True, False]
    assert_allclose(batch.x[[0, 2]], [[1, 1], [0, 0]], atol=1e-14)
    weights = batch[1].multipliers[0]
    assert weights.min() > 0 and weights[0] == pytest.approx(weights[1])


@pytest.mark.parametrize("other", [BOX, BALL, cf.Polyhedron(np.eye(N), upper=1)], ids=["box", "ball", "polyhedron"])
def test_rows_whose_sets_do_not_meet_end_with_their_own_proofs(other):
    sets = [cf.Box(B([0, 2, 0, 3]), 5), other]
    batch = cf.nearest_batch(sets, POINTS[:4])
    assert batch.infeasible.tolist() == [False, True, False, True] and batch.converged.tolist() == [True, False] * 2
    assert_rows_are_single_calls(batch, sets, POINTS[:4])


@pytest.mark.parametrize("others", [[], [cf.Ball(0, 9)]])
def test_an_empty_part_of_a_product_fails_only_its_own_row(others):
    slab = cf.Polyhedron([[1, 1], [-1, -1]], upper=B([[2, 0], [-1, -1], [0, 2]]))
    assert cf.nearest_batch([cf.Product([slab, BOX], [2, 2]), *others], POINTS[:3]).converged.tolist() == [1, 0, 1]


@pytest.mark.parametrize("others", [[], [cf.Halfspace([1, 0], 5)]])
def test_an_empty_polyhedron_beside_a_ball_has_its_proof(others):
    sets = [cf.Ball(0, 9), cf.Polyhedron([[1, 1], [-1, -1]], upper=B([[2, 0], [-1, -1], [0, 2]])), *others]
    assert (batch := cf.nearest_batch(sets, POINTS[:3, :2])).infeasible.tolist() == [False, True, False]
    assert_rows_are_single_calls(batch, sets, POINTS[:3, :2])


class Recording(ThreadPoolExecutor):
    sizes = ()

    def submit(self, *task):
        self.sizes += (len(pickle.dumps(task)),)
        return super().submit(*task)


@pytest.mark.parametrize("table", [LINEAR, CURVED], ids=["linear", "curved"])
def test_threads_pieces_and_executors_change_no_bit(table, monkeypatch):
    sets = table["matrices"]()
    whole = cf.nearest_batch(sets, POINTS.astype(np.float32), threads=1)
    monkeypatch.setattr(_batch, "PIECE", 4 * N)
    with ThreadPoolExecutor(2) as pool:
        for options in ({}, {"threads": 3}, {"executor": pool}):
            assert_same_batch(batch := cf.nearest_batch(sets, POINTS.astype(np.float32), **options), whole)
            assert_equal(batch[7].multipliers, whole[7].multipliers)


def many(count, m=6):
    rng = np.random.default_rng(1)
    return [cf.Polyhedron(B(rng.normal(size=(count, m, N))), upper=1), BOX], rng.normal(0, 2, (count, N))


def test_a_worker_receives_only_its_own_rows():
    sets, points = many(800)
    with Recording(2) as pool:
        assert cf.nearest_batch(sets, points, executor=pool).converged.all()
    assert sum(pool.sizes) < 1.5 * len(pickle.dumps((sets, points)))


@pytest.mark.slow
def test_processes_and_dask():
    sets, points = many(200)
    whole = cf.nearest_batch(sets, points)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert_same_batch(cf.nearest_batch(sets, points, executor=pool), whole)
    with pytest.importorskip("distributed").Client(processes=False, dashboard_address=None) as client:
        assert_same_batch(cf.nearest_batch(sets, points, executor=client), whole)


def test_the_progress_bar_counts_the_points(capsys):
    pytest.importorskip("tqdm")
    cf.nearest_batch(LINEAR["matrices"](), POINTS, progress=True)
    assert f"{ROWS}/{ROWS}" in capsys.readouterr().err


@pytest.mark.parametrize("make", [LINEAR["right sides"], OTHERS["function"]], ids=["built-in", "lambda"])
def test_slices_and_pickles_keep_the_normals(make):
    batch = cf.nearest_batch(make(), POINTS)
    for index in (slice(None), slice(None, 2, -2), [-1, 3], np.arange(ROWS) > 5):
        part, last = batch[index], batch[np.arange(ROWS)[index][-1]]
        for copy in (part, pickle.loads(pickle.dumps(part)), pickle.loads(pickle.dumps(part))[[-1]]):
            assert_equal((copy[-1].normals, copy[-1].multipliers), (last.normals, last.multipliers))
            assert last.normals is not None


def test_a_pickled_slice_holds_only_its_own_problems():
    batch = cf.nearest_batch(*many(1000))
    assert 50 * len(pickle.dumps(batch[:5])) < len(pickle.dumps(batch))


def test_normals_are_not_made_up_for_points_that_have_changed(monkeypatch):
    small = cf.nearest_batch([BALL], points := POINTS.copy())
    monkeypatch.setattr(nearest_batch, "PIECE", 10)
    large = cf.nearest_batch([BALL], points)
    points *= -1
    assert_allclose(small[0].normals[0], POINTS[0] - small.x[0])
    with pytest.raises(ValueError, match="points has been written to"):
        _ = large[0].normals


@pytest.mark.parametrize("limit", [{"max_iter": 2}, {"max_projections": 5}])
def test_a_continued_batch_is_the_whole_batch(limit):
    sets = CURVED["balls"]()
    whole, part = cf.nearest_batch(sets, POINTS), pickle.loads(pickle.dumps(cf.nearest_batch(sets, POINTS, **limit)))
    i = int(np.argmin(part.converged))
    assert part[i].status == "max_iter" and ("max_projections" in part[i].message) == ("max_projections" in limit)
    assert_same_batch(cf.nearest_batch(sets, part), whole)
    assert_same_batch(cf.nearest_batch([entry[4:] for entry in sets], part[4:]), whole[4:])
    assert_same_result(alone(sets, i, part[i]), whole[i])
    assert cf.nearest_batch(sets, part, max_iter=1).iterations[i] == part.iterations[i] + 1


def test_an_exception_carries_the_work_so_far():
    count = itertools.count()
    sets = [cf.Ball(0, B(LEVELS[:, 0])), lambda x: np.maximum(x, 0 / (next(count) - 30))]
    with pytest.raises(ZeroDivisionError) as caught:
        cf.nearest_batch(sets, POINTS)
    kept = caught.value.partial
    assert kept.converged[0] and kept.status[-1] == "max_iter" and kept.iterations[-1] == 0
    assert_array_equal(kept.x[-1], POINTS[-1])
    assert_same_batch(cf.nearest_batch(sets, kept), cf.nearest_batch(sets, POINTS))


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_among_linear_problems(threads):
    rng = np.random.default_rng(0)
    sets, points = [cf.Polyhedron(rng.normal(size=(300, 100)), upper=1)], rng.normal(size=(20_000, 100))
    first = cf.nearest_batch(sets, points[:1])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt) as caught:
            cf.nearest_batch(sets, points, threads=threads)
    finally:
        signal.signal(signal.SIGINT, previous)
    kept = caught.value.partial
    assert_array_equal(kept.x[~kept.converged], points[~kept.converged])
    assert not kept.converged[-1] and kept.converged.any()
    assert not kept.converged[0] or np.array_equal(kept.x[0], first.x[0])


@pytest.mark.slow
def test_memory_beyond_the_results_does_not_grow(monkeypatch):
    def extra(count):
        sets, points = many(count, 20)
        tracemalloc.start()
        batch = cf.nearest_batch([*sets, cf.Halfspace(np.ones(N), 1)], points, threads=1)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert batch.converged.all()
        return peak - kept

    monkeypatch.setattr(_batch, "PIECE", 2**14)
    extra(10)
    assert extra(50_000) < 1.2 * extra(5000)


@pytest.mark.parametrize("sets", [[BOX, BALL], [cf.Polyhedron(A, upper=B(LEVELS[:0])), BOX]])
def test_no_rows(sets):
    batch = pickle.loads(pickle.dumps(cf.nearest_batch(sets, POINTS[:0])))
    assert batch.x.shape == (0, N)


@pytest.mark.parametrize(
    ("sets", "points", "options", "words"),
    [
        ([cf.Ball(0, B([1, 2]))], POINTS, {}, r"points.*9.*2|2.*points.*9"),
        ([cf.Sphere(0, B(np.arange(ROWS))), BOX], POINTS, {}, r"sets\[0\].*convex"),
        ([BOX, cf.Sublevel(np.sum, np.ones_like)], POINTS, {}, r"sets\[1\].*approximate"),
        ([cf.Polyhedron(B(MATRICES), upper=1)], POINTS[:, :3], {}, r"points has shape \(9, 3\)"),
        ([BOX], POINTS[0], {}, "one row for each point; for one point use nearest"),
        ([BOX], [[0, 1], [np.nan, 0]], {}, r"points\[1, 0\] is NaN"),
        ([BOX], cf.solve_batch([BOX, BALL], POINTS), {}, "batch of solve_batch"),
        ([], POINTS, {}, "sets is empty"),
        ([BOX], POINTS, {"threads": 0}, "threads"),
        ([BOX], POINTS, {"atol": -1}, "atol"),
        ([BOX], POINTS, {"max_projections": -1}, "max_projections"),
    ],
)
def test_mistakes_are_named(sets, points, options, words):
    with pytest.raises(ValueError, match=words):
        cf.nearest_batch(sets, points, **options)


@pytest.mark.slow
def test_the_safety_filter_keeps_the_robots_apart():
    printed = run_python("examples/safety_filter.py")
    assert "without the filter: 200 of 200 robots hit" in printed and "with the filter: 0 of 200" in printed
