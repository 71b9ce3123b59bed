"""The parts of one run: its start, its samples, one step, and what it records.

`run` and every layout of `sweep` are loops around these functions.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from clipax.engine import xla_cpu
from clipax.engine.plan import Plan
from clipax.problems.base import Problem, split_key, take

ERRORS = ("loss", "gap", "distance")
OTHER_RESULTS = ("diverged", "params", "model_state", "sampled_params", "sampled_step")


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A run at the end of an epoch, as the functions in `metrics` receive it.

    Attributes:
        params: The parameters.
        model_state: A network's other collections, or None.
        opt_state: The optimizer's state.
        step: The number of updates so far.
        instance: What the run's seed generated; see `Problem.instance`.
    """

    params: Any
    model_state: Any
    opt_state: optax.OptState
    step: jax.Array
    instance: dict[str, jax.Array]
    _problem: Problem

    def objective(self, params: Any) -> jax.Array:
        """The full objective of this run's instance, at any parameters."""
        return self._problem._measure(self.instance, params, self.model_state)["loss"]


class Seed(NamedTuple):
    """What all runs of one seed share."""

    instance: dict[str, jax.Array]
    key: jax.Array


class Sampled(NamedTuple):
    """The iterate that leads the draw so far."""

    params: Any
    step: jax.Array
    arrival: jax.Array


class State(NamedTuple):
    params: Any
    model_state: Any
    opt_state: optax.OptState
    sampled: Sampled | None
    diverged: jax.Array


class Draws(NamedTuple):
    """The random numbers of one epoch."""

    samples: jax.Array
    arrivals: jax.Array | None
    key: jax.Array | None


class Feed(NamedTuple):
    """What one step takes that depends on the seed alone."""

    examples: Any
    weights: jax.Array | None
    key: jax.Array | None
    arrival: tuple[jax.Array, jax.Array] | None


def as_optimizer(value: Any, subject: str) -> optax.GradientTransformationExtraArgs:
    if isinstance(value, optax.MultiSteps):
        value = optax.GradientTransformationExtraArgs(value.init, value.update)
    if not isinstance(value, optax.GradientTransformation):
        raise TypeError(
            f"{subject} must be an optax transformation, got {value!r}. Use one such as "
            "clipax.clipped_sgd(0.1, 1.0) or optax.adam(1e-3)."
        )
    return optax.with_extra_args_support(value)


def in_dtypes_of(old: Any, new: Any) -> Any:
    """`new` in the dtypes of `old`: a traced float32 step size must not widen a bfloat16 state."""

    def cast(before: Any, after: Any) -> Any:
        dtype = jnp.asarray(before).dtype
        return after if jnp.issubdtype(dtype, jax.dtypes.prng_key) else jnp.asarray(after, dtype)

    return jax.tree.map(cast, old, new)


def begin(problem: Problem, key: jax.Array) -> tuple[Seed, Any]:
    """What a key fixes: the `Seed`, and the starting parameters and model state."""
    instance_key, start_key, sample_key = split_key(key)
    return Seed(problem._generate(instance_key), sample_key), problem._init(start_key)


def start(plan: Plan, optimizer: optax.GradientTransformation, point: Any) -> State:
    params, model_state = in_dtypes_of(point, point)
    sampled = None
    if plan.iterate_weights is not None:
        sampled = Sampled(params, jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, jnp.float32))
    state = State(params, model_state, optimizer.init(params), sampled, jnp.zeros((), bool))
    return in_dtypes_of(state, state)


def draw(problem: Problem, plan: Plan, seed: Seed, epoch: jax.Array) -> Draws:
    key = jax.random.fold_in(seed.key, epoch)
    shape = (plan.steps, plan.batch_size)
    if plan.reshuffle:
        # A last batch that comes up short is filled from the start of the order.
        order = jax.random.permutation(key, jnp.arange(problem.size, dtype=jnp.int32))
        samples = jnp.resize(order, shape)
    else:
        samples = problem._draw(key, shape)
    # Epochs stop short of 2**31, so these keys are no epoch's own.
    other = jax.random.fold_in(seed.key, jnp.uint32(2**31) + jnp.uint32(epoch))
    arrival_key, step_key = jax.random.split(other)
    arrivals = jax.random.exponential(arrival_key, (plan.steps,), jnp.float32)
    return Draws(
        samples,
        None if plan.iterate_weights is None else arrivals,
        step_key if problem._random or plan.batch_schedule is not None else None,
    )


