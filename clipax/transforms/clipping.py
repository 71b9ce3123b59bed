"""The clipping transforms of Mai and Johansson, in optax's interface."""

import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from clipax import _checks
from clipax.thresholds import AdaptiveThreshold
from clipax.transforms import leaves, projection
from clipax.transforms.stats import ClipStats

MaxNorm: TypeAlias = optax.ScalarOrSchedule | AdaptiveThreshold


# Users store these states, so their fields are a format: see docs/formats.md.
class ClipState(NamedTuple):
    """The number of updates so far, their statistics, and an adaptive threshold's state."""

    count: jax.Array  # type: ignore[assignment]  # optax's name for it, though tuples have a count
    stats: ClipStats
    threshold: Any


class ClippedMomentumState(NamedTuple):
    """The last clipped direction d, and the state of its clip."""

    direction: optax.Updates
    clip: ClipState


def _at(value: Any, count: jax.Array, dtype: DTypeLike, name: str) -> jax.Array:
    """A number, or a schedule's value at this update."""
    value = jnp.asarray(value(count) if callable(value) else value)
    if value.ndim:
        raise ValueError(f"{name} gave shape {value.shape}. Pass a schedule that returns a scalar.")
    return value.astype(dtype)


def _count_if(condition: jax.Array, count: jax.Array) -> jax.Array:
    return jnp.where(condition, optax.safe_increment(count), count)


def _check_clip(max_norm: MaxNorm, skip_nonfinite: bool) -> None:
    _checks.flag("skip_nonfinite", skip_nonfinite)
    if not callable(max_norm) and not isinstance(max_norm, AdaptiveThreshold):
        remedy = "Pass 0 or more (inf for no clipping), a schedule, or one of clipax.thresholds."
        _checks.real("max_norm", max_norm, lambda x: x >= 0, remedy)


def _init_clip(max_norm: MaxNorm, params: optax.Params) -> ClipState:
    dtype = leaves.precision(params)
    # Each field has its own array, or the state could not be donated.
    stats = ClipStats(*(jnp.zeros((), kind) for kind in (dtype, dtype, jnp.int32, jnp.int32)))
    threshold = max_norm.start(dtype) if isinstance(max_norm, AdaptiveThreshold) else ()
    return ClipState(jnp.zeros((), jnp.int32), stats, threshold)


def _clip(
    vector: projection.Vector,
    state: ClipState,
    max_norm: MaxNorm,
    skip_nonfinite: bool,
    valid_mix: jax.Array | None = None,
) -> tuple[projection.Vector, ClipState, jax.Array]:
    """clip_c(vector), the next state, and whether this update is to be skipped.

    With `valid_mix` the vector is a mix of momentum, and the result is NaN if that was not valid.
    """
    stats, threshold = state.stats, state.threshold
    vector, norm, value = projection.measure(vector, stats.norm.dtype, valid_mix is not None)
    finite = jnp.isfinite(norm.scaled)
    if isinstance(max_norm, AdaptiveThreshold):
        seen = jnp.where(finite, jnp.minimum(value, jnp.finfo(value.dtype).max), 0)
        radius, threshold = optax.tree.where(
            finite, max_norm.observe(threshold, seen), (stats.max_norm, threshold)
        )
    else:
        radius = _at(max_norm, state.count, norm.scaled.dtype, "max_norm")
    valid = radius >= 0 if valid_mix is None else valid_mix & (radius >= 0)
    radius = jnp.where(valid, radius, jnp.nan).astype(norm.scaled.dtype)
    stats = ClipStats(
        norm=value,
        max_norm=radius.astype(value.dtype),
        num_clipped=_count_if(projection.exceeds(norm, radius), stats.num_clipped),
        num_nonfinite=_count_if(~finite, stats.num_nonfinite),
    )
    state = ClipState(optax.safe_increment(state.count), stats, threshold)
    return projection.project(vector, norm, radius), state, ~finite & skip_nonfinite


def _unless(skip: jax.Array, tree: Any) -> Any:
    return leaves.map_taking_part(lambda x: jnp.where(skip, 0, x), tree)


