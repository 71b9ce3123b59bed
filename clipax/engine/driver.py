"""Advancing tiles to the end in chunks of a fraction of a second, on worker threads.

The calling thread only waits, reports and writes checkpoints, so Ctrl-C always finds it in Python.
"""

import concurrent.futures
import dataclasses
import itertools
import threading
import time
from typing import Any

import jax
import numpy as np

from clipax.engine.checkpoint import Checkpoint
from clipax.engine.layout import Layout
from clipax.engine.method import Method, Profile
from clipax.engine.program import Chunk, Program
from clipax.engine.progress import Progress
from clipax.engine.results import Results, finals
from clipax.engine.tiles import Position, Tile, filled
from clipax.problems.base import Problem

_CHUNK_SECONDS = 0.4


@dataclasses.dataclass
class Job:
    """One optimizer's part of a sweep on this host."""

    method: Method
    profile: Profile
    layout: Layout
    program: Program
    tiles: list[Tile]


def _next_chunk(position: Position, steps: int, last: int, allowed: int, capacity: int) -> Any:
    """A `Chunk`'s numbers for about `allowed` steps, and the position after them."""
    epoch, step = position
    if epoch == 0 and allowed < steps:
        return (0, 1, 0, steps), Position(1, 0)
    if step == 0 and allowed >= steps:
        count = min(allowed // steps, capacity, last + 1 - epoch)
        return (epoch, count, 0, steps), Position(epoch + count, 0)
    stop = min(step + allowed, steps)
    return (epoch, 1, step, stop), Position(epoch + stop // steps, stop % steps)


class Driver:
    def __init__(
        self, problem: Problem, jobs: list[Job], results: Results, checkpoint: Checkpoint | None
    ) -> None:
        self._jobs, self._results, self._checkpoint = jobs, results, checkpoint
        self._problem = jax.device_put(problem, jobs[0].program.replicated)
        self._devices = jobs[0].program.spread.num_devices
        self._steps, self._epochs = jobs[0].method.plan.steps, results.axes.epochs
        self._stop, self._lock = threading.Event(), threading.Lock()
        self._x64 = jax.enable_x64.value
        tiles = [tile for job in jobs for tile in job.tiles]
        self._total = sum(tile.runs for tile in tiles) * self._epochs * self._steps
        self._done = sum(tile.runs * self._taken(self._saved(tile)) for tile in tiles)
        # The run-steps made here, and the seconds that workers spent on them.
        self._made, self._busy = 0, 0.0

    def _saved(self, tile: Tile) -> Position:
        return self._checkpoint.position(tile) if self._checkpoint else Position()

    def _taken(self, position: Position) -> int:
        return max(position.epoch - 1, 0) * self._steps + position.step

    def _groups(self) -> list[tuple[Job, list[Tile]]]:
        """One tile for each device, all at the same position."""
        groups = []
        for job in self._jobs:
            for _, level in itertools.groupby(sorted(job.tiles, key=self._saved), self._saved):
                tiles = list(level)
                starts = range(0, len(tiles), self._devices)
                groups += [(job, tiles[start : start + self._devices]) for start in starts]
        return groups

    def _begin(self, job: Job, tiles: list[Tile]) -> tuple[Any, Any, list[jax.Array]]:
        layout, program = job.layout, job.program
        spare = self._devices - len(tiles)
        padded = tiles + tiles[-1:] * spare
        seeds = self._results.seeds[np.array([filled(t.seeds, layout.seeds) for t in padded])]
        points = np.array([filled(tile.points, layout.points) for tile in padded])
        values = jax.device_put(self._results.axes.values(points), program.spread)
        shared, first = program.begin(self._problem, seeds.astype(np.uint32))
        state = program.start(first, values)
        if self._checkpoint and self._saved(tiles[0]) != Position():
            saved = [self._checkpoint.restore(tile, state) for tile in tiles]
            stacked = [np.stack(x) for x in zip(*saved, *saved[-1:] * spare, strict=True)]
            state = jax.device_put(stacked, program.spread)
        return shared, values, state

    def _record(self, tiles: list[Tile], first: int, count: int, record: Any) -> None:
        low, high = np.searchsorted(self._results.recorded, (first, first + count))
        rows = self._results.recorded[low:high] - first
        for name, values in record.items():
            for tile, own in zip(tiles, np.asarray(values), strict=False):
                part = tile.crop(np.moveaxis(own[rows], 0, -1))
                tile.view(self._results.records[name])[..., low:high] = part

    def _work(self, job: Job, tiles: list[Tile]) -> None:
        program, position, end = job.program, self._saved(tiles[0]), Position(self._epochs + 1, 0)
        runs = sum(tile.runs for tile in tiles)
        shared, points, state = self._begin(job, tiles)
        while position != end:
            if self._stop.is_set():
                return
            began, before = time.perf_counter(), self._taken(position)
            numbers, position = _next_chunk(
                position, self._steps, self._epochs, program.pace[0], program.capacity
            )
            first, count, _, stop = numbers
            recorded = self._results.recorded
            low, high = np.searchsorted(recorded, (first, first + count))
            wanted = np.zeros(program.capacity, bool)
            wanted[recorded[low:high] - first] = stop == self._steps
            chunk = Chunk._make([*map(np.int32, numbers), wanted])
            state, record = program.advance(self._problem, shared, points, state, chunk)
            diverged = np.asarray(state[-1])
            if stop == self._steps:
                self._record(tiles, first, count, record)
            made, seconds = self._taken(position) - before, time.perf_counter() - began
            if made:
                # Growth is limited, since the time of a few steps is mostly overhead and noise.
                most = 16 * max(made, program.pace[0] // 16)
                program.pace[0] = int(np.clip(made * _CHUNK_SECONDS / seconds, 1, most))
            if diverged.all():
                position = end  # The records already hold what a diverged run gives.
            with self._lock:
                self._done += runs * (self._taken(position) - before)
                self._made, self._busy = self._made + runs * made, self._busy + seconds * bool(made)
            if self._checkpoint:
                self._checkpoint.offer(tiles, position, state)

        last = jax.tree.unflatten(jax.tree.structure(job.profile.state), state)
        kept = finals(last, self._results.keep_params)
        for name, array in self._results.finals.items():
            for tile, own in zip(tiles, np.asarray(kept[name]), strict=False):
                tile.view(array)[...] = tile.crop(own)

    def _work_in_thread(self, job: Job, tiles: list[Tile]) -> None:
        # JAX's context managers are per thread.
        with jax.enable_x64(self._x64):
            if self._checkpoint:
                self._checkpoint.wait_for_room(self._stop)
            if not self._stop.is_set():
                self._work(job, tiles)

    def run(self, threads: int, progress: Progress) -> None:
        groups = self._groups()
        if not groups:
            return
        threads = min(threads, len(groups))
        progress.start(self._done / self._total)
        pool = concurrent.futures.ThreadPoolExecutor(threads, "clipax")
        try:
            pending = {pool.submit(self._work_in_thread, *group) for group in groups}
            while pending:
                done, pending = concurrent.futures.wait(pending, 0.1, "FIRST_EXCEPTION")
                for future in done:
                    future.result()
                progress.update(self._done / self._total)
                left = (self._total - self._done) * self._busy / threads
                progress.estimate(left / self._made if self._made else None)
                if self._checkpoint and pending:
                    self._checkpoint.save_if_due()
        except KeyboardInterrupt:
            self._stop.set()
            if self._checkpoint:
                self._checkpoint.save_or_warn()
            raise
        finally:
            self._stop.set()
            pool.shutdown(cancel_futures=True)
        if self._checkpoint:
            self._checkpoint.save_or_warn()
