"""The cores and the memory that this process may use. A container or a batch job has less than its machine."""

import math
import os
from functools import cache
from pathlib import Path

import psutil

# Linux states such limits in the folder of each control group that a process is in.
_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


@cache
def cores() -> int:
    """The number of cores."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _control_groups("cpu"):
        match _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"):
            case [quota, period]:
                allowed = min(allowed, math.ceil(quota / period))
    return allowed


def free_memory() -> int:
    """The bytes that can still be taken."""
    free = psutil.virtual_memory().available
    for limit in _memory_limits():
        free = min(free, limit - psutil.Process().memory_info().rss)
    return max(free, 1)


@cache
def _memory_limits() -> list[int]:
    folders = _control_groups("memory")
    return [limit for folder in folders for limit in _numbers(folder / "memory.max", folder / "memory.limit_in_bytes")]


def _control_groups(resource: str) -> list[Path]:
    """The folders of this process's groups for a resource, and of the groups that contain them."""
    folders = []
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, resources, name = line.split(":", 2)
        # Version 2 of control groups has one tree for all resources, which names none.
        if not resources or resource in resources.split(","):
            group = Path(name.lstrip("/"))
            folders += [_GROUPS / resources / part for part in (group, *group.parents)]
    return folders


def _numbers(*files: Path) -> list[int]:
    """The limits in those of some files that exist. "max" and -1 stand for none."""
    words = [word for file in files if os.access(file, os.R_OK) for word in file.read_text().split()]
    return [int(word) for word in words if word.isdecimal()]
