"""One run as a pure function."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from clipax import _checks
from clipax.engine import stepping
from clipax.engine.plan import make_plan
from clipax.problems.base import Problem


class RunResult(NamedTuple):
    """What `clipax.run` returns. Read it by field name: a later release may add fields.

    Attributes:
        loss: The full objective at the start and after each epoch; inf once diverged.
        params: The final parameters; NaN if diverged.
        gap: The loss less that of the reference solution, or None without one.
        distance: The distance to the reference solution, or None without one.
        diverged: Whether the loss or a parameter was ever not finite at the end of an epoch.
        metrics: Your own metrics and a network's, by name, each shaped like `loss`.
        model_state: A network's final collections other than its parameters, or None.
        sampled_params: The iterate drawn with `iterate_weights`, or None.
        sampled_step: Its index, from 1 to the number of steps (0 if diverged), or None.
    """

    loss: jax.Array
    params: Any
    gap: jax.Array | None
    distance: jax.Array | None
    diverged: jax.Array
    metrics: dict[str, jax.Array]
    model_state: Any
    sampled_params: Any
    sampled_step: jax.Array | None


jax.export.register_namedtuple_serialization(RunResult, serialized_name="clipax.RunResult")


def _as_key(key: Any) -> jax.Array:
    if hasattr(key, "dtype"):
        if key.dtype == jnp.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return key
    raise TypeError(f"key must be one JAX random key, got {key!r}. Pass jax.random.key(seed).")


def run(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    key: jax.Array,
    *,
    epochs: int,
    batch_size: int | optax.Schedule = 1,
    reshuffle: bool = False,
    metrics: Mapping[str, Callable[[stepping.Snapshot], Any]] | None = None,
    iterate_weights: optax.ScalarOrSchedule | None = None,
) -> RunResult:
    """One run as a pure function, for your own `jit`, `vmap`, `grad` or `jax.export`.

    With `jax.random.key(seed)` it is the run that `clipax.sweep` makes for that seed.

    Args:
        problem: What to minimise, from `clipax.problems`.
        optimizer: Any optax transformation.
        key: It fixes the instance, the starting point and the samples.
        epochs: How many epochs of `ceil(m / batch_size)` steps to run.
        batch_size: As for `clipax.sweep`.
        reshuffle: As for `clipax.sweep`.
        metrics: As for `clipax.sweep`.
        iterate_weights: As for `clipax.sweep`.

    Returns:
        A `RunResult`.

    Examples:
        The derivative of the final loss with respect to the threshold:

        >>> def final_loss(max_norm):
        ...     optimizer = clipax.clipped_sgd(0.5, max_norm)
        ...     problem = clipax.problems.quartic(x0=2.0)
        ...     return clipax.run(problem, optimizer, jax.random.key(0), epochs=2).loss[-1]
        >>> round(float(jax.grad(final_loss)(1.0)), 3)
        -2.0
    """
    epochs = _checks.integer("epochs", epochs)
    plan = make_plan(problem, epochs, batch_size, reshuffle, metrics, iterate_weights)
    transform = stepping.as_optimizer(optimizer, "optimizer")

    def record(seed: stepping.Seed, state: stepping.State, epoch: Any, problem: Problem) -> Any:
        state, measures = stepping.observe(problem, seed, state)
        own = stepping.user_metrics(problem, plan, seed, state, epoch)
        return state, stepping.merge(measures, own)

    @jax.jit
    def whole_run(problem: Problem, key: jax.Array) -> RunResult:
        def one_epoch(state: stepping.State, epoch: jax.Array) -> Any:
            draws = stepping.draw(problem, plan, seed, epoch)

            def one_step(index: jax.Array, state: stepping.State) -> stepping.State:
                feed = stepping.feed(problem, plan, seed, draws, epoch, index)
                return stepping.step(problem, transform, state, feed)

            return record(seed, lax.fori_loop(0, plan.steps, one_step, state), epoch, problem)

        seed, point = stepping.begin(problem, key)
        state, first = record(seed, stepping.start(plan, transform, point), 0, problem)
        state, later = lax.scan(one_epoch, state, jnp.arange(1, epochs + 1, dtype=jnp.int32))
        values = jax.tree.map(jnp.append, first, later)
        loss, gap, distance = (values.pop(name, None) for name in stepping.ERRORS)
        sampled = state.sampled[:2] if state.sampled else (None, None)
        return RunResult(
            loss, state.params, gap, distance, state.diverged, values, state.model_state, *sampled
        )

    return whole_run(problem, _as_key(key))
