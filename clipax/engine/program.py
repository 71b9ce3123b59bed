"""The compiled functions of a sweep: two start a tile of runs, and one advances it by a chunk."""

import concurrent.futures
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from clipax.engine import lanes, stepping, xla_cpu
from clipax.engine.layout import Layout
from clipax.engine.method import Method, Point, cached, profile, shapes
from clipax.problems.base import Problem


class Chunk(NamedTuple):
    """Steps `start` to `stop` of each of `epochs` epochs from `first`. Epoch 0 has no steps."""

    first: Any
    epochs: Any
    start: Any
    stop: Any
    wanted: Any  # for each epoch, whether the user's metrics are recorded


class Program(NamedTuple):
    """Every array of a tile has a leading axis over devices. A state is a list of plain arrays."""

    begin: jax.stages.Compiled  # (problem, seeds) -> (shared, first)
    start: jax.stages.Compiled  # (first, points) -> state
    advance: jax.stages.Compiled  # (problem, shared, points, state, chunk) -> (state, record)
    capacity: int  # the most epochs in a chunk
    spread: jax.sharding.Sharding
    replicated: jax.sharding.Sharding
    pace: list[int]  # one entry: how many steps a chunk should take, as last measured


def flatten(tree: Any) -> list[jax.Array]:
    return jax.tree.leaves(optax.tree.unwrap_random_key_data(tree))


def unflatten(like: Any, leaves: list[Any]) -> Any:
    def wrap(old: Any, new: Any) -> Any:
        if not jnp.issubdtype(old.dtype, jax.dtypes.prng_key):
            return new
        return jax.random.wrap_key_data(new, dtype=old.dtype)

    return jax.tree.map(wrap, like, jax.tree.unflatten(jax.tree.structure(like), leaves))


def _map(function: Callable[..., Any], size: int, in_axes: tuple[int | None, ...]) -> Any:
    """`vmap`, but for a single run: batched convolutions and gathers are slower even then."""
    if size > 1:
        return jax.vmap(function, in_axes, axis_size=size)

    def single(*args: Any) -> Any:
        pairs = zip(args, in_axes, strict=True)
        out = function(*(x if a is None else jax.tree.map(lambda y: y[0], x) for x, a in pairs))
        return jax.tree.map(lambda x: x[None], out)

    return single


def _each_run(layout: Layout, function: Callable[[Any, Point, Any], Any]) -> Any:
    """Maps a function of (what a seed has, a grid point, a run's state) over a tile."""
    return _map(_map(function, layout.points, (None, 0, 0)), layout.seeds, (0, None, 0))


def _steps(method: Method, layout: Layout, problem: Problem, *args: Any) -> stepping.State:
    """The step loop of one epoch, for a tile."""
    seeds, points, state, epoch, start, stop = args
    plan = method.plan

    def loop(body: Callable[..., Any], points: Any, state: Any) -> Any:
        def whole(problem: Problem, seeds: Any, points: Any, state: Any, *span: jax.Array) -> Any:
            epoch, start, stop = span
            draw = _map(lambda seed: stepping.draw(problem, plan, seed, epoch), layout.seeds, (0,))
            draws = draw(seeds)

            def one_step(index: jax.Array, state: Any) -> Any:
                def feed(seed: stepping.Seed, draws: stepping.Draws) -> stepping.Feed:
                    return stepping.feed(problem, plan, seed, draws, epoch, index)

                return body(problem, _map(feed, layout.seeds, (0, 0))(seeds, draws), points, state)

            return lax.fori_loop(start, stop, one_step, state)

        operands = problem, seeds, points, state, epoch, start, stop
        return xla_cpu.as_one_function(whole, *operands) if layout.fused else whole(*operands)

    def runs_first(problem: Problem, feed: Any, points: Any, state: Any) -> Any:
        step = _each_run(layout, lambda feed, point, run: method.step(problem, point, run, feed))
        return step(feed, points, state)

    def runs_last(problem: Problem, feed: Any, points: Any, state: Any) -> Any:
        if layout.seeds == 1:
            own, shared = None, jax.tree.map(lambda x: x[0], feed)
        else:
            own, shared = (
                jax.tree.map(lambda x: jnp.repeat(_last(x), layout.points, -1), feed),
                None,
            )
        return lanes.vmap_last(
            lambda run, shared: method.step(problem, run[0], run[1], shared or run[2]),
            (points, state, own),
            shared,
        )

    def alone(problem: Problem, feed: Any, points: Any, state: Any) -> Any:
        feed, point = jax.tree.map(lambda x: x[0], (feed, points))
        return method.step(problem, point, state, feed)

    if layout.runs == 1:
        # Carried with the tile's axes, the state would be reshaped in the loop, and XLA on CPU gets
        # a `dynamic_update_slice` of a reshaped array wrong if the update reads that array.
        out = loop(alone, points, jax.tree.map(lambda x: x[0, 0], state))
        return jax.tree.map(lambda x: x[None, None], out)
    if not layout.lanes:
        return loop(runs_first, points, state)
    out = loop(
        runs_last,
        jax.tree.map(lambda x: jnp.tile(x, layout.seeds), points),
        jax.tree.map(lambda x: _last(x.reshape(layout.runs, *x.shape[2:])), state),
    )
    return jax.tree.map(lambda x, old: jnp.moveaxis(x, -1, 0).reshape(old.shape), out, state)


def _last(x: jax.Array) -> jax.Array:
    return jnp.moveaxis(x, 0, -1)


def _begin(count: int, problem: Problem, seeds: jax.Array) -> Any:
    begin = _map(lambda seed: stepping.begin(problem, jax.random.key(seed)), count, (0,))
    shared, first = begin(seeds)
    return flatten(shared), first


