"""Solving with polyhedra, whose rows count as sets."""

import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from benchmarks.races.polyhedra import dense_problem, sparse_problem
from examples import linear_program
from tests.helpers import assert_all_paths_agree, assert_same_result, data_folder

sparse = pytest.importorskip("scipy.sparse")

KINDS = pytest.mark.parametrize("kind", [np.array, sparse.csr_array], ids=["dense", "sparse"])
METHODS = ["auto", "crm", "dr", "map", "simultaneous", "lt", "cyclic"]
NOT_CONVEX = cf.Union([cf.Ball(0, 150), cf.Ball(1e4, 1)])  # beside it, slow steps by rows lead to the slack form


def easy(kind, m=40, n=9, seed=0, scale=1.0):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.7)
    levels = matrix @ rng.uniform(-1, 1, n)
    lower = np.where(rng.random(m) < 0.5, -np.inf, levels - rng.random(m))
    return cf.Polyhedron(kind(matrix), scale * lower, scale * (levels + rng.random(m)))


def hard(kind, m, n, scale=1.0):
    """Columns of very different sizes and narrow rows, on which steps by rows are slow."""
    rng, sizes = np.random.default_rng(1), np.logspace(-2, 2, n)
    matrix = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.6) * sizes
    levels = matrix @ (rng.random(n) / sizes)
    return cf.Polyhedron(kind(matrix), scale * (levels - 1e-4), scale * levels), cf.Box(0, scale / sizes)


def distances(sets, x):
    """To each row and each other set, in extended precision where the platform has it."""
    found = []
    for entry in sets:
        if isinstance(entry, cf.Polyhedron):
            matrix = sparse.csr_array(entry.matrix).toarray().astype(np.longdouble)
            excess = np.maximum(entry.lower - matrix @ x, matrix @ x - entry.upper)
            found += list(excess / np.maximum(norm(matrix, axis=1), 1e-300))
        else:
            found.append(entry.distance(x))
    return np.array(found)


@KINDS
@pytest.mark.parametrize("method", METHODS)
def test_residual_bounds_the_distance_to_each_row(kind, method):
    shape, ball = easy(kind), cf.Ball(0, 3)
    for sets in ([shape], [shape, ball], [ball, shape], [shape, cf.Box(-1, 1), easy(kind, 3, seed=5)]):
        for steps in (0, 3, 2000):
            result = cf.solve(sets, np.full(9, 4.0), method=method, max_iter=steps)
            assert distances(sets, result.x).max() <= result.residual
            assert result.converged == (result.residual <= 1e-10 + 1e-13 * norm(result.x))


