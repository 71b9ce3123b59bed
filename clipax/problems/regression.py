"""Absolute linear regression."""

import jax
import jax.numpy as jnp

from clipax import _checks
from clipax.problems.base import Problem, pytree
from clipax.problems.planted import Planted, check_shape, dot


def absolute_loss(x: jax.Array, example: tuple[jax.Array, jax.Array]) -> jax.Array:
    """|⟨a, x⟩ - b| for one example `(a, b)`, as `from_data` takes it."""
    a, b = example
    return jnp.abs(dot(a, x) - b)


@pytree
class _AbsoluteRegression(Planted):
    noise: float
    real_arguments = ("condition", "noise")
    example_loss = staticmethod(absolute_loss)
    name = "absolute_regression"

    def observe(self, key: jax.Array, clean: jax.Array, noise: jax.Array) -> jax.Array:
        return clean + self.noise * noise


def absolute_regression(
    m: int = 500, n: int = 50, condition: float = 10, noise: float = 0.01
) -> Problem:
    """The paper's regression: minimise the mean of |⟨a_i, x⟩ - b_i|, where b = A·x* + noise.

    A, x* and the start are drawn as for `phase_retrieval`. `gap` and `distance` refer to the
    planted x*, which with noise is not quite the minimiser, so a gap can be negative.

    Args:
        m: The number of measurements.
        n: The number of unknowns.
        condition: The condition number of the scaling of A's columns.
        noise: The standard deviation of the normal noise in b.

    Returns:
        A problem for `clipax.sweep` and `clipax.run`.
    """
    _checks.nonnegative("noise", noise)
    return _AbsoluteRegression(*check_shape(m, n, condition), float(noise))
