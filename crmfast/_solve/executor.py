"""Spread work over the workers of an executor."""

import pickle
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from crmfast._runtime import isa

WAITING = 2  # tasks in flight for each worker
GRACE = 0.3  # seconds, after a failure, in which the tasks that have begun can still hand in their work

Function = Callable[..., Any]  # its last argument is a function to call now and then, which raises to end it


class Task(NamedTuple):
    key: Any  # under which its result is delivered
    function: Function | bytes  # from `Pool.pack`
    sets: Sequence[object]  # those that the function holds, to be blamed if it cannot be sent
    arguments: tuple[Any, ...] = ()


class Signal:
    """It goes along with each task. Threads of this process share it, and so see the tasks being withdrawn."""

    def __init__(self) -> None:
        self.withdrawn = False
        self.label = uuid.uuid4().hex  # or Dask would take equal pieces of two batches for one task, and cancel both

    def check(self, done: int) -> None:
        if self.withdrawn:
            raise CancelledError


def perform(signal: Signal, function: Function | bytes, *arguments: Any) -> Any:
    if isinstance(function, bytes):
        try:
            function = pickle.loads(function)
        except (AttributeError, ImportError) as error:
            advice = "define their functions in a module that the workers can import"
            raise TypeError(f"sets cannot be unpickled by the executor's workers ({error}); {advice}") from error
    assert not isinstance(function, bytes)
    return function(*arguments, signal.check)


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


class Pool:
    """An executor of any kind."""

    def __init__(self, executor: Any) -> None:
        self.executor = read_executor(executor)
        self.workers = count_workers(self.executor)

    def pack(self, function: Function, sets: Sequence[object]) -> Function | bytes:
        """A process pool gets bytes: they are made once, and a worker that cannot read them lives to say so."""
        if not isinstance(self.executor, ProcessPoolExecutor):
            return function  # it may need no pickles, or make better ones
        try:
            return pickle.dumps(function, pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            blame_a_set(sets, error, pickle.dumps)
            advice = "define functions at the top level of a module"
            raise TypeError(f"the work cannot be pickled for the executor's workers ({error}); {advice}") from error

    def run(
        self, tasks: Iterable[Task], deliver: Callable[[Any, Any], None], salvage: Callable[[Any, BaseException], None]
    ) -> None:
        """Deliver each task's result as it comes, or let its error be salvaged. After an error no more are begun."""
        flying: dict[Future[Any], Task] = {}
        done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        signal, waiting, suspect = Signal(), iter(tasks), None

        def collect(future: Future[Any]) -> BaseException | None:
            if (error := future.exception()) is None:
                deliver(flying[future].key, future.result())
            else:
                salvage(flying[future].key, error)
            del flying[future]
            return error

        try:
            while True:
                if len(flying) < WAITING * self.workers and done.empty() and (suspect := next(waiting, None)):
                    future = self.executor.submit(perform, signal, suspect.function, *suspect.arguments)
                    flying[future] = suspect
                    future.add_done_callback(done.put)
                elif not flying:
                    return
                else:
                    suspect = flying[future := next_done(done)]
                    if (failure := collect(future)) is not None:
                        raise failure
        except BaseException as error:
            signal.withdrawn, deadline = True, time.monotonic() + GRACE
            for future in [future for future in flying if not future.cancel()]:
                with suppress(Exception):  # it has not ended in time
                    future.exception(max(deadline - time.monotonic(), 0))
                    collect(future)
            if suspect is not None and isinstance(error, Exception):
                self._explain(error, suspect.sets)
            raise

    def _explain(self, error: Exception, sets: Sequence[object]) -> None:
        """Raise a better error, if this one comes from a set that cannot be sent."""
        is_ours = isinstance(self.executor, (ThreadPoolExecutor, ProcessPoolExecutor))
        sounds_so = any(word in repr(error).lower() for word in ("pickl", "serializ"))  # as may a projection's own
        if not is_ours and sounds_so and is_working(self.executor):
            blame_a_set(sets, error, partial(send, self.executor))
