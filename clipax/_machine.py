"""The cores and the memory that this process may use, under a container's or a job's limits."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []


def _numbers(*paths: Path) -> list[int]:
    """The numbers in some files; none if one says "max" or -1, which mean no limit."""
    words = [word for path in paths for line in _lines(path) for word in line.split()]
    return list(map(int, words)) if all(word.isdigit() for word in words) else []


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, which all limit it."""
    entries = [line.split(":", 2) for line in _lines(_PROCESS / "cgroup") if line.count(":") > 1]
    groups = {name: PurePosixPath(path) for _, names, path in entries for name in names.split(",")}
    for line in _lines(_PROCESS / "mountinfo"):
        fields, kind = (part.split() for part in line.partition(" - ")[::2])
        if kind[:1] == ["cgroup2"]:
            group = groups.get("")
        elif kind[:1] == ["cgroup"] and controller in kind[-1].split(","):
            group = groups.get(controller)
        else:
            continue
        root, mount = (re.sub(r"\\(\d{3})", lambda x: chr(int(x[1], 8)), y) for y in fields[3:5])
        below = group.relative_to(root) if group and group.is_relative_to(root) else PurePosixPath()
        yield from (Path(mount, part) for part in (below, *below.parents))


def _slurm(name: str) -> int:
    """What a job asked for, or 0. Not every cluster enforces it through control groups."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdigit() else 0


def cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for folder in _cgroups("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota := _numbers(*(folder / name for name in files))) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(filter(None, [*limits, _slurm("CPUS_PER_TASK")]), default=1)


def free_memory() -> int:
    free = [psutil.virtual_memory().available]
    for folder in _cgroups("memory"):
        for limit, usage, prefix in (
            ("memory.max", "memory.current", ""),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
        ):
            if most := _numbers(folder / limit):
                # Cached files count as used, but the kernel gives them up on demand.
                names = (f"{prefix}active_file ", f"{prefix}inactive_file ")
                cached = [x for x in _lines(folder / "memory.stat") if x.startswith(names)]
                used = sum(_numbers(folder / usage)) - sum(int(x.split()[1]) for x in cached)
                free.append(most[0] - max(used, 0))
    if asked := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"):
        free.append(asked * 2**20 - psutil.Process().memory_info().rss)
    return max(min(free), 0)


def human_bytes(size: float) -> str:
    power = min(int(math.log10(max(size, 1)) // 3), 5)
    return f"{size / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
