"""Refuse requests that cannot be held, before any work is done."""

import contextlib
import os
import sys


class TooLarge(MemoryError, ValueError):
    """A request for more memory than this process can have."""


def _available() -> float:
    """The least of the machine's memory, and what is left of the container's limit and of the process's."""
    bounds: list[float] = [sys.maxsize]
    if sys.platform != "win32":
        import resource

        from crmfast._util import cgroups

        page = os.sysconf("SC_PAGE_SIZE")
        bounds.append(page * os.sysconf("SC_PHYS_PAGES"))
        used = 0
        with contextlib.suppress(OSError), open("/proc/self/statm") as status:
            used = page * int(status.read().split()[0])
        for kind, spent in ((resource.RLIMIT_AS, used), (resource.RLIMIT_DATA, 0)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                bounds.append(limit - spent)
        bounds.append(cgroups.free_memory())
    return max(min(bounds), 0)


def _readable(size: float) -> str:
    for unit in ("MB", "GB", "TB", "PB"):
        size /= 1e6 if unit == "MB" else 1e3
        if size < 1000:
            break
    return f"{size:,.1f} {unit}"


def require(doubles: int, what: str, advice: str, held: int = 0) -> None:
    """Raise `TooLarge` if so many float64 numbers cannot be held, of which some may be ``held`` already."""
    size = 8 * min(doubles, 10**30)
    if size > 2**26 and size > (available := _available() + 8 * held):
        raise TooLarge(
            f"{what} would need {_readable(size)} of memory, and {_readable(available)} can be had; {advice}"
        )