@KINDS
@pytest.mark.parametrize("method", ["crm", "dr", cf.DR(0.5), "map", "lt"], ids=str)
@pytest.mark.parametrize(("m", "n"), [(1, 3), (12, 5), (150, 37)])
def test_plain_methods_treat_each_row_as_a_set(kind, method, m, n):
    rng = np.random.default_rng(2)
    matrix, upper, x0, ball = rng.standard_normal((m, n)), rng.random(m) - 0.2, rng.standard_normal(n), cf.Ball(0.2, 1)
    expected = cf.iterate([*map(cf.Halfspace, matrix, upper), ball], x0, 4, method=method)
    found = cf.iterate([cf.Polyhedron(kind(matrix), upper=upper), ball], x0, 4, method=method)
    assert_allclose(found, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_one_row_alone_is_a_problem(method):
    result = cf.solve([cf.Polyhedron([[1, 1]], upper=0)], [2, 0], method=method)
    assert result.converged and result.x.sum() <= 1e-9


@KINDS
@pytest.mark.parametrize("method", ["auto", "crm", "dr", "map"])
@pytest.mark.parametrize(("m", "n"), [(40, 2), (500, 9), (130, 300)])
def test_batch_single_and_reference_agree(kind, method, m, n):
    """The reference looks at every row in every step, and the compiled code skips most."""
    starts = np.random.default_rng(3).standard_normal((13, n)) * np.logspace(-1, 11, 13)[::-1, None]
    starts[1] = 3
    sets = [easy(kind, m, n), cf.Simplex(1), easy(kind, 5, n, seed=1)]
    assert_all_paths_agree(sets[:1], starts, method, max_iter=45)
    assert_all_paths_agree(sets, starts, method, max_iter=25)


@KINDS
@pytest.mark.parametrize(("m", "n"), [(14, 20), (30, 12)])
@pytest.mark.parametrize("more", [[], [cf.Ball(0, 150)], [NOT_CONVEX]], ids=["box", "ball", "slack"])
def test_auto_leaves_slow_steps_by_rows_alike_on_every_path(kind, m, n, more):
    sets, starts = [*hard(kind, m, n), *more], np.random.default_rng(4).random((12, n))
    assert not cf.solve(sets, starts[0], method="crm", max_iter=3000).converged
    result = cf.solve(sets, starts[0], max_iter=3000)
    assert result.converged and distances(sets, result.x).max() <= result.residual
    starts[3] = result.x  # one start that the lanes finish
    assert_all_paths_agree(sets, starts, "auto", max_iter=140, references=1)
    assert_array_equal(*(engine.iterate(sets, starts[0], 110, method="auto") for engine in (cf, cf.reference)))


@KINDS
def test_the_answer_lies_in_a_box_that_comes_first(kind):
    shape, box = hard(kind, 14, 20)
    result = cf.solve([box, shape], np.zeros(20))
    assert result.converged and box.distance(result.x) == 0


@KINDS
@pytest.mark.parametrize("scale", [2.0**-500, 2.0**500], ids=["tiny", "huge"])
@pytest.mark.parametrize("method", ["auto", "crm", "dr"])
def test_scaling_the_problem_scales_the_run(kind, scale, method):
    x0 = np.ones(12)
    expected = cf.solve(hard(kind, 400, 12), x0, method=method, max_iter=150)
    found = cf.solve(hard(kind, 400, 12, scale), scale * x0, method=method, max_iter=150, atol=scale * 1e-10)
    assert (found.status, found.iterations) == (expected.status, expected.iterations)
    assert_allclose(found.x / scale, expected.x, rtol=1e-9)


@KINDS
@pytest.mark.parametrize("method", ["auto", "crm", "dr", "lt"])
@pytest.mark.parametrize("pause", [5, 31, 32, 64, 99])
def test_a_run_continues_exactly(kind, method, pause):
    sets, x0 = [*hard(kind, 150, 30), NOT_CONVEX], np.ones(30)
    whole = cf.solve(sets, x0, method=method, max_iter=110)
    assert whole.iterations > pause
    options = {"method": method, "max_iter": pause}
    for part in (cf.solve(sets, x0, **options), cf.solve_batch(sets, [x0], **options)[0]):
        stored = pickle.dumps((sets, part))
        assert b"crmfast._poly" not in stored
        assert_same_result(cf.solve(*pickle.loads(stored), max_iter=110 - pause), whole)


def test_a_result_starts_a_run_on_other_sets():
    first, second = hard(np.array, 14, 20), [easy(np.array, 14, 20), cf.Ball(0, 9)]
    result = cf.solve(second, cf.solve(first, np.ones(20), max_iter=100))
    assert result.converged and distances(second, result.x).max() <= result.residual


@KINDS
@pytest.mark.parametrize("engine", [cf, cf.reference], ids=["compiled", "reference"])
def test_history_and_callback_see_the_callers_space(kind, engine):
    (shape, _), x0, states = hard(kind, 30, 12), np.ones((3, 4)), []
    sets = [shape, NOT_CONVEX]
    result = engine.solve(sets, x0, max_iter=120, history=True, callback=states.append)
    assert_same_result(result, cf.solve(sets, x0, max_iter=120))
    assert_array_equal(result.history.iterates, cf.iterate(sets, x0, result.iterations, method="auto"))
    assert_array_equal([state.iterate for state in states], result.history.iterates[1:])
    assert result.iterations > 64 and states[-1].residual == result.history.residuals.min()
    for x, residual in zip(result.history.iterates, result.history.residuals, strict=True):
        assert distances([shape], x.ravel()).max() <= residual
    assert engine.solve(sets, x0, callback=lambda state: state.iterations == 66).status == "stopped"


def test_progress_is_shown(capsys):
    pytest.importorskip("tqdm")
    assert cf.solve(hard(np.array, 14, 20), np.ones(20), progress=True).converged
    assert cf.solve_batch([easy(np.array)], np.ones((3, 9)), progress=True).converged.all()
    shown = capsys.readouterr().err
    assert "step" in shown and "3/3" in shown


def test_an_exception_in_the_slack_form_reaches_the_caller():
    calls = []

    def failing(x):
        calls.append(x)
        if len(calls) == 120:
            raise KeyError("mine")
        return x

    with pytest.raises(KeyError, match="mine"):
        cf.solve([*hard(np.array, 14, 20), failing], np.ones(20))


@KINDS
def test_an_empty_polyhedron_ends_early_with_a_useful_point(kind):
    sets = [cf.Polyhedron(kind(np.array([[1.0, 1], [1, 1], [1, -1]])), [-np.inf, 2, 0], [0, np.inf, 0])]
    result = cf.solve(sets, [5, 1])
    assert result.infeasible and result.iterations < 300 and result.residual < 1.5
    assert_same_result(result, cf.reference.solve(sets, [5, 1]))


@KINDS
def test_threads_that_share_the_sets_agree(kind):
    sets, starts = [*hard(kind, 60, 40), NOT_CONVEX], np.random.default_rng(5).random((8, 40))
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda start: cf.solve(sets, start, max_iter=200), starts))
    batch = cf.solve_batch([*hard(kind, 60, 40), NOT_CONVEX], starts, max_iter=200, threads=4)
    for i, result in enumerate(results):
        assert_same_result(result, batch[i])


