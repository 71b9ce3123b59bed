"""Compiling for an A100 without one, and counting what a call of the program would do."""

import collections
import functools
import re

import jax
from jax.experimental import topologies

# NVIDIA's published figures for the 80 GB card.
_CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
}
_NO_WORK = (
    "after-all",
    "bitcast",
    "constant",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
)


@functools.cache
def a100():
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    config = (
        'platform_name: "CUDA" device_description_str: "A100"'
        " dnn_version_info { major: 9 minor: 8 }"
        f" gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {card} }}"
    )
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=config, topology="1x1x1"
    ).devices[0]


def compile_for_a100(function, *args, **options):
    there = jax.NamedSharding(jax.sharding.Mesh([a100()], ("card",)), jax.P())
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), args)
    return jax.jit(function, **options).lower(*shapes).compile()


def count(text):
    """`launches` and `waits` in one call of a module, from its HLO.

    A wait is a branch, or a loop whose length XLA does not know; such a loop counts as one turn.
    """
    computations, name = collections.defaultdict(list), None
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            name = "ENTRY" if line.startswith("ENTRY") else line.split()[0].lstrip("%")
        elif found := re.search(r" = .*?[\]})] ([a-z][\w-]*)\(", line):
            computations[name].append((found[1], line))

    @functools.cache
    def total(name):
        sums = collections.Counter()
        for operation, line in computations[name]:
            if operation == "while":
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                body = total(re.search(r"body=%?([\w.-]+)", line)[1])
                sums.update({key: n * (int(turns[1]) if turns else 1) for key, n in body.items()})
                sums["waits"] += not turns
            elif operation in ("call", "conditional"):
                inner = re.findall(r"%([\w.-]+)", line.partition("), ")[2].partition("metadata")[0])
                sums.update(max(map(total, inner), key=lambda side: side["launches"]))
                sums["waits"] += operation == "conditional"
            elif operation not in _NO_WORK and not operation.endswith("-done"):
                sums["launches"] += 1
        return sums

    return total("ENTRY")
