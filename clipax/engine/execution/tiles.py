"""Cutting a group's runs into tiles."""

from typing import NamedTuple

import numpy as np

from clipax.engine.spec.trials import Group


class Runs(NamedTuple):
    """The runs of a tile by number, as (strips, width)."""

    numbers: np.ndarray
    real: np.ndarray  # False where a run is repeated only to fill the tile up


def cut(group: Group, seeds: int, runs: np.ndarray, depth: int, width: int) -> list[Runs]:
    """Tiles that cover some runs, given in order.

    Strips with the same points lie side by side, so that a tile tends to diverge as a whole.
    """
    if not runs.size:
        return []
    rows = group.variants[runs // seeds] * seeds + runs % seeds
    order = np.argsort(rows, kind="stable")
    runs, rows = runs[order], rows[order]
    rank = np.arange(runs.size) - np.searchsorted(rows, rows)
    found, strip = np.unique(rank // width * (rows[-1] + 1) + rows, return_inverse=True)
    numbers = np.full((-(-found.size // depth) * depth, width), -1)
    numbers[strip, rank % width] = runs
    real = numbers >= 0
    numbers = np.maximum.accumulate(numbers, axis=1)
    numbers[found.size :] = numbers[found.size - 1]
    return list(map(Runs, numbers.reshape(-1, depth, width), real.reshape(-1, depth, width)))
