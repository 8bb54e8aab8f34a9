"""The limits of Linux's control groups, versions 1 and 2, as containers and Slurm set them.

A limit may sit on any group above ours: Slurm puts it on the job, and the process in a task.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def cpu_quotas() -> list[int]:
    """In whole CPUs, one for each group that sets a quota."""
    quotas = []
    for group in _groups("cpu"):
        words = _read(group, "cpu.max") or _read(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        with suppress(ValueError):  # For none, version 2 says "max" and version 1 says -1.
            quota, period = map(int, words.split())
            if quota > 0:
                quotas.append(math.ceil(quota / period))
    return quotas


def memory_limits() -> list[int]:
    """In bytes, of all the groups that set one."""
    limits = []
    for group in _groups("memory"):
        limits += _read(group, "memory.max", "memory.high", "memory.limit_in_bytes").split()
        # Version 1 also tells of the groups above a container, which are not mounted in it.
        limits += re.findall(r"hierarchical_memory_limit (\d+)", _read(group, "memory.stat"))
    return [int(limit) for limit in limits if limit.isdigit()]


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and their ancestors, as far as they are mounted."""
    own = {
        name: PurePosixPath(path)
        for names, path in re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", _read(_PROCESS, "cgroup"))
        for name in names.split(",")  # Version 2 has one hierarchy, whose name is empty.
    }
    mounts = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(2?) \S+ (\S+)$"
    for root, folder, is_unified, options in re.findall(mounts, _read(_PROCESS, "mountinfo")):
        if is_unified or controller in options.split(","):
            top = Path(_unescaped(folder))
            yield top
            with suppress(KeyError, ValueError):  # A container may see only a part of the tree.
                below = own["" if is_unified else controller].relative_to(_unescaped(root))
                yield from (top / group for group in (below, *below.parents) if group.name)


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _read(folder: Path, *names: str) -> str:
    """The text of those of the files that exist."""
    texts = []
    for name in names:
        with suppress(OSError):
            texts.append((folder / name).read_text(errors="surrogateescape"))
    return "\n".join(texts)
