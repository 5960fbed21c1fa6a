"""Spread a batch over the workers of an executor."""

import pickle
import queue
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from crmfast._runtime import isa
from crmfast._util.types import Array

PIECES = 8  # for each worker at least: enough to even out their loads, few enough that rebuilding the sets is cheap
WAITING = 2  # pieces in flight for each worker

Job = Callable[[Array, Callable[[int], None]], Any]  # it gets some starts, and a function to call now and then


class Parcel:
    """A job on its way to the workers. Threads of this process share the parcel, and so see it being withdrawn."""

    def __init__(self, job: Job | bytes) -> None:
        self.job, self.withdrawn = job, False
        self.label = uuid.uuid4().hex  # or Dask would take equal pieces of two batches for one task, and cancel both

    def check(self, done: int) -> None:
        if self.withdrawn:
            raise CancelledError


def solve_piece(parcel: Parcel, starts: Array) -> Any:
    job = parcel.job
    if isinstance(job, bytes):
        try:
            job = pickle.loads(job)
        except (AttributeError, ImportError) as error:
            advice = "define their functions in a module that the workers can import"
            raise TypeError(f"sets cannot be unpickled by the executor's workers ({error}); {advice}") from error
    assert not isinstance(job, bytes)
    return job(starts, parcel.check)


def read_executor(executor: Any) -> Any:
    if not isinstance(executor, type):
        if hasattr(executor, "get_executor"):  # a Dask client
            return executor.get_executor(pure=False)
        if callable(getattr(executor, "submit", None)):
            return executor
    raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}")


def count_workers(executor: Any) -> int:
    """A guess, as executors have no public way to say. It sets the size of the pieces, never a result."""
    count: object
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):
        count = sum(client.nthreads().values())  # type: ignore[union-attr]
    else:
        count = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
    return count if isinstance(count, int) and count > 0 else max(isa.cores(), 16)


def blame_a_set(sets: Sequence[object], error: Exception, dumps: Callable[[object], object]) -> None:
    """Raise an error that names the first set that does not pickle, if there is one."""
    for index, entry in enumerate(sets):
        try:
            dumps(entry)
        except Exception as cause:
            raise TypeError(
                f"sets[{index}], the {type(entry).__name__}, cannot be pickled for the executor's workers ({cause}); "
                "define a Python function at the top level of a module, and use threads for a compiled one"
            ) from error


def pack(executor: Any, job: Job, sets: Sequence[object]) -> Parcel:
    """A process pool gets bytes: they are made once, and a worker that cannot read them lives to say so."""
    if not isinstance(executor, ProcessPoolExecutor):
        return Parcel(job)  # it may need no pickles, or make better ones
    try:
        return Parcel(pickle.dumps(job, pickle.HIGHEST_PROTOCOL))
    except Exception as error:
        blame_a_set(sets, error, pickle.dumps)
        raise


def next_done(done: queue.SimpleQueue[Future[Any]]) -> Future[Any]:
    while True:
        try:
            return done.get(timeout=0.1)  # an endless wait would be deaf to Ctrl-C on some systems
        except queue.Empty:
            continue


def send(executor: Any, thing: object) -> None:
    """Hand something to a worker, or raise what the executor raises for it."""
    done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    executor.submit(callable, thing).add_done_callback(done.put)
    next_done(done).result()


def is_working(executor: Any) -> bool:
    try:
        send(executor, None)
    except Exception:
        return False
    return True


def withdraw(parcel: Parcel, futures: Iterable[Future[Any]]) -> None:
    parcel.withdrawn = True
    for future in futures:
        future.cancel()


def spread(
    executor: Any, job: Job, sets: Sequence[object], starts: Array, most: int, deliver: Callable[[int, Any], None]
) -> None:
    """Solve pieces of at most so many rows, and deliver each with its first row. After an error no more are begun."""
    executor = read_executor(executor)
    parcel, workers, rows = pack(executor, job, sets), count_workers(executor), len(starts)
    step = max(1, min(most, -(-rows // (PIECES * workers))))
    flying: dict[Future[Any], int] = {}
    done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    first = 0
    try:
        while first < rows or flying:
            if first < rows and len(flying) < WAITING * workers and done.empty():
                future = executor.submit(solve_piece, parcel, np.ascontiguousarray(starts[first : first + step]))
                flying[future] = first
                future.add_done_callback(done.put)
                first += step
            else:
                future = next_done(done)
                deliver(flying.pop(future), future.result())
    except Exception as error:
        withdraw(parcel, flying)
        is_ours = isinstance(executor, (ThreadPoolExecutor, ProcessPoolExecutor))
        if not is_ours and any(word in repr(error).lower() for word in ("pickl", "serializ")) and is_working(executor):
            blame_a_set(sets, error, partial(send, executor))  # the words may as well be those of a projection
        raise
    finally:
        withdraw(parcel, flying)
