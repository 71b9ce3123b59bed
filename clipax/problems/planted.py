"""What the paper's two linear-measurement problems share: A = QD, a planted x*, a normal start."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp

from clipax import _checks
from clipax.problems.base import FiniteSum, pytree


def dot(a: jax.Array, x: jax.Array) -> jax.Array:
    # An accelerator's default precision would put a floor of about 1e-3 under the gap.
    return jnp.dot(a, x, precision="highest")


def check_shape(m: int, n: int, condition: float) -> tuple[int, int, float]:
    _checks.real("condition", condition, lambda x: 1 <= x < math.inf, "Pass a number, 1 or more.")
    return _checks.integer("m", m), _checks.integer("n", n), float(condition)


@pytree
class Planted(FiniteSum):
    m: int
    n: int
    condition: float

    @abc.abstractmethod
    def _observe(self, key: jax.Array, clean: jax.Array, noise: jax.Array) -> jax.Array:
        """The measurements b, from A·x* and standard normal noise."""

    def _distance(self, x: jax.Array, solution: jax.Array) -> jax.Array:
        return jnp.linalg.norm(x - solution)

    @property
    def size(self) -> int:
        return self.m

    def _generate(self, key: jax.Array) -> dict[str, jax.Array]:
        # One draw serves Q, x* and the noise, since each draw is compiled separately.
        normal_key, key = jax.random.split(key)
        normal = jax.random.normal(normal_key, (self.m + 1, self.n + 1))
        a = normal[:-1, :-1] * jnp.linspace(1 / self.condition, 1, self.n)[None]
        solution = normal[-1, :-1] / jnp.linalg.norm(normal[-1, :-1])
        b = self._observe(key, dot(a, solution), normal[:-1, -1])
        instance = {"a": a, "b": b, "solution": solution}
        return {**instance, "optimum": super()._measure(instance, solution, None)["loss"]}

    def _init(self, key: jax.Array) -> tuple[jax.Array, None]:
        return jax.random.normal(key, (self.n,)), None

    def _data(self, instance: Any) -> Any:
        return instance["a"], instance["b"]

    def _measure(self, instance: Any, params: Any, state: Any) -> dict[str, jax.Array]:
        loss = super()._measure(instance, params, state)["loss"]
        distance = self._distance(params, instance["solution"])
        return {"loss": loss, "gap": loss - instance["optimum"], "distance": distance}