def feed(
    problem: Problem, plan: Plan, seed: Seed, draws: Draws, epoch: jax.Array, index: jax.Array
) -> Feed:
    """The input of step `index`, from 0, of `epoch`, from 1."""
    count = jnp.int32(epoch - 1) * plan.steps + jnp.int32(index)
    samples, weights, key, arrival = take(draws.samples, index), None, None, None
    if draws.key is not None:
        batch_key, key = jax.random.split(jax.random.fold_in(draws.key, index))
    if plan.batch_schedule is not None:
        size = jnp.asarray(plan.batch_schedule(count), jnp.int32)
        extra = problem._draw(batch_key, (plan.max_batch_size - plan.batch_size,))
        slots = jnp.arange(plan.max_batch_size, dtype=jnp.int32)
        # Idle slots repeat live samples, since a weight of 0 would not cancel a stranger's inf.
        samples = jnp.concatenate([samples, extra])[slots % size]
        weights = jnp.where(slots < size, 1 / size.astype(float), 0)
    if draws.arrivals is not None:
        # Of exponential arrivals with rates α_k, the k-th is first with probability α_k / Σα.
        rate = plan.iterate_weights(count) if callable(plan.iterate_weights) else 1.0
        arrival = count + 1, take(draws.arrivals, index) / jnp.asarray(rate, jnp.float32)
    examples = problem._examples(seed.instance, samples)
    return Feed(examples, weights, key if problem._random else None, arrival)


def step(
    problem: Problem, optimizer: optax.GradientTransformationExtraArgs, state: State, feed: Feed
) -> State:
    def loss(params: Any) -> tuple[jax.Array, Any]:
        return problem._loss(params, state.model_state, feed.examples, feed.weights, feed.key)

    differentiate = jax.value_and_grad(loss, has_aux=True)
    (value, model_state), gradient = xla_cpu.with_fast_convolutions(differentiate, state.params)
    # For complex parameters the direction of descent is the conjugate of what JAX returns.
    gradient = jax.tree.map(jnp.conj, gradient)
    updates, opt_state = optimizer.update(
        gradient,
        state.opt_state,
        state.params,
        value=value,
        grad=gradient,
        value_fn=lambda params: loss(params)[0],
    )
    params = optax.apply_updates(state.params, updates)
    sampled = state.sampled
    if sampled is not None and feed.arrival is not None:
        entrant = Sampled(params, *feed.arrival)
        sampled = optax.tree.where(entrant.arrival < sampled.arrival, entrant, sampled)
    return in_dtypes_of(state, State(params, model_state, opt_state, sampled, state.diverged))


def observe(problem: Problem, seed: Seed, state: State) -> tuple[State, dict[str, jax.Array]]:
    """The problem's own measures. A run that is not finite is marked as diverged for good."""
    values = xla_cpu.with_fast_convolutions(
        lambda params: problem._measure(seed.instance, params, state.model_state), state.params
    )
    finite = [jnp.isfinite(x).all() for x in jax.tree.leaves((values["loss"], state.params))]
    diverged = state.diverged | ~jnp.stack(finite).all()
    # NaN parameters make a diverged run's result the same whether or not it is stepped further.
    params, model_state, sampled = jax.tree.map(
        lambda x: jnp.where(diverged, jnp.nan, x) if jnp.issubdtype(x.dtype, jnp.inexact) else x,
        (state.params, state.model_state, state.sampled and state.sampled.params),
    )
    if state.sampled is not None:
        sampled = Sampled(
            sampled, jnp.where(diverged, 0, state.sampled.step), state.sampled.arrival
        )
    return State(params, model_state, state.opt_state, sampled, diverged), {
        name: jnp.where(diverged, lost_value(name), value) for name, value in values.items()
    }


def lost_value(name: str) -> float:
    """What a diverged run records: inf for an error, NaN for what might be better when higher."""
    return jnp.inf if name in (*ERRORS, "train_loss", "test_loss") else jnp.nan


def user_metrics(
    problem: Problem, plan: Plan, seed: Seed, state: State, epoch: jax.Array
) -> dict[str, jax.Array]:
    count = jnp.int32(epoch) * plan.steps
    snapshot = Snapshot(
        state.params, state.model_state, state.opt_state, count, seed.instance, problem
    )
    values = {}
    for name, metric in plan.metrics:
        out = metric(snapshot)
        parts = {f"{name}.{k}": x for k, x in out.items()} if isinstance(out, dict) else {name: out}
        for label, value in parts.items():
            number = isinstance(value, jax.Array | np.ndarray | np.generic | int | float)
            if not number or jnp.ndim(value) or jnp.iscomplexobj(value):
                raise ValueError(
                    f"metrics[{name!r}] must return a real scalar or a dict of them, got "
                    f"{value!r}. Reduce it to one number."
                )
            values[label] = jnp.where(state.diverged, jnp.nan, jnp.asarray(value, float))
    return values


def merge(measures: dict[str, Any], metrics: dict[str, Any]) -> dict[str, Any]:
    for name in metrics:
        if name in (*measures, *ERRORS, "seed", "epoch", "optimizer") or (
            name.partition(".")[0] in OTHER_RESULTS
        ):
            raise ValueError(f"metrics has the name {name!r}, which results use. Choose another.")
    return {**measures, **metrics}
