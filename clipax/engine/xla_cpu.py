"""The tricks that are particular to XLA's CPU back end.

None of them is a stable interface. Where one is refused, the sweep falls back to the plain program,
and tests/engine/test_xla_cpu.py notices when one stops having its effect.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental import xla_metadata
from jax.extend import core

from clipax.engine import jaxprs
from clipax.engine.lanes import ELEMENTWISE, REDUCTIONS

CONVOLUTION = "conv_general_dilated"

# What a loop compiled as one function is known to hold. The list is of what works, because XLA can
# answer the rest (custom calls, sorts, scatters, convolutions) by aborting instead of raising.
# `dynamic_update_slice` is not on it, since mapped over runs it becomes a scatter.
FUSABLE = (
    ELEMENTWISE
    | REDUCTIONS
    | frozenset(
        """argmax argmin broadcast_in_dim concatenate cond custom_jvp_call custom_vjp_call
        dot_general dynamic_slice gather iota jit pad reduce reshape rev slice split squeeze
        stack transpose unstack while""".split()  # noqa: SIM905
    )
)


def compiler_options(
    primitives: frozenset[str], *, fused: bool, lanes: bool, longest: int
) -> dict[str, Any]:
    """The options for a step loop whose largest parameter has `longest` entries."""
    options: dict[str, Any] = {}
    if fused or CONVOLUTION in primitives:
        # A loop compiled as one function cannot call YNNPACK, and Eigen's convolutions beat it.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if lanes:
        # LLVM otherwise keeps to 256-bit vectors on AVX-512 processors.
        options["xla_cpu_prefer_vector_width"] = 512
    if lanes or (fused and longest >= 80):
        # This pass splits a sum of more than 32 terms into stages, and stores the terms. That pays
        # only for a short sum with no lanes beside it, which is otherwise slower than a long one.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return options


def start_options(arrays: int) -> dict[str, Any]:
    """The options for a function that runs once a tile, to make a start of so many arrays."""
    # LLVM takes a second to optimise each random array, and with many that is never won back.
    return {"xla_backend_optimization_level": 1} if arrays > 8 else {}


def as_one_function(loop: Callable[..., Any], *args: Any) -> Any:
    """Calls `loop`, asking XLA to compile it whole instead of dispatching each fusion each step."""
    # XLA in JAX 0.10 aborts on such a function if it has an unused argument, so all are returned.
    out, _ = jax.jit(lambda *args: (loop(*args), args))(*args)
    return xla_metadata.set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")


def _convolves(jaxpr: core.Jaxpr) -> bool:
    return any(eqn.primitive.name == CONVOLUTION for eqn in jaxprs.equations(jaxpr))


def _reordered(param: Any) -> Any:
    """An equation's parameter, with the convolutions reordered in any jaxprs that it holds."""
    if type(param) is tuple:
        return tuple(map(_reordered, param))
    if not isinstance(param, core.ClosedJaxpr) or not _convolves(param.jaxpr):
        return param
    return jax.make_jaxpr(functools.partial(jaxprs.evaluate, param, apply=_reorder))(param.in_avals)


def _reorder(eqn: core.JaxprEqn, arrays: list[Any]) -> list[jax.Array]:
    if eqn.primitive.name != CONVOLUTION:
        loop_or_call = eqn.primitive.name in ("cond", "jit", "scan", "while")
        changes = {name: _reordered(x) for name, x in eqn.params.items()} if loop_or_call else {}
        return jaxprs.bind(eqn, *arrays, **changes)
    image, kernel, out = eqn.params["dimension_numbers"]
    last = len(image) - 1
    channels_last = (0, last, *range(1, last))
    (result,) = jaxprs.bind(
        eqn,
        lax.transpose(arrays[0], (image[0], *image[2:], image[1])),
        lax.transpose(arrays[1], (*kernel[2:], kernel[1], kernel[0])),
        dimension_numbers=lax.ConvDimensionNumbers(
            channels_last, (last, last - 1, *range(last - 1)), channels_last
        ),
    )
    return [lax.transpose(result, [channels_last[out.index(axis)] for axis in range(last + 1)])]


def with_fast_convolutions(function: Callable[[Any], Any], tree: Any) -> Any:
    """`function(tree)`, with every convolution written as NHWC by HWIO.

    XLA hands only that order to Eigen, and outside loops alone does it reorder the others, which
    include the gradients of all. Inside a loop they would run some thirty times slower.
    """
    closed, like = jax.make_jaxpr(function, return_shape=True)(tree)
    return jax.tree.unflatten(
        jax.tree.structure(like), jaxprs.evaluate(closed, jax.tree.leaves(tree), _reorder)
    )
