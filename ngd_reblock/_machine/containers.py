"""The limits that a container, or Slurm, sets through this process's control groups."""

import math
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_limit(groups: Path = _GROUPS, membership: Path = _MEMBERSHIP) -> float:
    found = _read(groups, membership, "memory", ["memory.limit_in_bytes"], ["memory.max"])
    return min((size for (size,) in found), default=math.inf)


def core_limit(groups: Path = _GROUPS, membership: Path = _MEMBERSHIP) -> float:
    found = _read(groups, membership, "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"])
    return min((math.ceil(quota / period) for quota, period in found), default=math.inf)


def _read(
    groups: Path, membership: Path, controller: str, in_version_1: list[str], in_2: list[str]
) -> Iterator[list[int]]:
    """The numbers in these files, for each group and each parent that sets a limit."""
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            names = in_version_1 if controllers else in_2
            files = [groups / controllers / folder / name for name in names]
            if all(file.exists() for file in files):
                words = " ".join(file.read_text() for file in files).split()
                if words and all(word.isdecimal() for word in words):
                    yield [int(word) for word in words]
