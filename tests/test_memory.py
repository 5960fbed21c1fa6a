"""Memory follows the job, and the limits of the process and its container are respected."""

import gc
import os
import sys
import tracemalloc
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import crmfast as cf
from crmfast._runtime import isa
from crmfast._util import cgroups, memory
from tests.helpers import run_code

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
TANGENT = [cf.Ball([0, 1], 1), cf.Hyperplane([0, 1], 0)]


@contextmanager
def traced():
    tracemalloc.start()
    gc.disable()  # so that nothing is freed by luck
    try:
        yield tracemalloc.get_traced_memory
    finally:
        gc.enable()
        tracemalloc.stop()


@pytest.mark.parametrize("field", ["iterations", "projections", "residual", "iterate"])
@pytest.mark.parametrize("shape", [(50_000, 2), (600, 1000)])
def test_one_field_of_a_batch_keeps_no_other(shape, field):
    sets, starts = [cf.Sphere(0, 1), cf.Hyperplane(np.ones(shape[1]), 0.5)], np.random.default_rng(0).random(shape)
    cf.solve_batch(sets, starts)
    with traced() as usage:
        kept = getattr(cf.solve_batch(sets, starts), field)
        assert usage()[0] < 1.1 * kept.nbytes + 100_000


def test_a_history_takes_about_the_size_of_its_arrays():
    cf.solve(TANGENT, [3, 1], history=True)
    with traced() as usage:
        run = cf.solve(TANGENT, [3, 1], method="map", max_iter=10**12, max_projections=2**14 + 2, history=True)
        assert len(run.history.residuals) == 2**13 + 1 and usage()[1] < 1.2 * 32 * 2**13


@pytest.mark.parametrize("kind", ["given", "nested", "made", "cyclic"])
def test_a_study_holds_one_problem_at_a_time(kind):
    def make():
        sets = [cf.Box(0, 1), cf.Ball(0, 50)]
        if kind == "cyclic":
            problem = SimpleNamespace(sets=sets)
            problem.itself = problem
            return problem
        return [cf.Union(sets), cf.Product(sets, [5000, 5000])] if kind == "nested" else sets

    peaks, start = [], np.full(10**4, 2.0)
    for count in (2, 2, 20):
        problems = {k: make if kind in ("made", "cyclic") else make() for k in range(count)}
        with traced() as usage:
            cf.compare(problems, start, ["dr"], max_iter=1)
            peaks.append(usage()[1])
    assert peaks[2] < 1.2 * peaks[1]


@on_linux
@pytest.mark.slow
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="the sanitizer needs all the address space")
def test_what_fits_is_done_and_what_does_not_is_refused():
    printed = run_code("""
        import resource, numpy as np, crmfast as cf

        def allow(megabytes):
            used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 10**6, resource.RLIM_INFINITY))

        def rows(n, steps, **options):
            up = np.eye(1, n)[0]
            sets, options = [cf.Ball(up, 1), cf.Hyperplane(up, 0)], {"method": "map", "threads": 1, **options}
            return len(cf.solve(sets, np.full(n, 0.01), max_iter=steps, history=True, **options).history.residuals)

        rows(2, 1)
        allow(100)
        print(rows(2, 10**6), rows(10**4, 1000))  # 32 MB and 80 MB
        huge, sets = np.broadcast_to(0.5, 10**10), [cf.Box(0, 1), cf.Ball(0, 1)]
        for call in (
            lambda: rows(10**4, 2000), lambda: cf.solve(sets, huge), lambda: cf.nearest(sets, huge),
            lambda: cf.Ball(huge, 1), lambda: sets[0].project(huge), lambda: cf.compare([sets], huge),
        ):
            try:
                call()
            except ValueError as error:
                print(isinstance(error, MemoryError))
    """)
    assert printed.split() == ["1000001", "1001"] + ["True"] * 6


@pytest.fixture
def container(tmp_path, monkeypatch):
    def lay_out(memberships, files):
        for name, text in {"memberships": memberships, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(cgroups, "MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    cgroups.cores.cache_clear()
    yield lay_out
    cgroups.cores.cache_clear()


@on_linux
@pytest.mark.parametrize(
    ("memberships", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/job/step", {"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/docker/a", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("nonsense", {}, 64),
    ],
)
def test_threads_follow_the_quota(container, memberships, files, cores):
    container(memberships, files)
    assert isa.cores() == cores


@on_linux
@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        ("0::/", {"memory.max": "100000000"}),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "130000000", "a/memory.stat": "anon 30000000\nfile 9"}),
        ("4:memory:/a\n0::/", {"memory/a/memory.limit_in_bytes": "100000005", "memory/a/memory.stat": "total_rss 5"}),
    ],
)
def test_the_guard_knows_what_the_container_has_left(container, memberships, files):
    container(memberships, files)
    memory.require(12 * 10**6, "this", "")
    with pytest.raises(MemoryError, match="104.0 MB of memory, and 100.0 MB can be had"):
        memory.require(13 * 10**6, "this", "")
