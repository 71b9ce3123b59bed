"""The 2-norm of a list of arrays and the projection onto a ball, over the whole exponent range.

Every array here has at least single precision, and all have the same precision.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

Vector = list[jax.Array]


class Norm(NamedTuple):
    """A norm as `scaled / scale`, which can hold it even where its dtype cannot.

    `scale` is a power of two, and `scaled` is finite if and only if every entry is.
    """

    scaled: jax.Array
    scale: jax.Array


def _total(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms)


def _times(x: jax.Array, *factors: jax.Array) -> jax.Array:
    """Multiplies by real factors one at a time, since their product may be out of range."""
    if jnp.iscomplexobj(x):
        return lax.complex(_times(x.real, *factors), _times(x.imag, *factors))
    return functools.reduce(operator.mul, factors, x)


def _real_parts(vector: Vector) -> Vector:
    return [part for x in vector for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]


def _inner(left: Vector, right: Vector) -> jax.Array:
    return _total(jnp.sum(x * y) for x, y in zip(*map(_real_parts, (left, right)), strict=True))


def _unit(vector: Vector, norm: Norm, wanted: jax.Array) -> Vector:
    """The unit vector where `wanted`, else zeros."""
    inverse = 1 / jnp.where(wanted, norm.scaled, 1)
    return [_times(jnp.where(wanted, x, 0), norm.scale, inverse) for x in vector]


def _square(x: jax.Array, factor: jax.Array) -> jax.Array:
    # Given y * y and a constant x, XLA would square the factor first, and overflow.
    y = x * factor
    return jnp.abs(y * jnp.abs(y))


def _rescaled_squares(vector: Vector, shift: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sums of squares of `vector * shift` and of `vector / shift`."""

    def sums(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        squares = _square(x, shift), _square(x, 1 / shift)
        if x.ndim:
            # XLA on CPU stores the operand of a plain sum, but fuses those of a double one.
            zero = jnp.zeros((), x.dtype)
            squares = lax.reduce(
                squares, (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (x.ndim - 1,)
            )
        return jnp.sum(squares[0]), jnp.sum(squares[1])

    up, down = zip(*map(sums, _real_parts(vector)), strict=True)
    return _total(up), _total(down)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _measure(vector: Vector, temporary: bool) -> tuple[Vector, Norm, jax.Array]:
    squares = _inner(vector, vector)
    exponents = jnp.finfo(squares.dtype).maxexp
    # 2**88 in float32: it brings any sum that fails the next test well inside the range.
    shift = 2.0 ** (exponents * 11 // 16)
    small, large = squares < 2.0 ** (-exponents // 2), squares == jnp.inf
    one = jnp.ones_like(squares)

    def rescale(carry: tuple[jax.Array, jax.Array, Vector]) -> tuple[jax.Array, jax.Array, Vector]:
        # Reading the carry stops XLA from lifting this work out of the loop.
        needed, _, carried = carry
        up, down = _rescaled_squares(carried or vector, jnp.where(needed, shift, one))
        # This changes nothing. But XLA in JAX 0.10 gives a temporary its own memory unless the loop
        # seems to write it, in which case it reuses the donated momentum buffer.
        carried = [jnp.where(down >= 0, x, jnp.nan) for x in carried]
        return jnp.zeros_like(needed), jnp.where(small, up, down), carried

    # The loop runs once at most. Unlike a `cond`, it is skipped under `vmap` too when no member of
    # the batch needs it, so the usual gradient is read only once.
    start = small | large, squares, vector if temporary else []
    _, squares, carried = lax.while_loop(lambda carry: carry[0], rescale, start)
    norm = Norm(jnp.sqrt(squares), jnp.where(small, shift, jnp.where(large, 1 / shift, one)))
    return carried or vector, norm, norm.scaled / norm.scale


@_measure.defjvp
def _measure_jvp(temporary: bool, primals: tuple[Vector], tangents: tuple[Vector]) -> Any:
    # Only the scale comes from the loop, so that higher derivatives never meet it.
    (vector,), (d_vector,) = primals, tangents
    scale = _measure(lax.stop_gradient(vector), False)[1].scale
    squares = _total(jnp.sum(_square(x, scale)) for x in _real_parts(vector))
    smooth = (squares > 0) & (squares < jnp.inf)
    norm = Norm(jnp.where(smooth, jnp.sqrt(jnp.where(smooth, squares, 1)), squares), scale)
    d_value = _inner(_unit(vector, norm, smooth), d_vector)
    d_norm = Norm(d_value * scale, jnp.zeros_like(scale))
    return (vector, norm, norm.scaled / scale), (d_vector, d_norm, d_value)


@functools.partial(jax.jit, static_argnums=(1, 2))
def measure(vector: Vector, dtype: DTypeLike, temporary: bool) -> tuple[Vector, Norm, jax.Array]:
    """The vector to use from here on, its norm, and that as one number, inf if it does not fit.

    `temporary` says that the vector was computed for this step alone and may be overwritten.
    """
    if not vector:
        return [], Norm(jnp.zeros((), dtype), jnp.ones((), dtype)), jnp.zeros((), dtype)
    vector, norm, value = _measure(vector, temporary)
    return vector, norm, value.astype(dtype)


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


@jax.custom_jvp
def project(vector: Vector, norm: Norm, radius: jax.Array) -> Vector:
    """min(1, radius / ‖vector‖) · vector; all NaN unless it is finite and radius ≥ 0."""
    valid = (norm.scaled < jnp.inf) & (radius >= 0)
    first, second = _ratio(norm, radius)
    first = jnp.where(valid, first, jnp.nan)
    # Even multiplying by 1 would flush subnormal entries to zero.
    inside = valid & ~exceeds(norm, radius)
    return [jnp.where(inside, x, _times(x, first, second)) for x in vector]


@project.defjvp
def _project_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    """With u the unit vector: (radius / norm) · (dv - u·<u, dv>) + u · dradius, or dv inside."""
    (vector, norm, radius), (d_vector, _, d_radius) = primals, tangents
    if not vector:
        return [], []
    unit = _unit(vector, norm, exceeds(norm, radius))
    along = _inner(unit, d_vector)
    factors = (*_ratio(norm, radius), (radius != 0).astype(radius.dtype))
    return project(vector, norm, radius), [
        _times(dx - _times(u, along), *factors) + _times(u, d_radius)
        for u, dx in zip(unit, d_vector, strict=True)
    ]
