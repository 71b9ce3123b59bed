"""Choosing how a tile runs, from shapes and operations alone, so that a sweep always rounds alike."""

import dataclasses

import jax
import numpy as np

from clipax.engine.backends import tile as tiles
from clipax.engine.backends.cpu import xla
from clipax.engine.backends.tile import Call, Extent, Layout
from clipax.engine.spec.length import RECORD
from clipax.engine.step.cost import Cost
from clipax.engine.step.tracing import Traced

# What a lane costs in each shape of tile. With fewer lanes LLVM unrolls the loop over them into
# scalar code. A strip's sample is spread over its lanes entry by entry, unless they fill vectors.
_LANE_COSTS = {(1, 48): 1.0, (1, 64): 1.1, (8, 8): 1.3, (16, 4): 3.0, (32, 2): 3.0, (64, 1): 3.0}
# What a run costs, in lanes, when runs are on the first axis.
_RUNS_FIRST_COST = 5.0
# Beyond this much state for a run, a tile of lanes falls out of the L2 cache.
_MAX_LANE_BYTES = 4096
# Beyond this much, the arithmetic of a step outweighs its dispatch.
_MAX_FUSED_BYTES = 1 << 17
# The state of a tile with runs on the first axis, and the samples drawn at a time.
_TILE_BYTES, _DRAW_BYTES = 1 << 20, 1 << 21


def _obstacle(traced: Traced, cost: Cost) -> str | None:
    """Why the step loop is not compiled as one function."""
    timeline = traced.group.timeline
    dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(traced.state)}
    if other := sorted(cost.primitives - xla.FUSABLE):
        return f"a step uses {', '.join(other[:3])}"
    if other := sorted(dtypes - {"bool", "int32", "int64", "float32", "float64"}):
        return f"the state holds {other[0]}"
    if cost.matrix_products or traced.group.setup.sampling.full:
        return "a step works on matrices"
    if cost.state_bytes > _MAX_FUSED_BYTES:
        return "a run's state is large"
    if timeline.length.unit == "epoch" and timeline.epoch < 4:
        return "the objective is evaluated every few steps; iterations= does that less often"
    return None


def choose(traced: Traced, cost: Cost, extent: Extent) -> Layout:
    if xla.CONVOLUTION in cost.primitives:
        # Batching over kernels makes a grouped convolution, which is slower than a loop over runs.
        return Layout(1, 1)
    plain = tiles.runs_first(cost, extent, max(_TILE_BYTES // cost.state_bytes, 1))
    if _obstacle(traced, cost):
        return plain
    costs = {dataclasses.replace(plain, fused=True): plain.runs * _RUNS_FIRST_COST}
    for shape, each in _LANE_COSTS.items():
        layout = Layout(*shape, lanes=True, fused=True)
        if cost.state_bytes <= _MAX_LANE_BYTES and layout.nbytes(cost) <= extent.budget:
            costs[layout] = layout.runs * each
    return min(costs, key=lambda layout: layout.rounds(extent) * costs[layout])


def call(traced: Traced, cost: Cost, layout: Layout, budget: int) -> Call:
    steps = min(2**21 // layout.runs, 2**17) // traced.group.timeline.epoch
    fit = min(_DRAW_BYTES, budget // 24) // max(layout.depth * cost.draw_bytes, 1)
    return Call(max(min(steps, fit), 1), int(np.clip(2**16 // layout.runs, 8, 1024)), None, RECORD)


def describe(traced: Traced, cost: Cost, layout: Layout, call: Call) -> str:
    if layout.lanes:
        return "tuned CPU, with runs in the lanes of vectors: a step is small, and runs are many"
    if layout.fused:
        why = "runs are too few" if cost.state_bytes <= _MAX_LANE_BYTES else "a state is too large"
        return f"tuned CPU, with the step loop as one function: {why} for lanes"
    return f"plain CPU: {_obstacle(traced, cost) or 'the tuned path was refused, or not saved'}"
