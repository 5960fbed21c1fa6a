"""The threads of one batch."""

import threading
from collections.abc import Callable

from crmfast._runtime.solver import Worker


class BatchThreads:
    """Threads that take stretches of a batch's rows until none is left, or one of them fails."""

    def __init__(self, rows: int, threads: int) -> None:
        self.rows, self.threads, self.taken = rows, threads, 0
        self.lock = threading.Lock()
        self.errors: list[BaseException] = []

    def next_rows(self, worker: Worker) -> tuple[int, int]:
        """Long stretches first, as lanes idle at the end of each, and short ones last, so that all end together."""
        with self.lock:
            first, left = self.taken, self.rows - self.taken
            least = min(256, -(-self.rows // (4 * self.threads)))
            if worker.multiplies:
                least = max(least, min(64, -(-self.rows // self.threads)))
            self.taken += left if self.threads == 1 else min(left, max(left // (2 * self.threads), least))
            return first, self.taken

    def serve(self, worker: Worker, report: Callable[[], None]) -> None:
        try:
            while not self.errors and (rows := self.next_rows(worker))[0] < rows[1]:
                worker.take(*rows)
                while not self.errors and not worker.work():
                    report()
        except BaseException as error:
            self.errors.append(error)

    def run(self, workers: list[Worker], report: Callable[[], None]) -> None:
        helpers = []
        try:
            for worker in workers[1:]:
                helper = threading.Thread(target=self.serve, args=(worker, lambda: None), name="crmfast")
                try:
                    helper.start()
                except RuntimeError:  # no more threads can be had; the others do this one's share
                    break
                helpers.append(helper)
            self.serve(workers[0], report)
            for helper in helpers:
                while helper.is_alive():
                    helper.join(0.05)
                    report()
        except BaseException as error:
            self.errors.insert(0, error)
            for helper in helpers:
                helper.join()
        if self.errors:
            del self.errors[1:]
            raise self.errors.pop()
