"""What a run has left of ``max_projections`` and ``time_limit``, for the work that is done outside the loop."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar


class Spent(BaseException):
    """The budget allows no more work. Like Ctrl-C, it may pass through the caller's projection, and is no error."""


class Budget:
    """So many projections and seconds from now on. ``reached`` names the limit that has cut some work short."""

    def __init__(self, projections: float = math.inf, seconds: float = math.inf) -> None:
        self.projections, self.deadline, self.spent = projections, time.monotonic() + seconds, 0
        self.reached = ""

    def seconds(self) -> float:
        return self.deadline - time.monotonic()

    def limit_reached(self) -> str:
        return "max_projections" if self.spent >= self.projections else "time_limit" if self.seconds() <= 0 else ""

    def spend(self, projections: int = 0) -> None:
        """Before some work: count its projections, or raise `Spent` if nothing is left."""
        if limit := self.limit_reached():
            self.reached = limit
            raise Spent
        self.spent += projections

    def options(self) -> dict[str, float]:
        """What is left, as arguments of `solve`."""
        left = {"max_projections": self.projections - self.spent, "time_limit": self.seconds()}
        return {name: max(value, 0) for name, value in left.items() if value < math.inf}

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Within this block `spend` draws on this budget, and leaves the block once it is spent."""
        token = _current.set(self)
        try:
            with suppress(Spent):
                yield
        finally:
            _current.reset(token)


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)


def spend(projections: int = 0) -> None:
    """`Budget.spend` of the budget that is enforced, if any. Each long loop of a decision calls this."""
    if (budget := _current.get()) is not None:
        budget.spend(projections)