def clip_by_global_norm_per_step(
    max_norm: MaxNorm, *, skip_nonfinite: bool = False
) -> optax.GradientTransformationExtraArgs:
    """Clips the 2-norm of the whole pytree to a threshold that can change at every step.

    Update k turns g_k into min(1, c_k / ‖g_k‖) · g_k.

    | input | output |
    |---|---|
    | norm at or below the threshold | the input, bit for bit |
    | finite, of any size and any float or complex dtype | clipped, each leaf in its own dtype |
    | None, masked, empty, integer and float0 leaves | passed through, outside the norm |
    | a NaN or inf entry | all NaN, or zeros with `skip_nonfinite`; counted |
    | a traced or scheduled threshold that is negative or NaN | all NaN |

    Args:
        max_norm: The threshold c_k: a number, a traced scalar, a schedule, or one of
            `clipax.thresholds`. `inf` turns clipping off.
        skip_nonfinite: Whether a gradient with a NaN or inf gives a zero update.

    Returns:
        An optax transformation. `clipax.clip_stats` reads its state.

    Examples:
        >>> clip = clipax.clip_by_global_norm_per_step(1.0)
        >>> gradient = jnp.array([3e30, 4e30])
        >>> update, _ = clip.update(gradient, clip.init(gradient))
        >>> [round(x, 4) for x in update.tolist()]
        [0.6, 0.8]
    """
    _check_clip(max_norm, skip_nonfinite)

    def init(params: optax.Params) -> ClipState:
        return _init_clip(max_norm, params)

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, ClipState]:
        dtype = leaves.precision(updates)
        gradient = [leaves.widen(g, dtype) for g in leaves.vector(updates)]
        clipped, state, skip = _clip(gradient, state, max_norm, skip_nonfinite)
        return leaves.replace(updates, _unless(skip, clipped) if skip_nonfinite else clipped), state

    return optax.GradientTransformationExtraArgs(init, update)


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

    Returns:
        An optax transformation. `clipax.clip_stats` reads its state.

    Examples:
        >>> momentum = clipax.scale_by_clipped_momentum(max_norm=2.0, momentum=0.5)
        >>> first, state = momentum.update(10.0, momentum.init(0.0))
        >>> second, state = momentum.update(0.0, state)
        >>> float(first), float(second)
        (2.0, 1.0)
    """
    _check_clip(max_norm, skip_nonfinite)
    accumulator = _check_accumulator(accumulator_dtype)
    if not callable(momentum):
        remedy = "Pass the weight on the past, in [0, 1), such as 0.9; 0 turns momentum off."
        _checks.real("momentum", momentum, lambda x: 0 <= x < 1, remedy)

    def zeros(param: Any) -> jax.Array:
        dtype = leaves.precision(param) if accumulator is None else accumulator
        return jnp.zeros_like(param, leaves.dtype_for(param, dtype))

    def init(params: optax.Params) -> ClippedMomentumState:
        return ClippedMomentumState(jax.tree.map(zeros, params), _init_clip(max_norm, params))

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        dtype = leaves.precision(updates)
        structure: Any
        stored, structure = jax.tree.flatten(state.direction, is_leaf=lambda leaf: leaf is None)
        gradient = structure.flatten_up_to(updates)
        active = [i for i, g in enumerate(gradient) if leaves.takes_part(g)]

        mu = _at(momentum, state.clip.count, dtype, "momentum")
        valid = (mu >= 0) & (mu < 1)
        started = state.clip.count > state.clip.stats.num_nonfinite
        mix = [_mix(stored[i], gradient[i], mu, valid & started, skip_nonfinite) for i in active]
        direction, clip, skip = _clip(mix, state.clip, max_norm, skip_nonfinite, valid)

        # Storing the NaN of a setting out of range would make every later step a skipped one.
        keep = skip | jnp.isnan(clip.stats.max_norm)
        for i, d in zip(active, direction, strict=True):
            new = d.astype(stored[i].dtype)
            stored[i] = jnp.where(keep, stored[i], new) if skip_nonfinite else new
        updates = leaves.replace(updates, _unless(skip, direction) if skip_nonfinite else direction)
        return updates, ClippedMomentumState(structure.unflatten(stored), clip)

    return optax.GradientTransformationExtraArgs(init, update)


def _mix(past: jax.Array, gradient: Any, mu: jax.Array, wanted: jax.Array, guard: bool) -> Any:
    """μ·past + (1 - μ)·gradient where `wanted`, else the gradient."""
    gradient = leaves.widen(jnp.asarray(gradient), mu.dtype)
    # A complex accumulator of a real parameter holds real numbers.
    past = (past if jnp.iscomplexobj(gradient) else past.real).astype(gradient.dtype)
    mu = jnp.where(wanted, mu, 0).astype(gradient.dtype)
    if not guard:
        return mu * past + (1 - mu) * gradient
    # An entry that will be skipped must not reach the derivative with respect to μ.
    finite = jnp.isfinite(gradient)
    return jnp.where(finite, mu * past + (1 - mu) * jnp.where(finite, gradient, 0), gradient)


def _scale_by_learning_rate(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Like optax's, but it keeps each leaf's dtype and lets integer and float0 leaves pass."""
    if not callable(learning_rate):
        remedy = "Pass a finite number or a schedule."
        _checks.real("learning_rate", learning_rate, math.isfinite, remedy)

    def init(params: optax.Params) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(jnp.zeros((), jnp.int32))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        dtype = leaves.precision(updates)
        step = -_at(learning_rate, state.count, dtype, "learning_rate")
        updates = leaves.map_taking_part(
            lambda d: step.astype(leaves.dtype_for(d, dtype)) * leaves.widen(d, dtype), updates
        )
        return updates, optax.ScaleByScheduleState(optax.safe_increment(state.count))

    return optax.GradientTransformation(init, update)


