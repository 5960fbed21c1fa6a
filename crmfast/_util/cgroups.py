"""The limits that Linux's control groups, and so containers and batch schedulers, put on this process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

MEMBERSHIPS, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
UNKNOWN = OSError, ValueError, KeyError, ZeroDivisionError  # a file is missing, or says "max"


def _groups(controller: str) -> Iterator[tuple[Path, bool]]:
    """The folders of this process's group and of all above it, whose limits bind it too, and whether of version 2.

    A container may see its own group as the top one, and then the longer paths do not exist.
    """
    try:
        lines = MEMBERSHIPS.read_text().splitlines()
    except UNKNOWN:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            top, group = MOUNT / controller if controllers else MOUNT, Path(path.lstrip("/"))
            yield from ((top / folder, not controllers) for folder in (group, *group.parents))


def _words(folder: Path, *names: str) -> list[str]:
    return [word for name in names for word in (folder / name).read_text().split()]


@cache
def cores() -> float:
    """The cores that its quota of processor time can keep busy."""
    least = math.inf
    for folder, is_unified in _groups("cpu"):
        with suppress(*UNKNOWN):
            names = ["cpu.max"] if is_unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
            quota, period = map(int, _words(folder, *names))
            if quota > 0:
                least = min(least, max(quota // period, 1))
    return least


def free_memory() -> float:
    """The bytes that it can still have. Cached files do not count as used, since the kernel gives them up."""
    least = math.inf
    for folder, is_unified in _groups("memory"):
        with suppress(*UNKNOWN):
            (limit,) = map(int, _words(folder, "memory.max" if is_unified else "memory.limit_in_bytes"))
            least = min(least, limit)
            words = _words(folder, "memory.stat")
            used = dict(zip(words[::2], words[1::2], strict=True))["anon" if is_unified else "total_rss"]
            least = min(least, limit - int(used))
    return least
