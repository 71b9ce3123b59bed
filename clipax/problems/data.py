"""The user's own loss over the user's own data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from clipax.problems import arrays
from clipax.problems.base import FiniteSum, Problem, array_field, pytree


def _as_parameters(tree: Any) -> Any:
    """Floats throughout, so that a start written as [0, 0] can be differentiated."""
    return jax.tree.map(
        lambda x: x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float),
        arrays.as_arrays("init", tree),
    )


@pytree
class _FromData(FiniteSum):
    loss: Callable[[Any, Any], jax.Array]
    init: Callable[[jax.Array], Any] | None
    start: Any = array_field()
    data: Any = array_field()

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def _init(self, key: jax.Array) -> tuple[Any, None]:
        return self.start if self.init is None else _as_parameters(self.init(key)), None

    def _data(self, instance: Any) -> Any:
        return self.data

    def _example_loss(self, params: Any, example: Any) -> jax.Array:
        return self.loss(params, example)

    def _arrays(self) -> tuple[Any, Any]:
        return self.data, self.start

    def __repr__(self) -> str:
        init = arrays.describe(self.start) if self.init is None else arrays.function_name(self.init)
        return f"from_data({arrays.function_name(self.loss)}, {arrays.describe(self.data)}, {init})"


def from_data(loss: Callable[[Any, Any], jax.Array], data: Any, init: Any) -> Problem:
    """Your own problem: minimise the mean of `loss(params, example)` over the rows of `data`.

    Args:
        loss: A function of the parameters and one example that returns a real scalar. The example
            has the structure of `data`, with one row in place of each array.
        data: A pytree of NumPy or JAX arrays, lists of numbers, DataFrames or Series, with a common
            first axis. Rows are matched by position. All runs share one copy.
        init: The starting parameters as a pytree, or a function from a key to them.

    Returns:
        A problem for `clipax.sweep` and `clipax.run`. It has no reference solution, so results
            hold `loss` but no `gap`.

    Raises:
        TypeError: If the data holds text.
        ValueError: If the data holds NaN or inf, has no rows or unequal numbers of them, or the
            loss is not a real scalar.

    Examples:
        >>> data = ([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], [1, 3, 5])
        >>> clipax.problems.from_data(clipax.problems.absolute_loss, data, init=[0, 0])
        from_data(absolute_loss, (float32[3, 2], int32[3]), float32[2])
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function, got {loss!r}. Pass loss(params, example).")
    data = arrays.as_rows("data", data)
    # An Equinox model is callable, but it is a pytree of parameters, not a function of a key.
    if callable(init) and jax.tree_util.all_leaves([init]):
        problem = _FromData(loss, init, None, data)
    else:
        problem = _FromData(loss, None, _as_parameters(init), data)

    params, _ = jax.eval_shape(lambda: problem._init(jax.random.key(0)))
    if not jax.tree.leaves(params):
        raise ValueError(f"init holds no parameters, got {init!r}. Pass at least one array.")
    example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), data)
    try:
        value = jax.eval_shape(loss, params, example)
    except (TypeError, ValueError, IndexError, KeyError) as error:
        raise ValueError(
            f"loss failed on parameters {arrays.describe(params)} and one example "
            f"{arrays.describe(example)}. Make init and data fit the loss. It raised: {error}"
        ) from error
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(
            f"loss must return a real scalar for one example, got {arrays.describe(value)}. Sum or "
            "average its output, and pass a single target as a vector, not as a column."
        )
    return problem
