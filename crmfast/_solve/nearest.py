"""The point of an intersection of convex sets that is nearest to a given one."""

from collections.abc import Callable, Sequence
from typing import Any

from crmfast._runtime.history import State
from crmfast._runtime.result import Result
from crmfast._solve import single
from crmfast._solve.sweeps import find_nearest
from crmfast._util.types import ArrayLike


def nearest(
    sets: Sequence[Any],
    x0: ArrayLike | Result,
    *,
    atol: float = 1e-10,
    rtol: float = 1e-13,
    max_iter: int = 10_000,
    history: bool = False,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> Result:
    """Find the point of the intersection of convex ``sets`` that is nearest to ``x0``, and return a `Result`.

    The method is Dykstra's, accelerated, and a step projects once on each set. ``x`` lies in the first set, and is
    the nearest point once each set is shifted by at most ``residual``, up to the rounding of ``x0``. So ``converged``
    vouches for nearness as well as feasibility. The options are those of `solve`, and an earlier result of this
    function as ``x0`` goes on. A function, a `Custom` or another package's operator is trusted to be convex.
    """
    options = {"atol": atol, "rtol": rtol, "max_iter": max_iter, "history": history, "callback": callback}
    return find_nearest(single.solve, sets, x0, {**options, "progress": progress, "threads": threads})
