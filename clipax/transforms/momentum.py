"""The clipped momentum of Mai and Johansson."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from clipax import _checks
from clipax.transforms import leaves, shards
from clipax.transforms.clipping import ClippedMomentumState, ClipState
from clipax.transforms.shards import AxisName
from clipax.transforms.watch import MaxNorm, Watch, value_at


def _check_accumulator(dtype: Any) -> Any:
    if dtype is None:
        return None
    # inject_hyperparams calls jnp.bfloat16 as a schedule, and passes on an array of that dtype.
    dtype = dtype.dtype if isinstance(dtype, jax.Array) else dtype
    try:
        if jnp.issubdtype(jnp.dtype(dtype), jnp.inexact):
            return jax.dtypes.canonicalize_dtype(dtype)
    except TypeError:
        pass
    raise ValueError(
        f"accumulator_dtype must be a float or complex dtype, got {dtype!r}. "
        "Pass one such as jnp.bfloat16, or None for at least float32."
    )


def scale_by_clipped_momentum(
    max_norm: MaxNorm,
    momentum: optax.ScalarOrSchedule = 0.9,
    *,
    accumulator_dtype: DTypeLike | None = None,
    skip_nonfinite: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Averages each gradient into the last direction, then clips the average.

        d_0 = clip(g_0),    d_k = clip(μ_k·d_{k-1} + (1 - μ_k)·g_k)

    The clipped direction is both the output and what is stored. In contrast,
    `optax.chain(clip, optax.trace(μ))` clips before it mixes, and sums instead of averaging.

    Args:
        max_norm: The threshold, as for `clip_by_global_norm_per_step`.
        momentum: The weight μ_k on the past, in [0, 1): a number, a traced scalar or a schedule.
            The paper's β is 1 - μ. A traced or scheduled value out of range gives a NaN update.
        accumulator_dtype: The dtype of the stored direction. By default each parameter's own, but
            at least float32.
        skip_nonfinite: Whether a gradient with a NaN or inf gives a zero update and leaves the
            direction and an adaptive threshold as they were. Schedules advance either way.
            Around it, `optax.MultiSteps` needs `should_skip_update_fn=optax.skip_not_finite`.
        axis_name: Inside `shard_map` or `pmap`, the axis or axes over which leaves are split; see
            `global_norm`.

    Returns:
        An optax transformation. `clipax.clip_stats` reads its state.

    Examples:
        >>> momentum = clipax.scale_by_clipped_momentum(max_norm=2.0, momentum=0.5)
        >>> first, state = momentum.update(10.0, momentum.init(0.0))
        >>> second, state = momentum.update(0.0, state)
        >>> float(first), float(second)
        (2.0, 1.0)
    """
    _checks.flag("skip_nonfinite", skip_nonfinite)
    watch = Watch(max_norm, shards.check_axes(axis_name))
    accumulator = _check_accumulator(accumulator_dtype)
    if not callable(momentum):
        remedy = "Pass the weight on the past, in [0, 1), such as 0.9; 0 turns momentum off."
        _checks.real("momentum", momentum, lambda x: 0 <= x < 1, remedy)

    def zeros(param: Any) -> jax.Array:
        dtype = leaves.precision(param) if accumulator is None else accumulator
        return jnp.zeros_like(param, leaves.dtype_for(param, dtype))

    def init(params: optax.Params) -> ClippedMomentumState:
        direction = watch.like_norm_of(params, jax.tree.map(zeros, params))
        return ClippedMomentumState(direction, ClipState(*watch.start(params)))

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        _checks.state(state, isinstance(state, ClippedMomentumState), "scale_by_clipped_momentum")
        gradient, past = leaves.vector(updates), _beside(updates, state.direction)
        mu = value_at(momentum, state.clip.count, leaves.precision(updates), "momentum")
        valid = (mu >= 0) & (mu < 1)
        mu = jnp.where(valid & (state.clip.count > state.clip.stats.num_nonfinite), mu, 0)

        mix = [_mix(mu, d, g, skip_nonfinite) for d, g in zip(past, gradient, strict=True)]
        direction = watch.clip(seen := watch.observe(mix, state.clip, valid))

        stored = [new.astype(old.dtype) for new, old in zip(direction, past, strict=True)]
        if skip_nonfinite:
            # Storing the NaN of a setting out of range would make every later step a skipped one.
            stored = optax.tree.where(seen.finite & ~jnp.isnan(seen.radius), stored, past)
            direction = [jnp.where(seen.finite, d, 0) for d in direction]
        new = ClippedMomentumState(_put(updates, state.direction, stored), ClipState(*seen.memory))
        return leaves.replace(updates, direction), new

    return optax.GradientTransformationExtraArgs(init, update)


def _mix(mu: jax.Array, past: jax.Array, gradient: jax.Array, guard: bool) -> jax.Array:
    # A complex accumulator of a real parameter holds real numbers.
    past = (past if jnp.iscomplexobj(gradient) else past.real).astype(gradient.dtype)
    mu = mu.astype(gradient.dtype)
    if not guard:
        return mu * past + (1 - mu) * gradient
    # An entry that will be skipped must not reach the derivative with respect to μ.
    finite = jnp.isfinite(gradient)
    return jnp.where(finite, _mix(mu, past, jnp.where(finite, gradient, 0), False), gradient)


def _pairs(updates: Any, direction: Any) -> tuple[list[tuple[Any, bool]], Any]:
    """Each leaf of the direction, with whether its gradient takes part."""
    structure: Any
    stored, structure = jax.tree.flatten(direction, is_leaf=lambda leaf: leaf is None)
    active = map(leaves.takes_part, structure.flatten_up_to(updates))
    return list(zip(stored, active, strict=True)), structure


def _beside(updates: Any, direction: Any) -> list[jax.Array]:
    return [leaf for leaf, active in _pairs(updates, direction)[0] if active]


def _put(updates: Any, direction: Any, new: list[jax.Array]) -> Any:
    (pairs, structure), remaining = _pairs(updates, direction), iter(new)
    return structure.unflatten(next(remaining) if active else leaf for leaf, active in pairs)
