"""What is not a race: memory, the import, Ctrl-C, and growth with the size of the problem.

``python -m benchmarks.resources`` fails if time or memory grows faster than linearly.
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import tracemalloc
from collections.abc import Callable

import numpy as np

import crmfast as cf
from benchmarks import timing
from benchmarks.races import spheres

Job = Callable[[], object]
# Ten times the size is 10 if linear and 100 if quadratic. Time gets room for leaving a cache.
MOST_TIME, MOST_MEMORY = 35, 11


def peak_memory(job: Job) -> int:
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def cpu_time(job: Job) -> float:
    start = time.thread_time()
    job()
    return time.thread_time() - start


def vectors(method: str, fused: bool) -> float:
    """The peak memory of a solve with n = 10⁶, its result included, in points."""
    sets, start = spheres.sets_of(10**6, fused), spheres.start_of(10**6)
    for entry in sets:
        entry.project(start)  # a set finishes its own data on first use
    return peak_memory(lambda: cf.solve(sets, start, method=method)) / start.nbytes


def making_seconds() -> dict[str, float]:
    """To make a set and project on it once, as some of the work waits for the first point."""
    rng = np.random.default_rng(0)
    short, long, wide, tall = (rng.standard_normal(shape) for shape in (3, 1000, (100, 1000), (20, 3)))
    semi_axes = np.abs(short)
    return timing.best_times(
        {
            "a `Ball`, n = 3": lambda: cf.Ball(short, 1).project(short),
            "a `Box`, n = 3": lambda: cf.Box(-1, 1).project(short),
            "a `Hyperplane`, n = 3": lambda: cf.Hyperplane(short, 1).project(short),
            "a `Hyperplane`, n = 1,000": lambda: cf.Hyperplane(long, 1).project(long),
            "a `Simplex`, n = 3": lambda: cf.Simplex().project(short),
            "an `Ellipsoid`, n = 3": lambda: cf.Ellipsoid(short, semi_axes).project(short),
            "a `Polyhedron`, 20 × 3, without the projection": lambda: cf.Polyhedron(tall, upper=1),
            "an `Affine`, 100 × 1,000": lambda: cf.Affine(wide, 1).project(long),
        }
    )


def import_milliseconds() -> tuple[float, float]:
    """``import crmfast`` after NumPy, and the same with a first solve, which loads more."""
    code = (
        "import numpy, time; start = time.perf_counter(); import crmfast as cf; middle = time.perf_counter();"
        "cf.solve([cf.Sphere([0, 0], 1), cf.Hyperplane([0, 1], 0)], [1, 1]);"
        "print(middle - start, time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as cache:  # with bytecode, as pip installs it
        environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        runs = [subprocess.check_output([sys.executable, "-c", code], env=environment).split() for _ in range(15)]
    alone, used = 1e3 * np.array(runs, float).min(axis=0)
    return alone, used


def interrupt_seconds() -> float:
    """The longest wait after Ctrl-C, over a small solve, a long point and a threaded batch that would take hours."""

    def creeping(n: int) -> list[cf.Set]:
        return [cf.Hyperplane(np.eye(1, n)[0], 0), cf.Hyperplane(np.eye(1, n)[0] + 3e-5 * np.eye(1, n, 1)[0], 0)]

    def press() -> None:
        pressed.append(time.perf_counter())
        signal.raise_signal(signal.SIGINT)

    waits, pressed, handler = [], [], signal.signal(signal.SIGINT, signal.default_int_handler)
    for solve, shape in ((cf.solve, (2,)), (cf.solve, (10**6,)), (cf.solve_batch, (10**4, 2))):
        sets = creeping(shape[-1])
        try:
            threading.Timer(0.3, press).start()
            solve(sets, np.ones(shape), method="map", max_iter=10**15)
        except KeyboardInterrupt:
            waits.append(time.perf_counter() - pressed[-1])
    signal.signal(signal.SIGINT, handler)
    return max(waits)


def by_length(n: int) -> Job:
    sets, start = spheres.sets_of(n, fused=False), spheres.start_of(n)
    return lambda: cf.solve(sets, start, method="dr", max_iter=10, threads=1)


def by_starts(count: int) -> Job:
    sets, starts = spheres.sets_of(2), np.random.default_rng(0).uniform(-2, 2, (count, 2))
    return lambda: cf.solve_batch(sets, starts, threads=1)


def by_polytopes(count: int) -> Job:
    rng = np.random.default_rng(0)
    sets = [cf.Polyhedron(cf.Batched(rng.standard_normal((count, 10, 4))), upper=1), cf.Box(-1, 1)]
    points = rng.normal(0, 2, (count, 4))
    return lambda: cf.nearest_batch(sets, points, threads=1)


def by_batched_rows(count: int) -> Job:
    radii, starts = np.linspace(1, 2, count), np.random.default_rng(0).uniform(-2, 2, (count, 2))
    line = cf.Hyperplane([0, 1], 0.5)
    return lambda: cf.solve_batch([cf.Sphere(0, cf.Batched(radii)), line], starts, method="crm", threads=1)


def by_sets(count: int) -> Job:
    sets = [cf.Sphere(center, 1) for center in np.random.default_rng(0).standard_normal((count, 200))]
    return lambda: cf.solve(sets, np.zeros(200), max_iter=20)


def by_tuples(count: int) -> Job:
    """Ten random pairs for each point. The sets are made inside, as their memory counts."""
    rng, points = np.random.default_rng(0), count // 10
    first, start = rng.integers(points, size=count), rng.random((points, 2))
    pairs = np.c_[first, (first + rng.integers(1, points, count)) % points]
    return lambda: cf.solve([cf.Each(cf.PairDistance(0.5), pairs)], start, max_iter=20)


def by_problems(count: int) -> Job:
    problems = [[cf.Sphere([0, 0], 1), cf.Hyperplane([0, 1], height)] for height in np.linspace(0, 0.9, count)]
    return lambda: cf.compare(problems, [2, 1])


def by_compared_starts(count: int) -> Job:
    sets, starts = spheres.sets_of(2), np.random.default_rng(0).uniform(-2, 2, (count, 2))
    return lambda: cf.compare([sets], starts, ["auto", "crm"])


def by_recorded_steps(count: int) -> Job:
    sets = [cf.Ball([0, 1], 1), cf.Hyperplane([0, 1], 0)]  # tangent, so the run takes all its steps
    return lambda: cf.solve(sets, [3, 1], method="map", max_iter=count, history=True)


SIZES = [
    ("n", by_length, 10**6),
    ("starts", by_starts, 10**6),
    ("polytopes of `nearest_batch`", by_polytopes, 10**4),
    ("rows of `Batched` sets", by_batched_rows, 10**5),
    ("sets", by_sets, 10**4),
    ("pairs of an `Each`", by_tuples, 10**5),
    ("problems of `compare`", by_problems, 200),
    ("starts of `compare`", by_compared_starts, 1000),
    ("steps of a history", by_recorded_steps, 10**4),
]


def growth() -> list[tuple[str, float, float]]:
    """The factors by which time and memory grow for ten times the size."""
    rows = []
    for title, make, size in SIZES:
        make(size // 10)()  # it loads the modules
        jobs = make(size), make(10 * size)
        least, most = map(peak_memory, jobs)  # first, since a second run may reuse memory that is not traced
        small, large = np.min([[cpu_time(job) for job in jobs] for _ in range(3)], axis=0)
        rows.append((f"{title} from {size:,} to {10 * size:,}", large / small, most / least))
    return rows


def main() -> int:
    rows = growth()
    for title, time_factor, memory_factor in rows:
        print(f"{title}: time grows {time_factor:.1f} times, memory {memory_factor:.1f} times")
    return int(any(time_factor > MOST_TIME or memory_factor > MOST_MEMORY for _, time_factor, memory_factor in rows))


if __name__ == "__main__":
    raise SystemExit(main())
