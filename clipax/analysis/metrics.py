"""Ready-made functions for the `metrics` of a run or a sweep."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from clipax import _checks
from clipax.analysis import moreau
from clipax.engine.step.records import Snapshot
from clipax.transforms.stats import clip_stats, find_stats


def clipped_share(snapshot: Snapshot) -> jax.Array:
    """A metric: the share of all steps so far that a clipax transform clipped, or skipped.

    It is 0 for an optimizer that keeps no `ClipStats`, so it can be recorded beside one that does.
    That includes `clip_by_global_norm`, ours and optax's: to count, use
    `clip_by_global_norm_per_step`.

    Examples:
        >>> clipax.run(
        ...     clipax.problems.quartic(x0=1.5),
        ...     clipax.clipped_sgd(1.0, max_norm=1.0),
        ...     jax.random.key(0),
        ...     epochs=2,
        ...     metrics={"clipped": clipax.analysis.clipped_share},
        ... ).metrics["clipped"].tolist()
        [0.0, 1.0, 0.5]
    """
    if not find_stats(snapshot.opt_state):
        return jnp.zeros(())
    return clip_stats(snapshot.opt_state).num_clipped / jnp.maximum(snapshot.step, 1)


@dataclasses.dataclass(frozen=True)
class _Stationarity:
    rho: float | Callable[[Snapshot], jax.Array]
    smoothing: float | None
    steps: int

    def __call__(self, snapshot: Snapshot) -> dict[str, jax.Array]:
        rho = self.rho(snapshot) if callable(self.rho) else self.rho
        objective, params = snapshot.objective, snapshot.params
        return moreau.envelope_gradient(
            objective, params, rho, self.smoothing, self.steps
        )._asdict()


def stationarity(
    rho: float | Callable[[Snapshot], jax.Array],
    *,
    smoothing: float | None = None,
    steps: int = 1024,
) -> Callable[[Snapshot], dict[str, jax.Array]]:
    """A metric: `moreau_gradient_norm`, recorded as `<name>.norm` and `<name>.error`.

    Each value costs about `steps` passes over the data, so thin a sweep's `record` with it.

    Args:
        rho: A weak-convexity constant, or a function from the snapshot to one, such as
            `lambda snapshot: weak_convexity(snapshot.instance["a"])`.
        smoothing: The envelope's λ, below 1/ρ. By default 1/(2ρ).
        steps: About how many full subgradients to spend on each value.

    Returns:
        A function for `metrics`.
    """
    if not callable(rho):
        moreau.check_envelope(rho, smoothing)
    elif smoothing is not None:
        _checks.positive("smoothing", smoothing)
    return _Stationarity(rho, smoothing, _checks.integer("steps", steps))
