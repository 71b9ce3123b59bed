"""The settings that every run of a sweep shares, checked."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from clipax import _checks
from clipax.problems.base import Problem, check_problem
from clipax.problems.scalar import Noisy


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is compiled in, beside the problem and the optimizer. It omits the number of epochs."""

    steps: int  # in an epoch
    batch_size: int  # of the first step
    max_batch_size: int
    batch_schedule: optax.Schedule | None
    reshuffle: bool
    metrics: tuple[tuple[str, Callable[..., Any]], ...]
    iterate_weights: optax.ScalarOrSchedule | None


def _schedule_values(schedule: optax.Schedule, count: int) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.vmap(schedule)(jnp.arange(count)))


def _batch_sizes(schedule: optax.Schedule, count: int) -> np.ndarray:
    try:
        sizes = _schedule_values(schedule, count)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            "batch_size is a schedule that depends on a traced value, but it sets a shape. Build "
            "it from plain numbers."
        ) from None
    wrong = ~np.isfinite(sizes) | (sizes < 1) | (sizes != np.floor(sizes))
    if wrong.any():
        step = np.argmax(wrong)
        raise ValueError(
            f"batch_size is {sizes[step]} at step {step}. Pass a schedule of whole numbers from 1 "
            "up, such as schedules.growing_batch."
        )
    return sizes


def _check_weights(schedule: optax.Schedule, count: int) -> None:
    try:
        weights = _schedule_values(schedule, min(count, 2**20))
    except jax.errors.TracerArrayConversionError:
        return
    if (wrong := ~np.isfinite(weights) | (weights < 0)).any():
        step = np.argmax(wrong)
        raise ValueError(
            f"iterate_weights is {weights[step]} at step {step}. Pass finite weights, 0 or more."
        )


def _check_metrics(metrics: Any) -> tuple[tuple[str, Callable[..., Any]], ...]:
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(
        name and isinstance(name, str) and callable(metric) for name, metric in metrics.items()
    ):
        raise TypeError(
            f"metrics must map names to functions, got {metrics!r}. Pass, for instance, "
            "{'size': lambda snapshot: optax.tree.norm(snapshot.params)}."
        )
    return tuple(metrics.items())


def make_plan(
    problem: Problem,
    epochs: int,
    batch_size: int | optax.Schedule,
    reshuffle: bool,
    metrics: Any,
    iterate_weights: optax.ScalarOrSchedule | None,
) -> Plan:
    check_problem(problem)
    _checks.flag("reshuffle", reshuffle)
    if callable(batch_size):
        schedule, first = batch_size, int(_batch_sizes(batch_size, 1)[0])
    else:
        schedule, first = None, _checks.integer("batch_size", batch_size)
    steps = -(-problem.size // first)
    if steps * epochs >= 2**31:
        raise ValueError(
            f"epochs={epochs} makes {steps * epochs} steps, more than optax's 32-bit counters "
            f"hold. Pass at most {(2**31 - 1) // steps}, or a larger batch_size."
        )
    largest = first
    if schedule is not None:
        largest = getattr(schedule, "max_size", 0) or _batch_sizes(schedule, steps * epochs).max()
    if reshuffle and (schedule is not None or isinstance(problem, Noisy)):
        raise ValueError(
            "reshuffle=True needs a problem with rows and a fixed batch_size, got "
            f"{problem!r} and {batch_size!r}. Leave it off to sample with replacement."
        )
    if callable(iterate_weights):
        _check_weights(iterate_weights, steps * epochs)
    elif iterate_weights is not None:
        _checks.positive("iterate_weights", iterate_weights)
        iterate_weights = 1.0  # Only ratios matter.
    return Plan(
        steps, first, int(largest), schedule, reshuffle, _check_metrics(metrics), iterate_weights
    )
