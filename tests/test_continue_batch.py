"""A batch given as the starts goes on, and one that is cut short keeps its work."""

import dataclasses
import itertools
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import crmfast as cf
from crmfast._solve import batch as _batch
from crmfast._solve.referee import Referee
from tests.families import draw
from tests.helpers import CORE_METHODS, assert_same_batch, assert_same_result

SLOW = [cf.Hyperplane([0, 1], 0), cf.Hyperplane([0.3, 1], 0)]
APART = [cf.Ball([0, 0], 1), cf.Ball([2.5, 0], 1), cf.Ball([1.2, 2.2], 1)]
STARTS = np.random.default_rng(0).normal(size=(60, 2))


def assert_goes_on_as_its_rows(sets, batch, **options):
    before = pickle.loads(pickle.dumps(batch))
    rest = cf.solve_batch(sets, batch, **options)
    assert_same_batch(batch, before)
    for row, got in zip(before, rest, strict=True):
        assert_same_result(got, want := cf.solve(sets, row, **options) if row.status == "max_iter" else row)
        assert got.message == want.message
    return rest


def failing(calls, error=KeyboardInterrupt):
    """The projection on the first of `SLOW`, which raises once."""
    count = itertools.count()

    def project(x):
        if next(count) == calls:
            raise error
        return x * [1, 0]

    return project


def test_a_continued_batch_is_the_whole_batch():
    starts = [[0, 0], [5, 1], [-2, 7]]
    part, whole = (cf.solve_batch(SLOW, starts, method="map", max_iter=steps) for steps in (5, 10_000))
    assert part.converged.tolist() == [True, False, False]
    assert_same_batch(cf.solve_batch(SLOW, pickle.loads(pickle.dumps(part))), whole)
    assert_same_batch(cf.solve_batch(SLOW, whole), whole)
    assert_same_batch(cf.solve_batch(SLOW, part[1:]), whole[1:])
    assert len(cf.solve_batch(SLOW, part[:0])) == 0


@pytest.mark.parametrize("method", CORE_METHODS, ids=repr)
@pytest.mark.parametrize("family", ["circle_line", "thin_lens", "three_spheres"])
def test_rows_go_on_as_single_runs_do(family, method):
    sets, start = draw(family, 3)
    batch = cf.solve_batch(sets, start + np.linspace(0, 3, 14)[:, None], method=method, max_projections=5)
    for options in ({"max_iter": 2}, {"max_projections": 9}, {"max_iter": 40}, {"atol": 0.1, "max_iter": 3}):
        batch = assert_goes_on_as_its_rows(sets, batch, **options)


def test_other_sets_and_another_method_go_on_from_the_iterates():
    part = cf.solve_batch(SLOW, [[0, 0], *STARTS], method="map", max_iter=5)
    assert assert_goes_on_as_its_rows([SLOW[0], cf.Hyperplane([1, 1], 1)], part).converged.all()
    other = assert_goes_on_as_its_rows(SLOW, part, method="dr", max_iter=3)
    assert_same_batch(cf.solve_batch(SLOW, other)[1:], cf.solve_batch(SLOW, part.iterate[1:], method="dr"))
    with pytest.raises(ValueError, match="starts has shape"):
        cf.solve_batch([cf.Ball([0, 0, 0], 1)] * 2, part)


def test_a_continued_batch_finds_proofs_and_keeps_them():
    rest = cf.solve_batch(APART, cf.solve_batch(APART, STARTS, max_iter=10))
    assert rest.infeasible.all()
    assert_same_batch(rest, cf.solve_batch(APART, STARTS))
    assert_array_equal(cf.solve_batch(APART, rest)[7].normals, rest[7].normals)


