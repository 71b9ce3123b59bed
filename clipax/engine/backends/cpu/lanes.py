"""A `vmap` that keeps the mapped axis last, where XLA's CPU back end can vectorise over it.

`jax.vmap(in_axes=-1)` moves the axis back to the front at the first broadcast or dot. This pass
walks the function's jaxpr instead. It has rules for what an optimizer step is mostly made of and
hands any other equation to `jax.vmap`, so it is right for every function and fast for those.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from clipax import _jaxprs
from clipax.engine.step import trees

ELEMENTWISE = frozenset(
    """abs add add_any and atan2 ceil clamp complex conj convert_element_type copy cos cosh div eq
    erf exp exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p log2 logistic lt max min
    mul ne neg not one_minus_square or pow real rem round rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
REDUCTIONS = frozenset({"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"})
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class _Value(NamedTuple):
    """An array, whether it has the trailing axis of runs, and its factors if it is a product."""

    array: Any
    mapped: bool
    factors: tuple[jax.Array, ...] = ()


def _stored(x: jax.Array) -> jax.Array:
    """Each run's number, computed once. XLA would work it out again for each row and each use."""
    return lax.optimization_barrier(x)


def _spread(value: _Value, shape: Sequence[int], lanes: int) -> jax.Array:
    """A scalar, or an array that broadcasts to `shape`, as an array of `(*shape, lanes)`."""
    rank = jnp.ndim(value.array) - value.mapped
    axes = (*range(rank), len(shape)) if value.mapped else tuple(range(rank))
    array = (
        _stored(value.array) if value.mapped and not rank and math.prod(shape) > 1 else value.array
    )
    return lax.broadcast_in_dim(array, (*shape, lanes), axes)


