"""What the engine asks of a problem."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def array_field() -> Any:
    """Marks a field whose arrays are arguments of the compiled program, not a part of it."""
    return dataclasses.field(metadata={"static": False})


@dataclass_transform(frozen_default=True, field_specifiers=(array_field,))
def pytree(cls: type[T]) -> type[T]:
    """Makes a problem a pytree whose other fields are static: equal problems share a program."""
    made: Any = dataclasses.dataclass(frozen=True, repr=False)(cls)
    arrays = [field.name for field in dataclasses.fields(made) if field.metadata]
    static = [field.name for field in dataclasses.fields(made) if not field.metadata]
    return jax.tree_util.register_dataclass(made, arrays, static)


def take(array: jax.Array, index: Any) -> jax.Array:
    """`array[index]` for one index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def mean_in_batches(function: Callable[[Any], Any], data: Any, batch_size: int) -> Any:
    """The mean over all rows of the per-row values that `function` gives for a batch of rows."""
    size = len(jax.tree.leaves(data)[0])
    if size <= batch_size:
        return jax.tree.map(lambda x: jnp.mean(_at_least_single(x)), function(data))
    count = -(-size // batch_size)
    batch_size = -(-size // count)

    def batch_mean(start: jax.Array) -> Any:
        # The last batch overlaps the one before, because padding would copy the data.
        first = jnp.minimum(start, size - batch_size)
        fresh = first + jnp.arange(batch_size, dtype=first.dtype) >= start
        rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, batch_size), data)
        return jax.tree.map(lambda x: jnp.sum(_at_least_single(x), where=fresh), function(rows))

    sums = lax.map(batch_mean, jnp.arange(count) * batch_size)
    return jax.tree.map(lambda x: jnp.sum(x / size), sums)


def _at_least_single(x: jax.Array) -> jax.Array:
    return x if x.dtype == jnp.float64 else x.astype(jnp.float32)


class Problem(abc.ABC):
    """An objective with a way to sample it, as made by the functions of `clipax.problems`.

    Only `size`, the number of examples m, and `instance` are public.
    """

    # Whether `_loss` draws random numbers of its own.
    _random: ClassVar[bool] = False
    _name: ClassVar[str]

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of examples, m. It is 1 for a problem that samples noise."""

    def instance(self, seed: int) -> dict[str, jax.Array]:
        """What a seed generates: `a`, `b` and `solution` for the paper's two planted problems.

        Examples:
            >>> clipax.problems.phase_retrieval(m=20, n=3).instance(seed=0)["a"].shape
            (20, 3)
        """
        return self._generate(split_key(jax.random.key(seed))[0])

    def _generate(self, key: jax.Array) -> dict[str, jax.Array]:
        return {}

    @abc.abstractmethod
    def _init(self, key: jax.Array) -> tuple[Any, Any]:
        """The starting parameters and model state."""

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """Independent samples, as `_examples` takes them."""
        if self.size > 2**16:
            return jax.random.randint(key, shape, 0, self.size, jnp.int32)
        # A third of randint's hashing. No row's chance is off by more than one part in 65,536.
        bits = jax.random.bits(key, (math.prod(shape),), jnp.uint32)
        return (bits % self.size).astype(jnp.int32).reshape(shape)

    @abc.abstractmethod
    def _examples(self, instance: Any, samples: jax.Array) -> Any:
        """The examples for a vector of samples."""

    @abc.abstractmethod
    def _loss(self, params: Any, state: Any, examples: Any, weights: Any, key: Any) -> Any:
        """A batch's loss, weighted unless `weights` is None, and the next model state."""

    @abc.abstractmethod
    def _measure(self, instance: Any, params: Any, state: Any) -> dict[str, jax.Array]:
        """The full objective as `loss`, and whatever else is recorded."""

    def _settings(self) -> dict[str, Any]:
        """The numbers that define the problem. Checkpoints store them, so their names must stay."""
        return {name: x for name, x in vars(self).items() if isinstance(x, int | float)}

    def _arrays(self) -> tuple[Any, Any]:
        """The user's data, and the user's fixed start."""
        return None, None

    def __repr__(self) -> str:
        return f"{self._name}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


def split_key(key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A run's keys for its instance, its starting point and its samples."""
    instance, start, samples = jax.random.split(key, 3)
    return instance, start, samples


def rows(data: Any, indices: jax.Array) -> Any:
    if indices.shape == (1,):
        return jax.tree.map(lambda x: take(x, indices[0])[None], data)
    return jax.tree.map(lambda x: x.at[indices].get(mode="promise_in_bounds"), data)


def batch_loss(loss: Callable[..., jax.Array], params: Any, examples: Any, weights: Any) -> Any:
    """The mean or weighted sum of a loss for one example."""
    if len(jax.tree.leaves(examples)[0]) == 1:
        # Without a batch axis a linear model's dots stay dots of vectors, which is faster.
        return loss(params, jax.tree.map(lambda x: x[0], examples))
    return average(jax.vmap(loss, (None, 0))(params, examples), weights)


def average(losses: jax.Array, weights: jax.Array | None) -> jax.Array:
    return jnp.mean(losses) if weights is None else jnp.sum(losses * weights.astype(losses.dtype))


class FiniteSum(Problem):
    """The mean of a loss over the rows of some data."""

    @abc.abstractmethod
    def _data(self, instance: Any) -> Any: ...

    @abc.abstractmethod
    def _example_loss(self, params: Any, example: Any) -> jax.Array: ...

    def _examples(self, instance: Any, samples: jax.Array) -> Any:
        return rows(self._data(instance), samples)

    def _loss(self, params: Any, state: Any, examples: Any, weights: Any, key: Any) -> Any:
        return batch_loss(self._example_loss, params, examples, weights), state

    def _measure(self, instance: Any, params: Any, state: Any) -> dict[str, jax.Array]:
        losses = jax.vmap(lambda example: self._example_loss(params, example))
        return {"loss": mean_in_batches(losses, self._data(instance), 1024)}


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a clipax problem, got {problem!r}. Pass the result of a call such as "
            "problems.phase_retrieval() or problems.from_data(loss, data, init)."
        )
