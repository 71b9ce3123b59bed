"""Where each tile's runs lie in a sweep, and how far they have come."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from clipax.engine.layout import Layout


class Position(NamedTuple):
    """The epoch in hand and the steps taken in it. Epoch 0 only records the start."""

    epoch: int = 0
    step: int = 0


@dataclasses.dataclass(frozen=True)
class Tile:
    optimizer: int
    index: int
    seeds: range
    points: range

    @property
    def key(self) -> tuple[int, int]:
        return self.optimizer, self.index

    @property
    def runs(self) -> int:
        return len(self.seeds) * len(self.points)

    def view(self, array: np.ndarray) -> np.ndarray:
        """Its part of an (optimizers, points, seeds, ...) array, as (seeds, points, ...)."""
        points, seeds = (slice(r.start, r.stop) for r in (self.points, self.seeds))
        return array[self.optimizer, points, seeds].swapaxes(0, 1)

    def crop(self, array: Any) -> np.ndarray:
        """A (seeds, points, ...) array without the runs that only fill the tile up."""
        return array[: len(self.seeds), : len(self.points)]


def cut(optimizer: int, layout: Layout, seeds: int, points: int) -> list[Tile]:
    across = math.ceil(points / layout.points)
    tiles = []
    for index in range(layout.count(seeds, points)):
        seed, point = index // across * layout.seeds, index % across * layout.points
        spans = (
            range(seeds)[seed : seed + layout.seeds],
            range(points)[point : point + layout.points],
        )
        tiles.append(Tile(optimizer, index, *spans))
    return tiles


def filled(span: range, size: int) -> np.ndarray:
    """The indices of a span, with the last repeated up to `size`."""
    return np.minimum(np.arange(span.start, span.start + size), span.stop - 1)
