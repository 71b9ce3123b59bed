"""Telling whether a checkpoint belongs to this sweep.

Functions are compared by the program that they lower to. That text changes with the releases of
JAX, optax and clipax, so across releases they are compared by what they compute on fixed inputs.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clipax.engine import stepping
from clipax.engine.grid import Axes
from clipax.engine.method import Method, cached, profile
from clipax.engine.results import versions
from clipax.problems.base import Problem

# Gradient sizes and update counts at which an optimizer is tried.
_SIZES = np.array([1, 1e-3, 30, 0.3, 1e4, 3, 1, 1, 1, 1, 1, 1], np.float32)
_COUNTS = np.array([0, 1, 2, 3, 4, 5, 30, 300, 3_000, 30_000, 300_000, 3_000_000], np.int32)


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else part)
    return digest.hexdigest()[:16]


@cached
def _software() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    platform = jax.default_backend()
    return _digest(str(versions()), platform, *(path.read_bytes() for path in sources))


def _array_digest(x: Any) -> str:
    raw = np.ascontiguousarray(x).reshape(-1).view(np.uint8)
    return _digest(f"{x.dtype.name}{x.shape}", raw)


def _size(tree: Any) -> jax.Array:
    return sum((jnp.sum(jnp.abs(x).astype(float)) for x in jax.tree.leaves(tree)), jnp.zeros(()))


def _try_optimizer(method: Method, points: Any) -> jax.Array:
    """The sizes of a few updates at a few grid points."""
    params = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), profile(method).state.params)

    def at_point(point: Any) -> jax.Array:
        optimizer = method.transform(point[0])

        def update(state: Any, inputs: Any) -> Any:
            size, count = inputs
            aged = jax.tree.map_with_path(
                lambda path, x: count if jax.tree_util.keystr(path).endswith(".count") else x, state
            )
            gradient = jax.tree.map(lambda x: x * size.astype(x.dtype), params)
            extra = {"value": _size(params), "grad": gradient, "value_fn": _size}
            updates, new = optimizer.update(gradient, aged, params, **extra)
            return stepping.in_dtypes_of(state, new), _size(updates)

        return lax.scan(update, optimizer.init(params), (_SIZES, _COUNTS))[1]

    return lax.map(at_point, (points, jnp.arange(3)))


def _functions(problem: Problem, methods: list[Method], axes: Axes) -> dict[str, Any]:
    """For each thing that the user passes as code, a function that exercises it, and its input."""
    plan = methods[0].plan

    def start(problem: Problem) -> Any:
        return stepping.begin(problem, jax.random.key(0))

    def loss(problem: Problem) -> jax.Array:
        seed, (params, state) = start(problem)
        draws = stepping.draw(problem, plan, seed, jnp.int32(1))
        feed = stepping.feed(problem, plan, seed, draws, jnp.int32(1), jnp.int32(0))
        # A second point, since many losses agree at a start of zeros.
        moved = jax.tree.map(lambda x: 0.75 * x + 0.03125, params)
        batch, _ = problem._loss(moved, state, feed.examples, feed.weights, feed.key)
        return jnp.stack([batch, *problem._measure(seed.instance, params, state).values()])

    def metrics(problem: Problem, point: Any) -> jax.Array:
        seed, first = start(problem)
        state = stepping.start(plan, methods[0].transform(point), first)
        return jnp.array(
            list(stepping.user_metrics(problem, plan, seed, state, jnp.int32(0)).values())
        )

    def schedule(function: Callable[..., Any]) -> Any:
        return lambda counts: jax.vmap(function)(counts), _COUNTS

    points = axes.values(np.array([0, axes.points // 2, axes.points - 1]))
    functions: dict[str, Any] = {
        "init": (lambda problem: _size(start(problem)[1][0]), problem),
        "loss": (loss, problem),
    }
    for name, method in zip(axes.optimizers, methods, strict=True):
        label = f"optimizer {name!r}" if axes.labelled else "optimizer"
        functions[label] = (functools.partial(_try_optimizer, method), points)
    if plan.metrics:
        functions["metrics"] = (lambda x: metrics(*x), (problem, axes.values(np.array(0))))
    if plan.batch_schedule is not None:
        functions["batch_size"] = schedule(plan.batch_schedule)
    if callable(plan.iterate_weights):
        functions["iterate_weights"] = schedule(plan.iterate_weights)
    return functions


class Identity:
    def __init__(self, problem: Problem, methods: list[Method], axes: Axes) -> None:
        plan = methods[0].plan
        self.facts = {
            "grid": [[name, list(map(str, axis.tolist()))] for name, axis in axes.grid.items()],
            "seeds": np.asarray(axes.seeds).tolist(),
            "optimizer names": list(axes.optimizers),
            "batch_size": [plan.batch_size, plan.max_batch_size, plan.batch_schedule is not None],
            "reshuffle": bool(plan.reshuffle),
            "iterate_weights": [plan.iterate_weights is not None, callable(plan.iterate_weights)],
            "jax_enable_x64": bool(jax.enable_x64.value),
            "problem": problem._settings(),
            "data": [_array_digest(x) for x in jax.tree.leaves(problem._arrays()[0])],
            "init": [_array_digest(x) for x in jax.tree.leaves(problem._arrays()[1])],
            "metrics": sorted(profile(methods[0]).record),
        }
        functions = _functions(problem, methods, axes)
        self._lowered = {name: (jax.jit(f).lower(x), x) for name, (f, x) in functions.items()}

    def _code(self, name: str) -> str:
        return _digest(self._lowered[name][0].as_text())

    def _values(self, name: str) -> list[str]:
        lowered, inputs = self._lowered[name]
        return [str(x) for x in np.asarray(lowered.compile()(inputs), float).ravel().tolist()]

    def describe(self) -> dict[str, Any]:
        functions = {n: {"code": self._code(n), "values": self._values(n)} for n in self._lowered}
        return {"facts": self.facts, "software": _software(), "functions": functions}

    def difference(self, stored: dict[str, Any]) -> str | None:
        """What differs from the sweep that `stored` describes, in words."""
        for name, old in stored["facts"].items():
            if old != (new := self.facts[name]):
                if name in ("data", "init"):
                    return f"its {name} has other values"
                return f"its {name} is {_brief(old)}, not {_brief(new)}"
        for name, old in stored["functions"].items():
            if stored["software"] == _software():
                same = old["code"] == self._code(name)
            else:
                before, now = np.array(old["values"], float), np.array(self._values(name), float)
                same = before.shape == now.shape and np.allclose(before, now, 1e-3, 0, True)
            if not same:
                return f"its {name} is another function"
        return None


def _brief(value: Any) -> str:
    text = str(value).replace("'", "")
    return text if len(text) <= 400 else f"{text[:250]} ... {text[-140:]}"