def clipped_sgd(
    learning_rate: optax.ScalarOrSchedule, max_norm: MaxNorm, *, skip_nonfinite: bool = False
) -> optax.GradientTransformationExtraArgs:
    """Clipped stochastic gradient descent: x_{k+1} = x_k - α_k·clip(g_k).

    Args:
        learning_rate: The step size α_k: a number, a traced scalar or a schedule.
        max_norm: The threshold, as for `clip_by_global_norm_per_step`.
        skip_nonfinite: Whether a gradient with a NaN or inf gives a zero update.

    Returns:
        An optax optimizer.

    Examples:
        >>> optimizer = clipax.clipped_sgd(learning_rate=0.5, max_norm=1.0)
        >>> update, _ = optimizer.update(8.0, optimizer.init(0.0))
        >>> float(update)
        -0.5
    """
    return optax.chain(
        clip_by_global_norm_per_step(max_norm, skip_nonfinite=skip_nonfinite),
        _scale_by_learning_rate(learning_rate),
    )


def clipped_heavy_ball(
    learning_rate: optax.ScalarOrSchedule,
    max_norm: MaxNorm,
    momentum: optax.ScalarOrSchedule = 0.9,
    *,
    accumulator_dtype: DTypeLike | None = None,
    skip_nonfinite: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Clipped stochastic heavy ball: x_{k+1} = x_k - α_k·d_k, d_k from `scale_by_clipped_momentum`.

    `max_norm=inf` and `momentum=0` turn the two parts off, so SGD, heavy ball and their clipped
    forms are four points of one grid.

    Args:
        learning_rate: The step size α_k: a number, a traced scalar or a schedule. Coming from
            `optax.sgd` with momentum, divide its learning rate by 1 - momentum.
        max_norm: The threshold, as for `clip_by_global_norm_per_step`.
        momentum: The weight on the past, in [0, 1).
        accumulator_dtype: The dtype of the stored direction; by default at least float32.
        skip_nonfinite: Whether a gradient with a NaN or inf gives a zero update and is forgotten.

    Returns:
        An optax optimizer.

    Examples:
        >>> optimizer = clipax.clipped_heavy_ball(0.1, max_norm=1.0, momentum=0.5)
        >>> x = jnp.array(5.0)
        >>> state = optimizer.init(x)
        >>> for _ in range(10):
        ...     update, state = optimizer.update(x**3, state)
        ...     x = optax.apply_updates(x, update)
        >>> round(float(x), 3)
        4.0

    References:
        Mai and Johansson (ICML 2021), Stability and Convergence of Stochastic Gradient Clipping:
        Beyond Lipschitz Continuity and Smoothness.
    """
    return optax.chain(
        scale_by_clipped_momentum(
            max_norm, momentum, accumulator_dtype=accumulator_dtype, skip_nonfinite=skip_nonfinite
        ),
        _scale_by_learning_rate(learning_rate),
    )
