"""Thresholds that adapt to the norms seen. Pass one as `max_norm` to any clipax transform."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from clipax import _checks

__all__ = ["quantile", "zscore"]


class AdaptiveThreshold(abc.ABC):
    """A rule with state.

    It is not callable and has no `init` and `update`, or `optax.inject_hyperparams` would take it
    for a schedule.
    """

    @abc.abstractmethod
    def start(self, dtype: DTypeLike) -> Any:
        """The state before any norm is seen."""

    @abc.abstractmethod
    def observe(self, state: Any, norm: jax.Array) -> tuple[jax.Array, Any]:
        """The threshold for this finite norm, NaN if an argument is out of range, and the state."""

    def for_skipping(self) -> "AdaptiveThreshold":
        """The rule for `skip_spikes`, where a step above the threshold is lost altogether."""
        return self


class QuantileState(NamedTuple):
    """The last norms twice over, with inf in the places not yet filled."""

    by_age: jax.Array
    by_size: jax.Array


@dataclasses.dataclass(frozen=True)
class _Quantile(AdaptiveThreshold):
    q: ArrayLike
    window: int

    def start(self, dtype: DTypeLike) -> QuantileState:
        return QuantileState(*(jnp.full(self.window, jnp.inf, dtype) for _ in range(2)))

    def observe(self, state: QuantileState, norm: jax.Array) -> tuple[jax.Array, QuantileState]:
        # Two shifts keep the window in order, at a small part of the cost of a sort.
        ranked = state.by_size
        ranked = jnp.where(ranked < state.by_age[0], ranked, jnp.append(ranked[1:], jnp.inf))
        before = jnp.append(-jnp.inf, ranked[:-1])
        ranked = jnp.where(ranked < norm, ranked, jnp.maximum(norm, before))

        q = jnp.asarray(self.q, norm.dtype)
        last = jnp.sum(ranked < jnp.inf) - 1
        position = q * last.astype(q.dtype)
        index = jnp.clip(position.astype(last.dtype), 0, jnp.maximum(last - 1, 0))
        low, high = ranked[index], ranked[jnp.minimum(index + 1, last)]
        weight = position - index.astype(q.dtype)
        threshold = jnp.where(weight < 1, low + weight * (high - low), high)
        state = QuantileState(jnp.append(state.by_age[1:], norm), ranked)
        return _checks.nan_unless((q >= 0) & (q <= 1), threshold), state


def quantile(q: ArrayLike, window: int = 1000) -> AdaptiveThreshold:
    """Clips at the q-quantile of the last `window` norms, this step's included.

    The quantile interpolates linearly, like `numpy.quantile`.

    Args:
        q: In [0, 1]. About a share 1 - q of the steps are clipped. Can be traced.
        window: How many norms to remember. The state holds twice as many numbers.

    Returns:
        A value for `max_norm`.

    Examples:
        >>> clip = clipax.clip_by_global_norm_per_step(clipax.thresholds.quantile(0.5))
        >>> state = clip.init(0.0)
        >>> for gradient in (1.0, 2.0, 100.0):
        ...     update, state = clip.update(gradient, state)
        >>> float(update)
        2.0

    References:
        Seetharaman et al. (2020), AutoClip, whose history is unbounded.
    """
    _checks.real("q", q, lambda x: 0 <= x <= 1, "Pass a share in [0, 1]: 0.9, not 90.")
    return _Quantile(q, _checks.integer("window", window))


class ZScoreState(NamedTuple):
    """Running moments, and those of the current streak of warm-up or clipped steps.

    Standard deviations stand in for variances, which overflow where norms do not.
    """

    mean: jax.Array
    std: jax.Array
    streak: jax.Array
    streak_mean: jax.Array
    streak_std: jax.Array


def _mix_std(std: jax.Array, deviation: jax.Array, old: ArrayLike, new: ArrayLike) -> jax.Array:
    """sqrt(old * std² + new * deviation²), without overflow and with finite derivatives at 0."""
    size = jax.lax.stop_gradient(jnp.maximum(std, abs(deviation)))
    # Within these limits the size has a reciprocal that is not flushed to zero.
    tiny = jnp.finfo(size.dtype).tiny
    size = jnp.clip(size, tiny, 1 / tiny)
    square = old * (std / size) ** 2 + new * (deviation / size) ** 2
    return jnp.where(square > 0, size * jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


@dataclasses.dataclass(frozen=True)
class _ZScore(AdaptiveThreshold):
    z: ArrayLike
    decay: ArrayLike
    warmup: ArrayLike
    skipping: bool = False

    def for_skipping(self) -> AdaptiveThreshold:
        return dataclasses.replace(self, skipping=True)

    def start(self, dtype: DTypeLike) -> ZScoreState:
        return ZScoreState(*(jnp.zeros((), dtype) for _ in ZScoreState._fields))

    def observe(self, state: ZScoreState, norm: jax.Array) -> tuple[jax.Array, ZScoreState]:
        z, decay, warmup = (jnp.asarray(x, norm.dtype) for x in (self.z, self.decay, self.warmup))
        warming = state.mean == 0
        excess, spread = norm - state.mean, state.std + 1e-6
        spike = ~warming & (excess > z * spread)
        inverse_score = jnp.where(spike, spread, 0) / jnp.where(spike, excess, 1)
        clipped = jnp.where(spike, state.mean + z * inverse_score * z * state.std, norm)
        mean = decay * state.mean + (1 - decay) * clipped
        std = _mix_std(state.std, clipped - mean, decay, 1 - decay)

        # Welford's recurrence for the mean and population deviation of the streak's own norms.
        streak = state.streak + 1
        share, deviation = 1 / streak, norm - state.streak_mean
        streak_mean = state.streak_mean + share * deviation
        streak_std = _mix_std(state.streak_std, deviation, 1 - share, share * (1 - share))

        # Clipped norms can only shrink a collapsed deviation, so the rule alone would never let go.
        pinned = spike & (streak >= 25) & (self.skipping | (state.std <= 0.01 * state.mean))
        adopt = jnp.where(warming, streak >= warmup, pinned)
        goes_on = (warming | spike) & ~adopt
        threshold = jnp.where(spike, clipped, jnp.maximum(norm, state.mean + z * spread))
        valid = (z > 0) & (decay >= 0) & (decay < 1) & (warmup >= 1)
        return _checks.nan_unless(valid, jnp.where(warming, jnp.inf, threshold)), ZScoreState(
            jnp.where(adopt, streak_mean, jnp.where(warming, 0, mean)),
            jnp.where(adopt, streak_std, jnp.where(warming, 0, std)),
            *(jnp.where(goes_on, x, 0) for x in (streak, streak_mean, streak_std)),
        )


def zscore(z: ArrayLike = 2.5, decay: ArrayLike = 0.97, warmup: int = 25) -> AdaptiveThreshold:
    """Clips norms that lie more than `z` standard deviations above their running mean.

    The first `warmup` norms pass unclipped and give a mean m and a population variance v. Then

        s = (norm - m) / (√v + 1e-6)
        t = m + z²·√v / s  if s > z,  else norm         (the norm after clipping)
        m ← decay·m + (1 - decay)·t
        v ← decay·v + (1 - decay)·(t - m)²

    Two additions keep the threshold from being pinned. A warm-up of zeros starts again. And once
    25 steps in a row have been clipped and √v is under 1% of m, those steps' own norms give m and
    v anew. Under `skip_spikes`, 25 skipped steps in a row are enough.

    Args:
        z: The score above which a norm is a spike. Can be traced.
        decay: The weight on the past in m and v, in [0, 1). Can be traced.
        warmup: The number of steps before clipping starts.

    Returns:
        A value for `max_norm`. `clip_stats` reports `inf` in the warm-up, t on a clipped step, and
            otherwise the norm at which clipping would have begun.

    Examples:
        >>> clip = clipax.clip_by_global_norm_per_step(clipax.thresholds.zscore(warmup=2))
        >>> state = clip.init(0.0)
        >>> for gradient in (1.0, 3.0, 27.0):
        ...     update, state = clip.update(gradient, state)
        >>> round(float(update), 3)
        2.25

    References:
        Bluorion (2025), ZClip. Chain a second clip for its fixed cap.
    """
    _checks.positive("z", z)
    _checks.real("decay", decay, lambda x: 0 <= x < 1, "Pass a number in [0, 1), such as 0.97.")
    if not isinstance(warmup, jax.core.Tracer):
        _checks.integer("warmup", warmup)
    return _ZScore(z, decay, warmup)
