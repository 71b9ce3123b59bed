"""Cutting a sweep into tiles, and choosing how a tile runs, from shapes and operations alone."""

import dataclasses
import math

import jax

from clipax.engine import xla_cpu
from clipax.engine.method import Profile, nbytes
from clipax.engine.plan import Plan

# What a lane costs, by the number of lanes, in a tile of one seed and in a tile of several. With
# fewer lanes LLVM unrolls the loop over them into scalar code. Past 64, with 256-bit vectors, it
# keeps that loop and so works out each run's factors again for every row.
_ONE_SEED_COSTS, _MIXED_COSTS = {48: 1.0, 64: 1.1}, {64: 1.3, 80: 1.6}
# A seed's sample is spread over its lanes entry by entry, unless they fill whole vectors.
_VECTOR, _RAGGED_FACTOR = 8, 2.5
# What a run costs, in lanes, when runs are on the first axis.
_RUNS_FIRST_COST = 5.0
# Beyond this much state for a run, a tile of lanes falls out of the L2 cache.
_MAX_LANE_BYTES = 4096
# Beyond this much, the arithmetic of a step outweighs its dispatch.
_MAX_FUSED_BYTES = 1 << 17
# The state of a CPU tile with runs on the first axis.
_TILE_BYTES = 1 << 20


@dataclasses.dataclass(frozen=True)
class Layout:
    """A tile is `seeds` × `points` runs in one call of the compiled program."""

    seeds: int
    points: int
    lanes: bool = False  # whether the step loop keeps the runs on the last axis
    fused: bool = False  # whether the step loop is compiled as one function

    @property
    def runs(self) -> int:
        return self.seeds * self.points

    def count(self, seeds: int, points: int) -> int:
        """How many tiles cover a sweep."""
        return math.ceil(seeds / self.seeds) * math.ceil(points / self.points)

    def nbytes(self, profile: Profile) -> int:
        return self.runs * profile.run_bytes + self.seeds * profile.seed_bytes


def _even(total: int, most: int) -> int:
    """The size of the fewest equal parts, none above `most`, that cover `total`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


def _runs_first(
    profile: Profile, seeds: int, points: int, workers: int, most: int, budget: int
) -> Layout:
    """The largest tiles of at most `most` runs that fit the budget and leave no worker idle."""
    most = min(most, math.ceil(seeds * points / workers))
    width = _even(points, min(most, (budget - profile.seed_bytes) // profile.run_bytes))
    depth = min(most // width, budget // (width * profile.run_bytes + profile.seed_bytes))
    layouts = [
        Layout(_even(seeds, height), breadth)
        for height in {depth, math.ceil(seeds / workers), depth // 2}
        for breadth in {width, _even(points, math.ceil(width / workers))}
        if height <= max(depth, 1)
    ]
    # Each tile is charged a few runs more, for its dispatch.
    return min(
        layouts,
        key=lambda t: (_rounds(t, seeds, points, workers) * (t.runs + 0.05 * most), -t.points),
    )


def _rounds(layout: Layout, seeds: int, points: int, workers: int) -> int:
    return math.ceil(layout.count(seeds, points) / workers)


def _runs_last(seeds: int) -> dict[Layout, float]:
    """Tiles of lanes with the cost of each. One wider than the grid repeats its last point."""
    costs = {(1, lanes): lanes * cost for lanes, cost in _ONE_SEED_COSTS.items()}
    for lanes, cost in _MIXED_COSTS.items():
        for depth in range(2, min(seeds, lanes) + 1):
            if lanes % depth == 0:
                width = lanes // depth
                costs[depth, width] = lanes * cost * (_RAGGED_FACTOR if width % _VECTOR else 1)
    return {Layout(*shape, lanes=True, fused=True): cost for shape, cost in costs.items()}


def choose(
    profile: Profile, seeds: int, points: int, plan: Plan, platform: str, workers: int, budget: int
) -> Layout:
    """The layout for `workers` threads or devices, each of which may use `budget` bytes."""
    if xla_cpu.CONVOLUTION in profile.primitives:
        # Batching over kernels makes a grouped convolution, which is slower than a loop over runs.
        return Layout(1, 1)
    if platform != "cpu":
        return _runs_first(profile, seeds, points, workers, seeds * points, budget)

    state_bytes = nbytes(profile.state)
    plain = _runs_first(profile, seeds, points, workers, max(_TILE_BYTES // state_bytes, 1), budget)
    dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(profile.state)}
    if (
        not profile.primitives <= xla_cpu.FUSABLE
        or not dtypes <= {"bool", "int32", "int64", "float32", "float64"}
        or profile.matrix_products
        or state_bytes > _MAX_FUSED_BYTES
        or plan.steps < 4
        or plan.reshuffle
    ):
        return plain

    costs = {dataclasses.replace(plain, fused=True): plain.runs * _RUNS_FIRST_COST}
    if state_bytes <= _MAX_LANE_BYTES:
        costs |= {t: cost for t, cost in _runs_last(seeds).items() if t.nbytes(profile) <= budget}
    return min(costs, key=lambda t: _rounds(t, seeds, points, workers) * costs[t])
