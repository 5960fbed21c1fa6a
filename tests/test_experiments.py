"""Large batches: executors, mapped starts, shared sets and progress bars."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import tracemalloc
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial

import numpy as np
import pytest

import crmfast as cf
from crmfast._solve import batch as _batch
from tests.helpers import assert_same_batch, assert_same_result, run_code

rng = np.random.default_rng(0)
SETS = [cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)]
STARTS = 2 * rng.standard_normal((301, 2))
POOLS = [name for name in ("fork", "spawn") if name in multiprocessing.get_all_start_methods()]


def problems():
    yield SETS, STARTS, "auto"
    yield [np.abs, cf.Ball(0, 2), cf.Hyperplane([1, 2], 1)], STARTS[:40], "dr"
    yield [cf.Sphere(0, 1), cf.Ball(1j, 2)], STARTS[:60].view(complex).reshape(15, 2, 2), "auto"
    polyhedron = cf.Polyhedron([[1, 2], [3, -1], [-1, -1]], upper=[1, 1, -0.6])
    for method in ("auto", "dr"):
        yield [polyhedron, cf.Box(-5, 5)], STARTS[:20], method
    yield SETS, STARTS[:1], "crm"


def assert_executor_changes_nothing(executor):
    for sets, starts, method in problems():
        for max_iter in (3, 300):
            alone = cf.solve_batch(sets, starts, method=method, max_iter=max_iter, threads=1)
            spread = cf.solve_batch(sets, starts, method=method, max_iter=max_iter, executor=executor)
            assert_same_batch(spread, alone)
            if max_iter == 3:
                rest = cf.solve_batch(sets, spread, max_iter=4, executor=executor)
                assert_same_batch(rest, cf.solve_batch(sets, alone, max_iter=4))
            assert_same_result(cf.solve(sets, spread[-1], max_iter=4), cf.solve(sets, alone[-1], max_iter=4))


def fail_far_out(x):
    if x[0] > 4:
        raise OverflowError("far out")
    return np.abs(x)


def die_once(marker, x):
    """A projection that kills the first process to meet a certain start."""
    if x[0] == STARTS[150, 0] and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return np.abs(x)


class Counting(Executor):
    """A thread pool in all but its class, that keeps its futures."""

    def __init__(self):
        self.pool, self.futures, self.most_open = ThreadPoolExecutor(2), [], 0

    def submit(self, function, *arguments):
        self.most_open = max(self.most_open, 1 + sum(not future.done() for future in self.futures))
        self.futures.append(self.pool.submit(function, *arguments))
        return self.futures[-1]

    def shutdown(self, wait=True):
        self.pool.shutdown(wait)


def test_thread_pool():
    with ThreadPoolExecutor(3) as pool:
        assert_executor_changes_nothing(pool)
        assert cf.solve_batch([lambda x: np.abs(x), SETS[1]], STARTS[:9], executor=pool).converged.all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.parametrize("start_method", POOLS)
def test_process_pool(start_method):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context(start_method)) as pool:
        with pytest.raises(TypeError, match=r"sets\[1\], the Custom, cannot be pickled"):
            cf.solve_batch([SETS[0], lambda x: x], STARTS, executor=pool)
        with pytest.raises(OverflowError, match="far out"):
            cf.solve_batch([fail_far_out, SETS[1]], STARTS, executor=pool)
        assert_executor_changes_nothing(pool)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_killed_worker_loses_no_finished_piece(tmp_path):
    sets, options = [partial(die_once, tmp_path / "died"), SETS[0]], {"method": "dr", "max_iter": 25}
    alone = cf.solve_batch([np.abs, SETS[0]], STARTS, **options)
    assert set(alone.status[:100]) >= {"converged", "max_iter"}
    context = multiprocessing.get_context(POOLS[0])
    with ProcessPoolExecutor(2, context) as pool, pytest.raises(BrokenProcessPool) as caught:
        cf.solve_batch(sets, STARTS, executor=pool, **options)
    kept = pickle.loads(pickle.dumps(caught.value.partial))
    assert 50 < np.count_nonzero(kept.projections) < len(STARTS) and kept.iterations[150] == 0
    with ProcessPoolExecutor(2, context) as pool:
        assert_same_batch(cf.solve_batch(sets, kept, max_iter=25, executor=pool), alone)


@pytest.mark.slow
def test_a_function_that_workers_cannot_import_leaves_the_pool_whole():
    printed = run_code("""
        import concurrent.futures, multiprocessing
        import crmfast as cf

        def typed_in(x):
            return x

        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            try:
                cf.solve_batch([typed_in, cf.Ball(0, 1)], [[1, 2]], executor=pool)
            except TypeError as error:
                print(error, pool.submit(abs, -7).result())
    """)
    assert "a module that the workers can import 7" in printed


@pytest.mark.slow
def test_dask_cluster_loses_nothing_with_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "local_directory": str(tmp_path)}
    unseen = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with distributed.LocalCluster(**options, **unseen, silence_logs=50) as cluster, cluster.get_client() as client:
        assert_executor_changes_nothing(client)
        alone = cf.solve_batch([np.abs, SETS[0]], STARTS, threads=1)
        assert_same_batch(cf.solve_batch([lambda x: np.abs(x), SETS[0]], STARTS, executor=client), alone)
        lock = threading.Lock()
        with pytest.raises(TypeError, match=r"sets\[1\], the Custom, cannot be pickled"):
            cf.solve_batch([lambda x: x, lambda x: lock and x], STARTS, executor=client)
        with pytest.raises(OverflowError, match="far out"):
            cf.solve_batch([fail_far_out, SETS[1]], STARTS, executor=client)

        own = [cf.Sphere(0, cf.Batched(np.linspace(1, 2, len(STARTS)))), SETS[1]]
        assert_same_batch(cf.solve_batch(own, STARTS, executor=client), cf.solve_batch(own, STARTS))

        studied = {"given": SETS, "made": lambda: SETS}
        assert cf.compare(studied, STARTS[:3], executor=client)["steps"] == cf.compare(studied, STARTS[:3])["steps"]

        before = set(client.run(os.getpid).values())
        sets = [partial(die_once, tmp_path / "died"), SETS[0]]
        assert_same_batch(cf.solve_batch(sets, STARTS, executor=client.get_executor()), alone)
        assert len(before - set(client.run(os.getpid, on_error="ignore").values())) == 1


def test_few_pieces_are_in_flight_and_an_error_stops_the_rest():
    with Counting() as executor:
        assert_same_batch(cf.solve_batch(SETS, STARTS, executor=executor), cf.solve_batch(SETS, STARTS))
        pieces = len(executor.futures)
        assert 1 < executor.most_open <= pieces / 2
    with Counting() as executor, pytest.raises(OverflowError, match="far out"):
        cf.solve_batch([fail_far_out, SETS[1]], STARTS + 100, executor=executor)
    assert len(executor.futures) <= pieces / 2


def test_ctrl_c_ends_the_pieces_that_threads_have_begun():
    calls = iter(range(10**9))

    def interrupt(x):
        if next(calls) == 50:
            signal.raise_signal(signal.SIGINT)
        time.sleep(1e-4)
        return x + np.random.default_rng().random(2)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with Counting() as executor, pytest.raises(KeyboardInterrupt):
            cf.solve_batch([interrupt, SETS[1]], np.tile(STARTS, (100, 1)), method="map", executor=executor)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert all(future.cancelled() or isinstance(future.exception(), CancelledError) for future in executor.futures)


def test_bad_input_is_refused_before_anything_is_sent():
    with Counting() as executor:
        with pytest.raises(ValueError, match=r"starts has shape \(2, 301\).*transpose"):
            cf.solve_batch(SETS, STARTS.T, executor=executor)
        with pytest.raises(ValueError, match=r"starts\[1, 0\] is NaN"):
            cf.solve_batch(SETS, [[1, 2], [np.nan, 0]], executor=executor)
    assert executor.futures == []
    for wrong in (4, "dask", ThreadPoolExecutor):
        with pytest.raises(TypeError, match="executor must be a concurrent.futures.Executor"):
            cf.solve_batch(SETS, STARTS, executor=wrong)


@pytest.mark.parametrize("dtype, order", [("f8", "C"), ("f4", "C"), ("f8", "F"), (">f8", "C"), ("i2", "F")])
def test_mapped_starts_are_never_copied_whole(tmp_path, monkeypatch, dtype, order):
    monkeypatch.setattr(_batch, "PIECE", 4096)
    np.save(tmp_path / "starts.npy", (3 * rng.standard_normal((40_000, 2))).astype(dtype, order=order))
    mapped = np.load(tmp_path / "starts.npy", mmap_mode="r")
    clean = np.array(mapped, float, order="C")
    alone = cf.solve_batch(SETS, clean, max_iter=3, threads=1)
    held = sum(field.nbytes for field in alone._fields)
    with ThreadPoolExecutor(1) as pool:
        for options in ({"executor": pool}, {"threads": 2}):
            cf.solve_batch(SETS, mapped[:9], **options)  # imports
            tracemalloc.start()
            batch = cf.solve_batch(SETS, mapped, max_iter=3, **options)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert_same_batch(batch, alone)
            assert held < peak < held + 0.8 * clean.nbytes
            assert_same_result(cf.solve(SETS, pickle.loads(pickle.dumps(batch))[-1]), cf.solve(SETS, clean[-1]))


def test_a_bad_entry_of_a_later_piece_is_named(monkeypatch):
    monkeypatch.setattr(_batch, "PIECE", 64)
    starts = STARTS.astype(np.float32)
    starts[290, 1] = -np.inf
    with pytest.raises(ValueError, match=r"starts\[290, 1\] is infinite"):
        cf.solve_batch(SETS, starts)


def test_no_starts_give_an_empty_batch():
    with ThreadPoolExecutor(1) as pool:
        for sets, starts, method in problems():
            for executor in (None, pool):
                batch = cf.solve_batch(sets, starts[:0], method=method, executor=executor)
                assert_same_batch(batch, cf.solve_batch(sets, starts[:1], method=method)[:0])
    assert (list(batch), repr(pickle.loads(pickle.dumps(batch)))) == ([], "BatchResult(<0 starts>)")
    with pytest.raises(ValueError, match=r"starts has shape \(0, 3\)"):
        cf.solve_batch(SETS, np.empty((0, 3)))
    for empty in ([], [[]], np.empty((0, 0))):
        with pytest.raises(ValueError, match="starts is empty"):
            cf.solve_batch(SETS, empty)


def test_eight_threads_share_sets_among_points_of_different_shapes():
    sets, method = [cf.Sphere(0.1, 2), cf.Box(-0.5, 1.5), cf.Custom(np.abs)], cf.DR(0.9)
    shapes = [(2,), (3,), (2,), (2, 3), (17,), (3, 2), (40,), (2, 2, 2)]
    starts = [rng.standard_normal((14, *shape)) for shape in shapes]
    together = threading.Barrier(8, timeout=60)

    def work(rows, meet=lambda: None):
        meet()
        found = []
        for _ in range(5):
            found += [cf.solve(sets, row, method=method, max_iter=20) for row in rows[:3]]
            found += [cf.solve(sets[:2], row, max_iter=20) for row in rows]
            found += cf.solve_batch(sets[:2], rows, max_iter=20)
        return found

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            shared = list(pool.map(work, starts, [together.wait] * 8))
    finally:
        sys.setswitchinterval(interval)
    for found, rows in zip(shared, starts, strict=True):
        for got, want in zip(found, work(rows), strict=True):
            assert_same_result(got, want)


def test_progress_of_batches(capsys, monkeypatch):
    pytest.importorskip("tqdm")
    monkeypatch.setattr(_batch, "PIECE", 64)
    with ThreadPoolExecutor(2) as pool:
        for sets, starts, method in [*problems(), (SETS, STARTS.astype(np.float32), "crm")]:
            quiet = cf.solve_batch(sets, starts, method=method)
            assert capsys.readouterr() == ("", "")
            for options in ({}, {"threads": 2}, {"executor": pool}):
                assert_same_batch(cf.solve_batch(sets, starts, method=method, progress=True, **options), quiet)
                assert f"{len(starts)}/{len(starts)}" in capsys.readouterr().err
    with pytest.raises(TypeError, match="progress must be True or False"):
        cf.solve_batch(SETS, STARTS, progress="yes")


def test_progress_of_a_solve(capsys):
    pytest.importorskip("tqdm")
    quiet = cf.solve(SETS, [2, 1], method="dr")
    assert capsys.readouterr() == ("", "")
    assert_same_result(cf.solve(SETS, [2, 1], method="dr", progress=True), quiet)
    shown = capsys.readouterr().err
    assert f"{quiet.iterations}/10000" in shown and "residual" in shown


@pytest.mark.slow
def test_nothing_optional_is_imported_unasked():
    printed = run_code("""
        import sys, numpy
        before = set(sys.modules)
        import crmfast as cf, crmfast.interop
        everything = [getattr(cf, name) for name in cf.__all__]
        sets = [cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)]
        cf.solve(sets, [1, 2], history=True), cf.solve_batch(sets, [[1, 2]])
        print(*{name.partition(".")[0] for name in set(sys.modules) - before} - set(sys.stdlib_module_names))
    """)
    assert [name for name in printed.split() if "cython" not in name and name != "numpy"] == ["crmfast"]


@pytest.mark.parametrize(
    "package, extra, call",
    [
        ("tqdm", "progress", lambda: cf.solve(SETS, [1, 2], progress=True)),
        ("tqdm", "progress", lambda: cf.solve_batch(SETS, STARTS, progress=True)),
        ("pyproximal", "interop", lambda: cf.interop.to_pyproximal(SETS[0])),
        ("pyunlocbox", "interop", lambda: cf.interop.to_pyunlocbox(SETS[0])),
        ("suppy", "interop", lambda: cf.interop.to_suppy(SETS[0])),
        ("torch", "torch", lambda: cf.interop.torch_layer(lambda: SETS)),
        ("jax", "jax", lambda: cf.interop.jax_layer(lambda: SETS)),
    ],
)
def test_a_missing_extra_names_its_command(monkeypatch, package, extra, call):
    for name in (package, f"{package}.auto"):
        monkeypatch.setitem(sys.modules, name, None)  # which makes its import fail
    with pytest.raises(ImportError, match=rf'`pip install {package}`, or `pip install "\.\[{extra}\]"`'):
        call()


class Choosy(Executor):
    """Runs a task at once. Like loky's it takes functions that pickle does not, but not everything."""

    def submit(self, function, *arguments):
        future = Future()
        try:
            pytest.importorskip("cloudpickle").dumps(arguments)
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


@pytest.mark.parametrize("error", [FileNotFoundError("table.pickle"), pickle.PicklingError("cannot serialize")])
def test_the_error_of_a_projection_is_not_blamed_on_pickling(error):
    def project(x):
        raise error

    with pytest.raises(type(error)) as caught:
        cf.solve_batch([project, SETS[1]], STARTS, executor=Choosy())
    assert caught.value is error


def test_the_executor_itself_judges_which_set_cannot_be_sent():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"sets\[1\], the Custom, cannot be pickled"):
        cf.solve_batch([lambda x: x, lambda x: lock and x], STARTS, executor=Choosy())
