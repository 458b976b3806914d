"""How many processors and how much memory this process may use.

Dask answers the same questions, but importing Dask would slow every command.
"""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


def usable_processors() -> int:
    """Return the cores that this process may run on, or its container's quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, cpu_quota() or cores or 1)


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """Return the least quota of this process's control groups and their parents, rounded up."""
    quotas = list(filter(None, map(_quota_of, _control_groups("cpu", root))))
    return math.ceil(min(quotas)) if quotas else None


def memory_quota(root: Path = Path("/")) -> float:
    """Return the bytes that a container or a batch system allows."""
    limits = [math.inf]
    for folder in _control_groups("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limits)


def _control_groups(controller: str, root: Path) -> list[Path]:
    folders = []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            controllers, _, name = line.partition(":")[2].partition(":")
            if not controllers or controller in controllers.split(","):  # Version 2 names none.
                mount = root / "sys/fs/cgroup" / (controller if controllers else "")
                group = PurePosixPath(name.lstrip("/"))
                folders += [mount / path for path in (group, *group.parents)]
    return folders


def _quota_of(folder: Path) -> float | None:
    """Return a group's quota in processors. Without one, its files say `max` or -1."""
    with suppress(OSError, ValueError):
        allowed, period = (folder / "cpu.max").read_text().split()
        return int(allowed) / int(period)
    with suppress(OSError, ValueError):
        microseconds = int((folder / "cpu.cfs_quota_us").read_text())
        if microseconds > 0:
            return microseconds / int((folder / "cpu.cfs_period_us").read_text())
    return None