@pytest.mark.parametrize("way", ["at once", "threads", "pieces", "executor"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, OverflowError])
def test_continuing_what_an_exception_carries_gives_the_undisturbed_batch(way, error, monkeypatch):
    starts, options = STARTS, {"atol": 0.03, "max_iter": 25}
    if way == "pieces":
        monkeypatch.setattr(_batch, "PIECE", 32)
        starts = STARTS.astype(np.float32)
    whole = cf.solve_batch([failing(-1), SLOW[1]], starts, method="map", **options)
    assert set(whole.status[:20]) == {"converged", "max_iter"}
    sets = [failing(500, error), SLOW[1]]
    with ThreadPoolExecutor(2) as pool, pytest.raises(error) as caught:
        spread = {"threads": {"threads": 2}, "executor": {"executor": pool}}.get(way, {})
        cf.solve_batch(sets, starts, method="map", **options, **spread)
    kept = caught.value.partial
    left = kept.projections == 0
    assert 15 < np.count_nonzero(~left) < len(starts) or way == "threads"
    assert_same_batch(kept[~left], whole[~left])
    assert set(kept.status[left]) <= {"max_iter"} and not kept.iterations[left].any()
    assert_array_equal(kept.x[left], starts[left])
    assert all("cut short" in row.message for row in kept[left])
    assert_same_batch(cf.solve_batch(sets, kept, **options), whole)


def test_a_continued_batch_that_is_cut_short_keeps_both_stretches():
    part = cf.solve_batch([failing(-1), SLOW[1]], STARTS, method="map", max_iter=4)
    sets = [failing(300), SLOW[1]]
    with pytest.raises(KeyboardInterrupt) as caught:
        cf.solve_batch(sets, part, max_iter=5)
    assert set(caught.value.partial.iterations) == {4, 9}
    assert_same_batch(cf.solve_batch(sets, caught.value.partial, max_iter=5), cf.solve_batch(sets, part, max_iter=5))


def test_rows_that_wait_for_a_decision_are_unfinished(monkeypatch):
    whole, settle, count = cf.solve_batch(APART, STARTS[:6], max_projections=10**6), Referee.settle, itertools.count()
    monkeypatch.setattr(Referee, "settle", lambda *given: 1 / (next(count) - 2) and settle(*given))
    with pytest.raises(ZeroDivisionError) as caught:
        cf.solve_batch(APART, STARTS[:6], max_projections=10**6)
    assert caught.value.partial.status.tolist() == ["stalled"] * 2 + ["max_iter"] * 4
    assert_same_batch(cf.solve_batch(APART, caught.value.partial, max_projections=10**6), whole)


def test_ctrl_c_on_the_lanes():
    sets, starts = [SLOW[0], cf.Hyperplane([3e-5, 1], 0)], np.zeros((1000, 2))
    starts[500:] = 1
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        cf.solve_batch(sets, starts, max_iter=0)  # imports
        threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt) as caught:
            cf.solve_batch(sets, starts, method="map", max_iter=10**15, threads=1)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert caught.value.partial.status.tolist() == ["converged"] * 500 + ["max_iter"] * 500


def test_an_exception_that_is_frozen_carries_the_work_too():
    @dataclasses.dataclass(frozen=True)
    class Frozen(Exception):
        pass

    with pytest.raises(Frozen) as caught:
        cf.solve_batch([failing(3, Frozen), SLOW[1]], STARTS)
    assert len(caught.value.partial) == len(STARTS)


def test_pandas_takes_the_fields():
    batch = cf.solve_batch(SLOW, [[0, 0], [5, 1]], method="map", max_projections=6)
    assert pytest.importorskip("pandas").DataFrame(batch.to_dict()).to_dict("list") == {
        "status": ["converged", "max_iter"],
        "converged": [True, False],
        "residual": batch.residual.tolist(),
        "iterations": [0, 2],
        "projections": [2, 6],
        "clearance": [0, 0],
        "infeasible": [False, False],
    }
    assert repr(batch) == "BatchResult(<2 starts, 1 converged, 1 max_iter>)"
