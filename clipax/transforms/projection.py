"""The projection of a list of arrays onto a ball, given their norm."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from clipax._checks import nan_unless
from clipax.transforms.norms import Norm, Vector, inner, times, unit
from clipax.transforms.shards import Axes


def exceeds(norm: Norm, radius: jax.Array) -> jax.Array:
    """Whether a finite vector lies outside the ball."""
    return (norm.scaled > radius * norm.scale) & (norm.scaled < jnp.inf)


def _ratio(norm: Norm, radius: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two factors, neither above 1, whose product is min(1, radius / norm)."""
    outside = exceeds(norm, radius)
    radius = jnp.where(outside, radius, 1)
    scaled, scale = (jnp.where(outside, x, 1) for x in norm)
    ratio = radius * scale / scaled
    whole = (ratio > 2.0**32 * jnp.finfo(ratio.dtype).tiny) | (radius == 0)
    root = jnp.sqrt(jnp.where(whole, 1, radius)) * (jnp.sqrt(scale) * lax.rsqrt(scaled))
    return jnp.where(whole, ratio, root), jnp.where(whole, 1, root)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def project(axes: Axes, vector: Vector, norm: Norm, radius: jax.Array) -> Vector:
    """min(1, radius / ‖vector‖) · vector; all NaN unless it is finite and radius ≥ 0."""
    valid = (norm.scaled < jnp.inf) & (radius >= 0)
    first, second = _ratio(norm, radius)
    first = nan_unless(valid, first)
    # Even multiplying by 1 would flush subnormal entries to zero.
    inside = valid & ~exceeds(norm, radius)
    return [jnp.where(inside, x, times(x, first, second)) for x in vector]


@project.defjvp
def _project_jvp(axes: Axes, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    """With u the unit vector: (radius / norm) · (dv - u·<u, dv>) + u · dradius, or dv inside."""
    (vector, norm, radius), (d_vector, _, d_radius) = primals, tangents
    if not vector:
        return [], []
    direction = unit(vector, norm, exceeds(norm, radius))
    along = inner(direction, d_vector, axes)
    factors = (*_ratio(norm, radius), (radius != 0).astype(radius.dtype))
    return project(axes, vector, norm, radius), [
        times(dx - times(u, along), *factors) + times(u, d_radius)
        for u, dx in zip(direction, d_vector, strict=True)
    ]
