"""A Flax model as a problem, with its state, its randomness and held-out data."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree, PRNGKey

from clipax import _checks
from clipax.problems import arrays, batches
from clipax.problems.base import Instance, Measures, Problem, array_field, pytree

Score = Callable[[Any, Any], jax.Array]


@pytree
class _Network(Problem):
    model: Any
    loss: Score
    metrics: tuple[tuple[str, Score], ...]
    preprocess: Callable[[Any], Any] | None
    augment: Callable[[jax.Array, Any], Any] | None
    weight_decay: float
    eval_batch_size: int
    train: Any = array_field()
    test: Any = array_field()
    is_random = has_model_state = True

    @property
    def size(self) -> int:
        return batches.count(self.train)

    def _mode(self, train: bool) -> dict[str, bool]:
        takes_it = "train" in inspect.signature(self.model.__call__).parameters
        return {"train": train} if takes_it else {}

    def _prepare(self, inputs: Any) -> Any:
        return inputs if self.preprocess is None else self.preprocess(inputs)

    def _penalty(self, params: Any) -> jax.Array | float:
        if not self.weight_decay:
            return 0.0
        return self.weight_decay / 2 * sum(jnp.sum(x * x) for x in jax.tree.leaves(params))

    def initialise(self, key: PRNGKey) -> tuple[ArrayTree, ArrayTree]:
        inputs = self._prepare(batches.window(self.train[0], 0, 1))
        variables = dict(self.model.init(key, inputs, **self._mode(False)))
        return variables.pop("params"), variables

    def rows(self, instance: Instance) -> ArrayTree:
        return self.train

    def batch_loss(self, params: ArrayTree, state: Any, batch: Any) -> tuple[jax.Array, ArrayTree]:
        inputs, targets = batch.examples
        augment_key, dropout_key, model_key = jax.random.split(batch.key, 3)
        if self.augment is not None:
            inputs = self.augment(augment_key, inputs)
        outputs, state = self.model.apply(
            {"params": params, **state},
            self._prepare(inputs),
            **self._mode(True),
            rngs={"dropout": dropout_key, "params": model_key},
            mutable=list(state),
        )
        loss = batches.average(self.loss(outputs, targets), batch.weights)
        return loss + self._penalty(params), dict(state)

    def _scores(self, params: ArrayTree, state: Any, examples: Any) -> Measures:
        inputs, targets = examples
        variables = {"params": params, **state}
        outputs = self.model.apply(variables, self._prepare(inputs), **self._mode(False))
        size = batches.count(examples)
        scores = {name: f(outputs, targets) for name, f in (("loss", self.loss), *self.metrics)}
        for name, score in scores.items():
            if jnp.shape(score) != (size,):
                raise ValueError(
                    f"{name} must return one number for each of {size} examples, got shape "
                    f"{jnp.shape(score)}. Reduce over every axis but the first."
                )
        return scores

    def measure(self, instance: Instance, params: ArrayTree, state: ArrayTree) -> Measures:
        values = {}
        for part, data in (("train", self.train), ("test", self.test)):
            if data is not None:
                means = batches.mean_in_blocks(
                    lambda batch: self._scores(params, state, batch), data, self.eval_batch_size
                )
                values.update({f"{part}_{name}": mean for name, mean in means.items()})
        return {"loss": values["train_loss"] + self._penalty(params), **values}

    def arrays(self) -> dict[str, ArrayTree]:
        return {"data": (self.train, self.test), "init": None}

    def __repr__(self) -> str:
        functions = {"loss": self.loss, "preprocess": self.preprocess, "augment": self.augment}
        named = "".join(f"{k}={arrays.function_name(f)}, " for k, f in functions.items() if f)
        model = " ".join(repr(self.model).replace("# attributes", "").split())
        return (
            f"from_flax({model}, {named}train={arrays.describe(self.train)}, "
            f"test={arrays.describe(self.test)}, weight_decay={self.weight_decay})"
        )


def _pair(name: str, data: Any) -> tuple[Any, Any]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(
            f"{name} must be a pair, got a {type(data).__name__}. Pass (inputs, targets)."
        )
    return arrays.as_rows(name, tuple(data))


def from_flax(
    model: Any,
    loss: Score,
    train: Any,
    test: Any = None,
    *,
    metrics: Mapping[str, Score] | None = None,
    preprocess: Callable[[Any], Any] | None = None,
    augment: Callable[[jax.Array, Any], Any] | None = None,
    weight_decay: float = 0.0,
    eval_batch_size: int = 250,
) -> Problem:
    """Your own `flax.linen` model as a problem.

    Each seed initialises the model afresh. Collections other than `params`, such as batch
    statistics, are carried from step to step, and random streams such as `dropout` get a fresh key
    at each. Results hold `train_loss`, `test_loss`, and `train_<name>` and `test_<name>` for each
    metric, all in evaluation mode; `loss` is `train_loss` plus the weight decay's penalty.

    Args:
        model: A module that takes a batch of inputs, and `train=` if it has such an argument.
        loss: A function of a batch's outputs and targets that returns one number an example.
        train: `(inputs, targets)`, in any form that `from_data` takes.
        test: Held-out `(inputs, targets)`.
        metrics: Further functions like `loss`, by name.
        preprocess: A function applied to every batch of inputs, so that data can stay compact.
        augment: A function of a key and a batch of training inputs, applied before `preprocess`.
        weight_decay: Adds `weight_decay / 2 * ‖params‖²` to the loss, so it is clipped with the
            rest of the gradient.
        eval_batch_size: How many examples to evaluate at once.

    Returns:
        A problem for `clipax.sweep` and `clipax.run`.
    """
    if not (hasattr(model, "init") and hasattr(model, "apply")) or isinstance(model, type):
        raise TypeError(
            f"model must be a flax.linen module, got {model!r}. Pass an instance of one."
        )
    metrics = dict(metrics or {})
    if "loss" in metrics:
        raise ValueError("metrics has the name 'loss', which the loss has. Choose another.")
    _checks.nonnegative("weight_decay", weight_decay)
    return _Network(
        model,
        loss,
        tuple(metrics.items()),
        preprocess,
        augment,
        float(weight_decay),
        _checks.integer("eval_batch_size", eval_batch_size),
        _pair("train", train),
        None if test is None else _pair("test", test),
    )
