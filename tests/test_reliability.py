"""Nothing leaks, hangs or leaves the library unusable."""

import gc
import multiprocessing
import sys
import tracemalloc

import numpy as np
import pytest

import crmfast as cf
from tests.helpers import assert_same_result, run_code

SETS = [cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)]
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals, fork and limits")


def fail(x):
    raise KeyError


@pytest.mark.slow
def test_a_million_solves_leak_nothing():
    circle, axis = SETS
    start, bad, method, far = np.array([2.0, 1.0]), np.array([np.nan, 1.0]), cf.DR(), cf.Hyperplane([0, 1], 5)
    custom, broken, starts = cf.Custom(axis.project), cf.Custom(fail), np.ones((20, 2))
    common = [
        lambda: cf.solve(SETS, start).iterate,
        lambda: cf.solve(SETS, [2, 1], method="crm"),
        lambda: cf.solve([axis, circle], start, method=method, max_iter=3),
        lambda: cf.solve([circle, far, axis], start, max_iter=3),
        lambda: cf.solve([circle, broken], start),
    ]
    rare = [
        lambda: cf.solve(SETS, bad),
        lambda: cf.solve(SETS, [1, 2, 3]),
        lambda: cf.solve(SETS, start, callback=fail),
        lambda: cf.solve([circle, custom], start, history=True),
        lambda: cf.solve(SETS, cf.solve(SETS, start, atol=0.01)),
        lambda: cf.solve([cf.Ball(start, 1), cf.Box(0, start)], start),
        lambda: cf.solve_batch(SETS, starts),
        lambda: cf.solve_batch([broken, axis], starts),
    ]

    def repeat(rounds):
        for call in common * 100 + rare:
            for _ in range(rounds):
                try:  # noqa: SIM105
                    call()
                except (KeyError, ValueError):
                    pass
        gc.collect()
        watched = [SETS, circle, axis, far, custom, broken, start, starts, bad, method, fail]
        return [sys.getrefcount(thing) for thing in watched]

    tracemalloc.start()
    try:
        counts, before = repeat(20), tracemalloc.get_traced_memory()[0]
        assert repeat(2000) == counts
        assert tracemalloc.get_traced_memory()[0] - before < 30_000  # 16 bytes in each rare call would pass this
    finally:
        tracemalloc.stop()


def test_a_callback_or_a_projection_may_solve_again():
    def nested(x):
        assert cf.solve(SETS, x + 1, method="dr").converged and cf.solve_batch(SETS, np.ones((20, 2))).converged.all()
        return SETS[1].project(x)

    expected = cf.solve([SETS[0], SETS[1].project], [2, 1])
    assert_same_result(cf.solve([SETS[0], nested], [2, 1], callback=lambda state: nested(state.x) is None), expected)


def test_a_set_may_be_used_on_another_shape_in_the_middle_of_a_run():
    ball = cf.Ball(0, 1)
    expected = cf.solve([ball, SETS[0]], [2, -3], method="dr")
    result = cf.solve([ball, SETS[0]], [2, -3], method="dr", callback=lambda state: ball.project(np.ones(99)) is None)
    assert_same_result(result, expected)


def test_resizing_the_answer_does_not_resize_the_iterate():
    result, expected = cf.solve(SETS, [2, 1]), cf.solve(SETS, [2, 1]).iterate
    result.x.resize(1000, refcheck=False)
    assert result.iterate.tolist() == expected.tolist()


def test_endless_recursion_is_an_error():
    def again(x):
        return cf.solve([again, SETS[1]], x).x

    with pytest.raises(RecursionError):
        again([1.0, 2.0])


def threaded_work():
    n = 100_000
    long = cf.solve([cf.Sphere(np.zeros(n), 1), cf.Hyperplane(np.ones(n), 1)], np.linspace(-1, 1, n))
    return long.x.sum(), cf.solve_batch(SETS, np.linspace([1, 1], [2, 3], 5000), threads=2).x.sum()


@linux
@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_threads_work_after_a_fork():
    expected = threaded_work()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(threaded_work).get(120) == expected


ENDLESS = {
    "solve": "cf.solve(creeping(2), np.ones(2), **options)",
    "long point": "cf.solve(creeping(300_000), np.ones(300_000), **options)",
    "python set": "cf.solve([creeping(2)[0], creeping(2)[1].project], np.ones(2), **options)",
    "batch": "cf.solve_batch(creeping(2), np.ones((1000, 2)), threads=1, **options)",
    "threaded batch": "cf.solve_batch(creeping(2), np.ones((1000, 2)), threads=3, **options)",
    "iterate": "cf.iterate(creeping(2) * 20_000, np.ones(2), 10**6)",
    **{
        f"one {name} step": f"cf.solve([cf.Ball(0, 1)] * 10**6, np.ones(10**6), method='{name}', threads=1)"
        for name in ("crm", "cyclic")
    },
    "union": "cf.Union([cf.Union([cf.Ball(0, 1)] * 10**4)] * 10**4).project(np.ones(10**5))",
    "product": "cf.Product([cf.Union([cf.Ball(0, 1)] * 30_000)] * 30_000).project(np.ones((30_000, 400)))",
}


@linux
@pytest.mark.slow
@pytest.mark.parametrize("call", ENDLESS.values(), ids=ENDLESS)
def test_ctrl_c_ends_a_call_that_would_take_hours(call):
    """Were the signal ignored, the process would outlive its timeout."""
    code = f"""
        import os, signal, threading
        import numpy as np
        import crmfast as cf

        def creeping(n):
            normal = np.eye(1, n)[0]
            return [cf.Hyperplane(normal, 0), cf.Hyperplane(normal + 3e-5 * np.eye(1, n, 1)[0], 0)]

        options = dict(method="map", max_iter=10**15)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
        try:
            timer.start()
            {call}
        except KeyboardInterrupt:
            timer.join()
            print(threading.active_count(), cf.solve_batch(creeping(2), np.ones((99, 2)), threads=2).converged.all())
    """
    assert run_code(code, timeout=60).split() == ["1", "True"]


@linux
@pytest.mark.slow
def test_requests_too_large_to_hold_are_refused_with_their_size():
    code = """
        import resource
        import numpy as np
        import crmfast as cf

        sets = [cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)]
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
        for call in (
            lambda: cf.solve(sets, [2, 1], history=True, max_iter=10**9),
            lambda: cf.reference.solve(sets, [2, 1], history=True, max_iter=10**9),
            lambda: cf.iterate(sets, [2, 1], 10**9),
            lambda: cf.solve_batch(sets, np.broadcast_to([2.0, 1.0], (10**9, 2))),
            lambda: cf.solve([cf.Ball(0, 1)] * 10_000, np.ones(100_000), method="dr"),
        ):
            try:
                call()
            except MemoryError as error:
                print(error)
        print(cf.solve([cf.Ball(0, 1), cf.Box(0, 1)], np.ones(10**5), history=True).converged)
    """
    *errors, usable = run_code(code, OPENBLAS_NUM_THREADS="1").splitlines()
    assert len(errors) == 5 and usable == "True"
    assert all("would need" in error and " GB of memory" in error for error in errors)
    assert "history=True with max_iter=1000000000 would need 32.0 GB" in errors[0]
