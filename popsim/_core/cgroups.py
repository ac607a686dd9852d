"""The memory and processors that Linux allows this process, as SLURM, Docker and systemd set them.

A process belongs to a control group, and is bound by the limits of that group and of each one above it.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_SELF = Path("/proc/self")
# In versions 2 and 1: the files of the limit and of the use, and the keys of the cache that can be dropped.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("active_file", "inactive_file")),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
)


def free_bytes(own_bytes: int) -> float:
    """What is left of the tightest memory limit. `own_bytes` counts as used if a group does not tell."""
    free = math.inf
    for group in _groups("memory"):
        for limit_file, use_file, cache_keys in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # no limit is written "max"
                limit, used = int((group / limit_file).read_text()), own_bytes
                with suppress(OSError, ValueError):
                    used = int((group / use_file).read_text())
                    counts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                    used -= sum(int(counts.get(key, 0)) for key in cache_keys)
                free = min(free, max(limit - used, 0))
    return free


def processors() -> float:
    """The tightest quota of processor time, in cores."""
    cores = math.inf
    for group in _groups("cpu"):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(OSError, ValueError):  # no quota is written "max" or -1
                quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
                cores = min(cores, quota / period if quota > 0 else math.inf)
    return cores


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, as far as they can be seen."""
    try:
        memberships, mounts = ((_SELF / name).read_text(errors="replace") for name in ("cgroup", "mountinfo"))
    except OSError:  # not Linux
        return
    # Version 2 has one tree, which names no controller. Version 1 has a tree for each.
    paths = {
        "cgroup" if names else "cgroup2": Path(path)
        for names, path in re.findall(r"^\d+:([^:]*):(.*)$", memberships, re.MULTILINE)
        if not names or controller in names.split(",")
    }
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, top, kind, options in re.findall(pattern, mounts, re.MULTILINE):
        if kind in paths and (kind == "cgroup2" or controller in options.split(",")):
            # A container sees its own group at the top.
            inside = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else Path()
            yield from (Path(top, each) for each in (inside, *inside.parents))