def _sum_rows(factors: Sequence[jax.Array]) -> jax.Array:
    """The sum over the first axis of a product of arrays of shape (rows,) or (rows, lanes).

    Left to itself, LLVM vectorises some of these sums down the rows, with a scalar load for each
    entry. An explicit loop over rows leaves it only the lanes.
    """
    rows = len(factors[0])
    # By 25 rows to a turn, LLVM gives up vectorising.
    stride = rows if rows <= 10 else min(range(10, 5, -1), key=lambda n: rows % n)
    whole = rows - rows % stride

    def add_block(total: jax.Array, start: Any, count: int) -> jax.Array:
        # One slice for the block, since each slice pays for a clamp of its index.
        blocks = [
            lax.dynamic_slice_in_dim(x, start, count, allow_negative_indices=False) for x in factors
        ]
        terms = (
            functools.reduce(jnp.multiply, (lax.index_in_dim(x, i, keepdims=False) for x in blocks))
            for i in range(count)
        )
        return total + functools.reduce(jnp.add, terms) if count else total

    total = jnp.zeros(max(x.shape[1:] for x in factors), factors[0].dtype)
    total = add_block(total, whole, rows - whole)
    if rows == stride:
        return _stored(add_block(total, 0, rows))
    return lax.fori_loop(0, rows // stride, lambda i, t: add_block(t, i * stride, stride), total)


def _sum(value: _Value, axes: Sequence[int]) -> jax.Array:
    x = value.array
    if len(axes) < x.ndim - 1 or not axes or not x.size or x.dtype.itemsize < 4:
        return lax.reduce_sum(x, tuple(axes))
    return _sum_rows([factor.reshape(-1, x.shape[-1]) for factor in value.factors or (x,)])


def _dot(eqn: core.JaxprEqn, values: list[_Value], lanes: int) -> jax.Array | None:
    """An inner or outer product of vectors, or None for any other dot."""
    out, (contracted, batch) = _jaxprs.types(eqn.outvars)[0], eqn.params["dimension_numbers"]
    left, right = _jaxprs.types(eqn.invars)
    if batch[0] or out.dtype.itemsize < 4 or not (left.size and right.size):
        return None
    values = [_Value(value.array.astype(out.dtype), value.mapped) for value in values]
    if not contracted[0]:
        column, line = (_stored(x.array) if x.mapped else x.array[..., None] for x in values)
        return jnp.expand_dims(column, tuple(range(left.ndim, out.ndim))) * jnp.expand_dims(
            line, tuple(range(left.ndim))
        )
    if left.ndim == right.ndim == 1:
        return _sum_rows([value.array for value in values])
    return None


def _reduce(eqn: core.JaxprEqn, values: list[_Value], lanes: int) -> list[jax.Array]:
    """A general reduction of vectors, row by row for the same reason as `_sum_rows`."""
    count, shape = len(values) // 2, _jaxprs.types(eqn.invars)[0].shape
    operands = [_spread(value, shape, lanes) for value in values[:count]]

    def add_row(i: jax.Array, totals: list[jax.Array]) -> list[jax.Array]:
        inputs = [_Value(x, True) for x in (*totals, *(trees.at(x, i) for x in operands))]
        return [_spread(x, (), lanes) for x in _evaluate(eqn.params["jaxpr"], inputs, lanes)]

    return lax.fori_loop(0, shape[0], add_row, [_spread(x, (), lanes) for x in values[count:]])


def _while(eqn: core.JaxprEqn, values: list[_Value], lanes: int) -> list[jax.Array]:
    """Loops while any run goes on, holding still those that have stopped."""
    n_cond, n_body = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    shapes = [out.shape for out in _jaxprs.types(eqn.outvars)]

    def spread(carry: list[_Value]) -> list[jax.Array]:
        return [_spread(value, shape, lanes) for value, shape in zip(carry, shapes, strict=True)]

    def going(carry: list[jax.Array]) -> jax.Array:
        inputs = [*values[:n_cond], *(_Value(x, True) for x in carry)]
        return _spread(_evaluate(eqn.params["cond_jaxpr"], inputs, lanes)[0], (), lanes)

    def body(carry: list[jax.Array]) -> list[jax.Array]:
        inputs = [*values[n_cond : n_cond + n_body], *(_Value(x, True) for x in carry)]
        new, goes = spread(_evaluate(eqn.params["body_jaxpr"], inputs, lanes)), going(carry)
        return [
            lax.select(jnp.broadcast_to(goes, x.shape), x, old)
            for x, old in zip(new, carry, strict=True)
        ]

    return lax.while_loop(
        lambda c: jnp.max(_stored(going(c).astype(jnp.int32))) > 0,
        body,
        spread(values[n_cond + n_body :]),
    )


def _inverse(x: jax.Array) -> tuple[_Value, _Value]:
    """Two factors that divide by x, ten times as fast as dividing. One alone could underflow."""
    part = jnp.where(jnp.abs(x) > 2.0**64, np.float32(0.25), np.float32(1))
    return _Value(1 / (x * part), True), _Value(part, True)


def _power(x: jax.Array, count: jax.Array) -> jax.Array:
    """As in Adam's correction of bias. XLA would call the C library for each lane."""
    log = jnp.where(
        (count == 0) | (jnp.abs(x) == 1), 0, count.astype(x.dtype) * jnp.log(jnp.abs(x))
    )
    size = jnp.where(jnp.abs(log) < 0.5, 1 + jnp.expm1(log), jnp.exp(log))
    return jnp.where((x < 0) & (count & 1 == 1), -size, size)


def _apply(eqn: core.JaxprEqn, values: list[_Value], lanes: int) -> list[jax.Array]:
    """The results, with runs last, of an equation that has a mapped operand."""
    name, params, x = eqn.primitive.name, eqn.params, values[0].array
    shape = _jaxprs.types(eqn.outvars)[0].shape if eqn.outvars else ()
    single = bool(eqn.outvars) and getattr(eqn.outvars[0].aval, "dtype", None) == np.float32
    if name == "div" and single and math.prod(shape) > 1 and not _jaxprs.types(eqn.invars)[1].shape:
        inverse = _inverse(_spread(values[1], (), lanes))
        return [
            functools.reduce(
                jnp.multiply, (_spread(x, shape, lanes) for x in (values[0], *inverse))
            )
        ]
    if name == "pow" and single and _jaxprs.types(eqn.invars)[1].dtype.kind == "i":
        return [_power(*(_spread(value, shape, lanes) for value in values))]
    if name in ELEMENTWISE:
        return _jaxprs.bind(eqn, [_spread(value, shape, lanes) for value in values])
    if name == "reduce_sum":
        return [_sum(values[0], params["axes"])]
    if name in REDUCTIONS or name == "squeeze":
        return _jaxprs.bind(eqn, [x])
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        return [lax.broadcast_in_dim(_stored(x) if x.ndim == 1 else x, (*shape, lanes), axes)]
    if name == "reshape" and params["dimensions"] is None:
        return [x.reshape(*shape, lanes)]
    if name == "transpose":
        return [lax.transpose(x, (*params["permutation"], len(shape)))]
    if name == "dot_general" and (product := _dot(eqn, values, lanes)) is not None:
        return [product]
    if name == "reduce" and not shape and len(params["dimensions"]) == 1 and x.size:
        return _reduce(eqn, values, lanes)
    if name == "while":
        return _while(eqn, values, lanes)
    in_axes = [np.ndim(value.array) - 1 if value.mapped else None for value in values]
    return jax.vmap(lambda *xs: _jaxprs.bind(eqn, xs), in_axes, -1)(
        *(value.array for value in values)
    )


def _factors(eqn: core.JaxprEqn, values: list[_Value], lanes: int) -> tuple[jax.Array, ...]:
    """The operands of a product, so that a sum over it need not store it."""
    name = eqn.primitive.name
    if name == "square" or (name == "integer_pow" and eqn.params["y"] == 2):
        return (values[0].array,) * 2
    if name == "mul":
        left, right, out = _jaxprs.types([*eqn.invars, *eqn.outvars])
        if left.dtype == right.dtype == out.dtype:
            return tuple(_spread(value, out.shape, lanes) for value in values)
    return ()


def _evaluate(closed: core.ClosedJaxpr, inputs: Sequence[_Value], lanes: int) -> list[_Value]:
    def apply(eqn: core.JaxprEqn, values: list[_Value]) -> list[_Value]:
        if eqn.primitive.name in _CALLS:
            return _evaluate(eqn.params[_CALLS[eqn.primitive.name]], values, lanes)
        if platforms := eqn.params.get("branches_platforms"):
            ours = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
            return _evaluate(eqn.params["branches"][ours], values[1:], lanes)
        if not any(value.mapped for value in values):
            return [_Value(x, False) for x in _jaxprs.bind(eqn, [value.array for value in values])]
        return [_Value(x, True, _factors(eqn, values, lanes)) for x in _apply(eqn, values, lanes)]

    return _jaxprs.evaluate(closed, inputs, apply, lambda x: _Value(x, False))


def vmap_last(function: Callable[[Any, Any], Any], mapped: Any, shared: Any) -> Any:
    """`jax.vmap(function, in_axes=(-1, None), out_axes=-1)(mapped, shared)`."""
    lanes = jax.tree.leaves(mapped)[0].shape[-1]
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), mapped)
    closed, out = jax.make_jaxpr(function, return_shape=True)(one, shared)
    inputs = [_Value(x, True) for x in jax.tree.leaves(mapped)]
    inputs += [_Value(x, False) for x in jax.tree.leaves(shared)]
    results = jax.tree.unflatten(jax.tree.structure(out), _evaluate(closed, inputs, lanes))
    return jax.tree.map(lambda like, value: _spread(value, like.shape, lanes), out, results)