@pytest.mark.parametrize("size", [(100_000,), (9000, 100), (90, 9000)], ids=["sparse", "tall", "wide"])
def test_threads_share_a_large_polyhedron_without_changing_a_bit(size, monkeypatch):
    monkeypatch.setattr("crmfast._runtime.isa.cores", lambda: 3)
    matrix, upper, x0 = sparse_problem(*size) if len(size) == 1 else dense_problem(*size)
    sets = [cf.Polyhedron(matrix, upper=upper), cf.Box(-9, 9)]
    alone = cf.solve(sets, x0, method="crm", max_iter=12, threads=1)
    for threads in (2, 3):
        assert_same_result(cf.solve(sets, x0, method="crm", max_iter=12, threads=threads), alone)


def test_a_very_long_row_is_summed_within_the_residual():
    n = 300_000
    sets, x0 = [cf.Polyhedron(sparse.csr_array(np.ones((1, n))), upper=0.1 * n)], np.full(n, 0.3)
    result = cf.solve(sets, x0)
    assert result.converged and (math.fsum(result.x) - 0.1 * n) / math.sqrt(n) <= result.residual
    assert_same_result(result, cf.reference.solve(sets, x0))


def test_auto_stays_with_rows_if_the_factors_would_be_too_full(monkeypatch):
    monkeypatch.setattr("crmfast.sets._sparse_affine.envelope_work", lambda gram: np.inf)
    sets, starts = [*hard(sparse.csr_array, 30, 12), NOT_CONVEX], np.random.default_rng(6).random((12, 12))
    assert_all_paths_agree(sets, starts, "auto", max_iter=140, references=1)
    result = cf.solve(sets, starts[0], max_iter=140)
    assert result.projections == 32 * (result.iterations + 1)


