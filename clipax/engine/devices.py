"""The devices, threads, memory and hosts that a sweep can use."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils

from clipax import _checks


@dataclasses.dataclass(frozen=True)
class Resources:
    """This host's share."""

    devices: tuple[jax.Device, ...]
    threads: int  # how many calls of the program may be in flight, each on all the devices
    budget: int  # bytes of working memory for each device


def _cgroup(name: str) -> list[int]:
    """The numbers in one of a Linux container's limits; none if it has no such limit."""
    with contextlib.suppress(OSError, ValueError):
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    return []


def free_memory() -> int:
    return min([psutil.virtual_memory().available, *_cgroup("memory.max")])


def human_bytes(size: float) -> str:
    power = min(int(math.log10(max(size, 1)) // 3), 5)
    return f"{size / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _cgroup("cpu.max")
    return min(cores or 1, math.ceil(quota[0] / quota[1])) if quota else cores or 1


def _local(devices: Any) -> tuple[jax.Device, ...]:
    if devices is None:
        return tuple(jax.local_devices())
    listed = [devices] if isinstance(devices, jax.Device) else devices
    if (
        not isinstance(listed, Sequence | np.ndarray)
        or not all(isinstance(device, jax.Device) for device in listed)
        or len({device.platform for device in listed}) != 1
        or len(set(listed)) != len(listed)
    ):
        raise ValueError(
            f"devices must list distinct JAX devices of one kind, got {devices!r}. Pass, say, "
            "jax.devices()[:2], or None for all."
        )
    local = tuple(device for device in listed if device.process_index == jax.process_index())
    if not local:
        raise ValueError(
            f"devices has none of host {jax.process_index()}, got {devices!r}. Include a device of "
            "every host, or pass None for all."
        )
    return local


def resources(devices: Any, memory_budget: float | None) -> Resources:
    local = _local(devices)
    on_cpu = local[0].platform == "cpu"
    if memory_budget is not None:
        _checks.positive("memory_budget", memory_budget)
    elif on_cpu:
        memory_budget = 2**30
    else:
        memory_budget = (local[0].memory_stats() or {}).get("bytes_limit", 2**31) / 2
    threads = max(_cores() // len(local), 1) if on_cpu else 1
    return Resources(local, threads, int(memory_budget))


def gather(array: np.ndarray) -> np.ndarray:
    """Every host's array, stacked. It travels as bytes, so no dtype is narrowed on the way."""
    if jax.process_count() == 1:
        return array[None]
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    pieces = [raw[start : start + 2**28] for start in range(0, max(raw.size, 1), 2**28)]
    stacked = np.concatenate([multihost_utils.process_allgather(p) for p in pieces], axis=1)
    return stacked.view(array.dtype).reshape(jax.process_count(), *array.shape)


@contextlib.contextmanager
def together() -> Any:
    """Fails on every host if the block fails on one, rather than leaving the others waiting."""
    try:
        yield
    except Exception:
        gather(np.array(True))
        raise
    if (failed := np.flatnonzero(gather(np.array(False)))).size:
        raise RuntimeError(f"The sweep failed on host {failed[0]}. Its log has the reason.")
