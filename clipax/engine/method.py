"""One optimizer on one problem, traced once to learn its shapes, its cost and its operations."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.extend import core

from clipax.engine import jaxprs, stepping
from clipax.engine.plan import Plan
from clipax.problems.base import Problem

Point = dict[str, Any]


def shapes(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def nbytes(tree: Any) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))


def _working_bytes(jaxpr: core.Jaxpr) -> int:
    """The most that a jaxpr's results hold at once, if XLA fused none of them away."""
    last_use = {id(var): i for i, eqn in enumerate(jaxpr.eqns) for var in eqn.invars}
    freed, live, peak = [0] * len(jaxpr.eqns), 0, 0
    for i, eqn in enumerate(jaxpr.eqns):
        for var in eqn.outvars:
            size = nbytes(var.aval) if hasattr(var.aval, "shape") else 0
            live += size
            freed[last_use.get(id(var), -1)] += size
        inner = max(map(_working_bytes, core.jaxprs_in_params(eqn.params)), default=0)
        peak, live = max(peak, live + inner), live - freed[i]
    return peak


@dataclasses.dataclass(frozen=True)
class Profile:
    """What tracing one run shows."""

    seed: stepping.Seed
    state: stepping.State
    record: dict[str, jax.ShapeDtypeStruct]
    primitives: frozenset[str]  # of one step
    matrix_products: bool  # whether a step multiplies by a matrix
    run_bytes: int  # working memory for each run of a tile
    seed_bytes: int  # and for each seed


@dataclasses.dataclass(frozen=True)
class Method:
    """All that a compiled program depends on but its layout. It holds no data, and is hashable."""

    optimizer: Callable[..., Any] | optax.GradientTransformation
    plan: Plan
    problem: tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]  # flattened
    point: tuple[tuple[str, jax.ShapeDtypeStruct], ...]
    config: tuple[Any, ...]

    @classmethod
    def of(cls, problem: Problem, optimizer: Any, plan: Plan, point: Any) -> "Method":
        leaves, structure = jax.tree.flatten(shapes(problem))
        names = ("enable_x64", "default_matmul_precision", "default_prng_impl")
        config = tuple(getattr(jax.config, f"jax_{name}") for name in names)
        return cls(
            optimizer, plan, (structure, tuple(leaves)), tuple(shapes(point).items()), config
        )

    @property
    def arguments(self) -> tuple[Problem, Point]:
        """The problem and one grid point, with shapes in place of arrays."""
        return jax.tree.unflatten(*self.problem), dict(self.point)

    def transform(self, point: Point) -> optax.GradientTransformationExtraArgs:
        if not callable(self.optimizer):
            return stepping.as_optimizer(self.optimizer, "optimizer")
        try:
            return stepping.as_optimizer(self.optimizer(**point), "The result of optimizer")
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"optimizer needs one of {list(point)} as a Python number, but grid values are "
                "traced. Use jnp.where in place of `if`, scale a fixed schedule with `lambda k: "
                "step * schedule(k)`, or pass a dict with an optimizer for each value. "
                f"JAX reports: {str(error).splitlines()[0]}"
            ) from error

    def step(self, problem: Problem, point: Point, state: Any, feed: Any) -> stepping.State:
        return stepping.step(problem, self.transform(point), state, feed)


def cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """An LRU cache that lets unhashable arguments, such as a model with a list field, pass by."""
    remembering = functools.lru_cache(maxsize=64)(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        try:
            hash(args)
        except TypeError:
            return function(*args)
        return remembering(*args)

    return call


@cached
def profile(method: Method) -> Profile:
    plan, (problem, point) = method.plan, method.arguments
    one = jax.ShapeDtypeStruct((), jnp.int32)

    def start(problem: Problem, point: Point) -> Any:
        seed, first = stepping.begin(problem, jax.random.key(0))
        draws = stepping.draw(problem, plan, seed, jnp.int32(1))
        return seed, draws, stepping.start(plan, method.transform(point), first)

    def step(problem: Problem, point: Point, seed: Any, draws: Any, state: Any, i: Any) -> Any:
        return method.step(problem, point, state, stepping.feed(problem, plan, seed, draws, i, i))

    def record(problem: Problem, seed: Any, state: Any, epoch: Any) -> Any:
        state, measures = stepping.observe(problem, seed, state)
        return stepping.merge(measures, stepping.user_metrics(problem, plan, seed, state, epoch))

    seed, draws, state = shapes(jax.eval_shape(start, problem, point))
    recording, values = jax.make_jaxpr(record, return_shape=True)(problem, seed, state, one)
    stepped = jax.make_jaxpr(step)(problem, point, seed, draws, state, one).jaxpr
    equations = list(jaxprs.equations(stepped))
    return Profile(
        seed,
        state,
        shapes(values),
        frozenset(eqn.primitive.name for eqn in equations),
        any(
            eqn.primitive.name == "dot_general"
            and any(x.ndim > 1 for x in jaxprs.types(eqn.invars))
            for eqn in equations
        ),
        # A state is live as a chunk's input, its output, and the copy that awaits a checkpoint.
        3 * nbytes(state) + max(_working_bytes(stepped), _working_bytes(recording.jaxpr)),
        # Drawing random numbers takes several temporaries of their size.
        6 * nbytes((seed, draws)),
    )
