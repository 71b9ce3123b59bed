"""Many runs: every optimizer at every grid point with every seed."""

import contextlib
import dataclasses
import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import optax
import xarray as xr

from clipax import _checks
from clipax.engine import devices as hardware
from clipax.engine import layout, tiles
from clipax.engine.checkpoint import Checkpoint, check_folder
from clipax.engine.driver import Driver, Job
from clipax.engine.grid import Axes, make_axes
from clipax.engine.identity import Identity
from clipax.engine.method import Method, Profile, profile
from clipax.engine.plan import Plan, make_plan
from clipax.engine.program import compile_program
from clipax.engine.progress import Progress
from clipax.engine.results import Results
from clipax.engine.stepping import Snapshot
from clipax.problems.base import Problem

Optimizer: TypeAlias = optax.GradientTransformation | Callable[..., optax.GradientTransformation]


def _choose_layout(
    like: Profile, axes: Axes, plan: Plan, ours: hardware.Resources
) -> layout.Layout:
    workers = len(ours.devices) * ours.threads * jax.process_count()
    platform, budget = ours.devices[0].platform, ours.budget // ours.threads
    return layout.choose(like, len(axes.seeds), axes.points, plan, platform, workers, budget)


def _check_same_on_every_host(axes: Axes, plan: Plan) -> None:
    if jax.process_count() == 1:
        return
    lists = (*axes.grid.values(), axes.seeds, axes.recorded, axes.epochs, plan.steps)
    text = str([list(axes.optimizers), list(axes.grid), [np.asarray(x).tolist() for x in lists]])
    if len(set(hardware.gather(np.array(zlib.crc32(text.encode()))).tolist())) > 1:
        raise ValueError(
            "The hosts were given different sweeps. Pass the same problem, optimizer, grid, seeds "
            "and epochs on each: sweep shares out the runs itself."
        )


def _agree(layouts: list[layout.Layout], resumed: bool) -> list[layout.Layout]:
    """The layouts of the first host that has a checkpoint, or else of the first host."""
    rows = hardware.gather(np.array([[resumed, *dataclasses.astuple(x)] for x in layouts]))
    chosen = rows[np.argmax(rows[:, 0, 0])].tolist()
    return [layout.Layout(*row[1:3], *map(bool, row[3:])) for row in chosen]


def sweep(
    problem: Problem,
    optimizer: Optimizer | Mapping[str, Optimizer],
    grid: Mapping[str, Any] | None = None,
    *,
    seeds: int | Sequence[int],
    epochs: int,
    batch_size: int | optax.Schedule = 1,
    progress: bool = True,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    reshuffle: bool = False,
    metrics: Mapping[str, Callable[[Snapshot], Any]] | None = None,
    iterate_weights: optax.ScalarOrSchedule | None = None,
    record: int | Sequence[int] = 1,
    keep_params: bool = True,
    memory_budget: float | None = None,
) -> xr.Dataset:
    """Runs every optimizer at every point of a grid with every seed.

    A seed alone fixes the instance, the starting point and the samples. A run does not depend,
    beyond rounding, on what else is in the sweep or on where it runs. Calling again with the same
    functions and shapes compiles nothing.

    Args:
        problem: What to minimise, from `clipax.problems`.
        optimizer: A function from the grid's names to an optax transformation, or a transformation,
            or a dict of either, which adds a first dimension `optimizer`.
        grid: For each name, the numbers to try. The function receives them as traced scalars.
        seeds: How many seeds, counting from 0, or a list of them.
        epochs: How many epochs of `ceil(m / batch_size)` steps to run.
        batch_size: The examples in a step, or a schedule of that. With a schedule, every epoch has
            as many steps as the first batch size gives.
        progress: Whether to show a progress bar.
        devices: The JAX devices to spread over; by default all of this host's.
        checkpoint: A folder in which to save progress. The same call then goes on from there, and
            one with more epochs extends it.
        reshuffle: Whether an epoch is a fresh permutation of the examples, instead of samples
            drawn with replacement.
        metrics: Functions to record, by name. Each takes a `Snapshot` and returns a scalar, or a
            dict of scalars, which are recorded as `<name>.<key>`.
        iterate_weights: Also return one iterate x_k, with k drawn from 1 to the number of steps in
            proportion to this schedule at k - 1, as in Theorem 4. A number draws uniformly.
        record: Record every so many epochs and the last, or only the epochs listed.
        keep_params: Whether the result holds the final parameters and model state.
        memory_budget: The bytes of working memory to aim for on each device, beside the data and
            the result. By default 1 GiB on a CPU and half of an accelerator's memory.

    Returns:
        A dataset over the grid's names, `seed` and `epoch`, with `loss`, `diverged`, `params` and,
            where the problem has a reference solution, `gap` and `distance`.

    Raises:
        MemoryError: If the result would not fit in memory.
        ValueError: If an argument is out of range, or `checkpoint` belongs to another sweep.

    Examples:
        >>> result = clipax.sweep(
        ...     clipax.problems.quartic(),
        ...     lambda max_norm: clipax.clipped_sgd(1.0, max_norm),
        ...     grid={"max_norm": [0.1, np.inf]},
        ...     seeds=1,
        ...     epochs=10,
        ...     progress=False,
        ... )
        >>> result["loss"].dims
        ('max_norm', 'seed', 'epoch')
        >>> result["diverged"].values.ravel().tolist()
        [False, True]
    """
    with hardware.together():
        _checks.flag("progress", progress)
        _checks.flag("keep_params", keep_params)
        axes = make_axes(optimizer, grid, seeds, epochs, record)
        plan = make_plan(problem, axes.epochs, batch_size, reshuffle, metrics, iterate_weights)
        ours = hardware.resources(devices, memory_budget)
        point = axes.values(np.array(0))
        methods = [Method.of(problem, each, plan, point) for each in axes.optimizers.values()]
        profiles = [profile(method) for method in methods]
        results = Results(axes, profiles[0], keep_params)
        store = None
        if checkpoint is not None:
            folder = check_folder(checkpoint)
            store = Checkpoint(folder, Identity(problem, methods, axes), results, ours.budget // 4)

    _check_same_on_every_host(axes, plan)
    # A checkpoint keeps its layouts, since another layout would round differently.
    saved = store.layouts if store else None
    fresh = (_choose_layout(like, axes, plan, ours) for like in profiles)
    layouts = _agree(saved or list(fresh), resumed=saved is not None)

    hosts, host = jax.process_count(), jax.process_index()
    owners = np.zeros(results.finals["diverged"].shape, np.int32)
    bar = Progress(progress and host == 0, owners.size, axes.epochs)
    with hardware.together(), contextlib.closing(bar):
        jobs, count = [], 0
        for i, (method, like, shape) in enumerate(zip(methods, profiles, layouts, strict=True)):
            cut = tiles.cut(i, shape, len(axes.seeds), axes.points)
            for tile in cut:
                tile.view(owners)[...] = (count + tile.index) % hosts
            mine = cut[(host - count) % hosts :: hosts]
            bar.compiling(i, len(methods))
            jobs.append(
                Job(method, like, shape, compile_program(method, shape, ours.devices), mine)
            )
            count += len(cut)
        if store:
            store.begin(layouts)
        largest = max(job.layout.nbytes(job.profile) for job in jobs)
        threads = int(np.clip(ours.budget // largest, 1, ours.threads))
        Driver(problem, jobs, results, store).run(threads, bar)
    if hosts > 1:
        results.share(owners)
    return results.dataset(problem, plan, ours.devices[0].platform)
