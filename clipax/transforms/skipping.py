"""Leaving out the whole of a step whose gradient is a spike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from clipax import _checks
from clipax.thresholds import AdaptiveThreshold
from clipax.transforms import leaves, projection, shards
from clipax.transforms.shards import AxisName
from clipax.transforms.stats import ClipStats
from clipax.transforms.watch import MaxNorm, Watch


# Users store this state, so its fields and this module's name are a format.
class SkipSpikesState(NamedTuple):
    """No field is named `count`, so that `optax.tree.get(state, "count")` finds the inner one."""

    num_updates: jax.Array
    stats: ClipStats
    threshold: Any
    inner_state: optax.OptState


def _select(skip: jax.Array, old: Any, new: Any) -> Any:
    if getattr(new, "dtype", None) == jax.dtypes.float0:
        return new
    new, old = jnp.asarray(new), jnp.asarray(old)
    return jnp.where(skip, old if old.dtype == new.dtype else old.astype(new.dtype), new)


def _step_unless(skip: jax.Array, step: Callable[[], Any], state: Any) -> tuple[Any, Any]:
    """`step()`'s updates and next state. Where `skip`, these are meaningless and `state`.

    Each leaf of the state is chosen as soon as it is made, and the updates are computed from that.
    Chosen afterwards, both versions of every moment would be in memory at once.
    """
    from clipax import _jaxprs  # It loads much of JAX that a training script may not need.

    closed, like = jax.make_jaxpr(step, return_shape=True)()
    structure: Any = jax.tree.structure(like[1])
    old = structure.flatten_up_to(state)
    first = len(closed.jaxpr.outvars) - len(old)
    places = {id(var): i for i, var in enumerate(closed.jaxpr.outvars[first:])}
    chosen = {}

    def apply(eqn: Any, arrays: list[Any]) -> list[Any]:
        results = list(_jaxprs.bind(eqn, arrays))
        for j, i in enumerate(places.get(id(var)) for var in eqn.outvars):
            if i is not None:
                chosen[i] = results[j] = _select(skip, old[i], results[j])
        return results

    out = _jaxprs.evaluate(closed, [], apply)
    new = [
        chosen[i] if i in chosen else _select(skip, old[i], x) for i, x in enumerate(out[first:])
    ]
    return jax.tree.unflatten(jax.tree.structure(like), [*out[:first], *new])


def skip_spikes(
    inner: optax.GradientTransformation, max_norm: MaxNorm, *, axis_name: AxisName = None
) -> optax.GradientTransformationExtraArgs:
    """Skips the step of a whole optimizer when the gradient's norm is too large, or not finite.

    The update is then zero and `inner`'s state stays as it was, bit for bit: no moment decays, no
    weight decays, and its schedules wait. Otherwise `inner` gets the gradient untouched, with all
    extra arguments. In `clip_stats`, `num_clipped` counts the finite steps that were skipped and
    `num_nonfinite` the others. Watch their sum: under a fixed threshold, skips can go on for good.

    Around it, `optax.MultiSteps` needs `should_skip_update_fn=optax.skip_not_finite`.

    Args:
        inner: Any optax optimizer.
        max_norm: The largest norm to accept: a number, a traced scalar, a schedule of the number of
            updates (skipped ones included), or one of `clipax.thresholds`, which follow a lasting
            rise in the norm. A traced or scheduled one that is negative or NaN gives a NaN update.
        axis_name: Inside `shard_map` or `pmap`, the axis or axes over which leaves are split; see
            `global_norm`.

    Returns:
        An optax optimizer. `clipax.clip_stats` reads its state.

    Examples:
        >>> optimizer = clipax.skip_spikes(optax.sgd(0.5), max_norm=10.0)
        >>> first, state = optimizer.update(1e6, optimizer.init(0.0))
        >>> second, state = optimizer.update(4.0, state)
        >>> float(first), float(second), int(clipax.clip_stats(state).num_clipped)
        (0.0, -2.0, 1)
    """
    wrapped = _checks.transformation("inner", inner)
    rule = max_norm.for_skipping() if isinstance(max_norm, AdaptiveThreshold) else max_norm
    watch = Watch(rule, shards.check_axes(axis_name))

    def init(params: optax.Params) -> SkipSpikesState:
        return SkipSpikesState(
            *watch.start(params), watch.like_norm_of(params, wrapped.init(params))
        )

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        _checks.state(state, isinstance(state, SkipSpikesState), "skip_spikes")
        seen = watch.observe(leaves.vector(updates), state[:3])
        valid = ~jnp.isnan(seen.radius)
        skip = ~seen.finite | projection.exceeds(seen.norm, seen.radius) | ~valid
        # A branch would make a GPU wait, so the step is taken and discarded. It is taken on zeros,
        # to keep a NaN out of the derivatives.
        gradient = leaves.map_taking_part(lambda g: jnp.where(skip, 0, g), updates)
        updates, kept = _step_unless(
            skip,
            lambda: wrapped.update(gradient, state.inner_state, params, **extra),
            state.inner_state,
        )
        nothing = _checks.nan_unless(valid, jnp.zeros(()))
        updates = jax.tree.map(lambda x: _select(skip, nothing, x), updates)
        return updates, SkipSpikesState(*seen.memory, kept)

    return optax.GradientTransformationExtraArgs(init, update)