@pytest.mark.parametrize("method", ["auto", "crm", "dr"])
def test_a_sparse_polyhedron_is_never_made_dense(method):
    matrix, upper, x0 = sparse_problem(100_000)
    cf.solve([easy(sparse.csr_array, 500)], np.ones(9), method=method)  # imports
    tracemalloc.start()
    result = cf.solve([cf.Polyhedron(matrix, upper=upper)], x0, method=method, max_iter=5, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.iterations == 5 and peak < 2 * (matrix.data.nbytes + matrix.indices.nbytes)


def test_a_method_that_needs_dense_rows_refuses_a_huge_polyhedron():
    with pytest.raises(MemoryError, match="each of 1000000 rows as a dense set"):
        cf.solve([cf.Polyhedron(sparse.identity(10**6, format="csr"), upper=0)], np.ones(10**6), method="lt")


def halfspace_problem(rng):
    """The generator of Behling, Bello-Cruz and Santos, arXiv:2001.01773."""
    matrix = rng.standard_normal((rng.integers(1, 200), 200))
    inside, x0 = (rng.uniform(5, 15) * v / norm(v) for v in rng.standard_normal((2, 200)))
    upper, raised = matrix @ inside, rng.random(len(matrix)) < rng.random()
    upper[raised] += norm(upper[raised]) * rng.random()
    return [cf.Polyhedron(matrix, upper=upper)], x0


def test_crm_beats_dr_and_dr_beats_map_on_random_halfspaces():
    problems = [halfspace_problem(np.random.default_rng(seed)) for seed in range(20)]
    runs = {m: [cf.solve(*problem, method=m, atol=1e-6, max_iter=10**5) for problem in problems] for m in METHODS[:4]}
    assert all(result.converged for results in runs.values() for result in results)
    steps = {method: np.mean([result.iterations for result in results]) for method, results in runs.items()}
    assert steps["auto"] <= steps["crm"] < 20 and 3 * steps["crm"] < steps["dr"] < steps["map"] / 10


def netlib(name, kind):
    pytest.importorskip("highspy")
    lp = linear_program.read(data_folder("netlib") / f"{name}.mps")
    return lp, [cf.Polyhedron(kind(lp.matrix), lp.row_lower, lp.row_upper), cf.Box(lp.lower, lp.upper)]


@KINDS
@pytest.mark.parametrize("name", ["afiro", "adlittle", "israel", "e226", "stair"])
def test_feasible_netlib_problems_are_solved_as_they_stand(kind, name):
    lp, sets = netlib(name, kind)
    for posed in (sets, sets[::-1], [*sets, cf.Ball(0, 1e4)]):
        result = cf.solve(posed, np.zeros(len(lp.lower)))
        assert result.converged and lp.violation(result.x) <= 1e-6


@KINDS
@pytest.mark.parametrize("name", ["woodinfe", "galenet", "forest6"])
def test_infeasible_netlib_problems_stall(kind, name):
    lp, sets = netlib(name, kind)
    for posed in (sets, sets[::-1]):
        result = cf.solve(posed, np.zeros(len(lp.lower)))
        assert result.status == "stalled" and np.isfinite(result.x).all()


def test_auto_does_not_diverge_beside_sets_that_are_not_convex():
    i, j = np.indices((4, 4)).reshape(2, -1)
    diagonals = [d == k for d in (i - j + 3, i + j) for k in range(1, 6)]
    queens, starts = [cf.OneHot(0), cf.OneHot(1), cf.Polyhedron(diagonals, upper=1)], np.random.default_rng(0)
    batch = cf.solve_batch(queens, starts := starts.random((100, 4, 4)), max_iter=300)
    assert abs(batch.iterate).max() < 1e6 and batch.converged.mean() > 0.5
    assert_all_paths_agree(queens, starts[:13], "auto", max_iter=31, references=13)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.slow
def test_an_unknown_with_a_tiny_coefficient_does_not_buy_convergence_by_growing(is_sparse):
    rng, far = np.random.default_rng(0), 0
    for _ in range(150):
        matrix = rng.choice([-3.0, -2, -1, 1, 2, 3], (4, 3))
        matrix[:, 0] = 10.0 ** -rng.integers(9, 16), 0, 0, 0
        upper = rng.integers(-3, 4, 4) / 2
        lower = np.where(rng.random(4) < 0.5, upper, -np.inf)
        given = pytest.importorskip("scipy.sparse").csr_array(matrix) if is_sparse else matrix
        sets = [cf.Polyhedron(given, lower, upper)]
        result = cf.solve(sets, np.zeros(3), max_iter=500)
        assert not result.converged or np.maximum(matrix @ result.x - upper, lower - matrix @ result.x).max() < 1e-6
        if abs(result.iterate).max() > 1e9 and (far := far + 1) < 4:
            assert_all_paths_agree(sets, np.zeros((12, 3)), "auto", max_iter=50, references=1)
    assert far > 10