def _start(method: Method, layout: Layout, first: Any, points: Any) -> Any:
    def start(first: Any, point: Point, _: None) -> stepping.State:
        return stepping.start(method.plan, method.transform(point), first)

    return flatten(_each_run(layout, start)(first, points, None))


def _advance(method: Method, layout: Layout, problem: Problem, *args: Any) -> Any:
    shared, points, leaves, chunk = args
    plan, like = method.plan, profile(method)
    seeds = unflatten(like.seed, shared)
    observe = _each_run(layout, lambda seed, _, state: stepping.observe(problem, seed, state))

    def blank(like: Any, *lead: int) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((*lead, *x.shape), x.dtype), like)

    def if_else(condition: Any, function: Callable[[], Any], other: Callable[[Any], Any]) -> Any:
        traced = jax.jit(function)
        return lax.cond(condition, traced, lambda: other(traced.eval_shape()))

    def one_epoch(i: jax.Array, carry: Any) -> Any:
        (state, record), epoch = carry, chunk.first + i
        stop = jnp.where(epoch == 0, 0, chunk.stop)
        state = _steps(method, layout, problem, seeds, points, state, epoch, chunk.start, stop)
        state, row = if_else(
            chunk.stop == plan.steps,
            lambda: observe(seeds, points, state),
            lambda out: (state, blank(out[1])),
        )
        if plan.metrics:
            metrics = _each_run(
                layout, lambda seed, _, run: stepping.user_metrics(problem, plan, seed, run, epoch)
            )
            row |= if_else(chunk.wanted[i], lambda: metrics(seeds, points, state), blank)
        return state, jax.tree.map(lambda all, x: all.at[i].set(x), record, row)

    record = blank(like.record, len(chunk.wanted), layout.seeds, layout.points)
    state, record = lax.fori_loop(
        0, chunk.epochs, one_epoch, (unflatten(like.state, leaves), record)
    )
    return flatten(state), record


def _shardings(devices: tuple[jax.Device, ...]) -> tuple[jax.NamedSharding, jax.NamedSharding]:
    """One tile to a device, and a copy on each."""
    mesh = jax.sharding.Mesh(np.array(devices), ("tiles",))
    return jax.NamedSharding(mesh, jax.P("tiles")), jax.NamedSharding(mesh, jax.P())


def _lower(
    function: Callable[..., Any],
    devices: tuple[jax.Device, ...],
    args: Any,
    tiled: tuple[bool, ...],
) -> jax.stages.Lowered:
    """Lowers a function of one tile as one of a tile on each device."""
    spread, replicated = _shardings(devices)
    shardings = tuple(spread if flag else replicated for flag in tiled)
    function = _map(function, 1, tuple(0 if flag else None for flag in tiled))
    if len(devices) > 1:
        specs = tuple(sharding.spec for sharding in shardings)
        function = jax.shard_map(
            function, mesh=spread.mesh, in_specs=specs, out_specs=spread.spec, check_vma=False
        )
    return jax.jit(function, in_shardings=shardings, out_shardings=spread).lower(*args)


@cached
def _lower_begin(problem: Any, config: Any, count: int, devices: tuple[jax.Device, ...]) -> Any:
    """Cached apart from the optimizer, because a network's initialisers are slow to compile."""
    args = jax.tree.unflatten(*problem), jax.ShapeDtypeStruct((len(devices), count), np.uint32)
    lowered = _lower(functools.partial(_begin, count), devices, args, (False, True))
    shared, first = shapes(lowered.out_info)
    on_cpu = devices[0].platform == "cpu"
    options = xla_cpu.start_options(len(jax.tree.leaves(first))) if on_cpu else None
    return (shared, first), functools.cache(lambda: lowered.compile(options))


def _build(method: Method, layout: Layout, devices: tuple[jax.Device, ...]) -> Program:
    problem, point = method.arguments
    points = jax.tree.map(lambda x: x.update(shape=(len(devices), layout.points)), point)
    capacity = int(np.clip(2**16 // layout.runs, 8, 1024))
    chunk = shapes(Chunk._make([*np.zeros(4, np.int32), np.zeros(capacity, bool)]))
    options = None
    if devices[0].platform == "cpu":
        like = profile(method)
        longest = max(x.size for x in jax.tree.leaves(like.state.params))
        options = xla_cpu.compiler_options(
            like.primitives, fused=layout.fused, lanes=layout.lanes, longest=longest
        )

    # Compiling releases the GIL, so one function compiles while the next is traced.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        (shared, first), compile_begin = _lower_begin(
            method.problem, method.config, layout.seeds, devices
        )
        begin = pool.submit(compile_begin)
        lowered = _lower(
            functools.partial(_start, method, layout), devices, (first, points), (True, True)
        )
        start = pool.submit(lowered.compile)
        advance = _lower(
            functools.partial(_advance, method, layout),
            devices,
            (problem, shared, points, shapes(lowered.out_info), chunk),
            (False, True, True, True, False),
        ).compile(options)
    return Program(begin.result(), start.result(), advance, capacity, *_shardings(devices), [1])


@cached
def compile_program(method: Method, layout: Layout, devices: tuple[jax.Device, ...]) -> Program:
    plain = dataclasses.replace(layout, lanes=False, fused=False)
    if layout == plain or devices[0].platform != "cpu":
        return _build(method, plain, devices)
    try:
        return _build(method, layout, devices)
    except Exception as error:  # The tuned path rests on interfaces that any release may change.
        program = _build(method, plain, devices)
        warnings.warn(
            f"clipax's tuned CPU path does not compile on JAX {jax.__version__} ({error!r}), so "
            "the plain one runs instead. The results are the same.",
            RuntimeWarning,
            stacklevel=2,
        )
        return program
