"""What the benchmarks share: timing in alternation, and a description of the machine."""

import json
import os
import platform
import statistics
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

import jax


def timed(function):
    began = time.perf_counter()
    out = jax.block_until_ready(function())
    return time.perf_counter() - began, out


def alternate(functions, repeats, warm=()):
    """For each function: its first time, its median warm time, and its last output.

    Those named in `warm` need no first call.

    Turns alternate, so that a noisy neighbour slows every contender alike.
    """
    times, outputs = {name: [] for name in functions}, {}
    for turn in range(repeats + 1):
        for name, function in functions.items():
            seconds, outputs[name] = (0, None) if name in warm and not turn else timed(function)
            times[name].append(seconds)
    return {name: (t[0], statistics.median(t[1:]), outputs[name]) for name, t in times.items()}


def has_avx512():
    """As XLA uses it. XLA_FLAGS=--xla_cpu_max_isa=AVX2 imitates a processor without it."""
    info = Path("/proc/cpuinfo")
    limited = "max_isa=AVX2" in os.environ.get("XLA_FLAGS", "")
    return info.exists() and "avx512f" in info.read_text() and not limited


def in_child(script, arguments, **env):
    """What the script prints as JSON, given `--child`, in a process of its own."""
    command = [sys.executable, script, "--child", json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | env))


def describe_in_child():
    """For a script whose children need the accelerator, which one process holds at a time."""
    command = [sys.executable, "-c", "import common; common.describe_machine()"]
    subprocess.run(command, cwd=Path(__file__).parent, check=True)


def describe_machine(*packages):
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = lines[0].partition(": ")[2] if lines else processor
    names = ("jax", "optax", *packages)
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in names)
    print(
        f"{processor}, {os.cpu_count()} cores{', AVX-512' * has_avx512()}; {jax.device_count()} x "
        f"{jax.devices()[0].device_kind}; Python {platform.python_version()}, {versions}\n"
    )


def header(*columns):
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
