"""What a clipping transform has seen, read from an optimizer's state."""

from typing import NamedTuple

import jax
import optax


class ClipStats(NamedTuple):
    """Statistics of a clipping transform. All are 0 before the first update.

    Attributes:
        norm: The last norm before clipping: of the gradient or, with momentum, of the mix.
        max_norm: The last threshold.
        num_clipped: How many updates were finite and above their threshold, and so were clipped,
            or skipped by `skip_spikes`.
        num_nonfinite: How many updates held a NaN or an inf.
    """

    norm: jax.Array
    max_norm: jax.Array
    num_clipped: jax.Array
    num_nonfinite: jax.Array


def find_stats(opt_state: optax.OptState) -> list[tuple[jax.tree_util.KeyPath, ClipStats]]:
    nodes = jax.tree.leaves_with_path(opt_state, is_leaf=lambda x: isinstance(x, ClipStats))
    return [(path, node) for path, node in nodes if isinstance(node, ClipStats)]


def clip_stats(opt_state: optax.OptState) -> ClipStats:
    """Finds the statistics of the one clipax transform inside any nesting of chains and wrappers.

    It works under `jit` and `vmap`.

    Args:
        opt_state: An optimizer's state, or any pytree that holds it.

    Returns:
        The transform's `ClipStats`.

    Raises:
        ValueError: If the state holds no clipax transform, or several.

    Examples:
        >>> optimizer = optax.chain(clipax.clip_by_global_norm_per_step(1.0), optax.adam(0.1))
        >>> gradient = jnp.array([3.0, 4.0])
        >>> _, state = optimizer.update(gradient, optimizer.init(gradient))
        >>> stats = clipax.clip_stats(state)
        >>> float(stats.norm), int(stats.num_clipped)
        (5.0, 1)
    """
    found = find_stats(opt_state)
    if not found:
        raise ValueError(
            f"opt_state, a {type(opt_state).__name__}, holds no clipax state with statistics. Pass "
            "the state of an optimizer with a transform such as clip_by_global_norm_per_step."
        )
    if len(found) > 1:
        # A wrapper's state holds others too, so there the statistics themselves are named.
        paths = [
            path if sum(x[: len(path) - 1] == path[:-1] for x, _ in found) > 1 else path[:-1]
            for path, _ in found
        ]
        calls = [f"clip_stats(opt_state{jax.tree_util.keystr(path)})" for path in paths]
        raise ValueError(
            f"opt_state holds {len(found)} clipax states. Choose one: {' or '.join(calls)}."
        )
    # Flax's NNX wraps each array of a state in a variable.
    return ClipStats(*jax.tree.leaves(found[0][1]))
